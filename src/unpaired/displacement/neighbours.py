"""Summing a law over the steps that lead to each target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unpaired._compile import compiled
from unpaired._types import Indices, Matrix, Vector

_PAIRS_AT_ONCE = 2**16  # so that NumPy's intermediate arrays stay in the cache


class CandidateSteps(NamedTuple):
    """Candidate steps of shape (d, pairs), the target of each, and the number of targets."""

    targets: Indices
    steps: Matrix
    size: int

    def sums(self, density: Callable[[Matrix], Vector], drift: Vector) -> Vector:
        """For each target, the sum of any density of steps about `drift`."""
        parts = np.array_split(self.steps, len(self.targets) // _PAIRS_AT_ONCE + 1, axis=1)
        values = np.concatenate([density(part - drift[:, None]) for part in parts])
        return np.bincount(self.targets, values, self.size)

    def gaussian_sums(self, drift: Vector, sigma: float) -> Matrix:
        """`sums` of an isotropic Gaussian, then its derivatives by the drift and by log σ."""
        moments = np.zeros((self.size, len(drift) + 2))
        _add_moments(self.targets, self.steps, tuple(drift), sigma**-2, moments)
        return moments.T / (2 * np.pi * sigma**2) ** (len(drift) / 2)


@compiled
def _add_moments(
    targets: Indices, steps: Matrix, drift: tuple[float, ...], precision: float, moments: Matrix
) -> None:
    """`drift` is a tuple, so that the loops over axes have a known length and unroll."""
    for pair in range(len(targets)):
        square = 0.0
        for axis in range(len(drift)):
            square += precision * (steps[axis, pair] - drift[axis]) ** 2
        value, target = np.exp(-min(square, 1400.0) / 2), targets[pair]
        moments[target, 0] += value
        for axis in range(len(drift)):
            moments[target, 1 + axis] += value * precision * (steps[axis, pair] - drift[axis])
        moments[target, 1 + len(drift)] += value * (square - len(drift))
