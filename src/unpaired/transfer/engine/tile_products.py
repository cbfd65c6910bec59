"""The compiled loops of one EM step.

The density is q(x, y) = row(x) · core · row(y), with the core held as 8 × 8 tiles on a `Support`.
Gradients by the core are added to the tiles of a second support, the probe.
"""

from typing import Any, NamedTuple

import numpy as np

from unpaired._compile import compiled, inlined
from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.lanes import WIDTH, load, repeat, store, total
from unpaired.geometry.rows import Rows, add_row, dot_row


class Support(NamedTuple):
    """Source block r has the tiles `offsets[r]:offsets[r + 1]`, at the target blocks `blocks`."""

    offsets: Indices  # uint64
    blocks: Indices  # uint16


class Partners(NamedTuple):
    """Source i has the pairs `offsets[i]:offsets[i + 1]`, with the targets from `firsts[i]` on."""

    offsets: Indices
    firsts: Indices


GROUP = 32
"""Rows that meet the core together, so that a tile stays in registers while it serves them all."""


_IDLE = 1e-9  # a derivative by one pair that moves nothing


class Workspace(NamedTuple):
    """Scratch arrays for one group of rows."""

    predicted: Matrix  # (GROUP, target anchors): each row times the core
    explained: Matrix  # (GROUP, target anchors): derivatives by `predicted`
    counts: Indices  # for each source block, how many of the group's rows have an entry there
    members: Matrix  # (source blocks, GROUP): which rows those are
    values: Matrix  # (source blocks, GROUP, 8): their entries


def workspace(source_width: int, target_width: int, dtype: Any) -> Workspace:
    """Allocate a `Workspace`."""
    blocks = source_width // WIDTH
    return Workspace(
        np.empty((GROUP, target_width), dtype),
        np.empty((GROUP, target_width), dtype),
        np.empty(blocks, np.uint32),
        np.empty((blocks, GROUP), np.uint32),
        np.empty((blocks, GROUP, WIDTH), dtype),
    )


@inlined
def _gather(rows: Rows, first: int, count: int, work: Workspace, dense: Matrix) -> None:
    """Sort the entries of a group's rows by source block, and clear `dense`."""
    for block in range(len(work.counts)):
        work.counts[block] = 0
    for row in range(count):
        for entry in range(rows.offsets[first + row], rows.offsets[first + row + 1]):
            block = rows.blocks[entry]
            slot = work.counts[block]
            work.members[block, slot] = row
            store(work.values, GROUP * block + slot, load(rows.values, entry, dense))
            work.counts[block] += 1
    _clear(dense, count)


@inlined
def _clear(dense: Matrix, count: int) -> None:
    for at in range(count * dense.shape[1] // WIDTH):
        store(dense, at, repeat(0.0, dense))


@inlined
def _spread(work: Workspace, support: Support, core: Matrix) -> None:
    """predicted += rows · core."""
    out, v = work.predicted, work.values
    stride = out.shape[1] // WIDTH
    for block in range(len(work.counts)):
        if work.counts[block] == 0:
            continue
        for tile in range(support.offsets[block], support.offsets[block + 1]):
            at, column = WIDTH * np.int64(tile), support.blocks[tile]
            a, b = load(core, at, out), load(core, at + 1, out)
            c, d = load(core, at + 2, out), load(core, at + 3, out)
            e, f = load(core, at + 4, out), load(core, at + 5, out)
            g, h = load(core, at + 6, out), load(core, at + 7, out)
            for slot in range(work.counts[block]):
                w, to = v[block, slot], work.members[block, slot] * stride + column
                even = load(out, to, out) + a * repeat(w[0], out) + c * repeat(w[2], out)
                even = even + e * repeat(w[4], out) + g * repeat(w[6], out)
                odd = b * repeat(w[1], out) + d * repeat(w[3], out)
                store(out, to, even + (odd + f * repeat(w[5], out) + h * repeat(w[7], out)))


@inlined
def _collect(work: Workspace, probe: Support, out: Matrix) -> None:
    """out += rowsᵀ · explained, on the probe's tiles."""
    v, stride = work.values, work.explained.shape[1] // WIDTH
    for block in range(len(work.counts)):
        if work.counts[block] == 0:
            continue
        for tile in range(probe.offsets[block], probe.offsets[block + 1]):
            at, column = WIDTH * np.int64(tile), probe.blocks[tile]
            a, b = load(out, at, out), load(out, at + 1, out)
            c, d = load(out, at + 2, out), load(out, at + 3, out)
            e, f = load(out, at + 4, out), load(out, at + 5, out)
            g, h = load(out, at + 6, out), load(out, at + 7, out)
            for slot in range(work.counts[block]):
                w = v[block, slot]
                lanes = load(work.explained, work.members[block, slot] * stride + column, out)
                a, b = a + lanes * repeat(w[0], out), b + lanes * repeat(w[1], out)
                c, d = c + lanes * repeat(w[2], out), d + lanes * repeat(w[3], out)
                e, f = e + lanes * repeat(w[4], out), f + lanes * repeat(w[5], out)
                g, h = g + lanes * repeat(w[6], out), h + lanes * repeat(w[7], out)
            store(out, at, a)
            store(out, at + 1, b)
            store(out, at + 2, c)
            store(out, at + 3, d)
            store(out, at + 4, e)
            store(out, at + 5, f)
            store(out, at + 6, g)
            store(out, at + 7, h)


@compiled
def independent_sums(
    means: Rows,
    targets: Rows,
    target_offsets: Indices,
    support: Support,
    core: Matrix,
    base: Vector,
    probe: Support,
    gradient: Matrix,
    work: Workspace,
) -> Vector:
    """Each batch's Σ log r over its targets: r = row · base + the mean of q over its sources."""
    logs = np.zeros(len(target_offsets) - 1)
    for first in range(0, len(logs), GROUP):
        count = min(GROUP, len(logs) - first)
        _gather(means, first, count, work, work.predicted)
        _spread(work, support, core)
        _clear(work.explained, count)
        for row in range(count):
            batch, product = first + row, 1.0
            predicted, explained = work.predicted[row], work.explained[row]
            for k in range(len(base)):
                predicted[k] += base[k]
            for j in range(target_offsets[batch], target_offsets[batch + 1]):
                r = dot_row(targets, j, predicted)
                add_row(targets, j, 1.0 / r, explained)
                product *= r
                if not 1e-200 < product < 1e200:
                    logs[batch] += np.log(product)
                    product = 1.0
            logs[batch] += np.log(product)
        _collect(work, probe, gradient)
    return logs


@inlined
def _dot_four(
    targets: Rows, j: int, dense: Matrix, row: int, out: Vector, at: int, step: int
) -> None:
    """Target row j times four dense rows, which share its loads and do not wait on each other."""
    stride = dense.shape[1] // WIDTH
    a = b = c = d = repeat(0.0, dense)
    for entry in range(targets.offsets[j], targets.offsets[j + 1]):
        values, first = load(targets.values, entry, dense), row * stride + targets.blocks[entry]
        a, b = (
            a + values * load(dense, first, dense),
            b + values * load(dense, first + stride, dense),
        )
        c = c + values * load(dense, first + 2 * stride, dense)
        d = d + values * load(dense, first + 3 * stride, dense)
    out[at], out[at + step] = total(a), total(b)
    out[at + 2 * step], out[at + 3 * step] = total(c), total(d)


@inlined
def _add_four(
    targets: Rows, j: int, dense: Matrix, row: int, factors: Vector, at: int, step: int
) -> None:
    """Add multiples of target row j to four dense rows."""
    a, b, c, d = factors[at], factors[at + step], factors[at + 2 * step], factors[at + 3 * step]
    if a + b + c + d <= _IDLE:
        return
    stride, least = dense.shape[1] // WIDTH, _IDLE / 4  # subnormal products would be slow
    e, f = repeat(max(a, least), dense), repeat(max(b, least), dense)
    g, h = repeat(max(c, least), dense), repeat(max(d, least), dense)
    for entry in range(targets.offsets[j], targets.offsets[j + 1]):
        values, to = load(targets.values, entry, dense), row * stride + targets.blocks[entry]
        store(dense, to, load(dense, to, dense) + e * values)
        store(dense, to + stride, load(dense, to + stride, dense) + f * values)
        store(dense, to + 2 * stride, load(dense, to + 2 * stride, dense) + g * values)
        store(dense, to + 3 * stride, load(dense, to + 3 * stride, dense) + h * values)


@compiled
def pair_densities(
    sources: Rows,
    targets: Rows,
    partners: Partners,
    support: Support,
    core: Matrix,
    work: Workspace,
) -> Vector:
    """q for every pair."""
    out, (offsets, firsts) = np.empty(partners.offsets[-1]), partners
    for first in range(0, len(firsts), GROUP):
        count = min(GROUP, len(firsts) - first)
        _gather(sources, first, count, work, work.predicted)
        _spread(work, support, core)
        row = 0 * count  # a literal 0 would compile the callees once more
        while row < count:
            i = first + row
            at, n = offsets[i], offsets[i + 1] - offsets[i]
            if n > 1 and row + 4 <= count and firsts[i + 3] == firsts[i]:
                for k in range(n):
                    _dot_four(targets, firsts[i] + k, work.predicted, row, out, at + k, n)
                row += 4
            else:
                for k in range(n):
                    out[at + k] = dot_row(targets, firsts[i] + k, work.predicted[row])
                row += 1
    return out


@compiled
def pair_gradient(
    sources: Rows,
    targets: Rows,
    partners: Partners,
    slopes: Vector,
    probe: Support,
    gradient: Matrix,
    work: Workspace,
) -> None:
    """Carry derivatives by each pair's q back to the core."""
    offsets, firsts = partners
    for first in range(0, len(firsts), GROUP):
        count = min(GROUP, len(firsts) - first)
        _gather(sources, first, count, work, work.explained)
        row = 0 * count  # a literal 0 would compile the callees once more
        while row < count:
            i = first + row
            at, n = offsets[i], offsets[i + 1] - offsets[i]
            if n > 1 and row + 4 <= count and firsts[i + 3] == firsts[i]:
                for k in range(n):
                    _add_four(targets, firsts[i] + k, work.explained, row, slopes, at + k, n)
                row += 4
            else:
                for k in range(n):
                    if slopes[at + k] > _IDLE:
                        add_row(targets, firsts[i] + k, slopes[at + k], work.explained[row])
                row += 1
        _collect(work, probe, gradient)


@compiled
def row_maxima(values: Matrix) -> Vector:
    """`values.max(axis=1)` for rows of eight, which NumPy reduces slowly."""
    out = np.empty(len(values))
    for row in range(len(values)):
        top = values[row, 0]
        for lane in range(1, WIDTH):
            top = max(top, values[row, lane])
        out[row] = top
    return out


@compiled
def scale_tiles(tiles: Matrix, support: Support, down: Vector, across: Vector) -> Matrix:
    """Multiply each entry by its source anchor's `down` and its target anchor's `across`."""
    out = np.empty_like(tiles)
    for block in range(len(support.offsets) - 1):
        for tile in range(support.offsets[block], support.offsets[block + 1]):
            factors = load(across, support.blocks[tile], out)
            for lane in range(WIDTH):
                at = WIDTH * np.int64(tile) + lane
                scaled = load(tiles, at, out) * factors
                store(out, at, scaled * repeat(down[WIDTH * block + lane], out))
    return out
