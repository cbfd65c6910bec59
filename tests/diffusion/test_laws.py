"""Each law of a step, against simulated steps or a matrix exponential."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import ncx2

from unpaired.diffusion.counting.rings import VARIANCES, Rings, shifted_chances
from unpaired.diffusion.counting.walls import reflection
from unpaired.diffusion.motion.confinement import confined_steps
from unpaired.diffusion.motion.exposure import in_focus
from unpaired.diffusion.motion.switching import switching_steps, transition_rates


def folded(points, sides):
    return sides - np.abs(points % (2 * sides) - sides)


def rings_to(radius):
    return Rings(np.linspace(0, radius, 21) ** 2, np.zeros(2), np.full(2, np.inf))


def shares_on(rings, steps):
    return np.histogram(np.square(steps).sum(axis=1), rings.edges)[0] / len(steps)


@pytest.mark.parametrize(
    ("rates", "shares", "exchange"),
    [([0, 1], [0.3, 0.7], [0.4, 0, 0]), ([0.01, 0.2, 1], [0.2, 0.3, 0.5], [0.3, 0.05, 0.2])],
)
def test_switching_has_the_transform_of_its_markov_chain(rates, shares, exchange):
    rates, shares, exchange, times = (
        np.array([a], float) for a in (rates, shares, exchange, [1, 5, 20])
    )
    variances, weights = switching_steps(rates, shares, exchange, times)
    jumps = transition_rates(shares, exchange)[0]
    for k, time in enumerate(times[0]):
        for s in np.array([0, 0.3, 3, 30]) / time:
            generator = jumps - np.diag(jumps.sum(axis=1) + s * rates[0])
            exact = shares[0] @ expm(generator * time).sum(axis=1)
            assert weights[0, k] @ np.exp(-s * variances[0, k]) == pytest.approx(exact, abs=4e-3)


@pytest.mark.parametrize("variance", [0.01, 0.1, 2])
def test_confined_steps_agree_with_steps_reflected_in_a_square(variance):
    rng, rings, one = np.random.default_rng(0), rings_to(1.5), np.ones((1, 1))
    starts = rng.random((200_000, 2))
    steps = folded(rng.normal(starts, np.sqrt(variance)), 1) - starts
    variances, weights = confined_steps(variance * one, np.sqrt(6) * one, one, one[0], 0 * one, 2)
    assert (weights * variances).sum() == pytest.approx(np.mean(steps**2), rel=0.01)
    chances = weights[0, 0] @ rings.gaussian(variances[0, 0])
    assert chances == pytest.approx(shares_on(rings, steps), abs=0.007)  # Gaussians have no end


@pytest.mark.parametrize("variance", [0.003, 0.05, 1])
def test_walls_agree_with_steps_reflected_in_a_box(variance):
    rng, rings, sides = np.random.default_rng(0), rings_to(2), np.array([0.6, 2])
    row = np.searchsorted(VARIANCES, variance)
    starts = sides * rng.random((200_000, 2))
    steps = folded(rng.normal(starts, np.sqrt(VARIANCES[row])), sides) - starts
    chances = rings.gaussian(VARIANCES[row]) * reflection(rings, sides)[row]
    assert chances == pytest.approx(shares_on(rings, steps), abs=0.004)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_directed_steps_follow_the_noncentral_law(dimension):
    edges, shifts = np.linspace(0, 12, 25) ** 2, np.array([0.1, 1, 8])
    exact = np.diff(ncx2.cdf(edges, dimension, shifts[:, None] ** 2))
    assert shifted_chances(edges, shifts, np.ones(3), dimension) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("sigma", [0.3, 0.7, 1, 3])
def test_a_thin_sample_sends_molecules_back_into_focus(sigma):
    rng = np.random.default_rng(0)
    ends = folded(rng.normal(rng.uniform(0.9, 1.6, 200_000), sigma), 2.5)
    chance = in_focus(0.7, np.array(sigma**2), 0.7 / 2.5)
    assert chance == pytest.approx(np.mean(abs(ends - 1.25) < 0.35), rel=0.07)
