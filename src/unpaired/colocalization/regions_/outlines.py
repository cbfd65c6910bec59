"""The user's own regions: a mask, or outlines."""

import csv
import json
import os
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired._types import Indices, Matrix
from unpaired.data.points import as_numbers, as_points

Outline = list[Matrix]  # closed rings; a point is inside if it is in an odd number of them
_EVERY_IMAGE = object()


@dataclass(frozen=True, eq=False)
class Regions:
    """A mask or a list of outlines for each image, and the length of their pixel."""

    shapes: Mapping[Hashable, np.ndarray | list[Outline]]
    pixel: float

    def label(self, points: Matrix, image: Hashable) -> Indices:
        """The region of each point, or 0 for none."""
        shape = self.shapes.get(image, self.shapes.get(_EVERY_IMAGE))
        if shape is None:
            raise InputError(
                f"there are regions for {list(self.shapes)}, but none for the image {image!r}. "
                "Give some for each group."
            )
        if points.shape[1] < (shape.ndim if isinstance(shape, np.ndarray) else 2):
            raise InputError("the regions have more axes than the points. Give them on x and y.")
        if isinstance(shape, np.ndarray):
            return _in_mask(points / self.pixel, shape)
        return _in_outlines(points[:, :2] / self.pixel, shape)

    @property
    def extent(self) -> str:
        """Where the first image's regions end, in words."""
        shape = next(iter(self.shapes.values()))
        corners = (
            [shape.shape[::-1]] if isinstance(shape, np.ndarray) else np.vstack([*chain(*shape)])
        )
        return f"the regions end at {(self.pixel * np.max(corners, axis=0)).round(3).tolist()}"


def user_regions(mask: Any, outlines: Any, pixel: Any) -> Regions | None:
    """Check the arguments of `colocalize` that give regions."""
    if mask is not None and outlines is not None:
        raise InputError("both a mask and outlines were given. Give one of them.")
    if not (isinstance(pixel, Real) and 0 < float(pixel) < np.inf):
        raise InputError(f"mask_pixel is {pixel!r}. Give the length of a pixel, above zero.")
    if mask is None and outlines is None:
        return None
    given, convert = (outlines, _outlines) if mask is None else (mask, _mask)
    each = given if isinstance(given, Mapping) else {_EVERY_IMAGE: given}
    return Regions({image: convert(shape) for image, shape in each.items()}, float(pixel))


def _in_mask(points: Matrix, mask: np.ndarray) -> Indices:
    cells = np.floor(points[:, : mask.ndim][:, ::-1])
    within = ((cells >= 0) & (cells < mask.shape)).all(axis=1)
    labels = np.zeros(len(points), np.int64)
    labels[within] = mask[tuple(cells[within].astype(int).T)]
    return labels


def _in_outlines(points: Matrix, outlines: list[Outline]) -> Indices:
    from matplotlib.path import Path as Ring

    labels, order = np.zeros(len(points), np.int64), np.argsort(points[:, 0])
    ordered = points[order, 0]
    for number, rings in enumerate(outlines, 1):
        xs = np.concatenate(rings)[:, 0]
        rows = order[
            np.searchsorted(ordered, xs.min()) : np.searchsorted(ordered, xs.max(), "right")
        ]
        inside = np.sum([Ring(ring).contains_points(points[rows]) for ring in rings], axis=0) % 2
        labels[rows[inside == 1]] = number
    return labels


def _mask(given: Any) -> np.ndarray:
    if isinstance(given, str | os.PathLike):
        given = _read_mask(Path(given))
    mask = np.asarray(given)
    whole = mask.dtype.kind in "biu" or np.all(as_numbers(mask, "the mask") % 1 == 0)
    if mask.ndim not in (2, 3) or not whole or not mask.any() or mask.min() < 0:
        raise InputError(
            f"the mask has the shape {mask.shape} and is not an image of regions. Give a 2D or 3D "
            "array with 0 outside them, and true or a whole number above 0 inside."
        )
    return mask


def _read_mask(path: Path) -> np.ndarray:
    from PIL import Image, ImageSequence, UnidentifiedImageError

    try:
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False)
        with Image.open(path) as image:
            pages = [_labels_of(page) for page in ImageSequence.Iterator(image)]
        return pages[0] if len(pages) == 1 else np.array(pages)
    except (UnidentifiedImageError, Image.DecompressionBombError, ValueError, EOFError):
        raise InputError(
            f"{path} cannot be read as a mask. Give a PNG or TIFF image, or a plain .npy array."
        ) from None


def _labels_of(page: Any) -> np.ndarray:
    """Each colour of a coloured image is a region, and black is none."""
    if len(page.getbands()) == 1:
        return np.array(page)
    return np.array(page.convert("RGB")) @ 256 ** np.arange(3)


def _outlines(given: Any) -> list[Outline]:
    if isinstance(given, str | os.PathLike):
        outlines = _read_outlines(Path(given))
    elif isinstance(given, pd.DataFrame):
        outlines = _table_outlines(given)
    elif not hasattr(given, "__len__") or len(given) == 0:
        outlines = []
    else:
        outlines = [[ring] for ring in ([given] if np.ndim(given[0]) < 2 else given)]
    outlines = [[as_points(ring, "an outline", 2) for ring in rings] for rings in outlines]
    if not outlines or any(len(ring) < 3 for rings in outlines for ring in rings):
        raise InputError("an outline has under three corners. Give each as an (n, 2) list of x, y.")
    return outlines


def _read_outlines(path: Path) -> list[Outline]:
    """GeoJSON, a table with the columns x and y, or Cellpose's line x1,y1,x2,y2… for each cell."""
    try:
        text = path.read_text("utf-8-sig")
        if text.lstrip()[:1] in ("{", "["):
            return list(_polygons(json.loads(text)))
        if text.lstrip()[:1].isdigit():
            return [[np.array(line.split(","), float).reshape(-1, 2)] for line in text.split()]
        return _table_outlines(pd.read_csv(path, sep=None, engine="python", encoding="utf-8-sig"))
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError, csv.Error):
        raise InputError(
            f"{path} cannot be read as outlines. Give GeoJSON, Cellpose's outlines as text, or a "
            "table with the columns x, y and region."
        ) from None


def _polygons(node: Any) -> Iterator[Outline]:
    if isinstance(node, dict) and node.get("type") in ("Polygon", "MultiPolygon"):
        parts = [node["coordinates"]] if node["type"] == "Polygon" else node["coordinates"]
        yield [np.array(ring, float)[:, :2] for part in parts for ring in part]
    elif isinstance(node, dict):
        yield from _polygons([node.get(key) for key in ("features", "geometry", "geometries")])
    elif isinstance(node, list):
        for part in node:
            yield from _polygons(part)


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
    return [[part[["x", "y"]].to_numpy()] for part in parts]
