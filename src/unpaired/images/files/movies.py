"""Image files and folders as stacks: one for each movie and channel."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired._types import Indices
from unpaired.images.files.opening import SUFFIXES, is_image, open_image
from unpaired.images.files.planes import FileFrames, ImageFile, blaming
from unpaired.images.files.sequences import Place, natural, places_of
from unpaired.images.stacks import Stack


def images_in(folder: Path) -> list[Path]:
    """A folder's images in natural order. Pictures beside TIFF or raw files are previews."""
    inside = [path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES]
    inside = [path for path in inside if not path.name.startswith(".") and path.is_file()]
    sizes: dict[str, int] = {}
    for path in inside:
        sizes[_family(path)] = sizes.get(_family(path), 0) + path.stat().st_size
    chosen = max(
        sorted(sizes), key=lambda family: (family not in _UNREAD, sizes[family]), default=""
    )
    return sorted((path for path in inside if _family(path) == chosen), key=natural)


_UNREAD = (".nd2", ".czi", ".lif", ".avi", ".mp4", ".mov")


def _family(path: Path) -> str:
    return path.suffix.lower().replace("tiff", "tif").replace("jpeg", "jpg")


def holds_images(path: Path) -> bool:
    """Whether a path is an image file, or a folder with some."""
    return bool(images_in(path)) if path.is_dir() else is_image(path)


def require_images(given: Sequence[Path]) -> list[Path]:
    """The files that were named, with each folder replaced by its images."""
    for each in given:
        if not holds_images(each):
            each.stat()  # if it is missing, say that
            raise InputError(
                f"{each} holds no images. Give TIFF, PNG, JPEG or BMP files, or Picasso's movie."
            )
    return [path for each in given for path in (images_in(each) if each.is_dir() else [each])]


def open_stacks(given: Sequence[Path], axes: str | None = None, apart: bool = False) -> list[Stack]:
    """Files of several frames are separate movies, and files of one are the frames of a movie.

    Args:
        apart: take each file as a movie of its own, even if it has one frame.
    """
    paths = require_images(given)
    opened: list[tuple[Path, ImageFile]] = []
    covered: set[Path] = set()  # the files of one OME series each describe all of it
    for path in paths:
        if path.resolve() not in covered:
            files = open_image(path)
            with blaming(path):
                opened += [(path, file.with_axes(axes)) for file in files]
            covered |= {pages.path.resolve() for file in files for pages in file.pages}
    paths, files = [path for path, _ in opened], [file for _, file in opened]
    if apart or len(set(paths)) < max(len(paths), 2) or any("T" in file.axes for file in files):
        places = [Place(name, 0) for name in _movie_names(paths)]
    else:
        places = places_of(paths)
    movies: dict[str, list[int]] = {}
    for i, place in enumerate(places):
        movies.setdefault(place.movie, []).append(i)
    stacks = []
    for name, members in movies.items():
        found = _movie([(paths[i], files[i], places[i]) for i in members])
        stacks += [replace(stack, movie=name if len(movies) > 1 else None) for stack in found]
    return stacks


def _movie_names(paths: list[Path]) -> list[str]:
    for names in ([path.stem.removesuffix(".ome") for path in paths], list(map(str, paths))):
        if len(set(names)) == len(paths):
            return names
    return [f"{path.stem.removesuffix('.ome')} {i}" for i, path in enumerate(paths, 1)]


def _movie(parts: list[tuple[Path, ImageFile, Place]]) -> list[Stack]:
    first_path, first, _ = parts[0]
    sources: list[Any] = []
    rows: list[Indices] = []
    for path, file, place in parts:
        if (file.shape, file.axes) != (first.shape, first.axes) and _sizes(file) != _sizes(first):
            raise InputError(
                f"{path} has the shape {file.shape}, but {first_path} has {first.shape}. Give the "
                "frames of one movie."
            )
        planes = file.planes()
        at = np.indices(planes.shape[:3]).reshape(3, -1).T
        planes = planes.reshape(-1, 3)
        at += [place.frame, (place.channel or 0) * _sizes(file)[0], place.slice * _sizes(file)[1]]
        rows.append(np.c_[at, planes + np.array([len(sources), 0, 0])][planes[:, 0] >= 0])
        sources += file.sources()
    table = pd.DataFrame(np.concatenate(rows), columns=["t", "c", "z", "source", "address", "at"])
    depth, channels = table["z"].nunique(), table["c"].nunique()
    table = table[table.groupby(["c", "t"])["z"].transform("size") == depth]
    if table.empty:
        raise InputError(f"cannot read {first_path}: it holds no whole frame. Copy it again.")
    cautions = [caution for _, file, _ in parts for caution in file.cautions]
    if lost := sum(file.planes()[..., 0].size for _, file, _ in parts) - len(table):
        cautions.append(
            f"{lost} images of {first_path.name} are missing, or belong to a frame that is not "
            "whole, and are left out."
        )
    note = f"The {len(parts)} images are put in order by their names."
    names = first.channels if len(first.channels) == channels else ()
    return [
        Stack(
            FileFrames(sources, own.to_numpy()[:, 3:].reshape(-1, depth, 3)),
            own["t"].to_numpy()[::depth],
            (depth,) * (depth > 1) + _sizes(first)[2:],
            first.format,
            tuple(os.fspath(path) for path, _, _ in parts),
            (names[channel] if names else int(channel)) if channels > 1 else None,
            pixel_size=first.pixel_size,
            slice_step=first.slice_step if depth > 1 else None,
            frame_time=first.frame_time,
            notes=first.notes + (note,) * (len(parts) > 1),
            cautions=tuple(cautions),
        )
        for channel, own in table.sort_values(["t", "z"]).groupby("c")
    ]


def _sizes(file: ImageFile) -> tuple[int, ...]:
    sizes = dict(zip(file.axes, file.shape, strict=True))
    return tuple(sizes.get(axis, 1) for axis in "CZYX")
