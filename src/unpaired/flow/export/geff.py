"""Writing tracks in the Graph Exchange File Format, with the `geff` package."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired.flow.export.graph import graph_of, replacing
from unpaired.flow.record import Record
from unpaired.geometry.spaces import Sphere

# Our symbols, by the names that OME-Zarr allows.
_LENGTHS = {"px": "pixel", "nm": "nanometer", "µm": "micrometer", "mm": "millimeter"}
_LENGTHS |= {"cm": "centimeter", "m": "meter", "km": "kilometer"}
_TIMES = {"ps": "picosecond", "ns": "nanosecond", "µs": "microsecond", "ms": "millisecond"}
_TIMES |= {"s": "second", "min": "minute", "h": "hour", "d": "day"}


def require_geff() -> Any:
    """The package, or an error that says how to install it."""
    try:
        import geff.core_io
    except ImportError:
        raise InputError(
            "writing GEFF needs the geff package. Install it: pip install geff"
        ) from None
    return geff


def write_geff(record: Record, path: str | PathLike[str], max_gap: int | None) -> None:
    """A directed graph. Every column is a property of the nodes, and `particle` their tracklet."""
    geff, target = require_geff(), Path(path).expanduser()
    is_free = not target.exists() or (target.is_dir() and not any(target.iterdir()))
    if not (is_free or _holds_only_a_graph(target)):
        raise InputError(f"{path} exists, and holds more than a GEFF graph. Choose another path.")
    nodes, edges = graph_of(record, max_gap)
    names = dict(zip(nodes.columns, _array_names(nodes.columns), strict=True))
    metadata = geff.GeffMetadata(
        directed=True,
        axes=_axes(record, names),
        node_props_metadata={},
        edge_props_metadata={},
        track_node_props={"tracklet": names["particle"], "lineage": names["particle"]},
    )
    with replacing(target) as partial:
        geff.core_io.write_arrays(
            partial,
            nodes.index.to_numpy(np.uint64),
            {names[name]: _property(column) for name, column in nodes.items()},
            edges[["source", "target"]].to_numpy(np.uint64),
            {name: _property(edges[name]) for name in ("probability", "gap")},
            metadata,
        )


def _holds_only_a_graph(folder: Path) -> bool:
    names = {entry.name for entry in folder.iterdir()} if folder.is_dir() else set()
    return {"nodes", "edges"} <= names <= {"nodes", "edges", ".zattrs", ".zgroup", "zarr.json"}


def _axes(record: Record, names: dict[Any, str]) -> list[dict[str, Any]]:
    """Time, then the coordinates from last to first, as images have them."""
    units = record.units
    time: dict[str, Any] = {"name": names["frame"], "type": "time", "unit": "frame"}
    if units.time in _TIMES:
        time |= {"scale": units.frame_time, "scaled_unit": _TIMES[units.time]}
    space: dict[str, Any] = {"type": "space"}
    if not isinstance(record.motion.chart.space, Sphere):
        space["unit"] = _LENGTHS.get(units.step or "")
    if units.scale != 1:
        space |= {"scale": units.scale, "scaled_unit": _LENGTHS.get(units.length or "")}
    return [time, *({"name": names[name], **space} for name in record.coordinates[::-1])]


def _array_names(columns: pd.Index) -> list[str]:
    """Each property is a folder, so its name must suit every file system, case apart."""
    names: dict[str, str] = {}
    for column in columns:
        name = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", str(column))[:80].strip("._ ") or "column"
        while name.lower() in names or name == "zarr.json":
            name += "_"
        names[name.lower()] = name
    return list(names.values())


def _property(column: pd.Series) -> dict[str, Any]:
    """Numbers as they are, and all else as text."""
    missing = column.isna().to_numpy()
    if column.dtype.kind in "biuf":
        kind = getattr(column.dtype, "numpy_dtype", column.dtype)
        values = column.to_numpy(kind, **({"na_value": 0} if kind != column.dtype else {}))
    else:
        values = np.where(missing, "", np.array(list(map(str, column)), str))
    return {"values": values, "missing": missing if missing.any() else None}
