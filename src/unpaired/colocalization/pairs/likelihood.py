"""The likelihood of one-to-one partners at a few distances, among chance neighbours.

A source has a partner with the chance p, and g is the law of the step to it. Against both staying
single, a pair then weighs::

    p g(step) / ((1 − p) (1 − f) chance(step)),

with f the paired share of the targets. Belief propagation sums over the matchings (the Bethe
approximation).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import lengths_of
from unpaired.colocalization.pairs.partners import PartnerLaw
from unpaired.colocalization.pairs.registration import NO_WARP, warp_steps
from unpaired.data.runs import offsets_of
from unpaired.solvers.matching import Candidates, cold_start, propagate_beliefs


@dataclass(frozen=True, eq=False)
class NearPairs:
    """The candidate pairs, ordered by source.

    Attributes:
        places: the `levers` of each pair's source.
        chance: the density of targets that chance puts at each step.
        variances: (axes, pairs), what the repeats say of each step's error, or None.
        usual: the mean of those variances over all molecules.
        count: the number of sources.
        ratio: sources for each target.
    """

    sources: Indices
    targets: Indices
    steps: Matrix
    places: Vector
    chance: Vector
    variances: Matrix | None
    usual: Vector
    count: int
    ratio: float

    def take(self, kept: Indices) -> "NearPairs":
        """Some of the pairs."""
        variances = None if self.variances is None else self.variances[:, kept]
        columns = self.sources, self.targets, self.steps, self.places, self.chance
        sources, targets, steps, places, chance = (column[kept] for column in columns)
        return NearPairs(
            sources, targets, steps, places, chance, variances, self.usual, self.count, self.ratio
        )

    def unwarped(self, law: PartnerLaw) -> Matrix:
        """The steps, less the law's warp."""
        if not law.warp.any():
            return self.steps
        return self.steps - warp_steps(law.warp, self.places, self.steps.shape[1])

    def error_variances(self, law: PartnerLaw) -> Matrix | None:
        """Each pair's known variance plus a common one, which together average the law's."""
        if self.variances is None:
            return None
        mean, usual = law.errors[:, None] ** 2, self.usual[:, None]
        return mean + (self.variances - usual) * (1 + (usual / mean) ** 4) ** -0.25

    def error_slopes(self, law: PartnerLaw, variances: Matrix) -> Matrix:
        """Of the log of each pair's error, by the log of the law's, on x and on z."""
        mean = law.errors[:, None] ** 2
        ratio = (self.usual[:, None] / mean) ** 4
        return ((mean + (variances - mean) * ratio / (1 + ratio)) / variances)[::2]


class PartnerLikelihood:
    """The log-likelihood of laws of one `kind`, over the candidate pairs."""

    def __init__(self, neighbours: NearPairs, kind: PartnerLaw, unit: float):
        self.neighbours, self.kind, self.unit = neighbours, kind, unit
        self._centre, self._reach = np.zeros((2, neighbours.steps.shape[1]))
        self._warp, self._latitudes = NO_WARP, 0
        self._last: dict[bytes, tuple[float, Vector, Vector]] = {}

    def law(self, parameters: Vector) -> PartnerLaw:
        """The law at some parameters."""
        return self.kind.with_vector(parameters, self.unit)

    def cover(self, parameters: Vector) -> None:
        """Keep only the pairs that this law can reach."""
        law, neighbours = self.law(parameters), self.neighbours
        if self._latitudes != law.latitudes:
            self._latitudes, self._last = law.latitudes, {}
        # Room is left for the tail, and for molecules that were seen only once.
        blur = law.errors * (9 if law.tail > 0 or neighbours.variances is not None else 5)
        reach = law.distances.max() + blur
        needed = reach + np.abs(law.offset - self._centre) + np.abs(law.warp - self._warp).sum()
        if np.all((self._reach / 2 < needed) & (needed <= self._reach)):
            return
        self._centre, self._warp, self._reach = law.offset, law.warp, 1.2 * reach
        within = lengths_of((neighbours.unwarped(law) - law.offset) / self._reach) < 1
        self._last = {}
        self.near = neighbours.take(np.flatnonzero(within))
        sizes = np.bincount(self.near.sources, minlength=neighbours.count)
        present, self._targets = np.unique(self.near.targets, return_inverse=True)
        self._offsets, self._memory = offsets_of(sizes[sizes > 0]), cold_start(len(present))

    def weights(self, law: PartnerLaw) -> Vector:
        """The odds of each pair against both staying single."""
        near = self.near
        density = law.density(near.unwarped(law), near.error_variances(law), self._latitudes)
        return density / near.chance * self.odds(law.paired)

    def odds(self, paired: float) -> float:
        """What multiplies g / chance in a pair's weight."""
        return paired / ((1 - paired) * (1 - paired * self.neighbours.ratio))

    def posterior(self, law: PartnerLaw) -> tuple[float, Vector, Vector]:
        """The log-likelihood, each pair's weight, and the slope of the first by the second."""
        weights, sources, targets = self.weights(law), len(self._offsets) - 1, len(self._memory)
        ends = np.array([0, sources]), np.array([0, targets])
        found = propagate_beliefs(
            Candidates(
                *ends, self._offsets, self._targets, weights, np.ones(sources), np.ones(targets)
            ),
            self._memory,
            tol=1e-5,
            max_sweeps=100,
        )
        total = found.log_partition[0] + self.neighbours.count * self._all_single(law.paired)
        return float(total), weights, found.pair_slopes

    def _all_single(self, paired: float) -> float:
        """The log-likelihood of the empty matching, for each source."""
        ratio = self.neighbours.ratio
        return float(np.log1p(-paired) + np.log1p(-paired * ratio) / ratio + paired)

    def total(self, parameters: Vector) -> float:
        """The log-likelihood."""
        return self._posterior_at(parameters)[0]

    def _posterior_at(self, parameters: Vector) -> tuple[float, Vector, Vector]:
        """The last is remembered, since a climb asks for the slopes where its line search ended."""
        if (key := parameters.tobytes()) not in self._last:
            self._last = {key: self.posterior(self.law(parameters))}
        return self._last[key]

    def by_source(self, parameters: Vector) -> Vector:
        """Each source's part of the log-likelihood: Bethe's free energy, pair by pair."""
        law, near, count = self.law(parameters), self.near, self.neighbours.count
        _, weights, slopes = self._posterior_at(parameters)
        chances = np.clip(weights * slopes, 1e-300, 1)
        matched, taken = (
            np.bincount(near.sources, chances, count),
            np.bincount(self._targets, chances),
        )
        single, free = np.maximum(1 - matched, 0), np.maximum(1 - taken, 0)
        terms = xlogy(1 - chances, 1 - chances) - chances * np.log(np.maximum(slopes, 1e-300))
        terms -= chances * (xlogy(free, free) / taken)[self._targets]
        lone = self._all_single(law.paired) - xlogy(single, single)
        return np.bincount(near.sources, terms, count) + lone

    def total_and_scores(self, parameters: Vector) -> tuple[float, Matrix]:
        """The log-likelihood, and each source's part of its slope by each parameter."""
        law, near, count = self.law(parameters), self.near, self.neighbours.count
        total, weights, slopes = self._posterior_at(parameters)
        scores, pulls = (
            np.zeros((len(parameters), count)),
            np.zeros((len(parameters), len(weights))),
        )
        variances, errors, tail = near.error_variances(law), 1 + len(law.offset), law.tail_index
        pulls[:-4] = law.density_slopes(near.unwarped(law), variances, self._latitudes)
        pulls *= slopes * self.odds(law.paired) / near.chance
        pulls[1:errors] *= self.unit
        pulls[tail + 1 : tail + 1 + len(law.distances)] *= self.unit
        if variances is not None:
            pulls[errors:tail] *= near.error_slopes(law, variances)
        if len(law.offset) > 1:
            pull = pulls[1] + 1j * pulls[2]
            turning, shearing = pull * near.places.conj(), pull * near.places
            pulls[-4:] = turning.real, turning.imag, shearing.real, shearing.imag
        for k in np.flatnonzero(pulls.any(axis=1)):
            scores[k] = np.bincount(near.sources, pulls[k], count)
        p, ratio = law.paired, self.neighbours.ratio
        matched = np.bincount(near.sources, slopes * weights, count)
        scores[0] = (matched - p) * (1 / p + 1 / (1 - p) + ratio / (1 - p * ratio))
        return total, scores
