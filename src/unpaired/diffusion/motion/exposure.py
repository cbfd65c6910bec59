"""What the camera's exposure and the focal slab do to any kind of motion."""

from collections.abc import Callable

import numpy as np
from scipy.special import erf

from unpaired._types import Matrix

# Two instants of one exposure lie x exposures apart with the density 2 (1 − x). Gauss's rule:
_GAPS, _WEIGHTS = np.array([0.15505103, 0.64494897]), np.array([0.63608276, 0.36391724])


def blurred(variance: Callable[[Matrix], Matrix], times: Matrix, blur: Matrix) -> Matrix:
    """The variance of steps between positions that are each a mean over the exposure, 3 `blur`.

    It is the mean of (v(t + x) + v(t − x)) / 2 − v(x) over the gap x between two instants of an
    exposure. For free diffusion that is 2 D (t − exposure / 3).
    """
    if not blur.any():
        return variance(times)
    total = np.zeros(())
    for gap, weight in zip(_GAPS, _WEIGHTS, strict=True):
        x = 3 * blur * gap
        sooner = np.sign(times - x) * variance(np.abs(times - x))
        total = total + weight * ((variance(times + x) + sooner) / 2 - variance(x))
    return total


def in_focus(depth: float | Matrix, spread: Matrix, thin: float | Matrix = 0.0) -> Matrix:
    """The chance that a point in a slab is in it after a Gaussian step of the variance `spread`.

    If the slab is the share `thin` of the sample, the chance levels off there. A norm of order 6
    joins the two limits, within 3% of the sum over the images of a slab in the middle.
    """
    u = depth / np.sqrt(np.maximum(2 * spread, 1e-18 * np.square(depth)))
    chance = erf(u) + np.expm1(-np.minimum(u**2, 700)) / (u * np.sqrt(np.pi))
    return (chance**6 + thin**6 * (1 - chance**6)) ** (1 / 6) if np.any(thin) else chance
