"""The field cut into zones of equally many points, whatever its shape, and the density in them."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.movie import Movie

_POINTS_A_ZONE = 40
_GROUPED = 2.0  # times closer to their neighbours than evenly spread points would be
_MOST_POINTS = 2**15  # that place the cuts
_NEIGHBOURS = 4  # of one frame in a zone of density, so that a stuck particle is not its own zone


class Zones:
    """Boxes made by halving the points again and again, across their longest side.

    Attributes:
        depth: how often they were halved.
        density: the density of its frame's points around each target.
        spacing: that of points spread evenly over the zones, which tight groups do not shrink.
    """

    def __init__(self, movie: Movie):
        self._movie = movie
        sample = movie.targets[:: len(movie.targets) // _MOST_POINTS + 1].clip(0, movie.extent.size)
        self.depth = max(int(np.log2(len(sample) / _POINTS_A_ZONE)), 0)
        cuts, volumes = _halve(sample, self.depth, movie.extent.spacing / 4)
        self._sources, self._targets = _descend(movie.sources, cuts), _descend(movie.targets, cuts)
        sizes = np.diff(movie.target_offsets)
        depth = int(np.clip(np.log2(sizes.mean() / _NEIGHBOURS), 0, self.depth))
        zones = self.of_targets(depth)
        shares = np.bincount(zones, minlength=2**depth) / len(zones)
        self._per_point, self._coarse = shares / volumes[depth], depth
        self.density: Vector = np.repeat(sizes, sizes) * self._per_point[zones]
        typical = np.median(self.density[:: len(zones) // _MOST_POINTS + 1])
        self.spacing = max(float(typical ** (-1 / movie.dimension)), movie.extent.spacing)

    @cached_property
    def groups(self) -> Indices | None:
        """Where the points of a frame lie in tight groups, each source's group."""
        movie = self._movie
        if self.spacing < _GROUPED * movie.extent.spacing:
            return None
        rows = np.arange(len(movie.sources))
        near = movie.with_itself().around(
            rows, 0.0, min(self.spacing / 3, 3 * movie.extent.spacing)
        )
        graph = sparse.coo_array((near.probabilities, near[:2]), (len(rows),) * 2)
        return np.asarray(connected_components(graph, directed=False)[1], np.int64)

    def density_at_sources(self) -> Vector:
        """The density of its frame's points around each source."""
        sizes = np.diff(self._movie.source_offsets)
        return np.repeat(sizes, sizes) * self._per_point[self.of_sources(self._coarse)]

    def of_sources(self, depth: int) -> Indices:
        """Each source's zone after `depth` halvings."""
        return self._sources >> max(self.depth - depth, 0)

    def of_targets(self, depth: int) -> Indices:
        """Each target's zone after `depth` halvings."""
        return self._targets >> max(self.depth - depth, 0)


def _halve(
    points: Matrix, depth: int, thinnest: float
) -> tuple[list[tuple[Indices, Vector]], list[Vector]]:
    """At each depth, the axis and place of each zone's cut, and the volume its points fill."""
    zones = points[: len(points) >> depth << depth].T[:, None, :]  # axis, zone, point
    cuts, volumes = [], []
    for level in range(depth + 1):
        count = zones.shape[2]
        sides = np.ptp(zones, axis=2) * (count + 1) / max(count - 1, 1)
        volumes.append(np.maximum(sides, thinnest).prod(axis=0))
        if level < depth:
            axes = sides.argmax(axis=0)
            along = zones[axes, np.arange(len(axes))]
            order = np.argpartition(along, count // 2, axis=1)
            cuts.append((axes, along[np.arange(len(axes)), order[:, count // 2]]))
            zones = np.take_along_axis(zones, order[None], 2).reshape(len(zones), -1, count // 2)
    return cuts, volumes


def _descend(points: Matrix, cuts: list[tuple[Indices, Vector]]) -> Indices:
    zones, flat = np.zeros(len(points), np.int64), points.ravel()
    rows = np.arange(len(points)) * points.shape[1]
    for axes, places in cuts:
        zones = 2 * zones + (flat[rows + axes[zones]] >= places[zones])
    return zones
