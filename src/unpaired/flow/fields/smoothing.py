"""Penalised least squares for a field: a constant, a steady layer and a layer that changes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from unpaired._compile import THREADS, thread_map
from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.extent import Extent
from unpaired.flow.fields.splines import Lattice, evaluate, roughness

_POINTS_AT_ONCE = 2**13  # for one thread


class Samples(NamedTuple):
    """Weighted values at points, in order of time. Times count from 0.

    Samples of one particle have errors in common, so they are held out together.
    """

    points: Matrix
    times: Vector
    values: Matrix
    weights: Vector
    particles: Indices

    def take(self, chosen: Indices | slice) -> "Samples":
        """Some of the samples."""
        if isinstance(chosen, slice):
            return Samples(*(array[chosen] for array in self))
        return Samples(*(array.take(chosen, axis=0) for array in self))


class Smoothness(NamedTuple):
    """How a layer is fitted.

    Attributes:
        order: the derivative that is penalised.
        length: features smaller than about 2π times this share of the field are damped.
        interval: the time between knots, or infinity for a steady layer.
    """

    lattice: Lattice
    order: int
    length: float
    interval: float


class Design(NamedTuple):
    """The smoothness of a field's two layers. Either may be absent."""

    steady: Smoothness | None = None
    changing: Smoothness | None = None


@dataclass(frozen=True, eq=False)
class Layer:
    """A spline in space at each knot in time, with straight lines between the knots."""

    lattice: Lattice
    interval: float
    coefficients: Matrix
    log_variances: Matrix | None

    @classmethod
    def uniform(cls, extent: Extent, interval: float, values: Matrix, variances: Vector) -> "Layer":
        """A layer that has at each knot one value and one variance for all places."""
        lattice = Lattice.over(extent, 1)
        ones, tables = np.ones(lattice.unknowns.shape), (values, np.log(variances)[:, None])
        return cls(lattice, float(interval), *(np.multiply.outer(table, ones) for table in tables))

    def __call__(self, points: Matrix, times: Vector | None) -> Matrix:
        """The values at points and times, or else averaged over the knots."""
        return self._at(self.coefficients, points, times, False)

    def variance(self, points: Matrix, times: Vector | None) -> Vector:
        """The posterior variance, where a sample's variance is one over its weight."""
        assert self.log_variances is not None
        variance = np.exp(self._at(self.log_variances, points, times, True)[:, 0])
        return variance / len(self.coefficients) if times is None else variance

    def _at(self, table: Matrix, points: Matrix, times: Vector | None, linear: bool) -> Matrix:
        if times is None:
            shares = np.ones(len(table))
            shares[[0, -1]] = 1.0 if self.interval <= 1 else 0.5
            table, times = np.average(table, 0, shares)[None], np.zeros(len(points))
        knots = times / self.interval

        def part(rows: slice) -> Matrix:
            return evaluate(table, self.lattice.locate(points[rows]), knots[rows], linear)

        return np.concatenate(thread_map(part, _slices(len(points))))


@dataclass(frozen=True, eq=False)
class SplineField:
    """A function of place and time with several channels."""

    constant: Vector
    constant_variance: float = 0.0
    layers: tuple[Layer, ...] = ()

    @cached_property
    def resolved(self) -> "SplineField":
        """The field without the layers of value 0, which only add to its error."""
        return replace(self, layers=tuple(own for own in self.layers if own.coefficients.any()))

    @property
    def changes(self) -> bool:
        """Whether it depends on time."""
        return any(layer.interval < np.inf for layer in self.resolved.layers)

    def __call__(self, points: Matrix, times: Vector | None) -> Matrix:
        """The values at points and times, or else averaged over time."""
        values = np.tile(self.constant, (len(points), 1))
        for layer in self.resolved.layers:
            values += layer(points, times)
        return values

    def variance(self, points: Matrix, times: Vector | None) -> Vector:
        """The posterior variance, where a sample's variance is one over its weight."""
        variance = np.full(len(points), self.constant_variance)
        for layer in self.layers:
            variance += layer.variance(points, times)
        return variance


class Window:
    """The normal equations of the samples near one knot, to be solved at any penalty."""

    def __init__(self, samples: Samples, lattice: Lattice, interval: float, knot: int):
        self._lattice = lattice
        if interval < np.inf:
            samples = samples.take(between(samples.times, knot - 1, knot + 1, interval))
            hat = 1 - np.abs(samples.times / interval - knot)
            samples = samples._replace(weights=samples.weights * hat)

        def part(rows: slice) -> tuple[Matrix, Matrix]:
            places = lattice.locate(samples.points[rows])
            return lattice.normal_equations(places, samples.weights[rows], samples.values[rows])

        parts = thread_map(part, _slices(len(samples.times)))
        self._band, self._sides = parts[0]
        for band, sides in parts[1:]:
            self._band += band
            self._sides += sides

    def solve(self, order: int, penalty: float) -> tuple[Matrix, Matrix]:
        """The coefficients at the nodes, and the Cholesky factor."""
        band, (places, values) = self._band.copy(), roughness(self._lattice, order)
        np.add.at(band.reshape(-1), places, penalty * values)
        band[:, 0] *= 1 + 1e-12  # keeps the stiffest penalties positive definite
        factor, solution, failed = lapack.dpbsv(band.T, self._sides, lower=1, overwrite_ab=1)
        if failed:
            return self.solve(order, 100 * penalty)
        return self._lattice.spread(solution), factor.T


def fit_field(samples: Samples, design: Design, variances: bool = False) -> SplineField:
    """Fit the constant, then each layer to what is left."""
    total = samples.weights.sum()
    constant = samples.weights @ samples.values / total
    samples, layers = samples._replace(values=samples.values - constant), list[Layer]()
    for smoothness in filter(None, design):
        if layers:
            samples = left_by(layers[-1], samples)
        layers.append(fit_layer(samples, smoothness, variances))
    return SplineField(constant, 1 / total, tuple(layers))


def fit_layer(samples: Samples, smoothness: Smoothness, variances: bool = False) -> Layer:
    """Fit each knot to the samples around it."""
    lattice, order, _, interval = smoothness
    penalty = penalty_of(samples, smoothness)

    def solve(knot: int) -> tuple[Matrix, Matrix | None]:
        coefficients, factor = Window(samples, lattice, interval, knot).solve(order, penalty)
        if not variances:
            return coefficients, None
        return coefficients, np.log(np.maximum(lattice.variances(factor), 1e-300))[None]

    coefficients, logs = zip(*thread_map(solve, range(knot_count(samples, interval))), strict=True)
    if not variances:
        return Layer(lattice, interval, np.array(coefficients), None)
    return Layer(lattice.divided, interval, lattice.divide(np.array(coefficients)), np.array(logs))


def left_by(layer: Layer, samples: Samples) -> Samples:
    """The samples' residuals from a layer."""
    return samples._replace(values=samples.values - layer(samples.points, samples.times))


def penalty_of(samples: Samples, smoothness: Smoothness) -> float:
    """The weight of the roughness, against the samples of a typical knot."""
    knots = max((samples.times[-1] - samples.times[0] + 1) / smoothness.interval, 1)
    return samples.weights.sum() / knots * smoothness.length ** (2 * smoothness.order)


def knot_count(samples: Samples, interval: float) -> int:
    """The knots that it takes to reach the last sample."""
    return int(np.ceil(samples.times[-1] / interval - 1e-9)) + 1


def between(times: Vector, first: int, last: int, interval: float) -> slice:
    """The samples strictly between two knots."""
    ends = np.searchsorted(times, [first * interval + 1e-6, last * interval - 1e-6])
    return slice(*ends)


def _slices(count: int) -> list[slice]:
    size = max(-(-count // THREADS), _POINTS_AT_ONCE)
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]
