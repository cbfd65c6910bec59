"""Where unpaired targets fall: evenly, or following each image's own smooth density."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches, layout_of
from unpaired.data.runs import offsets_of, owners, ranges
from unpaired.geometry.field import FieldOfView
from unpaired.inference.rivals import DECISIVE, score_error

_SAMPLE = 30_000  # targets that choose the bandwidth
_SPARSE = 30  # points a frame; with fewer, a movie's frames share one background
_MOST_CELLS = 2**22
_PAST_THE_BEST = 0.05  # a fall of the score for each point, after which no narrower kernel is tried


class TargetBackground(NamedTuple):
    """The probability density of the background at each target. An even one has no `width`."""

    density: Vector
    width: float


def estimate_background(batches: Batches, field: FieldOfView) -> TargetBackground:
    """A kernel estimate for each image, at the bandwidth that predicts left-out points best.

    The bandwidth stays above half the mean spacing, so that it cannot follow single molecules.
    An even background is kept unless it loses to another.
    """
    points, sizes = field.local(batches.targets), batches.target_sizes
    movies = np.flatnonzero(np.diff(layout_of(batches).groups, prepend=-1))
    pooled = sizes.mean() < _SPARSE and len(movies) < len(sizes)
    sizes = np.add.reduceat(sizes, movies) if pooled else sizes
    chosen = np.arange(len(sizes))[:: len(points) // _SAMPLE + 1]
    sample = points[ranges(offsets_of(sizes)[chosen], sizes[chosen])]
    repeats = max(len(chosen) / len(movies), 1)  # frames of a movie show the same fluctuations
    finest = 0.5 * (field.volume / sizes.mean()) ** (1 / len(field.size))
    finest = max(finest, pooled * field.size.max() / 32)
    best, most, width = np.inf, 0.0, field.size.max() / 4
    while width >= finest and np.prod(np.ceil(2 * field.size / width)) <= _MOST_CELLS:
        others = _neighbours(sample, sizes[chosen], field, width)[0] * field.volume
        counts = np.repeat(sizes[chosen], sizes[chosen])
        gains = np.log((others + 0.02 * counts) / (1.02 * counts - 1))  # 2% are spread evenly
        if gains.sum() > max(most, DECISIVE * score_error(gains) * np.sqrt(repeats)):
            best, most = width, gains.sum()
        elif gains.sum() < most - _PAST_THE_BEST * len(gains):
            break
        width /= np.sqrt(2)
    if best == np.inf:
        return TargetBackground(np.full(len(points), 1 / field.volume), best)
    # Adding one point's worth makes the reciprocal, which weighs a pair against the background,
    # nearly unbiased: E 1 / (N + 1) ≈ 1 / E N.
    others, own = _neighbours(points, sizes, field, best)
    return TargetBackground(
        (others + own / 2 ** (len(field.size) / 2)) / np.repeat(sizes, sizes), best
    )


def _neighbours(
    points: Matrix, sizes: Indices, field: FieldOfView, width: float
) -> tuple[Vector, Vector]:
    """The smoothed intensity at each point from the others of its batch, and from itself."""
    shape = np.ceil(2 * field.size / width).astype(int)
    cell, batch = field.size / shape, owners(sizes)
    cells = np.clip((points / cell).astype(int), 0, shape - 1)
    modes = ["wrap" if periodic else "reflect" for periodic in field.periodic]
    own = np.ones(len(points))
    for axis, mode in enumerate(modes):  # what each point adds to its own cell
        few = min(shape[axis], 41)
        profile = gaussian_filter(np.eye(few), (width / cell[axis], 0), mode=mode).diagonal()
        own *= profile[
            np.minimum(np.minimum(cells[:, axis], shape[axis] - 1 - cells[:, axis]), few // 2)
        ]
    flat, counts = np.ravel_multi_index(tuple(cells.T), tuple(shape)), np.empty(len(points))
    together, total = max(_MOST_CELLS // shape.prod(), 1), shape.prod()
    for first in range(0, len(sizes), together):
        part = slice(*np.searchsorted(batch, [first, first + together]))
        places = (batch[part] - first) * total + flat[part]
        grid = np.bincount(places, minlength=min(together, len(sizes) - first) * total)
        smooth = gaussian_filter(
            grid.reshape(-1, *shape).astype(float), (0, *width / cell), mode=["nearest", *modes]
        )
        counts[part] = smooth.ravel()[places]
    return np.maximum(counts - own, 0) / cell.prod(), own / cell.prod()
