"""Plots of displacement laws and parametric fits. Each takes and returns Matplotlib axes."""

from matplotlib.axes import Axes

from unpaired.displacement.law import DisplacementLaw, profile_of
from unpaired.inference.sandwich import LEVEL
from unpaired.report.style import BLUE, GREY, INK, axes_or_new, axis_label, plain
from unpaired.transfer.parametric import ParametricFit


def plot_displacements(
    law: DisplacementLaw, ax: Axes | None = None, *, unit: str | None = None
) -> Axes:
    """The density of all pairs by their distance from the drift, beside the fitted law."""
    ax, profile, power = axes_or_new(ax), profile_of(law), ("", "²", "³")[len(law.drift) - 1]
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
