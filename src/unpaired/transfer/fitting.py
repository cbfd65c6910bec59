"""`fit`: from batches to a transfer operator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from unpaired._compile import beside, single_blas
from unpaired._errors import InputError, warn
from unpaired._memory import checked_memory
from unpaired._progress import ProgressArgument, as_progress
from unpaired.data.batches import Batches, require_batches, uneven_caveat
from unpaired.data.resampling import without_overlap
from unpaired.geometry.spaces import spaces_for
from unpaired.solvers.emml import check_stopping
from unpaired.transfer.cautions import herding, small_steps, unconverged
from unpaired.transfer.engine.anchoring import Side
from unpaired.transfer.engine.recipe import Recipe, Stage, follow
from unpaired.transfer.engine.shard_sums import LocalShards, Shards, open_shards
from unpaired.transfer.operator.findings import SINGLE_VISITS, FitRecord, disconnection, few_visits
from unpaired.transfer.operator.model import Model, build_model
from unpaired.transfer.operator.spectrum import MODES, singular_spectrum
from unpaired.transfer.operator.transfer_operator import TransferOperator
from unpaired.transfer.options import (
    candidate_likelihoods,
    checked_anchors,
    checked_epsilon,
)
from unpaired.transfer.selection.automatic import Fitted, fit_automatically
from unpaired.transfer.validation.dependence import dependence_test
from unpaired.transfer.validation.slow_spectrum import has_pairs, measure

_UNMIXED = 0.5  # a tenth singular value above this leaves no gap within the modes that are kept


def fit(
    batches: Batches,
    space: Any = None,
    *,
    epsilon: Any = "auto",
    anchors: Any = "auto",
    likelihood: str = "auto",
    marginal: str = "fixed",
    tol: float = 1e-4,
    max_steps: int = 5000,
    accelerate: bool = True,
    seed: int | None = 0,
    memory: float | None = None,
    client: Any = None,
    progress: ProgressArgument = None,
) -> TransferOperator:
    """Estimate the transition law from batches whose pairing is unknown.

    If `epsilon` or `likelihood` is "auto", the fit is regularised: EM runs from coarse to fine ε
    and stops where held-out batches are predicted best. If both are given, the problem is solved
    to the gap `tol` with no regularisation, which for "independent" is the paper's estimator.

    The joint law is q(x, y) μ(dx) ν(dy) with q = Σ k(x, x̃) ξ(x̃, ỹ) k(y, ỹ), for entropic transport
    kernels k and a coupling ξ of anchors. The paper's estimator minimises J = −mean over targets of
    log(mean of q over the batch's sources). The source is Beier, Bi, Sarrazin, Schmitzer and
    Steidl, "Transfer Operators from Batches of Unpaired Points via Entropic Transport Kernels".

    Args:
        batches: the data.
        space: `Euclidean()`, `Box`, `Torus`, `Sphere` or `Metric`. The default is Euclidean, or
            the sphere for a read table of longitude and latitude.
        epsilon: the kernels' squared width, in squared units of the coordinates, or "auto",
            which also chooses a scale for each axis and corrects the spectrum for the blur.
        anchors: "auto" (about one every √ε / 2), a count of furthest-point anchors,
            `RandomAnchors(count)`, "all" for every point, or an array of points.
            `space`, `epsilon` and `anchors` also take a tuple (for sources, for targets).
        likelihood: "independent" (the paper's J), "matching" (one-to-one, by belief propagation),
            "exact" (one-to-one, up to 14 points a batch) or "auto".
        marginal: "fixed" makes each q(x, ·) a probability density; "free" only normalises q.
        tol: the duality gap to reach. Below 1e-5 the fit runs in double precision.
        max_steps: the most steps to take towards `tol`.
        accelerate: False takes plain EMML steps, which are monotone and slow.
        seed: for random anchors and the test of dependence.
        memory: GiB of kernel rows to keep (on each worker); the rest are recomputed at each step.
            The default is 6, or half the machine's memory if that is less.
        client: a `distributed.Client`, to spread the batches over its workers.
        progress: True to show it, or a function of a stage's name and the share that is done.
    """
    progress = as_progress(progress)
    widths = checked_epsilon(epsilon)
    likelihoods, reason = candidate_likelihoods(likelihood, require_batches(batches))
    check_stopping(tol, max_steps)
    if marginal not in ("fixed", "free"):
        raise InputError(f"marginal is {marginal!r}. Use 'fixed' or 'free'.")
    budget = checked_memory(memory)
    recipe = Recipe(
        spaces=spaces_for(batches, space),
        anchors=checked_anchors(anchors, batches),
        likelihood=likelihoods[0],
        fixed_marginal=marginal == "fixed",
        stages=() if widths is None else (Stage(widths, int(max_steps)),),
        early_stopping=widths is None or likelihood == "auto",
        tol=float(tol),
        accelerate=bool(accelerate),
        seed=None if seed is None else int(seed),
    )
    doubts = [*batches.caveats, *uneven_caveat(batches)]
    counts, stride = (len(batches), len(batches.sources), len(batches.targets)), 1
    if recipe.early_stopping:
        batches, stride = without_overlap(batches)
    sides = recipe.sides(batches)
    for number, side in enumerate(sides):
        side.check(
            None if recipe.early_stopping or widths is None else widths[number], recipe.cutoff
        )
    if widths is not None:
        doubts += (sides[0].check_epsilon(widths[0]) + sides[1].check_epsilon(widths[1]))[:1]
    for doubt in doubts:
        warn(doubt)

    with open_shards(batches, budget, client) as shards, single_blas():
        if recipe.early_stopping:
            fitted = fit_automatically(recipe, shards, widths, likelihoods, budget, progress)
        else:
            outcome, notes = follow(recipe, shards, sides, progress)
            fitted = Fitted(outcome, recipe, notes)
        sides = fitted.recipe.sides(batches) if widths is None else sides
        model, record = _conclude(fitted, shards, sides, reason)
        record = replace(record, counts=counts, stride=stride)
        if widths is None and record.curve and record.found_structure:  # a given ε asks for blur
            model, changes = _unblurred(model, fitted, shards, budget)
            fitted = fitted._replace(notes=[*fitted.notes, *changes])
    progress("Fitting", 1.0)

    notes = [*fitted.notes, *few_visits(model, SINGLE_VISITS)]
    notes += small_steps(fitted, batches) if model.moduli is None else []
    notes += [] if record.converged else [unconverged(fitted.outcome, tol)]
    operator = TransferOperator(model, fitted.recipe, replace(record, notes=(*doubts, *notes)))
    may_herd = recipe.early_stopping and record.found_structure and not fitted.local
    if may_herd and (herds := herding(operator, batches)):
        notes += herds
        operator = TransferOperator(model, fitted.recipe, replace(record, notes=(*doubts, *notes)))
    for note in (*notes, *disconnection(operator.singular_values(2))):
        warn(note)
    return operator


def _conclude(
    fitted: Fitted, shards: Shards, sides: Sequence[Side], reason: str
) -> tuple[Model, FitRecord]:
    """The model, and the record of the fit but for its notes."""
    outcome, recipe, batches = fitted.outcome, fitted.recipe, shards.batches
    # Crowded frames that are too few to re-pair have passed the local law's own test.
    tested = recipe.early_stopping and (fitted.curve or not fitted.local)
    test = partial(dependence_test, batches, recipe.spaces, seed=recipe.seed)
    with beside(test if tested else lambda: None) as p_value:
        model = build_model(outcome.coupling, shards, sides)
    if fitted.local:
        model = replace(model, mean_steps=fitted.local.mean_steps(model.source.kernel.anchors))
    return model, FitRecord(
        objective=outcome.objective,
        gap=outcome.gap,
        converged=recipe.early_stopping or outcome.gap <= recipe.tol,
        history=tuple(outcome.history),
        reason=reason or fitted.reason,
        curve=tuple(fitted.curve),
        finest=fitted.finest,
        p_value=p_value(),
        lag=batches.lag,
        counts=(len(batches), len(batches.sources), len(batches.targets)),
        notes=(),
    )


def _unblurred(
    model: Model, fitted: Fitted, shards: Shards, memory: float | None
) -> tuple[Model, list[str]]:
    """The model with measured values, and any warning that they change along the data.

    A motion may be too sharp to mix without the blur, and is then left as it is: a flow without
    noise has every singular value at 1, and only the kernels tell its sets apart.
    """
    if not has_pairs(fitted.recipe, shards.batches):
        return model, []
    singular = singular_spectrum(model, MODES)
    if fitted.finest and singular.values[-1] > _UNMIXED:
        return model, []
    if fitted.recipe.stages[-1].linked or not isinstance(shards, LocalShards):
        shards = LocalShards(shards.batches, memory, fitted.local and fitted.local.links)
    moduli, measurement, changes = measure(model, fitted.recipe, shards, singular)
    return replace(model, moduli=moduli, measurement=measurement), changes
