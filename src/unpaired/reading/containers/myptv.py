"""MyPTV's files, whose columns have no names. Each ends with the frame, written with decimals.

| File | Columns |
|---|---|
| particles | x, y, z, a blob number for each camera, the error of triangulation, frame |
| trajectories | an id (−1 for none), and then the same |
| smoothed trajectories | id, x, y, z, three velocities, three accelerations, frame |
"""

import re

from unpaired.reading.numbers import is_whole, varies
from unpaired.reading.sheet import SAMPLE, Sheet

# A letter for each column: w holds whole numbers, f fractions, and c is a constant, as z is in 2D.
_MATCHED = re.compile(r"(?P<id>w?)ff[fc][wc]{2,8}[fc][wc]")
_SMOOTHED = re.compile(r"(?P<id>w)ff[fc][fc]{6}[wc]")
_WIDTHS = range(7, 15)


def name_myptv(sheet: Sheet) -> None:
    """Give the columns their roles, if their kinds of number follow one of MyPTV's layouts."""
    if sheet.named or sheet.roles or sheet.cells.shape[1] not in _WIDTHS:
        return
    names = [name for name in sheet.cells if sheet.numbers(name, SAMPLE).notna().any()]
    kinds = "".join(_kind(sheet, name) for name in names)
    layout = _MATCHED.fullmatch(kinds) or _SMOOTHED.fullmatch(kinds)
    if layout is None or sheet.numbers(names[-1]).min() < 0:
        return
    first = len(layout["id"])
    sheet.coordinates = names[first : first + 3]
    sheet.roles = {"frame": names[-1]} | ({"track": names[0]} if first else {})
    sheet.kind = f"MyPTV {sheet.kind}"
    sheet.notes.append(
        f"As MyPTV writes them, x, y and z are columns {', '.join(sheet.coordinates)}, and the "
        "frame is the last."
    )


def _kind(sheet: Sheet, name: str) -> str:
    if not is_whole(sheet.numbers(name, SAMPLE)):
        return "f"
    numbers = sheet.numbers(name)
    return "c" if not varies(numbers) else "w" if is_whole(numbers) else "f"
