"""Batches in order of time, with what is known about their points before any are linked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches, layout_of
from unpaired.data.runs import offsets_of, owners, ranges
from unpaired.flow.extent import Extent
from unpaired.geometry.balls import ball_volumes
from unpaired.geometry.cells import CellTable, close_pairs

_STRIPS = 64  # across the field: points that are near in space are then near in the cache
_SPACING_POINTS = 2000


class Links(NamedTuple):
    """Pairs of a source and a target in order of source, with their steps and probabilities."""

    sources: Indices
    targets: Indices
    steps: Matrix
    probabilities: Vector

    def take(self, chosen: Indices) -> "Links":
        """Some of the links, by index or by mask."""
        rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Links(*(array.take(rows, axis=0) for array in self))

    def joined(self, others: "Links") -> "Links":
        """These links and the others, in order of source."""
        both = Links(*map(np.concatenate, zip(self, others, strict=True)))
        return both.take(np.argsort(both.sources, kind="stable")).shared()

    def shared(self) -> "Links":
        """The same links, with each source's probabilities cut down to a sum of at most 1."""
        claimed = np.maximum(np.bincount(self.sources, self.probabilities), 1)
        return self._replace(probabilities=self.probabilities / claimed[self.sources])


@dataclass(frozen=True, eq=False)
class Movie:
    """Sources and targets inside an extent, batch after batch.

    Attributes:
        frames: each batch's source frame, counted from the first. They never fall.
        groups: each batch's movie.
        lag: the frames from sources to targets, or None if the batches are independent.
        features: the sizes, brightnesses and so on of the sources and of the targets, if given.
    """

    sources: Matrix
    targets: Matrix
    source_offsets: Indices
    target_offsets: Indices
    frames: Indices
    groups: Indices
    lag: int | None
    extent: Extent
    features: tuple[Matrix, Matrix] | None = None

    @classmethod
    def of(cls, batches: Batches, extent: Extent) -> tuple["Movie", Indices, Indices]:
        """Also returns the row in `batches` of each source and of each target.

        The batches must lie in the extent. Independent batches count as successive frames.
        Points are sorted by place, so nothing that follows depends on the order of the rows.
        """
        frames = frames_of(batches)
        layout = layout_of(batches)
        sides = batches.sources, batches.targets, layout.source_offsets, layout.target_offsets
        movie = cls(*sides, frames - frames.min(), layout.groups, batches.lag, extent)
        order = np.argsort(frames, kind="stable")
        movie, sources, targets = movie.recombine(order, order)
        x = _by_place(movie.sources, movie.source_batches, extent)
        y = _by_place(movie.targets, movie.target_batches, extent)
        movie = replace(movie, sources=movie.sources.take(x, 0), targets=movie.targets.take(y, 0))
        return movie, sources[x], targets[y]

    def recombine(self, before: Indices, after: Indices) -> tuple["Movie", Indices, Indices]:
        """The sources of `before` with the targets of `after`, and the rows that they had."""
        source_sizes = np.diff(self.source_offsets)[before]
        target_sizes = np.diff(self.target_offsets)[after]
        sources = ranges(self.source_offsets[before], source_sizes)
        targets = ranges(self.target_offsets[after], target_sizes)
        movie = Movie(
            self.sources.take(sources, axis=0),
            self.targets.take(targets, axis=0),
            offsets_of(source_sizes),
            offsets_of(target_sizes),
            self.frames[before],
            self.groups[before],
            self.lag,
            self.extent,
            self._features_of(sources, targets),
        )
        return movie, sources, targets

    def select(self, sources: Vector, targets: Vector) -> "Movie":
        """The points that two masks choose, which lie further apart."""
        spacing = self.extent.spacing / targets.mean() ** (1 / self.dimension)
        return replace(
            self,
            sources=self.sources[sources],
            targets=self.targets[targets],
            source_offsets=offsets_of(sources)[self.source_offsets],
            target_offsets=offsets_of(targets)[self.target_offsets],
            extent=self.extent._replace(spacing=spacing),
            features=self._features_of(sources, targets),
        )

    def with_itself(self) -> "Movie":
        """The movie with its sources as its targets too."""
        features = self.features and (self.features[0], self.features[0])
        return replace(
            self, targets=self.sources, target_offsets=self.source_offsets, features=features
        )

    def _features_of(self, sources: Indices, targets: Indices) -> tuple[Matrix, Matrix] | None:
        return self.features and (self.features[0][sources], self.features[1][targets])

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.sources.shape[1]

    @cached_property
    def source_batches(self) -> Indices:
        """The batch of each source."""
        return owners(np.diff(self.source_offsets))

    @cached_property
    def target_batches(self) -> Indices:
        """The batch of each target."""
        return owners(np.diff(self.target_offsets))

    @cached_property
    def target_table(self) -> CellTable:
        """The targets, filed for the neighbour search."""
        return self.extent.table(self.targets, self.target_offsets)

    @cached_property
    def median_shifts(self) -> Matrix:
        """For each batch, the median target less the median source, or 0 on a periodic axis."""
        sides = (self.sources, self.source_batches), (self.targets, self.target_batches)
        before, after = (
            pd.DataFrame(points).groupby(batches).median() for points, batches in sides
        )
        shifts = (after - before).reindex(range(len(self.frames))).fillna(0).to_numpy()
        return shifts * ~self.extent.periodic

    @property
    def keeps_its_count(self) -> bool:
        """Whether most batches have as many targets as sources, as when no point is ever lost."""
        return bool(np.mean(np.diff(self.source_offsets) == np.diff(self.target_offsets)) > 0.5)

    def around(self, rows: Indices, steps: Matrix | float, reach: Vector | float) -> Links:
        """Links from some sources to every target within `reach` of the end of their `steps`."""
        centres = self.sources.take(rows, axis=0) + steps
        radii = np.zeros(centres.shape) + np.reshape(reach, (-1, 1))
        own, targets, misses = close_pairs(
            self.target_table, centres, self.source_batches[rows], radii
        )
        misses += steps[own] if np.ndim(steps) == 2 else steps  # type: ignore[index]
        return Links(rows[own], targets, misses, np.ones(len(own)))

    @cached_property
    def times(self) -> Vector:
        """The frame of each source."""
        return self.frames[self.source_batches].astype(np.float64)

    @cached_property
    def arrivals(self) -> Indices:
        """For each source, the target of an earlier batch that is the same point, or −1."""
        arrivals = np.full(len(self.sources), -1)
        if self.lag is not None:
            later, earlier = self.batches_apart(self.lag)
            sizes = np.diff(self.source_offsets)[later]
            same = sizes == np.diff(self.target_offsets)[earlier]
            rows = ranges(self.source_offsets[later[same]], sizes[same])
            arrivals[rows] = ranges(self.target_offsets[earlier[same]], sizes[same])
        return arrivals

    def batches_apart(self, frames: int) -> tuple[Indices, Indices]:
        """The batches that start so many frames after another of their group, and those others."""
        keys = pd.Index(self.groups * (self.frames.max() + frames + 1) + self.frames)
        first = np.flatnonzero(~keys.duplicated())
        found = keys[first].get_indexer(keys[first] - frames)
        return first[found >= 0], first[found[found >= 0]]

    def links(self, sources: Indices, targets: Indices, probabilities: Vector) -> Links:
        """The links between these points, which must be in order of source."""
        steps = self.targets.take(targets, axis=0) - self.sources.take(sources, axis=0)
        return Links(sources, targets, self.extent.wrap(steps), probabilities)


def _by_place(points: Matrix, batches: Indices, extent: Extent) -> Indices:
    """An order of each batch's points that depends on their places alone."""
    shares = points / extent.size
    keys = shares[:, -1] + 2 * np.floor(_STRIPS * shares[:, 0])
    keys += 1e-3 * np.sqrt(2) * shares[:, 0] + 1e-4 * np.pi * shares[:, len(extent.size) // 2]
    order = np.argsort(keys, kind="stable")
    return order[np.argsort(batches[order].astype(np.min_scalar_type(batches[-1])), kind="stable")]


def frames_of(batches: Batches) -> Indices:
    """Each batch's source frame, or its number if the batches are independent."""
    return np.arange(len(batches)) if batches.lag is None else layout_of(batches).frames


def spacing_of(batches: Batches, size: Vector) -> float:
    """The typical density^(−1/d) within a frame, from distances to the third neighbour."""
    dimension, sizes = len(size), batches.target_sizes
    crowded, spacings = np.flatnonzero(sizes > 3), []
    if len(crowded) > len(sizes) / 10:
        count = int(np.clip(_SPACING_POINTS / sizes[crowded].mean(), 3, 50))
        for batch in crowded[:: -(-len(crowded) // count)]:
            cloud = batches[batch][1]
            cloud = cloud[np.lexsort(cloud.T)]
            asked = cloud[:: len(cloud) // _SPACING_POINTS + 1]
            spacings.append(KDTree(cloud, balanced_tree=False).query(asked, [4])[0][:, 0])
    median = float(np.median(np.concatenate(spacings))) if spacings else 0.0
    if median == 0:
        return float((size.prod() / sizes.mean()) ** (1 / dimension))
    return median * (ball_volumes(1.0, dimension) / 2.674) ** (
        1 / dimension
    )  # the median of Gamma(3)
