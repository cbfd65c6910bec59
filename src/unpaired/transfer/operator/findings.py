"""What happened in a fit, and how to say it in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unpaired._types import Vector
from unpaired.geometry.projection import Projected
from unpaired.geometry.spaces import Space, Stretched
from unpaired.inference.rivals import DECISIVE, decisive_gain
from unpaired.inference.sandwich import LEVEL
from unpaired.transfer.engine.recipe import Recipe
from unpaired.transfer.operator.model import Model
from unpaired.transfer.operator.sets import suggest_count
from unpaired.transfer.operator.spectrum import measured_order
from unpaired.transfer.selection.held_out import Trial
from unpaired.transfer.selection.rare_states import LASTING

FEW_VISITS = 10  # a timescale from fewer is uncertain by over a third
SINGLE_VISITS = 2.5  # from one or two, it is hardly known at all
_DISCONNECTED = 0.999  # a second singular value at which under 1 step in 2,000 crosses


@dataclass(frozen=True)
class FitRecord:
    """Plain facts that are saved with the model."""

    objective: float
    gap: float
    converged: bool
    history: tuple[float, ...]
    reason: str  # for the likelihood
    curve: tuple[Trial, ...]
    finest: bool  # whether automatic ε ended at the limit on anchors
    p_value: float | None
    lag: int | None
    counts: tuple[int, int, int]  # batches, sources, targets
    notes: tuple[str, ...]
    stride: int = 1  # one in so many batches was used

    @property
    def found_structure(self) -> bool:
        """False if the data was tested and gave no evidence of dependence.

        Held-out likelihood well above zero is evidence too, at scales finer than the test sees.
        """
        held_out = any(
            t.chosen and t.score > max(2 * DECISIVE * t.error, decisive_gain(1) / self.counts[2])
            for t in self.curve
        )
        return self.p_value is None or self.p_value <= LEVEL or held_out


def disconnection(singular_values: Vector) -> list[str]:
    """A warning if more than one singular value is 1."""
    if singular_values[1] < _DISCONNECTED:
        return []
    return [
        "the data is disconnected: almost no particle moves between some of its parts, so the "
        "leading sets only name those parts and their timescales are not determined. Fit the "
        "parts apart, or use a longer lag or a larger epsilon."
    ]


def missing_gap(singular_values: Vector) -> list[str]:
    """A warning if no number of sets stands out."""
    if suggest_count(singular_values)[1]:
        return []
    shown = ", ".join(f"{value:.2f}" for value in np.abs(singular_values[1:6]))
    return [
        f"there is no spectral gap (the values after 1 are {shown}), so no number of sets stands "
        "out and any split is somewhat arbitrary. Another lag may show one."
    ]


def few_visits(model: Model, fewer_than: float) -> list[str]:
    """A sentence on the slow modes that rest on so few stays in a state, if there are any."""
    if model.measurement is None or model.moduli is None:
        return []
    order = measured_order(model.moduli[-1])
    modes = zip(model.moduli[-1][order], model.measurement.visits[order], strict=True)
    rare = [
        f"mode {number} ({value:.3f}) rests on about {visits:.0f} visit{'s' * int(visits >= 1.5)}"
        for number, (value, visits) in enumerate(modes, start=1)
        if number > 1 and value > LASTING and visits < fewer_than
    ]
    if not rare:
        return []
    return [
        f"a timescale from a few visits to a state is rough: {', and '.join(rare)}. "
        "More or longer runs would settle it."
    ]


def remarks(model: Model) -> list[str]:
    """What a reader of the slow modes should know, unless a warning already says it."""
    warned = few_visits(model, SINGLE_VISITS)
    said = [text for text in few_visits(model, FEW_VISITS) if text not in warned]
    return [text[0].upper() + text[1:] for text in said]


def finding(record: FitRecord, singular_values: Vector) -> str:
    """The result in one or two sentences."""
    tested = "" if record.p_value is None else f" (p = {record.p_value:.2g} against no dependence)"
    if not record.found_structure:
        return (
            "No structure was found: nothing shows that where particles end up depends on where "
            f"they start{tested}."
            + " So few batches could hardly show it."
            * (record.counts[0] < 8)
        )
    count, clear = suggest_count(singular_values)
    shown = ", ".join(f"{value:.3f}" for value in singular_values[: max(count + 1, 4)])
    sets = f"suggest {count} coherent sets" if clear else "single out no number of coherent sets"
    moves = f"Where particles end up depends on where they start{tested}. " if tested else ""
    return f"{moves}The singular values {shown} {sets}."


def describe(
    model: Model,
    recipe: Recipe,
    record: FitRecord,
    singular_values: Vector,
    unmatched: tuple[float, float],
    warnings: Sequence[str],
) -> str:
    """The finding, then how it was reached, a line each."""
    epsilon = " and ".join(dict.fromkeys(f"{value:.3g}" for value in recipe.stages[-1].epsilon))
    ending = "converged" if record.converged else "NOT converged"
    if recipe.early_stopping:
        ending = "stopped early " + ("by held-out likelihood" if record.curve else "by rule")
    steps = len(record.history) - 1
    lines = [
        " ".join([finding(record, singular_values), *remarks(model)]),
        "Data: {:,} batches, {:,} sources, {:,} targets.".format(*record.counts),
        f"Likelihood: {recipe.likelihood} ({record.reason}).",
        f"Epsilon {epsilon}; {ending} after {steps} steps (gap {record.gap:.1g}).",
    ]
    if record.stride > 1:
        lines.append(f"Batches overlap so much in time that one in {record.stride} was enough.")
    if recipe.stages[0].pooled:
        lines.append("It starts from one law of displacements for all places, which predicts best.")
    if recipe.stages[0].linked:
        lines.append("It starts from the pairings of a smooth local flow.")
    lines += _axes(recipe.spaces[0])
    if model.measurement and model.measurement.reversible.any() and record.found_structure:
        lines.append("Eigenvalues assume detailed balance, where their modes show no net flux.")
    if record.finest and record.found_structure and model.moduli is None:
        lines.append(
            "That epsilon is the finest tried, so finer motion is blurred and values may be low."
        )
    if any(unmatched):
        lines.append("Unmatched: {:.1%} of the sources, {:.1%} of the targets.".format(*unmatched))
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in warnings)])


def _axes(space: Space) -> list[str]:
    if isinstance(space, Projected):
        count, features = np.shape(space.components)
        return [
            f"Epsilon applies to the slow components of the {features} features, {count} in all."
        ]
    if isinstance(space, Stretched) and not np.allclose(space.scales, 1, 0.1):
        scales = ", ".join(f"{scale:.3g}" for scale in space.scales)
        return [f"Epsilon applies after the axes are multiplied by {scales}."]
    return []
