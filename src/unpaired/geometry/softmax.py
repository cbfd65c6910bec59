"""Building sparse rows of exp(potentials − distance² / ε), normalised.

Blocks of anchors that stay under a cutoff are left out. In flat space their bounding boxes show
that, and their distances are never taken.
"""

from typing import NamedTuple

import numpy as np

from unpaired._compile import compiled, inlined
from unpaired._types import Matrix, Vector
from unpaired.geometry.lanes import WIDTH, load, repeat, store, total
from unpaired.geometry.rows import Rows, concatenate
from unpaired.geometry.spaces import Space, is_flat, periods_of, scales_of

_ROOM = 2**18  # blocks that are built at once


class _Boxes(NamedTuple):
    """Anchors in flat space, in units of √ε, and the box about each block. Rows are axes."""

    anchors: Matrix
    periods: Vector
    centres: Matrix
    reaches: Matrix
    peaks: Vector  # each block's largest potential


def softmax_rows(
    space: Space,
    anchors: Matrix,
    epsilon: float,
    potentials: Vector,
    points: Matrix,
    cutoff: float,
    dtype: type,
) -> Rows:
    """The row of each point. `potentials` is padded to whole blocks with −inf."""
    potentials, floor, parts = np.array(potentials), np.log(cutoff), []
    blocks, flat, dimension = len(potentials) // WIDTH, is_flat(space), anchors.shape[1]
    if flat:
        scales = scales_of(space, dimension) / epsilon**0.5
        boxes = _boxes(
            (anchors - anchors[0]) * scales, periods_of(space, dimension) * scales, potentials
        )
    size = max(_ROOM // (blocks if flat else 2 * len(potentials)), 16)
    for start in range(0, max(len(points), 1), size):
        part = points[start : start + size]
        room = len(part) * blocks
        rows = Rows(
            np.zeros(len(part) + 1, np.uint64),
            np.empty(room, np.uint16),
            np.empty((room, WIDTH), dtype),
        )
        if flat:
            _from_boxes(
                np.ascontiguousarray((part - anchors[0]) * scales), boxes, potentials, floor, rows
            )
        else:
            _from_costs(
                space.squared_distances(part, anchors), 1 / epsilon, potentials, floor, rows
            )
        used = int(rows.offsets[-1])
        parts.append(Rows(rows.offsets, rows.blocks[:used].copy(), np.exp(rows.values[:used])))
        _normalise(parts[-1])
    return concatenate(parts)


def _boxes(anchors: Matrix, periods: Vector, potentials: Vector) -> _Boxes:
    padded = np.pad(anchors, ((0, len(potentials) - len(anchors)), (0, 0)), mode="edge")
    blocks = padded.reshape(-1, WIDTH, anchors.shape[1])
    around = blocks - blocks[:, :1]
    around -= periods * np.rint(around / np.where(periods > 0, periods, np.inf))
    low, high = around.min(axis=1), around.max(axis=1)
    axes = [
        np.ascontiguousarray(part.T)
        for part in (padded, blocks[:, 0] + (low + high) / 2, (high - low) / 2)
    ]
    return _Boxes(axes[0], periods, axes[1], axes[2], potentials.reshape(-1, WIDTH).max(axis=1))


@inlined
def _peak(exponents: Vector, block: int) -> float:
    peak = exponents[np.uint64(WIDTH * block)]
    for lane in range(1, WIDTH):
        peak = max(peak, exponents[np.uint64(WIDTH * block + lane)])
    return peak


@inlined
def _keep(exponents: Vector, peaks: Vector, top: float, floor: float, rows: Rows, j: int) -> None:
    """Write row j. Its largest exponent is subtracted, so a far-off point cannot underflow."""
    used = np.int64(rows.offsets[j])
    for block in range(len(peaks)):
        if peaks[block] - top >= floor:
            rows.blocks[used] = block
            for lane in range(WIDTH):
                exponent = exponents[np.uint64(WIDTH * block + lane)] - top
                # Zero, where a product of small entries could reach slow subnormal numbers.
                rows.values[used, lane] = exponent if exponent > floor - 8 else -np.inf
            used += 1
    rows.offsets[j + 1] = used


@compiled
def _from_costs(costs: Matrix, scale: float, potentials: Vector, floor: float, rows: Rows) -> None:
    exponents, peaks = potentials.copy(), np.empty(len(potentials) // WIDTH)
    for j in range(len(costs)):
        for k in range(costs.shape[1]):
            exponents[k] = potentials[k] - scale * costs[j, k]
        top = -np.inf
        for block in range(len(peaks)):
            peaks[block] = _peak(exponents, block)
            top = max(top, peaks[block])
        _keep(exponents, peaks, top, floor, rows, j)


@inlined
def _fill(point: Vector, boxes: _Boxes, potentials: Vector, block: int, exponents: Vector) -> float:
    """One block's exponents, and their largest."""
    sums = load(potentials, block, exponents)
    for axis in range(len(point)):
        period, anchors = boxes.periods[axis], boxes.anchors[axis]
        steps = load(anchors, block, exponents) + repeat(-point[axis], exponents)
        if period > 0:
            store(exponents, block, steps)
            for k in range(np.uint64(WIDTH * block), np.uint64(WIDTH * block + WIDTH)):
                exponents[k] -= period * np.rint(exponents[k] * (1.0 / period))
            steps = load(exponents, block, exponents)
        sums = sums + repeat(-1.0, exponents) * steps * steps
    store(exponents, block, sums)
    return _peak(exponents, block)


@compiled
def _from_boxes(
    points: Matrix, boxes: _Boxes, potentials: Vector, floor: float, rows: Rows
) -> None:
    exponents, peaks = np.empty(len(potentials)), np.empty(len(boxes.peaks))
    for j in range(len(points)):
        for block in range(len(peaks)):  # first an upper bound of each block's peak
            peaks[block] = boxes.peaks[block]
        for axis in range(points.shape[1]):
            here, period = points[j, axis], boxes.periods[axis]
            centres, reaches = boxes.centres[axis], boxes.reaches[axis]
            inverse = 1.0 / period if period > 0 else 0.0
            for block in range(len(peaks)):
                step = centres[block] - here
                gap = max(abs(step - period * np.rint(step * inverse)) - reaches[block], 0.0)
                peaks[block] -= gap * gap
        likeliest = 0 * j  # a literal 0 would compile `_fill` once more
        for block in range(len(peaks)):
            if peaks[block] > peaks[likeliest]:
                likeliest = block
        top = _fill(points[j], boxes, potentials, likeliest, exponents)
        peaks[likeliest] = top
        for block in range(len(peaks)):
            if peaks[block] - top >= floor:
                peaks[block] = _fill(points[j], boxes, potentials, block, exponents)
                top = max(top, peaks[block])
        _keep(exponents, peaks, top, floor, rows, j)


@compiled
def _normalise(rows: Rows) -> None:
    values = rows.values
    for j in range(len(rows.offsets) - 1):
        sums = repeat(0.0, values)
        for entry in range(rows.offsets[j], rows.offsets[j + 1]):
            sums = sums + load(values, entry, values)
        factors = repeat(1.0 / total(sums), values)
        for entry in range(rows.offsets[j], rows.offsets[j + 1]):
            store(values, entry, factors * load(values, entry, values))
