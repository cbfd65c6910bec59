"""What the table itself tells of the camera: its hot pixels, and the spread of its errors."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from unpaired._types import Indices, Matrix, Vector
from unpaired.diffusion.mixture.counts import ErrorLaw
from unpaired.geometry.grids import grid_cells

_FEWEST_REPEATS = 5  # frames with a spot at exactly one place
_WIDEST_CAMERA = 4500  # pixels; a finer grid is only the digits of the file
_SAMPLE = 30_000  # points
_CLASSES = 7  # of the summed variance, evenly spaced in its log
_ALIKE = 0.01  # a variance of the log of the errors' variance that makes no difference
_ALONE = 1.5  # times its own points, for all the points within 2.5 nodes of a frozen spot
_LEAST_LEFT = 0.05  # of the points, once frozen spots are left out
_FEWEST_ERRORS = 100  # stated errors, to fill the classes of their summed variance


def frozen_spots(points: Matrix, movies: Indices, frames: Indices) -> Indices:
    """For each point, the number of the frozen spot that it belongs to, or −1.

    A molecule's localizations scatter, so a spot that recurs at exactly one place is a hot pixel,
    or a position that was copied. On whole pixels the two cannot be told apart, and none is named.
    """
    none = np.full(len(points), -1, np.int64)
    table = pd.DataFrame(points).assign(movie=movies)
    repeated = np.flatnonzero(table.duplicated(keep=False))
    if len(repeated) < _FEWEST_REPEATS:
        return none
    pitch = grid_cells(points)
    digits = np.log10(np.where(pitch > 0, pitch, 1e-9))
    decimal = (np.abs(digits - np.rint(digits)) < 0.01) & (digits < -1.5)
    if not (decimal | (np.ptp(points, axis=0) > _WIDEST_CAMERA * pitch))[:2].all():
        return none
    place = table.iloc[repeated].groupby(list(table)).ngroup().to_numpy(np.int64)
    counts = pd.Series(frames[repeated]).groupby(place).nunique().to_numpy()
    frozen = counts >= _FEWEST_REPEATS
    if frozen.any() and pitch.any():  # a molecule that lasts would fill the nodes around it too
        nodes = np.c_[points / np.where(pitch > 0, pitch, pitch.max()), 10.0 * movies]
        centres = nodes[repeated[np.unique(place, return_index=True)[1]][frozen]]
        around = KDTree(nodes).query_ball_point(centres, 2.5, return_length=True)
        frozen[frozen] = around < _ALONE * np.bincount(place)[frozen]
    none[repeated] = np.where(frozen, np.cumsum(frozen) - 1, -1)[place]
    # If nothing else pairs, the frozen spots are all that there is to describe.
    return none if np.mean(none < 0) > _LEAST_LEFT else np.full(len(points), -1, np.int64)


def error_law(errors: Matrix | None, points: Matrix, instants: Indices) -> ErrorLaw:
    """How the summed variance of a step's two ends is spread, from a column of uncertainties.

    Each point is paired with its nearest in the next frame, since a molecule may keep its error.
    Only the shape of that law is kept: its scale is fitted, as programs misjudge their precision.
    """
    if errors is None:
        return ErrorLaw()
    variances = pd.DataFrame(errors[:, :2] ** 2).mean(axis=1).to_numpy()
    stride = len(points) // _SAMPLE + 1
    known = np.flatnonzero(np.isfinite(variances) & (instants // 4 % stride == 0))
    if len(known) < _FEWEST_ERRORS:
        return ErrorLaw()
    apart = 2 * np.ptp(points, axis=0).sum()
    places = np.c_[points[known], apart * instants[known]]
    later = places + np.r_[np.zeros(points.shape[1]), apart]
    distances, nearest = KDTree(places).query(later, distance_upper_bound=apart / 2)
    found = np.isfinite(distances)
    sums: Vector = variances[known[found]] + variances[known[nearest[found]]]
    if len(sums) < _FEWEST_ERRORS:
        return ErrorLaw()
    each = np.log(sums)
    low, high = np.quantile(each, [0.002, 0.998])
    groups = np.digitize(each, np.linspace(low, high, _CLASSES + 1)[1:-1])
    counts = np.bincount(groups)
    logs, weights = (
        np.bincount(groups, each)[counts > 0] / counts[counts > 0],
        counts[counts > 0] / len(each),
    )
    logs -= weights @ logs
    spread = float(weights @ logs**2)
    return ErrorLaw(logs / np.sqrt(spread), weights, spread) if spread > _ALIKE else ErrorLaw()
