"""An automatic fit: the rule on folds, and then its last steps on all the data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unpaired._compile import beside
from unpaired._progress import Progress
from unpaired._types import Indices
from unpaired.data.batches import Batches
from unpaired.data.resampling import FEW_BLOCKS, block_length
from unpaired.transfer.engine.coupling import merged
from unpaired.transfer.engine.em import Outcome
from unpaired.transfer.engine.recipe import Recipe, Stage, follow, weighed
from unpaired.transfer.engine.shard_sums import LocalShards, Shards
from unpaired.transfer.selection.axes import by_spread
from unpaired.transfer.selection.held_out import Candidate, HeldOutSearch, Trial, Widths, make_folds
from unpaired.transfer.selection.ladder import ladder
from unpaired.transfer.selection.local_start import LocalStart, local_start
from unpaired.transfer.selection.rule import choose, passing_steps

_SEARCHED = 50_000  # points; larger data is searched on five contiguous parts that hold so many
_CROWDED = 200  # points a batch; enough to trust the local law with nothing held out
_NEARLY_ALL, _PARTS, _SHORTEST_PART = 0.8, 5, 8  # a share of it; and batches in a part


class Fitted(NamedTuple):
    """Where a fit ended, the recipe that describes it, and the grounds of its choices."""

    outcome: Outcome
    recipe: Recipe
    notes: Sequence[str]
    reason: str = ""
    curve: Sequence[Trial] = ()
    finest: bool = False
    local: LocalStart | None = None  # if that start won


def fit_automatically(
    recipe: Recipe,
    shards: Shards,
    epsilon: Widths | None,
    likelihoods: Sequence[str],
    memory: float | None,
    progress: Progress,
) -> Fitted:
    """Choose on held-out batches down to `epsilon`, or as far as pays if that is None."""
    whole, searched = shards.batches, _searched(shards.batches)
    batches = whole if len(searched) == len(whole) else whole.take(searched)
    progress("Looking for local motion", 0.0)
    if epsilon is None:
        recipe = replace(recipe, spaces=by_spread(recipe.sides(whole)))
    sides = recipe.sides(whole)  # anchors from all the data, as a rare state may be in any part
    with beside(partial(ladder, sides, epsilon)):  # which places the anchors
        local = local_start(whole, recipe)
    folds = make_folds(batches, local and local.links.take(whole, searched), memory)
    if not folds:
        return _without_folds(recipe, shards, epsilon, local, progress)
    choosing = partial(progress, "Choosing ε")
    choice = choose(
        HeldOutSearch(recipe, sides, folds), epsilon, likelihoods, local is not None, choosing
    )
    del folds  # their kernel rows make way for those of all the data

    winner = choice.winner
    if local and winner.stage.linked:
        shards = LocalShards(whole, memory, local.links)
    local = local if winner.recipe.stages[0].linked else None
    outcome = _finish(winner, shards, progress)
    return Fitted(outcome, winner.recipe, [] if local else _few_batches(whole), *choice[1:], local)


def _finish(winner: Candidate, shards: Shards, progress: Progress) -> Outcome:
    """From the mean of the folds, a rung's steps take in all batches and matching's cycles."""
    progress("Fitting", 0.0)
    fits = [coupling for coupling in winner.couplings if coupling is not None]
    start = merged(fits, *weighed((fits[0].source, fits[0].target), shards))
    solver = winner.recipe.solver(shards, start, winner.stage.linked, cycles=True)
    steps = winner.recipe.stages[0].steps // (2 if len(fits) > 1 else 1)  # those saw every batch
    for step in range(steps):
        solver.advance(1, winner.stage.pooled)
        progress("Fitting", (step + 1) / (steps + 4))  # the gap and the spectrum are still to come
    outcome = solver.outcome()
    return outcome._replace(history=[*winner.history, *outcome.history])


def _searched(batches: Batches) -> Indices:
    """The batches to search on."""
    every, share = np.arange(len(batches)), _SEARCHED / len(batches.targets)
    if share > _NEARLY_ALL or len(every) < _PARTS * _SHORTEST_PART:
        return every
    parts = np.array_split(every, _PARTS)
    return np.concatenate([part[: max(int(share * len(part)), _SHORTEST_PART)] for part in parts])


def _few_batches(batches: Batches) -> list[str]:
    blocks = len(batches) // block_length(batches)
    if blocks >= FEW_BLOCKS:
        return []
    return [
        f"the {len(batches)} batches count as only {max(blocks, 1)} independent, too few "
        "batches for a sure estimate. Add batches or movies."
    ]


def _without_folds(
    recipe: Recipe,
    shards: Shards,
    epsilon: Widths | None,
    local: LocalStart | None,
    progress: Progress,
) -> Fitted:
    """The local law's pairs in crowded frames, or else a few wide stages."""
    batches, sides = shards.batches, recipe.sides(shards.batches)
    count, steps, rungs = len(batches), passing_steps(batches), ladder(sides, epsilon)
    local = local if len(batches.sources) >= _CROWDED * count else None
    if epsilon is None:
        rungs = rungs[:-2] if local else rungs[:3]
    if local:
        shards = LocalShards(batches, None, local.links)
    stages = tuple(Stage(widths, steps, linked=local is not None) for widths in rungs)
    recipe = replace(recipe, stages=stages)
    note = (
        f"with {count} batch{'es' * (count > 1)} there are too few batches to hold any out, so "
        f"epsilon is {rungs[-1][0]:.3g}{' by a fixed rule' * (epsilon is None)} and "
        f"EM stops after {steps} steps a stage. Treat the result as rough. Add batches, or use "
        "flow or diffusion, which work from a single pair of images."
    )
    outcome = follow(recipe, shards, sides, progress)[0]
    return Fitted(
        outcome, recipe, [note], "there are too few batches to compare likelihoods", local=local
    )
