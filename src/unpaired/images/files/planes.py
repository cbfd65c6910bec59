"""An image file as numbered planes, and frames made of the planes of one or several files."""

import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from unpaired._advice import advice
from unpaired._errors import InputError
from unpaired._types import Indices, Matrix
from unpaired.images.stacks import checked_axes, grey

_DAMAGE = (
    *(ValueError, LookupError, TypeError, EOFError, SyntaxError, RuntimeError, ArithmeticError),
    *(OSError, AttributeError, AssertionError, struct.error, zlib.error),
)


class Pages(Protocol):
    """The blocks of pixels that a file stores whole. Each has an address, such as an offset."""

    @property
    def path(self) -> Path:
        """The file."""

    def opened(self) -> AbstractContextManager[Callable[[int], Matrix]]:
        """A function from a page's address to its pixels."""


@dataclass(frozen=True)
class RawPages:
    """Pages that are stored uncompressed, addressed by their first byte."""

    path: Path
    shape: tuple[int, ...]
    dtype: str

    @contextmanager
    def opened(self) -> Iterator[Callable[[int], Matrix]]:
        """A function from a page's address to its pixels."""

        def read(offset: int) -> Matrix:
            page = np.empty(self.shape, self.dtype)
            file.seek(offset)
            if file.readinto(page.reshape(-1).view(np.uint8).data) < page.nbytes:
                raise EOFError("it ends before its last frame")
            return page

        with self.path.open("rb") as file:
            yield read


@dataclass(frozen=True, eq=False)
class ImageFile:
    """What the header of an image file says.

    Attributes:
        pages: one for each file that holds pixels. An OME series can span several.
        addresses: for each page in turn, its place in `pages` and its address; -1 if missing.
        shape, axes: of all pages as one array, with the letters of `checked_axes`.
        page_axes: how many of the last axes lie within a page.
        channels: their names, if known.
    """

    pages: tuple[Pages, ...]
    addresses: Indices
    shape: tuple[int, ...]
    axes: str
    page_axes: int
    format: str
    pixel_size: float | None = None
    slice_step: float | None = None
    frame_time: float | None = None
    channels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    def with_axes(self, axes: str | None) -> "ImageFile":
        """The same file, with the user's letters for its axes."""
        if axes is None:
            return self
        letters = checked_axes(axes, self.shape)
        if any(
            (a in "YX" or b in "YX") and a != b for a, b in zip(letters, self.axes, strict=True)
        ):
            raise InputError(f"its axes are {self.axes}, and Y and X cannot move. Keep them.")
        if "S" in letters[: -self.page_axes]:
            raise InputError(f"its axes are {self.axes}, with no colours in a page. Use C for S.")
        return replace(self, axes=letters, notes=())

    def planes(self) -> Indices:
        """For each plane, (T, C, Z, 3): its place in `pages`, its address, its place there."""
        axes = [axis for axis in self.axes if axis not in "YXS"]
        sizes = dict(zip(self.axes, self.shape, strict=True))
        within = int(np.prod([sizes[a] for a in self.axes[-self.page_axes :] if a in axes]))
        numbers = np.arange(len(self.addresses) * within).reshape([sizes[a] for a in axes])
        numbers = numbers.transpose([axes.index(axis) for axis in "TCZ" if axis in axes])
        numbers = numbers.reshape([sizes.get(axis, 1) for axis in "TCZ"])
        return np.concatenate([self.addresses[numbers // within], numbers[..., None] % within], -1)

    def sources(self) -> list[tuple[Pages, str]]:
        """Each of `pages`, with the axes of a page."""
        return [(pages, self.axes[-self.page_axes :]) for pages in self.pages]


@dataclass(frozen=True, eq=False)
class FileFrames:
    """Frames on disk. `planes` is (frames, slices, 3), as in `ImageFile.planes`."""

    sources: list[tuple[Pages, str]]
    planes: Indices

    def take(self, positions: Indices) -> "FileFrames":
        """Some of the frames, with only the files that they need."""
        planes = self.planes[positions]
        used, renumbered = np.unique(planes[..., 0], return_inverse=True)
        planes[..., 0] = renumbered.reshape(planes.shape[:2])
        return FileFrames([self.sources[i] for i in used], planes)

    def __iter__(self) -> Iterator[Matrix]:
        current = None
        with ExitStack() as open_file:
            for frame in self.planes:
                slices, loaded = [], None
                for source, address, within in frame.tolist():
                    pages, axes = self.sources[source]
                    with blaming(pages.path):
                        if source != current:
                            open_file.close()
                            read, current = open_file.enter_context(pages.opened()), source
                        if (source, address) != loaded:
                            page, loaded = _as_planes(read(address), axes), (source, address)
                    slices.append(page[within])
                yield slices[0] if len(slices) == 1 else np.stack(slices)


def _as_planes(page: Matrix, axes: str) -> Matrix:
    last = [axes.index(axis) for axis in "YXS" if axis in axes]
    page = np.moveaxis(page, last, range(-len(last), 0))
    page = grey(page) if "S" in axes else page
    return page.reshape(-1, *page.shape[-2:])


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong while it is read."""
    try:
        yield
    except InputError as error:
        raise InputError(advice(f"cannot read {path}: ", error)) from None
    except (FileNotFoundError, PermissionError):
        raise
    except (*_DAMAGE, ImportError) as error:
        if "imagecodecs" in str(error) or isinstance(error, ImportError):
            remedy = f"its compression needs a codec ({error}). Install it: pip install imagecodecs"
        else:
            remedy = f"it is a damaged image ({error}). Copy or export it again."
        raise InputError(f"cannot read {path}: {remedy}") from None
