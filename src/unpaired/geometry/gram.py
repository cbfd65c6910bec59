"""Gram matrices of sparse kernel rows."""

import numpy as np
from scipy.sparse import bsr_array

from unpaired._compile import compiled
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import ranges
from unpaired.geometry.lanes import WIDTH, load, store
from unpaired.geometry.rows import Rows, row_products

_RUN = 512


def gram(left: Rows, right: Rows, divisor: Vector, shape: tuple[int, int]) -> bsr_array:
    """Σ_j left_jᵀ right_j / (right_j · divisor).

    Rows are taken in runs that lie close together, so each run is a small dense product.
    """
    masses, starts = (
        left.values @ np.ones(WIDTH, left.values.dtype),
        left.offsets[:-1].astype(np.int64),
    )
    peaks = np.repeat(np.maximum.reduceat(masses, starts), np.diff(left.offsets).astype(np.int64))
    order = np.argsort(np.maximum.reduceat(left.blocks * (masses == peaks), starts), kind="stable")
    roots = (np.maximum(row_products(right, divisor), 1e-25) ** -0.5).astype(right.values.dtype)
    slots = np.full((shape[0] // WIDTH, shape[1] // WIDTH), -1, np.int32)
    runs = np.array_split(order, len(order) // _RUN + 1)
    layouts = [(_blocks_in(left, run), _blocks_in(right, run)) for run in runs]
    for down, across in layouts:
        slots[np.ix_(down, across)] = 0
    rows, columns = np.nonzero(slots == 0)
    slots[rows, columns] = np.arange(len(rows))
    tiles = np.zeros((len(rows), WIDTH, WIDTH))
    for run, (down, across) in zip(runs, layouts, strict=True):
        scaled = _dense(right, run, across) * roots[run, None]
        # BLAS does half the work for the product of an array with itself.
        other = scaled if left is right else _dense(left, run, down) * roots[run, None]
        product = (other.T @ scaled).reshape(len(down), WIDTH, -1, WIDTH)
        _add_tiles(product, slots[np.ix_(down, across)], tiles)
    used = tiles.reshape(len(tiles), -1).any(axis=1)
    offsets = np.searchsorted(rows[used], np.arange(len(slots) + 1))
    return bsr_array(
        (tiles[used], columns[used].astype(np.int32), offsets.astype(np.int32)), shape=shape
    )


def _entries(rows: Rows, chosen: Indices) -> tuple[Indices, Indices]:
    """The entries of some rows, and how many each has."""
    starts, stops = rows.offsets[chosen].astype(np.int64), rows.offsets[chosen + 1].astype(np.int64)
    return ranges(starts, stops - starts), stops - starts


def _blocks_in(rows: Rows, chosen: Indices) -> Indices:
    return np.flatnonzero(np.bincount(rows.blocks[_entries(rows, chosen)[0]]))


def _dense(rows: Rows, chosen: Indices, blocks: Indices) -> Matrix:
    entries, sizes = _entries(rows, chosen)
    columns = np.zeros(blocks[-1] + 1, np.int64)
    columns[blocks] = np.arange(len(blocks))
    dense = np.zeros((len(chosen) * len(blocks), WIDTH), rows.values.dtype)
    places = np.repeat(len(blocks) * np.arange(len(chosen)), sizes) + columns[rows.blocks[entries]]
    dense[places] = rows.values.take(entries, axis=0)
    return dense.reshape(len(chosen), -1)


@compiled
def _add_tiles(product: Matrix, slots: Matrix, tiles: Matrix) -> None:
    for a in range(slots.shape[0]):
        for lane in range(WIDTH):
            for b in range(slots.shape[1]):
                to, at = WIDTH * slots[a, b] + lane, (WIDTH * a + lane) * slots.shape[1] + b
                store(tiles, to, load(tiles, to, tiles) + load(product, at, tiles))
