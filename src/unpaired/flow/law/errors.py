"""Standard errors of the mean step, which allow for what the fit itself does not model.

The splines' posterior variance takes steps as independent, and the field as smooth as its prior.
So it is scaled by a sandwich estimate over particles, and the variance of any motion finer than
the field is added. That shows as a covariance between the residuals of different particles that
start close together: in any frames if the motion is steady, and in one frame if it changes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.fields.smoothing import Layer, SplineField
from unpaired.flow.fields.splines import Lattice
from unpaired.flow.law.stream import Stream, StreamFit
from unpaired.flow.movie import Links, Movie
from unpaired.inference.patches import totals_by
from unpaired.inference.rivals import DECISIVE, score_error

_LEAST_FACTOR = 0.25  # errors may cancel along a track, but the bias of smoothing does not
_LEAST_INFORMATION = 0.5
_SAMPLE, _NEIGHBOURS = 6000, 10  # sources, and the pairs that each gives
_RANGES = (0.25, 0.5, 1.0, 2.0)  # in spacings: over which residuals may be alike
_MOST_KNOTS = 64
_CLEAR, _SURE = 0.99, 0.9  # chances: of not meeting an edge, and of a link being right


class _Residuals(NamedTuple):
    """The linked sources, with their weighted sums of standardised residuals."""

    points: Matrix
    times: Vector
    particles: Indices
    scores: Matrix
    weights: Vector
    sure: Vector


def with_honest_errors(
    fitted: StreamFit, movie: Movie, links: Links, particles: Indices, overlap: float
) -> Stream:
    """The stream with these errors.

    Scores are summed for each particle within the patch of space and time that a layer averages.
    The fit has already allowed for `overlap` batches that show the same step.
    """
    stream, forecast = fitted.stream, fitted.forecast
    errors, squares = forecast.standardised(links.sources, links.steps)
    parts = links.probabilities * forecast.tail.precisions(squares, movie.dimension)
    weights = np.bincount(links.sources, parts)
    rows = np.flatnonzero(weights)
    scores = np.column_stack([np.bincount(links.sources, parts * e)[rows] for e in errors.T])
    points, times, particles = movie.sources.take(rows, axis=0), movie.times[rows], particles[rows]
    alone = (scores**2).sum() + 1e-300
    # Ambiguous links and heavy tails leave less information than the weights claim.
    information = np.clip(alone / (movie.dimension * weights.sum()), _LEAST_INFORMATION, 1)

    def factor(patches: Indices) -> float:
        return max(_summed_squares(scores, patches) / alone, _LEAST_FACTOR) / information / overlap

    layers, some = [], slice(None, None, len(rows) // _SAMPLE + 1)
    for layer in stream.mean.layers:
        precisions = (weights[rows] / forecast.variances[rows])[some]
        leverage = layer.variance(points[some], times[some]) * precisions
        freedom = leverage.mean() * len(rows) / overlap / len(layer.coefficients)
        lattice = Lattice.over(movie.extent, freedom / 1.5**movie.dimension)
        patches = particles * len(layer.coefficients) + (times / layer.interval).astype(np.int64)
        for along, count in zip(lattice.locate(points).T[::-1], lattice.cells[::-1], strict=False):
            patches = patches * count + along.astype(np.int64)
        layers.append(replace(layer, log_variances=layer.log_variances + np.log(factor(patches))))
    # An edge shifts the steps near it alike, and so does doubt about who took which target.
    inner = forecast.staying(movie.sources, movie.extent).prod(axis=0)[rows] > _CLEAR
    sure = np.bincount(links.sources, links.probabilities**2)[rows] > _SURE
    residuals = _Residuals(points, times, particles, scores, weights[rows] * inner, sure)
    doubts = forecast.doubts[rows[some]]
    scale = np.median(forecast.variances[rows[some]]) * min(forecast.tail.widening, 2)
    layers += _hidden_layers(movie, residuals, float(np.median(doubts / (1 + doubts))), scale)
    variance = stream.mean.constant_variance * factor(particles)
    mean = SplineField(stream.mean.constant, variance, tuple(layers))
    # A particle mostly keeps its stream, so its steps count as one towards the shares.
    repeats = _summed_squares(weights[rows, None], particles) / float(weights @ weights)
    shares = [
        replace(s, log_variances=s.log_variances + np.log(repeats)) for s in stream.share.layers
    ]
    variance = stream.share.constant_variance * repeats
    share = SplineField(stream.share.constant, variance, tuple(shares))
    return replace(stream, mean=mean, share=share)


def _hidden_layers(movie: Movie, found: _Residuals, leverage: float, scale: float) -> list[Layer]:
    """Layers of value 0 that hold the variance of steady and of changing motion too fine to fit.

    Leaving a link out takes twice the `leverage` off the covariance, and the posterior variance
    makes up for half of that.
    """
    count, spacing = len(found.times), movie.extent.spacing
    stacked = np.column_stack([found.points / spacing, 100 * max(_RANGES) * found.times])
    runs = np.array_split(np.arange(count), 6)
    together = _covariance(found, stacked, np.concatenate([r[: _SAMPLE // 6] for r in runs]))
    steady, knots = together, min(len(np.unique(movie.frames)), _MOST_KNOTS)
    if knots > 1:
        strip = np.flatnonzero(np.argsort(np.argsort(found.points[:, 0] % (4 * spacing))) < _SAMPLE)
        steady = _covariance(found, found.points / spacing, strip, across_frames=True)
    changing = together - steady
    parts = [(steady + leverage * (steady > 0), np.inf, 1)]
    if changing > 0:
        parts.append((changing + leverage * (steady == 0), movie.frames[-1] / (knots - 1), knots))
    return [
        Layer.uniform(movie.extent, interval, np.zeros((n, movie.dimension)), np.full(n, v * scale))
        for v, interval, n in parts
        if v > 0
    ]


def _covariance(
    found: _Residuals, places: Matrix, rows: Indices, across_frames: bool = False
) -> float:
    """That of two particles' residuals as their distance goes to 0, or 0 unless it is decisive."""
    rows = rows[found.weights[rows] > 0.5]
    if len(rows) <= _NEIGHBOURS:
        return 0.0
    distances, others = KDTree(places[rows]).query(places[rows], _NEIGHBOURS + 1)
    others, values = (
        rows[others],
        (found.scores / np.maximum(found.weights, 0.5)[:, None]).clip(-3, 3),
    )
    products = np.einsum("nd,nkd->nk", values[rows], values[others]) / values.shape[1]
    usable = found.particles[others] != found.particles[rows, None]
    if across_frames:
        usable &= found.times[others] != found.times[rows, None]
    else:
        usable &= found.sure[others] | found.sure[rows, None]
    patches, best = np.arange(len(rows)) * 40 // len(rows), (DECISIVE + 0.5, 0.0)
    for reach in _RANGES:  # the half is for trying four
        kernel = usable * np.exp(-np.minimum((distances / reach) ** 2, 50))
        sums, sizes = totals_by(patches, [(kernel * v).sum(1) for v in (products, kernel)], 40)
        if sizes.sum() > _NEIGHBOURS:
            best = max(best, (sums.sum() / (score_error(sums) + 1e-300), sums.sum() / sizes.sum()))
    return min(best[1], 1.0)


def _summed_squares(scores: Matrix, labels: Indices) -> float:
    groups = np.unique(labels, return_inverse=True)[1]
    return float(sum((np.bincount(groups, column) ** 2).sum() for column in scores.T))
