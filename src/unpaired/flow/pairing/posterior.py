"""The probability of every link, given forecasts: belief propagation on the targets in reach."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from unpaired._compile import THREADS, thread_map
from unpaired._types import Indices, Matrix, Vector
from unpaired._workers import run_jobs
from unpaired.data.runs import offsets_of
from unpaired.flow.extent import Extent
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.appearance import Appearance
from unpaired.flow.pairing.forecast import Forecast
from unpaired.geometry.cells import close_pairs
from unpaired.solvers.matching import Candidates, cold_start, propagate_beliefs
from unpaired.solvers.sampling import sample_matchings

_NEGLIGIBLE = 1e-3  # a link's odds, or its probability
_MOST_REACH = (12.0, 3.0, 2.0)  # in spacings, by dimension
_MOST_POINTS, _LEAST_POINTS = 2**16, 2**12  # in a shard
_TOLERANCE, _SWEEPS = 1e-3, 15  # of belief propagation, which goes on from there at the next step


class Odds(NamedTuple):
    """What a link's weight holds besides the density of its step.

    Attributes:
        seen: the factor for each source.
        lost: each source's chance of having no target.
        density: the density of points around each target.
        new: each target's chance of having no source.
        appearance: the factor from the change of a pair's features, if the movie has any.
    """

    seen: Vector
    lost: Vector
    density: Vector
    new: Vector
    appearance: Appearance | None = None


class LinkPosterior(NamedTuple):
    """Probable links.

    Attributes:
        gain: the log-likelihood, less that of frames with no relation to each other.
        messages: where belief propagation stopped, for the next run to start from.
    """

    links: Links
    gain: float
    messages: Matrix


class Sampling(NamedTuple):
    """How long to sample matchings, and from which seed."""

    sweeps: int
    seed: int


class _Shard(NamedTuple):
    sources: Matrix
    targets: Matrix
    source_offsets: Indices
    target_offsets: Indices
    extent: Extent
    features: tuple[Matrix, Matrix] | None
    forecasts: list[Forecast]
    odds: Odds
    messages: Matrix
    sampling: Sampling | None


def pair_up(
    movie: Movie,
    forecasts: Sequence[Forecast],
    odds: Odds,
    earlier: LinkPosterior | None = None,
    client: Any = None,
    sampling: Sampling | None = None,
) -> LinkPosterior:
    """The posterior over one-to-one matchings of every batch.

    `sampling` replaces the probabilities wherever belief propagation is not exact.
    """
    messages = cold_start(len(movie.targets)) if earlier is None else earlier.messages
    x, y, total = movie.source_offsets, movie.target_offsets, len(movie.sources)
    count = min(-(-total // (_MOST_POINTS * THREADS)) * THREADS, total // _LEAST_POINTS + 1)
    cuts = np.unique(np.searchsorted(x, np.linspace(0, total, count + 1)))
    shards = []
    for first, last in zip(cuts[:-1], cuts[1:], strict=True):  # noqa: RUF007
        i, j = slice(x[first], x[last]), slice(y[first], y[last])
        offsets = x[first : last + 1] - x[first], y[first : last + 1] - y[first]
        own = Odds(odds.seen[i], odds.lost[i], odds.density[j], odds.new[j], odds.appearance)
        parts = [forecast.take(i) for forecast in forecasts]
        points = movie.sources[i], movie.targets[j]
        features = movie.features and (movie.features[0][i], movie.features[1][j])
        shards.append(
            _Shard(*points, *offsets, movie.extent, features, parts, own, messages[j], sampling)
        )
    if client is None:
        results = thread_map(_pair_shard, shards)
    else:
        results = run_jobs([partial(_pair_shard, shard) for shard in shards], client)
    links, gains, memories = zip(*results, strict=True)
    joined = Links(*map(np.concatenate, zip(*links, strict=True)))
    sizes = [len(part.sources) for part in links]
    joined.sources[:] += np.repeat(x[cuts[:-1]], sizes)
    joined.targets[:] += np.repeat(y[cuts[:-1]], sizes)
    return LinkPosterior(joined, sum(gains), np.concatenate(memories))


def point_scores(
    movie: Movie, forecasts: Sequence[Forecast], odds: Odds, links: Links
) -> tuple[Vector, Vector]:
    """The gain as a sum over sources and targets: Bethe's free energy at these probabilities.

    A link of weight w and probability p gives its source p log(w / p) + (1 − p) log(1 − p). A point
    that is alone with the weight a and the probability q gets q log(a / q).
    """
    p = links.probabilities.clip(0, 1)
    weights = _weights(forecasts, odds, movie.features, *links[:3]) + 1e-300
    terms = p * np.log(weights) - xlogy(p, p) + xlogy(1 - p, 1 - p)
    lone = []
    for ends, weight in ((links.sources, odds.lost), (links.targets, odds.new)):
        alone = np.maximum(1 - np.bincount(ends, p, len(weight)), 0)
        lone.append(alone * np.log(weight) - xlogy(alone, alone))
    of_sources = lone[0] + np.bincount(links.sources, terms, len(odds.lost))
    return of_sources, lone[1] + 1 - odds.new


def _weights(
    forecasts: Sequence[Forecast],
    odds: Odds,
    features: tuple[Matrix, Matrix] | None,
    sources: Indices,
    targets: Indices,
    steps: Matrix,
) -> Vector:
    densities = sum(forecast.density(sources, steps) for forecast in forecasts)
    weights = densities * odds.seen[sources] / odds.density[targets]
    if features and odds.appearance:
        weights *= np.exp(odds.appearance.log_ratio(features[0][sources], features[1][targets]))
    return weights


def _pair_shard(shard: _Shard) -> LinkPosterior:
    odds, count = shard.odds, len(shard.sources)
    shifts, reach = _gates(shard)
    sizes = np.diff(shard.source_offsets)
    asked = np.flatnonzero(reach[:, 0] > 0)
    owners, targets, steps = close_pairs(
        shard.extent.table(shard.targets, shard.target_offsets),
        (shard.sources + shifts).take(asked, axis=0),
        np.repeat(np.arange(len(sizes)), sizes)[asked],
        reach.take(asked, axis=0),
    )
    sources = asked[owners]
    steps += shifts.take(sources, axis=0)
    weights = _weights(shard.forecasts, odds, shard.features, sources, targets, steps)
    kept = weights > _NEGLIGIBLE * odds.lost[sources] * odds.new[targets]
    links = Links(sources, targets, steps, weights).take(kept)
    candidates = Candidates(
        shard.source_offsets,
        shard.target_offsets,
        offsets_of(np.bincount(links.sources, minlength=count)),
        links.targets,
        links.probabilities,
        odds.lost,
        odds.new,
    )
    messages = np.array(shard.messages)
    posterior = propagate_beliefs(candidates, messages, _TOLERANCE, _SWEEPS)
    probabilities = links.probabilities * posterior.pair_slopes
    if shard.sampling is not None:
        rng = np.random.default_rng([shard.sampling.seed, count])
        probabilities = sample_matchings(candidates, probabilities, shard.sampling.sweeps, rng)
    probabilities /= np.maximum(np.bincount(links.targets, probabilities), 1)[links.targets]
    links = links._replace(probabilities=probabilities).take(probabilities > _NEGLIGIBLE)
    return LinkPosterior(
        links, float(posterior.log_partition.sum() + (1 - odds.new).sum()), messages
    )


def _gates(shard: _Shard) -> tuple[Matrix, Matrix]:
    """The centre and half-axes of an ellipse that holds each source's steps of any weight."""
    odds, dimension = shard.odds, shard.sources.shape[1]
    floor = _NEGLIGIBLE * max(odds.lost.mean() * odds.new.mean(), 0.01) * odds.density.mean()
    spacing = max(shard.extent.spacing, odds.density.mean() ** (-1 / dimension))
    most = _MOST_REACH[dimension - 1] * spacing
    gates = []
    for forecast in shard.forecasts:
        share, ratio = forecast.tail
        heights = np.log(np.maximum(forecast.shares, 1e-300) / floor)
        heights -= dimension / 2 * np.log(2 * np.pi * forecast.variances)
        squares = np.maximum(2 * heights, 0)
        if share > 0:
            tails = 2 * heights + 2 * np.log(share) - dimension * np.log(ratio)
            squares = np.maximum(squares, ratio * tails)
        radii = np.sqrt(squares)[:, None] * forecast.deviations(enclosing=True)
        gates.append((forecast.means, np.minimum(radii, most)))
    centres, reach = gates[0]
    for means, radii in gates[1:]:
        apart = means - centres
        distances = np.sqrt(np.einsum("ij,ij->i", apart, apart))[:, None]
        towards = np.clip(0.5 + (radii[:, :1] - reach[:, :1]) / (2 * distances + 1e-300), 0, 1)
        towards = np.where(radii[:, :1] > 0, np.where(reach[:, :1] > 0, towards, 1), 0)
        reach = np.maximum(
            (reach + towards * distances) * (reach > 0),
            (radii + (1 - towards) * distances) * (radii > 0),
        )
        centres = centres + towards * apart
    return centres, reach
