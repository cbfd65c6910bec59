"""Summing over all shards of the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from unpaired._compile import THREADS, thread_map
from unpaired._memory import GIB, installed_memory
from unpaired._types import Indices
from unpaired._workers import RemoteParts
from unpaired.data.batches import Batches
from unpaired.transfer.engine.links import GivenPairs
from unpaired.transfer.engine.shard import Budget, Shard

_MOST_POINTS = 2**15  # a shard sums in single precision, and shards are added in double
_LEAST_POINTS = 2**10  # fewer do not pay for a thread


_P = ParamSpec("_P")
_R = TypeVar("_R")
_Sums = TypeVar("_Sums", bound=tuple[Any, ...])


class Shards(ABC):
    """Batches somewhere, and a way to add up what their shards compute."""

    batches: Batches

    def sum(
        self, method: Callable[Concatenate[Shard, _P], _Sums], *args: _P.args, **kwargs: _P.kwargs
    ) -> _Sums:
        """Call a method of every `Shard`, and add the results field by field."""
        return add(self.partial_sums(partial(_call, method, args, kwargs)))

    @abstractmethod
    def partial_sums(self, call: Callable[[Shard], _Sums]) -> list[_Sums]:
        """The sum of `call` over the shards of each thread."""


class LocalShards(Shards):
    """Shards in this process, summed on its threads."""

    def __init__(
        self, batches: Batches, memory: float | None = None, links: GivenPairs | None = None
    ):
        self.batches = batches
        budget = Budget(budget_size(memory))
        shards = [
            Shard(batches.take(part), budget, links and links.take(batches, part))
            for part in split(batches, _count(batches))
        ]
        self._hands = [shards[hand::THREADS] for hand in range(min(THREADS, len(shards)))]
        self._shards = shards

    def partial_sums(self, call: Callable[[Shard], _Sums]) -> list[_Sums]:
        return thread_map(lambda hand: add(map(call, hand)), self._hands)

    def each(self, call: Callable[[Shard], _R]) -> list[_R]:
        """`call` of every shard, in the order of the batches."""
        return thread_map(call, self._shards)


class DaskShards(Shards):
    """`LocalShards` on each worker of a Dask client."""

    def __init__(self, batches: Batches, memory: float | None, client: Any):
        self.batches, self._memory = batches, memory
        self.parts = RemoteParts(client, self._deal)

    def partial_sums(self, call: Callable[[Shard], _Sums]) -> list[_Sums]:
        return self.parts.map(partial(_local_sum, call))

    def _deal(self, limits: list[float | None]) -> list[Callable[[], LocalShards]]:
        budgets = [0.4 * most if self._memory is None and most else self._memory for most in limits]
        parts = zip(split(self.batches, len(limits)), budgets, strict=False)
        return [partial(LocalShards, self.batches.take(part), budget) for part, budget in parts]


@contextmanager
def open_shards(batches: Batches, memory: float | None, client: Any) -> Iterator[Shards]:
    """Shards in this process, or on the workers of `client` until the block ends."""
    if client is None:
        yield LocalShards(batches, memory)
        return
    shards = DaskShards(batches, memory, client)
    try:
        yield shards
    finally:
        shards.parts.release()


def budget_size(memory: float | None) -> float:
    """The bytes for kernel rows: as given, or the default for this machine."""
    return min(6 * GIB, installed_memory() / 2) if memory is None else memory


def add(results: Iterable[_Sums]) -> _Sums:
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
    return cast(_Sums, getattr(type(result), "_make", tuple)(totals or ()))


def split(batches: Batches, count: int) -> list[Indices]:
    """Up to `count` runs of consecutive batches, with about equally many points."""
    ends = np.cumsum(batches.source_sizes + batches.target_sizes)
    cuts = np.searchsorted(ends, ends[-1] * np.arange(1, count) / count, side="right")
    return [part for part in np.split(np.arange(len(batches)), cuts) if len(part)]


def _call(method: Callable[..., _Sums], args: Any, kwargs: Any, shard: Shard) -> _Sums:
    return method(shard, *args, **kwargs)


def _local_sum(call: Callable[[Shard], _Sums], shards: LocalShards) -> _Sums:
    return add(shards.partial_sums(call))


def _count(batches: Batches) -> int:
    points = max(len(batches.sources), len(batches.targets))
    needed = -(-points // _MOST_POINTS)
    return min(-(-needed // THREADS) * THREADS, max(points // _LEAST_POINTS, 1))
