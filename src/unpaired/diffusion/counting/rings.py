"""Rings of distance: their volumes, and the chance that a Gaussian step ends in each.

Lengths are in units of the reach.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
from scipy.special import gammainc, ndtr

from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.balls import ball_volumes
from unpaired.geometry.grids import rounded_normal

_LOG_STEP = 0.15  # cubic interpolation is then good to 1e-5
VARIANCES = np.exp(np.arange(-200, 30) * _LOG_STEP)
"""The variances on one axis for which chances are tabulated."""

_EXACT_PITCHES = 12  # further out, a Gaussian is flat across a cell of the grid
_MOST_NODES = 300_000
_FINE = 6  # an axis whose grid is this much finer than another's counts as continuous
_NODES, _ANGLE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_ANGLES = np.pi / 4 * (_NODES + 1)


@dataclass(frozen=True, eq=False)
class Rings:
    """The rings between the squared radii `edges`.

    Attributes:
        pitch: each axis's grid, or 0.
        box: the field's size on each axis, infinite if it wraps around.
    """

    edges: Vector
    pitch: Vector
    box: Vector

    @cached_property
    def gridded(self) -> Vector:
        """The axes whose grid the rings can resolve."""
        coarse = _EXACT_PITCHES * self.pitch > np.sqrt(self.edges[1])
        return coarse & (self.pitch * _FINE > self.pitch.max())

    @cached_property
    def radii(self) -> Vector:
        """The mean distance in each ring."""
        power, ends = len(self.pitch), np.sqrt(self.edges)
        return power / (power + 1) * np.diff(ends ** (power + 1)) / np.diff(ends**power)

    def overlap(self, box: Vector) -> Vector:
        """The chance that a step in each ring stays in a box, as far as continuous axes go."""
        return box_overlap(self.radii, np.where(self.gridded, np.inf, box))

    @cached_property
    def volumes(self) -> Vector:
        """Each ring's volume. On a grid, that of its nodes times their chance to be in the box."""
        volumes, pitch = self._plain_volumes * self.grid_overlap, self.pitch[self.gridded]
        if len(pitch):
            radius = min(1.0, (_MOST_NODES * pitch.prod()) ** (1 / len(pitch)))
            ends = self.edges[self.edges <= radius**2]
            squares, (weights,) = self._nodes(radius, lambda _, nodes: np.ones((1, len(nodes))))
            free = len(self.pitch) - len(pitch)
            rest = np.maximum(ends[:, None] - squares, 0)
            within = (ball_volumes(np.sqrt(rest), free) * (rest > 0)) @ weights
            volumes[: len(ends) - 1] = np.diff(within) * pitch.prod()
        return np.maximum(volumes, 0)

    def gaussian(self, variances: Matrix) -> Matrix:
        """By ring, along a new last axis, the chance of a step off any grid."""
        scaled = self.edges / (2 * variances[..., None])
        if len(self.pitch) == 2:
            return -np.diff(np.expm1(-scaled))
        return np.diff(gammainc(len(self.pitch) / 2, scaled))

    def chances(self, offsets: Matrix) -> Matrix:
        """By variance and ring. On a grid, steps have a mean drawn from the rows of `offsets`."""
        dimension, pitch = len(self.pitch), self.pitch[self.gridded]
        chances = self.gaussian(VARIANCES + (pitch @ pitch) / (6 * dimension))
        if not len(pitch):
            return chances
        chances *= self.volumes / self._plain_volumes
        radius = min(1.0, (_EXACT_PITCHES if len(pitch) < 3 else 6) * pitch.max())
        ends = self.edges[self.edges <= radius**2]

        def landing(axis: int, nodes: Vector) -> Matrix:
            means = np.unique(np.quantile(np.abs(offsets[:, axis]), np.arange(0.1, 1, 0.2)))
            gaps = nodes - np.r_[means, -means][:, None, None] / self.pitch[axis]
            gaps, sigmas = np.broadcast_arrays(gaps, np.sqrt(VARIANCES)[:, None] / self.pitch[axis])
            found = rounded_normal(gaps.reshape(1, -1), sigmas.reshape(1, -1), np.ones(1))
            return found.reshape(gaps.shape).mean(axis=0)

        squares, weights = self._nodes(radius, landing)
        rest = np.maximum(ends[:, None] - squares, 0)
        if free := dimension - len(pitch):
            inner = gammainc(free / 2, rest / (2 * VARIANCES[:, None, None]))
            within = np.einsum("ven,vn->ve", inner, weights)
        else:
            within = weights @ (rest > 0).T
        chances[:, : len(ends) - 1] = np.diff(within)
        return np.maximum(chances, 0)

    @property
    def _plain_volumes(self) -> Vector:
        return np.diff(ball_volumes(np.sqrt(self.edges), len(self.pitch)))

    @property
    def grid_overlap(self) -> Vector:
        """The part of the chance to stay in the box that `chances` and `volumes` hold already."""
        return box_overlap(self.radii, np.where(self.gridded, self.box, np.inf))

    def _nodes(
        self, radius: float, weigh: Callable[[int, Vector], Matrix]
    ) -> tuple[Vector, Matrix]:
        """The distinct squared lengths of steps on the grid, and rows of their summed weights."""
        squares, weights = [], []
        for axis in np.flatnonzero(self.gridded).tolist():
            nodes = np.arange(int(radius / self.pitch[axis]) + 1)
            inside = np.maximum(1 - nodes * self.pitch[axis] / self.box[axis], 0)
            squares.append((nodes * self.pitch[axis]) ** 2)
            weights.append(weigh(axis, nodes) * inside * np.where(nodes > 0, 2, 1))
        total = reduce(np.add.outer, squares).ravel()
        product = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), weights)
        order = np.argsort(total)[: np.count_nonzero(total <= radius**2)]
        starts = np.flatnonzero(np.diff(total[order], prepend=-1) > 1e-12 * total[order])
        return total[order[starts]], np.add.reduceat(product[:, order], starts, axis=1)


def cubic_weights(variances: Matrix) -> tuple[Indices, list[Matrix]]:
    """For each variance, the first of four rows of `VARIANCES`, and their weights in a cubic."""
    place = np.log((variances.clip(0, VARIANCES[-4]) + VARIANCES[1]) / VARIANCES[0]) / _LOG_STEP
    whole = np.maximum(place.astype(np.int64), 1)
    t = place - whole
    bend = t * (t - 1) / 2
    a, d = bend * (1 - t), bend * t
    c = t + a - 2 * d
    return whole - 1, [a, 1 - a - c - d, c, d]


def interpolate(tables: Matrix, variances: Matrix) -> Matrix:
    """Chances from `tables` (span, variance, ring) at `variances` (..., span)."""
    first, weights = cubic_weights(variances)
    rows = (w[..., None] * tables[np.arange(len(tables)), first + k] for k, w in enumerate(weights))
    return np.maximum(sum(rows), 0)


def shifted_chances(edges: Vector, shifts: Matrix, variances: Matrix, dimension: int) -> Matrix:
    """By ring, along a new last axis, the chance of a Gaussian step whose mean is `shifts` long.

    This is the noncentral χ law: a normal step along the mean, summed over the length across it.
    """
    sigmas = np.sqrt(variances)[..., None]
    radii, shifts = np.sqrt(edges[1:]) / sigmas, shifts[..., None] / sigmas
    if dimension == 1:
        return np.diff(ndtr(radii - shifts) - ndtr(-radii - shifts), prepend=0)
    across = np.minimum(radii, 4.5)[..., None] * np.sin(_ANGLES)
    weights = (
        _ANGLE_WEIGHTS * np.cos(_ANGLES) * np.exp(-(across**2) / 2) * across ** (dimension - 2)
    )
    along, shifts = np.sqrt(radii[..., None] ** 2 - across**2), shifts[..., None]
    within = (weights * (ndtr(along - shifts) - ndtr(-along - shifts))).sum(-1) / weights.sum(-1)
    narrow = 2 * ndtr(radii) - 1 if dimension == 2 else -np.expm1(-(radii**2) / 2)
    return np.diff(within * narrow, prepend=0)


@cache
def directions(dimension: int) -> tuple[Matrix, Vector]:
    """Unit vectors of one orthant, and their shares. They crowd where the first axis is short."""
    if dimension == 1:
        return np.ones((1, 1)), np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(16 if dimension == 2 else 10)
    even = (nodes + 1) / 2
    first = even**2 if dimension == 3 else np.sin(np.pi / 2 * even**2)
    angles = (np.arange(4) + 0.5) * np.pi / 8 if dimension == 3 else np.zeros(1)
    rest = np.sqrt(1 - first**2)[:, None]
    parts = np.broadcast_arrays(first[:, None], rest * np.cos(angles), rest * np.sin(angles))
    shares = np.repeat(even * weights, len(angles))
    return np.stack(parts[:dimension], axis=-1).reshape(-1, dimension), shares / shares.sum()


def box_overlap(radii: Vector, boxes: Matrix) -> Matrix:
    """The share of each box that a step of each length keeps inside, averaged over directions."""
    units, shares = directions(boxes.shape[-1])
    sides = np.sort(boxes)[..., None, None, :]
    kept = np.maximum(1 - radii[:, None, None] * units / sides, 0).prod(axis=-1)
    return np.maximum(kept @ shares, 1e-6)
