"""Deciding the doubtful links and the bridges together.

The links that are all but certain cut the movie into pieces of track. A first round joins the
pieces, and finds how long the gaps are. Its links lengthen the pieces, so a second round knows
more of each particle's own motion, and weighs again whatever is still in doubt.
"""

from typing import Protocol

import numpy as np
import pandas as pd

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.motion import Motion
from unpaired.flow.pairing.tracks import one_to_one
from unpaired.flow.tracking.candidates import Search, StreamPaths, fit_paths
from unpaired.flow.tracking.detections import Chains, Detections, Joins
from unpaired.flow.tracking.matching import NEGLIGIBLE, JoinPosterior, Proposals
from unpaired.inference.patches import Patches
from unpaired.inference.rivals import Rival, compare

_LONGEST = 64  # lags: a bound on the work, where particles hardly move
_USUAL = 16  # lags: always sought, since particles that hide for long may never be missed briefly
_SHORT = 3  # lags: sought anew in the second round
# The joins on both sides of a short piece each count its localization error and its velocity as
# fresh evidence. This power makes up for that: `benchmarks/tracks.py calibration` measures it.
_TEMPERING = 0.85
_EM_STEPS = 2  # after each doubling of the longest gap
_SWEEPS = (60, 360)  # of sampling, if no link is in doubt and if all are: its noise looks too sure


class PairFit(Protocol):
    """What the fit from frame to frame knows of pairs of detections."""

    links: Joins
    """All that are possible, with their probabilities."""

    def feature_ratio(self, earlier: Indices, later: Indices) -> Vector:
        """The likelihood ratio of their features."""

    def step_density(self, earlier: Indices, later: Indices) -> Vector:
        """The density of the step between them, if they are one lag apart."""


def join_tracks(
    motion: Motion,
    detections: Detections,
    fit: PairFit,
    rng: np.random.Generator,
) -> Joins:
    """The links and bridges of whole tracks, with their probabilities as weights.

    Args:
        motion: the fitted flow.
        detections: its points.
        fit: what is known from each frame to the next.
        rng: for the sampling of matchings.
    """
    count, possible = len(detections), fit.links
    streams = [StreamPaths(stream, detections) for stream in motion.streams]
    fit_paths(streams, Chains.of(possible.take(possible.weights > 0.5), count))
    settled = possible.take(possible.weights > 1 - NEGLIGIBLE)
    in_doubt = 1 - settled.weights.sum() / possible.weights.sum()
    posterior = JoinPosterior(detections, settled)
    proposer = _Proposer(streams, detections, fit, posterior, settled, posterior.is_end)
    _seek_gaps(proposer, posterior, detections, possible)

    joins = posterior.joins()
    settled = Joins.together(settled, joins.take(posterior.unchallenged()))
    # Each end is sought as far as it had a chance, and a little way if a track may arrive at it.
    posterior.narrow()
    earlier, later, spans = posterior.proposals[:3]
    reach = np.zeros(len(posterior.points), np.int64)
    reach[later[spans > 0]] = _SHORT
    np.maximum.at(reach, earlier, spans)
    posterior.restart(settled)
    reach *= posterior.is_end
    proposer = _Proposer(streams, detections, fit, posterior, settled, reach > 0)
    ends, starts = posterior.openings_before(joins.take(joins.spans > 0))
    posterior.propose(
        [proposer.further(ends * (reach > span), starts) for span in range(reach.max())]
    )
    posterior.update()
    posterior.narrow()
    posterior.update(rng, int(np.interp(in_doubt, (0, 1), _SWEEPS)))
    joins = posterior.joins()
    joins = joins.take(joins.spans > 0)
    return Joins.together(settled, joins.take(one_to_one(*joins[:2], joins.weights)))


def _seek_gaps(
    proposer: "_Proposer", posterior: JoinPosterior, detections: Detections, possible: Joins
) -> None:
    """Seek gaps twice as long as before, for as long as the shorter ones lose as a rival."""
    most = min(detections.frames.max() // detections.lag, _LONGEST)
    waits = detections.waits[1]
    least = max(waits[waits <= most].max(initial=0), _USUAL)  # enough to cross missing frames
    places, times = detections.places[posterior.points], detections.times[posterior.points]
    patches = Patches.of(places, times).label(places, times)
    openings = posterior.openings_before(possible)
    while (shorter := proposer.span) < most:
        spans = range(shorter, min(2 * shorter or 2, most))
        posterior.propose([proposer.further(*openings) for _ in spans])
        for _ in range(_EM_STEPS):
            posterior.update()
            posterior.refit(proposer.span)
        openings = posterior.openings()
        longer = posterior.chances(posterior.proposals.earlier, shorter + 1)
        # An end's likelihood rises by 1 / (1 − its chance of such a join), less their prior's cost.
        gains = -np.log(np.maximum(1 - longer, NEGLIGIBLE)) - longer.mean()
        scores = np.bincount(patches, gains)
        rivals = Rival("shorter gaps", False, 0 * scores), Rival("longer gaps", True, scores, 1)
        needed = longer.max() > 0.5 and compare(rivals).supports(lambda rival: rival.fit)
        if proposer.span >= least and not needed:
            break


class _Proposer:
    """Proposes the joins of some of the ends, one span after another."""

    def __init__(
        self,
        streams: list[StreamPaths],
        detections: Detections,
        fit: PairFit,
        posterior: JoinPosterior,
        settled: Joins,
        ends: Vector,
    ):
        self._detections, self._fit, self._posterior = detections, fit, posterior
        self._ends, points = np.flatnonzero(ends), posterior.points
        sides = points[self._ends], points[posterior.is_start]
        chains = Chains.of(settled.take(settled.spans == 1), len(detections))
        self._search = Search(streams, detections, chains, *sides)
        is_end, is_start = (np.bincount(side, minlength=len(detections)) > 0 for side in sides)
        self._links = fit.links.take(is_end[fit.links.earlier] & is_start[fit.links.later])
        self._snapshots = detections.snapshots[sides[0]]
        self._passed = np.zeros(len(detections.frames), np.int64)  # frames, after each snapshot

    @property
    def span(self) -> int:
        """That of the last proposals."""
        return self._search.span

    def further(self, ends: Vector, starts: Vector) -> Proposals:
        """The joins that are one lag longer and not negligible, given the points' openings."""
        posterior, prior = self._posterior, self._posterior.prior
        odds = ends[self._ends] * prior.of_gap(self._passed)[self._snapshots]
        found, moves = self._search.further(odds / NEGLIGIBLE, starts[posterior.is_start])
        earlier, later, spans, _ = found
        ratios = np.repeat(found.weights[:, None], 3, axis=1)
        if self.span == 1:
            earlier, later, ratios = self._with_fitted(found, moves)
            spans = np.ones_like(earlier)
        ratios = ratios**_TEMPERING * self._fit.feature_ratio(earlier, later)[:, None]
        missed = self._passed[self._detections.snapshots[earlier]]
        self._passed += self._detections.after(self.span) >= 0
        return Proposals(
            posterior.numbers[earlier], posterior.numbers[later], spans, missed, ratios
        )

    def _with_fitted(self, found: Joins, moves: Vector) -> tuple[Indices, Indices, Matrix]:
        """The links that were found or that the fit proposes, with their ratios under each law."""
        count, links = len(self._detections), self._links
        keys = [own.earlier * count + own.later for own in (found, links)]
        others = links.take(~pd.Index(keys[1]).isin(keys[0]))
        earlier, later, _, own = Joins.together(found, others._replace(weights=0 * others.weights))
        fitted = self._fit.step_density(earlier, later)
        onward = own / (np.r_[moves, others.weights] + 1e-300)
        alone = fitted / self._detections.zones.density[later]
        return earlier, later, np.column_stack([own, fitted * onward, alone])
