"""Coherent and metastable sets: clusters of the leading singular functions or eigenfunctions."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.transfer.operator.model import Marginal, Model
from unpaired.transfer.operator.spectrum import Spectrum, real_parts

if TYPE_CHECKING:
    import pandas as pd

MOST_SUGGESTED = 8
_RESTARTS = 10
_CLEAR_GAP = 1.5  # the ratio of two modes' rates of decay
_FAINT = 0.1  # a value that keeps 1% of a pattern's variance, and so makes no set


@dataclass(frozen=True, eq=False)
class _Embedding:
    """One side's coordinates in which the sets are clusters."""

    marginal: Marginal
    coefficients: Matrix

    def __call__(self, points: ArrayLike) -> Matrix:
        return self.marginal.functions(self.marginal.check(points), self.coefficients)


@dataclass(frozen=True, eq=False, repr=False)
class Sets:
    """A partition of both sides into sets that particles tend to stay in."""

    _model: Model
    _source: _Embedding
    _target: _Embedding
    _centres: Matrix

    def __len__(self) -> int:
        return len(self._centres)

    def label_source(self, points: ArrayLike) -> Indices:
        """The set, from 0, that each point belongs to before the step."""
        return cdist(self._source(points), self._centres).argmin(axis=1)

    def label_target(self, points: ArrayLike) -> Indices:
        """The set that each point belongs to after the step."""
        return cdist(self._target(points), self._centres).argmin(axis=1)

    @property
    def masses(self) -> Vector:
        """The share of the sources in each set."""
        return self._flows.sum(axis=1)

    @property
    def coherence(self) -> Vector:
        """The chance that a particle from each set ends in that set; 0 for an empty one."""
        return self._flows.diagonal() / np.maximum(self.masses, 1e-300)

    @cached_property
    def _flows(self) -> Matrix:
        model, one_hot = self._model, np.eye(len(self))
        before = model.source.integrals(lambda x: one_hot[self.label_source(x)])
        return before.T @ (
            model.core @ model.target.integrals(lambda y: one_hot[self.label_target(y)])
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row for each set, with its mass and coherence."""
        import pandas as pd

        return pd.DataFrame(
            {"set": range(len(self)), "mass": self.masses, "coherence": self.coherence}
        )

    def __repr__(self) -> str:
        return f"<Sets: masses {self.masses.round(3)}, coherence {self.coherence.round(3)}>"


def coherent_sets(model: Model, spectrum: Spectrum, count: int) -> Sets:
    """Cluster both sides together, so that a label means the same set before and after."""
    source = _Embedding(model.source, spectrum.source[:, :count])
    return _cluster(model, source, _Embedding(model.target, spectrum.target[:, :count]), count)


def metastable_sets(model: Model, spectrum: Spectrum, count: int) -> Sets:
    """Cluster the eigenfunctions. A conjugate pair gives its real and its imaginary part."""
    embedding = _Embedding(model.source, real_parts(spectrum)[:, :count])
    return _cluster(model, embedding, embedding, count)


def model_of(sets: Sets) -> Model:
    """The model that the sets divide."""
    return sets._model


def suggest_count(values: Vector) -> tuple[int, bool]:
    """The number of sets at the widest gap among the values after the first, and if it is clear.

    A gap counts as clear if the modes above it decay at most two thirds as fast as the next.
    """
    moduli = np.clip(np.abs(values[1 : MOST_SUGGESTED + 1]), 1e-12, 1 - 1e-3)
    rates = -np.log(moduli)
    ratios = np.where(
        moduli[:-1] > _FAINT * moduli[0] + 0.5 * moduli[0] ** 2, rates[1:] / rates[:-1], 0
    )
    best = int(ratios.argmax())
    clear = bool(ratios[best] >= _CLEAR_GAP and moduli[best] > _FAINT)
    return (best + 2 if clear else 2), clear


def _cluster(model: Model, source: _Embedding, target: _Embedding, count: int) -> Sets:
    """Weighted k-means on the anchors. SciPy's k-means takes no weights."""
    features = np.vstack([side(side.marginal.kernel.anchors) for side in (source, target)])
    weights = np.concatenate([source.marginal.masses, target.marginal.masses])
    if count == 2 and len(features) < 4:
        raise InputError(
            "there are too few distinct points to form two sets. Add frames or points."
        )
    if count > len(features) // 2:
        raise InputError(
            f"asked for {count} sets, but the fit has only {len(features) // 2} anchors a side. "
            "Ask for fewer, or fit with a smaller epsilon."
        )
    rng = np.random.default_rng(0)  # restarts only; the same model always gives the same sets
    tries = [_lloyd(features, weights, count, rng) for _ in range(_RESTARTS)]
    _, centres, masses = min(tries, key=lambda result: result[0])
    return Sets(model, source, target, centres[np.argsort(-masses, kind="stable")])


def _lloyd(
    features: Matrix, weights: Vector, count: int, rng: np.random.Generator
) -> tuple[float, Matrix, Vector]:
    centres, odds = features[:0], weights
    for _ in range(count):
        pick = rng.choice(len(features), p=(odds + 1e-300) / (odds + 1e-300).sum())
        centres = np.vstack([centres, features[pick]])
        odds = weights * cdist(features, centres, "sqeuclidean").min(axis=1)
    return settle(features, weights, centres)


def settle(features: Matrix, weights: Vector, centres: Matrix) -> tuple[float, Matrix, Vector]:
    """Lloyd's iteration from some centres. Returns the cost, the centres and their masses."""
    labels = np.full(len(features), -1)
    for _ in range(100):
        costs = cdist(features, centres, "sqeuclidean")
        if np.array_equal(labels, labels := costs.argmin(axis=1)):
            break
        centres = centres_of(features, weights, labels, centres)
    return float(weights @ costs.min(axis=1)), centres, np.bincount(labels, weights, len(centres))


def centres_of(features: Matrix, weights: Vector, labels: Indices, otherwise: Matrix) -> Matrix:
    """The weighted mean of each label's features, or its row of `otherwise` if it has none."""
    members = np.eye(len(otherwise))[labels].T * weights
    masses = members.sum(axis=1, keepdims=True)
    return np.where(masses > 0, members @ features / np.maximum(masses, 1e-300), otherwise)
