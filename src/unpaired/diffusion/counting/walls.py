"""Walls that turn molecules back: their effect on steps, and their size from the background.

A cell stands as the box whose pairs of random points lie at the same distances. Between walls L
apart, a step s of free variance σ² from a uniform start has the density

    (1 − s/L) φ(s/σ) / σ + Φ(−s/σ) / L                                       while σ is under L/4,
    [1 − s/L + Σₙ exp(−(nπσ/L)²/2) ((1 − s/L) cos(nπs/L) − sin(nπs/L) / (nπ))] / L     after that.
"""

from itertools import product

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from unpaired._types import Matrix, Vector
from unpaired.diffusion.counting.rings import VARIANCES, Rings, box_overlap, directions

_FELT = 1e-3  # of the narrowest side; shorter steps lose under 0.1% of their variance to walls
_ASPECTS = 1.25 ** np.arange(11)
_LIKENESS = 0.04  # how closely a box can match the pairs in a real cell
_CONTRAST = 0.3  # the share of close pairs that cells must explain, to be worth trying as walls
_PIXELS = 6  # across a cell
_MOST_PIXELS = 4e6
_MOST_STRETCHES = 8  # of a movie
_FILLED = 400  # points in a cell; fewer may be the paths of a few molecules
_INSIDE = 0.8  # of the points; puncta leave more of them outside, since others move between them
_FEWEST_PAIRS = 100  # to show a cell's width to about a tenth
_SMALLEST = 0.1  # of the points of a large cell, for a small one
_WIDER = 1.5  # times the width from pairs; a wider patch holds puncta, or cells that touch
_RIM = 1 / 6  # of the density about a typical point, where a cell ends


def reflection(rings: Rings, sides: Vector) -> Matrix:
    """By variance and ring, the chance of a step in a box over that of a free step."""
    factors, (units, shares) = np.ones((len(VARIANCES), len(rings.radii))), directions(len(sides))
    felt = (_FELT * sides.min()) ** 2 < VARIANCES
    sigmas, ends = np.sqrt(VARIANCES[felt])[:, None, None, None], np.sqrt(rings.edges)
    radii = ends[:-1, None] + np.diff(ends)[:, None] * (0.5 + np.array([-1, 1]) / np.sqrt(12))
    walled, free = np.ones((2, len(sigmas), *radii.shape, len(units)))
    for side, along in zip(np.sort(sides), units.T, strict=True):
        steps = radii[..., None] * along
        gaussian = np.exp(-np.minimum((steps / sigmas) ** 2, 300) / 2) / (
            sigmas * np.sqrt(2 * np.pi)
        )
        free *= gaussian
        walled *= _between_walls(steps, sigmas, side, gaussian) if side < np.inf else gaussian
    walled, free = ((each @ shares * radii ** (len(sides) - 1)).sum(-1) for each in (walled, free))
    factors[felt] = walled / free / rings.grid_overlap
    return factors


def _between_walls(steps: Matrix, sigmas: Matrix, side: float, gaussian: Matrix) -> Matrix:
    early, room = int(np.count_nonzero(sigmas < side / 4)), 1 - steps / side
    first = room * gaussian[:early] + ndtr(-steps / sigmas[:early]) / side
    n = np.arange(1, 7) * np.pi
    angles = np.multiply.outer(n, steps / side)
    modes = room * np.cos(angles) - np.sin(angles) / n[:, None, None, None]
    decays = np.exp(-np.minimum(np.outer(sigmas[early:] / side, n) ** 2, 600) / 2)
    later = (room + np.tensordot(decays, modes, 1)) / side
    return np.maximum(np.concatenate([first, later]), 0) * (room > 0)


def cell_sides(counts: Vector, even: Vector, volumes: Vector, rings: Rings) -> Vector | None:
    """The sides of the cells that unrelated pairs show, or None if they fill the field evenly.

    The `counts` by ring are fitted as `even`, those of a filled field, plus pairs within one box.
    `volumes` are the rings', times any share of them that could be counted.
    """
    field, weights = np.sort(rings.box), 1 / (counts + 1 + (_LIKENESS * counts) ** 2)
    if counts.sum() < _FEWEST_PAIRS or not np.isfinite(field[0]):
        return None
    narrowest = 3 * rings.radii[np.searchsorted(np.cumsum(counts), 30)]
    widths, aspects = np.geomspace(min(narrowest, field[0] / 2), min(field[-1], 4), 30), _ASPECTS
    for _ in range(2):  # the second search is finer
        tried = np.array(list(product(widths, aspects)))
        boxes = np.c_[tried[:, :1], tried[:, :1], tried.prod(axis=1)][:, -len(field) :]
        boxes = np.minimum(boxes, field)
        inside = volumes * box_overlap(rings.radii, boxes)
        a, b, c = inside**2 @ weights, inside @ (even * weights), even**2 @ weights
        u, v = inside @ (counts * weights), even @ (counts * weights)
        between = np.maximum((a * v - b * u) / (a * c - b**2 + 1e-9 * a * c), 0)
        within = np.maximum((u - b * between) / a, 0)
        best = np.square(counts - within[:, None] * inside - np.outer(between, even)) @ weights
        best = best.argmin()
        widths = tried[best, 0] * (widths[1] / widths[0]) ** np.linspace(-1, 1, 13)
        aspects = np.maximum(tried[best, 1] * 1.25 ** np.linspace(-1, 1, 7), 1)
    first = np.flatnonzero(volumes)[0]
    cells, rest = within[best] * inside[best, first], between[best] * even[first]
    smaller = (1 / boxes[best]).sum() > (1 + 2 * _LIKENESS) * (1 / field).sum()
    return boxes[best] if smaller and cells > _CONTRAST * (cells + rest) else None


def measured_sides(movies: list[Matrix], rough: Vector) -> Vector | None:
    """The sides of cells in a plane from their own points, or None if they are puncta.

    Neighbouring cells confuse the `rough` sides that pairs give. Here each patch of high density
    is a cell, and stands as the box of the same second moments.
    """
    movies = movies[:: len(movies) // 12 + 1]
    if (
        max((np.ptp(points, axis=0) / rough[0] * _PIXELS).prod() for points in movies)
        > _MOST_PIXELS
    ):
        return rough
    found = [_patches_of(points, rough[0]) for points in movies]
    sizes, widths, _ = np.concatenate(found).T
    # Cells hold similar numbers. Between puncta, the patches are paths, and hold far fewer.
    if np.mean((sizes > _SMALLEST * np.quantile(sizes, 0.75)) & (widths > rough[0] / 2)) < _INSIDE:
        return None
    # A drift that is too slow to show in steps still smears cells, but less in a short stretch.
    for number, points in enumerate(movies):
        if (count := min(np.median(found[number][:, 0]) // (2 * _FILLED), _MOST_STRETCHES)) > 1:
            parts = [_patches_of(part, rough[0]) for part in np.array_split(points, int(count))]
            if np.median(np.concatenate(parts)[:, 0]) > _FILLED:
                found[number] = np.concatenate(parts)
    patches = np.concatenate(found)
    measured = np.median(patches[patches[:, 0] > 0, 1:], axis=0)
    return measured if measured[0] < _WIDER * rough[0] else None


def _patches_of(points: Matrix, width: float) -> Matrix:
    """For each point, the count, width and length of the dense patch that it lies in, or 0."""
    places = ((points - points.min(axis=0)) / width * _PIXELS).astype(np.int64)
    shape = places.max(axis=0) + 1
    counts = np.bincount(places @ [shape[1], 1], minlength=shape.prod()).reshape(shape)
    density = ndimage.gaussian_filter(counts.astype(np.float32), 1.0)
    dense = density > _RIM * np.median(density[tuple(places.T)])
    cell = ndimage.label(dense)[0][tuple(places.T)]
    sizes = np.bincount(cell) + 1e-9
    x, y = (along - (np.bincount(cell, along) / sizes)[cell] for along in points.T)
    moments = np.array([np.bincount(cell, each) / sizes for each in (x * x, x * y, x * y, y * y)])
    sides = np.sqrt(12 * np.abs(np.linalg.eigvalsh(moments.T.reshape(-1, 2, 2))))
    return np.c_[sizes, sides][cell] * (cell > 0)[:, None]
