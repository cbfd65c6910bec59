"""A small basis in which the slow modes are sharp.

The fitted law's leading functions say where the slow states lie, but its kernels round their edges.
So they serve as coordinates, and the basis adds the indicators of small cells in those coordinates,
as when a Markov model is built on clusters of slow components.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from unpaired._types import Matrix, Vector

FEWEST_POINTS = 6
"""That a function may rest on. Fewer could be stray points that happen to follow one another."""

_POINTS_PER_CELL = 150  # on average, so that fitting the cells' values adds under 1% of noise
_FEWEST_CELLS, _MOST_CELLS = 10, 40  # one for each mode; and enough to part wells from their rims
_SAMPLE = 20_000  # points that place the cells


class SlowBasis(NamedTuple):
    """The coordinates, clipped to `low` and `high`, and then one indicator for each centre."""

    low: Vector
    high: Vector
    scales: Vector
    centres: Matrix

    def __call__(self, coordinates: Matrix) -> Matrix:
        """A row of basis functions for each point."""
        clipped, count = np.clip(coordinates, self.low, self.high), coordinates.shape[1]
        cells = cdist(clipped * self.scales, self.centres, "sqeuclidean").argmin(axis=1)
        values = np.zeros((len(clipped), count + len(self.centres)))
        values[:, :count], values[np.arange(len(cells)), count + cells] = clipped, 1
        return values


def slow_basis(coordinates: Matrix, values: Vector) -> SlowBasis:
    """The basis for some points, given the law's functions there and their values.

    Each coordinate is scaled by its range and not its variance, so a rare state counts in full.
    """
    rank = min(FEWEST_POINTS, len(coordinates) // 2) - 1
    low, high = np.partition(coordinates, [rank, -1 - rank], axis=0)[[rank, -1 - rank]]
    scales = np.abs(values) / (high - low + 1e-12)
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
