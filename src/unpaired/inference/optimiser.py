"""The maximum of a likelihood within bounds, by Fisher scoring.

Each step maximises the quadratic gᵀδ − δᵀHδ/2 within the bounds, for the gradient g and the
information H, and is then shortened until the likelihood rises. A few steps suffice, which matters
where one evaluation sums over millions of pairs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from unpaired._types import Matrix, Vector

_NEAR_ENOUGH = 0.1  # squared standard errors from the maximum, where no step finds a rise
_HALVINGS = 10
_SUFFICIENT, _TOO_SHORT = 0.1, 0.7  # of the promised rise; a full Newton step gains half of it


class Maximum(NamedTuple):
    """Where `maximise` ended, the log-likelihood there, and whether that is the maximum."""

    parameters: Vector
    total: float
    converged: bool


def maximise(
    total: Callable[[Vector], float],
    expansion: Callable[[Vector], tuple[float, Vector, Matrix]],
    start: Vector,
    bounds: Matrix,
    *,
    longest: Vector | float = np.inf,
    tol: float = 1e-3,
    max_steps: int = 100,
) -> Maximum:
    """Climb from `start`. The last call of `expansion` is at the parameters that are returned.

    Args:
        total: the log-likelihood at some parameters.
        expansion: the same, with its gradient and the information.
        bounds: a row (low, high) for each parameter. Equal ends fix it.
        longest: the most that each parameter may move in one step.
        tol: stop at this squared distance from the maximum, in standard errors.
    """
    parameters, free = np.clip(start, *bounds.T), bounds[:, 0] < bounds[:, 1]
    limits = np.broadcast_to(longest, len(parameters))
    for taken in range(max_steps + 1):
        level, gradient, information = expansion(parameters)
        room = np.clip(bounds - parameters[:, None], -limits[:, None], limits[:, None])
        step = np.zeros(len(parameters))
        step[free] = _scoring_step(gradient[free], information[np.ix_(free, free)], room[free])
        gain = float(gradient[free] @ step[free])
        if gain <= tol or taken == max_steps:
            break
        found = _line_search(total, parameters, step, bounds, limits, level, gain)
        if found is None:
            break
        parameters = found
    return Maximum(parameters, level, gain < max(_NEAR_ENOUGH, tol))


def _scoring_step(gradient: Vector, information: Matrix, room: Matrix) -> Vector:
    """Solved in units of each parameter's error, so that their own units do not matter."""
    scales = np.sqrt(np.abs(information.diagonal())) + 1e-3
    root = np.linalg.cholesky(information / np.outer(scales, scales) + 1e-9 * np.eye(len(scales)))
    target = solve_triangular(root, gradient / scales, lower=True, check_finite=False)
    step, ends = solve_triangular(root.T, target, check_finite=False), room.T * scales
    if np.any((step < ends[0]) | (step > ends[1])):
        step = lsq_linear(root.T, target, ends, method="bvls").x
    return step / scales


def _line_search(
    total: Callable[[Vector], float],
    parameters: Vector,
    step: Vector,
    bounds: Matrix,
    limits: Vector,
    level: float,
    gain: float,
) -> Vector | None:
    """Halve a step that fails. Double one that gains about all it promised, as it is too short."""

    def trial(length: float) -> tuple[float, Vector]:
        moved = np.clip(parameters + length * step, *bounds.T)
        return total(moved) - level, moved

    for length in 0.5 ** np.arange(_HALVINGS):
        rise, moved = trial(length)
        if rise > _SUFFICIENT * length * gain:
            while rise > _TOO_SHORT * length * gain and np.all(2 * length * np.abs(step) < limits):
                length *= 2
                rise, moved = max((rise, moved), trial(length), key=lambda pair: pair[0])
            return moved
    return None
