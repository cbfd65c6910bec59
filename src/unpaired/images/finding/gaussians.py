"""Least squares for a few overlapping Gaussian spots at a time.

A spot is a row (flux, z, y, x, log scale), and a flux of zero is no spot. Its standard deviations
are `widths` times its scale, and each pixel holds the Gaussian's integral over it. A flat image is
a volume of one slice, with a width of zero in z.

A spot and its derivatives are products of one profile along each axis. So the normal equations
need only products of profiles, and one pass over the spot's pixels.
"""

import math

import numpy as np
from scipy.special import ndtr

from unpaired._compile import compiled, inlined
from unpaired._types import Indices, Matrix, Vector

FLUX, PLACE, SCALE = 0, slice(1, 4), 4
# The columns of `quality`: variances for unit noise, the mean squared residual under the spot,
# and the residual's second moments about it (zz, yy, xx, zy, zx, yx).
SCATTER, MOMENTS, QUALITIES = 5, slice(6, 12), 12

_LARGEST_SCALE = 1.1  # in logarithm: spots are a third to three times as wide as is typical
_REACH = 3.3  # standard deviations of a spot that are drawn
_STEPS = 12
_SETTLED = 0.05  # of the noise variance: a step that would gain less is not taken
# Which profile (share, derivative by place, derivative by scale) each term has along z, y and x.
# The first four are the derivatives by flux and place. The last three add up to that by scale.
_TERMS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [2, 0, 0], [0, 2, 0], [0, 0, 2]])
_KNOTS = np.arange(-512, 513) / 64  # of a table of the normal distribution, quicker than erf
_NORMAL = np.column_stack([ndtr(_KNOTS), np.exp(-0.5 * _KNOTS**2) / math.sqrt(2 * math.pi)])


@inlined
def _extent(spots: Matrix, k: int, widths: Vector, axis: int) -> tuple[int, int]:
    reach = _REACH * widths[axis] * math.exp(spots[k, 4]) + 0.5
    return math.ceil(spots[k, 1 + axis] - reach), math.floor(spots[k, 1 + axis] + reach) + 1


@inlined
def _profiles(
    spots: Matrix, k: int, widths: Vector, box: Indices, spans: Indices, lines: Matrix
) -> None:
    """Fill in spot k's profiles, over the span of pixels that it covers within the box."""
    for axis in range(3):
        first, last = _extent(spots, k, widths, axis)
        first, last = max(first, box[axis, 0]), min(last, box[axis, 1])
        spans[k, axis, 0], spans[k, axis, 1] = first, last
        if widths[axis] == 0:
            lines[k, axis, 0, 0], lines[k, axis, 0, 1], lines[k, axis, 0, 2] = 1.0, 0.0, 0.0
            continue
        inverse = math.exp(-spots[k, 4]) / widths[axis]
        below = height = moment = 0.0
        for i in range(first, last + 1):
            edge = min(max((i - 0.5 - spots[k, 1 + axis]) * inverse, -8.0), 8.0)
            knot = np.uint64(64 * edge + 512.5)
            at, density = _KNOTS[knot], _NORMAL[knot, 1]
            past = edge - at
            share = _NORMAL[knot, 0] + density * past * (1 - 0.5 * at * past)
            density *= 1 - past * (at - 0.5 * (at * at - 1) * past)
            if i > first:
                lines[k, axis, i - 1, 0] = share - below
                lines[k, axis, i - 1, 1] = (height - density) * inverse
                lines[k, axis, i - 1, 2] = moment - edge * density
            below, height, moment = share, density, edge * density


@inlined
def _draw(image: Matrix, k: int, flux: float, spans: Indices, lines: Matrix) -> float:
    """Add spot k with this flux. Returns the change of the image's sum of squares."""
    change = 0.0
    for z in range(spans[k, 0, 0], spans[k, 0, 1]):
        for y in range(spans[k, 1, 0], spans[k, 1, 1]):
            height = flux * lines[k, 0, z, 0] * lines[k, 1, y, 0]
            for x in range(np.uint64(spans[k, 2, 0]), np.uint64(max(spans[k, 2, 1], 0))):
                light = height * lines[k, 2, x, 0]
                change += light * (2 * image[z, y, x] + light)
                image[z, y, x] += light
    return change


@inlined
def _project(
    image: Matrix, k: int, level: float, spans: Indices, lines: Matrix, out: Vector
) -> None:
    """The products of the image, less a level, with spot k's terms.

    Then come those with its mixed derivatives (zy, zx, yx), and of its square with the spot.
    """
    for i in range(11):
        out[i] = 0.0
    for z in range(spans[k, 0, 0], spans[k, 0, 1]):
        plain = by_y = by_x = wide_y = wide_x = mixed = squares = 0.0
        for y in range(spans[k, 1, 0], spans[k, 1, 1]):
            share = slope = curve = square = 0.0
            for x in range(np.uint64(spans[k, 2, 0]), np.uint64(max(spans[k, 2, 1], 0))):
                value = image[z, y, x] - level
                share += value * lines[k, 2, x, 0]
                slope += value * lines[k, 2, x, 1]
                curve += value * lines[k, 2, x, 2]
                square += value * value * lines[k, 2, x, 0]
            a, b = lines[k, 1, y, 0], lines[k, 1, y, 1]
            plain, by_y, by_x = plain + a * share, by_y + b * share, by_x + a * slope
            wide_y, wide_x = wide_y + lines[k, 1, y, 2] * share, wide_x + a * curve
            mixed, squares = mixed + b * slope, squares + a * square
        a, b, c = lines[k, 0, z, 0], lines[k, 0, z, 1], lines[k, 0, z, 2]
        sums = (a * plain, b * plain, a * by_y, a * by_x, c * plain, a * wide_y, a * wide_x)
        for i, part in enumerate((*sums, b * by_y, b * by_x, a * mixed, a * squares)):
            out[i] += part


@inlined
def _overlap(
    k: int, m: int, spans: Indices, lines: Matrix, products: Matrix, normal: Matrix
) -> None:
    """Fill in the products of the derivatives of spots k and m, both at unit flux."""
    for axis in range(3):
        first = max(spans[k, axis, 0], spans[m, axis, 0])
        last = max(min(spans[k, axis, 1], spans[m, axis, 1]), 0)
        for a in range(3):
            share = slope = curve = 0.0
            for i in range(np.uint64(first), np.uint64(last)):
                share += lines[k, axis, i, a] * lines[m, axis, i, 0]
                slope += lines[k, axis, i, a] * lines[m, axis, i, 1]
                curve += lines[k, axis, i, a] * lines[m, axis, i, 2]
            products[axis, a, 0], products[axis, a, 1], products[axis, a, 2] = share, slope, curve
    for i in range(5):
        for j in range(5):
            normal[5 * k + i, 5 * m + j] = 0.0
    for s in range(7):
        for t in range(7):
            product = (
                products[0, _TERMS[s, 0], _TERMS[t, 0]] * products[1, _TERMS[s, 1], _TERMS[t, 1]]
            )
            normal[5 * k + min(s, 4), 5 * m + min(t, 4)] += (
                product * products[2, _TERMS[s, 2], _TERMS[t, 2]]
            )


@inlined
def _totals(k: int, spans: Indices, lines: Matrix, products: Matrix, out: Vector) -> None:
    """The sums of spot k's derivatives over all pixels, at unit flux."""
    for axis in range(3):
        for a in range(3):
            total = 0.0
            for i in range(spans[k, axis, 0], spans[k, axis, 1]):
                total += lines[k, axis, i, a]
            products[axis, 0, a] = total
    for i in range(5):
        out[5 * k + i] = 0.0
    for t in range(7):
        z, y, x = _TERMS[t, 0], _TERMS[t, 1], _TERMS[t, 2]
        out[5 * k + min(t, 4)] += products[0, 0, z] * products[1, 0, y] * products[2, 0, x]


@inlined
def _factor(normal: Matrix, count: int, damping: float, lower: Matrix) -> None:
    """Cholesky's factor, with its diagonal inverted. A parameter without effect stays put."""
    for i in range(count):
        pivot = normal[i, i] * (1 + damping)
        for j in range(i):
            entry = normal[i, j]
            for p in range(j):
                entry -= lower[i, p] * lower[j, p]
            lower[i, j] = entry * lower[j, j]
            pivot -= lower[i, j] ** 2
        lower[i, i] = 1 / math.sqrt(max(pivot, 1e-9 * normal[i, i], 1e-60))


@inlined
def _forward(lower: Matrix, count: int, vector: Vector) -> float:
    """Solve with the factor in place, and return the solution's squared length."""
    length = 0.0
    for i in range(count):
        entry = vector[i]
        for p in range(i):
            entry -= lower[i, p] * vector[p]
        vector[i] = entry * lower[i, i]
        length += vector[i] ** 2
    return length


@inlined
def _step(
    spots: Matrix,
    count: int,
    best: Vector,
    step: Vector,
    lower: Matrix,
    widths: Vector,
    box: Indices,
) -> None:
    """Finish solving for the step, and take as much of it as can be trusted."""
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            step[i] -= lower[j, i] * step[j]
        step[i] *= lower[i, i]
    for i in range(count):
        kind = i % 5
        change = step[i] if kind == 0 else step[i] / best[i - kind]  # it was solved at unit flux
        if kind == 0:
            low, high = 0.2 * best[i], np.inf
        elif kind == 4:
            low, high = max(best[i] - 0.3, -_LARGEST_SCALE), min(best[i] + 0.3, _LARGEST_SCALE)
        else:
            low = max(best[i] - widths[kind - 1], box[kind - 1, 0] - 1.0)
            high = min(best[i] + widths[kind - 1], box[kind - 1, 1] + 0.0)
        spots[i // 5, kind] = min(max(best[i] + change, low), high)


@inlined
def _closest(spots: Matrix, count: int, widths: Vector) -> float:
    """The least distance between two spots, in their mean width."""
    least = np.inf
    for i in range(count):
        for j in range(i):
            squared = 0.0
            for axis in range(3):
                if widths[axis] > 0:
                    squared += ((spots[i, 1 + axis] - spots[j, 1 + axis]) / widths[axis]) ** 2
            least = min(
                least, 2 * math.sqrt(squared) / (math.exp(spots[i, 4]) + math.exp(spots[j, 4]))
            )
    return least


@inlined
def _descend(
    image: Matrix,
    spots: Matrix,
    count: int,
    mean: float,
    pixels: int,
    widths: Vector,
    variance: float,
    stiffness: float,
    box: Indices,
    spans: Indices,
    lines: Matrix,
    products: Matrix,
    matrices: Matrix,
    vectors: Matrix,
) -> float:
    """Fit spots and a level to the box, whose pixels have this mean, by Levenberg-Marquardt.

    Returns the cost, less that with no spots. The last of `matrices` is left as the factor of
    the normal equations.
    """
    trial, normal, lower = matrices[0], matrices[1], matrices[2]
    pull, totals, gradient, step, best, sums = (
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
        vectors[5],
    )
    size, least, damping = 5 * count, np.inf, 1e-3
    for _ in range(_STEPS):
        for k in range(count):
            _profiles(spots, k, widths, box, spans, lines)
            _project(image, k, mean, spans, lines, sums)
            _totals(k, spans, lines, products, totals)
            sums[4] += sums[5] + sums[6]
            for i in range(5):
                pull[5 * k + i] = sums[i]
            for m in range(k + 1):
                _overlap(k, m, spans, lines, products, trial)
        for i in range(size):
            for j in range(i + 1):
                trial[j, i] = trial[i, j] = trial[i, j] - totals[i] * totals[j] / pixels
        cost = 0.0
        for i in range(size):
            step[i] = pull[i]
            for m in range(count):
                step[i] -= trial[i, 5 * m] * spots[m, 0]
        for k in range(count):
            cost += stiffness * spots[k, 4] ** 2 - spots[k, 0] * (pull[5 * k] + step[5 * k])
            trial[5 * k + 4, 5 * k + 4] += stiffness / spots[k, 0] ** 2
            step[5 * k + 4] -= stiffness * spots[k, 4] / spots[k, 0]
        if cost < least:
            least, damping = cost, damping / 5
            for i in range(size):
                best[i], gradient[i] = spots[i // 5, i % 5], step[i]
                for j in range(i + 1):
                    normal[i, j] = trial[i, j]
        else:
            damping = max(10 * damping, 0.1)
        _factor(normal, size, damping, lower)
        for i in range(size):
            step[i] = gradient[i]
        if _forward(lower, size, step) < _SETTLED * variance:
            break
        _step(spots, size, best, step, lower, widths, box)
    for i in range(size):
        spots[i // 5, i % 5] = best[i]
    if damping > 1e-3:
        _factor(normal, size, 0.0, lower)
    return least


@inlined
def _sum(image: Matrix, box: Indices) -> float:
    total = 0.0
    for z in range(box[0, 0], box[0, 1]):
        for y in range(box[1, 0], box[1, 1]):
            for x in range(np.uint64(box[2, 0]), np.uint64(max(box[2, 1], 0))):
                total += image[z, y, x]
    return total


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
) -> int:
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
        The number of moves that were kept.
    """
    most, shape, kept = groups.shape[1], residual.shape, 0
    both, members = np.empty((2 * most, 5)), np.empty(most, np.int64)  # new spots, then old ones
    box, spans = np.empty((3, 2), np.int64), np.empty((2 * most, 3, 2), np.int64)
    lines, products = np.empty((2 * most, 3, max(shape), 3)), np.empty((3, 3, 3))
    matrices, vectors = np.empty((3, 5 * most, 5 * most)), np.empty((6, 5 * most + 11))
    whole = np.zeros((3, 2), np.int64)
    whole[0, 1], whole[1, 1], whole[2, 1] = shape
    lower, column, sums = matrices[2], vectors[3], vectors[5]
    for g in range(len(groups)):
        new, old = 0, most
        for k in range(most):
            i = groups[g, k]
            if i >= 0:
                for p in range(5):
                    both[old, p] = spots[i, p]
                    both[new, p] = starts[g, k, p] if k < starts.shape[1] else spots[i, p]
                members[new] = i
                new, old = new + (both[new, 0] > 0), old + (both[old, 0] > 0)
        pixels = 1
        for axis in range(3):
            low, high = shape[axis], 0
            for k in range(old):
                if k < new or k >= most:
                    first, last = _extent(both, k, widths, axis)
                    low, high = min(low, first - 1), max(high, last + 1)
            box[axis, 0], box[axis, 1] = max(low, 0), min(high, shape[axis])
            pixels *= max(box[axis, 1] - box[axis, 0], 0)
        if pixels == 0:
            continue
        stiffness, total = variances[g] / spread**2, _sum(residual, box)
        gain = -(total**2) / pixels
        for k in range(most, old):
            _profiles(both, k, widths, box, spans, lines)
            gain += stiffness * both[k, 4] ** 2 - _draw(residual, k, both[k, 0], spans, lines)
        total = _sum(residual, box) if old > most else total
        gain += total**2 / pixels - _descend(
            residual, both, new, total / pixels, pixels, widths, variances[g], stiffness,
            box, spans, lines, products, matrices, vectors,
        )  # fmt: skip
        is_kept = prices[g] == 0 or gain > prices[g] * variances[g]
        is_kept = is_kept and (prices[g] <= 0 or _closest(both, new, widths) >= nearest)
        for k in range(0 if is_kept else most, new if is_kept else old):
            _profiles(both, k, widths, whole, spans, lines)  # it may have grown out of the box
            _draw(residual, k, -both[k, 0], spans, lines)
        if not is_kept:
            continue
        kept, level = kept + 1, _sum(residual, box) / pixels
        for k in range(most):
            if groups[g, k] >= 0:
                spots[groups[g, k], 0] = 0.0
        for k in range(new):
            i = members[k]
            for p in range(5):
                for j in range(5 * new):
                    column[j] = j == 5 * k + p
                spots[i, p] = both[k, p]
                quality[i, p] = _forward(lower, 5 * new, column) / (both[k, 0] ** 2 if p else 1.0)
            _project(residual, k, level, spans, lines, sums)
            quality[i, 5] = sums[10]
            for p in range(6):
                quality[i, 6 + p] = sums[4 + p]
    return kept
