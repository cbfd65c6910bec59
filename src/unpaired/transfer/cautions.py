"""What a finished fit should warn of."""

import numpy as np

from unpaired._advice import Option, advice
from unpaired.data.batches import Batches, layout_of
from unpaired.transfer.engine.em import Outcome
from unpaired.transfer.operator.transfer_operator import TransferOperator
from unpaired.transfer.selection.automatic import Fitted

_HERDING = 4.0  # times the variance that independent particles would give their batch's total
_CHECKED = 20_000  # points


def small_steps(fitted: Fitted, batches: Batches) -> list[str]:
    """A warning if the kernels are wider than the steps, where pairs show how long those are."""
    width, space = fitted.recipe.stages[-1].epsilon[0] ** 0.5, fitted.recipe.spaces[0]
    if fitted.local is None or fitted.local.links.source_chances.mean() < 0.5:
        return []
    links, some = fitted.local.links, slice(None, None, len(batches.sources) // 500 + 1)
    ends = batches.sources[some], batches.targets[links.targets(batches)[some]]
    squares = space.squared_distances(*ends).diagonal()
    step = np.average(squares, weights=links.source_chances[some]) ** 0.5
    if step >= width:
        return []
    return [
        f"the typical step is {step:.2g}, less than the √ε = {width:.2g} that the operator "
        "resolves, so its values mostly measure its own blur. `unpaired flow` (fit_flow) resolves "
        "such steps, and finds coherent sets over a longer span."
    ]


def unconverged(outcome: Outcome, tol: float) -> str:
    """The warning for a gap that stayed open."""
    return advice(
        f"the fit did not converge: after {len(outcome.history) - 1} steps the gap is "
        f"{outcome.gap:.2g}, above tol = {tol:g}. Raise ",
        Option("max_steps"),
        " or ",
        Option("tol"),
        ".",
    )


def herding(operator: TransferOperator, batches: Batches) -> list[str]:
    """A warning if whole batches shift along the slowest mode, which mimics slow particles."""
    some = batches.take(np.arange(0, len(batches), len(batches.sources) // _CHECKED + 1))
    mode = operator.source_singular_functions(some.sources, 2)[:, 1]
    mode -= mode.mean()
    totals = np.add.reduceat(mode, layout_of(some).source_offsets[:-1])
    if (ratio := totals @ totals / (mode @ mode + 1e-300)) < _HERDING:
        return []
    return [
        f"the particles of a batch are not independent: batches differ {ratio:.0f} times as much "
        "(in variance) as independent ones would. What a batch shares is taken for slow motion, so "
        "the values may be too high. Remove any common drift or offset, or fit such groups apart."
    ]
