"""Label images and masks: the centroid and area of each object."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from unpaired._errors import InputError
from unpaired._types import Matrix, Vector

_COMPACT = 0.2  # of its bounding box, which an object fills and a grey level does not


def are_labels(frames: Sequence[Matrix]) -> bool:
    """Whether the frames are flat patches of whole numbers on a ground of zero.

    Along a row, a value then mostly repeats, and an object mostly has a value of its own. A
    saturated spot repeats its value too, but shares it with the others and has a rim.
    """
    same = different = 0
    for frame in frames:
        if frame.dtype.kind == "f" and (frame != np.rint(frame)).any():
            return False
        left, right = frame[..., :-1], frame[..., 1:]
        both = (left != 0) & (right != 0)
        repeats = int(np.count_nonzero(both & (left == right)))
        same, different = same + repeats, different + int(np.count_nonzero(both)) - repeats
    lowest, highest = min(f.min() for f in frames), max(f.max() for f in frames)
    if same <= 3 * different or lowest < 0 or lowest == highest:
        return False
    return all(_is_mask(frame) or _are_patches(frame) for frame in frames)


def _is_mask(frame: Matrix) -> bool:
    return bool(((frame == 0) | (frame == frame.max())).all())


def _are_patches(frame: Matrix) -> bool:
    """Whether most values, with most of the pixels, fill much of their bounding box."""
    numbers = np.unique(frame, return_inverse=True)[1].reshape(frame.shape)
    areas = np.bincount(numbers.ravel())[1:]
    boxes = [
        np.prod([side.stop - side.start for side in box]) for box in ndimage.find_objects(numbers)
    ]
    is_object = (areas > _COMPACT * np.array(boxes)) & (areas > 2)
    shares = is_object.mean(), areas @ is_object / areas.sum()
    return bool(min(shares) > 0.5 and (frame.min() == 0 or len(areas) > 9))


def are_masks(frames: Sequence[Matrix]) -> bool:
    """Whether all objects share one value, so that only the gaps between them tell them apart."""
    return all(map(_is_mask, frames)) and len({f.max() for f in frames if f.any()}) <= 1


def centroids(frame: Matrix, is_mask: bool) -> dict[str, Vector]:
    """Each object's centroid, its number of pixels and its label."""
    if frame.dtype.kind == "f" and (frame != np.rint(frame)).any():
        raise InputError("the labels are not whole numbers. Give a label image, or a mask.")
    if is_mask and _is_mask(frame):
        frame = ndimage.label(frame, np.ones((3,) * frame.ndim))[0]
    pixels = np.nonzero(frame > 0)
    labels, owner, areas = np.unique(frame[pixels], return_inverse=True, return_counts=True)
    places = {
        axis: np.bincount(owner, index, len(labels)) / areas
        for axis, index in zip("xyz", pixels[::-1], strict=False)
    }
    size = "area" if frame.ndim == 2 else "volume"
    return places | {size: areas.astype(np.int64), "label": labels.astype(np.int64)}
