"""The points of a file, and what was understood about them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from unpaired._advice import Option, advice
from unpaired._errors import InputError, warn
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches
from unpaired.data.geography import LocalMap, unit_vectors
from unpaired.reading.names import FRAME_NUMBERS, split_name

_SPACING_FRAMES = 200
_MOST_STRETCH = 0.025  # of lengths on a flat map; a diffusion coefficient is then off by 5%


class SkippedRow(NamedTuple):
    """A row that holds no usable point. Lines count from 1, as in an editor or a spreadsheet."""

    file: str
    line: int
    reason: str


class Extras(NamedTuple):
    """What a file holds beside its points, by the index of the table's rows.

    Attributes:
        columns: the file's other columns.
        units: of those columns, where the file says so elsewhere than in their names.
        dates: in UTC.
        edges: (k, 2) pairs of rows that the file links, in either order.
        times: those that were numbered as frames, until the tables of several files are joined.
        track: the column of track ids, where the format says which it is.
    """

    columns: pd.DataFrame | None = None
    units: Mapping[str, str] = {}
    dates: pd.Series | None = None
    edges: Indices | None = None
    times: Vector | None = None
    track: str | None = None

    def ends(self, table: pd.DataFrame) -> Indices | None:
        """The edges as positions in `table`, the earlier first. None lies within a frame."""
        if self.edges is None or "frame" not in table:
            return None
        ends, frames = table.index.get_indexer(self.edges.ravel()), table["frame"].to_numpy()
        ends = ends.reshape(-1, 2)[(ends.reshape(-1, 2) >= 0).all(axis=1)]
        ends = np.take_along_axis(ends, frames[ends].argsort(axis=1), axis=1)
        return ends[frames[ends[:, 0]] < frames[ends[:, 1]]]

    def links(self, table: pd.DataFrame, lag: int) -> Indices | None:
        """Positions in `table` of the ends of each chain of edges that spans `lag` frames."""
        if (ends := self.ends(table)) is None:
            return None
        frames = table["frame"].to_numpy()
        chains = step = csr_array((np.ones(len(ends), bool), tuple(ends.T)), (len(table),) * 2)
        found = [np.empty((0, 2), np.int64)]
        while chains.nnz:
            pairs = np.column_stack(chains.nonzero())
            spans = frames[pairs[:, 1]] - frames[pairs[:, 0]]
            found.append(pairs[spans == lag])
            short = pairs[spans < lag]
            chains = csr_array((np.ones(len(short), bool), tuple(short.T)), step.shape) @ step
        return np.unique(np.concatenate(found), axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class PointTable:
    """Points read by `read_points`.

    Attributes:
        coordinates: the names of the coordinates in `table`: x, y and z, or the file's own names
            if they are not spatial axes.
        unit: the unit of the coordinates, if known.
        frame_time, time_unit: the time from one frame number to the next, if known and even.
        pixel_size: nanometres per pixel, if the file says. It is not applied.
        format: the name of the file's format.
        columns: for each column of `table`, its name in the file.
        file_columns: the names of all columns in the file.
        files: the paths that were read.
        notes: choices made while reading.
        skipped: the rows that hold no usable point.
        geographic: whether the coordinates are longitude and latitude, in this order.
    """

    _table: pd.DataFrame
    coordinates: tuple[str, ...]
    unit: str | None
    frame_time: float | None
    time_unit: str | None
    pixel_size: float | None
    format: str
    columns: Mapping[str, str]
    file_columns: tuple[str, ...]
    files: tuple[str, ...]
    notes: tuple[str, ...]
    skipped: tuple[SkippedRow, ...]
    geographic: bool = False
    _guesses: tuple[str, ...] = ()
    _merged: int = 0  # rows that stand for several frames' localizations
    _extras: Extras = Extras()  # noqa: RUF009 (it is immutable)
    _is_series: bool = False  # it has no frames, and its rows seem to be successive times

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the points in the file's order.

        Its columns are the coordinates, and `frame`, `channel`, `group` and `track` if present.
        Frames that are not evenly spaced in time also have their `time`.
        """
        return self._table.copy()

    def to_frame(self) -> pd.DataFrame:
        """The same as `table`."""
        return self.table

    @property
    def points(self) -> Matrix:
        """The coordinates as an (n, d) array."""
        return self._table[list(self.coordinates)].to_numpy(copy=True)

    def batches(self, lag: int = 1) -> Batches:
        """Pair each frame with the one numbered `lag` higher.

        Groups and channels never share a batch. If track ids were asked for, each batch is one
        known pair (or one family, where a track divides).
        """
        if self._is_series:
            return as_series(self).batches(lag)
        table = self._table
        require_movie(self)
        if "track" in table and (loose := table["track"].isna()).any():
            warn(f"{loose.sum()} of {len(table)} points belong to no track and are left out.")
            table = table[~loose]
        keys = [name for name in ("group", "channel", "track") if name in table]
        if keys:
            table = table.assign(group=table.groupby(keys).ngroup())
        batches = Batches.from_frames(
            table,
            lag,
            coordinates=self.coordinates,
            group="group" if keys else None,
            time="time" if "time" in table and "time" not in self.coordinates else None,
        )
        batches.caveats, batches.geographic = caveats_of(self), self.geographic
        return batches

    def on_plane(self) -> "PointTable":
        """Longitudes and latitudes as x and y in km on a flat map. Other points stay the same."""
        if not self.geographic:
            return self
        places = self.points
        flat = LocalMap.around(places)
        names = dict(zip(self.coordinates, "xy", strict=True))
        table = self._table.rename(columns=names)
        table[["x", "y"]] = flat.to_plane(places)
        note = (
            f"x and y are km east and north of longitude {flat.longitude:.1f}, latitude "
            f"{flat.latitude:.1f}, on a map that keeps angles."
        )
        stretch = float(flat.scale(places).mean() - 1)
        guess = (
            f"the points cover so much of the globe that a flat map stretches their steps by "
            f"{stretch:.0%} on average. Give one region at a time."
        )
        return replace(
            self,
            _table=table,
            coordinates=("x", "y"),
            unit="km",
            columns={names.get(name, name): column for name, column in self.columns.items()},
            notes=(*self.notes, note),
            geographic=False,
            _guesses=self._guesses + (guess,) * (stretch > _MOST_STRETCH),
        )

    def summary(self) -> dict[str, Any]:
        """What `unpaired inspect --json` prints.

        `frames` counts the frame numbers that hold a point. `points_per_frame` and `spacing`,
        the median distance to the nearest neighbour, are taken within a group and channel.
        """
        table = self._table
        keys = [name for name in ("group", "channel", "frame") if name in table]
        snapshots = table.groupby(keys).ngroup().to_numpy() if keys else np.zeros(len(table), int)
        sizes = np.bincount(snapshots)
        frames = np.unique(table["frame"]) if "frame" in table else np.empty(0, int)
        steps, counts = np.unique(np.diff(frames), return_counts=True)
        flat = np.degrees(unit_vectors(self.points)) if self.geographic else self.points
        return {
            "files": list(self.files),
            "format": self.format,
            "rows": len(table),
            "frames": len(frames),
            "first_frame": int(frames[0]) if len(frames) else None,
            "last_frame": int(frames[-1]) if len(frames) else None,
            "frame_step": int(steps[counts.argmax()]) if len(steps) else None,
            "points_per_frame": {
                "min": int(sizes.min()),
                "median": float(np.median(sizes)),
                "max": int(sizes.max()),
            },
            "spacing": _spacing(flat, snapshots, sizes),
            "coordinates": list(self.coordinates),
            "extent": {c: [float(table[c].min()), float(table[c].max())] for c in self.coordinates},
            "unit": self.unit,
            "geographic": self.geographic,
            "pixel_size": self.pixel_size,
            "frame_time": self.frame_time,
            "time_unit": self.time_unit,
            "channels": self._rows_by("channel"),
            "groups": int(table["group"].nunique()) if "group" in table else None,
            "tracks": int(table["track"].nunique()) if "track" in table else None,
            "columns": dict(self.columns),
            "file_columns": list(self.file_columns),
            "notes": list(self.notes),
            "skipped_rows": len(self.skipped),
            "skipped": [row._asdict() for row in self.skipped[:1000]],
        }

    def _rows_by(self, name: Hashable) -> dict[str, int] | None:
        if name not in self._table:
            return None
        return {str(key): int(n) for key, n in self._table.groupby(name).size().items()}

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return f"<PointTable: {self._headline()}>"

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        rows = self._table.to_html(max_rows=8, index=False, border=0)
        return f"<p><b>PointTable</b>: {escape(self._headline())}</p><ul>{notes}</ul>{rows}"

    def _headline(self) -> str:
        frames = f" in {self._table['frame'].nunique()} frames" if "frame" in self._table else ""
        unit = f" in {self.unit}" if self.unit else ""
        skipped = f", {len(self.skipped)} rows skipped" if self.skipped else ""
        axes = ", ".join(self.coordinates)
        return f"{len(self)} points{frames}, ({axes}){unit}, {self.format}{skipped}"


def caveats_of(data: object, motion: bool = True) -> tuple[str, ...]:
    """What a job must warn of, given a read table, batches made from one, or anything else.

    These are the reader's guesses and, for a job that measures `motion`, merged localizations.
    """
    if not isinstance(data, PointTable):
        return data.caveats if isinstance(data, Batches) else ()
    merged = (
        f"{data._merged} of {len(data)} rows are localizations merged over several frames. That "
        "removes the short steps, so motion cannot be measured from them. Export them unmerged."
    )
    return data._guesses + (merged,) * bool(motion and data._merged)


def as_series(points: PointTable) -> PointTable:
    """The table with a frame for each row, if its rows seem to be the times of a trajectory."""
    if not points._is_series:
        return points
    guess = advice(
        "there is no frame column, and successive rows are alike, so they are taken as the times "
        "of one trajectory. Confirm that with ",
        Option("frame", "row"),
        ".",
    )
    table = points._table.assign(frame=np.arange(len(points)))
    return replace(points, _table=table, _is_series=False, _guesses=(*points._guesses, guess))


def require_movie(points: PointTable) -> None:
    """Refuse points that have no frames to pair, with the option that would give them some."""
    if "frame" not in points._table:
        if any(split_name(column)[0] in FRAME_NUMBERS for column in points.file_columns):
            raise InputError(
                advice(
                    f"{points.files[0]} is read without frames, since its rows are whole "
                    "molecules or ",
                    Option("frame", False),
                    " was given. Motion needs the localizations of each frame.",
                )
            )
        raise InputError(
            advice(
                f"{points.files[0]} has no frame column among {list(points.file_columns)}. "
                "Name it with ",
                Option("frame"),
                ", or give one file for each frame. If its rows are successive times, give ",
                Option("frame", "row"),
                ".",
            )
        )
    for role in ("group", "track"):
        if role in points.columns and _is_one_frame_each(points._table, role):
            raise InputError(
                advice(
                    f"each {points.columns[role]} holds one frame only, so it cannot be the "
                    f"{role}. Give ",
                    Option(role, False),
                    ".",
                )
            )


def _is_one_frame_each(table: pd.DataFrame, role: str) -> bool:
    ends = table.groupby(role)["frame"].agg(["min", "max"])
    return bool((ends["min"] == ends["max"]).all() and ends["min"].nunique() > 1)


def _spacing(points: Matrix, snapshots: Matrix, sizes: Matrix) -> float | None:
    """The median nearest-neighbour distance, from snapshots spread evenly over the data."""
    crowded = np.flatnonzero(sizes > 1)
    if len(crowded) == 0:
        return None
    order, ends = np.argsort(snapshots, kind="stable"), np.cumsum(sizes)
    distances = []
    for i in crowded[:: -(-len(crowded) // _SPACING_FRAMES)]:
        cloud = points[order[ends[i] - sizes[i] : ends[i]]]
        distances.append(KDTree(cloud).query(cloud[:: -(-len(cloud) // 5000)], 2)[0][:, 1])
    return float(np.median(np.concatenate(distances)))
