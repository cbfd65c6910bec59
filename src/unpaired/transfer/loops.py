"""The compiled loops of one EM step.

The density is q(x, y) = row(x) · core · row(y), with the core held as 8 × 8 tiles on a `Support`.
Gradients by the core are added to the tiles of a second support, the probe.
"""

from typing import NamedTuple

import numpy as np

from unpaired._compile import compiled, inlined
from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.lanes import WIDTH, load, repeat, store
from unpaired.geometry.rows import Rows, add_row, dot_row


class Support(NamedTuple):
    """Source block r has the tiles `offsets[r]:offsets[r + 1]`, at the target blocks `blocks`."""

    offsets: Indices  # uint64
    blocks: Indices  # uint16


@inlined
def _clear(dense: Vector) -> None:
    for block in range(len(dense) // WIDTH):
        store(dense, block, repeat(0.0, dense))


@inlined
def _spread(rows: Rows, i: int, support: Support, core: Matrix, out: Vector) -> None:
    """out = row i · core."""
    _clear(out)
    for entry in range(rows.offsets[i], rows.offsets[i + 1]):
        v, block = rows.values, rows.blocks[entry]
        a, b = repeat(v[entry, 0], out), repeat(v[entry, 1], out)
        c, d = repeat(v[entry, 2], out), repeat(v[entry, 3], out)
        e, f = repeat(v[entry, 4], out), repeat(v[entry, 5], out)
        g, h = repeat(v[entry, 6], out), repeat(v[entry, 7], out)
        for tile in range(support.offsets[block], support.offsets[block + 1]):
            at, to = WIDTH * np.int64(tile), support.blocks[tile]
            even = load(out, to, out) + a * load(core, at, out) + c * load(core, at + 2, out)
            even = even + e * load(core, at + 4, out) + g * load(core, at + 6, out)
            odd = b * load(core, at + 1, out) + d * load(core, at + 3, out)
            odd = odd + f * load(core, at + 5, out) + h * load(core, at + 7, out)
            store(out, to, even + odd)


@inlined
def _bump(out: Matrix, at: int, term: Vector) -> None:
    store(out, at, load(out, at, out) + term)


@inlined
def _collect(rows: Rows, i: int, probe: Support, dense: Vector, out: Matrix) -> None:
    """out += (row i)ᵀ · dense, on the probe's tiles."""
    for entry in range(rows.offsets[i], rows.offsets[i + 1]):
        v, block = rows.values, rows.blocks[entry]
        a, b = repeat(v[entry, 0], out), repeat(v[entry, 1], out)
        c, d = repeat(v[entry, 2], out), repeat(v[entry, 3], out)
        e, f = repeat(v[entry, 4], out), repeat(v[entry, 5], out)
        g, h = repeat(v[entry, 6], out), repeat(v[entry, 7], out)
        for tile in range(probe.offsets[block], probe.offsets[block + 1]):
            at, lanes = WIDTH * np.int64(tile), load(dense, probe.blocks[tile], out)
            _bump(out, at, a * lanes)
            _bump(out, at + 1, b * lanes)
            _bump(out, at + 2, c * lanes)
            _bump(out, at + 3, d * lanes)
            _bump(out, at + 4, e * lanes)
            _bump(out, at + 5, f * lanes)
            _bump(out, at + 6, g * lanes)
            _bump(out, at + 7, h * lanes)


@compiled
def independent_sums(
    means: Rows,
    targets: Rows,
    target_offsets: Indices,
    support: Support,
    core: Matrix,
    floor: float,
    probe: Support,
    gradient: Matrix,
    scratch: Matrix,
) -> Vector:
    """Each batch's Σ log r over its targets, where r = floor + the mean of q over its sources."""
    logs = np.zeros(len(target_offsets) - 1)
    predicted, explained = scratch[0], scratch[1]
    for batch in range(len(logs)):
        _spread(means, batch, support, core, predicted)
        _clear(explained)
        product = 1.0
        for j in range(target_offsets[batch], target_offsets[batch + 1]):
            r = dot_row(targets, j, predicted) + floor
            add_row(targets, j, 1.0 / r, explained)
            product *= r
            if not 1e-200 < product < 1e200:
                logs[batch] += np.log(product)
                product = 1.0
        logs[batch] += np.log(product)
        _collect(means, batch, probe, explained, gradient)
    return logs


@compiled
def candidate_pairs(
    sources: Rows,
    source_offsets: Indices,
    targets: Rows,
    target_offsets: Indices,
    support: Support,
    core: Matrix,
    threshold: float,
    scratch: Matrix,
    partners: Indices,
    weights: Vector,
) -> Indices:
    """List the pairs of each batch whose q is at least `threshold`; return each source's start."""
    pair_offsets = np.zeros(source_offsets[-1] + 1, np.int64)
    predicted, used = scratch[0], np.uint64(0)
    for batch in range(len(source_offsets) - 1):
        for i in range(source_offsets[batch], source_offsets[batch + 1]):
            _spread(sources, i, support, core, predicted)
            for j in range(target_offsets[batch], target_offsets[batch + 1]):
                q = dot_row(targets, j, predicted)
                partners[used], weights[used] = j, q
                used += np.uint64(q >= threshold)
            pair_offsets[i + 1] = used
    return pair_offsets


@compiled
def pair_gradient(
    sources: Rows,
    targets: Rows,
    pair_offsets: Indices,
    partners: Indices,
    slopes: Vector,
    probe: Support,
    gradient: Matrix,
    scratch: Matrix,
) -> None:
    """Carry derivatives by each pair's q back to the core."""
    explained = scratch[1]
    for i in range(len(pair_offsets) - 1):
        _clear(explained)
        for pair in range(pair_offsets[i], pair_offsets[i + 1]):
            if slopes[pair] > 1e-9:
                add_row(targets, partners[pair], slopes[pair], explained)
        _collect(sources, i, probe, explained, gradient)


@compiled
def row_products(rows: Rows, dense: Vector) -> Vector:
    """rows · dense."""
    out = np.empty(len(rows.offsets) - 1)
    for j in range(len(out)):
        out[j] = dot_row(rows, j, dense)
    return out


@compiled
def row_sums(rows: Rows, factors: Vector, width: int) -> Vector:
    """factors · rows."""
    out = np.zeros(width)
    for j in range(len(factors)):
        add_row(rows, j, factors[j], out)
    return out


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
