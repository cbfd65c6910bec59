"""Checking arrays of points."""

import numpy as np
from numpy.typing import ArrayLike

from unpaired._errors import InputError
from unpaired._types import Matrix


def as_numbers(values: ArrayLike, name: str) -> Matrix:
    """Convert to float64, or say why that is impossible."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be real numbers, one row per point ({error}). "
            "Pass only the coordinate columns."
        ) from None


def as_points(values: ArrayLike, name: str, dimension: int | None = None) -> Matrix:
    """Return a finite (n, d) float64 array.

    A flat array is n points on a line, unless `dimension` says that it is a single point.
    """
    points = as_numbers(values, name)
    if points.ndim < 2:
        single = dimension is not None and points.size == dimension
        points = points.reshape(1, -1) if single else points.reshape(-1, 1)
    if points.ndim != 2 or points.shape[1] == 0:
        raise InputError(f"{name} has shape {points.shape}. Pass an (n, d) array of points.")
    if dimension is not None and points.shape[1] != dimension:
        raise InputError(
            f"{name} has dimension {points.shape[1]}, but {dimension} is expected. "
            f"Pass an (n, {dimension}) array."
        )
    if not np.isfinite(points).all():
        bad = np.flatnonzero(~np.isfinite(points).all(axis=1))
        raise InputError(
            f"{name} has NaN or infinite coordinates in {len(bad)} of {len(points)} rows, "
            f"first in row {bad[0]}. Remove those points."
        )
    return np.ascontiguousarray(points)
