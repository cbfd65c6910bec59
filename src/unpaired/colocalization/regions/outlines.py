"""Outlines: polygons, QuPath's GeoJSON, and Cellpose's lists of border pixels."""

import csv
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.points import as_points

_OLD_QUPATH_KINDS = {"PathCellObject": "cell", "PathDetectionObject": "detection"}


class Outline(NamedTuple):
    """One region. A point is inside if it is in an odd number of the closed `rings`.

    With `of_pixels`, the ring lists the region's own border pixels, each of which is inside.
    """

    rings: list[Matrix]
    of_pixels: bool = False

    def holds(self, points: Matrix) -> Vector:
        """Whether each point is inside."""
        from matplotlib.path import Path as Ring

        points = np.floor(points) if self.of_pixels else points
        inside = np.sum([Ring(ring).contains_points(points) for ring in self.rings], axis=0) % 2
        on_border = self.of_pixels and np.isin(points @ [1, 1j], self.rings[0] @ [1, 1j])
        return (inside == 1) | on_border


def label_by_outlines(points: Matrix, outlines: list[Outline]) -> Indices:
    """The outline that holds each point, counted from 1, or 0 for none."""
    labels, order = np.zeros(len(points), np.int64), np.argsort(points[:, 0])
    ordered = points[order, 0]
    for number, outline in enumerate(outlines, 1):
        xs = np.concatenate(outline.rings)[:, 0]
        rows = order[slice(*np.searchsorted(ordered, [xs.min(), xs.max() + 1]))]
        labels[rows[outline.holds(points[rows])]] = number
    return labels


def as_outlines(given: Any) -> list[Outline]:
    """From a file, a table, a polygon or a list of polygons."""
    if isinstance(given, str | os.PathLike):
        outlines = _read(Path(given))
    elif isinstance(given, pd.DataFrame):
        outlines = _table_outlines(given)
    elif not hasattr(given, "__len__") or len(given) == 0:
        outlines = []
    else:
        outlines = [Outline([ring]) for ring in ([given] if np.ndim(given[0]) < 2 else given)]
    outlines = [
        outline._replace(rings=[as_points(ring, "an outline", 2) for ring in outline.rings])
        for outline in outlines
    ]
    if not outlines or any(len(ring) < 3 for outline in outlines for ring in outline.rings):
        raise InputError("an outline has under three corners. Give each as an (n, 2) list of x, y.")
    return outlines


def _read(path: Path) -> list[Outline]:
    """GeoJSON, a table with the columns x and y, or a line x1,y1,x2,y2… for each cell."""
    try:
        text = path.read_text("utf-8-sig")
        if text.lstrip()[:1] in ("{", "["):
            return _geojson_regions(json.loads(text))
        if text.lstrip()[:1].isdigit():
            return [_line_outline(line) for line in text.split()]
        return _table_outlines(pd.read_csv(path, sep=None, engine="python", encoding="utf-8-sig"))
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError, AttributeError, csv.Error):
        raise InputError(
            f"{path} cannot be read as outlines. Give GeoJSON, Cellpose's outlines as text, or a "
            "table with the columns x, y and region."
        ) from None


def _line_outline(line: str) -> Outline:
    """Cellpose lists every border pixel, each touching the last. Other lines list corners."""
    ring = np.array(line.split(","), float).reshape(-1, 2)
    touching = np.abs(ring - np.roll(ring, 1, axis=0)).max() <= 1
    return Outline([ring], bool(touching and np.array_equal(ring, np.rint(ring))))


def _geojson_regions(tree: Any) -> list[Outline]:
    """QuPath's cells, or else its detections, take the place of the annotations that hold them."""
    found = list(_polygons(tree, None))
    cells, detections = ([o for o, kind in found if kind == name] for name in ("cell", "detection"))
    others = [outline for outline, kind in found if kind not in ("cell", "detection")]
    if not (cells := cells or detections):
        return others
    centres = np.array([cell.rings[0].mean(axis=0) for cell in cells])
    return [outline for outline in others if not outline.holds(centres).any()] + cells


def _polygons(node: Any, kind: str | None) -> Iterator[tuple[Outline, str | None]]:
    """Each polygon, with the kind of QuPath object that it belongs to, if any."""
    if isinstance(node, list):
        for part in node:
            yield from _polygons(part, kind)
    elif isinstance(node, dict) and node.get("type") in ("Polygon", "MultiPolygon"):
        parts = [node["coordinates"]] if node["type"] == "Polygon" else node["coordinates"]
        yield Outline([np.array(ring, float)[:, :2] for part in parts for ring in part]), kind
    elif isinstance(node, dict):
        about = node.get("properties") or {}
        named = about.get("objectType") or about.get("object_type")
        kind = named or _OLD_QUPATH_KINDS.get(str(node.get("id")), kind)
        yield from _polygons([node.get(k) for k in ("features", "geometry", "geometries")], kind)
        yield from _polygons(about.get("childObjects"), None)


def _table_outlines(table: pd.DataFrame) -> list[Outline]:
    table = table.rename(columns=lambda name: str(name).strip().lower())
    others = [name for name in table if name not in ("x", "y")]
    others = ["region"] if "region" in others else others
    if not {"x", "y"} <= set(table) or len(others) > 1:
        raise InputError(
            f"the outlines have the columns {list(table)}. Give x and y, and a column region if "
            "there are several outlines."
        )
    parts = [part for _, part in table.groupby(others[0], sort=False)] if others else [table]
    return [Outline([part[["x", "y"]].to_numpy()]) for part in parts]
