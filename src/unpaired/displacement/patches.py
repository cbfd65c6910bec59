"""The patches of a set of batches."""

import numpy as np

from unpaired._types import Indices, Matrix
from unpaired.data.batches import Batches, layout_of
from unpaired.inference.patches import Patches

_WIDTH = 8  # of a tile, in σ: few steps then cross its edge


def patches_of(batches: Batches, sigma: float) -> Patches:
    """Patches that last two lags or more, and are far wider than steps of `sigma`."""
    return Patches.of(
        batches.sources,
        *_instants(batches, batches.source_sizes),
        shortest=2 * batches.lag if batches.lag else 1,
        narrowest=_WIDTH * sigma,
    )


def source_patches(patches: Patches, batches: Batches) -> Indices:
    """The patch of each source."""
    return _labels(patches, batches, batches.sources, batches.source_sizes)


def target_patches(patches: Patches, batches: Batches) -> Indices:
    """The patch of each target, by the frame of its batch's sources."""
    return _labels(patches, batches, batches.targets, batches.target_sizes)


def _labels(patches: Patches, batches: Batches, points: Matrix, sizes: Indices) -> Indices:
    return patches.label(points, *_instants(batches, sizes))


def _instants(batches: Batches, sizes: Indices) -> tuple[Indices, Indices]:
    layout = layout_of(batches)
    movies = np.unique(layout.groups, return_inverse=True)[1]
    return np.repeat(layout.frames, sizes), np.repeat(movies, sizes)
