"""Running folds and resamples side by side."""

from collections.abc import Callable, Sequence
from typing import Any

from joblib import Parallel, delayed, parallel_config

from unpaired._compile import THREADS


def run_jobs(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], client: Any = None
) -> list[Any]:
    """Call `function` with each tuple of arguments through joblib.

    Jobs go to the Dask `client` if there is one. Otherwise they run on threads, unless the caller
    has chosen another backend with `joblib.parallel_config`.
    """
    calls = (delayed(function)(*job) for job in jobs)
    if client is None:
        return Parallel(n_jobs=min(THREADS, len(jobs)), prefer="threads")(calls)
    with parallel_config(backend="dask", client=client):
        return Parallel(n_jobs=-1, batch_size=1)(calls)
