"""One kind of step: smooth fields of its mean and covariance, and their fit to weighted links."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.fields.selection import choose_design
from unpaired.flow.fields.shifts import FrameShifts, beat_no_shifts, fit_shifts
from unpaired.flow.fields.smoothing import Design, Samples, SplineField, fit_field, left_by
from unpaired.flow.law.tails import fit_tail
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.forecast import Forecast, Tail

_FINEST = 1e-4  # of a spacing: added to every step's scatter, for points that never move
_CONTRAST = 6.0  # the most by which a log variance departs from its mean
_LONGEST_STRIDE = 1.7  # of EM steps; any below 2 still converges
_LEAST_MASS = 0.03  # of a link: fainter ones would count as samples, and earn too fine a lattice
_MOST_LEVERAGE = (
    0.6  # beyond it, leaving a link out would magnify the error of the tabulated variance
)
_MOST_DOUBT = 0.35  # of a spacing: where the mean is less certain, no link is sought yet
ORDERS = {"mean": 3, "scale": 2, "shape": 2, "share": 2}  # the derivative that is penalised
FIELDS = tuple(ORDERS)
LEAST_SHARE = 0.01  # of a stream anywhere, or EM could never find it there again
_FAR_OFF = 0.3  # a change of the log variance that is made no longer
_OUTLYING = 20.0  # variances: one wild step counts for no more
_FLATTEST = 1e3  # the ratio of a scatter's widths, past which its points lie on a line


@dataclass(frozen=True, eq=False)
class Stream:
    """A law of steps that varies with place and time.

    Attributes:
        scale: the log of the core's variance, as a geometric mean over its principal axes.
        whitening: the lower triangular matrix that makes steps isotropic, on average.
        shape: the local correction to it: log variances on the diagonal, then the entries below.
        share: the share of the particles that take this kind of step.
    """

    mean: SplineField
    scale: SplineField
    whitening: Matrix
    shape: SplineField
    share: SplineField
    tail: Tail

    def core_variances(self, points: Matrix, times: Vector | None) -> Vector:
        """The core's variance on each whitened axis."""
        middle = self.scale.constant[0]
        return np.exp(self.scale(points, times)[:, 0].clip(middle - _CONTRAST, middle + _CONTRAST))

    def whitenings(self, points: Matrix) -> Matrix:
        """The whitening at each point, or one for all."""
        if not self.shape.layers:
            return self.whitening[None]
        dimension, entries = len(self.whitening), self.shape(points, None).clip(-4, 4)
        logs, local = entries[:, :dimension], np.zeros((len(points), dimension, dimension))
        entries[:, :dimension] = np.exp((logs.mean(1, keepdims=True) - logs) / 2)
        rows, columns = _triangle(dimension)
        local[:, rows, columns] = entries
        return (local.reshape(-1, dimension) @ self.whitening).reshape(local.shape)

    def shapes(self, points: Matrix) -> Matrix:
        """The covariance scaled to determinant 1, at each point or one for all."""
        roots = np.linalg.inv(self.whitenings(points))
        return roots @ roots.transpose(0, 2, 1)

    def forecast(self, points: Matrix, times: Vector) -> Forecast:
        """The forecast for sources that the stream was not fitted to."""
        cores, errors = (
            self.core_variances(points, times),
            self.mean.resolved.variance(points, times),
        )
        shares = self.share(points, None)[:, 0].clip(LEAST_SHARE, 1)
        means = self.mean(points, times)
        return Forecast(
            shares, means, self.whitenings(points), cores + errors, errors / cores, self.tail
        )

    def covariance(self, points: Matrix, *times: Vector | None) -> Matrix:
        """The covariance of steps about the mean, averaged over some times for each point."""
        cores = np.mean([self.core_variances(points, each) for each in times], axis=0)
        return (cores * self.tail.widening)[:, None, None] * self.shapes(points)


class StreamData(NamedTuple):
    """What a stream is fitted to.

    Attributes:
        links: their probabilities count only this stream's part.
        linked: each source's chance of having a link in any stream.
        particles: a label for each source, shared by those that are held out together: those that
            seem to be one particle, or else the members of a tight group.
        walls: for each axis, whether its ends turn particles back.
        posterior: whether the links come from the law, and not from a start.
        repeats: how many batches, overlapping in time, show much the same step of a particle.
    """

    movie: Movie
    links: Links
    linked: Vector
    particles: Indices
    walls: Vector
    posterior: bool
    repeats: float
    spacing: float


class StreamFit(NamedTuple):
    """A stream, its forecast for every source with that source left out, and its smoothness.

    `leverage` is the mean share that a link has in the fit at its own source.
    """

    stream: Stream
    forecast: Forecast
    designs: dict[str, Design]
    shifts: FrameShifts | None = None
    leverage: float = 0.0


def uniform_stream(movie: Movie, links: Links) -> StreamFit:
    """The same isotropic Gaussian everywhere, wide enough for all the links."""
    count, dimension = movie.sources.shape
    mean = np.average(links.steps, 0, links.probabilities)
    variance = np.average((links.steps - mean) ** 2, 0, links.probabilities).mean()
    variance += (_FINEST * movie.extent.spacing) ** 2
    fields = (
        SplineField(mean),
        SplineField(np.log([variance])),
        np.eye(dimension),
        SplineField(np.zeros(0)),
    )
    stream, ones = Stream(*fields, SplineField(np.ones(1)), Tail()), np.ones(count)
    means = np.tile(mean, (count, 1))
    forecast = Forecast(ones, means, stream.whitening[None], variance * ones, 0 * ones, Tail())
    return StreamFit(stream, forecast, dict.fromkeys(ORDERS, Design()))


def without_tail(fitted: StreamFit) -> StreamFit:
    """The core alone."""
    stream, forecast = replace(fitted.stream, tail=Tail()), fitted.forecast._replace(tail=Tail())
    return fitted._replace(stream=stream, forecast=forecast)


def refit(fitted: StreamFit, evidence: StreamData, choose: tuple[str, ...]) -> StreamFit:
    """One step of EM. The smoothness of the fields named in `choose` is chosen anew."""
    step = _Step(fitted, evidence, choose)
    step.fit_mean()
    step.fit_covariance()
    step.fit_share()
    return StreamFit(step.stream, step.forecast, step.designs, step.shifts, step.leverage)


class _Step:
    """The M-step's parts, each of which updates the stream and its forecast."""

    def __init__(self, fitted: StreamFit, evidence: StreamData, choose: tuple[str, ...]):
        self.stream, self.forecast, self.designs = *fitted[:2], dict(fitted.designs)
        self._evidence, self._choose, self.shifts = evidence, choose, fitted.shifts
        self._movie, self._links = evidence.movie, evidence.links
        self._mass = np.bincount(
            self._links.sources, self._links.probabilities, len(evidence.linked)
        )
        self._rows = np.flatnonzero(self._mass > _LEAST_MASS * self._mass.max())
        self._bias, self._deficit = _edge_effects(self.forecast, evidence)

    def fit_mean(self) -> None:
        movie, links, forecast, rows = self._movie, self._links, self.forecast, self._rows
        squares = forecast.standardised(links.sources, links.steps)[1]
        parts = links.probabilities * forecast.tail.precisions(squares, movie.dimension)
        totals = self._sums(parts[:, None])
        steps = self._sums(parts[:, None] * links.steps) / totals - self._bias.take(rows, axis=0)
        # Sources count less where the mean is unusually uncertain, as are their links.
        usual = 1 + np.median(forecast.doubts[rows[:: len(rows) // 1000 + 1]])
        weights = (
            totals[:, 0] / forecast.variances[rows] * np.minimum(1 + forecast.doubts[rows], usual)
        )
        metric, times = self.stream.whitening, movie.times[rows]
        if "mean" in self._choose:
            self._choose_shifts(steps, weights)
        steadied = steps if self.shifts is None else steps - self.shifts.at(times)
        mean = self._smooth("mean", rows, steadied, weights / self._evidence.repeats, metric)

        means = mean(movie.sources, movie.times)
        errors = [layer.variance(movie.sources, movie.times) for layer in mean.layers]
        error = sum(errors, np.full(len(means), mean.constant_variance))
        own = mean.constant_variance + sum(
            variances[rows] * (2 / 3 if 1 < layer.interval < np.inf else 1)
            for layer, variances in zip(mean.layers, errors, strict=True)
        )
        if self.shifts is not None:
            residuals = self._samples(steps - means.take(rows, axis=0), weights)
            self.shifts = fit_shifts(residuals, movie.frames, metric)
        if (shifts := self.shifts) is not None:
            mean = replace(mean, layers=(*mean.layers, shifts.layer(movie.extent)))
            means += shifts.at(movie.times)
            error += shifts.variances[shifts.knots(movie.times)]
            own = own + shifts.variances[shifts.knots(times)] / shifts.noise
        leverage = np.minimum(weights * own, _MOST_LEVERAGE)
        self.leverage = float(np.average(leverage, weights=self._mass[rows]))
        means[rows] -= (leverage / (1 - leverage))[:, None] * (steps - means.take(rows, axis=0))
        error[rows] /= 1 - leverage
        cores = forecast.variances / (1 + forecast.doubts)
        self.stream = replace(self.stream, mean=mean)
        self.forecast = forecast._replace(
            means=means, variances=cores + error, doubts=error / cores
        )

    def _choose_shifts(self, steps: Matrix, weights: Vector) -> None:
        """Give each frame a shift of its own, if that helps the steady field."""
        samples, metric = self._samples(steps, weights), self.stream.whitening
        for layer in self.stream.mean.layers:
            samples = left_by(layer, samples) if layer.interval == np.inf else samples
        shifts = fit_shifts(samples, self._movie.frames, metric)
        self.shifts = shifts if shifts and beat_no_shifts(shifts, samples, metric) else None

    def _samples(self, values: Matrix, weights: Vector) -> Samples:
        movie, rows = self._movie, self._rows
        points, particles = movie.sources.take(rows, axis=0), self._evidence.particles[rows]
        return Samples(points, movie.times[rows], values, weights, particles)

    def fit_covariance(self) -> None:
        movie, links, forecast, rows = self._movie, self._links, self.forecast, self._rows
        dimension, stream, mass = movie.dimension, self.stream, self._mass[rows]
        errors, squares = forecast.standardised(links.sources, links.steps)
        least = (_FINEST * movie.extent.spacing) ** 2 / forecast.variances
        squares += dimension * least[links.sources]
        factor, tail = fit_tail(squares, links.probabilities, dimension, stream.tail)
        parts = links.probabilities * tail.precisions(squares / factor, dimension) / factor
        a, b = _triangle(dimension)
        moments = self._sums(parts[:, None] * errors[:, a] * errors[:, b]) / mass[:, None]
        moments[:, :dimension] += self._deficit.take(rows, axis=0)
        moments[:, :dimension] += self._sums(parts[:, None]) * (least[rows] / mass)[:, None]
        sizes = moments[:, :dimension].mean(axis=1)
        weights = mass / (1 + forecast.doubts[rows]) ** 2

        # Fisher scoring for log variances: the working response is the log plus a relative excess.
        cores = factor * forecast.variances / (1 + forecast.doubts)
        # Where links are ambiguous they echo the last fit, so the step is made longer.
        certainty = links.probabilities @ links.probabilities / links.probabilities.sum()
        stride = min(certainty**-2, _LONGEST_STRIDE) if self._evidence.posterior else 1.0
        logs = np.log(cores[rows]) + (stride - 1) * np.clip(np.log(factor), -_FAR_OFF, _FAR_OFF) * (
            tail.share == 0
        )
        logs += stride * (np.minimum(sizes, _OUTLYING) - 1)
        stream = replace(
            stream, scale=self._smooth("scale", rows, logs[:, None], weights), tail=tail
        )
        if dimension > 1:
            stream = self._with_shape(stream, moments, sizes, weights)
        fitted = stream.core_variances(movie.sources, movie.times)
        doubts = forecast.doubts * cores / fitted
        self.stream = stream
        self.forecast = forecast._replace(
            whitening=stream.whitenings(movie.sources),
            variances=fitted * (1 + doubts),
            doubts=doubts,
            tail=tail,
        )

    def _with_shape(
        self, stream: Stream, moments: Matrix, sizes: Vector, weights: Vector
    ) -> Stream:
        dimension, rows = self._movie.dimension, self._rows
        if "shape" in self._choose or stream.shape.layers:
            excess = -moments
            excess[:, :dimension] = moments[:, :dimension] - sizes[:, None]
            excess = excess.clip(-_OUTLYING, _OUTLYING)
            if stream.shape.layers:
                excess += stream.shape(self._movie.sources.take(rows, axis=0), None).clip(-4, 4)
            shape = self._smooth("shape", rows, excess, weights)
            if shape.layers:
                return replace(stream, shape=shape)
            if stream.shape.layers:
                return replace(stream, shape=SplineField(np.zeros(0)))
        scatter, entries = np.zeros((dimension, dimension)), _triangle(dimension)
        scatter[entries] = scatter[entries[::-1]] = weights @ moments
        scatter += (dimension + 1e-3 * np.trace(scatter)) * np.eye(dimension)  # never singular
        root = np.linalg.cholesky(scatter)
        whitening = np.tril(np.linalg.solve(root, stream.whitening))
        whitening /= np.diag(whitening).prod() ** (1 / dimension)
        if np.linalg.cond(whitening) > _FLATTEST:
            return stream
        return replace(stream, whitening=whitening)

    def fit_share(self) -> None:
        movie, linked, forecast = self._movie, self._evidence.linked, self.forecast
        if not np.allclose(self._mass, linked):
            rows = np.flatnonzero(linked > 1e-6)
            share = self._smooth(
                "share", rows, (self._mass / (linked + 1e-300))[rows, None], linked[rows]
            )
            self.stream = replace(self.stream, share=share)
        else:
            self.stream = replace(self.stream, share=SplineField(np.ones(1)))
        shares = self.stream.share(movie.sources, None)[:, 0].clip(LEAST_SHARE, 1)
        errors = forecast.variances * forecast.doubts / (1 + forecast.doubts)
        known = (errors < (_MOST_DOUBT * self._evidence.spacing) ** 2) | (forecast.doubts < 1)
        self.forecast = forecast._replace(shares=shares * known)

    def _sums(self, values: Matrix) -> Matrix:
        """The sums over each linked source's links."""
        sources, count = self._links.sources, len(self._mass)
        return np.column_stack([np.bincount(sources, v, count)[self._rows] for v in values.T])

    def _smooth(
        self,
        name: str,
        rows: Indices,
        values: Matrix,
        weights: Vector,
        metric: Matrix | None = None,
    ) -> SplineField:
        movie = self._movie
        points, particles = movie.sources.take(rows, axis=0), self._evidence.particles[rows]
        samples = Samples(points, movie.times[rows], values, weights, particles)
        if name in self._choose:
            judged = samples if metric is None else samples._replace(values=values @ metric.T)
            shortest = (movie.lag or 1) if name in ("mean", "scale") else np.inf
            self.designs[name] = choose_design(
                judged, movie.extent, ORDERS[name], self.designs[name], shortest, name != "mean"
            )
        return fit_field(samples, self.designs[name], variances=name in ("mean", "share"))


def _triangle(dimension: int) -> tuple[Indices, Indices]:
    """The rows and columns of a matrix's diagonal, and then of the entries below it."""
    diagonal, (rows, columns) = np.arange(dimension), np.tril_indices(dimension, -1)
    return np.r_[diagonal, rows], np.r_[diagonal, columns]


def _edge_effects(forecast: Forecast, evidence: StreamData) -> tuple[Matrix, Matrix]:
    """What edges do to the steps that are seen: the shift of their mean, and the share of their
    second moment that is missing. An open edge cuts the Gaussian off, and a wall folds it back.
    """
    movie = evidence.movie
    bias, deficit = np.zeros(movie.sources.shape), np.zeros(movie.sources.shape)
    for axis, rows, gaps, outward in forecast.near_edges(movie.sources, movie.extent):
        # The edge's own place is uncertain, so a mean step that ends beyond it is not trusted.
        gaps, trust = np.maximum(gaps, 0), np.clip(1 + gaps, 0, 1) / (1 + forecast.doubts[rows])
        height = np.exp(-(gaps**2) / 2) / np.sqrt(2 * np.pi)
        if evidence.walls[axis]:
            inward = 2 * (height - gaps * ndtr(-gaps))
            missing = 2 * gaps * inward
        else:
            inward = height / ndtr(gaps)
            missing = gaps * inward
        bias[rows, axis], deficit[rows, axis] = -inward * outward * trust, missing * trust
    return bias, deficit
