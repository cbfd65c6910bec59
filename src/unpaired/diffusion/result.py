"""The result of `fit_diffusion`."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from unpaired._progress import Progress, silent
from unpaired.diffusion.single_lags import SingleLags
from unpaired.displacement.law import DisplacementLaw
from unpaired.inference.estimates import Estimates


class Optics(NamedTuple):
    """What the microscope was found to add.

    Attributes:
        may_defocus: whether particles could leave the focus, and no depth was given or fitted.
        resolution: the distance within which spots are found as one, or 0.
        error_spread: by what share the localization error typically differs between steps.
        from_column: whether the law of that comes from the file's uncertainties.
        time_lapse: whether frames come at several intervals.
        cell_width: of the outlines that turn particles back, or 0.
    """

    may_defocus: bool = False
    resolution: float = 0.0
    error_spread: float = 0.0
    from_column: bool = False
    blinking: bool = False
    time_lapse: bool = False
    cell_width: float = 0.0


class DiffusionDetails(NamedTuple):
    """What a report needs beyond the result's own tables.

    Attributes:
        spans, rings: as from `span_table` and `ring_table`; empty if nothing pairs.
        axes_used: if the axes differ, the names of those that the populations describe.
        drift_error: as `Drift.error`.
        ties: the other explanations that the lags do not rule out, in words.
    """

    spans: pd.DataFrame
    rings: pd.DataFrame
    axes_used: tuple[str, ...]
    drift_error: float
    single_lags: SingleLags
    laws: dict[int, DisplacementLaw]
    optics: Optics
    ties: list[str]
    movies_differ: bool


@dataclass(frozen=True, eq=False, repr=False)
class Diffusion(Estimates):
    """How the particles move, and what the microscope adds.

    Its estimates are `coefficient` (the mean D), `localization_error`, `exponent`, `half_life` of
    bleaching, and the slowest population's `residence_time`, which is infinite and undetermined
    unless frames come at several intervals. On each axis, a free population's steps over the time t
    have the variance 2 D (t − exposure / 3) + 2 error². In the tables, NAME_low and NAME_high end a
    95% interval.

    Attributes:
        populations: `coefficient`, `share` and `kind` of each, slowest first. A "confined" one has
            a `radius` and a "directed" one a `speed`; for a "free" one both are NaN.
        spectrum: the `share` at each `coefficient` of a grid, whatever the populations.
        movies: the estimates of each movie alone.
        conditions: the same for each condition; empty if none were given.
        axes: D and the error along each; empty unless steps look unequal or that was asked for.
        drift: the stage's place in each frame of each movie.
        anomalous: whether an exponent other than 1 beats any mixture of free populations.
        misfit: why the model does not describe the pairs, or None if it does.
        fit_p_value: of the test behind that.
        edges: "open", "walls" of a box, walls along the "outline" of cells, or "periodic".
        frame_time: the usual time of one frame, in `time_unit`.
        switching: the `rate` from each `source` to each `target`, which are rows of `populations`;
            empty unless switching beats its rivals.
        agreement: the estimates from the early and the late half of the frames and, if their
            density differs, from the crowded and the sparse half; and whether the halves `agree`.
        frozen: the spots that recur at exactly one place, and so were left out.
        fitted_lags: the lags of the fit. `laws` and `lags` hold those given, or the first four.
        visible_below: a D above which a quarter of the points could move without showing.
    """

    populations: pd.DataFrame
    spectrum: pd.DataFrame
    movies: pd.DataFrame
    conditions: pd.DataFrame
    axes: pd.DataFrame
    drift: pd.DataFrame
    anomalous: bool
    misfit: str | None
    fit_p_value: float
    edges: str
    frame_time: float
    length_unit: str
    time_unit: str
    _details: DiffusionDetails
    switching: pd.DataFrame
    agreement: pd.DataFrame
    frozen: pd.DataFrame
    fitted_lags: tuple[int, ...]
    visible_below: float

    @property
    def laws(self) -> Mapping[int, DisplacementLaw]:
        """The displacement law at each lag. One that is fitted on its own is so at first use."""
        return laws_of(self)

    @property
    def lags(self) -> pd.DataFrame:
        """A row for each lag: every estimate of its law, with the ends of the interval."""
        rows = []
        for lag, law in self.laws.items():
            row: dict[str, Any] = {"lag": lag, "time": time_of(self, lag)}
            for name, value, low, high in law.to_frame().itertuples(index=False):
                row |= {name: value, f"{name}_low": low, f"{name}_high": high}
            rows.append(row | {"p_value": law.p_value})
        return pd.DataFrame(rows)

    def _headline(self) -> str:
        length = "" if self.length_unit == "units" else f"{self.length_unit} and "
        what = f"Diffusion over lags {list(self.fitted_lags)}, in {length}{self.time_unit}"
        if spots := len(self.frozen):
            what += f", without {spots} hot pixel{'s' * (spots > 1)} (see `frozen`)"
        return f"Beware: {self.misfit}\n{what}" if self.misfit else what

    def _shown(self) -> list[pd.DataFrame]:
        rows = self.populations.dropna(axis=1, how="all")
        plain = len(rows) < 2 and set(self.populations["kind"]) <= {"free"}
        return [table for table in [rows] * (not plain) + [self.switching] if len(table)]

    def __repr__(self) -> str:
        tables = (table.to_string(index=False) for table in self._shown())
        return "\n".join([super().__repr__(), *tables])

    def _repr_html_(self) -> str:
        tables = (each.to_html(index=False, float_format="{:.4g}".format) for each in self._shown())
        return "".join([super()._repr_html_(), *tables])


def details_of(result: Diffusion) -> DiffusionDetails:
    """The parts of a result that only reports need."""
    return result._details


def laws_of(result: Diffusion, progress: Progress = silent) -> Mapping[int, DisplacementLaw]:
    """`Diffusion.laws`, with progress."""
    details = result._details
    if not details.laws:
        details.laws.update(details.single_lags.fit(progress))
    return MappingProxyType(details.laws)


def time_of(result: Diffusion, lag: int) -> float:
    """The mean time that a lag spans."""
    recording = result._details.single_lags.recording
    frames = recording.pair([lag])
    if len(frames.times) == 1 and abs(frames.times[0] * recording.step / lag - 1) < 1e-9:
        return lag * result.frame_time
    return float(frames.times[frames.span].mean() * recording.step_time)
