"""Checking a fit's assumptions against its links."""

import numpy as np

from unpaired._types import Indices, Vector
from unpaired.flow.law.estimation import LawFit

_AMBIGUOUS = 0.6  # the mean probability of a link, below which tracks mostly go wrong
_FEW_LINKED = 0.3
_POOR = 1 / 3  # of the usual rate of links
_LEAST_EXPECTED = 25  # links in a part of the movie, for its rate to mean anything
_NOTICEABLE = 0.08  # the share of the points that the poor parts hold
_POINTS_A_REGION, _MOST_HALVINGS = 60, 7  # of the field, into regions whose rates are compared


def cautions(estimate: LawFit, first_frame: int) -> list[str]:
    """What the user should know before trusting the fit."""
    movie, probabilities, linked = estimate.movie, estimate.links.probabilities, estimate.linked()
    said = []
    if not estimate.converged:
        said.append(
            f"the likelihood was still rising after {estimate.steps} steps, so the field may be "
            "incomplete. A shorter lag makes the fit easier."
        )
    if (mean := probabilities @ probabilities / probabilities.sum()) < _AMBIGUOUS:
        said.append(
            f"steps scatter so widely that a link is right only {mean:.0%} of the time. Do not "
            "rely on the tracks, and the covariance may be too low. Use a shorter lag if you can."
        )
    if linked.mean() < _FEW_LINKED:
        said.append(
            f"only {linked.mean():.0%} of the points have a partner, and the field describes only "
            "those. If the others are not ghosts or lost, use a shorter lag."
        )
    present = np.union1d(movie.frames, movie.frames + (movie.lag or 1))
    usual = np.gcd.reduce(present)
    if movie.lag is not None and (missing := present[-1] // usual + 1 - len(present)):
        first = present[np.argmax(np.diff(present) > usual)] + usual + first_frame
        said.append(
            f"frames are empty or missing, or have no frame a lag away: {missing} in all, first "
            f"{first}. No link crosses them."
        )
    staying = estimate.staying.prod(axis=0)
    sure = np.bincount(estimate.links.sources, probabilities**2, len(linked))
    depth = int(np.clip(np.log2(len(linked) / _POINTS_A_REGION), 0, _MOST_HALVINGS))
    if (poor := _poor(estimate.zones.of_sources(depth), sure, staying)).mean() > _NOTICEABLE:
        said.append(
            f"{poor.mean():.0%} of the points lie in regions where few are linked: they leave the "
            "field, or their motion was not found. The field there rests on little data; see the "
            "coverage map. A shorter lag may help."
        )
    if (poor := _poor(movie.source_batches, sure, staying)).any():
        frames = np.unique(movie.frames[movie.source_batches[poor]]) + first_frame
        listed = ", ".join(map(str, frames[:5])) + (", ..." if len(frames) > 5 else "")
        advice = "Check for a jump or a cut there"
        if len(np.unique(movie.groups)) > 1:
            advice += ", and fit movies with different flows one by one"
        said.append(
            f"few points are linked from {len(frames)} of the frames ({listed}), so the field "
            f"does not describe those steps. {advice}."
        )
    return said


def _poor(parts: Indices, linked: Vector, staying: Vector) -> Vector:
    """Whether each source lies in a part with far fewer links than the better parts have."""
    found, trials = np.bincount(parts, linked), np.bincount(parts, staying)
    usual = np.quantile(found[trials > 0] / trials[trials > 0], 0.75)
    return ((found < _POOR * usual * trials) & (usual * trials > _LEAST_EXPECTED))[parts]
