"""Images of simulated points, as a fluorescence microscope would record them."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr


def micrographs(
    points: pd.DataFrame,
    side: int,
    *,
    width: float = 1.1,
    photons: float = 1500.0,
    background: float = 30.0,
    seed: int | None = 0,
) -> NDArray[Any]:
    """Photon counts (frames, y, x) of a table with the columns frame, x and y, in pixels.

    Each point is a Gaussian of standard deviation `width`, integrated over each pixel, with shot
    noise. The background is half as bright again in one corner as in the opposite one.
    """
    rng, edges = np.random.default_rng(seed), np.arange(side + 1) - 0.5
    ramp = np.linspace(0, 0.25, side)
    means = np.tile(background * (1 + ramp + ramp[:, None]), (points["frame"].max() + 1, 1, 1))
    for frame, rows in points.groupby("frame"):
        x, y = (np.diff(ndtr((edges - rows[[axis]].to_numpy()) / width)) for axis in "xy")
        means[frame] += photons * y.T @ x
    return rng.poisson(means).astype(np.uint16)
