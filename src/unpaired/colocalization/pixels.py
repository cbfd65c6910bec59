"""Coordinates that lie on a grid of pixels or slices, or that cling to one.

A locator that fits poorly draws its spots towards the centres of pixels (pixel locking), above all
on z. Partners then lie a whole number of slices apart, which would pass for a second distance.
"""

from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.geometry.grids import before_dithering, grid_cells

_COARSE = 0.3  # of the error; a finer grid does not shape the steps
_CLINGING = 0.35  # the mean of cos(2π x / pitch) about its phase; 1 on a grid, and 0 off any
_SAMPLE, _FEWEST = 4000, 200  # distinct places; fewer could line up by luck
_BINS = 2**15  # over the extent, which finds grids of up to 8,000 cells
_APART = 1.5  # times a pitch, which takes in its diagonal
_QUIET, _SILENT = 0.1, 0.08  # amplitudes: of one wave that has died away, and of a run of them


class PixelGrid(NamedTuple):
    """For each axis, the pitch of the grid that it lies on, and of one that it only clings to."""

    cells: Vector
    locked: Vector

    @classmethod
    def of(cls, points: Matrix) -> "PixelGrid":
        """Look for both."""
        cells, some = grid_cells(points), points[:: len(points) // _SAMPLE + 1]
        locked = np.array([_locked_pitch(values) for values in some.T])
        return cls(cells, locked * (locked > _APART * cells))

    @property
    def spreads(self) -> Vector:
        """Over how wide a cell each point is spread. Clinging x and y still hold much."""
        return np.maximum(self.cells, self.locked * (np.arange(len(self.cells)) == 2))

    @property
    def resolution(self) -> float:
        """The shortest distance that cannot be a slip to the next pixel, or to its diagonal."""
        return float(max(self.cells[:2].max(), _APART * self.locked[:2].max()))

    def shapes(self, errors: Vector) -> bool:
        """Whether steps with these errors show the grid."""
        return bool(np.any(np.maximum(self.cells, self.locked) > _COARSE * errors))

    def net_errors(self, errors: Vector, merged: bool) -> Vector:
        """The errors of steps, less the rounding and spreading. A mean of many lies on no grid."""
        if merged:
            return errors
        added = np.where(self.spreads > self.cells, self.spreads**2 / 6, 0)
        exact = np.sqrt(np.maximum(errors**2 - added, 0))
        return before_dithering(exact, self.cells * (added == 0))

    def notes(self, errors: Vector) -> list[str]:
        """On each grid that matters."""
        found = []
        for verb, pitches in (("lie on", self.cells), ("cling to", self.locked)):
            if len(coarse := pitches[pitches > _COARSE * errors]):
                grid = " by ".join(f"{pitch:.4g}" for pitch in coarse)
                found.append(f"The coordinates {verb} a grid of {grid}, which the fit allows for.")
        return found


def _locked_pitch(values: Vector) -> float:
    """The period of the strongest wave in the values' histogram, if it stands alone; or else 0."""
    if len(values) < _FEWEST or not (extent := np.ptp(values)):
        return 0.0
    counts = np.histogram(values, _BINS)[0]
    waves = np.abs(np.fft.rfft(counts, 4 * _BINS))[:_BINS] / len(values)
    # The outline of the data gives the longest waves. A grid comes after those have died away.
    quiet = int(np.argmax(waves < _QUIET))
    strong = quiet + np.flatnonzero(waves[quiet:] > _CLINGING)
    if not quiet or len(strong) == 0:
        return 0.0
    peak = strong[0] + waves[strong[0] : strong[0] + quiet + 1].argmax()
    # A few cells or molecules make waves of every length; a grid makes none between its own.
    alone = peak > 4 * quiet and np.sqrt(np.mean(waves[peak // 4 : 3 * peak // 4] ** 2)) < _SILENT
    return float(4 * extent / peak) if alone else 0.0
