"""Pictures by which to judge located spots."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from unpaired.reading.spots import Located
from unpaired.report.style import BLUE, GREY, ORANGE, PALETTE, new_figure, plain

_PHASE_BINS = 10


def spots_on_frames(located: Located, spots: pd.DataFrame) -> Figure:
    """Sample frames, with a circle of each spot's diameter."""
    count = len(located.previews)
    figure, axes = new_figure(count, size=(9.6, 3.5 if count == 3 else 4.9))
    for ax, (frame, image, (x, y)) in zip(axes, located.previews, strict=True):
        extent = (x - 0.5, x + image.shape[1] - 0.5, y + image.shape[0] - 0.5, y - 0.5)
        values = np.ma.masked_invalid(image.astype(float))
        low, high = np.percentile(values.compressed() if values.count() else 0, [0.1, 99.9])
        ax.imshow(values, "gray", vmin=low, vmax=high, extent=extent, interpolation="nearest")
        shown = spots[spots["frame"] == frame] if "frame" in spots else spots
        shown = shown[shown["x"].between(*extent[:2]) & shown["y"].between(*extent[:1:-1])]
        if "size" in shown:
            diameters = 4 * shown["size"].to_numpy()
            style = {"facecolors": "none", "edgecolors": ORANGE, "linewidths": 0.5}
            places = {"offsets": shown[["x", "y"]].to_numpy(), "offset_transform": ax.transData}
            ax.add_collection(
                EllipseCollection(diameters, diameters, 0, units="xy", **style | places)
            )
        else:
            ax.plot(shown["x"], shown["y"], "+", color=ORANGE, markersize=5)
        ax.set(xlim=extent[:2], ylim=extent[2:], xlabel="x (px)")
        ax.set_title(f"frame {frame}", fontsize=10)
    axes[0].set_ylabel("y (px)")
    return figure


def counts_over_time(located: Sequence[Located], counts: Sequence[np.ndarray]) -> Figure:
    """The number of spots in each frame, for each movie and channel."""
    figure, (ax,) = new_figure(size=(6.4, 3.0))
    for each, count in zip(located, counts, strict=True):
        ax.plot(each.frames, count, ".-" if len(count) < 50 else "-", lw=1, label=plain(each.name))
    if 1 < len(located) <= len(PALETTE):
        ax.legend(frameon=False, fontsize=8)
    ax.set(xlabel="frame", ylabel="spots", ylim=(0, 1.1 * max(count.max() for count in counts)))
    ax.locator_params(integer=True)
    return figure


def places_within_pixels(spots: pd.DataFrame) -> Figure:
    """Where in their pixels the spots lie, along x and along y."""
    figure, axes = new_figure(2, size=(9.6, 2.8), share=True)
    even = len(spots) / _PHASE_BINS
    for ax, axis in zip(axes, "xy", strict=True):
        ax.hist(spots[axis] - spots[axis].round(), _PHASE_BINS, range=(-0.5, 0.5), color=BLUE)
        ax.axhline(even, color=GREY, linestyle="--")
        ax.set_xlabel(f"{axis} from the pixel's centre (px)")
    axes[0].set_ylabel("spots")
    return figure


def histograms(spots: pd.DataFrame, labels: dict[str, str]) -> Figure:
    """A histogram of each column, without its most extreme values."""
    figure, axes = new_figure(len(labels), size=(9.6 if len(labels) > 1 else 6.4, 2.8))
    for ax, (name, label) in zip(axes, labels.items(), strict=True):
        values = spots[name].dropna()
        ax.hist(values, 40, range=(0, 1.2 * values.quantile(0.995)), color=BLUE)
        ax.set_xlabel(label)
    axes[0].set_ylabel("spots")
    return figure
