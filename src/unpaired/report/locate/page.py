"""The finding and the page for located spots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired.images.finding.calibration import WIDTHS_IN_DIAMETER
from unpaired.images.finding.checks import pixel_locking
from unpaired.reading.spots import Located, located_of
from unpaired.reading.table import PointTable
from unpaired.report.locate import plots
from unpaired.report.page import Page

_HISTOGRAMS = {
    "brightness": "brightness (sum above the background)",
    "size": "size, σ (px)",
    "uncertainty": "uncertainty (px)",
    "area": "area (px²)",
    "volume": "volume (voxels)",
}


def locate_finding(points: PointTable) -> list[str]:
    """How many spots there are, and how well they are placed."""
    located, table = located_of(points), points._table
    counts = np.concatenate([_counts(each, table) for each in located])
    frames = sum({each.movie: len(each.frames) for each in located}.values())
    kind = "spots" if "size" in table else "objects"
    if any(each.survey.content == "texture" for each in located):
        return [
            f"There is texture, not separate spots: the {len(table):,} peaks may be no particles."
        ]
    finding = f"{len(table):,} {kind} were found in {frames:,} frame{'s' * (frames > 1)}"
    if counts.min() < counts.max():
        finding += f", {counts.min():,} to {counts.max():,} in each"
        finding += " and in each channel" * ("channel" in table)
    if "uncertainty" not in table:
        return [finding + "."]
    error = table["uncertainty"].median()
    length = f" ({error * points.pixel_size:.2g} nm)" if points.pixel_size else ""
    return [f"{finding}. A typical one is placed to {error:.2g} pixels{length} along x and y."]


def stack_table(points: PointTable) -> pd.DataFrame:
    """A row for each movie and channel: its spots, and the settings that were used."""
    rows = []
    for each in located_of(points):
        model, spots = each.survey.model, points._table.iloc[each.rows]
        row: dict[str, Any] = {"movie": each.movie, "channel": each.channel}
        row |= {"frames": len(each.frames), "spots": len(spots), "content": each.survey.content}
        if model is not None and len(spots):
            row |= {
                "polarity": "bright" if model.sign > 0 else "dark",
                "diameter": WIDTHS_IN_DIAMETER * model.width,
                "threshold": model.threshold,
                "overlaps_split": model.splits,
                "pixel_bias": pixel_locking(spots[["x", "y"]].to_numpy()).bias,
            }
        rows.append(row)
    return pd.DataFrame(rows).dropna(axis=1, how="all")


def locate_page(
    points: PointTable,
    warnings: Sequence[str] = (),
    command: str = "",
    settings: Mapping[str, object] | None = None,
) -> Page:
    """The report on what `locate` returned."""
    located, table = located_of(points), points._table
    if not located:
        raise InputError("the points were read from a table. Give what locate returns.")
    source = ", ".join(points.files[:3]) + f", … ({len(points.files)} files)" * (
        len(points.files) > 3
    )
    page = Page(
        "Spots", locate_finding(points), source, warnings, points.notes, settings or {}, command
    )
    page.section("Spots on the images", "Check that what you see is marked, and nothing else.")
    for each in located:
        if each.previews:
            caption = f"Part of {'the projection of ' * (len(each.shape) == 3)}{each.name}."
            caption += " A circle has its spot's diameter, 4σ." * (each.survey.model is not None)
            page.figure(plots.spots_on_frames(each, table.iloc[each.rows]), caption)
    page.table(stack_table(points), "Diameter and bias are in pixels. Flags override the settings.")
    if max(len(each.frames) for each in located) > 1:
        page.section("Spots over time")
        page.figure(
            plots.counts_over_time(located, [_counts(each, table) for each in located]),
            "A steady fall is usually bleaching. A jump is a change of light or focus.",
        )
    if "size" in table:
        locking = pixel_locking(table[["x", "y"]].dropna().to_numpy())
        page.section("Do positions cling to pixel centres?", locking.statement())
        page.figure(plots.places_within_pixels(table), "Unbiased positions follow the dashed line.")
    page.section("What the spots are like")
    labels = {name: label for name, label in _HISTOGRAMS.items() if name in table}
    page.figure(plots.histograms(table, labels), "Each is a column of the table of spots.")
    return page


def _counts(located: Located, table: pd.DataFrame) -> np.ndarray:
    spots = table.iloc[located.rows]
    if "frame" not in spots:
        return np.full(len(located.frames), len(spots) // len(located.frames))
    return spots["frame"].value_counts().reindex(located.frames, fill_value=0).to_numpy()
