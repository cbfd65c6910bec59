"""Looking for an excess of pairs at any scale and offset: the p-value, and a start for the fit.

Without pairing, the density of steps y − x is smooth. The pairs in a ball are compared with what
the shell around it predicts, curvature included, so shared uneven density raises no alarm.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc, chdtrc, ndtr

from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches
from unpaired.data.runs import owners
from unpaired.geometry.close_pairs import find_pairs
from unpaired.geometry.field import FieldOfView, stacked
from unpaired.geometry.voting import densest_step, squared_distances

_NEIGHBOURS = 80
_FIRST_SOURCES, _MOST_SOURCES = 1500, 12_000
_DECISIVE = 1e-20  # a first look at this level ends the scan, and adds no false alarms
_SHELL = 3.0  # the shell ends at this many radii of the ball
_SCALES = 16


class PairExcess(NamedTuple):
    """The most telling excess of pairs."""

    p_value: float
    centre: Vector
    radius: float
    reach: float  # the longest step that was looked at


def scan(batches: Batches, field: FieldOfView, smoothness: float) -> PairExcess:
    """Scan the steps, with a Bonferroni correction.

    `smoothness` is the background's bandwidth. No shell is wider than twice that.
    """
    # Sources are thinned by position, so that the order in a batch cannot matter.
    ranked = np.argsort(batches.sources[:, 0], kind="stable")
    for most in (_FIRST_SOURCES, _MOST_SOURCES):
        peak = _scan(batches, field, smoothness, np.sort(ranked[:: -(-len(ranked) // most)]))
        if peak.p_value < _DECISIVE or len(ranked) <= most:
            break
    return peak


def _scan(batches: Batches, field: FieldOfView, smoothness: float, chosen: Indices) -> PairExcess:
    reach, origin = _reach(batches, field, chosen), np.zeros(len(field.size))
    steps = find_pairs(batches, field, origin, reach, chosen).steps
    # Two points a step apart fit into the field less often, the longer the step.
    weights = 1 / np.maximum(1 - ~field.periodic * np.abs(steps) / field.size, 0.25).prod(axis=1)
    widest = min(reach, 2 * smoothness, field.size.max() / 2) / _SHELL
    lengths = np.sqrt(np.einsum("ij,ij->i", steps, steps))
    best = (np.inf, 0.0), origin, widest
    for radius in widest / 2.0 ** np.arange(_SCALES):
        trials = [(origin, 1.0)]
        if len(inside := steps[lengths < reach - _SHELL * radius]):
            places = max(2 * (reach / radius - _SHELL), 1) ** len(origin)
            trials.append((densest_step(inside, radius), 2 ** len(origin) * places))
        for centre, tries in trials:
            p, z = _excess(steps, weights, centre, radius)
            if (rank := (max(2 * _SCALES * tries * p, 1e-300), -z)) < best[0]:
                best = rank, centre, radius
        if best[0][0] < _DECISIVE and radius < best[2] / 3:
            break
    p_value = best[0][0]
    if field.periodic.all() and smoothness == np.inf:
        p_value = 2 * min(p_value, _fourier_test(batches, field, chosen))
    return PairExcess(min(p_value, 1.0), best[1], float(best[2]), reach)


def _fourier_test(batches: Batches, field: FieldOfView, chosen: Indices) -> float:
    """On an evenly filled torus the steps are exactly uniform, so broad laws can be tested too."""
    dimension, batch = len(field.size), owners(batches.source_sizes)[chosen]
    top = (8, 3, 2)[dimension - 1]
    waves = np.indices((2 * top + 1,) * dimension).reshape(dimension, -1).T - top
    waves = waves[: len(waves) // 2]  # one of each opposite pair
    waves = waves[np.argsort((waves**2).sum(axis=1), kind="stable")]
    sides = (batches.sources[chosen], batch), (batches.targets, owners(batches.target_sizes))
    powers = []
    for wave in 2 * np.pi * waves / field.size:
        before, after = (
            np.bincount(owner, np.cos(points @ wave), len(batches))
            + 1j * np.bincount(owner, np.sin(points @ wave), len(batches))
            for points, owner in sides
        )
        # Given the sources, the cross term is a complex normal of this variance.
        powers.append(
            2 * abs(before.conj() @ after) ** 2 / (abs(before) ** 2 @ batches.target_sizes + 1e-300)
        )
    counts = np.array([len(waves) // 4, len(waves) // 2, len(waves)])
    return max(3 * float(chdtrc(2 * counts, np.cumsum(powers)[counts - 1]).min()), 1e-300)


def _reach(batches: Batches, field: FieldOfView, chosen: Indices) -> float:
    """The radius that holds some eighty targets about a typical source."""
    few = chosen[:: len(chosen) // 200 + 1]
    batch, target_batch = owners(batches.source_sizes)[few], owners(batches.target_sizes)
    used, diagonal = np.isin(target_batch, batch), float(np.linalg.norm(field.size))
    tree = KDTree(stacked(field.local(batches.targets[used]), target_batch[used], 2 * diagonal))
    starts = stacked(field.local(batches.sources[few]), batch, 2 * diagonal)
    typical = np.median(np.minimum(tree.query(starts, [_NEIGHBOURS])[0], diagonal))
    return float(
        np.clip(typical, 1e-6 * diagonal, field.size.max() * (0.8 if field.periodic.all() else 0.5))
    )


def _excess(steps: Matrix, weights: Vector, centre: Vector, radius: float) -> tuple[float, float]:
    """The p-value of the ball's count, and its excess in standard errors."""
    squares, dimension = squared_distances(steps, centre) / radius**2, len(centre)
    within = squares < _SHELL**2
    squares, weights = squares[within], weights[within]
    inner = squares < 1
    if not inner.any():
        return 1.0, 0.0
    grid = ((np.arange(2700) + 0.5) / 2700) ** (2 / dimension) * _SHELL**2  # equal volumes
    basis = np.vander(grid, 2)
    line = np.linalg.solve(basis[grid >= 1].T @ basis[grid >= 1], basis[grid < 1].sum(axis=0))
    contrast = np.where(inner, 1.0, -np.polyval(line, squares))
    variance = np.mean(np.where(grid < 1, 1.0, basis @ line) ** 2) * (weights @ weights)
    z = float(contrast @ weights / np.sqrt(variance))
    share = _SHELL**-dimension * weights.mean() / weights[inner].mean()
    few = bdtrc(inner.sum() - 1, len(squares), min(share, 1.0))  # exact where counts are small
    return float(max(ndtr(-z), few)), z
