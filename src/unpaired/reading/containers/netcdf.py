"""Trajectories in NetCDF, by chapter 9 of the CF conventions.

A variable holds a value for each trajectory and time (OpenDrift), or the trajectories lie end to
end with a count for each (clouddrift), or mixed with an index for each observation.
"""

import io
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired.reading.containers.arrays import require_inside
from unpaired.reading.names import AXES, LATITUDES, LONGITUDES, TIME_UNITS, split_name, unit_of
from unpaired.reading.sheet import Sheet, numbered_sheet, require_size

_SINCE = re.compile(r"\s*(\w+)\s+since\s+(.+?)\s*")
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")  # in which a date is a real one
_UNWRITTEN = 9.9e36  # NetCDF's own fill value for floats lies just above


class _Variable(NamedTuple):
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: dict[str, Any]
    load: Callable[[], Any]

    def text(self, name: str) -> str:
        value = self.attributes.get(name, "")
        value = value[0] if isinstance(value, np.ndarray) and value.size else value
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def is_netcdf(data: bytes) -> bool:
    """Whether a file is classic NetCDF, or HDF5 that follows NetCDF's model."""
    if not data.startswith(b"\x89HDF"):
        return data.startswith((b"CDF\x01", b"CDF\x02"))
    import h5py

    with h5py.File(io.BytesIO(data)) as file:
        marked = "_NCProperties" in file.attrs or "featureType" in file.attrs
        return marked or any("_Netcdf4Dimid" in item.attrs for item in _datasets(file).values())


def read_netcdf(data: bytes) -> Sheet:
    """A row for each observation that has a position."""
    if data.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(io.BytesIO(data), mmap=False) as file:
            return _trajectories(
                {
                    name: _Variable(v.dimensions, v.shape, v._attributes, v.data.copy)
                    for name, v in file.variables.items()
                }
            )
    import h5py

    with h5py.File(io.BytesIO(data)) as file:
        return _trajectories(
            {
                name: _from_hdf5(name, item)
                for name, item in _datasets(file).items()
                if b"not a netCDF variable" not in np.bytes_(item.attrs.get("NAME", b""))
            }
        )


def _datasets(file: Any) -> dict[str, Any]:
    import h5py

    own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
    return {name: file[name] for name in own if isinstance(file[name], h5py.Dataset)}


def _from_hdf5(name: str, item: Any) -> _Variable:
    require_inside(item)
    scales = [axis[0].name.lstrip("/") if len(axis) else name for axis in item.dims]
    attributes = {key: item.attrs[key] for key in item.attrs if not key.endswith("_LIST")}
    return _Variable(tuple(scales), item.shape, attributes, lambda: item[()])


def _trajectories(variables: dict[str, _Variable]) -> Sheet:
    names = _positions(variables)
    place = variables[names[0]]
    time = _find(variables, "time", "T", ("time", "t"))
    if time is None or not set(variables[time].dimensions) <= set(place.dimensions):
        raise InputError(
            f"{names[0]} has no time among {list(variables)}. Give one the standard_name 'time'."
        )
    require_size(8 * math.prod(place.shape) * (len(names) + 1))
    present = np.all([np.isfinite(_decoded(variables[name])) for name in names[:2]], axis=0)
    rows = dict(zip(place.dimensions, np.nonzero(present), strict=True))
    track = _owners(variables, variables[time], rows)
    kept = {
        name: v
        for name, v in variables.items()
        if v.dimensions and set(v.dimensions[: 1 if _is_label(v) else None]) <= set(rows)
    }
    require_size(8 * sum(max(math.prod(v.shape), int(present.sum())) for v in kept.values()))
    columns = {}
    for name, variable in kept.items():
        values = _decoded(variable)
        columns[name] = values[tuple(rows[d] for d in variable.dimensions[: values.ndim])]
    sheet = numbered_sheet(pd.DataFrame(columns), "CF NetCDF")
    sheet.units = {n: unit for n, v in kept.items() if (unit := unit_of(v.text("units")))}
    sheet.cells[time] = _moments(sheet.cells[time], variables[time])
    sheet.coordinates, sheet.roles = names, {"frame": time}
    if track is not None:
        ids = [n for n, v in kept.items() if v.text("cf_role") == "trajectory_id"]
        ids += [n for n, v in kept.items() if n.lower() == "id" and v.dimensions[0] == track]
        sheet.roles["track"] = ids[0] if ids else track
        if sheet.roles["track"] not in sheet.cells:
            sheet.cells[track] = rows[track]
    if (height := _find(kept, "depth", "Z", ("z", "depth"))) not in (None, *names):
        sheet.notes.append(f"{height} is not among the coordinates.")
    return sheet


def _find(
    variables: dict[str, _Variable], standard: str, axis: str, spellings: tuple[str, ...]
) -> str | None:
    """A variable by its standard name, its axis or its own name. The longest is the observed."""
    for found in (
        [n for n, v in variables.items() if v.text("standard_name") == standard],
        [n for n, v in variables.items() if axis and v.text("axis") == axis],
        [n for n in variables if split_name(n)[0] in spellings],
    ):
        if found:
            return max(found, key=lambda n: (math.prod(variables[n].shape), n.lower() in spellings))
    return None


def _positions(variables: dict[str, _Variable]) -> list[str]:
    """Longitude and latitude, or else x, y and any z."""
    east = _find(variables, "longitude", "", LONGITUDES)
    north = _find(variables, "latitude", "", LATITUDES)
    flat = [_find(variables, f"projection_{a}_coordinate", a.upper(), AXES[a]) for a in "xyz"]
    for names in ([east, north], flat):
        if names[0] is None or names[1] is None:
            continue
        shared = variables[names[0]].dimensions
        found = [name for name in names if name and variables[name].dimensions == shared]
        if names[1] not in found or len(shared) > 2:
            raise InputError(
                f"it holds a field on a grid of {names[0]} and {names[1]}, not the positions of "
                "particles. Give a file of trajectories."
            )
        return found
    raise InputError(
        f"it is NetCDF, but has no positions among {list(variables)}. Give them the standard names "
        "'longitude' and 'latitude', or name them x and y."
    )


def _owners(variables: dict[str, _Variable], time: _Variable, rows: dict[str, Any]) -> str | None:
    """The dimension that counts trajectories. For a ragged array it is added to `rows`."""
    if len(rows) == 2:
        named = [v.dimensions[0] for v in variables.values() if v.text("cf_role") and v.dimensions]
        timeless = [dimension for dimension in rows if dimension not in time.dimensions]
        return next(d for d in (*named, *timeless, *rows) if d in rows)
    ((samples, at),) = rows.items()
    for name, variable in variables.items():
        if variable.text("sample_dimension") == samples or name.lower() == "rowsize":
            ends = np.cumsum(np.nan_to_num(_decoded(variable)))
            if ends[-1] != time.shape[0]:
                raise ValueError(f"{name} counts {ends[-1]:g} observations of {time.shape[0]}")
            rows[variable.dimensions[0]] = np.searchsorted(ends, at, "right")
            return variable.dimensions[0]
        if owner := variable.text("instance_dimension"):
            rows[owner] = _decoded(variable)[at].astype(np.int64)
            return owner
    return None


def _is_label(variable: _Variable) -> bool:
    """Whether it is text with a last dimension of letters, as classic NetCDF writes names."""
    return len(variable.shape) == 2 and variable.dimensions[1].lower().startswith(("str", "name"))


def _decoded(variable: _Variable) -> Any:
    """The values, unpacked, with NaN for missing ones."""
    values, about = np.asarray(variable.load()), variable.attributes
    if values.dtype.kind not in "iuf":
        if values.dtype == "S1" and _is_label(variable):
            values = np.array([b"".join(letters) for letters in values])
        text = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.flat]
        return np.array(text, object).reshape(values.shape)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    marks = [m for key in ("_FillValue", "missing_value") for m in np.ravel(about.get(key, []))]
    missing = np.isin(values, marks) | (values > _UNWRITTEN)
    if "scale_factor" in about or "add_offset" in about:
        scale, offset = (
            np.ravel(about.get(*d))[0] for d in (("scale_factor", 1), ("add_offset", 0))
        )
        values = values * float(scale) + float(offset)
    return np.where(missing, np.nan, values) if missing.any() else values


def _moments(numbers: pd.Series, variable: _Variable) -> pd.Series:
    """Times such as "hours since 2020-01-01" as dates; in a model's own calendar, as durations."""
    found = _SINCE.fullmatch(variable.text("units"))
    unit = (unit_of(found[1]) or found[1]) if found else None
    if found is None or unit not in TIME_UNITS:
        return numbers
    seconds = numbers.astype(float) * TIME_UNITS[str(unit)]
    seconds = seconds.where(seconds.abs() < 2**53)
    elapsed = pd.to_timedelta((seconds - seconds.min()).round(6), unit="s")
    if (variable.text("calendar").lower() or "standard") not in _CALENDARS:
        return elapsed
    try:
        origin = pd.Timestamp(found[2])
        return (origin + pd.Timedelta(seconds=round(seconds.min(), 6))) + elapsed
    except (ValueError, OverflowError):  # an origin or a date beyond what pandas can hold
        return elapsed
