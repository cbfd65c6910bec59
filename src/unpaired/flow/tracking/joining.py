"""Deciding the doubtful links and the bridges together.

The settled links cut the movie into pieces of track. Every end of a piece is joined to one start,
or its track ends there; every start has one end before it, or its track begins there; a single
point may also be a ghost. A join from i to j that misses m detections has the weight

    (1 − last(i)) · P(m) · p(j and its next steps | i and its last steps)
                         / (density of points at j · p(j's next steps)),

times the likelihood ratio of their features. An end alone weighs last(i), a start alone first(j),
and a ghost ghost(j). These rates and P are fitted by EM. The posterior over one-to-one matchings
is found as for the links: by belief propagation, and by sampling around cycles.
"""

from typing import Protocol

import numpy as np

from unpaired._types import Indices, Vector
from unpaired.data.runs import offsets_of
from unpaired.flow.motion import Motion
from unpaired.flow.pairing.tracks import one_to_one
from unpaired.flow.tracking.candidates import Search, StreamPaths, fit_paths
from unpaired.flow.tracking.detections import Chains, Detections, Joins
from unpaired.flow.tracking.lifetimes import Census, gap_counts
from unpaired.inference.patches import Patches
from unpaired.inference.rivals import Rival, compare
from unpaired.solvers.matching import Candidates, propagate_beliefs
from unpaired.solvers.sampling import sample_matchings


class PairFit(Protocol):
    """What the fit from frame to frame knows of pairs of detections."""

    def feature_ratio(self, earlier: Indices, later: Indices) -> Vector:
        """The likelihood ratio of their features."""

    def step_density(self, earlier: Indices, later: Indices) -> Vector:
        """The density of the step between them, if they are one lag apart."""


_SETTLED = 0.99  # a link or a bridge more probable than this is not decided again
_TRUSTED = 0.9  # ... and a link more probable than this speaks for the joins beside it
_NEGLIGIBLE = 0.01  # odds of a join against none
_LONGEST = 64  # lags: a bound on the work, where particles hardly move
_EM_STEPS, _SWEEPS = 3, 60


def join_tracks(
    motion: Motion,
    detections: Detections,
    possible: Joins,
    fit: PairFit,
    rng: np.random.Generator,
) -> Joins:
    """The links and bridges of whole tracks, with their probabilities as weights.

    Args:
        motion: the fitted flow.
        detections: its points.
        possible: the links from each frame to the next, with their probabilities.
        fit: what else is known of pairs.
        rng: for the sampling of matchings.
    """
    count = len(detections)
    streams = [StreamPaths(stream, detections) for stream in motion.streams]
    fit_paths(streams, _drawn(possible, count))
    settled = possible.take(possible.weights > _SETTLED)
    problem = _Matching(detections, settled, fit)
    problem.fit(streams, Chains.of(settled, count))
    possible, beyond_doubt = problem.posterior(rng, 30)
    # The new links lengthen the pieces, which tells more about what is still in doubt.
    fit_paths(streams, _drawn(Joins.together(settled, possible), count))
    settled = Joins.together(settled, possible.take(beyond_doubt))
    problem.reopen(streams, settled)
    possible = problem.posterior(rng, _SWEEPS)[0]
    return Joins.together(settled, possible.take(one_to_one(*possible[:2], possible.weights)))


def _drawn(possible: Joins, count: int) -> Chains:
    """Links drawn by their probabilities. The likeliest would make the steps look too short."""
    links = possible.take(possible.spans == 1)
    links = links.take(np.argsort(links.earlier, kind="stable"))
    totals = np.bincount(links.earlier, links.weights, count)
    draws = (np.cumsum(totals) - totals + np.random.default_rng(0).random(count))[links.earlier]
    reached = np.cumsum(links.weights)
    return Chains.of(links.take((reached - links.weights <= draws) & (draws < reached)), count)


class _Matching:
    """A matching of ends with starts. Both are numbered among the `_points` that are either."""

    def __init__(self, detections: Detections, settled: Joins, fit: PairFit):
        self._detections, self._fit = detections, fit
        previous, following = Chains.of(settled, len(detections))
        unsettled = (previous < 0) | (following < 0)
        self._points, self._numbers = np.flatnonzero(unsettled), np.cumsum(unsettled) - 1
        self._is_end, self._is_start = following[self._points] < 0, previous[self._points] < 0
        self._census = Census(detections, self._points)
        self._settled_gaps = gap_counts(0 * settled.spans, settled.weights)
        # At first, as if half the loose ends were joined and each longer gap were half as common.
        gaps = self._settled_gaps + self._is_end.sum() / 2.0 ** (
            2 + np.arange(len(self._settled_gaps))
        )
        single = self._is_end & self._is_start
        self._prior = self._census.lifetimes(self._is_end / 4, self._is_start / 4, single / 4, gaps)
        self._longest, self._blend = 0, 0.5

    def fit(self, streams: list[StreamPaths], context: Chains) -> None:
        """Seek gaps twice as long as before, for as long as the shorter ones lose as a rival."""
        detections = self._detections
        search, waits = self._search(streams, context), detections.waits[1]
        most = min(detections.frames.max() // detections.lag, _LONGEST)
        patches = Patches.of(detections.places[self._points], detections.times[self._points])
        labels = patches.label(detections.places[self._points], detections.times[self._points])
        asked = self._is_end.copy()
        while self._longest < most:
            shorter = self._longest
            self._longest = min(2 * shorter or 2, most)
            self._extend(search, asked, self._longest - shorter)
            for _ in range(_EM_STEPS):
                self._expect()
                self._maximise(int(self._longest - 1).bit_length())
            asked &= self._chances(self._joins.earlier) < _SETTLED
            longer = self._chances(self._joins.earlier, self._joins.spans > shorter)
            # An end's likelihood rises by 1 / (1 − its chance of such a join), less their prior.
            scores = np.bincount(labels, -np.log1p(-np.minimum(longer, _SETTLED)) - longer.mean())
            rivals = Rival("shorter gaps", False, 0 * scores), Rival("longer gaps", True, scores, 1)
            worth = longer.max() > 0.5 and compare(rivals).supports(lambda rival: rival.fit)
            if not (worth or shorter == 0 or ((waits > self._longest) & (waits <= most)).any()):
                break

    def reopen(self, streams: list[StreamPaths], sure: Joins) -> None:
        """Weigh again, under the same prior, the joins of the ends that are in doubt."""
        previous, following = Chains.of(sure, len(self._detections))
        context = Chains.of(sure.take(sure.spans == 1), len(self._detections))
        # A doubtful link counts as the past of the next one, but not as the future of the last:
        # so each step enters the product along a track once.
        joins, real = self._joins, 1 - self._chances(self._joins.later, self._joins.spans == 0)
        likely = joins.take(
            (joins.spans == 1) & (self._probabilities > _TRUSTED * real[joins.later])
        )
        context.previous[self._points[likely.later]] = self._points[likely.earlier]
        self._is_end = following[self._points] < 0
        self._is_start = previous[self._points] < 0
        asked = self._is_end & (self._chances(joins.earlier) > (1 - _SETTLED) * real)
        self._extend(self._search(streams, context, asked), asked, self._longest)

    def posterior(self, rng: np.random.Generator, sweeps: int) -> tuple[Joins, Vector]:
        """The joins with their probabilities, and which have no rival worth weighing."""
        self._expect(rng, sweeps)
        (earlier, later, spans, _), weights = self._joins, self._weights()
        rivals = np.bincount(earlier, weights)[earlier] + np.bincount(later, weights)[later]
        alone = rivals - 2 * weights < 1 - _SETTLED * weights
        joins = Joins(self._points[earlier], self._points[later], spans, self._probabilities)
        return joins.take(spans > 0), (alone & (self._probabilities > _SETTLED))[spans > 0]

    def _search(
        self, streams: list[StreamPaths], context: Chains, asked: Vector | None = None
    ) -> Search:
        """Begin anew with no joins but the ghosts, which are joined to themselves."""
        single = np.flatnonzero(self._is_end & self._is_start)
        self._joins = Joins(single, single, 0 * single, np.ones(len(single)))
        self._missed, self._versus = 0 * single, np.ones(len(single))
        self._passed = np.zeros(len(self._detections.frames), np.int64)
        self._asked = np.flatnonzero(self._is_end if asked is None else asked)
        ends, starts = self._points[self._asked], self._points[self._is_start]
        return Search(streams, self._detections, context, ends, starts)

    def _extend(self, search: Search, asked: Vector, spans: int) -> None:
        """Add the joins of so many further spans. Only frames that exist can miss a particle."""
        detections, prior, rows = self._detections, self._prior, self._asked
        snapshots = detections.snapshots[self._points]
        odds = (
            (1 - prior.last[rows])
            / (prior.last[rows] * np.minimum(prior.first, prior.first.mean())[rows])
            * asked[rows]
        )
        parts, missed, versus = [self._joins], [self._missed], [self._versus]
        for _ in range(spans):
            found, moves = search.further(
                odds * prior.of_gap(self._passed)[snapshots[rows]] / _NEGLIGIBLE
            )
            found = found._replace(weights=found.weights * self._fit.feature_ratio(*found[:2]))
            fitted = self._fit.step_density(*found[:2]) if search.span == 1 else moves
            versus.append((fitted + 1e-300) / (moves + 1e-300))
            earlier, later = self._numbers[found.earlier], self._numbers[found.later]
            parts.append(found._replace(earlier=earlier, later=later))
            missed.append(self._passed[snapshots[earlier]])
            self._passed += detections.after(search.span) >= 0
        self._joins, self._missed = Joins.together(*parts), np.concatenate(missed)
        self._versus = np.concatenate(versus)
        self._order = np.argsort(self._joins.earlier, kind="stable")

    def _weights(self) -> Vector:
        joins, prior = self._joins, self._prior
        weights = joins.weights * prior.of_gap(self._missed) * (1 - prior.last[joins.earlier])
        weights *= 1 - self._blend + self._blend * self._versus
        return np.where(joins.spans > 0, weights, prior.ghost[joins.earlier])

    def _expect(self, rng: np.random.Generator | None = None, sweeps: int = 0) -> None:
        joins, prior, count = self._joins, self._prior, len(self._points)
        candidates = Candidates(
            np.array([0, count]),
            np.array([0, count]),
            offsets_of(np.bincount(joins.earlier, minlength=count)),
            joins.later[self._order],
            self._weights()[self._order],
            prior.last,
            prior.first,
        )
        beliefs = candidates.weights * propagate_beliefs(candidates, None, 0.01, 10).pair_slopes
        if rng is not None:
            beliefs = sample_matchings(candidates, beliefs, sweeps, rng)
        beliefs /= np.maximum(np.bincount(candidates.targets, beliefs), 1)[candidates.targets]
        self._probabilities = np.empty(len(beliefs))
        self._probabilities[self._order] = beliefs

    def _maximise(self, searched: int) -> None:
        """Classes of gaps beyond those `searched` are taken to halve, which sets their search."""
        joins, real = self._joins, self._joins.spans > 0
        ghost = self._chances(joins.earlier, ~real)
        last = self._is_end - ghost - self._chances(joins.earlier)
        first = self._is_start - ghost - self._chances(joins.later)
        gaps = self._settled_gaps + gap_counts(self._missed, self._probabilities * real)
        gaps[searched:] = (gaps[searched] + 1) / 2.0 ** np.arange(len(gaps) - searched)
        links = np.flatnonzero((joins.spans == 1) & (self._probabilities > _NEGLIGIBLE))
        versus, chances = self._versus[links], self._probabilities[links]
        for _ in range(3):
            odds = self._blend * versus / (1 - self._blend)
            self._blend = float(chances @ (odds / (1 + odds)) + 0.5) / (chances.sum() + 1)
        self._prior = self._census.lifetimes(last, first, ghost, gaps)

    def _chances(self, side: Indices, chosen: Vector | None = None) -> Vector:
        """Each point's chance of one of the chosen joins, by default any but a ghost's."""
        chosen = self._joins.spans > 0 if chosen is None else chosen
        return np.bincount(side, self._probabilities * chosen, len(self._points))
