"""Least squares for a few overlapping Gaussian spots at a time.

A spot is a row (flux, z, y, x, log scale), and a flux of zero is no spot. Its standard deviations
are `widths` times its scale, and each pixel holds the Gaussian's integral over it. A flat image is
a volume of one slice, with a width of zero in z.
"""

import math

import numpy as np

from unpaired._compile import compiled, inlined
from unpaired._types import Indices, Matrix, Vector

FLUX, PLACE, SCALE = 0, slice(1, 4), 4
# The columns of `quality`: variances for unit noise, the mean squared residual under the spot,
# and the residual's second moments about it (zz, yy, xx, zy, zx, yx).
VARIANCES, SCATTER, MOMENTS, QUALITIES = slice(0, 5), 5, slice(6, 12), 12
LARGEST_SCALE = 1.1  # in logarithm: spots are a third to three times as wide as is typical

_REACH = 3.3  # standard deviations of a spot that are drawn
_STEPS = 12
_SETTLED = 0.05  # of the noise variance: a step that would gain less is not taken


@inlined
def _extent(spot: Vector, widths: Vector, axis: int, size: int) -> tuple[int, int]:
    reach = _REACH * widths[axis] * math.exp(spot[4]) + 0.5
    centre = spot[1 + axis]
    return max(math.ceil(centre - reach), 0), min(math.floor(centre + reach) + 1, size)


@inlined
def _profiles(spot: Vector, widths: Vector, box: Indices, out: Matrix) -> None:
    """Along each axis of the box: the pixels' shares, and their derivatives by place and scale."""
    for axis in range(3):
        low, count = box[0, axis], box[1, axis] - box[0, axis]
        for i in range(count):
            out[axis, 0, i], out[axis, 1, i], out[axis, 2, i] = widths[axis] == 0, 0.0, 0.0
        if widths[axis] == 0:
            continue
        width = widths[axis] * math.exp(spot[4])
        first, last = _extent(spot, widths, axis, box[1, axis])
        first = max(first, low)
        below = height = moment = 0.0
        for i in range(first, last + 1):
            edge = (i - 0.5 - spot[1 + axis]) / width
            share = 0.5 * math.erf(edge * math.sqrt(0.5))
            density = math.exp(-0.5 * edge * edge) / math.sqrt(2 * math.pi)
            if i > first:
                out[axis, 0, i - 1 - low] = share - below
                out[axis, 1, i - 1 - low] = (height - density) / width
                out[axis, 2, i - 1 - low] = moment - edge * density
            below, height, moment = share, density, edge * density


@compiled
def _subtract(
    spots: Matrix, widths: Vector, box: Indices, lines: Matrix, left: Vector, jacobian: Matrix
) -> None:
    """Take the spots from the box's pixels `left`, and fill in their derivatives."""
    depth, height, length = box[1, 0] - box[0, 0], box[1, 1] - box[0, 1], box[1, 2] - box[0, 2]
    for k in range(len(spots)):
        _profiles(spots[k], widths, box, lines)
        flux, row = spots[k, 0], 5 * k
        for z in range(depth):
            for y in range(height):
                plain = lines[0, 0, z] * lines[1, 0, y]
                by_z = flux * lines[0, 1, z] * lines[1, 0, y]
                by_y = flux * lines[0, 0, z] * lines[1, 1, y]
                wider = flux * (lines[0, 2, z] * lines[1, 0, y] + lines[0, 0, z] * lines[1, 2, y])
                start = (z * height + y) * length
                for x in range(length):
                    pixel, share = np.uint64(start + x), lines[2, 0, x]
                    left[pixel] -= flux * plain * share
                    jacobian[row, pixel] = plain * share
                    jacobian[row + 1, pixel] = by_z * share
                    jacobian[row + 2, pixel] = by_y * share
                    jacobian[row + 3, pixel] = flux * plain * lines[2, 1, x]
                    jacobian[row + 4, pixel] = wider * share + flux * plain * lines[2, 2, x]


@inlined
def _dot(a: Vector, b: Vector, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inlined
def _sum(a: Vector, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i]
    return total


@inlined
def _cost(spots: Matrix, left: Vector, pixels: int, stiffness: float) -> float:
    cost = _dot(left, left, pixels) - _sum(left, pixels) ** 2 / pixels
    for k in range(len(spots)):
        cost += stiffness * spots[k, 4] ** 2
    return cost


@inlined
def _factor(normal: Matrix, count: int, damping: float, lower: Matrix) -> None:
    """Cholesky's factor. A parameter without effect, such as z in a flat image, stays put."""
    for i in range(count):
        for j in range(i):
            lower[i, j] = (normal[i, j] - _dot(lower[i], lower[j], j)) / lower[j, j]
        pivot = normal[i, i] * (1 + damping) - _dot(lower[i], lower[i], i)
        lower[i, i] = math.sqrt(max(pivot, 1e-9 * normal[i, i], 1e-60))


@inlined
def _forward(lower: Matrix, count: int, vector: Vector) -> None:
    for i in range(count):
        vector[i] = (vector[i] - _dot(lower[i], vector, i)) / lower[i, i]


@compiled
def _descend(
    spots: Matrix,
    data: Vector,
    box: Indices,
    widths: Vector,
    variance: float,
    stiffness: float,
    lines: Matrix,
    left: Vector,
    jacobian: Matrix,
    lower: Matrix,
) -> float:
    """Levenberg-Marquardt. Leaves the residual, derivatives and factor at the minimum."""
    count, pixels = 5 * len(spots), len(data)
    normal, work = np.empty((count, count)), np.empty((4, count))
    gradient, step, best, sums = work[0], work[1], work[2], work[3]
    cost, damping, is_last = np.inf, 1e-3, False
    for attempt in range(_STEPS + 1):
        for i in range(pixels):
            left[i] = data[i]
        _subtract(spots, widths, box, lines, left, jacobian)
        trial = _cost(spots, left, pixels, stiffness)
        if is_last:
            break
        if trial < cost:
            cost, damping, level = trial, damping / 5, _sum(left, pixels) / pixels
            for i in range(count):
                best[i], sums[i] = spots[i // 5, i % 5], _sum(jacobian[i], pixels)
                gradient[i] = _dot(jacobian[i], left, pixels) - level * sums[i]
                for j in range(i + 1):
                    is_idle = widths[0] == 0 and (i % 5 == 1 or j % 5 == 1)
                    product = 0.0 if is_idle else _dot(jacobian[i], jacobian[j], pixels)
                    normal[i, j] = product - sums[i] * sums[j] / pixels
                if i % 5 == 4:
                    normal[i, i] += stiffness
                    gradient[i] -= stiffness * best[i]
        else:
            damping = max(10 * damping, 0.1)
        _factor(normal, count, damping, lower)
        for i in range(count):
            step[i] = gradient[i]
        _forward(lower, count, step)
        is_last = attempt == _STEPS - 1 or _dot(step, step, count) < _SETTLED * variance
        if is_last and trial == cost:
            break
        for i in range(count - 1, -1, -1):
            for j in range(i + 1, count):
                step[i] -= lower[j, i] * step[j]
            step[i] /= lower[i, i]
        for i in range(count):
            kind = i % 5
            if kind == 0:
                low, high = 0.2 * best[i], np.inf
            elif kind == 4:
                low, high = max(best[i] - 0.3, -LARGEST_SCALE), min(best[i] + 0.3, LARGEST_SCALE)
            else:
                low = max(best[i] - widths[kind - 1], box[0, kind - 1] - 1.0)
                high = min(best[i] + widths[kind - 1], box[1, kind - 1] + 0.0)
            spots[i // 5, kind] = best[i] if is_last else min(max(best[i] + step[i], low), high)
    _factor(normal, count, 0.0, lower)
    return cost


@inlined
def _describe(
    k: int, count: int, box: Indices, lines: Matrix, left: Vector, lower: Matrix, out: Vector
) -> None:
    """The quality of spot `k` of a fitted group, whose profiles are in `lines`."""
    column = lower[-1]  # a spare row
    for parameter in range(5):
        for i in range(count):
            column[i] = i == 5 * k + parameter
        _forward(lower, count, column)
        out[parameter] = _dot(column, column, count)
    for i in range(5, QUALITIES):
        out[i] = 0.0
    pixel, total, level = 0, 1e-30, _sum(left, len(left)) / len(left)
    for z in range(box[1, 0] - box[0, 0]):
        for y in range(box[1, 1] - box[0, 1]):
            plain = slope = curve = 0.0
            a, b = lines[0, 0, z], lines[1, 0, y]
            for x in range(box[1, 2] - box[0, 2]):
                value, share = left[pixel] - level, lines[2, 0, x]
                plain += value * share
                slope += value * lines[2, 1, x]
                curve += value * lines[2, 2, x]
                out[5] += value * value * share * a * b
                total += share * a * b
                pixel += 1
            out[6] += lines[0, 2, z] * b * plain
            out[7] += a * lines[1, 2, y] * plain
            out[8] += a * b * curve
            out[9] += lines[0, 1, z] * lines[1, 1, y] * plain
            out[10] += lines[0, 1, z] * b * slope
            out[11] += a * lines[1, 1, y] * slope
    out[5] /= total


@inlined
def _closest(spots: Matrix, widths: Vector) -> float:
    """The least distance between two spots, in their mean width."""
    least = np.inf
    for i in range(len(spots)):
        for j in range(i):
            squared = 0.0
            for axis in range(3):
                if widths[axis] > 0:
                    squared += ((spots[i, 1 + axis] - spots[j, 1 + axis]) / widths[axis]) ** 2
            least = min(
                least, 2 * math.sqrt(squared) / (math.exp(spots[i, 4]) + math.exp(spots[j, 4]))
            )
    return least


@compiled
def try_moves(
    residual: Matrix,
    spots: Matrix,
    quality: Matrix,
    groups: Indices,
    starts: Matrix,
    prices: Vector,
    variances: Vector,
    widths: Vector,
    spread: float,
    nearest: float,
) -> Vector:
    """Fit each group of spots in turn, and keep the result if it gains more than its price.

    The cost is the sum of squared residuals over the noise variance, plus (log scale / spread)²
    for each spot. The box around a group has a free level, which is left in the residual.
    `residual`, `spots` and `quality` are updated in place.

    Args:
        groups: rows of spot numbers, padded with -1.
        starts: for each group, new values for its first few spots. So a move can add a spot,
            remove one or split one. The others start where they are.
        prices, variances: for each group, the cost that it must save, and the noise variance.
        nearest: a move with a positive price may leave no two spots closer, in widths.

    Returns:
        Whether each move was kept.
    """
    most, shape = groups.shape[1], residual.shape
    kept, members = np.zeros(len(groups), np.bool_), np.empty(most, np.int64)
    old, new, box = np.empty((most, 5)), np.empty((most, 5)), np.empty((2, 3), np.int64)
    lines, lower = np.empty((3, 3, max(shape))), np.empty((5 * most + 1, 5 * most))
    space = np.empty((5 * most + 2, 0))
    for g in range(len(groups)):
        before = after = 0
        for axis in range(3):
            box[0, axis], box[1, axis] = shape[axis], 0
        for k in range(most):
            i = groups[g, k]
            if i < 0:
                continue
            start = starts[g, k] if k < starts.shape[1] else spots[i]
            for p in range(5):
                old[before, p], new[after, p] = spots[i, p], start[p]
            members[after] = i
            before, after = before + (spots[i, 0] > 0), after + (start[0] > 0)
            for spot in (spots[i], start):
                for axis in range(3 if spot[0] > 0 else 0):
                    low, high = _extent(spot, widths, axis, shape[axis])
                    box[0, axis] = min(box[0, axis], max(low - 1, 0))
                    box[1, axis] = max(box[1, axis], min(high + 1, shape[axis]))
        pixels = 1
        for axis in range(3):
            pixels *= max(box[1, axis] - box[0, axis], 0)
        if pixels == 0:
            continue
        if pixels > space.shape[1]:
            space = np.empty((5 * most + 2, 2 * pixels))
        data, left, jacobian = space[0, :pixels], space[1, :pixels], space[2:]
        pixel = 0
        for z in range(box[0, 0], box[1, 0]):
            for y in range(box[0, 1], box[1, 1]):
                for x in range(box[0, 2], box[1, 2]):
                    data[pixel] = residual[z, y, x]
                    pixel += 1
        stiffness = variances[g] / spread**2
        cost = _cost(old[:before], data, pixels, stiffness)
        for k in range(before):
            old[k, 0] = -old[k, 0]
        _subtract(old[:before], widths, box, lines, data, jacobian)
        fitted = new[:after]
        cost -= _descend(
            fitted, data, box, widths, variances[g], stiffness, lines, left, jacobian, lower
        )
        if prices[g] != 0 and not cost > prices[g] * variances[g]:
            continue
        if prices[g] > 0 and _closest(fitted, widths) < nearest:
            continue
        kept[g], pixel = True, 0
        for z in range(box[0, 0], box[1, 0]):
            for y in range(box[0, 1], box[1, 1]):
                for x in range(box[0, 2], box[1, 2]):
                    residual[z, y, x] = left[pixel]
                    pixel += 1
        for k in range(most):
            if groups[g, k] >= 0:
                spots[groups[g, k], 0] = 0.0
        for k in range(after):
            for p in range(5):
                spots[members[k], p] = fitted[k, p]
            _profiles(fitted[k], widths, box, lines)
            _describe(k, 5 * after, box, lines, left, lower, quality[members[k]])
    return kept
