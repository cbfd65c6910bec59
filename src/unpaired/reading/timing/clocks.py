"""From times to frame numbers, and the real times of numbered frames."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Indices, Vector

_JITTER = 0.3  # of a step
_SAME_STEP = 0.1  # steps that differ by less than this share count as one frame time
_SINGLE = 0.1  # the share of gaps that must be one step, or any tiny gap would do as the step
_PAUSE = 100  # steps; a longer gap is a pause in the recording, and need not be a whole number
_FEWEST_TICKS = 10  # of a coarse clock; one that changes less often labels the experiments


class Clock(NamedTuple):
    """When the frames were taken: one time between frame numbers, or else a time for each row.

    Attributes:
        spread: how far apart the times within a frame lie, at most.
    """

    frame_time: float | None
    times: Vector | None
    spread: float = 0.0


def frames_of(
    times: Vector, groups: Vector, step: float | None, may_pool: Callable[[Indices], bool]
) -> tuple[Vector, Clock]:
    """Frame numbers from 0 in each group, and when the frames were taken.

    Evenly spaced times are numbered by their spacing, so that gaps stay gaps. Others are rounded
    to the `step` if there is one, and else numbered in turn if most of them hold several points.
    `may_pool` is asked whether the times that would share a frame number are one snapshot.
    """
    order = np.lexsort((times, groups))
    gaps, starts = (
        np.diff(times[order], prepend=times[order[0]]),
        np.diff(groups[order], prepend=-1) != 0,
    )
    gaps[starts] = 0
    positive = np.sort(gaps[gaps > 0])
    if len(positive) == 0:
        return np.zeros(len(times), np.int64), Clock(step, None)
    # Jitter within a frame makes many tiny gaps, so the gap that most time passes in is tried too.
    heavy = positive[np.searchsorted(np.cumsum(positive), positive.sum() / 2)]
    typical = [np.median(positive), positive[0], np.median(positive[positive > heavy / 2])]
    for guess in [step] if step else typical:
        fresh = np.flatnonzero(starts | (gaps > guess / 2))
        sizes = np.diff(np.r_[fresh, len(times)])
        centres = np.add.reduceat(times[order], fresh) / sizes
        jumps = np.where(starts[fresh], 0, np.diff(centres, prepend=centres[0]))
        single = jumps[np.rint(jumps / guess) == 1]
        if not step and len(single) < _SINGLE * np.count_nonzero(jumps):
            continue
        period = step or single.mean()
        counts = np.rint(jumps / period)
        spread = np.abs(times[order] - np.repeat(centres, sizes)).max()
        if max(spread, np.abs(jumps - counts * period)[counts < _PAUSE].max()) <= _JITTER * period:
            passed = np.cumsum(counts)
            frames = np.empty(len(times), np.int64)
            frames[order] = np.repeat(passed - np.maximum.accumulate(passed * starts[fresh]), sizes)
            span = float((times[order[fresh + sizes - 1]] - times[order[fresh]]).max())
            if not step and span > 0 and not may_pool(frames):
                continue
            mean = float(f"{jumps.sum() / max(counts.sum(), 1):.9g}")
            return frames, Clock(step or mean, None, span)
    if step:
        earliest = pd.Series(times).groupby(groups).transform("min").to_numpy()
        frames = np.rint((times - earliest) / step).astype(np.int64)
        return frames, Clock(
            None, pd.Series(times).groupby([groups, frames]).transform("mean").to_numpy()
        )
    if len(positive) + starts.sum() <= len(times) / 2:
        ranks = pd.Series(times).groupby(groups).rank(method="dense")
        return ranks.to_numpy(np.int64) - 1, Clock(None, times)
    raise InputError(
        advice(
            f"its times are not evenly spaced to within {_JITTER:.0%} of a step: they are from "
            f"{positive[0]:.3g} to {positive[-1]:.3g} apart. Round them to a step, such as with ",
            Option("time_step", float(f"{typical[-1]:.2g}")),
            ", or name a column of frame numbers with ",
            Option("frame"),
            ".",
        )
    )


def clock_of(times: Vector, frames: Vector, groups: Vector) -> Clock | None:
    """The clock that a time column gives numbered frames, or None if it does not rise with them.

    A frame's time is the mean over its rows, of which some may lack one.
    """
    order = np.lexsort((frames, groups))
    starts = np.flatnonzero(
        np.r_[True, (np.diff(frames[order]) != 0) | (np.diff(groups[order]) != 0)]
    )
    known = np.isfinite(times[order])
    if not (sizes := np.add.reduceat(known, starts, dtype=int)).all():
        return None
    time = np.add.reduceat(np.where(known, times[order], 0), starts) / sizes
    group, frame = groups[order[starts]], frames[order[starts]]
    same = np.diff(group) == 0
    gaps, counts = np.diff(time)[same], np.diff(frame)[same]
    if not (len(gaps) and np.all(gaps >= 0) and gaps.any()):
        return None
    step = gaps.sum() / counts.sum()
    late = pd.Series(time - step * frame).groupby(group)
    tick = 0 if gaps.all() else gaps[gaps > 0].min()  # of a clock that is coarser than the frames
    is_straight = (late.max() - late.min()).max() <= max(2 * _JITTER * step, 1.5 * tick)
    is_steady = np.abs(gaps / counts - step).max() <= _SAME_STEP * step
    if tick and np.count_nonzero(gaps) < _FEWEST_TICKS:
        return None
    if is_straight or is_steady:
        return Clock(float(f"{step:.6g}"), None)
    by_row = np.empty(len(times))
    by_row[order] = np.repeat(time, np.diff(np.r_[starts, len(times)]))
    return None if tick else Clock(None, by_row)
