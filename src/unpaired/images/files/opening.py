"""Telling an image file by its content, and the formats other than TIFF."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unpaired._errors import InputError
from unpaired._types import Matrix
from unpaired.images.files.planes import ImageFile, RawPages, blaming
from unpaired.images.stacks import MOST_PIXELS, MOST_PLANES, require_frame_size

_TIFF = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
_PICTURES = (b"\x89PNG\r\n", b"\xff\xd8\xff")
_ARRAY = "then give its array to unpaired.locate, or save it as OME-TIFF."
_OTHERS = {
    ".nd2": f"a Nikon ND2 file. Open it with the package nd2 (pip install nd2), {_ARRAY}",
    ".czi": f"a Zeiss CZI file. Open it with the package czifile (pip install czifile), {_ARRAY}",
    ".lif": f"a Leica LIF file. Open it with the package liffile (pip install liffile), {_ARRAY}",
    **dict.fromkeys(
        (".avi", ".mp4", ".mov"),
        "a video. Save its frames as images: ffmpeg -i VIDEO frames/%05d.png",
    ),
}
_OTHER_STARTS = {b"\xda\xce\xbe\x0a": ".nd2", b"ZISRAWFILE": ".czi"}
SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".png", ".jpg", ".jpeg", ".bmp", ".raw", *_OTHERS)
_LONGEST_YAML = 2**24  # bytes


def _kind(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(_TIFF):
        return "tiff"
    if start.startswith(_PICTURES) or (start[:2] == b"BM" and start[6:10] == bytes(4)):
        return "picture"
    suffix = next((s for mark, s in _OTHER_STARTS.items() if start.startswith(mark)), path.suffix)
    is_raw = suffix.lower() == ".raw" and (path.with_suffix(".yaml").exists() or 0 in start)
    return suffix.lower() if is_raw or suffix.lower() in _OTHERS else None


def is_image(path: Path) -> bool:
    """Whether a file holds images, even of a kind that is not read."""
    return path.is_file() and _kind(path) is not None


def open_image(path: Path) -> list[ImageFile]:
    """The header of each movie in a file. No pixels are read."""
    kind = _kind(path)
    with blaming(path):
        if kind == "tiff":
            from unpaired.images.files.tiff import open_tiff

            return open_tiff(path.absolute())
        if kind == "picture":
            return [_open_picture(path.absolute())]
        if kind == ".raw":
            return [_open_picasso(path.absolute())]
        usual = "not an image. Give TIFF, PNG, JPEG or BMP files, or Picasso's raw movie."
        raise InputError(f"it is {_OTHERS.get(kind or '', usual)}")


@contextmanager
def _picture(path: Path) -> Iterator[Any]:
    from PIL import Image

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # ours is the limit
            picture = Image.open(path, formats=("PNG", "JPEG", "BMP"))
    except Image.DecompressionBombError:
        raise InputError(
            f"its frame is over the limit of {MOST_PIXELS:,} pixels. Crop or bin the images."
        ) from None
    with picture:
        require_frame_size(picture.size[::-1])
        yield picture


def _is_colour(picture: Any) -> bool:
    return len(picture.getbands()) > 1


@dataclass(frozen=True)
class _PicturePages:
    path: Path

    @contextmanager
    def opened(self) -> Iterator[Callable[[int], Matrix]]:
        def read(number: int) -> Matrix:
            picture.seek(number)
            if _is_colour(picture):
                return np.asarray(picture.convert("RGB"))
            # A palette of colours is a look-up table, or the colours of labels: its indices count.
            palette = np.reshape(picture.getpalette() or [], (-1, 3))
            is_grey = picture.mode == "P" and (palette == palette[:, :1]).all()
            return np.asarray(picture.convert("L") if is_grey else picture)

        with _picture(self.path) as picture:
            yield read


def _open_picture(path: Path) -> ImageFile:
    with _picture(path) as picture:
        count = getattr(picture, "n_frames", 1) if picture.format == "PNG" else 1
        if count > MOST_PLANES:
            raise InputError(f"it claims {count:,} images, over the limit of {MOST_PLANES:,}.")
        sizes = {"T": count, "Y": picture.height, "X": picture.width, "S": 3}
        page, kind = "YX" + "S" * _is_colour(picture), picture.format
    axes = "T" * (count > 1) + page
    addresses = np.c_[np.zeros(count, np.int64), np.arange(count)]
    shape = tuple(sizes[axis] for axis in axes)
    return ImageFile((_PicturePages(path),), addresses, shape, axes, len(page), kind)


def _open_picasso(path: Path) -> ImageFile:
    """Bare pixels, described by the YAML file of the same name."""
    import yaml

    described = path.with_suffix(".yaml")
    remedy = f"Put Picasso's {described.name} beside it, or save the movie as TIFF."
    if not described.is_file() or described.stat().st_size > _LONGEST_YAML:
        raise InputError(f"it is raw pixels, with nothing to give their shape. {remedy}")
    try:
        parts = yaml.safe_load_all(described.read_text(encoding="utf-8", errors="replace"))
        said = {key: value for part in parts if part for key, value in part.items()}
        count, height, width = (int(said[key]) for key in ("Frames", "Height", "Width"))
        dtype = np.dtype(str(said["Data Type"])).newbyteorder(said.get("Byte Order", "<"))
        pixel_size = float(said.get("Pixelsize") or said.get("Camera.Pixelsize") or 0)
    except (yaml.YAMLError, KeyError, ValueError, TypeError, AttributeError):
        raise InputError(
            f"{described.name} does not give Frames, Height, Width and Data Type. {remedy}"
        ) from None
    require_frame_size((height, width))
    page, size = height * width * dtype.itemsize, path.stat().st_size
    if dtype.kind not in "iuf" or min(count, height, width) < 1 or count * page != size:
        raise InputError(
            f"it has {size:,} bytes, but {described.name} describes {count:,} frames of {height} × "
            f"{width} {dtype.name}. Correct that file, or copy the movie again."
        )
    addresses = np.c_[np.zeros(count, np.int64), page * np.arange(count, dtype=np.int64)]
    pages = RawPages(path, (height, width), dtype.str)
    shape = (count, height, width)
    return ImageFile((pages,), addresses, shape, "TYX", 2, "Picasso raw", pixel_size or None)
