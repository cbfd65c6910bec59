"""A shift of all points that is new in every frame, as from a shaking camera or a drifting floe.

The shifts are random effects: sₜ ~ N(0, τ²) on each axis, so a frame's mean residual, whose
variance is νₜ, is shrunk by τ² / (τ² + νₜ). τ² comes from second differences in time, so that a
smooth change is left to the splines.
"""

from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.extent import Extent
from unpaired.flow.fields.smoothing import Layer, Samples
from unpaired.inference.rivals import Rival, compare


class FrameShifts(NamedTuple):
    """The shift at every `interval` frames, from frame 0 on.

    Attributes:
        variances: of each one's error, on a whitened axis.
        noise: the variance of a sample of weight 1 about its frame's mean.
        spread: τ².
    """

    values: Matrix
    variances: Vector
    interval: int
    noise: float
    spread: float

    @property
    def cost(self) -> float:
        """The log-likelihood that it takes to pin them down: Occam's factor."""
        return float(np.log(self.spread / self.variances).sum() * self.values.shape[1] / 2)

    def knots(self, times: Vector) -> Indices:
        """The row of each time."""
        return (times / self.interval).astype(np.int64)

    def at(self, times: Vector) -> Matrix:
        """The shift at each time."""
        return self.values.take(self.knots(times), axis=0)

    def layer(self, extent: Extent) -> Layer:
        """The same, as a layer of a field."""
        return Layer.uniform(extent, self.interval, self.values, self.variances)


def fit_shifts(samples: Samples, frames: Indices, metric: Matrix) -> FrameShifts | None:
    """The shifts in residuals at some of these `frames`. `metric` makes the residuals isotropic."""
    interval = max(int(np.gcd.reduce(frames)), 1)
    knots, count = (samples.times / interval).astype(np.int64), frames[-1] // interval + 1
    weights, dimension = np.bincount(knots, samples.weights, count), len(metric)
    seen = np.flatnonzero(weights)
    if len(seen) < 2 or len(knots) < 2 * len(seen):
        return None
    sums = [np.bincount(knots, samples.weights * axis, count) for axis in samples.values.T]
    means = np.column_stack(sums) / (weights[:, None] + 1e-300)
    within = (samples.values - means.take(knots, axis=0)) @ metric.T
    noise = samples.weights @ np.einsum("ij,ij->i", within, within) + 1e-12
    noise /= dimension * (len(knots) - len(seen))
    stencil = [1, -2, 1] if len(seen) > 2 else [1, -1]
    jumps = sum(np.convolve(axis, stencil, "valid") ** 2 for axis in metric @ means[seen].T)
    chance = np.convolve(noise / weights[seen], np.square(stencil), "valid")
    excess = np.average(jumps / dimension - chance, weights=1 / chance) / np.square(stencil).sum()
    if excess <= 0:
        return None
    variances = 1 / (weights / noise + 1 / excess)
    means -= np.average(means, axis=0, weights=weights * variances)
    values = means * (weights * variances / noise)[:, None]
    return FrameShifts(values, variances, interval, float(noise), float(excess))


def beat_no_shifts(shifts: FrameShifts, samples: Samples, metric: Matrix) -> bool:
    """Whether they predict each sample better, with that sample left out."""
    knots = shifts.knots(samples.times)
    before = samples.values - np.average(samples.values, axis=0, weights=samples.weights)
    leverage = np.minimum(samples.weights * shifts.variances[knots] / shifts.noise, 0.99)
    after = (before - shifts.at(samples.times)) / (1 - leverage[:, None])
    scores = [
        -np.bincount(samples.particles, samples.weights * ((errors @ metric.T) ** 2).sum(axis=1))
        / (2 * shifts.noise)
        for errors in (before, after)
    ]
    rivals = [Rival("none", False, scores[0]), Rival("shifts", True, scores[1], 1)]
    return compare(rivals).simplest.fit
