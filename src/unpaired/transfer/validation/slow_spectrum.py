"""The leading values without the kernels' blur, measured where the points really are.

1. `slow_basis` turns the fitted law's leading functions into a basis with sharp edges.
2. `galerkin` finds the slowest functions in it, on the posterior pairs.
3. `fluctuations` gives each its value and error, and makes up for pairs that are in doubt.

Eigenvalues have two rivals. Detailed balance uses each pair twice, which matters for a state that
was entered or left only a few times. It is reported unless the mode shows a net flux, and its
interval then spans that of the general estimate.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import block_diag, csr_array

from unpaired._compile import thread_map
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches, layout_of
from unpaired.data.resampling import block_length
from unpaired.data.runs import ranges
from unpaired.geometry.rows import Rows, matrix_products
from unpaired.inference.estimates import Quantity, quantity
from unpaired.inference.misfit import Contrasts, find_misfit
from unpaired.inference.rivals import DECISIVE, spanning
from unpaired.inference.sandwich import critical
from unpaired.transfer.engine.em import query_of
from unpaired.transfer.engine.recipe import Recipe
from unpaired.transfer.engine.shard import Query, Shard
from unpaired.transfer.engine.shard_sums import LocalShards, add
from unpaired.transfer.operator.model import Marginal, Measurement, Model
from unpaired.transfer.operator.spectrum import (
    MODES,
    Spectrum,
    eigen_spectrum,
    real_parts,
    singular_spectrum,
)
from unpaired.transfer.validation import galerkin
from unpaired.transfer.validation.fluctuations import BatchSums, ModeValue, mixing, mode_value
from unpaired.transfer.validation.galerkin import Modes, Moments
from unpaired.transfer.validation.slow_basis import BasisValues, slow_basis

_PRECISION = 2e-3  # of belief propagation
_NEGLIGIBLE = 1e-6  # a pair's probability
_MEMORIES, _FEWEST_BLOCKS = 3, 8
_SLOW = 0.3  # weaker modes are mostly noise, and do not count in the test of detailed balance
_SLIGHT = 0.005  # a net flux for each pair, which moves no eigenvalue by more than that
_COUNT = MODES - 1  # the constant needs no measuring
_SMOOTH = 2 * _COUNT  # functions of a basis that are not indicators


class _Pairs(NamedTuple):
    """One shard's posterior, and one kind of the law's functions at its points."""

    batches: Batches
    chances: csr_array
    sources: Matrix
    targets: Matrix


class _InBasis(NamedTuple):
    batches: Batches
    chances: csr_array
    sources: BasisValues
    targets: BasisValues


class _Found(NamedTuple):
    values: Quantity
    visits: Vector


def has_pairs(recipe: Recipe, batches: Batches) -> bool:
    """Whether a fit has a one-to-one pairing to measure on."""
    known = batches.source_sizes.max() == batches.target_sizes.max() == 1
    return bool(known or recipe.likelihood != "independent" or recipe.stages[-1].linked)


def measure(
    model: Model, recipe: Recipe, shards: LocalShards, singular: Spectrum | None = None
) -> tuple[Matrix, Measurement]:
    """The moduli of the singular values and, within one space, of the eigenvalues.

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

    fit = _Projection(kinds[0], np.abs(spectra[0].values[1:]), shards.batches, shared=False)
    found = [fit.values(fit.unmixed(galerkin.singular_modes(fit.moments, _SMOOTH)))]
    reversible = np.zeros(MODES, bool)
    if len(spectra) > 1:
        eigenvalues, reversible[1:] = _eigenvalues(kinds[1], spectra[1].values[1:], shards.batches)
        found.append(eigenvalues)
    moduli, lows, highs = np.swapaxes([each.values for each in found], 0, 1)
    margins = np.pad(np.stack([moduli - lows, highs - moduli], axis=1), ((0, 0), (0, 0), (1, 0)))
    visits = np.r_[len(shards.batches.sources), found[-1].visits]
    moduli = np.pad(moduli, ((0, 0), (1, 0)), constant_values=1)
    return moduli, Measurement(margins, visits, reversible)


def correlation_interval(values: Vector, margins: Vector) -> Quantity:
    """Intervals on Fisher's scale for correlations, where errors are near symmetric."""
    inside = np.minimum(values, 1 - 1e-9)
    reach = margins / np.maximum(1 - inside**2, margins)
    low = np.minimum(np.tanh(np.arctanh(inside) - reach), values - margins)
    return quantity(
        values, np.maximum(low, 0), np.maximum(np.tanh(np.arctanh(inside) + reach), values)
    )


def _eigenvalues(parts: Sequence[_Pairs], own: Vector, batches: Batches) -> tuple[_Found, Vector]:
    """The measured moduli of the law's `own` eigenvalues, and which assume detailed balance."""
    fit = _Projection(parts, np.abs(own), batches, shared=True)
    general = fit.values(fit.matched(galerkin.eigen_modes(fit.moments, _SMOOTH)))
    modes = fit.unmixed(galerkin.reversible_modes(fit.moments, _SMOOTH))
    flowing, balanced = fit.fluxes(modes), fit.values(modes)
    flowing |= (np.isclose(own[:, None], own.conj()) & flowing).any(axis=1)  # as conjugates do
    # Modes of similar values may have traded places, so the rivals are compared by rank.
    rival = np.argsort(-general.values.value)[np.argsort(np.argsort(-balanced.values.value))]
    spanned = spanning(balanced.values, [Quantity(*(part[rival] for part in general.values))])
    values = Quantity(*np.where(flowing, general.values, spanned))
    return _Found(values, np.where(flowing, general.visits, balanced.visits)), ~flowing


def _pairs(model: Model, spectra: Sequence[Spectrum], query: Query, shard: Shard) -> list[_Pairs]:
    batches, (source, target) = shard.batches, (model.source, model.target)
    chances = _chances(shard, query)
    x, y = shard.rows("sources", source.kernel), shard.rows("targets", target.kernel)
    sides = [(_at(x, source, spectra[0].source), _at(y, target, spectra[0].target))]
    for spectrum in spectra[1:]:
        own, later = real_parts(spectrum), source.kernel.rows(batches.targets)
        sides.append((_at(x, source, own), _at(later, source, own)))
    return [_Pairs(batches, chances, *functions) for functions in sides]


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
        return _diagonal(np.ones(len(shard.batches)))
    runs = []
    for run, weights, posterior in shard.posteriors(query):
        (offsets, firsts), chances = run.partners, weights * posterior.pair_slopes
        kept = np.flatnonzero(chances > _NEGLIGIBLE)
        partners = ranges(firsts, np.diff(offsets))[kept]
        shape = run.source_offsets[-1], run.target_offsets[-1]
        runs.append(csr_array((chances[kept], partners, np.searchsorted(kept, offsets)), shape))
    return csr_array(block_diag(runs, "csr"))


class _Projection:
    """The posterior pairs in a slow basis. If it is `shared`, both sides have the same one."""

    def __init__(self, parts: Sequence[_Pairs], blurred: Vector, batches: Batches, shared: bool):
        self._blurred, self._batches = blurred, batches
        before = slow_basis(np.vstack([part.sources for part in parts]), np.tile(blurred, 2))
        after = (
            before
            if shared
            else slow_basis(np.vstack([p.targets for p in parts]), np.tile(blurred, 2))
        )
        self._parts = thread_map(
            lambda p: _InBasis(p.batches, p.chances, before(p.sources), after(p.targets)), parts
        )
        self.moments = add(thread_map(self._moments, self._parts))

    def matched(self, modes: Modes) -> Modes:
        """The leading modes, each in the place of the law's mode that it most resembles."""
        modes, means = modes.leading(_COUNT), self.moments.sources / self.moments.pairs
        covariance = self.moments.before / self.moments.pairs - np.outer(means, means)
        likeness = np.abs(covariance[:_COUNT] @ modes.source) ** 2
        likeness /= np.abs(covariance.diagonal()[:_COUNT, None]) + 1e-12
        return modes.take(linear_sum_assignment(-likeness)[1])

    def unmixed(self, modes: Modes) -> Modes:
        """Real modes, turned to those that the batch totals show. Doubtful pairs mix them."""
        modes = self.matched(modes)
        values, _, _, trust = np.array(self._measured(modes)).T
        weights = np.sqrt(np.abs(trust)) * (modes.values > _SLOW)
        if np.sum(weights > _SLOW) < 2:
            return modes

        def sums(part: _InBasis) -> tuple[Matrix, Matrix]:
            sides = zip(self._functions(modes, part), layout_of(part.batches), strict=False)
            totals, squares = zip(
                *((np.add.reduceat(f, at[:-1]), f.T @ f) for f, at in sides), strict=True
            )
            return np.array(totals), np.array(squares)

        totals, squares = zip(*thread_map(sums, self._parts), strict=True)
        between = mixing(np.abs(modes.values), np.hstack(totals), sum(squares), self.moments.pairs)
        turn = np.linalg.eigh(
            np.diag(np.copysign(values, modes.values)) + np.outer(weights, weights) * between
        )[1]
        turned = modes.values @ turn**2, modes.source @ turn, modes.target @ turn
        return self.matched(Modes(*turned, *modes[3:]))

    def values(self, modes: Modes) -> _Found:
        """The modulus of each of the `matched` modes, with its interval."""
        (values, errors, carriers, _), pairs = np.array(self._measured(modes)).T, self.moments.pairs
        # As in an adjusted R², each fitted coefficient takes its share of the residuals.
        unexplained = (1 - values**2) * pairs / max(pairs - modes.freedom, 1)
        values = np.sqrt(np.maximum(1 - unexplained, values**2 / 4))
        factors = [critical(len(_block_starts(self._batches, abs(own)))) for own in modes.values]
        visits = np.clip(carriers * (1 - values), 1, max(pairs, 1))
        return _Found(correlation_interval(values, factors * errors), visits)

    def _measured(self, modes: Modes) -> list[ModeValue]:
        sums = np.concatenate(thread_map(partial(self._sums, modes), self._parts), axis=1)
        starts = (_block_starts(self._batches, abs(value)) for value in modes.values)
        each = zip(np.moveaxis(sums, 2, 0), self._blurred, starts, strict=True)
        return [mode_value(BatchSums(*own), modes.weights, *rest) for own, *rest in each]

    def fluxes(self, modes: Modes) -> Vector:
        """For each f, whether Σ f(x) g(y) − g(x) f(y) is far from 0 for g = 1 or a slow mode."""
        modes, starts = modes._replace(target=modes.source), _block_starts(self._batches, 0.0)
        if len(starts) < 2:
            return np.ones(_COUNT, bool)
        # Rotation makes a pair of slow modes look fast here, so the law's own values count too.
        values = np.r_[1, np.maximum(np.abs(modes.values), self._blurred).clip(0, 1)]
        slow, pairs = values > _SLOW, self.moments.pairs
        # Pairs in doubt repeat the flux that the law took from the noise of the batch totals.
        doubt = 1 - sum(part.chances.data @ part.chances.data for part in self._parts) / pairs
        noise = doubt * np.sqrt(np.add.outer(1 - values**2, 1 - values**2) / len(self._batches))
        least = np.maximum(DECISIVE * noise, _SLIGHT) * pairs

        def by_batch(part: _InBasis) -> Matrix:
            u, v = (np.c_[np.ones(len(f)), f] for f in self._functions(modes, part))
            onward, offsets = part.chances @ v, layout_of(part.batches).source_offsets[:-1]
            return np.array([np.add.reduceat(onward * f[:, None], offsets) for f in u.T])

        sums = np.add.reduceat(np.hstack(thread_map(by_batch, self._parts)), starts, axis=1)
        net = sums.swapaxes(1, 2) - sums.transpose(2, 0, 1)
        tests = ([Contrasts("flux", net[k, slow], least[k, slow])] for k in range(1, MODES))
        return np.array([bool(find_misfit(test, len(starts)).cause) for test in tests])

    def _moments(self, part: _InBasis) -> Moments:
        chances, x, y = part.chances, part.sources, part.targets
        before = x.moments(_diagonal(chances.sum(axis=1)), x)
        after = y.moments(_diagonal(chances.sum(axis=0)), y)
        sums = (square[_SMOOTH:].sum(axis=0) for square in (before, after))  # indicators sum to 1
        return Moments(next(sums), next(sums), before, after, x.moments(chances, y), chances.sum())

    def _functions(self, modes: Modes, part: _InBasis) -> tuple[Matrix, Matrix]:
        u = part.sources.times(modes.source) - modes.means[0] @ modes.source
        return u, part.targets.times(modes.target) - modes.means[1] @ modes.target

    def _sums(self, modes: Modes, part: _InBasis) -> Matrix:
        """The fields of `BatchSums`, with shape (fields, batches, modes)."""
        (u, v), chances = self._functions(modes, part), part.chances
        left, right = chances.sum(axis=1)[:, None], chances.sum(axis=0)[:, None]
        before, after = (
            partial(np.add.reduceat, indices=offsets[:-1])
            for offsets in layout_of(part.batches)[:2]
        )
        onward = (chances @ np.ascontiguousarray(v).view(np.float64)).view(v.dtype)
        uu, vv = np.abs(u) ** 2, np.abs(v) ** 2
        paired_v = after(right * vv)
        sums = BatchSums(
            across=before((u.conj() * onward).real),
            paired_u=before(left * uu),
            paired_v=paired_v,
            fourth=(before(left * uu**2) + after(right * vv**2)) / 2,
            doubt=paired_v - before(np.abs(onward) ** 2 / (left + 1e-12)),
            all_u=before(uu),
            all_v=after(vv),
            total_u=before(u),
            total_v=after(v),
            lone=before(1 - left) + after(1 - right),
            surplus=(part.batches.target_sizes - part.batches.source_sizes)[:, None],
        )
        return np.array(np.broadcast_arrays(*sums))


def _diagonal(values: Vector) -> csr_array:
    return csr_array((values, np.arange(len(values)), np.arange(len(values) + 1)))


def _block_starts(batches: Batches, value: float) -> Indices:
    """In a movie, a block also outlasts the mode's own memory, as far as enough blocks remain."""
    usual, (_, _, frames, groups) = block_length(batches), layout_of(batches)
    count, steps = max(len(batches) // usual, 1), np.diff(frames)[np.diff(groups) == 0]
    if usual > 1:
        memory = (batches.lag or 1) / max(np.median(steps), 1) / max(1 - value, 1e-9)
        movies = len(batches) - len(steps)
        count = min(count, max(int(len(batches) / (_MEMORIES * memory)), _FEWEST_BLOCKS, movies))
    return np.arange(count) * len(batches) // count
