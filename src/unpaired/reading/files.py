"""From the paths of tables to their points, with all that the user should be told."""

from dataclasses import replace
from pathlib import Path

from unpaired._advice import advice
from unpaired._errors import InputError, warn
from unpaired.reading.containers.opening import open_sheet
from unpaired.reading.joining import join
from unpaired.reading.numbers import varies
from unpaired.reading.rows import Request, points_of
from unpaired.reading.sheet import NoPoints, Parsing
from unpaired.reading.table import PointTable, caveats_of

_SHOWN = 5  # skipped rows that a warning lists


def read_tables(paths: list[Path], parsing: Parsing, request: Request) -> PointTable:
    """The points of all files. A file without any is an empty frame, unless all are."""
    request = request._replace(roles={r: _meant(r, word) for r, word in request.roles.items()})
    parts: list[PointTable | None] = []
    for path in paths:
        try:
            parts.append(points_of(open_sheet(path, parsing), path, request))
        except InputError as error:
            is_last_hope = len(parts) == len(paths) - 1 and not any(parts)
            if not isinstance(error, NoPoints) or is_last_hope:
                raise InputError(advice(f"cannot read {path}: ", error)) from None
            parts.append(None)
    points = join(parts, paths, request)
    if request.coordinates is None:
        points = _without_flat_z(points)
    if points.skipped:
        shown = "; ".join(
            f"line {row.line}{f' of {row.file}' * (len(paths) > 1)}: {row.reason}"
            for row in points.skipped[:_SHOWN]
        )
        more = " `unpaired inspect --json` lists the others." * (len(points.skipped) > _SHOWN)
        warn(f"{len(points.skipped)} rows hold no usable point and are left out ({shown}).{more}")
    return replace(points, notes=(*points.notes, *map(_as_sentence, caveats_of(points))))


def _meant(role: str, choice: str | bool | None) -> str | bool | None:
    """The words "none" and "auto" mean in Python what they mean in a command."""
    words = {"none": False, "auto": True if role == "track" else None}
    return words.get(choice.lower(), choice) if isinstance(choice, str) else choice


def _as_sentence(caveat: str) -> str:
    first, *rest = getattr(caveat, "parts", (caveat,))
    return advice(first[0].upper() + first[1:], *rest)


def _without_flat_z(points: PointTable) -> PointTable:
    table = points._table
    if "z" not in points.coordinates or varies(table["z"]):
        return points
    return replace(
        points,
        _table=table.drop(columns="z"),
        coordinates=points.coordinates[:-1],
        columns={name: column for name, column in points.columns.items() if name != "z"},
        notes=(*points.notes, f"z is {table['z'].iloc[0]:g} in every row and is left out."),
    )
