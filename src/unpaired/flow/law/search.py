"""The search for the law: starts, aliases and further streams compete as rivals.

Its few random choices have a fixed seed, so a movie has one answer.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from unpaired._progress import Progress, silent
from unpaired.flow.law.aliases import alias_links
from unpaired.flow.law.alternatives import Alternative
from unpaired.flow.law.chance import beats_chance, stream_beats_chance
from unpaired.flow.law.contest import Contest, share_in_common
from unpaired.flow.law.estimation import LEAST_LINKS, LawFit
from unpaired.flow.law.rounding import unrounded
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.starts import PATTERNS, PLAIN, Start, plain_assignment, starts_of
from unpaired.flow.pairing.votes import shifted_links, stuck_links
from unpaired.flow.pairing.zones import Zones
from unpaired.inference.rivals import DECISIVE

_MOST_STEPS, _REST_STEPS, _ROUGH_STEPS = 40, 8, 2
_TRIAL_STEPS = 2  # that every rival gets
_EXPLAINED = 0.6  # the share of sure links at which only an alias could do as well
_SAME = 0.5  # the share of links that two fits of one motion have in common
_NOTHING_NEW = 0.8  # ... and that first links must not have in common with a fit, to be tried
_SMALLEST_STREAM = 0.02  # of the points
_EXCERPT = 2000  # points that are left, among which a stream of a tenth stands out
_WORTH_A_LINK = np.log(2)  # the gain at which a link is twice as likely as a chance pair
_MOST_ROUNDS = 6  # of search among the points that are left
_ALL_LINKED = 0.99  # of the points; a plain assignment could then add nothing


def estimate_law(
    movie: Movie, client: Any = None, progress: Progress = silent, rough: bool = False
) -> tuple[LawFit, list[Alternative]] | None:
    """The best law and the other motions that were fitted, or None if the frames seem unrelated.

    If whole pixels trap the law, its movie is a copy with each point spread over its pixel.
    """
    progress("Looking for motion", 0.0)
    most, contest = _ROUGH_STEPS if rough else _MOST_STEPS, Contest(movie)
    fits = _fit_starts(movie, client, rough, most)
    if not fits:
        return None
    best = max(fits, key=lambda fit: fit.merit)
    best.improve(most, progress, above=0.0)
    if best.merit < 0:
        return None
    if not rough and (spread := unrounded(best)) is not None:
        return estimate_law(spread, client, progress)
    aliases: list[tuple[LawFit, float]] = []
    if not rough:
        best, aliases = _among_aliases(best, contest, most)
    if not rough and (still := stuck_links(best.movie, best.weights.forecasts)) is not None:
        best = _extended(best, still, contest, most) or best
    # Another start may have found another stream, unless the points are ordered.
    for other in sorted(fits, key=lambda fit: -fit.merit) if not aliases else ():
        if other.merit > _WORTH_A_LINK * other.linked().sum() and _differ(other, best):
            best = _extended(best, other.stream_links()[other.main], contest, most) or best
    for _ in range(0 if rough and _explained(best) else _MOST_ROUNDS):
        extended = (_extended(best, links, contest, most) for links in _motions_of_the_rest(best))
        if (more := next(filter(None, extended), None)) is None:
            break
        best = more
    best = best if rough else _distinct(best, most)
    while not rough and (fewer := _merged(best, contest, most)) is not None:
        best = fewer
    if not rough and (spread := unrounded(best)) is not None:
        return estimate_law(spread, client, progress)
    if not beats_chance(best, contest):
        return None
    others = [fit for fit in fits if fit.merit > 0 and _differ(fit, best)]
    deficits = contest.compare([best, *others]).deficits[1:] if others else ()
    rivals = [*zip(others, deficits, strict=True), *aliases]
    return best, [Alternative.of(fit, best, deficit) for fit, deficit in rivals]


def _fit_starts(movie: Movie, client: Any, rough: bool, most: int) -> list[LawFit]:
    """A law from each start that differs from those before, until one explains most points."""
    zones, fits = Zones(movie), list[LawFit]()

    def enter(start: Start) -> None:
        fit = LawFit(movie, zones, start, client, rough)
        if not _explained(fit):
            fit.improve(min(most, _TRIAL_STEPS))
        fits.append(fit)

    for start in starts_of(movie, zones, thorough=not rough):
        known = (share_in_common(start.links, fit.links, len(movie.targets)) for fit in fits)
        if start.complete or max(known, default=0) < _NOTHING_NEW:
            enter(start)
        if (
            _explained(fits[-1])
            or _confirmed(fits)
            or (rough and fits[-1].merit > len(movie.sources) / 2)
        ):
            break
    leader = max(fits, key=lambda fit: fit.merit, default=None)
    tried = any(fit.name == PLAIN for fit in fits)
    unlinked = leader is not None and leader.linked().mean() < _ALL_LINKED
    if unlinked and movie.keeps_its_count and not (rough or tried):
        for start in filter(None, [plain_assignment(movie)]):
            enter(start)
    for fit in sorted(fits, key=lambda fit: -fit.merit) if len(fits) > 1 else ():
        ahead = [other for other in fits if other.merit > fit.merit]
        if all(_differ(fit, other) or not other.converged for other in ahead) or fit.name == PLAIN:
            fit.improve(
                most, above=max([0.0, *(other.merit for other in fits if other is not fit)])
            )
    return fits


def _explained(fit: LawFit) -> bool:
    sure = fit.links.probabilities @ fit.links.probabilities
    return bool(fit.sure and sure > _EXPLAINED * len(fit.movie.sources))


def _confirmed(fits: list[LawFit]) -> bool:
    """Whether the two best starts have led to the same links, and most are not chance."""
    *_, second, first = [fits[0], *sorted(fits, key=lambda fit: fit.merit)]
    strong = len(fits) > 1 and first.merit > _WORTH_A_LINK * len(first.movie.sources)
    return strong and not (_differ(first, second) or _differ(second, first))


def _differ(first: LawFit, second: LawFit) -> bool:
    """Whether they tell different stories: the sure links of one are mostly not the other's."""
    likely = first.links.take(first.links.probabilities > 0.5)
    targets = len(first.movie.targets)
    return len(likely.sources) > 0 and share_in_common(likely, second.links, targets) < _SAME


def _among_aliases(
    best: LawFit, contest: Contest, most: int
) -> tuple[LawFit, list[tuple[LawFit, float]]]:
    """The shortest of the law and its aliases that has not lost, and the others' deficits."""
    fits, leader = [best], best
    for _ in range(_MOST_ROUNDS):
        for links in alias_links(best.movie, leader.fits[leader.main].forecast, leader.linked()):
            if (
                max(share_in_common(links, fit.links, len(fit.movie.targets)) for fit in fits)
                < _NOTHING_NEW
            ):
                fit = leader.with_stream("a step to a neighbour's place", links, [leader.main])
                fit.improve(_TRIAL_STEPS)
                fit.improve(most, above=leader.merit)
                if fit.merit > leader.merit / 2:  # else too few points are in view under both
                    fits.append(fit)
        if len(fits) == 1:
            return best, []
        comparison, earlier = contest.compare(fits, in_view=True), leader
        if (leader := comparison.best.fit) is earlier:
            break
    standing = [rival.fit for rival in comparison.standing]
    best = min(standing, key=lambda fit: np.square(fit.fits[fit.main].forecast.means).sum())
    best.improve(most)
    pairs = zip(fits, comparison.deficits, strict=True)
    return best, [pair for pair in pairs if _differ(pair[0], best)]


def _extended(best: LawFit, links: Links, contest: Contest, most: int) -> LawFit | None:
    """A law that leads the best by taking in these links: as a new stream, or in the main one."""
    fits = [] if best.is_full else [best.with_stream(best.name, links)]
    if np.average(best.turnover.seen[links.sources], weights=links.probabilities) < 0.5:
        fits.append(
            best.with_stream(best.name, best.stream_links()[best.main].joined(links), [best.main])
        )
    for fit in fits:
        fit.improve(1)
        fit.improve(most, above=max(other.merit for other in [best, *fits] if other is not fit))
    fits = [
        _distinct(fit, most)
        for fit in fits
        if fit.merit > best.merit
        and (len(fit.fits) <= len(best.fits) or stream_beats_chance(fit, best, contest))
    ]
    if fits and (comparison := contest.compare([best, *fits])).deficits[0] > DECISIVE:
        return comparison.simplest.fit
    return None


def _distinct(fit: LawFit, most: int) -> LawFit:
    """The law with any streams that have one mean step made one, whatever that loses."""
    for _ in fit.fits:
        pairs = combinations(range(len(fit.fits)), 2)
        if (pair := next((pair for pair in pairs if fit.overlap(*pair)), None)) is None:
            break
        fit = _joined(fit, *pair)
        fit.improve(most)
    return fit


def _merged(best: LawFit, contest: Contest, most: int) -> LawFit | None:
    """A law that has not lost, in which the main stream has taken in another."""
    for other in set(range(len(best.fits))) - {best.main}:
        fit = _joined(best, best.main, other)
        fit.improve(1)
        fit.improve(most, above=best.merit)
        if contest.compare([best, fit]).deficits[1] <= DECISIVE:
            fit.improve(most)
            if len(fit.fits) < len(best.fits):
                return fit
    return None


def _joined(fit: LawFit, first: int, second: int) -> LawFit:
    parts = fit.stream_links()
    return fit.with_stream(fit.name, parts[first].joined(parts[second]), [first, second])


def _frames_left_out(fit: LawFit) -> Links | None:
    """In frames that have few links, the pairs at the commonest shift from the main field."""
    movie, main = fit.movie, fit.fits[fit.main]
    batches = movie.source_batches
    rates = np.bincount(batches, fit.linked()) / np.bincount(batches)
    rows = np.flatnonzero((rates < np.quantile(rates, 0.75) / 2)[batches])
    if len(rows) < LEAST_LINKS:
        return None
    steps = main.forecast.means - (0 if main.shifts is None else main.shifts.at(movie.times))
    return shifted_links(movie, rows, steps, batches)


def _motions_of_the_rest(fit: LawFit) -> Iterator[Links]:
    """The links of any law that beats chance among the points that the streams' cores leave."""
    if (jolted := _frames_left_out(fit)) is not None:
        yield jolted
    movie, links = fit.movie, fit.core_links()
    sources = np.bincount(links.sources, links.probabilities, len(movie.sources)) < 0.5
    targets = np.bincount(links.targets, links.probabilities, len(movie.targets)) < 0.5
    sources &= fit.staying.prod(axis=0) > 0.5
    least = max(_SMALLEST_STREAM * len(sources), LEAST_LINKS)
    if min(sources.sum(), targets.sum()) < least:
        return
    rest = movie.select(sources, targets)
    views = [rest]
    if (shifts := fit.fits[fit.main].shifts) is not None:  # the other streams probably share them
        steadied = rest.targets - shifts.at(rest.frames[rest.target_batches])
        views.insert(0, replace(rest, targets=rest.extent.fold(steadied)))
    rows = np.flatnonzero(sources), np.flatnonzero(targets)
    for view in views:
        if len(view.sources) > 2 * _EXCERPT and next(_motions(_excerpt(view, movie)), None) is None:
            continue
        for found in _motions(view):
            yield movie.links(rows[0][found.sources], rows[1][found.targets], found.probabilities)
            break


def _excerpt(rest: Movie, whole: Movie) -> Movie:
    """The frames in which the largest shares are left, which are quicker to search."""
    sizes = np.diff(rest.source_offsets)
    order = np.argsort(-sizes / np.diff(whole.source_offsets), kind="stable")
    chosen = np.sort(order[: max(np.searchsorted(np.cumsum(sizes[order]), _EXCERPT), 2)])
    return rest.recombine(chosen, chosen)[0]


def _motions(rest: Movie) -> Iterator[Links]:
    """The links of each start that leads to a law in which most links are not chance pairs."""
    if min(len(rest.sources), len(rest.targets)) < LEAST_LINKS:
        return
    zones = Zones(rest)
    for start in starts_of(rest, zones, thorough=False):
        if start.links.probabilities.sum() < LEAST_LINKS:
            continue
        fit = LawFit(rest, zones, start, None, rough=True)
        fit.improve(int(fit.merit > -len(rest.sources) / 2))
        fit.improve(_REST_STEPS, above=_WORTH_A_LINK * fit.linked().sum())
        if fit.merit > _WORTH_A_LINK * fit.linked().sum() and beats_chance(fit, Contest(rest)):
            yield fit.links
        elif start.name == PATTERNS:  # each of those links has beaten chance by itself
            yield start.links
