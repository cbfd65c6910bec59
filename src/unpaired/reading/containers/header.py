"""Finding the header and the first point among the top rows of a table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from unpaired._errors import InputError
from unpaired.reading.names import is_known, unit_of
from unpaired.reading.numbers import is_number
from unpaired.reading.sheet import HEAD, NoPoints, require_width

_MISFIT = 0.1  # of a known name, for each cell by which a row is wider or narrower than the data


class Header(NamedTuple):
    """Column names, units from any row of units, and the index of the first row of data."""

    names: list[str]
    named: bool
    units: dict[str, str]
    start: int
    notes: list[str]


def is_blank(cell: Any) -> bool:
    """Whether a cell is empty."""
    return cell is None or (isinstance(cell, str) and not cell.strip(" \t\r\x00\x1a\xa0"))


def find_header(rows: Sequence[Sequence[Any]]) -> Header:
    """The header is the row that names most known columns, or else the last text above the data."""
    texts = [
        ["" if is_blank(cell) else " ".join(str(cell).split()) for cell in row] for row in rows
    ]
    comment = [
        bool(row) and row[0].startswith("#") and not row[0].startswith("#N/A") for row in texts
    ]
    counts = np.array(
        [0 if skip else sum(map(is_number, row)) for row, skip in zip(rows, comment, strict=True)]
    )
    if not counts.any():
        filled = [row for row in texts if any(row)]
        if filled and sum(map(is_known, filled[-1])) > 1:
            raise NoPoints("it has a header, but no rows. Export it again.")
        raise InputError(
            f"no row of numbers was found in its first {HEAD} lines. Give a table with a row for "
            "each point."
        )
    typical = counts >= 0.6 * np.median(counts[counts > 0])
    first = int(typical.argmax())
    width = int(np.median([len(row) for row, keep in zip(rows, typical, strict=True) if keep]))
    require_width(max(map(len, rows)))
    textual = [
        i
        for i in range(len(rows))
        if counts[i] < 0.5 * sum(map(bool, texts[i])) and i < np.flatnonzero(typical)[-1]
    ]
    known = {
        i: sum(map(is_known, texts[i])) - _MISFIT * abs(len(texts[i]) - width) for i in textual
    }
    at = max(known, key=known.__getitem__, default=None)
    if at is None or known[at] < 0.95 + (at > first):
        wide = [
            i
            for i in textual
            if i < first and len(texts[i]) >= width - 1 and sum(map(bool, texts[i])) > width / 2
        ]
        wide = [
            i
            for i in wide
            if not any(map(unit_of, texts[i])) and (not comment[i] or len(texts[i]) == width)
        ]
        at = max(wide, default=None)
    if at is None:
        return Header([str(i + 1) for i in range(width)], False, {}, first, [])

    names = [texts[at][0].lstrip("# "), *texts[at][1:]]
    body = [row for row, keep in zip(texts[at + 1 :], typical[at + 1 :], strict=True) if keep]
    if len(names) == width - 1 and all(len(row) == width and row[-1] for row in body):
        if [row[0] for row in body] != [str(i + 1) for i in range(len(body))]:
            raise InputError(
                f"line {at + 1} has {len(names)} names but the rows have {width} cells, so it is "
                "unclear which belongs to which. Give every column a name in the file."
            )
        names = ["", *names]  # ImageJ and R number the rows under no heading
    names += [""] * (width - len(names))
    names = [
        name if name and name not in names[:i] else f"{name} #{i + 1}".strip()
        for i, name in enumerate(names)
    ]
    units: dict[str, str] = {}
    start, extra = at + 1, []
    while start < len(rows) and counts[start] == 0:
        units |= {
            name: unit
            for name, cell in zip(names, texts[start], strict=False)
            if (unit := unit_of(cell))
        }
        extra += [start + 1] * any(texts[start])
        start += 1
    notes = [
        f"Lines {', '.join(map(str, extra))} hold no numbers and are read as part of the header."
    ] * bool(extra)
    return Header(names, True, units, start, notes)
