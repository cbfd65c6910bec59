"""Type names shared by every folder."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Vector = NDArray[Any]
Matrix = NDArray[Any]
Indices = NDArray[Any]

Progress = Callable[[str, float], None]
"""Receives the name of a stage and the share of it that is done, from 0 to 1."""


def silent(stage: str, done: float) -> None:
    """The `Progress` that reports nothing."""
