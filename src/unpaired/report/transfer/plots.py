"""Plots of a fitted operator. Each takes Matplotlib axes, or makes some, and returns them.

`names` and `unit` label the coordinates. Points in 3D are drawn in 3D on 3D axes, and otherwise
by their first two coordinates; of more than three, by the two that the fit resolves best.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from unpaired._errors import InputError
from unpaired._types import Matrix
from unpaired.report.canvas import Canvas, thinned
from unpaired.report.style import (
    BLUE,
    DIVERGING,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    SEQUENTIAL,
    axes_or_new,
    axis_label,
)
from unpaired.report.transfer.view import RankedCanvas, canvas_of
from unpaired.transfer.operator.model import Marginal, Model
from unpaired.transfer.operator.sets import Sets, model_of
from unpaired.transfer.operator.transfer_operator import TransferOperator, parts_of
from unpaired.transfer.validation.bootstrap import Uncertainty

Names = Sequence[str] | None

NO_MEAN_STEP = (
    "Particles from one place spread further than they move together, so no mean step is shown."
)
_ARROWS, _DRAWS = 400, 100
_TOGETHER = 0.12  # a spread under this share of the distance across the data
_FEW_PLACES = 0.15  # a smaller share of them would show only the edges


def plot_sets(
    sets: Sets,
    points: ArrayLike,
    ax: Axes | None = None,
    *,
    side: str = "source",
    names: Names = None,
    unit: str | None = None,
) -> Axes:
    """Points of the "source" or the "target" side, coloured by their set."""
    ax, (shown, canvas) = axes_or_new(ax), _view(_side(model_of(sets), side), points, names, unit)
    labels = getattr(sets, f"label_{side}")(shown)
    colours = np.array(PALETTE)[np.arange(len(sets)) % len(PALETTE)]
    if shown.shape[1] == 1:
        folded = canvas.fold(shown)[:, 0]
        ax.hist(
            [folded[labels == k] for k in range(len(sets))], 60, stacked=True, color=list(colours)
        )
        ax.set(xlabel=canvas.labels[0], ylabel="points")
    else:
        canvas.scatter(ax, shown, c=colours[labels])
    ax.set_title("Before" if side == "source" else "After", fontsize=10)
    return ax


def plot_singular_function(
    operator: TransferOperator,
    points: ArrayLike,
    ax: Axes | None = None,
    *,
    mode: int = 2,
    side: str = "source",
    names: Names = None,
    unit: str | None = None,
) -> Axes:
    """A singular function at some points. Mode 1 is the constant."""
    ax, (shown, canvas) = (
        axes_or_new(ax),
        _view(_side(parts_of(operator).model, side), points, names, unit),
    )
    values = getattr(operator, f"{side}_singular_functions")(shown, mode)[:, -1]
    limit = np.quantile(np.abs(values), 0.99) + 1e-12
    _field(ax, canvas, shown, values, cmap=DIVERGING, vmin=-limit, vmax=limit)
    when = "before" if side == "source" else "after"
    ax.set_title(f"Mode {mode} ({operator.singular_values(mode)[-1]:.3f}), {when}", fontsize=10)
    return ax


def plot_stationary_density(
    operator: TransferOperator,
    points: ArrayLike,
    ax: Axes | None = None,
    *,
    names: Names = None,
    unit: str | None = None,
) -> Axes:
    """The stationary density relative to the targets, at some points."""
    ax, (shown, canvas) = (
        axes_or_new(ax),
        _view(parts_of(operator).model.target, points, names, unit),
    )
    _field(ax, canvas, shown, operator.stationary_density(shown), cmap=SEQUENTIAL)
    ax.set_title("Stationary density over the data's", fontsize=10)
    return ax


def telling_steps(operator: TransferOperator) -> tuple[Matrix, Matrix]:
    """Some places and their mean steps: the local law's if the fit started from it.

    Otherwise a place counts only if its particles stay close together and move further than they
    spread. Where they mix widely, the mean merely points at the middle of the region.
    """
    model = parts_of(operator).model
    if model.crossing is None:
        raise InputError(
            "the two sides lie in different spaces, so there is no flow. Use plot_sets."
        )
    anchors, targets = operator.anchors
    some = slice(None, None, len(anchors) // _ARROWS + 1)
    starts, canvas = _view(model.source, anchors[some], None, None)
    if model.mean_steps is not None:
        return starts, model.mean_steps[some]
    repeated = np.repeat(starts, _DRAWS, axis=0)
    steps = canvas.steps(repeated, operator.sample(repeated)).reshape(len(starts), _DRAWS, -1)
    means = steps.mean(axis=1)
    whole = (
        np.square(canvas.steps(targets, np.roll(targets, len(targets) // 2, axis=0))).mean(axis=0)
        + 1e-300
    )
    spread, length = (steps.var(axis=1) / whole).sum(axis=1), (means**2 / whole).sum(axis=1)
    telling = (spread < _TOGETHER**2 * len(whole)) & (length > spread)
    telling &= telling.mean() >= _FEW_PLACES
    return starts[telling], means[telling]


def plot_flow(
    operator: TransferOperator,
    ax: Axes | None = None,
    *,
    names: Names = None,
    unit: str | None = None,
) -> Axes:
    """The mean step, where it tells something. Arrows are scaled to fit, and coloured by length."""
    ax, (starts, steps) = axes_or_new(ax), telling_steps(operator)
    canvas = _view(parts_of(operator).model.source, operator.anchors[0], names, unit)[1]
    if len(starts) == 0:
        ax.text(0.5, 0.5, NO_MEAN_STEP, ha="center", va="center", wrap=True, transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    at, steps = canvas.fold(starts), steps[:, canvas.order]
    if starts.shape[1] == 1:
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.plot(at, steps, "o", color=BLUE, markersize=4)
        ax.set_ylabel(axis_label("mean step", unit))
    else:
        lengths = np.linalg.norm(steps, axis=1)
        scale = (
            np.quantile(lengths, 0.9)
            * np.sqrt(min(len(operator.anchors[0]), _ARROWS))
            / (
                1.3 * np.sqrt(np.ptp(canvas.fold(operator.anchors[0])[:, :2], axis=0).prod())
                + 1e-300
            )
        )
        arrows = ax.quiver(
            *at.T[:2],
            *steps.T[:2],
            lengths,
            cmap=SEQUENTIAL,
            angles="xy",
            scale_units="xy",
            scale=scale + 1e-12,
        )
        ax.figure.colorbar(arrows, ax=ax, shrink=0.8, label=axis_label("mean step", unit))
    canvas.frame(ax)
    return ax


def plot_spectrum(
    operator: TransferOperator, ax: Axes | None = None, *, uncertainty: Uncertainty | None = None
) -> Axes:
    """The leading singular values and eigenvalue moduli, with 95% intervals if given."""
    ax, modes = axes_or_new(ax), np.arange(1, 9)
    series = [
        ("singular_values", "singular values", "o", BLUE, -0.1),
        ("eigenvalues", "|eigenvalues|", "s", ORANGE, 0.1),
    ]
    for method, label, marker, colour, shift in series[
        : 1 + (parts_of(operator).model.crossing is not None)
    ]:
        ax.plot(
            modes + shift,
            np.abs(getattr(operator, method)(8)),
            marker,
            color=colour,
            label=label,
            markersize=4,
        )
        if uncertainty is not None:
            ax.vlines(modes + shift, *getattr(uncertainty, method)(8).T, color=colour)
    ax.set(xlabel="mode", ylabel="value", ylim=(0, 1.04))
    ax.legend(frameon=False, loc="lower left")
    return ax


def plot_selection(
    operator: TransferOperator, ax: Axes | None = None, *, unit: str | None = None
) -> Axes:
    """The best held-out score at each ε, for each likelihood and start."""
    ax, trials = axes_or_new(ax), operator.selection
    if trials.empty:
        raise InputError("this fit chose nothing by held-out likelihood. Leave epsilon at 'auto'.")
    for (likelihood, start), tried in trials.groupby(["likelihood", "start"]):
        best = tried.loc[tried.groupby("epsilon")["score"].idxmax()]
        ax.errorbar(
            best["epsilon"],
            best["score"],
            best["error"],
            marker="o",
            markersize=3,
            label=f"{likelihood}, {start} start",
        )
    chosen = trials[trials["chosen"]]
    ax.plot(
        chosen["epsilon"],
        chosen["score"],
        "o",
        color=INK,
        fillstyle="none",
        markersize=11,
        label="chosen",
    )
    ax.set(
        xscale="log", xlabel=axis_label("ε", unit and f"{unit}²"), ylabel="held-out score per point"
    )
    ax.legend(frameon=False, fontsize=8)
    return ax


def plot_convergence(operator: TransferOperator, ax: Axes | None = None) -> Axes:
    """The objective at each step."""
    ax = axes_or_new(ax)
    ax.plot(operator.history, color=BLUE)
    ax.set(xlabel="step", ylabel="objective")
    return ax


def plot_timescales(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The result of `implied_timescales`. Timescales in the grey area are shorter than the lag."""
    ax, lags = axes_or_new(ax), np.unique(table["lag"])
    for mode, rows in table.groupby("mode"):
        ax.plot(rows["lag"], rows["timescale"], "o-", label=f"mode {mode}")
    ax.fill_between(lags, 0, lags, color=GREY, alpha=0.2, linewidth=0)
    return _by_lag(ax, "implied timescale (frames)")


def plot_chapman_kolmogorov(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The result of `chapman_kolmogorov`: lines are predicted, and points estimated."""
    ax = axes_or_new(ax)
    for number, rows in table.groupby("set"):
        (line,) = ax.plot(rows["lag"], rows["predicted"], label=f"set {number}")
        ax.plot(rows["lag"], rows["estimated"], "o", color=line.get_color())
    return _by_lag(ax, "chance of being in the set again")


def _by_lag(ax: Axes, label: str) -> Axes:
    ax.set(xlabel="lag (frames)", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize=8)
    return ax


def _side(model: Model, side: str) -> Marginal:
    if side not in ("source", "target"):
        raise InputError(f"side is {side!r}. Use 'source' or 'target'.")
    return model.source if side == "source" else model.target


def _view(
    side: Marginal, points: ArrayLike, names: Names, unit: str | None
) -> tuple[Matrix, RankedCanvas]:
    return thinned(side.check(points)), canvas_of(side, names, unit)


def _field(ax: Any, canvas: Canvas, points: Matrix, values: Matrix, **colours: Any) -> None:
    if points.shape[1] == 1:
        ax.plot(canvas.fold(points), values, ".", color=BLUE, markersize=2, rasterized=True)
        ax.set(xlabel=canvas.labels[0], ylabel="value")
    else:
        ax.figure.colorbar(
            canvas.scatter(ax, points, c=values, **colours),
            ax=ax,
            shrink=0.7,
            pad=0.1 if ax.name == "3d" else 0.03,
        )
