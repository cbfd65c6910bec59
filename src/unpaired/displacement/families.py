"""Parametric laws of the step y − x.

A family's parameters are a drift followed by its shape. All are in units of a first guess of σ,
so that they are of order 1.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import i0e, softmax

from unpaired._types import Matrix, Vector
from unpaired.displacement.neighbours import CandidateSteps

LOG_RANGE = 12.0
"""How far a log σ may move from the first guess."""

NUDGE = 1e-6
"""The step of a finite difference in any parameter."""


@dataclass(frozen=True)
class Family(ABC):
    """A law of steps about their drift."""

    dimension: int

    @abstractmethod
    def start(self) -> Matrix:
        """A row (start, low, high) for each shape parameter."""

    @abstractmethod
    def density(self, steps: Matrix, shape: Vector) -> Vector:
        """The density at steps of shape (d, n), from which the drift is removed."""

    @abstractmethod
    def components(self, shape: Vector) -> tuple[Vector, Matrix]:
        """Shares and per-axis standard deviations of Gaussians that make up or resemble the law."""

    def sums(self, near: CandidateSteps, drift: Vector, shape: Vector) -> Vector:
        """For each target, the density summed over the steps that lead to it."""
        return near.sums(lambda steps: self.density(steps, shape), drift)

    def sums_and_slopes(self, near: CandidateSteps, drift: Vector, shape: Vector) -> Matrix:
        """`sums` in the first row, then its derivative by each parameter."""
        at, sums = np.r_[drift, shape], self.sums(near, drift, shape)
        moved = (np.split(at + nudge, [self.dimension]) for nudge in NUDGE * np.eye(len(at)))
        return np.array([sums, *((self.sums(near, *to) - sums) / NUDGE for to in moved)])

    def extras(self, shape: Vector) -> dict[str, Vector]:
        """The family's own quantities."""
        return {}

    def reach(self, shape: Vector) -> float:
        """The radius outside which the density is negligible."""
        return 4.5 * float(self.components(shape)[1].max())

    def _normal(self, squares: Vector, sigma: float) -> Vector:
        return np.exp(np.maximum(squares * (-0.5 / sigma**2), -700)) / (2 * np.pi * sigma**2) ** (
            self.dimension / 2
        )


class Anisotropic(Family):
    """A Gaussian with any covariance: log standard deviations, then shears."""

    def start(self) -> Matrix:
        count = self.dimension * (self.dimension + 1) // 2
        return np.tile([0.0, -LOG_RANGE, LOG_RANGE], (count, 1))

    def _root(self, shape: Vector) -> Matrix:
        root = np.diag(np.exp(shape[: self.dimension]))
        root[np.tril_indices(self.dimension, -1)] = shape[self.dimension :]
        return root

    def density(self, steps: Matrix, shape: Vector) -> Vector:
        white = np.linalg.inv(self._root(shape)) @ steps
        return self._normal(_squares(white), 1.0) / np.exp(shape[: self.dimension].sum())

    def components(self, shape: Vector) -> tuple[Vector, Matrix]:
        return np.ones(1), np.linalg.norm(self._root(shape), axis=1)[None]

    def extras(self, shape: Vector) -> dict[str, Vector]:
        root = self._root(shape)
        return {"sigma": self.components(shape)[1][0], "covariance": root @ root.T}

    def reach(self, shape: Vector) -> float:
        return 4.5 * float(np.linalg.norm(self._root(shape), 2))


@dataclass(frozen=True)
class GaussianMixture(Family):
    """Isotropic Gaussian populations with one drift: log σ of each, then log odds of the shares."""

    populations: int = 1

    def start(self) -> Matrix:
        logs = 1.2 * np.arange(self.populations) - 0.2 * (self.populations > 1)
        return np.array([[at, -LOG_RANGE, LOG_RANGE] for at in [*logs, *0 * logs[1:]]])

    def density(self, steps: Matrix, shape: Vector) -> Vector:
        squares, (shares, sigmas) = _squares(steps), self.components(shape)
        return shares @ np.array([self._normal(squares, row[0]) for row in sigmas])

    def sums(self, near: CandidateSteps, drift: Vector, shape: Vector) -> Vector:
        return self.sums_and_slopes(near, drift, shape)[0]

    def sums_and_slopes(self, near: CandidateSteps, drift: Vector, shape: Vector) -> Matrix:
        shares, sigmas = self._populations(shape)
        parts = np.array([near.gaussian_sums(drift, sigma) for sigma in sigmas])
        parts *= shares[:, None, None]
        whole = parts[:, :-1].sum(axis=0)
        return np.vstack([whole, parts[:, -1], parts[1:, 0] - np.outer(shares[1:], whole[0])])

    def components(self, shape: Vector) -> tuple[Vector, Matrix]:
        shares, sigmas = self._populations(shape)
        order = np.argsort(sigmas)
        return shares[order], np.outer(sigmas[order], np.ones(self.dimension))

    def _populations(self, shape: Vector) -> tuple[Vector, Vector]:
        return softmax(np.r_[0, shape[self.populations :]]), np.exp(shape[: self.populations])

    def extras(self, shape: Vector) -> dict[str, Vector]:
        shares, sigmas = self.components(shape)
        return {"sigmas": sigmas[:, 0], "shares": shares} if self.populations > 1 else {}


class Separation(Family):
    """A fixed distance in a random direction, blurred by Gaussian error.

    The shape is the log of the total σ, and the square of the distance's share of the variance.
    The law departs from a Gaussian as distance⁴, so this stays regular at distance 0.
    """

    def start(self) -> Matrix:
        return np.array([[0.0, -LOG_RANGE, LOG_RANGE], [0.3, 0.0, 0.999]])

    def extras(self, shape: Vector) -> dict[str, Vector]:
        total, share = np.exp(shape[0]), np.sqrt(shape[1])
        return {
            "distance": total * np.sqrt(self.dimension * share),
            "error": total * np.sqrt(1 - share),
        }

    def density(self, steps: Matrix, shape: Vector) -> Vector:
        distance, error = map(float, self.extras(shape).values())
        lengths = np.sqrt(_squares(steps))
        z = np.maximum(lengths * distance / error**2, 1e-12)
        if self.dimension == 2:  # the mean of exp(z (cos θ − 1)) over directions
            spread = i0e(z)
        else:
            decay = np.expm1(np.maximum(-2 * z, -700))
            spread = 1 + decay / 2 if self.dimension == 1 else -decay / (2 * z)
        return self._normal((lengths - distance) ** 2, error) * spread

    def components(self, shape: Vector) -> tuple[Vector, Matrix]:
        return np.ones(1), np.full((1, self.dimension), np.exp(shape[0]))


def wrapped_normal(steps: Matrix, sigma: float) -> Matrix:
    """The density of a normal step on a circle of length 1."""
    reach, nearest = int(np.ceil(8 * sigma - 0.5)), steps - np.round(steps)
    exponents = (-0.5 * ((nearest + k) / sigma) ** 2 for k in range(-reach, reach + 1))
    return sum(np.exp(np.maximum(e, -700)) for e in exponents) / (sigma * np.sqrt(2 * np.pi))


def torus_jump(x: Matrix, y: Matrix, sigma: float, jump: float = 0.3) -> Matrix:
    """The paper's law on the circle: half the particles jump, and all blur."""
    steps = y[:, 0] - x[:, :1]
    return (wrapped_normal(steps, sigma) + wrapped_normal(steps - jump, sigma)) / 2


def torus_blur(x: Matrix, y: Matrix, sigma: float) -> Matrix:
    """The paper's wrapped normal law on the unit torus of any dimension."""
    return np.prod(
        [wrapped_normal(b - a[:, None], sigma) for a, b in zip(x.T, y.T, strict=True)], axis=0
    )


def _squares(steps: Matrix) -> Vector:
    return np.einsum("ij,ij->j", steps, steps)
