"""The slow linear combinations of many features, as in time-lagged independent component analysis.

With X and Y the centred totals of the features over a batch's sources and targets, the components
solve (XᵀY + YᵀX) w = λ (XᵀX + YᵀY) w. Totals have the same correlations as single particles, so no
pairing is needed. Each component is scaled to the spread |λ|, and those of noise are left out.
"""

from collections.abc import Sequence

import numpy as np

from unpaired._types import Matrix
from unpaired.geometry.projection import Projected, projected
from unpaired.geometry.spaces import is_flat, periods_of
from unpaired.inference.rivals import DECISIVE
from unpaired.transfer.engine.anchoring import Side


def slow_components(sides: Sequence[Side]) -> Projected | None:
    """The space of the slow components, if there are some, and fewer than the axes."""
    source, target = sides
    dimension, count = source.points.shape[1], len(source.batches)
    linear = is_flat(source.space) and not periods_of(source.space, dimension).any()
    if dimension < 2 or not (linear and source.shares_space_with(target)):
        return None
    mean, spread = source.points.mean(axis=0), source.points.std(axis=0) + 1e-300
    before, after = (_totals((side.points - mean) / spread, side) for side in sides)
    sizes, directions = np.linalg.eigh(before.T @ before + after.T @ after)
    varying = sizes > 1e-10 * sizes[-1]
    basis = directions[:, varying] / np.sqrt(sizes[varying])
    values, vectors = np.linalg.eigh(basis.T @ (before.T @ after + after.T @ before) @ basis)
    # Noise alone fills a semicircle of radius √(2 d / N), whose edge varies by under √(1 / N).
    slow = np.abs(values) > (np.sqrt(2 * dimension) + DECISIVE) / np.sqrt(count)
    if not 0 < slow.sum() < dimension:
        return None
    weights = basis @ vectors[:, slow] / spread[:, None]
    return projected((weights * np.abs(values[slow]) / (source.sample @ weights).std(axis=0)).T)


def _totals(points: Matrix, side: Side) -> Matrix:
    totals = np.add.reduceat(points, np.cumsum(side.sizes) - side.sizes)
    return (totals - np.outer(side.sizes, points.mean(axis=0))) / np.sqrt(side.sizes)[:, None]
