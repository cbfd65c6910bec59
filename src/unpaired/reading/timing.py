"""Giving the rows of a table their frames and times, from the columns that tell them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.reading.meaning.columns import Columns
from unpaired.reading.names import DAYS, FRAME_NUMBERS, TIME_UNITS, split_name, words_of
from unpaired.reading.numbers import is_whole, to_numbers
from unpaired.reading.order import reappear
from unpaired.reading.sheet import Sheet
from unpaired.reading.times import Clock, clock_of, frames_of, moments_of

_WORDS = {"seconds": "s", "day": "d", "days": "d"}  # that alone do not make frame numbers times
_LARGEST_FRAME = 2**39  # larger whole numbers are times since 1970
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_COMPACT_DATES = (1900_01_01, 2100_01_01)
_ROUNDING = 1e-6  # of a step; times that differ by less were written or summed in two ways
_LABELS = ("frame", "time", "group", "channel", "track")


def times_in(sheet: Sheet, column: str, date_format: str | None) -> tuple[pd.Series, str | None]:
    """A column of frame numbers, times or dates as numbers, and their unit if it is a time's."""
    cells = sheet.cells[column]
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds(), "s"
    numbers = to_numbers(cells, sheet.decimal) if cells.dtype.kind != "M" else cells.isna() * np.nan
    is_dated = date_format or numbers.notna().sum() < 0.5 * cells.notna().sum()
    if is_dated and (moments := moments_of(cells, date_format)).notna().any():
        return _elapsed(sheet, moments), "s"
    unit = sheet.unit(column)
    return numbers, unit if unit in TIME_UNITS else None


def whole_times(
    sheet: Sheet, names: Columns, column: str, date_format: str | None
) -> tuple[pd.Series, str | None]:
    """As `times_in`, with the rest of a time that is spread over several columns.

    That is a year, month, day and so on, or a date or a count of days beside a time of day.
    """
    key = split_name(column)[0]
    parts = {word: found[0] for word in _CALENDAR if (found := names.named(word))}
    days, clocks = names.named("date", *DAYS), names.named("time")
    if key not in ("time", "date", *DAYS):
        return times_in(sheet, column, date_format)
    hours = _time_of_day(sheet, clocks[0] if clocks else None, parts)
    if (key == "time" and hours is None) or not days:
        return times_in(sheet, column, date_format)
    if {"year", "month", "day"} <= set(parts):
        used = [parts[word] for word in _CALENDAR[:3]]
        calendar = dict(zip(_CALENDAR, map(sheet.numbers, used), strict=False))
        start = pd.to_datetime(pd.DataFrame(calendar), errors="coerce")
    else:
        used, (times, unit) = days[:1], times_in(sheet, days[0], date_format)
        if unit is None and times.dropna().between(*_COMPACT_DATES).all():
            dates = pd.to_datetime(times.map("{:.0f}".format), format="%Y%m%d", errors="coerce")
            if dates.notna().equals(times.notna()):
                times, unit = _elapsed(sheet, dates), "s"
        # A spreadsheet writes a date as a count of days.
        is_counted = unit is None and (split_name(days[0])[0] in DAYS or hours is not None)
        if is_counted and "month" in parts:
            sheet.guesses.append(
                f"the time is taken from {days[0]} alone, so the days of all months are pooled. "
                "Add a column of years, or of dates."
            )
        if hours is None or not (is_counted or sheet.dates is not None):
            return times, unit or ("d" if is_counted else None)
        start = pd.to_timedelta(times, "D") if sheet.dates is None else sheet.dates.dt.normalize()
    sheet.notes.append(
        f"The time is put together from {', '.join(used)}"
        + (" and the time of day." if hours is not None else ".")
    )
    return _elapsed(sheet, start if hours is None else start + hours), "s"


def _time_of_day(sheet: Sheet, clock: str | None, parts: dict[str, str]) -> pd.Series | None:
    if clock is not None and sheet.cells[clock].dtype.kind == "O":
        text = sheet.cells[clock].astype(str).str.strip()
        if text.str.fullmatch(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?").mean() > 0.5:
            moments = moments_of("2000-01-01 " + text.str.replace(",", "."), None)
            return moments - pd.Timestamp(2000, 1, 1)
    if "hour" not in parts:
        return None
    units = {"hour": 3600, "minute": 60, "second": 1}
    seconds = sum(sheet.numbers(parts[word]) * units[word] for word in units if word in parts)
    return pd.to_timedelta(seconds, "s")


def _elapsed(sheet: Sheet, moments: pd.Series) -> pd.Series:
    """Dates or durations as seconds. The sheet keeps the dates."""
    if moments.dtype.kind == "M":
        sheet.dates, moments = moments, moments - moments.min()
    return moments.dt.total_seconds()


def number_frames(
    table: pd.DataFrame, sheet: Sheet, column: str, unit: str | None, step: float | None
) -> bool:
    """Make the frames whole numbers, and say whether that has settled their times too."""
    times = table["frame"].to_numpy()
    whole = sheet.cells[column].dtype.kind in "iu" or is_whole(table["frame"])
    if whole and not unit and max(times.max(), -times.min()) <= _LARGEST_FRAME:
        # A step that the frame numbers do not follow can only be the time from one to the next.
        is_counted = split_name(column)[0] in FRAME_NUMBERS
        if not step or (is_counted and (step % 1 or np.any((times - times[0]) % step))):
            table["frame"] = times.astype(np.int64)
            if step:
                _set_clock(table, sheet, Clock(step, None), None)
            return bool(step)
    frames_from_times(table, sheet, column, unit, step)
    return True


def frames_from_times(
    table: pd.DataFrame, sheet: Sheet, column: str, unit: str | None, step: float | None
) -> None:
    """Number the times in the table's frame column, and say which of them share a frame."""
    times, movies = table["frame"].to_numpy(), _codes(table, "group")
    places = table[[name for name in table if name not in _LABELS]].to_numpy()

    def is_one_snapshot(frames: Indices) -> bool:
        return not reappear(_pooled(places, times, frames, _codes(table, "group", "channel")))

    frames, clock = frames_of(times, movies, step, is_one_snapshot)
    table["frame"] = frames
    _set_clock(table, sheet, clock, unit)
    sheet.notes.append(f"The times in {column} are numbered as frames from 0.")
    spread = clock.spread
    pooled = f"in {column} that are up to {spread:.3g}{f' {unit}' * bool(unit)} apart share a frame"
    if step and clock.times is not None:
        sheet.guesses.append(
            f"the times in {column} are rounded to steps of {step:g}, which they do not follow, so "
            "a frame may hold a particle twice, or miss it. Resample the positions at fixed times."
        )
    elif spread <= _ROUNDING * (clock.frame_time or 0):
        return
    elif step or len(np.unique(times)) > len(times) / 2:  # most points have a time of their own
        sheet.notes.append(f"Times {pooled}.")
    else:
        sheet.guesses.append(
            advice(
                f"times {pooled}, as they do not seem to show the same particles. Confirm that "
                "with ",
                Option("time_step", float(f"{clock.frame_time:.6g}")),
                ", or add a column of frame numbers.",
            )
        )


def _pooled(
    places: Matrix, times: Vector, frames: Indices, movies: Indices
) -> Iterator[tuple[Matrix, Matrix]]:
    """The points of successive times that would share a frame."""
    order = np.lexsort((times, movies))
    times, frames, movies = times[order], frames[order], movies[order]
    starts = np.flatnonzero(np.r_[True, (np.diff(times) != 0) | (np.diff(movies) != 0), True])
    for (a, b), (_, c) in pairwise(pairwise(starts)):
        if b - a > 1 and frames[a] == frames[b] and movies[a] == movies[b]:
            yield places[order[a:b]], places[order[b:c]]


def read_clock(
    table: pd.DataFrame, sheet: Sheet, column: str, good: Vector, date_format: str | None
) -> bool:
    """Take the times of the frames from a column, and say whether it was of use."""
    try:
        times, unit = times_in(sheet, column, date_format)
    except InputError as error:
        sheet.notes.append(f"{column} is not used: {error}")
        return False
    movies = _codes(table, "group", "channel")
    clock = clock_of(times.to_numpy()[good], table["frame"].to_numpy(), movies)
    if clock is None:
        if times.nunique() > 1 and table["frame"].nunique() > 1:
            sheet.notes.append(f"{column} is not used, as it does not rise with each frame.")
        return False
    unit = unit or next((_WORDS[word] for word in words_of(column) if word in _WORDS), None)
    if unit is None and (clock.frame_time == 1 or (clock.frame_time and sheet.frame_time)):
        return False  # it repeats the frame numbers, or what the file says with a unit
    _set_clock(table, sheet, clock, unit or sheet.time_unit)
    sheet.notes.append(f"The frames' times are taken from {column}.")
    return True


def _set_clock(table: pd.DataFrame, sheet: Sheet, clock: Clock, unit: str | None) -> None:
    sheet.frame_time, sheet.time_unit = clock.frame_time, unit
    if clock.times is not None:
        table["time"] = clock.times
        sheet.notes.append("The frames are not evenly spaced in time.")


def _codes(table: pd.DataFrame, *roles: str) -> Vector:
    """A number for each combination of labels."""
    keys = [role for role in roles if role in table]
    return table.groupby(keys).ngroup().to_numpy() if keys else np.zeros(len(table), int)
