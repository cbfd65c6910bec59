"""The posterior over joins of the ends of pieces of track with their starts.

Every end is joined to one start, or its track ends there; every start has one end before it, or
its track begins there; a single point may also be a ghost. A join from i to j that misses m
detections has the weight

    (1 − last(i)) · P(m) · p(j and its next steps | i and its last steps)
                         / (density of points at j · p(j's next steps)),

with the ratio of densities tempered, times the likelihood ratio of their features.
An end alone weighs last(i), a start alone first(j), and a ghost, which is joined to itself,
ghost(j). These rates and P are fitted by EM. The posterior is found as that of the links: by
belief propagation, and by sampling around cycles.

The fit from frame to frame also has a density for the step of a link, and it knows what the
particle's neighbours did. So a link's weight mixes three laws, in proportions that EM fits too:
the above; the same with that density for the step; and that density alone, for a particle that
forgets its past, as when it changes stream.
"""

from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.data.runs import offsets_of
from unpaired.flow.tracking.detections import Chains, Detections, Joins
from unpaired.flow.tracking.lifetimes import GAP_CLASSES, Census, gap_counts
from unpaired.solvers.matching import Candidates, cold_start, propagate_beliefs
from unpaired.solvers.sampling import sample_matchings

NEGLIGIBLE = 0.01
"""Odds, or a probability, too small to weigh."""

_IMPROBABLE = 0.05  # a join that no further evidence is likely to lift to ¼
_BELIEF_SWEEPS = 6  # each run of belief propagation goes on from the last


class Proposals(NamedTuple):
    """Possible joins, between points that are numbered as in a `JoinPosterior`.

    Attributes:
        spans: in lags; 0 for a ghost.
        missed: the frames in between that exist.
        ratios: the likelihood ratio of the move, the steps after it and the features, (n, 3):
            under each of the laws that are mixed. For a bridge, all three are the first.
    """

    earlier: Indices
    later: Indices
    spans: Indices
    missed: Indices
    ratios: Matrix

    def take(self, rows: Indices) -> "Proposals":
        """Some of them."""
        return Proposals(*(array.take(rows, axis=0) for array in self))


class JoinPosterior:
    """The joins among the `points` that settled links leave as an end, a start or both.

    Attributes:
        numbers: each detection's place among the `points`.
        probabilities: of the `proposals`, as of the last `update`.
    """

    def __init__(self, detections: Detections, settled: Joins):
        previous, following = Chains.of(settled, len(detections))
        loose = (previous < 0) | (following < 0)
        self.points, self.numbers = np.flatnonzero(loose), np.cumsum(loose) - 1
        self._census = Census(detections, self.points)
        self._settled_gaps = gap_counts(0 * settled.spans, settled.weights)
        self.restart(settled)
        # At first, as if half the loose ends were joined and each class of gap were half the last.
        gaps = self._settled_gaps + self.is_end.sum() / 2.0 ** (2 + np.arange(GAP_CLASSES))
        guesses = self.is_end / 4, self.is_start / 4, (self.is_end & self.is_start) / 4
        self.prior, self._blend = self._census.lifetimes(*guesses, gaps), np.full(3, 1 / 3)

    def restart(self, settled: Joins) -> None:
        """Keep the prior, and propose only ghosts: the points that no settled join touches."""
        previous, following = Chains.of(settled, len(self.numbers))
        self.is_end, self.is_start = following[self.points] < 0, previous[self.points] < 0
        single = np.flatnonzero(self.is_end & self.is_start)
        zeros, ones = np.zeros_like(single), np.ones(len(single))
        self.proposals = Proposals(single, single, zeros, zeros, np.ones((len(single), 3)))
        self.probabilities, self._messages = ones / 2, cold_start(len(self.points))

    def propose(self, parts: list[Proposals]) -> None:
        """Add more, and drop those far lighter than another at their end and one at their start."""
        self.proposals = Proposals(*map(np.concatenate, zip(self.proposals, *parts, strict=True)))
        earlier, later, spans = self.proposals[:3]
        weights, heaviest = self._weights() * (spans > 0), np.zeros((2, len(self.points)))
        np.maximum.at(heaviest[0], earlier, weights)
        np.maximum.at(heaviest[1], later, weights)
        outweighed = weights**2 < NEGLIGIBLE**3 * heaviest[0, earlier] * heaviest[1, later]
        kept = np.flatnonzero(~outweighed | (spans == 0))
        kept = kept[np.argsort(earlier[kept], kind="stable")]
        self.proposals = self.proposals.take(kept)

    def narrow(self) -> None:
        """Drop the improbable proposals, unless they challenge a probable one."""
        kept = (
            (self.probabilities > _IMPROBABLE) | (self.proposals.spans == 0) | self._challengers()
        )
        self.proposals = self.proposals.take(np.flatnonzero(kept))
        self.probabilities = self.probabilities[kept]

    def update(self, rng: np.random.Generator | None = None, sweeps: int = 0) -> None:
        """The E-step. With `sweeps`, the matchings around cycles are sampled."""
        earlier, later, count = *self.proposals[:2], len(self.points)
        whole, offsets = np.array([0, count]), offsets_of(np.bincount(earlier, minlength=count))
        candidates = Candidates(whole, whole, offsets, later, self._weights(), *self.prior[:2])
        posterior = propagate_beliefs(candidates, self._messages, NEGLIGIBLE, _BELIEF_SWEEPS)
        self._slopes = posterior.source_slopes, posterior.target_slopes
        beliefs = candidates.weights * posterior.pair_slopes
        if rng is not None and len(beliefs):
            beliefs = sample_matchings(candidates, beliefs, sweeps, rng)
        self.probabilities = beliefs / np.maximum(np.bincount(later, beliefs), 1)[later]

    def refit(self, longest: int) -> None:
        """The M-step. Gaps beyond the `longest` span that was sought keep a hopeful prior."""
        proposals, searched = self.proposals, int(longest - 1).bit_length()
        ghost = self._ghosts()
        last = self.is_end - ghost - self.chances(proposals.earlier)
        first = self.is_start - ghost - self.chances(proposals.later)
        joined = self.probabilities * (proposals.spans > 0)
        gaps = self._settled_gaps + gap_counts(proposals.missed, joined)
        hope = gaps[searched] + self._census.counted(last) / 4 + 1
        gaps[searched + 1 :] = hope / 2.0 ** np.arange(1, len(gaps) - searched)
        self.prior = self._census.lifetimes(last, first, ghost, gaps)
        links = np.flatnonzero(proposals.spans == 1)
        ratios = proposals.ratios.take(links, axis=0)
        for _ in range(3):
            counts = self._blend * (joined[links] / (ratios @ self._blend + 1e-300) @ ratios) + 1
            self._blend = counts / counts.sum()

    def chances(self, side: Indices, least_span: int = 1) -> Vector:
        """Each point's chance of a join on one side of the proposals."""
        chosen = self.probabilities * (self.proposals.spans >= least_span)
        return np.bincount(side, chosen, len(self.points)).astype(np.float64)

    def openings(self) -> tuple[Vector, Vector]:
        """Factors for each end and each start that turn a further join's weight into its odds.

        A probable ghost counts for less, since joining it would add just one point to a track.
        """
        return self._slopes[0] * (1 - self.prior.last) * (1 - self._ghosts()), self._slopes[1]

    def openings_before(self, joins: Joins) -> tuple[Vector, Vector]:
        """The same with no proposals yet. Earlier `joins` tell which single points are real."""
        last, first, ghost = self.prior[:3]
        real = last * first / (last * first + ghost * (self.is_start & self.is_end))
        for side in joins[:2]:
            real = np.maximum(
                real, np.bincount(side, joins.weights, len(self.numbers))[self.points]
            )
        return real * (1 - last) / last, real / first

    def joins(self) -> Joins:
        """The proposals as joins of detections, with their probabilities."""
        earlier, later, spans = self.proposals[:3]
        return Joins(self.points[earlier], self.points[later], spans, self.probabilities)

    def unchallenged(self) -> Vector:
        """Which proposals are all but certain, and have no challenger."""
        (earlier, later, spans), challengers = self.proposals[:3], self._challengers()
        calm = ~(
            self._touched(earlier, challengers)[earlier] | self._touched(later, challengers)[later]
        )
        return calm & (self.probabilities > 1 - NEGLIGIBLE) & (spans > 0)

    def _challengers(self) -> Vector:
        """The proposals that could trade partners with probable ones, around a cycle.

        There belief propagation is too sure of the winner. A cycle needs a weight near the
        winner's, and it goes on through each point by a probable join or by another challenger.
        """
        (earlier, later, spans), weights = self.proposals[:3], self._weights()
        probable, heavy = (self.probabilities > 0.5) & (spans > 0), np.zeros(len(spans), bool)
        for side in (earlier, later):
            to_beat = np.full(len(self.points), np.inf)
            to_beat[side[probable]] = weights[probable]
            heavy |= weights > NEGLIGIBLE * to_beat[side]
        heavy &= ~probable & (spans > 0)
        passed = self._touched(earlier, heavy) & self._touched(later, heavy)  # as a ghost can be
        for side in (earlier, later):
            heavy &= (passed | self._touched(side, probable))[side]
        return heavy

    def _ghosts(self) -> Vector:
        return self.chances(self.proposals.earlier, 0) - self.chances(self.proposals.earlier)

    def _touched(self, side: Indices, chosen: Vector) -> Vector:
        return np.bincount(side[chosen], minlength=len(self.points)) > 0

    def _weights(self) -> Vector:
        (earlier, _, spans, missed, ratios), prior = self.proposals, self.prior
        weights = ratios @ self._blend * prior.of_gap(missed) * (1 - prior.last[earlier])
        return np.where(spans > 0, weights, prior.ghost[earlier])
