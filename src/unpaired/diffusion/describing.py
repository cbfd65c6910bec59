"""Putting a conclusion into the result, and issuing its warnings."""

from typing import Any

import numpy as np
import pandas as pd

from unpaired._digits import interval_text
from unpaired._errors import warn
from unpaired.diffusion import tables
from unpaired.diffusion.axes import AxisFits
from unpaired.diffusion.cautions import frozen_text
from unpaired.diffusion.concluding import MixtureConclusion
from unpaired.diffusion.estimates import ModelUnits, estimate
from unpaired.diffusion.mixture import model as at
from unpaired.diffusion.mixture.fit import MixtureFit, refit
from unpaired.diffusion.mixture.selection import is_paired
from unpaired.diffusion.movies import LoadedMovies
from unpaired.diffusion.result import Diffusion, DiffusionDetails, Optics
from unpaired.diffusion.single_lags import SingleLags, mixture_laws
from unpaired.diffusion.survey import Survey
from unpaired.diffusion.tables import columns, wide_row

_MANY_FROZEN = 1 / 3  # of the points that are left. The finding names fewer, without a warning


def describe(
    movies: LoadedMovies,
    conclusion: MixtureConclusion,
    axes: AxisFits | None,
    single_lags: SingleLags,
    drift_error: float,
) -> Diffusion:
    """The result."""
    survey, fit, found = conclusion.survey, conclusion.fit, conclusion.found
    recording = movies.recording
    units, lags = ModelUnits(survey.window.reach, recording.step_time), survey.plan.frames.lags
    spans, rings, laws = pd.DataFrame(), pd.DataFrame(), {}
    if fit:
        spans = tables.span_table(fit, lags, recording.points.shape[1], units)
        rings = tables.ring_table(fit, units)
        gaussian = fit.populations > 1 and set(fit.model.kinds) == {"free"}
        gaussian &= set(single_lags.lags) <= set(lags)
        if gaussian and single_lags.model == "auto" and not (axes and axes.differ):
            laws = mixture_laws(survey, fit, spans, single_lags.lags)
    for warning in conclusion.warnings:
        warn(warning)
    if movies.frozen["points"].sum() > _MANY_FROZEN * len(recording.points):
        warn(frozen_text(movies.frozen))
    axis_table, used = _axis_table(movies, axes), ()
    if axes and axes.differ:
        used = tuple(movies.axes[axis] for axis in survey.window.axes)
        warn(_axes_text(axis_table, axes, used))
    rates, shares = conclusion.spectrum
    details = DiffusionDetails(
        spans,
        rings,
        used,
        drift_error,
        single_lags,
        laws,
        _optics(survey, fit, units) if fit else Optics(),
        conclusion.ties,
        conclusion.movies_differ,
    )
    return Diffusion(
        found.quantities,
        tables.population_table(found, fit.model.kinds if fit else ()),
        pd.DataFrame({"coefficient": rates * units.coefficient, "share": shares}),
        _movie_table(movies, conclusion),
        _condition_table(movies, survey, conclusion, units),
        axis_table,
        _drift_table(movies, single_lags),
        bool(fit and "anomalous" in fit.model.terms),
        conclusion.misfit,
        conclusion.test.p_value,
        fit.model.edges if fit else survey.edges[0],
        recording.step_time / recording.step,
        movies.length_unit or "units",
        movies.time_unit,
        details,
        tables.switching_table(found),
        tables.agreement_table(conclusion.splits, len(found.populations)),
        movies.frozen,
        tuple(np.unique(lags).tolist()),
        conclusion.visible.rate * units.coefficient if conclusion.visible else 0.0,
    )


def _optics(survey: Survey, fit: MixtureFit, units: ModelUnits) -> Optics:
    sample, parameters = fit.sample, fit.parameters
    cell = survey.cell if fit.model.edges == "outline" else None
    return Optics(
        survey.recording.points.shape[1] < 3 and not parameters[at.FOCUS],
        sample.hole.radius * units.length if sample.hole else 0.0,
        float(np.expm1(np.sqrt(parameters[at.SPREAD]) / 2)),
        sample.known.errors.spread > 0,
        bool(parameters[at.DARK]),
        sample.time_lapse,
        0.0 if cell is None else float(cell.min()) * units.length,
    )


def _movie_table(movies: LoadedMovies, conclusion: MixtureConclusion) -> pd.DataFrame:
    each, populations = conclusion.movies, len(conclusion.found.populations)
    lost = [name for name, own in zip(movies.names, each, strict=True) if own is None]
    if lost and populations and len(each) > 1:
        warn(
            f"{len(lost)} of {len(each)} movies, such as {lost[0]!r}, show no pairing on their "
            "own, so their rows are unbounded. They still count in the pooled result."
        )
    by_movie = conclusion.by_movie if len(each) > 1 else [conclusion.found]
    labels: dict[str, Any] = {"movie": movies.names}
    labels |= {"condition": movies.conditions} if movies.conditions else {}
    labels["points"] = [part.stop - part.start for part in movies.recording.by_movie]
    rows = pd.DataFrame([wide_row(found, populations) for found in by_movie])
    return pd.concat([pd.DataFrame(labels), rows], axis=1)


def _condition_table(
    movies: LoadedMovies, survey: Survey, conclusion: MixtureConclusion, units: ModelUnits
) -> pd.DataFrame:
    rows, labels, fit = [], movies.conditions or [], conclusion.fit
    for label in dict.fromkeys(labels):
        members = np.flatnonzero([other == label for other in labels])
        own = refit(survey.sample(fit.model.edges, members), fit) if fit else None
        each = [movie for k in members if conclusion.averaged and (movie := conclusion.movies[k])]
        found = estimate(own if own and is_paired(own) else None, units, each)
        row = wide_row(found, fit.populations if fit else 1)
        rows.append({"condition": label, "movies": len(members)} | row)
    if single := [row["condition"] for row in rows if row["movies"] == 1]:
        warn(
            f"the condition {single[0]!r} has one movie, so its intervals leave out the spread "
            "between cells. Add movies before comparing conditions."
        )
    return pd.DataFrame(rows)


def _axis_table(movies: LoadedMovies, axes: AxisFits | None) -> pd.DataFrame:
    rows = []
    for name, fit, reach in zip(movies.axes, *axes[:2], strict=True) if axes else ():
        found = estimate(fit, ModelUnits(reach, movies.recording.step_time)).quantities
        kept = {key: found[key] for key in ("coefficient", "localization_error")}
        rows.append({"axis": name} | columns(kept))
    return pd.DataFrame(rows)


def _axes_text(table: pd.DataFrame, axes: AxisFits, used: tuple[str, ...]) -> str:
    key = "coefficient" if axes.rates.any() else "localization_error"
    each = ", ".join(
        f"{interval_text(*ends) if ends[2] < np.inf else 'not determined'} in {name}"
        for name, *ends in table[["axis", key, f"{key}_low", f"{key}_high"]].to_numpy()
    )
    scope = f"are those of {' and '.join(used)}" if axes.agreeing else "are means over the axes"
    if axes.rates.any():
        return (
            f"the axes differ: D is {each}. The other results {scope}. Check that all coordinates "
            "have one unit; z is often in slices."
        )
    return f"the axes differ in their localization error: {each}. The other results {scope}."


def _drift_table(movies: LoadedMovies, single_lags: SingleLags) -> pd.DataFrame:
    recording = movies.recording
    labels = {
        "movie": pd.Series(movies.names).to_numpy()[recording.movie],
        "frame": recording.frames,
        "time": recording.times * recording.step_time,
    }
    return pd.DataFrame(labels | dict(zip(movies.axes, single_lags.path.T, strict=True)))
