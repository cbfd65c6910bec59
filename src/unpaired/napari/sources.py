"""A layer's content as the table of points that every job takes."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired._progress import Progress
from unpaired.napari.placement import KEY, Placement
from unpaired.reading.extras import uncertainty_of
from unpaired.reading.table import Extras, PointTable

_LABELS = ("group", "channel", "time")  # features that keep their meaning as columns of a table


class Source(NamedTuple):
    """What a job needs of a layer, taken on the main thread so that no other touches the layer.

    Attributes:
        kind: "image", "labels" or "points".
        facts: what this plugin has recorded about the points, such as the time between frames.
    """

    name: str
    kind: str
    data: Any
    placement: Placement
    features: pd.DataFrame
    facts: dict[str, Any]
    is_colour: bool = False

    @classmethod
    def of(cls, layer: Any, is_volume: bool) -> Self:
        """An Image, Labels or Points layer. Images are not copied, as they may be lazy or huge."""
        kind, placement = type(layer).__name__.lower(), Placement.of(layer, is_volume)
        if kind == "points":
            facts = dict(layer.metadata.get(KEY, {}))
            return cls(layer.name, kind, layer.data.copy(), placement, layer.features.copy(), facts)
        data = layer.data[0] if layer.multiscale else layer.data
        is_colour = getattr(layer, "rgb", False)
        return cls(layer.name, kind, data, placement, pd.DataFrame(), {}, is_colour)


def points_in(source: Source, finder: dict[str, Any], progress: Progress) -> PointTable:
    """A Points layer's points, or an image's spots, with all axes in the unit of the data's x.

    `finder` holds the arguments of `locate`.
    """
    from unpaired.reading.spots import locate  # which loads Numba

    if source.kind == "points":
        return _stretched(_given(source), source.placement.stretch)
    stretch, axes = source.placement.stretch, source.placement.axes
    depth = stretch.pop("z", 1.0)
    is_deep = "Z" in axes and source.data.shape[axes.index("Z")] > 1
    spots = locate(
        source.data,
        axes=axes + "S" * source.is_colour,
        z_scale=depth if is_deep and depth != 1 else None,
        progress=progress,
        **({"labels": True} if source.kind == "labels" else finder),
    )
    notes = tuple(note.replace("the images", source.name) for note in spots.notes)
    return _stretched(replace(spots, files=(source.name,), notes=notes), stretch)


def _given(source: Source) -> PointTable:
    data, facts = np.asarray(source.data, float), source.facts
    if len(data) == 0:
        raise InputError(f"{source.name} holds no points. Add some, or choose another layer.")
    table = pd.DataFrame(data, columns=source.placement.columns)
    if "frame" in table:
        if not np.allclose(table["frame"], table["frame"].round(), rtol=0):
            raise InputError(
                f"the first axis of {source.name} does not hold whole frame numbers. If it is z, "
                "set the first axis to depth."
            )
        table["frame"] = table["frame"].round().astype(np.int64)
    if "z" in table and table["z"].nunique() == 1:
        del table["z"]
    axes, features = tuple(axis for axis in "xyz" if axis in table), source.features
    features = features.reset_index(drop=True)
    labels = [name for name in facts.get("labels", ()) if name in features and name in _LABELS]
    table = pd.concat([table, features[labels]], axis=1)
    if is_geographic := facts.get("geographic", False):
        table, axes = table.rename(columns={"x": "lon", "y": "lat"}), ("lon", "lat")
    is_scaled = source.placement.step("X") != 1
    return PointTable(
        table,
        axes,
        "px" if is_scaled else source.placement.units[-1] or facts.get("unit"),
        facts.get("frame_time"),
        facts.get("time_unit"),
        None,
        "napari",
        {name: name for name in table},
        (*table, *map(str, features)),
        (source.name,),
        (),
        (),
        is_geographic,
        facts.get("guesses", ()),
        facts.get("merged", 0),
        Extras(features.drop(columns=labels), facts.get("units", {})),
    )


def _stretched(points: PointTable, factors: dict[str, float]) -> PointTable:
    table = points._table
    changed = {a: table[a] * f for a, f in factors.items() if f != 1 and a in table}
    return replace(points, _table=table.assign(**changed)) if changed else points


def in_world(
    points: PointTable, placement: Placement, factor: float, unit: str | None
) -> PointTable:
    """The points where the viewer shows them, times `factor`, so that two layers compare."""
    table, still, errors = points._table.copy(), placement.still(), uncertainty_of(points)
    data = np.column_stack([table.get(a, 0 * table["x"]) / still.stretch[a] for a in still.columns])
    world = (data @ still.affine[:-1, :-1].T + still.affine[:-1, -1]) * still.unit_ratios * factor
    for axis in points.coordinates:
        table[axis] = world[:, still.columns.index(axis)]
    table = table[[name for name in table if name in (*points.coordinates, "frame", *_LABELS)]]
    names = [f"uncertainty_{axis}" for axis in points.coordinates]
    size = placement.step("X") * factor
    extras = Extras(None if errors is None else pd.DataFrame(errors * size, table.index, names))
    return replace(points, _table=table, unit=unit, pixel_size=None, _extras=extras)
