"""The partners' law: its likelihood, its distances and its test of fit."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scenes.coloc import two_rounds_of_lattices

import unpaired as up
from unpaired.colocalization.pairs.likelihood import NearPairs, PartnerLikelihood
from unpaired.colocalization.pairs.partners import PartnerLaw
from unpaired.systems.two_colours import two_colour_cells


def partnered(steps, seed=0):
    """A has twice as many points as there are steps. B has their ends, and as many others."""
    a, others = np.random.default_rng(seed).uniform(0, 20_000, (2, 2 * len(steps), steps.shape[1]))
    return a, np.vstack([a[: len(steps)] + steps, others[: len(steps)]])


def arms(lengths, error, dimension=2):
    directions, noise = np.random.default_rng(1).normal(size=(2, len(lengths), dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.c_[lengths] * directions + error * noise


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_density_agrees_with_drawn_steps(dimension):
    errors, shares = np.array([0.5, 0.5, 1.0])[:dimension], np.array([0.4, 0.6])
    law = PartnerLaw(0.5, np.zeros(dimension), errors, 0.2, np.array([0, 3.0]), shares)
    grid = np.array([*product(np.arange(-9.875, 10, 0.25), repeat=dimension)])
    masses, steps = law.density(grid) * 0.25**dimension, law.draw(200_000)
    for half in (1, 2, 4, 10):
        counted = np.mean(np.abs(steps).max(axis=1) < half)
        assert masses[np.abs(grid).max(axis=1) < half].sum() == pytest.approx(counted, abs=0.006)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("merged", [False, True])
def test_the_likelihood_and_its_slopes_agree_with_a_sum_over_matchings(dimension, merged):
    sources, targets = np.array([0, 0, 1, 2]), np.array([0, 1, 1, 2])  # a forest, so Bethe is exact
    steps, chance = arms(np.ones(4), 0.5, dimension), np.array([0.02, 0.03, 0.01, 0.05])
    places = np.array([0.5j, 0.5j, -0.3, 0.2 + 0.1j]) * (dimension > 1)
    variances = np.tile([0.1, 0.2, 0.5, 0.4], (dimension, 1)) if merged else None
    near = NearPairs(
        sources, targets, steps, places, chance, variances, np.full(dimension, 0.3), 4, 0.8
    )
    offset, errors = np.array([[0.1, 0, 0.2], [0.7, 0.7, 0.9]])[:, :dimension]
    warp = np.array([0.1 + 0.2j, -0.1j])
    law = PartnerLaw(0.4, offset, errors, 0.1, np.r_[0.5, 1.5], np.r_[0.45, 0.55], warp, True)
    problem, at = PartnerLikelihood(near, law, 2.0), law.as_vector(2.0)

    def exact(parameters):
        law = problem.law(parameters)
        moves = law.warp[0] * places + law.warp[1] * places.conj()
        moves = np.column_stack([moves.real, moves.imag, 0 * chance])[:, :dimension]
        pairs = law.density(steps - moves, near.error_variances(law)) / chance
        p, total = law.paired, 0
        for used in map(np.flatnonzero, product((0, 1), repeat=4)):
            if len(set(sources[used])) == len(set(targets[used])) == (n := len(used)):
                total += np.prod(p * pairs[used]) * (1 - p) ** (4 - n) * (1 - 0.8 * p) ** (5 - n)
        return np.log(total) + 4 * p

    problem.cover(at)
    total, scores = problem.total_and_scores(at)
    assert total == pytest.approx(exact(at))
    assert problem.by_source(at).sum() == pytest.approx(total)
    expected = [(exact(at + h) - exact(at - h)) / 2e-5 for h in 1e-5 * np.eye(len(at))]
    np.testing.assert_allclose(scores.sum(axis=1), expected, atol=1e-4)


@pytest.mark.parametrize("distances", [[0], [30], [0, 40], [20, 60], [0, 30, 80]])
def test_the_number_of_distances_is_chosen_from_the_data(distances):
    found = up.colocalize(*partnered(arms(np.resize(distances, 600), 4))).distances
    np.testing.assert_allclose(found["distance"], distances, rtol=0.05)
    np.testing.assert_allclose(found["share"], 1 / len(distances), atol=0.05)
    assert (found["distance_low"] <= found["distance"]).all()
    assert (found["distance"] < found["distance_high"]).all()


def test_poorly_localized_pairs_are_no_second_distance():
    errors = 5 * np.random.default_rng(0).lognormal(0, 0.4, (1000, 1))
    assert up.colocalize(*partnered(arms(np.zeros(1000), errors))).distances[
        "distance"
    ].tolist() == [0]


def test_a_distance_in_3d_with_a_worse_error_on_z():
    a, b = partnered(arms(np.full(300, 50), [8, 8, 25], 3))
    result = up.colocalize(a, b)
    assert result.distance == pytest.approx(50, rel=0.06)
    assert (result.error, result.error_z) == pytest.approx((8, 25), rel=0.2)


def test_a_distortion_that_is_not_affine_is_said_first():
    a, b = two_colour_cells("field", 0.5, error=10)
    with pytest.warns(up.UnpairedWarning, match="from place to place"):
        result = up.colocalize(a, b.assign(x=b.x + 20 * np.cos(b.y / 3200)))
    assert result.fit_p_value < 0.01
    assert "does not describe the pairs" in repr(result).splitlines()[0]


def test_an_offset_for_each_image_is_named():
    images = [
        two_colour_cells("field", 0.5, cells=1, points=100, error=10, seed=s) for s in range(10)
    ]
    shifts = np.random.default_rng(0).normal(0, 12, (10, 2))
    a = pd.concat([pair[0].assign(group=k) for k, pair in enumerate(images)])
    b = pd.concat([(pair[1] + shifts[k]).assign(group=k) for k, pair in enumerate(images)])
    with pytest.warns(up.UnpairedWarning, match="from image to image"):
        up.colocalize(a, b)


@pytest.mark.parametrize("seed", [6, 7])  # a warp, and a longer distance, explain most pairs too
def test_a_distance_on_few_lattices_is_no_warp_and_no_step_to_a_neighbour(seed):
    result = up.colocalize(*two_rounds_of_lattices(seed))
    assert result.distances.distance.tolist() == pytest.approx([0, 6], abs=0.2)
    assert result.registration == "offset"
