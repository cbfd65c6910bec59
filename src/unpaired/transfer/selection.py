"""Choosing ε, the number of steps and the likelihood by held-out likelihood.

ε is halved stage by stage, and each stage starts from the last. Within a stage, EM is stopped
where the held-out likelihood peaks. The search ends when finer stages stop helping.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from unpaired._types import Matrix, Progress, Vector
from unpaired.data.batches import Batches
from unpaired.data.resampling import block_length, contiguous_folds
from unpaired.transfer.coupling import Coupling
from unpaired.transfer.functionals import batch_scores
from unpaired.transfer.pool import LocalPool
from unpaired.transfer.recipe import PATH_ANCHORS, Kernels, Recipe, Stage, path_kernels, start_from
from unpaired.transfer.side import Side

_CHECKPOINTS = (0, 1, 2, 3, 5, 8, 12, 18, 27, 40)
_FOLDS = 5
_HELD_OUT = 6000  # points; further folds would add time and little certainty
_SEARCHED = 100_000  # points; larger data is searched on contiguous parts of about this size
_MOST_STAGES = 24

Run = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]]


class Trial(NamedTuple):
    """One point of the selection curve. The score is per held-out target, 0 for no dependence."""

    likelihood: str
    epsilon: float
    steps: int
    score: float
    error: float
    chosen: bool


class Selection(NamedTuple):
    """The chosen recipe with its grounds. `kernels` are its stages', if built on all the data."""

    recipe: Recipe
    reason: str
    curve: list[Trial]
    kernels: list[Kernels]
    notes: list[str]


@dataclass
class _Search:
    """The path of one likelihood so far."""

    recipe: Recipe
    starts: list[Coupling | None]
    scores: list[Vector] = field(default_factory=list)  # for each stage, of every held-out batch
    stages: list[Stage] = field(default_factory=list)
    done: bool = False

    @property
    def best(self) -> int:
        return int(np.argmax([scores.sum() for scores in self.scores]))


def select(
    recipe: Recipe,
    sides: Sequence[Side],
    epsilon: tuple[float, float] | None,
    likelihoods: Sequence[str],
    run: Run,
    progress: Progress,
) -> Selection:
    """Search the stages down to `epsilon`, or as far as pays if that is None.

    Of two likelihoods the first is preferred, unless the second is clearly better.
    """
    whole = sides[0].batches
    batches = _searched_part(whole)
    folds = _folds(batches)
    ladder = _ladder(sides, epsilon)
    if not folds:
        return _without_folds(recipe, ladder, epsilon, likelihoods[0], len(whole))
    pool = LocalPool(batches)
    sides = sides if batches is whole else recipe.sides(batches)
    block, targets = block_length(batches), sum(len(held_out.targets) for _, held_out in folds)
    searches = [
        _Search(replace(recipe, likelihood=name), [None] * len(folds)) for name in likelihoods
    ]
    curve: list[Trial] = []
    kernels: list[Kernels] = []
    notes = []
    for number, widths in enumerate(ladder):
        progress("Choosing ε", 1 - 0.8**number)
        built, resolved = path_kernels(pool, sides, widths)
        kernels.append(built)
        for search in (search for search in searches if not search.done):
            jobs = [
                (search.recipe, *fold, start, built)
                for fold, start in zip(folds, search.starts, strict=True)
            ]
            scores = _advance(search, run(_try_stage, jobs), widths)
            curve += [
                Trial(
                    search.recipe.likelihood,
                    widths[0],
                    steps,
                    row.sum() / targets,
                    _error(row, block) / targets,
                    False,
                )
                for steps, row in zip(_CHECKPOINTS, scores, strict=False)
            ]
            search.done = epsilon is None and _past_peak(search, block)
        if len(searches) == 2 and _clearly_ahead(*searches, block):
            searches[1].done = True
        if all(search.done for search in searches):
            break
        if epsilon is None and not (resolved and _has_room(kernels, sides)):
            break
    progress("Choosing ε", 1.0)

    ends = [search.best if epsilon is None else len(search.stages) - 1 for search in searches]
    finals = [search.scores[end] for search, end in zip(searches, ends, strict=True)]
    lead = finals[-1] - finals[0]
    winner = int(lead.sum() > _error(lead, block) and (epsilon is None or not searches[-1].done))
    name, stages = likelihoods[winner], tuple(searches[winner].stages[: ends[winner] + 1])
    reason = ""
    if len(searches) == 2:
        reason = (
            f"on held-out batches it scores {finals[winner].sum() / targets:.3g} per point, against "
            f"{finals[1 - winner].sum() / targets:.3g} for the {likelihoods[1 - winner]} likelihood"
        )
        if winner == 0 and lead.sum() > 0:
            reason += ", a tie within the noise that goes to the one-to-one model"
    key = name, stages[-1].epsilon[0], stages[-1].steps
    curve = [trial._replace(chosen=trial[:3] == key) for trial in curve]
    if len(whole) < 10 * block:
        notes.append(
            f"the {len(whole)} batches hold only about {max(len(whole) // block, 1)} independent "
            "ones, too few for a sure estimate. Add batches or movies if you can."
        )
    chosen = replace(recipe, likelihood=name, stages=stages)
    return Selection(chosen, reason, curve, kernels if batches is whole else [], notes)


def _try_stage(
    recipe: Recipe, training: Batches, held_out: Batches, start: Coupling | None, kernels: Kernels
) -> list[tuple[Vector, Coupling]]:
    """One fold's held-out scores and iterates at the checkpoints, until they stop improving."""
    solver, judge = (
        recipe.solver(LocalPool(training), start_from(start, kernels)),
        LocalPool(held_out),
    )
    results: list[tuple[Vector, Coupling]] = []
    totals: list[float] = []
    for steps in _CHECKPOINTS:
        solver.advance(steps - len(solver.history))
        results.append((batch_scores(judge, solver.coupling, recipe.likelihood), solver.coupling))
        totals.append(results[-1][0].sum())
        if steps >= 5 and max(totals[-2:]) <= max(totals[:-2]) + 0.01 * abs(max(totals)):
            break
    return results


def _advance(
    search: _Search, results: list[list[tuple[Vector, Coupling]]], epsilon: tuple[float, float]
) -> Matrix:
    """Record a stage at its best checkpoint. A fold that stopped sooner stays at its last."""
    padded = [
        [fold[min(i, len(fold) - 1)] for fold in results] for i in range(max(map(len, results)))
    ]
    scores = np.array([np.concatenate([scores for scores, _ in folds]) for folds in padded])
    best = int(scores.sum(axis=1).argmax())
    search.starts = [coupling for _, coupling in padded[best]]
    search.scores.append(scores[best])
    search.stages.append(Stage(epsilon, _CHECKPOINTS[best]))
    return scores


def _past_peak(search: _Search, block: int) -> bool:
    """Until some structure has been found the search goes on, since it may lie at finer scales."""
    best, behind = search.scores[search.best], len(search.scores) - 1 - search.best
    loss = best - search.scores[-1]
    found = best.sum() > 2 * _error(best, block)
    return bool(found and (behind >= 2 or loss.sum() > 2 * _error(loss, block)))


def _clearly_ahead(first: _Search, second: _Search, block: int) -> bool:
    """Whether the first leads by so much, at an equal stage, that the second need not go on."""
    lead = first.scores[-1] - second.scores[-1]
    return len(first.scores) == len(second.scores) > 3 and bool(
        lead.sum() > 5 * _error(lead, block)
    )


def _has_room(kernels: list[Kernels], sides: Sequence[Side]) -> bool:
    """Whether one more stage would keep the anchors few, in all and for each point."""
    for side, kernel, earlier in zip(
        sides, kernels[-1], kernels[max(len(kernels) - 2, 0)], strict=True
    ):
        count = len(kernel.anchors)
        coming = count**2 / len(earlier.anchors)
        if coming > count and coming > min(PATH_ANCHORS, len(side.points) / 2):
            return False
    return True


def _error(scores: Vector, block: int) -> float:
    """The standard error of a sum over batches, from the sums of blocks of them."""
    sums = np.add.reduceat(scores, np.arange(0, len(scores), max(min(block, len(scores) // 4), 1)))
    return float(np.sqrt(len(sums)) * sums.std(ddof=1)) if len(sums) > 1 else 0.0


def _ladder(sides: Sequence[Side], last: tuple[float, float] | None) -> list[tuple[float, float]]:
    first = np.array([side.spread for side in sides]) / 2
    if sides[0].shares_space_with(sides[1]) and first.max() < 4 * first.min():
        first[:] = np.sqrt(first).prod()
    if last is None:
        return [(float(first[0] / 2**k), float(first[1] / 2**k)) for k in range(_MOST_STAGES)]
    count = int(np.clip(np.log2(first / last).max(), 0, _MOST_STAGES))
    return [(last[0] * 2**k, last[1] * 2**k) for k in range(count, -1, -1)]


def _searched_part(batches: Batches) -> Batches:
    share = _SEARCHED / len(batches.targets)
    if share > 0.8 or len(batches) < 8 * _FOLDS:
        return batches
    parts = np.array_split(np.arange(len(batches)), _FOLDS)
    return batches.take(np.concatenate([part[: max(int(share * len(part)), 8)] for part in parts]))


def _folds(batches: Batches) -> list[tuple[Batches, Batches]]:
    folds = contiguous_folds(batches, _FOLDS) if len(batches) >= 4 else []
    count = -(-_HELD_OUT * _FOLDS // len(batches.targets))
    ranked = sorted(enumerate(folds), key=lambda numbered: (2 * numbered[0] + 3) % _FOLDS)[:count]
    return [(batches.take(training), batches.take(held_out)) for _, (training, held_out) in ranked]


def _without_folds(
    recipe: Recipe,
    ladder: list[tuple[float, float]],
    epsilon: tuple[float, float] | None,
    likelihood: str,
    count: int,
) -> Selection:
    stages = tuple(Stage(widths, 5) for widths in (ladder[:3] if epsilon is None else ladder))
    note = (
        f"with {count} batch{'es' * (count > 1)} there are too few batches to hold any out, so "
        f"epsilon is {stages[-1].epsilon[0]:.3g}{' by the spread of the points' * (epsilon is None)} "
        "and EM stops after 5 steps a stage. Treat the result as rough. Add batches, or use "
        "fit_displacement, which works from a single pair of images."
    )
    chosen = replace(recipe, likelihood=likelihood, stages=stages)
    return Selection(chosen, "too few batches to compare likelihoods", [], [], [note])
