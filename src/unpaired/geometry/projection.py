"""A space in which only some linear combinations of the coordinates count."""

from dataclasses import dataclass

import numpy as np

from unpaired._types import Matrix
from unpaired.geometry.spaces import Euclidean, Space


@dataclass(frozen=True)
class Projected(Space):
    """Distances between the points' `components`, each a weight for every coordinate."""

    components: tuple[tuple[float, ...], ...]

    def squared_distances(self, a: Matrix, b: Matrix) -> Matrix:
        """The squared distance from each row of `a` to each row of `b`, after projecting both."""
        weights = np.array(self.components).T
        return Euclidean().squared_distances(a @ weights, b @ weights)


def projected(components: Matrix) -> Projected:
    """The space for a matrix with a row for each component."""
    return Projected(tuple(map(tuple, components.tolist())))
