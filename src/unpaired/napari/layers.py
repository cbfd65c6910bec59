"""Points, tracks and fields as the data of new layers, in the place of their source."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from unpaired._types import Indices, Matrix
from unpaired.data.geography import EARTH_RADIUS
from unpaired.flow.result import Flow, record_of
from unpaired.geometry.spaces import Sphere
from unpaired.napari.placement import KEY, Placement
from unpaired.reading.extras import other_columns, tracklets
from unpaired.reading.names import ROLES, split_name
from unpaired.reading.numbers import is_whole
from unpaired.reading.table import PointTable

LayerData = tuple[Any, dict[str, Any], str]

_ARROWS = 600  # in a frame; more would hide the image
_ALL_ARROWS = 300_000
_MAPS = 32  # frames of a changing field's images
_RARE = 0.02  # the local share of a stream below which its step rests on next to nothing
_STREAMS = ("orange", "cyan", "magenta")
_COLOURMAPS = {"speed": "viridis", "diffusivity": "magma", "vorticity": "PiYG"}


def placement_for(table: pd.DataFrame, coordinates: tuple[str, ...], unit: str | None) -> Placement:
    """The placement of a table that comes from no layer. On a map, north is up."""
    placement = Placement.plain(
        "T" * ("frame" in table) + "Z" * (len(coordinates) > 2) + "YX", unit
    )
    if unit == "deg":
        placement.affine[-3, -3] = -1
    return placement


def points_layer(points: PointTable, placement: Placement, name: str, colour: str) -> LayerData:
    """Rings around the points, with their other columns as features."""
    table = points._table
    own = table.drop(columns=[*points.coordinates, "frame"], errors="ignore")
    facts = {
        "labels": tuple(own),
        "unit": points.unit,
        "units": dict(points._extras.units),
        "frame_time": points.frame_time,
        "time_unit": points.time_unit,
        "geographic": points.geographic,
        "guesses": points._guesses,
        "merged": points._merged,
    }
    data = _data(table, points.coordinates, placement)
    spread = float(np.ptp(data[:, -2:], axis=0).max()) or 100.0
    options = {
        "name": name,
        "features": pd.concat([own, other_columns(points)], axis=1).reset_index(drop=True),
        "size": 5 * table["size"].median() if "size" in table else spread / 100,
        "face_color": "transparent",
        "border_color": colour,
        "border_width": 0.12,
        "metadata": {KEY: facts},
    }
    return data, options | placement.options(), "points"


def tracks_layer(
    table: pd.DataFrame,
    coordinates: tuple[str, ...],
    tracks: Indices,
    placement: Placement,
    name: str,
) -> LayerData | None:
    """All rows whose track is not −1, with the table's other columns of numbers as features."""
    kept = np.flatnonzero(tracks >= 0)
    if len(kept) == 0:
        return None
    kept = kept[np.lexsort((table["frame"].to_numpy()[kept], tracks[kept]))]
    table = table.iloc[kept].reset_index(drop=True)
    data = np.column_stack([tracks[kept], _data(table, coordinates, placement)])
    if (first := data[:, 1].min()) < 0:  # napari takes no time below 0, so the layer is shifted
        data[:, 1] -= first
        placement = placement.sampled(
            first * np.eye(len(placement.axes))[0], np.ones(len(placement.axes))
        )
    others = table.drop(columns=[*coordinates, "frame", "particle", "track_id"], errors="ignore")
    options = {
        "name": name,
        "features": others.select_dtypes("number").astype(float),
        "tail_length": 8,
    }
    return data, options | placement.options(), "tracks"


def flow_layers(flow: Flow, placement: Placement, name: str) -> list[LayerData]:
    """Maps of the fields, arrows of the mean step, and the tracks with their links' probability."""
    layers = [*_maps(flow, placement, name), *_arrows(flow, placement, name)]
    table, joins = flow.tracks(), pd.concat([flow.links(), flow.bridges()])
    # A point has the probability of the join that leads to it, or else of the one that leaves it.
    chances = np.full(len(table), np.nan)
    for end in ("source", "target"):
        chances[joins[end].to_numpy(int)] = joins["probability"]
    ids = np.where(np.isnan(chances), -1, table["particle"])
    table, coordinates = table.assign(probability=chances), record_of(flow).coordinates
    if tracks := tracks_layer(table, coordinates, ids, placement, f"{name} tracks"):
        tracks[1]["metadata"] = {KEY: {"flow": flow, "data": tracks[0].copy()}}
        layers.append(tracks)
    return layers


def file_tracks(points: PointTable, placement: Placement, name: str) -> LayerData | None:
    """The tracks that a file holds, by its edges or else by a column of ids."""
    table = pd.concat([points._table, other_columns(points)], axis=1)
    if "frame" not in table:
        return None
    if (lineages := tracklets(points)) is not None:
        layer = tracks_layer(table, points.coordinates, lineages[0], placement, name)
        return layer and (layer[0], layer[1] | {"graph": lineages[1]}, layer[2])
    # `particle` is this package's own, and a plain id may only count the rows.
    named = {split_name(column)[0]: column for column in table}
    column = next((named[key] for key in ("particle", *ROLES["track"]) if key in named), None)
    column = points._extras.track if points._extras.track in table else column
    if column is None:
        return None
    labels = table[column].where(~(pd.to_numeric(table[column], errors="coerce") < 0))
    movies = [table[role] for role in ("group", "channel") if role in points._table]
    ids = table.groupby([*movies, labels]).ngroup().fillna(-1).to_numpy(np.int64)
    rows = pd.DataFrame({"id": ids, "frame": table["frame"].to_numpy()})[ids >= 0]
    if rows["id"].is_unique or rows.duplicated().any():
        return None
    is_own = not movies and labels.dtype.kind in "iuf" and is_whole(labels)
    ids = labels.fillna(-1).to_numpy(np.int64) if is_own else ids
    return tracks_layer(table.drop(columns=column), points.coordinates, ids, placement, name)


def _data(table: pd.DataFrame, coordinates: tuple[str, ...], placement: Placement) -> Matrix:
    """The columns of a layer's data. An axis that the table lacks is 0."""
    columns = dict(zip("xyz", coordinates, strict=False)) | {"frame": "frame"}
    return np.column_stack(
        [
            table[columns[axis]].to_numpy(float) / placement.stretch.get(axis, 1)
            if columns.get(axis) in table
            else np.zeros(len(table))
            for axis in placement.columns
        ]
    )


def _frames(flow: Flow) -> Indices:
    """The frame numbers from the first to the last, in their common step."""
    seen = np.unique(record_of(flow).table["frame"]).astype(np.int64)
    return np.arange(seen[0], seen[-1] + 1, np.gcd.reduce(np.diff(seen)))


def _arrows(flow: Flow, placement: Placement, name: str) -> Iterator[LayerData]:
    """The mean step from the nodes of a grid, and, hidden, that of each of several streams."""
    record = record_of(flow)
    axes, frames = record.coordinates, [None] if flow.steady else _frames(flow).tolist()
    places = record.table[list(axes)].to_numpy(float)
    low, size = places.min(axis=0), np.ptp(places, axis=0)
    count = min(_ARROWS, max(_ALL_ARROWS // len(frames), 2 ** len(axes)))
    pitch = (size[size > 0].prod() / count) ** (1 / np.count_nonzero(size))
    counts = np.clip(np.rint(size / pitch), 1, count).astype(int)
    nodes = low + (np.indices(counts).reshape(len(axes), -1).T + 0.5) * size / counts
    nodes = nodes[flow.covered(nodes)]
    placement = placement.still() if flow.steady else placement
    for stream in [None, *range(flow.streams * (flow.streams > 1))] if len(nodes) else []:
        starts = nodes if stream is None else nodes[flow.stream_shares(nodes)[:, stream] > _RARE]
        if len(starts) == 0:
            continue
        steps = np.concatenate([flow.step(starts, frame, stream=stream) for frame in frames])
        tails = pd.DataFrame(np.tile(starts, (len(frames), 1)), columns=list(axes))
        lengths = np.linalg.norm(steps, axis=1)
        if isinstance(flow.space, Sphere):  # steps are km east and north
            steps = np.degrees(steps / EARTH_RADIUS)
            steps[:, 0] /= np.cos(np.radians(tails[axes[1]]))
        tails["frame"] = np.repeat([frame or 0 for frame in frames], len(starts))
        arrows = pd.DataFrame(steps, columns=list(axes)).assign(frame=0)
        data = np.stack([_data(part, axes, placement) for part in (tails, arrows)], axis=1)
        longest = np.quantile(np.linalg.norm(steps, axis=1), 0.95)
        options = {
            "name": f"{name} steps" + f" of stream {stream}" * (stream is not None),
            "visible": stream is None,
            "features": {"step": lengths},
            "length": float(f"{0.9 * pitch / longest:.1g}") if longest > 0 else 1,
            "edge_width": float(f"{pitch / 15:.2g}"),
            "edge_color": "white" if stream is None else _STREAMS[stream % len(_STREAMS)],
            "vector_style": "arrow",
        }
        yield data, options | placement.options(), "vectors"


def _maps(flow: Flow, placement: Placement, name: str) -> Iterator[LayerData]:
    """Images of speed, diffusivity and vorticity. Hidden at first, as they cover the source."""
    record, frames = record_of(flow), _frames(flow)
    stride = -(-len(frames) // _MAPS)
    middles = frames[(stride - 1) // 2 :: stride]
    grid = flow.to_frame(None if flow.steady else middles.tolist())
    placement = placement.still() if flow.steady else placement
    data = _data(grid, record.coordinates, placement)
    ticks, nodes = zip(*(np.unique(column, return_inverse=True) for column in data.T), strict=True)
    pitch = np.array([t[1] - t[0] if len(t) > 1 else 1.0 for t in ticks])
    where = placement.sampled(np.array([t[0] for t in ticks]), pitch).options()
    components = grid.filter(regex="^velocity_(?!error)").to_numpy()
    grid["speed"] = np.linalg.norm(components, axis=1)
    units = record.units
    named = {"speed": units.per_time(), "diffusivity": units.per_time("²")}
    for quantity, colours in _COLOURMAPS.items():
        if quantity not in grid or grid[quantity].isna().all():
            continue
        image = np.full([len(t) for t in ticks], np.nan, np.float32)
        image[nodes] = grid[quantity]
        top = float(np.nanquantile(np.abs(image), 0.99)) or 1.0
        options = {
            "name": f"{name} {quantity} ({named.get(quantity, f'1/{units.time}')})",
            "colormap": colours,
            "contrast_limits": (-top if quantity == "vorticity" else 0.0, top),
            "opacity": 0.6,
            "visible": False,
            "rgb": False,
            "metadata": {KEY: {"quantity": quantity}},
        }
        yield image, options | where, "image"
