"""Which start of a track may continue which end, and how much likelier that is than chance."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from unpaired._compile import THREADS, thread_map
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.runs import offsets_of
from unpaired.flow.law.stream import LEAST_SHARE, Stream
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
_UNLIKELY = 1e-3  # a stream's chance, below which it is left out
_HOPEFUL = 30.0  # times the least odds that are kept: an end must be able to reach about ¼
_ENDS_A_THREAD = 8000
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
        self.log_shares = np.log(stream.share(detections.places, None)[:, 0].clip(LEAST_SHARE, 1))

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
    """Fit each stream's law of departures, to evenly spread stretches of the linked tracks."""
    points = np.flatnonzero(chains.following >= 0)
    points = points[:: len(points) // (_STRETCHES * len(streams)) + 1]
    steps = chains.ahead(points, STRETCH)
    sides = [own.side(points, steps) for own in streams]
    chances = softmax([side.log_densities for side in sides], axis=0)
    for own, side, shares in zip(streams, sides, chances, strict=True):
        rows = np.flatnonzero(shares > _UNLIKELY)
        stretches = _scaled(side.stretches, side.scales).take(rows)
        own.law = fit_autocovariance(stretches, shares[rows], own.law)


class _Starts:
    """Starts of tracks, filed for the neighbour search.

    Attributes:
        onward: their first steps, as each stream sees them.
        if_new: the log density of each and its steps, for a track that begins there by chance.
    """

    def __init__(
        self, streams: list[StreamPaths], detections: Detections, chains: Chains, points: Indices
    ):
        ahead = chains.ahead(points, DEPTH)
        sides = [own.side(points, ahead) for own in streams]
        self.points, self.onward = points, [side.stretches for side in sides]
        self.if_new = np.log(detections.zones.density[points])
        self.if_new += np.logaddexp.reduce([side.log_densities for side in sides])
        self.if_new -= np.logaddexp.reduce([own.log_shares[points] for own in streams])
        sizes = np.bincount(detections.snapshots[points], minlength=len(detections.frames))
        self.cells = detections.movie.extent.table(detections.places[points], offsets_of(sizes))


class _Ends(NamedTuple):
    """Ends of tracks that one stream carries.

    Attributes:
        rows: their places among all ends of the search.
        chances: of being in this stream.
        carried: where its mean steps have taken them.
    """

    rows: Indices
    points: Indices
    chances: Vector
    scales: Vector
    carried: Matrix
    before: Whitened

    def take(self, chosen: Indices) -> "_Ends":
        arrays = (array.take(chosen, axis=0) for array in self[:-1])
        return _Ends._make([*arrays, self.before.take(chosen)])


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
        self._streams, self._detections, self.span = streams, detections, 0
        self._starts, behind = (
            _Starts(streams, detections, chains, starts),
            chains.behind(ends, DEPTH),
        )
        sides, self._parts = [own.side(ends, behind) for own in streams], list[tuple[int, _Ends]]()
        for number, chances in enumerate(softmax([side.log_densities for side in sides], axis=0)):
            side, carried = sides[number], detections.places[ends] + streams[number].means[ends]
            whole = _Ends(np.arange(len(ends)), ends, chances, side.scales, carried, side.whitened)
            rows = np.flatnonzero(chances > _UNLIKELY)
            pieces = np.array_split(rows, min(THREADS, len(rows) // _ENDS_A_THREAD + 1))
            self._parts += [(number, whole.take(piece)) for piece in pieces]

    def further(self, worth: Vector, openings: Vector) -> tuple[Joins, Vector]:
        """The joins that are one lag longer than the last, and for links their steps' density.

        A join's weight is the density of the start and its steps if it continues the end, over
        that of a track that begins there by chance. Joins are kept where that, times the end's
        `worth` and the start's opening, exceeds 1. An end that can nowhere come near is given up.
        """
        self.span += 1
        if not any(len(ends.rows) for _, ends in self._parts):
            return Joins(*np.zeros((3, 0), np.int64), np.zeros(0)), np.zeros(0)  # type: ignore[call-arg]
        step = partial(self._step, worth, openings, self._detections.after(self.span))
        results = thread_map(step, self._parts)
        self._parts = [
            (number, own[0]) for (number, _), own in zip(self._parts, results, strict=True)
        ]
        found = Joins.together(*(own[1] for own in results))
        moves = np.concatenate([own[2] for own in results])
        if len(self._streams) == 1 or len(moves) == 0:
            return found, moves
        keys = found.earlier * len(self._detections) + found.later
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        summed = found.take(first)._replace(weights=np.bincount(same, found.weights))
        return summed, np.bincount(same, moves)

    def _step(
        self, worth: Vector, openings: Vector, later: Indices, part: tuple[int, _Ends]
    ) -> tuple[_Ends, Joins, Vector]:
        """The ends that go on, their joins to the `later` snapshots, and the moves' density."""
        (number, ends), detections, starts = part, self._detections, self._starts
        own, extent = self._streams[number], detections.movie.extent
        law, scales = own.law.continuation(ends.before, self.span), ends.scales
        colouring, dimension = np.linalg.inv(own.stream.whitening), len(extent.size)
        expected, deviations = law.means[:, 0] * scales[:, None], law.deviations * scales[:, None]
        centres = extent.fold(ends.carried + expected @ colouring.T)

        # The odds at the centre of the forecast, and how far out Student's t keeps them above 1.
        worth, usual = (
            worth[ends.rows] * ends.chances,
            openings @ openings / (openings.sum() + 1e-300),
        )
        volumes = (2 * np.pi) ** (dimension / 2) * reduce(np.multiply, deviations.T)
        peaks = worth * usual / (detections.zones.density[ends.points] * volumes)
        alive, snapshots = (
            np.flatnonzero(peaks > _HOPEFUL),
            later[detections.snapshots[ends.points]],
        )
        seen = alive[snapshots[alive] >= 0]
        radii = np.sqrt(law.freedom * (peaks[seen] ** (2 / (law.freedom + dimension)) - 1))
        reach = radii[:, None] * np.sqrt(deviations.take(seen, axis=0) ** 2 @ (colouring**2).T)
        reach = np.minimum(reach, _MOST_REACH[dimension - 1] * extent.spacing)
        owners, met, misses = close_pairs(
            starts.cells, centres.take(seen, axis=0), snapshots[seen], reach
        )
        owners = seen[owners]

        sums = misses @ own.stream.whitening.T + expected.take(owners, axis=0)
        steps, lengths = starts.onward[number].take(met)
        onward = Stretches(np.concatenate([sums[:, None], steps], axis=1), lengths + 1)
        logs = law.log_density(owners, _scaled(onward, scales[owners]))
        logs -= dimension * onward.lengths * np.log(scales[owners]) + starts.if_new[met]
        ratios = np.exp(np.minimum(logs, _CERTAIN))
        kept = np.flatnonzero(ratios * worth[owners] * openings[met] > 1)
        owners, spans, moves = owners[kept], np.full(len(kept), self.span), np.zeros(len(kept))
        weights = ratios[kept] * ends.chances[owners]
        joins = Joins(ends.points[owners], starts.points[met[kept]], spans, weights)
        if self.span == 1:
            moves = law.move_density(owners, sums[kept] / scales[owners, None])
            moves *= ends.chances[owners] / scales[owners] ** dimension

        ends, inside = ends.take(alive), centres.take(alive, axis=0).clip(0, extent.size)
        ends.carried[:] += own.stream.mean(
            inside, detections.times[ends.points] + self.span * detections.lag
        )
        return ends, joins, moves


def _scaled(stretches: Stretches, scales: Vector) -> Stretches:
    return stretches._replace(departures=stretches.departures / scales[:, None, None])
