"""The leading values without the kernels' blur, measured where the points really are.

1. `slow_basis` makes a basis of the law's leading functions, with sharp edges for rare states.
2. `galerkin` finds the slowest functions in it, on the posterior pairs.
3. `fluctuations` gives each its value and error, and makes up for pairs that are in doubt.

Eigenvalues have two rivals. Detailed balance uses each pair twice, which matters for a state that
was entered or left only a few times. It is reported unless the mode shows a net flux, and its
interval then spans that of the general estimate.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import block_diag, csr_array

from unpaired._types import Matrix, Vector
from unpaired.data.batches import Batches
from unpaired.data.runs import ranges
from unpaired.geometry.rows import Rows, matrix_products
from unpaired.inference.agreement import check_agreement
from unpaired.inference.estimates import Quantity, quantity
from unpaired.inference.rivals import spanning
from unpaired.transfer.engine.em import query_of
from unpaired.transfer.engine.recipe import Recipe
from unpaired.transfer.engine.shard import Query, Shard
from unpaired.transfer.engine.shard_sums import LocalShards
from unpaired.transfer.operator.model import Marginal, Measurement, Model
from unpaired.transfer.operator.spectrum import (
    MODES,
    Spectrum,
    eigen_spectrum,
    real_parts,
    singular_spectrum,
)
from unpaired.transfer.selection.rare_states import LASTING, RARE
from unpaired.transfer.validation import galerkin
from unpaired.transfer.validation.projection import ModeValues, Projection, ShardPairs, diagonal

_PRECISION = 2e-3  # of belief propagation
# Halves differ by enough to matter if their timescales do by a half, and their values by 0.02.
_SLIGHT, _LEAST_DIFFERENCE = 0.4, 0.02
_NEGLIGIBLE = 1e-6  # a pair's probability


def has_pairs(recipe: Recipe, batches: Batches) -> bool:
    """Whether a fit has a one-to-one pairing to measure on."""
    known = batches.source_sizes.max() == batches.target_sizes.max() == 1
    return bool(known or recipe.likelihood != "independent" or recipe.stages[-1].linked)


def measure(
    model: Model, recipe: Recipe, shards: LocalShards, singular: Spectrum | None = None
) -> tuple[Matrix, Measurement, list[str]]:
    """The moduli of the singular values and, within one space, of the eigenvalues; and warnings.

    They come in the order of the law's own modes. Its `singular` spectrum may be passed if known.
    """
    spectra = [singular or singular_spectrum(model, MODES)]
    spectra += [] if model.crossing is None else [eigen_spectrum(model, MODES)]
    likelihood = recipe.likelihood
    if likelihood == "independent":
        likelihood = "linked" if recipe.stages[-1].linked else "known"
    query = query_of(model.coupling, likelihood, model.source.kernel.cutoff / 1000)
    query = query._replace(patient=True, precision=_PRECISION)
    kinds = list(zip(*shards.each(partial(_pairs, model, spectra, query)), strict=True))

    project = partial(Projection, kinds[0], np.abs(spectra[0].values[1:]), shards.batches)
    fit = project(shared=False, sharp=False)
    singular_values = fit.values(fit.unmixed(fit.solve(galerkin.singular_modes)))
    # Only a rare state gains from cells. On a smooth mode they would fit the noise in its tails.
    rare = singular_values.carriers < RARE * fit.moments.pairs
    if sharp := bool(np.any(rare & (singular_values.values.value > LASTING))):
        fit = project(shared=False, sharp=True)
        singular_values = fit.values(fit.unmixed(fit.solve(galerkin.singular_modes)))
    found, reversible = [singular_values], np.zeros(MODES, bool)
    if len(spectra) > 1:
        own = spectra[1].values[1:]
        fit = Projection(kinds[1], np.abs(own), shards.batches, shared=True, sharp=sharp)
        eigenvalues, reversible[1:] = _eigenvalues(fit, own)
        found.append(eigenvalues)
    pairs = len(shards.batches.sources)
    spanned, warnings = zip(*(_over_halves(each, pairs) for each in found), strict=True)
    moduli, lows, highs = np.swapaxes(spanned, 0, 1)
    margins = np.pad(np.stack([moduli - lows, highs - moduli], axis=1), ((0, 0), (0, 0), (1, 0)))
    visits = np.r_[
        pairs, np.clip(np.minimum(found[-1].carriers, pairs) * (1 - moduli[-1]), 1, pairs)
    ]
    moduli = np.pad(moduli, ((0, 0), (1, 0)), constant_values=1)
    return moduli, Measurement(margins, visits, reversible), warnings[-1][:1]


def _over_halves(found: ModeValues, pairs: int) -> tuple[Matrix, list[str]]:
    """The values, with intervals that span the halves of the batches in which they differ.

    A rare state may lie in one half alone, so its mode is not compared.
    """
    values, warnings = np.array(found.values), []
    compared = (values[0] > LASTING) & (found.carriers > RARE * pairs)
    for rank, k in enumerate(np.argsort(-values[0], kind="stable"), 2):
        if not compared[k]:
            continue
        first, second = (quantity(*half[:, k]) for half in found.halves)
        slight = max(_SLIGHT * (1 - values[0, k]), _LEAST_DIFFERENCE)
        parts = {"first": first, "second": second}
        pooled = quantity(*values[:, k])
        verdict = check_agreement(pooled, parts, slight=slight, numbers=int(compared.sum()))
        if verdict.differ:
            values[:, k] = verdict.widened
            warnings.append(
                f"the law changes: mode {rank} has the value {first.text()} in the first half of "
                f"the batches, but {second.text()} in the second. Its interval spans both. Fit "
                "those periods, or those movies, apart."
            )
    return values, warnings


def _eigenvalues(fit: Projection, own: Vector) -> tuple[ModeValues, Vector]:
    """The measured moduli of the law's `own` eigenvalues, and which assume detailed balance."""
    general = fit.values(fit.solve(galerkin.eigen_modes))
    modes = fit.unmixed(fit.solve(galerkin.reversible_modes))
    flowing, balanced = fit.fluxes(modes), fit.values(modes)
    flowing |= (np.isclose(own[:, None], own.conj()) & flowing).any(axis=1)  # as conjugates do
    # Modes of similar values may have traded places, so the rivals are compared by rank.
    rival = np.argsort(-general.values.value)[np.argsort(np.argsort(-balanced.values.value))]
    spanned = spanning(balanced.values, [Quantity(*(part[rival] for part in general.values))])
    values = Quantity(*np.where(flowing, general.values, spanned))
    carriers = np.where(flowing, general.carriers, balanced.carriers)
    halves = np.where(flowing, general.halves, balanced.halves)
    return ModeValues(values, carriers, halves), ~flowing


def _pairs(
    model: Model, spectra: Sequence[Spectrum], query: Query, shard: Shard
) -> list[ShardPairs]:
    batches, (source, target) = shard.batches, (model.source, model.target)
    chances = _chances(shard, query)
    x, y = shard.rows("sources", source.kernel), shard.rows("targets", target.kernel)
    sides = [(_at(x, source, spectra[0].source), _at(y, target, spectra[0].target))]
    for spectrum in spectra[1:]:
        own, later = real_parts(spectrum), source.kernel.rows(batches.targets)
        sides.append((_at(x, source, own), _at(later, source, own)))
    return [ShardPairs(batches, chances, *functions) for functions in sides]


def _at(rows: Rows, side: Marginal, coefficients: Matrix) -> Matrix:
    """The functions, and again with all anchors of equal weight.

    A heavy anchor claims the rim of a rare state next to it. The second set leaves the rim there.
    """
    own = np.c_[side.coefficients, coefficients[:, 1:]]
    both = (matrix_products(rows, c) for c in (own, own * side.kernel.inverse_weights[:, None]))
    return np.hstack([each[:, 1:] / np.maximum(each[:, :1], 1e-100) for each in both])


def _chances(shard: Shard, query: Query) -> csr_array:
    """The posterior probability of each pair, with a row for each source."""
    if query.likelihood == "known":
        return diagonal(np.ones(len(shard.batches)))
    runs = []
    for run, weights, posterior in shard.posteriors(query):
        (offsets, firsts), chances = run.partners, weights * posterior.pair_slopes
        kept = np.flatnonzero(chances > _NEGLIGIBLE)
        partners = ranges(firsts, np.diff(offsets))[kept]
        shape = run.source_offsets[-1], run.target_offsets[-1]
        runs.append(csr_array((chances[kept], partners, np.searchsorted(kept, offsets)), shape))
    return csr_array(block_diag(runs, "csr"))
