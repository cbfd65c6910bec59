"""The finding, the tables and the report of three or more channels."""

import pandas as pd

from unpaired.colocalization.all_pairs import ChannelPairs
from unpaired.inference.estimates import p_text, quantities_of
from unpaired.inference.sandwich import LEVEL
from unpaired.report.colocalization.page import coloc_finding, coloc_treatment
from unpaired.report.colocalization.plots import plot_channels, plot_distances
from unpaired.report.page import Page
from unpaired.report.style import new_figure


def pairs_finding(pairs: ChannelPairs) -> list[str]:
    """Which pairs colocalize, allowing for how many were tested."""
    table = pairs.to_frame()
    found = table[table["adjusted_p_value"] <= LEVEL]
    if found.empty:
        return [f"No colocalization was found in any of the {len(table)} pairs of channels."]
    names = "; ".join(f"{a} and {b}" for a, b in zip(found["a"], found["b"], strict=True))
    return [f"Colocalization was found in {len(found)} of {len(table)} pairs of channels: {names}."]


def pair_lines(pairs: ChannelPairs, unit: str | None) -> list[str]:
    """A line on each pair."""
    return [
        f"{a} and {b} ({test}): {first} of {a} and {second} of {b} paired; distance {distance}."
        for a, b, test, first, second, distance in _overview(pairs, unit).itertuples(index=False)
    ]


def pair_tables(pairs: ChannelPairs) -> dict[str, pd.DataFrame]:
    """The table of pairs, and the tables of two channels for all pairs together."""
    results = pairs.results.items()
    estimates = [result.to_frame().assign(a=a, b=b) for (a, b), result in results]
    distances = [result.distances.assign(a=a, b=b) for (a, b), result in results]
    filled = [table for table in distances if len(table)] or distances[:1]
    return {
        "pairs": pairs.to_frame(),
        "coloc": pd.concat(estimates),
        "distances": pd.concat(filled),
    }


def fill_pairs_page(page: Page, pairs: ChannelPairs, unit: str | None) -> None:
    """Add the table of all pairs, and a section on each."""
    page.table(_overview(pairs, unit), "The p-values allow for the number of pairs.")
    for (a, b), result in pairs.results.items():
        page.section(f"{a} as A, and {b} as B", " ".join(coloc_finding(result, unit)))
        figure, (left, right) = new_figure(2)
        plot_channels(result, left, unit=unit)
        plot_distances(result, right, unit=unit)
        page.figure(figure, " ".join(coloc_treatment(result, unit)))


def _overview(pairs: ChannelPairs, unit: str | None) -> pd.DataFrame:
    rows = []
    adjusted = pairs.to_frame()["adjusted_p_value"]
    for ((a, b), result), p_value in zip(pairs.results.items(), adjusted, strict=True):
        found = quantities_of(result)
        shares = (found[f"paired_fraction_{side}"].scaled(100).text("%") for side in "ab")
        rows.append((a, b, p_text(p_value), *shares, found["distance"].text(unit)))
    columns = ["A", "B", "against no pairing", "paired in A", "paired in B", "distance"]
    return pd.DataFrame(rows, columns=columns)
