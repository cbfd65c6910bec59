"""`locate`: from images to a table of spots."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError, warn
from unpaired._progress import ProgressArgument, as_progress
from unpaired._types import Indices
from unpaired._workers import require_client
from unpaired.images.files.movies import open_stacks
from unpaired.images.finding.calibration import Overrides
from unpaired.images.locating import StackContent, locate_stacks
from unpaired.images.previews import Preview, previews_of
from unpaired.images.stacks import Stack, array_stacks
from unpaired.images.statements import cautions_of, description_of, nothing_found
from unpaired.reading.rows import Request
from unpaired.reading.sheet import Parsing
from unpaired.reading.table import PointTable

_ROLES = ("frame", "x", "y", "z", "channel", "group")
_PREVIEWED_STACKS = 4
_MOST_NOTES = 4  # of stacks that are described one by one


class Located(NamedTuple):
    """How the spots of one movie and channel were found, and which rows of the table they are."""

    name: str
    movie: int | str | None
    channel: int | str | None
    shape: tuple[int, ...]
    frames: Indices
    survey: StackContent
    rows: slice
    previews: list[Preview]


@dataclass(frozen=True, eq=False, repr=False)
class _SpotTable(PointTable):
    _located: tuple[Located, ...] = ()


def located_of(points: PointTable) -> tuple[Located, ...]:
    """How each movie and channel was searched; nothing for points that were read from a table."""
    return points._located if isinstance(points, _SpotTable) else ()


def stated_pixel_size(points: object) -> float | None:
    """Micrometres for each unit of spots whose images state their pixel size, or else None."""
    if isinstance(points, _SpotTable) and points.pixel_size and points.unit == "px":
        return points.pixel_size / 1000
    return None


def exported(points: PointTable) -> pd.DataFrame:
    """The spots for a file. A column of times keeps the frame time, if it is known."""
    table = points.table
    if points.frame_time and "frame" in table:
        table["time"] = table["frame"] * points.frame_time
    first = [name for name in ("group", "channel", "frame", "time") if name in table]
    return table[[*first, *table.columns.drop(first)]].rename(columns={"time": "time [s]"})


def locate(
    frames: Any,
    *,
    diameter: float | Sequence[float] | None = None,
    threshold: float | None = None,
    polarity: str | None = None,
    labels: bool | None = None,
    axes: str | None = None,
    z_scale: float | None = None,
    client: Any = None,
    progress: ProgressArgument = None,
) -> PointTable:
    """Find the spots in images. Their size, polarity and threshold are learnt from the images.

    Each frame is fitted by least squares as a smooth background plus Gaussian spots,
    I(p) = b(p) + Σ F g(p − x; σ). A spot is kept if it lowers χ² by more than `threshold` squared.
    Spots that overlap are fitted together (Stetson, Publ. Astron. Soc. Pac. 99, 191, 1987).

    Args:
        frames: an array (frames, [z], y, x), a single image, a list of frames, or image files as
            `read_points` takes them. A lazy array or a file is read a few frames at a time.
        diameter: of a typical spot in pixels, which is 4σ; or one for each of (z, y, x).
        threshold: the least signal-to-noise ratio of a whole spot, usually 4 to 6.
        polarity: "bright" or "dark" spots.
        labels: whether the images are labels or masks, which give centroids and areas.
        axes: a letter for each axis, from T, C (channel), Z, Y, X and S (red, green, blue).
        z_scale: the distance between slices in pixels, by which z is multiplied.
        client: a `distributed.Client`, whose workers must see any files under the same paths.
        progress: True to show it, or a function of a stage's name and the share done.

    Returns:
        A table like that of `read_points`, in pixels, with pixel centres on whole numbers. Beside
        `frame`, `x`, `y` and `z` it has `brightness` (the sum above the background), `size` (σ)
        and `uncertainty` (the standard error of x and of y), and in 3D `uncertainty_z`. Labels
        have `area` or `volume`, and `label`.

    Raises:
        InputError: if the images hold no spots.
    """
    given = [frames] if isinstance(frames, str | os.PathLike) else frames
    if isinstance(given, list | tuple) and given and isinstance(given[0], str | os.PathLike):
        stacks = open_stacks([Path(path) for path in given], axes)
    else:
        stacks = array_stacks(frames, axes)
    overrides = Overrides(diameter, threshold, polarity, labels)
    return _spots_of(stacks, overrides, z_scale, client, progress)


def read_images(
    paths: list[Path],
    parsing: Parsing,
    request: Request,
    finder: dict[str, Any],
    client: Any,
    progress: ProgressArgument,
) -> PointTable:
    """The spots in image files, with the arguments of `read_points`."""
    words = {"none": False, "auto": None, "file": None}
    roles = {
        role: words.get(word.lower(), word) if isinstance(word, str) else word
        for role, word in request.roles.items()
    }
    roles["track"] = roles["track"] is None or roles["track"]
    for_tables = parsing._asdict() | {
        "coordinates": request.coordinates,
        "date_format": request.date_format,
        **{role: roles[role] for role in ("frame", "group") if isinstance(roles[role], str)},
        "track": isinstance(roles["track"], str) and roles["track"] != "label",
    }
    if name := next((name for name, value in for_tables.items() if value), None):
        message = f"{paths[0]} holds images, which have no columns or text. Leave out "
        raise InputError(advice(message, Option(name), "."))
    stacks = open_stacks(paths, finder["axes"], apart=roles["frame"] is False)
    if not isinstance(roles["channel"], bool | None):
        stacks = _in_channel(stacks, str(roles["channel"]))
    if request.time_step:
        stacks = [replace(stack, frame_time=request.time_step) for stack in stacks]
    overrides = Overrides(*(finder[name] for name in Overrides._fields))
    points = _spots_of(stacks, overrides, finder["z_scale"], client, progress)
    unwanted = [role for role in ("frame", "channel", "group") if roles[role] is False]
    table = points._table.drop(columns=unwanted, errors="ignore")
    if roles["track"] and "label" in table:
        table = table.assign(track=table["label"])
    elif roles["track"] == "label":
        raise InputError(advice("the images are not labels. Leave out ", Option("track"), "."))
    columns = {name: name for name in table if name in points.columns or name == "track"}
    return replace(points, _table=table, columns=columns, unit=request.unit or points.unit)


def _in_channel(stacks: list[Stack], wanted: str) -> list[Stack]:
    names = list(dict.fromkeys(str(stack.channel or 0) for stack in stacks))
    name = dict(zip(map(str, range(len(names))), names, strict=True)).get(wanted)
    name = wanted if wanted in names else name
    if name is None:
        message = f"the images have the channels {names}, not {wanted!r}. Choose one, such as "
        raise InputError(advice(message, Option("channel", names[0]), "."))
    return [stack for stack in stacks if str(stack.channel or 0) == name]


def _spots_of(
    stacks: list[Stack],
    overrides: Overrides,
    z_scale: float | None,
    client: Any,
    progress: ProgressArgument,
) -> PointTable:
    """The spots of all stacks as one table."""
    _check(stacks, overrides, z_scale)
    found = locate_stacks(stacks, overrides, require_client(client), as_progress(progress))
    if not any(len(table) for _, table in found):
        if overrides.threshold:
            message = f"no spots reach a signal-to-noise ratio of {overrides.threshold:g}. Lower "
            raise InputError(advice(message, Option("threshold"), ", or leave it out."))
        raise InputError(
            nothing_found(stacks[0].name if len(stacks) == 1 else "the images", found[0][0])
        )
    cautions = [caution for stack in stacks for caution in stack.cautions]
    notes = [note for stack in stacks for note in stack.notes]
    located, tables, start = [], [], 0
    for i, (stack, (survey, table)) in enumerate(zip(stacks, found, strict=True)):
        cautions += cautions_of(stack, survey, table, z_scale)
        notes += [description_of(stack, survey)] * (len(stacks) <= _MOST_NOTES and len(table) > 0)
        previews = previews_of(stack, survey, table) if i < _PREVIEWED_STACKS else []
        rows, start = slice(start, start + len(table)), start + len(table)
        labels = stack.name, stack.movie, stack.channel
        located.append(Located(*labels, stack.shape, stack.numbers, survey, rows, previews))
        tables += [_labelled(table, stack, stacks)] * (len(table) > 0)
    table = pd.concat(tables, ignore_index=True)
    for name in {"z", "uncertainty_z"} & set(table) if z_scale else ():
        table[name] *= z_scale
    pixel_size, frame_time = _common_scales(stacks, table, cautions)
    for caution in (cautions := list(dict.fromkeys(cautions))):
        warn(caution)
    return _SpotTable(
        table,
        tuple("xyz"[: len(stacks[0].shape)]),
        "px",
        frame_time,
        "s" if frame_time or "time" in table else None,
        pixel_size,
        stacks[0].format,
        {name: name for name in table if name in _ROLES},
        tuple(table),
        tuple(dict.fromkeys(file for stack in stacks for file in stack.files)) or ("the array",),
        tuple(dict.fromkeys(notes)),
        (),
        _guesses=tuple(cautions),
        _located=tuple(located),
    )


def _check(stacks: list[Stack], overrides: Overrides, z_scale: float | None) -> None:
    diameter, threshold, polarity, labels = overrides
    shape = stacks[0].shape
    if other := next((stack for stack in stacks if len(stack.shape) != len(shape)), None):
        raise InputError(
            f"{other.name} has frames of shape {other.shape}, but {stacks[0].name} has {shape}. "
            "Give flat images or volumes, not both."
        )
    for name, value, example in (("threshold", threshold, 5), ("z_scale", z_scale, 2.5)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
            message = f"{name} is {value!r}. Give a positive number, such as "
            raise InputError(advice(message, Option(name, example), "."))
    sizes = np.ravel(diameter if diameter is not None else 1)
    if (
        sizes.dtype.kind not in "iuf"
        or len(sizes) not in (1, len(shape))
        or not ((sizes >= 1) & (sizes <= max(shape))).all()
    ):
        message = f"the diameter is {diameter!r}. Give 1 to {max(shape)} pixels, such as "
        raise InputError(advice(message, Option("diameter", 5), ", or one for each axis."))
    if polarity not in (None, "bright", "dark"):
        raise InputError(f"the polarity is {polarity!r}. Give 'bright' or 'dark'.")
    if labels not in (None, True, False):
        raise InputError(f"labels is {labels!r}. Give True or False, and the images themselves.")
    if labels and any(value is not None for value in (diameter, threshold, polarity)):
        raise InputError("labels have no diameter, threshold or polarity. Leave those out.")
    if z_scale and len(shape) == 2:
        raise InputError(advice("the images are flat. Leave out ", Option("z_scale"), "."))


def _labelled(table: pd.DataFrame, stack: Stack, stacks: list[Stack]) -> pd.DataFrame:
    if any(other.channel is not None for other in stacks):
        table = table.assign(channel=0 if stack.channel is None else stack.channel)
    if stack.movie is not None:
        table = table.assign(group=stack.movie)
    times = [other.frame_time for other in stacks]
    if stack.frame_time and all(times) and not _are_same(times):
        table = table.assign(time=table["frame"] * stack.frame_time)
    return table


def _are_same(values: list[Any]) -> bool:
    return all(values) and max(values) <= 1.01 * min(values)


def _common_scales(
    stacks: list[Stack], table: pd.DataFrame, cautions: list[str]
) -> tuple[float | None, float | None]:
    sizes, times = [s.pixel_size for s in stacks], [s.frame_time for s in stacks]
    if any(sizes) and not _are_same(sizes):
        cautions.append(
            "the movies do not state the same pixel size, so their lengths may not compare. If "
            "they differ, give them one at a time."
        )
    if any(times) and not all(times):
        cautions.append(
            "only some movies state their frame time, so all are taken to have the same. If they "
            "do not, give them one at a time."
        )
    return sizes[0] if _are_same(sizes) else None, times[0] if _are_same(times) else None
