"""Local maxima of a filtered image, and their shapes."""

from itertools import product

import numpy as np

from unpaired._types import Indices, Matrix, Vector

# The least ratio of a peak's two curvatures in the plane. Below it, the peak lies on an edge or
# a fibre (the test of Lowe, Int. J. Comput. Vis. 60, 91, 2004).
_ROUNDNESS = 0.15


def around(image: Matrix, places: Indices, offsets: Indices) -> Matrix:
    """The values at each offset from each place, (places, offsets). The border is mirrored."""
    flat = np.zeros((len(places), len(offsets)), np.int64)
    for axis, size in enumerate(image.shape):
        index = np.abs(places[:, axis, None] + offsets[:, axis])
        flat = flat * size + np.minimum(index, 2 * (size - 1) - index).clip(0)
    return image.ravel()[flat]


def maxima(image: Matrix, floor: Matrix | float) -> Indices:
    """The pixels above `floor` that no neighbour exceeds, as rows of indices. Of ties, the last."""
    is_peak = image > floor
    for axis in range(image.ndim):
        values, flags = np.moveaxis(image, axis, 0), np.moveaxis(is_peak, axis, 0)
        rises = values[1:] >= values[:-1]
        flags[1:] &= rises
        flags[:-1] &= ~rises
    places = np.column_stack(np.unravel_index(np.flatnonzero(is_peak), image.shape))
    values = around(image, places, np.array(list(product((-1, 0, 1), repeat=image.ndim))))
    return places[values.max(axis=1) <= image[tuple(places.T)]]


def is_round(image: Matrix, places: Indices) -> Vector:
    """Whether each maximum falls off in every direction of the plane."""
    offsets = np.zeros((9, image.ndim), np.int64)
    offsets[:, -2:] = list(product((-1, 0, 1), repeat=2))
    v = around(image, places, offsets).astype(float).T.reshape(3, 3, -1)
    yy, xx = 2 * v[1, 1] - v[0, 1] - v[2, 1], 2 * v[1, 1] - v[1, 0] - v[1, 2]
    xy = (v[0, 0] + v[2, 2] - v[0, 2] - v[2, 0]) / 4
    mean, half_gap = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    return mean - half_gap > _ROUNDNESS * (mean + half_gap)


def axis_steps(dimension: int) -> Indices:
    """One pixel back along each axis, then one pixel on along each."""
    return np.concatenate([-np.eye(dimension, dtype=np.int64), np.eye(dimension, dtype=np.int64)])


def vertices(image: Matrix, places: Indices) -> Matrix:
    """The maxima to a fraction of a pixel, from a parabola along each axis."""
    back, on = np.split(around(image, places, axis_steps(image.ndim)).astype(float), 2, axis=1)
    curvature = 2 * image[tuple(places.T)][:, None] - back - on
    return places + (0.5 * (on - back) / np.maximum(curvature, 1e-30)).clip(-0.5, 0.5)
