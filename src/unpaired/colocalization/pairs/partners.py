"""The law of the step from a molecule to its partner.

The step is the registration, one of a few distances d in a random direction, and Gaussian error σ.
In a plane its density at the length r from the registration is Rice's::

    g(r) = exp(−(r² + d²) / 2σ²) I₀(r d / σ²) / 2πσ².

In 3D, where z has its own error, a sphere is summed from circles of latitude.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import i0e, i1e

from unpaired._types import Matrix, Vector
from unpaired.colocalization.clouds import lengths_of
from unpaired.colocalization.pairs.registration import NO_WARP, Registration

TAIL_WIDTH = 2.5
"""How much worse the poorly localized pairs are. They keep long tails from posing as a distance."""


class PartnerLaw(NamedTuple):
    """The law of the step to a partner. `errors` has x and y alike, and z apart.

    The `warp` is fitted only in a law that is `registered`, and is zero in any other.
    """

    paired: float
    offset: Vector
    errors: Vector
    tail: float
    distances: Vector
    shares: Vector
    warp: Vector = NO_WARP
    registered: bool = False

    def as_vector(self, unit: float) -> Vector:
        """The parameters, each of order 1 in the `unit`. The four of the warp come last."""
        logs, odds = np.log(self.errors[::2] / unit), np.log(self.shares[1:] / self.shares[0])
        parts = [self.paired], self.offset / unit, logs, [self.tail], self.distances / unit, odds
        return np.concatenate([*parts, self.warp.view(float) / unit])

    def with_vector(self, parameters: Vector, unit: float) -> "PartnerLaw":
        """The inverse of `as_vector`, for a law of this kind."""
        dimension, tail, count = len(self.offset), self.tail_index, len(self.distances)
        odds = np.exp(np.append(0, parameters[tail + 1 + count : -4]))
        return PartnerLaw(
            parameters[0],
            unit * parameters[1 : 1 + dimension],
            unit * np.exp(parameters[1 + dimension : tail])[[0, 0, 1][:dimension]],
            parameters[tail],
            unit * parameters[tail + 1 : tail + 1 + count],
            odds / odds.sum(),
            (unit * parameters[-4:]).view(complex),
            self.registered,
        )

    @property
    def tail_index(self) -> int:
        """Where the tail is among the parameters. The distances follow it."""
        return 2 + len(self.offset) + (len(self.offset) == 3)

    @property
    def registration(self) -> Registration:
        """The offset and the warp."""
        return Registration(self.offset, self.warp)

    @property
    def mean_distance(self) -> float:
        """Over all pairs."""
        return float(self.shares @ self.distances)

    @property
    def spread(self) -> Vector:
        """The root mean square error on each axis, tail included."""
        return self.errors * np.sqrt(1 + self.tail * (TAIL_WIDTH**2 - 1))

    @property
    def reach(self) -> float:
        """How far from the offset nearly all partners lie, on x and y."""
        return float(self.distances.max() + 3 * self.spread[0])

    @property
    def latitudes(self) -> int:
        """How many circles of latitude make a smooth hemisphere."""
        return int(min(1.2 * self.distances.max() / self.errors.min() + 3, 40))

    def draw(self, count: int) -> Matrix:
        """Some steps about the offset; always the same ones."""
        rng = np.random.default_rng(0)
        arms, noise = rng.normal(size=(2, count, len(self.offset)))
        arms *= (rng.choice(self.distances, count, p=self.shares) / lengths_of(arms))[:, None]
        return arms + noise * self.errors * np.where(
            rng.random((count, 1)) < self.tail, TAIL_WIDTH, 1
        )

    def density(
        self, steps: Matrix, variances: Matrix | None = None, latitudes: int | None = None
    ) -> Vector:
        """The density at steps, less the warp. `variances`, (axes, steps), are their own errors."""
        centred = steps - self.offset
        sigmas = self.errors[:, None] if variances is None else np.sqrt(variances)
        lateral, total = lengths_of(centred[:, :2]), np.zeros(len(steps))
        for weight, width in [(1 - self.tail, 1.0), (self.tail, TAIL_WIDTH)][: 1 + (self.tail > 0)]:
            for distance, share in zip(self.distances, self.shares, strict=True):
                shell = shell_density(
                    centred, lateral, distance, width * sigmas, latitudes or self.latitudes
                )
                total += weight * share * shell
        return total

    def density_slopes(self, steps: Matrix, variances: Matrix | None, latitudes: int) -> Matrix:
        """The slopes of `density`, with the rows of `as_vector` at a unit of 1, less the warp's."""
        centred, tail, count = steps - self.offset, self.tail_index, len(self.distances)
        sigmas = self.errors[:, None] if variances is None else np.sqrt(variances)
        lateral, kinds = lengths_of(centred[:, :2]), np.zeros((count, 6, len(steps)))
        slopes = np.zeros((tail + 2 * count, len(steps)))
        for sign, weight, width in [(-1, 1 - self.tail, 1.0), (1, self.tail, TAIL_WIDTH)][
            : 1 + (self.tail > 0)
        ]:
            for k, distance in enumerate(self.distances):
                terms = _shell_terms(centred, lateral, distance, width * sigmas, latitudes)
                kinds[k] += weight * self.shares[k] * terms
                slopes[tail] += sign * self.shares[k] * terms[0]
        density, by_length, by_z, *by_errors, _ = kinds.sum(axis=0)
        flat = centred[:, :2].T
        slopes[1 : 1 + len(flat)] = -by_length / (lateral + 1e-300) * flat
        slopes[1 + len(flat) : tail] = [-by_z, *by_errors] if len(sigmas) == 3 else by_errors[:1]
        slopes[tail + 1 : tail + 1 + count] = kinds[:, 5]
        slopes[tail + 1 + count :] = kinds[1:, 0] - self.shares[1:, None] * density
        return slopes


def shell_density(
    steps: Matrix, lateral: Vector, distance: float, sigmas: Matrix, count: int
) -> Vector:
    """A distance in a random direction, blurred. `lateral` is each step's length on x and y."""
    if steps.shape[1] == 1:
        return (_normal(lateral - distance, sigmas[0]) + _normal(lateral + distance, sigmas[0])) / 2
    if steps.shape[1] == 2:
        return _circle(lateral, distance, sigmas[0])
    heights, weights = _upper_latitudes(count if distance else 1)
    circles = _circle(lateral, distance and distance * np.sqrt(1 - heights**2), sigmas[0])
    above, below = (_normal(steps[:, 2] + way * distance * heights, sigmas[2]) for way in (-1, 1))
    return weights @ (circles * (above + below)) / 2


def _shell_terms(
    steps: Matrix, lateral: Vector, distance: float, sigmas: Matrix, count: int
) -> Matrix:
    """`shell_density`, and its slopes by `lateral`, z, both log errors and the distance."""
    terms, dimension = np.zeros((6, len(steps))), steps.shape[1]
    heights, weights = _upper_latitudes(count if distance else 1)
    across = np.sqrt(1 - heights**2) if dimension == 3 else 1.0
    radius, variance = distance and distance * across, sigmas[0] ** 2
    product = lateral * radius / variance
    if dimension == 1:
        density, cosine = shell_density(steps, lateral, distance, sigmas, 0), np.tanh(product)
    else:  # the mean cosine of the angle between the step and the distance's direction
        scaled = i0e(product) if distance else 1.0
        density, cosine = (
            _circle(lateral, radius, sigmas[0], scaled),
            distance and i1e(product) / scaled,
        )
    by_length = density * (radius * cosine - lateral) / variance
    by_radius = density * (lateral * cosine - radius) / variance
    by_error = -lateral * by_length - radius * by_radius - min(dimension, 2) * density
    if dimension < 3:
        terms[[0, 1, 3, 5]] = density, by_length, by_error, by_radius
        return terms
    for way in (-1, 1):
        white = (steps[:, 2] + way * distance * heights) / sigmas[2]
        along = _normal(white, 1.0) / sigmas[2] / 2
        by_z = -density * white / sigmas[2]
        by_distance = by_radius * across + way * heights * by_z
        for k, term in enumerate(
            [density, by_length, by_z, by_error, density * (white**2 - 1), by_distance]
        ):
            terms[k] += weights @ (term * along)
    return terms


@cache
def _upper_latitudes(count: int) -> tuple[Matrix, Vector]:
    heights, weights = np.polynomial.legendre.leggauss(2 * count)
    return heights[count:, None], weights[count:]


def _circle(lengths: Vector, radius: float | Matrix, sigma: Vector, bessel: Any = None) -> Vector:
    if bessel is None:
        bessel = i0e(lengths * radius / sigma**2) if np.ndim(radius) or radius else 1.0
    return _normal(lengths - radius, sigma) * bessel / (np.sqrt(2 * np.pi) * sigma)


def _normal(values: Vector, sigma: Vector | float) -> Vector:
    return np.exp(-np.minimum((values / sigma) ** 2, 200) / 2) / (np.sqrt(2 * np.pi) * sigma)
