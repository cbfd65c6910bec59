"""What a read table holds beside its points: other columns, dates, uncertainties and links.

Each function answers row for row with `points.table`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from unpaired._errors import InputError
from unpaired._types import Indices, Matrix
from unpaired.reading.names import LENGTH_UNITS, ROLES, split_name
from unpaired.reading.table import PointTable

# The standard error of a position. An axis or "xy" may stand before or after the word.
_UNCERTAINTIES = (
    *("uncertainty", "precision", "localizationprecision", "localisationprecision", "locprec"),
    "lp",  # Picasso
    "ep",  # trackpy
)
_LATERAL = ("laterallocalizationaccuracy",)  # N-STORM


def other_columns(points: PointTable) -> pd.DataFrame:
    """The file's columns that `points.table` does not hold, under the file's names.

    Times and dates that were numbered as frames are among them. A name that `points.table` uses
    for something else gets the ending "_in_file".
    """
    others, index = points._extras.columns, points._table.index
    if others is None:
        return pd.DataFrame(index=index)
    clashes = {name: f"{name}_in_file" for name in others if name in points._table}
    return (others if others.index.equals(index) else others.loc[index]).rename(columns=clashes)


def _measurements(points: PointTable) -> pd.DataFrame:
    """The other columns, and those such as a located spot's size that the table holds itself."""
    own = points._table.drop(columns=[*points.coordinates, *ROLES, "time"], errors="ignore")
    return (
        pd.concat([own, other_columns(points)], axis=1) if own.shape[1] else other_columns(points)
    )


def feature_columns(points: PointTable | pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Columns as floats, by their exact names or but for case, spaces and unit."""
    table = _measurements(points) if isinstance(points, PointTable) else points
    numeric = [name for name in table if pd.api.types.is_numeric_dtype(table[name])]
    found = {}
    for name in names:
        alike = [c for c in numeric if c == name] or [
            c for c in numeric if split_name(c)[0] == split_name(name)[0]
        ]
        if len(alike) != 1:
            choice = f"Choose from {numeric}." if numeric else "It has none beside the positions."
            raise InputError(f"the table has no single column of numbers {name!r}. {choice}")
        found[alike[0]] = table[alike[0]].to_numpy(float, na_value=np.nan)
    return pd.DataFrame(found, table.index)


def dates_of(points: PointTable) -> pd.Series | None:
    """Each row's date and time in UTC, with no time zone attached, if the file gives dates."""
    dates = points._extras.dates
    return None if dates is None else dates.loc[points._table.index]


def uncertainty_of(
    points: PointTable | pd.DataFrame, coordinates: Sequence[str] | None = None
) -> Matrix | None:
    """The file's standard error of each coordinate, (n, d), in the unit of the coordinates.

    It is NaN where the file gives none, or none above zero, and None if that holds everywhere. A
    column that names no axis is lateral: it does not speak for z. One in a unit that cannot be
    converted counts as none.
    """
    if isinstance(points, PointTable):
        table, units = _measurements(points), points._extras.units
        axes, unit, pixel = coordinates or points.coordinates, points.unit, points.pixel_size
    else:
        table, units, unit, pixel = points, {}, None, None
        axes = coordinates or [axis for axis in "xyz" if axis in points]
    numeric = {split_name(c)[0]: c for c in table if pd.api.types.is_numeric_dtype(table[c])}
    errors = None
    for i, axis in enumerate(axes):
        column = next((numeric[name] for name in _spellings(axis) if name in numeric), None)
        if column is None:
            continue
        stated = split_name(column)[1] or units.get(column)
        values = table[column].to_numpy(float, na_value=np.nan) * _factor(stated, unit, pixel)
        if (known := np.isfinite(values) & (values > 0)).any():
            errors = np.full((len(table), len(axes)), np.nan) if errors is None else errors
            errors[known, i] = values[known]
    return errors


def _spellings(axis: str) -> list[str]:
    marks = [axis, "xy", ""] if axis in ("x", "y") else [axis]
    names = [name for m in marks for word in _UNCERTAINTIES for name in (word + m, m + word)]
    return [*names, *(_LATERAL if axis in ("x", "y") else ())]


def _factor(source: str | None, target: str | None, pixel_size: float | None) -> float:
    """What turns a length in one unit into another, or NaN. No unit means the target's."""
    if source is None or source == target:
        return 1.0
    nanometres = {**LENGTH_UNITS, "px": pixel_size or np.nan}
    return nanometres.get(source, np.nan) / nanometres.get(target or "", np.nan)


def known_links(points: PointTable, lag: int = 1) -> Indices | None:
    """Pairs of row positions, (k, 2), that the file's edges join over exactly `lag` frames.

    The earlier row comes first, and a cell that divides is linked to each daughter. None if the
    file has no edges, so that only its track ids can tell.
    """
    return points._extras.links(points._table, lag)


def tracklets(points: PointTable) -> tuple[Indices, dict[int, list[int]]] | None:
    """The file's lineages cut at each division and merger, or None if it has no edges.

    Returns each row's piece, which is −1 for a row on no edge, and the parents of each piece.
    """
    ends = points._extras.ends(points._table)
    if ends is None:
        return None
    count = len(points)
    children, parents = (np.bincount(side, minlength=count) for side in ends.T)
    is_plain = (children[ends[:, 0]] == 1) & (parents[ends[:, 1]] == 1)
    plain = ends[is_plain].astype(np.int32)
    graph = coo_array((np.ones(len(plain), bool), tuple(plain.T)), (count, count))
    pieces = np.where(children + parents > 0, connected_components(graph, directed=False)[1], -1)
    family: dict[int, list[int]] = {}
    for parent, child in pieces[ends[~is_plain]].tolist():
        family.setdefault(child, []).append(parent)
    return pieces, family
