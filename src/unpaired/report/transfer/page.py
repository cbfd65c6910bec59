"""The report of `unpaired fit` and `unpaired demo`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from unpaired._digits import interval_text
from unpaired.inference.estimates import quantity
from unpaired.report.canvas import thinned
from unpaired.report.page import Page, highlight_estimate
from unpaired.report.style import PALETTE
from unpaired.report.transfer import plots
from unpaired.report.transfer.explorer import add_explorer
from unpaired.report.transfer.view import canvas_of, framed_figure
from unpaired.transfer.analysis import Analysis
from unpaired.transfer.operator.transfer_operator import parts_of

_DOTS = 6000  # fill a map of half the page, and still show a state of 0.2%


def sets_figure(analysis: Analysis, names: Sequence[str], unit: str | None) -> Figure:
    """The coherent sets before and after."""
    figure, axes = _pair_of_maps(analysis, legend=True)
    for ax, (side, points) in zip(axes, _sides(analysis), strict=True):
        plots.plot_sets(analysis.sets, points, ax, side=side, names=names, unit=unit)
    keys = [
        Patch(color=PALETTE[k % len(PALETTE)], label=f"set {k}") for k in range(len(analysis.sets))
    ]
    figure.legend(handles=keys, loc="lower center", ncols=min(len(keys), 8), frameon=False)
    return figure


def fill_fit_page(page: Page, analysis: Analysis, names: Sequence[str], unit: str | None) -> bytes:
    """Add the key numbers, pictures and tables of an analysis. Returns the sets' picture."""
    operator, labels = analysis.operator, dict[str, Any](names=names, unit=unit)
    if analysis.found_structure:
        _highlights(page, analysis)
    shown = " Only the two coordinates that matter most are drawn." * (len(names) > 3)
    page.section(
        "Coherent sets", "Particles that start in a set mostly end in the set of the same colour."
    )
    picture = page.figure(
        sets_figure(analysis, names, unit), "Points of all batches, by set." + shown
    )
    page.table(
        analysis.sets.to_frame(), "Coherence is the chance that a particle stays with its set."
    )

    page.section("Where particles go")
    add_explorer(page, operator, analysis.batches, names, unit)
    _mean_flow(page, analysis, labels)

    page.section(
        "Spectrum",
        "Values near 1 belong to patterns that survive a lag. A gap suggests a number of sets.",
    )
    figure, (ax,) = framed_figure(1, (6.4, 3.9))
    plots.plot_spectrum(operator, ax, uncertainty=analysis.uncertainty)
    page.figure(
        figure,
        "Bars are 95% intervals." if analysis.uncertainty else "No intervals were computed.",
    )
    page.table(
        _with_intervals(analysis.spectrum()),
        f"Timescales are in {'frames' if operator.lag else 'lags'}, eigenvalues by modulus and "
        "angle (degrees).",
    )
    for mode in (2, 3):
        figure, axes = _pair_of_maps(analysis)
        for ax, (side, points) in zip(axes, _sides(analysis), strict=True):
            plots.plot_singular_function(operator, points, ax, mode=mode, side=side, **labels)
        page.figure(
            figure,
            f"Singular function {mode}: the pattern on the left turns into that on the right.",
        )

    _markov(page, analysis, labels)
    page.section(
        "The choice of ε, and convergence",
        " ".join(operator.summary().split("\nWarning")[0].splitlines()[1:]),
    )
    figure, axes = framed_figure(
        *((1, (6.4, 3.9)) if operator.selection.empty else (2, (9.6, 3.9)))
    )
    if not operator.selection.empty:
        plots.plot_selection(operator, axes[0], unit=unit)
    plots.plot_convergence(operator, axes[-1])
    page.figure(
        figure,
        "Lower objectives fit the data better."
        + " No dependence scores 0. The objective jumps where ε is halved." * (len(axes) - 1),
    )
    return picture.result()


def _with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """Each value and its interval in one cell, with the digits that they support."""
    table = table.copy()
    for name in [name for name in table if f"{name}_low" in table]:
        rows = zip(table[name], table.pop(f"{name}_low"), table.pop(f"{name}_high"), strict=True)
        table[name] = [interval_text(*row) if row[1] < row[2] else f"{row[0]:.3g}" for row in rows]
    if "eigenvalue_angle" in table:
        table["eigenvalue_angle"] = table["eigenvalue_angle"].round()
    return table.rename(columns=lambda name: name.replace("_", " "))


def _mean_flow(page: Page, analysis: Analysis, labels: dict[str, Any]) -> None:
    operator = analysis.operator
    if len(plots.telling_steps(operator)[0]) == 0:
        return
    figure, (ax,) = framed_figure(1, (8, min(2 * _height(analysis) - 1, 5)))
    plots.plot_flow(operator, ax, **labels)
    caption = "The mean step over one lag, where particles move further than they spread."
    if parts_of(operator).model.mean_steps is not None:
        caption = "The mean step over one lag, from the local law; unpaired flow shows each stream."
    elif any(operator.unmatched_share):
        caption += " At open edges, a particle that leaves may be paired with one that enters."
    page.figure(figure, caption + " Arrows are scaled to fit.")


def _highlights(page: Page, analysis: Analysis) -> None:
    operator, errors = analysis.operator, analysis.uncertainty
    page.highlight(
        "Coherent sets",
        str(len(analysis.sets)),
        f"least coherence {analysis.sets.coherence.min():.0%}",
    )
    unit = "frames" if operator.lag else "lags"
    value, time = operator.singular_values(2)[1], operator.timescales(1)[0]
    if errors is None:
        page.highlight("Second singular value", f"{value:.3f}")
        page.highlight("Slowest timescale", f"{time:.3g} {unit}")
        return
    highlight_estimate(
        page, "Second singular value", quantity(value, *errors.singular_values(2)[1]), ""
    )
    highlight_estimate(page, "Slowest timescale", quantity(time, *errors.timescales(1)[0]), unit)


def _markov(page: Page, analysis: Analysis, labels: dict[str, Any]) -> None:
    operator, points = analysis.operator, thinned(analysis.batches.targets, _DOTS)
    page.section(
        "As a Markov model",
        "These assume that the same law repeats at every lag, in a closed system.",
    )
    figure, (left, right) = _pair_of_maps(analysis)
    plots.plot_sets(operator.metastable_sets(len(analysis.sets)), points, left, **labels).set_title(
        "Metastable sets", fontsize=10
    )
    plots.plot_stationary_density(operator, points, right, **labels)
    page.figure(
        figure,
        "Metastable sets stay in place. A stationary density near 1 means that the data is in "
        "equilibrium.",
    )
    if analysis.timescales is not None and analysis.chapman_kolmogorov is not None:
        figure, (left, right) = framed_figure(2, (9.6, 3.9))
        plots.plot_timescales(analysis.timescales, left)
        plots.plot_chapman_kolmogorov(analysis.chapman_kolmogorov, right)
        page.figure(
            figure,
            "For Markovian motion the timescales level off, and the estimates (points) meet the "
            "predictions (lines).",
        )


def _sides(analysis: Analysis) -> list[tuple[str, Any]]:
    sources, targets = analysis.batches.sources, analysis.batches.targets
    return [("source", thinned(sources, _DOTS)), ("target", thinned(targets, _DOTS))]


def _height(analysis: Analysis) -> float:
    """Inches for a map of half the page's width."""
    side = parts_of(analysis.operator).model.source
    spans = np.ptp(canvas_of(side, None, None).fold(side.kernel.anchors), axis=0) + 1e-300
    return {1: 3.0, 3: 4.2}.get(len(spans)) or float(
        np.clip(1.1 + 3.6 * spans[1] / spans[0], 2.2, 4.6)
    )


def _pair_of_maps(analysis: Analysis, legend: bool = False) -> tuple[Figure, list[Any]]:
    size, solid = (9.6, _height(analysis) + 0.4 * legend), analysis.batches.sources.shape[1] == 3
    return framed_figure(2, size, solid=solid, legend=legend)
