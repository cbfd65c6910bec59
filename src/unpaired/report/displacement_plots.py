"""Plots of displacements, diffusion and colocalization. Each takes and returns Matplotlib axes."""

import numpy as np
from matplotlib.axes import Axes

from unpaired.displacement.colocalization import Colocalization
from unpaired.displacement.diffusion import Diffusion
from unpaired.displacement.law import LEVEL, DisplacementLaw
from unpaired.displacement.parametric import ParametricFit
from unpaired.geometry.spaces import Euclidean
from unpaired.report.canvas import Canvas, thinned
from unpaired.report.style import BLUE, GREY, INK, ORANGE, axes_or_new, axis_label, plain


def plot_displacements(
    law: DisplacementLaw, ax: Axes | None = None, *, unit: str | None = None
) -> Axes:
    """The density of all pairs by their distance from the drift, beside the fitted law."""
    ax, profile, power = axes_or_new(ax), law._profile, ("", "²", "³")[len(law.drift) - 1]
    ax.errorbar(
        profile["radius"],
        profile["observed"],
        profile["error"],
        fmt="o",
        color=INK,
        markersize=3,
        label="all pairs",
    )
    if found := law.p_value <= LEVEL:
        ax.plot(profile["radius"], profile["fitted"], color=BLUE, label="fitted law and chance")
    ax.plot(profile["radius"], profile["chance"], "--", color=GREY, label="chance alone")
    ax.set(
        xlabel=axis_label("distance from the mean step" if found else "distance", unit),
        ylabel=axis_label("pairs per source", unit and f"1/{unit}{power}"),
    )
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize=8)
    return ax


def plot_msd(diffusion: Diffusion, ax: Axes | None = None) -> Axes:
    """The mean squared displacement at each lag that determines it, with the fitted line."""
    ax, lags = axes_or_new(ax), diffusion.lags
    lags = lags[np.isfinite(lags["msd_high"])]
    ax.vlines(lags["time"], lags["msd_low"], lags["msd_high"], color=INK)
    ax.plot(
        lags["time"], lags["msd"], "o", color=INK, markersize=4, label="estimates, 95% intervals"
    )
    if len(lags):
        times, dimension = (
            np.array([0, lags["time"].max()]),
            len(next(iter(diffusion.laws.values())).drift),
        )
        line = 2 * dimension * (diffusion.coefficient * times + diffusion.localization_error**2)
        ax.plot(times, line, color=BLUE, label="free diffusion")
    ax.set(
        xlabel=axis_label("time", diffusion.time_unit),
        ylabel=axis_label("mean squared displacement", f"{diffusion.length_unit}²"),
    )
    ax.legend(frameon=False, fontsize=8)
    return ax


def plot_channels(
    result: Colocalization, ax: Axes | None = None, *, unit: str | None = None
) -> Axes:
    """The two channels of the first image, as they were fitted."""
    ax = axes_or_new(ax)
    canvas = Canvas.of(Euclidean(), result._view[0], None, unit)
    for points, colour, marker, name in zip(result._view, (BLUE, ORANGE), "o^", "AB", strict=True):
        if points.shape[1] == 1:
            ax.hist(points[:, 0], 60, color=colour, histtype="step", label=f"channel {name}")
            ax.set(xlabel=canvas.labels[0], ylabel="points")
        else:
            canvas.scatter(
                ax, thinned(points), color=colour, marker=marker, alpha=0.8, label=f"channel {name}"
            )
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_objective(
    result: ParametricFit, ax: Axes | None = None, *, parameter: str | None = None
) -> Axes:
    """The objective along one parameter, by default the first, with the estimate marked."""
    ax, name = axes_or_new(ax), parameter or result.curve["parameter"].iloc[0]
    result.interval(name)  # refuses an unknown name
    curve = result.curve[result.curve["parameter"] == name]
    ax.plot(curve["value"], curve["objective"], ".-", color=BLUE)
    ax.plot(getattr(result, name), result.objective, "o", color=INK)
    ax.set(xlabel=plain(name), ylabel="objective")
    return ax
