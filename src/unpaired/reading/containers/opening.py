"""Telling the kind of a file by its content."""

import gzip
import io
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np

from unpaired._errors import InputError
from unpaired.reading.containers.arrays import array_sheet, read_hdf5, read_npz, read_parquet
from unpaired.reading.containers.encoding import is_binary, to_utf8
from unpaired.reading.containers.geff import read_geff
from unpaired.reading.containers.matlab import read_matlab
from unpaired.reading.containers.myptv import name_myptv
from unpaired.reading.containers.netcdf import is_netcdf, read_netcdf
from unpaired.reading.containers.text import read_text
from unpaired.reading.containers.trackmate import read_trackmate
from unpaired.reading.containers.workbook import read_workbook
from unpaired.reading.sheet import NoPoints, Parsing, Sheet, require_size

_DAMAGE = (
    ValueError,
    OSError,
    EOFError,
    LookupError,
    SyntaxError,
    TypeError,
    NotImplementedError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)
_EXPORT = "Export the points as CSV or xlsx."
_NOT_READ = {
    (b"II*\x00", b"MM\x00*", b"II+\x00", b"\x89PNG", b"\xff\xd8\xff"): (
        "an image. Locate the particles first, such as with trackpy or TrackMate, and give their "
        "table."
    ),
    (b"\xd0\xcf\x11\xe0",): f"an old Office document, such as an .xls workbook. {_EXPORT}",
    (b"\x80",): f"a pickle, which could run code when opened. {_EXPORT}",
    (b"\x1f\x8b", b"BZh91", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd", b"Rar!\x1a"): (
        "packed twice, or by another program than gzip. Unpack it."
    ),
    (b"CDF\x05",): "NetCDF in its rare CDF-5 form. Save it as NetCDF-4.",
    (b"%PDF-",): f"a PDF document. {_EXPORT}",
}


def open_sheet(path: Path, parsing: Parsing) -> Sheet:
    """The cells of a file of any supported kind."""
    try:
        if path.is_dir():
            return read_geff(path)
        require_size(path.stat().st_size)
        data = path.read_bytes()
        sheet = _by_content(_gunzip(data) if data.startswith(b"\x1f\x8b") else data, path, parsing)
        name_myptv(sheet)
        return sheet
    except InputError:
        raise
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.filename:  # it could not be opened at all
            raise
        raise InputError(
            f"it is damaged, or uses pickle or XML entities, which are not read ({error}). Export "
            "it again."
        ) from None


def _by_content(data: bytes, path: Path, parsing: Parsing) -> Sheet:
    if not data or data.isspace():
        raise NoPoints("it is empty. Export it again.")
    if data.startswith(b"PK\x03\x04"):
        return _archive(data, parsing)
    if data.startswith(b"\x93NUMPY"):
        return array_sheet(np.load(io.BytesIO(data), allow_pickle=False), "NumPy")
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return read_parquet(data)
    if is_netcdf(data):
        return read_netcdf(data)
    if data.startswith(b"\x89HDF"):
        return read_hdf5(data, path, parsing.sheet)
    if data.startswith(b"MATLAB ") and data[126:128] in (b"IM", b"MI"):
        return read_matlab(data, parsing.sheet)
    for starts, what in _NOT_READ.items():
        if data.startswith(starts):
            raise InputError(f"it is a binary file: {what}")
    if is_binary(data, parsing.encoding):
        raise InputError(f"it is a binary file, of a kind that is not read. {_EXPORT}")
    text, notes = to_utf8(data, parsing.encoding)
    is_xml = text[:1000].lstrip().startswith(b"<")
    sheet = read_trackmate(text) if is_xml else read_text(text, path.name, parsing)
    sheet.notes += notes
    return sheet


def _gunzip(data: bytes) -> bytes:
    """Measure first, so that a file that unpacks past the limit never fills the memory."""
    with gzip.open(io.BytesIO(data)) as stream:
        while stream.read(2**24):
            require_size(stream.tell())
    return gzip.decompress(data)


def _archive(data: bytes, parsing: Parsing) -> Sheet:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_size(sum(entry.file_size for entry in archive.infolist()))
        names = archive.namelist()
    if "[Content_Types].xml" in names:
        return read_workbook(data, parsing)
    if not all(name.endswith(".npy") for name in names):
        raise InputError(
            "it is a zip archive, but not an xlsx or npz file. Unpack it, or save it as xlsx."
        )
    return read_npz(data, parsing.sheet)
