"""The report of `unpaired flow`."""

from importlib import resources
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from unpaired._types import Matrix
from unpaired.flow.findings import short, speed_text, typical
from unpaired.flow.gridding import Grid, grid_of, spread_frames
from unpaired.flow.record import Record
from unpaired.report.flow import plots, track_plots
from unpaired.report.page import Page
from unpaired.report.style import new_figure

_VIEWER_NODES, _VIEWER_FRAMES = (200, 1200, 3000), (200, 61, 21)  # by dimension: under 1 MB
_LEVELS = 90
_MAP_WIDTH, _MARGINS = 3.1, (0.8, 0.55, 0.28)  # in inches; to the left, below and above
_VIEWER = """<div style="display:flex;flex-wrap:wrap;gap:8px 28px;margin-bottom:8px">
<label>Show <select></select></label>
<label><input type="range" name="frame" aria-label="frame"> <output></output></label>
<label><input type="range" name="slice" aria-label="slice"> <output></output></label>
</div><canvas></canvas>"""


def field_figure(record: Record, grid: Grid, names: list[str]) -> Figure:
    """Maps of a grid's first frame, two in a row."""
    maps, axes = plots.maps_of(record, grid), list(grid.axes.values())
    names = [name for name in names if name in maps]
    height = 2.2
    if len(axes) > 1 and (aspect := plots.aspect_of(grid)) != "auto":
        height = float(np.clip(_MAP_WIDTH * aspect * np.ptp(axes[1]) / np.ptp(axes[0]), 1.3, 3.8))
    figure, panels = _panels(len(names), _MAP_WIDTH, height)
    for ax, name in zip(panels, names, strict=True):
        plots.draw_map(ax, grid, maps[name])
    return figure


def _panels(count: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    """Axes of this size in inches, two in a row. A layout engine would draw everything twice."""
    rows, (left, below, above) = -(-count // 2), _MARGINS
    size = np.array([9.6, rows * (below + height + above)])
    figure, panels = new_figure(2, rows, size=tuple(size))
    figure.set_layout_engine(None)
    for number, ax in enumerate(panels):
        corner = left + number % 2 * size[0] / 2, below + (rows - 1 - number // 2) * size[1] / rows
        ax.set_position([*corner / size, *(width, height) / size])
        ax.set_visible(number < count)
    return figure, panels[:count]


def fill_flow_page(
    page: Page, record: Record, max_gap: int | None = None, usual: Grid | None = None
) -> bytes:
    """Add the key numbers and pictures. Returns the main picture, as a PNG.

    `usual` is the record's default grid, if that is at hand.
    """
    motion, units, found, dimension = (
        record.motion,
        record.units,
        typical(record),
        len(record.coordinates),
    )
    page.highlight(
        "Typical speed",
        speed_text(found, units.per_time()),
        f"standard error {short(found.speed_error)}",
    )
    page.highlight(
        "Typical diffusivity",
        f"{short(found.diffusivity)} {units.per_time('²')}",
        "with the localization error",
    )
    bridges = len(record.tracks.bridges_within(max_gap))
    page.highlight(
        "Links",
        f"{len(record.links):,}",
        f"{record.links['probability'].mean():.1%} should be right"
        + f"; and {bridges:,} bridges" * (bridges > 0),
    )
    page.highlight(
        "Not seen again", f"{record.facts.unmatched_share[0]:.1%}", "left, undetected or ghosts"
    )

    grid = usual if usual is not None and usual.frames == [None] else grid_of(record, [None])
    where = " The middle slice is shown." * (dimension == 3)
    where += (
        " No link starts near the grey places."
        if np.isnan(grid.values["diffusivity"]).any()
        else ""
    )
    averaged = " Both are averaged over time." * motion.changes
    page.section(
        "The flow", "Velocity is the mean step from a place, divided by the time it takes."
    )
    cancels = " Opposing streams cancel in it." * (len(motion.streams) > 1)
    main = page.figure(
        field_figure(record, grid, ["velocity", "vorticity"]),
        f"The mean over all particles.{cancels} Arrows are scaled to fit.{averaged}{where}",
    )
    if motion.changes or dimension == 3:
        _add_viewer(page, record, usual)
    if len(motion.streams) > 1:
        page.section("Streams", "A place has more than one kind of step.")
        streams = [f"stream {k}" for k in range(len(motion.streams))]
        page.figure(
            field_figure(record, grid, streams),
            "Each stream's share of the particles, and its velocity where it has a tenth of them.",
        )
    if record.facts.rivals:
        page.section(
            "Other motions that were tried",
            "Each was fitted to the same frames. One that is behind by over two standard errors "
            "has lost. Any other is named in a warning, and the errors of the field allow for it.",
        )
        for sentence in record.facts.rivals:
            page.paragraph(sentence)
    page.section("Diffusivity, uncertainty and coverage")
    page.figure(
        field_figure(record, grid, ["diffusivity", "uncertainty", "coverage"]),
        "Diffusivity is a step's variance on one axis within its stream, over twice the time. It "
        "includes the localization error, and any motion too fine for the field. The error is one "
        f"standard error of a component{' of the time average' * motion.changes}.{where}",
    )
    page.section("Links and tracks")
    figure, (steps, sureness, paths, lengths) = _panels(4, 3.85, 2.8)
    plots.draw_steps(steps, record)
    track_plots.draw_probabilities(sureness, record, max_gap)
    track_plots.draw_tracks(paths, record, max_gap)
    track_plots.draw_lengths(lengths, record, max_gap)
    page.figure(
        figure,
        "Above: a sample of the linked steps, and how sure the links and bridges are. Below: some "
        "tracks, with a black dotted line where one bridges missed detections, and how many points "
        "the tracks have.",
    )
    return main.result()


def _add_viewer(page: Page, record: Record, grid: Grid | None) -> None:
    """Maps with sliders through time and depth."""
    motion, kind = record.motion, len(record.coordinates) - 1
    frames = spread_frames(motion, _VIEWER_FRAMES[kind]) if motion.changes else [None]
    if grid is None or 2 * len(grid.frames) < len(frames):
        grid = grid_of(record, frames, _VIEWER_NODES[kind])
    maps, shown = plots.maps_of(record, grid), []
    for name, own in maps.items():
        longest = (
            own.arrows and plots.upper_limit(np.linalg.norm(own.arrows, axis=0), grid)
        ) or 1.0
        shown.append(
            {
                "name": name,
                "label": own.label,
                "range": [own.low, own.high],
                "colours": colormaps[own.colours](np.linspace(0, 1, _LEVELS + 1), bytes=True)[
                    :, :3
                ],
                "levels": _levels((own.values - own.low) / (own.high - own.low)),
                "arrows": [_levels((1 + component / longest) / 2) for component in own.arrows],
            }
        )
    aspect = plots.aspect_of(grid) if kind else "auto"
    data = {
        "axes": [{"name": name, "ticks": ticks} for name, ticks in grid.axes.items()],
        "aspect": None if aspect == "auto" else aspect,
        "frames": grid.frames,
        "maps": shown,
        "empty": plots.NO_DATA,
    }
    script = resources.files("unpaired.report.flow").joinpath("viewer.js").read_text("utf-8")
    page.interactive(_VIEWER, script, data, "Choose a quantity, and move the sliders.")


def _levels(shares: Matrix) -> str:
    """Shares from 0 to 1 as one character each, from "$" on, and "#" for no data."""
    levels = np.nan_to_num(np.rint(shares.clip(0, 1) * _LEVELS), nan=-1)
    return (levels + ord("$")).astype(np.uint8).tobytes().decode()
