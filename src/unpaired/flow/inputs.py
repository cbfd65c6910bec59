"""Tables and batches as the fit takes them."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Indices, Matrix
from unpaired.data.batches import Batches, layout_of, mapped, uneven_caveat
from unpaired.data.runs import owners
from unpaired.flow.movie import frames_of
from unpaired.flow.record import Units
from unpaired.geometry.spaces import Space, Sphere, require_space
from unpaired.reading.extras import dates_of, feature_columns, other_columns
from unpaired.reading.spots import stated_pixel_size
from unpaired.reading.table import PointTable, caveats_of, require_movie

_GEOGRAPHIC = (("lon", "lat"), ("longitude", "latitude"))


class Input(NamedTuple):
    """Batches, and the table whose rows their sources and targets are.

    Attributes:
        others: the columns of a file that have no role, row by row as in `table`.
        dates: the date of each frame, indexed by its number, if a file gave dates.
        features: the columns `feature_names` of every row, NaN where a value is missing.
    """

    batches: Batches
    table: pd.DataFrame
    coordinates: tuple[str, ...]
    source_rows: Indices
    target_rows: Indices
    space: Space
    caveats: tuple[str, ...]
    others: pd.DataFrame
    dates: pd.Series | None
    feature_names: tuple[str, ...]
    features: Matrix


def take_points(points: Any, lag: int, space: Any, features: Sequence[str] | None = ()) -> Input:
    """Pair the frames of a table. Groups and channels never share a batch."""
    names = () if features is None else features
    names = tuple(dict.fromkeys([names] if isinstance(names, str) else names))
    if isinstance(points, Batches):
        if names:
            raise InputError("Batches hold only coordinates. For features, give the table itself.")
        return _from_batches(points, lag, space)
    if isinstance(points, PointTable):
        table, coordinates, geographic = points.table, points.coordinates, points.geographic
        require_movie(points)
    elif isinstance(points, pd.DataFrame):
        table, coordinates = points.copy(), tuple(axis for axis in "xyz" if axis in points)
        named = [pair for pair in _GEOGRAPHIC if set(pair) <= set(points.columns)]
        geographic = bool(named) and not coordinates
        coordinates = named[0] if geographic else coordinates
        if len(table) and not (coordinates and "frame" in table and table.columns.is_unique):
            raise InputError(
                f"the table has the columns {list(table.columns)}. It needs one named frame, and "
                "one to three named x, y and z (or lon and lat). Rename them."
            )
    else:
        raise InputError(
            f"expected a table of points, found {type(points).__name__}. Pass what read_points "
            "returns, a DataFrame with the columns frame, x and y, or Batches."
        )
    own = pd.DataFrame(
        {name: table[name].to_numpy() for name in (*coordinates, "frame") if name in table}
    )
    keys = [name for name in ("group", "channel") if name in table]
    own["group"] = table.groupby(keys, dropna=False).ngroup().to_numpy() if keys else 0
    timed = isinstance(points, PointTable) and "time" in table and "time" not in coordinates
    if timed:
        own["time"] = table["time"].to_numpy()
    own["row"] = np.arange(len(table), dtype=np.float64)
    rows = Batches.from_frames(
        own, lag, coordinates=[*coordinates, "row"], group="group", time="time" if timed else None
    )
    found = _features(points, table, names) if names else table[[]]
    return Input(
        mapped(rows, lambda side: side[:, :-1]),
        table,
        tuple(coordinates),
        rows.sources[:, -1].astype(np.int64),
        rows.targets[:, -1].astype(np.int64),
        Sphere() if space is None and geographic else require_space(space),
        (*caveats_of(points), *uneven_caveat(rows)),
        other_columns(points) if isinstance(points, PointTable) else table[[]],
        _frame_dates(points, table),
        tuple(map(str, found.columns)),
        found.to_numpy(np.float64),
    )


def _features(points: Any, table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The named columns as floats. Infinite values count as missing."""
    columns = table.join(other_columns(points)) if isinstance(points, PointTable) else table
    found = feature_columns(columns, names)
    return found.where(np.isfinite(found))


def _frame_dates(points: Any, table: pd.DataFrame) -> pd.Series | None:
    dates = dates_of(points) if isinstance(points, PointTable) else None
    return None if dates is None else dates.groupby(table["frame"].to_numpy()).min().dropna()


def _from_batches(batches: Batches, lag: int, space: Any) -> Input:
    """The table holds the sources, then the targets."""
    if lag not in (1, batches.lag):
        raise InputError(advice("Batches are already paired. Leave out ", Option("lag", lag), "."))
    space = Sphere() if space is None and batches.geographic else require_space(space)
    dimension, count = batches.sources.shape[1], len(batches.sources)
    names = ("lon", "lat") if isinstance(space, Sphere) else tuple("xyz"[:dimension])
    frames, groups, sides = frames_of(batches), layout_of(batches).groups, []
    for points, sizes, later in (
        (batches.sources, batches.source_sizes, 0),
        (batches.targets, batches.target_sizes, batches.lag or 1),
    ):
        columns = dict(zip(names, points.T, strict=False))
        own = {"frame": frames[owners(sizes)] + later, "group": groups[owners(sizes)]}
        sides.append(pd.DataFrame(columns | own))
    rows = np.arange(count), count + np.arange(len(batches.targets))
    caveats = (*batches.caveats, *uneven_caveat(batches))
    table = pd.concat(sides, ignore_index=True)
    features = np.empty((len(table), 0))
    return Input(batches, table, names, *rows, space, caveats, table[[]], None, (), features)


def units_of(
    points: Any, space: Space, pixel_size: float | None, frame_time: float | None
) -> Units:
    """The units that the user gives, or else the file."""
    for name, value in (("pixel_size", pixel_size), ("frame_time", frame_time)):
        if value is not None and not (isinstance(value, Real) and 0 < value < np.inf):
            raise InputError(
                advice(
                    f"{name.replace('_', ' ')} is {value!r}. Give ",
                    Option(name),
                    " a positive number.",
                )
            )
    read = points if isinstance(points, PointTable) else None
    pixel_size = pixel_size or stated_pixel_size(points)
    step = read.unit if read is not None else None
    if isinstance(space, Sphere):
        if pixel_size is not None:
            raise InputError(
                advice(
                    "longitude and latitude have no pixels. Leave out ", Option("pixel_size"), "."
                )
            )
        step = "km" if space.radius is None else None
    time, duration = ("s", frame_time) if frame_time else ("frame", 1.0)
    if not frame_time and read is not None and read.frame_time:
        time, duration = read.time_unit or "time unit", read.frame_time
    clock = None
    if time == "frame" and read is not None and "time" in set(read.table) - set(read.coordinates):
        clock = read.time_unit or "time unit"
    length = "µm" if pixel_size else step
    return Units(step, length, float(pixel_size or 1), time, float(duration), clock)
