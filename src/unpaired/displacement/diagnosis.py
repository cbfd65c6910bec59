"""The test of fit for a law of displacements, and the likely cause where it fails.

Given the sources, the targets have the intensity p. So for any kernel k, the sum of k(y − x) / p(y)
over the targets about a source has the mean ∫ k. Each kernel here probes one kind of misfit. Only
sources clear of the edges are used, for which that integral is known.
"""

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.data.batches import layout_of
from unpaired.data.runs import owners
from unpaired.displacement.families import Anisotropic, Family, Separation
from unpaired.displacement.likelihood import LawMaximum
from unpaired.displacement.patches import source_patches
from unpaired.geometry.close_pairs import find_pairs
from unpaired.geometry.grids import rounded_normal
from unpaired.inference.misfit import (
    Contrasts,
    Misfit,
    find_misfit,
    smooth_patterns,
    stretches,
)
from unpaired.inference.patches import Patches, totals_by

_MOST_SOURCES, _FEWEST_SOURCES = 8000, 30
_MOST_PAIRS = 400_000
_SLIGHT = 0.05  # a misfit that moves a smaller share of the steps, or of their variance
_ROUGH_BACKGROUND = 0.15  # how far an estimated uneven background may be off, about a source
_FLOOR = 0.02  # of the background
_KERNEL_RADIUS = 3.5  # in its standard deviations

_POPULATIONS = "the steps come from more than one population, {}. Try {}"
_HOLLOW = (
    "short steps are too rare, as with a fixed distance or speed, or confinement. Try "
    "model='separation' or 'nonparametric'"
)
_PLACE = (
    "the mean step differs from place to place, which inflates sigma. Use fit_flow, or crop the "
    "field"
)
_TIME = (
    "the mean step changes over time, which inflates sigma. Correct the drift, or use fit_diffusion"
)


def diagnose(estimate: LawMaximum, patches: Patches, reach: float) -> Misfit:
    """Test a fitted law. `reach` is the longest step worth looking at."""
    problem = estimate.problem
    _, _, shape = problem.split(estimate.parameters)
    sigmas = problem.recorded.components(shape)[1]
    suspects, logs = [], problem.terms(estimate.parameters).logs
    core = _Probe(estimate, patches, logs, problem.recorded.reach(shape))
    if len(core.chosen) >= _FEWEST_SOURCES:
        suspects += _shape_suspects(core, problem.family, shape) + _drift_suspects(core, shape)
    for width in sigmas.max() * np.array([2.0, 4.0, 8.0]):
        if _KERNEL_RADIUS * width * problem.unit > reach:
            break
        wide = _Probe(estimate, patches, logs, _KERNEL_RADIUS * width)
        if len(wide.chosen) >= _FEWEST_SOURCES:
            cause = _POPULATIONS.format(
                "and the fit misses the faster ones", _remedy(problem.family)
            )
            suspects.append(wide.excess(cause, np.full(sigmas.shape[1], width)))
    return find_misfit(suspects, estimate.influences(patches)[1])


class _Probe:
    """The steps within `radius` of the drift, from a sample of the sources clear of the edges."""

    def __init__(self, estimate: LawMaximum, patches: Patches, logs: Vector, radius: float):
        problem, scene = estimate.problem, estimate.problem.scene
        batches, field = scene.batches, scene.field
        self.estimate, self.patches = estimate, patches
        self.paired, drift, _ = problem.split(estimate.parameters)
        radius, margin = radius * problem.unit, 0.7 * radius * problem.unit
        ends = field.local(batches.sources) + drift
        clear = (field.periodic | (np.minimum(ends, field.size - ends) > margin)).all(axis=1)
        crowd = np.mean(scene.background.density) * batches.target_sizes.mean()
        most = min(_MOST_SOURCES, _MOST_PAIRS / (crowd * (2 * radius) ** len(drift)))
        ranked = np.flatnonzero(clear)[np.argsort(ends[clear, 0], kind="stable")]
        self.chosen = np.sort(ranked[:: int(len(ranked) / most) + 1])
        if len(self.chosen) < _FEWEST_SOURCES:
            return
        pairs = find_pairs(batches, field, drift, radius, self.chosen)
        self.batch = owners(batches.source_sizes)[self.chosen]
        self.sources, self.targets = np.searchsorted(self.chosen, pairs.sources), pairs.targets
        self.steps = (pairs.steps - drift) / problem.unit
        self.expected = (batches.target_sizes / batches.source_sizes)[self.batch]
        per_source = 1 / batches.source_sizes[self.batch[self.sources]]
        self.weights = per_source * np.exp(-logs[self.targets]) / problem.unit ** len(drift)
        self.unexplained = scene.background.density[self.targets] * np.exp(-logs[self.targets])
        self.slight = _SLIGHT if np.isinf(scene.background.width) else _ROUGH_BACKGROUND
        self.labels = source_patches(patches, batches)[self.chosen]

    def contrasts(self, cause: str, kernels: Matrix, integral: float, least: float) -> Contrasts:
        """`kernels` has a row of values at the pairs for each contrast."""
        terms, count = kernels * self.weights, len(self.patches)
        residuals = totals_by(self.labels[self.sources], terms, count)
        residuals -= integral * np.bincount(self.labels, self.expected, count)
        slopes = self.estimate.slopes.logs[:, self.targets]
        residuals -= terms @ slopes.T @ self.estimate.influences(self.patches)[0].T
        return Contrasts(cause, residuals, least * self.expected.sum())

    def gaussian(self, sigmas: Vector) -> Vector:
        """A Gaussian kernel at the pairs, which sums to 1 on a grid too."""
        problem = self.estimate.problem
        return rounded_normal(self.steps.T, sigmas, np.array(problem.scene.cells) / problem.unit)

    def excess(self, cause: str, sigmas: Vector) -> Contrasts:
        """More steps of about this size than the law and the background explain."""
        # Where all are paired, p nearly vanishes between the sources. A floor tames its reciprocal.
        kernel = self.gaussian(sigmas) / (1 + _FLOOR * self.unexplained)
        return self.contrasts(cause, kernel[None], 1.0, self.slight)._replace(two_sided=False)


def _remedy(family: Family) -> str:
    several = getattr(family, "populations", 1) > 1
    return "more populations, or model='nonparametric'" if several else "model='mixture'"


def _shape_suspects(probe: _Probe, family: Family, shape: Vector) -> list[Contrasts]:
    shares, sigmas = probe.estimate.problem.recorded.components(shape)
    law = probe.estimate.problem.recorded.density(probe.steps.T, shape)
    narrow = (probe.gaussian(0.4 * family.components(shape)[1][0]) - law)[None]
    cause = _POPULATIONS.format("some slower or stuck", _remedy(family))
    suspects = [probe.contrasts(cause, narrow, 0.0, probe.slight)._replace(two_sided=False)]
    if not isinstance(family, Separation):  # which is hollow itself
        suspects.append(suspects[0]._replace(cause=_HOLLOW, residuals=-suspects[0].residuals))
    white = probe.steps / np.sqrt(shares @ sigmas**2)
    gridded = any(probe.estimate.problem.scene.cells)
    if family.dimension > 1 and not isinstance(family, Anisotropic):
        cause = "steps are longer in one direction. Try model='anisotropic', or check the units"
        kernels, exact = law * stretches(white), family.components(shape)[1][-1]
        if gridded:  # rounding changes the variances, but each Gaussian still sums to 1
            factors = 1.2 ** (np.eye(family.dimension)[1:] - np.eye(family.dimension)[0])
            kernels = np.array(
                [probe.gaussian(exact * b) - probe.gaussian(exact / b) for b in factors]
            )
        suspects.append(probe.contrasts(cause, kernels, 0.0, _SLIGHT))
    if gridded:  # a drift of part of a cell is lopsided
        return suspects
    lopsided = law * (white.T * np.exp(-(white**2).sum(axis=1) / 2))
    cause = "steps are lopsided, as with two streams. Try model='nonparametric', or use fit_flow"
    return [*suspects, probe.contrasts(cause, lopsided, 0.0, _SLIGHT / 2)]


def _drift_suspects(probe: _Probe, shape: Vector) -> list[Contrasts]:
    """A pattern in the mean step. Patterns have mean 0, so the fitted drift does not enter."""
    problem = probe.estimate.problem
    batches, (shares, sigmas) = problem.scene.batches, problem.recorded.components(shape)
    white = probe.steps / np.sqrt(shares @ sigmas**2)
    terms = white.T * problem.recorded.density(probe.steps.T, shape) * probe.weights
    means = totals_by(probe.sources, terms, len(probe.chosen))
    # Chance pairs dilute a shift of the mean step by the mean square of `means`.
    least = np.sqrt(_SLIGHT) * min(probe.paired * np.mean(means**2), 1) * probe.expected.sum()
    along = {_PLACE: batches.sources[probe.chosen]}
    if batches.lag is not None and np.ptp(layout_of(batches).frames) > 0:
        along[_TIME] = layout_of(batches).frames[probe.batch, None].astype(float)
    suspects = []
    for cause, places in along.items():
        rows = (smooth_patterns(places, probe.expected)[:, None] * means).reshape(-1, len(places))
        # Without a pattern each source's mean step is symmetric, so sources serve as patches.
        suspects.append(Contrasts(cause, rows, least))
    return suspects
