"""Expectation-maximisation of the one-to-one likelihood, from the first links to the last."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from unpaired._progress import Progress, silent
from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.law.crossing import APART, split_links
from unpaired.flow.law.errors import with_honest_errors
from unpaired.flow.law.last_step import likeliest_arrivals, seen_given_past, use_last_steps
from unpaired.flow.law.stream import FIELDS, Stream, StreamData, refit, uniform_stream, without_tail
from unpaired.flow.law.tails import WORTH_A_TAIL
from unpaired.flow.law.turnover import Turnover, chance_of_staying, fit_turnover, over_relaxed
from unpaired.flow.law.unresolved import use_neighbours
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.appearance import Appearance, fit_appearance
from unpaired.flow.pairing.forecast import Forecast, Tail
from unpaired.flow.pairing.posterior import LinkPosterior, Odds, Sampling, pair_up, point_scores
from unpaired.flow.pairing.starts import Start, chains_of_nearest
from unpaired.flow.pairing.tracks import first_of_chain
from unpaired.flow.pairing.zones import Zones

_MOST_STREAMS = 4
LEAST_LINKS = 10  # of a stream
# Gains are log-likelihoods, less that of unrelated frames. These are for each source:
_SETTLED = 2e-3  # the rise in one step at which EM stops
_SETTLED_IF_SURE, _MANY = 2e-2, 10_000  # ... if so many links are sure that it hardly moves the law
_STALE = 0.05  # the rise after which the smoothness is chosen again
_WIDE = 6.0  # a tail's variance over the core's
_SPARSE, _CHANCE_WIDTH = 8, 0.08  # points in a frame, and spacings
_SURE = 0.9  # the mean probability of a link, above which few are ambiguous
_CERTAIN, _CERTAIN_IF_MANY = 0.995, 0.93  # ... and above which kriging is not worth its time
_SETTLED_LINKS = 0.002  # the share of sure links that a further round of linking must add
_SETTLED_LINKS_IF_SURE = 0.005
_LEAST_PERSISTENCE = 0.05  # below it, the last step removes under 0.3% of the variance
_TAIL_TRIALS = 4
_INTERPOLATING = 0.4  # mean leverage
_PATIENCE = 8  # steps like the last, which EM seldom outdoes in all that remain
_SEARCH_COST = 10.0  # the log of the number of distinct steps among which a stream was sought
_FEATURE_LINKS = 5000  # fill each bin of a histogram with hundreds
_MOST_ROUNDS = 12  # of linking from last steps and neighbours
_POLISH_STEPS, _POLISHED = 8, 0.003  # at most, and the rise of the variance at which they stop
_ROUGH_SWEEPS, _FINE_SWEEPS = 15, 60  # of sampling: to fit the law, and to give probabilities


class PairWeights(NamedTuple):
    """Everything that sets the weight of a matching."""

    forecasts: list[Forecast]
    odds: Odds


class LawFit:
    """A law and the links under it, improved step by step.

    Attributes:
        name: how its first links were found.
        weights: those under which the links were found.
        gain: the log-likelihood, less that of unrelated frames.
        staying: for each axis and source, the chance that a free step stays between the ends.
        persistence: the part of its departure from the mean that a step inherits from the last.
    """

    weights: PairWeights

    def __init__(self, movie: Movie, zones: Zones, start: Start, client: Any, rough: bool):
        """A `rough` estimate has one covariance for each stream, and chooses smoothness once."""
        self._fields, self._rough = ("mean", "share") if rough else FIELDS, rough
        self.movie, self.zones, self._client = movie, zones, client
        self.name, self.links, self._obvious, complete = start
        self.appearance: Appearance | None = None
        self._rise, self._peak = np.inf, cast("LawFit | None", None)
        self.fits, self.turnover = (
            [uniform_stream(movie, start.links)],
            Turnover.guess(movie, complete),
        )
        self.gain, self.steps, self.converged = -np.inf, 0, False
        self.persistence, self.uses_last_steps = 0.0, False
        self._pairing: LinkPosterior | None = None
        self._tail_trials = _TAIL_TRIALS
        self._chains, self._repeats = chains_of_nearest(movie), 1.0
        if self._chains is not None:
            self._repeats = (movie.lag or 1) / np.diff(np.unique(movie.frames)).min()
        self._maximise(() if start.obvious else ("mean",))
        self._split()
        self._maximise(self._fields if start.obvious else ("share",))
        self._expect()
        self._shed_tails()
        self._chosen_at = self.gain if start.obvious else -np.inf

    @property
    def cost(self) -> float:
        """The gain that its freedom would reach on noise. The means are held out, and are free."""
        dimension, groups = self.movie.dimension, self.zones.groups
        costs = [
            _SEARCH_COST
            + dimension * (dimension + 1) / 2
            + 2 * (fit.stream.tail.share > 0)
            + (0 if fit.shifts is None else fit.shifts.cost)
            for fit in self.fits
        ]
        # A group's members step together, so by chance each of them gains from a further stream.
        members = 1 if groups is None else np.bincount(groups)[groups].mean()
        return float(costs[0] + members * sum(costs[1:]))

    @property
    def merit(self) -> float:
        """The gain less the cost."""
        return self.gain - self.cost

    @property
    def sure(self) -> bool:
        """Whether few links are ambiguous."""
        probabilities = self.links.probabilities
        return bool(probabilities @ probabilities > _SURE * probabilities.sum())

    @property
    def certain(self) -> bool:
        """Whether so few links are ambiguous that no sharper forecast could gain much."""
        probabilities = self.links.probabilities
        least = _CERTAIN if len(self.movie.sources) < _MANY else _CERTAIN_IF_MANY
        return bool(probabilities @ probabilities > least * probabilities.sum())

    @property
    def is_full(self) -> bool:
        """Whether it has as many streams as it may."""
        return len(self.fits) >= _MOST_STREAMS

    @property
    def main(self) -> int:
        """The number of the largest stream."""
        return int(np.argmax([fit.forecast.shares.sum() for fit in self.fits]))

    def overlap(self, first: int, second: int) -> bool:
        """Whether most links of the smaller of two streams start where both have one mean step.

        That is, within the errors of the two means and the scatter of the narrower stream.
        """
        parts, both = self.stream_links(), (self.fits[first].forecast, self.fits[second].forecast)
        links = min(parts[first], parts[second], key=lambda part: part.probabilities.sum())
        one, other = (forecast.take(links.sources) for forecast in both)
        cores = [own.variances / (1 + own.doubts) for own in (one, other)]
        variances = one.variances + other.variances - np.maximum(*cores)
        near = ((one.means - other.means) ** 2).sum(axis=1) < APART**2 * variances
        return bool(links.probabilities @ near >= links.probabilities.sum() / 2)

    def linked(self) -> Vector:
        """Each source's chance of having a link."""
        return np.bincount(self.links.sources, self.links.probabilities, len(self.movie.sources))

    def found(self) -> Vector:
        """Each target's chance of having a link."""
        return np.bincount(self.links.targets, self.links.probabilities, len(self.movie.targets))

    def odds(self, turnover: Turnover) -> Odds:
        """The factors of the likelihood besides the steps, at these rates."""
        return turnover.odds(self.zones, self.staying)._replace(appearance=self.appearance)

    def scores(self) -> tuple[Vector, Vector]:
        """The part of the gain that each source and each target brings."""
        return point_scores(self.movie, *self.weights, self.links)

    def core_links(self) -> Links:
        """The links without the part that wide tails make, where another stream may hide."""
        links, forecasts = self.links, self.weights.forecasts
        if all(forecast.tail.ratio < _WIDE for forecast in forecasts):
            return links
        cores = [
            f._replace(shares=f.shares * (1 - f.tail.share), tail=Tail())
            if f.tail.ratio > _WIDE
            else f
            for f in forecasts
        ]
        core, whole = (sum(f.density(*links[::2]) for f in each) for each in (cores, forecasts))
        return _part(links, np.asarray(core / (whole + 1e-300)))

    def improve(self, most: int, progress: Progress = silent, above: float = -np.inf) -> None:
        """Take steps until the likelihood stops rising at a smoothness chosen for these links.

        It gives up early if the merit rises too slowly to get `above` a rival's.
        """
        count, peak, given_up = len(self.movie.sources), self._peak, False
        while self.steps < most and not self.converged and self.links.probabilities.sum() > 1:
            if self.merit + _PATIENCE * max(self._rise, 0) < above:
                given_up = True
                break
            progress("Fitting the flow", 1 - 0.7**self.steps)
            gain, peak = self.gain, peak if peak and peak.gain > self.gain else copy.copy(self)
            peak._peak = None
            choose = gain - self._chosen_at > _STALE * max(count, abs(gain))
            choose &= not self._rough or self._chosen_at == -np.inf
            if choose:
                self._chosen_at = gain
                self._split()
            self._maximise(self._fields if choose else ())
            self._expect()
            self.steps, self._rise = self.steps + 1, self.gain - gain
            ample = self.sure and count > _MANY
            level = self._rise < count * (_SETTLED_IF_SURE if ample else _SETTLED)
            still = self._obvious and ample and self._rise < _STALE * max(count, gain)
            self.converged = (still or (level and not choose)) and not self._shed_tails()
        # Forecasts leave each link out, so a step can go downhill.
        self._peak = None if self.converged or given_up else peak
        if self._peak is None and peak and peak.gain > self.gain + _STALE * count:
            vars(self).update(vars(peak), converged=True, _peak=None)

    def with_stream(self, name: str, links: Links, replaced: Sequence[int] = ()) -> "LawFit":
        """A copy whose last stream starts from these links, in place of the `replaced` streams."""
        more, parts = copy.copy(self), self.stream_links()
        kept = [k for k in range(len(parts)) if k not in replaced]
        free = 1 - 0.99 * np.bincount(links.sources, links.probabilities, len(self.movie.sources))
        evidence = self._evidence([*(_part(parts[k], free[parts[k].sources]) for k in kept), links])
        first = evidence[-1]._replace(posterior=False)
        fits = [
            *(self.fits[k] for k in kept),
            refit(uniform_stream(self.movie, links), first, ("mean",)),
        ]
        more.fits = [refit(fit, own, ()) for fit, own in zip(fits, evidence, strict=True)]
        more.name, more._tail_trials, more._rise = name, _TAIL_TRIALS, np.inf
        more.turnover, more._pairing, more._peak = Turnover.guess(self.movie), None, None
        more.steps, more.converged, more._chosen_at, more._obvious = 0, False, -np.inf, False
        more._expect()
        more._shed_tails()
        return more

    def polish(self, progress: Progress) -> None:
        """Where links are ambiguous, Bethe's likelihood favours short steps: go on by sampling."""
        for step in range(0 if self.sure else _POLISH_STEPS):
            progress("Sampling ambiguous links", step / _POLISH_STEPS)
            before = _variance(self.fits[self.main].forecast)
            self._pair(Sampling(_ROUGH_SWEEPS, step))
            self._maximise(("scale",) if step == 1 else ())
            # Short runs of the sampler leave points alone, in a movie that plainly loses none.
            self._weigh(
                refit_rates=not (self.movie.keeps_its_count and self.linked().mean() > _SURE)
            )
            if step > 1 and _variance(self.fits[self.main].forecast) < before * (1 + _POLISHED):
                break

    def link(self, rng: np.random.Generator, progress: Progress) -> None:
        """The final links, from neighbours and last steps too while that raises the likelihood.

        Better links sharpen the forecasts, which give better links, so it goes in rounds.
        """
        lost, count = self.weights.odds.lost, len(self.movie.sources)
        for number in range(_MOST_ROUNDS):
            progress("Linking", 1 - 0.6**number)
            forecasts, turnover = self._forecasts(), self.turnover
            plain = forecasts
            if not self.certain:
                forecasts = use_neighbours(self.movie, plain, self.stream_links()) or plain
            last = use_last_steps(self.movie, forecasts, self.links)
            if number == 0 or forecasts is plain:
                own = last if forecasts is plain else use_last_steps(self.movie, plain, self.links)
                self.persistence = 0.0 if own is None else own.persistence
            persists = last is not None and abs(last.persistence) > _LEAST_PERSISTENCE
            if last is not None and persists:
                seen = seen_given_past(turnover.seen, 1 - lost, last.pasts, self.linked())
                forecasts, turnover = last.forecasts, turnover._replace(seen=seen)
            if forecasts is plain:
                break
            weights = PairWeights(forecasts, self.odds(turnover))
            pairing = pair_up(self.movie, *weights, self._pairing, self._client)
            if pairing.gain < self.gain + WORTH_A_TAIL:
                break
            moved = abs(
                pairing.links.probabilities @ pairing.links.probabilities
                - self.links.probabilities @ self.links.probabilities
            )
            self._pairing, self.links, self.gain = pairing, pairing.links, pairing.gain
            self.uses_last_steps, self.weights = persists, weights
            if moved < count * (_SETTLED_LINKS_IF_SURE if self.sure else _SETTLED_LINKS):
                break
        self._pair(Sampling(_FINE_SWEEPS, int(rng.integers(2**32))))

    def streams(self) -> tuple[Stream, ...]:
        """The streams with their standard errors, the largest first."""
        particles, parts = self._particles(), self.stream_links()
        order = np.argsort([-part.probabilities.sum() for part in parts])
        return tuple(
            with_honest_errors(self.fits[k], self.movie, parts[k], particles, self._repeats)
            for k in order
        )

    def _forecasts(self) -> list[Forecast]:
        """Each stream's forecast. Their shares sum to 1, or to 0 where the mean is unknown."""
        forecasts = [fit.forecast for fit in self.fits]
        total = np.maximum(sum(forecast.shares for forecast in forecasts), 1e-300)
        return [forecast._replace(shares=forecast.shares / total) for forecast in forecasts]

    def _particles(self) -> Indices:
        """A label for each source, shared by those that seem to be one particle."""
        if self._chains is not None:
            return self._chains
        arrivals = likeliest_arrivals(self.movie, self.links)
        return first_of_chain(np.where(arrivals < 0, -1, self.links.sources[arrivals]))

    def stream_links(self) -> list[Links]:
        """The links, with each stream's part of their probabilities."""
        links = self.links
        if len(self.fits) == 1:
            return [links]
        densities = np.array([f.density(links.sources, links.steps) for f in self._forecasts()])
        densities += 1e-300
        return [_part(links, share) for share in densities / densities.sum(axis=0)]

    def _evidence(self, parts: list[Links]) -> list[StreamData]:
        count = len(self.movie.sources)
        linked = sum(np.bincount(part.sources, part.probabilities, count) for part in parts)
        facts = (
            np.asarray(linked),
            self._particles() if self.zones.groups is None else self.zones.groups,
            self.turnover.walls,
            self._pairing is not None,
        )
        return [
            StreamData(self.movie, part, *facts, self._repeats, self.zones.spacing)
            for part in parts
        ]

    def _maximise(self, choose: tuple[str, ...]) -> None:
        parts = self.stream_links()
        masses = [part.probabilities.sum() for part in parts]
        alive = [k for k, mass in enumerate(masses) if mass >= min(LEAST_LINKS, max(masses))]
        variances = [_variance(fit.forecast) for fit in self.fits]
        widest = _WIDE**2 * min(variances[k] for k in alive)
        alive = [
            k for k in alive if variances[k] < widest or not _by_chance(self.movie, variances[k])
        ]
        # A small stream that spends a parameter on every other link would fit any points.
        largest = max(alive, key=lambda k: masses[k])
        alive = [
            k
            for k in alive
            if k == largest
            or self.fits[k].leverage < _INTERPOLATING
            or masses[k] > masses[largest] / 3
        ]
        evidence = self._evidence([parts[k] for k in alive])
        self.fits = [refit(self.fits[k], e, choose) for k, e in zip(alive, evidence, strict=True)]
        if self.movie.features is not None:
            self.appearance = self._fit_appearance(*self.movie.features)

    def _fit_appearance(self, before: Matrix, after: Matrix) -> Appearance:
        links = self.links.take(self.links.probabilities > 0.02)
        links = links.take(
            np.arange(0, len(links.sources), len(links.sources) // _FEATURE_LINKS + 1)
        )
        zones = self.zones.of_targets(self.zones.depth)
        order = np.argsort(self.movie.target_batches << self.zones.depth | zones, kind="stable")
        neighbours = np.empty_like(order)
        neighbours[order] = np.roll(order, 1)
        ends = before[links.sources], after[links.targets]
        return fit_appearance(*ends, links.probabilities, after[neighbours[links.targets]])

    def _weigh(self, refit_rates: bool = True) -> None:
        """Fit the turnover, and gather what the next E-step needs."""
        movie, forecasts = self.movie, self._forecasts()
        self.staying = chance_of_staying(movie, forecasts)
        if self._pairing is not None and refit_rates:
            asked = sum(forecast.shares for forecast in self.weights.forecasts) > 0
            fitted = fit_turnover(movie, self.zones, self.links, self.staying, np.asarray(asked))
            slow = self.steps > 0 and not self.sure
            self.turnover = over_relaxed(self.turnover, fitted) if slow else fitted
        self.weights = PairWeights(forecasts, self.odds(self.turnover))

    def _pair(self, sampling: Sampling | None = None) -> None:
        self._pairing = pair_up(self.movie, *self.weights, self._pairing, self._client, sampling)
        self.links, self.gain = self._pairing.links, self._pairing.gain

    def _expect(self) -> None:
        self._weigh()
        self._pair()

    def _shed_tails(self) -> bool:
        """Drop wide tails if the likelihood does as well without them.

        Chance pairs among the unmatched points look like such a tail. EM takes hundreds of steps
        to remove it, and meanwhile it would multiply the covariance.
        """
        movie, forecasts, shed = self.movie, self._forecasts(), np.zeros(len(self.movie.sources))
        wide = [fit.stream.tail.ratio > _WIDE for fit in self.fits]
        chance = any(_by_chance(movie, _variance(f) * f.tail.ratio) for f in forecasts)
        if not (any(wide) and (self._tail_trials > 0 or chance)):
            return False
        for k in np.flatnonzero(wide):
            shed += forecasts[k].shares * forecasts[k].tail.share
            forecasts[k] = forecasts[k]._replace(tail=Tail())
        seen, new, walls = self.turnover
        turnover = Turnover(seen * (1 - shed), 1 - (1 - new) * (1 - shed.mean()), walls)
        weights = PairWeights(forecasts, self.odds(turnover))
        pairing = pair_up(movie, *weights, self._pairing, self._client)
        loss = self.gain - pairing.gain
        self._tail_trials = 0 if loss > _STALE * len(shed) + 50 else self._tail_trials - 1
        if loss > WORTH_A_TAIL and not chance:
            return False
        self.fits = [without_tail(f) if w else f for f, w in zip(self.fits, wide, strict=True)]
        self.turnover, self.weights = turnover, weights
        self._pairing, self.links, self.gain = pairing, pairing.links, pairing.gain
        return True

    def _split(self) -> None:
        """Give a second kind of step to a stream whose links ask for one."""
        parts = self.stream_links()
        for k, (fit, links) in enumerate(zip(self.fits, parts, strict=True)):
            second = None if self.is_full else split_links(links, fit.forecast)
            if second is not None:
                halves = _part(links, 1 - second), _part(links, second)
                evidence = self._evidence([*halves, *parts[:k], *parts[k + 1 :]])
                fresh = [
                    refit(uniform_stream(self.movie, own.links), own, ("mean", "share"))
                    for own in evidence[:2]
                ]
                self.fits = [*fresh, *self.fits[:k], *self.fits[k + 1 :]]
                return


def _variance(forecast: Forecast) -> float:
    return float(np.median(forecast.variances[:: len(forecast.variances) // 1000 + 1]))


def _by_chance(movie: Movie, variance: float) -> bool:
    """With a few points in each frame, equal counts alone favour steps across the whole field."""
    sparse = len(movie.targets) < _SPARSE * len(movie.frames)
    return sparse and variance > (_CHANCE_WIDTH * movie.extent.spacing) ** 2


def _part(links: Links, shares: Vector) -> Links:
    probabilities = links.probabilities * shares
    return links._replace(probabilities=probabilities).take(probabilities > 1e-4)
