"""Simulated microscopy: Brownian movies and two-colour images."""

import numpy as np
import pandas as pd

from unpaired._types import Matrix


def brownian_movie(
    particles: int,
    frames: int,
    sigma: float,
    *,
    walls: bool = False,
    dimension: int = 2,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Brownian particles at unit density, so that `sigma` is the step in mean spacings.

    The field runs from 0 to particles^(1 / dimension) on each axis. It has reflecting `walls`, or
    is a window on a larger sample with `particles` in view on average. The columns are frame,
    particle and the coordinates.
    """
    rng, side = np.random.default_rng(seed), particles ** (1 / dimension)
    outer = side if walls else 1.5 * side + 8 * sigma
    count = particles if walls else round(outer**dimension)
    steps = rng.normal(0, sigma, (frames, count, dimension))
    paths = rng.uniform(0, outer, (count, dimension)) + np.cumsum(steps, axis=0)
    paths = side - np.abs(paths % (2 * side) - side) if walls else paths % outer
    frame, particle = np.nonzero((paths <= side).all(axis=2))
    columns = dict(zip("xyz", paths[frame, particle].T, strict=False))
    return pd.DataFrame({"frame": frame, "particle": particle, **columns})


def two_colour_images(
    images: int,
    points: int,
    paired: float,
    *,
    distance: float = 0.0,
    error: float = 0.003,
    seed: int | None = 0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two species in the unit square that share a smooth, uneven density, new in each image.

    A share `paired` of the second channel lies at `distance` from a point of the first, blurred
    by `error` on each axis. Each table has the columns group, x and y.
    """
    rng, channels = np.random.default_rng(seed), []
    for _ in range(images):
        centres, widths = rng.uniform(0.15, 0.85, (4, 2)), rng.uniform(0.07, 0.2, 4)
        first, second = (_blobs(centres, widths, points, rng) for _ in range(2))
        count = round(paired * points)
        angles = rng.uniform(0, 2 * np.pi, count)
        arms = distance * np.column_stack([np.cos(angles), np.sin(angles)])
        second[:count] = rng.normal(first[:count] + arms, error)
        channels.append([first, rng.permutation(second)])
    group = np.repeat(np.arange(images), points)
    a, b = (
        pd.DataFrame({"group": group, "x": xy[:, 0], "y": xy[:, 1]})
        for xy in np.concatenate(channels, axis=1)
    )
    return a, b


def _blobs(centres: Matrix, widths: Matrix, count: int, rng: np.random.Generator) -> Matrix:
    blob = rng.integers(len(centres), size=count)
    return 1 - np.abs(rng.normal(centres[blob], widths[blob, None]) % 2 - 1)
