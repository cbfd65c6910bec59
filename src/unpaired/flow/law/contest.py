"""Fitted laws as rivals under the rule of `inference.rivals`."""

from collections.abc import Sequence

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.flow.law.estimation import LawFit
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.posterior import Odds, point_scores
from unpaired.inference.patches import Patches
from unpaired.inference.rivals import Comparison, Rival, compare

_POINTS_A_PATCH, _PATCHES = 20, (30, 200)  # many, so that a stream in one corner can still lead
_MOST_PERIODS = 4  # and few in time, so that one frame can


class Contest:
    """Scores laws on the patches of one movie. `patches` are those of its sources."""

    def __init__(self, movie: Movie):
        wanted = int(np.clip(len(movie.sources) / _POINTS_A_PATCH, *_PATCHES))
        frames, lag = movie.frames[movie.source_batches], movie.lag or 1
        periods = int(min(np.ptp(movie.frames) // lag + 1, _MOST_PERIODS))
        tiles = wanted // periods
        patches = Patches.of(movie.sources, frames, wanted=wanted, shortest=lag, tiles=tiles)
        self._count = len(patches)
        self._labels = (
            patches.label(movie.sources, frames),
            patches.label(movie.targets, movie.frames[movie.target_batches]),
        )
        self.patches = self._labels[0]
        self.sizes = np.bincount(self.patches, minlength=self._count).astype(np.float64)

    def totals(self, of_sources: Vector, of_targets: Vector | None = None) -> Vector:
        """The sum in each patch."""
        sides = zip(self._labels, (of_sources, of_targets), strict=True)
        return np.sum([np.bincount(at, v, self._count) for at, v in sides if v is not None], axis=0)

    def compare(self, fits: Sequence[LawFit], in_view: bool = False) -> Comparison[LawFit]:
        """Apply the rule. If `in_view`, only points count that no law takes across an edge.

        That is for aliases, of which the shortest would win by losing fewest points at the edges.
        """
        sources, targets = _in_view(fits) if in_view else (1.0, 1.0)
        rivals = []
        for fit in fits:
            of_sources, of_targets = _at_rates_of(fits[0], fit) if in_view else fit.scores()
            scores = self.totals(of_sources * sources, of_targets * targets)
            rivals.append(Rival(fit.name, fit, scores, fit.cost))
        return compare(rivals, self.sizes)


def _at_rates_of(first: LawFit, fit: LawFit) -> tuple[Vector, Vector]:
    """A law's scores with one rate of loss for all points, which no edge has biased."""
    seen = np.full(len(fit.movie.sources), min(first.turnover.seen.mean(), 0.99))
    odds = Odds(seen, 1 - seen, fit.zones.density, np.full(len(fit.movie.targets), 1 - seen[0]))
    odds = odds._replace(appearance=fit.appearance)
    return point_scores(fit.movie, fit.weights.forecasts, odds, fit.links)


def _in_view(fits: Sequence[LawFit]) -> tuple[Vector, Vector]:
    movie = fits[0].movie
    extent, margin = movie.extent, movie.extent.spacing / 2

    def inside(points: Matrix) -> Vector:
        within = np.abs(points - extent.size / 2) < extent.size / 2 - margin
        return np.all(within | extent.periodic, axis=1)

    sources, targets = np.ones(len(movie.sources), bool), np.ones(len(movie.targets), bool)
    for means in (fit.fits[fit.main].forecast.means for fit in fits):
        sources &= inside(movie.sources + means)
        sums = np.add.reduceat(means, movie.source_offsets[:-1])
        typical = sums / np.diff(movie.source_offsets)[:, None]
        targets &= inside(movie.targets - typical[movie.target_batches])
    return sources, targets


def share_in_common(links: Links, others: Links, targets: int) -> float:
    """The share of the probability of `links` that lies on links which the `others` favour."""
    partner = np.full(targets, -1)
    likely = others.take(others.probabilities > 0.5)
    partner[likely.targets] = likely.sources
    same = partner[links.targets] == links.sources
    return float(links.probabilities @ same / (links.probabilities.sum() + 1e-300))
