"""`read_points`: from one or several files to a clean table."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._progress import ProgressArgument
from unpaired.images.files.movies import holds_images, images_in
from unpaired.reading.files import read_tables
from unpaired.reading.folders import paths_of
from unpaired.reading.rows import Request
from unpaired.reading.sheet import Parsing
from unpaired.reading.table import PointTable


def read_points(
    files: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    frame: str | bool | None = None,
    coordinates: str | Sequence[str] | None = None,
    channel: str | bool | None = None,
    group: str | bool | None = None,
    track: str | bool | None = None,
    unit: str | None = None,
    time_step: float | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    sheet: str | None = None,
    diameter: float | Sequence[float] | None = None,
    threshold: float | None = None,
    polarity: str | None = None,
    labels: bool | None = None,
    axes: str | None = None,
    z_scale: float | None = None,
    client: Any = None,
    progress: ProgressArgument = None,
) -> PointTable:
    """Read points from a file, a folder or a list of files. The format is told by the content.

    Several files with frame numbers are separate movies. Several without are one frame each,
    numbered by the last digits of their names, and two named before and after are frames 0 and 1.
    With `frame=False` they are separate images, and with `group=False` they are pooled.

    Images (TIFF, PNG, JPEG, BMP or Picasso's raw movie) give their spots, as `locate` finds them.
    A folder is read as images if it holds no table that can be read.

    Args:
        frame, channel, group: a column's name, or False for none. By default they are looked for.
            The frame column may hold times or dates. A time column beside it gives real times.
            `frame="row"` makes each row a time, and `frame="file"` each file a frame.
            Of images, `channel` chooses one channel by its name or its number from 0.
        coordinates: the coordinate columns, in order. Longitude always comes before latitude.
        track: the column of track ids, or True or "auto" to look for it. By default ids are
            ignored.
        unit: the name of the unit of length. Nothing is rescaled.
        time_step: the time between frames, in the unit of the time column (seconds for dates
            and images).
        encoding, delimiter, decimal, date_format: how the text is written, if it is ambiguous.
        sheet: the sheet of a workbook, or the array of an HDF5, npz or MATLAB file.
        diameter, threshold, polarity, labels, axes, z_scale, client, progress: for images, as in
            `locate`.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark is {decimal!r}. Give '.' or ','.")
    if time_step is not None and not 0 < time_step < np.inf:
        raise InputError(f"the time step is {time_step}. Give a positive number.")
    if isinstance(coordinates, str):
        coordinates = [name.strip() for name in coordinates.split(",")]
    wanted = {"frame": frame, "channel": channel, "group": group, "track": track or False}
    parsing = Parsing(encoding, delimiter, decimal, sheet)
    request = Request(coordinates, wanted, unit, time_step, date_format)
    finder = {
        "diameter": diameter,
        "threshold": threshold,
        "polarity": polarity,
        "labels": labels,
        "axes": axes,
        "z_scale": z_scale,
    }
    for_images = [name for name, value in finder.items() if value is not None]
    given = [Path(path) for path in ([files] if isinstance(files, str | PathLike) else files)]
    images = [path for path in given if holds_images(path)]
    is_all_images = 0 < len(images) == len(given)
    if not is_all_images:
        if pictures := [path for path in images if path.is_file()]:
            other = next(path for path in given if path not in images)
            other.stat()  # if it is missing, say that
            raise InputError(f"{pictures[0]} is an image, but {other} is not. Give one kind.")
        points = read_tables(paths_of(given), parsing, request)
        if for_images:
            message = f"{given[0]} is a table, with no spots to find. Leave out "
            raise InputError(advice(message, Option(for_images[0]), "."))
        return points
    is_shared = not for_images and all(map(Path.is_dir, given)) and _holds_tables(given)
    if is_shared:
        try:
            return read_tables(paths_of(given), parsing, request)
        except InputError:
            if not _are_frames(given):
                raise
    from unpaired.reading.spots import read_images

    points = read_images(given, parsing, request, finder, client, progress)
    note = "The folder's images are used, since its other files cannot be read as one table."
    return replace(points, notes=(*points.notes, *[note] * is_shared))


def _holds_tables(folders: list[Path]) -> bool:
    try:
        return not all(map(holds_images, paths_of(folders)))
    except InputError:
        return False


def _are_frames(folders: list[Path]) -> bool:
    """Whether the folders' images are data, and not a few figures beside a table."""
    images = [path for folder in folders for path in images_in(folder)]
    tables = [path for path in paths_of(folders) if not holds_images(path)]
    is_figure = images[0].suffix.lower() in (".png", ".jpg", ".jpeg")
    return not is_figure or len(images) > len(tables) + 1
