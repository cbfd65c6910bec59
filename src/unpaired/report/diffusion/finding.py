"""The result of `unpaired diffusion` in words and in short tables."""

import re
from typing import Any

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._digits import interval_text, with_digits
from unpaired.diffusion.result import Diffusion, details_of
from unpaired.inference.estimates import quantities_of


def units_of(result: Diffusion) -> tuple[str | None, str | None, str | None]:
    """Of length, time and D. One that the file does not name is left out."""
    length = None if result.length_unit == "units" else result.length_unit
    time = None if result.time_unit == "time unit" else result.time_unit
    if length:
        return length, time, f"{length}²/{result.time_unit}"
    return None, time, time and f"per {time}"


def diffusion_finding(result: Diffusion, misfit: str | None) -> list[str]:
    """The result in plain words, after its `misfit` as the command words that."""
    if result.populations.empty:
        return [
            "No pairing was found between frames at any lag, so the diffusion coefficient is not "
            "determined."
        ]
    finding = [misfit[0].upper() + misfit[1:]] if misfit else []
    finding += [_populations(result), _motion(result), _instrument(result), _agreement(result)]
    if len(result.conditions):
        each = [
            f"{_text(row, 'coefficient', units_of(result)[2])} for {row['condition']}"
            for row in result.conditions.to_dict("records")
        ]
        finding.append(f"By condition, the mean D is {'; '.join(each)}.")
    return [paragraph for paragraph in finding if paragraph]


def _populations(result: Diffusion) -> str:
    unit, rows = units_of(result)[2], result.populations.to_dict("records")
    mean = _bounded(*quantities_of(result)["coefficient"], unit)
    text = f"The particles diffuse with D = {mean}{_kind(rows[0], result)}."
    if len(rows) > 1:
        each = "; ".join(
            f"{_text(row, 'share', '%')} with D = {_text(row, 'coefficient', unit)}"
            + _kind(row, result)
            for row in rows
        )
        word = "states" if len(result.switching) else "populations"
        text = f"There are {len(rows)} {word}: {each}. Their mean D is {mean}."
        if result.misfit or result.anomalous:
            text = f"The mean D is {mean}. The closest mixture has {len(rows)} {word}: {each}."
        elif details_of(result).optics.may_defocus:
            text = advice(
                text,
                " If particles can leave the focus, the fast ones' share is too small: give ",
                Option("focal_depth"),
                ".",
            )
    if used := details_of(result).axes_used:
        pooled = len(used) == len(result.axes)
        where = "a mean over them" if pooled else f"for {' and '.join(used)} alone"
        text += f" The axes differ, so this is {where}."
    limit = _rounded(result.visible_below, unit)
    return text + f" Particles with D above {limit} would not show."


def _kind(row: dict[Any, Any], result: Diffusion) -> str:
    length, time, _ = units_of(result)
    if row["kind"] == "confined":
        return f", confined within a radius of {_text(row, 'radius', length)}"
    if row["kind"] == "directed":
        return f", running straight at {_text(row, 'speed', _per(length, time))}"
    return ""


def _motion(result: Diffusion) -> str:
    found, time, details = quantities_of(result), units_of(result)[1], details_of(result)
    exponent, sentences = found["exponent"], []
    alone = result.populations["kind"].tolist() == ["free"] and not result.misfit
    if rates := result.switching.to_dict("records"):
        each = [
            f"from {row['source'] + 1} to {row['target'] + 1} at "
            + _text(row, "rate", _per(None, time))
            for row in rates
        ]
        sentences.append(f"Particles switch {'; '.join(each)}.")
    if result.anomalous:
        sentences.append(
            f"The anomalous exponent is {exponent.text()}, which fits better than any mixture, so "
            f"spreading is {'faster' if exponent.value > 1 else 'slower'} than free diffusion and "
            "D is an average over these lags."
        )
    elif alone and -np.inf < exponent.low < 1 < exponent.high:
        sentences.append(
            f"The anomalous exponent is {exponent.text()}, consistent with free diffusion."
        )
    if details.optics.time_lapse:
        who = "The slowest particles" if len(result.populations) > 1 else "Particles"
        stay = found["residence_time"]
        long = stay.text(time) if stay.high < np.inf else f"over {_rounded(stay.low, time)}"
        sentences.append(f"{who} have a residence time of {long}, apart from bleaching.")
    text = advice(" ".join(sentences))
    for tie in details.ties:
        text += advice(" " * bool(text), "Note that ", tie)
    return text


def _instrument(result: Diffusion) -> str:
    found, (length, time, _), details = quantities_of(result), units_of(result), details_of(result)
    optics, text = (
        details.optics,
        f"The localization error is {found['localization_error'].text(length)}",
    )
    if optics.error_spread:
        text += f", and varies by about {optics.error_spread:.0%}"
        text += ", in the pattern of the file's uncertainties" * optics.from_column
    text += "."
    if optics.resolution:
        text += (
            f" Spots closer than {_rounded(optics.resolution, length)} are hardly ever found apart,"
            " which the fit allows for."
        )
    if spots := len(result.frozen):
        text += (
            f" {spots} hot pixel{'s' * (spots > 1)} or frozen spot{'s' * (spots > 1)}, with "
            f"{result.frozen['points'].sum():,} points, {'were' if spots > 1 else 'was'} left out."
        )
    if result.edges == "outline":
        text += (
            f" Particles keep within outlines about {_rounded(optics.cell_width, length)} wide, as "
            "of cells; D is what it would be without them."
        )
    life, time = found["half_life"], "frames" if time == "frame" else time
    if optics.time_lapse:  # bleaching goes by the frame
        life, time = life.scaled(1 / result.frame_time), "frames"
    if life.high < np.inf:
        text += f" Particles bleach or vanish with a half-life of {life.text(time)}."
    elif life.low > 0:
        text += f" No bleaching shows: its half-life is over {_rounded(life.low, time)}."
    text += " They also blink." * optics.blinking
    if furthest := np.linalg.norm(result.drift.iloc[:, 3:], axis=1).max():
        error = details.drift_error
        far = f"by up to {interval_text(furthest, furthest - error, furthest + error, length)}"
        far = far if furthest > error else "too little to say how far"
        return f"{text} All particles drift {far}, as on a moving stage; that is kept out of D."
    return f"{text} No drift shows."


def _agreement(result: Diffusion) -> str:
    rows, unit, sentences = result.agreement.to_dict("records"), units_of(result)[2], []
    halves = list(zip(rows[::2], rows[1::2], strict=True))
    alike = [f"{one['frames']} and {other['frames']}" for one, other in halves if one["agree"]]
    if alike:
        others = "".join(f", and so do {names} ones" for names in alike[1:])
        sentences.append(f"{alike[0].capitalize()} frames agree{others}.")
    for one, other in (half for half in halves if not half[0]["agree"]):
        each = (f"{_text(row, 'coefficient', unit)} in {row['frames']}" for row in (one, other))
        sentences.append(f"The mean D differs: it is {' and '.join(each)} frames.")
    if (count := len(result.movies)) > 1:
        verdict = "differ beyond their errors" if details_of(result).movies_differ else "agree"
        sentences.append(f"The {count} movies {verdict}; intervals include their spread.")
    return " ".join(sentences)


def population_table(result: Diffusion) -> pd.DataFrame:
    """Each population as text."""
    numbers = pd.Series(np.arange(1, len(result.populations) + 1), name="population")
    rows = result.populations.dropna(axis=1, how="all")
    rows = rows.drop(columns="kind") if set(rows.get("kind", ["absent"])) == {"free"} else rows
    return as_text(pd.concat([numbers, rows], axis=1), result)


def switching_table(result: Diffusion) -> pd.DataFrame:
    """Each rate as text, between populations that are numbered from 1."""
    rows = result.switching.rename(columns={"source": "from", "target": "to"})
    return as_text(rows.assign(**{end: rows[end] + 1 for end in ("from", "to")}), result)


def as_text(table: pd.DataFrame, result: Diffusion, wanted: str = "") -> pd.DataFrame:
    """A table with each estimate and its interval in one cell.

    Beside the first column, it has those whose names start with the pattern `wanted`.
    """
    length, time, coefficient = units_of(result)
    several = "coefficient_1" in table
    labels = {
        "coefficient": ("D", coefficient),
        "share": ("share", "%"),
        "localization_error": ("error", length),
        "half_life": ("half-life", time),
        "radius": ("radius", length),
        "speed": ("speed", _per(length, time)),
        "rate": ("rate", _per(None, time)),
    }
    cells = {}
    for name in table.columns:
        stem = name.rstrip("0123456789").rstrip("_")
        if name != table.columns[0] and not re.match(wanted, name):
            continue
        if stem in labels:
            label, unit = labels[stem]
            label = "mean D" if several and name == "coefficient" else label
            heading = label + name[len(stem) :].replace("_", " ") + f" ({unit})" * bool(unit)
            ends = table[[name, f"{name}_low", f"{name}_high"]] * (100 if unit == "%" else 1)
            cells[heading] = [_cell(*row) for row in ends.to_numpy()]
        elif not name.endswith(("_low", "_high")):
            cells[name] = table[name].tolist()
    return pd.DataFrame(cells)


def _cell(value: float, low: float, high: float) -> str:
    if np.isnan(value):
        return ""
    if high == np.inf:
        return f"over {float(f'{low:.2g}'):g}" if low > 0 else "not determined"
    return "{} ({} to {})".format(*with_digits(value, low, high))


def _text(row: dict[Any, Any], name: str, unit: str | None) -> str:
    value, low, high = (
        row[name + end] * (100 if unit == "%" else 1) for end in ("", "_low", "_high")
    )
    return _bounded(value, low, high, unit)


def _bounded(value: float, low: float, high: float, unit: str | None) -> str:
    if high < np.inf:
        return interval_text(value, low, high, unit)
    return f"{_rounded(low, unit)} or more" if low or value else "not determined"


def _rounded(value: float, unit: str | None) -> str:
    return f"{float(f'{value:.2g}'):g} {unit or ''}".strip()


def _per(length: str | None, time: str | None) -> str | None:
    return time and (f"{length}/{time}" if length else f"per {time}")
