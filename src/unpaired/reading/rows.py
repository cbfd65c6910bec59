"""From a sheet's cells to points: the rows that count, their frames and their labels."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Vector
from unpaired.reading.containers.header import is_blank
from unpaired.reading.meaning.columns import Columns
from unpaired.reading.meaning.roles import assign_roles
from unpaired.reading.names import DAYS, FRAME_NUMBERS, ROLES, split_name
from unpaired.reading.numbers import is_whole, tidied
from unpaired.reading.sheet import NoPoints, Sheet
from unpaired.reading.table import Extras, PointTable, SkippedRow
from unpaired.reading.timing.dates import times_in, whole_times
from unpaired.reading.timing.numbering import number_frames, read_clock

_NO_TRACK = ("none", "nan", "na", "n/a", "null")
_SUMMARY = re.compile(r"\s*(total|sum|mean|average|sd|min|max)\W*", re.IGNORECASE)
_FOOT = 6  # rows at the end in which a summary may stand
_FILL = 1e30  # programs mark missing values with huge ones, such as 9.97e36
_DEGREES = (720, 90)  # a longitude may be unwrapped; beyond these, a value marks a missing fix


class Request(NamedTuple):
    """The user's word on what the columns mean, as `read_points` takes it."""

    coordinates: Sequence[str] | None
    roles: Mapping[str, Any]
    unit: str | None
    time_step: float | None
    date_format: str | None


def points_of(sheet: Sheet, path: Path, request: Request) -> PointTable:
    """The points of one file."""
    names = Columns(sheet)
    _leave_out_hidden(sheet, names)
    _leave_out_totals(sheet)
    roles = assign_roles(sheet, names, request.coordinates, request.roles, request.unit)
    cells, columns = sheet.cells, roles.coordinates | roles.others
    table = pd.DataFrame(
        {name: sheet.numbers(column) for name, column in roles.coordinates.items()}, copy=False
    )
    time_unit = None
    if "frame" in columns:
        is_counted = roles.time and split_name(columns["frame"])[0] in FRAME_NUMBERS
        date_format = None if is_counted else request.date_format
        if request.roles["frame"] is None:
            table["frame"], time_unit = whole_times(sheet, names, columns["frame"], date_format)
        else:
            table["frame"], time_unit = times_in(sheet, columns["frame"], date_format)
    elif request.roles["frame"] == "row" or (_is_series(sheet, request) and len(table.columns) > 3):
        table["frame"] = np.arange(len(table))
        sheet.notes.append("Its rows are read as the successive times of one trajectory.")
    usable = table.abs() < _FILL
    for name, most in zip(roles.coordinates, _DEGREES if roles.geographic else (), strict=False):
        usable[name] &= table[name].abs() <= most
    located = usable.all(axis=1)
    for role in ("channel", "group", "track"):
        if role in columns:
            labels = _labels(cells[columns[role]], located, is_track=role == "track")
            if labels[located].notna().any():
                table[role], usable[role] = labels, labels.notna() | (role == "track")
            elif request.roles[role]:
                raise InputError(
                    advice(
                        f"{columns[role]} holds no {role} in any row. Leave out ", Option(role), "."
                    )
                )
            else:
                del columns[role]
    good = usable.all(axis=1).to_numpy(bool)
    skipped = sorted(sheet.broken + _reasons(cells[~good], usable[~good], columns))
    _require_points(int(good.sum()), skipped)
    table = (table if good.all() else table[good]).reset_index(drop=True)
    is_counted = "frame" not in columns or cells[columns["frame"]].dtype.kind in "iu"
    is_timed = time_unit or not (is_counted or is_whole(table["frame"]))
    times = table["frame"].to_numpy() if is_timed else None
    if "frame" not in table:
        if sheet.frame is not None and request.roles["frame"] is None:
            table["frame"] = sheet.frame
    elif "frame" not in columns:
        sheet.frame_time = request.time_step
    elif (
        not number_frames(table, sheet, columns["frame"], time_unit, request.time_step)
        and roles.time
        and read_clock(table, sheet, roles.time, good, request.date_format)
    ):
        columns["time"] = roles.time
    if request.roles["frame"] is None and "frame" in columns:
        _note_other_days(sheet, names, table, columns, good)
    if times is not None:
        _note_twice_seen(sheet, names, table, times, good)
    return PointTable(
        table,
        tuple(roles.coordinates),
        roles.unit,
        sheet.frame_time,
        sheet.time_unit,
        sheet.pixel_size,
        roles.format,
        columns,
        tuple(cells.columns),
        (os.fspath(path),),
        tuple(sheet.notes),
        tuple(SkippedRow(os.fspath(path), *row) for row in skipped),
        roles.geographic,
        tuple(sheet.guesses),
        _merged_rows(sheet, names, good),
        _extras(sheet, table, columns, good, names)._replace(
            times=times, track=sheet.roles.get("track")
        ),
        "frame" not in table and _is_series(sheet, request),
    )


def _note_other_days(
    sheet: Sheet, names: Columns, table: pd.DataFrame, columns: Mapping[str, str], good: Vector
) -> None:
    """Times and frame numbers that start anew each day would pool the days."""
    keys = [table[role].to_numpy() for role in ("group", "frame") if role in table]
    for column in names.named("date", *DAYS):
        if column in columns.values() or sheet.dates is not None:
            continue
        days = pd.Series(pd.factorize(sheet.cells[column])[0][good]).groupby(keys).nunique()
        if (days > 1).mean() > 0.5:
            sheet.guesses.append(
                advice(
                    f"most frames hold rows that differ in {column}. If those are separate movies, "
                    "give ",
                    Option("group", column),
                    ".",
                )
            )


def _note_twice_seen(
    sheet: Sheet, names: Columns, table: pd.DataFrame, times: Vector, good: Vector
) -> None:
    """The file's ids show where numbering the times has put a particle in a frame twice."""
    ids = [sheet.roles["track"]] if "track" in sheet.roles else names.named(*ROLES["track"])
    if not ids or len(np.unique(times)) == table["frame"].nunique():
        return
    rows = table.filter(["group", "channel", "frame"]).assign(time=times)
    rows["id"] = _labels(sheet.cells[ids[0]], pd.Series(good, sheet.cells.index), True)[good].array
    if twice := rows.dropna().drop_duplicates().drop(columns="time").duplicated().sum():
        sheet.guesses.append(
            f"{twice} rows share a frame with another of the same {ids[0]} at another time, so "
            "that particle counts twice there. Resample the positions at fixed times."
        )


def _is_series(sheet: Sheet, request: Request) -> bool:
    return sheet.is_series and request.roles["frame"] is None


def _extras(
    sheet: Sheet, table: pd.DataFrame, columns: Mapping[str, str], good: Vector, names: Columns
) -> Extras:
    """What the file holds beside `table`, whose rows are the `good` ones of the sheet."""
    cells, rows = sheet.cells, slice(None) if good.all() else good

    def kept(column: pd.Series) -> pd.Series:
        return column[rows].reset_index(drop=True)

    used = {column for role, column in columns.items() if role != "time"}
    for role in {"frame", "time"} & set(columns) & set(table):
        given = kept(cells[columns[role]])
        if role == "frame":
            given = tidied(given, sheet.decimal)
        is_same = given.dtype.kind in "iuf" and np.array_equal(given, table[role])
        used = used | {columns[role]} if is_same else used - {columns[role]}
    others = {c: tidied(kept(cells[c]), sheet.decimal) for c in cells if c not in used}
    others = {c: v for c, v in others.items() if not (_is_unnamed(sheet, c) and v.isna().all())}
    edges = None
    if sheet.edges is not None and columns.get("track") in (None, sheet.roles["track"]):
        edges = cells.index[rows].get_indexer(sheet.edges.ravel()).reshape(-1, 2)
        edges = edges[(edges >= 0).all(axis=1)]
    own = names.format.units if names.format else {}
    return Extras(
        pd.DataFrame(others, table.index, copy=False),
        {c: unit for c in others if (unit := sheet.unit(c) or own.get(split_name(c)[0]))},
        None if sheet.dates is None else kept(sheet.dates),
        edges,
    )


def _is_unnamed(sheet: Sheet, column: str) -> bool:
    return not sheet.named or column.startswith("#")


def _leave_out_hidden(sheet: Sheet, names: Columns) -> None:
    hidden = names.format.hidden if names.format else None
    if hidden is None or not (found := names.named(hidden.column)):
        return
    if isinstance(hidden.value, str):
        marked = sheet.cells[found[0]].astype(str).str.strip() == hidden.value
    else:
        marked = sheet.numbers(found[0]) == hidden.value
    if marked.any():
        sheet.cells = sheet.cells[~marked]
        sheet.notes.append(f"{marked.sum()} rows are left out, as {hidden.why}.")
        if len(sheet.cells) == 0:
            raise NoPoints(f"all its rows are left out, as {hidden.why}. Export it again.")


def _leave_out_totals(sheet: Sheet) -> None:
    """Spreadsheets and ImageJ write sums and means below a table, named in a first cell."""
    foot = sheet.cells.iloc[-_FOOT:, :2]
    words = foot.map(lambda cell: isinstance(cell, str) and bool(_SUMMARY.fullmatch(cell)))
    summing = words.any(axis=1)
    if summing.any() and not summing.all():
        lines = foot.index[summing]
        sheet.cells = sheet.cells.drop(index=lines)
        sheet.broken += [(int(line), "it sums up the other rows") for line in lines]


def _merged_rows(sheet: Sheet, names: Columns, good: Vector) -> int:
    found = names.named(*names.format.merged.split()) if names.format else []
    return int((sheet.numbers(found[0])[good] > 1).sum()) if found else 0


def _require_points(count: int, skipped: list[tuple[int, str]]) -> None:
    if not count and not skipped:
        raise NoPoints("the table has no rows. Export it again.")
    if not count or len(skipped) > max(count, 20):
        raise InputError(
            advice(
                "most rows hold no usable point (line {}: {}). Check ".format(*skipped[0]),
                Option("coordinates"),
                ", ",
                Option("frame"),
                ", ",
                Option("decimal"),
                " and ",
                Option("delimiter"),
                ".",
            )
        )


def _labels(column: pd.Series, located: pd.Series, is_track: bool) -> pd.Series:
    """Whole numbers if every point's label is one, and else trimmed text.

    Trackers mark a point that is in no track with a word such as None, or a negative id.
    """

    def trimmed(cell: Any) -> str | None:
        if is_blank(cell) or pd.isna(cell):
            return None
        text = " ".join(normalize("NFKC", str(cell)).split())
        return None if is_track and text.lower() in _NO_TRACK else text

    if pd.api.types.infer_dtype(column) == "string":  # as a rule, a few names over and over
        codes, names = pd.factorize(column)
        if len(names) < len(column) / 2 and located.all() and codes.min() >= 0:
            distinct = _labels(pd.Series(names), pd.Series(True, range(len(names))), is_track)
            return distinct.take(codes).set_axis(column.index)
    if column.dtype.kind not in "iuf":
        column = column.astype(object).map(trimmed)
    numbers = pd.to_numeric(column.where(located), errors="coerce")
    whole = (numbers == numbers.round()) & (numbers.abs() < 2**53)
    same = (
        whole.sum() == column[located].notna().sum()
        and numbers.nunique() == column[located].nunique()
    )
    if not same:
        return column
    return (numbers.where(numbers >= 0) if is_track else numbers).astype("Int64")


def _reasons(
    cells: pd.DataFrame, usable: pd.DataFrame, columns: Mapping[str, str]
) -> list[tuple[int, str]]:
    """Why each row is unusable. Empty rows need no reason."""
    reasons = []
    for (line, *row), fine in zip(cells.itertuples(name=None), usable.to_numpy(bool), strict=True):
        if not all(is_blank(cell) or (np.ndim(cell) == 0 and pd.isna(cell)) for cell in row):
            column = columns[usable.columns[fine.argmin()]]
            cell = row[cells.columns.get_loc(column)]
            reasons.append(
                (
                    int(line),
                    f"{column} is "
                    f"{'empty' if is_blank(cell) or pd.isna(cell) else repr(str(cell)[:40])}",
                )
            )
    return reasons
