"""Times as people write them: numbers, dates, times of day, or spread over columns."""

import re
import warnings

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired.reading.meaning.columns import Columns
from unpaired.reading.names import DAYS, TIME_UNITS, split_name
from unpaired.reading.numbers import to_numbers
from unpaired.reading.sheet import Sheet

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_COMPACT_DATES = (1900_01_01, 2100_01_01)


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


def moments_of(column: pd.Series, date_format: str | None) -> pd.Series:
    """Dates in UTC, or clock times as durations, with NaT where a cell is neither."""
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    text = column.astype(str).str.strip()
    if date_format is None and text.str.fullmatch(r"\d+:\d\d:\d\d([.,]\d+)?").mean() > 0.5:
        return pd.to_timedelta(text.str.replace(",", "."), errors="coerce")
    day_first = False
    parts = text.str.extract(r"^(\d\d?)([/.-])(\d\d?)[/.-]\d\d").dropna()
    if date_format is None and len(parts):
        first, second = parts[0].astype(int), parts[2].astype(int)
        day_first = first.max() > 12 or (parts[1].iloc[0] == "." and second.max() <= 12)
        if not day_first and second.max() <= 12 and len(parts.drop_duplicates()) > 1:
            raise InputError(
                advice(
                    f"the date {text[parts.index[0]]!r} on line {parts.index[0]} could have the "
                    "day or the month first. Say which, such as ",
                    Option("date_format", _day_first(text[parts.index[0]])),
                    ".",
                )
            )
    codes, distinct = pd.factorize(text, use_na_sentinel=False)
    timed = [
        t if date_format or re.search(r"\d\W\d|\d\W*[A-Za-z]{3}", str(t)) else None
        for t in distinct
    ]
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            dates = pd.to_datetime(
                timed, format=date_format or "mixed", dayfirst=day_first, utc=True, errors="coerce"
            )
    except ValueError as error:
        raise InputError(
            f"the date format {date_format!r} is not valid ({error}). Try '%Y-%m-%d'."
        ) from None
    return pd.Series(dates.tz_localize(None)[codes], column.index)


def _day_first(date: str) -> str:
    """The format of a date if its day comes first."""
    pattern = re.sub(r"\d+", "{}", date)
    year = "%Y" if re.match(r"\d+\D\d+\D\d{4}", date) else "%y"
    hour = "%I" if re.search("[AP]M$", date) else "%H"
    fields = iter(["%d", "%m", year, hour, "%M", "%S", "%f"])
    return re.sub("[AP]M$", "%p", re.sub("{}", lambda _: next(fields, ""), pattern))
