"""Delimited text, in any common dialect."""

import csv
import io
import os
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from statistics import mode

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired.reading.containers.header import find_header, is_blank
from unpaired.reading.containers.nameless import nameless_header, openptv_frame, unnest_tracks
from unpaired.reading.names import is_known
from unpaired.reading.numbers import decimal_mark, is_number
from unpaired.reading.sheet import HEAD, MOST_LINE, Parsing, Sheet

_PIECE = 2**21  # bytes
_SPACES = 0.7  # the worth of a number that only spaces bring out, as they also split text cells
_DELIMITERS = {"\t": "TSV", ";": "CSV", ",": "CSV", "|": "CSV", " ": "whitespace table"}


def read_text(data: bytes, name: str, parsing: Parsing) -> Sheet:
    """Read a table from the UTF-8 text of the file called `name`."""
    if (tracks := unnest_tracks(data)) is not None:
        return tracks
    stream = io.BytesIO(data)
    top = [
        line.removesuffix(b"\n") for _ in range(HEAD) if (line := stream.readline(MOST_LINE + 1))
    ] or [b""]
    if max(map(len, top)) > MOST_LINE:
        raise InputError(
            "a line is longer than 1 MiB, the limit. Give a table with a row for each point."
        )
    lines = [line.decode(errors="replace") for line in top]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        parsing.delimiter or "", parsing.delimiter
    )
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"the delimiter is {delimiter!r}. Give one character, 'tab' or 'space'.")
    sample = lines[:30] + lines[30:][-30:]
    delimiter = delimiter or max(_DELIMITERS, key=partial(_merit, sample))
    rows = _rows(lines, delimiter)
    kind, header = nameless_header(lines, rows) or (
        _DELIMITERS.get(delimiter, "CSV"),
        find_header(rows),
    )
    decimal = parsing.decimal or decimal_mark(
        (c for row in rows[header.start :] for c in row), delimiter
    )
    start = sum(len(line) + 1 for line in top[: header.start])
    width = len(header.names)
    broken: list[tuple[int, str]] = []
    cells = _parse_quickly(data, start, delimiter, decimal, width)
    if cells is None:
        cells, broken = _parse_carefully(
            data[start:].rstrip(b"\n"), delimiter, width, header.start + 1
        )
    else:
        cells.index += header.start + 1
    cells.columns = header.names
    preamble = "\n".join(lines[: header.start])
    sheet = Sheet(cells, kind, header.named, decimal, header.units, preamble, broken, header.notes)
    if rate := re.search(r"framerate:?\s*([1-9]\d*(?:\.\d+)?)", preamble, re.IGNORECASE):
        sheet.frame_time, sheet.time_unit = 1 / float(rate[1]), "s"
    if kind.startswith("OpenPTV"):
        sheet.frame = openptv_frame(name)
        if int(lines[0]) != len(cells):
            broken.append((1, f"it announces {int(lines[0])} points, but {len(cells)} follow"))
    return sheet


def _merit(lines: list[str], delimiter: str) -> tuple[bool, float]:
    """Whether a delimiter gives a header as wide as the rows, and the numbers that it brings out.

    Spaces also split other tables and their text, so they count less, and not at all where tabs
    have already set the numbers apart.
    """
    rows = [_split(line, delimiter) for line in lines]
    counts = [sum(map(is_number, row)) for row in rows]
    if not any(counts):
        return False, 0.1 * sum(is_known(cell) for row in rows for cell in row)
    body = [line for line, count in zip(lines, counts, strict=True) if count >= max(counts) / 2]
    if delimiter == " " and all(map(_is_tabbed, body)):
        return False, 0.0
    width = mode(len(_split(line, delimiter)) for line in body)
    headed = any(len(row) == width and sum(map(is_known, row)) > 1 for row in rows)
    return headed, sum(counts) * (_SPACES if delimiter == " " else 1)


def _is_tabbed(line: str) -> bool:
    """Whether single tabs separate the cells, with none that is several numbers."""
    cells = [cell.split() for cell in line.strip().split("\t")]
    several = any(len(words) > 1 and all(map(is_number, words)) for words in cells)
    return len(cells) > 1 and all(cells) and not several


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """The cells of each line. A header may be spaced unlike the rows below it."""
    rows = [_split(line, delimiter) for line in lines]
    body = [
        i for i, row in enumerate(rows) if row and row[0][:1] != "#" and any(map(is_number, row))
    ]
    if not body:
        return rows
    width = mode(len(rows[i]) for i in body)
    for i in range(next(i for i in body if len(rows[i]) == width)):
        fitting = [row for d in _DELIMITERS if len(row := _split(lines[i], d)) == width]
        if len(rows[i]) != width and fitting and sum(map(is_known, fitting[0])) > 1:
            rows[i] = fitting[0]
    return rows


def _split(line: str, delimiter: str) -> list[str]:
    if line.startswith('"') and line.rstrip().endswith('"') and '""' in line:
        with suppress(csv.Error):  # a whole line in one more pair of quotes, from a spreadsheet
            if len(whole := next(csv.reader([line], delimiter=delimiter))) == 1:
                line = whole[0]
    if delimiter == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line.replace("\t", " ").strip())  # "x (nm)" is one name
        line = re.sub(r"^#+\s+", "#", line)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _parse_quickly(
    data: bytes, start: int, delimiter: str, decimal: str, width: int
) -> pd.DataFrame | None:
    """pandas' own parser, if it finds exactly one row on each line and none too long.

    pandas uses threads only for a file on disk, so pieces of the text go to threads here.
    """
    if decimal == delimiter or start >= len(data):
        return None
    cuts = [start]
    while cuts[-1] < len(data):
        cuts.append(data.find(b"\n", cuts[-1] + _PIECE) + 1 or len(data))

    def parse(first: int, last: int) -> pd.DataFrame:
        piece = data[first:last].rstrip(b"\n") if last == len(data) else data[first:last]
        cells = pd.read_csv(
            io.BytesIO(piece),
            sep=r"\s+" if delimiter == " " else delimiter,
            skipinitialspace=b" " in piece,  # it slows the parser by a sixth
            names=range(width),
            index_col=False,
            decimal=decimal,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
        )
        if len(cells) != np.count_nonzero(np.frombuffer(piece, np.uint8)[:-1] == ord("\n")) + 1:
            raise ValueError("a row spans lines")
        return cells

    try:
        with (
            warnings.catch_warnings(action="error", category=pd.errors.ParserWarning),
            ThreadPoolExecutor(os.cpu_count()) as threads,
        ):
            cells = pd.concat(threads.map(parse, cuts, cuts[1:]), ignore_index=True)
    except (ValueError, pd.errors.ParserWarning):
        return None
    if delimiter == " ":  # a missing cell would shift the others
        return None if (cells[width - 1].isna() & cells[0].notna()).any() else cells
    return cells


def _parse_carefully(
    body: bytes, delimiter: str, width: int, first: int
) -> tuple[pd.DataFrame, list[tuple[int, str]]]:
    """Row by row. Rows with the wrong number of cells are set aside with their line numbers."""
    lines = body.decode().split("\n")
    numbered: list[tuple[int, list[str]]] = []
    if delimiter != " ":
        with suppress(csv.Error):  # quoted cells may span lines, if all quotes are in order
            reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, strict=True)
            found, number = [], first
            for row in reader:
                found.append(
                    (number, row if len(row) > 1 else _split(lines[number - first], delimiter))
                )
                number = first + reader.line_num
            numbered = found
    numbered = numbered or [
        (number, _split(line, delimiter)) for number, line in enumerate(lines, first)
    ]
    kept, broken = {}, []
    for number, row in numbered:
        if all(map(is_blank, row)):
            continue
        if all(map(is_blank, row[width:])) and (delimiter != " " or len(row) == width):
            kept[number] = row[:width] + [""] * (width - len(row))
        else:
            broken.append((number, f"it has {len(row)} cells where {width} are expected"))
    return pd.DataFrame(
        list(kept.values()), np.array(list(kept), int), range(width), dtype=object
    ), broken
