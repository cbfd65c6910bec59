"""From a family's parameters to the reported quantities and their intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.displacement.likelihood import LawMaximum, PseudoLikelihood
from unpaired.displacement.rounding import SMALLEST_SIGMA
from unpaired.inference.estimates import Quantity, p_text, quantity
from unpaired.inference.patches import Patches
from unpaired.inference.sandwich import LEVEL, margin

_POWERS = {"drift": 1, "msd": 2, "covariance": 2, "paired_fraction": 0, "shares": 0}  # of length
_SIGNED = ("drift", "covariance")
_UNDETERMINED = 30  # the ratio of an interval's ends, past which a normal law means nothing


def quantities_at(problem: PseudoLikelihood, parameters: Vector) -> dict[str, Any]:
    """Every reported quantity at some parameters, in the data's units."""
    paired, drift, shape = problem.split(parameters)
    shares, sigmas = problem.family.components(shape)
    batches, variances = problem.scene.batches, shares @ sigmas**2
    values = {
        "sigma": np.sqrt(variances.mean()),
        "drift": drift / problem.unit,
        "msd": variances.sum(),
    }
    values["paired_fraction"] = paired * len(batches.targets) / len(batches.sources)
    values |= problem.family.extras(shape)
    return {name: value * problem.unit ** _POWERS.get(name, 1) for name, value in values.items()}


def quantity_influences(
    estimate: LawMaximum, pick: Callable[[dict[str, Any]], Any], patches: Patches
) -> tuple[Matrix, int]:
    """How far each patch moves one quantity, and how many patches count."""
    at = estimate.parameters
    centre = pick(quantities_at(estimate.problem, at))
    slopes = [
        (pick(quantities_at(estimate.problem, at + nudge)) - centre) / 1e-7
        for nudge in 1e-7 * np.eye(len(at))
    ]
    influences, count = estimate.influences(patches)
    return np.tensordot(influences, slopes, 1), count


def sandwich_interval(estimate: LawMaximum, name: str, patches: Patches) -> Quantity:
    """By the delta method, on the scale where the estimate is closest to normal."""
    value = quantities_at(estimate.problem, estimate.parameters)[name]
    if name == "distance":
        half = margin(*quantity_influences(estimate, lambda values: values[name] ** 4, patches))
        return quantity(value, max(value**4 - half, 0) ** 0.25, (value**4 + half) ** 0.25)
    pulls, count = quantity_influences(estimate, lambda values: values[name], patches)
    down, up = (_reach(sign * pulls, count, estimate, patches) for sign in (-1, 1))
    if name in _SIGNED:
        return quantity(value, value - down, value + up)
    if _POWERS.get(name) == 0:
        return quantity(*np.clip([value, value - down, value + up], 0, 1))
    return quantity(
        value,
        value * np.exp(-np.minimum(down / value, 50)),
        value * np.exp(np.minimum(up / value, 50)),
    )


def _reach(pulls: Matrix, count: int, estimate: LawMaximum, patches: Patches) -> Any:
    """How far a quantity can rise within the confidence ellipsoid, while at most all are paired."""
    paired = estimate.influences(patches)[0][:, 0]
    room = (estimate.bounds[0, 1] - estimate.parameters[0]) / (margin(paired, count) + 1e-300)
    norms = np.linalg.norm(paired) * np.linalg.norm(pulls, axis=0) + 1e-300
    correlation = np.clip(np.tensordot(paired, pulls, 1) / norms, -1, 1)
    return margin(pulls, count) * np.cos(
        np.arccos(np.minimum(correlation, room)) - np.arccos(correlation)
    )


def mark_undetermined(quantities: dict[str, Quantity], p_value: float, fixed: bool) -> list[str]:
    """Give an unbounded interval to what the data cannot determine, and say so."""
    lost = []
    for name, (value, low, high) in quantities.items():
        if name == "paired_fraction":
            if p_value > LEVEL and not fixed:
                quantities[name] = quantity(value, 0.0, high)
        elif p_value > LEVEL or (
            name.startswith(("sigma", "error")) and np.any(high > _UNDETERMINED * low)
        ):
            quantities[name] = quantity(
                value, -np.inf if name in _SIGNED else 0.0, 1.0 if name == "shares" else np.inf
            )
            lost.append(name)
    if p_value > LEVEL:
        return [
            f"no pairing was found ({p_text(p_value)}), so the data cannot determine the steps and "
            "their intervals are unbounded. Use a shorter lag, sparser labelling or more images."
        ]
    return [
        f"the data cannot determine {' or '.join(lost)}. Use a simpler model or more images."
    ] * bool(lost)


def mark_hidden_by_grid(
    quantities: dict[str, Quantity], cells: tuple[float, ...], model: str
) -> list[str]:
    """Say what a grid hides. Where hardly a step leaves its cell, σ has no lower limit."""
    grid = " by ".join(f"{cell:.4g}" for cell in cells if cell)
    value, low, high = quantities["sigma"]
    if model == "nonparametric":
        if value > 2 * max(cells):  # it is then under 5% too wide
            return []
        return [
            f"the coordinates lie on a grid of {grid}, which widens the non-parametric law. Use "
            "a parametric model, which allows for the grid."
        ]
    limit = 1.2 * SMALLEST_SIGMA * (np.array(cells) if np.ndim(value) else min(cells))
    if not np.any(hidden := value < limit):
        return []
    low, high = np.where(hidden, 0.0, low), np.where(hidden, 2 * limit, high)
    quantities["sigma"] = quantity(value, low, high)
    msd = quantities["msd"].value
    quantities["msd"] = quantity(msd, *(len(cells) * np.mean(end**2) for end in (low, high)))
    return [
        f"steps are far shorter than the grid of {grid} that the coordinates lie on, so sigma is "
        "only an upper limit. Use a longer lag, or export more digits."
    ]
