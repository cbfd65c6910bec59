"""The test of fit: whether movies that share a field have one flow.

Within a movie, whatever the residuals show goes into the field or into its errors. But no layer of
the field tells movies apart, so a flow that differs between them would pass for scatter.
"""

from typing import NamedTuple

import numpy as np

from unpaired.flow.law.contest import Contest
from unpaired.flow.law.estimation import LawFit
from unpaired.inference.estimates import p_text
from unpaired.inference.misfit import Contrasts, find_misfit, smooth_patterns
from unpaired.inference.patches import totals_by

_MOST_MOVIES, _MOST_LINKS = 8, 20_000  # are tested; these bound the time
_SLIGHT = 0.3  # of the steps' scatter: a smaller departure adds under a tenth to their variance


class MoviesDiffer(NamedTuple):
    """How far the mean step of some movie departs from the shared field, and its p-value."""

    distance: float
    p_value: float

    def warning(self) -> str:
        """With the remedy."""
        return (
            f"the movies have different flows ({p_text(self.p_value)}): in one, the mean step "
            f"departs from the shared field by about {self.distance:.2g}. The errors of the "
            "step span that, and the covariance is too large. Fit the movies one by one."
        )


def compare_movies(fit: LawFit) -> MoviesDiffer | None:
    """Sum each movie's residuals along slow waves over the field, and along the flow itself."""
    movie, forecast = fit.movie, fit.fits[fit.main].forecast
    if np.ptp(movie.groups) == 0:
        return None
    links = fit.stream_links()[fit.main]
    groups = movie.groups[movie.source_batches[links.sources]]
    largest = np.argsort(-np.bincount(groups, links.probabilities))[:_MOST_MOVIES]
    contest, suspects, sizes = Contest(movie), [], []
    for group in np.intersect1d(largest, groups):
        rows = np.flatnonzero(groups == group)
        own = links.take(rows[:: len(rows) // _MOST_LINKS + 1])
        errors, squares = forecast.standardised(own.sources, own.steps)
        weights = own.probabilities * forecast.tail.precisions(squares, movie.dimension)
        flow = forecast.standardised(own.sources, 2 * forecast.means[own.sources])[0]
        flow /= np.sqrt(np.average(np.square(flow).sum(axis=1), weights=weights)) + 1e-300
        waves = np.vstack(
            [np.ones(len(flow)), smooth_patterns(movie.sources[own.sources], weights)]
        )
        terms = np.vstack([(flow * errors).sum(axis=1), *(waves * axis for axis in errors.T)])
        sums = totals_by(contest.patches[own.sources], terms * weights, len(contest.sizes))
        suspects.append(Contrasts(str(group), sums, _SLIGHT * weights.sum(), weights.sum()))
        sizes.append(np.abs(sums.sum(axis=1)).max() / weights.sum())
    p_value, cause = find_misfit(suspects, len(contest.sizes))
    if cause is None:
        return None
    crest = np.sqrt(2) * sizes[[suspect.cause for suspect in suspects].index(cause)]
    return MoviesDiffer(float(crest * np.median(forecast.deviations().max(axis=1))), p_value)
