"""`fit_displacement`: the law of y − x, without linking."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from unpaired._errors import InputError, warn
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches, require_batches
from unpaired.displacement.background import estimate_background
from unpaired.displacement.clusters import Clusters
from unpaired.displacement.families import LOG_RANGE, Anisotropic, Family, Mixture, Separation
from unpaired.displacement.field import Field, field_of, find_pairs
from unpaired.displacement.law import LEVEL, DisplacementLaw, Quantity, margin, p_text, quantity
from unpaired.displacement.likelihood import Estimate, Problem, Scene, maximise
from unpaired.displacement.nonparametric import Bumps
from unpaired.displacement.scan import Peak, scan
from unpaired.geometry.spaces import Box, require_space
from unpaired.transfer.solver import is_closed

_MODELS = ("gaussian", "anisotropic", "mixture", "separation", "nonparametric")
_POWERS = {"drift": 1, "msd": 2, "covariance": 2, "paired_fraction": 0, "shares": 0}  # of length
_SIGNED = ("drift", "covariance")


def fit_displacement(
    batches: Batches,
    space: Any = None,
    model: str = "gaussian",
    *,
    paired_fraction: float | None = None,
    edges: str = "auto",
    populations: int = 2,
    seed: int | None = 0,
) -> DisplacementLaw:
    """Estimate the law of y − x in 1 to 3 dimensions. A single pair of images is enough.

    Args:
        batches: the data.
        space: `Box` or `Torus`. By default the field is the box that the points fill.
        model: "gaussian" (isotropic, with drift), "anisotropic", "mixture" (of `populations`
            Gaussians), "separation" (a fixed distance, blurred) or "nonparametric".
        paired_fraction: the share of the sources that are seen again, or None to estimate it.
            Leaving through an open edge does not count against it.
        edges: "open" for a window on a larger sample, "walls" for reflecting ones. "auto" tries
            walls too if the space is a `Box` or the counts never change, and keeps the likelier.
        populations: for the mixture.
        seed: for the resamples behind the non-parametric law's intervals.
    """
    return fit_law(batches, space, model, paired_fraction, edges, populations, seed).law


@dataclass(frozen=True, eq=False)
class Fitted:
    """A law with the estimate behind it. For the non-parametric law, that is a Gaussian pilot."""

    law: DisplacementLaw
    estimate: Estimate
    clusters: Clusters

    def influences(self, name: str, clusters: Clusters) -> tuple[Matrix, int]:
        """How far each of some clusters moves a quantity, and how many clusters count."""
        return _influences(self.estimate, lambda values: values[name], clusters)


def fit_law(
    batches: Batches,
    space: Any = None,
    model: str = "gaussian",
    paired: float | None = None,
    edges: str = "auto",
    populations: int = 2,
    seed: int | None = 0,
    first_seen: Indices | None = None,
    quiet: bool = False,
) -> Fitted:
    """`fit_displacement`. If objects recur, `first_seen` names one source of each for the test."""
    _check(model, paired, edges, populations)
    space = require_space(space)
    field = field_of(require_batches(batches), space)
    scene = Scene(
        batches, replace(field, walls=edges == "walls"), estimate_background(batches, field)
    )
    peak = scan(batches, field, scene.background.width)
    p_value = (
        peak.p_value
        if first_seen is None
        else scan(batches, field, scene.background.width, first_seen).p_value
    )
    ratio = len(batches.sources) / len(batches.targets)
    share = None if paired is None else min(paired * ratio, 1.0)

    estimate = _pilot(scene, peak, share)
    if (
        edges == "auto"
        and not field.periodic.all()
        and (isinstance(space, Box) or is_closed(batches))
    ):
        walled = Problem(
            replace(scene, field=replace(field, walls=True)),
            estimate.problem.family,
            estimate.problem.unit,
        )
        estimate = max(
            estimate, maximise(walled, estimate.parameters, estimate.bounds), key=lambda e: e.total
        )
    dimension = len(field.size)
    families = {
        "anisotropic": Anisotropic(dimension),
        "mixture": Mixture(dimension, populations),
        "separation": Separation(dimension),
    }
    if model in families:
        estimate = _refit(estimate, families[model], peak, share)

    scene, values = estimate.problem.scene, _values(estimate.problem, estimate.parameters)
    clusters = Clusters.of(batches, field, float(np.max(values["sigma"])), first_seen is not None)
    density: Callable[[Matrix], Vector]
    if model == "nonparametric":
        quantities, density = _nonparametric(scene, values, peak, clusters, share, seed)
    else:
        quantities = {name: _interval(estimate, name, clusters) for name in values}
        _, drift, shape = estimate.problem.split(estimate.parameters)
        density = partial(
            _density, estimate.problem.family, field, estimate.problem.unit, drift, shape
        )
    notes = _mark_undetermined(quantities, p_value, paired is not None)
    if p_value <= LEVEL and not estimate.converged:
        notes.append(
            f"the {model} fit did not converge. Try a simpler model, or fix paired_fraction."
        )
    for note in [] if quiet else notes:
        warn(note)
    law = DisplacementLaw(
        quantities,
        model,
        p_value,
        estimate.converged,
        "periodic" if field.periodic.all() else "walls" if scene.field.walls else "open",
        scene.background.width,
        density,
        _profile(scene, quantities, density),
    )
    return Fitted(law, estimate, clusters)


def _check(model: str, paired: Any, edges: str, populations: Any) -> None:
    if model not in _MODELS:
        raise InputError(f"model is {model!r}. Use one of {', '.join(_MODELS)}.")
    if paired is not None and not (isinstance(paired, Real) and 0 < float(paired) <= 1):
        raise InputError(
            f"paired_fraction is {paired!r}. Give a share above 0 and up to 1, or None."
        )
    if edges not in ("auto", "open", "walls"):
        raise InputError(f"edges is {edges!r}. Use 'auto', 'open' or 'walls'.")
    if populations not in (2, 3, 4):
        raise InputError(f"populations is {populations!r}. Give 2, 3 or 4.")


def _pilot(scene: Scene, peak: Peak, share: float | None) -> Estimate:
    """The isotropic Gaussian, started from the peak of the scan."""
    problem = Problem(scene, Mixture(len(peak.centre)), peak.radius / 1.5)
    return _solve(problem, peak.centre, 0.5, peak, share)


def _refit(pilot: Estimate, family: Family, peak: Peak, share: float | None) -> Estimate:
    """Another family, started from the pilot."""
    paired, drift, shape = pilot.problem.split(pilot.parameters)
    unit = pilot.problem.unit * float(np.exp(shape[0]))
    if isinstance(family, Mixture):  # the pilot may have settled on the fast or the slow ones
        starts = [Problem(pilot.problem.scene, family, unit * factor) for factor in (1.0, 0.3)]
        return max(
            (_solve(p, drift, 0.9 * paired, peak, share) for p in starts), key=lambda e: e.total
        )
    return _solve(Problem(pilot.problem.scene, family, unit), drift, 0.9 * paired, peak, share)


def _solve(
    problem: Problem, drift: Vector, paired: float, peak: Peak, share: float | None
) -> Estimate:
    """σ stays within what the scan looked at, which bounds the number of candidate pairs."""
    batches = problem.scene.batches
    most = min(len(batches.sources) / len(batches.targets), 1 - 1e-6)
    shape = problem.family.start()
    widest = peak.reach / 2 if peak.p_value <= LEVEL else peak.radius
    shape[:, 2] = np.where(
        shape[:, 2] == LOG_RANGE, max(np.log(widest / problem.unit), 0.5), shape[:, 2]
    )
    rows = [[paired, 1e-6, most] if share is None else [share] * 3]
    rows += [[at / problem.unit + move for move in (0, -20, 20)] for at in drift]
    table = np.vstack([rows, shape])
    return maximise(problem, table[:, 0], table[:, 1:])


def _values(problem: Problem, parameters: Vector) -> dict[str, Any]:
    paired, drift, shape = problem.split(parameters)
    shares, sigmas = problem.family.components(shape)
    batches, variances = problem.scene.batches, shares @ sigmas**2
    values = {
        "sigma": np.sqrt(variances.mean()),
        "drift": drift / problem.unit,
        "msd": variances.sum(),
    }
    values["paired_fraction"] = paired * len(batches.targets) / len(batches.sources)
    values |= problem.family.extras(shape)
    return {name: value * problem.unit ** _POWERS.get(name, 1) for name, value in values.items()}


def _influences(
    estimate: Estimate, pick: Callable[[dict[str, Any]], Any], clusters: Clusters
) -> tuple[Matrix, int]:
    at = estimate.parameters
    centre = pick(_values(estimate.problem, at))
    slopes = [
        (pick(_values(estimate.problem, at + nudge)) - centre) / 1e-7
        for nudge in 1e-7 * np.eye(len(at))
    ]
    influences, count = estimate.influences(clusters)
    return np.tensordot(influences, slopes, 1), count


def _interval(estimate: Estimate, name: str, clusters: Clusters) -> Quantity:
    """By the delta method, on the scale where the estimate is closest to normal."""
    value = _values(estimate.problem, estimate.parameters)[name]
    if name == "distance":
        half = margin(*_influences(estimate, lambda values: values[name] ** 4, clusters))
        return quantity(value, max(value**4 - half, 0) ** 0.25, (value**4 + half) ** 0.25)
    pulls, count = _influences(estimate, lambda values: values[name], clusters)
    down, up = (_reach(sign * pulls, count, estimate, clusters) for sign in (-1, 1))
    if name in _SIGNED:
        return quantity(value, value - down, value + up)
    if _POWERS.get(name) == 0:
        return quantity(*np.clip([value, value - down, value + up], 0, 1))
    return quantity(
        value,
        value * np.exp(-np.minimum(down / value, 50)),
        value * np.exp(np.minimum(up / value, 50)),
    )


def _reach(pulls: Matrix, count: int, estimate: Estimate, clusters: Clusters) -> Any:
    """How far a quantity can rise within the confidence ellipsoid, while at most all are paired."""
    paired = estimate.influences(clusters)[0][:, 0]
    room = (estimate.bounds[0, 1] - estimate.parameters[0]) / (margin(paired, count) + 1e-300)
    norms = np.linalg.norm(paired) * np.linalg.norm(pulls, axis=0) + 1e-300
    correlation = np.clip(np.tensordot(paired, pulls, 1) / norms, -1, 1)
    return margin(pulls, count) * np.cos(
        np.arccos(np.minimum(correlation, room)) - np.arccos(correlation)
    )


def _nonparametric(
    scene: Scene,
    pilot: dict[str, Any],
    peak: Peak,
    clusters: Clusters,
    share: float | None,
    seed: int | None,
) -> tuple[dict[str, Quantity], Callable[[Matrix], Vector]]:
    batches = scene.batches
    bumps = Bumps(
        scene,
        pilot["drift"],
        min(float(pilot["sigma"]), peak.radius) if peak.p_value < 1e-6 else peak.reach / 12,
        peak.reach,
    )
    labels = clusters.label(batches, batches.targets, batches.target_sizes)
    fits, steps = np.array(bumps.fit(labels, share, np.random.default_rng(seed))), bumps.grid.steps
    laws = fits / fits.sum(axis=1, keepdims=True)
    drift = laws @ steps
    msd = laws @ (steps**2).sum(axis=1) - (drift**2).sum(axis=1)
    paired = fits.sum(axis=1) * len(batches.targets) / len(batches.sources)
    quantities = {}
    for name, values in {
        "sigma": np.sqrt(msd / steps.shape[1]),
        "drift": drift,
        "msd": msd,
        "paired_fraction": paired,
    }.items():
        half = margin((values[1:] - values[0]) / np.sqrt(len(values) - 1), len(values))
        ends = np.array([values[0], values[0] - half, values[0] + half])
        quantities[name] = quantity(
            *(
                ends
                if name == "drift"
                else np.clip(ends, 0, 1 if name == "paired_fraction" else None)
            )
        )
    return quantities, partial(bumps.grid.interpolate, laws[0])


def _density(
    family: Family, field: Field, unit: float, drift: Vector, shape: Vector, steps: Matrix
) -> Vector:
    centred = field.wrap(steps - drift)
    copies = product(
        *(
            [-size, 0, size] if wraps else [0]
            for size, wraps in zip(field.size, field.periodic, strict=True)
        )
    )
    values = [family.density((centred + copy).T / unit, shape) for copy in copies]
    return np.sum(values, axis=0) / unit ** len(drift)


def _mark_undetermined(quantities: dict[str, Quantity], p_value: float, fixed: bool) -> list[str]:
    """Give an unbounded interval to what the data cannot determine, and say so."""
    lost = []
    for name, (value, low, high) in quantities.items():
        if name == "paired_fraction":
            if p_value > LEVEL and not fixed:
                quantities[name] = quantity(value, 0.0, high)
        elif p_value > LEVEL or (name.startswith(("sigma", "error")) and np.any(high > 30 * low)):
            quantities[name] = quantity(
                value, -np.inf if name in _SIGNED else 0.0, 1.0 if name == "shares" else np.inf
            )
            lost.append(name)
    if p_value > LEVEL:
        return [
            f"no pairing was found ({p_text(p_value)}), so the data cannot determine the steps and "
            "their intervals are unbounded. Use a shorter lag, sparser labelling or more images."
        ]
    return [
        f"the data cannot determine {' or '.join(lost)}. Use a simpler model or more images."
    ] * bool(lost)


def _profile(
    scene: Scene, quantities: dict[str, Quantity], density: Callable[[Matrix], Vector]
) -> pd.DataFrame:
    """Pairs per source and volume, by their distance from the drift, beside the fit."""
    batches, drift = scene.batches, quantities["drift"].value
    reach, dimension = 4.5 * np.max(quantities["sigma"].value), len(drift)
    chosen = np.arange(len(batches.sources))[:: len(batches.sources) // 5000 + 1]
    steps = find_pairs(batches, scene.field, drift, reach, chosen).steps
    open_axes = ~(scene.field.periodic | scene.field.walls)
    weights = 1 / np.maximum(1 - open_axes * np.abs(steps) / scene.field.size, 0.25).prod(axis=1)
    edges = np.linspace(0, reach, 19)
    counts = np.histogram(np.linalg.norm(steps - drift, axis=1), edges, weights=weights)[0]
    volumes = len(chosen) * np.diff(edges**dimension) * (2, np.pi, 4 * np.pi / 3)[dimension - 1]
    directions = np.random.default_rng(0).normal(size=(200, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = (edges[1:] + edges[:-1]) / 2
    paired = quantities["paired_fraction"].value * np.array(
        [density(drift + r * directions).mean() for r in radii]
    )
    chance = max((counts - paired * volumes)[9:].sum() / volumes[9:].sum(), 0)
    return pd.DataFrame(
        {
            "radius": radii,
            "observed": counts / volumes,
            "error": np.sqrt(counts) / volumes,
            "chance": chance,
            "fitted": chance + paired,
        }
    )
