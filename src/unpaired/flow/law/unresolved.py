"""Motion finer than the field: what a particle's neighbours in its frame say about its step.

The departures of steps from the field, in standard deviations, are taken as a Gaussian process
with the covariance

    C(r) = a (1 + r/ℓ) exp(−r/ℓ) + (1 − a) δ(r),

which is Matérn's of order 3/2 with a nugget. Each source is predicted from its nearest neighbours
by simple kriging, with its own link left out. a and ℓ maximise the likelihood of the links.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.law.tails import fit_tail
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.forecast import Forecast
from unpaired.inference.rivals import Rival, compare

_NEIGHBOURS = 6  # further ones are screened off
_SAMPLE = 800  # sources, which fix two numbers well
_SHARES, _LENGTHS = (0.15, 0.4, 0.7, 0.9, 0.97, 0.995), (0.06, 0.15, 0.4, 0.8, 1.6)  # a, and ℓ
_AT_ONCE = 50_000  # sources whose systems are held together


class Departures(NamedTuple):
    """One stream's linked sources: their mean departures from the field, and their weights."""

    rows: Indices
    values: Matrix
    weights: Vector

    @classmethod
    def of(cls, forecast: Forecast, links: Links) -> "Departures":
        """A step in the wide tail counts for little."""
        squares = forecast.standardised(links.sources, links.steps)[1]
        parts = links.probabilities * forecast.tail.precisions(squares, links.steps.shape[1])
        rows = np.flatnonzero(np.bincount(links.sources, links.probabilities) > 0.5)
        weights = np.bincount(links.sources, parts)[rows]
        sums = np.column_stack([np.bincount(links.sources, parts * s)[rows] for s in links.steps.T])
        return cls(rows, sums / weights[:, None] - forecast.means[rows], weights)


def use_neighbours(
    movie: Movie, forecasts: Sequence[Forecast], parts: Sequence[Links]
) -> list[Forecast] | None:
    """Each stream's forecast given the neighbours' links, or None if they tell nothing."""
    found = [_kriged(movie, *stream) for stream in zip(forecasts, parts, strict=True)]
    if all(forecast is None for forecast in found):
        return None
    return [new or old for new, old in zip(found, forecasts, strict=True)]


class Neighbourhoods:
    """For some sources, the nearest other linked sources of their batch."""

    def __init__(self, movie: Movie, known: Indices, rows: Indices, count: int = _NEIGHBOURS):
        extent, batches = movie.extent, movie.source_batches
        wanted = np.flatnonzero(np.isin(batches[known], batches[rows]))
        apart = 4 * float(np.abs(movie.sources).max())
        stacked = [
            np.column_stack([extent.fold(extent.fold(movie.sources[own])), batches[own] * apart])
            for own in (known[wanted], rows)
        ]
        periods = np.r_[extent.size * extent.periodic, 0] if extent.periodic.any() else None
        tree = KDTree(stacked[0], boxsize=periods, balanced_tree=False, compact_nodes=False)
        nearest = tree.query(stacked[1], count + 1, distance_upper_bound=apart * 0.99)[1]
        nearest = np.r_[wanted, -1][nearest]
        own = (known[nearest] == rows[:, None]) & (nearest >= 0)
        order = np.argsort(own, axis=1, kind="stable")[:, :count]
        self.members = np.take_along_axis(nearest, order, 1)  # among `known`, or −1
        arms = extent.wrap(movie.sources[known[self.members]] - movie.sources[rows, None])
        self.arms = arms / extent.spacing
        self.distances = np.sqrt(np.einsum("nkd,nkd->nk", self.arms, self.arms))

    def between(self) -> Matrix:
        """The distances among each source's neighbours, in spacings."""
        products = self.arms @ self.arms.transpose(0, 2, 1)
        squares = self.distances[:, :, None] ** 2 + self.distances[:, None, :] ** 2 - 2 * products
        return np.sqrt(np.maximum(squares, 0))


def _kriged(movie: Movie, forecast: Forecast, links: Links) -> Forecast | None:
    known = Departures.of(forecast, links)
    if len(known.rows) <= 4 * _NEIGHBOURS:
        return None
    found = _fit_covariance(movie, forecast, links, known)
    if found is None:
        return None
    count, shifts, factors = len(movie.sources), [], []
    for rows in np.array_split(np.arange(count), count // _AT_ONCE + 1):
        near = Neighbourhoods(movie, known.rows, rows)
        shift, factor = _predict(near, near.between(), known, *found)
        shifts.append(shift)
        factors.append(factor)
    sharper = forecast._replace(
        means=forecast.means + np.concatenate(shifts),
        variances=forecast.variances * np.concatenate(factors),
    )
    squares = sharper.standardised(links.sources, links.steps)[1]
    core, tail = fit_tail(squares, links.probabilities, movie.dimension, forecast.tail)
    return sharper._replace(variances=sharper.variances * max(core, 1e-4), tail=tail)


def _fit_covariance(
    movie: Movie, forecast: Forecast, links: Links, known: Departures
) -> tuple[float, float] | None:
    """a and ℓ, or None unless they lead a = 0 on a sample of whole batches or strips."""
    runs = np.array_split(known.rows, 8)
    rows = np.concatenate([run[: _SAMPLE // len(runs)] for run in runs])
    near = Neighbourhoods(movie, known.rows, rows)
    between, links = near.between(), links.take(np.isin(links.sources, rows))
    own, some, dimension = (
        np.searchsorted(rows, links.sources),
        forecast.take(rows),
        movie.dimension,
    )

    def scores(shifts: Matrix | float, factors: Vector | float) -> Vector:
        tried = some._replace(means=some.means + shifts, variances=some.variances * factors)
        squares = tried.standardised(own, links.steps)[1] + 1e-9
        weights = links.probabilities * tried.tail.precisions(squares, dimension)
        scale = weights @ squares / (dimension * links.probabilities.sum())
        logs = np.log(sum(tried.tail.densities(squares / scale, dimension)))
        logs -= dimension / 2 * np.log(scale * tried.variances[own])
        return np.bincount(own // 10, links.probabilities * logs)

    plain, tried = scores(0.0, 1.0), {}

    def attempt(share: float, length: float) -> float:
        if (share, length) not in tried:
            tried[share, length] = scores(*_predict(near, between, known, share, length))
        return float(tried[share, length].sum())

    best = max(product(_SHARES[1:2], _LENGTHS), key=lambda pair: attempt(*pair))
    plain += np.bincount(np.arange(len(rows)) // 10, _echoes(some, own, links))
    if attempt(*best) < plain.sum():
        return None
    for _ in range(2):
        best = max(product(_SHARES, best[1:]), key=lambda pair: attempt(*pair))
        best = max(product(best[:1], _LENGTHS), key=lambda pair: attempt(*pair))
    rivals = [Rival("none", False, plain), Rival("shared", True, tried[best], 2)]
    return best if compare(rivals).simplest.fit else None


def _echoes(forecast: Forecast, own: Indices, links: Links) -> Vector:
    """What each source would gain from its neighbours even if steps were independent.

    Sources that compete for targets hold part of each other's true steps in their mean steps.
    That gains about a quarter of the variance of the step over its possible links.
    """
    errors, squares = forecast.standardised(own, links.steps)
    weights = links.probabilities * forecast.tail.precisions(squares, errors.shape[1])
    means = sum(np.bincount(own, weights * axis) ** 2 for axis in errors.T)
    return (np.bincount(own, weights * squares) - means / np.bincount(own, weights)) / 4


def _predict(
    near: Neighbourhoods, between: Matrix, known: Departures, share: float, length: float
) -> tuple[Matrix, Vector]:
    """Each source's expected departure, and the share of its variance that is left."""
    system, towards = (
        share * (1 + r) * np.exp(-r)
        for r in (np.minimum(distances / length, 100) for distances in (between, near.distances))
    )
    weights = np.where(near.members < 0, 1e-9, known.weights[near.members])
    diagonal = np.arange(system.shape[1])
    system[:, diagonal, diagonal] = share + (1 - share) / weights**2
    gains = np.linalg.solve(system, towards[:, :, None])[:, :, 0]
    shifts = np.einsum("nk,nkd->nd", gains, known.values[near.members])
    return shifts, 1 - np.einsum("nk,nk->n", gains, towards)
