"""Choosing a field's smoothness in space and time, by the error on held-out particles."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from unpaired._compile import thread_map
from unpaired._types import Indices, Vector
from unpaired.flow.extent import Extent
from unpaired.flow.fields.smoothing import (
    Design,
    Samples,
    Smoothness,
    Window,
    fit_layer,
    knot_count,
    left_by,
    penalty_of,
)
from unpaired.flow.fields.splines import Lattice, evaluate

_FOLDS = 4
_ENOUGH_TESTS = 1500  # held-out samples; further folds or knots are tried until there are as many
_MOST_TESTS = 10_000
_LEAST_SAMPLES = 24  # below this only a constant is fitted
_NOISY = 8  # so many noisy samples count as one
_STRETCHES = 6
_LEAST_PER_KNOT, _AMPLE_PER_KNOT, _MANY_KNOTS = 30, 400, 200  # only few knots may be so poor
_SIGNIFICANT = 2.5  # standard errors by which a layer must lower the held-out error
# The share of the error that a finer lattice must remove: more where noise could do that by chance.
_WORTH_REFINING, _WORTH_IF_NOISY = 0.002, 0.006
_LEAST_EXPLAINED = 0.06  # what the layer itself must remove, for that to be likely
_STARVED = 0.05  # a finer lattice that removes as much earns the next one ten times the work
_FIRST_CELLS = (32, 144, 64)  # by dimension; such lattices take under a millisecond to solve
# Operations to factorise a layer's bands. They hold the time about in proportion to the points.
_WORK_A_SAMPLE, _FREE_WORK, _MOST_WORK = 1200, 5e7, 1e10
_PENALTY_STEP = 4.0
_DAMPED = 0.6  # cells: such a length of the penalty damps all waves of under four cells


class _Trial(NamedTuple):
    smoothness: Smoothness
    error: float  # held out, as a share of the error without the layer
    score: float  # the improvement, in standard errors


def choose_design(
    samples: Samples, extent: Extent, order: int, earlier: Design, shortest: float, noisy: bool
) -> Design:
    """The layers that predict held-out particles best. The search starts from `earlier`.

    Knots in time are at least `shortest` apart. `noisy` samples, such as squares, are given
    coarser lattices to begin with.
    """
    if len(samples.times) < _LEAST_SAMPLES:
        return Design()
    constant = samples.weights @ samples.values / samples.weights.sum()
    samples = samples._replace(values=samples.values - constant)
    worth = 1 / _NOISY if noisy else 1.0
    first = earlier.steady or _first_guess(samples, extent, order, np.inf, worth)
    split = _Split(samples, False)
    best = _refine(split, first, extent)
    if not noisy and _accepted(best):
        # A turbulent field has more fine detail than a penalty of high order leaves it.
        other = best.smoothness._replace(order=2 * order - 1 - best.smoothness.order)
        smooth, rough = sorted([best, split.tune(other)], key=lambda t: -t.smoothness.order)
        best = rough if rough.error < smooth.error * (1 - _WORTH_REFINING) else smooth
    steady = _accepted(best)
    if samples.times[-1] - samples.times[0] < shortest:
        return Design(steady)
    if steady is not None:
        samples = left_by(fit_layer(samples, steady), samples)
    return Design(
        steady, _choose_changing(samples, extent, order, earlier.changing, shortest, worth)
    )


def _choose_changing(
    samples: Samples,
    extent: Extent,
    order: int,
    earlier: Smoothness | None,
    shortest: float,
    worth: float,
) -> Smoothness | None:
    """Try knots ever further apart, until a layer that helps has begun to help less."""
    duration = samples.times[-1]
    moments = np.count_nonzero(np.diff(samples.times)) + 1
    least = min(max(_LEAST_PER_KNOT, len(samples.times) / _MANY_KNOTS), _AMPLE_PER_KNOT) / worth
    interval = max(
        np.ceil(least * moments / len(samples.times)) * duration / (moments - 1), shortest
    )
    if earlier is not None:
        interval = max(interval, np.rint(earlier.interval / 3))
    split, best = _Split(samples, True), None
    while interval <= duration:
        even = duration / np.rint(duration / interval)
        guess = _first_guess(samples, extent, order, even, worth)
        known = best.smoothness if best else earlier
        trial = split.tune(guess._replace(length=known.length) if known else guess)
        if best is not None and trial.error > best.error:
            break
        if _accepted(trial):
            best = trial
        interval *= 3 if worth == 1 else 5
    return None if best is None else _refine(split, best.smoothness, extent, best).smoothness


def _first_guess(
    samples: Samples, extent: Extent, order: int, interval: float, worth: float
) -> Smoothness:
    dimension = len(extent.size)
    per_knot = worth * len(samples.times) / knot_count(samples, interval)
    lattice = Lattice.over(extent, min(per_knot / (2 * 3**dimension), _FIRST_CELLS[dimension - 1]))
    return Smoothness(lattice, order, 0.25 / max(lattice.cells), interval)


def _refine(
    split: "_Split", smoothness: Smoothness, extent: Extent, best: _Trial | None = None
) -> _Trial:
    """Make the lattice finer while that helps, or while nothing is found and it costs little."""
    trial = best = best or split.tune(smoothness)
    knots, starved = knot_count(split.samples, smoothness.interval), best.error < _STARVED
    per_knot = len(split.samples.times) / knots
    while True:
        lattice, found = trial.smoothness.lattice, _accepted(best) is not None
        if found and best.smoothness.length * max(lattice.cells) > _DAMPED:
            return best  # the penalty hides whatever a finer lattice could add
        if found and 1 - best.error < _LEAST_EXPLAINED:
            return best
        finer = Lattice.over(extent, math.prod(lattice.cells) * 3)
        unknowns, width = finer.band_shape
        most = _WORK_A_SAMPLE * per_knot + _FREE_WORK / knots
        most = min(most * (10 if starved else 1), _MOST_WORK) if found else most / 10
        if finer == lattice or unknowns > per_knot or unknowns * width**2 > most:
            return best
        length = best.smoothness.length if found else 0.5 / max(finer.cells)
        trial = split.tune(smoothness._replace(lattice=finer, length=length))
        worth = _WORTH_REFINING if best.error < _STARVED else _WORTH_IF_NOISY
        if trial.error < best.error * (1 - worth):
            best, starved = trial, trial.error < best.error * (1 - _STARVED)
        elif found or smoothness.interval < np.inf:
            return best


def _accepted(trial: _Trial) -> Smoothness | None:
    return trial.smoothness if trial.score > _SIGNIFICANT else None


class _Split:
    """Training and test samples. With tests in a few `stretches`, few knots need fitting."""

    def __init__(self, samples: Samples, stretches: bool):
        self.samples, times = samples, samples.times
        tested = np.full(len(times), not stretches)
        length = _ENOUGH_TESTS * _FOLDS // _STRETCHES
        for number in range(_STRETCHES * stretches):
            # Shifts by the golden ratio keep the stretches out of step with a periodic flow.
            first = int((number + number * 0.618 % 1) / _STRETCHES * max(len(times) - length, 0))
            ends = times[[first, min(first + length, len(times)) - 1]] + [-0.5, 0.5]
            tested[slice(*np.searchsorted(times, ends))] = True
        fold = _scrambled(samples.particles) % _FOLDS
        self._folds: list[tuple[Samples, Samples]] = []
        for number in range(_FOLDS):
            rows = np.flatnonzero((fold == number) & tested)
            if 0 < len(rows) < len(times):
                test = samples.take(rows[:: len(rows) // _MOST_TESTS + 1])
                self._folds.append((samples.take(np.flatnonzero(fold != number)), test))
            if sum(len(test.times) for _, test in self._folds) > 0.7 * _ENOUGH_TESTS:
                break
        tests = [test for _, test in self._folds] or [samples]
        self._before = np.concatenate([_errors(test, 0.0) for test in tests])
        particles = np.concatenate([test.particles for test in tests])
        self._particles = np.unique(particles, return_inverse=True)[1]

    def tune(self, smoothness: Smoothness) -> _Trial:
        """Walk along the penalties on one lattice, to the least held-out error."""
        (lattice, order, _, interval), folds = smoothness, []
        for train, test in self._folds:
            at = test.times / interval
            knots = np.unique([np.floor(at + 1e-9), np.ceil(at - 1e-9)]).astype(np.int64)
            windows = thread_map(partial(Window, train, lattice, interval), knots.tolist())
            position = np.interp(at, knots, np.arange(len(knots)))
            folds.append((test, lattice.locate(test.points), position, windows))
        if not folds:
            return _Trial(smoothness, 1.0, 0.0)

        def attempt(length: float) -> _Trial:
            tried, errors = smoothness._replace(length=length), []
            penalty = penalty_of(self.samples, tried)
            for test, places, position, windows in folds:
                table = np.array([window.solve(order, penalty)[0] for window in windows])
                errors.append(_errors(test, evaluate(table, places, position)))
            gains = np.bincount(self._particles, self._before - np.concatenate(errors))
            noise = np.sqrt(gains @ gains) + 1e-300
            return _Trial(
                tried, 1 - gains.sum() / (self._before.sum() + 1e-300), gains.sum() / noise
            )

        best, ratio = attempt(smoothness.length), _PENALTY_STEP ** (0.5 / order)
        for factor in (1 / ratio, ratio):
            start = best
            while 0.03 / max(lattice.cells) < best.smoothness.length * factor < 1:
                trial = attempt(best.smoothness.length * factor)
                if trial.error > best.error - 1e-4 * best.error:
                    break
                best = trial
                if best.error > 1 and factor > 1:
                    factor *= ratio  # still worse than no layer at all
            if best is not start:
                break
        return best


def _errors(test: Samples, predicted: Vector | float) -> Vector:
    residuals = test.values - predicted
    return test.weights * np.einsum("ij,ij->i", residuals, residuals)


def _scrambled(labels: Indices) -> Indices:
    """Fibonacci hashing, so that folds follow no pattern in the order of the rows."""
    return (labels.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)
