"""Standard errors and intervals from the spread between patches.

An estimate θ solves Σₚ sₚ(θ) = 0, where sₚ is the score of patch p. With the information H, the
patch's *influence* is H⁻¹sₚ, and the sandwich covariance is Σₚ (H⁻¹sₚ)(H⁻¹sₚ)ᵀ (Huber 1967;
Liang and Zeger 1986). It holds even if the likelihood wrongly takes points as independent.
In every array here, the first axis counts patches.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from unpaired._types import Indices, Matrix, Vector

LEVEL = 0.05
"""Intervals hold 95%, and tests reject at 5%."""

_ENOUGH_PERIODS = 12  # with fewer, Student's t widens an interval by over a tenth for nothing


def centred(sums: Matrix, sizes: Vector | None = None) -> tuple[Matrix, int]:
    """Each patch's sums less its due part of the total, and how many patches count.

    `sizes` are the patches' numbers of points; by default they are equal. The rows are scaled so
    that their squares sum to an unbiased variance of the total. Unequal patches count as fewer.
    """
    shares = np.ones(len(sums)) if sizes is None else np.asarray(sizes, float)
    shares = shares / shares.sum()
    column = shares.reshape(-1, *[1] * (np.ndim(sums) - 1))
    rows = (sums - column * np.sum(sums, axis=0)) / np.sqrt(np.maximum(1 - column, 0.01))
    return rows, max(round(1 / (shares @ shares)), 2)


def influences(
    information: Matrix, scores: Matrix, sizes: Vector | None = None
) -> tuple[Matrix, int]:
    """How far each patch moves each parameter, and how many patches count.

    `scores` has a row for each patch and a column for each parameter. Directions that the
    information does not determine get no influence, so give `information` a floor if they matter.
    """
    rows, count = centred(scores, sizes)
    scales = np.sqrt(np.abs(information.diagonal())) + 1e-100
    inverse = np.linalg.pinv(information / np.outer(scales, scales), 1e-13, hermitian=True)
    return rows / scales @ inverse / scales, count


def design_effect(scores: Matrix, labels: Indices) -> float:
    """The sandwich's variance over that of independent points, for a row of `scores` from each.

    `labels` name their patches. These must be so many that the sums need no centring.
    """
    patches = np.unique(labels, return_inverse=True)[1]
    together = sum(np.square(np.bincount(patches, column)).sum() for column in scores.T)
    return float(together / (np.square(scores).sum() + 1e-300))


def slopes_of(function: Callable[[Vector], Any], at: Vector, nudges: Vector | float) -> Matrix:
    """For the delta method: the derivatives of `function`, a row for each parameter."""
    centre, steps = np.asarray(function(at)), np.broadcast_to(nudges, len(at))
    rows = [(function(at + move) - centre) / move[k] for k, move in enumerate(np.diag(steps))]
    return np.reshape(rows, (len(at), *centre.shape))


def critical(patches: float) -> float:
    """How many standard errors make half a 95% interval: Student's t, so 2 for many patches."""
    return float(stdtrit(max(patches - 1, 1), 1 - LEVEL / 2))


def margin(influences: Matrix, patches: int) -> Any:
    """Half the width of a 95% interval, from each patch's influence on the estimate."""
    return critical(patches) * np.sqrt(np.square(influences).sum(axis=0))


def normal_score(t: Any, patches: int) -> Any:
    """The normal deviate that is as rare as Student's `t` from so many patches."""
    tail = stdtr(max(patches - 1, 1), -np.abs(t))
    return np.sign(t) * -ndtri(np.maximum(tail, 1e-300))


def groupings(parts: Matrix, sizes: Matrix) -> list[tuple[Matrix, int]]:
    """`centred` sums for each way of merging patches that could uncover a dependence.

    `parts` and `sizes` begin with the axes of `Patches.shape`. Neighbours that stay put tie the
    periods of a tile together, a moving stage ties the tiles of a period, and cells differ.
    """
    movies, periods, tiles = sizes.shape
    merges: list[tuple[int, ...]] = [()]
    merges += [(1,)] * (periods > 1 and movies * tiles > 1)
    merges += [(2,)] * (tiles > 1 and movies * periods >= _ENOUGH_PERIODS)
    merges += [(1, 2)] * (movies > 1 and periods * tiles > 1)
    return [
        centred(parts.sum(axis=merge).reshape(-1, *parts.shape[3:]), sizes.sum(axis=merge).ravel())
        for merge in merges
    ]


def widest_margin(parts: Matrix, sizes: Matrix) -> Any:
    """The `margin` of a sum under the most cautious of the `groupings`."""
    return np.max([margin(*grouping) for grouping in groupings(parts, sizes)], axis=0)
