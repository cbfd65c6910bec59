"""Taking steps on every fold, and keeping the score on the batches that were held out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unpaired._compile import thread_map
from unpaired._types import Vector
from unpaired.data.batches import Batches
from unpaired.data.resampling import block_length, contiguous_folds
from unpaired.geometry.spaces import Space
from unpaired.inference.patches import block_totals
from unpaired.inference.rivals import Rival, lead, score_error
from unpaired.transfer.engine.anchoring import Side
from unpaired.transfer.engine.coupling import Coupling, evened, with_jumps
from unpaired.transfer.engine.em import Solver
from unpaired.transfer.engine.links import GivenPairs
from unpaired.transfer.engine.recipe import (
    Kernels,
    Recipe,
    Stage,
    path_kernels,
    start_from,
    weighed,
)
from unpaired.transfer.engine.scoring import batch_scores
from unpaired.transfer.engine.shard_sums import LocalShards, budget_size

_FOLDS = 5
_HELD_OUT_POINTS, _HELD_OUT_BATCHES = 3000, 30  # further folds would add time and little certainty

Widths = tuple[float, float]


class Trial(NamedTuple):
    """One point of the selection curve. The score is per held-out target, 0 for no dependence."""

    likelihood: str
    start: str  # "free", "displacement" (pooled steps come first) or "local" (linked ones do)
    pooled: bool  # whether these last steps are pooled
    epsilon: float
    steps: int
    score: float
    error: float
    chosen: bool


@dataclass(frozen=True, eq=False)
class Candidate:
    """A recipe, its score on each held-out batch, and where it left each fold."""

    recipe: Recipe
    scores: Vector
    couplings: Sequence[Coupling | None]
    history: tuple[float, ...]  # of the objective on the first fold

    @property
    def total(self) -> float:
        """The held-out log-likelihood ratio."""
        return float(self.scores.sum())

    @property
    def stage(self) -> Stage:
        """The last stage."""
        return self.recipe.stages[-1]


class Fold(NamedTuple):
    """Batches to fit and batches to score, with their kernel rows and beliefs."""

    training: LocalShards
    held_out: LocalShards


def make_folds(batches: Batches, links: GivenPairs | None, memory: float | None) -> list[Fold]:
    """Enough folds to hold out many points and batches, from the middle of a movie first."""
    splits = contiguous_folds(batches, _FOLDS) if len(batches) >= 4 else []
    share = max(_HELD_OUT_POINTS / len(batches.targets), _HELD_OUT_BATCHES / len(batches))
    ranked = sorted(range(len(splits)), key=lambda number: (2 * number + 1) % _FOLDS)
    chosen = [splits[number] for number in ranked[: int(np.ceil(_FOLDS * share))]]
    budget = budget_size(memory) / max(2 * len(chosen), 1)
    return [
        Fold(
            LocalShards(batches.take(training), budget, links and links.take(batches, training)),
            LocalShards(batches.take(held_out), budget),
        )
        for training, held_out in chosen
    ]


class HeldOutSearch:
    """The folds, and the scores of everything that was tried on them in one pair of spaces."""

    def __init__(self, recipe: Recipe, sides: Sequence[Side], folds: Sequence[Fold]):
        self.sides, self._folds = sides, folds
        self.targets = sum(len(fold.held_out.batches.targets) for fold in folds)
        scores = np.zeros(sum(len(fold.held_out.batches) for fold in folds))
        self.root = Candidate(replace(recipe, stages=()), scores, [None] * len(folds), ())
        block = block_length(folds[0].training.batches)
        self._block = max(min(block, len(scores) // 4), 1)
        self._kernels: dict[Widths, Kernels] = {}
        self._weighed: dict[tuple[Widths, int], Kernels] = {}
        self._tried: dict[tuple[str, tuple[Stage, ...]], Vector] = {}

    def in_spaces(self, spaces: tuple[Space, Space]) -> "HeldOutSearch":
        """A new search on the same folds."""
        recipe = replace(self.root.recipe, spaces=spaces)
        return HeldOutSearch(recipe, recipe.sides(self.sides[0].batches), self._folds)

    def kernels(self, epsilon: Widths) -> Kernels:
        """The kernels at one ε, whose anchors all folds share."""
        if epsilon not in self._kernels:
            self._kernels[epsilon] = path_kernels(self.sides, epsilon)
        return self._kernels[epsilon]

    def extend(self, parent: Candidate, stage: Stage, every: int) -> Iterator[Candidate]:
        """Add a stage to a path, and give the candidate after `every` so many of its steps."""
        recipe, kernels = parent.recipe, self.kernels(stage.epsilon)

        def begin(number: int) -> Solver:
            training, key = self._folds[number].training, (stage.epsilon, number)
            if key not in self._weighed:
                self._weighed[key] = weighed(kernels, training)
            start = start_from(parent.couplings[number], self._weighed[key])
            if recipe.stages and recipe.stages[-1].linked and not stage.linked:
                start = with_jumps(start)
            return recipe.solver(training, start, stage.linked)

        def advance(steps: int, number: int) -> Vector:
            solver = solvers[number]
            solver.advance(steps - len(solver.history), stage.pooled)
            fit, even = solver.coupling, stage.linked and recipe.likelihood == "independent"
            held_out = self._folds[number].held_out
            return batch_scores(held_out, evened(fit) if even else fit, recipe.likelihood)

        numbers = range(len(self._folds))
        solvers = thread_map(begin, numbers)
        for steps in [*range(every, stage.steps, every), stage.steps]:
            scores = np.concatenate(thread_map(partial(advance, steps), numbers))
            stages = (*recipe.stages, stage._replace(steps=steps))
            self._tried[recipe.likelihood, stages] = scores
            couplings = [solver.coupling for solver in solvers]
            history = (*parent.history, *solvers[0].history)
            yield Candidate(replace(recipe, stages=stages), scores, couplings, history)

    def lead(self, first: Candidate, second: Candidate) -> float:
        """By how many standard errors the first is ahead of the second."""
        ours, theirs = (block_totals(each.scores, self._block) for each in (first, second))
        return lead(Rival("first", None, ours), Rival("second", None, theirs))

    def curve(self, chosen: Recipe) -> list[Trial]:
        """Everything that was tried, in order. Steps are counted since ε last changed."""
        return [
            Trial(
                likelihood,
                start_of(stages),
                stages[-1].pooled,
                stages[-1].epsilon[0],
                sum(stage.steps for stage in stages if stage.epsilon == stages[-1].epsilon),
                float(scores.sum() / self.targets),
                score_error(block_totals(scores, self._block)) / self.targets,
                (likelihood, stages) == (chosen.likelihood, chosen.stages),
            )
            for (likelihood, stages), scores in self._tried.items()
        ]


def start_of(stages: Sequence[Stage]) -> str:
    """The name of a path's start."""
    return "local" if stages[0].linked else "displacement" if stages[0].pooled else "free"
