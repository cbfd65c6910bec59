"""Where a layer lies in the viewer, and what its axes mean."""

from typing import Any, NamedTuple, Self

import numpy as np

from unpaired._errors import InputError
from unpaired._types import Matrix, Vector
from unpaired.reading.names import LENGTH_UNITS, TIME_UNITS, unit_of

KEY = "unpaired"
"""Of a layer's metadata, under which stands what napari has no place for."""

_COLUMNS = {"T": "frame", "Z": "z", "Y": "y", "X": "x"}
_DEPTHS = ("z", "depth", "slice", "plane")


class Placement(NamedTuple):
    """A layer's axes, and the map from its data to the viewer's world, which results inherit.

    Attributes:
        axes: "YX", "TYX", "ZYX" or "TZYX".
        affine: the matrix of that map, with its shift in a last column.
        units: of the world, for each axis; None where it has none.
        labels: the viewer's name for each axis.
    """

    axes: str
    affine: Matrix
    units: tuple[str | None, ...]
    labels: tuple[str, ...]

    @classmethod
    def plain(cls, axes: str, unit: str | None = None) -> Self:
        """Data that are their own world coordinates, with time in frames."""
        length = unit if unit in LENGTH_UNITS else None
        units = tuple(None if axis == "T" else length for axis in axes)
        return cls(axes, np.eye(len(axes) + 1), units, tuple(axes.lower()))

    @classmethod
    def of(cls, layer: Any, is_volume: bool) -> Self:
        """A layer's placement. Of three axes, the first is depth if `is_volume`, and else time."""
        if not 2 <= layer.ndim <= 4:
            raise InputError(
                f"{layer.name} has {layer.ndim} axes, but time, z, y and x are the most. If one "
                "holds channels, split the layer along it first."
            )
        axes = "ZYX" if layer.ndim == 3 and is_volume else ("YX", "TYX", "TZYX")[layer.ndim - 2]
        corners = np.vstack([np.eye(layer.ndim), np.zeros(layer.ndim)])
        affine = np.eye(layer.ndim + 1)
        affine[:-1] = np.transpose([layer.data_to_world(corner) for corner in corners])
        affine[:-1, :-1] -= affine[:-1, -1:]
        units = tuple(None if unit == "px" else unit for unit in map(unit_of, layer.units))
        return cls(axes, affine, units, tuple(layer.axis_labels))

    @property
    def columns(self) -> list[str]:
        """The column of a table that each axis stands for."""
        return [_COLUMNS[axis] for axis in self.axes]

    @property
    def unit_ratios(self) -> Vector:
        """Each axis's unit in the unit of x, where both are lengths, and else 1."""
        sizes = np.array([LENGTH_UNITS.get(unit or "", np.nan) for unit in self.units])
        return np.nan_to_num(sizes / sizes[-1], nan=1)

    def step(self, axis: str) -> float:
        """The length in the world of one unit of data along an axis; in x's unit, if a length."""
        place = self.axes.index(axis)
        return float(f"{np.linalg.norm(self.affine[:-1, place] * self.unit_ratios):.12g}")

    @property
    def stretch(self) -> dict[str, float]:
        """What each coordinate is multiplied by, so that all are in the unit of x."""
        return {_COLUMNS[a]: self.step(a) / self.step("X") for a in self.axes if a != "T"}

    @property
    def pixel_size(self) -> float | None:
        """Micrometres for each unit of x, if the layer says."""
        unit = self.units[-1]
        return self.step("X") * LENGTH_UNITS[unit] / 1000 if unit in LENGTH_UNITS else None

    @property
    def frame_time(self) -> float | None:
        """Seconds for each frame, if the layer says."""
        unit = self.units[0] if self.axes[0] == "T" else None
        return self.step("T") * TIME_UNITS[unit] if unit in TIME_UNITS else None

    def still(self) -> Self:
        """The same without time, for what holds in every frame."""
        first = self.axes.count("T")
        return type(self)(
            self.axes[first:], self.affine[first:, first:], self.units[first:], self.labels[first:]
        )

    def sampled(self, origin: Vector, pitch: Vector) -> Self:
        """The placement of a grid whose nodes lie at `origin + pitch * index` in the data."""
        grid = np.diag([*pitch, 1.0])
        grid[:-1, -1] = origin
        return self._replace(affine=self.affine @ grid)

    def options(self) -> dict[str, Any]:
        """The arguments that put a new layer in the same place."""
        linear = self.affine[:-1, :-1]
        named = {"units": [unit or "pixel" for unit in self.units], "axis_labels": self.labels}
        if np.count_nonzero(linear - np.diag(np.diagonal(linear))):
            return named | {"affine": self.affine}
        scale = [float(f"{value:.12g}") for value in np.diagonal(linear)]
        return named | {"scale": scale, "translate": self.affine[:-1, -1].tolist()}


def seems_volume(layer: Any) -> bool:
    """Whether a layer's first axis is labelled as a depth, or has a unit of length of its own."""
    if layer.ndim != 3 or (label := str(layer.axis_labels[0]).lower()) in ("t", "time", "frame"):
        return False
    return label in _DEPTHS or unit_of(layer.units[0]) in LENGTH_UNITS
