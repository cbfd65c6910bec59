"""Numbers as people write them: decimal commas, thousands marks, stray spaces."""

import re
from collections.abc import Iterable
from unicodedata import normalize

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+|\d{1,3}([.,' ’]\d{3})+|(?=[.,]\d))([.,]\d*)?([eE][-+]?\d+)?")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{}' ’]\d{{3}})+(?:[{}]\d*)?"
_NEGATIVE = re.compile(r"\(([\d.,' ’]+)\)|([\d.,' ’]+)-")  # as accountants write
_MISSING = ("", "nan", "na", "n/a", "#n/a", "<na>", "none", "null")
_GLANCE = 100  # cells that show most columns of text to be no numbers


def _plain(cell: str) -> str:
    """The cell with ordinary spaces, and any way to write a negative as a leading hyphen."""
    text = normalize("NFKC", cell).strip().lstrip("'").replace("−", "-").replace("–", "-")
    negative = _NEGATIVE.fullmatch(text) if text.endswith((")", "-")) else None
    return f"-{negative[1] or negative[2]}" if negative else text


def is_number(cell: object) -> bool:
    """Whether a cell is a number under some convention."""
    if isinstance(cell, str):
        return len(cell) < 60 and bool(_NUMBER.fullmatch(_plain(cell)))
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def decimal_mark(cells: Iterable[object], delimiter: str | None) -> str:
    """The decimal mark that the cells show. "1,234" alone shows nothing, and is refused."""
    texts = [_plain(cell) for cell in cells if isinstance(cell, str) and is_number(cell)]
    votes, unsure = {".": 0, ",": 0}, []
    for text in texts:
        if (mark := max(".,", key=text.rfind)) in text:
            if text.count(mark) > 1:
                votes[".,".replace(mark, "")] += 1
            elif re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text):
                unsure.append(text)
            else:
                votes[mark] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    commas = [text for text in unsure if "," in text]
    if commas and delimiter != ";":
        raise InputError(
            advice(
                f"{commas[0]!r} could have a decimal comma or a thousands mark. Say which with ",
                Option("decimal", ","),
                " or ",
                Option("decimal", "."),
            )
        )
    return "," if commas else "."


def is_whole(numbers: pd.Series) -> bool:
    """Whether there are numbers, and none has a fraction."""
    present = numbers.dropna()
    return len(present) > 0 and bool((present == present.round()).all())


def varies(numbers: pd.Series) -> bool:
    """Whether there are two different numbers."""
    return bool(numbers.min() < numbers.max())


def to_numbers(column: pd.Series, decimal: str | None) -> pd.Series:
    """The column as floats, with NaN where a cell is no number."""
    if column.dtype.kind in "iuf":
        return column.astype(np.float64)
    is_text = column.map(lambda cell: isinstance(cell, str)).to_numpy(bool)
    values = pd.Series(np.nan, column.index)
    values[~is_text] = [float(cell) if is_number(cell) else np.nan for cell in column[~is_text]]
    if is_text.any():
        text = column[is_text].map(_plain)
        decimal = decimal or decimal_mark(text.head(5000), None)
        other = ".,".replace(decimal, "")
        marked = text.str.contains(f"[{other}' ’]")
        grouped = re.compile(_GROUPED.format(other, decimal))
        text[marked] = [
            re.sub(f"[^-+\\d{decimal}]", "", t) if grouped.fullmatch(t) else ""
            for t in text[marked]
        ]
        values[is_text] = pd.to_numeric(text.str.replace(decimal, "."), errors="coerce").to_numpy(
            float, na_value=np.nan
        )
    return values


def tidied(column: pd.Series, decimal: str | None) -> pd.Series:
    """A column as numbers if every cell is one or is missing, and else as it stands."""
    if column.dtype.kind != "O":
        return column
    present = column.dropna()
    if not all(is_number(cell) or _is_missing(cell) for cell in present.head(_GLANCE)):
        return column.where(column.isna(), column.astype(str)) if column.dtype == object else column
    numbers = pd.to_numeric(column, errors="coerce") if decimal != "," else None
    if numbers is None or not column[numbers.isna()].map(_is_missing).all():
        numbers = to_numbers(column, decimal or ".")
        numbers = numbers.astype(np.int64) if _are_counts(numbers) else numbers
    if column[numbers.isna()].map(_is_missing).all():
        return numbers
    return column.where(column.isna(), column.astype(str))


def _is_missing(cell: object) -> bool:
    return str(cell).strip().lower() in _MISSING


def _are_counts(numbers: pd.Series) -> bool:
    return bool((numbers.abs() < 2**53).all()) and is_whole(numbers)
