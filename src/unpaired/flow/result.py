"""The fitted flow."""

from collections.abc import Callable, Sequence
from html import escape
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from unpaired._errors import InputError, warn
from unpaired._types import Matrix, Vector
from unpaired.data.batches import Batches, assemble
from unpaired.data.points import as_points
from unpaired.flow import advection, storage
from unpaired.flow.export.geff import write_geff
from unpaired.flow.export.netcdf import write_netcdf
from unpaired.flow.export.trackmate import write_trackmate
from unpaired.flow.findings import finding
from unpaired.flow.gridding import grid_of
from unpaired.flow.motion import turned
from unpaired.flow.record import Record
from unpaired.geometry.spaces import Box, Space, Sphere, bounds_of

_MANY_LOST = 0.05  # the share of tracers that may leave a span without a warning


class Flow:
    """A local law of steps, with the links and tracks under it. Made by `fit_flow` and `load`.

    Places `x` are (n, d) arrays in the table's coordinates. Steps span one lag and have the
    table's unit; on the sphere they are kilometres east and north. `frame` is the frame from which
    a step is taken, and None averages over time. `stream` picks one kind of step where there are
    several. Far from all points of the movie, values are NaN and a warning says so.
    """

    def __init__(self, record: Record):
        self._record, self._motion = record, record.motion

    @property
    def lag(self) -> int:
        """The frame numbers that one step takes."""
        return self._motion.lag

    @property
    def space(self) -> Space:
        """The space of the points."""
        return self._motion.chart.space

    @property
    def steady(self) -> bool:
        """Whether held-out particles were predicted best by one law for all frames."""
        return not self._motion.changes

    @property
    def streams(self) -> int:
        """The number of kinds of step that share a place."""
        return len(self._motion.streams)

    @property
    def unmatched_share(self) -> tuple[float, float]:
        """The shares of the sources that are not seen again, and of the targets that are new."""
        return self._record.facts.unmatched_share

    @property
    def converged(self) -> bool:
        """Whether the likelihood stopped rising."""
        return self._record.facts.converged

    def step(
        self, x: ArrayLike, frame: float | None = None, *, stream: int | None = None
    ) -> Matrix:
        """The mean of y − x from each place, (n, d)."""
        return self._at(x, frame, stream, self._motion.step)

    def step_error(
        self, x: ArrayLike, frame: float | None = None, *, stream: int | None = None
    ) -> Matrix:
        """The standard error of `step`, (n, d). It is infinite near points that have no links."""
        errors = np.sqrt(
            np.diagonal(self._at(x, frame, stream, self._motion.step_covariance), 0, 1, 2)
        )
        return np.where(self.covered(x)[:, None] | np.isnan(errors), errors, np.inf)

    def covariance(
        self, x: ArrayLike, frame: float | None = None, *, stream: int | None = None
    ) -> Matrix:
        """The spread of steps about `step`, (n, d, d). It includes the localization error."""
        return self._at(x, frame, stream, self._motion.covariance)

    def stream_shares(self, x: ArrayLike) -> Matrix:
        """The share of the particles at each place that belong to each stream, (n, streams)."""
        flat = self._motion.chart.flatten(self._places(x))
        return self._marked(flat, self._motion.shares(flat).T)

    def covered(self, x: ArrayLike) -> Vector:
        """Whether links start near each place, so that the field there rests on data."""
        return self._record.coverage.near_links(self._motion.chart.flatten(self._places(x)))

    def links(self) -> pd.DataFrame:
        """The best one-to-one links: source, target and the probability of being right.

        Source and target are row positions in the table, or in `Batches.sources` and `.targets`.
        """
        return self._record.links.copy()

    def bridges(self) -> pd.DataFrame:
        """The joins over missed detections: source, target, probability and gap.

        Source and target are row positions in `tracks()`. The gap is the number of detections
        that were missed between them. The longest gap that is sought comes from the data.
        """
        return self._record.tracks.bridges_within(None)

    def tracks(self, max_gap: int | None = None, *, by_frame: bool = False) -> pd.DataFrame:
        """The table's rows in their order, with the number of each one's track in `particle`.

        Tracks follow the links and the bridges. A file's other columns come last, and a column
        named `particle` is kept as `given_particle`. `Batches` give their sources, then their
        targets.

        Args:
            max_gap: use only the bridges over at most this many missed detections. With 0, a
                track ends wherever its particle is missed.
            by_frame: sort the rows by frame, which trackpy's `emsd`, `imsd` and `compute_drift`
                need and do not check.
        """
        table = self._record.tracked(max_gap)
        if by_frame:
            table = table.iloc[np.argsort(table["frame"].to_numpy(), kind="stable")]
        return table

    def carry(self, x: ArrayLike, start: int, stop: int) -> Matrix:
        """Where the mean steps take points from frame `start` to frame `stop`, (n, d)."""
        chart, frames = self._motion.chart, advection.frames_between(self._motion, start, stop)
        ends = advection.carry(self._record, chart.flatten(self._places(x)), frames, None)
        if lost := np.isnan(ends[:, 0]).sum():
            warn(
                f"{lost} of {len(ends)} points are carried to where there is no data, and are NaN."
            )
        return chart.restore(ends)

    def batches(self, start: int, stop: int, *, seed: int | None = 0) -> Batches:
        """Known pairs for `fit`: the points of frame `start`, and where the law takes them.

        They scatter as the particles do. Those that leave the field are left out.
        """
        record, chart = self._record, self._motion.chart
        frames = advection.frames_between(self._motion, start, stop)
        if len(frames) == 0:
            raise InputError(f"the span starts and stops at frame {start}. Give a later stop.")
        before = chart.flatten(advection.tracers(record, start))
        after = advection.carry(record, before, frames, np.random.default_rng(seed))
        kept = np.flatnonzero(~np.isnan(after[:, 0]))
        kept = kept[record.coverage.near_points(after[kept])]
        if len(kept) < min(20, len(before)):
            raise InputError(
                f"all but {len(kept)} points leave the field between frames {start} and {stop}. "
                "Give a shorter span."
            )
        if (lost := 1 - len(kept) / len(before)) > _MANY_LOST:
            warn(
                f"{lost:.0%} of the points leave the field between frames {start} and {stop}. The "
                "batches hold only those that stay."
            )
        sides = [chart.restore(side[kept]) for side in (before, after)]
        if isinstance(self.space, Box):
            sides = [side.clip(*bounds_of(self.space, side.shape[1])) for side in sides]
        ones, numbers = np.ones(len(kept), np.int64), np.arange(len(kept))
        pairs = assemble(
            sides[0], ones, sides[1], ones, ones * int(start), numbers, int(stop - start)
        )
        pairs.geographic = isinstance(self.space, Sphere)
        return pairs

    def to_frame(self, frames: Sequence[int] | None = None) -> pd.DataFrame:
        """The fields on a grid, a row for each node. They are NaN where no link starts nearby.

        A flow that changes has a column `frame`: the given `frames`, or some evenly spread.
        """
        return grid_of(self._record, self._frames(frames)).to_frame()

    def to_xarray(self, frames: Sequence[int] | None = None) -> Any:
        """The same as an `xarray.Dataset`, with units. It needs the `xarray` extra."""
        return grid_of(self._record, self._frames(frames)).to_xarray()

    def to_netcdf(self, path: str | PathLike[str], frames: Sequence[int] | None = None) -> None:
        """Write the same as NetCDF, by the CF conventions. It needs the `xarray` extra."""
        write_netcdf(self._record, grid_of(self._record, self._frames(frames)), path)

    def to_geff(self, path: str | PathLike[str], *, max_gap: int | None = None) -> None:
        """Write the tracks as a GEFF graph, such as "tracks.geff". It needs the `geff` extra.

        Nodes are numbered as the rows of `tracks()`, and have its columns. Edges are the links and
        bridges, with their `probability` and `gap`. An earlier graph at the path is replaced.
        """
        write_geff(self._record, path, max_gap)

    def to_trackmate(
        self,
        path: str | PathLike[str],
        *,
        max_gap: int | None = None,
        image: str | PathLike[str] | None = None,
    ) -> None:
        """Write the tracks as a TrackMate XML file, which Fiji opens over the `image` if given.

        Spots are numbered as the rows of `tracks()`, and have its columns of numbers as features.
        """
        write_trackmate(self._record, path, max_gap, image)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the law, the table and its links to one file, which `load` reads."""
        storage.save(self._record, path)

    def summary(self) -> str:
        """The result in plain words, with any warnings."""
        warnings = [f"Warning: {message}" for message in self._record.facts.warnings]
        return "\n".join([*finding(self._record), *about_tracks(self._record), *warnings])

    def __repr__(self) -> str:
        record = self._record
        return (
            f"<Flow: {'steady' if self.steady else 'changing'}, {len(record.coordinates)}D, lag "
            f"{self.lag}, {len(record.links)} links among {len(record.table)} points>"
        )

    def _repr_html_(self) -> str:
        return "".join(f"<p>{escape(line)}</p>" for line in self.summary().splitlines())

    def _at(
        self, x: ArrayLike, frame: float | None, stream: int | None, field: Callable[..., Matrix]
    ) -> Matrix:
        if stream is not None and stream not in range(self.streams):
            raise InputError(f"stream is {stream!r}. Give a number from 0 to {self.streams - 1}.")
        chart, places = self._motion.chart, self._places(x)
        flat = chart.flatten(places)
        values = field(flat, checked_frame(self, frame), None if stream is None else int(stream))
        return self._marked(flat, turned(chart.step_maps(places), values))

    def _places(self, x: ArrayLike) -> Matrix:
        return as_points(x, "x", len(self._record.coordinates))

    def _frames(self, frames: Sequence[int] | None) -> list[Any] | None:
        if frames is not None and np.size(frames) == 0:
            raise InputError("frames is empty. Give frame numbers, or leave it out.")
        return (
            None if frames is None else [checked_frame(self, f) for f in np.ravel(frames).tolist()]
        )

    def _marked(self, flat: Matrix, values: Matrix) -> Matrix:
        far = ~self._record.coverage.near_points(flat)
        if far.any():
            values[far] = np.nan
            warn(
                f"{far.sum()} of {len(far)} places have no data nearby, and are NaN. "
                "covered(x) tells which have."
            )
        return values


def about_tracks(record: Record, max_gap: int | None = None) -> list[str]:
    """A paragraph on the features and one on the bridges, if there are any."""
    bridges = record.tracks.bridges_within(max_gap)
    said = [record.facts.appearance] if record.facts.appearance else []
    if bridges.empty:
        return said
    sizes = np.bincount(record.tracks.particles(max_gap))
    return [
        *said,
        f"{len(bridges):,} gaps of up to {bridges['gap'].max()} missed in a row were bridged, of "
        f"which {bridges['probability'].mean():.1%} should be right. That gives "
        f"{np.count_nonzero(sizes > 1):,} tracks, and leaves {np.count_nonzero(sizes == 1):,} "
        "points on their own.",
    ]


def record_of(flow: Flow) -> Record:
    """What a flow consists of, for its report."""
    return flow._record


def checked_frame(flow: Flow, frame: Any) -> Any:
    """Pass None or a frame within the movie through."""
    first, last = flow._motion.frames[[0, -1]] + [0, flow.lag]
    if frame is not None and not (isinstance(frame, Real) and first <= frame <= last):
        raise InputError(f"frame is {frame!r}. Give a number from {first} to {last}, or None.")
    return frame
