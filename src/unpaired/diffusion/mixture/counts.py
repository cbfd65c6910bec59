"""Counted pairs, and the counts that an explanation leads to.

At the time t, or n frames, the pairs expected in a ring are

    level × background + points × exp(−decay n) × blinking(n) × Σ_c w_c F(v_c) G(v_c + floor).

The laws of motion give the variances v and the weights w of some Gaussians. F is the chance to be
in focus, and G the chance that a step ends in the ring, given the field's edges and any grid. It
is averaged over the spread of the floor. Unresolved spots add the term in `counting.unresolved`.

Methods take a batch of parameter vectors, so that one call gives all the finite differences.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.diffusion.counting.rings import VARIANCES, Rings, cubic_weights, shifted_chances
from unpaired.diffusion.counting.unresolved import Hole
from unpaired.diffusion.mixture import model as at
from unpaired.diffusion.mixture.model import Explanation
from unpaired.diffusion.motion.confinement import confined_steps
from unpaired.diffusion.motion.exposure import blurred, in_focus
from unpaired.diffusion.motion.switching import switching_steps

CUSHION = 0.5  # counts added to every ring, so that a stray pair cannot steer the fit
_BACKGROUND_ERROR = 0.004  # no real movie keeps its background steadier from lag to lag
_HOLE_ERROR = 0.1  # of the pairs that a hole lacks: their law is of first order only
_TIME_LAPSE = 1.5  # the ratio of two frame intervals that can tell bleaching from unbinding
_NORMAL = np.polynomial.hermite_e.hermegauss(6)
_DISTINCT = 0.02  # the log of a ratio of two times; less is the jitter of a clock


class ErrorLaw(NamedTuple):
    """The log of the floor over the pairs: standard scores, their weights, and its variance."""

    scores: Vector = _NORMAL[0]
    weights: Vector = _NORMAL[1] / _NORMAL[1].sum()
    spread: float = 0.0


class Known(NamedTuple):
    """What the user and the file tell, in the model's units."""

    exposure: float | None = None
    focal_depth: float | None = None
    paired_fraction: float | None = None
    errors: ErrorLaw = ErrorLaw()


class Gaussians(NamedTuple):
    """By batch, span and component: the variance of the motion, and the share of points."""

    variances: Matrix
    weights: Matrix


class MergedNeighbours(NamedTuple):
    """Of the molecules that merge with a point.

    Attributes:
        staying: by batch and span, the chance that one is still lit and still in the hole.
        bound: by batch, the share that keep their places.
    """

    staying: Matrix
    bound: Matrix


def joined(parts: list[Gaussians]) -> Gaussians:
    """All the parts of a motion as one."""
    return Gaussians(*(np.concatenate(each, axis=2) for each in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class PairCounts:
    """Counts by movie, period, tile, span and ring, with all that is needed to predict them.

    Attributes:
        chance: the background, up to a level for each span.
        merged: without an axis of rings, the pairs of it that `hole` takes.
        tables: by span, variance and ring, the chance that a step is counted there.
        by_sides: for the outlines of cells, their derivatives by `WIDTH` and `LENGTH`.
        staying: by ring, the chance that a step stays in view.
        widest: the largest variance at the first lag that can be measured.
        times, lags: of each span, in usual steps.
        kept: by span, the share of the variance that removing the drift has left.
        fleeting: whether particles last for a small part of the movie only.
    """

    pairs: Matrix
    sources: Matrix
    chance: Matrix
    merged: Matrix
    hole: Hole | None
    rings: Rings
    tables: Matrix
    by_sides: tuple[Matrix, ...]
    staying: Vector
    widest: float
    times: Vector
    lags: Vector
    kept: Vector
    known: Known
    fleeting: bool

    @cached_property
    def totals(self) -> tuple[Matrix, Vector, Matrix]:
        """Pairs, sources and background, summed over the patches."""
        pairs, sources, chance = (a.sum((0, 1, 2)) for a in (self.pairs, self.sources, self.chance))
        return pairs, sources, chance

    @cached_property
    def all_merged(self) -> Vector:
        """`merged`, summed over the patches."""
        return self.merged.sum(axis=(0, 1, 2))

    @cached_property
    def sizes(self) -> Matrix:
        """The weight of each patch."""
        return self.sources.sum(axis=-1) + 1e-9

    @cached_property
    def distinct_times(self) -> int:
        """How many clearly different times the spans have."""
        return 1 + int(np.count_nonzero(np.diff(np.log(np.sort(self.times))) > _DISTINCT))

    @cached_property
    def time_lapse(self) -> bool:
        """Whether frames come at several intervals."""
        intervals = (self.times / self.lags)[self.totals[1] > 0]
        return bool(len(intervals) and intervals.max() > _TIME_LAPSE * intervals.min())

    @cached_property
    def doubt(self) -> Matrix:
        """By span and ring, the size of the errors that no amount of data removes."""
        doubt = _BACKGROUND_ERROR * self.totals[2]
        if self.hole:
            row = np.searchsorted(VARIANCES, (self.hole.radius / 6) ** 2)
            shape = self.hole.whole[row] + self.hole.half[row]
            doubt = doubt + _HOLE_ERROR * np.outer(self.all_merged, shape.clip(0))
        return doubt

    @cached_property
    def cushion(self) -> Matrix:
        """By span and ring, the variance of a count beyond Poisson's."""
        return CUSHION + self.doubt**2

    def blank(self) -> Vector:
        """Parameters with no population, and with every term at what is known of it."""
        known, parameters = self.known, np.zeros(at.LEVELS.start + len(self.times))
        parameters[[at.EXPONENT, at.HOLE]] = parameters[at.LEVELS] = 1
        parameters[[at.RELAXATION, at.MIDWAY]] = 0.6, 0.7
        parameters[at.SPREAD], parameters[at.BLUR] = known.errors.spread, (known.exposure or 0) / 3
        parameters[at.FOCUS] = 1 / (known.focal_depth or np.inf)
        return parameters

    def free_steps(self, batch: Matrix, rates: Matrix) -> Matrix:
        """The variance of the motion by batch, span and each of `rates`."""
        blur, exponent = batch[:, [at.BLUR]], batch[:, [at.EXPONENT]]
        times = self.times - blur
        if (exponent != 1).any():
            times = blurred(lambda t: t**exponent, self.times, blur)
        return np.maximum(times, 0)[..., None] * rates[:, None]

    def surviving(self, batch: Matrix, variances: Matrix) -> Matrix:
        """By batch, span and component, the chance to be lit and in focus."""
        decay, dark, relaxation, focus = batch.T[
            [at.DECAY, at.DARK, at.RELAXATION, at.FOCUS], :, None
        ]
        frames = self.lags if self.time_lapse else self.times
        lit = np.exp(-np.minimum(decay * frames, 200))
        lit = (lit * (1 + dark * np.expm1(-relaxation * (frames - frames.min()))))[..., None]
        if not focus.any():
            return lit
        return lit * in_focus(1 / (focus[..., None] + 1e-9), variances, batch[:, [at.THIN], None])

    def motion(self, model: Explanation, batch: Matrix) -> list[Gaussians]:
        """The steps of each population, and then those of any molecules that switched."""
        rates, amplitudes, count = model.rates(batch), model.amplitudes(batch), len(model.kinds)
        if self.known.paired_fraction:
            amplitudes = self.known.paired_fraction * model.shares(batch)
        blur, dimension = batch[:, [at.BLUR]], len(self.rings.pitch)
        free = self.free_steps(batch, rates)
        if "switching" in model.terms:
            chain = rates, model.shares(batch), batch[:, at.EXCHANGE], self.times - blur
            variances, weights = switching_steps(*chain)
            weights = weights * amplitudes.sum(axis=1)[:, None, None]
            weights *= self.surviving(batch, variances)
            cuts = np.arange(1, count + 1)
            parts = list(map(Gaussians, np.split(variances, cuts, 2), np.split(weights, cuts, 2)))
        else:
            seen = amplitudes[:, None] * self.surviving(batch, free)
            parts = [Gaussians(free[..., [k]], seen[..., [k]]) for k in range(count)]
        for k, kind in enumerate(model.kinds):
            size, shape = batch[:, at.SIZES][:, [k]], batch[:, at.SHAPES][:, [k]]
            if kind == "confined":
                steps = confined_steps(rates[:, [k]], size, shape, self.times, blur, dimension)
                mean = (steps[0] * steps[1]).sum(axis=2, keepdims=True)
                seen = amplitudes[:, k, None, None] * self.surviving(batch, mean)
                parts[k] = Gaussians(steps[0], steps[1] * seen)
            elif kind == "directed":  # the Gaussian of the same variance, which `own_pairs` amends
                travel = (size * (1 / dimension + shape) * self.times**2)[..., None]
                parts[k] = Gaussians(parts[k].variances + travel, parts[k].weights)
        for k in np.flatnonzero(batch[:, at.LOSSES].any(axis=0)).tolist():
            left = np.exp(-np.minimum(batch[:, at.LOSSES][:, [k]] * self.times, 200))[..., None]
            parts[k] = Gaussians(parts[k].variances, parts[k].weights * left)
        return parts

    def own_pairs(
        self, model: Explanation, batch: Matrix, only: int | None = None
    ) -> tuple[Matrix, Matrix]:
        """By batch, span and ring: the pairs of a point with its later self, and the change in the
        pairs for each that a hole takes. `only` picks one part of the `motion`."""
        parts, dimension = self.motion(model, batch), len(self.rings.pitch)
        steps = joined(parts)
        own, change = self.on_rings(batch, steps if only is None else parts[only], self.near(steps))
        for k, kind in enumerate(model.kinds):
            if kind == "directed" and only in (k, None):
                squares = batch[:, at.SIZES][:, [k]] * self.times**2
                total = parts[k].variances[..., 0] + batch[:, [at.FLOOR]] + VARIANCES[1]
                total = total + np.mean(self.rings.pitch**2) / 6
                about = np.maximum(total - squares / dimension, 1e-3 * total)
                ring = shifted_chances(self.rings.edges, np.sqrt(squares), about, dimension)
                own += parts[k].weights * (ring - self.rings.gaussian(total)) * self.staying
        return own, change

    def near(self, steps: Gaussians) -> MergedNeighbours:
        """What becomes of merged neighbours, which move like everyone."""
        staying, first = (
            (steps.weights * self._unmoved(steps.variances)).sum(2),
            self.times.argmin(),
        )
        bound = staying[:, [first]] / (steps.weights[:, first].sum(1, keepdims=True) + 1e-100)
        return MergedNeighbours(staying.clip(0, 1), np.maximum(bound, 0.01))

    def on_rings(
        self, batch: Matrix, steps: Gaussians, near: MergedNeighbours
    ) -> tuple[Matrix, Matrix]:
        """`own_pairs` for any Gaussians."""
        floors, shares = batch[:, [at.FLOOR]], np.ones(1)
        if batch[:, at.SPREAD].any():
            scores, shares, _ = self.known.errors
            factors = np.exp(np.sqrt(batch[:, [at.SPREAD]]) * scores)
            floors = floors * factors / (factors @ shares)[:, None]
        variances = (steps.variances[..., None] + floors[:, None, None]) * self.kept[:, None, None]
        first, cubic = cubic_weights(variances)
        count, spans = variances.shape[:2]
        low, width = int(first.min()), int(first.max() - first.min()) + 4
        rows = np.arange(count * spans).reshape(spans, count).T[..., None, None] * width - low
        places = ((first + rows).ravel() + np.arange(4)[:, None]).ravel()
        taps, used = np.array(cubic) * shares, slice(low, low + width)

        def by_variance(weights: Matrix) -> Matrix:
            sums = np.bincount(places, (taps * weights[..., None]).ravel(), count * spans * width)
            return sums.reshape(spans, count, width)

        everyone = by_variance(steps.weights)
        own = everyone @ self.tables[:, used]
        for side, slopes in zip((at.WIDTH, at.LENGTH), self.by_sides, strict=False):
            own += batch[:, [side]] * (everyone @ slopes[:, used])
        own = own.swapaxes(0, 1)
        if self.hole is None:
            return own, np.zeros((1, 1, 1))
        unmoved, clumped = self._unmoved(steps.variances), self.hole.clumped
        both = evenly = by_variance(steps.weights * unmoved * near.staying[..., None]) * (
            1 - clumped
        )
        if clumped:  # the pairs that puncta lack are all between bound molecules
            bound = steps.weights * unmoved * clumped / near.bound[..., None]
            staying = unmoved * np.minimum(near.staying / near.bound, 1)[..., None]
            everyone = everyone * (1 - clumped) + by_variance(bound)
            both = evenly + by_variance(bound * staying)
        once, midway = everyone - both, batch[:, [at.MIDWAY]]
        change = (-(everyone + midway * once)) @ self.hole.whole[used]
        change = (change + 2 * midway * once @ self.hole.half[used]) * self.staying
        change += (midway + 0.5) * evenly @ self.tables[:, used]
        return own, (batch[:, [at.HOLE]] * change).swapaxes(0, 1)

    def _unmoved(self, variances: Matrix) -> Matrix:
        """Within a tenth, the chance that a step keeps a point of the hole inside it."""
        radius = self.hole.radius if self.hole else 1.0
        return (1 + 2 * np.abs(variances) / radius**2) ** (-len(self.rings.pitch) / 2)

    def summed(self, own: Matrix, change: Matrix) -> Matrix:
        """`own_pairs` over all the points."""
        return self.totals[1][:, None] * own + self.all_merged[:, None] * change

    def expected(self, model: Explanation, batch: Matrix) -> Matrix:
        """All pairs, by batch, span and ring."""
        chance = batch[:, at.LEVELS, None] * self.totals[2]
        return np.maximum(self.summed(*self.own_pairs(model, batch)) + chance, -CUSHION / 2)

    def likelihoods(self, expected: Matrix) -> Matrix:
        """Minus half the Poisson deviance of each count, with the cushion added to both sides."""
        observed = np.maximum(self.totals[0] + self.cushion, CUSHION / 2)
        fitted = expected + self.cushion
        return observed * np.log(fitted / observed) - fitted + observed
