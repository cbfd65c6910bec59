"""Telling particles apart by features that they keep, such as size and brightness.

A pair's weight is multiplied by the density of its features' change among true links, over that
among chance pairs. Each feature is replaced by its normal score, so its unit and skew do not
matter, and the ratio rₖ of the two densities of |change| is taken from histograms. Features that
say the same, as area and mass may, must not count twice. So the factor is

    exp(β₀ + Σₖ βₖ log rₖ),

with β from a logistic regression of links against chance pairs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from unpaired._types import Matrix, Vector

_BINS = 16  # each holds equally many pairs
# Neighbours that differ less than this, against any two particles, show a feature of the place.
# It would count the step a second time.
_BY_PLACE = 0.5
_QUANTILES = (np.arange(200) + 0.5) / 200


class Steadiness(NamedTuple):
    """How one feature changes along a link.

    Attributes:
        levels, scores: some of its values, and their normal scores.
        drift: the median change of the score, as from bleaching.
        edges, log_ratios: bins of |change − drift|, and the log factor in each.
        scatter: the median of that among links, over its median among chance pairs.
    """

    levels: Vector
    scores: Vector
    drift: float
    edges: Vector
    log_ratios: Vector
    scatter: float

    def changes(self, before: Vector, after: Vector) -> Vector:
        """The change of the normal score, less the drift. It is NaN where a value is missing."""
        first, second = (np.interp(side, self.levels, self.scores) for side in (before, after))
        return np.where(np.isnan(before + after), np.nan, second - first - self.drift)

    def log_ratio(self, before: Vector, after: Vector) -> Vector:
        """The log factor of each pair, or 0 where a value is missing."""
        sizes = np.abs(self.changes(before, after))
        return np.where(np.isnan(sizes), 0, self.log_ratios[np.searchsorted(self.edges, sizes)])


class Appearance(NamedTuple):
    """The factor on a pair's weight. Features that tell nothing are None."""

    features: tuple[Steadiness | None, ...]
    intercept: float

    def log_ratio(self, before: Matrix, after: Matrix) -> Vector:
        """The log factor for pairs with these rows of features."""
        total = np.full(len(before), self.intercept)
        for column, feature in enumerate(self.features):
            if feature is not None:
                total += feature.log_ratio(before[:, column], after[:, column])
        return total

    def describe(self, names: Sequence[str]) -> str:
        """A sentence on how steady each feature is."""
        each = [
            f"{name} does not tell particles apart, and was not used"
            if feature is None
            else f"{name} changes {feature.scatter:.0%} as much along a link as between neighbours"
            for name, feature in zip(names, self.features, strict=True)
        ]
        return f"Of the features, {'; '.join(each)}."


def fit_appearance(
    before: Matrix, after: Matrix, weights: Vector, strangers: Matrix | None = None
) -> Appearance:
    """Fit the factor to links, from the features at their two ends and their probabilities.

    `strangers` holds the features of another particle near each link's end, so that what depends
    on place or frame alone counts for nothing. By default they are those of other links.
    """
    strangers = np.roll(after, len(after) // 2, axis=0) if strangers is None else strangers
    features = [
        _fit_feature(before[:, k], after[:, k], strangers[:, k], weights)
        for k in range(before.shape[1])
    ]
    useful = {k: feature for k, feature in enumerate(features) if feature is not None}
    if not useful:
        return Appearance(tuple(features), 0.0)
    first, second = np.r_[before, before], np.r_[after, strangers]
    logs = [feature.log_ratio(first[:, k], second[:, k]) for k, feature in useful.items()]
    terms = np.column_stack([np.ones(len(first)), *logs])
    linked, counts = np.arange(len(first)) < len(before), np.r_[weights, weights]
    slopes = np.zeros(terms.shape[1])
    for _ in range(8):  # Newton's method, under a standard normal prior
        chances = expit(terms @ slopes)
        curvature = (terms.T * (counts * chances * (1 - chances))) @ terms + np.eye(len(slopes))
        slopes += np.linalg.solve(curvature, terms.T @ (counts * (linked - chances)) - slopes)
    for (k, feature), slope in zip(useful.items(), slopes[1:], strict=True):
        features[k] = feature._replace(log_ratios=slope * feature.log_ratios)
    return Appearance(tuple(features), float(slopes[0]))


def _fit_feature(
    before: Vector, after: Vector, strangers: Vector, weights: Vector
) -> Steadiness | None:
    """None unless the histogram gains more than its bins cost by Akaike's criterion."""
    known = ~np.isnan(before + after + strangers)
    before, after, strangers, weights = (a[known] for a in (before, after, strangers, weights))
    if weights.sum() < _BINS:
        return None
    levels, ties = np.unique(np.quantile(np.r_[before, after], _QUANTILES), return_inverse=True)
    scores = np.bincount(ties, ndtri(_QUANTILES)) / np.bincount(ties)
    bare = Steadiness(levels, scores, 0.0, np.zeros(0), np.zeros(1), 1.0)
    bare = bare._replace(drift=float(_quantile(bare.changes(before, after), weights, 0.5)))
    sizes = [np.abs(bare.changes(before, side)) for side in (after, strangers)]
    anywhere = np.abs(bare.changes(before, after[np.random.default_rng(0).permutation(len(after))]))
    if sizes[1].mean() < _BY_PLACE * anywhere.mean():
        return None
    cuts = np.arange(1, _BINS) / _BINS
    edges = np.unique(_quantile(np.concatenate(sizes), np.r_[weights, weights], cuts))
    links, chance = (
        np.bincount(np.searchsorted(edges, own), weights, len(edges) + 1) + 1 for own in sizes
    )
    pooled = (links + chance) / 2
    if links @ np.log(links / pooled) + chance @ np.log(chance / pooled) < _BINS:
        return None
    scatter = _quantile(sizes[0], weights, 0.5) / (_quantile(sizes[1], weights, 0.5) + 1e-12)
    return bare._replace(edges=edges, log_ratios=np.log(links / chance), scatter=float(scatter))


def _quantile(values: Vector, weights: Vector, shares: Vector | float) -> Vector:
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(weights[order]), shares * weights.sum())]]
