"""The fitted transfer operator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from html import escape
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unpaired._compile import single_blas
from unpaired._errors import InputError, warn
from unpaired._types import Matrix, Vector
from unpaired.data.batches import Batches
from unpaired.transfer.engine.recipe import Recipe
from unpaired.transfer.operator import markov, pairing, propagation, sets, spectrum, storage
from unpaired.transfer.operator.findings import FitRecord, describe, disconnection, missing_gap
from unpaired.transfer.operator.model import Model
from unpaired.transfer.operator.spectrum import MODES
from unpaired.transfer.selection.held_out import Trial

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class TransferOperator:
    """An estimated transition law, as returned by `fit` and `load`. It is immutable.

    Densities are relative to the data: with μ and ν the distributions of all sources and all
    targets, a particle at x moves to q(x, y) ν(dy). So q = 1 means no dependence.
    """

    _model: Model
    _recipe: Recipe
    _record: FitRecord
    _spectra: dict[Any, spectrum.Spectrum] = field(default_factory=dict)

    @property
    def objective(self) -> float:
        """The negative log-likelihood per point. For "independent" it is the paper's J."""
        return self._record.objective

    @property
    def gap(self) -> float:
        """The duality gap. For "independent" it bounds `objective` minus its minimum."""
        return self._record.gap

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met: the gap `tol`, or the held-out choice of steps."""
        return self._record.converged

    @property
    def stopped_early(self) -> bool:
        """Whether the fit was regularised by stopping before the gap closed."""
        return self._recipe.early_stopping

    @property
    def history(self) -> Vector:
        """The objective at each step."""
        return np.array(self._record.history)

    @property
    def epsilon(self) -> Any:
        """The kernels' ε, or a pair (sources, targets) where the two differ."""
        source, target = self._recipe.stages[-1].epsilon
        return source if source == target else (source, target)

    @property
    def likelihood(self) -> str:
        """The likelihood that was used: independent, matching or exact."""
        return self._recipe.likelihood

    @property
    def likelihood_reason(self) -> str:
        """Why that likelihood was used."""
        return self._record.reason

    @property
    def selection(self) -> "pd.DataFrame":
        """The held-out score and its standard error for every setting that was tried."""
        import pandas as pd

        return pd.DataFrame(list(self._record.curve), columns=list(Trial._fields))

    @property
    def p_value(self) -> float | None:
        """The result of `dependence_test`; None if it was not run, as in the paper's fit."""
        return self._record.p_value

    @property
    def lag(self) -> int | None:
        """The frames that one step spans, if the batches came from a movie."""
        return self._record.lag

    @property
    def anchors(self) -> tuple[Matrix, Matrix]:
        """The anchors of the sources and of the targets."""
        return self._model.source.kernel.anchors.copy(), self._model.target.kernel.anchors.copy()

    @property
    def coupling(self) -> Any:
        """The mass that moves from each source anchor to each target anchor (ξ), sparse."""
        return propagation.anchor_coupling(self._model)

    @property
    def unmatched_share(self) -> tuple[float, float]:
        """The shares of the sources and of the targets that have no partner on the other side.

        They are estimated by the one-to-one likelihoods when the counts differ, and else are 0.
        """
        coupling = self._model.coupling
        if coupling.unmatched is None:
            return 0.0, 0.0
        _, sources, targets = self._record.counts
        entered = coupling.unmatched.entries.sum() * (sources + targets) / (2 * targets)
        return float(coupling.unmatched.exits.sum()), min(float(entered), 1.0)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Everything about this fit that needs attention."""
        values = self.singular_values(MODES)
        spectral = disconnection(values) or missing_gap(values)
        return (*self._record.notes, *(spectral if self._record.found_structure else ()))

    def density(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        """q at all pairs of any points, with shape (len(x), len(y))."""
        return propagation.density(self._model, x, y, conditional=self._recipe.fixed_marginal)

    def pair_density(self, x: ArrayLike, y: ArrayLike) -> Vector:
        """q(x[i], y[i]) for each i: the diagonal of `density`, without the matrix."""
        return propagation.pair_density(self._model, x, y, self._recipe.fixed_marginal)

    def transition_probabilities(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        """The chance of moving from each x to each y, where y is a sample of the targets."""
        return propagation.transition_probabilities(self._model, x, y)

    def push_forward(
        self, start: Callable[[Matrix], ArrayLike] | ArrayLike, y: ArrayLike
    ) -> Vector:
        """The density at `y` after one step, relative to ν.

        `start` is a cloud of points, or a function that gives a density relative to μ.
        """
        return propagation.push_forward(self._model, start, y)

    def pull_back(self, observable: Callable[[Matrix], ArrayLike], x: ArrayLike) -> Matrix:
        """The expected value of `observable` after one step from each `x`."""
        return propagation.pull_back(self._model, observable, x)

    def sample(self, x: ArrayLike, seed: int | np.random.Generator | None = 0) -> Matrix:
        """Draw a next position for each `x`. Draws are data points, as ν is the data's measure."""
        return propagation.sample(self._model, x, np.random.default_rng(seed))

    def singular_values(self, count: int = 5) -> Vector:
        """The largest singular values, the leading 1 included."""
        return self._singular(count).values[:count].copy()

    def source_singular_functions(self, x: ArrayLike, count: int = 5) -> Matrix:
        """The singular functions before the step, with shape (len(x), count)."""
        side = self._model.source
        return side.functions(side.check(x), self._singular(count).source[:, :count])

    def target_singular_functions(self, y: ArrayLike, count: int = 5) -> Matrix:
        """The singular functions after the step, with shape (len(y), count)."""
        side = self._model.target
        return side.functions(side.check(y), self._singular(count).target[:, :count])

    def eigenvalues(self, count: int = 5) -> Vector:
        """The eigenvalues of largest modulus, the leading 1 included; complex if any of them is."""
        values = self._eigen(count).values[:count]
        return values.copy() if values.imag.any() else values.real.copy()

    def eigenfunctions(self, x: ArrayLike, count: int = 5) -> Matrix:
        """The observables that one step multiplies by the eigenvalues: shape (len(x), count)."""
        side = self._model.source
        values = side.functions(side.check(x), self._eigen(count).source[:, :count])
        return values if np.iscomplexobj(self.eigenvalues(count)) else values.real

    def timescales(self, count: int = 4) -> Vector:
        """The implied timescales of the eigenvalues after the first, in frames (or in steps)."""
        return spectrum.implied_timescales(self.eigenvalues(_count(count) + 1)[1:], self.lag)

    def stationary_density(self, y: ArrayLike) -> Vector:
        """The density, relative to ν, that many steps lead to."""
        side = self._model.target
        return side.kernel.apply(side.check(y), self._eigen(1).target[:, 0])

    def coherent_sets(self, count: int | None = None) -> sets.Sets:
        """Sets that move as one. By default, as many as the singular values suggest."""
        count = count if count is not None else self._suggested(self.singular_values(MODES))
        return sets.coherent_sets(self._model, self._singular(count), count)

    def metastable_sets(self, count: int | None = None) -> sets.Sets:
        """Sets that stay in place and are rarely left. By default, as the eigenvalues suggest."""
        count = count if count is not None else self._suggested(self.eigenvalues(MODES))
        return sets.metastable_sets(self._model, self._eigen(count), count)

    def score(self, batches: Batches) -> float:
        """The log-likelihood per target under this fit's likelihood; no dependence scores 0."""
        return pairing.score(self._model, self.likelihood, batches)

    def pairing_probabilities(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        """The posterior chance that source x[i] became target y[j], within one batch.

        What a row or a column lacks of 1 is the chance that its point has no partner.
        """
        return pairing.probabilities(self._model, x, y)

    def to_deeptime(self, reversible: bool = False) -> Any:
        """A deeptime `MarkovStateModel` whose states are the source anchors.

        It has the eigenvalues of `density`, without an automatic fit's correction for the blur.
        PCCA+ needs `reversible`, which symmetrises the flux.
        """
        return markov.to_deeptime(self._model, self.lag, reversible)

    def to_frame(self, count: int = 5) -> "pd.DataFrame":
        """The leading singular values and, within one space, eigenvalues and timescales."""
        import pandas as pd

        table = pd.DataFrame(
            {"mode": np.arange(1, count + 1), "singular_value": self.singular_values(count)}
        )
        if self._model.crossing is not None:
            table["eigenvalue"] = self.eigenvalues(count)
            table["timescale"] = np.r_[np.inf, self.timescales(count)[:-1]]
        return table

    def summary(self) -> str:
        """The finding and how it was reached, in plain words."""
        values = self.singular_values(MODES)
        facts = self._model, self._recipe, self._record
        return describe(*facts, values, self.unmatched_share, self.warnings)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to an .npz file, atomically. `load` reads it in any later release."""
        storage.write(path, self._model, self._recipe, self._record)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(line)}</p>" for line in self.summary().splitlines())
        return lines + self.to_frame().to_html(index=False, float_format="{:.4g}".format)

    def _singular(self, count: int) -> spectrum.Spectrum:
        return self._spectrum(0, count)

    def _eigen(self, count: int) -> spectrum.Spectrum:
        return self._spectrum(1, count)

    def _spectrum(self, kind: int, count: int) -> spectrum.Spectrum:
        key, moduli = (kind, max(_count(count), MODES)), self._model.moduli
        if key not in self._spectra:
            with single_blas():
                found = spectrum.KINDS[kind](self._model, key[1])
            if kind and (measured := self._model.measurement):
                found = spectrum.made_real(self._model, found, measured.reversible)
            self._spectra[key] = (
                found if moduli is None else spectrum.with_moduli(found, moduli[kind])
            )
        return self._spectra[key]

    def _suggested(self, values: Vector) -> int:
        for note in missing_gap(values):
            warn(note)
        return sets.suggest_count(values)[0]


class Parts(NamedTuple):
    """What an operator is made of."""

    model: Model
    recipe: Recipe
    record: FitRecord


def parts_of(operator: TransferOperator) -> Parts:
    """The package's own way into an operator. Members of the class would be public."""
    return Parts(operator._model, operator._recipe, operator._record)


def _count(count: Any) -> int:
    if not isinstance(count, int | np.integer) or not 1 <= count <= 5000:
        raise InputError(f"the count is {count!r}. Give a whole number from 1 to 5000.")
    return int(count)
