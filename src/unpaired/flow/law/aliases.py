"""Aliases: in an ordered array, a step to a neighbour's place looks much like the true step.

Around the places that a law forecasts, the targets then pile up at every lattice vector. The pile
is tightest at the true step, since there the array's disorder cancels.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.forecast import Forecast
from unpaired.flow.pairing.votes import VOTE_REACH
from unpaired.geometry.balls import ball_volumes

_VOTERS, _LEAST_VOTERS = 200, 20
_PILE = 0.3  # of the voters: a long step takes the others out of view
_ORDERED = 3.0  # times the mean density, which random points reach in no pile of that size
_MOST_FRAMES = 200  # that get an alias of their own


def alias_links(movie: Movie, forecast: Forecast, linked: Vector) -> Iterator[Links]:
    """For the `linked` sources, the links of the likeliest aliases. There are none without order.

    They are the tightest other pile, the pile of the shortest steps, and each frame's tightest.
    """
    rows = np.flatnonzero(linked > 0.5)
    if len(rows) < _LEAST_VOTERS:
        return
    offsets, radii = _piles(movie, forecast, rows)
    half = movie.extent.spacing / 2
    others = np.flatnonzero(np.linalg.norm(offsets, axis=1) > half)
    if len(others) == 0:
        return
    lengths = np.linalg.norm(offsets + forecast.means[rows].mean(axis=0), axis=1)
    tightest, shortest = others[radii[others].argmin()], others[lengths[others].argmin()]
    apart = np.linalg.norm(offsets[tightest] - offsets[shortest]) > half
    every, reach = np.arange(len(linked)), min(3 * radii[tightest], half)
    for pile in [tightest, shortest][: 1 + apart]:
        yield movie.around(every, forecast.means + offsets[pile], reach).shared()
    if 1 < len(movie.frames) <= _MOST_FRAMES:
        own = np.zeros((len(movie.frames), movie.dimension))
        for batch, some in enumerate(
            np.split(rows, np.searchsorted(rows, movie.source_offsets[1:-1]))
        ):
            if len(some) >= _LEAST_VOTERS and len((piles := _piles(movie, forecast, some))[1]):
                own[batch] = piles[0][piles[1].argmin()]
        if (np.linalg.norm(own, axis=1) > half).any():
            yield movie.around(every, forecast.means + own[movie.source_batches], reach).shared()


def _piles(movie: Movie, forecast: Forecast, rows: Indices) -> tuple[Matrix, Vector]:
    """The offsets from the forecast at which targets pile up, and the radius of each pile."""
    dimension, spacing = movie.dimension, movie.extent.spacing
    voters = rows[np.linspace(0, len(rows) - 1, min(len(rows), _VOTERS)).astype(np.int64)]
    near = movie.around(voters, forecast.means[voters], VOTE_REACH[dimension - 1] * spacing)
    misses, count = near.steps - forecast.means[near.sources], int(_PILE * len(voters))
    if len(misses) <= count:
        return np.zeros((0, dimension)), np.zeros(0)
    # The targets around two voters that see many are the guesses.
    central = np.argsort(np.bincount(near.sources), kind="stable")[-2:]
    offsets, tree = (
        misses[np.isin(near.sources, central)][:300],
        KDTree(misses, balanced_tree=False),
    )
    offsets = misses[tree.query(offsets, count)[1]].mean(axis=1)
    radii = tree.query(offsets, [count])[0][:, 0]
    dense = _ORDERED * ball_volumes(radii / spacing, dimension) < _PILE
    return offsets[dense], radii[dense] + 1e-6 * spacing
