"""Warnings about a fit, each with the cause that the data support and its remedy."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._digits import interval_text
from unpaired.diffusion.estimates import MixtureEstimates, ModelUnits
from unpaired.diffusion.limits import STRETCH, Visibility, longer_would_tell
from unpaired.diffusion.mixture import model as at
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.misfit import FitTest
from unpaired.diffusion.mixture.model import Explanation
from unpaired.diffusion.mixture.selection import Selection, denies
from unpaired.diffusion.mixture.uncertainty import margins
from unpaired.diffusion.parts import FrameSplit
from unpaired.inference.estimates import p_text

_FEW_PAIRS = 80
_MIXED = 0.15  # of the field's longest side, for the shortest steps
_BALLISTIC = 1.4  # an exponent that motion blur cannot feign
_MOST_SEEN = 1.3  # times, which no wrong guess at the edges explains
_SHIFTED = 0.1  # a change in a population's share that is worth naming
_FAULTS = {
    "populations": advice(
        "there are more populations than were asked for. Let ",
        Option("model", "auto"),
        " count them",
    ),
    "depth": advice(
        "fast and slow particles are not lost at the rates that the focal depth implies. Check ",
        Option("focal_depth"),
        ", which is in the unit of the result's lengths",
    ),
    "number": "particles are lost and found again in a way that neither bleaching, blinking nor "
    "the focus explains. The coefficients suffer less from that than the half-life",
    "growth": "steps grow with time as in none of the kinds of motion that were tried, so D is an "
    "average over these lags. If the particles are carried along, the flow command measures that",
    "shape": "steps are spread as in none of the kinds of motion that were tried, as with a range "
    "of coefficients. Read the spectrum",
}
FAILED = (
    "the interval of D has no width, so the fit has failed, as when positions are copied from "
    "frame to frame. Check that the file holds localizations."
)
NO_PAIRING = (
    "no pairing was found, so the data cannot determine the steps and their intervals are "
    "unbounded. Use shorter lags, sparser labelling or more frames."
)


def story(model: Explanation) -> str:
    """An explanation in a few words."""
    count = len(model.kinds)
    text = f"{count} populations" if count > 1 else "one population"
    words = {"switching": "switching", "anomalous": "an anomalous exponent"}
    words |= {"confined": "confinement", "directed": "directed motion"}
    if model.claims:
        return f"{text} with {' and '.join(words[claim] for claim in dict.fromkeys(model.claims))}"
    errors = " with uneven errors" * ("uneven errors" in model.terms)
    return text.replace(" ", " free ") + errors


def misfit_text(test: FitTest) -> str | None:
    """Why the test of fit failed, if it did."""
    if test.fault is None:
        return None
    return advice(
        f"the model does not describe the pairs ({p_text(test.p_value)}; {test.share:.0%} of them "
        "are misplaced), so the intervals are too narrow. Most likely ",
        _FAULTS[test.fault],
        ".",
    )


def focus_text(fit: MixtureFit, units: ModelUnits) -> str:
    """That the depth of focus had to be fitted."""
    depth = float(f"{units.length / max(fit.parameters[at.FOCUS], 1e-9):.2g}")
    return advice(
        "the model does not describe the pairs without a focal slab: fast particles are lost "
        f"sooner than slow ones. A depth of {depth:g} was fitted. Give the true one, as in ",
        Option("focal_depth", float(f"{depth:.1g}")),
        ".",
    )


def ties(chosen: Selection, units: ModelUnits, step: int) -> Iterator[tuple[str, bool]]:
    """Each other story that the lags do not rule out, and whether that deserves a warning."""
    fit, told = chosen.rivals[0] if chosen.lost else chosen.fit, set()
    for rival in chosen.rivals:
        key = rival.populations, rival.model.claims
        denied, bolder = denies(rival.model, fit.model), denies(fit.model, rival.model)
        hinted = bolder and rival.model.claims and rival is chosen.favourite
        if not (denied or hinted) or key in told:
            continue
        if chosen.lost and set(fit.model.claims) <= set(rival.model.claims):
            continue
        told.add(key)
        if longer_would_tell(fit, rival):
            lags = [
                step * round(lag) for lag in np.geomspace(1, STRETCH * fit.sample.lags.max(), 6)
            ]
            remedy = advice("Longer lags would, as in ", Option("lags", sorted(set(lags))), ".")
        else:
            shorter = fit.sample.times.min() * units.time / STRETCH
            remedy = advice(f"A movie with a frame time of {shorter:.2g} would.")
        text = f"these lags cannot tell {story(fit.model)} from {story(rival.model)}. "
        if chosen.lost:
            text = f"free diffusion does not explain the steps, but {text}"
        if any("switching" in each.model.terms for each in {fit, rival} - {chosen.fit}):
            known = " If the molecules are known to switch, ", Option("model", "switching")
            remedy = remedy + advice(*known, " gives the rates.")
        serious = chosen.lost or bool(fit.model.claims) or rival in chosen.better
        yield text + remedy, denied and serious


def richer_text(fit: MixtureFit, units: ModelUnits) -> str:
    """That one more population fits better, but not decisively."""
    each = ", ".join(f"{rate:.2g}" for rate in fit.model.rates(fit.parameters) * units.coefficient)
    return (
        f"{fit.populations} populations, with D = {each}, fit better but not decisively. The mean "
        "D is theirs. More frames would settle it."
    )


def other_motion(fit: MixtureFit, found: MixtureEstimates, boxes: np.ndarray) -> str | None:
    """Why diffusion is the wrong description, even if a law fits."""
    shortest = fit.variances[: fit.populations].min()
    spread = max(np.sqrt(max(shortest, 0)), 2.5 * np.sqrt(fit.parameters[at.FLOOR]))
    if spread > _MIXED * np.median(boxes.max(axis=1)):
        return (
            "points cross much of the field between frames, so D and the localization error mean "
            "little. The fit command describes such motion."
        )
    anomalous = "anomalous" in fit.model.terms
    running = sum(own["share"].value for own in found.populations if "speed" in own)
    carried = running > 0.5 and fit.model.kinds.count("directed") > 1
    if carried or (anomalous and found.quantities["exponent"].low > _BALLISTIC):
        return (
            "particles keep their directions, as in a flow or in swimming, so D grows with the lag "
            "and describes them badly. The flow command measures a flow."
        )
    if anomalous and fit.populations > 1:
        return (
            "steps are mixed and do not grow as in free diffusion, so the populations need not be "
            "real. Read them as a range of speeds."
        )
    return None


def blur_text(fit: MixtureFit) -> str:
    """That the mean squared displacement starts below zero."""
    if fit.sample.known.exposure is not None:
        return (
            "the mean squared displacement extrapolates further below zero than the exposure "
            "explains, as when the camera keeps part of each frame, so more blur was fitted and "
            "the localization error is not well determined."
        )
    effect = "a blur was fitted"
    if fit.populations == 1:
        effect = "the data cannot determine the localization error"
    return advice(
        f"the mean squared displacement extrapolates below zero, as with motion blur, so {effect}. "
        "Give the exposure time as ",
        Option("exposure"),
        ".",
    )


def short_lags_text(last: int) -> str:
    """That the shortest lags were left out."""
    return (
        f"no explanation fits the steps up to lag {last}, while a simpler one fits the longer "
        "ones, as when the camera or a video codec keeps part of each frame. So only those were "
        "used, and they hardly determine the localization error."
    )


def doubts(fit: MixtureFit, lags: int) -> Iterator[str]:
    """What the lags, the number of steps or the search leave open."""
    sample = fit.sample
    if sample.distinct_times == 1:
        yield (
            "one lag cannot determine the localization error, the bleaching or the exponent, so "
            "the diffusion coefficient assumes no error. Give several lags."
        )
    (seen,), (half,) = margins(fit, lambda batch: batch[:, at.AMPLITUDES].sum(1, keepdims=True))
    if seen - half > _MOST_SEEN and sample.known.paired_fraction is None:
        yield (
            "the focal depth would lose far more particles than are lost. Give it in the unit of "
            "the result's lengths."
            if sample.known.focal_depth
            else f"each point seems to be seen again {seen:.1f} times in a frame, as when rows are "
            "repeated or molecules move in groups. Remove any repeats."
        )
    if (pairs := fit.own.sum(axis=1).max()) < _FEW_PAIRS:
        yield (
            f"only about {pairs:.0f} steps were seen. That is too few to test the model, or to "
            "tell different particles apart, such as stuck ones. Add frames or movies."
        )
    if sample.distinct_times == 2 and lags == 2:
        yield "two lags cannot determine the anomalous exponent. Give three or more."
    if fit.blurs_states:
        yield (
            "the states exchange several times within the shortest lag, so their rates are lower "
            "bounds and their coefficients too alike. Use a shorter frame time."
        )
    if "switching" in fit.model.terms and sample.distinct_times < 3:
        yield "under three lags cannot determine the rates of switching. Give more."
    if fit.at_its_widest:
        yield (
            "the fastest steps are as long as the cells or the search for pairs, so their "
            "coefficient is a lower bound. Use shorter lags or sparser labelling."
        )
    elif not fit.converged:
        yield advice(
            "the fit did not converge. Fix the number of populations, as in ",
            Option("populations", fit.populations),
            ".",
        )


def hidden_text(visible: Visibility, units: ModelUnits) -> str:
    """That crowding could hide fast molecules."""
    return (
        "the movie is so crowded that molecules with D above "
        f"{visible.rate * units.coefficient:.2g} would not show, and {visible.room:.0%} of the "
        "points are not seen again. They may be false or missed spots, or such fast molecules; the "
        "intervals of the shares and of the mean D allow for that. Use sparser labelling or "
        "shorter frames."
    )


def split_text(split: FrameSplit) -> str:
    """That two halves of the frames differ, and in what."""
    (first, one), (second, other) = split.estimates.items()
    means = [interval_text(*each.quantities["coefficient"]) for each in (one, other)]
    text = f"the mean D is {means[0]} in the {first} frames, but {means[1]} in the {second} ones"
    if not split.agreement.differ:
        return f"{text}, and the fit to all frames lies outside both. Its interval spans them."
    slow = [each.populations[0]["share"].value for each in (one, other)]
    cause = "The coefficients themselves differ"
    if abs(slow[0] - slow[1]) > _SHIFTED:
        cause = f"The slowest population holds {slow[0]:.0%} and {slow[1]:.0%} of them"
    reason = "the sample changes, or one population bleaches sooner"
    if split.denser:
        reason = f"many spots merge in the more crowded half, or {reason}"
    return f"{text}. {cause}, as when {reason}. The interval spans both halves."


def frozen_text(spots: pd.DataFrame) -> str:
    """That hot pixels were left out."""
    place = ", ".join(f"{value:g}" for value in spots.iloc[spots["points"].argmax(), 1:-1])
    many = len(spots) > 1
    return (
        f"{len(spots)} spot{'s recur' if many else ' recurs'} at exactly one place, as hot pixels "
        f"do, such as at ({place}). {'Their' if many else 'Its'} {spots['points'].sum():,} points "
        "were left out."
    )
