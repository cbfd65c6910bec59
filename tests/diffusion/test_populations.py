import numpy as np
import pandas as pd
import pytest

import unpaired as up
from diffusion.simulated import fit_and_warnings, movie_of, walk
from unpaired.systems.cells import molecule_movie


def fit(movie, **options):
    return up.fit_diffusion(movie, frame_time=0.01, **options)


def test_two_bleaching_populations_and_their_spectrum():
    result = fit(molecule_movie([1, 5], frames=10_000, half_life=0.03))
    rows, spectrum = result.populations, result.spectrum
    assert rows.coefficient.tolist() == pytest.approx([1, 5], rel=0.07)
    assert rows.share.tolist() == pytest.approx([0.5, 0.5], abs=0.04)
    assert result.coefficient == pytest.approx(rows.coefficient @ rows.share)
    assert result.half_life == pytest.approx(0.03, rel=0.1)
    assert result.localization_error == pytest.approx(0.03, abs=0.01)
    assert not result.anomalous
    assert spectrum.share.sum() == pytest.approx(1)
    assert spectrum.share[spectrum.coefficient < 2.2].sum() == pytest.approx(0.5, abs=0.08)
    # The laws at each lag are those of the mixture.
    assert result.lags.sigma.tolist() == pytest.approx(np.sqrt(0.06 * np.arange(1, 5)), rel=0.05)
    assert result.laws[2].sigmas == pytest.approx(np.sqrt([0.0418, 0.2018]), rel=0.05)
    grid = np.stack(np.meshgrid(*[np.arange(-2, 2, 0.02)] * 2), axis=-1).reshape(-1, 2)
    assert result.laws[1].density(grid).sum() * 0.02**2 == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "options", [{"frames": 80, "per_frame": 250}, {"frames": 3000, "missed": 0.5, "false": 5}]
)
def test_crowding_and_faulty_detection_leave_one_population(options):
    result = fit(molecule_movie([2], half_life=0.03, **options))
    assert result.populations.coefficient.tolist() == pytest.approx([2], rel=0.15)


def test_stuck_particles_do_not_hide_the_mobile_ones():
    sigmas = np.repeat([0, 2], [60, 40])[:, None]
    result = up.fit_diffusion(movie_of(walk(sigmas, 40), 0.05))
    assert result.populations.coefficient.tolist() == pytest.approx([0, 2], rel=0.12, abs=1e-3)
    assert result.populations.share.tolist() == pytest.approx([0.6, 0.4], abs=0.04)


def test_the_focal_depth_restores_the_shares_and_its_lack_is_named():
    movie = molecule_movie([0.05, 5], [0.3, 0.7], frames=3000, half_life=0.1, focal_depth=0.7)
    result = fit(movie, focal_depth=0.7)
    assert result.populations.share.tolist() == pytest.approx([0.3, 0.7], abs=0.04)
    assert result.half_life == pytest.approx(0.1, rel=0.2)
    result, warnings = fit_and_warnings(movie, frame_time=0.01)
    assert "focal_depth" in result.misfit
    assert warnings[0] == result.misfit


def test_the_exposure_restores_the_error_and_its_lack_is_named():
    movie = molecule_movie([0.2, 3], frames=2000, half_life=0.1, exposure=0.01)
    assert fit(movie, exposure=0.01).localization_error == pytest.approx(0.03, rel=0.1)
    with pytest.warns(up.UnpairedWarning, match="exposure"):
        assert fit(movie).populations.coefficient.tolist() == pytest.approx([0.2, 3], rel=0.12)


def in_rod(points):
    return np.hypot(np.maximum(np.abs(points[:, 0] - 1.5) - 1.05, 0), points[:, 1] - 0.45) < 0.45


@pytest.mark.parametrize("cells", [1, 6])
def test_the_walls_of_bacteria_do_not_slow_the_molecules(cells):
    parts = []
    for cell in range(cells):
        options = {"size": (3, 0.9), "inside": in_rod, "half_life": 0.05, "seed": cell}
        part = molecule_movie([1.5], frames=3000 // cells, per_frame=2, **options)
        turned = (part.x + 1j * part.y).to_numpy() * np.exp(1j * (cell + 0.6)) + 7 * cell
        parts.append(part.assign(x=turned.real, y=turned.imag + 7 * (cell % 2)))
    result = fit(pd.concat(parts), exposure=0)
    assert result.populations.coefficient.tolist() == pytest.approx([1.5], rel=0.2)  # noise: 6%
    assert not result.anomalous


def test_spots_that_merge_do_not_make_a_population():
    movie = movie_of(walk(0.4, 100, 200))
    apart = []
    for _, frame in movie.groupby("frame"):
        points = frame[["x", "y"]].to_numpy()
        close = np.linalg.norm(points[:, None] - points, axis=2) < 2.5
        apart.append(frame[~np.triu(close, 1).any(axis=0)])
    result, _ = fit_and_warnings(pd.concat(apart))
    assert result.populations.coefficient.tolist() == pytest.approx([0.08], rel=0.06)


def test_a_field_that_moves_during_a_sparse_movie_makes_no_population():
    movie = molecule_movie([0, 3], [0.3, 0.7], frames=5000, per_frame=1, half_life=0.05)
    result = fit(movie.assign(x=movie.x + 0.002 * movie.frame))
    assert result.populations.coefficient.tolist() == pytest.approx([0, 3], rel=0.12, abs=0.01)


def test_subdiffusion_is_claimed_where_it_beats_a_mixture():
    times = np.arange(1.0, 61)[:, None]
    root = np.linalg.cholesky((times**0.6 + times.T**0.6 - np.abs(times - times.T) ** 0.6) / 2)
    noise = np.random.default_rng(1).normal(size=(60, 200, 2))
    result = up.fit_diffusion(movie_of(walk(0, 60, 200) + 0.3 * np.tensordot(root, noise, 1)))
    assert result.anomalous
    assert len(result.populations) == 1
    assert result.exponent == pytest.approx(0.6, abs=0.12)


def swimmers():
    angles = np.random.default_rng(1).uniform(0, 2 * np.pi, 100)
    paths = np.arange(30)[:, None, None] * 0.6 * np.c_[np.cos(angles), np.sin(angles)]
    return movie_of(walk(0.1, 30) + paths), {}


def blinkers():
    lit = np.random.default_rng(1).random((200, 100)) < 0.15
    lit[1:] |= lit[:-1].copy()  # flashes last two frames, and the particle returns later
    return movie_of(walk(frames=200))[lit.ravel()], {}


def test_swimmers_are_directed_and_no_drift():
    result = up.fit_diffusion(swimmers()[0])
    assert result.populations.kind.tolist() == ["directed"]
    assert result.populations.speed[0] == pytest.approx(0.6, rel=0.03)
    assert result.coefficient == pytest.approx(0.005, rel=0.15)
    assert not result.drift[["x", "y"]].to_numpy().any()


def test_blinking_is_neither_bleaching_nor_background():
    result = up.fit_diffusion(blinkers()[0])
    assert result.populations.coefficient.tolist() == pytest.approx([0.125], rel=0.15)
    assert result.interval("half_life")[1] == np.inf


def test_a_model_that_does_not_fit_says_so_first_with_the_cause():
    movie = molecule_movie([1, 8], frames=1500, half_life=0.05)
    result, warnings = fit_and_warnings(movie, model="gaussian")
    assert "more populations" in warnings[0]
    assert repr(result).startswith("Beware")
    assert result.fit_p_value < 0.01


def test_points_that_do_not_pair_give_no_number():
    with pytest.warns(up.UnpairedWarning, match="no pairing"):
        result = up.fit_diffusion(movie_of(np.random.default_rng(0).random((20, 100, 2))))
    assert result.interval("coefficient") == (0, np.inf)
    assert result.populations.empty


def test_cells_that_differ_are_not_populations_and_widen_the_intervals():
    truths = [0.7, 1.0, 1.3, 2.4, 3.0, 3.6]
    parts = [molecule_movie([d], frames=400, half_life=0.1, seed=k) for k, d in enumerate(truths)]
    movies = pd.concat(part.assign(movie=f"cell {k}") for k, part in enumerate(parts))
    result = fit(movies, conditions=list("aaabbb"))
    assert len(result.populations) == 1
    assert result.movies.movie.tolist() == [f"cell {k}" for k in range(6)]
    assert result.movies.coefficient.tolist() == pytest.approx(truths, rel=0.15)
    assert result.conditions.coefficient.tolist() == pytest.approx([1, 3], rel=0.1)
    assert np.ptp(result.interval("coefficient")) > 3.9 * np.std(truths, ddof=1) / np.sqrt(6)
    with pytest.raises(up.InputError, match="one condition for each movie"):
        fit(movies, conditions=["a", "b"])


def test_halotag_agrees_with_saspt_without_its_tracks(data_dir):
    table = pd.read_csv(data_dir / "spt-halotag-nls" / "points.csv").query("frame >= 2000")
    result, _ = fit_and_warnings(table.drop(columns="id"), frame_time=0.00748, focal_depth=0.7)
    free = result.spectrum.query("coefficient >= 0.5")
    assert 1 - free.share.sum() == pytest.approx(0.127, abs=0.04)
    mean = np.exp(np.average(np.log(free.coefficient), weights=free.share))
    assert mean == pytest.approx(8.48, rel=0.15)
    assert len(result.movies) == 11


def test_outlines_do_not_win_by_a_single_population_that_misfits(data_dir):
    table = pd.read_csv(data_dir / "spt-halotag-nls" / "points.csv").query("frame >= 2000")
    result, _ = fit_and_warnings(table.drop(columns="id"), frame_time=0.00748)
    slowest, *_, fastest = result.populations.coefficient
    assert slowest < 0.5 and fastest > 5
    assert result.localization_error < 0.06


@pytest.mark.parametrize(
    ("path", "advice"),
    [
        ("floats-east-atlantic/points.csv", "flow command"),
        ("hard-cases/date-line.csv", "fit command"),
    ],
)
def test_motion_that_is_no_diffusion_is_sent_to_its_own_command(data_dir, path, advice):
    _, warnings = fit_and_warnings(up.read_points(data_dir / path))
    assert any(advice in warning for warning in warnings)
    assert not any("exposure" in warning for warning in warnings)
