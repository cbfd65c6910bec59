"""Checking the options of `fit`."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._memory import require_memory
from unpaired.data.batches import Batches, is_closed
from unpaired.data.points import as_points
from unpaired.geometry.anchors import RandomAnchors
from unpaired.solvers.permanent import POSTERIOR_LIMIT, require_small

_EXACT_WORK = 4e8  # terms a step; or, on large data, what batches of ten points take
_MATCHING_UP_TO = 200  # pairs for each point; past it the likelihoods agree ever more closely


def checked_epsilon(epsilon: Any) -> tuple[float, float] | None:
    """ε for each side, or None for "auto"."""
    if isinstance(epsilon, str) and epsilon == "auto":
        return None
    pair = _pair(epsilon)
    if not all(isinstance(value, Real) and 1e-250 < float(value) < np.inf for value in pair):
        raise InputError(
            f"epsilon is {epsilon!r}. Give a positive number in squared units of the coordinates, "
            "a pair of them for the two sides, or 'auto'."
        )
    return float(pair[0]), float(pair[1])


def checked_anchors(anchors: Any, batches: Batches) -> tuple[Any, Any]:
    """The rule for each side."""
    pair = anchors if isinstance(anchors, tuple) and len(anchors) == 2 else (anchors, anchors)
    return _rule(pair[0], batches.sources.shape[1]), _rule(pair[1], batches.targets.shape[1])


def candidate_likelihoods(likelihood: Any, batches: Batches) -> tuple[list[str], str]:
    """The likelihoods to try, the preferred one first, and why those."""
    largest = int(max(batches.source_sizes.max(), batches.target_sizes.max()))
    pairs = batches.source_sizes * batches.target_sizes
    if likelihood not in ("auto", "independent", "matching", "exact"):
        raise InputError(
            f"likelihood is {likelihood!r}. Use 'auto', 'independent', 'matching' or 'exact'."
        )
    if likelihood == "exact":
        require_small(largest, POSTERIOR_LIMIT)
    if likelihood == "matching":
        what = f"matching a batch of {largest:,} points"
        require_memory(
            64.0 * pairs.max(), what, advice("Use ", Option("likelihood", "independent"), ".")
        )
    if likelihood != "auto":
        return [likelihood], "it was asked for"
    if largest == 1:
        return ["independent"], "with one point a batch the pairs are known, and it is exact"
    if pairs.sum() > _MATCHING_UP_TO * len(batches.targets):
        return ["independent"], f"batches of up to {largest:,} points are slow to match"
    exact = largest <= POSTERIOR_LIMIT
    if exact:  # unmatched points make the sum dearer
        work = float(pairs @ 2.0**batches.target_sizes) * (1 if is_closed(batches) else 4)
        exact = work <= max(_EXACT_WORK, 10 * 2**10 * len(batches.targets))
    return ["exact" if exact else "matching", "independent"], ""


def _pair(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, tuple | list) and len(value) == 2 else (value, value)


def _rule(rule: Any, dimension: int) -> Any:
    if isinstance(rule, np.ndarray | list) and len(rule):
        return as_points(rule, "anchors", dimension).copy()
    count = rule.count if isinstance(rule, RandomAnchors) else rule
    if isinstance(count, Integral) and int(count) >= 1:
        return RandomAnchors(int(count)) if isinstance(rule, RandomAnchors) else int(count)
    if isinstance(rule, str) and rule in ("auto", "all"):
        return rule
    raise InputError(
        f"anchors is {rule!r}. Give 'auto', a positive count, RandomAnchors(count), 'all' or an "
        "array of points."
    )
