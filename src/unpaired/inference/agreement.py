"""Whether the parts of the data agree: early and late frames, crowded and sparse ones, movies."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from unpaired.inference.estimates import Quantity, quantity
from unpaired.inference.misfit import MISFIT_LEVEL
from unpaired.inference.rivals import spanning
from unpaired.inference.sandwich import critical


class Agreement(NamedTuple):
    """The outcome of `check_agreement`.

    Attributes:
        parts: each part's estimate, by name.
        p_value: of the hypothesis that all parts have one true value.
        differ: whether they differ beyond their errors, and by enough to matter.
        outside: whether the pooled estimate lies clear of every part, which is a failed fit.
        widened: the pooled estimate, with an interval that allows for either fault.
    """

    parts: Mapping[str, Quantity]
    p_value: float
    differ: bool
    outside: bool
    widened: Quantity

    @property
    def agree(self) -> bool:
        """Whether there is nothing to report."""
        return not (self.differ or self.outside)


def check_agreement(
    pooled: Quantity,
    parts: Mapping[str, Quantity],
    *,
    slight: float = 0.0,
    replicates: bool = False,
    numbers: int = 1,
) -> Agreement:
    """Compare one number between fits to parts of the data, by Cochran's Q = Σ (θₖ − θ̄)² / σₖ².

    Args:
        pooled: the estimate from all the data.
        parts: the estimates from disjoint parts. Those without a finite interval are passed over.
        slight: a difference that would not matter to a user, in the estimate's unit.
        replicates: the parts are draws from one population, as movies are, so the interval need
            only hold their mean. Otherwise any one part may be the true one, and it holds them all.
        numbers: how many numbers of the fit are compared like this. They share the test's level.
    """
    usable = [part for part in parts.values() if 0 < part.high - part.low < np.inf]
    if len(usable) < 2:
        return Agreement(parts, 1.0, False, False, pooled)
    values, lows, highs = np.array(usable, float).T
    weights = (2 * critical(np.inf) / (highs - lows)) ** 2
    mean = weights @ values / weights.sum()
    p_value = float(chdtrc(len(values) - 1, weights @ (values - mean) ** 2))
    differ = bool(p_value < MISFIT_LEVEL / numbers and np.ptp(values) > slight)
    beyond = max(values.min() - pooled.value, pooled.value - values.max())
    clear = abs(mean - pooled.value) * np.sqrt(weights.sum()) > critical(np.inf)
    outside = bool(beyond > slight and clear)
    if not (differ or outside):
        return Agreement(parts, p_value, False, False, pooled)
    if replicates:
        error = max(values.std(ddof=1) / np.sqrt(len(values)), weights.sum() ** -0.5)
        half, centre = critical(len(values)) * error, values.mean()
        ends = max(centre - half, lows.min()), min(centre + half, highs.max())
        usable = [quantity(centre, *ends)]
    return Agreement(parts, p_value, differ, outside, spanning(pooled, usable))


def has_failed(estimate: Quantity) -> bool:
    """Whether an estimate is no number, or its interval has no width or does not hold it."""
    value, low, high = map(np.asarray, estimate)
    return not np.all(np.isfinite(value) & (low < high) & (low <= value) & (value <= high))
