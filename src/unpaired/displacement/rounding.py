"""Laws of steps between coordinates that were rounded to a grid."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.displacement.families import Family, GaussianMixture
from unpaired.geometry.grids import OFF_GRID, cell_keys, rounded_normal

SMALLEST_SIGMA = 0.05
"""In cells. Below it the quadrature of `Rounded` fails, and hardly any step leaves its cell."""


@dataclass(frozen=True)
class Rounded(Family):
    """A law of steps whose two ends are rounded to a grid.

    A step δ is recorded as k cells with the chance max(1 − |k − δ|, 0) on each axis. So the density
    is the law's own, smoothed by that triangle, in closed form or by Gauss's rule on each half.
    """

    exact: Family
    cells: tuple[float, ...]

    def start(self) -> Matrix:
        return self.exact.start()

    def density(self, steps: Matrix, shape: Vector) -> Vector:
        cells = np.array(self.cells)
        counts = (steps - steps[:, :1]).T / np.where(cells, cells, np.nan)
        if steps.size and np.abs(counts - np.rint(counts)).max() < OFF_GRID:  # few distinct steps
            keys = cell_keys(np.rint(counts))
            _, first, back = np.unique(keys, return_index=True, return_inverse=True)
            return self._smoothed(steps[:, first], shape)[back]
        return self._smoothed(steps, shape)

    def _smoothed(self, steps: Matrix, shape: Vector) -> Vector:
        shares, sigmas = self.exact.components(shape)
        if isinstance(self.exact, GaussianMixture):
            return shares @ [rounded_normal(steps, row, np.array(self.cells)) for row in sigmas]
        rules = []
        for cell, sigma in zip(self.cells, sigmas.min(axis=0), strict=True):
            nodes, weights = np.polynomial.legendre.leggauss(
                2 if cell < sigma / 2 else 5 if cell < 2 * sigma else 10
            )
            at, weights = (nodes + 1) / 2, weights * (1 - nodes) / 4
            rule = zip(cell * np.r_[at, -at], np.r_[weights, weights], strict=True)
            rules.append(list(rule) if cell else [(0.0, 1.0)])
        shifts, weights = np.array(list(product(*rules))).T
        values = [
            self.exact.density(
                (part[:, :, None] - shifts[:, None]).reshape(len(part), -1), shape
            ).reshape(-1, shifts.shape[1])
            @ weights.prod(axis=0)
            for part in np.array_split(steps, steps.size * shifts.shape[1] // 2**18 + 1, axis=1)
        ]
        return np.concatenate(values)

    def components(self, shape: Vector) -> tuple[Vector, Matrix]:
        shares, sigmas = self.exact.components(shape)
        return shares, np.sqrt(sigmas**2 + np.square(self.cells) / 6)

    def reach(self, shape: Vector) -> float:
        return self.exact.reach(shape) + float(np.linalg.norm(self.cells))
