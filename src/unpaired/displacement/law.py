"""A fitted law of displacements."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
from numpy.typing import ArrayLike

from unpaired._types import Matrix, Vector
from unpaired.data.points import as_points
from unpaired.inference.estimates import Estimates, p_text
from unpaired.inference.misfit import Misfit


@dataclass(frozen=True, eq=False, repr=False)
class DisplacementLaw(Estimates):
    """The law of y − x for particles that are seen on both sides.

    Every model estimates `sigma` (the standard deviation per axis, about the drift), `drift`,
    `msd` (the mean squared step about the drift) and `paired_fraction` (of the sources). The
    anisotropic model has a `sigma` for each axis and adds `covariance`; the mixture adds `sigmas`
    and `shares`; the separation adds `distance` and `error`.

    Attributes:
        p_value: against no pairing.
        edges: "open", "walls" or "periodic".
        background_width: the bandwidth of the uneven background, or infinity for an even one.
        fit_p_value: against the law describing the pairs. It is 1 where nothing was tested: for
            the non-parametric law, and without pairing.
        misfit: the likely cause if the law does not describe the pairs, or else None.
    """

    model: str
    p_value: float
    converged: bool
    edges: str
    background_width: float
    _density: Callable[[Matrix], Vector]
    _profile: pd.DataFrame  # of pairs by distance from the drift: observed, chance and fitted
    fit_p_value: float = 1.0
    misfit: str | None = None

    def density(self, steps: ArrayLike) -> Vector:
        """The probability density of y − x at an (n, d) array of steps."""
        return self._density(as_points(steps, "steps", len(self.drift)))

    def _headline(self) -> str:
        warning = ""
        if self.misfit:
            warning = f"Warning: {misfit_text(self.model, Misfit(self.fit_p_value, self.misfit))}\n"
        return (
            f"{warning}Displacements, {self.model} model, {self.edges} edges; "
            f"{p_text(self.p_value)} against no pairing"
        )


def misfit_text(model: str, misfit: Misfit) -> str:
    """What to tell the user of a law that the data reject."""
    return (
        f"the {model} law does not describe the pairs ({p_text(misfit.p_value)}), so its estimates "
        f"may be off by more than their intervals. Most likely {misfit.cause}."
    )


def profile_of(law: DisplacementLaw) -> pd.DataFrame:
    """The density of pairs by `radius`: `observed` with its `error`, `chance` and `fitted`."""
    return law._profile
