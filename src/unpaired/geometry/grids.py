"""Coordinates on a grid, such as whole pixels or z slices."""

import numpy as np
from scipy.special import ndtr

from unpaired._types import Matrix, Vector

_SAMPLE = 50_000
OFF_GRID = 0.05  # of a cell: grids such as 106.67 nm are themselves rounded when written
_FINEST = 1e-6  # of the extent; a finer grid is only the digits of the file
_FEWEST_TIES = 0.02  # of the values; without ties there is no sign of a grid


def grid_cells(points: Matrix) -> Vector:
    """The spacing of the grid that each axis lies on, or 0 where it lies on none."""
    return np.array([_cell(values) for values in points[:: len(points) // _SAMPLE + 1].T])


def _cell(values: Vector) -> float:
    extent, distinct = np.ptp(values), np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > _FINEST * extent]
    if len(gaps) == 0 or len(distinct) > (1 - _FEWEST_TIES) * len(values):
        return 0.0
    cell = gaps[gaps < 1.5 * gaps.min()].mean()
    for longest in (2, 8, 32):  # each round can count the cells in longer gaps
        counts = np.rint(gaps / cell)
        cell = gaps[counts <= longest].sum() / counts[counts <= longest].sum()
    short = gaps[gaps < 100 * cell] / cell
    ones = np.count_nonzero(np.rint(short) == 1)
    regular = np.abs(short - np.rint(short)).max() < 2 * OFF_GRID
    return float(cell) if regular and (len(short) >= 5 or ones == len(gaps)) else 0.0


def dithered(points: Matrix, cells: Vector, rng: np.random.Generator) -> Matrix:
    """Each point spread evenly over its cell, whatever the order of the rows.

    Independent points then look as they did before rounding.
    """
    shifts = np.empty_like(points)
    shifts[np.lexsort(points.T)] = rng.uniform(-0.5, 0.5, points.shape)
    return points + cells * shifts


def rounded_normal(steps: Matrix, sigmas: Vector, cells: Vector) -> Vector:
    """The density of Gaussian steps of shape (d, n) whose ends are rounded to `cells`, or 0."""
    density = np.ones(steps.shape[1])
    for along, sigma, cell in zip(np.abs(steps), sigmas, cells, strict=True):
        if cell:  # the second difference of the normal law's second integral
            z = np.maximum((np.array([[-cell], [0], [cell]]) - along) / sigma, -20)
            ramps = z * ndtr(z) + _standard_normal(z)
            density *= np.maximum(ramps[0] - 2 * ramps[1] + ramps[2], 0) * sigma / cell**2
        else:
            density *= _standard_normal(along / sigma) / sigma
    return density


def before_dithering(sigmas: Vector, cells: Vector) -> Vector:
    """The widths of Gaussian steps, from those of the steps between dithered points."""
    exact, counts = np.linspace(0.005, 1, 200), np.arange(-6.0, 7)[None]
    found = np.array(sigmas, float)
    if cells.any():
        seen = [
            counts[0] ** 2 @ rounded_normal(counts, s, np.ones(1)) + 1 / 6 for s in exact[:, None]
        ]
        variances = (found[cells > 0] / cells[cells > 0]) ** 2
        narrow = np.interp(variances, seen, exact, left=0)
        wide = np.sqrt(np.maximum(variances - 1 / 3, 0))  # Sheppard's correction, twice
        found[cells > 0] = cells[cells > 0] * np.where(variances < seen[-1], narrow, wide)
    return found


def _standard_normal(z: Matrix) -> Matrix:
    return np.exp(-np.minimum(z**2, 400) / 2) / np.sqrt(2 * np.pi)


def cell_keys(cells: Matrix) -> Vector:
    """One integer for each row of up to three whole cell numbers, each within ±2¹⁹."""
    return cells.astype(np.int64) @ (1 << 20 * np.arange(cells.shape[1], dtype=np.int64))
