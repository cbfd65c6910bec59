"""Intervals for the partners' law, and its test of fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import lengths_of
from unpaired.colocalization.pairs.distances import LawSearch
from unpaired.colocalization.pairs.partners import PartnerLaw
from unpaired.inference.estimates import Quantity, quantity
from unpaired.inference.misfit import (
    Contrasts,
    Misfit,
    find_misfit,
    smooth_patterns,
    stretches,
)
from unpaired.inference.patches import totals_by
from unpaired.inference.sandwich import critical, influences, margin, slopes_of

_FEWEST_PAIRS = 30  # for a test of fit
_SLIGHT = 0.1  # a misfit that moves a smaller share of the pairs, or of their variance

_PLACE = (
    "the offset differs from place to place, in a way that no turn, scale or shear explains. That "
    "inflates the distance and the error. Register the channels on beads"
)
_IMAGE = "the offset differs from image to image. Register each image, or analyse them one by one"
_DIRECTION = (
    "partners lie further apart along one direction, as with aligned structures or drift, so a "
    "distance in a random direction is only a summary"
)
_LENGTHS = "the distances are spread out, or the localization errors differ widely"


class LawUncertainty:
    """The sandwich over patches about a fitted law, never tighter than the curvature allows.

    `chance_error` is the relative standard error of the level of chance, which is an estimate too.
    """

    def __init__(self, search: LawSearch, law: PartnerLaw, chance_error: float):
        self.problem, self.at, bounds = search.problem(law)
        problem, at = self.problem, self.at
        self.law, self.patches, self.sizes = (
            problem.law(at),
            search.patches,
            np.bincount(search.patches),
        )
        self.count, self.independent = len(self.sizes), search.neighbours.count / search.recurrence
        problem.cover(at)
        self.scores = problem.total_and_scores(at)[1]
        gradient = self.scores.sum(axis=1)
        nudges = np.minimum(0.1 / (np.linalg.norm(self.scores, axis=1) + 1e-12), 0.01)
        # A parameter that rests on a bound is taken as known.
        self.free = free = np.flatnonzero(
            (at - nudges > bounds[:, 0]) & (at + nudges < bounds[:, 1])
        )

        def change(parameters: Vector) -> Vector:
            return (problem.total_and_scores(parameters)[1].sum(axis=1) - gradient)[free]

        curvature = np.array([-change(at + np.diag(nudges)[k]) / nudges[k] for k in free])
        curvature = curvature.reshape(len(free), len(free))
        scales, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        scales = np.maximum(np.abs(scales), 1e-3)
        self.inverse = axes / scales @ axes.T
        sums = totals_by(self.patches, self.scores[free], self.count).T
        self.influences, self.effective = influences(axes * scales @ axes.T, sums, self.sizes)
        problem.near.chance[:] *= 1.01
        self.by_chance = self.inverse @ change(at + 1e-12) * chance_error / 0.01
        problem.near.chance[:] /= 1.01

    def half_width(self, pick: Callable[[PartnerLaw], Any]) -> Any:
        """Half the 95% interval of any function of the law."""
        slopes = slopes_of(lambda at: np.asarray(pick(self.problem.law(at))), self.at, 1e-6)
        shape, normal = slopes.shape[1:], critical(np.inf)
        slopes = slopes.reshape(len(slopes), -1)[self.free]
        sandwich = margin(self.influences @ slopes, self.effective)
        curved = normal * np.sqrt(np.sum(self.inverse @ slopes * slopes, axis=0))
        return np.hypot(np.maximum(sandwich, curved), normal * self.by_chance @ slopes).reshape(
            shape
        )

    def of_warp(self, pick: Callable[[PartnerLaw], Any]) -> Quantity:
        """A function of the warp. If the law has none, it is one step of scoring away from none."""
        if self.law.registered:
            return self.signed(pick)
        rows = np.r_[self.free, len(self.at) + np.arange(-4, 0)]
        scores = self.scores[rows]
        information = scores @ scores.T + 1e-6 * np.eye(len(rows))
        inverse = np.linalg.inv(information)
        slopes = slopes_of(lambda at: np.asarray(pick(self.problem.law(at))), self.at, 1e-6)[rows]
        pulls, count = influences(
            information, totals_by(self.patches, scores, self.count).T, self.sizes
        )
        curved = critical(np.inf) * np.sqrt(np.sum(inverse @ slopes * slopes, axis=0))
        half = np.maximum(margin(pulls @ slopes, count), curved)
        value = pick(self.law) + scores.sum(axis=1) @ inverse @ slopes
        return quantity(value, value - half, value + half)

    def signed(self, pick: Callable[[PartnerLaw], Any]) -> Quantity:
        """An estimate that can have either sign."""
        value, half = pick(self.law), self.half_width(pick)
        return quantity(value, value - half, value + half)

    def positive(self, pick: Callable[[PartnerLaw], Any]) -> Quantity:
        """An estimate whose logarithm is nearly normal."""
        value, ratio = (
            pick(self.law),
            np.minimum(self.half_width(lambda law: np.log(pick(law))), 50),
        )
        return quantity(value, value * np.exp(-ratio), value * np.exp(ratio))

    def distance(self, pick: Callable[[PartnerLaw], Any]) -> Quantity:
        """A short distance shows only as its fourth power, which is then nearly normal."""
        unit = self.problem.unit
        ends = self.signed(lambda law: (pick(law) / unit) ** 4)
        return quantity(*(unit * np.maximum(end, 0) ** 0.25 for end in ends))

    def paired(self) -> Quantity:
        """The paired share. Where all are paired, 3 in n could still be single."""
        value, low, high = self.signed(lambda law: law.paired)
        if value > 1 - 0.2 / self.problem.neighbours.count:
            value, high = 1.0, 1.0
        return quantity(*np.clip([value, min(low, 1 - 3 / self.independent), high], 0, 1))

    def misfit(self, places: Matrix, images: Indices, gridded: bool) -> Misfit:
        """Test the law. Under it, functions of mean 0 sum to about 0 over the likely pairs."""
        law, problem = self.law, self.problem
        _, weights, slopes = problem.posterior(law)
        near, chances = problem.near, weights * slopes
        if (pairs := chances.sum()) * self.independent < _FEWEST_PAIRS * near.count:
            return Misfit()
        unwarped = near.unwarped(law)
        steps = (unwarped - law.offset)[:, :2]
        white = steps / np.sqrt(chances @ lengths_of(steps) ** 2 / pairs / steps.shape[1])

        active, sources = np.unique(near.sources, return_inverse=True)
        scores, places, images = self.scores[self.free], places[active], images[active]
        inverse, score_sums = (
            np.linalg.pinv(scores @ scores.T),
            totals_by(self.patches, scores, self.count),
        )

        def by_source(rows: Matrix) -> Matrix:
            return totals_by(sources, chances * rows, len(active))

        def contrasts(cause: str, rows: Matrix, least: float) -> Contrasts:
            """Net of the regression on the scores, which the fit has set to zero."""
            cross = rows @ scores[:, active].T
            sums = totals_by(self.patches[active], rows, self.count) - cross @ inverse @ score_sums
            variances = np.square(rows).sum(axis=1) - (cross @ inverse * cross).sum(axis=1)
            return Contrasts(cause, sums, least * pairs, variances)

        # Each source's pull on the offset, which ignores the direction of a distance.
        means, paired = self.scores[1 : 1 + steps.shape[1], active], np.bincount(sources, chances)
        means = means / np.sqrt(np.square(means).sum() / pairs / len(means))
        patterns = smooth_patterns(places[:, :2], paired)[:, None] * means
        suspects = [contrasts(_PLACE, patterns.reshape(-1, len(active)), np.sqrt(_SLIGHT))]
        # A distance far above the error is measured well whatever its directions.
        if steps.shape[1] > 1 and law.distances.max() < 4 * law.errors[0]:
            suspects.append(contrasts(_DIRECTION, by_source(stretches(white)), _SLIGHT))
        if not gridded:
            variances = near.error_variances(law)
            own = law.density(unwarped, variances)
            narrow = law._replace(errors=law.errors / 2, tail=0.0).density(
                unwarped, None if variances is None else variances / 4
            )
            suspects.append(contrasts(_LENGTHS, by_source((narrow / own - 1)[None]), 2 * _SLIGHT))
        if images.max() > 0:  # the halves of an image agree on its own offset only if it has one
            halves = totals_by(
                2 * images + self._halves(places, images), means, 2 * images.max() + 2
            )
            counts = np.bincount(images, paired) + 1
            agreement = (halves[:, ::2] * halves[:, 1::2]).mean(axis=0) * 4 / counts
            # Without such offsets, each image's term has the variance 4 / axes.
            variance = 4 * len(counts) / len(means) * (near.count / self.independent) ** 2
            suspects.append(
                Contrasts(
                    _IMAGE, agreement.sum(keepdims=True)[None], _SLIGHT * pairs, variance, False
                )
            )
        return find_misfit(suspects, max(self.count, 2))

    @staticmethod
    def _halves(places: Matrix, images: Indices) -> Indices:
        middles = np.bincount(images, places[:, 0]) / np.maximum(np.bincount(images), 1)
        return (places[:, 0] > middles[images]).astype(int)
