"""The best slow functions that a basis holds, from its second moments over pairs.

With G and H the covariances of the basis before and after the step, and C the one between them:

- singular functions come from the SVD of G^(−½) C H^(−½), which is canonical correlation analysis;
- eigenfunctions solve C a = λ G a, the Galerkin projection of the operator;
- under detailed balance each pair also counts reversed: (C + Cᵀ) a = λ (G + H) a.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eig

from unpaired._types import Indices, Matrix, Vector

_RIDGE = 1e-3  # of a coordinate's variance: what the cells leave of it may be a few odd points


class Moments(NamedTuple):
    """Sums over pairs of a source's basis functions φ and its target's ψ."""

    sources: Vector  # Σ φ
    targets: Vector  # Σ ψ
    before: Matrix  # Σ φ φᵀ
    after: Matrix  # Σ ψ ψᵀ
    across: Matrix  # Σ φ ψᵀ
    pairs: float


class Modes(NamedTuple):
    """The functions u = (φ − source mean) · source, and v likewise, so that E[v | x] ≈ |value| u.

    `weights` average Σ|u|² and Σ|v|² into the denominator of a value. `freedom` is the number of
    coefficients that were chosen to make each value large.
    """

    values: Vector
    source: Matrix
    target: Matrix
    means: tuple[Vector, Vector]
    weights: tuple[float, float]
    freedom: int

    def take(self, order: Indices) -> "Modes":
        """Some of the modes."""
        source, target = self.source[:, order], self.target[:, order]
        return self._replace(values=self.values[order], source=source, target=target)

    def leading(self, count: int) -> "Modes":
        """Those of largest modulus, padded with zeros if there are fewer."""
        source, target = (np.pad(side, ((0, 0), (0, count))) for side in (self.source, self.target))
        padded = self._replace(values=np.pad(self.values, (0, count)), source=source, target=target)
        return padded.take(np.argsort(-np.abs(padded.values), kind="stable")[:count])


def singular_modes(moments: Moments, smooth: int) -> Modes:
    """Singular functions. The first `smooth` functions of each basis are not indicators."""
    means = moments.sources / moments.pairs, moments.targets / moments.pairs
    before, after, across = _centred(moments, *means)
    left, right = _whitening(before, smooth), _whitening(after, smooth)
    u, values, vt = np.linalg.svd(left.T @ across @ right, full_matrices=False)
    return Modes(values, left @ u, right @ vt.T, means, (0.5, 0.5), left.shape[1] + right.shape[1])


def eigen_modes(moments: Moments, smooth: int) -> Modes:
    """Eigenfunctions of any process, in or out of equilibrium."""
    means = moments.sources / moments.pairs, moments.targets / moments.pairs
    before, _, across = _centred(moments, *means)
    basis = _whitening(before, smooth)
    values, vectors = eig(basis.T @ across @ basis) if basis.size else (np.zeros(0), np.eye(0))
    functions = basis @ vectors
    return Modes(values, functions, functions * np.exp(-1j * np.angle(values)), means, (1, 0), 0)


def reversible_modes(moments: Moments, smooth: int) -> Modes:
    """Eigenfunctions of a process in detailed balance."""
    mean = (moments.sources + moments.targets) / (2 * moments.pairs)
    before, after, across = _centred(moments, mean, mean)
    basis = _whitening((before + after) / 2, smooth)
    values, vectors = np.linalg.eigh(basis.T @ (across + across.T) @ basis / 2)
    functions = basis @ vectors
    return Modes(
        values, functions, functions * np.sign(values), (mean, mean), (0.5, 0.5), len(values)
    )


def _centred(moments: Moments, a: Vector, b: Vector) -> tuple[Matrix, Matrix, Matrix]:
    x, y, *squares = (np.divide(part, moments.pairs) for part in moments[:5])

    def about(square: Matrix, p: Vector, c: Vector, q: Vector, d: Vector) -> Matrix:
        return square - np.outer(p, q) + np.outer(p - c, q - d)

    return (
        about(squares[0], x, a, x, a),
        about(squares[1], y, b, y, b),
        about(squares[2], x, a, y, b),
    )


def _whitening(covariance: Matrix, smooth: int) -> Matrix:
    """Columns of unit variance that span the basis without its constant."""
    varies = covariance.diagonal() > 1e-10
    scales = varies / np.sqrt(np.maximum(covariance.diagonal(), 1e-10))
    ridge = np.diag(_RIDGE * varies * (np.arange(len(scales)) < smooth))
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales) + ridge)
    kept = values > 1e-8
    return scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])
