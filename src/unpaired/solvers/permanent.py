"""Exact sums over matchings, by dynamic programming over the subsets of targets in use.

Every term is positive, so nothing cancels, as it does in Ryser's formula.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from unpaired._advice import Option, advice
from unpaired._compile import compiled, inlined
from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.lanes import WIDTH, load, repeat, store
from unpaired.solvers.all_pairs import AllPairs
from unpaired.solvers.matching import Posterior

PERMANENT_LIMIT = 20
POSTERIOR_LIMIT = 14


def require_small(size: int, limit: int) -> None:
    """Refuse a batch whose 2^size subsets would take too long."""
    if size > limit:
        raise InputError(
            advice(
                f"a batch has {size} points on one side, but the exact likelihood doubles in cost "
                f"with each point and is limited to {limit} here. Use ",
                Option("likelihood", "matching"),
                ".",
            )
        )


def log_permanent(log_entries: Matrix) -> float:
    """The log of the permanent of `exp(log_entries)`, for entries of any magnitude."""
    require_small(len(log_entries), PERMANENT_LIMIT)
    return float(_log_permanent(np.array(log_entries, np.float64, order="C")))


def exact_posterior(pairs: AllPairs) -> Posterior:
    """What `propagate_all` approximates. Lone weights may be zero here.

    A batch with no matching of positive weight gets log Z = −inf and zero slopes.
    """
    m, n = np.diff(pairs.source_offsets), np.diff(pairs.target_offsets)
    require_small(int(max(m.max(), n.max())), POSTERIOR_LIMIT)
    perfect = bool((m == n).all() and not (pairs.lone_sources.any() or pairs.lone_targets.any()))
    slopes, sources, targets = (np.zeros(len(part)) for part in pairs[2:])
    found = Posterior(np.empty(len(m)), slopes, sources, targets, 0.0)
    starts = np.cumsum(m * n) - m * n
    for size in np.unique(n):
        _sum_batches(np.flatnonzero(n == size), pairs, starts, _subsets(size), perfect, found)
    return found


class _Subsets(NamedTuple):
    """The subsets of some targets as bit masks, those of k members at `firsts[k]:firsts[k + 1]`."""

    masks: Indices
    firsts: Indices
    members: Matrix  # for each of `masks`: its members, and then the other targets


@cache
def _subsets(size: int) -> _Subsets:
    bits = np.arange(1 << size)[:, None] >> np.arange(size) & 1
    masks = np.argsort(bits.sum(axis=1), kind="stable")
    firsts = np.searchsorted(bits.sum(axis=1)[masks], np.arange(size + 2))
    return _Subsets(masks, firsts, np.argsort(-bits[masks], axis=1, kind="stable").astype(np.uint8))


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
def _sum_batches(
    batches: Indices,
    pairs: AllPairs,
    starts: Indices,
    subsets: _Subsets,
    perfect: bool,
    found: Posterior,
) -> None:
    """Batches with equally many targets, eight at a time: the last axis of each array is the batch.

    A batch with fewer sources than its neighbours gets more that are always unmatched.
    """
    n, rows, columns = subsets.members.shape[1], pairs.source_offsets, pairs.target_offsets
    ahead, behind = np.empty((POSTERIOR_LIMIT + 1, 1 << n, WIDTH)), np.empty((1 << n, WIDTH))
    for first in range(0, len(batches), WIDTH):
        group, m = batches[first : first + WIDTH], 0
        for batch in group:
            m = max(m, rows[batch + 1] - rows[batch])
        # Column n holds the lone weights of the sources, and row m those of the targets.
        weights, slopes = np.zeros((m + 1, n + 1, WIDTH)), np.zeros((m + 1, n + 1, WIDTH))
        for lane, batch in enumerate(group):
            for i in range(m):
                real = i < rows[batch + 1] - rows[batch]
                weights[i, n, lane] = pairs.lone_sources[rows[batch] + i] if real else 1.0
                for j in range(n * real):
                    weights[i, j, lane] = pairs.weights[starts[batch] + i * n + j]
            for j in range(n):
                weights[m, j, lane] = pairs.lone_targets[columns[batch] + j]
        _forward(weights, subsets, perfect, ahead)
        _backward(weights, subsets, perfect, ahead, behind, slopes)
        for lane, batch in enumerate(group):
            found.log_partition[batch] = np.log(behind[0, lane])
            scale = 1 / behind[0, lane] if behind[0, lane] > 0 else 0.0
            for i in range(rows[batch + 1] - rows[batch]):
                found.source_slopes[rows[batch] + i] = slopes[i, n, lane] * scale
                for j in range(n):
                    found.pair_slopes[starts[batch] + i * n + j] = slopes[i, j, lane] * scale
            for j in range(n):
                found.target_slopes[columns[batch] + j] = slopes[m, j, lane] * scale


@inlined
def _forward(weights: Matrix, subsets: _Subsets, perfect: bool, ahead: Matrix) -> None:
    """`ahead[i, used]` sums over the ways that the first i sources take the targets in `used`.

    In a perfect matching they take exactly i.
    """
    m, n = weights.shape[0] - 1, weights.shape[1] - 1
    store(ahead, 0, repeat(1.0, ahead))
    for i in range(m):
        w, now, after = weights[i], ahead[i], ahead[i + 1]
        for size in range((i + 1) * perfect, min(i + 1, n) + 1):
            for k in range(subsets.firsts[size], subsets.firsts[size + 1]):
                used, members = subsets.masks[k], subsets.members[k]
                total = load(now, used, w) * load(w, n, w) if size <= i else repeat(0.0, w)
                for j in members[:size]:
                    total = total + load(now, used ^ (1 << j), w) * load(w, j, w)
                store(after, used, total)


@inlined
def _backward(
    weights: Matrix, subsets: _Subsets, perfect: bool, ahead: Matrix, behind: Matrix, slopes: Matrix
) -> None:
    """`behind[used]` sums over the ways that the later sources finish; `behind[0]` ends as Z."""
    m, n = weights.shape[0] - 1, weights.shape[1] - 1
    store(behind, (1 << n) - 1, repeat(1.0, behind))  # first, the lone weights of unused targets
    for j in range(0 if perfect else n):
        for used in range((1 << n) - (2 << j), (1 << n) - (1 << j)):
            store(behind, used, load(behind, used + (1 << j), behind) * load(weights[m], j, behind))
    for i in range(m, -1, -1):
        w, now, out = weights[i], ahead[i], slopes[i]
        for size in range(i * perfect, min(i, n) + 1):
            for k in range(subsets.firsts[size], subsets.firsts[size + 1]):
                used, others = subsets.masks[k], subsets.members[k, size:]
                ways, total = load(now, used, w), repeat(0.0, w)
                if i < m and not perfect:
                    total = load(behind, used, w) * load(w, n, w)
                    store(out, n, load(out, n, w) + ways * load(behind, used, w))
                for j in others:
                    onward = load(behind, used | (1 << j), w)
                    total = total + load(w, j, w) * onward
                    store(out, j, load(out, j, w) + ways * onward)
                if i < m:
                    store(behind, used, total)
