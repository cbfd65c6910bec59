"""A list of matrices, such as a MATLAB cell array: one for each frame, or for each trajectory."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._types import Matrix
from unpaired.reading.order import rows_are_times
from unpaired.reading.sheet import Sheet, numbered_sheet, require_width

_EVEN = 0.01  # of a step; times are written with enough digits for that


def stacked_sheet(matrices: Sequence[Matrix], kind: str, what: str) -> Sheet:
    """The rows of all matrices, beside the number of their matrix and of their row, from 0.

    `what` names one matrix, and the column of those numbers. Empty matrices may have any width.
    """
    filled = [matrix for matrix in matrices if matrix.size]
    sizes = [len(matrix) if matrix.size else 0 for matrix in matrices]
    require_width(filled[0].shape[1])
    names = [str(i + 1) for i in range(filled[0].shape[1])]
    table = pd.DataFrame(np.concatenate(filled), columns=names)
    table[what] = np.repeat(np.arange(len(sizes)), sizes)
    sheet = numbered_sheet(table, kind, named=False)
    counting = next((i for i in range(len(names)) if _counts_up(filled, i)), None)
    rest = [i for i in range(len(names)) if i != counting]
    sheet.coordinates = [names[i] for i in rest] or names
    if not rest or not rows_are_times([matrix[:, rest] for matrix in filled]):
        as_frames(sheet, what)
        if len(rest) > 3:  # spot finders write x and y first, and then what else they measure
            sheet.coordinates, sheet.is_guessed = sheet.coordinates[:2], True
    elif counting is None:
        as_trajectories(sheet, what)
    else:
        sheet.roles = {"frame": names[counting], "track": what}
        sheet.notes.append(f"Each {what} is read as a track, with column {counting + 1} as time.")
    return sheet


def as_frames(sheet: Sheet, what: str) -> None:
    """Take the column `what` as the frame."""
    sheet.roles = {"frame": what}
    sheet.notes.append(f"Each {what} is read as a frame, numbered from 0.")


def as_trajectories(sheet: Sheet, what: str) -> None:
    """Take each value of the column `what` as a movie of one particle, with a row for each time."""
    sheet.cells["row"] = sheet.cells.groupby(what).cumcount()
    sheet.roles = {"frame": "row", "group": what, "track": what}
    sheet.notes.append(
        advice(
            f"Each {what} is read as one particle, with a row for each time. If it is a frame, "
            "give ",
            Option("frame", what),
            ".",
        )
    )


def _counts_up(matrices: Sequence[Matrix], column: int) -> bool:
    """Whether a column rises in whole steps within each matrix, as times and row numbers do."""
    steps = np.concatenate([np.diff(matrix[:, column].astype(float)) for matrix in matrices])
    if len(steps) < 2 or not (steps > 0).all():
        return False
    counts = steps / np.median(steps)
    return bool(np.abs(counts - np.maximum(np.rint(counts), 1)).max() < _EVEN)
