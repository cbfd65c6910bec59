"""How hot loops are compiled and spread over threads.

Loops release the GIL and run on Python threads. Numba's own `parallel=True` compiles several
times slower, and its default thread pool is unsafe under joblib threads, Dask and `fork`.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import ThreadpoolController

_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T")
_R = TypeVar("_R")

THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
_PREFIX = "unpaired-loop"
_ARITHMETIC: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


def compiled(function: _F) -> _F:
    """Compile with Numba: cached on disk, without the GIL, free to reorder sums."""
    return cast(_F, numba.njit(cache=True, nogil=True, **_ARITHMETIC)(function))


def inlined(function: _F) -> _F:
    """Compile a small function that allocates nothing, for use inside `compiled` loops only."""
    bare: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(_F, numba.njit(forceinline=True, **bare, **_ARITHMETIC)(function))


@cache
def _executor(process: int) -> ThreadPoolExecutor:
    """One pool per process id, since threads do not survive a fork."""
    return ThreadPoolExecutor(THREADS, thread_name_prefix=_PREFIX)


def thread_map(function: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """Apply `function` to every item, in order, on the shared threads."""
    nested = threading.current_thread().name.startswith(_PREFIX)
    if nested or THREADS == 1 or len(items) < 2:
        return [function(item) for item in items]
    return list(_executor(os.getpid()).map(function, items))


def single_blas() -> AbstractContextManager[Any]:
    """Keep BLAS on one thread for a while: its idle threads spin, and would starve the loops."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
