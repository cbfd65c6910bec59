"""Pictures of a flow's tracks."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from unpaired.flow.record import Record
from unpaired.geometry.spaces import Sphere
from unpaired.report.canvas import Canvas
from unpaired.report.style import BLUE, GREY, INK, ORANGE, PALETTE

_TRACKS, _POINTS_A_TRACK = 60, 300  # that one picture can show


def draw_probabilities(ax: Any, record: Record, max_gap: int | None) -> None:
    """How sure the links and the bridges are."""
    edges, bridges = np.linspace(0.25, 1, 31), record.tracks.bridges_within(max_gap)
    for name, joins, colour in (("links", record.links, BLUE), ("bridges", bridges, ORANGE)):
        if len(joins):
            counts = np.histogram(joins["probability"], edges)[0]
            ax.stairs(counts, edges, fill=True, color=colour, alpha=0.85, label=name)
    _count_axis(ax, "probability of being right", "joins")
    ax.legend(frameon=False, fontsize=9, loc="upper left")


def draw_lengths(ax: Any, record: Record, max_gap: int | None) -> None:
    """The number of points on tracks of each length, with the bridges and without."""
    whole, pieces = (np.bincount(record.tracks.particles(gap)) for gap in (max_gap, 0))
    edges = np.unique(np.linspace(0, whole.max(), 41).round()) + 0.5
    ax.stairs(np.histogram(whole, edges)[0], edges, fill=True, color=BLUE, label="tracks")
    if len(pieces) > len(whole):
        ax.stairs(
            np.histogram(pieces, edges)[0], edges, color=GREY, lw=1.5, label="without bridges"
        )
        ax.legend(frameon=False, fontsize=9, loc="upper right")
    _count_axis(ax, "points in a track", "tracks")
    ax.locator_params("x", integer=True)


def draw_tracks(ax: Any, record: Record, max_gap: int | None) -> None:
    """Random tracks, the longer the likelier, seen along z. On a line, time runs upwards."""
    particles, frames = record.tracks.particles(max_gap), record.table["frame"].to_numpy(float)
    linked = particles[record.links["source"]]
    chosen = np.random.default_rng(0).choice(linked, min(_TRACKS, len(linked)), replace=False)
    rows = np.flatnonzero(np.isin(particles, chosen))
    rows = rows[np.lexsort((frames[rows], particles[rows]))]
    rows = rows[
        np.arange(len(rows)) - np.searchsorted(particles[rows], particles[rows]) < _POINTS_A_TRACK
    ]
    space, places = record.motion.chart.space, record.table.iloc[rows][list(record.coordinates)]
    unit = None if isinstance(space, Sphere) else record.units.step
    canvas = Canvas.of(space, places.to_numpy(float), record.coordinates, unit)
    points = canvas.fold(places.to_numpy(float))
    # A step across the seam of a periodic axis is left out.
    drawn = np.isclose(canvas.steps(points[:-1], points[1:]), np.diff(points, axis=0)).all(axis=1)
    drawn &= np.diff(particles[rows]) == 0
    points = np.column_stack([points, frames[rows]])[:, :2]
    segments = np.stack([points[:-1], points[1:]], axis=1)
    bridged = np.diff(frames[rows]) > record.motion.lag
    colours = np.array(PALETTE[:6])[np.unique(particles[rows], return_inverse=True)[1][1:] % 6]
    own = drawn & ~bridged
    ax.add_collection(LineCollection(list(segments[own]), colors=colours[own], linewidths=1))
    gaps = list(segments[drawn & bridged])
    ax.add_collection(LineCollection(gaps, colors=INK, linewidths=1, linestyles="dotted"))
    ax.autoscale_view()
    ax.set(xlabel=canvas.labels[0], ylabel=[*canvas.labels, "frame"][1])
    if len(canvas.labels) > 1:
        ax.set_aspect("equal", "datalim")


def _count_axis(ax: Any, label: str, counted: str) -> None:
    """A log scale with plain labels: Matplotlib's own are formulas, which are slow to set."""
    ax.set(yscale="log", xlabel=label, ylabel=counted)
    ax.set_ylim(0.5, max(4 * ax.dataLim.y1, 20))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.minorticks_off()
