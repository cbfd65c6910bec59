"""How hot loops are compiled and spread over threads.

Loops release the GIL and run on Python threads. Numba's own `parallel=True` compiles several
times slower, and its default thread pool is unsafe under joblib threads, Dask and `fork`.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import ThreadpoolController

from unpaired._cache import MachineCodeCache

_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T")
_R = TypeVar("_R")

THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
_BLAS_LIMIT = threading.Lock()
_OPTIONS: dict[str, Any] = {
    "no_cfunc_wrapper": True,  # nothing calls the loops from C
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


def compiled(function: _F) -> _F:
    """Compile with Numba: cached on disk if possible, without the GIL, free to reorder sums."""
    loop = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's can be written
        loop._cache = MachineCodeCache(function)
    return cast(_F, loop)


def is_cached(loop: Any) -> bool:
    """False only if a `compiled` function has a cache on disk, and that holds nothing for it."""
    return not (isinstance(loop._cache, MachineCodeCache) and loop._cache.is_empty())


def inlined(function: _F) -> _F:
    """Compile a small function that allocates nothing, for use inside `compiled` loops only."""
    bare: dict[str, Any] = {"no_cpython_wrapper": True, "_nrt": False}
    return cast(_F, numba.njit(forceinline=True, **bare, **_OPTIONS)(function))


@cache
def _pool(process: int) -> tuple[ThreadPoolExecutor, threading.Semaphore]:
    """The threads that help a caller, and how many are free. Threads do not survive a fork."""
    return ThreadPoolExecutor(max(THREADS - 1, 1)), threading.Semaphore(THREADS - 1)


@contextmanager
def reserving(wanted: int) -> Iterator[int]:
    """Take up to so many of the free cores for a while. Gives their number."""
    free = _pool(os.getpid())[1]
    taken = sum(free.acquire(blocking=False) for _ in range(min(wanted, THREADS - 1)))
    try:
        yield taken
    finally:
        for _ in range(taken):
            free.release()


def thread_map(function: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """Apply `function` to every item, with the help of any threads that are free.

    The caller works too, and waits only for items that a helper has begun: on a virtual machine,
    waking a thread can take longer than the work.
    """
    results: list[Any] = [None] * len(items)
    waiting = deque(enumerate(items))

    def work() -> None:
        try:
            while entry := _next_of(waiting):
                results[entry[0]] = function(entry[1])
        finally:
            waiting.clear()  # after an error, the others stop too

    with reserving(len(items) - 1) as count:
        helpers = [_pool(os.getpid())[0].submit(work) for _ in range(count)]
        try:
            work()
        finally:
            begun = wait([helper for helper in helpers if not helper.cancel()]).done
        for helper in begun:
            helper.result()
    return results


def _next_of(waiting: deque[_T]) -> _T | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


@contextmanager
def single_blas() -> Iterator[None]:
    """Keep BLAS on one thread for a while: its idle threads spin, and would starve the loops.

    The limit may be the whole process's, and only the thread that set it can be sure to lift it.
    So one caller holds it at a time, and those that overlap with it leave it alone.
    """
    if not _BLAS_LIMIT.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _BLAS_LIMIT.release()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def beside(job: Callable[[], _R]) -> Iterator[Callable[[], _R]]:
    """Run `job` on a thread of its own while the block runs. Gives a function for its result."""
    with ThreadPoolExecutor(1) as thread:
        yield thread.submit(job).result
