"""A fitted density and the few integrals of the data that its spectrum needs.

Nothing here grows with the number of points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import bsr_array, csr_array

from unpaired._types import Matrix, Vector
from unpaired.data.points import as_points
from unpaired.geometry.gram import gram
from unpaired.geometry.kernel import Kernel
from unpaired.transfer.engine.anchoring import Side
from unpaired.transfer.engine.coupling import Coupling
from unpaired.transfer.engine.shard import Shard
from unpaired.transfer.engine.shard_sums import Shards

_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Marginal:
    """One side of the fitted joint law.

    Its density relative to the data on that side is `kernel row · coefficients`, and `gram` is the
    integral of rowᵀ row / that density over the data.
    """

    kernel: Kernel
    coefficients: Vector
    gram: bsr_array
    delegates: Matrix  # (anchors, 64, d) data points that stand in for each anchor's bump

    @property
    def masses(self) -> Vector:
        """The fitted law's mass on each anchor."""
        return (self.kernel.weights * self.coefficients)[: len(self.kernel.anchors)]

    def check(self, points: ArrayLike) -> Matrix:
        """A user's points as an array that this side's kernel accepts."""
        return as_points(points, "the points", self.kernel.anchors.shape[1])

    def density(self, points: Matrix) -> Vector:
        """The density of this marginal relative to the data."""
        return np.maximum(self.kernel.apply(points, self.coefficients), _TINY)

    def functions(self, points: Matrix, coefficients: Matrix) -> Matrix:
        """Each column of `coefficients` as a function: row · column / density."""
        values = self.kernel.apply(points, np.column_stack([self.coefficients, coefficients]))
        return values[:, 1:] / np.maximum(values[:, :1].real, _TINY)

    def integrals(self, function: Callable[[Matrix], Matrix]) -> Matrix:
        """The integral of kernel rowᵀ · function over the data; `function` gives (n, k) values."""
        count, each, dimension = self.delegates.shape
        means = (
            function(self.delegates.reshape(-1, dimension)).reshape(count, each, -1).mean(axis=1)
        )
        return (
            np.pad(means, ((0, self.kernel.width - count), (0, 0))) * self.kernel.weights[:, None]
        )


class Measurement(NamedTuple):
    """What is known of the measured values, in the order of the law's own modes."""

    margins: Matrix  # (kinds, 2, modes): how far each 95% interval reaches below and above
    visits: Vector  # how many separate stays each mode rests on; by eigenvalue, if there are any
    reversible: Vector  # which eigenvalues assume detailed balance


@dataclass(frozen=True, eq=False)
class Model:
    """The joint law row(x) · core · row(y) of matched particles, with total mass 1.

    `crossing` is the integral of target rowᵀ · source row / source density over the targets. It
    feeds one step into the next, and is None when the two sides lie in different spaces.

    `moduli` holds the leading singular values, and in a second row the eigenvalues' moduli, as
    measured on the posterior pairs. They replace the blurred law's own, and `measurement` holds
    their errors. `mean_steps` is the local law's mean step from each source anchor, if the fit
    started from that law.
    """

    coupling: Coupling
    source: Marginal
    target: Marginal
    crossing: bsr_array | None
    moduli: Matrix | None = None
    mean_steps: Matrix | None = None
    measurement: Measurement | None = None

    @cached_property
    def core(self) -> csr_array:
        """The coupling divided by both anchor weights."""
        return _normalised_core(self.coupling)

    def departures(self, function: Callable[[Matrix], Matrix]) -> Matrix:
        """Coefficients of densities given relative to the sources, ready to meet `core`."""
        return self.source.integrals(lambda x: function(x) / self.source.density(x)[:, None])


def marginal_coefficients(coupling: Coupling) -> tuple[Vector, Vector]:
    """The coefficients of the source and the target `Marginal`."""
    core = _normalised_core(coupling)
    return core @ coupling.target.weights, coupling.source.weights @ core


def build_model(coupling: Coupling, shards: Shards, sides: Sequence[Side]) -> Model:
    """Take the integrals over the data that the fitted operator keeps."""
    kernels, coefficients = (coupling.source, coupling.target), marginal_coefficients(coupling)

    def integral(side: Side, left: Kernel, right: Kernel, divisor: Vector) -> bsr_array:
        return shards.sum(Shard.gram, side.name, left, right, divisor)[0] / len(side.points)

    source, target = (
        Marginal(kernel, divisor, integral(side, kernel, kernel, divisor), side.delegates(kernel))
        for side, kernel, divisor in zip(sides, kernels, coefficients, strict=True)
    )
    crossing = None
    if sides[0].shares_space_with(sides[1]):
        crossing = integral(sides[1], coupling.target, coupling.source, source.coefficients)
    return Model(coupling, source, target, crossing)


def with_coupling(model: Model, coupling: Coupling, targets: Matrix) -> Model:
    """The model for another coupling of the same kernels, on the same `targets`.

    In a closed system with a fixed marginal, only the integral over the targets changes.
    """
    source, target = marginal_coefficients(coupling)
    rows, shape = coupling.target.rows(targets), (coupling.target.width,) * 2
    after = replace(
        model.target, coefficients=target, gram=gram(rows, rows, target, shape) / len(targets)
    )
    return Model(coupling, replace(model.source, coefficients=source), after, model.crossing)


def _normalised_core(coupling: Coupling) -> csr_array:
    return coupling.matrix() / coupling.tiles.sum()
