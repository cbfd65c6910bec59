"""Which of the user's regions each point lies in."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from unpaired._advice import Advice, Option, advice
from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.regions.masks import as_mask
from unpaired.colocalization.regions.outlines import Outline, as_outlines, label_by_outlines

_EVERY_IMAGE = object()


@dataclass(frozen=True, eq=False)
class Regions:
    """A mask or a list of outlines for each image.

    Attributes:
        steps: the length of their pixel on x, y and z.
        origin: where their first pixel begins.
    """

    shapes: Mapping[Hashable, np.ndarray | list[Outline]]
    steps: Vector
    origin: Vector

    def label(self, points: Matrix, image: Hashable) -> Indices:
        """The region of each point, or 0 for none."""
        shape = self.shapes.get(image, self.shapes.get(_EVERY_IMAGE))
        if shape is None:
            raise InputError(
                f"there are regions for {list(self.shapes)}, but none for the image {image!r}. "
                "Give some for each group."
            )
        axes = shape.ndim if isinstance(shape, np.ndarray) else 2
        if points.shape[1] < axes:
            raise InputError("the regions have more axes than the points. Give them on x and y.")
        pixels = (points[:, :axes] - self.origin[:axes]) / self.steps[:axes]
        if isinstance(shape, np.ndarray):
            return _label_by_mask(pixels, shape)
        return label_by_outlines(pixels, shape)

    @property
    def have_depth(self) -> bool:
        """Whether any is a stack of slices."""
        return any(getattr(shape, "ndim", 2) == 3 for shape in self.shapes.values())

    @property
    def placement(self) -> Advice:
        """Where the first image's regions end, and how to move them."""
        shape = next(iter(self.shapes.values()))
        if isinstance(shape, np.ndarray):
            corner = np.array(shape.shape[::-1])
        else:
            corner = np.vstack([ring for outline in shape for ring in outline.rings]).max(axis=0)
        end = self.origin[: len(corner)] + self.steps[: len(corner)] * corner
        depth = ", and place the slices with ", Option("mask_z_step"), " and "
        return advice(
            f"the regions end at {end.round(3).tolist()}. Give the length of their pixel in the "
            "points' unit, as ",
            Option("mask_pixel"),
            *(*depth, Option("mask_z_origin")) * self.have_depth,
            ".",
        )


def user_regions(
    mask: Any,
    outlines: Any,
    pixel: Any,
    z_step: Any = None,
    z_origin: Any = None,
    centred: bool = False,
) -> Regions | None:
    """Check the arguments of `colocalize` that give regions.

    With `centred`, the first pixel has its centre at 0, as for spots that were located in images.
    """
    if mask is not None and outlines is not None:
        raise InputError("both a mask and outlines were given. Give one of them.")
    z_step = pixel if z_step is None else z_step
    for name, length in (("mask_pixel", pixel), ("mask_z_step", z_step)):
        if not (isinstance(length, Real) and 0 < float(length) < np.inf):
            raise InputError(advice(Option(name, length), " is no length. Give one above zero."))
    if not (z_origin is None or (isinstance(z_origin, Real) and np.isfinite(float(z_origin)))):
        where = " is no place. Give the z at which the first slice begins."
        raise InputError(advice(Option("mask_z_origin", z_origin), where))
    if mask is None and outlines is None:
        return None
    given, convert = (outlines, as_outlines) if mask is None else (mask, as_mask)
    each = given if isinstance(given, Mapping) else {_EVERY_IMAGE: given}
    steps = np.array([pixel, pixel, z_step], float)
    origin = -0.5 * centred * steps
    origin[2] = origin[2] if z_origin is None else z_origin
    return Regions({image: convert(shape) for image, shape in each.items()}, steps, origin)


def _label_by_mask(points: Matrix, mask: np.ndarray) -> Indices:
    cells = np.floor(points[:, ::-1])
    within = ((cells >= 0) & (cells < mask.shape)).all(axis=1)
    values = np.zeros(len(points) + 1, mask.dtype)  # the last makes sure that 0 is among them
    values[:-1][within] = mask[tuple(cells[within].astype(np.int64).T)]
    return np.unique(values, return_inverse=True)[1][:-1]
