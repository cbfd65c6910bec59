"""The posterior over matchings, by belief propagation on sparse candidate pairs.

A matching uses each source and each target at most once. Its weight is the product of its pairs'
weights and of the "lone" weights of the points it leaves out. The sum Z of all those weights is
the likelihood of a batch, and belief propagation gives its Bethe approximation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from unpaired._compile import compiled
from unpaired._types import Indices, Matrix, Vector


class Candidates(NamedTuple):
    """The pairs that may be matched, in many batches. Indices are int64, weights float64."""

    source_offsets: Indices  # batch b has the sources offsets[b]:offsets[b + 1]
    target_offsets: Indices
    pair_offsets: Indices  # source i has the pairs offsets[i]:offsets[i + 1]
    targets: Indices  # each pair's target, counted over all batches
    weights: Vector  # each pair's weight, zero or more
    lone_sources: Vector  # each source's weight when unmatched, positive
    lone_targets: Vector


class Posterior(NamedTuple):
    """log Z and its derivatives. A weight times its derivative is a posterior probability."""

    log_partition: Vector  # for each batch
    pair_slopes: Vector
    source_slopes: Vector  # by the lone weights
    target_slopes: Vector
    residual: float  # the largest change in any target's probabilities at the last sweep


def cold_start(targets: int) -> Matrix:
    """A `memory` for `propagate_beliefs` that knows nothing yet."""
    return np.tile([1.0, 1.0, -1.0], (targets, 1))


def propagate_beliefs(
    candidates: Candidates, memory: Matrix | None = None, tol: float = 1e-6, max_sweeps: int = 1000
) -> Posterior:
    """Pass messages in each batch until no target's probabilities move by more than `tol`.

    `memory` (from `cold_start`) is read as a warm start and updated in place. It holds three
    numbers a target, so it stays valid when the candidate pairs change.
    """
    if memory is None:
        memory = cold_start(len(candidates.lone_targets))
    return Posterior(*_propagate(*candidates, memory, tol, max_sweeps))


def uniform_bethe(m: Indices, n: Indices, weight: float, a: float, b: Vector) -> Vector:
    """Bethe's log Z in closed form, where all pairs have one weight and lone points `a` and `b`."""
    lone = a * b / weight
    root = np.sqrt((m - n) ** 2.0 + 2 * (m + n - 2) * lone + lone**2)
    p = 2 / (m + n + lone + root)  # each pair's probability
    s, t = np.maximum(1 - n * p, 0), np.maximum(1 - m * p, 0)
    pairs = xlogy(p, weight / p) + xlogy(1 - p, 1 - p)
    return m * n * pairs + m * (s * np.log(a) - xlogy(s, s)) + n * (t * np.log(b) - xlogy(t, t))


@compiled
def _propagate(
    source_offsets: Indices,
    target_offsets: Indices,
    pair_offsets: Indices,
    targets: Indices,
    weights: Vector,
    lone_sources: Vector,
    lone_targets: Vector,
    memory: Matrix,
    tol: float,
    max_sweeps: int,
) -> tuple[Vector, Vector, Vector, Vector, float]:
    """Each source claims each target with the odds it would have if the target were free.

    A message leaves one term out of a sum. Subtracting the largest term would cancel
    catastrophically, so every sum is kept as its largest term and the rest: `memory` holds, for
    each target, the largest claim, the rest, and the source of the largest.
    """
    log_partition = np.zeros(len(source_offsets) - 1)
    slopes = np.empty(len(weights))
    claims = np.zeros(len(weights))
    source_slopes, target_slopes = np.empty(len(lone_sources)), np.empty(len(lone_targets))
    fresh = np.empty((len(lone_targets), 3))
    residual = 0.0
    for batch in range(len(log_partition)):
        first, last = target_offsets[batch], target_offsets[batch + 1]
        change = 0.0
        for sweep in range(max_sweeps):
            for j in range(first, last):
                fresh[j, 0], fresh[j, 1], fresh[j, 2] = 0.0, lone_targets[j], -1.0
            for i in range(source_offsets[batch], source_offsets[batch + 1]):
                start, stop = np.uint64(pair_offsets[i]), np.uint64(pair_offsets[i + 1])
                top, rest, favourite = 0.0, lone_sources[i], stop
                for pair in range(start, stop):
                    t = np.uint64(targets[pair])
                    rivals = memory[t, 1]
                    if memory[t, 2] != i:
                        rivals += max(memory[t, 0] - claims[pair], 0.0)
                    slopes[pair] = 1.0 / rivals
                    offer = weights[pair] * slopes[pair]
                    rest += min(offer, top)
                    if offer > top:
                        top, favourite = offer, np.uint64(pair)
                source_slopes[i] = 1.0 / (top + rest)
                for pair in range(start, stop):
                    t = np.uint64(targets[pair])
                    others = rest
                    if pair != favourite:
                        others += max(top - weights[pair] * slopes[pair], 0.0)
                    claim = claims[pair] = weights[pair] / others
                    fresh[t, 1] += min(claim, fresh[t, 0])
                    if claim > fresh[t, 0]:
                        fresh[t, 0], fresh[t, 2] = claim, i
            change = 0.0
            for j in range(first, last):
                old, new = memory[j, 0] + memory[j, 1], fresh[j, 0] + fresh[j, 1]
                shared = fresh[j, 1] / new  # a target that is certain of its source has settled
                change = max(change, abs(shared - memory[j, 1] / old))
                change = max(change, shared * abs(new - old) / max(new, old))
                memory[j, 0], memory[j, 1], memory[j, 2] = fresh[j, 0], fresh[j, 1], fresh[j, 2]
                target_slopes[j] = 1.0 / new
            if change < tol and sweep > 0:
                break
        residual = max(residual, change)

        # Bethe: log Z = Σ log Z_source + Σ log Z_target − Σ log Z_pair, stationary in the messages.
        total = 0.0
        for j in range(first, last):
            total -= np.log(target_slopes[j])
        for i in range(source_offsets[batch], source_offsets[batch + 1]):
            product = source_slopes[i]
            for edge in range(pair_offsets[i], pair_offsets[i + 1]):
                product *= 1.0 + claims[edge] * slopes[edge]
                slopes[edge] *= source_slopes[i]
            total -= np.log(product)
        log_partition[batch] = total
    return log_partition, slopes, source_slopes, target_slopes, residual
