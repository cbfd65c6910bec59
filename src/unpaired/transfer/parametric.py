"""`fit_parametric`: the best member of any family of densities."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import qmc

from unpaired._errors import InputError, warn
from unpaired._types import Matrix, Vector
from unpaired.data.batches import Batches, is_closed, require_batches
from unpaired.data.points import as_numbers
from unpaired.data.resampling import block_length
from unpaired.displacement.families import torus_blur, torus_jump
from unpaired.inference.estimates import Estimates, Quantity, quantity
from unpaired.inference.sandwich import margin
from unpaired.solvers.permanent import PERMANENT_LIMIT
from unpaired.transfer.functionals import batch_losses

_BUILT_IN: dict[str, Callable[..., Matrix]] = {"torus-jump": torus_jump, "torus-blur": torus_blur}
_GRID = 17
_NUDGE = 2e-3  # of each parameter's range


@dataclass(frozen=True, eq=False, repr=False)
class ParametricFit(Estimates):
    """The estimates, each an attribute under its parameter's name.

    Attributes:
        objective: the negative log-likelihood per target at the estimate.
        curve: the columns parameter, value and objective, along each parameter in turn.
    """

    likelihood: str
    objective: float
    converged: bool
    curve: pd.DataFrame

    def _headline(self) -> str:
        return f"Parametric fit, {self.likelihood} likelihood, objective {self.objective:.5g}"


def fit_parametric(
    batches: Batches,
    density: str | Callable[..., Matrix],
    bounds: Mapping[str, tuple[float, float]] | None = None,
    *,
    likelihood: str = "auto",
) -> ParametricFit:
    """Minimise a likelihood over the parameters of a density.

    Args:
        batches: the data.
        density: `density(x, y, **parameters)` returns q for all pairs, with shape
            (len(x), len(y)), relative to the two marginals. "torus-jump" and "torus-blur" are the
            paper's wrapped normal families, with the parameter `sigma`.
        bounds: (low, high) for each parameter, by name.
        likelihood: "independent" (the paper's J), "matching", "exact", or "auto": exact for up to
            10 points a side, and else independent, which unlike matching is consistent.
    """
    family = _BUILT_IN.get(density) if isinstance(density, str) else density
    if not callable(family):
        raise InputError(f"density is {density!r}. Give a function, or one of {list(_BUILT_IN)}.")
    names, ends = _checked_bounds(
        {"sigma": (0.002, 0.5)} if bounds is None and isinstance(density, str) else bounds
    )
    small = (
        is_closed(require_batches(batches)) and batches.source_sizes.max() <= PERMANENT_LIMIT // 2
    )
    likelihood = ("exact" if small else "independent") if likelihood == "auto" else likelihood
    logarithmic = (ends[:, 0] > 0) & (ends[:, 1] > 10 * ends[:, 0])

    def values(at: Vector) -> Vector:
        """From the unit cube; evenly in the logarithm for a range of over a decade."""
        result = ends[:, 0] + at * (ends[:, 1] - ends[:, 0])
        low, high = ends[logarithmic].T
        result[logarithmic] = low * (high / low) ** at[logarithmic]
        return result

    def losses(at: Vector) -> Vector:
        parameters = dict(zip(names, values(np.atleast_1d(at)).tolist(), strict=True))
        found = batch_losses(lambda x, y: family(x, y, **parameters), batches, likelihood)
        return np.minimum(found, 1e100) / len(batches.targets)

    best, curves, converged = _minimise(lambda at: float(losses(at).sum()), len(names))
    objective = float(losses(best).sum())
    if objective > 1e50:
        raise InputError("the data has density 0 for every parameter tried. Widen the bounds.")
    if not converged:
        warn("the parametric fit did not converge. Narrow the bounds, or use fewer parameters.")
    half = _margins(losses, best, block_length(batches), len(batches.targets))
    low, high = values(np.clip(best - half, 0, 1)), values(np.clip(best + half, 0, 1))
    quantities: dict[str, Quantity] = {}
    for k, name in enumerate(names):
        below, above = best[k] - half[k] <= 0, best[k] + half[k] >= 1
        quantities[name] = quantity(
            values(best)[k], -np.inf if below else low[k], np.inf if above else high[k]
        )
        if below or above:
            warn(
                f"the data cannot determine {name} within its bounds, so its interval is "
                "unbounded. Widen the bounds, or add batches."
            )
    rows = [
        (name, values(np.full(len(names), at))[k], value)
        for k, name in enumerate(names)
        for at, value in curves[k]
    ]
    curve = pd.DataFrame(rows, columns=["parameter", "value", "objective"])
    return ParametricFit(quantities, likelihood, objective, converged, curve)


def _checked_bounds(bounds: Any) -> tuple[list[str], Matrix]:
    ends = (
        as_numbers(list(bounds.values()), "bounds") if isinstance(bounds, Mapping) else np.empty(0)
    )
    if ends.shape[1:] != (2,) or not (np.isfinite(ends).all() and (ends[:, 0] < ends[:, 1]).all()):
        raise InputError(
            f"bounds is {bounds!r}. Give finite ends by name, such as {{'sigma': (0.01, 1)}}."
        )
    return list(bounds), ends


def _minimise(
    objective: Callable[[Vector], float], count: int
) -> tuple[Vector, list[list[tuple[float, float]]], bool]:
    """A coarse search of the unit cube, then a local one. Also the curve along each axis."""
    grid = np.linspace(0, 1, _GRID)
    starts = grid[:, None] if count == 1 else qmc.Halton(count, scramble=False).random(32 * count)
    found = [objective(at) for at in starts]
    start = starts[np.argmin(found)]
    if count == 1:
        around = np.clip(start[0] + grid[1] * np.array([-1, 1]), 0, 1)
        result = minimize_scalar(objective, bounds=around, options={"xatol": 1e-4})
        curve = sorted([*zip(grid, found, strict=True), (result.x, result.fun)])
        return np.array([result.x]), [curve], bool(result.success)
    simplex = np.vstack([start, start + np.diag(np.where(start < 0.5, 0.1, -0.1))])
    options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-8}
    result = minimize(
        objective, start, method="Nelder-Mead", bounds=[(0, 1)] * count, options=options
    )
    curves = [
        [(at, objective(np.where(axis, at, result.x))) for at in sorted([*grid, result.x[axis][0]])]
        for axis in np.eye(count, dtype=bool)
    ]
    return result.x, curves, bool(result.success)


def _margins(losses: Callable[[Vector], Vector], best: Vector, block: int, targets: int) -> Vector:
    """Sandwich intervals from blocks of batches. With under five, the curvature alone must do."""
    at, nudges = np.clip(best, 2 * _NUDGE, 1 - 2 * _NUDGE), _NUDGE * np.eye(len(best))

    def slopes(point: Vector) -> Matrix:
        return np.array([losses(point + n) - losses(point - n) for n in nudges]).T / (2 * _NUDGE)

    each = slopes(at)
    curvature = np.array([(slopes(at + n) - each).sum(axis=0) for n in nudges]) / _NUDGE
    scales, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    inverse = axes / np.maximum(scales, 1e-30) @ axes.T
    scores = np.add.reduceat(each - each.mean(axis=0), np.arange(0, len(each), block))
    if len(scores) < 5:
        warn(
            "with under five independent batches, intervals rest on the likelihood's curvature "
            "alone."
        )
        return 1.96 * np.sqrt(inverse.diagonal() / targets)
    half = margin(scores @ inverse * np.sqrt(len(scores) / (len(scores) - 1)), len(scores))
    return np.where(inverse.diagonal() > 1e12, np.inf, half)
