"""Deciding which column holds the coordinates, the frame, the time, the channel and so on."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired.reading.meaning.columns import Columns
from unpaired.reading.meaning.coordinates import by_name, common_unit, longitude_and_latitude, no_x
from unpaired.reading.meaning.unnamed import by_axis_number, by_position
from unpaired.reading.names import AXES, DAYS, ROLES, TIMES, split_name
from unpaired.reading.numbers import is_whole, varies
from unpaired.reading.sheet import SAMPLE, Sheet


class Roles(NamedTuple):
    """The file's name for each column that is used, by its name in the result.

    Attributes:
        time: a column of times that stands beside the frame column.
    """

    coordinates: dict[str, str]
    others: dict[str, str]
    time: str | None
    format: str
    unit: str | None
    geographic: bool


def assign_roles(
    sheet: Sheet,
    columns: Columns,
    coordinates: Sequence[str] | None,
    wanted: Mapping[str, Any],
    unit: str | None,
) -> Roles:
    """`wanted` gives each role a column's name, False for none, or None or True to look for one.

    Choices that the user should know of are added to the sheet's notes and guesses.
    """
    known, others = columns.format, _others(sheet, columns, wanted)
    timed = wanted["frame"] is None and "frame" not in others
    if coordinates is not None:
        chosen = [columns.asked(name) for name in coordinates]
        others = {r: c for r, c in others.items() if c not in chosen or isinstance(wanted[r], str)}
    elif sheet.coordinates:
        chosen = sheet.coordinates
        sheet.guesses += [no_x(chosen, [])] * sheet.is_guessed
    elif not sheet.named and wanted["frame"] == "row":
        chosen = [column for column in columns.all if column not in others.values()]
    elif not sheet.named:
        chosen = by_position(sheet, columns, others, timed)
    elif known and known.name == "napari":
        chosen = by_axis_number(sheet, columns, others, timed)
    else:
        chosen = by_name(sheet, columns, others)
    if not chosen or len({*chosen, *others.values()}) < len(chosen) + len(others):
        raise InputError(
            f"the coordinates are {chosen}, beside {others}. Give each column one role."
        )
    if geographic := _is_geographic(sheet, chosen):
        chosen, unit = longitude_and_latitude(chosen), "deg"
        sheet.notes.append(f"{' and '.join(chosen)} are longitude and latitude, on the sphere.")
    unit = unit or common_unit(sheet, columns, chosen, asked=coordinates is not None)
    taken = {*chosen, *others.values()}
    times = [sheet.roles["time"]] if "time" in sheet.roles else []
    times += [column for name in (*TIMES, *DAYS) for column in columns.named(name)]
    times = [column for column in times if column not in taken]
    is_spatial = known is not None and not (coordinates and known.unless)
    is_spatial = (is_spatial or set(chosen) <= set(sheet.coordinates)) and not geographic
    is_own = sheet.kind.startswith(("rapidSTORM", "OpenPTV")) or sheet.kind == "GEFF"
    return Roles(
        dict(zip(_labels(sheet, chosen, is_spatial), chosen, strict=False)),
        others,
        times[0] if times and "frame" in others and "time" not in chosen else None,
        sheet.kind if known is None or is_own else f"{known.name} {sheet.kind}",
        unit,
        geographic,
    )


def _others(sheet: Sheet, columns: Columns, wanted: Mapping[str, Any]) -> dict[str, str]:
    """The frame, the channel, the group and the track."""
    own, others = columns.format.roles if columns.format else {}, {}
    for role, choice in wanted.items():
        spellings = [*ROLES[role], *own.get(role, "").split()]
        if role == "frame" and choice in ("row", "file") and not columns.named(choice):
            continue
        if isinstance(choice, str):
            others[role] = columns.asked(choice)
        elif choice is not False and role in sheet.roles:
            others[role] = sheet.roles[role]
        elif choice is not False and (found := columns.named(*spellings)):
            others[role] = found[0]
        elif choice is True:
            raise InputError(
                advice(
                    f"it has no {role} column among {columns.all}. Name it with ",
                    Option(role),
                    ", or leave that out.",
                )
            )
    if others.get("group") in (others.get("frame"), None) and wanted["group"] is None:
        others.pop("group", None)
    if others.get("track") == others.get("group") and "track" in sheet.roles:
        others.pop("group", None)
    if wanted["frame"] is None and (frame := others.get("frame")):
        if _are_molecules(sheet, columns, frame):
            del others["frame"]
            sheet.notes.append(
                f"Each row is a molecule, and {frame} is the mean over its localizations, so "
                "it is not used."
            )
        elif split_name(frame)[0] in DAYS and not _counts_days(sheet, frame):
            del others["frame"]
        elif split_name(frame)[0] == "slice":
            sheet.guesses.append(
                advice(
                    f"the column {frame} is taken as the frame, though it could be a depth. "
                    "Confirm that with ",
                    Option("frame", frame),
                    ", or give ",
                    Option("frame", False),
                    ".",
                )
            )
    return others


def _counts_days(sheet: Sheet, column: str) -> bool:
    """Whether a column of days holds times, and not a label such as Monday or one day for all."""
    cells = sheet.cells[column]
    if cells.dtype.kind in "iuf":
        return varies(cells)
    return cells.nunique() > 1 and cells.head(SAMPLE).astype(str).str.match(r"\s*\d").mean() > 0.5


def _are_molecules(sheet: Sheet, columns: Columns, frame: str) -> bool:
    """Picasso's tables of cluster centres and molecules average the frames."""
    if columns.named("stdframe"):
        return True
    is_picasso = columns.format is not None and columns.format.name == "Picasso"
    return is_picasso and not is_whole(sheet.numbers(frame, SAMPLE))


def _is_geographic(sheet: Sheet, chosen: list[str]) -> bool:
    """Whether the coordinates are longitude and latitude in degrees, and nothing else."""
    places = longitude_and_latitude(chosen)
    if not places:
        return False
    in_degrees = all(sheet.unit(column) in (None, "deg") for column in places)
    if len(chosen) == 2 and in_degrees and sheet.numbers(places[1]).abs().median() <= 90:
        return True
    sheet.guesses.append(
        f"the coordinates {', '.join(chosen)} are not just a longitude and a latitude in degrees, "
        "so they count as flat lengths. For the sphere, give those two alone, in degrees."
    )
    return False


def _labels(sheet: Sheet, chosen: list[str], is_spatial: bool) -> list[str]:
    """x, y and z for axes in space. Other coordinates keep their own names."""
    letters = [next((axis for axis in AXES if split_name(c)[0] in AXES[axis]), "") for c in chosen]
    if len(chosen) > 3 or not (any(letters) or is_spatial or not sheet.named):
        return [f"{column}_" if column in ROLES else column for column in chosen]
    if any(letter not in ("", axis) for letter, axis in zip(letters, "xyz", strict=False)):
        sheet.notes.append(f"As asked, the axes x, y, z in this order are {', '.join(chosen)}.")
    return list("xyz")
