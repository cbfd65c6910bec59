"""Sampling errors of estimates and of sums of counts, from the spread between patches."""

from collections.abc import Callable

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.diffusion.mixture.counts import PairCounts
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.inference.sandwich import centred, critical, widest_margin


def margins(fit: MixtureFit, quantities: Callable[[Matrix], Matrix]) -> tuple[Vector, Vector]:
    """The middle and half the width of the 95% intervals of some functions of the parameters.

    The middle is where the estimate would lie without its bounds, whose error has that width. To
    the sampling error is added that of the priors, and of what no amount of data removes.
    """
    values = quantities(fit.parameters + np.vstack([0 * fit.nudges, np.diag(fit.nudges)[fit.free]]))
    slopes = (values[1:] - values[0]) / fit.nudges[fit.free, None]
    leaning, response = fit.covariance @ slopes, fit.response.T @ slopes
    assumed = np.einsum("iq,ij,jq->q", leaning, fit.prior[1][fit.free][:, fit.free], leaning)
    assumed += fit.sample.doubt.ravel() ** 2 @ response**2
    halves = np.hypot(
        widest_margin(fit.residuals @ response, fit.sample.sizes),
        critical(np.inf) * np.sqrt(np.abs(assumed)),
    )
    return values[0] + (fit.linearised.gradient @ leaning).clip(-halves / 2, halves / 2), halves


def independent(sample: PairCounts, parts: Matrix) -> tuple[Matrix, Vector]:
    """`parts` by movie, period and tile, as a row for each independent patch, and their sizes.

    Particles that last tie the periods of a tile together.
    """
    merged = () if sample.fleeting else (1,)
    rows = parts.sum(axis=merged).reshape(-1, *parts.shape[3:])
    return rows, sample.sizes.sum(axis=merged).ravel()


def errors_of(fit: MixtureFit, residuals: Matrix, contrasts: Matrix) -> Vector:
    """For each row of weights on the counts, the standard error of the weighted sum.

    It is at least Poisson's, in case the patches agree by luck.
    """
    rows, _ = centred(*independent(fit.sample, residuals @ contrasts.T))
    return np.sqrt(np.maximum(np.square(rows).sum(0), np.square(contrasts) @ (1 / fit.weights)))
