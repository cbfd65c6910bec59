"""Spots that are too close for the optics to resolve, and so are found as one.

They leave a hole among the pairs within a frame. Let m be the pairs that it lacks for each point,
U their law, and L the law of a molecule's steps. Counting the pairs of two molecules that merge in
the first frame, in the second or in both changes the pairs of a point at a later lag by

    m [−(2 − P) L∗U + (1 − P) (2 κ L∗U½ + (1 − κ) L∗U) + (κ + ½) P L],

to first order in m and up to a multiple of L that all populations share. P is the chance that a
merged neighbour is still lit and still merged. κ is 1 if the one spot lies midway, which moves it
by U½, half of U; it is 0 if the spot lies on either molecule.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from unpaired._types import Matrix, Vector
from unpaired.diffusion.counting.rings import VARIANCES, Rings, shifted_chances

_BEYOND = 4  # rings past a hole, which show how full it would be
_GAIN = 5.0  # in log-likelihood: three standard errors
_WIDEST = 0.45  # of the reach, which leaves rings to learn the background from
_SHELLS = 12
_CLEAR_OF_PUNCTA = 2.5  # radii of the hole; wider clusters hardly add to the merging


class Hole(NamedTuple):
    """What unresolved spots leave.

    Attributes:
        clumped: the share of the missing pairs that would lie within puncta.
        whole, half: by variance and ring, the chances of L∗U and of L∗U½.
    """

    radius: float
    clumped: float
    whole: Matrix
    half: Matrix


def hole_rings(patches: Matrix, even: Vector, radii: Vector) -> Vector:
    """Which rings lack pairs within frames, given by patch. `even` are those of a filled field."""
    counts = patches.sum(axis=0)
    seen, expected = np.r_[0, np.cumsum(counts)], np.r_[0, np.cumsum(even)]
    ends = np.flatnonzero(radii[:-_BEYOND] < _WIDEST) + 1
    inner, outer = seen[ends], seen[ends + _BEYOND] - seen[ends]
    share = expected[ends] / expected[ends + _BEYOND]
    total = inner + outer + 1e-9
    gains = xlogy(inner, inner / (total * share)) + xlogy(
        outer, outer / (total * (1 - share) + 1e-9)
    )
    gains[inner * (1 - share) > outer * share / 2] = 0  # a hole is at least half empty
    if not gains.any():
        return np.zeros(len(radii), bool)
    # One slow encounter gives pairs in many frames, which the spread between patches shows.
    end, sizes = ends[gains.argmax()], patches.sum(axis=1)
    beside = patches[:, end : end + _BEYOND].sum(axis=1)
    repeats = np.sum((beside - sizes * beside.sum() / sizes.sum()) ** 2) / beside.sum()
    found = gains.max() > _GAIN * max(repeats, 2)  # each pair is counted from both ends
    return found & (np.arange(len(radii)) <= end)  # its edge may cut the next ring


def hole_of(rings: Rings, missing: Vector, unmerged: Vector, even: Vector) -> Hole:
    """From the pairs that each ring lacks, would hold without the hole, and would if even."""
    dimension, emptiness = len(rings.pitch), missing / (unmerged + 1e-100)
    ends, lacking = rings.edges ** (dimension / 2), np.r_[0, np.cumsum(missing)] / missing.sum()
    ranks = (np.arange(_SHELLS) + 0.5) / _SHELLS
    ring = np.searchsorted(lacking, ranks) - 1
    # A ring that is partly empty is so on its inner side.
    depth = (ranks - lacking[ring]) / np.diff(lacking)[ring] * emptiness[ring] / emptiness.max()
    shells = (ends[ring] + depth * np.diff(ends)[ring]) ** (1 / dimension)
    radius = float(np.mean(shells) * (dimension + 1) / dimension)

    def table(shifts: Vector) -> Matrix:
        smoothing = (shifts[-1] / _SHELLS) ** 2 / 2 + np.mean(rings.pitch**2) / 6
        coarse = np.geomspace(smoothing, 20 * radius**2, 28)
        chances = shifted_chances(rings.edges, shifts, coarse[:, None] + 0 * shifts, dimension)
        # Far wider steps are Gaussian, so only the difference from that needs interpolating.
        extra, zero = np.mean(shifts**2) / dimension, np.zeros(1)
        odd = chances.mean(axis=1) - shifted_chances(rings.edges, zero, coarse + extra, dimension)
        at = VARIANCES + smoothing
        odd = np.array([np.interp(np.log(at), np.log(coarse), row, right=0) for row in odd.T]).T
        return odd + rings.gaussian(at + extra)

    level = np.interp(_CLEAR_OF_PUNCTA * radius, rings.radii, unmerged / even)
    clumped = max(1 - level * (emptiness @ even) / missing.sum(), 0)
    return Hole(radius, clumped, table(shells), table(shells / 2))
