"""Several files as one table: which files of a folder count, and how their points join."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired.reading.names import TIME_UNITS
from unpaired.reading.table import Extras, PointTable

_ASIDES = (
    *(".md", ".yaml", ".yml", ".json", ".html", ".pdf", ".log", ".py", ".m", ".ipynb"),
    *(".png", ".jpg", ".jpeg", ".svg", ".tif", ".tiff", ".avi", ".mp4"),
    *(".ini", ".db", ".lnk", ".bak", ".tmp"),
)
_NO_DATA = re.compile(r"\.|~\$|icon\r|readme|licen[cs]e", re.IGNORECASE)  # how such names start
_OPENPTV = (r"rt_is\.\d+", r"ptv_is\.\d+", r".*\d_targets")  # each repeats the points before it
_NUMBER = re.compile(r"(.*?)(\d{1,12})(\D*)", re.DOTALL)
_SAME_TIME = 0.01  # frame times that differ by less than this share are one


def paths_of(files: Any) -> list[Path]:
    """The files that were named, with each folder replaced by its files of points."""
    paths = []
    for given in map(Path, [files] if isinstance(files, str | os.PathLike) else files):
        if not given.is_dir():
            paths.append(given)
            continue
        inside = [
            path
            for path in sorted(given.iterdir())
            if path.is_file()
            and not _NO_DATA.match(path.name)
            and path.suffix.lower() not in _ASIDES
        ]
        kinds = ([path for path in inside if re.fullmatch(kind, path.name)] for kind in _OPENPTV)
        paths += next(filter(None, kinds), inside)
    if not paths:
        raise InputError("no files were given, or their folder is empty. Name a file of points.")
    return paths


def join(read: Sequence[PointTable | None], given: list[Path], may_be_frames: bool) -> PointTable:
    """The points of all files, where None stands for a file that has none."""
    numbered = [(n, part) for n, part in enumerate(read, 1) if part is not None]
    parts, paths = [part for _, part in numbered], [given[n - 1] for n, _ in numbered]
    first = parts[0]
    if len(given) == 1:
        return first
    _require_one_kind(parts, paths)
    tables, clock, guesses = _on_one_clock(parts)
    if "frame" not in tables[0] and may_be_frames:
        tables = [t.assign(frame=frame) for t, frame in zip(tables, _frames(paths), strict=True)]
    movies = _movies(tables, paths)
    if movies is None:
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
    return replace(
        first,
        _table=pd.concat(tables, ignore_index=True),
        files=tuple(map(os.fspath, given)),
        notes=tuple(dict.fromkeys(notes)),
        skipped=tuple(row for part in parts for row in part.skipped),
        frame_time=clock[0],
        time_unit=clock[1],
        _guesses=tuple(dict.fromkeys([*(g for part in parts for g in part._guesses), *guesses])),
        _merged=sum(part._merged for part in parts),
        _extras=_joined_extras(parts),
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


def _name_parts(path: Path) -> tuple[str, int | None]:
    """A file's name without its last number, and that number."""
    name = re.sub(r"\.(hdf5|h5)$", "", path.name)
    found = _NUMBER.fullmatch(name)
    return (f"{found[1]}*{found[3]}", int(found[2])) if found else (name, None)


def _frames(paths: list[Path]) -> list[int]:
    names = [_name_parts(path) for path in paths]
    frames = [number for _, number in names if number is not None]
    series = len({name for name, _ in names})
    if (
        len(frames) < len(paths)
        or len(set(names)) < len(paths)
        or len(set(frames)) < series == len(paths)
    ):
        raise InputError(
            "the files have no frame column and their names no frame numbers. Number them, "
            "or give --frame none for separate images."
        )
    return frames


def _movies(tables: list[pd.DataFrame], paths: list[Path]) -> list[str] | None:
    """The movie that each file is one frame of, such as each camera's; None if they are not."""
    if any("frame" not in table or table["frame"].nunique() > 1 for table in tables):
        return None
    frames = [table["frame"].iloc[0] for table in tables]
    if len(set(frames)) == len(frames):
        return [""] * len(frames)
    movies = [_name_parts(path)[0] for path in paths]
    is_apart = len(set(zip(movies, frames, strict=True))) == len(frames) > len(set(movies))
    return movies if is_apart else None


def _in_group(table: pd.DataFrame, label: int | str) -> pd.DataFrame:
    return table.assign(
        group=f"{label}/" + table["group"].astype(str) if "group" in table else label
    )
