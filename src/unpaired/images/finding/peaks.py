"""Local maxima of a filtered image, and the nearest of some points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unpaired._compile import compiled
from unpaired._types import Indices, Matrix, Vector
from unpaired.images.finding.filters import as_volume

# The least ratio of a peak's two curvatures in the plane. Below it, the peak lies on an edge or
# a fibre (the test of Lowe, Int. J. Comput. Vis. 60, 91, 2004).
_ROUNDNESS = 0.15


class Peaks(NamedTuple):
    """Maxima: their pixels, their places from a parabola along each axis, and their values."""

    pixels: Indices
    places: Matrix
    values: Vector


def round_maxima(
    image: Matrix, floors: Matrix, factors: Sequence[int], by_plane: bool = False
) -> Peaks:
    """The maxima that fall off in every direction of the plane.

    Args:
        floors: the value to exceed, for each block of `factors` pixels.
        by_plane: compare no pixel with those of other slices.
    """
    room, floors = 1024, as_volume(floors.astype(np.float32))
    deep, high, wide = (1, *factors)[-3:]
    while True:
        out = np.empty((room, 7))
        count = _scan(as_volume(image), floors, deep, high, wide, int(not by_plane), out)
        if count <= room:
            pixels, offsets = out[:count, 3 - image.ndim : 3], out[:count, 6 - image.ndim : 6]
            return Peaks(pixels.astype(np.int64), pixels + offsets, out[:count, 6])
        room = count


@compiled
def _scan(
    image: Matrix, floors: Matrix, deep: int, high: int, wide: int, slices: int, out: Matrix
) -> int:
    """Count the maxima, and write a row for each while there is room. Of ties, the last."""
    depth, height, length = image.shape
    count, floor = 0, np.empty(length, np.float32)
    eights = np.zeros(length // 8 + 1, np.uint64)
    is_high = eights.view(np.uint8)
    for z in range(depth):
        for y in range(height):
            if y % high == 0:
                for x in range(length):
                    floor[x] = floors[z // deep, y // high, np.uint32(x) // np.uint32(wide)]
            # The border is mirrored.
            up, down = abs(y - 1), y + 1 if y + 1 < height else y - 1
            for x in range(length):  # without branches, so that it runs on vectors
                value = image[z, y, x]
                is_high[x] = (
                    (value > floor[x]) & (value >= image[z, up, x]) & (value >= image[z, down, x])
                )
            x = -1
            while x + 1 < length:
                x += 1
                if eights[x >> 3] == 0:
                    x |= 7
                    continue
                if not is_high[x]:
                    continue
                value = image[z, y, x]
                left, right = abs(x - 1), x + 1 if x + 1 < length else x - 1
                if value < image[z, y, left] or value < image[z, y, right]:
                    continue
                is_peak = True
                for i in range(max(z - slices, 0), min(z + slices + 1, depth)):
                    for j in range(max(y - 1, 0), min(y + 2, height)):
                        for k in range(max(x - 1, 0), min(x + 2, length)):
                            is_later = (i - z) * 9 + (j - y) * 3 + k - x > 0
                            if image[i, j, k] > value or (is_later and image[i, j, k] == value):
                                is_peak = False
                yy = 2.0 * value - image[z, up, x] - image[z, down, x]
                xx = 2.0 * value - image[z, y, left] - image[z, y, right]
                xy = image[z, up, left] + image[z, down, right] - image[z, up, right]
                xy = (xy - image[z, down, left]) / 2.0
                gap = np.sqrt((xx - yy) ** 2 + xy**2)
                if not (is_peak and xx + yy - gap > _ROUNDNESS * (xx + yy + gap)):
                    continue
                if count < len(out):
                    back, on = image[max(z - 1, 0), y, x], image[min(z + 1, depth - 1), y, x]
                    out[count, 0], out[count, 1], out[count, 2], out[count, 6] = z, y, x, value
                    out[count, 3] = 0.5 * (on - back) / max(2.0 * value - back - on, 1e-30)
                    out[count, 4] = 0.5 * (image[z, down, x] - image[z, up, x]) / yy
                    out[count, 5] = 0.5 * (image[z, y, right] - image[z, y, left]) / xx
                count += 1
    return count


def around(image: Matrix, pixels: Indices, offsets: Indices) -> Matrix:
    """The values at each offset in the plane from each pixel. The border is mirrored."""
    planes = as_volume(image)
    index = [pixels[:, :1] if image.ndim == 3 else 0]
    for axis in (-2, -1):
        beyond = np.abs(pixels[:, axis, None] + offsets[:, axis])
        index.append(np.maximum(np.minimum(beyond, 2 * (image.shape[axis] - 1) - beyond), 0))
    return planes[tuple(index)]


def nearest(points: Matrix, places: Matrix, count: int, reach: float) -> tuple[Matrix, Indices]:
    """The distances and numbers of the points nearest to each place; past `reach`, inf and -1.

    For the few hundred spots of a frame, a sweep along one axis takes a fifth of a k-d tree's time.
    """
    order = np.argsort(points[:, -1])
    points = points[order]
    squares, found = (
        np.full((len(places), count), np.inf),
        np.full((len(places), count), -1, np.int64),
    )
    _sweep(
        points, places, np.searchsorted(points[:, -1], places[:, -1] - reach), reach, squares, found
    )
    return np.sqrt(squares), np.append(order, -1)[found]


@compiled
def _sweep(
    points: Matrix, places: Matrix, starts: Indices, reach: float, squares: Matrix, found: Indices
) -> None:
    last = points.shape[1] - 1
    for i in range(len(places)):
        for j in range(starts[i], len(points)):
            if points[j, last] > places[i, last] + reach:
                break
            square = 0.0
            for axis in range(last + 1):
                square += (points[j, axis] - places[i, axis]) ** 2
            k = squares.shape[1] - 1
            if square < min(reach**2, squares[i, k]):
                while k > 0 and square < squares[i, k - 1]:
                    squares[i, k], found[i, k] = squares[i, k - 1], found[i, k - 1]
                    k -= 1
                squares[i, k], found[i, k] = square, j
