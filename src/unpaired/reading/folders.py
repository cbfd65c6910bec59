"""Which files of a folder count, and what their names say of their frames."""

import os
import re
from pathlib import Path
from typing import Any

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired.reading.containers.geff import is_geff

_ASIDES = (
    *(".md", ".yaml", ".yml", ".json", ".html", ".pdf", ".log", ".py", ".m", ".ipynb"),
    *(".png", ".jpg", ".jpeg", ".svg", ".tif", ".tiff", ".avi", ".mp4"),
    *(".ini", ".db", ".lnk", ".bak", ".tmp"),
)
_NO_DATA = re.compile(r"\.|~\$|icon\r|readme|licen[cs]e", re.IGNORECASE)  # how such names start
_OPENPTV = (r"rt_is\.\d+", r"ptv_is\.\d+", r".*\d_targets")  # each repeats the points before it
_NUMBER = re.compile(r"(.*?)(\d{1,12})(\D*)", re.DOTALL)
_PAIR = re.compile(
    r"(.*?)(?<![a-z])(before|after|pre|post|first|second|initial|final)(?![a-z])(.*)"
)
_LATER = ("after", "post", "second", "final")


def paths_of(files: Any) -> list[Path]:
    """The files that were named, with each folder replaced by its files of points."""
    paths = []
    for given in map(Path, [files] if isinstance(files, str | os.PathLike) else files):
        if not given.is_dir() or is_geff(given):
            paths.append(given)
            continue
        inside = [
            path
            for path in sorted(given.iterdir())
            if path.is_file()
            and not _NO_DATA.match(path.name)
            and path.suffix.lower() not in _ASIDES
        ]
        kinds = ([path for path in inside if re.fullmatch(kind, path.name)] for kind in _OPENPTV)
        paths += next(filter(None, kinds), inside or list(filter(is_geff, sorted(given.iterdir()))))
    if not paths:
        raise InputError("no files were given, or their folder is empty. Name a file of points.")
    return paths


def name_parts(path: Path) -> tuple[str, int | None]:
    """A file's name without its last number, and that number."""
    name = re.sub(r"\.(hdf5|h5)$", "", path.name)
    found = _NUMBER.fullmatch(name)
    return (f"{found[1]}*{found[3]}", int(found[2])) if found else (name, None)


def before_and_after(paths: list[Path]) -> list[tuple[str, int]] | None:
    """Each file's pair and frame, if the names differ by words such as before and after.

    Among more than two files, a number after the word counts frames instead, as in pre_001.csv.
    """
    found = [_PAIR.fullmatch(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", p.stem).lower()) for p in paths]
    if len(paths) > 2 and any(name and re.search(r"\d", name[3]) for name in found):
        return None
    pairs = [((n[1] + n[3]).strip(" _-."), int(n[2] in _LATER)) for n in found if n]
    is_complete = len(set(pairs)) == len(paths) == 2 * len({name for name, _ in pairs})
    return pairs if is_complete else None


def frames_by_name(paths: list[Path]) -> list[int]:
    """The last number in each name."""
    names = [name_parts(path) for path in paths]
    frames = [number for _, number in names if number is not None]
    series = len({name for name, _ in names})
    if (
        len(frames) < len(paths)
        or len(set(names)) < len(paths)
        or len(set(frames)) < series == len(paths)
    ):
        raise InputError(
            advice(
                "the files have no frame column and their names no frame numbers. Number them, "
                "name two of them before and after, or give ",
                Option("frame", False),
                " for separate images.",
            )
        )
    return frames
