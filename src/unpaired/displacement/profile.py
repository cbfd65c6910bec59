"""The pairs of a scene by distance, for checking a fitted law by eye."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from unpaired._types import Matrix, Vector
from unpaired.displacement.likelihood import ObservedBatches
from unpaired.geometry.balls import ball_volumes
from unpaired.geometry.close_pairs import find_pairs
from unpaired.inference.estimates import Quantity


def pair_profile(
    scene: ObservedBatches,
    quantities: dict[str, Quantity],
    density: Callable[[Matrix], Vector],
    unpaired_reach: float | None,
) -> pd.DataFrame:
    """Pairs per source and volume, by their distance from the drift, beside the fit.

    If no pairing was found, the fit is noise: distances then run from 0 to `unpaired_reach`.
    """
    batches, drift = scene.batches, quantities["drift"].value
    reach, dimension = 4.5 * np.max(quantities["sigma"].value), len(drift)
    share = quantities["paired_fraction"].value
    if unpaired_reach is not None:
        drift, reach, share = 0 * drift, unpaired_reach, 0.0
    chosen = np.arange(len(batches.sources))[:: len(batches.sources) // 5000 + 1]
    steps = find_pairs(batches, scene.field, drift, reach, chosen).steps
    open_axes = ~(scene.field.periodic | scene.field.walls)
    weights = 1 / np.maximum(1 - open_axes * np.abs(steps) / scene.field.size, 0.25).prod(axis=1)
    edges = np.linspace(0, reach, 19)
    counts = np.histogram(np.linalg.norm(steps - drift, axis=1), edges, weights=weights)[0]
    volumes = len(chosen) * np.diff(ball_volumes(edges, dimension))
    directions = np.random.default_rng(0).normal(size=(200, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = (edges[1:] + edges[:-1]) / 2
    # The steps between dithered points are blurred by a triangle of one cell.
    blur = np.random.default_rng(0).triangular(-1, 0, 1, directions.shape) * (scene.cells or 0)
    paired = share * np.array([density(drift + r * directions + blur).mean() for r in radii])
    chance = max((counts - paired * volumes)[9:].sum() / volumes[9:].sum(), 0)
    return pd.DataFrame(
        {
            "radius": radii,
            "observed": counts / volumes,
            "error": np.sqrt(counts) / volumes,
            "chance": chance,
            "fitted": chance + paired,
        }
    )
