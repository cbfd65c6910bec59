"""`fit_displacement`: the law of y − x, without linking."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from unpaired._advice import Option, advice
from unpaired._errors import InputError, warn
from unpaired._types import Matrix, Vector
from unpaired.data.batches import Batches, is_closed, mapped, require_batches, uneven_caveat
from unpaired.data.geography import LocalMap
from unpaired.displacement.background import estimate_background
from unpaired.displacement.diagnosis import diagnose
from unpaired.displacement.families import (
    LOG_RANGE,
    Anisotropic,
    Family,
    GaussianMixture,
    Separation,
)
from unpaired.displacement.intervals import (
    mark_hidden_by_grid,
    mark_undetermined,
    quantities_at,
    quantity_influences,
    sandwich_interval,
)
from unpaired.displacement.law import DisplacementLaw, misfit_text
from unpaired.displacement.likelihood import LawMaximum, ObservedBatches, PseudoLikelihood, maximise
from unpaired.displacement.nonparametric import BumpMixture
from unpaired.displacement.patches import patches_of, target_patches
from unpaired.displacement.profile import pair_profile
from unpaired.displacement.rounding import SMALLEST_SIGMA
from unpaired.displacement.scan import PairExcess, scan
from unpaired.geometry.field import FieldOfView, field_of
from unpaired.geometry.grids import dithered, grid_cells
from unpaired.geometry.spaces import Box, Space, require_space
from unpaired.inference.estimates import Quantity, quantity
from unpaired.inference.misfit import Misfit
from unpaired.inference.patches import Patches
from unpaired.inference.rivals import Rival, compare, spanning
from unpaired.inference.sandwich import LEVEL, margin

_MODELS = ("gaussian", "anisotropic", "mixture", "separation", "nonparametric")
_FINE_GRID = 0.1  # of the peak's radius; rounding to a finer grid changes σ by under 0.2%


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

    It maximises Σ log p(y) over the targets, where p(y) = φ Σᵢ g(y − xᵢ) / m + background for the
    law g, the m sources xᵢ of the batch and the paired share φ. This is the functional J of Beier,
    Bi, Sarrazin, Schmitzer and Steidl, with a background of points that have no partner.

    Args:
        batches: the data.
        space: `Box` or `Torus`. By default the field is the box that the points fill.
        model: "gaussian" (isotropic, with drift), "anisotropic", "mixture" (of `populations`
            Gaussians), "separation" (a fixed distance, blurred) or "nonparametric".
        paired_fraction: the share of the sources that are seen again, or None to estimate it.
            Leaving through an open edge does not count against it.
        edges: "open" for a window on a larger sample, "walls" for reflecting ones. "auto" tries
            walls too if the space is a `Box` or the counts never change. It reports the likelier,
            with intervals that span both unless one has lost.
        populations: for the mixture.
        seed: for the resamples behind the non-parametric law's intervals.
    """
    caveats = [*require_batches(batches).caveats, *uneven_caveat(batches)]
    if batches.geographic and space is None:
        batches = mapped(batches, LocalMap.around(batches.sources).to_plane)
        caveats.append(
            "longitude and latitude were mapped to a plane: steps are in km east, north."
        )
    law = fit_law(batches, space, model, paired_fraction, edges, populations, seed, tested=True).law
    for caveat in caveats:
        warn(caveat)
    return law


@dataclass(frozen=True, eq=False)
class FittedLaw:
    """A law with the estimate behind it. For the non-parametric law, that is a Gaussian pilot."""

    law: DisplacementLaw
    estimate: LawMaximum
    patches: Patches

    def influences(self, name: str, patches: Patches) -> tuple[Matrix, int]:
        """How far each of some patches moves a quantity, and how many patches count."""
        return quantity_influences(self.estimate, lambda values: values[name], patches)


def fit_law(
    batches: Batches,
    space: Any = None,
    model: str = "gaussian",
    paired: float | None = None,
    edges: str = "auto",
    populations: int = 2,
    seed: int | None = 0,
    quiet: bool = False,
    hint: float = 0.0,
    tested: bool = False,
) -> FittedLaw:
    """`fit_displacement`. It also gives the estimate behind the law.

    `hint` is a σ to start from as well if the fit finds a far smaller one. The test of fit is run
    only if `tested`.
    """
    _check(model, paired, edges, populations)
    space = require_space(space)
    scene, spread, peak = _survey(require_batches(batches), space, edges == "walls")
    field, p_value = scene.field, peak.p_value
    ratio = len(batches.sources) / len(batches.targets)
    share = None if paired is None else min(paired * ratio, 1.0)

    pilot = _pilot(scene, peak, share, hint)
    maxima = [pilot]
    may_have_walls = not field.periodic.all() and (isinstance(space, Box) or is_closed(batches))
    if edges == "auto" and may_have_walls:
        maxima = _rival_edges(pilot)
    dimension = len(field.size)
    families = {
        "anisotropic": Anisotropic(dimension),
        "mixture": GaussianMixture(dimension, populations),
        "separation": Separation(dimension),
    }
    if model in families:
        maxima = [_refit(each, families[model], peak, share) for each in maxima]

    estimate, *others = maxima
    scene, values = estimate.problem.scene, quantities_at(estimate.problem, estimate.parameters)
    patches = patches_of(batches, float(np.max(values["sigma"])))
    density: Callable[[Matrix], Vector]
    if model == "nonparametric":
        quantities, density = _nonparametric(
            replace(scene, batches=spread), values, peak, patches, share, seed
        )
        seen_density = density
    else:
        quantities = {
            name: spanning(
                sandwich_interval(estimate, name, patches),
                (sandwich_interval(other, name, patches) for other in others),
            )
            for name in values
        }
        _, drift, shape = estimate.problem.split(estimate.parameters)
        problem = estimate.problem
        density, seen_density = (
            partial(_density, family, field, problem.unit, drift, shape)
            for family in (problem.family, problem.recorded)
        )
    misfit, notes = Misfit(), []
    if p_value <= LEVEL and any(scene.cells):
        notes = mark_hidden_by_grid(quantities, scene.cells, model)
    if not notes:
        notes = mark_undetermined(quantities, p_value, paired is not None)
        if p_value <= LEVEL and not estimate.converged:
            notes.append(
                advice(
                    f"the {model} fit did not converge. Try a simpler model, or give ",
                    Option("paired_fraction"),
                    ".",
                )
            )
        if tested and p_value <= LEVEL and model != "nonparametric":
            misfit = diagnose(estimate, patches, peak.reach)
            notes = [misfit_text(model, misfit)] * bool(misfit.cause) + notes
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
        pair_profile(
            replace(scene, batches=spread),
            quantities,
            seen_density,
            None if p_value <= LEVEL else peak.reach / 4,
        ),
        misfit.p_value,
        misfit.cause,
    )
    return FittedLaw(law, estimate, patches)


def _survey(
    batches: Batches, space: Space, walls: bool
) -> tuple[ObservedBatches, Batches, PairExcess]:
    """The scene, its points spread over the cells of any grid, and the scan of those."""
    field, spread = field_of(batches, space), batches
    cells = grid_cells(np.concatenate([batches.sources, batches.targets]))
    if cells.any():
        spread = mapped(batches, partial(dithered, cells=cells, rng=np.random.default_rng(0)))
        if not isinstance(space, Box):  # the field ends where the outermost cells do
            slack = field.size / (len(batches.sources) + len(batches.targets) + 2)
            more = np.where((cells > 0) & ~field.periodic, cells / 2 - slack, 0)
            field = replace(field, low=field.low - more, size=field.size + 2 * more)
    background = estimate_background(spread, field)
    peak = scan(spread, field, background.width)
    coarse = np.where(cells > _FINE_GRID * peak.radius, cells, 0.0)
    return (
        ObservedBatches(batches, replace(field, walls=walls), background, tuple(coarse)),
        spread,
        peak,
    )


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


def _pilot(
    scene: ObservedBatches, peak: PairExcess, share: float | None, hint: float
) -> LawMaximum:
    """The isotropic Gaussian, started from the peak of the scan. Stuck particles may make that."""

    def start_at(sigma: float) -> LawMaximum:
        return _solve(
            PseudoLikelihood(scene, GaussianMixture(len(peak.centre)), sigma),
            peak.centre,
            0.5,
            peak,
            share,
        )

    found = start_at(peak.radius / 1.5)
    if peak.p_value > LEVEL or quantities_at(found.problem, found.parameters)["sigma"] > hint / 2:
        return found
    return max(found, start_at(hint), key=lambda estimate: estimate.total)


def _rival_edges(pilot: LawMaximum) -> list[LawMaximum]:
    """Of open edges and walls, those that have not lost, the likelier first."""
    problem, scene = pilot.problem, pilot.problem.scene
    boxed = replace(scene, field=replace(scene.field, walls=True))
    walled = maximise(
        PseudoLikelihood(boxed, problem.family, problem.unit), pilot.parameters, pilot.bounds
    )
    patches = patches_of(scene.batches, quantities_at(problem, pilot.parameters)["sigma"])
    (open_scores, sizes), (wall_scores, _) = pilot.scores(patches), walled.scores(patches)
    rivals = [Rival("open", pilot, open_scores), Rival("walls", walled, wall_scores)]
    standing = sorted(compare(rivals, sizes).standing, key=lambda rival: -rival.merit)
    return [rival.fit for rival in standing]


def _refit(pilot: LawMaximum, family: Family, peak: PairExcess, share: float | None) -> LawMaximum:
    """Another family, started from the pilot."""
    paired, drift, shape = pilot.problem.split(pilot.parameters)
    unit = pilot.problem.unit * float(np.exp(shape[0]))
    if isinstance(family, GaussianMixture):  # the pilot may have found the fast or the slow ones
        starts = [
            PseudoLikelihood(pilot.problem.scene, family, unit * factor) for factor in (1.0, 0.3)
        ]
        return max(
            (_solve(p, drift, 0.9 * paired, peak, share) for p in starts), key=lambda e: e.total
        )
    return _solve(
        PseudoLikelihood(pilot.problem.scene, family, unit), drift, 0.9 * paired, peak, share
    )


def _solve(
    problem: PseudoLikelihood, drift: Vector, paired: float, peak: PairExcess, share: float | None
) -> LawMaximum:
    """σ stays within what the scan looked at, which bounds the number of candidate pairs."""
    batches = problem.scene.batches
    most = min(len(batches.sources) / len(batches.targets), 1 - 1e-6)
    shape = problem.family.start()
    widest = peak.reach / 2 if peak.p_value <= LEVEL else peak.radius
    shape[:, 2] = np.where(
        shape[:, 2] == LOG_RANGE, max(np.log(widest / problem.unit), 0.5), shape[:, 2]
    )
    cells, dimension = np.array(problem.scene.cells), len(drift)
    if cells.any():  # the first rows are log σ: of each axis, or of each population
        each = isinstance(problem.family, Anisotropic)
        least = SMALLEST_SIGMA * (cells if each else cells.min()) / problem.unit
        count = dimension if each else getattr(problem.family, "populations", 1)
        shape[:count, 1] = np.minimum(np.log(np.maximum(least, np.exp(-LOG_RANGE))), 0)
    rows = [[paired, 1e-6, most] if share is None else [share] * 3]
    rows += [[at / problem.unit + move for move in (0, -20, 20)] for at in drift]
    table = np.vstack([rows, shape])
    return maximise(problem, table[:, 0], table[:, 1:])


def _nonparametric(
    scene: ObservedBatches,
    pilot: dict[str, Any],
    peak: PairExcess,
    patches: Patches,
    share: float | None,
    seed: int | None,
) -> tuple[dict[str, Quantity], Callable[[Matrix], Vector]]:
    batches = scene.batches
    bumps = BumpMixture(
        scene,
        pilot["drift"],
        min(float(pilot["sigma"]), peak.radius) if peak.p_value < 1e-6 else peak.reach / 12,
        peak.reach,
    )
    labels = target_patches(patches, batches)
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
    family: Family, field: FieldOfView, unit: float, drift: Vector, shape: Vector, steps: Matrix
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
