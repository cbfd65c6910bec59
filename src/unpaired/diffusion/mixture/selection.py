"""Choosing between explanations, by the rule for rivals.

Populations are added while each wins. Then every explanation one change away is tried: a term, a
kind of motion or of edge, a population more or fewer. So is every change to the explanations that
claim less, since one of them with another term may do as well. A change is fitted only if a score
test says that it could matter. Of those that have not lost, the one that claims least is reported.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.diffusion.mixture import model as at
from unpaired.diffusion.mixture.counts import PairCounts
from unpaired.diffusion.mixture.fit import MixtureFit, started
from unpaired.diffusion.mixture.model import (
    MOST_POPULATIONS,
    MOTIONS,
    TERMS,
    Explanation,
    reordered,
)
from unpaired.diffusion.mixture.spectrum import amplitudes_of, starts, with_one_more
from unpaired.diffusion.mixture.uncertainty import errors_of, independent
from unpaired.inference.rivals import DECISIVE, Comparison, Rival, compare, decisive_gain

_APPROXIMATION = 0.01  # the laws hold to about this share of each count, however large the movie
_DROWNED = 4  # times the steps' own variance, for that of the counts
_PLACES = 3  # distinct coefficients at which a further population is sought
_UNLIKELY_EDGES = 4  # parameters: the cost of other edges than the points' own outline suggests
_OPTIMISM = 3.0  # a full fit may gain this many times what its score test promises
_OVERWHELMING = 20.0  # Poisson standard errors
_SPEEDS = 12  # at which a directed population is sought
_MOST_ROUNDS = 10
_WARNED_OF = frozenset({"blur", "focus"})
_FEWEST_PAIRS = 10  # where no chance pairs are expected, as in given tracks


class Selection(NamedTuple):
    """The outcome of `choose`.

    Attributes:
        fit: the explanation that is reported.
        rivals: the others that have not lost, and that fit better or lack one of its claims.
        better: those of them that fit better.
        fewer: the best with one population fewer, if one was fitted.
        deficit: the largest lead over `fit`. If that is decisive, the rivals that beat it
            cannot be told apart.
    """

    fit: MixtureFit
    rivals: tuple[MixtureFit, ...] = ()
    better: tuple[MixtureFit, ...] = ()
    fewer: MixtureFit | None = None
    deficit: float = 0.0

    @property
    def lost(self) -> bool:
        """Whether `fit` is reported only because no one claim beats all the others."""
        return self.deficit > DECISIVE

    @property
    def favourite(self) -> MixtureFit | None:
        """The best of all explanations, if it leads `fit` by over one standard error."""
        return self.rivals[0] if self.better and self.deficit > DECISIVE / 2 else None


def is_paired(fit: MixtureFit) -> bool:
    """Whether the fitted excess of pairs over chance is clear, as the rule asks of a parameter."""
    pairs, _, chance = fit.sample.totals
    if not chance.any():
        return bool(pairs.sum() > _FEWEST_PAIRS)
    shape = chance / (chance.sum(axis=1, keepdims=True) + 1e-100)
    contrast = fit.own * fit.weights.reshape(pairs.shape)
    contrast -= (contrast * shape).sum(axis=1, keepdims=True)
    excess, noise = (contrast * pairs).sum(), np.sqrt((contrast**2 * (np.abs(chance) + 0.1)).sum())
    if excess > _OVERWHELMING * noise:  # even if it all lies in a few patches
        return True
    return bool(excess > 2 * DECISIVE * errors_of(fit, fit.residuals, contrast.reshape(1, -1))[0])


def dispersion(fit: MixtureFit) -> float:
    """What a needless parameter may gain in log-likelihood, beside the best fit so far.

    That comes from noise and from the laws' approximations. It grows with what that fit leaves
    unexplained, as in quasi-likelihood, since a change may help with a fault that it does not name.
    """
    # Where chance pairs drown the steps, an error in their law gains far less.
    pairs = min(fit.own.sum(), _DROWNED * np.square(fit.own).ravel() @ fit.weights)
    return (1 + _APPROXIMATION**2 / 2 * float(pairs)) * max(unexplained(fit), 1)


def unexplained(fit: MixtureFit) -> float:
    """The mean deviance of the counts that hold steps. It is about 1 under the right law."""
    telling = fit.own / (fit.expected + 1) + 1e-100
    return -2 * float(np.average(fit.sample.likelihoods(fit.expected), weights=telling))


def patch_scores(fits: Sequence[MixtureFit], best: MixtureFit) -> tuple[Matrix, Vector]:
    """Each fit's log-likelihood on each independent patch, and the patches' sizes.

    A patch gets its share of the total, and what its own excess of pairs over `best` adds to that.
    """
    left, sizes = independent(best.sample, best.residuals)
    shares = sizes / sizes.sum()
    logs = np.log([best.weights / fit.weights for fit in fits])
    scores = logs @ (left - np.outer(shares, left.sum(axis=0))).T
    return scores + np.outer([fit.total for fit in fits], shares), sizes


def choose(
    samples: Mapping[str, PairCounts], count: int | None = None, *, plain: bool = False
) -> Selection | None:
    """The explanation of the pairs, or None if nothing pairs.

    Args:
        samples: the counts under each kind of edge that may be tried. The first is the likeliest.
        count: stop at this many populations, whether or not they win.
        plain: try only free populations, and no terms.
    """
    edges, sample = next(iter(samples.items()))
    peaks = starts(sample)
    if not peaks:
        return None
    alone = [reordered(peaks[1], [k]) for k in range(2)] if len(peaks) > 1 else []
    lapse = sample.time_lapse and not sample.known.paired_fraction
    model = Explanation(("free",), frozenset(["unbinding"] * lapse), edges)
    first = max(
        (started(sample, model, each) for each in (peaks[0], *alone)), key=_total
    ).maximised()
    if not is_paired(first):
        return None
    search = _Search(samples, peaks, first)
    ladders = [search.add_populations(first, count)]
    if "outline" in samples:  # it changes every coefficient, so with and without it start apart
        other = list(samples)[1] if edges == "outline" else "outline"
        second = started(samples[other], model._replace(edges=other), first.parameters)
        ladders.append(search.add_populations(second.maximised(), count))
    ladder = max(ladders, key=lambda each: search.merit(each[-1]))
    if count:
        return Selection(ladder[-1])
    if not plain:
        search.explore(ladder, claims=False)
        search.explore(ladder, claims=True)
    return search.outcome()


def closest_mixture(sample: PairCounts, edges: str) -> MixtureFit | None:
    """Free populations that describe the steps, whether or not each is real; None if none pair."""
    fit = None
    for count, peak in enumerate(starts(sample), 1):
        more = started(sample, Explanation(("free",) * count, frozenset(), edges), peak).maximised()
        if fit and more.total - fit.total < decisive_gain(2) * dispersion(more):
            break
        fit = more
    return fit if fit and is_paired(fit) else None


def with_count(fit: MixtureFit, count: int) -> MixtureFit:
    """The same account of the instrument, with this many free populations."""
    model = Explanation(("free",) * fit.populations, fit.model.terms, fit.model.edges)
    model = model._replace(terms=model.terms - MOTIONS)
    fit = started(fit.sample, model, fit.parameters).maximised()
    while fit.populations != count:
        starts = [_one_more(fit)] if fit.populations < count else _one_fewer(fit)
        fit = max((start.maximised() for start in starts), key=_total)
    return fit


def with_switching(fit: MixtureFit, count: int) -> MixtureFit:
    """The same account of the instrument, with this many states that exchange."""
    if "switching" in fit.model.terms and fit.populations == count:
        return fit
    return toggled(with_count(fit, count), "switching").maximised()


def toggled(fit: MixtureFit, term: str) -> MixtureFit:
    """A start with a term that the fit lacks, or without one that it has."""
    model, start = fit.model.toggled(term), fit.parameters.copy()
    start[at.THIN] = start[at.THIN] or 0.2  # at 0 it has no slope
    if term == "switching" and "unequal loss" in model.terms:  # one molecule has one lifetime
        model = model.toggled("unequal loss")
        start[at.DECAY] += model.shares(start) @ start[at.LOSSES][: fit.populations]
    return started(fit.sample, model, start)


class _Search:
    """The best fit of each explanation that has been tried."""

    def __init__(self, samples: Mapping[str, PairCounts], peaks: list[Vector], first: MixtureFit):
        self.samples, self.peaks, self.fits = samples, peaks, {first.model: first}
        self.scale, self.edges = dispersion(first), first.model.edges
        self.tried: set[tuple[MixtureFit, Explanation]] = set()

    def add_populations(self, fit: MixtureFit, count: int | None) -> list[MixtureFit]:
        """The best free populations of each number, up to the last that wins."""
        ladder = [self._keep(fit)]
        while fit.populations < (count or MOST_POPULATIONS):
            tries = [_one_more(fit)]
            for peak in self.peaks[fit.populations : fit.populations + 1]:
                tries.append(started(fit.sample, tries[0].model, peak))
            for start in sorted(tries, key=MixtureFit.promise, reverse=True):
                if (more := self._keep(start.maximised())).total > fit.total - 1:
                    break
            if not count and fit in self._standing([fit, more]):
                break
            ladder.append(fit := more)
        return ladder

    def explore(self, ladder: list[MixtureFit], claims: bool) -> None:
        """Try changes until the leading explanation has none left that could matter.

        Without `claims`, only free diffusion is tried, so that claims then meet it at its best.
        """
        done: set[MixtureFit] = set()
        for _ in range(_MOST_ROUNDS):
            chosen = self._modest(self._standing(list(self.fits.values())))
            lesser = list(self._lesser(chosen))
            origins = [chosen]
            if chosen in done:
                known = [*(self.fits.get(start.model) for start in lesser), *ladder]
                known += self._champions() if chosen.model.claims else []
                origins = [each for each in dict.fromkeys(known) if each and each not in done]
            if not origins:
                return
            for origin in origins:
                done.add(origin)
                for start in self._changes(
                    origin, origin is chosen or bool(origin.model.claims), claims
                ):
                    self._consider(start, origin, chosen)
            for start in lesser:
                if start.total > getattr(self.fits.get(start.model), "total", -np.inf):
                    self._keep(start.maximised())

    def outcome(self) -> Selection:
        """Apply the rule to all that have been fitted."""
        fits = list(self.fits.values())
        comparison = self._compare(fits)
        standing = [rival.fit for rival in comparison.standing]
        chosen = self._modest(standing)
        sure = set.intersection(*(set(fit.model.claims) for fit in standing))
        if not set(chosen.model.claims) <= sure:  # free diffusion has lost, but to no one claim
            chosen = self._modest(self._standing([f for f in fits if set(f.model.claims) <= sure]))
        better = [fit for fit in standing if self.merit(fit) > self.merit(chosen)]
        others = [fit for fit in standing if fit in better or denies(fit.model, chosen.model)]
        fewer = [fit for fit in fits if fit.populations == chosen.populations - 1]
        fewer = [
            fit for fit in fewer if not fit.model.claims or fit.model.claims == chosen.model.claims
        ]
        ranked = sorted(others, key=self.merit, reverse=True)
        lesser = max(fewer, key=_total, default=None)
        return Selection(
            chosen, tuple(ranked), tuple(better), lesser, comparison.deficits[fits.index(chosen)]
        )

    def _champions(self) -> list[MixtureFit]:
        """The best fit for each set of claims."""
        ranked = sorted(self.fits.values(), key=self.merit)
        return list({fit.model.claims: fit for fit in ranked}.values())

    def _modest(self, fits: list[MixtureFit]) -> MixtureFit:
        """The one that claims least, and of those the best."""
        return min(fits, key=lambda fit: (*_boldness(fit), -self.merit(fit)))

    def _standing(self, fits: list[MixtureFit]) -> list[MixtureFit]:
        return [rival.fit for rival in self._compare(fits).standing]

    def _compare(self, fits: list[MixtureFit]) -> Comparison[MixtureFit]:
        scores, sizes = patch_scores(fits, max(fits, key=_total))
        rivals = [
            Rival(" ".join(fit.model.claims), fit, row / self.scale, *self._freedom(fit))
            for fit, row in zip(fits, scores, strict=True)
        ]
        return compare(rivals, sizes)

    def _freedom(self, fit: MixtureFit) -> tuple[float, float]:
        """Its parameters, and the tries among which its populations and terms were picked."""
        count = int(fit.free.sum()) - len(fit.sample.by_sides)  # the background measures those
        count += _UNLIKELY_EDGES * (fit.model.edges != self.edges)
        changes = len(fit.model.terms) + sum(kind != "free" for kind in fit.model.kinds)
        return count, _PLACES ** (fit.populations - 1) * len(TERMS) ** changes

    def merit(self, fit: MixtureFit, total: float | None = None) -> float:
        """`Rival.merit` of a fit, or what that would be at another `total`."""
        count, tries = self._freedom(fit)
        return (fit.total if total is None else total) / self.scale - count - np.log(tries)

    def _keep(self, fit: MixtureFit) -> MixtureFit:
        if fit.blurs_states:
            return fit
        self.fits[fit.model] = max(self.fits.get(fit.model, fit), fit, key=_total)
        self.scale = dispersion(max(self.fits.values(), key=_total))
        return self.fits[fit.model]

    def _consider(self, start: MixtureFit, origin: MixtureFit, chosen: MixtureFit) -> None:
        known = self.fits.get(start.model)
        if known and start.total < known.total + self.scale:
            return
        if (origin, start.model) in self.tried:
            return
        self.tried.add((origin, start.model))
        promise = start.promise()
        hope = promise + (_OPTIMISM - 1) * max(promise - origin.total, 0) * (origin is not chosen)
        if self.merit(start, hope) > self.merit(chosen) - DECISIVE * (origin is not chosen):
            self._keep(start.maximised())

    def _other_edges(self, fit: MixtureFit) -> Iterator[MixtureFit]:
        for edges, sample in self.samples.items():
            if edges != fit.model.edges:
                yield started(sample, fit.model._replace(edges=edges), fit.parameters)

    def _changes(self, fit: MixtureFit, growing: bool, claims: bool) -> Iterator[MixtureFit]:
        """Starts for the explanations with one thing more, or with other edges."""
        model, sample = fit.model, fit.sample
        yield from self._other_edges(fit)
        terms = [term for term in TERMS if claims or term not in MOTIONS]
        yield from (toggled(fit, term) for term in terms if _may_add(term, fit))
        if growing and fit.populations < MOST_POPULATIONS - ("switching" in model.terms):
            yield _one_more(fit)
        if not claims or sample.distinct_times < 3 or model.terms & MOTIONS:
            return
        if fit.populations < MOST_POPULATIONS:
            yield _with_runners(fit)
        for k in (k for k, kind in enumerate(model.kinds) if kind == "free"):
            for kind, shape in (("confined", 0.8), ("directed", 0)):
                start, kinds = (
                    fit.parameters.copy(),
                    (*model.kinds[:k], kind, *model.kinds[k + 1 :]),
                )
                start[at.SIZES][k], start[at.SHAPES][k] = 0, shape
                yield started(sample, model._replace(kinds=kinds), start)

    def _lesser(self, fit: MixtureFit) -> Iterator[MixtureFit]:
        """Starts for the explanations that claim one thing less."""
        model = fit.model
        yield from (
            toggled(fit, term) for term in sorted(model.terms & {*model.claims, *_WARNED_OF})
        )
        for k in (k for k, kind in enumerate(model.kinds) if kind != "free"):
            kinds = (*model.kinds[:k], "free", *model.kinds[k + 1 :])
            yield started(fit.sample, model._replace(kinds=kinds), fit.parameters)
        if fit.populations > 1:
            yield max(_one_fewer(fit), key=_total)


def denies(rival: Explanation, model: Explanation) -> bool:
    """Whether a rival does without one of the populations or claims of `model`."""
    return len(rival.kinds) < len(model.kinds) or not set(model.claims) <= set(rival.claims)


def _boldness(fit: MixtureFit) -> tuple[int, int, int]:
    """Most cameras blur, so in a mixture that is bold only beyond an exposure that was given.

    One population has to give up its localization error for a blur, and so must show the need.
    """
    usual = {"blur"} if fit.sample.known.exposure is None and fit.populations > 1 else set()
    return len(fit.model.claims), fit.populations, len(fit.model.terms & _WARNED_OF - usual)


def _may_add(term: str, fit: MixtureFit) -> bool:
    """Whether the lags could show a term, and whether it has a meaning beside the others."""
    sample, model = fit.sample, fit.model
    losses, mixed = not sample.known.paired_fraction, fit.populations > 1
    needs = {
        "uneven errors": (2, True),
        "blinking": (3, losses),
        "unequal loss": (2, losses and mixed and not model.terms & {"unbinding", "switching"}),
        "unbinding": (2, False),  # it is fitted from the start, or not at all
        "blur": (2, True),
        "focus": (2, losses and mixed and not sample.known.focal_depth),
        "thin sample": (3, losses and bool(fit.parameters[at.FOCUS])),
        "anomalous": (3, not model.claims),
        "switching": (3, not model.claims and fit.populations in (2, 3)),
    }
    times, meaningful = needs[term]
    flat = term != "focus" or len(sample.rings.pitch) < 3
    return term not in model.terms and sample.distinct_times >= times and meaningful and flat


def _one_more(fit: MixtureFit) -> MixtureFit:
    model = fit.model._replace(kinds=(*fit.model.kinds, "free"))
    start = with_one_more(fit)
    start[at.LOSSES][fit.populations] = start[at.LOSSES][fit.populations - 1]
    order = np.argsort(model.rates(start), kind="stable").tolist()
    model = model._replace(kinds=tuple(model.kinds[k] for k in order))
    return started(fit.sample, model, reordered(start, order))


def _with_runners(fit: MixtureFit) -> MixtureFit:
    """A start with a further population that is directed, at the speed the residuals ask for."""
    sample, count, times = fit.sample, fit.populations, fit.sample.times
    model = fit.model._replace(kinds=(*fit.model.kinds, "directed"))
    shortest, rate = fit.variances.min() + 1e-12, fit.model.rates(fit.parameters).min()
    ends = shortest / times.max() ** 2, min(100 * fit.variances.max(), 1) / times.min() ** 2
    batch = np.tile(fit.parameters, (_SPEEDS, 1))
    batch[:, at.SIZES][:, count] = np.geomspace(ends[0], ends[1] + ends[0], _SPEEDS)
    batch[:, at.RATES][:, count], batch[:, at.AMPLITUDES][:, count] = rate / 2, 1
    columns = sample.summed(*sample.own_pairs(model, batch, count)).reshape(_SPEEDS, -1)
    amplitudes, errors = amplitudes_of(fit, columns)
    start = batch[best := np.argmax(amplitudes / errors)]
    start[at.AMPLITUDES][count] = np.clip(amplitudes[best], 1e-3, 0.5)
    start[at.AMPLITUDES][:count] *= 1 - start[at.AMPLITUDES][count]
    return started(sample, model, start)


def _one_fewer(fit: MixtureFit) -> Iterator[MixtureFit]:
    """Starts with each population left out, and with each merged into the next."""
    model, count = fit.model, fit.populations
    terms = model.terms
    if count == 2:
        terms -= {"switching", "unequal loss"}
    for k in range(count):
        order, merged = [j for j in range(count) if j != k], fit.parameters.copy()
        fewer = Explanation(tuple(model.kinds[j] for j in order), terms, model.edges)
        yield started(fit.sample, fewer, reordered(merged, order))
        if k + 1 < count:
            rates, amplitudes = merged[at.RATES][k : k + 2], merged[at.AMPLITUDES][k : k + 2]
            rates[1], amplitudes[1] = (
                np.average(rates, weights=amplitudes + 1e-12),
                amplitudes.sum(),
            )
            yield started(fit.sample, fewer, reordered(merged, order))


def _total(fit: MixtureFit) -> float:
    return fit.total
