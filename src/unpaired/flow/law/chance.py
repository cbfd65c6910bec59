"""The rival that nothing moves: the law has only learnt where points are dense."""

import numpy as np

from unpaired._types import Vector
from unpaired.flow.law.contest import Contest
from unpaired.flow.law.estimation import LawFit
from unpaired.flow.law.turnover import Turnover
from unpaired.flow.movie import Movie
from unpaired.flow.pairing.forecast import Forecast
from unpaired.flow.pairing.posterior import Odds, pair_up, point_scores
from unpaired.inference.rivals import Rival, compare

_SHARP = 0.08  # spacings: density has no such fine detail, but stuck particles pair with any frame
_FITTED_NOISE = 0.05  # the gain for each source that smooth fields reach on unrelated frames
_FITTED_DENSITY = 0.5  # ... and what they add to the gain from uneven density, as a share of it


def beats_chance(fit: LawFit, contest: Contest) -> bool:
    """Whether the law leads unrelated frames, and pairs a frame best with the next."""
    movie, forecasts, count = fit.movie, fit.weights.forecasts, len(fit.movie.sources)
    widths = np.sqrt([np.median(forecast.variances) for forecast in forecasts])
    masses = np.array([part.probabilities.sum() for part in fit.stream_links()])
    narrow = masses @ (widths < _SHARP * movie.extent.spacing)
    sharp = narrow > (0 if fit.sure else masses.sum() / 4)
    cost = fit.cost + (0 if sharp else _FITTED_NOISE * count)
    if not _leads(contest, contest.totals(*fit.scores()), 0 * contest.sizes, cost):
        return False
    # Uneven density does not make features alike, and a particle keeps them in distant frames.
    if sharp or (fit.appearance is not None and any(fit.appearance.features)):
        return True
    if len(movie.frames) < 4:
        return _beats_own_frame(fit, contest)
    # Rates that were fitted frame by frame would favour the true order, so both get the mean rates.
    odds = fit.odds(fit.turnover.averaged(movie))
    batches = np.arange(len(movie.frames))
    # Targets lie a frame later already, and for diffusion the frame before is as good as the next.
    distant, _, targets = movie.recombine(batches, np.roll(batches, 1 - (len(batches) + 1) // 2))
    of_sources, of_targets = _scores(
        distant, forecasts, odds._replace(density=odds.density[targets])
    )
    chance = contest.totals(of_sources, np.bincount(targets, of_targets))
    return _leads(
        contest, contest.totals(*_scores(movie, forecasts, odds)), _favoured(chance), cost
    )


def _beats_own_frame(fit: LawFit, contest: Contest) -> bool:
    """Whether half the sources pair better with half the targets than with the other sources."""
    movie, rng, totals = fit.movie, np.random.default_rng(0), np.zeros((2, len(contest.sizes)))
    first, shown = rng.random(len(movie.sources)) < 0.5, rng.random(len(movie.targets)) < 0.5
    density = fit.zones.density, fit.zones.density_at_sources()
    for half in (first, ~first):
        forecasts = [forecast.take(half) for forecast in fit.weights.forecasts]
        for side, (whole, targets) in enumerate([(movie, shown), (movie.with_itself(), ~half)]):
            part = whole.select(half, targets)
            seen, new, walls = fit.turnover.averaged(part)
            odds = Turnover(seen / 2, (1 + new) / 2, walls).odds(fit.zones, fit.staying[:, half])
            odds = odds._replace(density=density[side][targets] / 2, appearance=fit.appearance)
            of_sources, of_targets = _scores(part, forecasts, odds)
            scores = np.zeros(len(half))
            scores[half] = of_sources + of_targets.sum() / len(of_sources)
            totals[side] += contest.totals(scores)
    return _leads(contest, totals[0], _favoured(totals[1]), 0.0)


def stream_beats_chance(fit: LawFit, earlier: LawFit, contest: Contest) -> bool:
    """Whether the last stream finds the targets that were left over more often than the others.

    In clusters and arrays, the points without a partner lie at set distances from each other, but
    so they do from all points.
    """
    movie, forecast = fit.movie, fit.fits[-1].forecast
    own = fit.stream_links()[-1]
    if np.average(earlier.linked()[own.sources], weights=own.probabilities + 1e-300) > 0.5:
        return True  # it has taken over links, not made them
    rows = np.flatnonzero((earlier.linked() < 0.5) & (forecast.shares > 0))
    reach = 2 * np.sqrt(forecast.variances[rows])
    near = movie.around(rows, forecast.means[rows], reach)
    left = earlier.found() < 0.5
    odds = earlier.turnover.new / (1 - earlier.turnover.new)
    odds *= left.sum() / (odds @ ~left + 1e-300)
    spare = left[near.targets]
    hits, chance = (
        contest.totals(np.bincount(near.sources, weights, len(movie.sources)))
        for weights in (1.0 * spare, ~spare * odds[near.targets])
    )
    return left.mean() > 0.5 or _leads(contest, hits, 2 * chance, 0.0)


def _favoured(chance: Vector) -> Vector:
    """The scores of a pairing that the law was not fitted to, with what fitting would add."""
    return chance + _FITTED_DENSITY * max(chance.sum(), 0) / len(chance)


def _scores(movie: Movie, forecasts: list[Forecast], odds: Odds) -> tuple[Vector, Vector]:
    return point_scores(movie, forecasts, odds, pair_up(movie, forecasts, odds).links)


def _leads(contest: Contest, scores: Vector, chance: Vector, cost: float) -> bool:
    rivals = [Rival("chance", False, chance), Rival("motion", True, scores, cost)]
    return compare(rivals, contest.sizes).supports(lambda rival: rival.fit)
