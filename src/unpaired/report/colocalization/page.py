"""The finding and the report of `unpaired coloc`."""

import numpy as np
import pandas as pd

from unpaired._digits import interval_text
from unpaired.colocalization.findings import cross_talk_text
from unpaired.colocalization.result import Colocalization, reach_of, undecided_of
from unpaired.inference.estimates import p_text, quantities_of, quantity
from unpaired.inference.sandwich import LEVEL
from unpaired.report.colocalization.plots import (
    plot_channels,
    plot_close_up,
    plot_distances,
    plot_residuals,
)
from unpaired.report.page import Page, highlight_estimate
from unpaired.report.style import new_figure


def coloc_finding(result: Colocalization, unit: str | None) -> list[str]:
    """The result in plain words. A misfit comes first."""
    found, tested = quantities_of(result), f"{p_text(result.p_value)} against no pairing"
    strays = [cross_talk_text(result.cross_talk)] * any(result.cross_talk)
    if result.p_value > LEVEL:
        most = [f"{_short(100 * found[f'paired_fraction_{side}'].high)}%" for side in "ab"]
        within, reach = (_length(value, unit) for value in (2 * result.error, reach_of(result)))
        limit = (
            f"At most {most[0]} of A and {most[1]} of B have a partner within about {within}, at "
            f"any offset up to {reach}."
        )
        if max(found[f"paired_fraction_{side}"].high for side in "ab") > 0.9:
            limit = "Nor can these molecules rule it out: they are too few, or too clustered."
        return [
            "No colocalization was found beyond the structure that the channels share "
            f"({tested}). {undecided_of(result) or limit}",
            *strays,
        ]
    shares = [found[f"paired_fraction_{side}"].scaled(100).text("%") for side in "ab"]
    apart = f"{found['distance'].text(unit)} apart"
    if len(rows := _distance_texts(result, unit)) > 1:
        apart = f"at {len(rows)} distances: " + "; ".join(f"{share} at {at}" for at, share in rows)
    blur = f"{found['error'].text(unit)} on each axis"
    if "error_z" in found:
        blur = f"{found['error'].text(unit)} on x and y, and {found['error_z'].text(unit)} on z"
    caution = (
        f"The fitted law does not describe the pairs ({p_text(result.fit_p_value)}), so the "
        f"numbers below may be off by more than their intervals. Most likely {result.misfit}."
    )
    return [caution] * bool(result.misfit) + [
        f"The channels colocalize ({tested}): {shares[0]} of A and {shares[1]} of B have a "
        "partner.",
        f"Partners lie {apart}.",
        f"That is beyond an offset of B from A by {found['offset'].text(unit)}, and an error of "
        f"{blur}.",
        *([_registration_text(result)] if result.registration == "affine" else []),
        *strays,
    ]


def _registration_text(result: Colocalization) -> str:
    found = quantities_of(result)
    scale = quantity(*np.subtract(found["scale"], 1)).scaled(100)
    stretch, shear = (found[name].scaled(100).text("%") for name in ("stretch", "shear"))
    return (
        f"About the centre of the field, B is also turned by {found['turn'].text('degrees')} and "
        f"magnified by {scale.text('%')}, with a stretch of {stretch} and a shear of {shear}. "
        "The distances are net of that."
    )


def coloc_treatment(result: Colocalization, unit: str | None) -> list[str]:
    """How the data was taken, in plain words."""
    radii = [
        f"{_length(radius, unit, 3)} in {side}"
        for radius, side in zip(result.merge_radius, "AB", strict=True)
        if radius
    ]
    merge = f" The merge radius is {' and '.join(radii)}." * bool(radii)
    filled = f"The molecules occupy about {_short(100 * result.occupied_fraction)}% of the field."
    notes = [note for note in result.notes if note != cross_talk_text(result.cross_talk)]
    return [*notes, result.repeats + merge, *[filled] * (result.occupied_fraction < 0.7)]


def fill_coloc_page(page: Page, result: Colocalization, unit: str | None) -> None:
    """Add the key numbers, pictures and tables."""
    found, paired = quantities_of(result), result.p_value <= LEVEL
    if paired:
        for side in "ab":
            share = found[f"paired_fraction_{side}"].scaled(100)
            highlight_estimate(page, f"Paired in {side.upper()}", share, "%")
        label = "Mean distance" if len(result.distances) > 1 else "Distance"
        highlight_estimate(page, label, found["distance"], unit)
    page.section("The two channels", " ".join(coloc_treatment(result, unit)))
    figure, axes = new_figure(min(len(result.offset), 2), size=(9.6, 4.4))
    for ax, plot in zip(axes, (plot_channels, plot_close_up), strict=False):
        plot(result, ax, unit=unit)
    page.figure(figure, "The first image as it was fitted, and in 2D or 3D a close-up.")
    page.section(
        "Pairs by distance",
        "Chance is taken from the distances within each channel, so it follows any structure that "
        "the channels share. Partners show as an excess over it.",
    )
    figure, (left, right) = new_figure(2)
    plot_distances(result, left, unit=unit)
    plot_residuals(result, right, unit=unit)
    page.figure(
        figure,
        f"Distances are net of the registration. Test of fit: {p_text(result.fit_p_value)}."
        if paired
        else "The band is two standard errors wide each way.",
    )
    if paired:
        table = pd.DataFrame(_distance_texts(result, unit), columns=["distance", "share of pairs"])
        page.table(table, "The number of distances is chosen from the data.")
    units = dict.fromkeys(("paired_fraction_a", "paired_fraction_b", "scale", "stretch", "shear"))
    units["turn"] = "degrees"
    rows = [(name.replace("_", " "), at.text(units.get(name, unit))) for name, at in found.items()]
    page.table(pd.DataFrame(rows, columns=["quantity", "estimate"]))


def _length(value: float, unit: str | None, digits: int = 2) -> str:
    return f"{_short(value, digits)} {unit or ''}".strip()


def _short(value: float, digits: int = 2) -> str:
    """Rounded, but 120 and not 1.2e+02."""
    return f"{float(f'{value:.{digits}g}'):g}"


def _distance_texts(result: Colocalization, unit: str | None) -> list[tuple[str, str]]:
    table = result.distances.to_numpy()
    return [
        (
            interval_text(row[0], row[1], row[2], unit),
            interval_text(100 * row[3], 100 * row[4], 100 * row[5], "%")
            if len(table) > 1
            else "all",
        )
        for row in table
    ]
