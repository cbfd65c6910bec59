"""Writing tables as CSV that pandas, R and spreadsheets all read alike."""

import codecs
import re
from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')
_ROWS_AT_ONCE = 200_000


def write_csv(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a table without its index. Text that a spreadsheet would run gets a leading quote.

    A file with text beyond ASCII starts with a byte-order mark, or Excel would garble its µ.
    Numbers are formatted by Arrow, which is about ten times faster than pandas.
    """
    header = ",".join(map(_cell, table.columns)) + "\r\n"
    columns = [_column(table.iloc[:, place]) for place in range(table.shape[1])]
    texts = [column for column in columns if column.type == pa.string()]
    plain = header.isascii() and all(pc.all(pc.string_is_ascii(t)).as_py() for t in texts if len(t))
    with open(path, "wb") as file:
        file.write(codecs.BOM_UTF8 * (not plain) + header.encode())
        file.writelines(_lines(columns))


def _lines(columns: list[pa.Array]) -> Iterator[pa.Buffer]:
    for start in range(0, len(columns[0]) if columns else 0, _ROWS_AT_ONCE):
        cells = [_spelt(column.slice(start, _ROWS_AT_ONCE)) for column in columns]
        cells[-1] = pc.binary_join_element_wise(cells[-1], "", "\r\n")
        rows = pc.binary_join_element_wise(*cells, ",")
        yield pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "")[0].as_buffer()


def _spelt(column: pa.Array) -> pa.Array:
    """As text. Whole floats keep their point, so that the column is read back as floats."""
    cells = pc.cast(column, pa.string())
    if pa.types.is_floating(column.type) and pc.all(pc.equal(pc.floor(column), column)).as_py():
        cells = pc.replace_substring_regex(cells, r"^(-?\d+)$", r"\1.0")
    return cells.fill_null("")


def _column(values: pd.Series) -> pa.Array:
    """Numbers as they are, and all else as finished cells."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf" and values.dtype != "f2":
        return pa.array(values.to_numpy(), from_pandas=True)
    if values.dtype == object:  # its values need not be hashable, and 1 is not True
        return pa.array(["" if _is_missing(v) else _cell(v) for v in values], pa.string())
    codes, distinct = values.factorize()
    cells = list(distinct.astype(str)) if values.dtype.kind in "mM" else map(_cell, distinct)
    return pa.array(["", *cells], pa.string()).take(codes + 1)


def _is_missing(value: Any) -> bool:
    return pd.isna(value) is True


def _cell(value: Any) -> str:
    text = f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else str(value)
    text = text.encode(errors="backslashreplace").decode()
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
