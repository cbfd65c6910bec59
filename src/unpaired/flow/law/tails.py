"""Fitting the core and the tail of a law of steps."""

import numpy as np

from unpaired._types import Vector
from unpaired.flow.pairing.forecast import Tail
from unpaired.inference.rivals import decisive_gain

_BINS_AN_E_FOLD = 4
WORTH_A_TAIL = decisive_gain(2)  # its share and its width
_MOST_SHARE = 0.9


def fit_tail(squares: Vector, weights: Vector, dimension: int, earlier: Tail) -> tuple[float, Tail]:
    """The variance of the core, and the tail if there is one, from squared distances."""
    total = weights.sum()
    variance = max(squares @ weights / (dimension * total), 1e-12)
    bins = (np.log(squares / variance + 1e-12) * _BINS_AN_E_FOLD + 120).astype(np.int64)
    counts = np.bincount(bins, weights)
    squares = (np.bincount(bins, weights * squares)[counts > 0]) / counts[counts > 0] / variance
    counts = counts[counts > 0]
    tail = earlier if earlier.share > 0 else Tail(0.1, 5.0)
    core = 1 / tail.widening
    for _ in range(25):
        inner, outer = tail.densities(squares / core, dimension)
        wide = counts * outer / (inner + outer)
        core = max((counts - wide) @ squares / (dimension * (total - wide.sum()) + 1e-300), 1e-12)
        ratio = wide @ squares / (dimension * wide.sum() * core + 1e-300)
        tail = Tail(float(np.clip(wide.sum() / total, 1e-9, _MOST_SHARE)), max(float(ratio), 1.0))
    mixed = counts @ np.log(sum(tail.densities(squares / core, dimension)))
    gain = mixed + total * dimension / 2 * (1 - np.log(core))
    return (core * variance, tail) if gain > WORTH_A_TAIL else (variance, Tail())
