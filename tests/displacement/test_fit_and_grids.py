"""The test of fit, coordinates on a grid, and independence of the unit."""

import numpy as np
import pytest

import unpaired as up
from unpaired.displacement.families import Anisotropic
from unpaired.displacement.rounding import Rounded
from unpaired.geometry.grids import grid_cells, rounded_normal
from unpaired.inference.misfit import Contrasts, find_misfit
from unpaired.systems import brownian_movie

RNG = np.random.default_rng(0)
X, NOISE, DRAW = RNG.random((20, 100, 2)), RNG.normal(size=(20, 100, 2)), RNG.random((20, 100, 1))
ARMS = np.roll(NOISE / np.linalg.norm(NOISE, axis=2, keepdims=True), 1, axis=0)


def stepped(steps):
    """A fifth go unseen, and so do those that leave the unit square."""
    return up.Batches(X, [y[:80][(np.abs(y[:80] - 0.5) < 0.5).all(axis=1)] for y in X + steps])


def rounded(movie, **cells):
    on_grid = {axis: np.round(movie[axis] / cell) * cell for axis, cell in cells.items()}
    return up.Batches.from_frames(movie.assign(**on_grid))


@pytest.mark.parametrize(
    ("steps", "cause", "remedy"),
    [
        (NOISE * np.where(DRAW < 0.5, 0.004, 0.011), "more than one population", "mixture"),
        (NOISE * np.where(DRAW < 0.6, 0.002, 0.02), "misses the faster ones", "mixture"),
        (NOISE * [0.01, 0.014], "longer in one direction", "anisotropic"),
        (0.005 * NOISE + 0.02 * ARMS, "fixed distance", "separation"),
        (0.01 * NOISE + 0.03 * (X[..., ::-1] - 0.5) * [1, -1], "from place to place", None),
    ],
)
def test_a_misfit_is_said_first_with_its_cause_and_the_remedy_works(steps, cause, remedy):
    with pytest.warns(up.UnpairedWarning, match=cause):
        law = up.fit_displacement(stepped(steps))
    assert law.fit_p_value < 0.01
    assert "does not describe the pairs" in repr(law).splitlines()[0]
    if remedy:
        assert remedy in law.misfit
        assert up.fit_displacement(stepped(steps), model=remedy).misfit is None


def test_a_drift_that_dies_away_is_named():
    movie = brownian_movie(200, 20, 0.1)
    movie["x"] += 1.5 * np.exp(-movie["frame"] / 5)
    with pytest.warns(up.UnpairedWarning, match="changes over time"):
        up.fit_displacement(up.Batches.from_frames(movie))


@pytest.mark.filterwarnings("ignore:.*does not describe")
def test_clean_movies_are_seldom_warned_of():
    movies = (brownian_movie(100, 12, 0.2, seed=seed) for seed in range(40))
    assert sum(bool(up.fit_displacement(up.Batches.from_frames(m)).misfit) for m in movies) <= 2


def test_one_contrast_is_students_test():
    from scipy.stats import ttest_1samp

    values = RNG.normal(0.8, 1, 30)
    found = find_misfit([Contrasts("cause", values[None])], 30)
    assert found == (pytest.approx(ttest_1samp(values, 0).pvalue), "cause")
    assert find_misfit([Contrasts("cause", values[None], least=100)], 30) == (1, None)


@pytest.mark.parametrize("unit", [1e-15, 1e12])
def test_no_result_depends_on_the_unit(unit):
    batches = stepped(0.01 * NOISE)
    scaled = up.Batches(*([unit * side for side in sides] for sides in zip(*batches, strict=True)))
    law, other = up.fit_displacement(batches), up.fit_displacement(scaled)
    np.testing.assert_allclose(
        np.divide(other.interval("sigma"), unit), law.interval("sigma"), 1e-4
    )
    assert other.paired_fraction == pytest.approx(law.paired_fraction, rel=1e-4)
    assert other.fit_p_value == pytest.approx(law.fit_p_value, rel=1e-2)


def test_grids_are_found_and_nothing_else_is():
    points = RNG.uniform(0, 100, (2000, 4))
    points[:, 1] = np.round(np.round(points[:, 1]) * 106.667 + 3, 1)
    points[:, 2] = 0.3 * np.round(points[:, 2] / 40)
    points[:, 3] = np.repeat(points[:20, 3], 100)  # ties, but no grid
    np.testing.assert_allclose(grid_cells(points), [0, 106.667, 0.3, 0], rtol=1e-4)


def test_the_rounded_law_agrees_with_rounding_by_brute_force():
    start = RNG.random((400_000, 2))
    steps = np.round(start + RNG.normal(0, [0.2, 0.5], start.shape)) - np.round(start)
    cells = np.array([[0, 0], [1, 0], [0, -1], [1, 1], [0, 2]], float)
    counted = [np.mean((steps == cell).all(axis=1)) for cell in cells]
    closed = rounded_normal(cells.T, np.array([0.2, 0.5]), np.ones(2))
    summed = Rounded(2, Anisotropic(2), (1.0, 1.0)).density(cells.T, np.r_[np.log([0.2, 0.5]), 0])
    np.testing.assert_allclose(closed, counted, atol=2e-3)
    np.testing.assert_allclose(summed, closed, rtol=1e-3)


@pytest.mark.parametrize("model", ["gaussian", "anisotropic"])
def test_steps_of_a_fifth_of_a_pixel(model):
    law = up.fit_displacement(rounded(brownian_movie(200, 30, 0.02), x=0.1, y=0.1), model=model)
    np.testing.assert_allclose(law.sigma, 0.02, rtol=0.08)


def test_z_in_slices():
    law = up.fit_displacement(rounded(brownian_movie(300, 10, 0.05, dimension=3), z=0.4))
    assert law.sigma == pytest.approx(0.05, rel=0.04)


def test_a_grid_makes_no_pairing_and_hides_steps_far_below_it():
    with pytest.warns(up.UnpairedWarning, match="no pairing"):
        up.fit_displacement(up.Batches(*RNG.integers(40, size=(2, 10, 200, 2))))
    still = RNG.integers(200, size=(10, 100, 2))
    with pytest.warns(up.UnpairedWarning, match="only an upper limit"):
        assert up.fit_displacement(up.Batches(still, still)).interval("sigma")[0] == 0
