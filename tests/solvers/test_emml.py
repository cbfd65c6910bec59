import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import unpaired as up


def problem(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.random((30, 12)) ** 3, rng.random(30) * (rng.random(30) > 0.2)
    return A / A.sum(axis=0), b / b.sum(), np.arange(12) % 3, np.array([0.2, 0.3, 0.5])


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("constrained", [True, False])
def test_emml_agrees_with_a_convex_solver(wrap, constrained):
    A, b, cells, masses = problem(0)
    x = cp.Variable(12, nonneg=True)
    sums = (
        [cp.sum(x[cells == c]) == masses[c] for c in range(3)] if constrained else [cp.sum(x) == 1]
    )
    best = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(b, A @ x))), sums).solve()
    result = up.emml(wrap(A), b, *((cells, masses) if constrained else ()), tol=1e-9)
    assert result.converged
    assert result.objective == pytest.approx(best, abs=1e-6)
    np.testing.assert_allclose(result.x, x.value, atol=1e-3)


@given(st.integers(0, 10**6))
def test_plain_steps_are_monotone_feasible_and_bounded_by_the_gap(seed):
    A, b, cells, masses = problem(seed)
    result = up.emml(A, b, cells, masses, accelerate=False, tol=1e-3)
    assert (np.diff(result.history) <= 1e-14).all()
    np.testing.assert_allclose(np.bincount(cells, result.x), masses)
    assert result.objective - up.emml(A, b, cells, masses, tol=1e-8).objective <= result.gap


def test_momentum_saves_steps():
    steps = [len(up.emml(*problem(1), accelerate=fast).history) for fast in (True, False)]
    assert steps[0] < steps[1] / 2


def test_running_out_of_steps_is_reported():
    with pytest.warns(up.UnpairedWarning, match="Raise max_steps"):
        assert not up.emml(*problem(0), max_steps=2).converged


def test_unnormalised_columns_are_refused():
    A, b, _, _ = problem(0)
    with pytest.raises(up.InputError, match="Normalise the columns"):
        up.emml(A * np.arange(1, 13), b)
