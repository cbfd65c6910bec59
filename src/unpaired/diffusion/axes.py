"""Whether the axes agree: a fit along each, and the window in which those that do are pooled."""

from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.diffusion.counting.recording import Recording
from unpaired.diffusion.counting.tally import CountingWindow
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.model import FLOOR
from unpaired.diffusion.mixture.selection import choose, with_count
from unpaired.diffusion.mixture.uncertainty import margins
from unpaired.diffusion.pilot import settle
from unpaired.diffusion.stage.voting import NEIGHBOURS
from unpaired.diffusion.survey import CountingPlan, Survey, count_pairs

_GATE = 4.0  # standard deviations of the longest steps
_MOST_PAIRS = 4_000_000  # at each lag
_APART = 1.7  # margins of 95%: more than three standard errors
_CRAMPED = 0.2  # of the field; walls cut longer steps short, so that axis is not compared
_DWARFING = 12.0
_UNEQUAL = 1.15  # a smaller ratio does no harm to a pooled fit
_ROUNDING = 0.4  # of a pitch: the standard deviation that rounding both ends gives a step


class AxisFits(NamedTuple):
    """A fit along each axis, in units of its reach. None where nothing pairs.

    Attributes:
        rates, spreads: whether two axes differ in D, and in the size of the shortest steps.
        deviations: the standard deviation of the longest steps on each axis.
    """

    fits: list[MixtureFit | None]
    reaches: Vector
    rates: Matrix
    spreads: Matrix
    deviations: Vector

    @property
    def differ(self) -> bool:
        """Whether any two do."""
        return bool((self.rates | self.spreads).any())

    @property
    def agreeing(self) -> list[int]:
        """Two of three axes that agree, x and y if they do; or else none."""
        unlike = self.rates | self.spreads
        planes = [[0, 1], [0, 2], [1, 2]] if len(self.fits) == 3 else []
        known = [plane for plane in planes if all(self.fits[axis] for axis in plane)]
        return next((plane for plane in known if not unlike[plane[0], plane[1]]), [])

    @property
    def gates(self) -> Vector:
        """On each axis, a length that hardly any step exceeds."""
        return _GATE * self.deviations


def first_scales(recording: Recording) -> Vector:
    """Factors that shrink an axis which dwarfs all the others, as one in a finer unit does."""
    size = recording.field.size
    second = np.sort(size)[-2:][0]
    return np.where(size > _DWARFING * second, second / size, 1.0)


def compare_axes(
    recording: Recording, plan: CountingPlan, deviation: float, scales: Vector, count: int | None
) -> AxisFits:
    """Fit each axis alone, among the pairs that are close on the others.

    `deviation` is that of the longest steps, once the axes are stretched by `scales`.
    """
    dimension, reach = len(scales), recording.stretched(scales).radius_of(NEIGHBOURS)
    deviations = min(deviation, reach / _GATE) / scales
    for _ in range(2):
        gates = np.maximum(_GATE * deviations, 1.6 * recording.pitch)
        surveys = [_survey(recording, plan, axis, gates) for axis in range(dimension)]
        reaches = np.array([survey.window.reach for survey in surveys])
        found = [choose(survey.samples(), count, plain=True) for survey in surveys]
        most = max([each.fit.populations for each in found if each], default=1)
        fits = [with_count(each.fit, most) if each else None for each in found]
        for axis, fit in enumerate(fits):
            if fit:
                widest = max(fit.variances.max(), 1e-10)
                deviations[axis] = reaches[axis] * np.sqrt(widest)
        deviations = np.maximum(deviations, _ROUNDING * recording.pitch)
        if np.abs(np.log(_GATE * deviations / gates)).max() < np.log(2):
            break
    unknown = np.zeros(3), np.full(3, np.inf)
    values, halves = np.stack([_sizes(fit) if fit else unknown for fit in fits], axis=2)
    shortest = reaches * np.sqrt(np.maximum(values[1], 0))
    halves[:, shortest > _CRAMPED * recording.field.size] = np.inf
    rates, spreads, floors = map(_unequal, values * reaches**2, halves * reaches**2)
    return AxisFits(fits, reaches, rates, spreads & (rates | floors), deviations)


def _survey(recording: Recording, plan: CountingPlan, axis: int, gates: Vector) -> Survey:
    size = recording.field.size
    widest = (0.5 if recording.field.periodic[axis] else 0.7) * size[axis]
    window = CountingWindow(np.array([axis]), min(1.5 * gates[axis], widest), gates)
    pairs = recording.sizes @ recording.sizes * np.minimum(3.5 * gates / size, 1).prod()
    return settle(count_pairs(recording, plan, window, int(pairs // _MOST_PAIRS) + 1))


def _sizes(fit: MixtureFit) -> tuple[Vector, Vector]:
    """The mean rate, the mean variance of the shortest steps and the floor, with their margins."""

    def sizes(parameters: Matrix) -> Matrix:
        rate = (fit.model.shares(parameters) * fit.model.rates(parameters)).sum(axis=1)
        shortest = fit.sample.free_steps(parameters, rate[:, None]).min(axis=(1, 2))
        return np.column_stack([rate, shortest + parameters[:, FLOOR], parameters[:, FLOOR]])

    return margins(fit, sizes)


def _unequal(values: Vector, halves: Vector) -> Matrix:
    larger = values[:, None] - values > _APART * np.hypot.outer(halves, halves)
    larger &= values[:, None] > _UNEQUAL * values
    return larger | larger.T
