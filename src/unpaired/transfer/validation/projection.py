"""The posterior pairs in a basis of slow functions: their modes, values and net fluxes."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array

from unpaired._compile import thread_map
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches, layout_of
from unpaired.data.resampling import block_length
from unpaired.inference.estimates import Quantity, quantity
from unpaired.inference.misfit import Contrasts, find_misfit
from unpaired.inference.rivals import DECISIVE
from unpaired.inference.sandwich import critical
from unpaired.transfer.engine.shard_sums import add
from unpaired.transfer.operator.spectrum import MODES
from unpaired.transfer.validation.fluctuations import BatchSums, ModeValue, mixing, mode_value
from unpaired.transfer.validation.galerkin import Modes, Moments
from unpaired.transfer.validation.slow_basis import BasisValues, SlowBasis, slow_basis

_MEMORIES, _FEWEST_BLOCKS = 3, 8
_SLOW = 0.3  # weaker modes are mostly noise, and do not count in the test of detailed balance
_COUNT = MODES - 1  # the constant needs no measuring


class ShardPairs(NamedTuple):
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


class ModeValues(NamedTuple):
    """The moduli of some modes, with their 95% intervals."""

    values: Quantity
    carriers: Vector  # the number of points that each mode rests on
    halves: Matrix  # the same `values` in the first and in the second half of the batches


def correlation_interval(values: Vector, margins: Vector) -> Quantity:
    """Intervals on Fisher's scale for correlations, where errors are near symmetric."""
    inside = np.minimum(values, 1 - 1e-9)
    reach = margins / np.maximum(1 - inside**2, margins)
    low = np.minimum(np.tanh(np.arctanh(inside) - reach), values - margins)
    return quantity(
        values, np.maximum(low, 0), np.maximum(np.tanh(np.arctanh(inside) + reach), values)
    )


class Projection:
    """The posterior pairs in a slow basis. If it is `shared`, both sides have the same one.

    It holds the law's functions, and if it is `sharp` also their rims and the cells.
    """

    def __init__(
        self,
        parts: Sequence[ShardPairs],
        blurred: Vector,
        batches: Batches,
        shared: bool,
        sharp: bool,
    ):
        self._blurred, self._batches = blurred, batches
        self._smooth = count = _COUNT * (1 + sharp)

        def basis(sides: Iterable[Matrix]) -> SlowBasis:
            coordinates = np.vstack([side[:, :count] for side in sides])
            return slow_basis(coordinates, np.resize(blurred, count), sharp)

        def in_basis(part: ShardPairs) -> _InBasis:
            x, y = before(part.sources[:, :count]), after(part.targets[:, :count])
            return _InBasis(part.batches, part.chances, x, y)

        before = basis(part.sources for part in parts)
        after = before if shared else basis(part.targets for part in parts)
        self._parts = thread_map(in_basis, parts)
        self.moments = add(thread_map(self._moments, self._parts))

    def solve(self, problem: Callable[[Moments, int], Modes]) -> Modes:
        """The modes of one of the problems in `galerkin`, in the order of the law's own."""
        return self._matched(problem(self.moments, self._smooth))

    def _matched(self, modes: Modes) -> Modes:
        """The leading modes, each in the place of the law's mode that it most resembles."""
        modes, means = modes.leading(_COUNT), self.moments.sources / self.moments.pairs
        covariance = self.moments.before / self.moments.pairs - np.outer(means, means)
        likeness = np.abs(covariance[:_COUNT] @ modes.source) ** 2
        likeness /= np.abs(covariance.diagonal()[:_COUNT, None]) + 1e-12
        return modes.take(linear_sum_assignment(-likeness)[1])

    def unmixed(self, modes: Modes) -> Modes:
        """Real modes, turned to those that the batch totals show. Doubtful pairs mix them."""
        values, _, _, trust = np.array(self._measured(modes, self._all_sums(modes))).T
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
        between = mixing(
            np.abs(modes.values), np.hstack(totals), np.sum(squares, 0), self.moments.pairs
        )
        turn = np.linalg.eigh(
            np.diag(np.copysign(values, modes.values)) + np.outer(weights, weights) * between
        )[1]
        turned = modes.values @ turn**2, modes.source @ turn, modes.target @ turn
        return self._matched(Modes(*turned, *modes[3:]))

    def values(self, modes: Modes) -> ModeValues:
        """The modulus of each of the modes, with its interval."""
        sums, pairs = self._all_sums(modes), self.moments.pairs
        values, errors, carriers, _ = np.array(self._measured(modes, sums)).T
        # As in an adjusted R², each fitted coefficient takes its share of the residuals.
        unexplained = (1 - values**2) * pairs / max(pairs - modes.freedom, 1)
        values = np.sqrt(np.maximum(1 - unexplained, values**2 / 4))
        factors = [critical(len(_block_starts(self._batches, abs(own)))) for own in modes.values]
        intervals = correlation_interval(values, factors * errors)
        return ModeValues(intervals, carriers, self._halves(modes, sums))

    def _all_sums(self, modes: Modes) -> Matrix:
        """By mode, field of `BatchSums` and batch."""
        sums = np.concatenate(thread_map(partial(self._sums, modes), self._parts), axis=1)
        return np.moveaxis(sums, 2, 0)

    def _measured(self, modes: Modes, sums: Matrix) -> list[ModeValue]:
        starts = (_block_starts(self._batches, abs(value)) for value in modes.values)
        each = zip(sums, self._blurred, starts, strict=True)
        return [mode_value(BatchSums(*own), modes.weights, law, at) for own, law, at in each]

    def _halves(self, modes: Modes, sums: Matrix) -> Matrix:
        """By half of the blocks, by field of `Quantity` and by mode: the value of that function."""
        found = np.zeros((2, 3, len(sums)))
        for k, (own, law) in enumerate(zip(sums, self._blurred, strict=True)):
            starts = _block_starts(self._batches, abs(modes.values[k]))
            cut = starts[middle := len(starts) // 2]
            halves = (own[:, :cut], starts[:middle]), (own[:, cut:], starts[middle:] - cut)
            for half, (part, at) in enumerate(halves if middle > 1 else ()):
                value, error, *_ = mode_value(BatchSums(*part), modes.weights, law, at)
                found[half, :, k] = correlation_interval(
                    *np.array([value, critical(len(at)) * error])
                )
        return found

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
        least = DECISIVE * noise * pairs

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
        before = x.moments(diagonal(chances.sum(axis=1)), x)
        after = y.moments(diagonal(chances.sum(axis=0)), y)
        sums = (
            square[self._smooth :].sum(axis=0) for square in (before, after)
        )  # indicators sum to 1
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


def diagonal(values: Vector) -> csr_array:
    """A sparse diagonal matrix."""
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
