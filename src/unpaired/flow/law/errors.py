"""Standard errors that allow for one particle's steps having errors in common."""

from dataclasses import replace

import numpy as np

from unpaired._types import Indices, Matrix
from unpaired.flow.fields.smoothing import SplineField
from unpaired.flow.fields.splines import Lattice
from unpaired.flow.law.stream import StreamFit, Stream
from unpaired.flow.movie import Links, Movie

_LEAST_FACTOR = 0.25  # errors may cancel along a track, but the bias of smoothing does not
# A posterior variance is two thirds noise, and one third the bias of a field as rough as its prior.
_SMOOTH = 0.8  # most flows are smoother
_LEAST_INFORMATION = 0.5


def with_honest_errors(
    fitted: StreamFit, movie: Movie, links: Links, particles: Indices, overlap: float
) -> Stream:
    """The stream, with its variances scaled as in a sandwich estimate.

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

    layers, some = [], slice(None, None, len(rows) // 5000 + 1)
    for layer in stream.mean.layers:
        leverage = (
            layer.variance(points[some], times[some])
            * (weights[rows] / forecast.variances[rows])[some]
        )
        freedom = leverage.mean() * len(rows) / overlap / len(layer.coefficients)
        lattice = Lattice.over(movie.extent, freedom / 1.5**movie.dimension)
        patches = particles * len(layer.coefficients) + (times / layer.interval).astype(np.int64)
        for along, count in zip(lattice.locate(points).T[::-1], lattice.cells[::-1], strict=False):
            patches = patches * count + along.astype(np.int64)
        layers.append(
            replace(layer, log_variances=layer.log_variances + np.log(_SMOOTH * factor(patches)))
        )
    overall = factor(particles)
    mean = SplineField(stream.mean.constant, stream.mean.constant_variance * overall, tuple(layers))
    # A particle mostly keeps its stream, so its steps count as one towards the shares.
    repeats = _summed_squares(weights[rows, None], particles) / float(weights @ weights)
    shares = [
        replace(s, log_variances=s.log_variances + np.log(repeats)) for s in stream.share.layers
    ]
    share = SplineField(
        stream.share.constant, stream.share.constant_variance * repeats, tuple(shares)
    )
    return replace(stream, mean=mean, share=share)


def _summed_squares(scores: Matrix, labels: Indices) -> float:
    groups = np.unique(labels, return_inverse=True)[1]
    return float(sum((np.bincount(groups, column) ** 2).sum() for column in scores.T))
