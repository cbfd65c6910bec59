"""The fitted law as a function of place and frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.chart import Chart
from unpaired.flow.law.stream import Stream


@dataclass(frozen=True, eq=False)
class Motion:
    """Streams of steps. Places and steps are in the chart's flat coordinates.

    A `frame` of None averages over time, and a `stream` of None over the streams.

    Attributes:
        frames: those from which steps were seen, in order.
        lag: the frames that a step takes.
        walls: for each axis, whether its ends were seen to turn particles back.
        persistence: the part of its departure from the mean that a step inherits from the last.
    """

    chart: Chart
    streams: tuple[Stream, ...]
    frames: Indices
    lag: int
    walls: Vector
    persistence: float

    @property
    def changes(self) -> bool:
        """Whether the law depends on the frame."""
        return any(stream.mean.changes or stream.scale.changes for stream in self.streams)

    def shares(self, flat: Matrix, stream: int | None = None) -> Matrix:
        """Each stream's share at each place, as (streams, places)."""
        if stream is not None:
            return np.eye(len(self.streams))[:, [stream] * len(flat)]
        shares = np.array([s.share(flat, None)[:, 0].clip(1e-9, 1) for s in self.streams])
        return shares / shares.sum(axis=0)

    def means(self, flat: Matrix, frame: float | None) -> Matrix:
        """Each stream's mean step, as (streams, places, d)."""
        return np.array([stream.mean(flat, self._times(flat, frame)) for stream in self.streams])

    def step(self, flat: Matrix, frame: float | None, stream: int | None = None) -> Matrix:
        """The mean step."""
        return np.einsum("kn,knd->nd", self.shares(flat, stream), self.means(flat, frame))

    def spreads(self, flat: Matrix, frame: float | None) -> Matrix:
        """Each stream's covariance of steps, as (streams, places, d, d)."""
        some: Any = [frame]
        if frame is None and any(stream.scale.changes for stream in self.streams):
            some = self.frames[:: len(self.frames) // 32 + 1]  # the mean of logs would be too low
        times = [self._times(flat, each) for each in some]
        return np.array([stream.covariance(flat, *times) for stream in self.streams])

    def covariance(self, flat: Matrix, frame: float | None, stream: int | None = None) -> Matrix:
        """The covariance of steps about the mean of their frame."""
        squares = self.spreads(flat, frame) + self._departures(flat, frame, stream)
        return np.einsum("kn,knij->nij", self.shares(flat, stream), squares)

    def step_covariance(
        self, flat: Matrix, frame: float | None, stream: int | None = None
    ) -> Matrix:
        """The covariance of the mean step's error, from those of the streams and their shares."""
        total, departures = 0.0, self._departures(flat, frame, stream)
        shares = self.shares(flat, stream)
        for own, share, departure in zip(self.streams, shares, departures, strict=True):
            variance = share**2 * own.mean.variance(flat, self._times(flat, frame))
            total += variance[:, None, None] * own.shapes(flat)
            if stream is None:
                total += (share * own.share.variance(flat, None))[:, None, None] * departure
        return np.asarray(total)

    def _departures(self, flat: Matrix, frame: float | None, stream: int | None) -> Matrix:
        """The outer square of each stream's mean, less the mean of all."""
        if len(self.streams) == 1:
            return np.zeros((1, *flat.shape, flat.shape[1]))
        apart = self.means(flat, frame) - self.step(flat, frame, stream)
        return apart[..., :, None] * apart[..., None, :]

    def _times(self, flat: Matrix, frame: float | None) -> Vector | None:
        return None if frame is None else np.full(len(flat), float(frame - self.frames[0]))


def turned(maps: Matrix, values: Matrix) -> Matrix:
    """Flat steps (n, d) or their covariances (n, d, d) as true ones, by `Chart.step_maps`."""
    if values.ndim == 2:
        return (maps @ values[:, :, None])[:, :, 0]
    return maps @ values @ maps.transpose(0, 2, 1)
