"""GEFF, the graph exchange format of cell trackers: a Zarr folder of nodes and edges."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from unpaired._errors import InputError
from unpaired.reading.names import FRAME_NUMBERS, TIME_UNITS, split_name, unit_of, words_of
from unpaired.reading.numbers import is_whole
from unpaired.reading.sheet import Sheet, numbered_sheet, require_size

_MOST_METADATA = 2**24  # bytes


def is_geff(folder: Path) -> bool:
    """Whether a folder is a GEFF store, in either version of Zarr."""
    for path in (folder / ".zattrs", folder / "zarr.json"):
        if path.is_file() and path.stat().st_size < _MOST_METADATA:
            try:
                attributes = json.loads(path.read_bytes())
                return "geff" in attributes.get("attributes", attributes)
            except (ValueError, AttributeError, TypeError, RecursionError):
                break
    return folder.suffix == ".geff" and folder.is_dir()


def read_geff(folder: Path) -> Sheet:
    """The nodes with each property that is one value a node, and the edges between them."""
    graph = _load(folder)
    metadata, ids = graph["metadata"], graph["node_ids"]
    columns = {name: _values(graph["node_props"][name]) for name in sorted(graph["node_props"])}
    sheet = numbered_sheet(pd.DataFrame(columns, range(len(ids))), "GEFF")
    described = metadata.node_props_metadata or {}
    sheet.units = {name: u for name, about in described.items() if (u := unit_of(about.unit))}
    axes = [axis for axis in metadata.axes or [] if axis.name in columns]
    _place(sheet, [axis for axis in axes if axis.type == "space"], metadata.display_hints)
    for axis in axes:
        if axis.type == "time":
            _time(sheet, axis)
        elif axis.type == "channel":
            sheet.roles["channel"] = axis.name
    if len(graph["edge_ids"]):
        ends = pd.Index(ids).get_indexer(graph["edge_ids"].ravel()).reshape(-1, 2)
        if (ends < 0).any():
            raise ValueError("an edge ends at no node")
        _link(sheet, ends, (metadata.track_node_props or {}).get("lineage"))
    return sheet


def _load(folder: Path) -> Any:
    try:
        from geff import GeffReader
    except ImportError:
        raise InputError("it is a GEFF store. To read it, install geff: pip install geff") from None
    with warnings.catch_warnings(action="ignore"):  # about units that are not OME's
        reader = GeffReader(folder)
        reader.read_node_props()
        reader.node_props = {
            name: arrays
            for name, arrays in reader.node_props.items()
            if arrays["values"].ndim == 1 and "data" not in arrays  # no outlines or matrices
        }
        stored = [reader.nodes, reader.edges, *(a["values"] for a in reader.node_props.values())]
        require_size(sum(math.prod(a.shape) * max(a.dtype.itemsize, 8) for a in stored))
        return reader.build()


def _values(prop: dict[str, Any]) -> pd.Series:
    values = prop["values"]
    column = pd.Series(values.astype(object) if values.dtype.kind in "TU" else values)
    return column if prop["missing"] is None else column.where(~prop["missing"].astype(bool))


def _place(sheet: Sheet, axes: list[Any], hints: Any) -> None:
    """The coordinates, x first: by the display hints, by their names, or the last axis first."""
    names = [axis.name for axis in axes]
    hinted = [getattr(hints, f"display_{way}", None) for way in ("horizontal", "vertical", "depth")]
    spelt = [next((n for n in names if letter in words_of(n)), None) for letter in "xyz"]
    order = next((o for o in (spelt, hinted) if set(o[:2]) <= set(names)), [])
    first = [str(name) for name in order if name in names]
    sheet.coordinates = first + [name for name in names[::-1] if name not in first]
    for axis in axes:
        unit, scale = axis.unit, getattr(axis, "scale", None)
        if scale not in (None, 1):
            sheet.cells[axis.name] = sheet.numbers(axis.name) * scale + (axis.offset or 0)
            sheet.notes.append(f"{axis.name} is multiplied by {scale:g}, the scale of its axis.")
        if scale is not None:
            unit = axis.scaled_unit or (unit if scale == 1 else None)
        sheet.units.pop(axis.name, None)
        if unit:
            sheet.units[axis.name] = unit_of(unit) or unit


def _time(sheet: Sheet, axis: Any) -> None:
    """A property of frame numbers is the frame, and the axis then gives the frames' times."""
    counted = [name for name in sheet.cells if split_name(name)[0] in FRAME_NUMBERS]
    scale, unit = getattr(axis, "scale", None), unit_of(getattr(axis, "scaled_unit", None))
    sheet.roles["frame"] = counted[0] if counted else axis.name
    if scale and unit in TIME_UNITS and is_whole(sheet.numbers(axis.name)):
        sheet.roles["frame"], sheet.frame_time, sheet.time_unit = axis.name, scale, unit
        sheet.units.pop(axis.name, None)
        return
    if stated := unit_of(axis.unit):
        sheet.units[axis.name] = stated
    if sheet.roles["frame"] != axis.name:
        sheet.roles["time"] = axis.name


def _link(sheet: Sheet, ends: Any, lineage: str | None) -> None:
    """A track is all that edges connect."""
    count = len(sheet.cells)
    if lineage not in sheet.cells:
        graph = coo_array((np.ones(len(ends), bool), tuple(ends.T.astype(np.int32))), (count,) * 2)
        labels = connected_components(graph, directed=False)[1]
        lineage = "lineage" if "lineage" not in sheet.cells else "connected nodes"
        sheet.cells[lineage] = np.where(np.bincount(labels)[labels] > 1, labels, -1)
    sheet.edges, sheet.roles["track"] = ends + 1, str(lineage)
