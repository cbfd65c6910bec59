"""The periodically driven double gyre."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from unpaired._compile import thread_map
from unpaired._types import Matrix, Vector
from unpaired.data.points import as_points
from unpaired.geometry.spaces import Box
from unpaired.systems.base import System

_AMPLITUDE = _SWAY = 0.25
_STEPS_PER_PERIOD = 20  # Runge–Kutta 4; positions after three periods are good to about 1e-4


@dataclass(frozen=True)
class DoubleGyre(System):
    """Two counter-rotating cells on [0, 2] × [0, 1], whose border sways with period 1.

    Particles start uniformly at time 0 and are seen again after `duration`.
    """

    duration: float = 3.0

    @property
    def space(self) -> Box:
        """The rectangle that the flow preserves."""
        return Box([0, 0], [2, 1])

    def velocity(self, points: ArrayLike, time: float) -> Matrix:
        """The velocity at each point. It has no divergence, so the flow preserves area."""
        return _velocity(as_points(points, "points", 2).T, time).T

    def flow(self, points: ArrayLike) -> Matrix:
        """The true map: where each point is after `duration`."""
        start = as_points(points, "points", 2)
        return np.concatenate(
            thread_map(self._advance, np.array_split(start, len(start) // 8192 + 1))
        )

    def _advance(self, points: Matrix) -> Matrix:
        steps = max(1, int(np.ceil(abs(self.duration) * _STEPS_PER_PERIOD)))
        h, at = self.duration / steps, points.T.copy()
        for time in h * np.arange(steps):
            a = _velocity(at, time)
            b = _velocity(at + h / 2 * a, time + h / 2)
            c = _velocity(at + h / 2 * b, time + h / 2)
            at += h / 6 * (a + 2 * b + 2 * c + _velocity(at + h * c, time + h))
        return at.T

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
        x = rng.random((count, 2)) * [2, 1]
        return x, self.flow(x)


def _velocity(axes: Matrix, time: float) -> Matrix:
    """The paper prints sin(πf) in the second component; preserving area takes cos(πf)."""
    x: Vector = axes[0]
    sway = _SWAY * np.sin(2 * np.pi * time)
    across, up = np.pi * x * (sway * x + 1 - 2 * sway), np.pi * axes[1]
    stretch = 2 * sway * x + 1 - 2 * sway
    field = [-np.sin(across) * np.cos(up), np.cos(across) * np.sin(up) * stretch]
    return np.pi * _AMPLITUDE * np.array(field)
