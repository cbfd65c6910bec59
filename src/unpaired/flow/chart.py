"""From a space's own coordinates to flat ones in a box at the origin, and back."""

from dataclasses import dataclass, replace

import numpy as np

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Matrix, Vector
from unpaired.data.batches import Batches, mapped
from unpaired.data.geography import EARTH_RADIUS, LocalMap
from unpaired.flow.extent import Extent
from unpaired.flow.movie import spacing_of
from unpaired.geometry.spaces import (
    Box,
    Euclidean,
    Space,
    Sphere,
    Torus,
    bounds_of,
    check_points,
    periods_of,
)

_BOX_SLACK = 0.02  # of its size: localization errors put points a little beyond a wall
_MOST_STRETCH = 1.7  # of a local map, 80° from its centre; beyond, Mercator's is used
_LAST_LATITUDE = 89.9
_STRAYS = 0.005  # the most of the points on each side
_FLAT = 1e-5  # a cloud this much thinner than it is long has no width but for rounding


@dataclass(frozen=True, eq=False)
class Chart:
    """Flat coordinates. On the sphere they are kilometres on a map that keeps angles.

    Attributes:
        centre: of a stereographic map. On a sphere without one, the map is Mercator's.
    """

    space: Space
    centre: LocalMap | None
    origin: Vector
    extent: Extent

    def flatten(self, points: Matrix) -> Matrix:
        """The flat coordinates of points of the space."""
        return self.extent.fold(self._project(points) - self.origin)

    def restore(self, flat: Matrix) -> Matrix:
        """The points of the space at flat coordinates."""
        plane = self.extent.fold(flat) + self.origin
        if self.centre is not None:
            return self.centre.to_degrees(plane)
        if isinstance(self.space, Sphere):
            east, north = plane.T / EARTH_RADIUS
            return np.degrees(np.column_stack([east, np.arctan(np.sinh(north))]))
        return plane

    def step_maps(self, points: Matrix) -> Matrix:
        """The matrices that turn flat steps at these points into true ones: east and north."""
        if not isinstance(self.space, Sphere):
            return np.eye(points.shape[1])[None]
        places = np.column_stack([points[:, 0], points[:, 1].clip(-_LAST_LATITUDE, _LAST_LATITUDE)])
        nudge = 1e-4  # degrees
        east, north = (
            (self._project(places + shift) - self._project(places - shift)) / np.radians(2 * nudge)
            for shift in nudge * np.eye(2)
        )
        jacobians = np.stack([east / np.cos(np.radians(places[:, 1:])), north], axis=2)
        return np.linalg.inv(jacobians + 1e-9 * np.eye(2)) * (self.space.radius or EARTH_RADIUS)

    def _project(self, points: Matrix) -> Matrix:
        if self.centre is not None:
            return self.centre.to_plane(points)
        if isinstance(self.space, Sphere):
            east, north = np.radians(points).T
            return EARTH_RADIUS * np.column_stack(
                [east, np.arcsinh(np.tan(north.clip(-1.569, 1.569)))]
            )
        return points


def chart_batches(batches: Batches, space: Space) -> tuple[Chart, Batches]:
    """A chart that suits the batches, and the batches in its coordinates."""
    dimension = batches.sources.shape[1]
    if batches.targets.shape[1] != dimension or dimension > 3:
        raise InputError(
            f"the two sides have dimension {dimension} and {batches.targets.shape[1]}. "
            "A flow needs the same 1 to 3 coordinates on both; otherwise use fit."
        )
    if not isinstance(space, Euclidean | Box | Torus | Sphere):
        raise InputError("a flow needs Euclidean(), Box, Torus or Sphere(). For a Metric, use fit.")
    points = np.concatenate([batches.sources, batches.targets])
    if len(points) <= dimension + 1:
        raise InputError(
            f"only {len(points)} points lie in frames that are a lag apart, too few for a flow. "
            "Give a movie in which successive frames show the same particles."
        )
    periods, centre = periods_of(space, dimension), None
    if isinstance(space, Sphere):
        check_points(space, points)
        centre = LocalMap.around(points)
        if centre.scale(points).max() > _MOST_STRETCH:
            centre, periods = None, np.array([2 * np.pi * EARTH_RADIUS, 0])
    bare = Chart(space, centre, np.zeros(dimension), Extent(periods, np.zeros(dimension, bool), 0))
    plane = bare.flatten(points)
    low, high = np.array([_ends(axis) for axis in plane.T]).T
    _check_width(plane, low, high)
    if isinstance(space, Box):
        start, end = bounds_of(space, dimension)
        check_points(
            Box(start - _BOX_SLACK * (end - start), end + _BOX_SLACK * (end - start)), points
        )
    wraps = periods > 0
    origin = np.where(wraps, -periods / 2 * (low < -periods / 20), low)
    extent = Extent(np.where(wraps, periods, high - low), wraps, 0.0)
    chart = replace(bare, origin=origin, extent=extent)
    flat = mapped(batches, chart.flatten)
    return replace(chart, extent=extent._replace(spacing=spacing_of(flat, extent.size))), flat


def _ends(values: Vector) -> tuple[float, float]:
    """The least and greatest value, but for strays further from the rest than those are wide."""
    low, high = np.quantile(values, [_STRAYS, 1 - _STRAYS])
    kept = values[np.abs(values - (low + high) / 2) <= 1.5 * (high - low)] if high > low else values
    return kept.min(), kept.max()


def _check_width(points: Matrix, low: Vector, high: Vector) -> None:
    """Refuse points that fill fewer dimensions than they have coordinates."""
    dimension = points.shape[1]
    if (high == low).all():
        raise InputError("all points lie at one place. Check that the right columns were given.")
    if (high == low).any():
        rank, cause = (
            np.count_nonzero(high > low),
            f"coordinate {(high == low).argmax() + 1} is constant",
        )
    else:
        sample = (points[:: len(points) // 10_000 + 1].clip(low, high) - low) / (high - low)
        widths = np.linalg.svd(sample - sample.mean(axis=0), compute_uv=False)
        rank, cause = np.count_nonzero(widths > _FLAT * widths[0]), "they are collinear"
        cause = cause if rank == 1 else "they are coplanar"
    if rank < dimension:
        shape, kept = ("on a line", "x") if rank == 1 else ("in a plane", "x,y")
        raise InputError(
            advice(
                f"the points lie {shape} ({cause}), so they have no field in {dimension} "
                "dimensions. "
                f"Keep only {rank} of the coordinates, as with ",
                Option("coordinates", kept.split(",")),
                " on reading the file.",
            )
        )
