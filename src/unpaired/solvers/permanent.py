"""Exact sums over matchings, by dynamic programming over the subsets of targets in use.

Every term is positive, so nothing cancels, as it does in Ryser's formula.
"""

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from unpaired._compile import compiled
from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.solvers.matching import Candidates, Posterior

PERMANENT_LIMIT = 20
POSTERIOR_LIMIT = 14


def require_small(size: int, limit: int) -> None:
    """Refuse a batch whose 2^size subsets would take too long."""
    if size > limit:
        raise InputError(
            f"a batch has {size} points on one side, but the exact likelihood doubles in cost "
            f"with each point and is limited to {limit} here. Use likelihood='matching'."
        )


def log_permanent(log_entries: Matrix) -> float:
    """The log of the permanent of `exp(log_entries)`, for entries of any magnitude."""
    require_small(len(log_entries), PERMANENT_LIMIT)
    return float(_log_permanent(np.array(log_entries, np.float64, order="C")))


def exact_posterior(candidates: Candidates) -> Posterior:
    """What `propagate_beliefs` approximates. Lone weights may be zero here.

    A batch with no matching of positive weight gets log Z = −inf and zero slopes.
    """
    sizes = np.r_[np.diff(candidates.source_offsets), np.diff(candidates.target_offsets)]
    require_small(int(sizes.max()), POSTERIOR_LIMIT)
    return Posterior(*_forward_backward(*candidates, int(sizes.max())), 0.0)


def uniform_exact(m: Indices, n: Indices, weight: float, a: float, b: Vector) -> Vector:
    """log Z in closed form, where all pairs have one weight and lone points `a` and `b`."""
    k = np.arange(np.minimum(m, n).max() + 1)[:, None]
    s, t = np.maximum(m - k, 0), np.maximum(n - k, 0)
    ways = gammaln(m + 1) + gammaln(n + 1) - gammaln(s + 1) - gammaln(t + 1) - gammaln(k + 1)
    terms = ways + k * np.log(weight) + xlogy(s, a) + xlogy(t, b)
    return logsumexp(np.where(k <= np.minimum(m, n), terms, -np.inf), axis=0)


@compiled
def _log_permanent(log_entries: Matrix) -> float:
    size = len(log_entries)
    table = np.zeros(1 << size)
    terms = np.empty(size)
    for used in range(1, 1 << size):
        row = -1
        for j in range(size):
            row += (used >> j) & 1
        count, top = 0, -np.inf
        for j in range(size):
            if (used >> j) & 1:
                terms[count] = table[used ^ (1 << j)] + log_entries[row, j]
                top = max(top, terms[count])
                count += 1
        if top > -np.inf:
            total = 0.0
            for k in range(count):
                total += np.exp(terms[k] - top)
            top += np.log(total)
        table[used] = top
    return table[-1]


@compiled
def _forward_backward(
    source_offsets: Indices,
    target_offsets: Indices,
    pair_offsets: Indices,
    targets: Indices,
    weights: Vector,
    lone_sources: Vector,
    lone_targets: Vector,
    largest: int,
) -> tuple[Vector, Vector, Vector, Vector]:
    """`ahead[i, used]` sums over the ways the first i sources take the targets in `used`."""
    log_partition = np.empty(len(source_offsets) - 1)
    slopes = np.zeros(len(weights))
    source_slopes, target_slopes = np.zeros(len(lone_sources)), np.zeros(len(lone_targets))
    ahead = np.empty((largest + 1, 1 << largest))
    behind, earlier = np.empty(1 << largest), np.empty(1 << largest)
    for batch in range(len(log_partition)):
        source, target = source_offsets[batch], target_offsets[batch]
        m, n = source_offsets[batch + 1] - source, target_offsets[batch + 1] - target
        subsets = 1 << n
        for used in range(subsets):
            ahead[0, used] = 1.0 if used == 0 else 0.0
        for i in range(m):
            now, after = ahead[i], ahead[i + 1]
            for used in range(subsets):
                after[used] = now[used] * lone_sources[source + i]
            for used in range(subsets):
                if now[used] > 0:
                    for pair in range(pair_offsets[source + i], pair_offsets[source + i + 1]):
                        bit = 1 << (targets[pair] - target)
                        free = (used & bit) == 0
                        after[np.uint64(used | bit)] += now[used] * weights[pair] * free

        behind[subsets - 1] = 1.0  # first the product of the lone weights of unused targets
        for j in range(n):
            for used in range(subsets - (2 << j), subsets - (1 << j)):
                behind[used] = behind[used + (1 << j)] * lone_targets[target + j]
        total = 0.0
        for used in range(subsets):
            total += ahead[m, used] * behind[used]
        log_partition[batch] = np.log(total)
        if not total > 0:
            continue
        for used in range(subsets):
            if ahead[m, used] > 0:
                for j in range(n):
                    if not (used >> j) & 1:
                        target_slopes[target + j] += ahead[m, used] * behind[used | 1 << j] / total

        for i in range(m - 1, -1, -1):
            for used in range(subsets):
                value = 0.0
                if ahead[i, used] > 0:
                    share = ahead[i, used] / total
                    value = lone_sources[source + i] * behind[used]
                    source_slopes[source + i] += share * behind[used]
                    for pair in range(pair_offsets[source + i], pair_offsets[source + i + 1]):
                        bit = 1 << (targets[pair] - target)
                        onward = behind[np.uint64(used | bit)] * ((used & bit) == 0)
                        value += weights[pair] * onward
                        slopes[pair] += share * onward
                earlier[used] = value
            behind, earlier = earlier, behind
    return log_partition, slopes, source_slopes, target_slopes
