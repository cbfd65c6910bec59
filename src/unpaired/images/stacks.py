"""A movie in one colour, whose frames are read when they are needed."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._memory import require_memory
from unpaired._types import Indices, Matrix

MOST_PIXELS = 2**27  # of a frame: 11,585², or 512³
MOST_PLANES = 2**24  # of a file
WORKING_BYTES = 40  # for each pixel of the frame that is searched
_NARROWEST = 5  # pixels: an axis of up to four is more likely colours than a side of an image


class Frames(Protocol):
    """Where a stack's pixels are. It can be pickled, to be read on another machine."""

    def take(self, positions: Indices) -> "Frames":
        """Some of the frames."""

    def __iter__(self) -> Iterator[Matrix]: ...


@dataclass(frozen=True, eq=False)
class Stack:
    """Frames of one shape, (y, x) or (z, y, x), and what their file says of them.

    Attributes:
        numbers: each frame's number.
        channel, movie: labels, where there are several.
        pixel_size, slice_step: in nanometres.
        frame_time: in seconds.
        notes: choices made while opening it.
        cautions: what would spoil a result.
    """

    frames: Frames
    numbers: Indices
    shape: tuple[int, ...]
    format: str
    files: tuple[str, ...] = ()
    channel: int | str | None = None
    movie: int | str | None = None
    pixel_size: float | None = None
    slice_step: float | None = None
    frame_time: float | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_frame_size(self.shape)
        if min(self.shape[-2:]) < _NARROWEST:
            raise InputError(
                advice(
                    f"a frame has the shape {self.shape}, too narrow to hold a spot. If its last "
                    "axis is colour, name the axes, such as ",
                    Option("axes", "TYXS"),
                    ".",
                )
            )

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, positions: Indices) -> "Stack":
        """The frames at these positions."""
        frames = self.frames.take(positions)
        return replace(self, frames=frames, numbers=self.numbers[positions], files=self.files[:1])

    def spread(self, count: int) -> "Stack":
        """At most `count` frames, evenly spread."""
        count = min(count, len(self))
        return self.take((2 * np.arange(count) + 1) * len(self) // (2 * count))

    @property
    def name(self) -> str:
        """For a message, such as "channel 1 of cell3"."""
        movie = "the images" if self.movie is None else f"movie {self.movie}"
        return movie if self.channel is None else f"channel {self.channel} of {movie}"


def require_frame_size(shape: Iterable[int]) -> None:
    """Refuse a frame of too many pixels, before any is read."""
    sides = [int(side) for side in shape]
    size = f"a frame of {' × '.join(f'{side:,}' for side in sides)} pixels"
    if math.prod(sides) > MOST_PIXELS:
        raise InputError(f"{size} is over the limit of {MOST_PIXELS:,}. Crop or bin the images.")
    require_memory(WORKING_BYTES * math.prod(sides), size, "Crop or bin the images.")


def checked_axes(axes: str, shape: Sequence[int]) -> str:
    """The user's letters for the axes of an array or a file."""
    letters = str(axes).upper()
    is_valid = set("YX") <= set(letters) <= set("TCZYXS") and len(set(letters)) == len(letters)
    if not is_valid or len(letters) != len(shape):
        raise InputError(
            advice(
                f"the axes are {axes!r}, and the images have the shape {tuple(shape)}. Give a "
                "letter for each axis, from T (time), C (channel), Z, Y, X and S (red, green and "
                "blue), such as ",
                Option("axes", "TCZYX"[-len(shape) :] if len(shape) != 3 else "TYX"),
                ".",
            )
        )
    return letters


def grey(colours: Matrix) -> Matrix:
    """The mean over the last axis, without any alpha. Equal colours keep their values and type."""
    colours = colours[..., : 1 if colours.shape[-1] == 2 else 3]
    if all(np.array_equal(colours[..., 0], other) for other in np.moveaxis(colours, -1, 0)[1:]):
        return colours[..., 0]
    return (
        sum(plane.astype(np.float32) for plane in np.moveaxis(colours, -1, 0)) / colours.shape[-1]
    )


@dataclass(frozen=True, eq=False)
class _ArrayFrames:
    """Frames of an array, or of a list of arrays. Only the frames that are read are loaded."""

    array: Any
    axes: str
    channel: int
    positions: Indices

    def take(self, positions: Indices) -> "_ArrayFrames":
        return replace(self, positions=self.positions[positions])

    def __iter__(self) -> Iterator[Matrix]:
        axes = [axis for axis in self.axes if axis not in "TC"]
        order = [axes.index(axis) for axis in "ZYXS" if axis in axes]
        for position in self.positions:
            at = {"T": int(position), "C": self.channel}
            key = tuple(at.get(axis, slice(None)) for axis in self.axes)
            is_list = isinstance(self.array, list | tuple)
            frame = self.array[key[0]][key[1:]] if is_list else self.array[key]
            if np.ma.isMaskedArray(frame):
                frame = np.ma.filled(frame.astype(np.float32), np.nan)
            frame = np.asarray(frame).transpose(order)
            frame = grey(frame) if "S" in axes else frame
            yield frame[0] if frame.ndim == 3 and len(frame) == 1 else frame

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the chosen frames travel."""
        frames = list(self)
        axes = "T" + "ZYX"[-frames[0].ndim :]
        return _ArrayFrames, (frames, axes, 0, np.arange(len(frames)))


def array_stacks(array: Any, axes: str | None) -> list[Stack]:
    """A stack for each channel of an array, which may be lazy, or of a list of frames."""
    array, shape = _with_shape(array)
    if axes is None:
        is_colour = len(shape) > 2 and shape[-1] in (3, 4)
        usual = {2: "YX", 3: "TYX", 4: "TZYX"}.get(len(shape) - is_colour)
        if usual is None:
            raise InputError(
                advice(
                    f"the images have the shape {shape}. Give an array (frames, y, x) or (frames, "
                    "z, y, x), or name the axes, such as ",
                    Option("axes", "TZCYX"),
                    ".",
                )
            )
        axes = usual + "S" * is_colour
    axes = checked_axes(axes, shape)
    if isinstance(array, list) and axes[0] not in "TC":
        array = np.stack(array)
    sizes = dict(zip(axes, shape, strict=True))
    sides = (sizes["Z"],) * (sizes.get("Z", 1) > 1) if "Z" in sizes else ()
    numbers, channels = np.arange(sizes.get("T", 1)), sizes.get("C", 1)
    return [
        Stack(
            _ArrayFrames(array, axes, channel, numbers),
            numbers,
            (*sides, sizes["Y"], sizes["X"]),
            "array",
            channel=channel if channels > 1 else None,
        )
        for channel in range(channels)
    ]


def _with_shape(array: Any) -> tuple[Any, tuple[int, ...]]:
    if hasattr(array, "columns"):
        raise InputError("the images are a table. Its points need no locating: fit them directly.")
    if hasattr(array, "shape") and hasattr(array, "dtype"):
        shape, kinds = tuple(map(int, array.shape)), {np.dtype(array.dtype).kind}
    elif isinstance(array, Iterable):
        array = [frame if hasattr(frame, "dtype") else np.asarray(frame) for frame in array]
        shapes, kinds = {frame.shape for frame in array}, {frame.dtype.kind for frame in array}
        if len(shapes) > 1:
            raise InputError(f"the frames have the shapes {sorted(shapes)}. Give one shape.")
        shape = (len(array), *next(iter(shapes), ()))
    else:
        raise InputError(
            f"the images are a {type(array).__name__}. Give an array (frames, y, x), or files."
        )
    if not kinds <= set("biuf") or 0 in shape:
        raise InputError(
            f"the images, of shape {shape}, are empty or not real numbers. Give an array (frames, "
            "y, x) of grey values."
        )
    return array, shape
