"""Separable linear filters, each axis a sparse matrix.

A matrix can treat the borders exactly and change the sampling, and on single-precision images it
is several times quicker than `scipy.ndimage`.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from unpaired._types import Matrix, Vector

_REACH = 3.0  # standard deviations at which a kernel is cut off


def blur(image: Matrix, widths: Iterable[float]) -> Matrix:
    """Convolve with a Gaussian of these standard deviations, normalised at the borders."""
    return _apply(
        image, [_gaussian(n, w) if w else None for n, w in zip(image.shape, widths, strict=True)]
    )


def matched(image: Matrix, widths: Iterable[float]) -> Matrix:
    """Correlate with a Gaussian of unit norm, so that white noise keeps its variance."""
    return _apply(image, [_gaussian(n, w, 2) for n, w in zip(image.shape, widths, strict=True)])


def shrink(image: Matrix, factors: Sequence[int]) -> Matrix:
    """Average blocks of pixels. The last block of an axis may be smaller."""
    if max(factors) == 1:
        return image
    return _apply(image, [_blocks(n, k) for n, k in zip(image.shape, factors, strict=True)])


def trend(image: Matrix, widths: Iterable[float], degree: int = 1) -> Matrix:
    """Local regression in a wide Gaussian window. Of degree 0, it is a weighted mean."""
    steps = [_regression(n, w, degree) for n, w in zip(image.shape, widths, strict=True)]
    blocks, smoothers, interpolations = zip(*steps, strict=True)
    return _apply(_apply(_apply(image, blocks), smoothers), interpolations, enlarges=True)


def _apply(image: Matrix, matrices: Sequence[csr_array | None], enlarges: bool = False) -> Matrix:
    """Multiply along each axis, in the order that transposes the fewest pixels."""
    for axis in range(image.ndim)[:: -1 if enlarges else 1]:
        if (matrix := matrices[axis]) is None or matrix.shape == (1, 1):
            continue
        front = np.moveaxis(image, axis, 0)
        product = matrix @ np.ascontiguousarray(front).reshape(len(front), -1)
        image = np.moveaxis(product.reshape(-1, *front.shape[1:]), 0, axis)
    return np.ascontiguousarray(image)


def _banded(columns: Matrix, weights: Matrix, size: int) -> csr_array:
    rows, inside = np.indices(columns.shape)[0], weights != 0
    entries = weights[inside].astype(np.float32), (rows[inside], columns[inside])
    return csr_array(entries, shape=(len(columns), size))


def _window(size: int, width: float) -> tuple[Matrix, Matrix]:
    """The pixels near each pixel, and their Gaussian weights: zero beyond the border."""
    reach = max(round(_REACH * width), 1)
    offsets = np.arange(-reach, reach + 1)
    columns = np.arange(size)[:, None] + offsets
    return columns, np.exp(-0.5 * (offsets / width) ** 2) * ((columns >= 0) & (columns < size))


@lru_cache(256)
def _gaussian(size: int, width: float, norm: int = 1) -> csr_array:
    columns, weights = _window(size, width)
    return _banded(columns, weights / np.linalg.norm(weights, norm, axis=1)[:, None], size)


@lru_cache(64)
def _blocks(size: int, factor: int) -> csr_array:
    columns = np.arange(0, size, factor)[:, None] + np.arange(factor)
    inside = columns < size
    return _banded(columns, inside / inside.sum(axis=1, keepdims=True), size)


@lru_cache(64)
def _regression(size: int, width: float, degree: int) -> tuple[csr_array, csr_array, csr_array]:
    """From pixels to blocks, from those to fitted values, and from those back to pixels."""
    factor = max(min(int(width / 1.5), size // 2), 1)
    blocks = _blocks(size, factor)
    centres = blocks @ np.arange(size, dtype=float)
    count = len(centres)
    columns, weights = _window(count, width / factor)
    weights = weights * np.diff(blocks.indptr)[columns.clip(0, count - 1)]
    weights /= weights.sum(axis=1, keepdims=True)
    if degree and count > 1:
        places = centres[columns.clip(0, count - 1)]
        mean = (weights * places).sum(axis=1, keepdims=True)
        variance = (weights * (places - mean) ** 2).sum(axis=1, keepdims=True)
        weights = weights * (1 + (places - mean) * (centres[:, None] - mean) / variance)
    smoother, up = _banded(columns, weights, count), _interpolation(centres, size, bool(degree))
    if degree:  # Tukey's twicing: adding the smoothed residual makes it follow a curvature too
        smoother = smoother + smoother - smoother @ blocks @ up @ smoother
    return blocks, smoother, up


def _interpolation(centres: Vector, size: int, extrapolates: bool) -> csr_array:
    if len(centres) == 1:
        return csr_array(np.ones((size, 1), np.float32))
    pixels = np.arange(size)
    left = (np.searchsorted(centres, pixels) - 1).clip(0, len(centres) - 2)
    share = (pixels - centres[left]) / np.diff(centres)[left]
    share = share if extrapolates else share.clip(0, 1)
    return _banded(np.c_[left, left + 1], np.c_[1 - share, share], len(centres))
