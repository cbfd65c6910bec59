"""Correcting belief propagation for the cycles that it ignores.

Bethe's log Z leaves out every way in which particles can trade partners around a cycle. Where
many pairs compete, that underrates slow modes: it finds an eigenvalue of 0.9 near 0.79, however
much data there is. With P the pairing probabilities and O = P Pᵀ less its diagonal, the cycles add
about −½ log det(I − O). That is 0 for a certain pairing, and tends to the known limit of the
permanent for a diffuse one.
"""

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.solvers.matching import Candidates, Posterior, propagate_beliefs

LARGEST = 400
"""Sources in a batch. The cost is cubic, so larger batches are left as they are."""

_TOGETHER = 2**17  # entries of the padded matrices that are inverted in one call


def correct_for_cycles(
    candidates: Candidates, bethe: Posterior, memory: Matrix | None, tol: float, max_sweeps: int
) -> Posterior:
    """Add the cycles to log Z, and their effect to its derivatives.

    To first order that effect is a field on the pairs, so beliefs are passed once more with it.
    """
    gains, field = _cycles(candidates, candidates.weights * bethe.pair_slopes)
    factors = np.exp(field)
    tilted = candidates._replace(weights=candidates.weights * factors)
    posterior = propagate_beliefs(tilted, memory, tol, max_sweeps)
    return posterior._replace(
        log_partition=bethe.log_partition + gains, pair_slopes=posterior.pair_slopes * factors
    )


def _cycles(candidates: Candidates, probabilities: Vector) -> tuple[Vector, Vector]:
    """Each batch's −½ log det(I − O), and its derivative by each pair's probability."""
    sources, targets, pairs = candidates[:3]
    m, n = np.diff(sources), np.diff(targets)
    gains, field = np.zeros(len(m)), np.zeros(len(probabilities))
    small = np.flatnonzero(m <= LARGEST)
    count = max(_TOGETHER // int((m * np.maximum(m, n))[small].max(initial=1)), 1)
    runs = np.split(small, np.flatnonzero(np.diff(small) > 1) + 1)
    for group in (run[i : i + count] for run in runs for i in range(0, len(run), count)):
        first, last = sources[group[0]], sources[group[-1] + 1]
        height, width, edges = m[group].max(), n[group].max(), slice(pairs[first], pairs[last])
        batch = np.repeat(group, m[group])
        row = (batch - group[0]) * height + np.arange(first, last) - sources[batch]
        places = np.repeat(row * width - targets[batch], np.diff(pairs[first : last + 1]))
        places += candidates.targets[edges]

        p = np.zeros((len(group), height, width))
        p.reshape(-1)[places] = probabilities[edges]
        p /= np.maximum(p.sum(axis=1, keepdims=True), 1.0)  # keeps I − O positive definite
        system, diagonal = -p @ p.swapaxes(1, 2), np.arange(height)
        system[:, diagonal, diagonal] = 1.0
        gains[group] = -0.5 * np.linalg.slogdet(system)[1]
        inverse = np.linalg.inv(system)
        inverse[:, diagonal, diagonal] = 0.0
        field[edges] = (inverse @ p).reshape(-1)[places]
    return gains, field
