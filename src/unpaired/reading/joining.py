"""The points of several files as one table: a frame each, or a movie each, or pooled."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Vector
from unpaired.reading.folders import before_and_after, frames_by_name, name_parts
from unpaired.reading.names import TIME_UNITS
from unpaired.reading.order import reappear
from unpaired.reading.rows import Request
from unpaired.reading.sheet import Sheet
from unpaired.reading.table import Extras, PointTable
from unpaired.reading.timing.numbering import frames_from_times

_SAME_TIME = 0.01  # frame times that differ by less than this share are one
_SERIES = advice(
    "successive rows are alike, so each file is taken as one trajectory, with a row for each time. "
    "Confirm that with ",
    Option("frame", "row"),
    ", or give ",
    Option("frame", "file"),
    " if each file is one frame.",
)


def join(read: Sequence[PointTable | None], given: list[Path], request: Request) -> PointTable:
    """The points of all files, where None stands for a file that has none."""
    numbered = [(n, part) for n, part in enumerate(read, 1) if part is not None]
    parts, paths = [part for _, part in numbered], [given[n - 1] for n, _ in numbered]
    if len(given) == 1:
        return replace(parts[0], _extras=parts[0]._extras._replace(times=None))
    _require_one_kind(parts, paths)
    tables, clock, guesses = _on_one_clock(parts)
    is_pooled, movies = request.roles["group"] is False, None
    is_retimed = _share_a_time_axis(parts, is_pooled)
    if is_retimed:
        movies = [""] * len(parts)
    elif "frame" in tables[0] or request.roles["frame"] is False:
        movies = _movies(tables, paths)
    elif pairs := before_and_after(paths):
        tables = [t.assign(frame=frame) for t, (_, frame) in zip(tables, pairs, strict=True)]
        movies = [name for name, _ in pairs]
    elif all(p._is_series for p in parts) and not reappear(pairwise(p.points for p in parts)):
        tables = [table.assign(frame=np.arange(len(table))) for table in tables]
        guesses.append(_SERIES)
    else:
        frames = frames_by_name(paths)
        tables = [t.assign(frame=frame) for t, frame in zip(tables, frames, strict=True)]
        movies = _movies(tables, paths)
    if is_pooled and (movies is None or is_retimed or len(set(movies)) > 1):
        note = f"The {len(given)} files are pooled."
        tables = [_own_tracks(t, n) for t, (n, _) in zip(tables, numbered, strict=True)]
    elif movies is None:
        note = f"The {len(given)} files are separate groups, numbered from 1 in the order given."
        tables = [_in_group(table, n) for table, (n, _) in zip(tables, numbered, strict=True)]
    elif len(set(movies)) > 1:
        note = f"The {len(given)} files are one frame each, of {', '.join(sorted(set(movies)))}."
        tables = [_in_group(table, movie) for table, movie in zip(tables, movies, strict=True)]
    else:
        note = f"The {len(given)} files are one frame each."
    notes = [note for part in parts for note in part.notes] + [note]
    if empty := [path.name for path, part in zip(given, read, strict=True) if part is None]:
        notes.append(f"{len(empty)} of them hold no points, such as {empty[0]}.")
    points = replace(
        parts[0],
        _table=pd.concat(tables, ignore_index=True),
        files=tuple(map(os.fspath, given)),
        notes=tuple(dict.fromkeys(notes)),
        skipped=tuple(row for part in parts for row in part.skipped),
        frame_time=clock[0],
        time_unit=clock[1],
        _guesses=tuple(dict.fromkeys([*(g for part in parts for g in part._guesses), *guesses])),
        _merged=sum(part._merged for part in parts),
        _extras=_joined_extras(parts),
        _is_series=False,
    )
    return _retimed(points, parts, request.time_step) if is_retimed else points


def _share_a_time_axis(parts: list[PointTable], is_pooled: bool) -> bool:
    """Whether the files' times are to be numbered together: if pooled, or a moment each."""
    kinds = {(part.time_unit, part._extras.dates is None) for part in parts}
    if len(kinds) > 1 or any(part._extras.times is None for part in parts):
        return False
    if is_pooled:
        return True
    is_still = all(part._table["frame"].max() == 0 for part in parts)
    return is_still and len({_times_of(part)[0] for part in parts}) == len(parts)


def _times_of(part: PointTable) -> Vector:
    dates = part._extras.dates
    if dates is None:
        return np.asarray(part._extras.times)
    return (dates - pd.Timestamp(0)).dt.total_seconds().to_numpy()


def _retimed(points: PointTable, parts: list[PointTable], step: float | None) -> PointTable:
    times = np.concatenate([_times_of(part) for part in parts])
    if points._extras.dates is not None:
        times = times - times.min()
    table = points._table.drop(columns="time", errors="ignore").assign(frame=times)
    sheet = Sheet(table, points.format, notes=list(points.notes), guesses=list(points._guesses))
    frames_from_times(table, sheet, points.columns["frame"], parts[0].time_unit, step)
    return replace(
        points,
        _table=table,
        frame_time=sheet.frame_time,
        time_unit=sheet.time_unit,
        notes=tuple(dict.fromkeys(sheet.notes)),
        _guesses=tuple(dict.fromkeys(sheet.guesses)),
    )


def _own_tracks(table: pd.DataFrame, number: int) -> pd.DataFrame:
    """Each file counts its tracks anew, so pooled ones are told apart by the file's number."""
    if "track" not in table:
        return table
    return table.assign(
        track=(f"{number}/" + table["track"].astype(str)).where(table["track"].notna())
    )


def _joined_extras(parts: list[PointTable]) -> Extras:
    """A column that only some files have is empty in the others. Dates and edges need all."""
    extras, starts = [p._extras for p in parts], np.cumsum([0, *map(len, parts)])
    dates = [e.dates for e in extras if e.dates is not None]
    edges = [e.edges + n for e, n in zip(extras, starts, strict=False) if e.edges is not None]
    columns = [
        pd.DataFrame(index=range(len(part))) if e.columns is None else e.columns
        for part, e in zip(parts, extras, strict=True)
    ]
    return Extras(
        pd.concat(columns, ignore_index=True),
        {column: unit for e in extras for column, unit in e.units.items()},
        pd.concat(dates, ignore_index=True) if len(dates) == len(parts) else None,
        np.concatenate(edges) if len(edges) == len(parts) else None,
    )


def _require_one_kind(parts: list[PointTable], paths: list[Path]) -> None:
    kinds = [(sorted(set(part._table) - {"time"}), part.unit or "no unit") for part in parts]
    for kind, path in zip(kinds, paths, strict=True):
        if kind != kinds[0]:
            raise InputError(
                "{} has {} in {}, but {} has {} in {}. Give files of one kind.".format(
                    path, *kind, paths[0], *kinds[0]
                )
            )


def _on_one_clock(
    parts: list[PointTable],
) -> tuple[list[pd.DataFrame], tuple[float | None, str | None], list[str]]:
    """The tables, with times where the files differ in frame time; the common clock; guesses."""
    tables, first = [part._table for part in parts], parts[0]
    if "time" in first.coordinates:
        return tables, (first.frame_time, first.time_unit), []
    timed = [part for part in parts if part.frame_time or "time" in part._table]
    if not timed:
        return tables, (None, first.time_unit), []
    unit = timed[0].time_unit
    untimed = [p for p in parts if p not in timed and p._table["frame"].nunique() > 1]
    if untimed or len({part.time_unit is None for part in timed}) > 1:
        guess = (
            "only some files say when their frames were taken, so all are taken to have the same "
            "frame time. If they do not, give them one at a time."
        )
        return [t.drop(columns="time", errors="ignore") for t in tables], (None, None), [guess]
    scales = {
        p: TIME_UNITS.get(p.time_unit or "", 1) / TIME_UNITS.get(unit or "", 1) for p in timed
    }
    steps = [scale * (part.frame_time or 0) for part, scale in scales.items()]
    if 0 < max(steps) <= (1 + _SAME_TIME) * min(steps):
        return tables, (steps[0], unit), []
    for i, (part, table) in enumerate(zip(parts, tables, strict=True)):
        times = table["time"] if "time" in table else table["frame"] * (part.frame_time or 0.0)
        tables[i] = table.assign(time=times * scales.get(part, 1))
    return tables, (None, unit), []


def _movies(tables: list[pd.DataFrame], paths: list[Path]) -> list[str] | None:
    """The movie that each file is one frame of, such as each camera's; None if they are not."""
    if any("frame" not in table or table["frame"].nunique() > 1 for table in tables):
        return None
    frames = [table["frame"].iloc[0] for table in tables]
    if len(set(frames)) == len(frames):
        return [""] * len(frames)
    movies = [name_parts(path)[0] for path in paths]
    is_apart = len(set(zip(movies, frames, strict=True))) == len(frames) > len(set(movies))
    return movies if is_apart else None


def _in_group(table: pd.DataFrame, label: int | str) -> pd.DataFrame:
    return table.assign(
        group=f"{label}/" + table["group"].astype(str) if "group" in table else label
    )
