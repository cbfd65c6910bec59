"""Pairs of different particles, which make up the background at every lag.

Their distances are learnt from pairs that cannot be one particle: those within a frame and, if
particles bleach, those far apart in time. So the field may have any shape and any density, and
bound molecules may sit in puncta.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri, xlogy

from unpaired._types import Matrix, Vector
from unpaired.diffusion.counting.rings import Rings

_UNEVEN_GAIN = 15  # in deviance, which a few bumps fitted to noise do not reach
_FEWEST_PAIRS = 20  # under the narrowest bump
_RUGGED = 0.15  # the error in an outer ring at which no falling curve will do
_UNEVEN = 0.03  # the same in any ring, if the pairs are steady
_SIGNIFICANT = 3.5  # standard errors, among some forty rings
_OUTER = 0.1  # of the reach; further out, other cells may make the background rise again
_ENOUGH_FOR_TRENDS = 2000  # pairs
_WIDER = 1.6  # than the steps of a stuck particle, for a bump to be told from those


class SmoothBackground(NamedTuple):
    """A smooth fit to one movie's counts of unrelated pairs by ring.

    Attributes:
        smoother: takes counts to their fit, had every ring been fully seen, as `counts @ smoother`.
        shape: the fit, summing to 1.
        lasting: the counts that are of stuck particles with themselves, and so no background.
    """

    smoother: Matrix
    shape: Vector
    lasting: Vector


def fit_background(
    counts: Vector, even: Vector, seen: Vector, rings: Rings, stuck: float, steady: bool
) -> SmoothBackground:
    """The counts `even` of a filled box, times a falling curve if the data clearly need one.

    Args:
        seen: the share of each ring's pairs that `counts` hold. It is lower in a hole.
        stuck: the variance of a stuck particle's steps, if one that never bleaches would be paired
            with itself here; or else 0.
        steady: whether the pairs are of many particles. A few that last leave bumps by chance.
    """
    even, radii, lasting = even / even.sum(), rings.radii, np.zeros(len(even))
    if counts.sum() < 2 * _FEWEST_PAIRS:
        return SmoothBackground(np.tile(even, (len(even), 1)), even, lasting)
    first = radii[np.searchsorted(np.cumsum(counts), _FEWEST_PAIRS)]
    narrowest = max(first / 2, radii[seen > 0][0] / 1.5, _WIDER * np.sqrt(stuck))
    widths = 1 / 1.4 ** np.arange(max(int(-np.log(narrowest) / np.log(1.4)) + 1, 1))
    cones = np.maximum(1 - radii[:, None] / np.r_[np.inf, 4 * widths], 0) ** 2  # as in cells
    bells = np.exp(-np.minimum((radii[:, None] / widths[widths > narrowest * 1.4]) ** 2, 200) / 2)
    basis = even[:, None] * np.c_[cones, bells]
    own = rings.gaussian(stuck * np.array([0.5, 1])).T if stuck else np.zeros((len(even), 0))

    def fitted(basis: Matrix) -> tuple[Vector, Vector]:
        """Non-negative heights by Poisson likelihood, and the counts that they give."""
        design = np.c_[basis * seen[:, None], own]
        expected, scales = np.maximum(counts, counts.sum() * even), design.sum(axis=0) + 1e-300
        for _ in range(3):
            root = 1 / np.sqrt(expected + 1)
            heights = nnls(design / scales * root[:, None], counts * root, maxiter=5000)[0] / scales
            expected = design @ heights
        return heights, expected

    heights, expected = fitted(basis)
    clear = radii > 2 * radii[seen < 1].max(initial=0)
    off, noise = np.abs(counts - expected), np.sqrt(2 * expected + 1)
    own_height = clear & (radii > _OUTER)
    own_height &= (off > _RUGGED * expected + _SIGNIFICANT * noise)[own_height].any()
    own_height |= steady & clear & (off > _UNEVEN * expected + _SIGNIFICANT * noise)
    if own_height.any():
        basis = np.c_[basis[:, :1], basis * ~own_height[:, None], np.diag(even)[:, own_height]]
        heights, expected = fitted(basis)
    deviance, flat = _deviance(counts, expected), fitted(basis[:, :1])
    dispersion = max(deviance / max(int(np.sum(expected > 1)) - int(np.sum(heights > 0)), 1), 1)
    if _deviance(counts, flat[1]) - deviance < _UNEVEN_GAIN * dispersion:
        basis, (heights, expected) = basis[:, :1], flat
    heights, stuck_heights = np.split(heights, [basis.shape[1]])
    shape, used = basis @ heights + 1e-9 * even, basis[:, heights > 0]
    if counts.sum() > _ENOUGH_FOR_TRENDS:  # each tile has its own broad trend, by the edges near it
        used = np.c_[used, shape[:, None] * radii[:, None] ** [1, 2]]
    used, root = used / used.sum(axis=0), 1 / np.sqrt(expected + 1)
    design = np.c_[used * seen[:, None], own[:, stuck_heights > 0]] * root[:, None]
    smoother = (used @ np.linalg.pinv(design, 1e-8)[: used.shape[1]] * root).T
    beside = np.flatnonzero(seen)[:3]  # trends cannot be trusted in a hole, so it follows its rim
    smoother[:, seen == 0] = np.outer(
        smoother[:, beside].sum(1), shape[seen == 0] / shape[beside].sum()
    )
    return SmoothBackground(smoother, shape / shape.sum(), own @ stuck_heights)


def ring_convolution(rings: Rings, variances: Vector, amplitudes: Vector) -> Matrix:
    """The share of the pairs in each ring that one particle's step takes to each other ring.

    Neighbours within a frame are still near a lag later. So their chance excess or lack, convolved
    with the law of a step, is a control variate that cancels much of the background's noise.
    """
    count, dimension, samples = len(rings.radii), len(rings.pitch), 256
    cube = (np.arange(samples)[:, None] + 0.5) * np.sqrt([2, 3, 5, 7]) % 1  # evenly spread
    ends, normal = rings.edges ** (dimension / 2), ndtri(cube[:, 1 : 1 + dimension])
    starts = (ends[:-1, None] + np.diff(ends)[:, None] * cube[:, 0]) ** (1 / dimension)
    moved = np.zeros(count * (count + 1))
    for variance, amplitude in zip(np.maximum(variances, 0), amplitudes, strict=True):
        steps = np.sqrt(variance) * normal
        squares = (starts + steps[:, 0]) ** 2 + np.square(steps[:, 1:]).sum(axis=1)
        places = np.searchsorted(rings.edges[1:], squares) + (count + 1) * np.arange(count)[:, None]
        moved += amplitude / samples * np.bincount(places.ravel(), minlength=len(moved))
    return moved.reshape(count, -1)[:, :-1] / max(amplitudes.sum(), 1)


def _deviance(counts: Vector, fitted: Vector) -> float:
    return 2 * float((xlogy(counts, counts / (fitted + 1e-9)) - counts + fitted).sum())
