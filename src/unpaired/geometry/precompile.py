"""The neighbour search, which a second process compiles while a command's first run reads."""

from contextlib import AbstractContextManager

import numpy as np

from unpaired._compile import is_cached
from unpaired._second_process import running_module
from unpaired.geometry import cells


def compiling_search_ahead() -> AbstractContextManager[None]:
    """Run that process while the block runs, unless the search is cached already."""
    return running_module(not is_cached(cells._close_pairs), __name__)


def compile_search() -> None:
    """Search one point for itself."""
    point, index, ones = np.zeros((1, 3)), np.arange(2, dtype=np.int64), np.ones(3)
    table = cells.CellTable(point, index[:1], index, ones.astype(np.int64), ones, 0 * ones)
    cells.close_pairs(table, point, index[:1], point + 1)


if __name__ == "__main__":
    compile_search()
