"""Giving the rows of a table their frames and times, from the columns that tell them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.reading.names import FRAME_NUMBERS, split_name, words_of
from unpaired.reading.numbers import is_whole
from unpaired.reading.order import reappear
from unpaired.reading.sheet import Sheet
from unpaired.reading.timing.clocks import Clock, clock_of, frames_of
from unpaired.reading.timing.dates import times_in

_WORDS = {"seconds": "s", "day": "d", "days": "d"}  # that alone do not make frame numbers times
_LARGEST_FRAME = 2**39  # larger whole numbers are times since 1970
_ROUNDING = 1e-6  # of a step; times that differ by less were written or summed in two ways
_LABELS = ("frame", "time", "group", "channel", "track")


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
