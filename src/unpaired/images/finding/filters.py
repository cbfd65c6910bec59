"""Separable linear filters for single-precision images and volumes.

The passes over all pixels are compiled, and several times quicker than `scipy.ndimage`. Whatever
is smooth is computed on a grid of blocks, by a sparse matrix for each axis.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from unpaired._compile import compiled
from unpaired._types import Indices, Matrix, Vector

_REACH = 3.0  # standard deviations at which a kernel is cut off
_BLOCKS_IN_WIDTH = 1.3
_VALUES, _SIZES, _ROUGHNESS = range(3)  # what blocks can average


def as_volume(image: Matrix) -> Matrix:
    """A view with three axes."""
    return image.reshape(-1, *image.shape[-2:])


def convolve(
    image: Matrix, widths: Sequence[float], norm: int, out: Matrix | None = None
) -> Matrix:
    """Filter with a Gaussian along the last axes, one for each width.

    Its weights within the image have this norm: 1 keeps the level, and 2 the variance of white
    noise, as a matched filter should.
    """
    kernels = [_gaussian(n, w, norm) for n, w in zip(image.shape[-2:], widths[-2:], strict=True)]
    if len(widths) == 3:
        columns, weights = _window(len(image), widths[0])
        across = _banded(
            columns, weights / np.linalg.norm(weights, norm, axis=1)[:, None], len(image)
        )
        image = _apply(image, [across])
    out = np.empty_like(image) if out is None else out
    _convolve_planes(as_volume(image), *kernels[0], *kernels[1], as_volume(out))
    return out


def shrink(image: Matrix, factors: Sequence[int], of: int = _VALUES) -> Matrix:
    """The means over blocks of pixels. The last block of an axis may be smaller."""
    sums = np.zeros([-(-n // k) for n, k in zip(image.shape, factors, strict=True)], np.float32)
    deep, high, wide = (1, *factors)[-3:]
    _average_blocks(as_volume(image), deep, high, wide, of, as_volume(sums))
    return sums


class BlockGrid:
    """Blocks of an image, fine enough for whatever is smooth over `widths` pixels."""

    def __init__(self, shape: Sequence[int], widths: Sequence[float]):
        self.factors = tuple(
            max(min(int(width / _BLOCKS_IN_WIDTH), size // 2), 1)
            for size, width in zip(shape, widths, strict=True)
        )
        self._axes = list(zip(shape, self.factors, widths, strict=True))

    def mean_size(self, image: Matrix) -> Matrix:
        """The local mean of the absolute value, for each block."""
        return self._local_mean(shrink(image, self.factors, _SIZES))

    def roughness(self, image: Matrix) -> Matrix:
        """The standard deviation of white noise that has the image's local second differences."""
        return self._local_mean(shrink(image, self.factors, _ROUGHNESS)) * (np.pi / 12) ** 0.5

    def _local_mean(self, blocks: Matrix) -> Matrix:
        return _apply(blocks, [_local_mean(*axis) for axis in self._axes])

    def at(self, blocks: Matrix, places: Matrix) -> Vector:
        """The values of the blocks that hold these places."""
        index = ((places + 0.5) / self.factors).astype(np.int64).T
        return blocks.ravel()[np.ravel_multi_index(tuple(index), blocks.shape, "clip")]

    def detrend(self, image: Matrix, before: Matrix | None = None) -> Matrix:
        """Subtract the image's local regression from it, and return that on the grid.

        Args:
            before: what an earlier call returned, which is put back first.
        """
        smoothers, interpolations, averages = zip(
            *(_regression(*a) for a in self._axes), strict=True
        )
        blocks = shrink(image, self.factors)
        trend = _apply(blocks if before is None else blocks + _apply(before, averages), smoothers)
        *others, down, along = interpolations
        rows = _apply(trend if before is None else trend - before, [*others, None, along])
        _subtract_rows(as_volume(image), as_volume(rows), down.indptr, down.indices, down.data)
        return trend


def _apply(image: Matrix, matrices: Sequence[csr_array | None]) -> Matrix:
    """Multiply along each axis in turn."""
    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            front = np.ascontiguousarray(image.swapaxes(0, axis))
            image = (matrix @ front.reshape(len(front), -1)).reshape(-1, *front.shape[1:])
            image = image.swapaxes(0, axis)
    return np.ascontiguousarray(image)


def _banded(columns: Matrix, weights: Matrix, size: int) -> csr_array:
    inside = weights != 0
    starts = np.r_[0, np.cumsum(inside.sum(axis=1))].astype(np.int32)
    entries = weights[inside].astype(np.float32), columns[inside].astype(np.int32), starts
    return csr_array(entries, shape=(len(columns), size))


def _window(size: int, width: float) -> tuple[Matrix, Matrix]:
    """The pixels near each pixel, and their Gaussian weights: zero beyond the border."""
    reach = max(round(_REACH * width), 1)
    offsets = np.arange(-reach, reach + 1)
    columns = np.arange(size)[:, None] + offsets
    return columns, np.exp(-0.5 * (offsets / width) ** 2) * ((columns >= 0) & (columns < size))


@lru_cache(256)
def _gaussian(size: int, width: float, norm: int) -> tuple[Vector, Vector]:
    """A kernel, and the factor that normalises it at each pixel."""
    weights = _window(size, width)[1]
    kernel = np.exp(-0.5 * ((np.arange(weights.shape[1]) - weights.shape[1] // 2) / width) ** 2)
    return kernel.astype(np.float32), (1 / np.linalg.norm(weights, norm, axis=1)).astype(np.float32)


def _block_window(size: int, factor: int, width: float) -> tuple[Matrix, Matrix]:
    lengths = np.diff(np.r_[0:size:factor, size])
    columns, weights = _window(len(lengths), width / factor)
    weights = weights * lengths[columns.clip(0, len(lengths) - 1)]
    return columns, weights / weights.sum(axis=1, keepdims=True)


@lru_cache(64)
def _local_mean(size: int, factor: int, width: float) -> csr_array:
    columns, weights = _block_window(size, factor, width)
    return _banded(columns, weights, len(columns))


@lru_cache(64)
def _regression(size: int, factor: int, width: float) -> tuple[csr_array, csr_array, csr_array]:
    """From blocks to fitted values, from those to pixels, and from those to the pixels' blocks.

    The fit is a local straight line, which follows a slope to the border. The smoothed residual
    is added to it (Tukey's twicing), so that it follows a curvature too.
    """
    members = np.arange(0, size, factor)[:, None] + np.arange(factor)
    blocks = _banded(members, (members < size) / (members < size).sum(axis=1)[:, None], size)
    centres, pixels = blocks @ np.arange(size, dtype=float), np.arange(size)
    columns, weights = _block_window(size, factor, width)
    places = centres[columns.clip(0, len(centres) - 1)]
    mean = (weights * places).sum(axis=1, keepdims=True)
    variance = (weights * (places - mean) ** 2).sum(axis=1, keepdims=True) + 1e-12
    weights = weights * (1 + (places - mean) * (centres[:, None] - mean) / variance)
    line = _banded(columns, weights, len(centres))
    left = (np.searchsorted(centres, pixels) - 1).clip(0, len(centres) - 2)
    share = (pixels - centres[left]) / np.diff(centres)[left]
    interpolation = _banded(np.c_[left, left + 1], np.c_[1 - share, share], len(centres))
    average = blocks @ interpolation
    return 2 * line - line @ average @ line, interpolation, average


@compiled
def _convolve_planes(
    image: Matrix, down: Vector, by_row: Vector, along: Vector, by_column: Vector, out: Matrix
) -> None:
    depth, height, length = image.shape
    rows, margin = len(down) // 2, np.uint64(len(along) // 2)
    line, total = np.zeros(length + len(along), np.float32), np.zeros(length, np.float32)
    for z in range(depth):
        for y in range(height):
            for x in range(np.uint64(length)):
                line[margin + x] = 0.0
            for x in range(length):
                total[x] = 0.0
            for row in range(max(y - rows, 0), min(y + rows + 1, height)):
                weight = down[row - y + rows] * by_row[y]
                for x in range(np.uint64(length)):
                    line[margin + x] += weight * image[z, row, x]
            for k in range(np.uint64(len(along))):
                weight = along[k]
                for x in range(np.uint64(length)):
                    total[x] += weight * line[k + x]
            for x in range(length):
                out[z, y, x] = total[x] * by_column[x]


@compiled
def _average_blocks(image: Matrix, deep: int, high: int, wide: int, of: int, out: Matrix) -> None:
    depth, height, length = image.shape
    line = np.zeros(length, np.float32)
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            rows = 0
            for z in range(i * deep, min((i + 1) * deep, depth)):
                for y in range(j * high, min((j + 1) * high, height)):
                    rows += 1
                    if of == _VALUES:
                        for x in range(length):
                            line[x] += image[z, y, x]
                    elif of == _SIZES:
                        for x in range(length):
                            line[x] += abs(image[z, y, x])
                    else:
                        up, down = abs(y - 1), y + 1 if y + 1 < height else y - 1
                        for x in range(length):
                            value = image[z, y, x]
                            line[x] += abs((value - image[z, up, x]) + (value - image[z, down, x]))
            for k in range(out.shape[2]):
                first, last, total = k * wide, min((k + 1) * wide, length), 0.0
                for x in range(np.uint64(first), np.uint64(last)):
                    total += line[x]
                    line[x] = 0.0
                out[i, j, k] = total / (rows * (last - first))


@compiled
def _subtract_rows(
    image: Matrix, rows: Matrix, starts: Indices, which: Indices, weights: Vector
) -> None:
    """Subtract the product of a sparse matrix with each plane of `rows`."""
    for z in range(image.shape[0]):
        for y in range(image.shape[1]):
            for entry in range(starts[y], starts[y + 1]):
                row, weight = which[entry], weights[entry]
                for x in range(image.shape[2]):
                    image[z, y, x] -= weight * rows[z, row, x]
