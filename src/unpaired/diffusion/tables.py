"""The result's tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from unpaired._types import Vector
from unpaired.diffusion.estimates import UNKNOWN, MixtureEstimates, ModelUnits
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.misfit import by_span
from unpaired.diffusion.parts import FrameSplit
from unpaired.inference.estimates import Quantity, quantity
from unpaired.inference.sandwich import widest_margin

_ABSENT = quantity(np.nan, np.nan, np.nan)


def columns(quantities: Mapping[str, Quantity], suffix: str = "") -> dict[str, Any]:
    """Each estimate and the ends of its interval, as the cells of a row."""
    return {
        f"{name}{suffix}{end}": value
        for name, found in quantities.items()
        for end, value in zip(("", "_low", "_high"), found, strict=True)
    }


def population_table(found: MixtureEstimates, kinds: Sequence[str]) -> pd.DataFrame:
    """A row for each population. Only confined ones have a radius, and directed ones a speed."""
    names = list(columns(dict.fromkeys(("coefficient", "share", "radius", "speed"), _ABSENT)))
    table = pd.DataFrame(list(map(columns, found.populations)), columns=names, dtype=float)
    table.insert(names.index("radius"), "kind", pd.Series(kinds, dtype=object))
    return table


def switching_table(found: MixtureEstimates) -> pd.DataFrame:
    """A row for each way to switch."""
    rows = [(*pair, *rate) for pair, rate in found.switching.items()]
    table = pd.DataFrame(rows, columns=["source", "target", *columns({"rate": _ABSENT})])
    return table.astype(dict.fromkeys(table, float) | {"source": np.int64, "target": np.int64})


def wide_row(found: MixtureEstimates, populations: int) -> dict[str, Any]:
    """The mean D, the error and the half-life; then D and share of each of several populations."""
    names = "coefficient", "localization_error", "half_life"
    row = columns({name: found.quantities[name] for name in names})
    unknown = [{"coefficient": UNKNOWN, "share": quantity(0, 0, 1)}] * populations
    for number, own in enumerate(found.populations or unknown, 1) if populations > 1 else ():
        row |= columns({name: own[name] for name in ("coefficient", "share")}, f"_{number}")
    return row


def agreement_table(splits: Sequence[FrameSplit], populations: int) -> pd.DataFrame:
    """A row for each half of the frames."""
    rows = [
        {"frames": name, "points": points, "agree": split.agreement.agree}
        | wide_row(found, populations)
        for split in splits
        for (name, found), points in zip(split.estimates.items(), split.points, strict=True)
    ]
    return pd.DataFrame(rows)


def span_table(fit: MixtureFit, lags: Vector, dimension: int, units: ModelUnits) -> pd.DataFrame:
    """At each lag and time, the mean squared step and the share seen again: free, and as fitted."""
    sample, (number, variance) = fit.sample, by_span(fit)
    chance = (np.eye(len(number))[:, :, None] * sample.totals[2]).reshape(number.shape)
    slopes = np.r_[number, variance, chance]
    scales = np.sqrt(np.square(slopes) @ fit.weights)[:, None] + 1e-100
    root = np.sqrt(fit.weights)
    response = np.linalg.pinv((slopes / scales * root).T, 1e-6) * root / scales
    pulls = fit.residuals @ response[: 2 * len(number)].T
    shifts, halves = pulls.sum(axis=(0, 1, 2)), widest_margin(pulls, sample.sizes)
    msd = (fit.seen * fit.variances).sum(axis=0) / (fit.seen.sum(axis=0) + 1e-300)
    fitted = fit.seen.sum(axis=0), msd * dimension * units.length**2
    table = {"lag": lags, "time": sample.times * units.time}
    parts = zip(("seen", "msd"), fitted, np.split(shifts, 2), np.split(halves, 2), strict=True)
    for name, line, shift, half in parts:
        ends = np.maximum(line * (1 + np.array([shift, shift - half, shift + half])), 0)
        table |= columns({name: Quantity(*ends)}) | {f"{name}_fitted": line}
    return pd.DataFrame(table)


def ring_table(fit: MixtureFit, units: ModelUnits) -> pd.DataFrame:
    """By span and ring, the pairs beyond chance for each source and tenfold range of distance."""
    sample, (spans, rings), edges = fit.sample, fit.own.shape, fit.sample.rings.edges
    decades = np.diff(np.log10(np.maximum(edges, edges[1] / 4))) / 2
    scale = 1 / (np.maximum(sample.totals[1], 1)[:, None] * decades)
    noise = np.sqrt(np.square(fit.residuals - fit.residuals.mean(axis=(0, 1, 2))).sum((0, 1, 2)))
    table: dict[str, Vector] = {
        "excess": sample.totals[0] - fit.expected + fit.own,
        "fitted": fit.own,
        "error": np.maximum(noise, 0.5 / np.sqrt(fit.weights)).reshape(spans, rings),
    }
    for part in range(len(fit.steps)):
        own = sample.own_pairs(fit.model, fit.parameters[None], part)[0][0]
        table[f"population_{part + 1}"] = sample.totals[1][:, None] * own
    return pd.DataFrame({name: (values * scale).ravel() for name, values in table.items()}).assign(
        span=np.repeat(np.arange(spans), rings),
        radius=np.tile(sample.rings.radii * units.length, spans),
    )
