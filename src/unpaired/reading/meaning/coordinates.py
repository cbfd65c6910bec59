"""Choosing the coordinate columns when the user has not, and finding their unit.

Names decide where they can. Whatever is inferred from the values instead is recorded as a guess.
"""

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired.reading.meaning.columns import Columns
from unpaired.reading.names import (
    AXES,
    LATITUDES,
    LONGITUDES,
    ROLES,
    is_known,
    is_no_position,
    split_name,
    unit_of,
    words_of,
)
from unpaired.reading.numbers import is_whole, varies
from unpaired.reading.order import rows_are_times
from unpaired.reading.sheet import SAMPLE, Sheet

_CENTRES = ("center", "centre", "centroid", "position", "location", "pos", "coord", "com")
_ANGLES = ["phi", "psi"]  # of a peptide's backbone
_IDS = (*ROLES["track"], "persid", "person", "personid", "pedestrian", "pedestrianid", "agent")


def choosing(columns: list[str]) -> Option:
    """The option that chooses these coordinates."""
    return Option("coordinates", ",".join(columns))


def by_name(sheet: Sheet, columns: Columns, others: dict[str, str]) -> list[str]:
    """The format's own coordinates, or x, y and z, or longitude and latitude, or a guess."""
    known = columns.format
    sheet.notes += [known.note] if known and known.note else []
    own = known.coordinates.split() if known else []
    found = [columns.named(name) for name in own] or [columns.named(*s) for s in AXES.values()]
    if not found[0] and (places := longitude_and_latitude(columns.all)):
        if not all(map(is_known, places)):
            sheet.guesses.append(no_x(places, []))
        return places
    if not any(found):
        found = _centres(sheet, columns)
    if not any(found):
        return _remaining(sheet, columns, others)
    chosen = _one_each(sheet, found)
    if len(chosen) == 3 and sheet.numbers(chosen[2]).isna().all():
        sheet.notes.append(f"{chosen[2]} holds no numbers and is left out.")
        return chosen[:2]
    return _without_height(sheet, columns, chosen, others)


def longitude_and_latitude(names: list[str]) -> list[str]:
    """These two columns in this order, if there is one of each."""
    east, north = (
        [name for name in names if split_name(name)[0] in spellings]
        or [name for name in names if set(words_of(name)) & set(spellings)]  # such as gps_lat
        for spellings in (LONGITUDES, LATITUDES)
    )
    return east + north if len(east) == len(north) == 1 and east != north else []


def _one_each(sheet: Sheet, found: list[list[str]]) -> list[str]:
    """One column for each axis. The same axes may stand there in several units."""
    present = [names for names in found if names]
    by_unit = [{sheet.unit(name): name for name in names} for names in present]
    shared = [unit for unit in by_unit[0] if unit and all(unit in axis for axis in by_unit)]
    names = list(sheet.cells.columns)
    repeated = any(c.rpartition(" #")[0] in axis for c in names for axis in present)
    distinct = list(map(len, by_unit)) == list(map(len, present))
    several = max(map(len, present)) > 1
    if repeated or present != found[: len(present)] or not distinct or (several and not shared):
        raise InputError(
            advice(
                f"its coordinates are unclear among {names}. Name them, such as ",
                choosing([axis[0] for axis in present]),
                ".",
            )
        )
    if not several:
        return [axis[0] for axis in present]
    unit = min(shared, key=lambda name: name == "px")
    sheet.notes.append(f"The positions are given in several units, and those in {unit} are used.")
    return [axis[unit] for axis in by_unit]


def _centres(sheet: Sheet, columns: Columns) -> list[list[str]]:
    """Names such as Nucleus_Center_X and Nucleus_Center_Y."""
    for word in _CENTRES:
        found = [columns.named(f"*{word}{axis}") for axis in "xyz"]
        if found[0] and found[1]:
            sheet.guesses.append(no_x([names[0] for names in found if names], []))
            return found
    return []


def _without_height(
    sheet: Sheet, columns: Columns, chosen: list[str], others: dict[str, str]
) -> list[str]:
    """A z that never changes along a track, as a walker's height, is no position."""
    ids = columns.named(*_IDS)
    if len(chosen) < 3 or not ids or "frame" not in others:
        return chosen
    keys = [ids[0], *([others["group"]] if "group" in others else [])]
    if not is_fixed_by(sheet, chosen, keys):
        return chosen
    sheet.guesses.append(
        advice(
            f"the column {chosen[2]} never changes within one {ids[0]}, so it is taken as a body "
            "height and left out. Give ",
            choosing(chosen[:2]),
            " to confirm that, or ",
            choosing(chosen),
            " to keep it.",
        )
    )
    return chosen[:2]


def is_fixed_by(sheet: Sheet, chosen: list[str], keys: list[str]) -> bool:
    """Whether z differs between tracks only, while x changes along most of them."""
    for rows in (SAMPLE, None):  # the sample settles most files
        x, z = (sheet.numbers(chosen[axis], rows) for axis in (0, 2))
        tracks = sheet.cells.iloc[:rows].groupby(keys, sort=False).ngroup().to_numpy()
        if (z.groupby(tracks).nunique() > 1).any():
            return False
    return varies(z) and (x.groupby(tracks).nunique() > 1).mean() > 0.5


def _remaining(sheet: Sheet, columns: Columns, others: dict[str, str]) -> list[str]:
    """The numeric columns that have no other meaning, by their names or their values."""
    free = [c for c in columns.all if c not in others.values() and not is_known(c)]
    values = {c: v for c in free if (v := sheet.numbers(c, SAMPLE)).notna().mean() > 0.5}
    rest = [c for c in values if not is_no_position(c) and not _counts_rows(values[c])]
    rest = [c for c in rest if not is_whole(values[c])] or rest
    if rest and "frame" not in others:
        sheet.is_series = rows_are_times([np.column_stack([values[c] for c in rest])])
    if [split_name(column)[0] for column in values] == _ANGLES:
        return list(values)
    pair = [next((c for c in rest if axis in words_of(c)), "") for axis in "xy"]
    is_timed = "frame" in others or sheet.is_series
    if not rest or len(rest) > (2 if not is_timed else 3 if all(pair) else len(rest)):
        example = (", such as ", choosing(pair)) if all(pair) else (" with ", Option("coordinates"))
        raise InputError(
            advice(f"it has no x column among {columns.all}. Name the coordinates", *example, ".")
        )
    sheet.guesses.append(no_x(rest, [column for column in values if column not in rest]))
    return rest


def no_x(taken: list[str], left_out: list[str]) -> str:
    """The warning that these coordinates are a guess."""
    return advice(
        f"there is no x column, so the coordinates are taken to be {', '.join(taken)}",
        f", and not {', '.join(left_out)}" * bool(left_out),
        ". Confirm that with ",
        choosing(taken),
        ", or name others.",
    )


def _counts_rows(values: pd.Series) -> bool:
    """Whether a column mostly goes up by one from row to row, as the numbers of objects do."""
    return len(values) > 5 and is_whole(values) and (values.diff() == 1).mean() > 0.5


def common_unit(sheet: Sheet, columns: Columns, chosen: list[str], asked: bool) -> str | None:
    """The unit of all the coordinates. Different units are refused, unless `asked` for."""
    known = columns.format
    varying = [c for i, c in enumerate(chosen) if i < 2 or varies(sheet.numbers(c))]
    units = {column: sheet.unit(column) for column in varying}
    if not any(units.values()):
        stated = columns.named("unit") if len(sheet.cells) else []
        usual = (stated and unit_of(sheet.cells[stated[0]].iloc[0])) or (known and known.unit)
        depth = (known and known.z_unit) or usual
        units = {c: (depth if split_name(c)[0] == "z" else usual) or None for c in varying}
    if len(set(units.values())) == 1:
        return units[varying[0]]
    listed = ", ".join(f"{column} in {unit or 'no unit'}" for column, unit in units.items())
    alike = [column for column in varying if units[column] == units[varying[0]]]
    fewer = (", or give ", choosing(alike)) if len(alike) > 1 else ()
    if None not in units.values() and not asked:
        raise InputError(
            advice(f"its coordinates have different units ({listed}). Convert them", *fewer, ".")
        )
    sheet.guesses.append(
        advice(
            f"the coordinates have different units ({listed}), so distances mix them. Convert them",
            *fewer,
            ", or add ",
            Option("unit", next(filter(None, units.values()))),
            " if that holds for all.",
        )
    )
    return None
