"""Shards on Dask workers: the same solver, with another way to sum."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from unpaired._errors import InputError
from unpaired.data.batches import Batches
from unpaired.transfer.pool import LocalPool, Pool, add, split

_POLL = 1.0  # seconds between checks that the workers are alive
_RETRIES = 5
_PATIENCE = 60  # seconds to wait for a worker when there is none


@contextmanager
def open_pool(batches: Batches, memory: float | None, client: Any) -> Iterator[Pool]:
    """Shards in this process, or on the workers of `client` until the block ends."""
    if client is None:
        yield LocalPool(batches, memory)
        return
    if not hasattr(client, "scatter"):
        raise InputError(f"client is {client!r}. Pass a distributed.Client, or leave it out.")
    pool = ClusterPool(batches, memory, client)
    try:
        yield pool
    finally:
        pool.release()


class ClusterPool:
    """One `LocalPool` on each worker. Points travel once, and again only if a worker is lost."""

    def __init__(self, batches: Batches, memory: float | None, client: Any):
        self.batches, self._memory, self._client = batches, memory, client
        self._parts: dict[str, Any] = {}

    def sum(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        """Call a method of every `Shard`, and add the results field by field."""
        for _ in range(_RETRIES):
            if (results := self._attempt(_Call(method, arguments))) is not None:
                return add(results)
            self.release()
        raise InputError(
            f"workers were lost {_RETRIES} times in one step, perhaps for lack of memory. "
            "Add workers, or lower memory= to well under each worker's limit."
        )

    def release(self) -> None:
        """Free the shards on the workers."""
        self._parts = {}

    def _attempt(self, call: "_Call") -> list[tuple[Any, ...]] | None:
        """Each worker's sums, or None if one of them was lost with its shards."""
        from distributed import KilledWorker, wait

        try:
            self._parts = self._parts or self._scatter()
            futures = [
                self._client.submit(call, part, workers=[worker], pure=False)
                for worker, part in self._parts.items()
            ]
            while True:
                try:
                    wait(futures, timeout=_POLL)
                    return self._client.gather(futures)
                except TimeoutError:
                    if not self._parts.keys() <= self._client.nthreads().keys():
                        return None
        except (CancelledError, KilledWorker, OSError):
            return None

    def _scatter(self) -> dict[str, Any]:
        try:
            self._client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise InputError(
                "the Dask cluster has no workers. Start one, then fit again."
            ) from None
        limits = {
            worker: info.get("memory_limit")
            for worker, info in self._client.scheduler_info(n_workers=-1)["workers"].items()
        }
        parts = {}
        for (worker, limit), part in zip(
            limits.items(), split(self.batches, len(limits)), strict=False
        ):
            memory = 0.4 * limit if self._memory is None and limit else self._memory
            shards = _Remote(self.batches.take(part), memory)
            parts[worker] = self._client.scatter(shards, workers=[worker], hash=False)
        return parts


class _Remote:
    """Batches that become a `LocalPool` where they are first used."""

    def __init__(self, batches: Batches, memory: float | None):
        self._batches, self._memory = batches, memory

    def __reduce__(self) -> tuple[Any, ...]:
        return _Remote, (self._batches, self._memory)  # caches stay behind

    @cached_property
    def pool(self) -> LocalPool:
        return LocalPool(self._batches, self._memory)


class _Call:
    """A sum to take. As an object, its tuples are not mistaken for Dask's own task syntax."""

    def __init__(self, method: str, arguments: tuple[Any, ...]):
        self._method, self._arguments = method, arguments

    def __call__(self, shards: _Remote) -> tuple[Any, ...]:
        return shards.pool.sum(self._method, *self._arguments)
