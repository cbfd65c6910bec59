"""The paper's two objectives, for any density, and held-out scores for a fitted one."""

from collections.abc import Callable
from math import lgamma

import numpy as np

from unpaired._errors import InputError
from unpaired._types import Matrix, Vector
from unpaired.data.batches import Batches, require_batches
from unpaired.data.points import as_numbers
from unpaired.solvers.permanent import PERMANENT_LIMIT, log_permanent, require_small
from unpaired.transfer.coupling import Coupling
from unpaired.transfer.pool import LocalPool
from unpaired.transfer.shard import Query
from unpaired.transfer.solver import is_closed, query_of, with_unmatched

Density = Callable[[Matrix, Matrix], Matrix]

_SCORE_FLOOR = 1e-4  # added to q, so that one stray point cannot outweigh all the others


def independent_functional(density: Density, batches: Batches) -> float:
    """The paper's J: minus the mean, over all targets, of log(mean of q over the batch's sources).

    `density(x, y)` returns q for all pairs, with shape (len(x), len(y)). J is infinite if some
    target has density 0 from all of its batch's sources.
    """
    total = 0.0
    for x, y in require_batches(batches):
        for part in np.array_split(y, min(len(x) * len(y) // 2**22 + 1, len(y))):
            with np.errstate(divide="ignore"):
                total -= np.log(_values(density, x, part).mean(axis=0)).sum()
    return float(total / len(batches.targets))


def permutation_functional(density: Density, batches: Batches) -> float:
    """The paper's exact objective: minus the mean, over batches, of log(permanent of q / M!).

    It needs as many targets as sources in each batch, and at most 20 of them. It is infinite if
    no pairing of some batch has positive density.
    """
    if not is_closed(require_batches(batches)):
        raise InputError(
            "the permutation functional needs as many targets as sources in every batch. "
            "Use independent_functional, or a fitted operator's score."
        )
    require_small(int(batches.source_sizes.max()), PERMANENT_LIMIT)
    with np.errstate(divide="ignore"):
        logs = [
            log_permanent(np.log(_values(density, x, y))) - lgamma(len(x) + 1) for x, y in batches
        ]
    return -float(np.mean(logs))


def batch_scores(pool: LocalPool, coupling: Coupling, likelihood: str) -> Vector:
    """Each batch's log-likelihood ratio against no dependence."""
    return pool.scores(scoring_query(coupling, likelihood, pool.batches))


def scoring_query(coupling: Coupling, likelihood: str, batches: Batches) -> Query:
    """The coupling with a floor, and with room for unmatched points if `batches` need it."""
    if likelihood != "independent" and not is_closed(batches):
        coupling = with_unmatched(coupling, batches)
    return query_of(coupling, likelihood, _SCORE_FLOOR)


def _values(density: Density, x: Matrix, y: Matrix) -> Matrix:
    values = as_numbers(density(x, y), "the density's values")
    if values.shape != (len(x), len(y)):
        raise InputError(
            f"the density returned shape {values.shape} for {len(x)} sources and {len(y)} "
            "targets. Return q for all pairs, with a row for each source."
        )
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("the density returned a negative, infinite or NaN value. Keep it finite.")
    return values
