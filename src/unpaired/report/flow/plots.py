"""Pictures of a flow."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from unpaired._errors import InputError
from unpaired._types import Matrix
from unpaired.flow.findings import streams_of_sample
from unpaired.flow.gridding import Grid, component_names, grid_of
from unpaired.flow.motion import turned
from unpaired.flow.record import Record
from unpaired.flow.result import Flow, checked_frame, record_of
from unpaired.report.style import (
    DIVERGING,
    INK,
    PALETTE,
    SEQUENTIAL,
    axes_or_new,
    axis_label,
)

NO_DATA = "#d9dde3"
_ARROWS = 22  # along the longer side


class Map(NamedTuple):
    """A quantity on a grid's nodes, of the shape (frames, *axes), and how to colour it."""

    values: Matrix
    label: str
    colours: str
    low: float
    high: float
    arrows: list[Matrix]


def plot_field(
    flow: Flow, ax: Axes | None = None, *, quantity: str = "velocity", frame: int | None = None
) -> Axes:
    """A map of velocity, vorticity, diffusivity, uncertainty or coverage. Grey lacks data.

    With several streams, "stream 0" and so on give each one's share and velocity. In three
    dimensions the middle slice is drawn. `frame=None` averages over time.
    """
    record = record_of(flow)
    grid = grid_of(record, [checked_frame(flow, frame)])
    maps = maps_of(record, grid)
    if quantity not in maps:
        raise InputError(f"quantity is {quantity!r}. Give one of {', '.join(maps)}.")
    return draw_map(axes_or_new(ax), grid, maps[quantity])


def maps_of(record: Record, grid: Grid) -> dict[str, Map]:
    """What can be shown of a grid, by name."""
    values, names = grid.values, component_names(record)

    def vectors(prefix: str) -> list[Matrix]:
        return [values[f"{prefix}_{name}"] for name in names]

    def made(
        data: Matrix, label: str, like: str, arrows: list[Matrix], signed: bool = False
    ) -> Map:
        high = upper_limit(np.abs(data), grid)
        colours, low = (DIVERGING, -high) if signed else (SEQUENTIAL, 0.0)
        unit = grid.units.get(like)
        return Map(data, f"{label} ({unit})" if unit else label, colours, low, high or 1.0, arrows)

    velocity, rate = vectors("velocity"), f"velocity_{names[0]}"
    if len(names) == 1:
        maps = {"velocity": made(velocity[0], "velocity", rate, [], signed=True)}
    else:
        curl = "vorticity" if len(names) == 2 else f"vorticity_{names[2]}"
        maps = {
            "velocity": made(np.linalg.norm(velocity, axis=0), "speed", rate, velocity[:2]),
            "vorticity": made(values[curl], curl.replace("_", " about "), curl, [], signed=True),
        }
    errors = np.sqrt(np.mean(np.square(vectors("velocity_error")), axis=0))
    maps["diffusivity"] = made(values["diffusivity"], "diffusivity", "diffusivity", [])
    maps["uncertainty"] = made(errors, "error of the velocity", rate, [])
    links = np.where(np.isnan(errors[:1]), np.nan, grid.links)
    maps["coverage"] = made(links, "links in a cell", "", [])
    for k in range(len(record.motion.streams)) if len(record.motion.streams) > 1 else ():
        shares = values[f"stream_{k}_share"]
        arrows = [np.where(shares > 0.1, v, np.nan) for v in vectors(f"stream_{k}_velocity")[:2]]
        maps[f"stream {k}"] = Map(shares, f"share of stream {k}", SEQUENTIAL, 0.0, 1.0, arrows)
    return maps


def upper_limit(sizes: Matrix, grid: Grid) -> float:
    """The top of a scale, from the nodes that have enough links not to be wild."""
    solid = sizes[:, grid.links >= 0.5 * np.median(grid.links[grid.links > 0])]
    known = solid[np.isfinite(solid)]
    return float(np.quantile(known, 0.99)) if known.any() else 1.0


def draw_map(ax: Any, grid: Grid, shown: Map) -> Axes:
    """A map's first frame: as a line in one dimension, and by its middle slice in three."""
    names, axes = list(grid.axes), list(grid.axes.values())
    ax.set_xlabel(place_label(grid, names[0]))
    if len(axes) == 1:
        ax.plot(axes[0], shown.values[0])
        ax.set_ylabel(axis_label(shown.label))
        return ax
    middle = (0, ..., len(axes[2]) // 2) if len(axes) == 3 else (0, ...)
    limits = {"cmap": shown.colours, "vmin": shown.low, "vmax": shown.high}
    mesh = ax.pcolormesh(*axes[:2], shown.values[middle].T, rasterized=True, **limits)
    ax.set(facecolor=NO_DATA, ylabel=place_label(grid, names[1]), aspect=aspect_of(grid))
    ax.locator_params(nbins=5)
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes([1.03, 0, 0.045, 1]))
    bar.set_label(axis_label(shown.label), fontsize=9)
    bar.ax.tick_params(labelsize=8)
    bar.outline.set_visible(False)
    if shown.arrows:
        every = -(-max(map(len, axes[:2])) // _ARROWS)
        some = slice(every // 2, None, every)
        u, v = (component[middle][some, some].T for component in shown.arrows)
        if (longest := upper_limit(np.hypot(*shown.arrows), grid)) > 0:
            u, v = np.array([u, v]) / np.maximum(np.hypot(u, v) / longest, 1)
            scale = longest * len(axes[0]) / every / 1.1
            look = {"color": "white", "edgecolor": INK, "linewidth": 0.2, "pivot": "middle"}
            ax.quiver(axes[0][some], axes[1][some], u, v, scale=scale, width=0.006, **look)
    if len(axes) == 3:
        ax.set_title(f"{place_label(grid, names[2])} = {axes[2][middle[-1]]:.4g}", fontsize=9)
    return ax


def place_label(grid: Grid, name: str) -> str:
    """An axis's name with its unit, safe to draw."""
    unit = grid.units[name]
    return axis_label(name, unit and unit.replace("_", " "))


def aspect_of(grid: Grid) -> Any:
    """The length of a unit of the second axis over one of the first, except in a thin strip."""
    name, (x, y) = next(iter(grid.axes)), list(grid.axes.values())[:2]
    aspect = 1 / np.cos(np.radians(y.mean())) if grid.units[name] == "degrees_east" else 1.0
    return aspect if 0.1 < aspect * np.ptp(y) / np.ptp(x) < 10 else "auto"


def draw_steps(ax: Any, record: Record) -> None:
    """The sample of linked steps, by stream."""
    chart, names, streams = record.motion.chart, component_names(record), streams_of_sample(record)
    flat, steps = np.split(record.sample[:, :-1], 2, axis=1)
    steps = turned(chart.step_maps(chart.restore(flat)), steps)
    count = len(record.motion.streams)
    for k in range(count):
        own, look = steps[streams == k], {"color": PALETTE[k], "label": f"stream {k}"}
        if len(names) == 1:
            ax.hist(own[:, 0], 60, range=(steps.min(), steps.max()), alpha=0.7, **look)
        else:
            ax.scatter(*own.T[:2], s=4, linewidths=0, alpha=0.6, rasterized=True, **look)
    labels = [axis_label(f"step in {name}", record.units.step) for name in names]
    ax.set(xlabel=labels[0], ylabel=[*labels, "links"][1])
    if len(names) > 1:
        ax.set_aspect("equal", "datalim")
    if count > 1:
        ax.legend(frameon=False, markerscale=3, fontsize=9)
