"""Summing over all shards of the data."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from unpaired._compile import THREADS, thread_map
from unpaired._memory import GIB, installed_memory
from unpaired._types import Indices, Vector
from unpaired.data.batches import Batches
from unpaired.transfer.shard import Budget, Query, Shard

_MOST_POINTS = 2**15  # a shard sums in single precision, and shards are added in double
_MOST_PAIRS = 2**21
_LEAST_POINTS = 2**10  # fewer do not pay for a thread


class Pool(Protocol):
    """Batches somewhere, and a way to add up what their shards compute."""

    batches: Batches

    def sum(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        """Call a method of every `Shard`, and add the results field by field."""
        ...


class LocalPool:
    """Shards in this process, summed on its threads."""

    def __init__(self, batches: Batches, memory: float | None = None):
        self.batches = batches
        budget = Budget(budget_size(memory))
        shards = [Shard(batches.take(part), budget) for part in split(batches, _count(batches))]
        self._lanes = [shards[lane::THREADS] for lane in range(min(THREADS, len(shards)))]
        self._shards = shards

    def sum(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        """Call a method of every `Shard`, and add the results field by field."""

        def run(lane: list[Shard]) -> tuple[Any, ...]:
            return add(getattr(shard, method)(*arguments) for shard in lane)

        return add(thread_map(run, self._lanes))

    def scores(self, query: Query) -> Vector:
        """`Shard.scores` for every batch, in order."""
        return np.concatenate(thread_map(lambda shard: shard.scores(query), self._shards))


def budget_size(memory: float | None) -> float:
    """The bytes for kernel rows: as given, or the default for this machine."""
    return min(6 * GIB, installed_memory() / 2) if memory is None else memory


def add(results: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Add tuples field by field in double precision, holding one at a time."""
    totals: list[Any] | None = None
    for result in results:
        if totals is None:
            totals = [
                np.require(x, np.float64, "W") if isinstance(x, np.ndarray) else x for x in result
            ]
        else:
            for field, value in enumerate(result):
                totals[field] += value
    return tuple(totals or ())


def split(batches: Batches, count: int) -> list[Indices]:
    """Up to `count` runs of consecutive batches, with about equally many points."""
    ends = np.cumsum(batches.source_sizes + batches.target_sizes)
    cuts = np.searchsorted(ends, ends[-1] * np.arange(1, count) / count, side="right")
    return [part for part in np.split(np.arange(len(batches)), cuts) if len(part)]


def _count(batches: Batches) -> int:
    points = max(len(batches.sources), len(batches.targets))
    pairs = int(batches.source_sizes @ np.minimum(batches.target_sizes, 256))
    needed = max(-(-points // _MOST_POINTS), -(-pairs // _MOST_PAIRS))
    return min(-(-needed // THREADS) * THREADS, max(points // _LEAST_POINTS, 1))
