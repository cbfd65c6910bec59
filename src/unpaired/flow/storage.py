"""A fitted flow in a file. docs/model-file-flow.md describes the format."""

import io
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from unpaired._archive import checked_array, write_archive
from unpaired.data.geography import LocalMap
from unpaired.flow.chart import Chart
from unpaired.flow.coverage import Coverage
from unpaired.flow.extent import Extent
from unpaired.flow.fields.smoothing import Layer, SplineField
from unpaired.flow.fields.splines import Lattice
from unpaired.flow.law.stream import FIELDS, Stream
from unpaired.flow.motion import Motion
from unpaired.flow.pairing.forecast import Tail
from unpaired.flow.record import Facts, Record, Units
from unpaired.flow.tracking.linking import Tracks, joins_table
from unpaired.geometry.saved_spaces import describe_space, restore_space
from unpaired.geometry.spaces import Euclidean

FORMAT, VERSION = "unpaired-flow", 2


def save(record: Record, path: str | PathLike[str]) -> None:
    """Write the record, whole."""
    motion, chart = record.motion, record.motion.chart
    arrays = {
        "frames": motion.frames,
        "places": record.coverage.places,
        "place_links": record.coverage.links,
        "table": np.frombuffer(_parquet(record.table), np.uint8),
        "others": np.frombuffer(_parquet(record.others.reset_index(drop=True)), np.uint8),
        "particles": record.tracks.pieces,
        "sample": record.sample,
        **{f"link_{name}": column.to_numpy() for name, column in record.links.items()},
        **{f"bridge_{name}": column.to_numpy() for name, column in record.tracks.bridges.items()},
    }
    if record.dates is not None:
        ticks = record.dates.to_numpy("M8[us]").astype(np.int64)
        arrays["dates"] = np.column_stack([record.dates.index.to_numpy(np.int64), ticks])
    streams = [
        {"whitening": stream.whitening.tolist(), "tail": list(stream.tail)}
        | {name: _describe(getattr(stream, name), f"{number}_{name}", arrays) for name in FIELDS}
        for number, stream in enumerate(motion.streams)
    ]
    header = {
        "format": FORMAT,
        "version": VERSION,
        "space": describe_space(chart.space),
        "centre": chart.centre,
        "origin": chart.origin.tolist(),
        "size": chart.extent.size.tolist(),
        "periodic": chart.extent.periodic.tolist(),
        "spacing": chart.extent.spacing,
        "lag": motion.lag,
        "walls": motion.walls.tolist(),
        "persistence": motion.persistence,
        "radius": record.coverage.radius,
        "coordinates": record.coordinates,
        "units": record.units._asdict(),
        "facts": record.facts._asdict(),
        "streams": streams,
    }
    write_archive(path, header, arrays)


def restore(header: dict[str, Any], arrays: dict[str, Any]) -> Record:
    """The record in an archive. Every shape that the compiled loops rely on is checked."""
    d = len(header["coordinates"])
    if not 1 <= d <= 3 or not header["streams"]:
        raise ValueError("it has no field")
    size, origin = (checked_array(header, name, d) for name in ("size", "origin"))
    periodic, walls = (checked_array(header, name, d) > 0 for name in ("periodic", "walls"))
    extent = Extent(size, periodic, float(header["spacing"]))
    centre = None if header["centre"] is None else LocalMap(*header["centre"])
    chart = Chart(restore_space(header["space"], Euclidean()), centre, origin, extent)
    streams = []
    for number, own in enumerate(header["streams"]):
        channels = {"mean": d, "shape": d * (d + 1) // 2 if own["shape"]["layers"] else None}
        fields = {
            name: _field(own[name], f"{number}_{name}", arrays, d, channels.get(name, 1))
            for name in FIELDS
        }
        whitening = checked_array(own, "whitening", d, d)
        streams.append(Stream(whitening=whitening, tail=Tail(*own["tail"]), **fields))
    frames = checked_array(arrays, "frames", -1).astype(np.int64)
    motion = Motion(chart, tuple(streams), frames, int(header["lag"]), walls, header["persistence"])
    places = checked_array(arrays, "places", -1, d)
    links = checked_array(arrays, "place_links", len(places))
    table = pd.read_parquet(io.BytesIO(arrays["table"].tobytes()))
    others, dates = table[[]], None
    if header["version"] > 1:
        others = pd.read_parquet(io.BytesIO(arrays["others"].tobytes()))
        if others.shape[1] and len(others) != len(table):
            raise ValueError("its other columns do not fit its table")
    if "dates" in arrays:
        dates = pd.Series(arrays["dates"][:, 1].astype("M8[us]"), arrays["dates"][:, 0])
    facts: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in header["facts"].items()
    }
    return Record(
        motion,
        Coverage(extent, places, links, float(header["radius"])),
        table,
        others,
        dates,
        tuple(header["coordinates"]),
        _tracks(arrays, len(table), bridged=header["version"] > 1),
        checked_array(arrays, "sample", -1, 2 * d + 1),
        Units(**header["units"]),
        Facts(**facts),
    )


def _tracks(arrays: dict[str, Any], rows: int, bridged: bool) -> Tracks:
    """Version 1 has no bridges, so its tracks stay the pieces that they were."""
    names, none = ("source", "target", "probability"), np.zeros(0, np.int64)
    links = pd.DataFrame({name: arrays[f"link_{name}"] for name in names})
    bridges = joins_table(none, none, np.zeros(0), none)
    if bridged:
        bridges = pd.DataFrame({name: arrays[f"bridge_{name}"] for name in bridges})
    pieces = checked_array(arrays, "particles", rows).astype(np.int64)
    sides = bridges[["source", "target"]].to_numpy()
    if any(((numbers < 0) | (numbers >= rows)).any() for numbers in (pieces, sides)):
        raise ValueError("its tracks do not fit its table")
    return Tracks(links, bridges, pieces)


def _parquet(table: pd.DataFrame) -> bytes:
    """The table with its index. Names and columns that Parquet cannot hold become text."""
    table = table.rename(columns=str)
    for name in table.columns:
        if table[name].dtype.kind in "Oc":
            try:
                pyarrow.array(table[name])
            except (pyarrow.ArrowException, OverflowError):
                table[name] = table[name].map(str)
    return table.to_parquet()


def _describe(field: SplineField, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """A field's part of the header. Its coefficients are added to `arrays`."""
    layers = []
    for number, layer in enumerate(field.layers):
        arrays[f"{name}_{number}"] = layer.coefficients
        if layer.log_variances is not None:
            arrays[f"{name}_{number}_log_variances"] = layer.log_variances
        lattice, interval = layer.lattice, None if layer.interval == np.inf else layer.interval
        described = {"cells": lattice.cells, "widths": lattice.widths, "periodic": lattice.periodic}
        layers.append(described | {"interval": interval})
    return {
        "constant": field.constant.tolist(),
        "variance": field.constant_variance,
        "layers": layers,
    }


def _field(
    described: dict[str, Any], name: str, arrays: dict[str, Any], d: int, channels: int | None
) -> SplineField:
    layers = []
    for number, own in enumerate(described["layers"]):
        cells, widths, periodic = (
            checked_array(own, key, d) for key in ("cells", "widths", "periodic")
        )
        interval = own["interval"] or np.inf
        if cells.min() < 1 or widths.min() <= 0 or not interval > 0:
            raise ValueError(f"{name} has an empty lattice")
        parts = cells.astype(int), widths, periodic > 0
        lattice = Lattice(*(tuple(part.tolist()) for part in parts))
        nodes, key = (1,) * (3 - d) + tuple(n + 3 for n in lattice.cells), f"{name}_{number}"
        coefficients, logs = checked_array(arrays, key, -1, channels or -1, *nodes), None
        if name.endswith(("mean", "share")):
            logs = checked_array(arrays, f"{key}_log_variances", len(coefficients), 1, *nodes)
        layers.append(Layer(lattice, interval, coefficients, logs))
    constant = checked_array(described, "constant", channels) if channels else np.zeros(0)
    return SplineField(constant, float(described["variance"]), tuple(layers))
