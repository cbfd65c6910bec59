"""Cubic B-splines on a lattice in 1 to 3 dimensions, and their banded normal equations.

The loops treat every lattice as three-dimensional, with leading axes of a single node.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np

from unpaired._compile import compiled
from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.extent import Extent
from unpaired.flow.fields.basis import basis_at
from unpaired.flow.fields.gram import add_samples

_RANGE = 0.5  # of the lattice's length: beyond it, a field without data falls back to zero
_TABLE_CELLS = (24, 10, 5)  # at least, on each axis, by dimension
_IN_CACHE = 8192  # points, which are visited in the order of their cells


@dataclass(frozen=True)
class Lattice:
    """Equal cells from the origin on. A field has one coefficient at each node."""

    cells: tuple[int, ...]
    widths: tuple[float, ...]
    periodic: tuple[bool, ...]

    @classmethod
    def over(cls, extent: Extent, count: float) -> "Lattice":
        """About `count` cells over an extent, as near to cubes as its shape allows."""
        size, thick = extent.size, np.ones(len(extent.size), bool)
        for _ in size:
            width = (size[thick].prod() / max(count, 1)) ** (1 / thick.sum())
            thick = size >= width * (1 - 1e-9)
        cells = np.maximum(np.rint(size / width), np.where(extent.periodic, 4, 1)).astype(int)
        widths = np.where(extent.periodic, size / cells, np.maximum(size / cells, 0.7 * width))
        return cls(*(tuple(array.tolist()) for array in (cells, widths, extent.periodic)))

    @cached_property
    def nodes(self) -> tuple[int, ...]:
        """The number of distinct nodes on each axis."""
        return tuple(n if p else n + 3 for n, p in zip(self.cells, self.periodic, strict=True))

    @cached_property
    def unknowns(self) -> Indices:
        """Each node's place among the unknowns, numbered so that the band is narrow.

        A periodic axis repeats its first three nodes at the end, and is folded in two.
        """
        places, stride = np.zeros([n + 3 for n in self.cells], np.int64), 1
        for axis in np.argsort(np.array(self.nodes) / np.where(self.periodic, 2, 1), kind="stable"):
            count = self.nodes[axis]
            along = np.arange(self.cells[axis] + 3) % count
            if self.periodic[axis]:
                along = np.minimum(2 * along, 2 * (count - along) - 1)
            np.moveaxis(places, axis, -1)[...] += stride * along
            stride *= count
        return places.reshape((1,) * (3 - places.ndim) + places.shape)

    @cached_property
    def band_shape(self) -> tuple[int, int]:
        """The unknowns, and the diagonals from the main one down that can be non-zero."""
        window = [min(n, 4) for n in self.unknowns.shape]
        cells = np.lib.stride_tricks.sliding_window_view(self.unknowns, window)
        return math.prod(self.nodes), int(np.ptp(cells, axis=(3, 4, 5)).max()) + 1

    def locate(self, points: Matrix) -> Matrix:
        """Coordinates in cells, on three axes. Points beyond the lattice move to its edge."""
        return _locate(
            np.ascontiguousarray(points), *map(np.array, (self.widths, self.cells, self.periodic))
        )

    def normal_equations(
        self, places: Matrix, weights: Vector, values: Matrix
    ) -> tuple[Matrix, Matrix]:
        """The weighted Gram matrix as a lower band, and the right-hand sides."""
        band = np.zeros(self.band_shape)
        sides = np.zeros((self.band_shape[0], values.shape[1]))
        block = max(_IN_CACHE, 5 * 4 ** len(self.cells) * math.prod(self.cells))
        for start in range(0, len(places), block):
            rows = slice(start, start + block)
            add_samples(places[rows], weights[rows], values[rows], self.unknowns, band, sides)
        return band, sides

    def spread(self, solution: Matrix) -> Matrix:
        """The solved unknowns as coefficients at the nodes, one channel after another."""
        return np.ascontiguousarray(solution.T[:, self.unknowns])

    @cached_property
    def divided(self) -> "Lattice":
        """The same box in cells small enough to tabulate a fit's variance.

        That soars towards the box's corners, so in a few large cells it cannot be interpolated.
        """
        parts = -(-_TABLE_CELLS[len(self.cells) - 1] // np.array(self.cells))
        cells, widths = parts * self.cells, self.widths / parts
        return Lattice(tuple(cells.tolist()), tuple(widths.tolist()), self.periodic)

    def divide(self, coefficients: Matrix) -> Matrix:
        """The coefficients of the same splines on the `divided` lattice."""
        for axis, cells in enumerate(zip(self.cells, self.divided.cells, strict=True)):
            at = axis - len(self.cells)
            if cells[0] != cells[1]:
                coefficients = (coefficients.swapaxes(at, -1) @ _subdivision(*cells)).swapaxes(
                    at, -1
                )
        return np.ascontiguousarray(coefficients)

    def variances(self, factor: Matrix) -> Matrix:
        """A fit's variance at the corners of the `divided` cells, from its Cholesky factor."""
        counts = np.array((0,) * (3 - len(self.cells)) + self.divided.cells) + 1
        corners = _corner_variances(_band_of_inverse(factor), self.unknowns, counts)
        return corners[
            np.ix_(*(np.arange(-1, n + 1).clip(0, n - 1) if n > 1 else [0] for n in counts))
        ]


@lru_cache(maxsize=64)
def _subdivision(cells: int, finer: int) -> Matrix:
    """Each B-spline on so many cells as a sum of those on `finer` ones."""
    places = np.linspace(0, 1, 4 * finer + 1)
    coarse, fine = (_cubic(places[:, None] * n - np.arange(-1, n + 2)) for n in (cells, finer))
    return np.linalg.lstsq(fine, coarse, rcond=None)[0].T


def _cubic(offsets: Matrix) -> Matrix:
    outer, inner = (np.maximum(reach - np.abs(offsets), 0) ** 3 for reach in (2, 1))
    return (outer - 4 * inner) / 6


def evaluate(coefficients: Matrix, places: Matrix, knots: Vector, linear: bool = False) -> Matrix:
    """A field's channels at located points, and between the `knots` of its first axis.

    `coefficients` has the shape (knots, channels, *nodes). They are interpolated if `linear`.
    """
    return _evaluate(coefficients, places, knots, linear)


@lru_cache(maxsize=16)
def roughness(lattice: Lattice, order: int) -> tuple[Indices, Vector]:
    """The mean squared derivative of this order, as flat places in a band and their values.

    Lengths count in the lattice's longest side. Lower orders enter as in a Matérn prior.
    """
    widths = np.array(lattice.widths) / max(np.multiply(lattice.widths, lattice.cells))
    squares = [
        [_squared_difference(count, wraps, k) / width ** (2 * k) for k in range(order + 1)]
        for count, wraps, width in zip(lattice.nodes, lattice.periodic, widths, strict=True)
    ]
    total = 0.0
    for orders in itertools.product(range(order + 1), repeat=len(widths)):
        if (rest := order - sum(orders)) >= 0:
            ways = math.factorial(order) / math.prod(map(math.factorial, (*orders, rest)))
            parts = [square[k] for square, k in zip(squares, orders, strict=True)]
            total = total + ways / _RANGE ** (2 * rest) * reduce(np.multiply.outer, parts)
    # `total` has the axes (node, offset) for each axis of space.
    unknowns = lattice.unknowns.reshape(lattice.unknowns.shape[-len(widths) :])
    rows, columns = [], []
    for axis, count in enumerate(lattice.nodes):
        shape = [1] * 2 * len(widths)
        shape[2 * axis : 2 * axis + 2] = count, 7
        node, offset = np.meshgrid(np.arange(count), np.arange(-3, 4), indexing="ij")
        rows.append(((node + offset) % count).reshape(shape))
        columns.append(node.reshape(shape))
    row, column = unknowns[tuple(rows)], unknowns[tuple(columns)]
    kept = (total != 0) & (row >= column)
    flat = (column * lattice.band_shape[1] + row - column)[kept]
    return flat, np.asarray(total)[kept] / math.prod(lattice.cells)


def _squared_difference(count: int, wraps: bool, order: int) -> Matrix:
    """DᵀD for differences of this order, as each node's entries at the offsets −3 to 3."""
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    entries, starts = np.zeros((count, 7)), np.arange(count if wraps else count - order)
    for a, b in itertools.product(range(order + 1), repeat=2):
        entries[(starts + a) % count, 3 + b - a] += stencil[a] * stencil[b]
    return entries


@compiled
def _locate(points: Matrix, widths: Vector, cells: Indices, periodic: Vector) -> Matrix:
    places, first = np.zeros((len(points), 3)), 3 - len(widths)
    for i in range(len(points)):
        for axis in range(len(widths)):
            at = points[i, axis] / widths[axis]
            if periodic[axis]:
                at -= cells[axis] * np.floor(at / cells[axis])
            places[i, first + axis] = min(max(at, 0.0), cells[axis] * (1 - 1e-12))
    return places


@compiled
def _evaluate(coefficients: Matrix, places: Matrix, knots: Vector, linear: bool) -> Matrix:
    count, channels, n0, n1, n2 = coefficients.shape
    flat, out = coefficients.ravel(), np.zeros((len(places), channels))
    skip = 1 if linear else 0
    from0, to0 = (skip, 4 - skip) if n0 > 1 else (0, 1)
    from1, to1 = (skip, 4 - skip) if n1 > 1 else (0, 1)
    for i in range(len(places)):
        p0, p1, p2 = places[i, 0], places[i, 1], places[i, 2]
        b0, b1, b2 = basis_at(p0, n0, linear), basis_at(p1, n1, linear), basis_at(p2, n2, linear)
        corner = (int(p0) * n1 + int(p1)) * n2 + int(p2)
        at = min(max(knots[i], 0.0), count - 1.0) if count > 1 else 0.0
        for knot in range(int(at), int(np.ceil(at)) + 1):
            share = 1.0 - abs(at - knot)
            for channel in range(channels):
                base, total = (knot * channels + channel) * n0 * n1 * n2 + corner, 0.0
                for a in range(from0, to0):
                    plane = 0.0
                    for b in range(from1, to1):
                        k = np.uint64(base + (a * n1 + b) * n2)
                        plane += b1[b] * (
                            b2[0] * flat[k]
                            + b2[1] * flat[k + np.uint64(1)]
                            + b2[2] * flat[k + np.uint64(2)]
                            + b2[3] * flat[k + np.uint64(3)]
                        )
                    total += b0[a] * plane
                out[i, channel] += share * total
    return out


@compiled
def _band_of_inverse(factor: Matrix) -> Matrix:
    """The entries of (L Lᵀ)⁻¹ within the band of L, by Takahashi's recurrence."""
    count, width = factor.shape
    inverse = np.zeros((count, width))
    for j in range(count - 1, -1, -1):
        reach = min(width, count - j)
        column, out = factor[j, 1:reach] / factor[j, 0], inverse[j, 1:reach]
        for a in range(reach - 1):
            known, later, rest = inverse[j + 1 + a, 1:], column[a + 1 :], out[a + 1 :]
            total, own = inverse[j + 1 + a, 0] * column[a], column[a]
            for b in range(len(later)):
                total += known[b] * later[b]
            for b in range(len(later)):
                rest[b] -= known[b] * own
            out[a] -= total
        inverse[j, 0] = 1.0 / factor[j, 0] ** 2
        for a in range(reach - 1):
            inverse[j, 0] -= column[a] * out[a]
    return inverse


@compiled
def _corner_variances(inverse: Matrix, unknowns: Indices, counts: Indices) -> Matrix:
    n0, n1, n2 = unknowns.shape
    out = np.zeros((counts[0], counts[1], counts[2]))
    place, basis = np.empty(64, np.int64), np.empty(64)
    for c0, c1, c2 in np.ndindex(out.shape):
        p0 = min(c0 * (n0 - 3) / max(counts[0] - 1, 1) + 1e-12, n0 - 3 - 1e-9) * (n0 > 1)
        p1 = min(c1 * (n1 - 3) / max(counts[1] - 1, 1) + 1e-12, n1 - 3 - 1e-9) * (n1 > 1)
        p2 = min(c2 * (n2 - 3) / (counts[2] - 1) + 1e-12, n2 - 3 - 1e-9)
        b0, b1, b2 = basis_at(p0, n0, False), basis_at(p1, n1, False), basis_at(p2, n2, False)
        used = 0
        for n in range(64):
            a, b, c = n // 16, n // 4 % 4, n % 4
            if b0[a] * b1[b] * b2[c] > 1e-20:
                place[used] = unknowns[int(p0) + a, int(p1) + b, int(p2) + c]
                basis[used] = b0[a] * b1[b] * b2[c]
                used += 1
        total = 0.0
        for m in range(used):
            row = 0.5 * basis[m] * inverse[place[m], 0]
            for n in range(m):
                first, apart = (
                    np.uint64(min(place[m], place[n])),
                    np.uint64(abs(place[m] - place[n])),
                )
                row += basis[n] * inverse[first, apart]
            total += 2 * basis[m] * row
        out[c0, c1, c2] = total
    return out
