"""Plots of colocalization. Each takes and returns Matplotlib axes."""

import numpy as np
from matplotlib.axes import Axes

from unpaired.colocalization.result import Colocalization, view_of
from unpaired.displacement.law import profile_of
from unpaired.geometry.balls import ball_volumes
from unpaired.geometry.spaces import Euclidean
from unpaired.report.canvas import Canvas, thinned
from unpaired.report.style import BLUE, GREY, INK, ORANGE, axes_or_new, axis_label


def plot_channels(
    result: Colocalization, ax: Axes | None = None, *, unit: str | None = None
) -> Axes:
    """The two channels of the first image, as they were fitted."""
    ax = axes_or_new(ax)
    canvas = Canvas.of(Euclidean(), view_of(result)[0], None, unit)
    for points, colour, marker, name in zip(
        view_of(result), (BLUE, ORANGE), "o^", "AB", strict=True
    ):
        if points.shape[1] == 1:
            ax.hist(points[:, 0], 60, color=colour, histtype="step", label=f"channel {name}")
            ax.set(xlabel=canvas.labels[0], ylabel="points")
        else:
            canvas.scatter(
                ax, thinned(points), color=colour, marker=marker, alpha=0.8, label=f"channel {name}"
            )
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_close_up(result: Colocalization, ax: Axes, *, unit: str | None = None) -> Axes:
    """`plot_channels` about a typical point of A, as far as its neighbours reach."""
    a, half = view_of(result)[0], 1.5 * result.law.background_width
    centre = a[len(a) // 2]
    for points, colour, marker in zip(view_of(result), (BLUE, ORANGE), "o^", strict=True):
        near = thinned(points[np.abs(points - centre)[:, :2].max(axis=1) < half], 2000)
        ax.plot(*near.T[:2], marker, color=colour, markersize=5, fillstyle="none")
    ax.set(xlabel=axis_label("x", unit), ylabel=axis_label("y", unit), aspect="equal")
    ax.locator_params(nbins=4)
    return ax


def plot_distances(result: Colocalization, ax: Axes, *, unit: str | None = None) -> Axes:
    """The pairs in each bin of distance, in which every distance shows by its share."""
    profile, dimension = profile_of(result.law), len(result.offset)
    radii, half = profile["radius"], profile["radius"].iloc[0]
    volumes = ball_volumes(radii + half, dimension) - ball_volumes(radii - half, dimension)
    ax.bar(radii, profile["observed"] * volumes, 2 * half, color=GREY, alpha=0.4, label="all pairs")
    if len(result.distances):
        ax.plot(radii, profile["fitted"] * volumes, color=BLUE, label="partners and chance")
    ax.plot(radii, profile["chance"] * volumes, "--", color=INK, label="chance alone")
    ax.set(xlabel=axis_label("distance", unit), ylabel="pairs for each point of A")
    ax.legend(frameon=False, fontsize=8)
    return ax


def plot_residuals(result: Colocalization, ax: Axes, *, unit: str | None = None) -> Axes:
    """The pairs at each distance less what the fit expects, in standard errors."""
    profile = profile_of(result.law)
    # The root of a Poisson count, plus 3/8, has the standard error 1/2.
    seen, due = (
        np.sqrt(profile[name] / profile["one_pair"] + 3 / 8) for name in ("observed", "fitted")
    )
    ax.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    ax.plot(profile["radius"], 2 * (seen - due), "o", color=INK, markersize=3)
    ax.set(xlabel=axis_label("distance", unit), ylabel="observed less fitted (standard errors)")
    return ax
