"""The panel's fields. Each is an argument of the library, and is left to the data while empty."""

from collections.abc import Callable
from typing import Any, NamedTuple

from unpaired._advice import Option, spelt
from unpaired._errors import InputError

JOBS = {
    "flow": "Flow and tracks",
    "diffusion": "Diffusion",
    "coloc": "Colocalization",
    "locate": "Locate spots",
}


class Setting(NamedTuple):
    """A field: how its text is read, the jobs that take it, and what holds while it is empty."""

    label: str
    read: Callable[[str], Any]
    jobs: tuple[str, ...]
    empty: str
    help: str
    choices: tuple[str, ...] = ()


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def _counts(text: str) -> list[int]:
    return [int(word) for word in text.replace(",", " ").split()]


_ALL, _MOTION = tuple(JOBS), ("flow", "diffusion")
FIELDS = {
    "pixel_size": Setting(
        "Pixel size (µm)",
        _number,
        (*_MOTION, "coloc"),
        "not known",
        "Micrometres for each unit of the layer's data along x.",
    ),
    "frame_time": Setting("Frame time (s)", _number, _MOTION, "not known", "Seconds a frame."),
    "lag": Setting("Lag", int, ("flow",), "1", "The frame numbers that one step takes."),
    "features": Setting(
        "Features", _words, ("flow",), "none", "What tells particles apart, as in: size, brightness"
    ),
    "lags": Setting("Lags", _counts, ("diffusion",), "the first four", "In frames: 1, 2, 4"),
    "exposure": Setting(
        "Exposure (s)", _number, ("diffusion",), "none", "How long each frame collects light."
    ),
    "focal_depth": Setting(
        "Focal depth", _number, ("diffusion",), "unlimited", "The slab in focus, in µm if known."
    ),
    "imaging": Setting(
        "Imaging",
        str,
        ("coloc",),
        "automatic",
        "Whether partners are seen in the same frame.",
        ("together", "sequential"),
    ),
    "merge_radius": Setting(
        "Merge radius", _number, ("coloc",), "automatic", "Repeats this close are one molecule."
    ),
    "diameter": Setting("Spot diameter", _number, _ALL, "automatic", "Of a spot, in pixels."),
    "threshold": Setting(
        "Threshold", _number, _ALL, "automatic", "The least signal-to-noise ratio of a spot."
    ),
    "polarity": Setting(
        "Spots are", str, _ALL, "automatic", "Against their background.", ("bright", "dark")
    ),
}
FINDER = ("diameter", "threshold", "polarity")
"""The fields that only an Image layer needs."""


def read_settings(texts: dict[str, str]) -> dict[str, Any]:
    """The arguments that the filled fields stand for."""
    settings = {}
    for name, text in texts.items():
        if text.strip():
            try:
                settings[name] = FIELDS[name].read(text.strip())
            except ValueError:
                kind = "a number" if FIELDS[name].read is _number else "whole numbers"
                raise InputError(
                    f"“{FIELDS[name].label}” is {text!r}. Give {kind}, or leave it empty."
                ) from None
    return settings


def in_words(problem: Exception | str) -> str:
    """A message with its options spelt as the panel's fields."""

    def spell(option: Option) -> str:
        if option.name not in FIELDS:
            return str(option)
        value = str(option).partition("=")[2].strip("'")
        return f"“{FIELDS[option.name].label}”" + f" = {value}" * option.has_value

    return spelt(problem, spell)
