"""Patches: parts of the data whose contributions to a fit are nearly independent.

Points are not independent: a particle is seen again and again, and its neighbours stay near it.
So every error and every comparison is taken from the spread between patches.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from unpaired._types import Indices, Matrix, Vector

PATCHES = 40
"""With this many, a standard error is itself known to about a tenth."""

_FEWEST_PATCHES = 4  # Student's t for fewer is over 4, and says nothing
_SAMPLE = 20_000  # points of a movie, which place its cuts to under 1%


@dataclass(frozen=True, eq=False)
class Patches:
    """Each movie cut into periods of time and tiles of the field, with about equal counts.

    Attributes:
        shape: the numbers of movies, of periods in each, and of tiles in each. Sums by `label`
            can be reshaped to it.
    """

    shape: tuple[int, int, int]
    _starts: Matrix  # by movie: the first frame of each period but the first
    _axes: tuple[int, int]  # the two widest
    _strips: Matrix  # by movie: the cuts across the first axis
    _cuts: Matrix  # by movie and strip: the cuts across the second

    @classmethod
    def of(
        cls,
        points: Matrix,
        frames: Indices | None = None,
        movies: Indices | None = None,
        *,
        wanted: int = PATCHES,
        shortest: float = 1,
        narrowest: float = 0,
        tiles: int | None = None,
    ) -> Self:
        """Cut about `wanted` patches: by movie first, then in time, and then in space.

        Args:
            points: one row for each point.
            frames, movies: the frame of each point, and its movie or image, counted from 0.
            shortest: the least number of frames in a period, such as twice the lag. Give
                infinity where the points of all frames depend on each other, as repeats do.
            narrowest: the least width of a tile, which should be far more than a step.
            tiles: about how many tiles to cut. By default, as many as make up `wanted`.
        """
        frames = np.zeros(len(points), np.int64) if frames is None else frames
        members = _by_movie(movies, len(points))
        members = [rows[:: len(rows) // _SAMPLE + 1] for rows in members]
        filled = [rows for rows in members if len(rows)]
        length = np.median([np.ptp(frames[rows]) + 1 for rows in filled])
        instants = np.median([len(np.unique(frames[rows])) for rows in filled])
        each = wanted / len(filled)
        periods = int(max(min(length // shortest, instants, each / (tiles or 1)), 1))

        widths = np.median([np.ptp(points[rows], axis=0) for rows in filled], axis=0)
        axes = np.argsort(-widths, kind="stable")[[0, min(1, len(widths) - 1)]]
        sides = widths[axes] * [1, len(widths) > 1]
        counts = _tile_counts(sides, tiles or each / periods, narrowest)
        while len(filled) * periods * counts.prod() < _FEWEST_PATCHES:
            counts[(sides / counts).argmax()] += 1

        starts = np.array([_first_frames(frames[rows], periods) for rows in members])
        strips = np.array([_quantiles(points[rows, axes[0]], counts[0]) for rows in members])
        cuts = np.empty((len(members), counts[0], counts[1] - 1))
        for movie, rows in enumerate(members):
            strip = np.searchsorted(strips[movie], points[rows, axes[0]], side="right")
            for number in range(counts[0]):
                cuts[movie, number] = _quantiles(points[rows[strip == number], axes[1]], counts[1])
        shape = len(members), periods, int(counts.prod())
        return cls(shape, starts, (int(axes[0]), int(axes[1])), strips, cuts)

    def __len__(self) -> int:
        return int(np.prod(self.shape))

    def label(
        self, points: Matrix, frames: Indices | None = None, movies: Indices | None = None
    ) -> Indices:
        """The patch of each point. They need not be the points that the patches were cut for."""
        (_, periods, tiles), labels = self.shape, np.empty(len(points), np.int64)
        for movie, rows in enumerate(_by_movie(movies, len(points))):
            period: Indices | int = 0
            if frames is not None:
                period = np.searchsorted(self._starts[movie], frames[rows], side="right")
            strip = np.searchsorted(self._strips[movie], points[rows, self._axes[0]], side="right")
            tile, along = strip * (self._cuts.shape[2] + 1), points[rows, self._axes[1]]
            for cut in self._cuts[movie].T:
                tile += along >= cut[strip]
            labels[rows] = (movie * periods + period) * tiles + tile
        return labels

    def tile_shares(self, low: Vector, size: Vector) -> Matrix:
        """By movie and tile, its share of a box."""

        def widths(cuts: Matrix, axis: int) -> Matrix:
            return np.diff(((cuts - low[axis]) / size[axis]).clip(0, 1), prepend=0, append=1)

        areas = widths(self._strips, self._axes[0])[..., None] * widths(self._cuts, self._axes[1])
        return areas.reshape(len(areas), -1)


def totals_by(labels: Indices, rows: Matrix, count: int) -> Matrix:
    """Each row summed within each of `count` labels."""
    return np.array([np.bincount(labels, row, count) for row in rows]).reshape(len(rows), count)


def block_totals(values: Vector, length: int) -> Vector:
    """Sums of `length` consecutive batches: the patches of data that is not cut in space."""
    return np.add.reduceat(values, np.arange(0, len(values), length))


def _by_movie(movies: Indices | None, count: int) -> list[Indices]:
    if movies is None or count == 0:
        return [np.arange(count)]
    return np.split(np.argsort(movies, kind="stable"), np.cumsum(np.bincount(movies))[:-1])


def _tile_counts(sides: Vector, wanted: float, narrowest: float) -> Indices:
    """How many nearly square tiles lie along each of two sides, the longer first."""
    most = np.maximum(sides // narrowest if narrowest else np.where(sides, np.inf, 1), 1)
    across = np.clip(np.rint(np.sqrt(wanted * sides[1] / (sides[0] or 1))), 1, most[1])
    return np.array([np.clip(np.rint(wanted / across), 1, most[0]), across], np.int64)


def _quantiles(values: Vector, count: int) -> Vector:
    if len(values) == 0:
        return np.zeros(count - 1)
    return np.sort(values)[np.arange(1, count) * len(values) // count]


def _first_frames(frames: Indices, periods: int) -> Vector:
    """Periods of equal counts, except that a frame is never split and never a period twice."""
    distinct, counts = np.unique(frames, return_counts=True)
    numbers, middles = np.arange(1, periods), np.cumsum(counts) - counts / 2
    ahead = np.searchsorted(middles, numbers * len(frames) / periods) - numbers
    ahead = np.maximum.accumulate(ahead.clip(0, max(len(distinct) - periods, 0)))
    return np.r_[distinct, np.full(periods, np.inf)][numbers + ahead]
