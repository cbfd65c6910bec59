"""The vote for a shift: among all steps between two sets of points, the true ones pile up."""

from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.grids import cell_keys

_LEVELS = 8  # of cells, each half as wide as the last
_COARSEST = 0.3  # of the reach, so that the ball holds a few dozen cells
_STAGGER = 0.37  # of a cell at every other level, so that no peak lies on an edge in all of them
_FEWEST_VOTES = 4  # the law of the surprise is too rough for fewer


class Votes(NamedTuple):
    """For each group, the step that stands out most.

    Attributes:
        shifts: the mean of the steps in its cell.
        widths: the sides of that cell.
        surprises: minus the log of the chance that some cell of that size is so full by luck.
            It is 0 where nothing stands out.
    """

    shifts: Matrix
    widths: Matrix
    surprises: Vector


def vote_for_shifts(
    steps: Matrix,
    reach: float,
    groups: Indices | None = None,
    count: int = 1,
    pitch: Vector | float = 0.0,
) -> Votes:
    """Find the fullest cell of steps, against an even spread, at every size of cell.

    A vote proposes a shift; whether it holds is for a fit and its rivals to say.

    Args:
        steps: all steps up to the length `reach`, true and false.
        groups: for a shift of each frame or image, the group of each step, below `count`.
        pitch: the grid that the coordinates lie on. Cells span at least two of its steps.
    """
    dimension = steps.shape[1]
    found = Votes(np.zeros((count, dimension)), np.full((count, dimension), reach), np.zeros(count))
    groups = np.zeros(len(steps), np.int64) if groups is None else groups.astype(np.int64)
    moves, totals = steps / reach, np.bincount(groups, minlength=count)
    strides = 1 << 10 * np.arange(dimension, dtype=np.int64)
    for level in range(_LEVELS if len(steps) else 0):
        cell = np.maximum(np.full(dimension, _COARSEST * 0.5**level), 2 * pitch / reach)
        cells = np.rint(moves / cell + _STAGGER * (level % 2 == 0)).astype(np.int64) + 512
        keys = (groups << 30) + cells @ strides
        keys, inverse, votes = np.unique(keys, return_inverse=True, return_counts=True)
        owner = keys >> 30
        expected = totals[owner] * cell.prod()  # a few times the mean, as steps crowd about 0
        surprise = votes * np.log(votes / expected) - votes + expected + np.log(cell.prod())
        surprise[(votes < _FEWEST_VOTES) | (votes < expected)] = 0
        order = np.lexsort((surprise, owner))
        top = order[np.r_[np.diff(owner[order]) != 0, True]]
        top = top[surprise[top] > found.surprises[owner[top]]]
        sums = np.column_stack([np.bincount(inverse, axis)[top] for axis in steps.T])
        found.shifts[owner[top]] = sums / votes[top, None]
        found.widths[owner[top]], found.surprises[owner[top]] = reach * cell, surprise[top]
    return found


def densest_step(steps: Matrix, radius: float) -> Vector:
    """The vote at one known scale: the fullest cell, moved to the mean of the steps around it."""
    keys = cell_keys(np.rint(steps / (2 * radius)))
    values, counts = np.unique(keys, return_counts=True)
    centre = steps[keys == values[counts.argmax()]].mean(axis=0)
    near = steps[squared_distances(steps, centre) < 16 * radius**2]
    for _ in range(3):
        ball = near[squared_distances(near, centre) < radius**2]
        centre = ball.mean(axis=0) if len(ball) else centre
    return centre


def squared_distances(steps: Matrix, centre: Vector) -> Vector:
    """From each step to `centre`."""
    by_axis = ((steps[:, axis] - at) ** 2 for axis, at in enumerate(centre))
    return sum(by_axis, np.zeros(len(steps)))
