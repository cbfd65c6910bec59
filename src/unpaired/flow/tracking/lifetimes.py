"""How often tracks begin and end, points are ghosts, and detections are missed."""

from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Vector
from unpaired.flow.law.turnover import shrunk_rates
from unpaired.flow.tracking.detections import Detections

_POINTS_A_ZONE = 100  # so that a rate of a few percent shows in it
GAP_CLASSES = 8  # 0, 1, 2 to 3, 4 to 7, ... 64 to 127 detections missed in a row


class Lifetimes(NamedTuple):
    """The prior on tracks.

    Attributes:
        last, first, ghost: each detection's chance of ending a track, of beginning one, and of
            being no particle at all.
        gaps: the chance that a track goes on after a gap of each class.
    """

    last: Vector
    first: Vector
    ghost: Vector
    gaps: Vector

    def of_gap(self, missed: Indices) -> Vector:
        """The chance of missing exactly so many detections."""
        classes = gap_class(np.arange(missed.max(initial=0) + 1))
        return (self.gaps[classes] / 2.0 ** np.maximum(classes - 1, 0))[missed]


class Census:
    """Counts of detections by zone and by snapshot, from which rates are estimated.

    Only the detections at `points` can be first, last or ghosts, and rates are given for them.
    """

    def __init__(self, detections: Detections, points: Indices):
        depth = int(np.clip(np.log2(len(detections) / _POINTS_A_ZONE), 0, detections.zones.depth))
        zones, snapshots = detections.zones.of_targets(depth), detections.snapshots
        self._parts = zones[points], snapshots[points]
        self._waits = [waits[snapshots[points]] for waits in detections.waits]
        # Beside a missing frame, or at an end of the movie, a track's end tells nothing.
        self._counted = (self._waits[0] == 1) & (self._waits[1] == 1)
        inner = np.all(np.array(detections.waits) == 1, axis=0)[snapshots]
        self._trials = [np.bincount(parts, inner) for parts in (zones, snapshots)]

    def lifetimes(self, last: Vector, first: Vector, ghost: Vector, gaps: Vector) -> Lifetimes:
        """From the chances that the points are so, and the expected gaps of each class."""
        before, after = self._waits
        ending, beginning = (
            1 - (1 - self._rates(chances)) ** waits
            for chances, waits in ((last, after), (first, before))
        )
        return Lifetimes(ending, beginning, self._rates(ghost), (gaps + 0.01) / (gaps + 0.01).sum())

    def counted(self, chances: Vector) -> float:
        """The sum over the points that have a frame before and after."""
        return float(chances @ self._counted)

    def _rates(self, chances: Vector) -> Vector:
        """The overall odds, times those of the zone and of the snapshot relative to them."""
        chances, odds = chances * self._counted, np.ones(len(chances))
        for parts, trials in zip(self._parts, self._trials, strict=True):
            wins = np.bincount(parts, chances, len(trials))
            rates = shrunk_rates([np.arange(len(trials))], wins, trials)
            odds *= (rates / (1 - rates))[parts]
        overall = shrunk_rates([], wins.sum(keepdims=True), trials.sum(keepdims=True))
        odds *= (1 - overall) / overall
        return odds / (1 + odds)


def gap_class(missed: Indices) -> Indices:
    """Gaps of about the same length share one probability: their number of binary digits."""
    return np.frexp(missed)[1]


def gap_counts(missed: Indices, probabilities: Vector) -> Vector:
    """The expected number of gaps of each class."""
    return np.bincount(gap_class(missed), probabilities, GAP_CLASSES)
