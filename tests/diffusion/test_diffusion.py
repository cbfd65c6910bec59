import numpy as np
import pandas as pd
import pytest

import unpaired as up
from diffusion.simulated import fit_and_warnings
from unpaired.systems import brownian_movie


def test_diffusion_with_localization_error_in_physical_units():
    movie = brownian_movie(300, 80, 0.05)
    movie[["x", "y"]] += 0.04 * np.random.default_rng(2).normal(size=(len(movie), 2))
    result = up.fit_diffusion(movie, [1, 2, 4, 8], pixel_size=2, frame_time=0.1)
    low, high = result.interval("coefficient")
    assert low < 0.1**2 / 0.2 < high
    assert result.coefficient == pytest.approx(0.05, rel=0.06)
    assert result.localization_error == pytest.approx(0.08, rel=0.06)
    low, high = result.interval("exponent")
    assert low < 1 < high


def test_colloids_agree_with_the_linked_steps(data_dir):
    points = up.read_points(data_dir / "colloids" / "tracks.csv")
    result, warnings = fit_and_warnings(points, [1, 10, 50])
    assert any("localization error" in warning for warning in warnings)
    assert result.coefficient == pytest.approx(0.135, rel=0.1)  # the slope of the linked variances
    assert result.drift.iloc[-1][["x", "y"]].tolist() == pytest.approx([12, 4], abs=1.5)
    assert (np.abs(result.lags.sigma / [0.403, 1.627, 3.789] - 1) < [0.05, 0.05, 0.1]).all()


def blurred_movie(seed):
    starts = 15 * np.random.default_rng(1).random((200, 2))
    steps = 0.02 * np.random.default_rng(seed).normal(size=(800, 200, 2))
    paths = starts + np.cumsum(steps, axis=0)
    exposures = paths.reshape(100, 8, 200, 2).mean(axis=1).reshape(-1, 2)
    return pd.DataFrame(exposures, columns=["x", "y"]).assign(frame=np.arange(20_000) // 200)


def test_motion_blur_does_not_look_like_anomalous_diffusion():
    """One movie gives the exponent to about 0.03, so a bias shows only in the mean of several."""
    movie = blurred_movie(2)
    with pytest.warns(up.UnpairedWarning, match="motion blur"):
        results = [up.fit_diffusion(blurred_movie(seed), [1, 3, 9]) for seed in range(2, 8)]
    assert np.mean([result.exponent for result in results]) == pytest.approx(1, abs=0.03)
    assert not any(result.anomalous for result in results)
    low, high = results[0].interval("exponent")
    assert 0.9 < low < 1 < high < 1.15
    with (
        pytest.warns(up.UnpairedWarning, match="motion blur"),
        pytest.warns(up.UnpairedWarning, match="two lags"),
    ):
        assert up.fit_diffusion(movie, [1, 3]).interval("exponent") == (-np.inf, np.inf)


def test_stuck_particles_are_flagged_unless_all_must_pair(data_dir):
    nuclei = up.read_points(data_dir / "formats/trackmate-xml/Celegans-5pc-17timepoints.xml")
    result, warnings = fit_and_warnings(nuclei)
    assert any("too few" in warning for warning in warnings)
    with pytest.warns(up.UnpairedWarning, match="different particles"):
        assert len(result.laws) == 4
    assert fit_and_warnings(nuclei, paired_fraction=1)[0].lags.sigma.is_monotonic_increasing


def test_default_lags_leave_out_those_that_no_movie_has():
    movies = [brownian_movie(200, 2, 0.1, seed=k).assign(group=k) for k in range(2)]
    movies[1]["frame"] += 2
    with pytest.warns(up.UnpairedWarning, match="one lag"):
        assert list(up.fit_diffusion(pd.concat(movies)).laws) == [1]
    with pytest.raises(up.InputError, match="2 apart"):
        up.fit_diffusion(pd.concat(movies), [1, 2])
