"""Error bars for a fitted operator: from each block's influence on it, or from refits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from unpaired._advice import Option, advice
from unpaired._compile import THREADS, single_blas
from unpaired._errors import InputError, warn
from unpaired._memory import checked_memory
from unpaired._progress import Progress, ProgressArgument, as_progress
from unpaired._types import Indices, Matrix, Vector
from unpaired._workers import run_jobs
from unpaired.data.batches import Batches, require_batches
from unpaired.data.resampling import FEW_BLOCKS, block_length, block_resample, without_overlap
from unpaired.inference.sandwich import critical
from unpaired.transfer.engine.coupling import bands, softened
from unpaired.transfer.engine.recipe import follow
from unpaired.transfer.engine.shard_sums import LocalShards, budget_size
from unpaired.transfer.operator.model import build_model, with_coupling
from unpaired.transfer.operator.sets import Sets, suggest_count
from unpaired.transfer.operator.spectrum import MODES, implied_timescales, measured_order
from unpaired.transfer.operator.transfer_operator import Parts, TransferOperator, parts_of
from unpaired.transfer.selection.local_start import local_start
from unpaired.transfer.validation.projection import correlation_interval
from unpaired.transfer.validation.slow_spectrum import has_pairs, measure
from unpaired.transfer.validation.stability import perturbed_labels

_REFIT_GAP = 2e-3  # from here on the spread between refits no longer changes
_AT_ONCE = 100_000  # points whose rows a refit may hold outside its memory budget
_SOFTENED = 0.2  # of q = 1 in the start of a refit, so that mass can grow where the fit has none


class _Spread(NamedTuple):
    """What one way of resampling found."""

    margins: Matrix  # (kinds, 2, modes): how far each interval reaches below and above its value
    labels: Callable[[str, ArrayLike], Matrix]  # of a side's points, a row for each resample


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """How a fit varies when its batches are resampled. Intervals have the level 95%.

    Attributes:
        sets: the fit's coherent sets, which the stabilities refer to.
    """

    sets: Sets
    _estimates: Matrix
    _spread: _Spread
    _lag: int | None

    def singular_values(self, count: int = 5) -> Matrix:
        """The (low, high) of each singular value, with shape (count, 2)."""
        return self._intervals(0, count)

    def eigenvalues(self, count: int = 5) -> Matrix:
        """The (low, high) of each eigenvalue's modulus."""
        if len(self._estimates) < 2:
            raise InputError("the two sides lie in different spaces. Use singular_values.")
        return self._intervals(1, count)

    def timescales(self, count: int = 4) -> Matrix:
        """The (low, high) of each implied timescale. `high` is infinite if 1 is not ruled out."""
        return implied_timescales(self.eigenvalues(count + 1)[1:], self._lag)

    def source_stability(self, points: ArrayLike) -> Vector:
        """The share of the resamples that give each point the label it has before the step."""
        return self._stability("source", points)

    def target_stability(self, points: ArrayLike) -> Vector:
        """The share of the resamples that give each point the label it has after the step."""
        return self._stability("target", points)

    def to_frame(self, count: int = 5) -> pd.DataFrame:
        """The columns quantity, mode, estimate, low and high. Eigenvalues are given by modulus."""
        modes = np.arange(1, count + 1)
        parts = {"singular_value": (modes, self._estimates[0, :count], self.singular_values(count))}
        if len(self._estimates) > 1:
            moduli, intervals = self._estimates[1, :count], self.eigenvalues(count)
            parts["eigenvalue"] = modes, moduli, intervals
            scales = (implied_timescales(part[1:], self._lag) for part in (moduli, intervals))
            parts["timescale"] = modes[1:], next(scales), next(scales)
        return pd.concat(
            pd.DataFrame(
                {
                    "quantity": name,
                    "mode": mode,
                    "estimate": value,
                    "low": ends[:, 0],
                    "high": ends[:, 1],
                }
            )
            for name, (mode, value, ends) in parts.items()
        ).reset_index(drop=True)

    def __repr__(self) -> str:
        return self.to_frame().to_string(index=False)

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(index=False, float_format="{:.4g}".format)

    def _intervals(self, kind: int, count: int) -> Matrix:
        if not 1 <= count <= MODES:
            raise InputError(
                f"the count is {count}. Intervals are kept for the first {MODES} modes."
            )
        ends = self._estimates[kind, :, None] + self._spread.margins[kind].T * [-1, 1]
        return np.clip(np.vstack([[1, 1], ends[1:count]]), 0, 1)

    def _stability(self, side: str, points: ArrayLike) -> Vector:
        labels = getattr(self.sets, f"label_{side}")(points)
        return np.mean(self._spread.labels(side, points) == labels, axis=0)


def bootstrap(
    operator: TransferOperator,
    batches: Batches,
    *,
    resamples: int = 20,
    sets: int | None = None,
    seed: int | None = 0,
    memory: float | None = None,
    client: Any = None,
    progress: ProgressArgument = None,
) -> Uncertainty:
    """Intervals of the spectrum, and the stability of the coherent sets.

    `batches` are the ones that `operator` was fitted to; a movie counts in contiguous blocks. An
    automatic fit with a one-to-one pairing needs no refit: its errors come from each block's
    influence, and `resamples` draws of them try the sets. Other fits are repeated on `resamples`
    resamples with the same ε and likelihood, and those that run at once share `memory`.
    """
    if not isinstance(operator, TransferOperator):
        raise InputError("pass the fitted operator first: bootstrap(operator, batches).")
    counts = len(require_batches(batches)), len(batches.sources), len(batches.targets)
    if counts != (fitted := parts_of(operator).record.counts):
        raise InputError(
            f"the operator was fitted to {fitted} batches, sources and targets, "
            f"but these are {counts}. Pass the batches of the fit."
        )
    if not isinstance(resamples, int | np.integer) or resamples < 2:
        raise InputError(f"resamples is {resamples!r}. Give 2 or more; 20 is a good start.")
    length = block_length(batches)
    blocks = len(batches) // length
    if blocks < 3:
        raise InputError(
            "the data holds under three independent blocks, too few batches to "
            "resample. Add batches, or use a shorter lag."
        )
    if blocks < FEW_BLOCKS:
        warn(
            f"the intervals rest on only {blocks} independent blocks of batches, so they are rough."
        )
    count = suggest_count(operator.singular_values(MODES))[0] if sets is None else sets
    reference = operator.coherent_sets(count)
    rng, progress, budget = (
        np.random.default_rng(seed),
        as_progress(progress),
        checked_memory(memory),
    )
    parts = parts_of(operator)
    progress("Resampling", 0.0)
    with single_blas():
        if parts.recipe.early_stopping and has_pairs(parts.recipe, batches):
            margins = _measured_margins(operator, batches, budget)
            errors = margins[0].mean(axis=0) / critical(np.inf)
            spread = _Spread(margins, perturbed_labels(operator, reference, errors, resamples, rng))
        else:
            draws = [block_resample(len(batches), length, rng) for _ in range(resamples)]
            jobs = [partial(_refit, parts, batches, count, budget, draw) for draw in draws]
            spread = _refit_spread(
                jobs, _values(operator), reference, batches, blocks, client, progress
            )
    progress("Resampling", 1.0)
    return Uncertainty(reference, _values(operator), spread, operator.lag)


def _measured_margins(operator: TransferOperator, batches: Batches, memory: float | None) -> Matrix:
    """The margins of the values on the posterior pairs, in the operator's order of modes."""
    model, recipe, record = parts_of(operator)
    moduli, measurement = model.moduli, model.measurement
    if moduli is None or measurement is None:
        links = None
        if record.stride > 1:
            batches = without_overlap(batches)[0]
        if recipe.likelihood == "independent" and recipe.stages[-1].linked:
            if (local := local_start(batches, recipe)) is None:
                raise InputError(
                    "the fit's local flow is not in these batches. Pass those of the fit."
                )
            links = local.links
        moduli, measurement, _ = measure(model, recipe, LocalShards(batches, memory, links))
    return np.array(
        [
            ends[:, measured_order(own)]
            for ends, own in zip(measurement.margins, moduli, strict=True)
        ]
    )


class _Refit(NamedTuple):
    values: Matrix
    sets: Sets
    converged: bool


def _refit_spread(
    jobs: Sequence[Callable[[], _Refit]],
    values: Matrix,
    reference: Sets,
    batches: Batches,
    blocks: int,
    client: Any,
    progress: Progress,
) -> _Spread:
    refits: list[_Refit] = []
    wave = len(jobs) if client is not None else 2 * THREADS
    for start in range(0, len(jobs), wave):
        progress("Resampling", start / len(jobs))
        refits += run_jobs(jobs[start : start + wave], client)
    if failed := sum(not refit.converged for refit in refits):
        warn(
            advice(
                f"{failed} of {len(jobs)} resamples did not converge. Fit with a larger ",
                Option("max_steps"),
                ".",
            )
        )
    points = batches.sources[:: len(batches.sources) // 2000 + 1]
    known, count = reference.label_source(points), len(reference)
    renamed = [(r.sets, _renaming(r.sets.label_source(points), known, count)) for r in refits]
    errors = np.std([refit.values for refit in refits], axis=0, ddof=1)
    freedom = 1 / (1 / (len(refits) - 1) + 1 / (blocks - 1))
    _, low, high = correlation_interval(values, critical(freedom + 1) * errors)
    return _Spread(np.stack([values - low, high - values], axis=1), partial(_refit_labels, renamed))


def _refit(
    parts: Parts, batches: Batches, count: int, memory: float | None, chosen: Indices
) -> _Refit:
    model, recipe, record = parts
    shards = LocalShards(batches.take(chosen), budget_size(memory) / THREADS)
    recipe = replace(recipe, tol=max(recipe.tol, _REFIT_GAP))
    kernels = model.source.kernel, model.target.kernel
    closed = recipe.fixed_marginal and model.coupling.unmatched is None
    if (
        recipe.early_stopping
        or not closed
        or len(bands(*kernels)) > 1
        or len(batches.targets) > _AT_ONCE
    ):
        sides = recipe.sides(shards.batches)
        outcome = follow(recipe, shards, sides)[0]
        model = build_model(outcome.coupling, shards, sides)
    else:
        source, target = (replace(k, cutoff=recipe.cutoff, token=f"{k.token}'") for k in kernels)
        start = softened(replace(model.coupling, source=source, target=target), _SOFTENED)
        solver = recipe.solver(shards, start, cycles=True)
        outcome = solver.converge(recipe.tol, recipe.stages[0].steps)
        model = with_coupling(model, outcome.coupling, batches.targets)
    again, tol = TransferOperator(model, recipe, record), recipe.tol
    converged = recipe.early_stopping or outcome.gap <= tol
    return _Refit(_values(again), again.coherent_sets(count), converged)


def _refit_labels(renamed: Sequence[tuple[Sets, Indices]], side: str, points: ArrayLike) -> Matrix:
    return np.array([names[getattr(sets, f"label_{side}")(points)] for sets, names in renamed])


def _values(operator: TransferOperator) -> Matrix:
    rows = [operator.singular_values(MODES)]
    if parts_of(operator).model.crossing is not None:
        rows.append(np.abs(operator.eigenvalues(MODES)))
    return np.array(rows)


def _renaming(labels: Indices, reference: Indices, count: int) -> Indices:
    overlap = np.bincount(labels * count + reference, minlength=count**2).reshape(count, count)
    return linear_sum_assignment(overlap, maximize=True)[1]
