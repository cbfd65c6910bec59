"""From the user's table to a recording, with the names of its movies, axes and units."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError, warn
from unpaired._types import Indices, Vector
from unpaired.data.batches import Batches, assemble
from unpaired.diffusion.camera import error_law, frozen_spots
from unpaired.diffusion.counting.recording import Recording
from unpaired.diffusion.mixture.counts import ErrorLaw
from unpaired.geometry.field import field_of
from unpaired.geometry.spaces import Space
from unpaired.reading.extras import uncertainty_of
from unpaired.reading.table import PointTable

_EVEN = 1e-6  # times this close to one rate are that rate


class LoadedMovies(NamedTuple):
    """A recording in the result's units, with the labels of each movie.

    Attributes:
        frozen: the place and the number of points of each frozen spot, which it does not hold.
    """

    recording: Recording
    lags: list[int]
    names: list[Hashable]
    conditions: list[Hashable] | None
    axes: list[str]
    length_unit: str | None
    time_unit: str
    frozen: pd.DataFrame
    errors: ErrorLaw


def load_movies(
    points: PointTable | pd.DataFrame,
    lags: Sequence[int] | None,
    space: Space,
    pixel_size: float | None,
    frame_time: float | None,
    conditions: Any,
) -> LoadedMovies:
    """Check the points and sort them. Of the default lags, those that no movie has are left out."""
    read = points if isinstance(points, PointTable) else None
    table: pd.DataFrame = read.table if read else points
    columns = list(getattr(table, "columns", ()))
    axes = list(read.coordinates) if read else [axis for axis in "xyz" if axis in columns]
    keys = [name for name in ("group", "channel") if name in columns]
    if not read:
        keys = [name for name in ("group", "movie") if name in columns][:1]
        keys = ["condition"] * ("condition" in columns) + keys

    def pair(lag: int) -> Batches:
        """Refuses a table or a lag that cannot be used, with the cause."""
        if read:
            return read.batches(lag)
        labelled = table.assign(group=_numbered(table, keys)) if keys else table
        return Batches.from_frames(labelled, lag, group="group" if keys else None)

    chosen = _default_lags(table) if lags is None else sorted(set(lags))
    if not chosen:
        raise InputError("no lags were given. Give at least one, such as 1.")
    for lag in chosen[:1] if lags is None else chosen:
        pair(lag)
    tracks = ["track"] * bool(read and "track" in columns)
    errors, kept = uncertainty_of(points, axes), table[tracks].notna().all(axis=1).to_numpy()
    table = table if kept.all() else table[kept]
    movie, frames = _numbered(table, keys), table["frame"].to_numpy(np.int64)
    first = table.iloc[np.unique(movie, return_index=True)[1]]
    names = [" ".join(map(str, row)) for row in first[keys].to_numpy()]
    own: list[Any] = first[keys[0]].tolist() if len(keys) == 1 else names if keys else [0]
    if read and "group" not in read.columns and own == list(range(1, len(read.files) + 1)):
        stems = [Path(file).stem for file in read.files]  # each file is a movie
        own = stems if len(set(stems)) == len(stems) else list(read.files)
    if conditions is None and "condition" in keys:
        conditions = first["condition"].tolist()
    times, unit = _times(table, frames, movie, read, frame_time)
    rows = pd.DataFrame({"frame": frames, "time": times, "movie": movie})
    rows["series"] = _numbered(table, keys + tracks)

    coordinates = table[axes].to_numpy(float)
    spot = frozen_spots(coordinates, movie, frames)
    spot[np.bincount(movie, spot < 0)[movie] < 2] = -1  # no movie may be left empty
    moving, coordinates = spot < 0, coordinates * (pixel_size or 1.0)
    _, where, counts = np.unique(spot[~moving], return_index=True, return_counts=True)
    frozen = pd.DataFrame(coordinates[~moving][where], columns=axes).assign(points=counts)
    frozen.insert(0, "movie", pd.Series(own).to_numpy()[movie[~moving][where]])
    coordinates, rows = coordinates[moving], rows[moving]

    size, zero = np.array([len(rows)]), np.zeros(1, np.int64)
    field = field_of(assemble(coordinates, size, coordinates, size, zero, zero, 1), space)
    recording, law = Recording.of(rows, coordinates, field), ErrorLaw()
    if errors is not None:
        law = error_law(errors[kept][moving], coordinates, _numbered(rows, ["movie", "frame"]))
    if (np.diff(recording.times)[np.diff(recording.movie) == 0] <= 0).any():
        raise InputError(
            advice(
                "the times do not rise from each frame to the next. Give ",
                Option("frame_time", 0.01),
                " or the like, which replaces them.",
            )
        )
    length_unit = "µm" if pixel_size else read.unit if read else None
    chosen = [int(lag) for lag in chosen]
    labels = _labels(conditions, own)
    return LoadedMovies(recording, chosen, own, labels, axes, length_unit, unit, frozen, law)


def _numbered(table: pd.DataFrame, keys: list[str]) -> Indices:
    """Number the rows' combinations of `keys` from 0, in sorted order."""
    for key in keys:
        if table[key].isna().any():
            raise InputError(f"column {key!r} has empty cells. Give every row its {key}.")
    if not keys:
        return np.zeros(len(table), np.int64)
    return table.groupby(keys, observed=True).ngroup().to_numpy(np.int64)


def _default_lags(table: Any) -> list[int]:
    numeric = "frame" in getattr(table, "columns", ()) and table["frame"].dtype.kind in "iuf"
    frames = np.unique(table["frame"].dropna()) if numeric else np.zeros(0)
    if len(frames) < 2:
        return [1]  # which is refused with the cause
    steps, counts = np.unique(np.diff(frames), return_counts=True)
    return [max(int(steps[counts.argmax()]), 1) * multiple for multiple in range(1, 5)]


def _times(
    table: pd.DataFrame,
    frames: Indices,
    movie: Indices,
    read: PointTable | None,
    frame_time: float | None,
) -> tuple[Any, str]:
    """Each row's time, and the unit of that."""
    times = _uneven_times(table, frames, movie)
    if times is not None and not frame_time:
        return times, (read and read.time_unit) or "time unit"
    if times is not None:
        warn(
            advice(
                "the table's times are not evenly spaced, but the frame time that was given "
                "replaces them. Leave ",
                Option("frame_time"),
                " out to use the real times.",
            )
        )
    elapsed = frames - frames.min()
    if frame_time:
        return elapsed * frame_time, "s"
    if read and read.frame_time:
        return elapsed * read.frame_time, read.time_unit or "time unit"
    return elapsed, "frame"


def _uneven_times(table: pd.DataFrame, frames: Indices, movie: Indices) -> Vector | None:
    """The column of times, with one value for each frame, if frames do not come at one rate."""
    if "time" not in table or table["time"].dtype.kind not in "iuf":
        return None
    clouds = pd.Series(table["time"].to_numpy(float)).groupby([movie, frames])
    means = clouds.mean()
    same, gaps = (np.diff(means.index.get_level_values(level)) for level in (0, 1))
    rates = np.diff(means)[same == 0] / gaps[same == 0]
    if not np.isfinite(rates).all() or np.ptp(rates) <= _EVEN * np.abs(rates).mean():
        return None
    return np.asarray(clouds.transform("mean"))


def _labels(conditions: Any, names: list[Any]) -> list[Hashable] | None:
    """Each movie's condition."""
    if conditions is None:
        return None
    if isinstance(conditions, Mapping):
        given = {str(name): label for name, label in conditions.items()}
        if missing := [name for name in names if str(name) not in given]:
            raise InputError(
                f"the movie {missing[0]!r} has no condition. Give one to each of {names}."
            )
        return [given[str(name)] for name in names]
    if isinstance(conditions, str) or len(conditions) != len(names):
        raise InputError(
            f"the conditions are {conditions!r}, but the movies are {names}. Give one condition "
            "for each movie, in that order."
        )
    return list(conditions)
