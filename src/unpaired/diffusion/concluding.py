"""From counted pairs to a conclusion: an explanation, and its estimates with all their doubt."""

from dataclasses import dataclass, field

import numpy as np

from unpaired._types import Vector
from unpaired.diffusion import cautions
from unpaired.diffusion.estimates import (
    MixtureEstimates,
    ModelUnits,
    apparent_rates,
    estimate,
    exponent_of,
    molecules_per_spot,
)
from unpaired.diffusion.limits import Visibility, visibility, with_hidden
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.misfit import FitTest, check_fit
from unpaired.diffusion.mixture.model import FLOOR, SPREAD
from unpaired.diffusion.mixture.selection import (
    Selection,
    choose,
    is_paired,
    toggled,
    unexplained,
    with_count,
    with_switching,
)
from unpaired.diffusion.mixture.spectrum import spectrum
from unpaired.diffusion.parts import (
    FrameSplit,
    each_movie,
    movies_agree,
    own_residuals,
    split_frames,
    within_movies,
)
from unpaired.diffusion.survey import Survey
from unpaired.inference.agreement import has_failed
from unpaired.inference.estimates import quantity
from unpaired.inference.rivals import spanning

_POOR = 2.5  # times the deviance of the right law
_CAMERA_MEMORY = 4  # frames, at most


@dataclass
class MixtureConclusion:
    """What `conclude` found. Without a `fit`, nothing pairs.

    Attributes:
        survey: the pairs that were used.
        movies: each movie's fit, or None where nothing pairs, and `by_movie` their estimates.
        averaged: whether estimates are means over the movies, which a pooled fit would misjudge.
        spectrum: rates, and their shares.
        ties: the other stories that the lags do not rule out.
        warnings: the misfit, if any, comes first.
    """

    survey: Survey
    found: MixtureEstimates
    movies: list[MixtureFit | None]
    by_movie: list[MixtureEstimates]
    fit: MixtureFit | None = None
    averaged: bool = False
    movies_differ: bool = False
    test: FitTest = field(default_factory=FitTest)
    misfit: str | None = None
    spectrum: tuple[Vector, Vector] = (np.zeros(0), np.zeros(0))
    visible: Visibility | None = None
    splits: list[FrameSplit] = field(default_factory=list)
    ties: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def conclude(
    survey: Survey, units: ModelUnits, count: int | None, seed: int | None, switching: bool = False
) -> MixtureConclusion:
    """Choose an explanation, with `count` populations and `switching` if given, and check it."""
    survey, pooled, spoilt = _explain(survey)
    movies = len(survey.pairs)
    if pooled is None:
        nothing = estimate(None, units)
        return MixtureConclusion(
            survey, nothing, [None] * movies, [nothing] * movies, warnings=[cautions.NO_PAIRING]
        )
    chosen, own = within_movies(survey, pooled)
    counted = chosen.fit.populations
    if count and (switching or count != counted):
        chosen = Selection((with_switching if switching else with_count)(pooled.fit, count))
        own = each_movie(survey, chosen.fit)
    fit, paired = chosen.fit, [each if is_paired(each) else None for each in own]

    found = estimate(fit, units)
    by_movie = [estimate(each, units) for each in paired] if movies > 1 else [found]
    differ = not movies_agree(found.quantities["coefficient"], by_movie).agree
    # One Gaussian for unlike movies leans towards the slow ones.
    averaged = differ and all(paired) and fit.populations < max(pooled.fit.populations, 2)
    found = estimate(fit, units, own) if averaged else found
    rivals = [estimate(rival, units) for rival in chosen.rivals]
    found = found.spanning(rivals)
    if fit.populations > 1 and fit.sample.distinct_times > 1 and not fit.free[SPREAD]:
        # No real errors are all alike, and those that are not take steps from the slow populations.
        uneven = estimate(toggled(fit, "uneven errors").maximised(), units)
        found = found.spanning([uneven])
    if fit.sample.distinct_times > 2:
        anomalous = fit if "anomalous" in fit.model.terms else toggled(fit, "anomalous").maximised()
        found.quantities["exponent"] = exponent_of(anomalous)

    test = check_fit(fit, own_residuals(fit, own))
    if test.fault and counted > fit.populations and not switching:
        test = test._replace(fault="populations")
    elif test.fault and fit.sample.known.focal_depth:
        freed = toggled(fit, "focus").maximised()
        if not check_fit(freed, own_residuals(freed, each_movie(survey, freed))).fault:
            test = test._replace(fault="depth")
    said = [cautions.misfit_text(test)]
    if "focus" in fit.model.terms:
        said.append(cautions.focus_text(fit, units))
    misfit = next(filter(None, said), None)
    blurred = "blur" in fit.model.terms and not spoilt
    motion = cautions.other_motion(fit, found, survey.boxes)
    said.append(motion or (cautions.blur_text(fit) if blurred else None))
    said += [cautions.short_lags_text(spoilt)] if spoilt else []
    said += cautions.doubts(fit, len(set(survey.plan.frames.lags)))
    ties = list(cautions.ties(chosen, units, survey.recording.step))[:2]
    said += [text for text, serious in ties if serious]

    mean = found.quantities["coefficient"]
    splits = split_frames(survey, fit, mean, units)
    said += [cautions.split_text(split) for split in splits if not split.agreement.agree][:1]
    verdicts = [split.agreement for split in splits]
    verdicts += [each for each in [movies_agree(mean, by_movie)] if each.outside]
    richer = None if count else _richer(chosen)
    grid, shares = _spectrum(richer or pooled.fit, seed)
    means = [each.widened for each in verdicts]
    if not count and fit.populations > 1:  # the spectrum is the rival with any number of them
        means.append(quantity(*[grid @ shares * units.coefficient] * 3))
    found.quantities["coefficient"] = spanning(mean, means)
    if richer:  # the mean claims no number of populations
        value = rivals[0].quantities["coefficient"].value
        found.quantities["coefficient"] = found.quantities["coefficient"]._replace(value=value)
        ties.append((cautions.richer_text(richer, units), False))
    said.append(cautions.FAILED if has_failed(found.quantities["coefficient"]) else None)
    visible = visibility(fit)
    if visible.doubtful:
        found = with_hidden(found, visible.room)
        said.append(cautions.hidden_text(visible, units))

    return MixtureConclusion(
        survey,
        found,
        paired,
        by_movie,
        fit,
        averaged,
        differ,
        test,
        misfit,
        (grid, shares),
        visible,
        splits,
        [text for text, _ in ties],
        list(filter(None, said)),
    )


def _explain(survey: Survey) -> tuple[Survey, Selection | None, int]:
    """Choose an explanation. Also returns the last lag that the camera spoils, or 0.

    Populations last. If none explain the shortest lags, and fewer explain the others well, those
    lags are left out. What such a camera keeps of each frame is blur in the others.
    """
    chosen, step = choose(survey.samples()), survey.recording.step
    lags = np.unique(survey.plan.frames.lags)
    if chosen is None or unexplained(chosen.fit) < _POOR or lags[0] > step:
        return survey, chosen, 0
    for last in sorted({lags[0], lags[lags <= _CAMERA_MEMORY * step][-1]}):
        if np.count_nonzero(lags > last) > 1:
            later = survey.beyond(last)
            other = choose(later.samples())
            simpler = other and other.fit.populations < chosen.fit.populations
            if other and simpler and unexplained(other.fit) < _POOR:
                if not (other.fit.parameters[FLOOR] or "blur" in other.fit.model.terms):
                    other = other._replace(fit=toggled(other.fit, "blur").maximised())
                return later, other, int(last)
    return survey, chosen, 0


def _richer(chosen: Selection) -> MixtureFit | None:
    """The best of all explanations, if it differs by a population that is not quite established."""
    best, fit = chosen.favourite, chosen.fit
    if best and best.model.claims == fit.model.claims and best.populations > fit.populations:
        return None if best.at_its_widest else best
    return None


def _spectrum(fit: MixtureFit, seed: int | None) -> tuple[Vector, Vector]:
    """Like the populations' shares, it counts molecules and not spots."""
    rates = apparent_rates(fit, fit.parameters)
    grid, shares = spectrum(fit, rates, seed)
    if fit.populations > 1:
        shares[grid < rates[1] / 4] *= molecules_per_spot(fit, fit.parameters[None])
    return grid, shares / shares.sum()
