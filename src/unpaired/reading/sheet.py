"""A file's cells before any column has a meaning, and the limits on what is read."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Indices
from unpaired.reading.names import split_name
from unpaired.reading.numbers import to_numbers

MOST_BYTES = 4 * 2**30  # of a file, and of what it unpacks to
MOST_COLUMNS = 2000
MOST_LINE = 2**20  # bytes
MOST_DEPTH = 100  # of nesting in XML and HDF5
HEAD = 500  # rows in which the header and the first point must lie
SAMPLE = 20_000  # rows that are enough to tell what a column holds


class Parsing(NamedTuple):
    """The user's word on how a file is written."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    sheet: str | None


@dataclass
class Sheet:
    """`cells` has the file's column names, and its line numbers as the index."""

    cells: pd.DataFrame
    kind: str
    named: bool = True  # False where the columns are only numbered
    decimal: str | None = None
    units: dict[str, str] = field(default_factory=dict)  # by column, from a row of units
    preamble: str = ""  # the text above the table
    broken: list[tuple[int, str]] = field(default_factory=list)  # lines that are not in `cells`
    notes: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)  # what would spoil a result if it is wrong
    frame: int | None = None  # of all rows, where a format puts it in the file's name
    frame_time: float | None = None
    time_unit: str | None = None
    pixel_size: float | None = None
    dates: pd.Series | None = None  # of each line, once a column has been read as dates
    edges: Indices | None = None  # pairs of lines that the file links
    # Where the format itself says what its columns mean:
    coordinates: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)  # its edges form the "track"
    is_guessed: bool = False  # whether those coordinates are only the likeliest
    is_series: bool = False  # whether its rows seem to be the times of one trajectory

    def numbers(self, column: str, rows: int | None = None) -> pd.Series:
        """A column, or its first rows, as floats."""
        return to_numbers(self.cells[column].iloc[:rows], self.decimal)

    def unit(self, column: str) -> str | None:
        """The unit that the file gives a column."""
        return split_name(column)[1] or self.units.get(column)


class NoPoints(InputError):
    """The file is sound but holds no row. Among others, it is an empty frame or movie."""


def numbered_sheet(table: pd.DataFrame, kind: str, named: bool = True) -> Sheet:
    """The sheet of a file that has no lines. Its rows count from 1."""
    require_width(table.shape[1])
    table.index, table.columns = pd.RangeIndex(1, len(table) + 1), list(map(str, table.columns))
    return Sheet(table, kind, named)


def choose(names: list[str], wanted: str | None, what: str) -> str:
    """The one sheet, array or variable of a file that holds the points."""
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if not names:
        raise InputError(f"it holds no {what}. Export the points as CSV.")
    raise InputError(
        advice(f"its {what} are {names}. Choose one, such as ", Option("sheet", names[0]), ".")
    )


def require_size(size: float) -> None:
    """Refuse more data than the limit."""
    if size > MOST_BYTES:
        raise InputError(
            f"it holds more than {MOST_BYTES / 2**30:g} GiB, the limit. Split it, or keep only the "
            "columns of frames and coordinates."
        )


def require_width(columns: int) -> None:
    """Refuse more columns than the limit."""
    if columns > MOST_COLUMNS:
        raise InputError(
            f"it has {columns} columns, over the limit of {MOST_COLUMNS}. Give one row for each "
            "point."
        )
