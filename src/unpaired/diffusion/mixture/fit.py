"""The parameters of one explanation that best fit the counts, by Poisson quasi-likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.diffusion.counting.rings import VARIANCES
from unpaired.diffusion.mixture import model as at
from unpaired.diffusion.mixture.counts import CUSHION, Gaussians, PairCounts
from unpaired.diffusion.mixture.model import TERMS, WIDEST, Explanation, reordered
from unpaired.inference.optimiser import maximise

_TOLERANCE = 0.02  # squared standard errors from the maximum
_ROUGH = 0.3  # the same for a part of the data, which decides little
_MAX_STEPS = 30
_MOST_SEEN, _SEEN_ERROR = 1.1, 0.1  # a point is seen again at most once, give or take the edges
_QUICKEST = 2.5  # exchanges in the first lag; after more, no state is ever seen on its own
_MOST_SPREAD = 1.0  # errors then differ sevenfold over 95% of the spots; more would be motion
_SHORTEST_LIFE = 0.7  # the rate at which half are lost in a frame; populations last longer
_FASTER = 3.0  # than the fastest population of all the data, which that of a part may be

_ON_A_BOUND = 0.97  # of a parameter's upper bound; beyond that, the bound has decided it
# Normal priors, as (mean, standard deviation), for parameters that the pairs may hardly tell.
_PRIORS = {at.HOLE: (1.0, 0.25), at.MIDWAY: (0.7, 0.4), at.RELAXATION: (0.6, 1.0)}
_PRIORS |= {at.WIDTH: (0.0, 0.07), at.LENGTH: (0.0, 0.15)}
_SHAPE_PRIORS = {"confined": (0.8, 0.4), "directed": (0.0, 0.1)}


class Linearised(NamedTuple):
    """The expected pairs, a flat row of their derivatives by each free parameter, and the rest."""

    expected: Matrix
    slopes: Matrix
    total: float
    gradient: Vector
    information: Matrix


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """An explanation with parameters, and the bounds within which they are free."""

    sample: PairCounts
    model: Explanation
    parameters: Vector
    bounds: Matrix
    converged: bool = False

    @property
    def populations(self) -> int:
        """How many there are."""
        return len(self.model.kinds)

    @cached_property
    def free(self) -> Vector:
        """Which parameters are fitted."""
        return self.bounds[:, 0] < self.bounds[:, 1]

    @property
    def blurs_states(self) -> bool:
        """Whether it switches too quickly for that to be told from any other long-tailed steps."""
        quickest = self.bounds[at.EXCHANGE, 1]
        return bool(
            np.any((self.parameters[at.EXCHANGE] > _ON_A_BOUND * quickest) & (quickest > 0))
        )

    @property
    def at_its_widest(self) -> bool:
        """Whether its fastest steps are as long as can be measured."""
        fastest = self.model.rates(self.parameters).max() * self.sample.times.min()
        return bool(fastest > _ON_A_BOUND * self.sample.widest)

    @cached_property
    def steps(self) -> list[Gaussians]:
        """`PairCounts.motion` at the parameters."""
        return self.sample.motion(self.model, self.parameters[None])

    @cached_property
    def seen(self) -> Matrix:
        """By part of the motion and span, the share of points that are of it and seen again."""
        return np.array([part.weights[0].sum(axis=1) for part in self.steps])

    @cached_property
    def variances(self) -> Matrix:
        """By part of the motion and span, the variance of its steps on one axis."""
        sums = np.array([(part.weights * part.variances)[0].sum(axis=1) for part in self.steps])
        plain = np.array([part.variances[0].mean(axis=1) for part in self.steps])
        return self.parameters[at.FLOOR] + np.divide(sums, self.seen, plain, where=self.seen > 0)

    @cached_property
    def nudges(self) -> Vector:
        """For each parameter, a change that is small but outweighs rounding."""
        times, count, scales = self.sample.times, self.populations, np.ones(len(self.parameters))
        shortest = self.model.rates(self.parameters) * times.min() + self.parameters[at.FLOOR]
        shortest = np.maximum(shortest, VARIANCES[1] + self.sample.rings.edges[1] / 100)
        scales[[at.FLOOR, at.SPREAD, at.FOCUS]] = shortest.min(), 300, shortest.max() ** -0.5
        scales[at.RATES][:count], scales[at.EXCHANGE] = shortest / times.max(), 10 / times.max()
        confined = np.array(self.model.kinds) == "confined"
        scales[at.SIZES][:count] = np.where(confined, shortest**-0.5, shortest / times.max() ** 2)
        return 1e-5 * scales

    @cached_property
    def prior(self) -> tuple[Vector, Matrix]:
        """The gradient and the information of the log of the prior, which is normal."""
        means, precisions = np.zeros((2, len(self.parameters)))
        kinds = enumerate(self.model.kinds, at.SHAPES.start)
        shapes = {k: _SHAPE_PRIORS[kind] for k, kind in kinds if kind != "free"}
        for k, (mean, deviation) in (_PRIORS | shapes).items():
            means[k], precisions[k] = mean, self.free[k] / deviation**2
        gradient, information = precisions * (means - self.parameters), np.diag(precisions)
        if (excess := self._excess) > 0:
            gradient[at.AMPLITUDES] -= excess / _SEEN_ERROR
            information[at.AMPLITUDES, at.AMPLITUDES] += _SEEN_ERROR**-2
        return gradient, information

    @property
    def _excess(self) -> float:
        seen = self.sample.known.paired_fraction or self.model.amplitudes(self.parameters).sum()
        return max(seen - _MOST_SEEN, 0) / _SEEN_ERROR

    def _total(self, expected: Matrix) -> float:
        gradient, information = self.prior
        single = information.diagonal() > 0
        single[at.AMPLITUDES] = False
        penalty = np.sum(gradient[single] ** 2 / information.diagonal()[single]) + self._excess**2
        return float(self.sample.likelihoods(expected).sum() - penalty / 2)

    @cached_property
    def total(self) -> float:
        """The log-likelihood, with the prior."""
        return self._total(self.expected)

    @cached_property
    def _own_pairs(self) -> tuple[Matrix, Matrix]:
        own, change = self.sample.own_pairs(self.model, self.parameters[None])
        return own[0], change[0]

    @cached_property
    def expected(self) -> Matrix:
        """The fitted pairs by span and ring."""
        return self.sample.expected(self.model, self.parameters[None])[0]

    @cached_property
    def linearised(self) -> Linearised:
        """The fit with its derivatives. Those by the background's levels need no differences."""
        sample, free, chance = self.sample, self.free, self.sample.totals[2]
        moved = np.flatnonzero(free[: at.LEVELS.start])
        batch = np.tile(self.parameters, (len(moved) + 1, 1))
        batch[np.arange(1, len(batch)), moved] += self.nudges[moved]
        found = sample.expected(self.model, batch)
        changes = found[1:] - found[0]
        changes[np.abs(changes) < 1e-13 * (found[0] + 1)] = 0  # rounding
        levels = np.eye(len(chance))[free[at.LEVELS], :, None] * chance
        slopes = np.concatenate([changes / self.nudges[moved, None, None], levels])
        slopes = slopes.reshape(len(slopes), chance.size)
        weighted = slopes / (found[0] + sample.cushion).ravel()
        observed = np.maximum(sample.totals[0], CUSHION / 2 - sample.cushion)
        gradient = weighted @ (observed - found[0]).ravel() + self.prior[0][free]
        information = weighted @ slopes.T + self.prior[1][free][:, free]
        return Linearised(found[0], slopes, self._total(found[0]), gradient, information)

    @property
    def weights(self) -> Vector:
        """The inverse of each count's variance, were it Poisson; flat."""
        return 1 / (self.expected + self.sample.cushion).ravel()

    @cached_property
    def own(self) -> Matrix:
        """The fitted pairs of a particle with itself, by span and ring."""
        return np.maximum(self.sample.totals[1][:, None] * self._own_pairs[0], 0)

    @cached_property
    def residuals(self) -> Matrix:
        """By movie, period and tile, the pairs beyond the fit; flat in span and ring."""
        sample, (own, change) = self.sample, self._own_pairs
        left = sample.pairs - sample.sources[..., None] * own - sample.merged[..., None] * change
        left -= self.parameters[at.LEVELS, None] * sample.chance
        return left.reshape(*left.shape[:3], -1)

    @cached_property
    def covariance(self) -> Matrix:
        """The inverse of the information."""
        information = self.linearised.information
        scales = np.outer(*[np.sqrt(information.diagonal()) + 1e-100] * 2)
        return np.linalg.pinv(information / scales, 1e-9, hermitian=True) / scales

    @cached_property
    def response(self) -> Matrix:
        """A row for each free parameter: how far one more pair in each ring would move it."""
        return self.covariance @ (self.linearised.slopes * self.weights)

    def unabsorbed(self, contrasts: Matrix) -> Matrix:
        """Rows of weights on the counts, less what a refit of the parameters would take up."""
        return contrasts - (contrasts @ self.linearised.slopes.T) @ self.response

    def promise(self) -> float:
        """The log-likelihood that one scoring step should reach: a score test, for a new term."""
        _, _, total, gradient, information = self.linearised
        room = (self.bounds - self.parameters[:, None])[self.free]
        scales = np.sqrt(information.diagonal()) + 1e-100
        scaled = information / np.outer(scales, scales) + 1e-6 * np.eye(len(scales))
        moving, step = np.ones(len(scales), bool), np.zeros(len(scales))
        for _ in range(3):  # parameters that would pass a bound stop there
            pull = (gradient / scales - scaled[:, ~moving] @ step[~moving])[moving]
            step[moving] = np.linalg.solve(scaled[moving][:, moving], pull)
            inside = np.clip(step, *(room.T * scales))
            moving, step = moving & (inside == step), inside
        return total + max(float(gradient / scales @ step - step @ scaled @ step / 2), 0)

    def maximised(self, tolerance: float = _TOLERANCE) -> "MixtureFit":
        """The best parameters near these, with the populations in order, slowest first."""
        latest, free = self, np.flatnonzero(self.free)

        def moved(values: Vector) -> MixtureFit:
            parameters = self.parameters.copy()
            parameters[free] = values
            same = np.array_equal(parameters, latest.parameters)
            return latest if same else MixtureFit(self.sample, self.model, parameters, self.bounds)

        def expansion(values: Vector) -> tuple[float, Vector, Matrix]:
            nonlocal latest
            latest = moved(values)
            return latest.linearised[2:]

        found = maximise(
            lambda values: moved(values).total,
            expansion,
            self.parameters[free],
            self.bounds[free],
            tol=tolerance,
            max_steps=_MAX_STEPS,
        )
        order = np.argsort(
            latest.variances[: self.populations].mean(axis=1), kind="stable"
        ).tolist()
        model = self.model._replace(kinds=tuple(self.model.kinds[k] for k in order))
        parameters, low, high = (
            reordered(each, order) for each in (latest.parameters, *self.bounds.T)
        )
        fit = MixtureFit(self.sample, model, parameters, np.c_[low, high], found.converged)
        if order == sorted(order):
            vars(fit).update(linearised=latest.linearised, expected=latest.linearised.expected)
        return fit


def started(sample: PairCounts, model: Explanation, start: Vector) -> MixtureFit:
    """An explanation at a start. The parameters of terms that it lacks are switched off."""
    low, high = sample.blank(), sample.blank()
    first, count, several = sample.times.min(), len(model.kinds), sample.distinct_times > 1
    ranges: dict[int, tuple[float, float]] = {
        at.SPREAD: (0, _MOST_SPREAD + sample.known.errors.spread),
        at.DARK: (0, 0.95),
        at.RELAXATION: (0.1, 4),
        at.BLUR: (low[at.BLUR], 0.6 * min(first, 1)),
        at.FOCUS: (0, np.inf),
        at.THIN: (0.05, 0.4),
        at.EXPONENT: (0.2, 2.5),
    } | dict.fromkeys(TERMS["switching"][: count * (count - 1) // 2], (0, _QUICKEST / first))
    ranges |= dict.fromkeys(
        TERMS["unequal loss"][:count], (0, 5 / first if sample.time_lapse else _SHORTEST_LIFE)
    )
    freed = {k: ranges[k] for term in model.terms for k in TERMS[term] if k in ranges}
    freed |= {at.HOLE: (0, 3), at.MIDWAY: (0, 1.5)} if sample.hole else {}
    # With one population, blur and error are one offset.
    offset = count == 1 and "blur" in model.terms
    freed |= {at.FLOOR: (0, WIDEST)} if several and not offset else {}
    freed |= {at.DECAY: (0, 5 / first)} if several and not sample.known.paired_fraction else {}
    freed |= dict.fromkeys((at.WIDTH, at.LENGTH), (-0.4, 0.4)) if sample.by_sides else {}
    for k, kind in enumerate(model.kinds):
        freed |= {
            at.RATES.start + k: (0, sample.widest / first),
            at.AMPLITUDES.start + k: (0, np.inf),
        }
        if kind != "free":
            freed |= {at.SIZES.start + k: (0, np.inf), at.SHAPES.start + k: (0, 1)}
    for k, ends in freed.items():
        low[k], high[k] = ends
    low[at.LEVELS], high[at.LEVELS] = 0, np.where(sample.totals[2].any(axis=1), np.inf, 0)
    return MixtureFit(sample, model, np.clip(start, low, high), np.c_[low, high])


def refit(sample: PairCounts, like: MixtureFit) -> MixtureFit:
    """The explanation of `like` on a part of its data. Its terms keep their values.

    One of several populations may have nothing to explain there, and must not run off to explain
    the background.
    """
    bounds = started(sample, like.model, like.parameters).bounds
    held = np.ones(len(bounds), bool)
    for own in ([at.FLOOR, at.DECAY], at.RATES, at.AMPLITUDES, at.LEVELS):
        held[own] = False
    bounds[held] = like.parameters[held, None]
    if "unequal loss" in like.model.terms:  # a part may lose all of them more slowly
        bounds[at.DECAY, 0] = -like.parameters[at.LOSSES][: like.populations].min()
    if like.populations > 1:
        fastest = _FASTER * like.model.rates(like.parameters).max()
        bounds[at.RATES, 1] = np.minimum(bounds[at.RATES, 1], fastest)
    return MixtureFit(sample, like.model, np.clip(like.parameters, *bounds.T), bounds).maximised(
        _ROUGH
    )
