"""Where each source is expected next."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from unpaired._compile import compiled
from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.extent import Extent

_NEAR_AN_EDGE = 3.5  # standard deviations; from further off, 1 step in 4,000 passes it


class Tail(NamedTuple):
    """A share of the steps has a variance `ratio` times that of the others."""

    share: float = 0.0
    ratio: float = 1.0

    @property
    def widening(self) -> float:
        """The variance of all steps, over that of the core."""
        return 1 + self.share * (self.ratio - 1)

    def densities(self, squares: Vector, dimension: int) -> tuple[Vector, Vector | float]:
        """The core's and the tail's density at squared standard distances, times (2π)^(d/2)."""
        core = (1 - self.share) * np.exp(-0.5 * np.minimum(squares, 1000))
        if self.share == 0:
            return core, 0.0
        height = self.share / self.ratio ** (dimension / 2)
        return core, height * np.exp(-0.5 * np.minimum(squares / self.ratio, 1000))

    def precisions(self, squares: Vector, dimension: int) -> Vector:
        """Each step's expected precision, relative to the core's."""
        if self.share == 0:
            return np.ones(len(squares))
        at_mean = (1 - self.share) / self.share * self.ratio ** (dimension / 2)
        odds = at_mean * np.exp(-0.5 * (1 - 1 / self.ratio) * np.minimum(squares, 1000))
        return (odds + 1 / self.ratio) / (odds + 1)


class Forecast(NamedTuple):
    """One kind of step from every source: a Gaussian with a wider tail.

    Attributes:
        shares: the chance that the source takes this kind of step.
        whitening: lower triangular matrices of determinant 1 that make the steps isotropic;
            one for each source, or one for all.
        variances: of the core on each whitened axis, the error of the mean included.
        doubts: the variance of the mean's error, over the core's own variance.
    """

    shares: Vector
    means: Matrix
    whitening: Matrix
    variances: Vector
    doubts: Vector
    tail: Tail

    def take(self, rows: slice | Vector) -> "Forecast":
        """The forecast for some of the sources."""
        whitening = self.whitening if len(self.whitening) == 1 else self.whitening[rows]
        own = self.variances[rows], self.doubts[rows]
        return Forecast(self.shares[rows], self.means[rows], whitening, *own, self.tail)

    def standardised(self, sources: Indices, steps: Matrix) -> tuple[Matrix, Vector]:
        """Steps less their means, whitened and in standard deviations, and their squares."""
        return _standardised(sources, steps, self.means, self.whitening, self.variances)

    def density(self, sources: Indices, steps: Matrix) -> Vector:
        """The density of these sources' steps, times their shares."""
        dimension = steps.shape[1]
        core, tail = self.tail.densities(self.standardised(sources, steps)[1], dimension)
        heights = self.shares / np.sqrt(2 * np.pi * self.variances) ** dimension
        return (core + tail) * heights[sources]

    def deviations(self, enclosing: bool = False) -> Matrix:
        """The core's standard deviation on each axis.

        If `enclosing`, they grow until an upright ellipse holds the tilted one of the covariance.
        """
        return _deviations(self.whitening, self.variances, enclosing)

    def near_edges(
        self, points: Matrix, extent: Extent
    ) -> list[tuple[int, Indices, Vector, Vector]]:
        """For each axis with ends: the sources whose steps may pass one, and how far off it is.

        That is given in standard deviations, followed by the signed deviation towards it.
        """
        found, deviations = [], self.deviations() * np.sqrt(min(self.tail.widening, 2.0))
        for axis in np.flatnonzero(~extent.periodic).tolist():
            half = extent.size[axis] / 2
            landing = points[:, axis] + self.means[:, axis] - half
            gaps = (half - np.abs(landing)) / deviations[:, axis]
            rows = np.flatnonzero(gaps < _NEAR_AN_EDGE)
            found.append(
                (axis, rows, gaps[rows], np.copysign(deviations[rows, axis], landing[rows]))
            )
        return found

    def staying(self, points: Matrix, extent: Extent) -> Matrix:
        """For each axis, the chance that a free step from each source stays between its ends."""
        chances = np.ones(points.shape[::-1])
        for axis, rows, gaps, _ in self.near_edges(points, extent):
            chances[axis, rows] = ndtr(gaps)
        return chances


@compiled
def _deviations(whitening: Matrix, variances: Vector, enclosing: bool) -> Matrix:
    d = whitening.shape[1]
    out, root, norms, unit = (
        np.empty((len(variances), d)),
        np.zeros((d, d)),
        np.empty(d),
        np.empty(d),
    )
    for i in range(len(variances)):
        if i < len(whitening):
            for a in range(d):  # the inverse, by forward substitution
                norms[a] = 0.0
                for b in range(a + 1):
                    total = 1.0 if a == b else 0.0
                    for k in range(b, a):
                        total -= whitening[i, a, k] * root[k, b]
                    root[a, b] = total / whitening[i, a, a]
                    norms[a] += root[a, b] ** 2
                norms[a] = np.sqrt(norms[a])
            for a in range(d):
                growth = 1.0
                for b in range(d if enclosing else 0):
                    total = 0.0
                    for k in range(d):
                        total += root[a, k] * root[b, k]
                    growth += abs(total) / (norms[a] * norms[b]) * (a != b)  # Gershgorin
                unit[a] = norms[a] * np.sqrt(growth)
        scale = np.sqrt(variances[i])
        for a in range(d):
            out[i, a] = unit[a] * scale
    return out


@compiled
def _standardised(
    sources: Indices, steps: Matrix, means: Matrix, whitening: Matrix, variances: Vector
) -> tuple[Matrix, Vector]:
    out, squares = np.empty(steps.shape), np.zeros(len(steps))
    for pair in range(len(steps)):
        i = sources[pair]
        own, scale = (i if len(whitening) > 1 else 0), 1 / np.sqrt(variances[i])
        for a in range(steps.shape[1]):
            total = 0.0
            for b in range(a + 1):
                total += whitening[own, a, b] * (steps[pair, b] - means[i, b])
            out[pair, a] = total * scale
            squares[pair] += (total * scale) ** 2
    return out, squares
