"""Fitting the partners' law, and choosing among its rivals.

The rivals have one to four distances, the nearest of which may be 0; errors with or without a long
tail; and a plain offset or an affine registration.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import lengths_of
from unpaired.colocalization.pairs.evidence import StepWindow
from unpaired.colocalization.pairs.likelihood import NearPairs, PartnerLikelihood
from unpaired.colocalization.pairs.neighbourhood import Neighbourhood
from unpaired.colocalization.pairs.partners import PartnerLaw
from unpaired.colocalization.pairs.registration import NO_WARP, Registration, can_warp
from unpaired.geometry.balls import ball_volumes
from unpaired.geometry.voting import densest_step
from unpaired.inference.optimiser import maximise
from unpaired.inference.rivals import DECISIVE, Comparison, Rival, compare, lead

HALF_CHI_SQUARE = 1.92
"""The fall in log-likelihood at the end of a 95% interval."""

_MOST_DISTANCES = 4
_SCOUTING = 5  # steps, by which a further distance that is really there has overtaken
_SHORTEST = 0.2  # errors: a shorter distance adds 2% to the variance, and acts as 0
_LIKELY = 0.3  # the chance of a pair that helps to place a start
_THINNEST = 0.07  # of its radius: a ring that is tried, so that thirty leave no gap


class PartnerFit(NamedTuple):
    """A maximum of the likelihood. A nearest distance or a tail of 0 was held there."""

    law: PartnerLaw
    converged: bool


LawRival = Rival[PartnerFit]


@dataclass(frozen=True, eq=False)
class LawSearch:
    """Fits to one set of candidate pairs.

    Attributes:
        about: the registration about which the candidates were found.
        patches: the patch of each source.
        recurrence: how often a molecule recurs among the sources. Scores are divided by it.
        resolution: the shortest distance that can be told from 0, on a grid.
    """

    neighbours: NearPairs
    near: Neighbourhood
    about: Registration
    patches: Indices
    recurrence: float
    resolution: float

    @property
    def longest(self) -> float:
        """Partners are looked for as far as the nearest few neighbours."""
        return self.near.radius / 2

    def problem(self, law: PartnerLaw) -> tuple[PartnerLikelihood, Vector, Matrix]:
        """The likelihood in a unit that suits the law, the law's parameters, and their bounds."""
        unit = float(max(law.errors[0], law.distances.max() / 8))
        room, count = self.longest / self.near.scales, len(law.distances)
        shortest = min(max(self.resolution, _SHORTEST * law.errors[0]), self.longest / 2)
        play = np.minimum(law.distances.max() + 2 * law.errors, room)  # chance is known about here
        warp = self.about.warp
        turning = 2 * self.longest * (1 + 1j)
        low = PartnerLaw(
            1e-6, law.offset - play, 1e-4 * law.errors, 1e-3, np.full(count, shortest), law.shares
        )._replace(warp=warp - turning)
        high = PartnerLaw(
            1 - 0.1 / self.neighbours.count,
            law.offset + play,
            0.7 * room,
            0.9,
            np.full(count, self.longest),
            law.shares,
            warp + turning,
        )
        at, first = law.as_vector(unit), law.tail_index
        bounds = np.column_stack([end.as_vector(unit) for end in (low, high)])
        bounds[first + 1 + count : -4] = -8, 8
        bounds[first : first + 2][at[first : first + 2] == 0] = 0
        bounds[-4:] *= law.registered
        return PartnerLikelihood(self.neighbours, law, unit), np.clip(at, *bounds.T), bounds

    def fit(self, start: PartnerLaw, held: slice = slice(0), steps: int = 40) -> LawRival:
        """Climb from `start`, with some of its parameters `held`."""
        problem, at, bounds = self.problem(start)
        bounds[held] = at[held, None]
        free = bounds[:, 0] < bounds[:, 1]

        def expansion(parameters: Vector) -> tuple[float, Vector, Matrix]:
            problem.cover(parameters)
            total, scores = problem.total_and_scores(parameters)
            return total, scores.sum(axis=1), scores @ scores.T + 1e-6 * np.eye(len(at))

        at, _, converged = maximise(
            problem.total, expansion, at, bounds, longest=0.5, tol=0.05, max_steps=steps
        )
        law, scores = problem.law(at), np.bincount(self.patches, problem.by_source(at))
        order = np.argsort(law.distances)
        law = law._replace(distances=law.distances[order], shares=law.shares[order])
        # A distance or a tail stands for a few sizes, and a further distance for that of any pair.
        pairs = law.paired * self.neighbours.count / self.recurrence
        tries = 3 ** (int(law.distances[0] > 0) + int(law.tail > 0)) * (1 + pairs) ** (
            len(order) - 1
        )
        return Rival("", PartnerFit(law, converged), scores / self.recurrence, free.sum(), tries)

    def lead(self, first: LawRival, second: LawRival) -> float:
        """Of one fit over another."""
        return lead(first, second, np.bincount(self.patches))

    def one_distance(self, window: StepWindow) -> PartnerLaw:
        """The best law with a single distance, started from the window that showed the pairs."""
        start, centre = window_law(window, self.near), window.about.offset
        starts = [start]
        if 0 < (off := np.linalg.norm(centre * self.near.scales)) < self.longest:
            # The window may lie on one arc of a ring.
            errors = (off + window.high) / self.near.scales
            starts.append(start._replace(offset=0 * centre, errors=errors))

        def best(rivals: list[LawRival]) -> LawRival:
            """A wide law may only be making up for errors in the profile of chance."""
            ranked = sorted(rivals, key=lambda rival: -rival.merit)
            sound = (r for r in ranked if r is rivals[0] or self._stands_out(r.fit.law, 0))
            return next(sound)

        fits = [best([self.fit(law) for law in starts])]
        fits = [best([*fits, *self._registered_otherwise(fits[0])])]
        rings = [self._split(fits[0].fit.law, 1)]
        if window.low:
            middle = np.r_[(window.low + window.high) / 2]
            rings.append(start._replace(errors=start.errors / 6, distances=middle))
        return best([*fits, *map(self.fit, rings)]).fit.law

    def rivals(self, single: PartnerLaw) -> tuple[LawRival, Comparison[PartnerFit]]:
        """The law to report, and its rivals. A warp or a further distance must win outright."""
        plain = self.fit(single)
        other = _at_zero(single) if single.distances[0] else self._split(single, 1)
        tried = [plain, self.fit(other), self._with_tail(_at_zero(single))]
        tried += [self._with_tail(single)] if single.distances[0] else []
        chosen = _of_most_merit(tried)
        while (count := len(plain.fit.law.distances)) < _MOST_DISTANCES:
            law = plain.fit.law
            starts = [self._split(law, count + 1), *self._extended(law)]
            if count == 1:  # one distance may have straddled two, and drawn the offset aside
                starts.append(self._split(law, 2, recentred=True))
            if count == 1 and law.registered:  # or turned the channels, if few structures show
                starts.append(self._split(law._replace(warp=NO_WARP, registered=False), 2, True))
            more = [_of_most_merit([self.fit(start, steps=_SCOUTING) for start in starts])]
            if more[0].scores.sum() < plain.scores.sum():
                break
            more = [self.fit(more[0].fit.law)]
            if more[0].merit > plain.merit - HALF_CHI_SQUARE and more[0].fit.law.distances[0] > 0:
                more.append(self.fit(_at_zero(more[0].fit.law)))
            if _of_most_merit(more).merit <= plain.merit:
                break
            more += self._pruned(_of_most_merit(more).fit.law) if count > 1 else []
            plain = _of_most_merit(more)
            if not self._stands_out(plain.fit.law):
                break
            more.append(self._with_tail(plain.fit.law))
            tried += more
            if self.lead(_of_most_merit(more), chosen) > DECISIVE:
                chosen = _of_most_merit(more)
        for other_way in self._registered_otherwise(chosen):
            tried.append(other_way)
            offset, affine = sorted([chosen, other_way], key=lambda rival: rival.parameters)
            chosen = affine if self.lead(affine, offset) > DECISIVE else offset
        return chosen, compare(tried, np.bincount(self.patches))

    def upper_limit(self, before: LawRival) -> PartnerLaw:
        """For a nearest distance of 0: the law at the largest one that the data allow."""
        law, peak = before.fit.law, before.scores.sum()
        place, most = law.tail_index + 1, min([self.longest, *law.distances[1:2]])
        for distance in law.errors[0] * 0.45 * 1.3 ** np.arange(12):
            if distance < self.resolution:
                continue
            last = before.fit.law
            grown = (distance**2 - last.distances[0] ** 2) / len(law.offset)
            errors = np.sqrt(np.maximum(last.errors**2 - grown, last.errors**2 / 4))
            distances = np.r_[min(distance, most), last.distances[1:]]
            fit = self.fit(
                last._replace(errors=errors, distances=distances), slice(place, place + 1)
            )
            falls = peak - np.array([before.scores.sum(), fit.scores.sum()])
            if falls[1] > HALF_CHI_SQUARE or distance >= most:
                share = np.interp(HALF_CHI_SQUARE**0.25, np.maximum(falls, 0) ** 0.25, [0, 1])
                low, high = (end.fit.law.as_vector(distance) for end in (before, fit))
                return law.with_vector(low + share * (high - low), distance)
            before = fit
        return before.fit.law

    def most_paired(self, law: PartnerLaw) -> float:
        """The largest paired share that the likelihood allows, with the rest of the law held."""
        problem, at, bounds = self.problem(law)
        problem.cover(at)

        def total(paired: float) -> float:
            return problem.total(np.r_[paired, at[1:]]) / self.recurrence

        low, peak, top = 1e-6, total(1e-6), bounds[0, 1]
        while low < top:
            high = min(1.4 * low + 0.01, top)
            if (reached := total(high)) < peak - HALF_CHI_SQUARE:
                floor = peak - HALF_CHI_SQUARE
                return float(brentq(lambda p, floor=floor: total(p) - floor, low, high, rtol=0.02))
            low, peak = high, max(peak, reached)
        return 1.0

    def _registered_otherwise(self, rival: LawRival) -> list[LawRival]:
        """The same law with a warp if it has none, and the reverse."""
        law = rival.fit.law
        if not can_warp(self.near.sources.field):
            return []
        return [self.fit(law._replace(warp=NO_WARP, registered=not law.registered))]

    def _pruned(self, law: PartnerLaw) -> list[LawRival]:
        """Without its rarest distance, which may have stood in for one that was found later."""
        kept = np.arange(len(law.shares)) != law.shares.argmin()
        shares = law.shares[kept] / law.shares[kept].sum()
        return [self.fit(law._replace(distances=law.distances[kept], shares=shares))]

    def _with_tail(self, law: PartnerLaw) -> LawRival:
        return self.fit(law._replace(tail=0.1, errors=0.85 * law.errors))

    def _split(self, law: PartnerLaw, count: int, recentred: bool = False) -> PartnerLaw:
        """A start with distances at quantiles of the likely pairs, about their mode if asked."""
        problem, at, _ = self.problem(law)
        problem.cover(at)
        _, weights, slopes = problem.posterior(problem.law(at))
        steps = problem.near.unwarped(law)
        likely = steps[weights * slopes > _LIKELY]
        if recentred and len(likely):
            law = law._replace(offset=densest_step(likely / law.errors, 0.3) * law.errors)
        lateral = (steps - law.offset)[:, :2]  # z may be far less precise
        lengths = lengths_of(lateral) * np.sqrt(len(law.offset) / lateral.shape[1])
        order, middles = np.argsort(lengths), (np.arange(count) + 0.5) / count
        below = np.cumsum(np.r_[1e-9, (weights * slopes)[order]])
        distances = np.interp(middles, below / below[-1], np.r_[0, lengths[order]])
        shares = np.full(count, 1 / count)
        return law._replace(errors=0.6 * law.errors, distances=distances + 1e-300, shares=shares)

    def _extended(self, law: PartnerLaw) -> list[PartnerLaw]:
        """A start with one more distance, where the unexplained pairs crowd most, if any do."""
        shares = np.r_[law.shares, 1e-12]
        wide = law._replace(distances=np.r_[law.distances, self.longest], shares=shares)
        problem, at, _ = self.problem(wide)
        problem.cover(at)
        _, weights, slopes = problem.posterior(law)
        lengths, dimension = lengths_of(problem.near.unwarped(law) - law.offset), len(law.offset)
        pulls, pairs = slopes * problem.odds(law.paired) / problem.near.chance, weights @ slopes
        best, most = 0.0, 3.0
        for distance in np.geomspace(min(2 * law.errors[0], self.longest), self.longest, 30):
            width = max(law.errors.mean(), _THINNEST * distance)
            ends = np.maximum(distance + width * np.array([-1, 1]), 0)
            volume = np.diff(ball_volumes(ends, dimension))[0]
            terms = pulls[np.abs(lengths - distance) < width] / volume
            if (z := (terms.sum() - pairs) / np.sqrt(terms @ terms + 1)) > most:
                best, most = distance, z
        order = np.argsort(distances := np.r_[law.distances, best])
        shares = np.r_[0.7 * law.shares, 0.3][order]
        return [law._replace(distances=distances[order], shares=shares)] * bool(best)

    def _stands_out(self, law: PartnerLaw, first: int = 1) -> bool:
        """Whether each distance from the `first` on is more common between channels than within.

        The spacing of a lattice that both lie on is not.
        """
        near, scales = self.near, self.near.scales
        lengths = near.lengths(law.registration)
        for distance in law.distances[first:]:
            drawn = law._replace(distances=np.r_[distance], shares=np.ones(1)).draw(400)
            window = np.quantile(lengths_of(drawn * scales), [0.1, 0.9]) * [
                distance > law.errors[0],
                1,
            ]
            if near.surprises(lengths, *np.minimum(window, [0.8 * near.radius, 0.9 * near.radius]))[
                1
            ] < -np.log(0.01):
                return False
        return bool(np.diff(law.distances).min(initial=np.inf) > 1.01 * self.resolution)


def window_law(window: StepWindow, near: Neighbourhood) -> PartnerLaw:
    """A Gaussian that fills the window."""
    (offset, warp), errors = window.about, window.high / 1.5 / near.scales
    return PartnerLaw(0.3, offset, errors, 0.0, np.zeros(1), np.ones(1), warp, bool(warp.any()))


def _of_most_merit(rivals: list[LawRival]) -> LawRival:
    return max(rivals, key=lambda rival: rival.merit)


def _at_zero(law: PartnerLaw) -> PartnerLaw:
    grown = law.shares[0] * law.distances[0] ** 2 / len(law.offset)
    return law._replace(
        errors=np.sqrt(law.errors**2 + grown), distances=np.r_[0, law.distances[1:]]
    )
