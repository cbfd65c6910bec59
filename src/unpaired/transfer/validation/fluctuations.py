"""A mode's value from its sums over each batch: on the posterior pairs, and from batch totals.

On the pairs, λ = Σ Re ū v / Σ |u|². Where the pairing is in doubt they lean on the blurred law, and
that is too low. But particles move independently, so the residuals v − λ u of two particles are
uncorrelated. With U and V the totals of u and v over a batch, which need no pairing,

    E |V − λ U|² = E Σ |v − λ u|²    and    E Ū (V − λ U) = E Σ ū (v − λ u).

What the left sides exceed the right ones by, X₁ and X₂, measures the shortfall of λ. Weighted as in
the score of a Gaussian likelihood for the totals, it is

    Δ = ((1 − λ²) X₂ − λ X₁) / ((1 − λ²) Σ |U|² + 2 λ² Σ |u|²).

Its error is about (1 − λ) √(2 / N) from N batches of any size, so the slowest modes fare best.

In an open system a hop can also pass for one particle that leaves and one that enters. The same
argument for u = v = 1 counts those: the variance of a batch's growth is its number of lone points.
"""

from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.inference.sandwich import centred, critical

_WEAK = 0.3, 0.6  # totals count from these values on; the law fits weaker modes to their noise
_MOST_DOUBT = 0.99


class BatchSums(NamedTuple):
    """Sums of a mode's functions over each batch. Paired ones are weighted by the posterior."""

    across: Vector  # Re ū v over pairs
    paired_u: Vector  # |u|² over pairs
    paired_v: Vector
    fourth: Vector  # (|u|⁴ + |v|⁴) / 2 over pairs
    doubt: Vector  # the posterior variance of the v of each source's partner
    all_u: Vector  # |u|² over all points
    all_v: Vector
    total_u: Vector  # U
    total_v: Vector  # V
    lone: Vector  # the number of points without a partner
    surplus: Vector  # of targets over sources


class ModeValue(NamedTuple):
    """A modulus with its standard error, and the number of points that carry its mode."""

    value: float
    error: float
    carriers: float
    trust: float  # the share of Δ that was applied


def mode_value(
    sums: BatchSums, weights: tuple[float, float], blurred: float, starts: Indices
) -> ModeValue:
    """The value on the pairs, plus as much of Δ as the doubt in the pairing can account for.

    If a share m of the residuals' variance is in doubt, the pairs recover 1 − m of what the
    `blurred` law lacks. That gives the expected size τ of Δ, which is shrunk by τ² / (τ² + var Δ).
    Errors come from the blocks of batches that begin at `starts`.
    """

    def error_of(influences: Vector) -> float:
        return float(np.linalg.norm(centred(np.add.reduceat(influences, starts))[0]))

    across, u, v, fourth, doubt = (part.real for part in sums[:5])
    norms = weights[0] * u + weights[1] * v
    norm = norms.sum()
    if min(norm, u.sum(), across.sum()) <= 1e-9:
        return ModeValue(0.0, 0.0, np.inf, 0.0)
    value, carriers = across.sum() / norm, norm**2 / fourth.sum()
    influences = (across - value * norms) / norm

    slope = min(across.sum() / u.sum(), 1.0)
    parts = _shortfall(sums, slope) * u.sum() / norm
    lone = weights[0] * sums.all_u.real.sum() + weights[1] * sums.all_v.real.sum() - norm
    hops = value * lone / norm * _false_losses(sums)
    # Blur cannot raise a value. Totals that say so mislead: the particles move together.
    misled = parts.sum() + 2 * hops.sum() < -critical(len(starts)) * error_of(parts)
    parts -= hops
    share = min(doubt.sum() / max(v.sum() - slope * across.sum(), 1e-9), _MOST_DOUBT)
    expected = (abs(value - blurred) + error_of(influences)) * share / (1 - share)
    expected += hops.sum() * (hops.sum() > critical(len(starts)) * error_of(hops))
    expected *= np.interp(value, _WEAK, [0, 1])
    trust = expected**2 / (expected**2 + error_of(parts) ** 2 + 1e-300)
    shift = trust * parts.sum()
    error = error_of(influences + trust**0.5 * parts)
    if misled:
        error, shift = np.hypot(error, shift / 2), 0.0
    # A state that was seldom left shows too little spread, so one more exit counts as error.
    error = np.hypot(error, 0.5 / carriers)
    return ModeValue(
        float(np.clip(value + shift, 0, 1)), float(error), carriers, shift / (parts.sum() or 1.0)
    )


def mixing(values: Vector, totals: Matrix, squares: Matrix, pairs: float) -> Matrix:
    """The entries of Δ between real modes that the pairs take for uncorrelated, from X₁ alone.

    `totals` holds U and V by batch and mode, and `squares` Σ u uᵀ and Σ v vᵀ over all points.
    """
    residuals = totals[1] - values * totals[0]
    excess = residuals.T @ residuals - squares[1] - np.outer(values, values) * squares[0]
    return -excess / (np.add.outer(values, values) * pairs + 1e-300) * (1 - np.eye(len(values)))


def _false_losses(sums: BatchSums) -> Vector:
    """Each batch's part of the share of lone points that have a partner after all."""
    lone, surplus = sums.lone.real, sums.surplus.real
    excess = lone - (surplus - surplus.mean()) ** 2
    return excess / lone.sum() if excess.sum() > 1e-6 else 0 * excess


def _shortfall(sums: BatchSums, slope: float) -> Vector:
    """Each batch's part of Δ. A point without a partner has a residual of its own."""
    across, u, v = sums.across.real, sums.all_u.real, sums.all_v.real
    residuals, spread = sums.total_v - slope * sums.total_u, 1 - slope**2
    first = np.abs(residuals) ** 2 - (v - 2 * slope * across + slope**2 * u)
    second = (sums.total_u.conj() * residuals).real - (across - slope * u)
    information = spread * np.sum(np.abs(sums.total_u) ** 2) + 2 * slope**2 * u.sum()
    return (spread * second - slope * first) / information
