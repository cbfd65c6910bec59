"""Which start of a track may continue which end, and how much likelier that is than chance."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from unpaired._types import Indices, Vector
from unpaired.data.runs import offsets_of
from unpaired.flow.law.stream import Stream
from unpaired.flow.tracking.autocovariance import (
    DEPTH,
    STRETCH,
    Autocovariance,
    Stretches,
    Whitened,
    fit_autocovariance,
)
from unpaired.flow.tracking.detections import Chains, Detections, Joins, PathSteps
from unpaired.geometry.cells import close_pairs

_STRETCHES = 2000  # that fit a stream's autocovariance: enough for 3% in each of its terms
_NEGLIGIBLE = 1e-3  # a stream's chance
_HOPEFUL = 30.0  # times the least odds that are kept: an end must be able to reach about ¼
_CERTAIN = 50.0  # a log weight beyond all doubt, and short of overflow
_MOST_REACH = (12.0, 3.0, 2.0)  # in spacings, by dimension: wider forecasts tell nothing apart


class _Side(NamedTuple):
    """The steps on one side of some detections, as one stream sees them."""

    stretches: Stretches  # not yet divided by the scale
    scales: Vector
    whitened: Whitened
    log_densities: Vector  # with the stream's share


class StreamPaths:
    """One stream's mean step from every detection, and the law of departures from it."""

    def __init__(self, stream: Stream, detections: Detections):
        self.stream, self._detections = stream, detections
        self.law = Autocovariance.diffusion(np.ones(detections.places.shape[1]))
        self.means = stream.mean(detections.places, detections.times)
        self.scales = np.sqrt(stream.core_variances(detections.places, detections.times))
        self.log_shares = np.log(stream.share(detections.places, None)[:, 0].clip(0.01, 1))

    def _stretches(self, steps: PathSteps) -> Stretches:
        places, present = self._detections.places, np.minimum(*steps) >= 0
        origins, destinations = (side[present] for side in steps)
        moves = places.take(destinations, axis=0) - places.take(origins, axis=0)
        moves = self._detections.movie.extent.wrap(moves) - self.means.take(origins, axis=0)
        departures = np.zeros((present.size, places.shape[1]))
        departures[np.flatnonzero(present)] = moves @ self.stream.whitening.T
        return Stretches(departures.reshape(*present.shape, places.shape[1]), present.sum(axis=1))

    def side(self, points: Indices, steps: PathSteps) -> _Side:
        """The departures of these steps, in units of the local scatter at `points`."""
        stretches, scales = self._stretches(steps), self.scales[points]
        whitened = self.law.whitened(_scaled(stretches, scales))
        logs = whitened.log_density(self.law.freedom) - whitened.counts * np.log(scales)
        return _Side(stretches, scales, whitened, logs + self.log_shares[points])


def fit_paths(streams: list[StreamPaths], chains: Chains) -> None:
    """Refit each stream's law of departures, to evenly spread stretches of the linked tracks."""
    points = np.flatnonzero(chains.following >= 0)
    points = points[:: len(points) // (_STRETCHES * len(streams)) + 1]
    steps = chains.ahead(points, STRETCH)
    sides = [own.side(points, steps) for own in streams]
    chances = softmax([side.log_densities for side in sides], axis=0)
    for own, side, shares in zip(streams, sides, chances, strict=True):
        rows = np.flatnonzero(shares > _NEGLIGIBLE)
        stretches = _scaled(side.stretches, side.scales).take(rows)
        own.law = fit_autocovariance(stretches, shares[rows], own.law)


class Search:
    """Carries the ends of tracks through the field, lag by lag, and finds starts near them."""

    def __init__(
        self,
        streams: list[StreamPaths],
        detections: Detections,
        chains: Chains,
        ends: Indices,
        starts: Indices,
    ):
        self._streams, self._detections, self._ends, self._starts = (
            streams,
            detections,
            ends,
            starts,
        )
        behind, ahead = chains.behind(ends, DEPTH), chains.ahead(starts, DEPTH)
        self._before = [own.side(ends, behind) for own in streams]
        self._after = [own.side(starts, ahead) for own in streams]
        self._chances = softmax([side.log_densities for side in self._before], axis=0)
        shares = logsumexp([own.log_shares[starts] for own in streams], axis=0)
        self._if_new = logsumexp([side.log_densities for side in self._after], axis=0) - shares
        self._if_new += np.log(detections.zones.density[starts])
        extent = detections.movie.extent
        sizes = np.bincount(detections.snapshots[starts], minlength=len(detections.frames))
        self._cells = extent.table(detections.places[starts], offsets_of(sizes))
        self._carried = [detections.places[ends] + own.means[ends] for own in streams]
        self._alive = [np.flatnonzero(chances > _NEGLIGIBLE) for chances in self._chances]
        self.span = 0

    def further(self, worth: Vector, openings: Vector) -> tuple[Joins, Vector]:
        """The joins that are one lag longer than the last, and for links their steps' density.

        A join's weight is the density of the start and its steps if it continues the end, over
        that of a track that begins there by chance. Joins are kept where that, times the end's
        `worth` and the start's opening, exceeds 1. An end that can nowhere come near is given up.
        """
        self.span += 1
        parts, moves = zip(
            *(self._in_stream(k, worth, openings) for k in range(len(self._streams))), strict=True
        )
        if len(parts) == 1:
            return parts[0], moves[0]
        found = Joins.together(*parts)
        keys = found.earlier * len(self._detections) + found.later
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        weights, densities = (
            np.bincount(same, own, len(first)).astype(np.float64)
            for own in (found.weights, np.concatenate(moves))
        )
        return found.take(first)._replace(weights=weights), densities

    def _in_stream(self, number: int, worth: Vector, openings: Vector) -> tuple[Joins, Vector]:
        own, detections, rows = self._streams[number], self._detections, self._alive[number]
        before, extent = self._before[number], detections.movie.extent
        rows, usual = rows[worth[rows] > 0], openings @ openings / (openings.sum() + 1e-300)
        ends, scales, chances = self._ends[rows], before.scales[rows], self._chances[number][rows]
        law = own.law.continuation(before.whitened.take(rows), self.span)
        colouring, dimension = np.linalg.inv(own.stream.whitening), len(extent.size)
        expected, deviations = law.means[:, 0] * scales[:, None], law.deviations * scales[:, None]
        centres = extent.fold(self._carried[number].take(rows, axis=0) + expected @ colouring.T)

        peaks = worth[rows] * chances / (detections.zones.density[ends] * deviations.prod(axis=1))
        peaks *= usual / (2 * np.pi) ** (dimension / 2)
        alive = np.flatnonzero(peaks > _HOPEFUL)
        self._alive[number], times = rows[alive], detections.times[ends[alive]]
        inside = centres.take(alive, axis=0).clip(0, extent.size)
        self._carried[number][rows[alive]] += own.stream.mean(
            inside, times + self.span * detections.lag
        )

        snapshots = detections.after(self.span)[detections.snapshots[ends]]
        seen = alive[snapshots[alive] >= 0]
        radii = np.sqrt(law.freedom * (peaks[seen] ** (2 / (law.freedom + dimension)) - 1))
        reach = radii[:, None] * np.sqrt(deviations.take(seen, axis=0) ** 2 @ (colouring**2).T)
        reach = np.minimum(reach, _MOST_REACH[dimension - 1] * extent.spacing)
        owners, starts, misses = close_pairs(self._cells, centres[seen], snapshots[seen], reach)
        owners = seen[owners]

        sums = misses @ own.stream.whitening.T + expected.take(owners, axis=0)
        steps, lengths = self._after[number].stretches.take(starts)
        onward = Stretches(np.concatenate([sums[:, None], steps], axis=1), lengths + 1)
        logs = law.log_density(owners, _scaled(onward, scales[owners]))
        logs -= dimension * onward.lengths * np.log(scales[owners]) + self._if_new[starts]
        weights = np.exp(np.minimum(logs, _CERTAIN)) * chances[owners]
        joins = Joins(ends[owners], self._starts[starts], np.full(len(owners), self.span), weights)
        kept = np.flatnonzero(weights * worth[rows[owners]] * openings[starts] > 1)
        owners, moves = owners[kept], np.zeros(len(kept))
        if self.span == 1:
            moves = law.move_density(owners, sums[kept] / scales[owners, None])
            moves *= (chances / scales**dimension)[owners]
        return joins.take(kept), moves


def _scaled(stretches: Stretches, scales: Vector) -> Stretches:
    return stretches._replace(departures=stretches.departures / scales[:, None, None])
