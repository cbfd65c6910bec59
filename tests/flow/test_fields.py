"""The compiled splines and searches against plain dense versions."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from unpaired.flow.extent import Extent
from unpaired.flow.fields.smoothing import Samples, Smoothness, fit_layer, penalty_of
from unpaired.flow.fields.splines import Lattice, roughness
from unpaired.flow.movie import Movie
from unpaired.flow.pairing.forecast import Forecast, Tail
from unpaired.flow.pairing.posterior import Odds, pair_up, point_scores
from unpaired.geometry.cells import close_pairs

SHAPES = [[False], [True], [False, True], [False, False, False], [True, False, False]]


def design(lattice, points):
    """SciPy's B-splines, with a column for each unknown."""
    rows = np.ones((len(points), 1))
    for at, cells, width in zip(points.T, lattice.cells, lattice.widths, strict=True):
        basis = BSpline.design_matrix(at / width, np.arange(-3.0, cells + 4), 3, True).toarray()
        rows = (rows[:, :, None] * basis[:, None, :]).reshape(len(points), -1)
    return rows @ np.eye(lattice.band_shape[0])[lattice.unknowns.ravel()]


def dense_roughness(lattice, order):
    places, values = roughness(lattice, order)
    column, below = np.divmod(places, lattice.band_shape[1])
    lower = np.zeros((lattice.band_shape[0],) * 2)
    np.add.at(lower, (column + below, column), values)
    return lower + np.tril(lower, -1).T


@pytest.mark.parametrize("periodic", SHAPES, ids=str)
def test_a_layer_and_its_variance_are_those_of_dense_least_squares(periodic):
    rng, d = np.random.default_rng(0), len(periodic)
    size = np.array([2.0, 1.0, 1.5])[:d]
    lattice = Lattice.over(Extent(size, np.array(periodic), 0.1), 14)
    points, weights = rng.random((301, d)) * size, rng.random(301)
    samples = Samples(points, np.zeros(301), rng.normal(size=(301, 2)), weights, np.arange(301))
    smoothness = Smoothness(lattice, 3, 0.08, np.inf)
    layer, basis = fit_layer(samples, smoothness, variances=True), design(lattice, points)
    penalty = penalty_of(samples, smoothness) * dense_roughness(lattice, 3)
    inverse = np.linalg.inv(basis.T * weights @ basis + penalty)
    expected = basis @ inverse @ (basis.T * weights) @ samples.values
    assert layer(points, None) == pytest.approx(expected, abs=1e-7)
    corner = np.array([layer.lattice.widths])
    at = design(lattice, corner)[0]
    assert layer.variance(corner, None)[0] == pytest.approx(at @ inverse @ at, rel=1e-6)


def test_the_roughness_of_a_wave_is_the_matern_spectrum():
    lattice = Lattice.over(Extent(np.ones(2), np.ones(2, bool), 0.1), 40**2)
    x, y = np.meshgrid(*[np.arange(40) / 40] * 2, indexing="ij")
    wave = np.empty(1600)
    wave[lattice.unknowns[0, :40, :40]] = np.sin(2 * np.pi * (x + y))
    expected = (2 * (2 * np.pi) ** 2 + 2**2) ** 2 / 2
    assert wave @ dense_roughness(lattice, 2) @ wave == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("periodic", SHAPES, ids=str)
def test_close_pairs_are_those_of_brute_force(periodic):
    rng, d = np.random.default_rng(0), len(periodic)
    extent = Extent(np.full(d, 6.0), np.array(periodic), 0.7)
    points, centres = rng.uniform(0, 6, (200, d)), rng.uniform(-2, 8, (150, d))
    batches, reach = np.arange(150) // 75, rng.uniform(0.1, 5, (150, d))
    cells = extent.table(points, np.array([0, 120, 200]))
    owners, found, steps = close_pairs(cells, centres, batches, reach)
    every = extent.wrap(points - centres[:, None])
    inside = ((every / reach[:, None]) ** 2).sum(axis=2) <= 1
    inside &= batches[:, None] == (np.arange(200) >= 120)
    assert sorted(zip(owners, found, strict=True)) == list(zip(*np.nonzero(inside), strict=True))
    assert steps == pytest.approx(every[owners, found])


def test_the_scores_of_the_points_sum_to_the_exact_likelihood_where_pairs_form_a_tree():
    x, y = np.array([[1.0, 1.0], [3.0, 3.0]]), np.array([[1.1, 1.0], [1.0, 1.2], [3.0, 3.1]])
    zero, ones = np.zeros(1, np.int64), np.ones(2)
    extent = Extent(np.full(2, 4.0), np.zeros(2, bool), 1.0)
    movie = Movie(x, y, np.array([0, 2]), np.array([0, 3]), zero, zero, 1, extent)
    forecast = Forecast(ones, 0 * x, np.eye(2)[None], 0.01 * ones, 0 * ones, Tail())
    odds = Odds(0.8 * ones, 0.2 * ones, np.full(3, 5.0), np.full(3, 0.3))
    ratios = 0.8 / 5 * np.exp(-np.array([0.5, 2, 0.5])) / (2 * np.pi * 0.01) / (0.2 * 0.3)
    exact = np.log(0.2**2 * 0.3**3 * (1 + ratios[:2].sum()) * (1 + ratios[2])) + 3 * 0.7
    scores = point_scores(movie, [forecast], odds, pair_up(movie, [forecast], odds).links)
    assert sum(map(np.sum, scores)) == pytest.approx(exact, abs=1e-3)
