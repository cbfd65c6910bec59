"""The loops of a flow that a second process compiles, on the command's first run."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import numba
import numpy as np

from unpaired._compile import is_cached
from unpaired._second_process import running_module
from unpaired.flow.fields import gram


def compiling_flow_ahead() -> AbstractContextManager[None]:
    """Run that process while the block runs, unless the loops are cached already."""
    return running_module(not is_cached(gram._add_samples), __name__)


def slow_loops() -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Those that take longest to compile, with their signatures, in the order that a fit needs.

    Each is imported only when its turn comes, so that the first is ready in time.
    """
    vector, matrix, indices = np.zeros(1), np.zeros((1, 1)), np.zeros(1, np.int64)

    def types(*examples: Any) -> tuple[Any, ...]:
        return tuple(map(numba.typeof, examples))

    nodes = indices.reshape(1, 1, 1)
    yield gram._add_samples, types(matrix, vector, matrix, nodes, matrix, vector, matrix, matrix)

    from unpaired.flow.pairing import patterns
    from unpaired.geometry.cells import CellTable

    cells = CellTable(matrix, indices, indices, indices, vector, vector)
    yield patterns._search, types(cells, cells, matrix, indices, vector, *[1.0] * 5)

    from unpaired.solvers import sampling

    graph, state = (indices, indices, indices, vector, vector), indices.astype(np.uint64)
    yield sampling._sample, types(*graph, indices, indices, 1, state, vector)


if __name__ == "__main__":
    for loop, signature in slow_loops():
        loop.compile(signature)
