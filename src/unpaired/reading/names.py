"""Column names and units as people write them."""

import re
import unicodedata

AXES = {
    axis: (
        axis,
        *(f"{word}{axis}" for word in words),
        *(f"{axis}{word}" for word in words),
        f"{axis}m",
        f"{axis}c",
    )
    for axis in "xyz"
    for words in [("position", "pos", "coord", "coordinate", "centroid", "center", "centre", "loc")]
}
LONGITUDES = ("longitude", "lon", "long", "lng", "decimallongitude", "locationlong")
LATITUDES = ("latitude", "lat", "decimallatitude", "locationlat")
FRAME_NUMBERS = (
    *("frame", "frames", "frameindex", "frameid", "framenumber", "frameno", "framenum", "frameix"),
    *("firstframe", "imagenumber", "timepoint", "timeindex"),
)
TIMES = (
    *("t", "time", "positiont", "timestamp", "datetime", "date", "seconds", "times"),
    *("elapsedtime", "timeelapsed", "relativetime", "acquisitiontime"),
)
DAYS = ("day", "days")
ROLES = {
    "frame": (*FRAME_NUMBERS, *TIMES, "slice", "fr", *DAYS),
    "channel": ("channel", "channelindex", "channelname", "channelid", "ch", "colour", "color"),
    "group": (
        "group",
        "run",
        "movie",
        "video",
        "fov",
        "experiment",
        "replicate",
        "image",
        "imageid",
        "file",
        "filename",
    ),
    "track": ("trackid", "track", "particle", "trajectory", "trajectoryid", "particleid", "id"),
}
_KNOWN = {
    *(name for names in (*AXES.values(), *ROLES.values()) for name in names),
    *LONGITUDES,
    *LATITUDES,
}
_NO_POSITION = {
    *("id", "index", "idx", "label", "number", "num", "no", "nr", "n", "count", "class", "type"),
    *("flag", "unnamed", "area", "volume", "perimeter", "size", "radius", "diameter", "height"),
    *("mass", "intensity", "photons", "quality", "bbox"),
}

_SPELLINGS = {
    "nm": "nanometer nanometre",
    "µm": "um μm micron micrometer micrometre",
    "mm": "millimeter millimetre",
    "cm": "centimeter centimetre",
    "m": "meter metre",
    "km": "",
    "px": "pix pixel",
    "deg": "° degree degrees_east degrees_north degree_east degree_north",
    "rad": "radian",
    "s": "sec second",
    "ps": "picosecond",
    "ns": "nanosecond",
    "µs": "us μs microsecond",
    "ms": "msec millisecond",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
    "frame": "fr",
}
_UNITS = {
    word + end: unit
    for unit, words in _SPELLINGS.items()
    for word in words.split()
    for end in ("", "s")
}
# A lone d is as often a diameter or a dimension.
_UNITS |= {unit: unit for unit in _SPELLINGS if unit != "d"}
# Each in nanometres.
LENGTH_UNITS = {"nm": 1.0, "µm": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9, "km": 1e12}
# Each in seconds.
TIME_UNITS = {
    "ps": 1e-12,
    "ns": 1e-9,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}


def unit_of(text: object) -> str | None:
    """The usual symbol for a unit, with or without brackets, or None if it is not one."""
    return _UNITS.get(unicodedata.normalize("NFKC", str(text)).strip(" ()[]").lower())


def split_name(name: object) -> tuple[str, str | None]:
    """A name without case, spaces, punctuation and unit; and that unit. "X (µm)" gives x, µm."""
    text, unit = unicodedata.normalize("NFKC", str(name)).strip().lower(), None
    if bracket := re.fullmatch(r"(.+?)[(\[]([^(\[]*)[)\]]", text):
        text, unit = bracket[1], unit_of(bracket[2])
    elif (
        (tail := re.fullmatch(r"(.+?)(?: in |[/_ .,]+)([^/_ .,]+)", text))
        and tail[2] != "frame"
        and unit_of(tail[2])
    ):
        text, unit = tail[1], unit_of(tail[2])
    return re.sub(r"[\W_]+", "", text), unit


def is_known(name: object) -> bool:
    """Whether a column of this name has a meaning."""
    return split_name(name)[0] in _KNOWN


def words_of(name: str) -> list[str]:
    """The words of a name, in lower case. "ObjectNumber" and "object_number" have the same two."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_no_position(name: str) -> bool:
    """Whether the name is that of an id, a label, a count or a size, or stands for no name."""
    return name.startswith("#") or not _NO_POSITION.isdisjoint(words_of(name.partition("(")[0]))
