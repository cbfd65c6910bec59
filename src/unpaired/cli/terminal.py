"""Printing results. Text from users' files is never read as markup or as a control code."""

import dataclasses
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object) -> str:
    """Spell out control characters, which a terminal would otherwise obey."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def console(*, stderr: bool = False) -> Console:
    """A console that takes strings literally."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def say(text: object = "", *, style: str = "", stderr: bool = False) -> None:
    """Print a paragraph, leaving line breaks to the terminal."""
    console(stderr=stderr).print(Text(printable(text), style=style), soft_wrap=True)


def say_finding(finding: Iterable[str], details: Iterable[str], out: object) -> None:
    """Print a command's result, how it was reached, and where its report is."""
    for paragraph in finding:
        say(paragraph, style="bold")
    for line in details:
        say(line)
    say(f"Report: {os.path.join(str(out), 'report.html')}")


def print_table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    """Print aligned columns. Without a header, the first column labels the rows."""
    table = Table(box=None, show_header=bool(header), pad_edge=False)
    for name in header:
        table.add_column(Text(printable(name)), overflow="fold")
    if not header:
        table.add_column(style="bold")
        table.add_column(overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(_cell(value))) for value in row))
    console().print(table)


def print_json(result: Mapping[str, Any]) -> None:
    """Print one strict JSON object. Arrays become lists, and NaN and infinities become null."""
    sys.stdout.write(json.dumps(jsonable(result), allow_nan=False, indent=2) + "\n")


def jsonable(value: Any) -> Any:
    """Reduce a value to what strict JSON can hold."""
    if hasattr(value, "columns"):
        return jsonable(value.to_dict("records"))
    if hasattr(value, "tolist"):
        value = value.tolist()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: jsonable(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, complex):
        return {"real": jsonable(value.real), "imag": jsonable(value.imag)}
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _cell(value: object) -> object:
    return f"{value:.4g}" if isinstance(value, float) else value
