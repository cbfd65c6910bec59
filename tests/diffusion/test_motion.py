"""Switching, confinement, directed motion and unbinding, as results."""

import numpy as np
import pandas as pd
import pytest
from scenes.microscope import Scene, film

import unpaired as up
from diffusion.simulated import fit_and_warnings
from unpaired.report.diffusion.finding import diffusion_finding

FIELD = {"frames": 1000, "per_frame": 25, "size": (20, 20)}


def fit(scene):
    return up.fit_diffusion(film(scene, 1)[["frame", "x", "y"]], **scene.options)


@pytest.fixture
def hard_case(data_dir):
    def fitted(name, frame_time=0.01):
        points = up.read_points(data_dir / "hard-cases" / f"{name}.csv")
        return up.fit_diffusion(points, frame_time=frame_time)

    return fitted


def test_two_states_that_switch(hard_case):
    result = hard_case("switching")
    assert result.populations.coefficient.tolist() == pytest.approx([0, 0.5], rel=0.1, abs=2e-3)
    assert result.switching[["source", "target"]].to_numpy().tolist() == [[0, 1], [1, 0]]
    assert result.switching.rate.tolist() == pytest.approx([10, 10], rel=0.15)
    assert "from 1 to 2 at 10" in " ".join(diffusion_finding(result, None))


def test_switching_that_is_only_named_gets_its_rates_when_asked_for():
    scene = Scene((0, 1), (0.5, 0.5), ((0, 10), (10, 0)), size=(12, 12), per_frame=40, frames=200)
    movie = film(scene, 1)[["frame", "x", "y"]]
    result, (warning,) = fit_and_warnings(movie, frame_time=0.01)
    assert result.switching.empty and "model='switching'" in warning
    result = up.fit_diffusion(movie, model="switching", frame_time=0.01)
    assert result.switching.rate.tolist() == pytest.approx([10, 10], rel=0.2)
    assert result.populations.coefficient.tolist() == pytest.approx([0, 1], rel=0.1, abs=2e-3)
    assert list(result.laws) == [1, 2, 3, 4]


def test_switching_that_is_asked_for_in_vain_has_rates_near_zero():
    movie = film(Scene((0, 1), (0.5, 0.5), **FIELD), 1)[["frame", "x", "y"]]
    rates = up.fit_diffusion(movie, model="switching", frame_time=0.01).switching
    assert (rates.rate_low < 0.1).all() and (rates.rate_high < 1).all()


def test_three_states_in_a_chain():
    rates = (0, 8, 0), (8, 0, 8), (0, 8, 0)
    result = fit(Scene((0, 0.3, 3), (1 / 3,) * 3, rates, **FIELD | {"frames": 3000}))
    assert result.populations.coefficient.tolist() == pytest.approx([0, 0.3, 3], rel=0.1, abs=2e-3)
    assert result.switching.rate.tolist() == pytest.approx([8, 0, 8, 8, 0, 8], abs=2)


def test_slow_switching_gets_the_longer_lags_that_it_needs():
    result = fit(Scene((0, 1), (0.5, 0.5), ((0, 2), (2, 0)), **FIELD))
    assert result.fitted_lags[-1] > 12
    assert list(result.laws) == [1, 2, 3, 4]
    assert result.switching.rate.tolist() == pytest.approx([2, 2], rel=0.3)


def test_corrals(hard_case):
    result = hard_case("corrals")
    (row,) = result.populations.itertuples()
    assert (row.kind, result.anomalous) == ("confined", False)
    assert row.coefficient == pytest.approx(0.5, rel=0.1)
    assert row.radius == pytest.approx(0.3 / np.sqrt(3), rel=0.05)  # the disc of that plateau
    assert result.localization_error == pytest.approx(0.02, rel=0.2)


def test_a_confined_population_beside_a_free_one_under_blur():
    rows = fit(Scene((0.3, 2), (0.5, 0.5), corrals=(0.15, 0), exposure=0.01, **FIELD)).populations
    assert rows.kind.tolist() == ["confined", "free"]
    assert rows.coefficient.tolist() == pytest.approx([0.3, 2], rel=0.15)
    assert rows.radius.tolist() == pytest.approx([0.15, np.nan], rel=0.1, nan_ok=True)


def test_the_walls_of_bacteria_are_no_confinement(hard_case):
    result = hard_case("bacteria")
    assert (result.edges, result.populations.kind.tolist()) == ("outline", ["free"])
    assert result.coefficient == pytest.approx(5, rel=0.1)
    low, high = result.interval("localization_error")
    assert low < 0.02 < high


def test_runners(hard_case):
    rows = hard_case("runners").populations
    assert rows.kind.tolist() == ["free", "directed"]
    assert rows.coefficient.tolist() == pytest.approx([0.1, 0.1], rel=0.15)
    assert (rows.share[1], rows.speed[1]) == pytest.approx((0.25, 8), rel=0.1)


def test_a_few_runners_among_faster_diffusers():
    rows = fit(Scene((0.02, 0.5), (0.15, 0.85), speeds=(15, 0), **FIELD)).populations
    assert rows.speed.tolist() == pytest.approx([np.nan, 15], rel=0.1, nan_ok=True)


def test_stories_that_the_lags_cannot_tell_apart_are_named_and_not_claimed():
    movie = film(Scene((0.05, 0.05), (0.6, 0.4), speeds=(0, 2), **FIELD), 1)
    result, (warning,) = fit_and_warnings(movie[["frame", "x", "y"]], frame_time=0.01)
    assert "cannot tell" in warning and "directed" in warning and "anomalous" in warning
    assert not result.anomalous and set(result.populations.kind) == {"free"}
    low, high = result.interval("coefficient")
    assert low < 0.05 < high


def test_residence_time_from_three_intervals(hard_case):
    assert hard_case("time-lapse", None).residence_time == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize("residence", [2, np.inf])
def test_unbinding_is_told_from_bleaching(residence):
    movies = []
    for seed, interval in enumerate([0.05, 0.3, 1]):
        movie = film(Scene((0,), frames=500, frame_time=interval, residence=residence), seed)
        movies.append(movie[["frame", "x", "y"]].assign(movie=seed, time=movie.frame * interval))
    result = up.fit_diffusion(pd.concat(movies))
    assert result.half_life / result.frame_time == pytest.approx(10 * np.log(2), rel=0.15)
    low, high = result.interval("residence_time")
    assert 0.75 * min(residence, 20) < low <= residence <= high
