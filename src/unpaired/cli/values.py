"""Turning the text of flags into values."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from unpaired._errors import InputError

Period = Annotated[
    str | None,
    typer.Option(
        metavar="P[,P...]",
        help="Period of all axes, or of each; 'none' for one that does not wrap.",
    ),
]
BoxEnds = Annotated[
    str | None,
    typer.Option(
        "--box", metavar="LOW,HIGH[,...]", help="The ends of all axes, or of each in turn."
    ),
]


def listed(text: str, flag: str, convert: Callable[[str], Any], example: str) -> list[Any]:
    """Values separated by commas."""
    try:
        return [convert(word.strip()) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} is {text!r}. Give it as in {flag} {example}.") from None


def number_or_word(text: str) -> Any:
    """A number if the text is one. The library judges the rest."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def space_of(period: str | None, box: str | None, sphere: bool = False) -> Any:
    """The space that the flags describe, or None."""
    from unpaired.geometry.spaces import Box, Sphere, Torus

    if (period is not None) + (box is not None) + sphere > 1:
        raise InputError(
            "more than one space was described. Give one of --period, --box and --sphere."
        )
    if period is not None:
        return Torus(
            listed(
                period, "--period", lambda w: None if w.lower() == "none" else float(w), "360,none"
            )
        )
    if box is not None:
        ends = listed(box, "--box", float, "0,2,0,1")
        if len(ends) % 2:
            raise InputError(
                f"--box has {len(ends)} numbers. Give a low and a high end for each axis."
            )
        return Box(ends[::2], ends[1::2])
    return Sphere() if sphere else None


def default_out(out: Path | None, command: str, as_json: bool) -> Path | None:
    """Results go to a folder named after the command, unless only JSON is wanted."""
    return out or (None if as_json else Path(f"unpaired-{command}"))


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or None."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it: pip install distributed") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
    with client:
        yield client
