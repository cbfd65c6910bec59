"""The report of `unpaired diffusion`."""

import numpy as np
import pandas as pd

from unpaired.diffusion.result import Diffusion, details_of
from unpaired.inference.estimates import p_text, quantities_of, quantity
from unpaired.report.diffusion import plots
from unpaired.report.diffusion.finding import as_text, population_table, switching_table, units_of
from unpaired.report.page import Page, highlight_estimate
from unpaired.report.style import fix_margins, new_figure

_MOST_SPANS = 4


def fill_diffusion_page(page: Page, result: Diffusion) -> None:
    """Add the key numbers, pictures and tables."""
    _highlights(page, result)
    if not result.populations.empty:
        _populations(page, result)
        _agreement(page, result)
        _fit(page, result)
        _instrument(page, result)
    page.section("The steps at each lag")
    page.table(_lag_table(result), "σ is the standard deviation of a step on each axis.")


def _highlights(page: Page, result: Diffusion) -> None:
    found, (length, time, unit) = quantities_of(result), units_of(result)
    if len(result.populations) < 2:
        highlight_estimate(page, "Diffusion coefficient", found["coefficient"], unit)
    else:
        for row in result.populations.itertuples():
            own = quantity(row.coefficient, row.coefficient_low, row.coefficient_high)
            highlight_estimate(page, f"D of {row.share:.0%}", own, unit)
    highlight_estimate(page, "Localization error", found["localization_error"], length)
    if found["half_life"].high < np.inf and not details_of(result).optics.time_lapse:
        highlight_estimate(page, "Half-life", found["half_life"], time)
    for row in result.populations.to_dict("records"):
        speed = length and time and f"{length}/{time}"
        for name, kind, its in (("radius", "confined", length), ("speed", "directed", speed)):
            if row["kind"] == kind:
                ends = quantity(row[name], row[f"{name}_low"], row[f"{name}_high"])
                highlight_estimate(page, name.capitalize(), ends, its)
    if found["residence_time"].high < np.inf:
        highlight_estimate(page, "Residence time", found["residence_time"], time)
    if result.anomalous:
        highlight_estimate(page, "Anomalous exponent", found["exponent"], None)


def _populations(page: Page, result: Diffusion) -> None:
    page.section("Populations and spectrum")
    figure, (ax,) = new_figure()
    plots.plot_populations(result, ax)
    page.figure(
        figure,
        "The spectrum assumes no number of populations. Its first bar holds all slower particles. "
        "A broad range of coefficients shows as several populations.",
    )
    page.table(population_table(result), "Estimates with 95% intervals.")
    if len(result.switching):
        page.table(switching_table(result), "The rates of switching between them.")
    if len(result.axes):
        page.table(as_text(result.axes, result), "Each axis alone.")
    if len(result.movies) > 1:
        page.section("Movies", "Each has the same number of populations, and its own estimates.")
        rows = min(len(result.movies), 40) + len(result.conditions)
        figure, (ax,) = new_figure(size=(6.4, 1.4 + 0.22 * rows))
        plots.plot_movies(result, ax)
        page.figure(figure, "The mean D with its 95% interval.")
        _groups(page, result.movies, result)
    if len(result.conditions):
        page.section("Conditions", "Intervals include the spread between a condition's movies.")
        _groups(page, result.conditions, result)


def _agreement(page: Page, result: Diffusion) -> None:
    if len(result.agreement):
        page.section(
            "Halves of the frames", "Each half is fitted alone, with the same populations."
        )
        verdicts = result.agreement["agree"].map({True: "yes", False: "no"})
        _groups(page, result.agreement.assign(agree=verdicts), result)


def _groups(page: Page, table: pd.DataFrame, result: Diffusion) -> None:
    page.table(as_text(table, result, r"\D*$"))
    if len(result.populations) > 1:
        page.table(as_text(table, result, r"coefficient_\d"), "The D of each population.")
        page.table(as_text(table, result, r"share_\d"), "Their shares.")


def _fit(page: Page, result: Diffusion) -> None:
    verdict = "fails" if result.misfit else "passes"
    if not result.misfit and result.fit_p_value < 0.01:
        verdict = "finds a departure too small to matter"
    page.section(
        "The fit from the first lag to the last",
        "A particle's steps stand out as an excess of pairs over chance. "
        f"The test of fit {verdict} ({p_text(result.fit_p_value)}).",
    )
    count, parts = len(details_of(result).spans), "its populations"
    if len(result.switching):
        parts = "the particles that kept each state or switched"
    spans = np.unique(np.linspace(0, count - 1, min(count, _MOST_SPANS)).round().astype(int))
    figure, axes = new_figure(len(spans), 2, size=(max(2.4 * len(spans), 4.8), 4.2))
    axes[0].get_gridspec().set_height_ratios([2.2, 1])
    fix_margins(figure)
    figure.subplots_adjust(hspace=0.2)
    for span, ax, below in zip(spans, axes, axes[len(spans) :], strict=False):
        plots.plot_span(result, span, ax, below)
    axes[0].set_ylabel("pairs per point and decade")
    axes[len(spans)].set_ylabel("residual / error")
    page.figure(
        figure,
        f"Above: pairs beyond chance, the fit (blue) and {parts}. Below: residuals, which should "
        "mostly lie in the band.",
    )


def _instrument(page: Page, result: Diffusion) -> None:
    if len(result.frozen):
        page.section("Hot pixels and frozen spots")
        page.table(result.frozen, "Each recurs at exactly one place, and was left out.")
    page.section("Spreading and bleaching")
    figure, (left, right) = new_figure(2)
    fix_margins(figure)
    plots.plot_msd(result, left)
    plots.plot_bleaching(result, right)
    page.figure(
        figure,
        "Left: about the drift, summed over the axes, for the particles that are seen again. "
        "Right: missed and false detections lower the curve; bleaching and focus make it fall.",
    )
    if not result.drift.iloc[:, 3:].to_numpy().any():
        page.section("Drift", "The particles share no motion beyond chance, so none is removed.")
        return
    page.section("Drift")
    figure, (ax,) = new_figure(size=(6.4, 3.2))
    plots.plot_drift(result, ax)
    page.figure(figure, "The motion that all particles share. It is removed from their steps.")


def _lag_table(result: Diffusion) -> pd.DataFrame:
    length, rows = units_of(result)[0], []
    for lag, law in result.laws.items():
        found = quantities_of(law)
        rows.append(
            {
                "lag": lag,
                "σ": found["sigma"].text(length),
                "mean step": found["drift"].text(length),
                "paired fraction": found["paired_fraction"].text(),
                "against no pairing": p_text(law.p_value),
            }
        )
    return pd.DataFrame(rows)
