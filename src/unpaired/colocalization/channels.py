"""From the user's two tables to two channels in one field."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Matrix
from unpaired.colocalization.clouds import Channel, Cloud
from unpaired.colocalization.pixels import PixelGrid
from unpaired.colocalization.regions.labelling import Regions
from unpaired.data.batches import Batches
from unpaired.data.geography import LocalMap
from unpaired.data.points import as_numbers, as_points
from unpaired.geometry.field import field_of
from unpaired.geometry.grids import dithered
from unpaired.geometry.spaces import require_space
from unpaired.reading.extras import uncertainty_of
from unpaired.reading.spots import located_of
from unpaired.reading.table import PointTable, caveats_of


class Channels(NamedTuple):
    """Both channels, with each point spread over its cell if the coordinates lie on a grid."""

    a: Channel
    b: Channel
    grid: PixelGrid
    regions: float  # for each image: a region counts as an image of its own
    notes: list[str]
    warnings: list[str]


def prepare_channels(a: Any, b: Any, space: Any, regions: Regions | None) -> Channels:
    """Check that the channels can be compared, and keep the images and regions that hold both."""
    units = [side.unit for side in (a, b) if isinstance(side, PointTable) and side.unit]
    if len(set(units)) > 1:
        raise InputError(
            f"the channels are in different units, {units[0]} and {units[1]}. Convert one."
        )
    warnings = list(dict.fromkeys([*caveats_of(a, motion=False), *caveats_of(b, motion=False)]))
    tables = [_table(side, name) for side, name in ((a, "A"), (b, "B"))]
    notes: list[str] = []
    axes, others = ([axis for axis in "xyz" if axis in table] for table in tables)
    if axes != others:
        raise InputError(
            f"channel A has the coordinates {axes} and B has {others}. Give both the same."
        )
    if space is None and any(getattr(side, "geographic", False) is True for side in (a, b)):
        flat = LocalMap.around(tables[0][axes].to_numpy())
        for table in tables:
            table[axes] = flat.to_plane(table[axes].to_numpy())
        warnings.append("longitude and latitude were mapped to a plane, so lengths are in km.")
    _check_overlap(*(table[axes].to_numpy() for table in tables))
    names = [pd.Index(table["group"].unique()) for table in tables]
    common = names[0].intersection(names[1])
    if len(common) == 0:
        raise InputError("the channels share no image (group). Name the images alike in both.")
    if lone := len(names[0]) + len(names[1]) - 2 * len(common):
        warnings.append(f"{lone} images hold only one channel and are left out.")
    both = pd.concat([table.assign(side=k) for k, table in enumerate(tables)], ignore_index=True)
    both["group"] = common.get_indexer(both["group"])
    both = both[both["group"] >= 0]
    if regions is not None:
        both = _within(both, axes, regions, common, notes)
    # Sorted, so that the order of the rows cannot matter.
    both = both.iloc[np.lexsort([both[name] for name in [*axes[::-1], "group"]])]
    points = both[axes].to_numpy(float)
    grid, rng = PixelGrid.of(points), np.random.default_rng(0)
    if not grid.cells.all() and not np.diff(points, axis=0).any(axis=1).all():
        both, rows = both.drop_duplicates(), len(both)
        notes += [f"{rows - len(both):,} rows copy another and are left out."] * (rows > len(both))
    points, sides = both[axes].to_numpy(float), both["side"].to_numpy()
    field = field_of(Batches([points[sides == 0]], [points[sides == 1]]), require_space(space))
    points = dithered(points, grid.spreads, rng) if grid.spreads.any() else points
    images = both["group"].to_numpy()
    # Frames are ranked, so that their step does not matter.
    frames = both["frame"].rank(method="dense").to_numpy() if "frame" in both else None
    first, second = (
        Channel(
            Cloud(points[sides == k], images[sides == k], field),
            frames[sides == k].astype(int) if frames is not None and "frame" in table else None,
            _stated_error((a, b)[k]),
        )
        for k, table in enumerate(tables)
    )
    return Channels(first, second, grid, (images.max() + 1) / len(common), notes, warnings)


def were_located(side: Any) -> bool:
    """Whether the points are spots from images, whose pixel centres are whole numbers."""
    return isinstance(side, PointTable) and bool(located_of(side))


def _stated_error(side: Any) -> float | None:
    """The typical localization error on x, if the table has a column of them."""
    errors = uncertainty_of(side) if isinstance(side, PointTable | pd.DataFrame) else None
    known = np.empty(0) if errors is None else errors[np.isfinite(errors[:, 0]), 0]
    return float(np.median(known)) if len(known) else None


def _within(
    both: pd.DataFrame, axes: list[str], regions: Regions, names: pd.Index, notes: list[str]
) -> pd.DataFrame:
    """The points in regions that hold both channels. Each region becomes an image."""
    labels, points = np.zeros(len(both), np.int64), both[axes].to_numpy(float)
    for number, rows in both.groupby("group").indices.items():
        labels[rows] = regions.label(points[rows], names[number])
    inside = both.assign(region=labels)[labels > 0]
    inside = inside[inside.groupby(["group", "region"])["side"].transform("nunique") == 2]
    if len(inside) == 0 or np.bincount(inside["side"]).min() < 2:
        raise InputError(
            advice(
                "no region holds both channels. The points span ",
                f"{points.min(axis=0).round(3).tolist()} to {points.max(axis=0).round(3).tolist()}",
                ", and ",
                regions.placement,
            )
        )
    inside = inside.assign(group=inside.groupby(["group", "region"]).ngroup())
    kept, given = np.bincount(inside["side"]), np.bincount(both["side"])
    notes.append(
        f"{kept[0]:,} of {given[0]:,} localizations of A and {kept[1]:,} of {given[1]:,} of B lie "
        f"in {inside['group'].max() + 1:,} of your regions. The rest are left out."
    )
    return inside


def _table(side: Any, name: str) -> pd.DataFrame:
    if isinstance(side, PointTable):
        if len(side.coordinates) > 3:
            many = f"channel {name} has {len(side.coordinates)} coordinates. Name 1 to 3 with "
            raise InputError(advice(many, Option("coordinates"), "."))
        side = side.table.rename(columns=dict(zip(side.coordinates, "xyz", strict=False)))
    if not isinstance(side, pd.DataFrame):
        points = as_points(side, f"channel {name}")
        side = (
            pd.DataFrame(points, columns=list("xyz"[: points.shape[1]]))
            if points.shape[1] <= 3
            else pd.DataFrame()
        )
    axes = [axis for axis in "xyz" if axis in side]
    if len(side) < 2 or not axes:
        raise InputError(
            f"channel {name} has too few points or no x column. Give points in 1 to 3 dimensions."
        )
    table = pd.DataFrame(as_points(side[axes].to_numpy(), f"channel {name}"), columns=axes)
    table["group"] = side["group"].to_numpy() if "group" in side else 0
    if "frame" in side:
        table["frame"] = as_numbers(side["frame"].to_numpy(), f"the frames of channel {name}")
    for column in ("group", "frame"):
        if column in table and table[column].isna().any():
            raise InputError(
                f"the {column} of channel {name} is empty in {table[column].isna().sum()} rows. "
                "Fill those cells, or drop the column."
            )
    return table


def _check_overlap(a: Matrix, b: Matrix) -> None:
    (low_a, high_a), (low_b, high_b) = (np.quantile(side, [0.01, 0.99], axis=0) for side in (a, b))
    spans = (
        f"A spans {low_a.round(3).tolist()} to {high_a.round(3).tolist()}, B "
        f"{low_b.round(3).tolist()} to {high_b.round(3).tolist()}"
    )
    sizes = np.array([high_a - low_a, high_b - low_b])
    if ((sizes[0] > 5 * sizes[1]).all() or (sizes[1] > 5 * sizes[0]).all()) and min(
        len(a), len(b)
    ) >= 10:
        raise InputError(
            f"the channels look to be in different units: {spans}. Convert or crop one."
        )
    if (np.minimum(high_a, high_b) - np.maximum(low_a, low_b) < 0.2 * sizes.min(axis=0)).any():
        raise InputError(
            f"the channels do not overlap: {spans}. If they lie side by side on one camera, "
            "subtract that shift from one."
        )
