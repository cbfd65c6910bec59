"""The paper's two random walks on the unit torus."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from unpaired._errors import InputError
from unpaired._types import Matrix
from unpaired.data.points import as_points
from unpaired.displacement.families import torus_blur, torus_jump
from unpaired.geometry.spaces import Torus
from unpaired.systems.base import System


@dataclass(frozen=True)
class _TorusWalk(System):
    sigma: float = 0.05

    def __post_init__(self) -> None:
        if not 0 < self.sigma < np.inf:
            raise InputError(f"sigma is {self.sigma}. Give a positive standard deviation.")

    @property
    def space(self) -> Torus:
        """The unit torus."""
        return Torus(1.0)


@dataclass(frozen=True)
class TorusJump(_TorusWalk):
    """On a circle of length 1: half the particles jump by `jump`, and all blur by `sigma`."""

    jump: float = 0.3

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
        x = rng.random((count, 1))
        return x, rng.normal(x + self.jump * rng.integers(2, size=x.shape), self.sigma) % 1

    def density(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        """The true density p, of shape (len(x), len(y))."""
        return torus_jump(as_points(x, "x", 1), as_points(y, "y", 1), self.sigma, self.jump)

    def error(self, density: Callable[[Matrix, Matrix], Matrix]) -> float:
        """The paper's L2 error: the root mean square of `density` − p on a 200 × 200 grid."""
        grid = (np.arange(200)[:, None] + 0.5) / 200
        return float(np.sqrt(np.mean((density(grid, grid) - self.density(grid, grid)) ** 2)))


@dataclass(frozen=True)
class TorusBlur(_TorusWalk):
    """On the unit square with its edges joined: every particle blurs by `sigma` on each axis."""

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
        x = rng.random((count, 2))
        return x, rng.normal(x, self.sigma) % 1

    def density(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        """The true density p, of shape (len(x), len(y))."""
        return torus_blur(as_points(x, "x", 2), as_points(y, "y", 2), self.sigma)
