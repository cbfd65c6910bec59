"""MATLAB's .mat files: version 5 (which -v6 and -v7 also write) and version 7.3.

Both become the same tree: numeric arrays, a dict for a struct, a list of dicts for an array
of structs, and a tuple for a cell array. Anything else, such as text, becomes None. Only `table`
objects are read, by the mat-io package, since MATLAB does not document them.
"""

import io
import math
import struct
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired.reading.containers.arrays import array_sheet, require_inside
from unpaired.reading.containers.structs import candidates
from unpaired.reading.sheet import Sheet, choose, numbered_sheet, require_size

_DEPTH = 3  # of structs within structs; points lie no deeper, and references may form a circle
_COMPRESSED = 15  # the type of a version 5 element
_NUMERIC = (b"double", b"single", b"int", b"uint")
_OBJECTS = "#subsystem#"  # stands among the variables of a file that holds objects


def read_matlab(data: bytes, wanted: str | None) -> Sheet:
    """A matrix, vectors named like columns, a struct of them, or one of those for each frame."""
    variables = _version_73(data) if data.startswith(b"\x89HDF", 512) else _version_5(data)
    found = dict(candidates(variables, ""))
    if _OBJECTS in variables:
        tables = _table_objects(data, needed=not found or wanted not in (None, *found))
        found |= {name: numbered_sheet(table, "MATLAB") for name, table in tables.items()}
    if not found:
        raise InputError(
            "it holds no table, matrix, vectors, struct or cell array of points. Save the points "
            "with writetable."
        )
    # A lone matrix may be anything, such as an image, so whatever has more structure goes first.
    likely = [name for name, value in found.items() if isinstance(value, Sheet) and value.named]
    likely = likely or [name for name, value in found.items() if isinstance(value, Sheet)]
    if "trackedPar" in likely:
        likely = ["trackedPar"]
    name = choose(likely if likely and wanted is None else list(found), wanted, "variables")
    sheet = found[name] if isinstance(found[name], Sheet) else _matrix(found[name])
    if name == "trackedPar":
        sheet.kind, sheet.units = "Spot-On MATLAB", {"x": "µm", "y": "µm", "TimeStamp": "s"}
        sheet.notes.append(
            advice("Spot-On's positions are in µm. For another unit, give ", Option("unit"), ".")
        )
    if len(found) > 1 and wanted is None:
        sheet.notes.append(
            advice(f"Of {list(found)}, {name} is read. For another, give ", Option("sheet"), ".")
        )
    return sheet


def _table_objects(data: bytes, needed: bool) -> dict[str, pd.DataFrame]:
    try:
        from matio import load_from_mat
    except ImportError:
        if not needed:
            return {}
        raise InputError(
            "it holds MATLAB objects, such as a table. To read tables, install mat-io: pip install "
            "mat-io. Or save the points with writetable."
        ) from None
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (path := Path(folder, "unpacked.mat")).write_bytes(data)
        try:
            variables = load_from_mat(path)
        except Exception as error:  # its errors have no common class
            if needed:
                raise ValueError(error) from None
            return {}
    return {name: value for name, value in variables.items() if isinstance(value, pd.DataFrame)}


def _matrix(array: Any) -> Sheet:
    """MATLAB's users keep a point in each column as often as in each row."""
    across = array.ndim == 2 and len(array) <= 5 < array.shape[1] / 4
    sheet = array_sheet(array.T if across else array, "MATLAB")
    sheet.notes += ["Each column of the matrix is read as a point."] * across
    return sheet


def _version_5(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    _measure(data)
    try:
        with warnings.catch_warnings(action="ignore"):  # about the objects that become None
            variables = loadmat(io.BytesIO(data))
    except MatReadError as error:
        raise ValueError(error) from None
    plain = {name: _plain(value, _DEPTH) for name, value in variables.items() if name[:2] != "__"}
    return plain | ({_OBJECTS: None} if "__function_workspace__" in variables else {})


def _measure(data: bytes) -> None:
    """Refuse a file that unpacks past the limit, before it fills the memory."""
    tag, start, size = ("<II" if data[126:128] == b"IM" else ">II"), 128, 0
    while start + 8 <= len(data):
        kind, length = struct.unpack_from(tag, data, start)
        start += 8
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            for piece in range(start, min(start + length, len(data)), 2**14):
                size += len(stream.decompress(data[piece : min(piece + 2**14, start + length)]))
                require_size(size)
        start += length


def _plain(value: Any, depth: int) -> Any:
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names and depth:
        structs = [
            {name: _plain(each[name], depth - 1) for name in value.dtype.names}
            for each in value.ravel(order="F")
        ]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object and depth:
        return tuple(_plain(cell, depth - 1) for cell in value.ravel(order="F"))
    if value.dtype.kind not in "iuf":
        return None
    return value.astype(value.dtype.newbyteorder("="), copy=False)


def _version_73(data: bytes) -> dict[str, Any]:
    import h5py

    with h5py.File(io.BytesIO(data)) as file:
        reader = _Hdf5(file)
        if _OBJECTS not in file:
            return reader.value(file, _DEPTH + 1) or {}
        file.visititems(lambda _, item: reader.admit(item) if hasattr(item, "dtype") else None)
        return (reader.value(file, _DEPTH + 1) or {}) | {_OBJECTS: None}


class _Hdf5:
    """Version 7.3 is HDF5 with reversed axes. An array of structs holds references to values."""

    def __init__(self, file: Any):
        self._file, self._size = file, 0

    def value(self, item: Any, depth: int) -> Any:
        import h5py

        kind = item.attrs.get("MATLAB_class", b"struct")
        kind = kind.encode() if isinstance(kind, str) else kind
        if isinstance(item, h5py.Dataset) and kind == b"cell" and item.dtype == object and depth:
            return tuple(self._cell(cell, depth - 1) for cell in self._read(item).ravel())
        if isinstance(item, h5py.Dataset):
            is_numeric = kind.startswith(_NUMERIC) and "MATLAB_empty" not in item.attrs
            return self._read(item).T if is_numeric and item.dtype.kind in "iuf" else None
        if kind != b"struct" or depth == 0 or not isinstance(item, h5py.Group):
            return None
        fields = {
            name: item[name]
            for name in item
            if name[0] != "#" and isinstance(item.get(name, getlink=True), h5py.HardLink)
        }
        if not fields or not all(map(_holds_references, fields.values())):
            return {name: self.value(field, depth - 1) for name, field in fields.items()}
        columns = [
            [self._referred(reference) for reference in self._read(field).ravel()]
            for field in fields.values()
        ]
        return [dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True)]

    def admit(self, dataset: Any) -> None:
        require_inside(dataset)
        self._count(dataset.nbytes)

    def _read(self, dataset: Any) -> Any:
        self.admit(dataset)
        return np.atleast_2d(dataset[()])

    def _cell(self, reference: Any, depth: int) -> Any:
        array = self._referred(reference)
        return self.value(self._file[reference], depth) if array is None else array

    def _referred(self, reference: Any) -> Any:
        """A numeric array by h5py's low-level calls, since a movie has one for each track."""
        from h5py import h5a, h5d, h5r, h5s

        item = h5r.dereference(reference, self._file.id)
        if not isinstance(item, h5d.DatasetID) or item.dtype.kind not in "iuf":
            return None
        if h5a.exists(item, b"MATLAB_empty") or h5a.exists(item, b"MATLAB_int_decode"):
            return None  # the second marks text and logical values
        layout = item.get_create_plist()
        if layout.get_external_count() or layout.get_layout() == h5d.VIRTUAL:
            require_inside(self._file[reference])
        self._count(8 * math.prod(item.shape))
        values = np.empty(item.shape)
        item.read(h5s.ALL, h5s.ALL, values)
        return np.atleast_2d(values).T

    def _count(self, size: int) -> None:
        self._size += size
        require_size(self._size)


def _holds_references(item: Any) -> bool:
    """A field of an array of structs. A cell array differs in naming its class."""
    return getattr(item, "dtype", None) == np.dtype(object) and "MATLAB_class" not in item.attrs
