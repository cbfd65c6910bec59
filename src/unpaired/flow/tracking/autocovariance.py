"""How a particle's successive steps depart from the mean flow, and what that predicts.

On each axis the departures r₁, r₂, ... along a track are a stationary process. Its autocovariance
is a sum with weights θ ≥ 0,

    C(h) = θ₀ (2 δ(h) − δ(|h| − 1)) + Σₖ θₖ ρₖ^|h|,

of localization error and of velocities that persist by ρ: diffusion is ρ = 0, and a speed of the
particle's own is ρ = 1. All steps of a stretch of track share one random scale, so the stretch
follows Student's t. The weights are fitted by Fisher scoring, which for a covariance that is
linear in them is weighted least squares.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import gammaln

from unpaired._types import Indices, Matrix, Vector

DEPTH = 4
"""The steps on each side of a join that speak for or against it."""
STRETCH = 2 * DEPTH + 2
"""The steps of the stretches that the autocovariance is fitted to."""

_PERSISTENCES = np.array([0.0, 0.5, 0.8, 0.95, 1.0])
_FREEDOMS = np.geomspace(2, 64, 11)  # of Student's t: from no finite variance to all but Gaussian
_JITTER = 1e-6  # of the variance, added as diffusion so that no covariance is singular
_SCORING_STEPS = 6


class Stretches(NamedTuple):
    """Departures along pieces of track, (n, steps, d), of which each has its first `lengths`."""

    departures: Matrix
    lengths: Indices

    @property
    def present(self) -> Matrix:
        """Which steps each has, (n, steps)."""
        return np.arange(self.departures.shape[1]) < self.lengths[:, None]

    def take(self, rows: Indices) -> "Stretches":
        """Some of them."""
        return Stretches(self.departures.take(rows, axis=0), self.lengths[rows])


class Whitened(NamedTuple):
    """Stretches as independent unit innovations, with their squares, count and log volume."""

    innovations: Matrix
    squares: Vector
    counts: Indices
    log_volumes: Vector

    def take(self, rows: Indices) -> "Whitened":
        """Some of them."""
        return Whitened(*(array.take(rows, axis=0) for array in self))

    def log_density(self, freedom: float, scales: Vector | float = 1.0) -> Vector:
        """Under Student's t, with the variances multiplied by `scales`."""
        halves = np.arange(self.counts.max(initial=0) + 1) / 2
        heights = gammaln(freedom / 2 + halves) - gammaln(freedom / 2)
        spread = self.counts / 2 * np.log(np.pi * freedom * scales) + self.log_volumes
        decay = (freedom + self.counts) / 2 * np.log1p(self.squares / (freedom * scales))
        return heights[self.counts] - spread - decay


class Continuation(NamedTuple):
    """The law of the summed departure over a gap, and of the steps after it, given those before.

    Attributes:
        means: (n, 1 + DEPTH, d).
        roots: Cholesky factors of the covariance, by the number of steps before and by axis.
        known: how many steps before each has.
        scales: the factor on each one's covariance that its own steps suggest.
        freedom: that of the whole law. It does not grow with the steps that are known, as it would
            for one fixed scale, since a calm particle may still be kicked.
    """

    means: Matrix
    roots: Matrix
    known: Indices
    scales: Vector
    freedom: float

    @property
    def deviations(self) -> Matrix:
        """The scale of the summed departure on each axis, (n, d)."""
        return self.roots[:, :, 0, 0].take(self.known, axis=0) * np.sqrt(self.scales)[:, None]

    def move_density(self, rows: Indices, sums: Matrix) -> Vector:
        """Of the summed departures alone, after some of the stretches."""
        deviations = self.roots[self.known[rows], :, 0, 0]
        errors = (sums - self.means[rows, 0]) / deviations
        counts, volumes = np.full(len(rows), sums.shape[1]), np.log(deviations.prod(axis=1))
        whitened = Whitened(errors, np.einsum("nd,nd->n", errors, errors), counts, volumes)
        return np.exp(whitened.log_density(self.freedom, self.scales[rows]))

    def log_density(self, rows: Indices, seen: Stretches) -> Vector:
        """Of what was `seen` after some of the stretches: a summed departure, and further steps."""
        errors, logs = seen.departures - self.means.take(rows, axis=0), np.empty(len(rows))
        known = self.known[rows]
        for count, roots in enumerate(self.roots):
            own = np.flatnonzero(known == count)
            whitened = _whitened(Stretches(errors, seen.lengths).take(own), roots)
            logs[own] = whitened.log_density(self.freedom, self.scales[rows[own]])
        return logs


@dataclass(frozen=True, eq=False)
class Autocovariance:
    """The law of a stretch of departures.

    Attributes:
        weights: θ, for each axis.
        freedom: the degrees of freedom.
    """

    weights: Matrix
    freedom: float

    @classmethod
    def diffusion(cls, variances: Vector) -> "Autocovariance":
        """Independent steps, with heavy tails."""
        return cls(np.outer(variances, np.r_[False, _PERSISTENCES == 0]), _FREEDOMS[2])

    def between(self, times: Indices) -> Matrix:
        """The covariance of the steps taken at these times, (d, times, times)."""
        covariances = np.tensordot(self.weights, _components(times), 1)
        return covariances + _JITTER * (covariances[:, :1, :1] + _JITTER) * np.eye(len(times))

    def whitened(self, stretches: Stretches) -> Whitened:
        """Time may run either way along them."""
        times = np.arange(stretches.departures.shape[1])
        return _whitened(stretches, np.linalg.cholesky(self.between(times)))

    def continuation(self, before: Whitened, span: int) -> Continuation:
        """What follows `DEPTH` steps, latest first, if the next detection is `span` lags on."""
        times = np.r_[-1 - np.arange(DEPTH), np.arange(span + DEPTH)]
        sums = np.repeat(np.eye(2 * DEPTH + 1), [1] * DEPTH + [span] + [1] * DEPTH, axis=1)
        root = np.linalg.cholesky(sums @ self.between(times) @ sums.T)[:, DEPTH:]
        means = _by_axis(root[:, :, :DEPTH], before.innovations)
        unknown = [root[:, :, count:] for count in range(DEPTH + 1)]
        roots = np.linalg.cholesky([part @ part.transpose(0, 2, 1) for part in unknown])
        scales = (self.freedom + before.squares) / (self.freedom + before.counts)
        known = before.counts // len(self.weights)
        return Continuation(means, roots, known, scales, self.freedom)


def fit_autocovariance(stretches: Stretches, shares: Vector, law: Autocovariance) -> Autocovariance:
    """Raise the likelihood of `law`, on stretches that each count as much as their share.

    One imagined stretch of pure diffusion is added, which decides where the tracks are too short.
    """
    present = stretches.present
    components, unit = _components(np.arange(STRETCH)), np.eye(STRETCH)
    counts = (shares * present.T) @ present + 1
    for _ in range(_SCORING_STEPS):
        whitened = law.whitened(stretches)
        freedom = max(_FREEDOMS, key=lambda freedom: shares @ whitened.log_density(freedom))
        precisions = shares * (freedom + whitened.counts) / (freedom + whitened.squares)
        precisions *= shares.sum() / precisions.sum()  # parameter expansion: EM settles sooner
        inverses, weights = np.linalg.inv(np.linalg.cholesky(law.between(np.arange(STRETCH)))), []
        for inverse, z in zip(inverses, whitened.innovations.transpose(2, 0, 1), strict=True):
            design = (inverse @ components @ inverse.T * np.sqrt(counts)).reshape(-1, STRETCH**2)
            moments = ((precisions * z.T) @ z + unit) / np.sqrt(counts)
            sizes = np.linalg.norm(design, axis=1)
            weights.append(nnls(design.T / sizes, moments.ravel(), maxiter=1000)[0] / sizes)
        law = Autocovariance(np.array(weights), freedom)
    return law


def _components(times: Indices) -> Matrix:
    apart = np.abs(times[:, None] - times)
    error = 2.0 * (apart == 0) - (apart == 1)
    return np.concatenate([error[None], _PERSISTENCES[:, None, None] ** apart])


def _whitened(stretches: Stretches, roots: Matrix) -> Whitened:
    """A triangular root whitens every shorter stretch too."""
    innovations = _by_axis(np.linalg.inv(roots), stretches.departures)
    innovations *= stretches.present[:, :, None]
    volumes = np.r_[0, np.log(np.diagonal(roots, 0, 1, 2)).sum(axis=0).cumsum()]
    squares = np.einsum("nkd,nkd->n", innovations, innovations)
    return Whitened(
        innovations, squares, len(roots) * stretches.lengths, volumes[stretches.lengths]
    )


def _by_axis(matrices: Matrix, values: Matrix) -> Matrix:
    """Apply one matrix for each axis, (d, m, k), to values (n, k, d)."""
    d, m, k = matrices.shape
    joint = np.einsum("amk,ab->kamb", matrices, np.eye(d)).reshape(k * d, m * d)
    return (values.reshape(-1, k * d) @ joint).reshape(-1, m, d)
