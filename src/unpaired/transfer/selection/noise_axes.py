"""Axes of pure noise, which would use up the anchors and tell nothing about the motion.

For a threshold on one axis, let A be a batch's excess of sources below it, and B the same for its
targets and any threshold. If the axis is noise, Σ A B / √(Σ A² B²) over the batches is a normal
deviate, whatever the pairing. An axis is taken for noise if no such deviate is significant, and
if the batches are enough to rule out a strong correlation of A with B.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from unpaired._types import Matrix, Vector
from unpaired.data.runs import owners
from unpaired.geometry.spaces import Space, Stretched, is_flat, scales_of, unstretched
from unpaired.inference.rivals import DECISIVE
from unpaired.inference.sandwich import LEVEL
from unpaired.transfer.engine.anchoring import Side

_FEWEST = 16  # points beyond the outermost threshold; fewer could never be significant
_STRONG = 0.7  # a correlation at which an axis foretells half of a variance
_MUTED = 1e-3  # a scale of 0 would leave no ε for that axis to be quoted in

Masks = tuple[Vector, Vector]


def noise_axes(sides: Sequence[Side]) -> Masks | None:
    """A mask over the axes of each side; None unless some axes are noise and others are not."""
    dimensions = [side.points.shape[1] for side in sides]
    if max(dimensions) == 1 or not all(is_flat(side.space) for side in sides):
        return None
    quartiles = np.array([0.25, 0.5, 0.75])
    before, after = (np.hstack(_excesses(side, quartiles)) for side in sides)
    across = np.abs(before.T @ after) / np.sqrt((before**2).T @ after**2 + 1e-300)
    across = across.reshape(dimensions[0], 3, dimensions[1], 3).max(axis=(1, 3))
    masks = [
        _is_noise(own, 18 * others) & ((own + DECISIVE) / np.sqrt(len(before)) < _STRONG)
        for own, others in zip([across.max(1), across.max(0)], dimensions[::-1], strict=True)
    ]
    if sides[0].shares_space_with(sides[1]):
        # A rare state shows only as staying in a tail of its own axis.
        count = len(sides[0].points)
        tails = 0.5 ** np.arange(1, max(np.log2(count / _FEWEST), 1) + 1)
        levels = np.r_[tails, 1 - tails[1:]]
        products = np.array(_excesses(sides[0], levels)) * _excesses(sides[1], levels)
        own = products.sum(axis=1) / np.sqrt(np.square(products).sum(axis=1) + 1e-300)
        masks = [masks[0] & masks[1] & _is_noise(own.max(axis=1), len(levels))] * 2
    if any(mask.all() for mask in masks) or not any(mask.any() for mask in masks):
        return None
    return masks[0], masks[1]


def muted(spaces: Sequence[Space], masks: Masks, like: Sequence[Space]) -> tuple[Space, Space]:
    """The spaces with the masked axes all but left out of every distance.

    The scales of the others multiply to 1. The masked ones get a small part of their scale in
    `like`, so that their units do not matter.
    """

    def without(space: Space, mask: Vector, other: Space) -> Space:
        own, small = (scales_of(each, len(mask)) for each in (space, other))
        own, small = (scales / np.exp(np.log(scales[~mask]).mean()) for scales in (own, small))
        return Stretched(unstretched(space), tuple(np.where(mask, _MUTED * small, own).tolist()))

    source, target = map(without, spaces, masks, like)
    return source, target


def _excesses(side: Side, levels: Vector) -> list[Matrix]:
    """For each axis: by batch, the points below each quantile less their expected number."""
    batch, sizes, found = owners(side.sizes), side.sizes, []
    for values, edges in zip(
        side.points.T, np.quantile(side.sample, levels, axis=0).T, strict=True
    ):
        counts = np.array([np.bincount(batch, values <= edge, len(sizes)) for edge in edges]).T
        found.append(counts - np.outer(sizes, counts.sum(axis=0) / sizes.sum()))
    return found


def _is_noise(deviates: Vector, tries: int) -> Vector:
    """By Bonferroni's rule, for each of the two kinds of test."""
    return 2 * tries * ndtr(-deviates) > LEVEL
