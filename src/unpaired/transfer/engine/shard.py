"""A shard: some whole batches, and the sums over them that a fit needs.

Every sum of Sinkhorn, EM and the spectrum adds up over batches. Shards are therefore the unit of
threading, of the memory budget and of distribution. A shard's state is only a cache.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from threading import Lock
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import bsr_array

from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches, layout_of
from unpaired.data.runs import offsets_of
from unpaired.geometry.gram import gram
from unpaired.geometry.kernel import Kernel
from unpaired.geometry.rows import (
    Rows,
    batch_means,
    rescaled_sums,
    returnable,
    row_products,
    row_sums,
)
from unpaired.solvers.all_pairs import AllPairs, propagate_all
from unpaired.solvers.cycles import Tilt, correct_for_cycles, propagate_tilted
from unpaired.solvers.matching import (
    Posterior,
    uniform_bethe,
)
from unpaired.solvers.permanent import exact_posterior, uniform_exact
from unpaired.transfer.engine.links import GivenPairs
from unpaired.transfer.engine.tile_products import (
    Partners,
    Support,
    Workspace,
    independent_sums,
    pair_densities,
    pair_gradient,
    workspace,
)

SideName = Literal["sources", "targets"]

_LONE = 1e-4  # a lone point's least weight, which keeps every batch feasible
_COLD_SWEEPS, _WARM_SWEEPS = 30, 6  # beliefs are kept, so the next step goes on from there
_RUN = 2**16  # pairs that are matched at once, so that their arrays stay in the CPU's cache


class Query(NamedTuple):
    """A density, and the likelihood to take it under. Nothing in it grows with the points."""

    likelihood: str  # also "linked", which takes the shard's links as the pairing
    source: Kernel
    target: Kernel
    support: Support
    core: Matrix
    exits: Vector | None  # row · exits is a source's chance to leave; None in a closed system
    entries: Vector | None
    floor: float  # added to every q, so that no batch is impossible
    precision: float = 1e-3  # of belief propagation
    cycles: bool = False  # whether belief propagation is corrected for cycles
    stale: bool = False  # whether the cycles of an earlier step will do
    patient: bool = False  # whether it goes on to that precision, where a next step may not come


class Expectation(NamedTuple):
    """The log-likelihood and its derivatives, summed over batches."""

    log_likelihood: float
    core: Matrix
    exits: Vector
    entries: Vector


class BatchRun(NamedTuple):
    """Some consecutive batches of a shard, with points and pairs counted from their first."""

    sources: Rows
    targets: Rows
    source_offsets: Indices
    target_offsets: Indices
    partners: Partners
    scales: Vector  # for each target, the size of its batch


class Budget:
    """The bytes that shards may spend on kernel rows and beliefs. The rest is recomputed."""

    def __init__(self, size: float):
        self._left, self._lock = size, Lock()

    def spend(self, size: int) -> bool:
        """Take `size` bytes if they are left. A negative size gives them back."""
        with self._lock:
            affordable = size <= self._left
            self._left -= size * affordable
            return affordable


class Shard:
    """Consecutive batches with their cached kernel rows."""

    def __init__(self, batches: Batches, budget: Budget, links: GivenPairs | None = None):
        self.batches, self._budget, self._links = batches, budget, links
        self._cache: dict[str, tuple[str, Rows]] = {}
        self._claims: dict[tuple[int, bool], Vector] = {}  # by run, without and with cycles
        self._tilts: dict[int, Tilt] = {}

    def sinkhorn(self, side: SideName, kernel: Kernel, scalings: Vector) -> tuple[float, Vector]:
        """The sums of one Sinkhorn sweep."""
        return rescaled_sums(self.rows(side, kernel), scalings)

    def condense(self, source: Kernel) -> tuple[()]:
        """Trade the source rows for their batch means, all that the paper's J needs."""
        self._means(source)
        self._release("sources")
        return ()

    def expectation(self, query: Query, probe: Support) -> Expectation:
        """The E-step, with the gradient on the tiles of `probe`."""
        gradient = np.zeros((len(probe.blocks), *query.core.shape[1:]), query.core.dtype)
        exits, entries = np.zeros(query.source.width), np.zeros(query.target.width)
        if query.likelihood == "independent":
            logs = self._independent(query, probe, gradient)
            return Expectation(logs.sum(), gradient, exits, entries)
        total, work = 0.0, _scratch(query)
        for run, _, posterior in self.posteriors(query):
            total += posterior.log_partition.sum()
            pairs = run.sources, run.targets, run.partners, posterior.pair_slopes
            pair_gradient(*pairs, probe, gradient, work)
            if query.exits is not None:
                exits += row_sums(run.sources, posterior.source_slopes, len(exits))
                entries += row_sums(run.targets, run.scales * posterior.target_slopes, len(entries))
        return Expectation(total, gradient, exits, entries)

    def scores(self, query: Query) -> Vector:
        """Each batch's log-likelihood, less that of q = 1 with the same unmatched shares."""
        if query.likelihood == "independent":
            nowhere = Support(np.zeros_like(query.support.offsets), query.support.blocks[:0])
            logs = self._independent(query, nowhere, query.core[:0])
            return logs - self.batches.target_sizes * np.log1p(query.floor)
        leaving, entering = 0.0, np.zeros(len(self.batches))
        if query.exits is not None and query.entries is not None:
            leaving = float(query.exits @ query.source.weights)
            entering = self._scales * (query.entries @ query.target.weights)
        lone = _least_lone(query)
        uniform = uniform_exact if query.likelihood == "exact" else uniform_bethe
        sizes = self.batches.source_sizes, self.batches.target_sizes
        null = uniform(*sizes, 1 - leaving + query.floor, leaving + lone, entering + lone)
        return np.concatenate([found.log_partition for *_, found in self.posteriors(query)]) - null

    def posteriors(self, query: Query) -> Iterator[tuple[BatchRun, Vector, Posterior]]:
        """Run by run, the weight of each pair and the posterior over the matchings."""
        sources, targets = self.rows("sources", query.source), self.rows("targets", query.target)
        lone, work, links = _least_lone(query), _scratch(query), self._links
        if query.likelihood != "linked":
            links = None
        for number, run in enumerate(self._runs(sources, targets, links)):
            rows = run.sources, run.targets, run.partners
            weights = pair_densities(*rows, query.support, query.core, work)
            weights += query.floor
            leaving, entering = (
                np.full(run.source_offsets[-1], lone),
                np.full(len(run.scales), lone),
            )
            if query.exits is not None and query.entries is not None:
                leaving += row_products(run.sources, query.exits)
                entering += run.scales * row_products(run.targets, query.entries)
            if links is not None:
                yield run, weights, _given(links, weights, leaving, entering, query.exits is None)
            else:
                pairs = AllPairs(run.source_offsets, run.target_offsets, weights, leaving, entering)
                yield run, weights, self._match(query, pairs, number)

    def gram(
        self, side: SideName, left: Kernel, right: Kernel, divisor: Vector
    ) -> tuple[bsr_array]:
        """Σ left(p)ᵀ right(p) / (right(p) · divisor) over the points of one side."""
        rows = self.rows(side, left, keep=False)
        others = rows if right.token == left.token else right.rows(getattr(self.batches, side))
        return (gram(rows, others, divisor, (left.width, right.width)),)

    @property
    def _scales(self) -> Vector:
        """Each batch's size, which its number of entering particles is proportional to."""
        return (self.batches.source_sizes + self.batches.target_sizes) / 2

    def _independent(self, query: Query, probe: Support, gradient: Matrix) -> Vector:
        means, targets = self._means(query.source), self.rows("targets", query.target)
        base = np.full(query.target.width, query.floor)
        if query.entries is not None:
            base += query.entries
        density = query.support, query.core, base.astype(query.core.dtype)
        data = means, targets, layout_of(self.batches).target_offsets
        return independent_sums(*data, *density, probe, gradient, _scratch(query))

    def _runs(self, sources: Rows, targets: Rows, links: GivenPairs | None) -> Iterator[BatchRun]:
        """The batches a few at a time; with `links`, which are few, all at once."""
        x, y = layout_of(self.batches)[:2]
        m, n, scales = np.diff(x), np.diff(y), np.repeat(self._scales, np.diff(y))
        if links is not None:
            partners = Partners(np.arange(x[-1] + 1), links.targets(self.batches))
            yield BatchRun(sources, targets, x, y, partners, scales)
            return
        cuts = np.flatnonzero(np.diff((np.cumsum(m * n) - 1) // _RUN)) + 1
        for a, b in pairwise([0, *cuts, len(m)]):
            firsts = np.repeat(y[a:b] - y[a], m[a:b])
            yield BatchRun(
                sources.run(x[a], x[b]),
                targets.run(y[a], y[b]),
                x[a : b + 1] - x[a],
                y[a : b + 1] - y[a],
                Partners(offsets_of(np.repeat(n[a:b], m[a:b])), firsts),
                scales[y[a] : y[b]],
            )

    def _match(self, query: Query, pairs: AllPairs, run: int) -> Posterior:
        if query.likelihood == "exact":
            return exact_posterior(pairs)
        if query.stale and run in self._tilts:
            claims = self._claims.get((run, True))
            sweeps = _COLD_SWEEPS if claims is None else _WARM_SWEEPS
            return propagate_tilted(pairs, self._tilts[run], claims, query.precision, sweeps)
        claims, sweeps = self._beliefs(
            query, (run, False), np.zeros(len(pairs.weights), np.float32)
        )
        posterior = propagate_all(pairs, claims, query.precision, sweeps)
        if not query.cycles:
            return posterior
        claims, sweeps = self._beliefs(query, (run, True), claims)
        posterior, tilt = correct_for_cycles(pairs, posterior, claims, query.precision, sweeps)
        if run in self._tilts or self._budget.spend(tilt.factors.nbytes):
            self._tilts[run] = tilt
        return posterior

    def _beliefs(self, query: Query, key: tuple[int, bool], start: Vector) -> tuple[Vector, int]:
        """The kept beliefs or else a copy of `start`, and how many sweeps to give them."""
        claims, sweeps = self._claims.get(key), _WARM_SWEEPS
        if claims is None:
            claims, sweeps = start.copy(), _COLD_SWEEPS
            if self._budget.spend(claims.nbytes):
                self._claims[key] = claims
        return claims, 10 * _COLD_SWEEPS if query.patient else sweeps

    def rows(self, side: SideName, kernel: Kernel, keep: bool = True) -> Rows:
        """The kernel's rows at the points of one side."""
        return self._cached(side, kernel, lambda: kernel.rows(getattr(self.batches, side)), keep)

    def _means(self, source: Kernel) -> Rows:
        def build() -> Rows:
            rows = self.rows("sources", source, keep=False)
            return batch_means(rows, layout_of(self.batches).source_offsets, source.width)

        return self._cached("means", source, build)

    def _cached(
        self, slot: str, kernel: Kernel, build: Callable[[], Rows], keep: bool = True
    ) -> Rows:
        if slot in self._cache and self._cache[slot][0] == kernel.token:
            return self._cache[slot][1]
        self._release(slot)
        rows = build()
        if keep and self._budget.spend(rows.nbytes):
            self._cache[slot] = kernel.token, returnable(rows)
        return rows

    def _release(self, slot: str) -> None:
        if slot in self._cache:
            self._budget.spend(-self._cache.pop(slot)[1].nbytes)


def _given(
    links: GivenPairs, weights: Vector, leaving: Vector, entering: Vector, closed: bool
) -> Posterior:
    """The expected log-likelihood under the links' own chances, and its derivatives."""
    parts = [(links.source_chances, weights)]
    parts += [((1 - links.source_chances) * (not closed), leaving)]
    parts += [((1 - links.target_chances) * (not closed), entering)]
    total = sum(chances @ np.log(values) for chances, values in parts)
    pairs, sources, targets = (chances / values for chances, values in parts)
    return Posterior(np.array([total]), pairs, sources, targets, 0.0)


def _least_lone(query: Query) -> float:
    """Perfect matchings alone are far cheaper to sum exactly, and the floor keeps them feasible."""
    return 0.0 if query.likelihood == "exact" and query.exits is None else _LONE


def _scratch(query: Query) -> Workspace:
    return workspace(query.source.width, query.target.width, query.core.dtype)
