"""Opening tables and saved flows as layers, and saving a Tracks layer."""

import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unpaired._errors import InputError, warn

if TYPE_CHECKING:
    from unpaired.napari.layers import LayerData
    from unpaired.reading.table import PointTable

_COLOURS = ("yellow", "cyan", "magenta", "lime", "orange")
_MODEL = "model.npz"


def get_reader(path: str | list[str]) -> Callable[..., list["LayerData"]] | None:
    """`read_layers`, unless the path is for another reader, as a folder of images is."""
    from unpaired.reading.containers.geff import is_geff

    first = Path(path if isinstance(path, str) else path[0])
    if first.is_dir():
        return read_layers if is_geff(first) or (first / _MODEL).is_file() else None
    if not first.is_file():
        return None
    with first.open("rb") as file:
        is_naparis_own = file.read(13) == b"index,axis-0,"
    return None if is_naparis_own else read_layers


def read_layers(path: str | list[str]) -> list["LayerData"]:
    """A saved flow or its folder as fields and tracks; any table as points and its own tracks."""
    from unpaired.reading import read_points
    from unpaired.reading.table import caveats_of

    paths = [Path(each) for each in ([path] if isinstance(path, str) else path)]
    first = paths[0] / _MODEL if (paths[0] / _MODEL).is_file() else paths[0]
    if _is_model(first):
        return _saved_flow(first)
    points = read_points(paths)
    if not 2 <= len(points.coordinates) <= 3:
        raise InputError(
            f"its coordinates are {points.coordinates}, but a layer shows two or three."
        )
    for caveat in caveats_of(points, motion=False):
        warn(caveat)
    return _table_layers(points, first.name.partition(".")[0])


def _is_model(path: Path) -> bool:
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return False
    with zipfile.ZipFile(path) as archive:
        return "header.npy" in archive.namelist()


def _saved_flow(path: Path) -> list["LayerData"]:
    from unpaired._loading import load
    from unpaired.flow.result import Flow, record_of
    from unpaired.geometry.spaces import Sphere
    from unpaired.napari.layers import flow_layers, placement_for

    flow = load(path)
    if not isinstance(flow, Flow):
        raise InputError(f"{path} holds a transfer operator. Open the points.csv beside it.")
    record = record_of(flow)
    unit = "deg" if isinstance(flow.space, Sphere) else record.units.step
    name = path.resolve().parent.name if path.name == _MODEL else path.stem
    return flow_layers(flow, placement_for(record.table, record.coordinates, unit), name)


def _table_layers(points: "PointTable", name: str) -> list["LayerData"]:
    from unpaired.napari.layers import file_tracks, placement_for, points_layer

    table = points._table
    placement = placement_for(table, points.coordinates, points.unit)
    channels = table.groupby("channel") if "channel" in table else [(None, table)]
    layers = []
    for i, (channel, rows) in enumerate(channels):
        label = name if len(rows) == len(table) else f"{name} channel {channel}"
        colour = _COLOURS[i % len(_COLOURS)]
        layers.append(points_layer(replace(points, _table=rows), placement, label, colour))
    tracks = file_tracks(points, placement, f"{name} tracks")
    return layers if tracks is None else [*layers, tracks]


def write_tracks(path: str, data: Any, options: dict[str, Any]) -> list[str]:
    """Save a Tracks layer as a table by frame, or a flow's own as GEFF or TrackMate XML."""
    import numpy as np
    import pandas as pd

    from unpaired._tables import write_csv
    from unpaired.napari.placement import KEY

    if (suffix := Path(path).suffix.lower()) in (".geff", ".xml"):
        own = options.get("metadata", {}).get(KEY, {})
        if "flow" not in own or not np.array_equal(own["data"], data):
            raise InputError(f"only a flow's own tracks, unedited, can be {suffix}. Save as .csv.")
        (own["flow"].to_geff if suffix == ".geff" else own["flow"].to_trackmate)(path)
        return [path]
    axes = ["particle", "frame", *"zyx"[5 - data.shape[1] :]]
    table = pd.DataFrame(data, columns=axes).astype({"particle": "int64"})
    if (table["frame"] % 1 == 0).all():
        table["frame"] = table["frame"].astype("int64")
    features = pd.DataFrame(options.get("features")).reset_index(drop=True)
    table = table[["frame", *axes[:1:-1], "particle"]]
    table = table.join(features.drop(columns=[*axes, "track_id"], errors="ignore"))
    if graph := options.get("graph"):
        parents = {child: " ".join(map(str, ids)) for child, ids in graph.items()}
        table["parents"] = table["particle"].map(parents)
    target = path if Path(path).suffix else f"{path}.csv"
    write_csv(table.sort_values("frame", kind="stable"), target)
    return [target]
