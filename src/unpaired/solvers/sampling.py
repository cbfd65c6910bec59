"""The posterior over matchings by Markov chain Monte Carlo, where belief propagation is too sure.

Belief propagation is exact where the candidate pairs form a tree. Where two sources can trade
two targets it counts its own evidence again, and gives the likelier way odds that are far too high.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from unpaired._compile import compiled, inlined
from unpaired._types import Indices, Vector
from unpaired.data.runs import owners
from unpaired.solvers.matching import Candidates

_WEAK = 3e-3  # a pair this much lighter than its points' best closes no cycle that matters
_LONGEST = 4  # sources in one move
_TOGETHER = 500  # sources of small parts that are sampled as one batch
_TURNS = 8  # of an undecided source, for each of one that is decided


def sample_matchings(
    candidates: Candidates, beliefs: Vector, sweeps: int, rng: np.random.Generator
) -> Vector:
    """Each pair's probability: `beliefs` where they are exact, and sampled around cycles."""
    sources, targets = owners(np.diff(candidates.pair_offsets)), candidates.targets
    count = len(candidates.lone_sources)
    odds = candidates.weights / (
        candidates.lone_sources[sources] * candidates.lone_targets[targets]
    )
    best = np.ones(count + len(candidates.lone_targets))
    ends = sources, count + targets
    for end in ends:
        np.maximum.at(best, end, odds)
    strong = np.flatnonzero(odds**2 > _WEAK**2 * best[ends[0]] * best[ends[1]])
    edges = np.ones(len(strong), np.int8), (ends[0][strong], ends[1][strong])
    parts, labels = connected_components(sparse.coo_array(edges, (len(best),) * 2), directed=False)
    cyclic = np.bincount(labels[sources[strong]], minlength=parts) >= np.bincount(labels)
    inner = cyclic[labels[sources]] & (labels[sources] == labels[ends[1]])
    if not inner.any():
        return beliefs
    # Each part's pairs are put together, and so stay in the processor's cache while it is sampled.
    pairs = np.flatnonzero(inner)
    pairs = pairs[np.argsort(labels[sources[pairs]], kind="stable")]
    offsets = np.flatnonzero(np.diff(sources[pairs], prepend=-1, append=-1))
    movers, (numbers, held) = sources[pairs[offsets[:-1]]], pd.factorize(targets[pairs])
    cuts = np.flatnonzero(np.diff(labels[movers], prepend=-1))
    cuts = np.r_[cuts[np.diff(cuts // _TOGETHER, prepend=-1) > 0], len(movers)]
    # A source whose best choice outweighs all its others is seldom asked to move.
    doubts = ((1 + np.bincount(sources, odds, count)) / best[:count] - 1)[movers]
    turns = np.ceil(_TURNS * np.clip(np.sqrt(3 * np.abs(doubts)), 1e-9, 1)).astype(np.int64)
    shares, state = np.zeros(len(pairs)), rng.integers(2**63, size=1, dtype=np.uint64)
    graph = cuts, offsets, numbers.astype(np.int64), odds[pairs], beliefs[pairs], turns
    _sample(*graph, np.full(len(held), -1), sweeps, state, shares)
    shares *= 1 - np.bincount(sources, beliefs * ~inner, count)[sources[pairs]]
    found = beliefs.copy()
    found[pairs] = (sweeps * shares + beliefs[pairs]) / (sweeps + 1)
    return found


@inlined
def _draw(state: Indices) -> float:
    """A uniform number from a 64-bit linear congruential generator's upper bits."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(state[0] >> np.uint64(11)) * 2.0**-53


@compiled
def _sample(
    source_offsets: Indices,
    offsets: Indices,
    targets: Indices,
    odds: Vector,
    beliefs: Vector,
    turns: Indices,
    holder: Indices,
    sweeps: int,
    state: Indices,
    shares: Vector,
) -> None:
    """Metropolis–Hastings on chains: a source takes another target, whose holder does the same.

    Each chooses by the odds, or stays alone with odds 1. A chain that ends at a free target is
    undone by one from its last source, and a closed one by going round the other way.
    """
    held, totals, tickets = np.full(len(turns), -1), np.ones(len(turns)), 0
    for i in range(len(turns)):
        tickets += turns[i]
        for pair in range(offsets[i], offsets[i + 1]):
            totals[i] += odds[pair]
            if beliefs[pair] > 0.5 and held[i] < 0 and holder[targets[pair]] < 0:
                held[i], holder[targets[pair]] = pair, i
    chain, wanted = np.empty(_LONGEST, np.int64), np.empty(_LONGEST, np.int64)
    movers = np.empty(tickets, np.int64)
    for batch in range(len(source_offsets) - 1):
        first, last, tickets = source_offsets[batch], source_offsets[batch + 1], 0
        for i in range(first, last):
            for _ in range(turns[i]):
                movers[tickets] = i
                tickets += 1
        for sweep in range(-(sweeps // 8), sweeps):
            for _ in range(tickets // _TURNS + 1):
                i, length, ratio, ended = movers[int(_draw(state) * tickets)], 0, 1.0, False
                while length < _LONGEST:
                    others = totals[i] - (odds[held[i]] if held[i] >= 0 else 1.0)
                    left, choice = _draw(state) * others, offsets[i]
                    for pair in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                        left -= odds[pair] * (np.int64(pair) != held[i])
                        choice += left >= 0
                    choice = choice if choice < offsets[i + 1] else -1
                    ratio *= others / (totals[i] - (odds[choice] if choice >= 0 else 1.0))
                    chain[length], wanted[length] = i, choice
                    length += 1
                    displaced = holder[targets[choice]] if choice >= 0 else -1
                    if displaced < 0:
                        ratio *= turns[i] / turns[chain[0]]
                    ended, again, i = displaced < 0 or displaced == chain[0], False, displaced
                    for k in range(length):
                        again |= chain[k] == i
                    if ended or again:
                        break
                if ended and _draw(state) < ratio:
                    for k in range(length):
                        if held[chain[k]] >= 0:
                            holder[targets[held[chain[k]]]] = -1
                    for k in range(length):
                        held[chain[k]] = wanted[k]
                        if wanted[k] >= 0:
                            holder[targets[wanted[k]]] = chain[k]
            for i in range(first, last if sweep >= 0 else first):
                if held[i] >= 0:
                    shares[held[i]] += 1.0 / sweeps
