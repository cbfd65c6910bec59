"""The test of fit: whether the explanation that was chosen describes the pairs."""

from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix
from unpaired.diffusion.mixture import model as at
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.uncertainty import independent
from unpaired.inference.misfit import Contrasts, find_misfit
from unpaired.inference.sandwich import centred

_TOLERATED = 0.03  # of the pairs at a lag; a large movie would otherwise fail on any approximation
_BANDS = np.array([0.1, 0.35, 0.65, 0.9, 0.985, 0.9995])  # quantiles of the fitted steps


class FitTest(NamedTuple):
    """The test's p-value, the share of the pairs that are misplaced, and what is wrong, if any.

    That is their "number" at some lag, the "growth" of steps, or the "shape" of their law.
    """

    p_value: float = 1.0
    share: float = 0.0
    fault: str | None = None


def check_fit(fit: MixtureFit, residuals: Matrix) -> FitTest:
    """Compare counts with the fit in bands of distance, at each lag and over all lags."""
    own, spans = fit.own, len(fit.own)
    totals = own.sum(axis=1) + 1e-100
    band = np.searchsorted(_BANDS, (np.cumsum(own, axis=1) - own / 2) / totals[:, None])
    bands = 1.0 * (band == np.arange(len(_BANDS))[:, None, None])
    core, most = bands[:3].sum(axis=0), bands[:5].sum(axis=0)

    def alone(shapes: Matrix) -> Matrix:
        return (shapes[:, None] * np.eye(spans)[:, :, None]).reshape(-1, *own.shape)

    # A fault at a lag that few particles live to see does little harm.
    each = np.maximum(totals, totals.max() / 2)
    faults = {
        "number": (alone(most[None]), each),
        "growth": (alone((core - 0.65 * most)[None]), each),
        "shape": (np.r_[alone(bands), bands], np.r_[np.tile(each, 6), np.full(6, totals.sum())]),
    }
    suspects, anything, shares = [], [], {}
    for fault, (contrasts, pairs) in faults.items():
        contrasts = fit.unabsorbed(contrasts.reshape(-1, own.size))
        parts, sizes = independent(fit.sample, residuals @ contrasts.T)
        sums, (rows, count) = parts.sum(axis=0), centred(parts, sizes)
        parts = (rows - rows.mean(axis=0) + sums / len(rows)).T
        variances = np.square(contrasts) @ (1 / fit.weights)
        least = _TOLERATED * pairs + np.abs(contrasts) @ fit.sample.doubt.ravel()
        suspects.append(Contrasts(fault, parts, least, variances))
        anything.append(Contrasts(fault, parts, 0.0, variances))
        shares[fault] = float(np.max(np.abs(sums) / pairs * (np.abs(sums) > least)))
    cause = find_misfit(suspects, count).cause
    return FitTest(find_misfit(anything, count).p_value, shares[cause] if cause else 0.0, cause)


def by_span(fit: MixtureFit) -> tuple[Matrix, Matrix]:
    """How the pairs in each span change with the log of their number, and of their variance."""
    wider = fit.parameters.copy()
    wider[at.FLOOR] *= 1.01
    wider[at.RATES] *= 1.01
    wider[at.FOCUS] /= np.sqrt(1.01)
    confined = np.array(fit.model.kinds) == "confined"
    wider[at.SIZES][: fit.populations] *= np.where(confined, 1.01**-0.5, 1.01)
    before, after = fit.sample.own_pairs(fit.model, np.array([fit.parameters, wider]))[0]
    change = fit.sample.totals[1][:, None] * (after - before) / np.log(1.01)
    alone = np.eye(len(change))[:, :, None]
    return (alone * fit.own).reshape(len(alone), -1), (alone * change).reshape(len(alone), -1)
