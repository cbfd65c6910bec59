"""The points of one or several movies, sorted into frames, with their times and their grid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from unpaired._types import Indices, Matrix, Vector
from unpaired.data.runs import offsets_of, owners
from unpaired.geometry.field import FieldOfView
from unpaired.geometry.grids import grid_cells

_NEVER_EMPTY = 6  # points; beside frames this full, an absent frame was not recorded
_TIME_TOLERANCE = 0.05  # durations within this share of each other are fitted as one
_MOST_SPANS = 24


class FramePairs(NamedTuple):
    """Clouds that are a lag apart. `after` is −1 where the later frame holds no point.

    Pairs of one lag and one duration form a span. `lags` and `times` describe each span.
    """

    before: Indices
    after: Indices
    span: Indices
    lags: Indices
    times: Vector

    def joined(self, later: "FramePairs") -> "FramePairs":
        """These spans, and then those of `later`."""
        later = later._replace(span=later.span + len(self.lags))
        return FramePairs(*map(np.concatenate, zip(self, later, strict=True)))


class Clouds(NamedTuple):
    """All that a search for pairs needs of a recording."""

    points: Matrix
    offsets: Indices
    field: FieldOfView


@dataclass(frozen=True, eq=False)
class Recording:
    """Clouds of points. A cloud is a frame of a movie or, if links are known, of a track.

    Attributes:
        offsets: cloud i is `points[offsets[i]:offsets[i + 1]]`.
        series: each cloud's movie or track. Only clouds of one series are paired.
        instant: each cloud's place in `movie`, `frames` and `times`, which list every frame once.
        times: in units of `step_time`, the usual time of the usual `step` between frames.
        pitch: the spacing of each axis's grid, or 0 if its coordinates are continuous.
    """

    points: Matrix
    offsets: Indices
    series: Indices
    instant: Indices
    movie: Indices
    frames: Indices
    times: Vector
    step: int
    step_time: float
    pitch: Vector
    field: FieldOfView
    linked: bool

    @classmethod
    def of(cls, table: pd.DataFrame, points: Matrix, field: FieldOfView) -> "Recording":
        """From the columns frame, time, and movie and series, which count from 0."""
        frames, series = (table[name].to_numpy(np.int64) for name in ("frame", "series"))
        order = np.lexsort((points[:, 0], frames, series))
        frames, series, points = frames[order], series[order], points[order]
        same = np.diff(series) == 0
        starts = np.flatnonzero(np.r_[True, (np.diff(frames) != 0) | ~same])
        movie = table["movie"].to_numpy(np.int64)[order[starts]]
        keys = _keys(movie, frames[starts])
        _, first, instant = np.unique(keys, return_index=True, return_inverse=True)
        movie, frames = movie[first], frames[starts[first]]
        times = table["time"].to_numpy(float)[order[starts[first]]]
        gaps = np.where(np.diff(movie) == 0, np.diff(frames), 0)
        values, counts = np.unique(gaps[gaps > 0], return_counts=True)
        step = int(values[counts.argmax()])
        step_time = float(f"{np.median(np.diff(times)[gaps == step]):.9g}")  # without the rounding
        pitch = grid_cells(points)
        for axis in np.flatnonzero(pitch):
            low = points[:, axis].min()
            points[:, axis] = low + pitch[axis] * np.rint((points[:, axis] - low) / pitch[axis])
        offsets, linked = np.r_[starts, len(points)], bool(series.max() > movie.max())
        clock = movie, frames, times / step_time, step, step_time
        return cls(points, offsets, series[starts], instant, *clock, pitch, field, linked)

    @property
    def clouds(self) -> Clouds:
        """The points, by cloud."""
        return Clouds(self.points, self.offsets, self.field)

    @cached_property
    def sizes(self) -> Indices:
        """The number of points in each cloud."""
        return np.diff(self.offsets)

    @cached_property
    def movie_starts(self) -> Indices:
        """Where each movie's instants start, and where the last ones end."""
        return offsets_of(np.bincount(self.movie))

    @cached_property
    def cloud(self) -> Indices:
        """The cloud of each point."""
        return owners(self.sizes)

    @cached_property
    def by_movie(self) -> list[slice]:
        """The points of each movie."""
        ends = offsets_of(np.bincount(self.movie[self.instant], self.sizes).astype(np.int64))
        return [slice(*ends[movie : movie + 2]) for movie in range(len(ends) - 1)]

    def stretched(self, factors: Vector) -> "Recording":
        """The same with each axis in another unit."""
        field = replace(self.field, low=self.field.low * factors, size=self.field.size * factors)
        return replace(self, points=self.points * factors, pitch=self.pitch * factors, field=field)

    def pair(self, lags: Any) -> FramePairs:
        """The clouds that are each of `lags` apart. Lags that never occur are left out."""
        frames, movie = self.frames[self.instant], self.movie[self.instant]
        keys, last = _keys(self.series, frames), self.frames[self.movie_starts[1:] - 1][movie]
        full = np.maximum(self.sizes, np.median(self.sizes)) >= _NEVER_EMPTY
        instants, parts = _keys(self.movie, self.frames), []
        for lag in lags:
            after = np.minimum(np.searchsorted(keys, keys + lag), len(keys) - 1)
            found = keys[after] == keys + lag
            before = np.flatnonzero(found | ((frames + lag <= last) & ~full))
            if found.any():
                later = np.interp(instants[self.instant[before]] + lag, instants, self.times)
                times = later - self.times[self.instant[before]]
                parts.append((before, np.where(found, after, -1)[before], lag + 0 * before, times))
        if not parts:
            none = np.zeros(0, np.int64)
            return FramePairs(none, none, none, none, np.zeros(0))
        before, after, lag, times = map(np.concatenate, zip(*parts, strict=True))
        tolerance = _TIME_TOLERANCE
        while True:
            kinds = _keys(lag, np.rint(np.log(times) / tolerance).astype(np.int64))
            _, first, span = np.unique(kinds, return_index=True, return_inverse=True)
            if len(first) <= max(_MOST_SPANS, 2 * len(parts)):
                break
            tolerance *= 1.3
        weights = self.sizes[before]
        means = np.bincount(span, weights * times) / np.bincount(span, weights)
        return FramePairs(before, after, span, lag[first], means)

    def radius_of(self, neighbours: int, axes: Indices | slice = slice(None)) -> float:
        """The radius that holds this many points about a typical one, within the field's size."""
        size, periodic = self.field.size[axes], self.field.periodic[axes]
        extent = np.median(
            [np.ptp(self.points[part][:, axes], axis=0).max() for part in self.by_movie]
        )
        widest = min([0.7 * (extent or size.max()), *(size[periodic] / 2)])
        radii = []
        for cloud in self.cloud[np.linspace(0, len(self.points) - 1, 7).astype(int)]:
            points = self.points[self.offsets[cloud] : self.offsets[cloud + 1]][:, axes]
            few = points[:: len(points) // 30 + 1]
            radii.append(np.median(KDTree(points).query(few, [neighbours + 1])[0]))
        return float(
            np.clip(np.median(radii), max(1e-6 * widest, 4 * self.pitch[axes].min()), widest)
        )


def _keys(major: Indices, minor: Indices) -> Indices:
    """One number that sorts by both, with room for any lag between two values of `major`."""
    return major * (2 * int(np.ptp(minor)) + 2) + minor - minor.min()
