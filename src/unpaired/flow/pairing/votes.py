"""First links from votes: among all steps to nearby targets, the true ones pile up."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import ndimage

from unpaired._types import Indices, Matrix
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.forecast import Forecast
from unpaired.flow.pairing.zones import Zones
from unpaired.geometry.balls import ball_volumes
from unpaired.geometry.grids import grid_cells
from unpaired.geometry.voting import vote_for_shifts

VOTE_REACH = (12.0, 5.0, 3.0)  # in spacings, by dimension: about a hundred targets
_MOST_VOTES = 600_000  # in windows; a single shift needs a twentieth as many
_BINS_A_SPACING = (6, 4, 3)
_LEAST_VOTERS = 60  # in a window
_STANDS_OUT = 4.5  # standard deviations, which chance reaches in one of 300,000 bins
_STUCK = 0.2  # of a spacing: the most by which a stuck particle seems to move
_SURPRISING = 3.0  # minus the log of a chance of 5%


def links_by_shift(movie: Movie, by_frame: bool) -> Links | None:
    """The pairs at the commonest step of the movie, or of each frame about its median shift."""
    rows, batches = np.arange(len(movie.sources)), movie.source_batches
    if not by_frame:
        return shifted_links(movie, rows, np.zeros(movie.sources.shape), 0 * batches)
    if movie.frames[-1] == movie.frames[0]:
        return None
    return shifted_links(movie, rows, movie.median_shifts[batches], batches)


def shifted_links(movie: Movie, rows: Indices, steps: Matrix, groups: Indices) -> Links | None:
    """The pairs of these sources at each group's commonest shift from the `steps` expected."""
    count, reach = groups[-1] + 1, VOTE_REACH[movie.dimension - 1] * movie.extent.spacing
    votes = min(_MOST_VOTES // 20 * count, _MOST_VOTES // 4)
    voters = _voters(movie, rows, votes, _LEAST_VOTERS // 3 * count)
    near = movie.around(voters, steps[voters], reach)
    misses, pitch = near.steps - steps[near.sources], grid_cells(movie.targets[:2000])
    found = vote_for_shifts(misses, reach, groups[near.sources], count, pitch)
    rows = rows[found.surprises[groups[rows]] > _SURPRISING]
    if len(rows) == 0:
        return None
    shifts, widths = found.shifts[groups[rows]], found.widths.max(axis=1)[groups[rows]]
    return movie.around(rows, steps[rows] + shifts, widths).shared()


def stuck_links(movie: Movie, forecasts: Sequence[Forecast]) -> Links | None:
    """The pairs of points that stay in place, if they stand out where the forecasts move.

    A slow flow links them too, as steps of its own that happen to be 0.
    """
    radii = _STUCK * movie.extent.spacing * 0.7 ** np.arange(12)
    rows = np.arange(len(movie.sources))
    near = movie.around(rows[:: len(rows) // 20_000 + 1], 0.0, 2 * radii[0])
    lengths, dimension = np.linalg.norm(near.steps, axis=1), movie.dimension
    slowest = np.min([np.linalg.norm(f.means[near.sources], axis=1) for f in forecasts], axis=0)
    best = (_STANDS_OUT, 0.0)
    for radius in radii:
        own = lengths[slowest > 4 * radius]
        inner = np.count_nonzero(own < radius)
        chance = (np.count_nonzero(own < 2 * radius) - inner) / (2**dimension - 1)
        best = max(best, (2 * (np.sqrt(inner) - np.sqrt(chance)), radius))
    return movie.around(rows, 0.0, best[1]).shared() if best[1] else None


def _voters(movie: Movie, rows: Indices, votes: int, least: int = 1) -> Indices:
    """Some of these sources, which cast about so many votes."""
    ball = ball_volumes(VOTE_REACH[movie.dimension - 1], movie.dimension)
    count = max(int(votes / min(ball, len(movie.targets) / len(movie.frames))), least)
    return np.sort(np.random.default_rng(0).permutation(rows)[:count])


def links_by_window(movie: Movie, zones: Zones, thorough: bool) -> Links | None:
    """The steps that stand out among all steps to nearby targets, in windows over all frames.

    Of windows of every size, those are taken in which most stands out.
    """
    spacing, dimension = movie.extent.spacing, movie.dimension
    reach, fine = VOTE_REACH[dimension - 1], _BINS_A_SPACING[dimension - 1]
    voters = _voters(movie, np.arange(len(movie.sources)), _MOST_VOTES // (1 if thorough else 3))
    near = movie.around(voters, 0.0, reach * spacing)
    side = int(2 * reach * fine) + 1
    digits = np.rint(near.steps * (fine / spacing) + side // 2).astype(np.int64)
    bins = digits @ side ** np.arange(dimension)
    axis = (np.arange(side) - side // 2) ** 2
    inside = (reduce(np.add.outer, [axis] * dimension) < (reach * fine - 1) ** 2)[None].astype(
        np.float32
    )
    best, depth = (0.0, np.zeros(0)), 0
    while depth == 0 or (len(voters) >> depth >= _LEAST_VOTERS and inside.size << depth < 2e6):
        places = zones.of_sources(depth)[near.sources] * inside.size + bins
        counts = np.bincount(places, minlength=inside.size << depth).astype(np.float32)
        evidence, shares = _peaks(counts.reshape(-1, *inside.shape[1:]), inside, fine)
        if evidence > best[0]:
            best = evidence, shares.ravel()[places]
        depth += max(dimension, 2)
    if best[0] == 0:
        return None
    return near._replace(probabilities=best[1].astype(np.float64)).take(best[1] > 0).shared()


def _peaks(counts: Indices, inside: Indices, fine: int) -> tuple[float, Indices]:
    """The evidence in each window's peaks, and the share of each bin that is not chance."""
    axes = tuple(range(1, counts.ndim))

    def blurred(width: float) -> Indices:
        top, bottom = (
            ndimage.gaussian_filter(a, width, mode="constant", truncate=2.5, axes=axes)
            for a in (counts * inside, inside)
        )
        return inside * top / np.maximum(bottom, 1e-6)

    near, chance = blurred(0.8), blurred(0.8 * fine)
    bins = (2 * np.sqrt(np.pi) * 0.8) ** len(axes)  # how many the narrow blur averages
    scores = 2 * (np.sqrt(near * bins + 0.375) - np.sqrt(chance * bins + 0.375))
    tops = scores.max(axis=axes, keepdims=True)
    peaks = (tops > _STANDS_OUT) & (scores > 0.5 * tops)
    evidence = float(np.maximum(tops**2 - _STANDS_OUT**2, 0).sum())
    return evidence, np.where(peaks, 1 - chance / np.maximum(near, 1e-30), 0)
