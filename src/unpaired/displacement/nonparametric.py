"""A law of any shape: Gaussian bumps on a grid of steps, weighted by EM."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.sparse import csr_array
from scipy.special import softmax

from unpaired._types import Indices, Matrix, Vector
from unpaired.displacement.likelihood import ObservedBatches
from unpaired.geometry.close_pairs import find_pairs
from unpaired.solvers.emml import Descent

_MOST_CELLS = {1: 513, 2: 81, 3: 33}  # along an axis
_WIDTHS = (1.0, 1.5, 2.2, 3.3, 5.0, 7.5)  # of the bumps, in cells
_CHECKPOINTS = (12, 18, 27, 40)
_FOLDS = 4
_RESAMPLES = 20


@dataclass(frozen=True, eq=False)
class StepGrid:
    """Evenly spaced steps about a centre. It wraps around along the axes that it fills."""

    centre: Vector
    cell: Vector
    count: int
    wraps: Vector

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells along each axis."""
        return (self.count,) * len(self.centre)

    @property
    def steps(self) -> Matrix:
        """The step at each cell."""
        return self.centre + self.cell * (
            np.indices(self.shape).reshape(len(self.cell), -1).T - self.count // 2
        )

    def position(self, steps: Matrix) -> Matrix:
        """Steps in units of cells."""
        at = (steps - self.centre) / self.cell + self.count // 2
        return np.where(self.wraps, at % self.count, at)

    def blur(self, values: Vector, width: float) -> Vector:
        """Put a bump on each cell. The map is symmetric and keeps the total."""
        modes = ["wrap" if wraps else "reflect" for wraps in self.wraps]
        return gaussian_filter(values.reshape(self.shape), width, mode=modes).ravel()

    def interpolate(self, masses: Vector, steps: Matrix) -> Vector:
        """The density at any steps, from the mass of each cell."""
        padded = np.pad(
            masses.reshape(self.shape), [(0, int(wraps)) for wraps in self.wraps], mode="wrap"
        )
        return (
            map_coordinates(padded, self.position(steps).T, order=1, mode="grid-constant")
            / self.cell.prod()
        )


class BumpMixture:
    """The pairs of a scene, binned on a grid, and EM on them."""

    def __init__(self, scene: ObservedBatches, centre: Vector, sigma: float, reach: float):
        field, batches, count = scene.field, scene.batches, _MOST_CELLS[len(centre)]
        half = min(max(reach, 4 * sigma), count * sigma / 8)
        count = min(count, 2 * int(5 * half / sigma) + 1)
        wraps = field.periodic & (half > 0.3 * field.size)
        cell = np.where(wraps, field.size, 2 * np.minimum(half, field.size / 2)) / count
        self.grid = grid = StepGrid(centre, cell, count, wraps)
        pairs = find_pairs(batches, field, centre, float(np.linalg.norm(cell * count / 2)))
        within = (np.abs(pairs.steps - centre) < cell * (count - 1 + wraps) / 2).all(axis=1)
        targets, at = pairs.targets[within], grid.position(pairs.steps[within])
        scale = 1 / (
            np.repeat(batches.source_sizes, batches.target_sizes)
            * cell.prod()
            * scene.background.density
        )
        self._counts = csr_array((len(scale), count ** len(centre)))
        for corner in product((0, 1), repeat=len(centre)):
            cells = np.floor(at).astype(int) + corner
            shares = (1 - np.abs(at - cells)).prod(axis=1) * scale[targets]
            columns = np.ravel_multi_index(tuple(cells.T), grid.shape, mode="wrap")
            self._counts += csr_array((shares, (targets, columns)), shape=self._counts.shape)
        # Targets that came from outside are taken at the pilot's width, whichever bump they are of.
        self._entering = 1 - scene.inside(
            batches.targets, -centre, np.ones(1), np.full((1, len(centre)), sigma)
        )

    def fit(self, patches: Indices, paired: float | None, rng: np.random.Generator) -> list[Vector]:
        """The mass of each cell, then that of each resample.

        Widths and numbers of steps are averaged by their held-out likelihood, which varies less
        than picking the best. The masses sum to the paired share of the targets.
        """
        folds = np.unique(patches, return_inverse=True)[1] % _FOLDS
        scores = np.zeros((len(_WIDTHS), len(_CHECKPOINTS)))
        for (row, width), fold in product(enumerate(_WIDTHS), np.unique(folds)):
            path = self._path(1.0 * (folds != fold) + 1e-12, width, paired, _CHECKPOINTS)
            scores[row] += [
                np.log(self._ratios(masses)[folds == fold] + 1e-4).sum() for masses in path
            ]
        best = np.unravel_index(scores.argmax(), scores.shape)
        fits = np.array(
            [self._path(np.ones(len(folds)), width, paired, _CHECKPOINTS) for width in _WIDTHS]
        )
        setting = _WIDTHS[best[0]], paired, [_CHECKPOINTS[best[1]]]
        weights = rng.exponential(size=(_RESAMPLES, patches.max() + 1))
        resamples = (self._path(w[patches], *setting)[0] for w in weights)
        return [np.tensordot(softmax(scores), fits, 2), *resamples]

    def _ratios(self, masses: Vector) -> Vector:
        """Each target's density over the background's."""
        return self._counts @ masses + 1 + 1e-9 - masses.sum() * (1 - self._entering)

    def _path(
        self, weights: Vector, width: float, paired: float | None, checkpoints: Sequence[int]
    ) -> list[Vector]:
        size = self._counts.shape[1]
        start, cells = np.r_[np.full(size, 0.9 / size), 0.1], np.zeros(size + 1, int)
        cells[-1] = paired is not None
        descent = Descent(
            start[:, None], cells, np.array([1.0] if paired is None else [paired, 1 - paired])
        )
        path = []
        for step in range(checkpoints[-1] + 1):
            masses = self.grid.blur(descent.point[:-1, 0], width)
            if step in checkpoints:
                path.append(masses)
            ratios = self._ratios(masses)
            pulls = weights / ratios / weights.sum()
            ascent = np.r_[
                self.grid.blur(pulls @ self._counts, width) + pulls @ self._entering, pulls.sum()
            ]
            descent.step(-float(weights @ np.log(ratios)), ascent[:, None])
        return path
