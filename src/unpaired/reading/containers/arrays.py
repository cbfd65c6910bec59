"""Binary tables: NumPy, Parquet and HDF5."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired.reading.containers.stacks import stacked_sheet
from unpaired.reading.names import is_known
from unpaired.reading.order import rows_are_times
from unpaired.reading.sheet import (
    MOST_DEPTH,
    Sheet,
    choose,
    numbered_sheet,
    require_size,
    require_width,
)

_MYPTV = {"dataset", "offsets", "counts"}


def read_npz(data: bytes, wanted: str | None) -> Sheet:
    """Arrays named like columns, a numbered list of matrices, or else one array."""
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        if wanted is None and sum(map(is_known, arrays)) > 1:
            columns = {name: arrays[name] for name in arrays if is_known(name)}
            return numbered_sheet(pd.DataFrame(columns), "NumPy")
        if wanted is None and (matrices := _numbered_matrices(arrays)):
            return stacked_sheet(matrices, "NumPy", "array")
        return array_sheet(arrays[choose(list(arrays), wanted, "arrays")], "NumPy")


def _numbered_matrices(arrays: Any) -> list[Any]:
    """Matrices of one width whose names differ by a number, as `np.savez(path, *list)` gives."""
    names = {name: re.fullmatch(r"(\D*)(\d+)", name) for name in arrays}
    numbers = {name: int(found[2]) for name, found in names.items() if found}
    stems = {found and found[1] for found in names.values()}
    if len(numbers) < 2 or len(stems) > 1:
        return []
    matrices = [arrays[name] for name in sorted(numbers, key=numbers.__getitem__)]
    kinds = {(m.ndim, m.shape[1:], m.dtype.kind in "iuf") for m in matrices if m.size}
    return matrices if len(kinds) == 1 and kinds.pop()[::2] == (2, True) else []


def read_parquet(data: bytes) -> Sheet:
    """A Parquet table, with any named index as a column."""
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(data))
    require_size(8 * file.metadata.num_rows * file.metadata.num_columns)
    table = file.read().to_pandas()
    return numbered_sheet(
        table.reset_index(drop=all(name is None or name in table for name in table.index.names)),
        "Parquet",
    )


def array_sheet(array: Any, kind: str) -> Sheet:
    """Named fields, (points, columns), (frames, points, axes) or (trajectories, time, features)."""
    if array.dtype.names:
        return numbered_sheet(
            pd.DataFrame(
                {n: array[n].ravel() for n in array.dtype.names if array[n].shape == array.shape}
            ),
            kind,
        )
    if array.ndim == 3 and array.shape[2] <= 3:
        table = pd.DataFrame(
            array.reshape(-1, array.shape[2]), columns=list("xyz"[: array.shape[2]])
        )
        sheet = numbered_sheet(
            table.assign(frame=np.repeat(np.arange(len(array)), array.shape[1])), kind
        )
        sheet.notes.append(
            "The array is read as (frame, point, axis), with the axes in the order x, y, z."
        )
        return sheet
    if array.ndim == 3 and array.size and array.dtype.kind in "iuf":
        is_time_first = array.shape[0] > array.shape[1]  # there are more times than trajectories
        if rows_are_times(runs := list(array.swapaxes(0, 1) if is_time_first else array)):
            return stacked_sheet(runs, kind, "trajectory")
    if array.ndim == 1 and array.dtype.kind == "f" and rows_are_times([array[:, None]]):
        array = array[:, None]
    if array.ndim != 2:
        raise InputError(
            f"its array has shape {array.shape}. Give (points, columns) or (frames, points, axes)."
        )
    require_width(array.shape[1])
    return numbered_sheet(
        pd.DataFrame(array, columns=range(1, array.shape[1] + 1)), kind, named=False
    )


def read_hdf5(data: bytes, path: Path, wanted: str | None) -> Sheet:
    """One dataset of an HDF5 file: by default Picasso's or MyPTV's, or the only one."""
    import h5py

    with h5py.File(io.BytesIO(data)) as file:
        names: list[str] = []
        file.visit(names.append)  # hard links only, so no other file is opened
        tables = [
            n for n in names if n.count("/") < MOST_DEPTH and isinstance(file[n], h5py.Dataset)
        ]
        usual = "locs" if "locs" in tables else "dataset" if set(tables) == _MYPTV else None
        tables.sort(key=lambda name: -(file[name].size or 0))  # a hint names the first
        table = file[choose(tables, wanted or usual, "tables")]
        require_inside(table)
        require_size(table.nbytes)
        sheet = array_sheet(table[()], "HDF5")
    sheet.pixel_size = _picasso_pixel(path.with_suffix(".yaml"))
    return sheet


def require_inside(dataset: Any) -> None:
    """Refuse an HDF5 dataset whose values lie in another file."""
    if dataset.external or dataset.is_virtual:
        raise InputError("its table is kept in other files. Save it in one file.")


def _picasso_pixel(path: Path) -> float | None:
    """The last top-level Pixelsize in Picasso's yaml. Events are only scanned, never built."""
    import yaml

    if not path.is_file() or path.stat().st_size > 2**24:
        return None
    size, depth, previous = None, 0, None
    try:
        for event in yaml.parse(path.read_bytes(), yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
                event, yaml.CollectionEndEvent
            )
            if depth > MOST_DEPTH:
                return None
            value = getattr(event, "value", None)
            if depth == 1 and previous == "Pixelsize" and value:
                size = float(value)
            previous = value
    except (yaml.YAMLError, ValueError):
        return None
    return size
