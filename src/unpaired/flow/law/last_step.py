"""Sharper forecasts from each particle's own last step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.law.tails import fit_tail
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.forecast import Forecast, Tail

_LEAST_LINKS = 30
_LIKELY = 0.3  # a link less probable than this is not taken for the last step
_MOST_TRUST = 0.98  # in a last step, so that one wrong link cannot forbid the next


class LastSteps(NamedTuple):
    """What the last step says about the next.

    Attributes:
        forecasts: the streams', for sources without a past, then one for those with a past.
        pasts: each source's chance of having the last step that was used.
        persistence: the part of its departure from the mean that a step inherits.
    """

    forecasts: list[Forecast]
    pasts: Vector
    persistence: float


def likeliest_arrivals(movie: Movie, links: Links) -> Indices:
    """For each source, the likeliest link that led to it, or −1."""
    rows = np.flatnonzero(links.probabilities > _LIKELY)
    best = np.zeros(len(movie.targets))
    np.maximum.at(best, links.targets[rows], links.probabilities[rows])
    rows = rows[links.probabilities[rows] == best[links.targets[rows]]]
    into = np.full(len(movie.targets) + 1, -1)
    into[links.targets[rows]] = rows
    return into[movie.arrivals]


def use_last_steps(movie: Movie, forecasts: Sequence[Forecast], links: Links) -> LastSteps | None:
    """Regress each step's departure from its stream's mean on that of the step before."""
    arrivals = likeliest_arrivals(movie, links)
    rows = np.flatnonzero(arrivals >= 0)
    last, count = links.take(arrivals[rows]), len(arrivals)
    pasts, departures = np.zeros(count), np.zeros(movie.sources.shape)
    pasts[rows] = last.probabilities
    base, before = forecasts[0], forecasts[0].means.take(last.sources, axis=0)
    if len(forecasts) > 1:
        base, before = _same_stream(forecasts, last, rows)
    departures[rows] = last.steps - before

    links = links._replace(probabilities=links.probabilities * pasts[links.sources])
    links = links.take(links.probabilities > 0.01)
    weights, dimension = links.probabilities, movie.dimension
    if weights.sum() < _LEAST_LINKS:
        return None
    sources = links.sources
    now, then = links.steps - base.means.take(sources, axis=0), departures.take(sources, axis=0)
    scales, precisions, tail = base.variances[sources], np.ones(len(weights)), Tail()
    for _ in range(2):
        parts = weights * precisions / scales
        slopes = (parts @ (now * then) / (parts @ then**2 + 1e-300)).clip(-1, 1)
        errors = (now - slopes * then) / np.sqrt(scales)[:, None]
        scatter = (weights * precisions * errors.T) @ errors
        scatter += (1e-4 * np.trace(scatter) + 1e-100) * np.eye(dimension)
        whitening = np.tril(np.linalg.inv(np.linalg.cholesky(scatter)))
        whitening /= np.diag(whitening).prod() ** (1 / dimension)
        errors = errors @ whitening.T
        squares = np.einsum("ij,ij->i", errors, errors)
        core, tail = fit_tail(squares, weights, dimension, tail)
        precisions = tail.precisions(squares / core, dimension)
    means, variances = base.means + slopes * departures, max(core, 1e-6) * base.variances
    known = sum(forecast.shares for forecast in forecasts)
    onward = Forecast(pasts * known, means, whitening[None], variances, base.doubts, tail)
    # Some steps owe nothing to the last: the link was wrong, or the particle was kicked.
    own = onward.density(sources, links.steps) / pasts[sources]
    fresh = sum(forecast.density(sources, links.steps) for forecast in forecasts)
    trust = 0.9
    for _ in range(5):
        trust = float(weights @ (trust * own / (trust * own + (1 - trust) * fresh + 1e-300)))
        trust /= weights.sum()
    kept = min(trust, _MOST_TRUST) * pasts
    others = [forecast._replace(shares=forecast.shares * (1 - kept)) for forecast in forecasts]
    return LastSteps([*others, onward._replace(shares=kept * known)], pasts, float(slopes.mean()))


def _same_stream(
    forecasts: Sequence[Forecast], last: Links, rows: Indices
) -> tuple[Forecast, Matrix]:
    """The forecast of the stream that each source came in, and that stream's mean last step."""
    streams = np.argmax([forecast.density(last.sources, last.steps) for forecast in forecasts], 0)
    means, variances = forecasts[0].means.copy(), forecasts[0].variances.copy()
    before = np.empty(last.steps.shape)
    for number, forecast in enumerate(forecasts):
        own = streams == number
        means[rows[own]], variances[rows[own]] = (
            forecast.means[rows[own]],
            forecast.variances[rows[own]],
        )
        before[own] = forecast.means[last.sources[own]]
    return forecasts[0]._replace(means=means, variances=variances), before


def seen_given_past(seen: Vector, expected: Vector, pasts: Vector, linked: Vector) -> Vector:
    """The chance of being seen again, by one odds ratio for sources with a past and one without.

    `expected` is each source's chance of a link without that distinction, `linked` its posterior.
    """
    adjusted = np.zeros(len(seen))
    for group in (pasts, 1 - pasts):
        found, due, trials = linked @ group + 1, expected @ group + 1, expected / seen @ group + 2
        ratio = found / max(trials - found, 1) / (due / max(trials - due, 1))
        adjusted += group * ratio * seen / (1 + (ratio - 1) * seen)
    return adjusted.clip(1e-3, 1 - 1e-3)
