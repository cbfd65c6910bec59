"""Colour channels, from a file each or from a channel column."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired.reading.table import PointTable

_MOST_FILES = 8  # more files without a channel column are likelier images or frames than colours

Reader = Callable[[Sequence[Path]], PointTable]


def named_channels(
    files: Sequence[Path], read: Reader, wanted: Sequence[str] | None
) -> tuple[dict[str, PointTable], str]:
    """Two or more channels by name, and a sentence that says which is which."""
    if wanted is None and (by_file := _one_in_each(files, read)):
        if len(files) == 2:
            return dict(zip("AB", by_file, strict=True)), f"A is {files[0]} and B is {files[1]}."
        stems = [file.stem for file in files]
        names = stems if len(set(stems)) == len(stems) else [str(file) for file in files]
        return dict(
            zip(names, by_file, strict=True)
        ), f"The channels are {', '.join(map(str, files))}."
    points = read(files)
    if "channel" not in points._table:
        raise InputError(
            advice(
                f"{files[0]} has no channel column among {list(points.file_columns)}. Give a file "
                "for each channel, or name the column with ",
                Option("channel"),
                ".",
            )
        )
    channels = split_channels(points)
    chosen, present = list(wanted or channels), list(channels)
    if len(set(chosen)) < max(len(chosen), 2) or not set(chosen) <= set(present):
        choice = (
            "Choose two or more, such as ",
            Option("channels", ",".join(present[:2])),
            ", or give",
        )
        raise InputError(
            advice(
                f"the channels are {present}. ",
                *(choice if present[1:] else ["Give"]),
                " a file for each channel.",
            )
        )
    which = f"The channels are {', '.join(chosen)}"
    if len(chosen) == 2:
        which = f"A is channel {chosen[0]} and B is channel {chosen[1]}"
    return {name: channels[name] for name in chosen}, f"{which} of {', '.join(map(str, files))}."


def split_channels(points: PointTable) -> dict[str, PointTable]:
    """The rows of each value of the channel column."""
    labels = points._table["channel"].astype(str)
    return {
        name: replace(points, _table=points._table[labels == name])
        for name in sorted(labels.unique())
    }


def _one_in_each(files: Sequence[Path], read: Reader) -> list[PointTable] | None:
    """The files' points, if each file is a channel of its own."""
    if not 2 <= len(files) <= _MOST_FILES:
        return None

    def names(points: PointTable) -> list[str]:
        return list(split_channels(points)) if "channel" in points._table else []

    tables = list(takewhile(lambda points: len(names(points)) < 2, (read([f]) for f in files)))
    named = [name for points in tables for name in names(points)]
    distinct = len(files) == 2 or (len(set(named)) == len(named) and len(set(files)) == len(files))
    return tables if len(tables) == len(files) and distinct else None
