"""Singular values and eigenvalues of a model, from anchor-sized matrices alone.

Singular values are taken against the fitted law's own marginals, as in Froyland's coherent sets.
The leading one is then exactly 1, even where a marginal only approximates the data's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig, lapack, orth, svd
from scipy.sparse import bsr_array
from scipy.sparse.linalg import LinearOperator, eigs

from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.transfer.operator.model import Model

MODES = 10
"""The leading values that are computed together, measured on pairs, and given intervals."""

_DENSE = 200  # anchors; above this, only the leading part is computed, iteratively


class Spectrum(NamedTuple):
    """Values, largest in modulus first, with coefficients of their functions on each side.

    For eigenvalues, `source` gives observables and `target` densities relative to the targets.
    """

    values: Vector
    source: Matrix
    target: Matrix


def singular_spectrum(model: Model, count: int) -> Spectrum:
    """The leading singular triples. The functions have norm 1 under the fitted marginals."""
    core, source, target = model.core, model.source.gram, model.target.gram
    if _is_small(model, count):
        left, right = _root(source), _root(target)
    else:
        vectors = _leading(
            lambda a: core @ (target @ ((source @ a) @ core)), source.shape[0], count
        )[1]
        left = _root(source, orth(np.hstack([vectors.real, vectors.imag])))
        right = _root(target, core.T @ left)
    u, values, vt = svd(left.T @ (core @ right), full_matrices=False)
    u, values, v = u[:, :count], values[:count], vt[:count].T
    inverse = np.divide(1, values, out=np.zeros(len(values)), where=values > 1e-12)
    a, b = core @ (right @ v) * inverse, core.T @ (left @ u) * inverse
    phases = _phases(a, model.source.kernel.weights)
    return _padded(Spectrum(np.minimum(values, 1.0), a * phases, b * phases), count)


def eigen_spectrum(model: Model, count: int) -> Spectrum:
    """The leading eigenvalues of one step, with right and left eigenvectors."""
    core, crossing = model.core, require_crossing(model)
    if _is_small(model, count):
        values, left, right = eig(core @ crossing.toarray(), left=True)
        order = _order(values)[:count]
        values, left, right = values[order], left[:, order[:1]], right[:, order]
    else:
        values, right = _leading(lambda a: core @ (crossing @ a), core.shape[0], count)
        order = _order(values)[:count]
        values, right = values[order], right[:, order]
        backward = crossing.T
        found, left = _leading(lambda a: backward @ (a @ core), core.shape[0], 1)
        left = left[:, _order(found)[:1]]
    values /= np.maximum(np.abs(values), 1.0)  # rounding alone takes a modulus past 1
    norms = np.sqrt(np.abs(np.sum(right.conj() * (model.source.gram @ right), axis=0)))
    right = right * _phases(right, model.source.kernel.weights) / np.maximum(norms, 1e-150)
    stationary = core.T @ np.abs(left)
    stationary /= model.target.kernel.weights @ stationary
    return _padded(Spectrum(values, right, stationary), count)


KINDS = singular_spectrum, eigen_spectrum


def real_parts(spectrum: Spectrum) -> Matrix:
    """Real eigenfunctions with the same span: a conjugate pair gives its two parts."""
    return np.where(spectrum.values.imag < 0, spectrum.source.imag, spectrum.source.real)


def made_real(model: Model, spectrum: Spectrum, chosen: Vector) -> Spectrum:
    """Make the `chosen` leading modes real, as they are in detailed balance."""
    chosen = np.pad(chosen, (0, len(spectrum.values) - len(chosen))) & (spectrum.values.imag != 0)
    real = real_parts(spectrum)
    real /= np.sqrt(np.abs(np.sum(real * (model.source.gram @ real), axis=0))) + 1e-150
    values = np.copysign(np.abs(spectrum.values), spectrum.values.real)
    return spectrum._replace(
        values=np.where(chosen, values, spectrum.values),
        source=np.where(chosen, real, spectrum.source),
    )


def measured_order(moduli: Vector) -> Indices:
    """The law's modes, in the order of their measured moduli."""
    return np.argsort(-moduli.round(9), kind="stable")


def with_moduli(spectrum: Spectrum, moduli: Vector) -> Spectrum:
    """The spectrum with other sizes for its leading values, and in the order that they give."""
    sizes = np.abs(spectrum.values)
    phases = np.divide(spectrum.values, sizes, out=np.ones_like(spectrum.values), where=sizes > 0)
    sizes = np.r_[moduli, np.minimum(sizes[len(moduli) :], moduli.min())]
    order = measured_order(sizes)
    target = spectrum.target if np.iscomplexobj(phases) else spectrum.target[:, order]
    return Spectrum((sizes * phases)[order], spectrum.source[:, order], target)


def require_crossing(model: Model) -> bsr_array:
    """The link from one step to the next, which exists only within one space."""
    if model.crossing is None:
        raise InputError(
            "sources and targets lie in different spaces, so steps cannot be chained and there "
            "are no eigenvalues. Use singular_values and coherent_sets."
        )
    return model.crossing


def implied_timescales(eigenvalues: Vector, lag: int | None) -> Vector:
    """−lag / log |λ|: infinite for a mode that does not decay."""
    with np.errstate(divide="ignore"):
        return (lag or 1) / np.abs(np.log(np.minimum(np.abs(eigenvalues), 1.0)))


def _is_small(model: Model, count: int) -> bool:
    return max(model.core.shape) <= _DENSE or 4 * count + 8 > min(model.core.shape)


def _root(gram: bsr_array, basis: Matrix | None = None) -> Matrix:
    """R with R Rᵀ = gram, or with that identity holding on the span of `basis`."""
    if basis is None:
        dense = gram.toarray()
        scale = np.sqrt(np.maximum(dense.diagonal(), 1e-300))
        factor, pivots, rank, _ = lapack.dpstrf(dense / scale / scale[:, None], tol=1e-13, lower=1)
        return np.tril(factor)[np.argsort(pivots), :rank] * scale[:, None]
    image = gram @ basis
    values, vectors = np.linalg.eigh(basis.T @ image)
    keep = values > 1e-13 * values[-1]
    return image @ (vectors[:, keep] / np.sqrt(values[keep]))


def _leading(apply: Callable[[Vector], Vector], size: int, count: int) -> tuple[Vector, Matrix]:
    operator = LinearOperator((size, size), matvec=apply, dtype=np.float64)
    start = np.random.default_rng(0).random(size)
    return eigs(operator, count + 2, v0=start, ncv=min(size, 3 * count + 30), tol=1e-9)


def _order(values: Vector) -> Vector:
    """By modulus; among equals, 1 before −1 and the upper of a conjugate pair first."""
    return np.lexsort((-values.imag, -values.real.round(6), -np.abs(values).round(6)))


def _phases(coefficients: Matrix, weights: Vector) -> Vector:
    """Factors of modulus 1 that make each function positive where it weighs most."""
    sizes = np.abs(coefficients) * weights[:, None]
    peaks = coefficients[sizes.argmax(axis=0), np.arange(coefficients.shape[1])]
    return np.divide(np.abs(peaks), peaks, out=np.ones_like(peaks), where=peaks != 0)


def _padded(spectrum: Spectrum, count: int) -> Spectrum:
    """Past the model's rank, values and functions are zero."""
    extra = (0, count - len(spectrum.values))
    sides = (np.pad(side, ((0, 0), extra)) for side in spectrum[1:])
    return Spectrum(np.pad(spectrum.values, extra), *sides)
