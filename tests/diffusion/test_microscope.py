"""What the microscope adds, and whether the parts of a movie agree."""

import os
import re
import signal

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scenes import run
from scenes.microscope import Scene, film

import unpaired as up
from diffusion.simulated import fit_and_warnings, movie_of, walk
from unpaired.diffusion.camera import frozen_spots
from unpaired.report.diffusion.finding import diffusion_finding
from unpaired.systems.two_colours import two_colour_images


@pytest.fixture
def hard_case(data_dir):
    def fitted(name, columns=None):
        table = pd.read_csv(data_dir / "hard-cases" / f"{name}.csv", usecols=columns)
        return fit_and_warnings(table, frame_time=0.01)

    return fitted


@pytest.mark.parametrize(
    ("name", "bound", "fast"), [("unresolved-spots", 0.47, 6.3), ("puncta", 0.29, 1.65)]
)
def test_unresolved_spots_do_not_hide_the_mobile_molecules(hard_case, name, bound, fast):
    result, warnings = hard_case(name)
    assert (len(result.populations), warnings) == (2, [])
    assert result.populations.coefficient[1] == pytest.approx(fast, rel=0.1)
    assert result.populations.share[0] == pytest.approx(bound, abs=0.08)
    said = re.search(r"Spots closer than ([\d.]+)", " ".join(diffusion_finding(result, None)))
    assert float(said[1]) == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize("columns", [None, ["frame", "x", "y"]])
def test_uneven_errors_are_no_population(hard_case, columns):
    result, warnings = hard_case("flickering-error", columns)
    assert result.populations.coefficient.tolist() == pytest.approx([0.05], rel=0.1)
    assert not (result.anomalous or warnings)
    assert ("file's uncertainties" in " ".join(diffusion_finding(result, None))) == (not columns)


def test_a_column_of_uncertainties_gives_a_law_that_no_formula_has():
    rng, paths = np.random.default_rng(0), walk(0.01, 100, 200)
    errors = np.where(rng.random(paths.shape[:2]) < 0.2, 0.12, 0.02)
    movie = movie_of(rng.normal(paths, errors[..., None]))
    result = up.fit_diffusion(movie.assign(uncertainty=errors.ravel() / 2))  # misjudged by half
    assert result.populations.coefficient.tolist() == pytest.approx([0.01**2 / 2], rel=0.15)


def test_hot_pixels_are_named_and_left_out(hard_case):
    result, (warning,) = hard_case("hot-pixels")
    assert "15 spots" in warning and result.frozen.points.tolist() == [1000] * 15
    assert result.populations.coefficient.tolist() == pytest.approx([0, 1.2], rel=0.1, abs=2e-3)
    assert result.populations.share.tolist() == pytest.approx([0.4, 0.6], abs=0.03)


@pytest.mark.parametrize(("digits", "error"), [(0, 0.1), (2, 0.015)])
def test_stuck_particles_on_a_grid_are_no_hot_pixels(digits, error):
    movie = movie_of(walk(np.repeat([0, 2], 10)[:, None], 300, 20), error).round(digits)
    spots = frozen_spots(movie[["x", "y"]].to_numpy(), 0 * movie.index, movie.frame.to_numpy())
    assert (spots < 0).all()


def test_molecules_too_fast_to_show_are_allowed_for(hard_case):
    result, (warning,) = hard_case("hidden-fast")
    assert "would not show" in warning and result.visible_below < 4
    assert result.populations.share_low[0] < 0.55
    assert result.interval("coefficient")[1] == np.inf


def test_a_sample_that_changes_is_named_and_widens_the_interval():
    early, late = (film(Scene((0, 2), (bound, 1 - bound), frames=600)) for bound in (0.7, 0.2))
    movie = pd.concat([early, late.assign(frame=late.frame + 600, x=-late.x)])
    result, (warning,) = fit_and_warnings(movie[["frame", "x", "y"]], frame_time=0.01)
    assert "early frames" in warning and "slowest population holds" in warning
    assert result.agreement.coefficient.tolist() == pytest.approx([0.6, 1.6], rel=0.2)
    low, high = result.interval("coefficient")
    assert low < 0.6 and high > 1.6


def test_all_of_halotag_is_reconciled_with_its_sparse_frames_and_its_spectrum(data_dir):
    table = pd.read_csv(data_dir / "spt-halotag-nls" / "points.csv").drop(columns="id")
    result, sparse = (
        up.fit_diffusion(frames, frame_time=0.00748, focal_depth=0.7)
        for frames in (table, table.query("frame >= 2000"))
    )
    assert sparse.coefficient == pytest.approx(9.5, rel=0.15)
    for one, other in ((result, sparse), (sparse, result)):
        low, high = one.interval("coefficient")
        assert low < other.coefficient < high < 1.5 * low
    mean = result.spectrum.coefficient @ result.spectrum.share
    assert mean == pytest.approx(result.coefficient, rel=0.1)
    assert set(result.populations.kind) == {"free"} and result.switching.empty


def test_dye_that_is_stuck_to_glass_is_one_population(data_dir):
    result, _ = fit_and_warnings(up.read_points(data_dir / "images-paint" / "testdata_locs.hdf5"))
    assert len(result.populations) == 1
    assert result.coefficient < result.localization_error**2 / 10


# From 14 on: crowded bacteria, puncta that look like cells, few bacteria, and ones that drift.
@pytest.mark.parametrize("seed", [1, 9, 12, 39, 14, 172, 290, 400])
def test_scenes_of_the_trial(seed):
    outcome = run("diffusion", seed)
    assert outcome.right and outcome.covered, outcome.detail


def test_workers_give_the_same_result_even_if_one_is_killed(cli, tmp_path):
    scene, killed = Scene(frames=1100, per_frame=20), []
    movies = pd.concat(film(scene, k)[["frame", "x", "y"]].assign(movie=k) for k in range(2))
    local = up.fit_diffusion(movies)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(2, **options) as cluster, Client(cluster, set_as_default=False) as client:

        def kill_a_worker(stage, done):
            if done >= 0.5 and not killed:
                killed.append(min(client.run(os.getpid).values()))
                os.kill(killed[0], signal.SIGKILL)

        remote = up.fit_diffusion(movies, client=client, progress=kill_a_worker)
        film(Scene(frames=100)).to_csv(tmp_path / "a.csv", columns=["frame", "x", "y"], index=False)
        done = cluster.scheduler.n_tasks
        words = "--scheduler", cluster.scheduler_address, "--json", "--lags", "1,2,3"
        assert cli("diffusion", tmp_path / "a.csv", *words).exit_code == 0
        assert killed and cluster.scheduler.n_tasks > done > 0
        # Colocalization takes no client. Its images are whole jobs, whose results must travel.
        colours = two_colour_images(1, 300, 0.5, seed=0)
        paired = client.submit(up.colocalize, *colours).result()
    pd.testing.assert_frame_equal(paired.to_frame(), up.colocalize(*colours).to_frame())
    pd.testing.assert_frame_equal(remote.movies, local.movies, check_exact=True)
    pd.testing.assert_frame_equal(remote.to_frame(), local.to_frame(), check_exact=True)
