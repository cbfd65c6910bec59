"""First links, from which the local law is grown. Each way of finding them is a start."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.patterns import pattern_links
from unpaired.flow.pairing.tracks import first_of_chain
from unpaired.flow.pairing.votes import VOTE_REACH, links_by_shift, links_by_window
from unpaired.flow.pairing.zones import Zones
from unpaired.geometry.balls import ball_volumes

PATTERNS, PLAIN = "patterns of neighbours", "a plain assignment"
_OBVIOUS = 0.3  # the share of points with a neighbour in the next frame, beyond chance
_CHANCE = 0.1  # ... within the distance at which chance supplies this many
_MOST_ALIKE = 50_000  # sources, each with some twenty candidates
_MOST_ASSIGNED = 10**7  # pairs of points in all dense assignments: about a second, and 80 MB


class Start(NamedTuple):
    """Likely links, and how they were found.

    Attributes:
        obvious: whether few are wrong and few are missing.
        complete: whether they take every point to have a partner.
    """

    name: str
    links: Links
    obvious: bool = False
    complete: bool = False


def starts_of(movie: Movie, zones: Zones, thorough: bool) -> Iterator[Start]:
    """The starts, the most promising first. Each is worked out only when it is asked for.

    If `thorough`, they include those that give links even where no step stands out.
    """
    nearest = nearest_links(movie)
    if nearest.obvious:
        yield nearest
    ways: dict[str, Callable[[], Links | None]] = {
        "alike neighbours": lambda: _alike_links(movie),
        PATTERNS: lambda: pattern_links(movie, thorough),
        "the commonest steps in windows": lambda: links_by_window(movie, zones, thorough),
        "the commonest step": lambda: links_by_shift(movie, by_frame=False),
        "each frame's commonest step": lambda: links_by_shift(movie, by_frame=True),
    }
    for name, way in ways.items():
        if (links := way()) is not None:
            yield Start(name, links)
    if thorough and (plain := plain_assignment(movie)) is not None:
        yield plain
    if thorough and not nearest.obvious and len(nearest.links.sources):
        yield nearest


def nearest_links(movie: Movie) -> Start:
    """The points that are each other's nearest, and whether many are far nearer than by chance."""
    spacing, dimension = movie.extent.spacing, movie.dimension
    links = movie.around(np.arange(len(movie.sources)), 0.0, 0.8 * spacing)
    squares = np.einsum("ij,ij->i", links.steps, links.steps)
    mutual = _mutual(links, squares)
    chance = ball_volumes(np.sqrt(squares[mutual]) / spacing, dimension)
    share = np.count_nonzero(chance < _CHANCE) / min(len(movie.sources), len(movie.targets))
    return Start("nearest points", links.take(mutual).shared(), bool(share > _CHANCE + _OBVIOUS))


def _alike_links(movie: Movie) -> Links | None:
    """The points within a few spacings whose features are each other's nearest in rank."""
    if movie.features is None:
        return None
    count = len(movie.sources)
    ranks = pd.DataFrame(np.concatenate(movie.features)).rank(pct=True).to_numpy()
    reach = VOTE_REACH[movie.dimension - 1] * movie.extent.spacing / 2
    links = movie.around(np.arange(0, count, count // _MOST_ALIKE + 1), 0.0, reach)
    gaps = np.nan_to_num(np.abs(ranks[links.sources] - ranks[count + links.targets]), nan=1 / 3)
    # A sum of logs lets a few steady features outweigh any number that are not.
    links = links.take(_mutual(links, np.log(gaps + 0.02).sum(axis=1))).shared()
    return links if len(links.sources) else None


def _mutual(links: Links, costs: Vector) -> Vector:
    """Whether each link is the cheapest of both its source and its target."""
    mutual = np.ones(len(costs), bool)
    for side in (links.sources, links.targets):
        least = np.full(side.max(initial=0) + 1, np.inf)
        np.minimum.at(least, side, costs)
        mutual &= costs == least[side]
    return mutual


def plain_assignment(movie: Movie) -> Start | None:
    """In each batch, the least sum of squared steps once the median shift is removed.

    Where every point has a partner, this is exact for any smooth map of moderate strain, however
    little a spline could follow it. In a long movie only some batches are assigned.
    """
    x, y = movie.source_offsets, movie.target_offsets
    pairs = np.diff(x) * np.diff(y)
    batches = np.flatnonzero((pairs > 0) & (pairs <= _MOST_ASSIGNED))
    if len(batches) == 0:
        return None
    found, shifts = [], movie.median_shifts
    for batch in batches[:: int((pairs[batches] + 2000).sum() // _MOST_ASSIGNED) + 1]:
        before, after = (
            movie.sources[x[batch] : x[batch + 1]],
            movie.targets[y[batch] : y[batch + 1]],
        )
        rows, columns = linear_sum_assignment(_squares(movie, before + shifts[batch], after))
        found.append([x[batch] + rows, y[batch] + columns])
    sources, targets = np.concatenate(found, axis=1)
    links = movie.links(sources, targets, np.ones(len(sources)))
    return Start(PLAIN, links, complete=movie.keeps_its_count)


def _squares(movie: Movie, before: Matrix, after: Matrix) -> Matrix:
    total = np.zeros((len(before), len(after)))
    for axis, period in enumerate(movie.extent.size * movie.extent.periodic):
        gaps = np.abs(before[:, axis, None] - after[:, axis])
        total += (np.minimum(gaps, period - gaps) if period else gaps) ** 2
    return total


def chains_of_nearest(movie: Movie) -> Indices | None:
    """Where batches overlap in time, a label for each source from its obvious next position."""
    gaps = np.diff(np.unique(movie.frames))
    if movie.lag is None or len(gaps) == 0 or gaps.min() >= movie.lag:
        return None
    later, earlier = movie.batches_apart(int(gaps.min()))
    if len(later) == 0:
        return None
    adjacent, before, after = movie.with_itself().recombine(earlier, later)
    nearest = nearest_links(adjacent)
    previous = np.full(len(movie.sources), -1)
    previous[after[nearest.links.targets]] = before[nearest.links.sources]
    return first_of_chain(previous) if nearest.obvious else None
