"""The coupling of the anchors (the paper's ξ), held as the 8 × 8 tiles that carry mass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, csr_array

from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.kernel import Kernel
from unpaired.geometry.lanes import WIDTH
from unpaired.transfer.engine.tile_products import Support, scale_tiles

BAND_TILES = 2**16
"""The most tiles that are ever laid out densely: 2,048 × 2,048 anchors."""

_CARRIED = 1e-4  # tiles under this share of their rows' mass are not carried to finer anchors
_DENSE = 400  # anchors
_JUMPS = 0.01  # of the particles of a closed system; a few steps of EM find the true share
_SEEN = 0.25  # of its weight; a fold that held less of an anchor knows little of it


class Unmatched(NamedTuple):
    """Where particles leave and enter, as masses on the source and the target anchors."""

    exits: Vector
    entries: Vector


@dataclass(frozen=True, eq=False)
class Coupling:
    """A density q(x, y) = Σ k(x, anchor) · ξ · k(y, anchor).

    With `unmatched`, the tiles hold only the particles that are seen on both sides.
    """

    source: Kernel
    target: Kernel
    support: Support
    tiles: Matrix
    unmatched: Unmatched | None = None

    def core(self) -> Matrix:
        """The tiles divided by both anchor weights, ready to meet normalised kernel rows."""
        return per_weight(self.tiles, self.support, self.source, self.target)

    def matrix(self) -> csr_array:
        """The core as a sparse matrix."""
        indices = self.support.blocks.astype(np.int32), self.support.offsets.astype(np.int32)
        shape = self.source.width, self.target.width
        return bsr_array((self.core(), *indices), shape=shape).tocsr()

    def shares(self) -> Vector:
        """The largest share of a source anchor's weight that any entry of each tile holds."""
        inverse = self.source.inverse_weights.reshape(-1, WIDTH)[tile_rows(self.support)]
        return (self.tiles * inverse[:, :, None]).reshape(len(inverse), -1).max(axis=1)


def per_weight(tiles: Matrix, support: Support, source: Kernel, target: Kernel) -> Matrix:
    """Divide each entry by the weights of its two anchors."""
    return scale_tiles(tiles, support, source.inverse_weights, target.inverse_weights)


def tile_rows(support: Support) -> Indices:
    """The source block of each tile."""
    sizes = np.diff(support.offsets).astype(np.int64)
    return np.repeat(np.arange(len(sizes)), sizes)


def support_of(rows: Indices, blocks: Indices, source: Kernel) -> Support:
    """The support with these tiles, which are sorted by source block."""
    offsets = np.searchsorted(rows, np.arange(source.width // WIDTH + 1))
    return Support(offsets.astype(np.uint64), blocks.astype(np.uint16))


def bands(source: Kernel, target: Kernel) -> list[Support]:
    """Dense supports of at most `BAND_TILES` tiles that together cover all pairs of anchors."""
    height, width = source.width // WIDTH, target.width // WIDTH
    parts = np.array_split(np.arange(height), -(-height // max(BAND_TILES // width, 1)))
    return [
        support_of(np.repeat(rows, width), np.tile(np.arange(width), len(rows)), source)
        for rows in parts
    ]


def independent_coupling(source: Kernel, target: Kernel) -> Coupling:
    """q = 1, on every tile."""
    height, width = source.width // WIDTH, target.width // WIDTH
    rows, blocks = np.divmod(np.arange(height * width), width)
    tiles = _product_weights(rows, blocks, source, target)
    return Coupling(source, target, support_of(rows, blocks, source), tiles)


def evened(coupling: Coupling) -> Coupling:
    """Scaled so that the targets' marginal is exactly the data's.

    Links leave it slightly off, which in large batches outweighs all that the paper's J can see.
    """
    target, support, unmatched = coupling.target, coupling.support, coupling.unmatched
    arrivals = np.zeros((target.width // WIDTH, WIDTH))
    np.add.at(arrivals, support.blocks, coupling.tiles.sum(axis=1))
    entries = 0 if unmatched is None else unmatched.entries
    factors = target.weights / (arrivals.ravel() + entries + 1e-300)
    tiles = scale_tiles(coupling.tiles, support, np.ones(coupling.source.width), factors)
    return replace(
        coupling, tiles=tiles, unmatched=unmatched and unmatched._replace(entries=entries * factors)
    )


def softened(coupling: Coupling, share: float) -> Coupling:
    """The coupling mixed with a `share` of q = 1, on every tile."""
    even = independent_coupling(coupling.source, coupling.target)
    tiles, width = share * even.tiles, coupling.target.width // WIDTH
    tiles[tile_rows(coupling.support) * width + coupling.support.blocks] += (
        1 - share
    ) * coupling.tiles
    return replace(even, tiles=tiles, unmatched=coupling.unmatched)


def with_jumps(coupling: Coupling) -> Coupling:
    """A start with room for far jumps, which a local law lacks and EM could not revive.

    In an open system, half of the particles that leave become those that enter elsewhere. Where
    the anchors are too many to lay out densely, the motion is sharp and the start stays as it is.
    """
    source, target, lone = coupling.source, coupling.target, coupling.unmatched
    if source.width * target.width > _DENSE**2:
        return coupling
    if lone is None:
        return softened(coupling, _JUMPS)
    jumps = independent_coupling(source, target)
    rows, width = tile_rows(jumps.support), target.width // WIDTH
    exits, entries = lone.exits.reshape(-1, WIDTH), lone.entries.reshape(-1, WIDTH)
    share = 0.5 * min(exits.sum(), entries.sum()) / (exits.sum() * entries.sum() + 1e-300)
    tiles = share * exits[rows, :, None] * entries[jumps.support.blocks, None, :]
    tiles[tile_rows(coupling.support) * width + coupling.support.blocks] += coupling.tiles
    left = Unmatched(
        lone.exits * (1 - share * entries.sum()), lone.entries * (1 - share * exits.sum())
    )
    return replace(jumps, tiles=tiles, unmatched=left)


def merged(fits: Sequence[Coupling], source: Kernel, target: Kernel) -> Coupling:
    """The mean of fits to parts of the data, as a start for all of it on the same anchors.

    Anchors whose points the parts hardly held start from q = 1, as their tiles may have died.
    """
    width = target.width // WIDTH
    unseen = [
        np.mean([kernel.weights for kernel in parts], axis=0) < _SEEN * whole.weights
        for whole, parts in ((source, [f.source for f in fits]), (target, [f.target for f in fits]))
    ]
    down, across = (mask.reshape(-1, WIDTH) for mask in unseen)
    numbers = [tile_rows(fit.support) * width + fit.support.blocks for fit in fits]
    revived = np.flatnonzero(down.any(axis=1)[:, None] | across.any(axis=1))
    union = np.unique(np.concatenate([*numbers, revived]))
    rows, blocks = np.divmod(union, width)
    tiles = _product_weights(rows, blocks, source, target)
    tiles *= down[rows, :, None] | across[blocks, None, :]
    for own, fit in zip(numbers, fits, strict=True):
        tiles[np.searchsorted(union, own)] += fit.tiles / len(fits)
    lone = [fit.unmatched for fit in fits if fit.unmatched is not None]
    means = (np.mean(side, axis=0) for side in zip(*lone, strict=True))
    unmatched = Unmatched(*means) if lone else None
    return Coupling(source, target, support_of(rows, blocks, source), tiles, unmatched)


def refine(coarse: Coupling, source: Kernel, target: Kernel) -> Coupling:
    """Carry a fit to other kernels, by sampling its density at their anchors."""
    left = _sparse_rows(coarse.source, source) @ coarse.matrix()
    right = _sparse_rows(coarse.target, target)
    height, width = source.width // WIDTH, target.width // WIDTH
    most = max(BAND_TILES // height, 32)
    kept = []
    for band in bands(source, target):
        rows, blocks = tile_rows(band), band.blocks
        density = (right @ left[WIDTH * rows[0] : WIDTH * (rows[-1] + 1)].toarray().T).T
        tiles = density.reshape(-1, WIDTH, width, WIDTH).swapaxes(1, 2).reshape(-1, WIDTH, WIDTH)
        tiles = (tiles + 1e-12) * _product_weights(rows, blocks, source, target)
        shares = Coupling(source, target, band, tiles).shares().reshape(-1, width)
        keep = largest_in_rows(shares, most, _CARRIED * shares.max(axis=1, keepdims=True))
        kept.append((rows[keep], blocks[keep], tiles[keep]))
    rows, blocks, tiles = map(np.concatenate, zip(*kept, strict=True))
    fine = Coupling(source, target, support_of(rows, blocks, source), tiles)
    if coarse.unmatched is None:
        return fine
    exits, entries = coarse.unmatched
    unmatched = Unmatched(
        _sparse_rows(coarse.source, source)
        @ (exits * coarse.source.inverse_weights)
        * source.weights,
        right @ (entries * coarse.target.inverse_weights) * target.weights,
    )
    return replace(fine, unmatched=unmatched)


def largest_in_rows(values: Matrix, most: int, floor: Matrix | float) -> Vector:
    """A flat mask of the `most` largest values of each row, among those above `floor`."""
    if values.shape[1] > most:
        floor = np.maximum(floor, np.partition(values, -most - 1, axis=1)[:, [-most - 1]])
        return ((values > floor) | (values == values.max(axis=1, keepdims=True))).ravel()
    return (values >= floor).ravel()


def _product_weights(rows: Indices, blocks: Indices, source: Kernel, target: Kernel) -> Matrix:
    across, down = target.weights.reshape(-1, WIDTH), source.weights.reshape(-1, WIDTH)
    return down[rows, :, None] * across[blocks, None, :]


def _sparse_rows(kernel: Kernel, at: Kernel) -> csr_array:
    """The rows of `kernel` at the anchors of `at`, padded to whole blocks."""
    offsets, blocks, values = kernel.rows(at.anchors)
    offsets = np.pad(offsets, (0, at.width - len(at.anchors)), mode="edge")
    parts = values[:, None, :].astype(np.float64), blocks.astype(np.int32), offsets.astype(np.int64)
    return bsr_array(parts, shape=(at.width, kernel.width)).tocsr()
