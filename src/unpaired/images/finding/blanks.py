"""Frames as numbers to search, with the pixels that hold no measurement filled in."""

import numpy as np
from scipy import ndimage

from unpaired._errors import InputError
from unpaired._types import Matrix


def filled(frame: Matrix) -> tuple[Matrix, Matrix | None]:
    """A copy in single precision, and which of its pixels were blank, if any.

    Blank pixels mirror the image beside them, so that they make no edge and have its noise.
    """
    with np.errstate(over="ignore"):
        values = np.array(frame, np.float32, order="C")
    if frame.dtype.kind == "f" and not np.abs(values).max() < 1e18:
        blank = ~np.isfinite(frame)
        if (np.abs(frame[~blank]) >= 1e18).any():
            raise InputError(
                "the images have values beyond 1e18. Scale them down, or make them NaN."
            )
    elif (padding := _padding(values)) is None:
        return values, None
    else:
        blank = padding
    if blank.all():
        return np.zeros_like(values), blank
    pixels = np.array(np.nonzero(blank))
    closest = ndimage.distance_transform_edt(blank, return_distances=False, return_indices=True)
    closest = closest[:, blank]
    mirrored = tuple((2 * closest - pixels).clip(0, np.array(frame.shape)[:, None] - 1))
    values[blank] = np.where(blank[mirrored], values[tuple(closest)], values[mirrored])
    # A dead pixel or line does not spoil the spot on it.
    return values, ndimage.binary_opening(blank, np.ones((1, 3, 3)[-frame.ndim :]))


def _padding(values: Matrix) -> Matrix | None:
    """The zeros that registration or a mask leaves at a corner: a solid area with a sharp edge."""
    if values[..., :: values.shape[-2] - 1, :: values.shape[-1] - 1].all():
        return None
    rows = values.reshape(-1, values.shape[-1])[::3]
    columns = values.swapaxes(-1, -2)[..., ::3, :].reshape(-1, values.shape[-2])
    is_lit = rows != 0
    if not 0.1 < is_lit.mean() < 1:
        return None
    edges = [(a[:, 1:] + a[:, :-1])[np.diff(a == 0)] for a in (rows, columns)]
    edge, lit = np.concatenate(edges), rows[is_lit]
    is_solid = 0 < len(edge) < min(0.5 * (rows.size - len(lit)), 0.05 * len(lit))
    low, middle = np.quantile(lit, [0.1, 0.5])
    return values == 0 if is_solid and low < middle and np.median(edge) > 0.7 * low > 0 else None
