"""Plots of diffusion. Each takes and returns Matplotlib axes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from unpaired.diffusion.result import Diffusion, details_of
from unpaired.report.diffusion.finding import units_of
from unpaired.report.style import BLUE, GREY, INK, PALETTE, SKY, axes_or_new, axis_label, plain

_MOST_MOVIES = 40


def plot_msd(diffusion: Diffusion, ax: Axes | None = None) -> Axes:
    """The mean squared displacement at each lag that determines it, with the fitted line."""
    ax, length = axes_or_new(ax), units_of(diffusion)[0]
    _by_time(diffusion, ax, "msd")
    ax.set(ylabel=axis_label("mean squared displacement", length and f"{length}²"))
    return ax


def plot_bleaching(diffusion: Diffusion, ax: Axes) -> Axes:
    """The share of the points whose particle is seen again, by time."""
    _by_time(diffusion, ax, "seen")
    ax.set(ylabel="share seen again")
    return ax


def _by_time(diffusion: Diffusion, ax: Axes, name: str) -> None:
    spans = details_of(diffusion).spans
    ax.set(xlabel=axis_label("time", units_of(diffusion)[1]))
    if spans.empty:
        return
    spans = spans.sort_values("time")
    ax.plot(spans["time"], spans[f"{name}_fitted"], color=BLUE, label="fit over all lags")
    top = 1.5 * spans[f"{name}_fitted"].max()
    ax.vlines(spans["time"], spans[f"{name}_low"], spans[f"{name}_high"].clip(upper=top), color=INK)
    ax.plot(spans["time"], spans[name], "o", color=INK, markersize=4, label="each lag, 95%")
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, fontsize=8, loc="lower right")


def plot_populations(diffusion: Diffusion, ax: Axes) -> Axes:
    """The spectrum of D, with each population's D and share."""
    grid, shares = (diffusion.spectrum[name].to_numpy() for name in ("coefficient", "share"))
    ratio = np.sqrt(grid[1] / grid[0]) if len(grid) > 1 else 1.1
    edges = np.r_[grid / ratio, grid[-1] * ratio]
    ax.stairs(100 * shares, edges, fill=True, color=SKY, label="spectrum")
    for number, row in enumerate(diffusion.populations.itertuples()):
        at, low, high = np.clip(
            [row.coefficient, row.coefficient_low, row.coefficient_high], grid[0], None
        )
        label = "populations, 95%" if number == 0 else None
        ax.plot(at, 100 * row.share, "o", color=INK, markersize=5, label=label)
        ax.hlines(100 * row.share, low, min(high, edges[-1]), color=INK)
        ax.vlines(at, 100 * row.share_low, 100 * row.share_high, color=INK)
    ax.set(xscale="log", xlabel=axis_label("D", units_of(diffusion)[2]), ylabel="share (%)")
    _plain_decades(ax)
    ax.legend(frameon=False, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def plot_span(diffusion: Diffusion, span: int, ax: Axes, below: Axes) -> Axes:
    """The pairs beyond chance at one lag beside the fit, and `below` their residuals."""
    details = details_of(diffusion)
    rings, (lag, time) = details.rings, details.spans.loc[span, ["lag", "time"]]
    visible = rings["radius"][rings["fitted"] > 0.004 * rings["fitted"].max()]
    rings = rings[
        (rings["span"] == span) & rings["radius"].between(visible.min(), 1.3 * visible.max())
    ]
    radius, (length, unit, _) = rings["radius"], units_of(diffusion)
    ax.errorbar(radius, rings["excess"], rings["error"], fmt="o", color=INK, markersize=2, lw=0.7)
    parts = rings.filter(like="population_")
    for colour, name in zip(PALETTE[1:], parts if parts.shape[1] > 1 else [], strict=False):
        ax.plot(radius, rings[name], color=colour, lw=1)
    ax.plot(radius, rings["fitted"], color=BLUE)
    when = "" if unit == "frame" else plain(f" ({time:.3g}{f' {unit}' if unit else ''})")
    ax.set_title(f"lag {lag:.0f}{when}", fontsize=10)
    ax.set(xscale="log", ylim=np.array([-0.15, 1.25]) * details.rings["fitted"].max())
    below.axhspan(-2, 2, color=GREY, alpha=0.2, lw=0)
    below.plot([radius.min()] * 2, [-4, 4], alpha=0)  # so that small residuals look small
    below.plot(radius, (rings["excess"] - rings["fitted"]) / rings["error"], ".", color=INK)
    below.set(xscale="log", xlim=ax.get_xlim(), xlabel=axis_label("distance", length))
    _plain_decades(ax)
    _plain_decades(below)
    return ax


def _plain_decades(ax: Axes) -> None:
    """Plain numbers on a log axis. Minor ticks and typeset powers would take most of the time."""
    low, high = ax.get_xlim()
    if high < 30 * low:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def plot_drift(diffusion: Diffusion, ax: Axes) -> Axes:
    """The stage's place on each axis by frame, a line for each movie."""
    movies = list(diffusion.drift.groupby("movie", sort=False))[:_MOST_MOVIES]
    for number, (_, movie) in enumerate(movies):
        for place, colour in zip(range(3, movie.shape[1]), PALETTE, strict=False):
            label = plain(movie.columns[place]) if number == 0 else None
            ax.plot(movie.iloc[:, 1], movie.iloc[:, place], color=colour, label=label)
    ax.set(xlabel="frame", ylabel=axis_label("drift", units_of(diffusion)[0]))
    ax.legend(frameon=False, fontsize=8)
    return ax


def plot_movies(diffusion: Diffusion, ax: Axes) -> Axes:
    """The mean D of each movie and condition, beside that of all."""
    parts = [diffusion.movies.head(_MOST_MOVIES).rename(columns={"movie": "name"})]
    if len(diffusion.conditions):
        parts.append(diffusion.conditions.assign(name=diffusion.conditions["condition"]))
    rows = pd.concat(parts, ignore_index=True)
    kinds = pd.factorize(rows["condition"])[0] if "condition" in rows else np.zeros(len(rows), int)
    low, high = diffusion.interval("coefficient")
    ax.axvspan(low, high, color=GREY, alpha=0.2, lw=0, label="all movies, 95%")
    for place, row in enumerate(rows.itertuples()):
        if row.coefficient_high < np.inf:
            colour, marker = PALETTE[kinds[place] % len(PALETTE)], "oD"[place >= len(parts[0])]
            ax.hlines(place, row.coefficient_low, row.coefficient_high, color=colour)
            ax.plot(row.coefficient, place, marker, color=colour, markersize=5)
    ax.set_yticks(range(len(rows)), [plain(name)[-30:] for name in rows["name"]])
    ax.set(xlabel=axis_label("mean D", units_of(diffusion)[2]), ylim=(len(rows) - 0.5, -0.5))
    ax.set_xlim(0, min(ax.get_xlim()[1], 4 * rows["coefficient"].max()) or None)
    ax.legend(frameon=False, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
