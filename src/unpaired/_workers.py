"""Work that is spread over threads or over the workers of a Dask client."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

from unpaired._advice import Option, advice
from unpaired._compile import THREADS, reserving
from unpaired._errors import InputError

_S = TypeVar("_S")
_R = TypeVar("_R")

_POLL = 1.0  # seconds between looks at the workers
_RETRIES = 5
_PATIENCE = 60  # seconds to wait for a worker that is missing or paused
_REMEDY = advice("Add workers, or lower ", Option("memory"), " to well under each worker's limit.")


def require_client(client: Any) -> Any:
    """Pass a Dask client or None through."""
    if client is not None and not hasattr(client, "scatter"):
        raise InputError(f"client is {client!r}. Pass a distributed.Client, or leave it out.")
    return client


def run_jobs(jobs: Sequence[Callable[[], _R]], client: Any = None) -> list[_R]:
    """Run independent jobs, each a `functools.partial` of a module's function.

    Jobs go to the Dask `client` if there is one. Otherwise they run on threads, unless the caller
    has chosen another backend with `joblib.parallel_config`.
    """
    if require_client(client) is None:
        from joblib import Parallel, delayed

        threads = max(min(THREADS, len(jobs)), 1)
        with reserving(threads - 1):  # so the loops within a job stay on its own thread
            return Parallel(n_jobs=threads, prefer="threads")(delayed(job)() for job in jobs)
    return _gather(client, [client.submit(_Task(job), pure=False) for job in jobs], set())


class RemoteParts(Generic[_S]):
    """One part of the data on each Dask worker. It travels once, and again if a worker is lost.

    `deal` takes each worker's memory limit in bytes (or None) and returns, for each worker that
    is needed, a function that builds its part there.
    """

    def __init__(
        self, client: Any, deal: Callable[[list[float | None]], Sequence[Callable[[], _S]]]
    ):
        self._client, self._deal = require_client(client), deal
        self._parts: dict[str, Any] = {}

    def map(self, function: Callable[[_S], _R]) -> list[_R]:
        """`function` of every part, in the order they were dealt."""
        from distributed import KilledWorker

        task = _Task(partial(_on_part, function))
        for _ in range(_RETRIES):
            try:
                self._parts = self._parts or self._scatter()
                futures = [
                    self._client.submit(task, part, workers=[worker], pure=False)
                    for worker, part in self._parts.items()
                ]
                return _gather(self._client, futures, set(self._parts))
            except (CancelledError, KilledWorker, OSError):
                self.release()
        raise InputError(
            f"workers were lost {_RETRIES} times in one step, perhaps for lack of memory. "
            + _REMEDY
        )

    def release(self) -> None:
        """Free the parts on the workers."""
        self._parts = {}

    def _scatter(self) -> dict[str, Any]:
        since = time.monotonic()
        while not (workers := _running(_workers(self._client))):
            _check_patience(since)
            time.sleep(_POLL)
        builders = self._deal([info.get("memory_limit") for info in workers.values()])
        return {
            worker: self._client.scatter(_Part(build), workers=[worker], hash=False)
            for worker, build in zip(workers, builders, strict=False)
        }


def _gather(client: Any, futures: list[Any], needed: set[str]) -> list[Any]:
    """Wait as long as the work can go on: on all `needed` workers, or else on any.

    A worker near its memory limit pauses: it stays connected, but starts no task until memory is
    freed, which may be never. Losing a needed worker raises `CancelledError`.
    """
    from distributed import wait

    since = time.monotonic()
    while True:
        try:
            with client.as_current():  # `wait` takes no client, and there may be no default
                wait(futures, timeout=_POLL)
            return client.gather(futures)
        except TimeoutError:
            workers = _workers(client)
        if not needed <= workers.keys():
            raise CancelledError
        if (running := _running(workers)) and needed <= running.keys():
            since = time.monotonic()
        _check_patience(since)


def _workers(client: Any) -> dict[str, Any]:
    return client.scheduler_info(n_workers=-1)["workers"]


def _running(workers: dict[str, Any]) -> dict[str, Any]:
    return {address: info for address, info in workers.items() if info["status"] == "running"}


def _check_patience(since: float) -> None:
    if time.monotonic() - since > _PATIENCE:
        raise InputError(
            f"for {_PATIENCE} s the Dask cluster has had no workers, or they were paused for lack "
            "of memory. " + _REMEDY
        )


class _Part(Generic[_S]):
    """Data that is built where it is first used."""

    def __init__(self, build: Callable[[], _S]):
        self._build = build

    def __reduce__(self) -> tuple[Any, ...]:
        return _Part, (self._build,)  # caches stay behind

    @cached_property
    def built(self) -> _S:
        return self._build()


class _Task:
    """A call as an object, so that its tuples are not mistaken for Dask's own task syntax."""

    def __init__(self, function: Callable[..., Any]):
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


def _on_part(function: Callable[[_S], _R], part: _Part[_S]) -> _R:
    return function(part.built)
