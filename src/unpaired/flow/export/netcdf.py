"""Writing the gridded field as NetCDF-4, by the CF conventions (cfconventions.org)."""

import re
from os import PathLike
from typing import Any

import numpy as np

from unpaired import __version__
from unpaired._errors import InputError
from unpaired.flow.export.graph import replacing
from unpaired.flow.gridding import Grid
from unpaired.flow.record import Record
from unpaired.reading.names import LENGTH_UNITS, TIME_UNITS

_KNOWN = {*LENGTH_UNITS, *TIME_UNITS, "1", "degrees_east", "degrees_north"}  # to UDUNITS
_PLACES = {"degrees_east": "longitude", "degrees_north": "latitude"}
_EPOCH = np.datetime64("1970-01-01")


def write_netcdf(record: Record, grid: Grid, path: str | PathLike[str]) -> None:
    """`time` lies along the dimension `frame`. A steady field has one time, with its bounds."""
    try:
        import h5netcdf
    except ImportError:
        raise InputError("this needs h5netcdf. Install it: pip install h5netcdf") from None

    steady, motion = grid.frames == [None], record.motion
    names = {name: _name(name) for name in (*grid.axes, *grid.values)}
    axes = [names[name] for name in grid.axes][::-1]
    with replacing(path) as partial, h5netcdf.File(partial, "w") as file:

        def add(name: str, dimensions: list[str], values: Any, **attributes: Any) -> None:
            values = np.asarray(values)
            blank = np.nan if "coordinates" in attributes and values.dtype.kind == "f" else None
            variable = file.create_variable(name, dimensions, data=values, fillvalue=blank)
            variable.attrs.update(attributes)

        file.attrs.update(
            Conventions="CF-1.10",
            title="Mean flow and scatter of particles",
            source=f"unpaired {__version__}",
            history="fitted by unpaired flow",
            comment=f"Steps start at the given place and time, and take {motion.lag} frame(s).",
        )
        outer = [] if steady else ["frame"]
        file.dimensions = dict.fromkeys(outer, len(grid.frames))
        for axis, (name, ticks) in zip("XYZ", grid.axes.items(), strict=False):
            file.dimensions[names[name]] = len(ticks)
            own = _described(name, grid.units[name])
            if own["units"] in _PLACES:  # in CF, the axes X and Y are those of a map of the Earth
                own |= {"axis": axis, "standard_name": _PLACES[own["units"]]}
            add(names[name], [names[name]], ticks, **own)

        frames = motion.frames[[0, -1]] + [0, motion.lag] if steady else np.array(grid.frames)
        times, clock = _time_axis(record, frames)
        if steady:
            file.dimensions["ends"] = 2
            add("time", [], times.mean(), **clock, bounds="time_bounds")
            add("time_bounds", ["ends"], times)
        else:
            add("frame", outer, frames, long_name="frame number", units="1")
            add("time", outer, times, **clock)
        mean = {"cell_methods": "time: mean"} if steady else {}
        for name, values in grid.values.items():
            maps = np.moveaxis(values.T, -1, 0)
            own = _described(name, grid.units[name]) | mean
            add(names[name], outer + axes, maps[0] if steady else maps, **own, coordinates="time")
        add("links", axes, grid.links.T, long_name="links that start in the cell", units="1")


def udunits(unit: str | None) -> str:
    """A unit such as "px²/s" with 1 for what UDUNITS does not know: pixels and frames count."""
    above, _, below = (
        (unit or "1").rpartition("/") if "/" in (unit or "") else (unit or "1", "", "")
    )
    above = above if above.removesuffix("²") in _KNOWN else "1"
    return f"{above}/{below}" if below in _KNOWN else above


def _described(name: str, unit: str | None) -> dict[str, str]:
    """The long name keeps a unit that `units` cannot."""
    known, words = udunits(unit), name.replace("_", " ")
    return {"long_name": words if unit in (None, known) else f"{words} ({unit})", "units": known}


def _time_axis(record: Record, frames: Any) -> tuple[Any, dict[str, str]]:
    """CF counts time from a date. Without one, the epoch stands in for the movie's time zero."""
    clock = {"standard_name": "time", "axis": "T", "calendar": "proleptic_gregorian"}
    clock |= {"units": f"seconds since {_EPOCH} 00:00:00", "long_name": "time"}
    if (dates := record.dates_at(frames)) is not None:
        return (dates - _EPOCH) / np.timedelta64(1, "s"), clock
    unit = record.units.clock or record.units.time
    clock["comment"] = "The data has no dates, so the origin is arbitrary."
    if unit not in TIME_UNITS:
        clock["comment"] += f" It has no unit of time either: one second stands for one {unit}."
    return record.times(frames) * TIME_UNITS.get(unit, 1.0), clock


def _name(name: str) -> str:
    """Letters, digits and underscores, from a letter on, and none of the file's own names."""
    name = re.sub("[^A-Za-z0-9_]", "_", name)
    taken = name in ("time", "time_bounds", "ends", "frame", "links")
    return f"axis_{name}" if taken or not name[:1].isalpha() else name
