"""A small basis in which the slow modes are sharp.

The fitted law's leading functions say where the slow states lie, but its kernels round their edges.
So they serve as coordinates, and the basis adds the indicators of small cells in those coordinates,
as when a Markov model is built on clusters of slow components.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from unpaired._types import Matrix, Vector

FEWEST_POINTS = 6
"""That a function may rest on. Fewer could be stray points that happen to follow one another."""

_POINTS_PER_CELL = 150  # on average, so that fitting the cells' values adds under 1% of noise
_FEWEST_CELLS, _MOST_CELLS = 10, 40  # one for each mode; and enough to part wells from their rims
_SAMPLE = 20_000  # points that place the cells


class BasisValues(NamedTuple):
    """The basis at some points, as a matrix in two parts: the coordinates and the indicators."""

    smooth: Matrix
    cells: csr_array

    def times(self, coefficients: Matrix) -> Matrix:
        """The functions with these coefficients."""
        count = self.smooth.shape[1]
        return self.smooth @ coefficients[:count] + coefficients[count:][self.cells.indices]

    def moments(self, weights: Any, other: "BasisValues") -> Matrix:
        """selfᵀ · weights · other, for a sparse matrix of weights."""
        smooth, cells = weights @ other.smooth, weights @ other.cells
        return np.block(
            [
                [self.smooth.T @ smooth, (cells.T @ self.smooth).T],
                [self.cells.T @ smooth, (self.cells.T @ cells).toarray()],
            ]
        )


class SlowBasis(NamedTuple):
    """The coordinates, clipped to `low` and `high`, and then one indicator for each centre."""

    low: Vector
    high: Vector
    scales: Vector
    centres: Matrix

    def __call__(self, coordinates: Matrix) -> BasisValues:
        """A row of basis functions for each point."""
        clipped = np.clip(coordinates, self.low, self.high)
        points, centres = len(clipped), self.centres
        cells = (clipped @ (centres * self.scales).T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        return BasisValues(
            clipped,
            csr_array((np.ones(points), cells, np.arange(points + 1)), (points, len(centres))),
        )


def slow_basis(coordinates: Matrix, values: Vector, cells: bool) -> SlowBasis:
    """The basis for some points, given the law's functions there and their values.

    Each coordinate is scaled by its range and not its variance, so a rare state counts in full.
    Without `cells`, the only indicator is the constant.
    """
    rank = min(FEWEST_POINTS, len(coordinates) // 2) - 1
    low, high = np.partition(coordinates, [rank, -1 - rank], axis=0)[[rank, -1 - rank]]
    scales = np.abs(values) / (high - low + 1e-12)
    if not cells:
        return SlowBasis(low, high, scales, low[None])
    every = len(coordinates) // _SAMPLE + 1
    sample = np.clip(coordinates[::every], low, high) * scales
    count = np.clip(len(coordinates) // _POINTS_PER_CELL, _FEWEST_CELLS, _MOST_CELLS)
    costs, nearest = [], np.square(sample - sample.mean(axis=0)).sum(axis=1)
    chosen = []
    for number in range(count):  # furthest points
        chosen.append(nearest.argmax())
        costs.append(cdist(sample[chosen[-1:]], sample, "sqeuclidean")[0])
        nearest = np.minimum(nearest, costs[-1]) if number else costs[-1]
    sizes = np.bincount(np.argmin(costs, axis=0), minlength=count)
    kept = sizes >= min(FEWEST_POINTS / every, sizes.max())
    return SlowBasis(low, high, scales, sample[chosen][kept])
