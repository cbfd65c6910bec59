"""The look of every plot. Nothing here changes Matplotlib's global settings.

def plot_steps(law, ax=None):
    ax = axes_or_new(ax)
    ax.set_xlabel(axis_label("step", unit))
    return ax

figure, (left, right) = new_figure(columns=2)    # for a report: no pyplot, no window
"""

import re
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, YELLOW = "#CC79A7", "#56B4E9", "#F0E442"
INK, GREY = "#1c2430", "#8a93a0"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, YELLOW, INK)
SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def plain(text: object) -> str:
    """Make a column or file name safe to draw: Matplotlib reads `$...$` as a formula."""
    return _CONTROL.sub(" ", str(text)).replace("$", r"\$")


def axis_label(name: object, unit: str | None = None) -> str:
    """Such as "x (µm)", safe to draw."""
    return plain(f"{name} ({unit})" if unit else name)


def new_figure(
    columns: int = 1,
    rows: int = 1,
    *,
    size: tuple[float, float] | None = None,
    projection: str | None = None,
    share: bool = False,
) -> tuple[Figure, list[Any]]:
    """A figure that pyplot does not know of, and its axes row by row. `size` is in inches."""
    size = size or (6.4 if columns == 1 else 9.6, (3.9 if columns < 3 else 3.1) * rows)
    figure = Figure(figsize=size, layout="constrained", facecolor="white")
    grid = figure.subplots(
        rows,
        columns,
        squeeze=False,
        sharex=share,
        sharey=share,
        subplot_kw={"projection": projection},
    )
    return figure, [_dress(ax) for ax in grid.flat]


def fix_margins(figure: Figure, below: float = 0.0) -> None:
    """Room for ordinary labels, and inches `below`. Matplotlib's layout is as slow as drawing."""
    width, height = figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        left=0.85 / width,
        right=1 - 0.3 / width,
        bottom=(0.55 + below) / height,
        top=1 - 0.3 / height,
        wspace=0.28,
    )


def axes_or_new(ax: Axes | None, projection: str | None = None) -> Any:
    """The caller's axes untouched, or new pyplot axes, which a notebook shows."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return _dress(pyplot.figure(layout="constrained").add_subplot(projection=projection))


def _dress(ax: Axes) -> Axes:
    ax.set_prop_cycle(color=PALETTE)
    ax.set_title("", y=1.0)  # or else every drawing measures the axes to place the title
    ax.tick_params(color=GREY, labelcolor=INK, labelsize=9)
    for side, spine in ax.spines.items():
        spine.set(color=GREY, visible=side not in ("top", "right"))
    return ax
