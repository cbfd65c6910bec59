"""EM on a coupling: one path for every likelihood, on any shards.

Steps work on the tiles that carry mass. Tiles that die out are dropped, and the gap is certified
over all tiles, band by band, which also finds the tiles that should come back.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from unpaired._progress import Progress, silent
from unpaired._types import Indices, Matrix
from unpaired.data.batches import Batches, is_closed
from unpaired.geometry.lanes import WIDTH
from unpaired.solvers.emml import UNCONSTRAINED, Descent
from unpaired.transfer.engine.coupling import (
    Coupling,
    Unmatched,
    bands,
    largest_in_rows,
    per_weight,
    support_of,
    tile_rows,
)
from unpaired.transfer.engine.pooled_steps import displacement_bins, pool_ascent
from unpaired.transfer.engine.shard import Expectation, Query, Shard
from unpaired.transfer.engine.shard_sums import Shards
from unpaired.transfer.engine.tile_products import Support, row_maxima

_SEED = 1e-6  # the share of its rows' weight that a tile comes back with
_REVIVED = 16  # the most tiles that one source block takes back at a time
_PRUNE_EVERY = 8
_CYCLES_EVERY = 6  # steps, in a fit that stops early: they change slowly and cost most
_WORTH_PRUNING = 0.95  # of the tiles are left, or fewer


class Outcome(NamedTuple):
    """Where a run ended. `history` holds the objective at each step."""

    coupling: Coupling
    objective: float
    gap: float
    history: list[float]


def query_of(coupling: Coupling, likelihood: str, floor: float) -> Query:
    """The coupling in the form that shards evaluate."""
    source, target = coupling.source, coupling.target
    exits = entries = None
    if coupling.unmatched is not None:
        exits = coupling.unmatched.exits * source.inverse_weights
        entries = coupling.unmatched.entries * target.inverse_weights
    core: Matrix = coupling.core().astype(source.dtype)
    return Query(likelihood, source, target, coupling.support, core, exits, entries, floor)


def with_unmatched(coupling: Coupling, batches: Batches) -> Coupling:
    """Let particles leave and enter, starting from a little more than the counts demand."""
    if coupling.unmatched is not None:
        return coupling
    m, n = len(batches.sources), len(batches.targets)
    matched = 0.9 * np.minimum(batches.source_sizes, batches.target_sizes).sum()
    exits = (1 - matched / m) * coupling.source.weights
    entries = 2 * (n - matched) / (m + n) * coupling.target.weights
    return replace(
        coupling, tiles=coupling.tiles * matched / m, unmatched=Unmatched(exits, entries)
    )


class Solver:
    """A fit in progress.

    The unknowns are laid out in rows of eight for `Descent`: the rows of the tiles, then one row
    for each source anchor's exits, then the entries.
    """

    def __init__(
        self,
        shards: Shards,
        start: Coupling,
        likelihood: str,
        fixed: bool,
        accelerate: bool,
        cycles: bool,
    ):
        self._shards, self._likelihood, self._fixed = shards, likelihood, fixed
        batches = shards.batches
        self._points = float(len(batches.targets))
        if likelihood != "independent":
            self._points = (len(batches.sources) + len(batches.targets)) / 2
            start = start if is_closed(batches) else with_unmatched(start, batches)
        self._layout, self._accelerate = start, accelerate
        self._precision, self._cycles = 1e-2, cycles and likelihood == "matching"
        unknowns = [start.tiles.reshape(-1, WIDTH)]
        if start.unmatched is not None:
            exits, entries = start.unmatched
            unknowns += [_first_lane(exits), entries.reshape(-1, WIDTH)]
        masses = np.append(start.source.weights if fixed else 1.0, UNCONSTRAINED)
        self._descent = Descent(np.concatenate(unknowns), self._cells(), masses, accelerate)
        self._stale = False
        self._bins: Indices | None = None
        self.history: list[float] = []

    @property
    def coupling(self) -> Coupling:
        """The current iterate."""
        point, rows = self._descent.point, WIDTH * len(self._layout.support.blocks)
        unmatched = None
        if self._layout.unmatched is not None:
            end = rows + self._layout.source.width
            unmatched = Unmatched(point[rows:end, 0], point[end:].ravel())
        tiles = point[:rows].reshape(-1, WIDTH, WIDTH)
        return replace(self._layout, tiles=tiles, unmatched=unmatched)

    def advance(self, steps: int, pooled: bool = False) -> None:
        """Take a number of steps, whatever the gap. `pooled` ones depend on displacement alone."""
        for _ in range(steps):
            self._stale = self._cycles and len(self.history) % _CYCLES_EVERY > 0
            objective, ascent = self._evaluate()
            if pooled:
                if self._bins is None:
                    self._bins = displacement_bins(self.coupling)
                rows = slice(len(self._bins) // WIDTH)
                levels = self._descent.levels(ascent)[1][self._descent.cells[rows]]
                ascent[rows] = pool_ascent(
                    self._descent.point[rows], ascent[rows], levels, self._bins
                )
            self._step(objective, ascent, comparable=self._stale or not self._cycles)

    def outcome(self) -> Outcome:
        """The current iterate with its objective and its gap.

        Only where the objective is convex, so that the gap is a bound, do absent tiles count.
        """
        objective, ascent = self._evaluate()
        convex = self._likelihood == "independent"
        gap = self._certify(ascent)[0] if convex else self._descent.gap(ascent)
        return Outcome(self.coupling, objective, gap, [*self.history, objective])

    def converge(self, tol: float, max_steps: int, progress: Progress = silent) -> Outcome:
        """Step until the gap over all tiles is at most `tol`."""
        due, first = 0.05, None
        for _ in range(max_steps):
            objective, ascent = self._evaluate()
            gap = self._descent.gap(ascent)
            self._precision = min(self._precision, max(gap, tol))
            first = first or max(gap, 2 * tol)
            progress(
                "Fitting", float(np.clip(np.log(first / max(gap, tol)) / np.log(first / tol), 0, 1))
            )
            if gap > max(due, tol):
                self._step(objective, ascent)
                continue
            due = gap / 3
            gap, wanted = self._certify(ascent)
            if gap <= tol:
                return Outcome(self.coupling, objective, gap, [*self.history, objective])
            self._step(objective, ascent, wanted)
        objective, ascent = self._evaluate()
        gap = self._certify(ascent)[0]
        return Outcome(self.coupling, objective, gap, [*self.history, objective])

    def _expect(self, probe: Support) -> tuple[Expectation, Matrix]:
        """The sums over all batches, and the ascent on the probe's tiles."""
        layout = self._layout
        query = query_of(self.coupling, self._likelihood, layout.source.cutoff / 100)
        query = query._replace(precision=self._precision, cycles=self._cycles, stale=self._stale)
        sums = self._shards.sum(Shard.expectation, query, probe)
        ascent = per_weight(sums.core, probe, layout.source, layout.target)
        ascent /= self._points
        return sums, ascent

    def _evaluate(self) -> tuple[float, Matrix]:
        sums, tiles = self._expect(self._layout.support)
        objective, ascent = -sums.log_likelihood / self._points, tiles.reshape(-1, WIDTH)
        if self._likelihood in ("matching", "exact"):
            objective += self._matchings
        if (unmatched := self.coupling.unmatched) is not None:
            objective += unmatched.entries.sum()
            exits = sums.exits * self._layout.source.inverse_weights / self._points
            entries = sums.entries * self._layout.target.inverse_weights / self._points
            ascent = np.concatenate([ascent, _first_lane(exits), entries.reshape(-1, WIDTH)])
        return float(objective), ascent

    @cached_property
    def _matchings(self) -> float:
        """The log M! of the permutation functional, for each point."""
        return float(gammaln(self._shards.batches.target_sizes + 1).sum() / self._points)

    def _step(
        self,
        objective: float,
        ascent: Matrix,
        wanted: Indices | None = None,
        comparable: bool = True,
    ) -> None:
        """An objective with fresh cycles is not `comparable` to the last, and restarts nothing."""
        self.history.append(objective)
        keep = None
        if self._accelerate and len(self.history) % _PRUNE_EVERY == 0:
            count = len(self._layout.support.blocks)
            growth = self._growth(ascent[: WIDTH * count], self._layout.support, ascent)
            dead = min(1e-4, 0.01 * self._layout.source.width / self._points)  # 1% of a point
            keep = (self.coupling.shares() > dead) | (growth > 1)
        noise = self._layout.source.cutoff / 10 if self._likelihood != "matching" else 1e-5
        self._descent.step(objective, ascent, noise if comparable else np.inf)
        if (keep is not None and keep.mean() < _WORTH_PRUNING) or (
            wanted is not None and len(wanted)
        ):
            self._change_support(keep, wanted)

    def _growth(self, tiles: Matrix, support: Support, ascent: Matrix) -> Matrix:
        """The largest factor by which a plain step would multiply an entry of each tile."""
        levels = self._descent.levels(ascent)[1][self._row_cells(support)]
        return (row_maxima(tiles) / (levels + 1e-300)).reshape(-1, WIDTH).max(axis=1)

    def _certify(self, ascent: Matrix) -> tuple[float, Indices]:
        """The gap over all tiles, and the absent tiles that would grow, as flat tile numbers."""
        layout = self._layout
        width = layout.target.width // WIDTH
        present = self._numbers(layout.support)
        if len(present) == width * layout.source.width // WIDTH:
            return self._descent.gap(ascent), present[:0]
        mass, mean, top = self._descent.levels(ascent)
        wanted = []
        for band in bands(layout.source, layout.target):
            tiles = self._expect(band)[1].reshape(-1, WIDTH)
            np.maximum.at(top, self._row_cells(band), row_maxima(tiles))
            numbers, growth = self._numbers(band), self._growth(tiles, band, ascent)
            growth[np.isin(numbers, present)] = 0
            best = largest_in_rows(growth.reshape(-1, width), _REVIVED, 1.0)
            wanted.append(numbers[best & (growth > 1)])
        return float(mass @ np.abs(top - mean)), np.concatenate(wanted)

    def _change_support(self, keep: Indices | None, wanted: Indices | None) -> None:
        layout, descent = self._layout, self._descent
        present = self._numbers(layout.support)
        kept = np.arange(len(present)) if keep is None else np.flatnonzero(keep)
        wanted = present[:0] if wanted is None else wanted
        numbers = np.concatenate([present[kept], wanted])
        order = np.argsort(numbers)
        rows, blocks = np.divmod(numbers, layout.target.width // WIDTH)
        reached = (layout.target.weights > 0).reshape(-1, WIDTH)[blocks[len(kept) :], None, :]
        seeds = (
            _SEED * layout.source.weights.reshape(-1, WIDTH)[rows[len(kept) :], :, None] * reached
        )

        def moved(values: Matrix) -> Matrix:
            tiles: Matrix = values[: WIDTH * len(present)].reshape(-1, WIDTH, WIDTH)
            tiles = np.concatenate([tiles[kept], seeds])[order].reshape(-1, WIDTH)
            return np.concatenate([tiles, values[WIDTH * len(present) :]])

        self._layout = replace(
            layout, support=support_of(rows[order], blocks[order], layout.source)
        )
        descent.replace(moved(descent.point), moved(descent.plain), self._cells())
        self._bins = None

    def _numbers(self, support: Support) -> Indices:
        return tile_rows(support) * (self._layout.target.width // WIDTH) + support.blocks

    def _row_cells(self, support: Support) -> Indices:
        """Each source anchor is a cell when the marginal is fixed; otherwise all share one."""
        return (WIDTH * tile_rows(support)[:, None] + np.arange(WIDTH)).ravel() * self._fixed

    def _cells(self) -> Indices:
        layout = self._layout
        cells = [self._row_cells(layout.support)]
        if layout.unmatched is not None:
            last = layout.source.width if self._fixed else 1
            cells += [np.arange(layout.source.width) * self._fixed]
            cells += [np.full(layout.target.width // WIDTH, last)]
        return np.concatenate(cells)


def _first_lane(values: Matrix) -> Matrix:
    return np.pad(values[:, None], ((0, 0), (0, WIDTH - 1)))
