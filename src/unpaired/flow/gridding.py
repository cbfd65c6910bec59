"""The fields on a regular grid, in the user's coordinates and units."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired._types import Matrix, Vector
from unpaired.flow.fields.splines import Lattice
from unpaired.flow.motion import Motion, turned
from unpaired.flow.record import Record
from unpaired.geometry.spaces import Sphere

_NODES = (200, 2000, 4000)  # by dimension, unless the field has finer detail
_MOST_NODES = 40_000
_MOST_VALUES = 64_000  # of one quantity, over the frames that are given by default


class Grid(NamedTuple):
    """Quantities of the shape (frames, *axes). They are NaN where no link starts nearby.

    Attributes:
        frames: [None] for the average over time.
        links: how many start in each node's cell, in the whole movie.
    """

    axes: dict[str, Vector]
    frames: list[Any]
    values: dict[str, Matrix]
    units: dict[str, str | None]
    links: Matrix

    def to_frame(self) -> pd.DataFrame:
        """A row for each frame and node."""
        mesh = np.meshgrid(np.array(self.frames), *self.axes.values(), indexing="ij")
        columns = dict(zip(["frame", *self.axes], mesh, strict=True)) | self.values
        columns["links"] = np.broadcast_to(self.links, mesh[0].shape)
        if self.frames == [None]:
            del columns["frame"]
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def to_xarray(self) -> Any:
        """An `xarray.Dataset`, with the last coordinate as its first dimension, as maps have it."""
        try:
            import xarray
        except ImportError:
            raise InputError("this needs xarray. Install it: pip install xarray h5netcdf") from None

        def variable(name: str, dimensions: list[str], values: Matrix) -> tuple[Any, ...]:
            return dimensions, values, {"units": self.units[name]} if self.units.get(name) else {}

        axes = list(self.axes)
        values = {name: variable(name, ["frame", *axes], v) for name, v in self.values.items()}
        places = {name: variable(name, [name], ticks) for name, ticks in self.axes.items()}
        dataset = xarray.Dataset(values | {"links": (axes, self.links)}, places)
        dataset = dataset.transpose("frame", *axes[::-1])
        if self.frames == [None]:
            return dataset.squeeze("frame")
        return dataset.assign_coords(frame=self.frames)


def grid_of(record: Record, frames: Sequence[Any] | None = None, nodes: int | None = None) -> Grid:
    """By default, a steady field once, and a changing one at evenly spread frames."""
    motion = record.motion
    axes = _axes(record, nodes or _node_count(motion))
    shape = tuple(map(len, axes))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    if frames is None:
        frames = (
            spread_frames(motion, max(_MOST_VALUES // len(points), 2)) if motion.changes else [None]
        )
    flat = motion.chart.flatten(points)
    rows = np.flatnonzero(record.coverage.near_links(flat))
    maps, values, units = (
        motion.chart.step_maps(points[rows]),
        dict[str, Matrix](),
        dict[str, Any](),
    )
    for number, frame in enumerate(frames):
        for name, (column, units[name]) in _quantities(record, flat[rows], maps, frame).items():
            if name not in values:
                values[name] = np.full((len(frames), len(points)), np.nan)
            values[name][number, rows] = column
    sphere = isinstance(motion.chart.space, Sphere)
    places = ("degrees_east", "degrees_north") if sphere else (record.units.step,) * len(axes)
    return Grid(
        dict(zip(record.coordinates, axes, strict=True)),
        list(frames),
        {name: array.reshape(-1, *shape) for name, array in values.items()},
        units | dict(zip(record.coordinates, places, strict=True)),
        _count_links(record, axes),
    )


def spread_frames(motion: Motion, most: int) -> list[int]:
    """Up to `most` of the frames from which steps were seen, evenly spread."""
    return motion.frames[:: -(-len(motion.frames) // most)].tolist()


def component_names(record: Record) -> tuple[str, ...]:
    """What the components of a step are called."""
    return (
        ("east", "north") if isinstance(record.motion.chart.space, Sphere) else record.coordinates
    )


def _quantities(
    record: Record, flat: Matrix, maps: Matrix, frame: Any
) -> dict[str, tuple[Vector, str | None]]:
    motion, units, names = record.motion, record.units, component_names(record)
    time, dimension = motion.lag * units.frame_time, len(names)
    rate, per_time = units.scale / time, units.per_time() if units.length else None
    mean = motion.step(flat, frame)
    step, covariance = turned(maps, mean), turned(maps, motion.covariance(flat, frame))
    error = np.sqrt(np.diagonal(turned(maps, motion.step_covariance(flat, frame)), 0, 1, 2))
    found: dict[str, tuple[Vector, str | None]] = {}

    def add(prefix: str, vectors: Matrix, unit: str | None) -> None:
        found.update(
            {f"{prefix}_{name}": (v, unit) for name, v in zip(names, vectors.T, strict=True)}
        )

    add("step", step, units.step)
    add("step_error", error, units.step)
    for a, b in itertools.combinations_with_replacement(range(dimension), 2):
        found[f"covariance_{names[a]}_{names[b]}"] = (
            covariance[:, a, b],
            units.step and f"{units.step}²",
        )
    add("velocity", step * rate, per_time)
    add("velocity_error", error * rate, per_time)
    shares, spreads = motion.shares(flat), [turned(maps, s) for s in motion.spreads(flat, frame)]
    within = np.einsum("kn,knii->n", shares, np.array(spreads)) / dimension
    found["diffusivity"] = within * units.scale * rate / 2, per_time and units.per_time("²")

    # A map that keeps angles keeps these too, but for the slow change of its scale.
    nudges = 1e-6 * motion.chart.extent.spacing * np.eye(dimension)
    slopes = np.array([motion.step(flat + nudge, frame) - mean for nudge in nudges])
    slopes /= nudges[0, 0] * time
    found["divergence"] = np.einsum("ana->n", slopes), f"1/{units.time}"
    for a, b in [(), [(0, 1)], [(1, 2), (2, 0), (0, 1)]][dimension - 1]:
        name = "vorticity" if dimension == 2 else f"vorticity_{names[3 - a - b]}"
        found[name] = slopes[a, :, b] - slopes[b, :, a], f"1/{units.time}"
    for number, means in enumerate(motion.means(flat, frame) if len(shares) > 1 else ()):
        found[f"stream_{number}_share"] = shares[number], None
        add(f"stream_{number}_velocity", turned(maps, means) * rate, per_time)
    return found


def _node_count(motion: Motion) -> int:
    dimension = len(motion.chart.origin)
    layers = [layer for stream in motion.streams for layer in stream.mean.resolved.layers]
    finest = max((np.prod(layer.lattice.cells) for layer in layers), default=0)
    return int(np.clip(finest * 2**dimension, _NODES[dimension - 1], _MOST_NODES))


def _axes(record: Record, nodes: int) -> list[Vector]:
    """The centres of about `nodes` equal cells."""
    chart = record.motion.chart
    low, extent = chart.origin, chart.extent
    if isinstance(chart.space, Sphere):
        places = _unbroken(record, chart.restore(record.coverage.places))
        low, extent = places.min(axis=0), extent._replace(size=np.ptp(places, axis=0) + 1e-9)
    counts = np.maximum(Lattice.over(extent, nodes).cells, 2)
    return [
        a + (np.arange(n) + 0.5) * size / n
        for a, size, n in zip(low, extent.size, counts, strict=True)
    ]


def _unbroken(record: Record, places: Matrix) -> Matrix:
    """Longitudes within 180° of the map's centre, so that the date line cuts nothing."""
    centre = record.motion.chart.centre
    middle = 0.0 if centre is None else centre.longitude
    return np.column_stack([(places[:, 0] - middle + 180) % 360 + middle - 180, places[:, 1]])


def _count_links(record: Record, axes: list[Vector]) -> Matrix:
    places = record.motion.chart.restore(record.coverage.places)
    if isinstance(record.motion.chart.space, Sphere):
        places = _unbroken(record, places)
    edges = [np.r_[-np.inf, (axis[1:] + axis[:-1]) / 2, np.inf] for axis in axes]
    return np.histogramdd(places, edges, weights=record.coverage.links)[0]
