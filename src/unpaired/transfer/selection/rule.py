"""The rule that chooses the axes' scales, the start, the likelihood, ε and the steps.

A path takes a few EM steps at each rung of a ladder on which ε halves, and is scored on held-out
batches. A lead is the difference between two scores, in its own standard errors.

1. Scout. Under the cheap independent likelihood, every start races down the first rungs, with the
   axes scaled to equal spread. The best path goes on alone. Axes of pure noise are left out,
   and many features give way to their slow components, unless that loses.
2. Rescale. That start is run again with other scales, if those differ.
3. Switch. The path repeats its best rung under the one-to-one likelihood; the better one stays.
4. Descend, until it is past its peak or at the last rung.
5. Resolve. If the best rung blurs a rare state, a finer one is taken.
6. Polish. At that rung, it takes more steps for as long as they pay.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from unpaired.data.batches import Batches
from unpaired.geometry.spaces import unstretched
from unpaired.inference.rivals import DECISIVE
from unpaired.transfer.engine.pooled_steps import has_displacements
from unpaired.transfer.engine.recipe import Stage
from unpaired.transfer.selection.axes import by_noise, by_spread, differ, share_a_unit
from unpaired.transfer.selection.components import slow_components
from unpaired.transfer.selection.held_out import Candidate, HeldOutSearch, Trial, Widths
from unpaired.transfer.selection.ladder import ladder
from unpaired.transfer.selection.noise_axes import Masks, muted, noise_axes
from unpaired.transfer.selection.rare_states import rare_states

_TIE = 1.0  # the one-standard-error rule of cross-validation: the simpler choice stands
_LOST = 2 * DECISIVE  # an unfinished path is stopped only this far behind, as it may catch up
_SCOUT_ANCHORS = 120  # enough to tell starts apart
_STEEP = 0.2  # a rung that adds this share of the score is far from the peak
_WORTHWHILE = 0.005  # the share of the score that further steps must add
_MANY_AXES = 4  # anchors cannot cover so many finely
_FINER = 4  # the most rungs that a rare state may add
_STEPS, _MOST_STEPS = 8, 64  # at a rung, and of polishing


class Choice(NamedTuple):
    """The winner with its grounds."""

    winner: Candidate
    reason: str  # for the likelihood
    curve: list[Trial]
    finest: bool  # whether its ε is the finest that the anchors allow


@dataclass
class _Path:
    """One start in one pair of spaces: q = 1, and then the candidate at each rung so far."""

    search: HeldOutSearch
    rungs: list[Widths]
    stage: Stage  # its kind and its number of steps serve every rung
    ends: list[Candidate]
    first: int = 1  # ends before it were scored under another likelihood

    @property
    def peak(self) -> Candidate:
        return max(self.ends[self.first :], key=_total)

    @property
    def best(self) -> Candidate:
        """The coarsest rung that ties with the peak."""
        top = self.peak
        return next(end for end in self.ends[self.first :] if self.search.lead(top, end) < _TIE)

    @property
    def rungs_left(self) -> int:
        return len(self.rungs) + 1 - len(self.ends)

    @property
    def found_structure(self) -> bool:
        return self.search.lead(self.peak, self.ends[0]) > DECISIVE

    @property
    def is_past_peak(self) -> bool:
        """Until some structure is found a path goes on, since that may lie at finer scales."""
        peak, last = self.peak, self.ends[-1]
        if self.found_structure:
            return peak not in self.ends[-2:] or self.search.lead(peak, last) > _TIE
        return self.search.lead(self.ends[0], last) > _LOST

    def has_lost_to(self, leader: Candidate) -> bool:
        """Whether it is far behind, by more than twice what its last rung gained."""
        earlier, last = self.ends[-2:]
        catching_up = last.total - earlier.total > (leader.total - last.total) / 2
        return self.search.lead(leader, last) > _LOST and not catching_up

    def step_down(self, rival: Candidate | None = None) -> None:
        """Take the next rung, but give it up halfway if it is then behind a `rival`."""
        stage = self.stage._replace(epsilon=self.rungs[len(self.ends) - 1])
        every = stage.steps if rival is None or stage.linked else stage.steps // 2
        for end in self.search.extend(self.ends[-1], stage, every):
            if rival is not None and end.total < rival.total:
                break
        self.ends.append(end)


def choose(
    search: HeldOutSearch,
    epsilon: Widths | None,
    likelihoods: Sequence[str],
    linked: bool,
    progress: Callable[[float], None],
) -> Choice:
    """Apply the rule; a given `epsilon` is the last rung, and is always reached.

    The axes are then left as they are. Of two likelihoods the first is preferred.
    """
    progress(0.0)
    reason = ""
    if epsilon is None:
        path, noise = _scout_spaces(search, linked)
        progress(0.15)
        path = _rescale(path, noise) if path.found_structure else path
    else:
        path = _scout(search, epsilon, _starts(search, linked))

    progress(0.3)
    if likelihoods[0] != "independent":
        path, reason = _switch(path, likelihoods)

    while path.rungs_left and (epsilon or not path.is_past_peak):
        progress(0.4 + 0.4 / 2**path.rungs_left)
        path.step_down(path.peak if path.found_structure and not epsilon else None)

    progress(0.8)
    winner = _polish(path.search, path.ends[-1] if epsilon else _resolve(path), path.stage.steps)
    finest = epsilon is None and winner.stage.epsilon == path.rungs[-1]
    return Choice(winner, reason, path.search.curve(winner.recipe), finest)


def passing_steps(batches: Batches) -> int:
    """Steps at each rung from q = 1. Plain EM slows down as M, and with momentum as √M."""
    return int(np.clip(2.4 * np.sqrt(batches.target_sizes.mean()) - 7, _STEPS, 30))


def _starts(search: HeldOutSearch, linked: bool) -> list[Stage]:
    """The kind and the number of each start's steps. Given pairs need few."""
    free = Stage((0.0, 0.0), passing_steps(search.sides[0].batches))
    starts = [free] + [free._replace(pooled=True)] * has_displacements(*search.sides)
    return starts + [free._replace(steps=_STEPS // 2, linked=True)] * linked


def _scout(
    search: HeldOutSearch, epsilon: Widths | None, starts: Sequence[Stage], most: float = np.inf
) -> _Path:
    """The best start, on the rungs that have at most `most` anchors."""
    rungs = ladder(search.sides, epsilon)
    racing = paths = [_Path(search, rungs, s, [_under(search.root, "independent")]) for s in starts]
    leader = paths[0]
    for rung in rungs:
        if len(search.kernels(rung)[0].anchors) > most:
            break
        for path in racing:
            path.step_down()
        leader = max(paths, key=lambda path: path.peak.total)
        racing = [p for p in racing if not (p.is_past_peak or p.has_lost_to(leader.peak))]
        enough = leader.found_structure and len(search.kernels(rung)[0].anchors) >= _SCOUT_ANCHORS
        if enough or not racing:
            break
    return leader


def _scout_spaces(search: HeldOutSearch, linked: bool) -> tuple[_Path, Masks | None]:
    """The best path, and the axes that it leaves out. The smallest space stands until it loses."""
    given, noise = search.root.recipe.spaces, noise_axes(search.sides)
    moving = search.sides[0].points.shape[1] - (0 if noise is None else noise[0].sum())
    rivals: list[tuple[HeldOutSearch, Masks | None]] = [(search, None)]
    if noise is not None:
        rivals.insert(0, (search.in_spaces(muted(given, noise, given)), noise))
    if components := slow_components(search.sides):
        # A rare state may lie off the components, so among few axes those must win to be taken.
        place = 0 if moving >= _MANY_AXES else len(rivals)
        rivals.insert(place, (search.in_spaces((components, components)), None))
    (first, noise), *others = rivals
    path = _scout(first, None, _starts(first, linked))
    for rival, masks in others:
        other = _scout(
            rival, None, [path.stage], 2 * _SCOUT_ANCHORS if path.found_structure else np.inf
        )
        if len(other.ends) > 1 and search.lead(other.peak, path.peak) > DECISIVE:
            path, noise = other, masks
    return path, noise


def _rescale(path: _Path, noise: Masks | None) -> _Path:
    """Near its peak, a fit shows the noise of each axis, and those scales are tried.

    Far from it, the given units are tried. They win a tie if the axes seem to share a unit, since
    real space has no preferred direction, and that shows only at finer rungs.
    """
    sides, best, fit = path.search.sides, path.peak, path.peak.couplings[0]
    steep = best is path.ends[-1] and best.total - path.ends[-2].total > _STEEP * best.total
    given = unstretched(sides[0].space), unstretched(sides[1].space)
    spaces = given if steep or fit is None else by_noise(sides, fit)
    if noise is not None:
        spaces = muted(spaces, noise, like=by_spread(sides))
    if not differ(spaces, best.recipe.spaces):
        return path
    other = _scout(path.search.in_spaces(spaces), None, [path.stage])
    if steep and path.stage.linked and share_a_unit(sides[0].space):
        return other  # a sharp local flow shows that this is real space
    needed = DECISIVE if steep and not share_a_unit(sides[0].space) else -DECISIVE
    return other if path.search.lead(other.peak, best) > needed else path


def _switch(path: _Path, likelihoods: Sequence[str]) -> tuple[_Path, str]:
    """The path under the better likelihood, and the grounds."""
    rival, stage = path.best, path.stage._replace(steps=min(path.stage.steps, _STEPS))
    earlier = [_under(end, likelihoods[0]) for end in path.ends[: path.ends.index(rival)]]
    switched = _Path(path.search, path.rungs, stage, list(earlier), len(earlier))
    switched.step_down()
    if stage.linked and path.search.lead(switched.ends[-1], rival) < DECISIVE:
        # Links that hardly help may have missed jumps, so free steps are tried in their place.
        free = _Path(path.search, path.rungs, Stage(stage.epsilon, _STEPS), earlier, len(earlier))
        free.step_down()
        switched = max(switched, free, key=lambda each: each.ends[-1].total)
    if len(likelihoods) == 1:
        return switched, ""
    lead = path.search.lead(switched.ends[-1], rival)
    winner, loser = (switched.ends[-1], rival) if lead > -_TIE else (rival, switched.ends[-1])
    ours, theirs = (candidate.total / path.search.targets for candidate in (winner, loser))
    reason = (
        f"on held-out batches at epsilon {rival.stage.epsilon[0]:.3g} it scores {ours:.3g} per "
        f"point, against {theirs:.3g} for the {loser.recipe.likelihood} likelihood"
    )
    tie = ", a tie within the noise" * (abs(lead) <= _TIE)
    return path if winner is rival else switched, reason + tie


def _resolve(path: _Path) -> Candidate:
    """The best rung, or else the next that resolves every rare state."""
    number, (source, target) = path.ends.index(path.best), path.search.sides
    if number == len(path.rungs) or not source.shares_space_with(target):
        return path.best
    states, last = rare_states(source), min(number + _FINER, len(path.rungs))
    while number < last and not states.resolved_by(path.search.kernels(path.rungs[number - 1])[0]):
        number += 1
    while len(path.ends) <= number:
        path.step_down()
    return path.ends[number]


def _polish(search: HeldOutSearch, best: Candidate, steps: int) -> Candidate:
    """More steps of the path's own kind, and then free ones.

    Links give way to free steps at once if those are one to one, and otherwise never.
    """
    own, free = best.stage._replace(steps=_MOST_STEPS), Stage(best.stage.epsilon, _MOST_STEPS)
    stages = list(dict.fromkeys([own, free]))
    if own.linked:
        stages = [own if best.recipe.likelihood == "independent" else free]
    for stage in stages:
        for candidate in search.extend(best, stage, max(steps, _STEPS) // 2):
            enough = candidate.total - best.total <= _WORTHWHILE * abs(best.total)
            best = max(best, candidate, key=_total)
            if enough:
                break
    return best


def _under(candidate: Candidate, likelihood: str) -> Candidate:
    return replace(candidate, recipe=replace(candidate.recipe, likelihood=likelihood))


def _total(candidate: Candidate) -> float:
    return candidate.total
