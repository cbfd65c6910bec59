"""The box that holds a movie's points."""

from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.cells import CellTable, file_points
from unpaired.geometry.field import FieldOfView


class Extent(NamedTuple):
    """A box from the origin to `size`, and the typical distance between a frame's points."""

    size: Vector
    periodic: Vector
    spacing: float

    @property
    def view(self) -> FieldOfView:
        """The box alone."""
        return FieldOfView(np.zeros(len(self.size)), self.size, self.periodic)

    def wrap(self, steps: Matrix) -> Matrix:
        """The shortest equivalent of each step."""
        return self.view.wrap(steps)

    def fold(self, points: Matrix) -> Matrix:
        """The points within one period."""
        return self.view.fold(points)

    def table(self, points: Matrix, offsets: Indices) -> CellTable:
        """The points of each batch, filed for `close_pairs`."""
        return file_points(points, offsets, self.view, self.spacing)
