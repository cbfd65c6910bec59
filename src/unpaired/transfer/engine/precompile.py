"""The operator's loops that a second process compiles on a command's first run."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from unpaired._compile import is_cached
from unpaired._second_process import running_module
from unpaired.geometry.gram import gram
from unpaired.geometry.rows import Rows, row_products, row_sums, systematic_draws
from unpaired.geometry.softmax import softmax_rows
from unpaired.geometry.spaces import Euclidean
from unpaired.solvers.all_pairs import one_batch, propagate_all
from unpaired.solvers.cycles import correct_for_cycles
from unpaired.solvers.emml import Descent
from unpaired.transfer.engine import tile_products as tiles


def compiling_ahead(one_to_one: bool) -> AbstractContextManager[None]:
    """Run the second process while the block runs, unless the loops are cached already.

    Without `one_to_one`, only those of the independent likelihood are compiled.
    """
    cached = is_cached(tiles.independent_sums)
    return running_module(not cached, __name__, *["one-to-one"] * one_to_one)


def compile_loops(one_to_one: bool) -> None:
    """Call each loop on one point, with the types that a fit in single precision gives it."""
    index, ones = np.arange(2, dtype=np.int64), np.ones(8)
    support = tiles.Support(index.astype(np.uint64), np.zeros(1, np.uint16))
    rows, core = Rows(*support, np.ones((1, 8), np.float32)), np.ones((1, 8, 8), np.float32)
    work, partners = tiles.workspace(8, 8, np.float32), tiles.Partners(index, index[:1])
    pairs, base = one_batch(np.ones((1, 1)), 1.0, 1.0), rows.values[0]

    def independent() -> None:
        tiles.independent_sums(rows, rows, index, support, core, base, support, core.copy(), work)

    def descent() -> None:
        steps = Descent(np.ones((1, 8)), index[:1], ones[:1])
        steps.step(0.0, steps.point)
        steps.levels(steps.point)
        tiles.row_maxima(steps.point)

    def conclusion() -> None:
        row_products(rows, ones)
        gram(rows, rows, ones, (8, 8))
        systematic_draws(rows, ones, 1)

    def kernels() -> None:
        softmax_rows(Euclidean(), np.ones((8, 1)), 1.0, ones, np.ones((1, 1)), 0.1, np.float32)

    def on_pairs() -> None:
        tiles.pair_gradient(rows, rows, partners, ones, support, core.copy(), work)
        tiles.pair_densities(rows, rows, partners, support, core, work)
        row_sums(rows, ones[:1], 8)

    def beliefs() -> None:
        correct_for_cycles(pairs, propagate_all(pairs), None, 0.1, 1)

    def splines() -> None:
        from unpaired.flow.precompile import slow_loops

        loop, signature = next(slow_loops())
        loop.compile(signature)

    # A fit with one-to-one pairs begins with the local law, which leaves time for more.
    jobs: list[Callable[[], None]] = [independent, descent, conclusion]
    for job in [splines, on_pairs, beliefs, *jobs, kernels] if one_to_one else jobs:
        job()


if __name__ == "__main__":
    compile_loops("one-to-one" in sys.argv)
