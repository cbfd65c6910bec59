"""Steadier estimates where the data barely tell the error, the losses and D apart.

In a crowded or short movie, a larger D with a smaller error fits about as well as the reverse.
But the error, the share of particles that are missed and the rate of bleaching are each at least 0,
and any order of magnitude is as likely as another. The posterior mean under that prior is the
plain estimate wherever the data are decisive. Intervals do not use it.
"""

import numpy as np

from unpaired._types import Vector
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.model import AMPLITUDES, DECAY, FLOOR

_SMALLEST = 1e-3  # of a quantity's natural scale; all smaller values are alike
_NEGATIVE = 0.15  # prior density below 0, where blur or a wrong kind of edge can put an estimate


def shrunk(fit: MixtureFit) -> Vector:
    """The posterior mean of the parameters, with the likelihood taken as normal."""
    sample, parameters = fit.sample, fit.parameters.copy()
    pulls = np.zeros((fit.residuals[..., 0].size, len(parameters)))
    pulls[:, fit.free] = fit.residuals.reshape(len(pulls), -1) @ fit.response.T
    covariance = np.cov(pulls.T) * len(pulls)
    floor, decay, missed = np.zeros((3, len(parameters)))
    floor[FLOOR] = 1 / max(fit.variances.min(), 1e-12)
    decay[DECAY] = sample.times.min()
    missed[AMPLITUDES] = -1.0 * (sample.known.paired_fraction is None)
    unblurred = _NEGATIVE if sample.known.exposure is None else _NEGATIVE / 100
    for row, offset, negative in (
        (decay, 0, _NEGATIVE),
        (missed, 1, _NEGATIVE),
        (floor, 0, unblurred),
    ):
        leaning = covariance @ row
        variance = float(row @ leaning)
        if variance > 1e-12:
            value = offset + float(row @ parameters)
            at_bound = offset == 0 and row @ fit.parameters == 0
            mean, left = (0.0, 0.0) if at_bound else _posterior(value, np.sqrt(variance), negative)
            parameters += leaning * (mean - value) / variance
            covariance -= np.outer(leaning, leaning) * (1 - min(left / variance, 1)) / variance
    return np.clip(parameters, *fit.bounds.T)


def _posterior(value: float, error: float, negative: float) -> tuple[float, float]:
    """The mean and variance of a quantity of order 1 or less, measured with a normal error."""
    ends = value + error * np.linspace(-6, 6, 242)
    middles = (ends[1:] + ends[:-1]) / 2
    positive = np.log1p(np.maximum(ends, 0) / _SMALLEST) / -np.log(_SMALLEST)
    below = negative * np.minimum(ends, 0) + positive
    weights = np.diff(below) * np.exp(-np.square((middles - value) / error) / 2)
    mean = float(np.average(middles, weights=weights))
    return mean, float(np.average((middles - mean) ** 2, weights=weights))
