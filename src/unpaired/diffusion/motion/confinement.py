"""Steps of a molecule that is kept in a small region.

On each axis their variance levels off at a plateau P. With τ = 2 D t / P, it is P (1 − exp(−τ)) in
a harmonic trap, and P (1 − Σ 96 exp(−n²π²τ / 12) / (nπ)⁴), over odd n, between hard walls. The
fit mixes the two. Steps between walls have shorter tails than a Gaussian, which a mixture with some
negative weights matches. A square stands for a disc of the same plateau, whose slowest mode decays
only 3% faster.
"""

from functools import cache

import numpy as np

from unpaired._types import Matrix
from unpaired.diffusion.counting.rings import directions
from unpaired.diffusion.motion.exposure import blurred

_MULTIPLES = np.array([0.2, 0.4, 0.7, 1.0, 1.4])  # of the variance: the Gaussians that are mixed
_ROOTS = np.linspace(0, 3, 31)  # of τ; past the last, the law no longer changes
_EARLY = 0.4  # τ, at which the laws for short and for long times agree to 0.1%


def radius_of(plateau: Matrix, dimension: int) -> Matrix:
    """The radius of the ball in which steps level off at this variance."""
    return np.sqrt(plateau * (dimension + 2) / 2)


def confined_steps(
    rate: Matrix, tightness: Matrix, hardness: Matrix, times: Matrix, blur: Matrix, dimension: int
) -> tuple[Matrix, Matrix]:
    """Variances and weights by batch, time and component. The last is the harmonic trap's.

    Args:
        rate, tightness, hardness, blur: columns of 2 D, of 1 / √P, of the walls' share of the law,
            and of a third of the exposure.
    """
    pace = rate * tightness**2 + 1e-30
    walled = blurred(lambda t: rate * t * _slowed(pace * t), times, blur)
    trapped = blurred(lambda t: -rate * np.expm1(-pace * t) / pace, times, blur)
    roots = np.sqrt(pace * times)
    weights = np.stack([np.interp(roots, _ROOTS, row) for row in _weights(dimension).T], axis=-1)
    soft = np.broadcast_to(1 - hardness, walled.shape)[..., None]
    variances = np.concatenate([walled[..., None] * _MULTIPLES, trapped[..., None]], axis=2)
    return variances, np.concatenate([hardness[..., None] * weights, soft], axis=2)


def _slowed(tau: Matrix) -> Matrix:
    """The variance between walls over that of free steps. Early on, each wall acts alone."""
    late = np.maximum(tau, _EARLY)
    modes = sum(96 / (n * np.pi) ** 4 * np.exp(-((n * np.pi) ** 2) * late / 12) for n in (1, 3))
    return np.where(tau < _EARLY, 1 - 4 / 3 * np.sqrt(tau / (3 * np.pi)), (1 - modes) / late)


@cache
def _weights(dimension: int) -> Matrix:
    """For each of `_ROOTS`, the mixture whose characteristic function is closest to the box's."""
    units, shares = directions(dimension)
    waves, n = np.linspace(0.05, 7, 40), np.arange(1, 100) * np.pi
    gaussians = np.exp(-np.outer(waves**2, _MULTIPLES) / 2)
    design = np.vstack([gaussians, 1e3 * _MULTIPLES ** [[0], [1]]])  # weight and mean are exact
    rows = [1.0 * (_MULTIPLES == 1)]
    for tau in _ROOTS[1:] ** 2:
        q = waves[:, None, None] * units / np.sqrt(tau * _slowed(tau) / 6)  # over a side of 1
        kept = n[n**2 * tau < 150]
        shapes = (2 * q[..., None] / (q[..., None] + kept)) ** 2 / 2
        shapes = shapes * np.sinc((q[..., None] - kept) / (2 * np.pi)) ** 2
        each = np.sinc(q / (2 * np.pi)) ** 2 + shapes @ np.exp(-(kept**2) * tau / 12)
        rows.append(np.linalg.lstsq(design, np.r_[each.prod(axis=2) @ shares, 1e3, 1e3], None)[0])
    return np.array(rows)
