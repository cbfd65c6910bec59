"""From probable links to one assignment, and from that to tracks."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

from unpaired._types import Indices, Vector
from unpaired.flow.movie import Links

_LEAST = 0.25  # a link less probable than this is left out
_PAIRS_AT_ONCE = 4000


def assign(links: Links) -> Links:
    """The best one-to-one links."""
    return links.take(one_to_one(links.sources, links.targets, links.probabilities))


def one_to_one(sources: Indices, targets: Indices, probabilities: Vector) -> Indices:
    """The pairs that give the most expected right ones, at a price of ¼ each."""
    rows = np.flatnonzero(probabilities > _LEAST)
    # Whole numbers keep the solver from cycling on near ties.
    gains = np.rint(1e4 * (probabilities[rows] - _LEAST))
    return rows[heaviest_matching(sources[rows], targets[rows], gains)]


def heaviest_matching(sources: Indices, targets: Indices, gains: Vector) -> Vector:
    """Which of these pairs, that share no point, have the largest sum of gains."""
    rivals = [np.bincount(side)[side] > 1 for side in (sources, targets)]
    chosen = ~(rivals[0] | rivals[1])
    contested = np.flatnonzero(~chosen)
    for part in _separate_parts(sources[contested], targets[contested]):
        own = contested[part]
        chosen[own] = _best_matching(sources[own], targets[own], gains[own])
    return chosen


def _separate_parts(sources: Indices, targets: Indices) -> list[Indices]:
    """Sets of pairs that share no point. The solver's time grows faster than their size."""
    if len(sources) == 0:
        return []
    ends, size = (sources, sources.max() + 1 + targets), sources.max() + targets.max() + 2
    graph = sparse.coo_array((np.ones(len(sources), np.int8), ends), (size, size))
    labels = connected_components(graph, directed=False)[1][sources]
    order = np.argsort(labels, kind="stable")
    cuts = np.unique(np.searchsorted(labels[order], labels[order][_PAIRS_AT_ONCE::_PAIRS_AT_ONCE]))
    return np.split(order, cuts[cuts > 0])


def _best_matching(sources: Indices, targets: Indices, gains: Vector) -> Indices:
    """Which pairs it uses. Each source may also take a column of its own, and stay unmatched."""
    rows, columns = (np.unique(side, return_inverse=True)[1] for side in (sources, targets))
    own = np.arange(rows.max() + 1)
    costs = gains.max() + 1 - np.r_[gains, np.zeros(len(own))]
    places = np.r_[rows, own], np.r_[columns, columns.max() + 1 + own]
    graph = sparse.csr_array((costs, tuple(place.astype(np.int32) for place in places)))
    return min_weight_full_bipartite_matching(graph)[1][rows] == columns


def first_of_chain(previous: Indices) -> Indices:
    """Where each item's chain begins, given each item's predecessor or −1."""
    first = np.where(previous < 0, np.arange(len(previous)), previous)
    while not np.array_equal(further := first[first], first):
        first = further
    return first
