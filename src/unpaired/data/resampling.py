"""Folds and resamples of batches.

Frames of one movie are not independent, so both are made of contiguous blocks.
"""

import numpy as np

from unpaired._types import Indices
from unpaired.data.batches import Batches, layout_of
from unpaired.data.runs import ranges

FEW_BLOCKS = 10  # with fewer, their spread is itself uncertain by a quarter
_STARTS_A_LAG = 5
_PLENTY, _ENOUGH_BATCHES = 20_000, 40  # points and batches that thinning must leave


def without_overlap(batches: Batches) -> tuple[Batches, int]:
    """Every so many batches, and how many. Those within a fifth of a lag repeat each other."""
    _, _, frames, groups = layout_of(batches)
    steps = np.diff(frames)[np.diff(groups) == 0]
    if not (batches.lag and len(steps)):
        return batches, 1
    stride = batches.lag / _STARTS_A_LAG / max(np.median(steps), 1)
    stride = int(min(stride, len(batches.targets) / _PLENTY, len(batches) / _ENOUGH_BATCHES))
    return (
        (batches.take(np.arange(0, len(batches), stride)), stride) if stride > 1 else (batches, 1)
    )


def contiguous_folds(batches: Batches, count: int) -> list[tuple[Indices, Indices]]:
    """Split into up to `count` (training, held-out) pairs of batch indices.

    Training batches keep more than a lag away from the held-out ones of their movie, so the two
    never share a frame or span the same time. Folds left without training data are omitted.
    """
    folds = []
    order = np.lexsort((layout_of(batches).frames, layout_of(batches).groups))
    frames, groups = layout_of(batches).frames, layout_of(batches).groups
    for held_out in np.array_split(order, min(count, len(batches))):
        training = np.ones(len(batches), bool)
        training[held_out] = False
        for edge in (held_out[0], held_out[-1]):
            training &= (groups != groups[edge]) | (abs(frames - frames[edge]) > (batches.lag or 0))
        if training.any():
            folds.append((np.flatnonzero(training), np.sort(held_out)))
    return folds


def block_length(batches: Batches, growing: bool = True) -> int:
    """How many consecutive batches to treat as one independent unit.

    It is 1 for batches that are not from a movie. In a movie it spans two lags. If `growing`,
    it also grows with the cube root of the movie's length, the usual rate for a block bootstrap.
    """
    same_movie = np.diff(layout_of(batches).groups) == 0
    if batches.lag is None or not same_movie.any():
        return 1
    step = max(float(np.median(np.diff(layout_of(batches).frames)[same_movie])), 1.0)
    length = len(batches) / (np.sum(~same_movie) + 1)
    return int(np.ceil(min(max(2 * batches.lag / step, 2 * growing * length ** (1 / 3)), length)))


def block_resample(count: int, length: int, rng: np.random.Generator) -> Indices:
    """Draw `count` batch indices as circular blocks of `length` consecutive ones."""
    starts = rng.integers(count, size=-(-count // length))
    return ranges(starts, np.full(len(starts), length))[:count] % count
