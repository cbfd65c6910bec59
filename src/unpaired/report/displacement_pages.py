"""The findings and reports of `unpaired diffusion` and `unpaired coloc`."""

import numpy as np
import pandas as pd

from unpaired.displacement.colocalization import Colocalization
from unpaired.displacement.diffusion import Diffusion
from unpaired.displacement.law import LEVEL, Quantity, p_text
from unpaired.report import displacement_plots as plots
from unpaired.report.page import Page
from unpaired.report.style import new_figure


def diffusion_finding(result: Diffusion) -> list[str]:
    """The result in plain words."""
    found, length = result._quantities, result.length_unit
    if found["coefficient"].high == np.inf:
        return [
            "No pairing was found between frames at any lag, so the diffusion coefficient is not "
            "determined."
        ]
    exponent = found["exponent"]
    kind = "consistent with free diffusion"
    if exponent.low > 1 or exponent.high < 1:
        kind = (
            f"so spreading is {'faster' if exponent.low > 1 else 'slower'} than free diffusion "
            "and D is an average over these lags"
        )
    return [
        "The particles diffuse with D = "
        f"{found['coefficient'].text(f'{length}²/{result.time_unit}')}.",
        f"The localization error is {found['localization_error'].text(length)}. "
        f"The anomalous exponent is {exponent.text()}"
        + (f", {kind}." if exponent.high < np.inf else "."),
    ]


def lag_table(result: Diffusion) -> pd.DataFrame:
    """A row for each estimate at each lag, as text with its unit."""
    length = result.length_unit
    units = {"msd": f"{length}²", "covariance": f"{length}²", "paired_fraction": "", "shares": ""}
    rows = []
    for lag, law in result.laws.items():
        when = (
            f"{lag}"
            if result.time_unit == "frame"
            else f"{lag} ({lag * result.frame_time:.4g} {result.time_unit})"
        )
        rows += [
            (when, name.replace("_", " "), found.text(units.get(name, length)))
            for name, found in law._quantities.items()
        ]
        rows.append((when, "against no pairing", p_text(law.p_value)))
    return pd.DataFrame(rows, columns=["lag", "quantity", "estimate"])


def fill_diffusion_page(page: Page, result: Diffusion) -> None:
    """Add the key numbers, pictures and tables."""
    length = result.length_unit
    _highlight(
        page,
        "Diffusion coefficient",
        result._quantities["coefficient"],
        f"{length}²/{result.time_unit}",
    )
    _highlight(page, "Localization error", result._quantities["localization_error"], length)
    _highlight(page, "Anomalous exponent", result._quantities["exponent"], "")
    page.section(
        "Mean squared displacement", "It is taken about the drift, and summed over the axes."
    )
    figure, (ax,) = new_figure()
    plots.plot_msd(result, ax)
    page.figure(figure, "Free diffusion with localization error is a straight line.")
    page.section("The displacement law", "True steps stand out as an excess of pairs over chance.")
    lags = list(result.laws)
    shown = sorted({lags[0], lags[len(lags) // 2], lags[-1]})
    figure, axes = new_figure(len(shown))
    for ax, lag in zip(axes, shown, strict=True):
        plots.plot_displacements(result.laws[lag], ax, unit=length).set_title(
            f"lag {lag}", fontsize=10
        )
    page.figure(figure, "If the points leave the line, try --model mixture.")
    page.table(lag_table(result), "σ is the standard deviation of a step on each axis.")


def coloc_finding(result: Colocalization, unit: str) -> list[str]:
    """The result in plain words."""
    found, tested = result._quantities, f"{p_text(result.p_value)} against no pairing"
    shares = [
        found[f"paired_fraction_{side}"].scaled(100).text("%").replace(" %", "%") for side in "ab"
    ]
    treated = (
        "The channels are taken as imaged "
        f"{'together' if result.imaging == 'together' else 'one after the other'}. {result.repeats}"
    )
    if any(result.merge_radius):
        treated += " Repeats lie within {:.3g} {unit} in A and {:.3g} {unit} in B.".format(
            *result.merge_radius, unit=unit
        )
    if result.p_value > LEVEL:
        return [
            f"No colocalization was found beyond the density that the channels share ({tested}).",
            treated,
        ]
    return [
        f"The channels colocalize ({tested}): {shares[0]} of A and {shares[1]} of B have a "
        "partner.",
        f"B is offset from A by {found['offset'].text(unit)}. Beyond that, partners lie "
        f"{found['distance'].text(unit)} apart, blurred by {found['error'].text(unit)} on each "
        "axis.",
        treated,
    ]


def fill_coloc_page(page: Page, result: Colocalization, unit: str) -> None:
    """Add the key numbers, pictures and tables."""
    if result.p_value <= LEVEL:
        for side in "ab":
            _highlight(
                page,
                f"Paired in {side.upper()}",
                result._quantities[f"paired_fraction_{side}"].scaled(100),
                "%",
            )
        _highlight(page, "Distance", result._quantities["distance"], unit)
    page.section("The two channels")
    figure, (left, right) = new_figure(2, size=(9.6, 4.4))
    plots.plot_channels(result, left, unit=unit)
    plots.plot_displacements(result.law, right, unit=unit)
    page.figure(
        figure,
        "Left: the first image. Right: any partners show as an excess of pairs over chance.",
    )
    page.table(result.to_frame(), f"Estimates with 95% intervals. Lengths are in {unit}.")


def _highlight(page: Page, label: str, found: Quantity, unit: str) -> None:
    if found.high == np.inf:
        page.highlight(label, "not determined")
    else:
        page.highlight(
            label, f"{found.value:.3g} {unit}", f"95%: {found.low:.3g} to {found.high:.3g}"
        )
