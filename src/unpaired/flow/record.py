"""Everything that a fitted flow consists of."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from unpaired._types import Indices, Matrix
from unpaired.flow.coverage import Coverage
from unpaired.flow.motion import Motion


class Units(NamedTuple):
    """The units of velocity and diffusivity.

    Attributes:
        step: that of steps, if it is known.
        length, scale: the unit of length, and how many of it make a unit of steps.
        time, frame_time: the unit of time, and how many of it make a frame.
    """

    step: str | None
    length: str | None
    scale: float
    time: str
    frame_time: float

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
        particles: the track of each of its rows.
        links: the columns source, target and probability.
        sample: some linked sources in flat coordinates, then their steps, then their frames.
    """

    motion: Motion
    coverage: Coverage
    table: pd.DataFrame
    coordinates: tuple[str, ...]
    particles: Indices
    links: pd.DataFrame
    sample: Matrix
    units: Units
    facts: Facts
