"""The field of view, with its edges."""

from dataclasses import dataclass

import numpy as np

from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches
from unpaired.geometry.spaces import (
    Box,
    Euclidean,
    Space,
    Torus,
    bounds_of,
    check_points,
    periods_of,
)


@dataclass(frozen=True, eq=False)
class FieldOfView:
    """A box. Along each axis it wraps around, or else it has walls or open edges."""

    low: Vector
    size: Vector
    periodic: Vector
    walls: bool = False

    @property
    def volume(self) -> float:
        """Its length, area or volume."""
        return float(self.size.prod())

    def local(self, points: Matrix) -> Matrix:
        """Coordinates from the low corner, within one period."""
        return self.fold(points - self.low)

    def fold(self, points: Matrix) -> Matrix:
        """Local coordinates, brought within one period."""
        if not self.periodic.any():
            return points
        return np.where(self.periodic, points % self.size, points)

    def wrap(self, steps: Matrix) -> Matrix:
        """The shortest equivalent of each step."""
        if not self.periodic.any():
            return steps
        return steps - self.periodic * self.size * np.rint(steps / self.size)

    def images(self, points: Matrix, reach: float) -> tuple[Matrix, Indices]:
        """Local points with their periodic or mirror images up to `reach` outside the field.

        Also returns the point behind each. Summing a law over images wraps or reflects it.
        """
        origins = np.arange(len(points))
        for axis in np.flatnonzero(self.periodic | self.walls):
            size, copies, behind = self.size[axis], [points], [origins]
            layers = min(int(reach / size) + 1, 4)
            for layer in [*range(-layers, 0), *range(1, layers + 1)]:
                flipped = layer % 2 and not self.periodic[axis]
                at = layer * size + (size - points[:, axis] if flipped else points[:, axis])
                near = (at > -reach) & (at < size + reach)
                copies.append(points[near])
                copies[-1][:, axis] = at[near]
                behind.append(origins[near])
            points, origins = np.concatenate(copies), np.concatenate(behind)
        return points, origins


def field_of(batches: Batches, space: Space) -> FieldOfView:
    """The space's own extent, or else the box that the points fill."""
    dimension = batches.sources.shape[1]
    if batches.targets.shape[1] != dimension or dimension > 3:
        raise InputError(
            f"the two sides have dimension {dimension} and {batches.targets.shape[1]}. "
            "Displacements need the same 1 to 3 coordinates on both; otherwise use fit."
        )
    if not isinstance(space, Euclidean | Box | Torus):
        raise InputError(
            "displacements need flat space. Use Euclidean(), Box or Torus, or use fit."
        )
    points = np.concatenate([batches.sources, batches.targets])
    check_points(space, points)
    periods = periods_of(space, dimension)
    margin = np.ptp(points, axis=0) / len(points)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    if isinstance(space, Box):
        low, high = bounds_of(space, dimension)
    size = np.where(periods > 0, periods, high - low)
    if not margin.all():
        raise InputError(
            f"all points have the same coordinate on axis {margin.argmin() + 1}. "
            "Leave that column out, or check that the right columns were given."
        )
    return FieldOfView(np.where(periods > 0, 0.0, low), size, periods > 0)


def stacked(points: Matrix, batch: Indices, apart: float) -> Matrix:
    """Points with one more coordinate, which keeps different batches `apart`."""
    return np.column_stack([points, batch * apart])
