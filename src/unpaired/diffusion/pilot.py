"""What a rough fit of the first lags decides: further lags, weights and the background."""

from dataclasses import replace

import numpy as np

from unpaired._types import Matrix
from unpaired.diffusion.counting.background import ring_convolution
from unpaired.diffusion.mixture import model as at
from unpaired.diffusion.mixture.fit import MixtureFit, started
from unpaired.diffusion.mixture.model import Explanation
from unpaired.diffusion.mixture.spectrum import starts
from unpaired.diffusion.survey import Survey
from unpaired.inference.misfit import Contrasts, find_misfit
from unpaired.inference.sandwich import critical, widest_margin

_LONGEST, _LONGEST_IF_SLOW = 20, 100  # usual steps; drift and the like spoil longer lags
_LAG_RATIO = 1.45  # closer lags hold nearly the same pairs
_MORE_LAGS = 4
_USEFUL = 2.0  # lifetimes, after which too few particles are left to tell much
_GONE = 5.0  # lifetimes, after which hardly any is
_PLENTY = 100_000  # unrelated pairs, which fix the background well enough
_MOST_PASSES = 12  # over the movie, in search of them
_ALIKE = 0.03  # of the background: a mismatch that is outweighed by having more pairs
_FURTHEST = 0.3  # of a movie; frames at twice that distance wrap round to near ones
_PAST_A_STEP = 5.0  # standard deviations


def settle(survey: Survey, more_lags: bool = False) -> Survey:
    """Complete a survey with what a rough fit says of the steps and the bleaching."""
    recording, sample = survey.recording, survey.sample(survey.edges[0])
    peaks = starts(sample)[:2]
    if not peaks:
        return survey
    model = Explanation(("free",) * len(peaks), frozenset(), survey.edges[0])
    rough, ends = started(sample, model, peaks[-1]).maximised(), recording.movie_starts
    length = (
        np.median(recording.frames[ends[1:] - 1] - recording.frames[ends[:-1]]) / recording.step
    )
    if more_lags and (lags := _further_lags(rough, length, recording.step)):
        frames = recording.pair(lags)
        if len(frames.lags):
            pairs, sources = survey.count(frames[:3])
            survey = replace(
                survey,
                plan=survey.plan._replace(frames=survey.plan.frames.joined(frames)),
                pairs=np.concatenate([survey.pairs, pairs], axis=3),
                sources=np.concatenate([survey.sources, sources], axis=3),
            )
    gone = _GONE / max(rough.parameters[at.DECAY], 1e-12) / length
    survey = replace(survey, renewed=bool(gone < 1))
    if recording.linked:
        return replace(survey, fleeting=bool(gone < _FURTHEST))
    frames = survey.plan.frames
    longer = replace(sample, times=frames.times, lags=frames.lags / recording.step)
    later = replace(rough, sample=replace(longer, sources=survey.sources))
    laws = zip(later.variances.T, later.seen.T, strict=True)
    convolution = np.array([ring_convolution(survey.rings, *law) for law in laws])
    survey = replace(survey, convolution=convolution, weights=_weights(rough))
    if gone > _FURTHEST:
        return survey
    floor, slowest = rough.parameters[at.FLOOR], rough.variances.min()
    stuck = slowest if slowest < 2 * floor else 0.0
    far = _far_pairs(survey, min(2 * gone, _FURTHEST))
    cause = _unlike_frames(survey, far, stuck)
    if cause:
        return replace(survey, fleeting=cause == "the cell moves")
    return replace(survey, fleeting=True, far=far, stuck=stuck)


def _weights(rough: MixtureFit) -> Matrix:
    """By movie and period, 1 / (1 + the chance pairs for each true one of the fastest particles).

    That is the inverse of the variance which each point adds, so sparse frames count for more.
    """
    sample, first = rough.sample, rough.sample.times.argmin()
    own = sample.own_pairs(rough.model, rough.parameters[None], rough.populations - 1)[0][0, first]
    points = sample.sources[..., first].sum(axis=2) + 1e-9
    chance = sample.chance[..., first, :].sum(axis=2) @ own / points / (own @ own + 1e-100)
    weights = 1 / (1 + np.maximum(chance, 0))
    # So scaled, a weighted count has about Poisson's variance.
    return weights * ((weights * points).sum(1) / (weights**2 * points).sum(1))[:, None]


def _further_lags(rough: MixtureFit, length: float, step: int) -> list[int]:
    """Up to where particles are still there and still near. Very slow ones get longer lags."""
    last, rates = rough.sample.lags.max(), rough.model.rates(rough.parameters) + 1e-100
    beyond_error = 10 * rough.parameters[at.FLOOR] / rates.max()
    longest = min(
        np.clip(beyond_error, _LONGEST, _LONGEST_IF_SLOW),
        _USEFUL / max(rough.parameters[at.DECAY], 1e-12),
        at.WIDEST / 2 / rates.min(),
        length / 4,
    )
    count = min(round(np.log(max(longest / last, 1)) / np.log(_LAG_RATIO)), _MORE_LAGS)
    lags = np.unique(np.rint(np.geomspace(last, max(longest, last), count + 1)))
    return [step * int(lag) for lag in lags[1:]]


def _far_pairs(survey: Survey, share: float) -> Matrix:
    """Pairs between clouds that are about this share of their movie apart, or a little more."""
    recording = survey.recording
    clouds, ends = np.arange(len(recording.sizes)), recording.movie_starts
    first, count = ends[:-1][recording.movie], np.diff(ends)[recording.movie]
    passes = int(np.clip(_PLENTY / (survey.within.sum() + len(recording.points)), 1, _MOST_PASSES))
    shares = np.linspace(share, 1.6 * share, passes)[:, None]
    after = (first + (clouds - first + np.ceil(shares * count).astype(np.int64)) % count).ravel()
    before = np.tile(clouds, passes)
    before, after = before[before != after], after[before != after]
    return survey.count((before, after, 0 * after))[0][..., 0, :]


def _unlike_frames(survey: Survey, far: Matrix, stuck: float) -> str | None:
    """Why the far pairs lie at other distances than those within frames, if they do.

    The contrasts are the pairs up to each ring. The hole is left out with its rim, which chains of
    merged spots empty too. So are the steps of stuck particles.
    """
    radii = survey.rings.radii
    used = radii > max(2 * radii[survey.in_hole].max(initial=0), _PAST_A_STEP * np.sqrt(stuck))
    if used.sum() < 2:
        return None
    near, apart = (np.cumsum(each[..., used], axis=-1) for each in (survey.within, far))
    totals = [each[..., -1:].sum(axis=2, keepdims=True) for each in (near, apart)]
    apart *= totals[0] / np.maximum(totals[1], 1)  # each period has its own density
    excess, sums = (apart - near) * (totals[1] > 0), near.sum(axis=(0, 1, 2))
    errors = widest_margin(excess, near[..., -1] + 1e-9) / critical(np.inf)
    least, variances = _ALIKE * sums, np.maximum(errors**2, 2 * sums + 2)
    excess = excess.reshape(-1, used.sum()).T
    causes = {"particles return": excess, "the cell moves": -excess}
    suspects = [Contrasts(cause, rows, least, variances, False) for cause, rows in causes.items()]
    return find_misfit(suspects, max(int(np.count_nonzero(near[..., -1])), 2)).cause
