"""Finding points among MATLAB's matrices, structs and cell arrays, as `matlab.py` gives them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from unpaired.reading.containers.stacks import as_frames, as_trajectories, stacked_sheet
from unpaired.reading.names import AXES, ROLES, is_known, split_name
from unpaired.reading.order import rows_are_times
from unpaired.reading.sheet import MOST_COLUMNS, Sheet, numbered_sheet

_POSITIONS = ("xy", "xyz", "pos", "position", "positions", "coords", "coordinates", "centroid")
_WHOLE_FILE = "all variables"

_Part = dict[str, Any]


def candidates(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Whatever could be the points, by its name in MATLAB: a sheet, or a lone matrix."""
    if isinstance(value, np.ndarray):
        if value.ndim in (2, 3) and min(value.shape[:2]) > 1:
            yield name, value
    elif isinstance(value, tuple):
        if len(value) == 1:
            yield from candidates(value[0], name)
        elif (sheet := _from_cells(value)) is not None:
            yield name, sheet
    elif value and (sheet := _from_parts([_columns(s) for s in _listed(value)], "element")):
        yield name or _WHOLE_FILE, sheet
    elif isinstance(value, dict):
        for field, inner in value.items():
            yield from candidates(inner, f"{name}.{field}" if name else field)


def _listed(structs: Any) -> list[dict[str, Any]]:
    return structs if isinstance(structs, list) else [structs] if isinstance(structs, dict) else []


def _from_cells(cells: Sequence[Any]) -> Sheet | None:
    """Cells that each hold a matrix of one width, or structs such as `regionprops` returns."""
    if any(map(_listed, cells)):
        return _from_parts([_joined([_columns(s) for s in _listed(c)]) for c in cells], "cell")
    matrices = [cell if isinstance(cell, np.ndarray) else np.empty((0, 0)) for cell in cells]
    filled = [matrix for matrix in matrices if matrix.size]
    if not filled or any(matrix.ndim != 2 for matrix in filled):
        return None
    widths, heights = ({matrix.shape[axis] for matrix in filled} for axis in (1, 0))
    if heights in ({2}, {3}) and (len(widths) > 1 or min(widths) > 5):  # a point in each column
        matrices, widths = [matrix.T for matrix in matrices], heights
    if len(widths) > 1 or not 1 < min(widths) < MOST_COLUMNS:
        return None
    return stacked_sheet(matrices, "MATLAB", "cell")


def _from_parts(parts: list[_Part], what: str) -> Sheet | None:
    """The rows of all structs. One with several rows is a track or a frame, as its times tell."""
    table, sizes = pd.DataFrame(_joined(parts)), list(map(_length, parts))
    if len(table) < 2 or sum(map(is_known, table)) < 2:
        return None  # settings, such as a frame count and a time
    sheet = numbered_sheet(table, "MATLAB")
    if len(parts) == 1 or (max(sizes) == 1 and what == "element"):
        return sheet
    owner = np.repeat(np.arange(len(parts)), sizes)
    if times := [column for column in table if split_name(column)[0] in ROLES["frame"]]:
        if "track" not in table and table[times[0]].groupby(owner).nunique().max() > 1:
            table["track"] = np.unique(owner, return_inverse=True)[1] + 1
        return sheet
    axes = [c for c in table if any(split_name(c)[0] in names for names in AXES.values())]
    table[what] = owner
    parted = np.split(table[axes].to_numpy(), np.cumsum(sizes)[:-1])
    (as_trajectories if axes and rows_are_times(parted) else as_frames)(sheet, what)
    return sheet


def _length(part: _Part) -> int:
    return len(next(iter(part.values()), ()))


def _joined(parts: list[_Part]) -> _Part:
    parts = [part for part in parts if part]
    shared = [name for name in (parts or [{}])[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in shared}


def _columns(fields: dict[str, Any]) -> _Part:
    """The fields of one struct that have a value for each of its points."""
    arrays = {n: a for n, a in fields.items() if isinstance(a, np.ndarray) and a.size}
    positions = next((name for name in fields if split_name(name)[0] in _POSITIONS), None)
    known = [name for name in fields if is_known(name)]
    places = [name for name in (positions, *known) if name and _is_place(name)]
    if places and not any(name in arrays for name in places):
        return {}  # a frame without points
    if {"xCoord", "yCoord"} <= set(arrays) and arrays["xCoord"].shape[1:] == (2,):
        arrays = {name: a[:, :1] for name, a in arrays.items()}  # u-track: a value and its error
    columns = {}
    if positions in arrays and arrays[positions].shape[1:] in ((2,), (3,)):
        columns = dict(zip("xyz", arrays[positions].T, strict=False))
    vectors = {name: a.ravel() for name, a in arrays.items() if a.size == max(a.shape)}
    size = _length(columns) or max((vectors[n].size for n in known if n in vectors), default=0)
    for name, vector in vectors.items():
        if name != positions and vector.size == size:
            columns.setdefault(name, vector)
        elif name in known and vector.size == 1 and size:
            columns.setdefault(name, np.repeat(vector, size))
    return columns


def _is_place(name: str) -> bool:
    return split_name(name)[0] in (*_POSITIONS, *AXES["x"])
