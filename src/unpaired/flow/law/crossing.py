"""Noticing that a place has more than one kind of step."""

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.flow.movie import Links
from unpaired.flow.pairing.forecast import Forecast
from unpaired.inference.rivals import decisive_gain

_SAMPLE = 2000
_LEAST_LINKS = 40  # in each stream
_LEAST_SHARE = 0.04
APART = 3.0  # standard deviations between two streams; under 2 their sum has a single peak
_WORTH = 0.05  # the gain in log-likelihood for each link


def split_links(links: Links, forecast: Forecast) -> Vector | None:
    """Each link's chance of belonging to a second stream, or None if one stream serves.

    Two clusters are sought among the steps themselves, and among their residuals.
    """
    if links.probabilities.sum() < 2 * _LEAST_LINKS:
        return None
    sample = links.take(np.arange(0, len(links.sources), len(links.sources) // _SAMPLE + 1))
    weights = sample.probabilities / sample.probabilities.sum()
    whole = forecast._replace(shares=np.ones(len(forecast.shares)))
    best = weights @ np.log(whole.density(sample.sources, sample.steps) + 1e-300)
    dimension = links.steps.shape[1]
    cost = decisive_gain((dimension + 1) * (dimension + 2) / 2)  # a share, a mean and a covariance
    best, found = best + _WORTH + cost / sample.probabilities.sum(), None
    least = max(_LEAST_SHARE, _LEAST_LINKS / links.probabilities.sum())
    for base in (0 * forecast.means, forecast.means):
        values = sample.steps - base[sample.sources]
        for first in _first_cuts(values, weights):
            clusters = _two_clusters(values, weights, first, least)
            if clusters is not None:
                fit = weights @ np.logaddexp(*_log_densities(values, *clusters))
                if fit > best:
                    best, found = fit, (base, clusters)
    if found is None:
        return None
    logs = _log_densities(links.steps - found[0][links.sources], *found[1])
    return np.exp(logs[1] - np.logaddexp(*logs))


def _first_cuts(values: Matrix, weights: Vector) -> list[Vector]:
    """Halves along the widest axis, and along the one most like two peaks if that is another."""
    centred = values - weights @ values
    along = centred @ np.linalg.eigh((weights * centred.T) @ centred)[1]
    flatness = weights @ along**4 / ((weights @ along**2) ** 2 + 1e-300)
    return [1.0 * (along[:, axis] > 0) for axis in {values.shape[1] - 1, int(flatness.argmin())}]


def _two_clusters(
    values: Matrix, weights: Vector, second: Vector, least: float
) -> tuple[Vector, Matrix, Matrix] | None:
    """The shares, means and covariances of two Gaussians, if they lie well apart."""
    floor = (1e-6 * values.var(axis=0).sum() + 1e-200) * np.eye(values.shape[1])
    for step in range(12):
        parts = np.array([1 - second, second]) * weights
        shares = parts.sum(axis=1)
        if shares.min() < least:
            return None
        means = parts @ values / shares[:, None]
        centred = values - means[:, None]
        covariances = (centred * parts[:, :, None]).transpose(0, 2, 1) @ centred
        covariances = covariances / shares[:, None, None] + floor
        gap = means[1] - means[0]
        if step > 2 and gap @ np.linalg.solve(covariances.mean(axis=0), gap) < APART**2:
            return None
        logs = _log_densities(values, shares, means, covariances)
        second = np.exp(logs[1] - np.logaddexp(*logs))
    return shares, means, covariances


def _log_densities(values: Matrix, shares: Vector, means: Matrix, covariances: Matrix) -> Matrix:
    centred = values - means[:, None]
    squares = np.einsum("kni,kni->kn", centred @ np.linalg.inv(covariances), centred)
    heights = np.log(shares) - np.linalg.slogdet(2 * np.pi * covariances)[1] / 2
    return heights[:, None] - squares / 2
