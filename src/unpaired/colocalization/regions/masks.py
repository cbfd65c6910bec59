"""Masks: images in which 0 is outside, and each other value is a region."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from unpaired._errors import InputError
from unpaired.data.points import as_numbers

MOST_PIXELS = 500_000_000
"""The largest mask that is read. In colour it takes 2 GB."""

_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NOT_SPACE = {"T": "time points", "C": "channels"}


def as_mask(given: Any) -> np.ndarray:
    """An array of labels indexed [y, x] or [z, y, x], from an array or a file."""
    mask = np.asarray(_read(Path(given)) if isinstance(given, str | os.PathLike) else given)
    whole = mask.dtype.kind in "biu"
    if not whole:
        mask = mask if mask.dtype.kind == "f" else as_numbers(mask, "the mask")
        mask = np.where(np.isnan(mask), 0, mask)  # ImageJ's background in a 32-bit image
        whole = bool(np.isfinite(mask).all() and np.array_equal(mask, np.rint(mask)))
    if mask.ndim not in (2, 3) or not whole or not mask.any() or mask.min() < 0:
        raise InputError(
            f"the mask has the shape {mask.shape} and is not an image of regions. Give a 2D or 3D "
            "array with 0 outside them, and true or a whole number above 0 inside."
        )
    return mask


def _read(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        start = file.read(4)
    try:
        if path.suffix.lower() == ".npy":
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
            _check_size(path, mapped.shape)
            return np.array(mapped)
        return _read_tiff(path) if start in _TIFF_STARTS else _read_picture(path)
    except (InputError, MemoryError):
        raise
    except Exception:  # each decoder has errors of its own for a damaged file
        raise InputError(
            f"{path} cannot be read as a mask. Give a PNG or TIFF image, or a plain .npy array."
        ) from None


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if prod(shape) > MOST_PIXELS:
        raise InputError(
            f"{path} has {' × '.join(f'{n:,}' for n in shape)} pixels, and a mask may have at most "
            f"{MOST_PIXELS:,}. Crop it or bin it, or give outlines."
        )


def _read_tiff(path: Path) -> np.ndarray:
    """The stored values. A lookup table, such as ImageJ's inverting one, only colours them."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        page, axes, shape = series.keyframe, series.axes, series.shape
        # Some programs write each slice as an image of its own.
        slices = [s for s in file.series if s.shape == shape] if axes in ("YX", "YXS") else []
        if len(slices) > 1:
            axes, shape = "Z" + axes, (len(slices), *shape)
        _check_size(path, tuple(n for n, axis in zip(shape, axes, strict=True) if axis != "S"))
        try:
            values = np.array([s.asarray() for s in slices]) if slices[1:] else series.asarray()
        except (ValueError, ImportError, NotImplementedError):
            values = _decoded_by_pillow(path, page.photometric == 0).reshape(shape)
        has_alpha = any(kind in (1, 2) for kind in page.extrasamples)
    if "S" in axes:
        values = _labels_of_colours(np.moveaxis(values, axes.index("S"), -1), has_alpha)
        axes = axes.replace("S", "")
    for axis, name in _NOT_SPACE.items():
        if axis in axes:
            planes = np.moveaxis(values, axes.index(axis), 0)
            if not all(np.array_equal(p, planes[0], equal_nan=True) for p in planes[1:]):
                raise InputError(
                    f"{path} has the axes {axes}, and its {len(planes)} {name} differ. Save the "
                    "one that holds the regions. If they are z slices, mark them so (in ImageJ, "
                    "under Image > Properties)."
                )
            values, axes = planes[0], axes.replace(axis, "")
    return values.reshape([n for n in values.shape[:-2] if n > 1] + list(values.shape[-2:]))


def _decoded_by_pillow(path: Path, white_is_zero: bool) -> np.ndarray:
    """For LZW and other compressions, which tifffile decodes only with a further package."""
    from PIL import ImageSequence

    with _opened(path) as image:
        values = np.array([np.array(page) for page in ImageSequence.Iterator(image)])
        return ~values if white_is_zero and image.mode in ("1", "L") else values  # Pillow inverts


def _read_picture(path: Path) -> np.ndarray:
    from PIL import ImageSequence

    with _opened(path) as image:
        count = getattr(image, "n_frames", 1)
        _check_size(path, (count,) * (count > 1) + image.size[::-1])
        pages = [_labels_of_page(page) for page in ImageSequence.Iterator(image)]
    return pages[0] if count == 1 else np.array(pages)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open with Pillow, whose own limit on size gives way to `MOST_PIXELS`."""
    from PIL import Image

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path) as image:
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _labels_of_page(page: Any) -> np.ndarray:
    clear = page.info.get("transparency")
    if len(page.getbands()) > 1 or (page.mode == "P" and clear is not None):
        return _labels_of_colours(np.array(page.convert("RGBA")), True)
    values = np.array(page)
    return values if clear is None else np.where(values == clear, 0, values)


def _labels_of_colours(samples: np.ndarray, has_alpha: bool) -> np.ndarray:
    """Each colour is a region. Outside is what is transparent, and black unless it is the ink."""
    colours = samples[..., :-1] if has_alpha else samples
    if colours.dtype.itemsize == 1 and colours.shape[-1] <= 4:
        labels: np.ndarray = np.zeros(colours.shape[:-1], np.uint32)
        for band in np.moveaxis(colours, -1, 0):
            labels = labels << 8 | band.astype(np.uint8)
    else:
        kinds = np.unique(colours.reshape(-1, colours.shape[-1]), axis=0, return_inverse=True)[1]
        labels = (kinds.reshape(colours.shape[:-1]) + 1) * colours.any(axis=-1)
    if not has_alpha:
        return labels
    opaque = samples[..., -1] > samples[..., -1].max() / 2
    return labels * opaque if opaque.all() or labels[opaque].any() else opaque
