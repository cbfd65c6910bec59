"""TIFF files, with the axes and scales of ImageJ and OME."""

import logging
import math
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from defusedxml import ElementTree

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Indices, Matrix
from unpaired.images.files.planes import ImageFile, Pages, RawPages
from unpaired.images.stacks import MOST_PLANES, require_frame_size

_NANOMETRES = {"nm": 1.0, "mm": 1e6, "cm": 1e7, "m": 1e9, "meter": 1e9} | dict.fromkeys(
    ("µm", "μm", "um", "\\u00b5m", "micron", "microns", "micrometer"), 1e3
)
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "min": 60.0} | {
    **dict.fromkeys(("µs", "μs", "us", "\\u00b5s"), 1e-6),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}


@dataclass(frozen=True)
class _CodedPages:
    """Pages that tifffile must decode, addressed by the offset of their tags."""

    path: Path
    shape: tuple[int, ...]

    @contextmanager
    def opened(self) -> Iterator[Callable[[int], Matrix]]:
        def read(offset: int) -> Matrix:
            tiff.filehandle.seek(offset)
            with _complaints() as complaints:
                page = tifffile.TiffPage(tiff, index=0)
                if complaints or page.size != math.prod(self.shape):
                    raise ValueError(complaints[0] if complaints else "its pages differ in size")
                return page.asarray(maxworkers=1).reshape(self.shape)

        with _complaints():  # those of the header have been heard
            tiff = tifffile.TiffFile(self.path)
        with tiff:
            yield read


def open_tiff(path: Path) -> list[ImageFile]:
    """The movies of a TIFF file: one, or one for each position of an OME file."""
    with _complaints() as complaints, tifffile.TiffFile(path) as tiff:
        if not tiff.pages:
            raise EOFError("it has no pages")
        first = tiff.pages.first
        require_frame_size(
            [first.imagedepth] * (first.imagedepth > 1) + [first.imagelength, first.imagewidth]
        )
        described = _ome_pixels(tiff.ome_metadata) if tiff.is_ome else []
        claimed = (tiff.imagej_metadata or {}).get("images", 1)
        _require_planes(claimed)
        found = _movies(tiff)
        files = [_layout(series, path) for series in found]
        if tiff.is_ome and len(described) == len(tiff.series):
            pixels = [described[tiff.series.index(series)] for series in found]
            files = [_with_ome(*both) for both in zip(files, pixels, strict=True)]
        elif tiff.is_imagej:
            files = [_with_imagej(file, tiff) for file in files]
            if (present := len(files[0].addresses)) < claimed:
                complaints.insert(0, f"it holds {present} of the {claimed} images that it names")
        else:
            files = _appended(files)
    if complaints:
        caution = f"{path.name} is damaged, so frames may be missing ({complaints[0]})."
        files = [replace(file, cautions=(*file.cautions, caution)) for file in files]
    return files


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile logs damage and reads on. Collect its errors, and silence its remarks."""
    heard: list[str] = []
    thread = threading.get_ident()

    def listen(record: logging.LogRecord) -> bool:
        is_about_a_tag = "TiffTag" in record.getMessage()  # as in many sound files
        if record.thread == thread and record.levelno >= logging.ERROR and not is_about_a_tag:
            heard.append(re.sub(r"<[^>]*> ?", "", record.getMessage()))
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(listen)
    try:
        yield heard
    finally:
        logger.removeFilter(listen)


def _require_planes(count: int) -> None:
    if count > MOST_PLANES:
        raise InputError(
            f"it claims {count:,} images, over the limit of {MOST_PLANES:,}. Split it."
        )


def _movies(tiff: tifffile.TiffFile) -> list[Any]:
    """The series with the largest pages; others are thumbnails."""
    largest = max(tiff.series, key=lambda series: series.keyframe.size).keyframe
    return [series for series in tiff.series if series.keyframe.shape == largest.shape]


def _appended(files: list[ImageFile]) -> list[ImageFile]:
    """Frames that were written one by one are a series each. Join them."""
    first = files[0]
    if len(files) == 1 or any((len(f.addresses), f.pages) != (1, first.pages) for f in files):
        return files
    if "T" in first.axes:
        return files
    addresses = np.concatenate([file.addresses for file in files])
    shape = (len(files), *first.shape)
    return [replace(first, addresses=addresses, shape=shape, axes="T" + first.axes)]


def _layout(series: Any, path: Path) -> ImageFile:
    page = series.keyframe
    if page.dtype is None or page.dtype.kind not in "biuf":
        raise InputError("its pixels are not real numbers. Export it as 8, 16 or 32-bit grey.")
    count = series.size // page.size
    _require_planes(count * page.samplesperpixel)
    outer = [(a, n) for a, n in zip(series.axes, series.shape, strict=True) if n > 1]
    while math.prod(n for _, n in outer) > count:
        outer.pop()
    inner = page.axes
    if inner[0] == "S" and series.kind == "shaped" and not outer:
        inner = "Q" + inner[1:]  # tifffile stores an array of three or four frames as colours
    axes, notes = _named("".join(a for a, _ in outer) + inner)
    pages, addresses = _pages(series, path, count)
    shape = (*(n for _, n in outer), *page.shape)
    return ImageFile(pages, addresses, shape, axes, page.ndim, "TIFF", notes=notes)


def _named(axes: str) -> tuple[str, tuple[str, ...]]:
    """Axes that the file leaves unnamed are time, then depth, then channel."""
    free = [letter for letter in "TZC" if letter not in axes]
    if sum(axis not in "TCZYXS" for axis in axes) > len(free):
        raise InputError(f"its axes are {axes}, more than time, depth and channel. Split it.")
    named = "".join(axis if axis in "TCZYXS" else free.pop(0) for axis in axes)
    if named.replace("T", "") == re.sub("[^CZYXS]", "", axes):
        return named, ()
    return named, (
        advice(f"The axes are taken as {named}. If they are not, give ", Option("axes"), "."),
    )


def _pages(series: Any, path: Path, count: int) -> tuple[tuple[Pages, ...], Indices]:
    page = series.keyframe
    if series.dataoffset is not None and not series.is_multifile:
        offsets = series.dataoffset + page.nbytes * np.arange(count, dtype=np.int64)
        is_there = offsets + page.nbytes <= path.stat().st_size
        dtype = page.dtype.newbyteorder(page.parent.byteorder).str
        return (RawPages(path, page.shape, dtype),), np.c_[np.where(is_there, 0, -1), offsets]
    files: dict[str, int] = {}
    addresses = np.full((count, 2), -1, np.int64)
    for i, each in zip(range(count), series, strict=False):
        if each is not None:
            handle = each.parent.filehandle
            if max(np.add(each.dataoffsets, each.databytecounts)) <= handle.size:
                addresses[i] = files.setdefault(handle.path, len(files)), each.offset
    return tuple(_CodedPages(Path(file), page.shape) for file in files), addresses


def _scaled(value: Any, unit: Any, units: dict[str, float]) -> float | None:
    try:
        size = float(value) * units[str(unit).strip().lower()]
    except (TypeError, ValueError, KeyError):
        return None
    return size if 0 < size < np.inf else None


def _with_pixels(file: ImageFile, x: float | None, y: float | None) -> ImageFile:
    if x and y and not math.isclose(x, y, rel_tol=0.01):
        caution = (
            f"the pixels are {x:g} nm wide and {y:g} nm high, so x and y are in different units. "
            "Resample the images, or scale y in the table."
        )
        return replace(file, cautions=(*file.cautions, caution))
    return replace(file, pixel_size=x)


def _with_imagej(file: ImageFile, tiff: tifffile.TiffFile) -> ImageFile:
    said, tags = tiff.imagej_metadata or {}, tiff.pages.first.tags
    unit, sizes = said.get("unit"), []
    for name in ("XResolution", "YResolution"):
        pixels, length = tags.valueof(name, (0, 0))
        sizes.append(_scaled(pixels and length / pixels, unit, _NANOMETRES))
    file = replace(
        _with_pixels(file, *sizes),
        format="ImageJ TIFF",
        slice_step=_scaled(said.get("spacing", 1), said.get("zunit", unit), _NANOMETRES),
        frame_time=_scaled(said.get("finterval"), said.get("tunit", "s"), _SECONDS),
    )
    # ImageJ calls the images of a plain stack slices, and tifffile calls them channels.
    is_plain = "Z" in file.axes and ("spacing" not in said or file.frame_time)
    is_many = file.axes == "CYX" and said.get("mode") != "composite" and file.shape[0] > 4
    if "T" in file.axes or not (is_plain or is_many):
        return file
    letter, word = ("Z", "slices") if is_plain else ("C", "channels")
    note = advice(
        f"The file's {word} are taken as frames. If not, give ", Option("axes", file.axes), "."
    )
    return replace(file, axes=file.axes.replace(letter, "T"), notes=(note,))


def _ome_pixels(text: str | None) -> list[Any]:
    """The Pixels element of each image, whose claims are checked before tifffile acts on them."""
    try:
        found = ElementTree.fromstring(text or "").findall(".//{*}Pixels")
    except ElementTree.ParseError:
        return []
    for pixels in found:
        require_frame_size(int(pixels.get(f"Size{axis}", 1)) for axis in "YX")
        _require_planes(math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "TCZ"))
    return found


def _with_ome(file: ImageFile, pixels: Any) -> ImageFile:
    x, y, z = (
        _scaled(pixels.get(name), pixels.get(f"{name}Unit", "µm"), _NANOMETRES)
        for name in ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ")
    )
    step = _scaled(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"), _SECONDS)
    names = tuple(channel.get("Name") for channel in pixels.findall("{*}Channel"))
    return replace(
        _with_pixels(file, x, y),
        format="OME-TIFF",
        slice_step=z,
        frame_time=step or _plane_interval(pixels),
        channels=names if all(names) and len(set(names)) == len(names) else (),
    )


def _plane_interval(pixels: Any) -> float | None:
    """The median time from a frame's first plane to the next frame's."""
    times = [
        (int(plane.get("TheT", 0)), float(plane.get("DeltaT")) * unit)
        for plane in pixels.findall("{*}Plane")
        if plane.get("DeltaT") and plane.get("TheZ", "0") == plane.get("TheC", "0") == "0"
        if (unit := _SECONDS.get(plane.get("DeltaTUnit", "s")))
    ]
    if len(dict(times)) < 2:
        return None
    frames, seconds = np.diff(sorted(dict(times).items()), axis=0).T
    return _scaled(np.median(seconds / frames), "s", _SECONDS)
