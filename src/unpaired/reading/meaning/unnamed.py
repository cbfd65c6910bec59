"""Guessing the frame and the coordinates among columns that are only numbered."""

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired.reading.meaning.columns import Columns
from unpaired.reading.meaning.coordinates import choosing, is_fixed_by
from unpaired.reading.numbers import is_whole, varies
from unpaired.reading.order import rows_are_times
from unpaired.reading.sheet import SAMPLE, Sheet

_MOST_UNNAMED = 5  # columns: an id, a frame and three coordinates
_CLOSER = 0.3  # the steps along a track, against those from one track to the next in a frame


def by_position(sheet: Sheet, columns: Columns, others: dict[str, str], timed: bool) -> list[str]:
    """Unnamed columns run frame, x, y, z, perhaps with ids. `timed` allows for a frame column."""
    free = [column for column in columns.all if column not in others.values()]
    if timed and (features := _series(sheet, free, others)):
        return features
    values = {column: sheet.numbers(column) for column in free[:_MOST_UNNAMED]}
    whole = [c for c, v in values.items() if varies(v) and (is_whole(v) or _is_clock(v))]
    chosen = [c for c, v in values.items() if c not in whole and (varies(v) or not is_whole(v))]
    frame = _frame_among(values, whole, chosen) if timed else None
    if len(free) <= 2 and not (frame and chosen and _is_clock(values[frame])):
        chosen, frame = free, None
    elif not whole and len(chosen) < 2 and len(free) == 3:
        chosen = free
    elif (
        (whole and timed and frame is None)
        or not min(2, len(free) - 1) <= len(chosen) <= 3
        or len(free) > _MOST_UNNAMED
    ):
        raise InputError(_unclear(sheet, columns, free, timed))
    elif frame is not None:
        others["frame"] = frame
        ids = [column for column in whole if column != frame]
        if len(chosen) == 3 and ids and is_fixed_by(sheet, chosen, ids):
            chosen = chosen[:2]
    _record_positions(sheet, chosen, frame, plain=len(columns.all) <= 2 and not whole)
    return chosen


def _series(sheet: Sheet, free: list[str], others: dict[str, str]) -> list[str]:
    """The features, if the rows are the times of one trajectory in more than three of them.

    With fewer they may also be the points of an image, which only the job can settle.
    """
    values = {column: sheet.numbers(column, SAMPLE) for column in free}
    steps = values[free[0]].diff().dropna() if free else pd.Series()
    is_timed = len(free) > 1 and len(steps) > 1 and steps.min() > max(0.99 * steps.max(), 0)
    features = free[1:] if is_timed else free
    if not features or any(is_whole(values[c]) or _is_clock(values[c]) for c in features):
        return []
    if not rows_are_times([np.column_stack([values[column] for column in features])]):
        return []
    if is_timed and len(features) > 3:
        others["frame"] = free[0]
        sheet.notes.append(f"Column {free[0]} is read as the time, and the others as features.")
    sheet.is_series = not is_timed
    return features if len(features) > 3 else []


def _unclear(sheet: Sheet, columns: Columns, free: list[str], timed: bool) -> str:
    """The refusal of unnamed columns. It names only those that their values single out."""
    values = {column: sheet.numbers(column, SAMPLE) for column in free}
    clocks = [c for c, v in values.items() if varies(v) and _is_clock(v)]
    fractional = [c for c, v in values.items() if c not in clocks and not is_whole(v)]
    is_clear = len(fractional) > 1 and (len(clocks) == 1 or len(fractional) <= 3)
    frame = Option("frame", clocks[0]) if len(clocks) == 1 else Option("frame")
    place = choosing(fractional[:2]) if is_clear else Option("coordinates")
    options = (frame, " ", place) if timed and len(fractional) < len(free) else (place,)
    is_example = all(option.has_value for option in options if isinstance(option, Option))
    series = (" If its rows are successive times, give ", Option("frame", "row"), ".")
    return advice(
        f"its columns {columns.all} have no telling names. Say which is which",
        ", such as " if is_example else " with ",
        *options,
        ".",
        *(series if timed and len(fractional) == len(free) else ()),
    )


def _is_clock(values: pd.Series) -> bool:
    """Whether a column never falls, and mostly stays, as the times of frames do."""
    steps = values.diff().dropna()
    return bool((steps >= 0).all() and (steps == 0).mean() > 0.6)


def _frame_among(values: dict[str, pd.Series], whole: list[str], chosen: list[str]) -> str | None:
    """Of one whole-numbered column, that one. Of two, the one along which points move little."""
    if len(whole) == 1:
        return whole[0] if whole[0] == next(iter(values)) or _is_clock(values[whole[0]]) else None
    if len(whole) != 2 or not chosen:
        return None
    steps = []
    for frame, track in (whole, whole[::-1]):
        order = np.lexsort((values[frame], values[track]))
        linked = np.diff(values[track].to_numpy()[order]) == 0
        moves = np.abs(np.diff(values[chosen[0]].to_numpy()[order]))[linked]
        if np.isfinite(moves).sum() < 20:
            return None
        steps.append(np.nanmedian(moves))
    return whole[int(np.argmin(steps))] if min(steps) < _CLOSER * max(steps) else None


def by_axis_number(
    sheet: Sheet, columns: Columns, others: dict[str, str], timed: bool
) -> list[str]:
    """napari's axes run frame, z, y, x."""
    axes = [c for i in range(9) for c in columns.named(f"axis{i}") if c not in others.values()]
    frame = None
    if timed and len(axes) > 2 and is_whole(sheet.numbers(axes[0])):
        frame = others["frame"] = axes.pop(0)
    if len(axes) > 3:
        raise InputError(
            advice(
                f"its columns {columns.all} have no telling names. Say which is which, such as ",
                Option("frame", frame or axes[0]),
                " ",
                choosing(axes[:-3:-1]),
                ".",
            )
        )
    _record_positions(sheet, axes[::-1], frame, plain=frame is None and len(axes) == 2)
    return axes[::-1]


def _record_positions(sheet: Sheet, chosen: list[str], frame: str | None, plain: bool) -> None:
    meaning = ({"frame": frame} if frame else {}) | dict(zip("xyz", chosen, strict=False))
    listed = ", ".join(f"{role} is column {column}" for role, column in meaning.items())
    options = (Option("frame", frame), " ", choosing(chosen)) if frame else (choosing(chosen),)
    if plain:
        sheet.notes.append(f"By position, {listed}.")
    else:
        sheet.guesses.append(
            advice(
                f"the columns have no telling names, so by position {listed}. Confirm that with ",
                *options,
                ", or name others.",
            )
        )
