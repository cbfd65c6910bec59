import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import unpaired as up
from unpaired.displacement.families import Family, GaussianMixture, Separation
from unpaired.displacement.neighbours import CandidateSteps
from unpaired.geometry.close_pairs import find_pairs
from unpaired.geometry.field import FieldOfView
from unpaired.systems import TorusBlur, TorusJump, brownian_movie

TORUS = up.Torus(1)


def stepped(steps, seen=1.0):
    """Batches on the unit torus with the given (N, M, d) steps, some targets going unseen."""
    rng = np.random.default_rng(7)
    x = rng.random(steps.shape)
    return up.Batches(x, [y[rng.random(len(y)) < seen] for y in (x + steps) % 1])


def normal(*shape):
    return np.random.default_rng(1).normal(size=shape)


def covers(law, name, truth):
    low, high = law.interval(name)
    half = (high - low) / 2
    return np.all(np.abs(getattr(law, name) - truth) < 1.7 * half) and np.all(np.isfinite(half))


def test_neighbour_search_agrees_with_brute_force():
    batches = stepped(0.3 * normal(4, 30, 2))
    field, centre = (
        FieldOfView(np.zeros(2), np.ones(2), np.array([True, False])),
        np.array([0.1, 0]),
    )
    pairs, expected = find_pairs(batches, field, centre, 0.2), set()
    for b, (x, y) in enumerate(batches):
        near = np.linalg.norm(field.wrap(y - x[:, None] - centre), axis=2) <= 0.2
        expected |= {(30 * b + i, 30 * b + j) for i, j in zip(*np.nonzero(near), strict=True)}
    assert set(zip(pairs.sources, pairs.targets, strict=True)) == expected


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_gaussian_with_drift_and_unseen_particles(dimension):
    sigma = (2e-3, 0.01, 0.03)[dimension - 1]
    batches = stepped(sigma * (3 + normal(40, 60, dimension)), seen=0.7)
    law = up.fit_displacement(batches, TORUS)
    assert law.sigma == pytest.approx(sigma, rel=0.05)
    assert covers(law, "drift", 3 * sigma)
    assert law.paired_fraction == pytest.approx(0.7, abs=0.04)
    assert law.p_value < 1e-6
    peak = law.density([law.drift])[0]
    assert peak == pytest.approx((2 * np.pi * law.sigma**2) ** (-dimension / 2))


def test_with_all_paired_it_minimises_the_papers_functional():
    batches = TorusBlur(0.03).sample(10, 60)
    law = up.fit_displacement(batches, TORUS, paired_fraction=1)

    def functional(sigma):
        return up.independent_functional(
            lambda x, y: TorusBlur(sigma).density(x + law.drift, y), batches
        )

    best = minimize_scalar(functional, bounds=(0.01, 0.1), options={"xatol": 1e-6}).x
    assert law.sigma == pytest.approx(best, rel=2e-3)


def test_anisotropic_steps():
    root = np.array([[0.02, 0], [0.006, 0.008]])
    law = up.fit_displacement(stepped(normal(40, 60, 2) @ root.T), TORUS, "anisotropic")
    np.testing.assert_allclose(law.sigma, [0.02, 0.01], rtol=0.06)
    assert covers(law, "covariance", root @ root.T)


def test_bound_and_free_populations():
    sigmas = np.where(np.arange(60) < 18, 0.002, 0.02)[:, None]
    law = up.fit_displacement(stepped(sigmas * normal(60, 60, 2)), TORUS, "mixture")
    np.testing.assert_allclose(law.sigmas, [0.002, 0.02], rtol=0.08)
    np.testing.assert_allclose(law.shares, [0.3, 0.7], atol=0.04)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_fixed_separation(dimension):
    arms, noise = normal(2, 60, 20, dimension)
    steps = 0.006 * arms / np.linalg.norm(arms, axis=2, keepdims=True) + 0.0015 * noise
    law = up.fit_displacement(stepped(steps), TORUS, "separation")
    assert law.distance == pytest.approx(0.006, rel=0.05)
    assert law.error == pytest.approx(0.0015, rel=0.1)
    grid = np.reshape(np.meshgrid(*[np.arange(-6, 6, 0.2)] * dimension), (dimension, -1))
    assert Separation(dimension).density(
        grid, np.array([0, 0.5])
    ).sum() * 0.2**dimension == pytest.approx(1, abs=1e-3)


def test_the_nonparametric_law_on_the_papers_torus():
    system, errors = TorusJump(0.05), []
    for seed in range(8):
        law = up.fit_displacement(system.sample(20, 20, seed), TORUS, "nonparametric")
        errors.append(
            system.error(
                lambda x, y, law=law: law.density((y.T - x).reshape(-1, 1)).reshape(200, 200)
            )
        )
    assert np.mean(errors) <= 0.6


def test_the_nonparametric_law_finds_two_streams_in_the_plane():
    steps = 0.005 * normal(60, 30, 2) + np.where(np.arange(30) % 2, 0.015, -0.015)[:, None] * [1, 0]
    law = up.fit_displacement(stepped(steps), TORUS, "nonparametric")
    left, middle, right = law.density([[-0.015, 0], [0, 0], [0.015, 0]])
    np.testing.assert_allclose([left, right], 0.5 / (2 * np.pi * 0.005**2), rtol=0.3)
    assert middle < 0.2 * left


@pytest.mark.parametrize("walls", [True, False])
def test_edges_at_a_third_of_the_spacing(walls):
    batches = up.Batches.from_frames(brownian_movie(400, 50, 0.3, walls=walls))
    law = up.fit_displacement(batches, up.Box(0, 20))
    assert law.sigma == pytest.approx(0.3, rel=0.04)
    assert law.edges == ("walls" if walls else "open")


def test_walls_at_a_whole_spacing():
    batches = up.Batches.from_frames(brownian_movie(400, 50, 1.0, walls=True))
    assert up.fit_displacement(batches, up.Box(0, 20), paired_fraction=1).sigma == pytest.approx(
        1, rel=0.05
    )


def test_unpaired_points_give_an_unbounded_interval():
    with pytest.warns(up.UnpairedWarning, match="cannot determine"):
        law = up.fit_displacement(up.Batches(*np.random.default_rng(0).random((2, 10, 100, 2))))
    assert law.p_value > 0.05
    assert law.interval("sigma") == (0, np.inf)
    assert np.isfinite(law.to_frame().estimate).all()


@pytest.mark.parametrize("likelihood", ["independent", "matching", "exact"])
def test_a_parametric_family_of_the_users_own(likelihood):
    result = up.fit_parametric(
        TorusJump(0.05).sample(40, 5),
        lambda x, y, sigma, jump: TorusJump(sigma, jump).density(x, y),
        {"sigma": (0.02, 0.15), "jump": (0.1, 0.5)},
        likelihood=likelihood,
    )
    assert covers(result, "sigma", 0.05)
    assert covers(result, "jump", 0.3)
    assert result.curve.objective.min() == pytest.approx(result.objective)


@pytest.mark.parametrize("sigma", [0.01, 0.1])
def test_the_papers_objective_is_least_near_the_true_sigma(sigma):
    result = up.fit_parametric(TorusBlur(sigma).sample(10, 100), "torus-blur")
    assert result.sigma == pytest.approx(sigma, rel=0.2)


def test_a_parameter_without_effect_is_not_determined():
    with pytest.warns(up.UnpairedWarning, match="cannot determine idle"):
        result = up.fit_parametric(
            TorusJump().sample(10, 3),
            lambda x, y, idle: TorusJump().density(x, y),
            {"idle": (0, 1)},
        )
    assert result.interval("idle") == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: up.fit_displacement(b, model="cauchy"), "Use one of"),
        (lambda b: up.fit_displacement(b, paired_fraction=2), "up to 1"),
        (lambda b: up.fit_displacement(b, up.Sphere()), "flat space"),
        (
            lambda b: up.fit_displacement(up.Batches(np.ones((2, 5, 2)), np.ones((2, 5, 2)))),
            "same coordinate",
        ),
        (lambda b: up.fit_parametric(b, "torus-blur", {"sigma": (1, 0)}), "finite ends"),
        (lambda b: up.fit_diffusion(pd.DataFrame({"x": [1, 2]})), "no column 'frame'"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(up.InputError, match=message):
        call(TorusBlur().sample(3, 5))


@pytest.mark.parametrize(("dimension", "populations"), [(1, 1), (2, 3), (3, 2)])
def test_compiled_gaussian_slopes_agree_with_finite_differences(dimension, populations):
    rng, family = np.random.default_rng(0), GaussianMixture(dimension, populations)
    near = CandidateSteps(rng.integers(20, size=300), rng.normal(size=(dimension, 300)), 20)

    def plain(at):
        return Family.sums(family, near, at[:dimension], at[dimension:])

    at = rng.normal(0, 0.4, dimension + 2 * populations - 1)
    slopes = [(plain(at + h) - plain(at - h)) / 2e-5 for h in 1e-5 * np.eye(len(at))]
    found = family.sums_and_slopes(near, at[:dimension], at[dimension:])
    np.testing.assert_allclose(found, [plain(at), *slopes], atol=1e-7)
