"""Everything that a fitted flow consists of."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.coverage import Coverage
from unpaired.flow.motion import Motion
from unpaired.flow.tracking.linking import Tracks


class Units(NamedTuple):
    """The units of velocity and diffusivity.

    Attributes:
        step: that of steps, if it is known.
        length, scale: the unit of length, and how many of it make a unit of steps.
        time, frame_time: the unit of time, and how many of it make a frame.
        clock: the unit of the table's column `time`, if its frames are unevenly spaced.
    """

    step: str | None
    length: str | None
    scale: float
    time: str
    frame_time: float
    clock: str | None = None

    def per_time(self, power: str = "") -> str:
        """Such as "µm²/s", or "per frame" if lengths have no unit."""
        return f"{self.length}{power}/{self.time}" if self.length else f"per {self.time}"


class Facts(NamedTuple):
    """What the fit found besides the field.

    Attributes:
        unmatched_share: of the sources and of the targets.
        gain: the log-likelihood for each source, less that of unrelated frames.
        rivals: a sentence for each other motion that was fitted, with its lead.
        appearance: a sentence on how steady the features are, if any were given.
    """

    unmatched_share: tuple[float, float]
    gain: float
    converged: bool
    uses_last_steps: bool
    warnings: tuple[str, ...]
    rivals: tuple[str, ...] = ()
    appearance: str = ""


@dataclass(frozen=True, eq=False)
class Record:
    """A fitted flow.

    Attributes:
        table: the points as they were given. It has the `coordinates` and a column `frame`.
        others: the other columns of the file that the table was read from.
        dates: the date of each frame, indexed by its number, if the file gave dates.
        sample: some linked sources in flat coordinates, then their steps, then their frames.
    """

    motion: Motion
    coverage: Coverage
    table: pd.DataFrame
    others: pd.DataFrame
    dates: pd.Series | None
    coordinates: tuple[str, ...]
    tracks: Tracks
    sample: Matrix
    units: Units
    facts: Facts

    @property
    def links(self) -> pd.DataFrame:
        """The columns source, target and probability."""
        return self.tracks.links

    def tracked(self, max_gap: int | None) -> pd.DataFrame:
        """The table with its tracks and its other columns."""
        table = self.table
        if "particle" in table:
            table = table.assign(given_particle=table["particle"].to_numpy())
        table = table.assign(particle=self.tracks.particles(max_gap))
        if self.others.shape[1] == 0:
            return table
        names = list(table.columns)
        for name in self.others.columns:
            while name in names:
                name = f"given_{name}"
            names.append(name)
        both = pd.concat([table, self.others.set_axis(table.index)], axis=1)
        return both.set_axis(names, axis=1)

    def times(self, frames: Indices) -> Vector:
        """The times of these frames, in `units.clock`, or else in `units.time`."""
        if self.units.clock:
            known = self.table["time"].groupby(self.table["frame"].to_numpy()).median()
            return np.interp(frames, known.index, known)
        return frames * self.units.frame_time

    def dates_at(self, frames: Indices) -> Vector | None:
        """The dates of these frames, if the file gave dates."""
        if self.dates is None:
            return None
        ticks = self.dates.to_numpy("M8[us]").astype(np.int64)
        return np.interp(frames, self.dates.index, ticks).astype(np.int64).astype("M8[us]")
