"""Whether the parts of the data agree: early and late frames, crowded and sparse ones, movies."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix
from unpaired.diffusion.estimates import MixtureEstimates, ModelUnits, estimate
from unpaired.diffusion.mixture.fit import MixtureFit, refit
from unpaired.diffusion.mixture.selection import (
    Selection,
    dispersion,
    is_paired,
    patch_scores,
    with_count,
)
from unpaired.diffusion.mixture.uncertainty import margins
from unpaired.diffusion.survey import Survey
from unpaired.inference.agreement import Agreement, check_agreement
from unpaired.inference.estimates import Quantity
from unpaired.inference.rivals import Rival, compare

_SLIGHT = 0.2  # of the mean D: a difference between parts that changes no conclusion
_DENSER = 1.5  # times, for half of the frames to count as crowded
_OWN_PARAMETERS = 200  # pairs; a fit to fewer follows their noise


class FrameSplit(NamedTuple):
    """The estimates from two halves of the frames, their numbers of points, and the verdict.

    `denser` says whether one half is clearly more crowded.
    """

    estimates: dict[str, MixtureEstimates]
    points: list[int]
    agreement: Agreement
    denser: bool


def each_movie(survey: Survey, fit: MixtureFit) -> list[MixtureFit]:
    """The explanation of `fit`, with each movie's own parameters."""
    if len(survey.pairs) == 1:
        return [fit]
    return [
        refit(survey.sample(fit.model.edges, np.array([k])), fit) for k in range(len(survey.pairs))
    ]


def within_movies(survey: Survey, chosen: Selection) -> tuple[Selection, list[MixtureFit]]:
    """Drop populations that only stand for movies which differ. Also returns each movie's fit.

    The rival to the populations has one fewer, and other coefficients in each movie.
    """
    own = each_movie(survey, chosen.fit)
    while len(own) > 1 and chosen.fit.populations > 1 and not chosen.fit.model.claims:
        if np.median([_weakest(movie) for movie in own]) > 1:  # a typical movie shows them all
            break
        fit = chosen.fit
        fewer = chosen.fewer or with_count(fit, fit.populations - 1)
        theirs = each_movie(survey, fewer)
        pooled = [replace(fit, sample=movie.sample) for movie in own]
        scored = [patch_scores(three, three[2]) for three in zip(theirs, pooled, own, strict=True)]
        scored = [
            (rows / dispersion(k), sizes) for (rows, sizes), k in zip(scored, own, strict=True)
        ]
        scores, sizes = (np.concatenate(part, axis=-1) for part in zip(*scored, strict=True))
        counts = [sum(each.free.sum() for each in fits) for fits in (theirs, [fit], own)]
        names = "movies differ", "populations", "both"
        rivals = [
            Rival(name, None, row, float(count))
            for name, row, count in zip(names, scores, counts, strict=True)
        ]
        if rivals[0].merit < rivals[1].merit or rivals[0] not in compare(rivals, sizes).standing:
            break
        chosen, own = Selection(fewer), theirs
    return chosen, own


def _weakest(fit: MixtureFit) -> float:
    """The least share of a population, over half the width of its interval."""
    shares, halves = margins(fit, fit.model.shares)
    return float(np.min(shares / (halves + 1e-100)))


def own_residuals(fit: MixtureFit, movies: list[MixtureFit]) -> Matrix:
    """What is left when each movie that is large enough has its own parameters."""
    residuals = fit.residuals.copy()
    for number, movie in enumerate(movies):
        if movie.own.sum() > _OWN_PARAMETERS:
            residuals[number] = movie.residuals[0]
    return residuals


def movies_agree(pooled: Quantity, movies: list[MixtureEstimates]) -> Agreement:
    """Whether the movies have one mean D."""
    each = {str(k): found.quantities["coefficient"] for k, found in enumerate(movies)}
    return check_agreement(pooled, each, slight=_SLIGHT * pooled.value, replicates=True)


def split_frames(
    survey: Survey, fit: MixtureFit, pooled: Quantity, units: ModelUnits
) -> list[FrameSplit]:
    """Refit on the crowded and the sparse half of the frames, and on the early and the late."""
    known: dict[bytes, MixtureEstimates] = {}
    # Near 0, a D that moves a molecule by a tenth of its error over the longest lag is slight too.
    still = 0.05 * fit.variances.min() / fit.sample.times.max() * units.coefficient
    points, splits = survey.everyone.sum(axis=2), []
    for names, first in _halves(fit):
        for periods in (first, ~first):
            if periods.tobytes() not in known:
                own = refit(survey.sample(fit.model.edges, periods=periods), fit)
                known[periods.tobytes()] = estimate(own if is_paired(own) else None, units)
        found = {names[0]: known[first.tobytes()], names[1]: known[(~first).tobytes()]}
        means = {name: each.quantities["coefficient"] for name, each in found.items()}
        verdict = check_agreement(pooled, means, slight=max(_SLIGHT * pooled.value, still))
        sizes = [int(points[half].sum()) for half in (first, ~first)]
        splits.append(FrameSplit(found, sizes, verdict, _differ_in_density(fit, first)))
    return splits


def _differ_in_density(fit: MixtureFit, first: Matrix) -> bool:
    sizes, pairs = fit.sample.sizes.sum(axis=2), fit.sample.chance.sum(axis=(2, 3, 4))
    sparse, dense = sorted(pairs[half].sum() / (sizes[half].sum() + 1) for half in (first, ~first))
    return bool(dense > _DENSER * sparse > 0)


def _halves(fit: MixtureFit) -> Iterator[tuple[tuple[str, str], Matrix]]:
    """The names of two halves, and by movie and period whether it is in the first."""
    sizes, pairs = fit.sample.sizes.sum(axis=2), fit.sample.chance.sum(axis=(2, 3, 4))
    if sizes.shape[1] < 2:
        return
    order = np.argsort(-pairs / sizes, axis=None)
    crowded = np.zeros(sizes.shape, bool)
    crowded.flat[order] = np.cumsum(sizes.flat[order]) - sizes.flat[order] / 2 < sizes.sum() / 2
    if _differ_in_density(fit, crowded):
        yield ("crowded", "sparse"), crowded
    early = np.arange(sizes.shape[1]) < sizes.shape[1] // 2
    yield ("early", "late"), np.tile(early, (len(sizes), 1))
