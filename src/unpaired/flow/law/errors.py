"""Standard errors of the mean step, which allow for what the fit itself does not model.

The splines' posterior variance takes steps as independent, and the field as smooth as its prior.
So it is scaled by a sandwich estimate over particles, and the variance of any motion finer than
the field is added. That shows as a covariance between the residuals of different particles that
start close together: in any frames if the motion is steady, and in one frame if it changes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.fields.smoothing import Layer, SplineField
from unpaired.flow.fields.splines import Lattice
from unpaired.flow.law.stream import ORDERS, Stream, StreamFit
from unpaired.flow.movie import Links, Movie
from unpaired.geometry.grids import cell_keys
from unpaired.inference.patches import totals_by
from unpaired.inference.sandwich import design_effect

# The part of a spline's posterior variance that is bias, in a field as rough as its prior.
# Errors may cancel along a track, but that part does not.
_BIAS = 1 / 3
_BIAS_IF_ROUGH = 1.0  # where the roughest prior on offer was chosen, the field may be rougher yet
_LEAST_INFORMATION = 0.5
_SAMPLE, _MOST_RESIDUALS = 5000, 15_000  # sources: for a median, and for a covariance of 1%
_FINEST_CELL, _LEAST_PAIRS = 0.2, 50  # in spacings, and over all cells
_FEW_CELLS = 100  # a chance covariance in so few widens an error at most a few times
_FINE_LEAD = 2.5  # standard errors: the usual two, and a half for trying several sizes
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
    alone = (scores**2).sum()
    # Ambiguous links and heavy tails leave less information than the weights claim.
    information = np.clip(alone / (movie.dimension * weights.sum()), _LEAST_INFORMATION, 1)

    def factor(patches: Indices, bias: float = _BIAS) -> float:
        noise = design_effect(scores, patches) / information / overlap
        return max(noise, bias + (1 - _BIAS) * noise)

    layers, some = [], slice(None, None, len(rows) // _SAMPLE + 1)
    rough = any(own.order < ORDERS["mean"] for own in filter(None, fitted.designs["mean"]))
    for layer in stream.mean.layers:
        precisions = (weights[rows] / forecast.variances[rows])[some]
        leverage = layer.variance(points[some], times[some]) * precisions
        freedom = leverage.mean() * len(rows) / overlap / len(layer.coefficients)
        lattice = Lattice.over(movie.extent, freedom / 1.5**movie.dimension)
        patches = particles * len(layer.coefficients) + (times / layer.interval).astype(np.int64)
        for along, count in zip(lattice.locate(points).T[::-1], lattice.cells[::-1], strict=False):
            patches = patches * count + along.astype(np.int64)
        scaled = layer.log_variances + np.log(factor(patches, _BIAS_IF_ROUGH if rough else _BIAS))
        layers.append(replace(layer, log_variances=scaled))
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
    repeats = design_effect(weights[rows, None], particles)
    shares = [
        replace(s, log_variances=s.log_variances + np.log(repeats)) for s in stream.share.layers
    ]
    variance = stream.share.constant_variance * repeats
    share = SplineField(stream.share.constant, variance, tuple(shares))
    return replace(stream, mean=mean, share=share)


def _hidden_layers(movie: Movie, found: _Residuals, leverage: float, scale: float) -> list[Layer]:
    """Layers of value 0 that hold the variance of steady and of changing motion too fine to fit.

    Leaving a link out takes twice the `leverage` off the covariance, and the posterior variance
    makes up for half of that. The other half is added, but never more than was seen.
    """
    knots = min(len(np.unique(movie.frames)), _MOST_KNOTS)
    steady = together = _covariance(movie, found, True)
    if knots > 1:
        steady = _covariance(movie, found, False)
    changing = together - steady
    parts = [(steady + min(leverage, steady), np.inf, 1)]
    if changing > 0:
        parts.append((changing + min(leverage, changing), movie.frames[-1] / (knots - 1), knots))
    return [
        Layer.uniform(movie.extent, interval, np.zeros((n, movie.dimension)), np.full(n, v * scale))
        for v, interval, n in parts
        if v > 0
    ]


def _covariance(movie: Movie, found: _Residuals, one_frame: bool) -> float:
    """The largest covariance between residuals in one cell that stands out, over sizes of cell.

    It is that of different particles in `one_frame`, or else in different frames. In large cells
    one standard error is enough: a field that just failed to be resolved has not lost.
    """
    rows = np.flatnonzero(found.weights > 0.5)
    rows = rows[max(len(rows) - _MOST_RESIDUALS, 0) // 2 :][:_MOST_RESIDUALS]
    values = (found.scores[rows] / found.weights[rows, None]).clip(-3, 3)
    frames, particles = (pd.factorize(a[rows])[0] for a in (found.times, found.particles))
    extent, best, width = movie.extent, 0.0, movie.extent.size.max() / 2
    while width > _FINEST_CELL * extent.spacing and len(rows) > 1:
        places = pd.factorize(cell_keys(found.points[rows] / width))[0]
        cells = pd.factorize(places * len(rows) + frames * one_frame)[0]
        if one_frame:  # two doubtful sources may hold parts of each other's steps
            left_out = [np.where(found.sure[rows], np.arange(len(rows)), len(rows))]
        else:
            left_out = [frames, particles]
        whole = _products(values, cells, 0 * cells)
        sums, pairs = whole - sum(_products(values, cells, parts) for parts in left_out)
        if not one_frame:
            sums, pairs = np.array([sums, pairs]) + _products(values, cells, np.arange(len(rows)))
        if pairs.sum() > _LEAST_PAIRS:
            few = places.max() < _FEW_CELLS
            error = np.sqrt(2 * pairs.sum() / movie.dimension) * np.mean(values**2)
            if sums.sum() > (error if few else _FINE_LEAD * max(error, np.sqrt(sums @ sums))):
                best = max(best, sums.sum() / pairs.sum())
        width /= 2
    return min(best, 1.0)


def _products(values: Matrix, cells: Indices, parts: Indices) -> Matrix:
    """In each cell, the sum of the products over all pairs within one part, and their number."""
    groups, keys = pd.factorize(cells * (len(cells) + 1) + parts)
    squares = np.mean([np.bincount(groups, axis) ** 2 for axis in values.T], axis=0)
    sums = np.array([squares, np.bincount(groups) ** 2])
    return totals_by(keys // (len(cells) + 1), sums, cells.max() + 1)
