"""The statistic behind every test of fit: does any contrast lie far from what the model expects?"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from unpaired._types import Matrix, Vector

MISFIT_LEVEL = 0.01
"""Stricter than 5%, since sums of few pairs are skewed and a false warning costs trust."""


class Contrasts(NamedTuple):
    """Sums that are zero on average if the model holds, and that one cause would raise.

    Attributes:
        residuals: (contrasts, patches). Observed less expected in each independent patch, less
            what the patch's influence on the fitted parameters explains.
        least: a smaller sum is too slight to matter, however significant.
        variances: the least variance of each sum, such as its Poisson variance.
        two_sided: whether the cause could also lower a sum.
    """

    cause: str
    residuals: Matrix
    least: float | Vector = 0.0
    variances: float | Vector = 0.0
    two_sided: bool = True


class Misfit(NamedTuple):
    """The p-value of the model, and the likely cause if the data reject it."""

    p_value: float = 1.0
    cause: str | None = None


def find_misfit(suspects: Sequence[Contrasts], patches: int) -> Misfit:
    """Student's t for each contrast, with a Bonferroni correction within and between causes.

    `patches` is how many patches hold data. Of the causes that reject the model, the one with
    the largest t is named.
    """
    found = []
    for suspect in suspects:
        sums = suspect.residuals.sum(axis=1)
        spread = suspect.residuals.var(axis=1) * suspect.residuals.shape[1]
        errors = np.sqrt(np.maximum(spread * patches / (patches - 1), suspect.variances))
        sizes = np.abs(sums) if suspect.two_sided else sums
        t = np.where(sizes > suspect.least, sizes / (errors + 1e-300), 0).max(initial=0)
        tries = len(suspects) * len(sums) * (1 + suspect.two_sided)
        p_value = min(tries * float(stdtr(patches - 1, -t)), 1.0) if t else 1.0
        found.append((p_value, t, suspect.cause))
    p_value = min((p for p, _, _ in found), default=1.0)
    rejecting = [(t, cause) for p, t, cause in found if p < MISFIT_LEVEL]
    return Misfit(p_value, max(rejecting)[1] if rejecting else None)


def smooth_patterns(points: Matrix, weights: Vector) -> Matrix:
    """A row for each slow wave over the points, with weighted mean 0 and mean square 1."""
    angles = np.pi * (points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1e-300)
    waves = [[1 + 0 * a, np.cos(a), np.cos(2 * a), np.sin(2 * a)] for a in angles.T]
    patterns = np.array([np.prod(choice, axis=0) for choice in product(*waves)])[1:]
    shares = weights / (weights.sum() + 1e-300)
    patterns -= (patterns @ shares)[:, None]
    return patterns / np.sqrt(patterns**2 @ shares + 1e-12)[:, None]


def stretches(steps: Matrix) -> Matrix:
    """A row for each way that steps of unit variance could depart from isotropy."""
    axes = [(a, b) for a in range(steps.shape[1]) for b in range(a)]
    rows = [(steps[:, a] ** 2 - steps[:, b] ** 2) / 2 for a, b in axes]
    rows += [steps[:, a] * steps[:, b] for a, b in axes]
    return np.array(rows).reshape(2 * len(axes), len(steps))
