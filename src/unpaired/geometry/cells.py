"""The neighbour search: the points near given places, batch by batch, from a table of cells.

The table wraps around on every axis. That serves periodic axes, and keeps it small on the others.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from unpaired._compile import compiled, inlined
from unpaired._memory import require_memory
from unpaired._types import Indices, Matrix, Vector

if TYPE_CHECKING:  # compiling ahead starts sooner without its imports
    from unpaired.geometry.field import FieldOfView

_SPARE = 1.2  # room for more pairs than the centres so far foretell
_GROWTH = 16  # the most that the room grows at once, since the first centres may be crowded


class CellTable(NamedTuple):
    """Points filed by batch and cell. Points, counts and periods are padded to three axes."""

    points: Matrix  # in the order of the cells
    rows: Indices  # where each of them came from
    starts: Indices
    counts: Indices
    widths: Vector
    periods: Vector  # 0 where an axis does not wrap


def file_points(points: Matrix, offsets: Indices, field: "FieldOfView", width: float) -> CellTable:
    """Sort the points of each batch, in local coordinates, into cells about `width` wide.

    Batch `b` holds the rows from `offsets[b]` up to `offsets[b + 1]`.
    """
    counts = np.maximum(np.floor(field.size / width) + ~field.periodic, 1)
    while counts.prod() > 4 * len(points) / (len(offsets) - 1) + 1:
        counts[counts.argmax()] //= 2
    widths = np.where(field.periodic, field.size / counts, width)
    padded = np.r_[counts, np.ones(3 - len(counts))].astype(np.int64)
    rows, starts = _file(points, offsets, padded, widths)
    periods, filed = np.zeros(3), np.zeros((len(points), 3))
    periods[: len(widths)], filed[:, : len(widths)] = (
        field.size * field.periodic,
        points.take(rows, 0),
    )
    return CellTable(filed, rows, starts, padded, widths, periods)


def close_pairs(
    cells: CellTable, centres: Matrix, batches: Indices, reach: Matrix
) -> tuple[Indices, Indices, Matrix]:
    """For each centre, the points of its batch in the ellipse with the half-axes `reach`.

    Returns the centre and the point of each pair, and the step from one to the other.
    """
    done, count, room, dimension = 0, 0, 4 * len(centres) + len(cells.rows), centres.shape[1]
    pairs = np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, dimension))
    while done < len(centres):
        require_memory(8 * (2 + dimension) * room, f"{room:.2g} close pairs", "Use a shorter lag.")
        earlier = pairs
        pairs = np.empty(room, np.int64), np.empty(room, np.int64), np.empty((room, dimension))
        for new, old in zip(pairs, earlier, strict=True):
            new[:count] = old[:count]
        done, count = _close_pairs(cells, centres, batches, reach, done, count, *pairs)
        foreseen = _SPARE * count * len(centres) / max(done, 1)
        room = int(np.clip(foreseen, 1.5 * room, _GROWTH * room))
    return pairs[0][:count], pairs[1][:count], pairs[2][:count]


@inlined
def gather(
    cells: CellTable,
    batch: int,
    centres: Matrix,
    reach: Matrix,
    row: int,
    found: Indices,
    steps: Matrix,
    at: int,
) -> int:
    """Write one ellipse's points and steps from `at` on. Returns their end, or −1 if no room."""
    points, rows, starts, counts, widths, periods = cells
    d = centres.shape[1]
    low0, span0, x0, r0 = _span(centres, reach, row, widths, counts, 0)
    low1, span1, x1, r1 = _span(centres, reach, row, widths, counts, 1)
    low2, span2, x2, r2 = _span(centres, reach, row, widths, counts, 2)
    p0, p1, p2 = periods[0], periods[1], periods[2]
    wraps = p0 + p1 + p2 > 0
    for c in range(low2, low2 + span2):
        plane = batch * counts[2] + (c if c < counts[2] else c - counts[2])
        for b in range(low1, low1 + span1):
            line = (plane * counts[1] + (b if b < counts[1] else b - counts[1])) * counts[0]
            first, last = low0, low0 + span0
            while last > 0:  # a row of cells is one run of points, or two if it wraps
                begin, end = starts[line + first], starts[line + min(last, counts[0])]
                if at + end - begin > len(found):
                    return -1
                for point in range(np.uint64(begin), np.uint64(end)):
                    s0, s1, s2 = points[point, 0] - x0, points[point, 1] - x1, points[point, 2] - x2
                    if wraps:
                        s0, s1, s2 = _wrapped(s0, p0), _wrapped(s1, p1), _wrapped(s2, p2)
                    found[at], steps[at, 0] = rows[point], s0  # a branch would be mispredicted
                    if d > 1:
                        steps[at, 1] = s1
                    if d > 2:
                        steps[at, 2] = s2
                    at += (s0 * r0) ** 2 + (s1 * r1) ** 2 + (s2 * r2) ** 2 <= 1.0
                first, last = 0, last - counts[0]
    return at


@inlined
def _wrapped(step: float, period: float) -> float:
    return step - period * np.rint(step / period) if period > 0 else step


@inlined
def _span(
    centres: Matrix, reach: Matrix, row: int, widths: Vector, counts: Indices, axis: int
) -> tuple[int, int, float, float]:
    """On one axis: an ellipse's first cell, how many it touches, its centre and 1 / its reach."""
    if axis >= centres.shape[1]:
        return 0, 1, 0.0, 0.0
    centre, radius = centres[row, axis], reach[row, axis]
    low = int(np.floor((centre - radius) / widths[axis]))
    span = int(np.floor((centre + radius) / widths[axis])) - low + 1
    low = low if 0 <= low < counts[axis] else low % counts[axis]
    return low, min(span, counts[axis]), centre, 1 / radius


@compiled
def _file(
    points: Matrix, offsets: Indices, counts: Indices, widths: Vector
) -> tuple[Indices, Indices]:
    starts = np.zeros((len(offsets) - 1) * counts[0] * counts[1] * counts[2] + 2, np.int64)
    cells, rows = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    for batch in range(len(offsets) - 1):
        for i in range(offsets[batch], offsets[batch + 1]):
            cell = batch
            for axis in range(len(widths) - 1, -1, -1):
                along = int(np.floor(points[i, axis] / widths[axis]))
                along = along if 0 <= along < counts[axis] else along % counts[axis]
                cell = cell * counts[axis] + along
            cells[i] = cell
            starts[cell + 2] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    for i in range(len(points)):
        rows[starts[cells[i] + 1]] = i
        starts[cells[i] + 1] += 1
    return rows, starts


@compiled
def _close_pairs(
    cells: CellTable,
    centres: Matrix,
    batches: Indices,
    reach: Matrix,
    first: int,
    count: int,
    owners: Indices,
    found: Indices,
    steps: Matrix,
) -> tuple[int, int]:
    for i in range(first, len(centres)):
        end = gather(cells, batches[i], centres, reach, i, found, steps, count)
        if end < 0:
            return i, count
        for pair in range(count, end):
            owners[pair] = i
        count = end
    return len(centres), count
