"""A displacement law at each lag, beside the fit over all lags."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from unpaired._advice import Option, advice
from unpaired._errors import warn
from unpaired._progress import Progress, silent
from unpaired._types import Matrix, Vector
from unpaired.data.batches import Batches
from unpaired.diffusion.counting.recording import Recording
from unpaired.diffusion.counting.tally import shifts_of
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.model import FLOOR
from unpaired.diffusion.mixture.uncertainty import margins
from unpaired.diffusion.survey import Survey
from unpaired.displacement.fitting import fit_law
from unpaired.displacement.law import DisplacementLaw
from unpaired.geometry.spaces import Box, Space
from unpaired.inference.estimates import quantity


class SingleLags(NamedTuple):
    """All that is needed to fit each lag on its own, once its law is asked for."""

    recording: Recording
    path: Matrix
    lags: list[int]
    space: Space
    model: str
    populations: int
    paired_fraction: float | None
    edges: str

    def fit(self, progress: Progress = silent) -> dict[int, DisplacementLaw]:
        """Each law keeps the steady drift as its own. The rest of the stage's path is removed."""
        recording, field = self.recording, self.recording.field
        instant = recording.instant[recording.cloud]
        points = recording.points - self._unsteady()[instant]
        if isinstance(self.space, Box):
            points = np.clip(points, field.low, field.low + field.size)
        table = pd.DataFrame(points, columns=list("xyz"[: points.shape[1]])).assign(
            frame=recording.frames[instant], group=recording.series[recording.cloud]
        )
        laws, hint = {}, 0.0
        for number, lag in enumerate(self.lags):
            progress("Fitting each lag", number / len(self.lags))
            laws[lag] = fit_law(
                Batches.from_frames(table, lag, group="group"),
                self.space,
                "gaussian" if self.model == "auto" else self.model,
                self.paired_fraction,
                self.edges,
                max(self.populations, 2),
                quiet=True,
                hint=hint,
            ).law
            hint = float(np.max(laws[lag].sigma))
        progress("Fitting each lag", 1.0)
        for (early, first), (late, second) in pairwise(laws.items()):
            if second.interval("msd")[1] < first.interval("msd")[0] / 2:
                warn(
                    advice(
                        f"fitted on their own, steps are much shorter at lag {late} than at lag "
                        f"{early}, so those laws follow different particles, such as stuck ones. "
                        "Fix the share that is seen again, as in ",
                        Option("paired_fraction", 1),
                        ".",
                    )
                )
        return laws

    def _unsteady(self) -> Matrix:
        recording = self.recording
        first, last = recording.movie_starts[:-1], recording.movie_starts[1:] - 1
        elapsed = recording.frames - recording.frames[first][recording.movie]
        velocity = self.path[last].sum(axis=0) / elapsed[last].sum()
        unsteady = self.path - np.outer(elapsed, velocity)
        return unsteady * (recording.pitch < 0.1 * np.abs(np.diff(unsteady, axis=0)).max())


def mixture_laws(
    survey: Survey, fit: MixtureFit, spans: pd.DataFrame, lags: list[int]
) -> dict[int, DisplacementLaw]:
    """The populations of `fit` at each lag, scaled to that lag's own row of `spans`.

    One lag alone cannot tell several populations apart as well, and takes far longer to try.
    """
    recording, frames, laws = survey.recording, survey.plan.frames, {}
    dimension, seen = len(survey.window.axes), frames.after >= 0
    shifts = shifts_of(recording, survey.plan.path, frames.before[seen], frames.after[seen])
    edges = fit.model.edges.replace("outline", "walls")
    for lag in lags:
        sources = fit.sample.totals[1] * (frames.lags == lag)
        row = spans.T @ (sources / sources.sum())
        msd, paired = (row[[name, f"{name}_low", f"{name}_high"]] for name in ("msd", "seen"))
        values, halves = margins(fit, partial(_components, fit, sources))
        sigmas, shares = np.split(np.maximum([values, values - halves, values + halves], 0), 2, 1)
        sigmas *= survey.window.reach * np.sqrt(row["msd"] / row["msd_fitted"])
        drift = shifts[frames.lags[frames.span[seen]] == lag].mean(axis=0)
        steps = row["seen"] * sources.sum() * recording.step / lag  # that do not overlap
        half = 2 * np.sqrt(row["msd"] / dimension / max(steps, 1))
        quantities = {
            "sigma": quantity(*np.sqrt(msd / dimension)),
            "drift": quantity(drift, drift - half, drift + half),
            "msd": quantity(*msd),
            "paired_fraction": quantity(*paired.clip(upper=1)),
            "sigmas": quantity(*sigmas),
            "shares": quantity(*shares.clip(max=1)),
        }
        score = 2 * row["seen"] / max(row["seen_high"] - row["seen"], 1e-9)
        laws[lag] = DisplacementLaw(
            quantities,
            "mixture",
            float(ndtr(-min(score, 35))),
            fit.converged,
            edges,
            _background_width(survey),
            partial(_density, drift, shares[0], np.maximum(sigmas[0], 1e-6 * survey.window.reach)),
            _profile(survey, fit, sources),
        )
    return laws


def _components(fit: MixtureFit, sources: Vector, parameters: Matrix) -> Matrix:
    """The σ of each part of the motion, then its share, over the spans with these sources."""
    parts = fit.sample.motion(fit.model, parameters)
    seen = np.column_stack([part.weights.sum(axis=2) @ sources for part in parts]) + 1e-300
    sums = np.column_stack([(part.weights * part.variances).sum(2) @ sources for part in parts])
    variances = np.maximum(parameters[:, [FLOOR]] + sums / seen, 0)
    return np.c_[np.sqrt(variances), seen / seen.sum(axis=1, keepdims=True)]


def _density(drift: Vector, shares: Vector, sigmas: Vector, steps: Matrix) -> Vector:
    exponents = np.square(steps - drift).sum(axis=1)[:, None] / (2 * sigmas**2)
    heights = shares / (2 * np.pi * sigmas**2) ** (len(drift) / 2)
    return np.exp(-np.minimum(exponents, 600)) @ heights


def _background_width(survey: Survey) -> float:
    """The distance at which an uneven background has fallen to half, if it does."""
    shapes = np.array([found.shape for found in survey.backgrounds])
    crowding = np.mean(shapes / (survey.rings.volumes * survey.overlaps), axis=0)
    return float(
        survey.rings.radii[crowding < crowding[0] / 2].min(initial=np.inf) * survey.window.reach
    )


def _profile(survey: Survey, fit: MixtureFit, sources: Vector) -> pd.DataFrame:
    """Pairs for each source and volume, as `plot_displacements` shows them."""
    reach, chosen = survey.window.reach, sources > 0
    volumes = sources.sum() * survey.rings.volumes * reach ** len(survey.window.axes)
    observed, fitted, own = (
        a[chosen].sum(0) for a in (fit.sample.totals[0], fit.expected, fit.own)
    )
    counts = {"observed": observed, "error": np.sqrt(fitted.clip(0)), "chance": fitted - own}
    table = pd.DataFrame(counts | {"fitted": fitted}).div(volumes, axis=0)
    shown = np.cumsum(own) - own < 0.999 * own.sum()
    return table.assign(radius=reach * survey.rings.radii)[shown]
