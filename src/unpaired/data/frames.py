"""Pairing the frames of a table at a lag."""

from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.points import as_numbers, as_points
from unpaired.data.runs import ranges


def pair_frames(
    table: pd.DataFrame,
    lag: int,
    frame: Hashable,
    coordinates: Sequence[Hashable] | None,
    group: Hashable | None,
    time: Hashable | None,
) -> tuple[tuple[Matrix, Indices, Matrix, Indices, Indices, Indices], Vector | None]:
    """Sources, their counts, targets, their counts, each batch's frame and group; and durations."""
    if not isinstance(lag, Real) or not 1 <= lag < 2**53 or lag != int(lag):
        raise InputError(f"the lag is {lag!r}. Give a whole number of frames, 1 or more.")
    points, frames, groups = _columns(table, frame, coordinates, group)
    order = np.lexsort((frames, groups))
    frames, groups = frames[order], groups[order]
    starts = np.flatnonzero(np.r_[True, (np.diff(frames) != 0) | (np.diff(groups) != 0)])
    sizes = np.diff(np.r_[starts, len(order)])
    frames, groups = frames[starts], groups[starts]

    snapshots = pd.MultiIndex.from_arrays([groups, frames])
    after = snapshots.get_indexer(pd.MultiIndex.from_arrays([groups, frames + int(lag)]))
    before = np.flatnonzero(after >= 0)
    if len(before) == 0:
        raise InputError(_no_pairs(frames, groups, int(lag)))
    after = after[before]
    durations = None
    if time is not None:
        if time not in table.columns:
            raise InputError(
                f"the table has no column {time!r}. Choose from {list(table.columns)}."
            )
        times = np.add.reduceat(as_numbers(table[time], f"column {time!r}")[order], starts) / sizes
        durations = times[after] - times[before]
        if not (durations > 0).all():
            raise InputError(
                f"column {time!r} does not rise with the frames. Give every row's time."
            )
    return (
        points[order[ranges(starts[before], sizes[before])]],
        sizes[before],
        points[order[ranges(starts[after], sizes[after])]],
        sizes[after],
        frames[before],
        groups[before],
    ), durations


def _columns(
    table: pd.DataFrame,
    frame: Hashable,
    coordinates: Sequence[Hashable] | None,
    group: Hashable | None,
) -> tuple[Matrix, Indices, Indices]:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"expected a pandas DataFrame, found {type(table).__name__}.")
    if len(table) == 0:
        raise InputError("the table is empty. Give one row for each point.")
    if coordinates is None:
        coordinates = [axis for axis in "xyz" if axis in table.columns] or ["x"]
    names = [coordinates] if isinstance(coordinates, str) else list(coordinates)
    for name in [frame, *names, *([] if group is None else [group])]:
        if name not in table.columns:
            raise InputError(
                advice(
                    f"the table has no column {name!r}, only {list(table.columns)}. ",
                    "Name the columns with ",
                    Option("frame"),
                    ", ",
                    Option("coordinates"),
                    " and ",
                    Option("group"),
                    ".",
                )
            )
    points = as_points(table[names].to_numpy(), f"the table (columns {names})")
    frames = as_numbers(table[frame].to_numpy(), f"column {frame!r}")
    whole = (np.abs(frames) < 2**53) & (frames == np.round(frames))
    if not whole.all():
        raise InputError(
            f"column {frame!r} holds {frames[~whole][0]}, which is not a frame number. "
            "Number the frames with integers; read_points does so from times."
        )
    groups = np.zeros(len(table), np.int64)
    if group is not None:
        groups = pd.factorize(table[group], sort=True)[0]
        if groups.min() < 0:
            raise InputError(f"column {group!r} has empty cells. Give every row its group.")
    return points, frames.astype(np.int64), groups


def _no_pairs(frames: Indices, groups: Indices, lag: int) -> str:
    steps = np.diff(frames)[np.diff(groups) == 0]
    if len(steps) == 0:
        each = "each group holds" if groups.max() > 0 else "the table holds"
        return f"no two frames are {lag} apart: {each} one frame only. Give at least two frames."
    values, counts = np.unique(steps, return_counts=True)
    usual = values[counts.argmax()]
    return advice(
        f"no two frames are {lag} apart: frames run from {frames.min()} to {frames.max()} "
        f"{'in' if len(values) == 1 else 'mostly in'} steps of {usual}. Try ",
        Option("lag", usual),
        ".",
    )
