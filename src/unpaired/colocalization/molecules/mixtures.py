"""What the small mixture models of this folder share."""

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.inference.patches import PATCHES
from unpaired.inference.rivals import Rival

_EM_STEPS = 25


def mixture_weights(densities: Matrix) -> tuple[Matrix, Matrix]:
    """Fit the weights of fixed components by EM, for several mixtures at once.

    `densities` is (mixtures, components, observations). Also gives each log-likelihood term.
    """
    weights = np.full(densities.shape[:2], 1 / densities.shape[1])
    for _ in range(_EM_STEPS):
        total = np.einsum("mc,mco->mo", weights, densities) + 1e-300
        weights = weights * np.einsum("mco,mo->mc", densities, 1 / total) / densities.shape[2]
    return weights, np.log(np.einsum("mc,mco->mo", weights, densities) + 1e-300)


def rival_of(
    name: str, fit: float, terms: Vector, parameters: float, tries: float = 1
) -> Rival[float]:
    """A rival from the terms of its log-likelihood. Runs of neighbouring terms are the patches."""
    patches = np.arange(len(terms)) * min(PATCHES, len(terms)) // len(terms)
    return Rival(name, fit, np.bincount(patches, terms, 2), parameters, tries)
