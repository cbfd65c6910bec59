"""What the names of several images say: which movie, frame, channel and slice each one is."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

_NUMBER = re.compile(r"(\d{1,18})")
_ROLES = {
    "frame": r"t|tp|time|f|frame",
    "slice": r"z|slice|plane",
    "channel": r"c|ch|channel|w",
    "movie": r"s|p|pos|position|xy|cam|camera|well|fov",
}
_EXPOSURE = re.compile(r"(.*[\d_.\- ])([abAB])")  # particle image pairs end in a and b
_LATER = re.compile(r"(?<![a-z])(after|post|second|final|deformed)(?![a-z])", re.IGNORECASE)


class Place(NamedTuple):
    """Where an image belongs. The channel is None unless names tell channels apart."""

    movie: str
    frame: int
    channel: int | None = None
    slice: int = 0


def natural(path: Path) -> list[tuple[str, int]]:
    """A key that sorts frame9 before frame10."""
    parts = [*_NUMBER.split(str(path)), "0"]
    return [(text, int(number)) for text, number in zip(parts[::2], parts[1::2], strict=True)]


def places_of(paths: Sequence[Path]) -> list[Place]:
    """Read the numbers that vary among names, by the letters before them, as in img_t003_c1.

    Of numbers without such letters, the last is the frame and the others name the movie. Names
    that say nothing are frames in the order given.
    """
    stems = [re.sub(r"\.ome$", "", path.stem) for path in paths]
    if len(set(stems)) < len(stems):
        stems = [f"{path.parent.name}/{stem}" for path, stem in zip(paths, stems, strict=True)]
    pairs = [pair for pair in map(_EXPOSURE.fullmatch, stems) if pair]
    if len(pairs) == len(stems) and set(Counter(pair[1] for pair in pairs).values()) == {2}:
        return [Place(pair[1].rstrip("_.- "), "ab".index(pair[2].lower())) for pair in pairs]
    if len(stems) == 2 and _LATER.search(stems[0]) and not _LATER.search(stems[1]):
        return [Place("", 1), Place("", 0)]
    patterns = [_NUMBER.sub("*", stem) for stem in stems]
    places: dict[int, Place] = {}
    for pattern in set(patterns):
        members = [i for i, own in enumerate(patterns) if own == pattern]
        places |= zip(members, _numbered([stems[i] for i in members]), strict=True)
    found = [places[i] for i in range(len(paths))]
    is_pair = len(found) == 2 and found[0][2:] == found[1][2:]
    if (
        len(set(found)) < len(found)
        or len({place.movie for place in found}) == len(found)
        or (is_pair and abs(found[0].frame - found[1].frame) != 1)
    ):
        return [Place("", frame) for frame in range(len(paths))]
    return found


def _numbered(stems: list[str]) -> list[Place]:
    """The places of names that differ in their numbers only."""
    parts = [_NUMBER.split(stem) for stem in stems]
    roles: dict[str, int] = {}
    varying = [i for i in range(1, len(parts[0]), 2) if len({int(p[i]) for p in parts}) > 1]
    for role, letters in _ROLES.items():
        marked = [
            i for i in varying if re.search(rf"(?<![a-z])({letters})_?$", parts[0][i - 1], re.I)
        ]
        if marked:
            roles[role] = marked[-1]
    unmarked = [i for i in varying if i not in roles.values()]
    if "frame" not in roles and unmarked:
        roles["frame"] = unmarked[-1]
    roles.pop("movie", None)
    numbers = {role: np.array([int(p[i]) for p in parts]) for role, i in roles.items()}
    if "frame" in numbers:
        present, ranks = np.unique(numbers["frame"], return_inverse=True)
        steps = np.diff(present)
        if (steps == steps.min()).mean() < 0.5:  # time stamps, not a count with some gaps
            numbers["frame"] = ranks
    return [
        Place(
            "".join("*" if i in roles.values() else text for i, text in enumerate(p)),
            **{"frame": 0} | {role: int(values[k]) for role, values in numbers.items()},
        )
        for k, p in enumerate(parts)
    ]
