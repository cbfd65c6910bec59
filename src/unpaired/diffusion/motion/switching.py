"""Steps of a molecule that switches between two or three states, each with its own D.

Given the time spent in each state, a step is Gaussian. The states form a reversible Markov chain
in equilibrium, with the rate k_ij = λ_ij π_j from i to j, for the shares π. Paths that visit i and
j and no other state spend the time τ of t in j with the density

    exp(−e_i (t − τ) − e_j τ) [2 π_i k_ij I₀(z) + k_ij k_ji (π_i (t − τ) + π_j τ) 2 I₁(z) / z],

where z² = 4 k_ij k_ji τ (t − τ), and e is the total rate out of a state. Paths through all three
states get the weight, and the mean and variance of their variance, that remain.
"""

from itertools import combinations

import numpy as np
from scipy.special import i0e, i1e

from unpaired._types import Matrix

_nodes, _weights = np.polynomial.legendre.leggauss(14)
_FRACTIONS = np.sin(np.pi / 4 * (_nodes + 1)) ** 2  # crowded at the ends, where brief visits lie
_WEIGHTS = _weights * np.pi / 4 * np.sin(np.pi / 2 * (_nodes + 1))
_NORMAL, _NORMAL_WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6


def transition_rates(shares: Matrix, exchange: Matrix) -> Matrix:
    """By batch, the rate from each state to each other."""
    count = shares.shape[1]
    rates = np.zeros((len(shares), count, count))
    for number, (i, j) in enumerate(combinations(range(count), 2)):
        rates[:, i, j] = rates[:, j, i] = exchange[:, number]
    return rates * shares[:, None]


def switching_steps(
    rates: Matrix, shares: Matrix, exchange: Matrix, times: Matrix
) -> tuple[Matrix, Matrix]:
    """Variances and weights by batch, time and component. The first ones never switched.

    Args:
        rates, shares: 2 D and π, by batch and state.
        exchange: λ by batch, for the states (0, 1), (0, 2) and (1, 2).
        times: by batch.
    """
    jumps, t = transition_rates(shares, exchange), times[..., None]
    exits = jumps.sum(axis=2)
    variances, weights = [rates[:, None] * t], [shares[:, None] * np.exp(-exits[:, None] * t)]
    for pair in combinations(range(shares.shape[1]), 2):
        (r_i, r_j), (p_i, p_j), (e_i, e_j) = (
            each[:, pair].T[..., None, None] for each in (rates, shares, exits)
        )
        k_ij, k_ji = (jumps[:, a, b, None, None] for a, b in (pair, pair[::-1]))
        in_i, in_j = t * (1 - _FRACTIONS), t * _FRACTIONS
        z = 2 * np.sqrt(k_ij * k_ji * in_i * in_j) + 1e-12
        density = 2 * p_i * k_ij * i0e(z) + k_ij * k_ji * (p_i * in_i + p_j * in_j) * 2 * i1e(z) / z
        weights.append(
            density * np.exp(np.maximum(z - e_i * in_i - e_j * in_j, -200)) * t * _WEIGHTS
        )
        variances.append(r_i * in_i + r_j * in_j)
    variance, weight = np.concatenate(variances, axis=2), np.concatenate(weights, axis=2)

    # The variance of ∫ 2 D dt follows from the modes of the chain.
    roots, identity = np.sqrt(shares) + 1e-100, np.eye(shares.shape[1])
    symmetric = jumps * roots[..., None] / roots[:, None] - exits[..., None] * identity
    decays, modes = np.linalg.eigh(-symmetric)
    x = np.maximum(decays[:, None] * t, 1e-5)
    strengths = np.einsum("bi,bim->bm", roots * rates, modes)[:, None] ** 2
    second = (strengths * 2 * (x + np.expm1(-x)) / x**2).sum(axis=2, keepdims=True) * t**2
    first = (shares * rates).sum(axis=1)[:, None, None] * t
    mass, first, second = (
        whole - (weight * variance**power).sum(axis=2, keepdims=True)
        for power, whole in enumerate((1, first, second))
    )
    usable = np.maximum(mass, 1e-4)  # any less is the error of the sums above
    mean = np.clip(first / usable, variances[0].min(2)[..., None], variances[0].max(2)[..., None])
    width = np.sqrt(np.log(np.clip(second / usable / (mean**2 + 1e-100), 1, 2)))
    rest = mean * np.exp(width * _NORMAL - width**2 / 2)
    return np.concatenate([variance, rest], 2), np.concatenate([weight, mass * _NORMAL_WEIGHTS], 2)
