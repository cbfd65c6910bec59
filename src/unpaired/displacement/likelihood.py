"""The pseudo-likelihood of a displacement law, its maximum, and the sandwich error of that.

This is the paper's J with a background. With g the law, m a batch's sources and φ the share of
the targets that have a source, a target has the density

    p(y) = φ Σ_i g(y − x_i) / m + (1 − φ c(y)) background(y),

where c(y) is the chance that its source lay inside the field.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches
from unpaired.displacement.background import TargetBackground
from unpaired.displacement.families import NUDGE, Family
from unpaired.displacement.neighbours import CandidateSteps
from unpaired.displacement.patches import source_patches, target_patches
from unpaired.displacement.rounding import Rounded
from unpaired.geometry.close_pairs import find_pairs
from unpaired.geometry.field import FieldOfView
from unpaired.inference import optimiser
from unpaired.inference.patches import Patches, totals_by
from unpaired.inference.sandwich import influences

_STRIDE = 0.5  # the longest step of a parameter, so that the candidate pairs still cover the law


class Terms(NamedTuple):
    """The log-likelihood is Σ logs − Σ staying + Σ arriving; the last two cancel on average."""

    logs: Vector  # log p for each target
    staying: Vector  # for each source, the mass of p that it puts inside the field
    arriving: Vector  # for each target, the background mass that pairs replace

    @property
    def total(self) -> float:
        """The log-likelihood."""
        return float(self.logs.sum() - self.staying.sum() + self.arriving.sum())


@dataclass(frozen=True, eq=False)
class ObservedBatches:
    """The data, with everything about it that does not depend on the law."""

    batches: Batches
    field: FieldOfView
    background: TargetBackground
    cells: tuple[float, ...] = ()  # of the grid that the coordinates are rounded to, if any

    def inside(self, points: Matrix, drift: Vector, shares: Vector, sigmas: Matrix) -> Vector:
        """The chance that a step from each point ends inside the field."""
        chances = np.ones((len(shares), len(points)))
        for axis in self._open_axes:
            at, size = points[:, axis] - self.field.low[axis] + drift[axis], self.field.size[axis]
            for chance, sigma in zip(chances, sigmas[:, axis], strict=True):
                near = np.flatnonzero(np.minimum(at, size - at) < 6 * sigma)
                chance[near] *= ndtr((size - at[near]) / sigma) - ndtr(-at[near] / sigma)
        return shares @ chances

    def mean_inside(self, drift: Vector, shares: Vector, sigmas: Matrix) -> float:
        """`inside`, averaged evenly over the field."""
        axes = self._open_axes
        size, spread = self.field.size[axes], sigmas[:, axes]
        z = (np.array([1, 0, -1])[:, None, None] * size + drift[axes]) / spread
        ramps = z * ndtr(z) + np.exp(-np.minimum(z**2, 1400) / 2) / np.sqrt(2 * np.pi)
        return float(shares @ ((ramps[0] - 2 * ramps[1] + ramps[2]) * spread / size).prod(axis=1))

    def by_patch(self, terms: Terms, patches: Patches) -> tuple[Matrix, Vector]:
        """Each row of `terms` summed within each patch, and each patch's number of targets."""
        count, targets = len(patches), target_patches(patches, self.batches)
        arriving = totals_by(targets, terms.arriving, count)
        if self.background.width == np.inf:  # an even background's mass goes by a tile's area
            by_period = arriving.reshape(-1, *patches.shape).sum(axis=-1, keepdims=True)
            areas = patches.tile_shares(self.field.low, self.field.size)
            arriving = (by_period * areas[:, None]).reshape(-1, count)
        staying = totals_by(source_patches(patches, self.batches), terms.staying, count)
        sums = totals_by(targets, terms.logs, count) - staying + arriving
        return sums, np.bincount(targets, minlength=count)

    @property
    def _open_axes(self) -> Indices:
        return np.flatnonzero(~(self.field.periodic | self.field.walls))


class PseudoLikelihood:
    """A family on a scene. The parameters are φ, then drift and shape in units of `unit`."""

    def __init__(self, scene: ObservedBatches, family: Family, unit: float):
        self.scene, self.family, self.unit = scene, family, unit
        self.recorded = self.as_recorded(family)
        batches = scene.batches
        self._per_source = 1 / np.repeat(batches.source_sizes, batches.target_sizes)
        self._ratio = np.repeat(batches.target_sizes / batches.source_sizes, batches.source_sizes)
        self._centre, self._radius = np.zeros(family.dimension), 0.0

    def as_recorded(self, family: Family) -> Family:
        """A family's law of steps as the coordinates show them."""
        cells = tuple(cell / self.unit for cell in self.scene.cells)
        return Rounded(family.dimension, family, cells) if any(cells) else family

    def split(self, parameters: Vector) -> tuple[float, Vector, Vector]:
        """φ, the drift in the data's units, and the shape."""
        end = 1 + self.family.dimension
        return parameters[0], self.unit * parameters[1:end], parameters[end:]

    def cover(self, parameters: Vector) -> None:
        """Keep the candidate pairs fit for this law: search again if it has outgrown them."""
        _, drift, shape = self.split(parameters)
        reach = self.unit * self.recorded.reach(shape)
        if not self._radius / 2 < reach + np.linalg.norm(drift - self._centre) <= self._radius:
            self._centre, self._radius = drift, 1.15 * reach
            pairs = find_pairs(self.scene.batches, self.scene.field, drift, self._radius)
            steps = np.divide(pairs.steps.T, self.unit, order="C")
            self._near = CandidateSteps(pairs.targets, steps, len(self._per_source))

    def total(self, parameters: Vector) -> float:
        """The log-likelihood."""
        return self.terms(parameters).total

    def terms(self, parameters: Vector) -> Terms:
        """The log-likelihood, point by point."""
        _, drift, shape = self.split(parameters)
        return self._terms(parameters, self.recorded.sums(self._near, drift / self.unit, shape))

    def total_and_slopes(self, parameters: Vector, bounds: Matrix) -> tuple[float, Terms]:
        """Also the derivative of every term: a row for each parameter, zero for a fixed one."""
        _, drift, shape = self.split(parameters)
        sums, *changes = self.recorded.sums_and_slopes(self._near, drift / self.unit, shape)
        at, rows = self._terms(parameters, sums), []
        for k, change in enumerate([0, *changes]):  # φ does not enter the sums
            (low, high), nudged = bounds[k], parameters.copy()
            nudge = NUDGE if parameters[k] + NUDGE <= high else -NUDGE
            nudged[k] += nudge
            moved = at if low == high else self._terms(nudged, sums + nudge * change)
            rows.append([(new - old) / nudge for new, old in zip(moved, at, strict=True)])
        return at.total, Terms(*map(np.array, zip(*rows, strict=True)))

    def _terms(self, parameters: Vector, sums: Vector) -> Terms:
        scene, (paired, drift, shape) = self.scene, self.split(parameters)
        batches, sums = scene.batches, sums / self.unit ** len(drift)
        shares, sigmas = self.recorded.components(shape)
        law = shares, self.unit * sigmas
        arriving = paired * scene.inside(batches.targets, -drift, *law)
        logs = np.log(
            paired * sums * self._per_source + (1 + 1e-9 - arriving) * scene.background.density
        )
        if scene.background.width == np.inf:
            arriving = np.full(len(logs), paired * scene.mean_inside(drift, *law))
        return Terms(
            logs, paired * self._ratio * scene.inside(batches.sources, drift, *law), arriving
        )


@dataclass(frozen=True, eq=False)
class LawMaximum:
    """A maximum of the pseudo-likelihood, with each point's pull on it."""

    problem: PseudoLikelihood
    parameters: Vector
    bounds: Matrix
    total: float
    slopes: Terms
    converged: bool
    _known: dict[Patches, tuple[Matrix, int]] = field(default_factory=dict)

    def influences(self, patches: Patches) -> tuple[Matrix, int]:
        """How far each patch moves each parameter, and how many patches hold points.

        The cross products of the influences are the sandwich covariance, which stays valid
        although targets are not independent, as the pseudo-likelihood pretends.
        """
        if patches not in self._known:
            logs = self.slopes.logs
            information = logs @ logs.T + 1e-9 * np.eye(len(logs))
            scores, sizes = self.problem.scene.by_patch(self.slopes, patches)
            self._known[patches] = influences(information, scores.T, sizes)
        return self._known[patches]

    def scores(self, patches: Patches) -> tuple[Vector, Vector]:
        """The log-likelihood of each patch, and its number of targets."""
        terms = Terms(*(part[None] for part in self.problem.terms(self.parameters)))
        scores, sizes = self.problem.scene.by_patch(terms, patches)
        return scores[0], sizes


def maximise(problem: PseudoLikelihood, start: Vector, bounds: Matrix) -> LawMaximum:
    """The maximum of a problem's pseudo-likelihood.

    The information is the sum of the outer products of the targets' scores.
    """
    latest: list[Terms] = []

    def expansion(parameters: Vector) -> tuple[float, Vector, Matrix]:
        problem.cover(parameters)
        total, slopes = problem.total_and_slopes(parameters, bounds)
        latest[:] = [slopes]
        logs, staying, arriving = (part.sum(axis=1) for part in slopes)
        return total, logs - staying + arriving, slopes.logs @ slopes.logs.T

    found = optimiser.maximise(problem.total, expansion, start, bounds, longest=_STRIDE)
    return LawMaximum(problem, found.parameters, bounds, found.total, latest[0], found.converged)
