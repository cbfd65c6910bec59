"""Sparse rows of a kernel, stored in blocks of eight neighbouring anchors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unpaired._compile import compiled, inlined
from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.lanes import WIDTH, load, repeat, store, total

_OWN_MAPPING = 33 * 2**20  # bytes


class Rows(NamedTuple):
    """Row j holds the entries `offsets[j]:offsets[j + 1]`, each a block of eight values."""

    offsets: Indices  # uint64; unsigned indices spare Numba its test for negative ones
    blocks: Indices  # uint16: which eight anchors an entry covers
    values: Matrix  # (entries, 8)

    @property
    def nbytes(self) -> int:
        """The memory in use."""
        return sum(part.nbytes for part in self)

    def run(self, start: int, stop: int) -> "Rows":
        """A view of some consecutive rows."""
        return self._replace(offsets=self.offsets[start : stop + 1])


def returnable(rows: Rows) -> Rows:
    """The same rows, in memory that goes back to the system when they are freed.

    Allocators keep blocks of up to 32 MiB in a heap, where holes between long-lived rows can waste
    half as much again. A larger block is mapped on its own, and costs only the pages it touches.
    """
    if not _OWN_MAPPING / 4 < rows.values.nbytes < _OWN_MAPPING:
        return rows
    block = np.empty((_OWN_MAPPING // rows.values[0].nbytes, WIDTH), rows.values.dtype)
    block[: len(rows.values)] = rows.values
    return rows._replace(values=block[: len(rows.values)])


def concatenate(parts: list[Rows]) -> Rows:
    """The rows of all parts, in order."""
    sizes = np.concatenate([np.zeros(1, np.uint64), *(np.diff(part.offsets) for part in parts)])
    blocks = np.concatenate([part.blocks for part in parts])
    return Rows(np.cumsum(sizes), blocks, np.concatenate([part.values for part in parts]))


def batch_means(rows: Rows, batch_offsets: Indices, width: int) -> Rows:
    """The mean row of each batch. `width` is the padded number of anchors."""
    means = Rows(np.zeros(len(batch_offsets), np.uint64), *map(np.empty_like, rows[1:]))
    _merge(rows, batch_offsets, np.zeros((width // WIDTH, WIDTH), rows.values.dtype), means)
    used = int(means.offsets[-1])
    return Rows(means.offsets, means.blocks[:used].copy(), means.values[:used].copy())


@inlined
def dot_row(rows: Rows, j: int, dense: Vector) -> float:
    """Row j times a dense vector."""
    products = repeat(0.0, dense)
    for entry in range(rows.offsets[j], rows.offsets[j + 1]):
        products = products + load(rows.values, entry, dense) * load(
            dense, rows.blocks[entry], dense
        )
    return total(products)


@inlined
def add_row(rows: Rows, j: int, factor: float, dense: Vector) -> None:
    """Add a multiple of row j to a dense vector."""
    factors = repeat(factor, dense)
    for entry in range(rows.offsets[j], rows.offsets[j + 1]):
        block = rows.blocks[entry]
        store(dense, block, load(dense, block, dense) + factors * load(rows.values, entry, dense))


@compiled
def row_products(rows: Rows, dense: Vector) -> Vector:
    """rows · dense."""
    out = np.empty(len(rows.offsets) - 1)
    for j in range(len(out)):
        out[j] = dot_row(rows, j, dense)
    return out


def matrix_products(rows: Rows, dense: Matrix) -> Matrix:
    """rows · dense, for a real or complex vector or matrix."""
    return _by_column(lambda column: row_products(rows, column), dense)


def _by_column(linear: Callable[[Vector], Vector], values: Matrix) -> Matrix:
    columns = np.array(values.reshape(len(values), -1).T, order="C")
    images = [linear(np.array(column.real, np.float64)) for column in columns]
    if np.iscomplexobj(values):
        images = [
            real + 1j * (linear(column.imag.copy()) if column.imag.any() else 0)
            for real, column in zip(images, columns, strict=True)
        ]
    return np.column_stack(images).reshape(len(images[0]), *values.shape[1:])


@compiled
def row_sums(rows: Rows, factors: Vector, width: int) -> Vector:
    """factors · rows."""
    out = np.zeros(width)
    for j in range(len(factors)):
        add_row(rows, j, factors[j], out)
    return out


@compiled
def rescaled_sums(rows: Rows, scalings: Vector) -> tuple[float, Vector]:
    """With z = rows · scalings: Σ log z, and the column sums of rows / z."""
    logs, sums = 0.0, np.zeros(len(scalings))
    for j in range(len(rows.offsets) - 1):
        z = dot_row(rows, j, scalings)
        logs += np.log(z)
        add_row(rows, j, 1.0 / z, sums)
    return logs, sums


@compiled
def systematic_draws(rows: Rows, totals: Vector, count: int) -> Matrix:
    """For each column, `count` row numbers drawn in proportion to its entries, or −1."""
    draws = np.full((len(totals), count), -1)
    passed, drawn = np.zeros(len(totals)), np.zeros(len(totals), np.int64)
    for j in range(len(rows.offsets) - 1):
        for entry in range(rows.offsets[j], rows.offsets[j + 1]):
            for lane in range(WIDTH):
                k = np.uint64(WIDTH * rows.blocks[entry] + lane)
                passed[k] += rows.values[entry, lane] * count
                while passed[k] > (drawn[k] + 0.5) * totals[k] and drawn[k] < count:
                    draws[k, drawn[k]] = j
                    drawn[k] += 1
    return draws


@compiled
def _merge(rows: Rows, batch_offsets: Indices, dense: Matrix, means: Rows) -> None:
    used = 0
    for batch in range(len(batch_offsets) - 1):
        start, stop = batch_offsets[batch], batch_offsets[batch + 1]
        for j in range(start, stop):
            add_row(rows, j, 1.0 / (stop - start), dense)
        for block in range(len(dense)):
            if total(load(dense, block, dense)) > 0:
                means.blocks[used] = block
                store(means.values, used, load(dense, block, dense))
                store(dense, block, repeat(0.0, dense))
                used += 1
        means.offsets[batch + 1] = used
