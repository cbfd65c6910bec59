"""From images to results, through the commands and on Dask workers."""

import json
import os
import signal

import numpy as np
import pandas as pd
import pytest
import tifffile
from distributed import Client, LocalCluster
from scenes.images import draw, match, score

import unpaired as up


@pytest.fixture(scope="module")
def movie(tmp_path_factory):
    """Spots with D = 0.5 px² a frame, which is 0.5 µm²/s, carried along x."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("images") / "movie.tif"
    walks = rng.uniform(0, 140, (40, 2)) + np.cumsum(rng.normal([0.5, 0], 1, (30, 40, 2)), axis=0)
    frames = [rng.poisson(50 + draw((128, 128), at % 140 - 6, 200, 1.3)) for at in walks]
    said = {"axes": "TYX", "unit": "um", "finterval": 0.01}
    tifffile.imwrite(path, np.uint16(frames), imagej=True, resolution=(10, 10), metadata=said)
    return path


def test_locate_writes_a_table_that_reads_back_and_a_report(movie, cli, tmp_path, open_page):
    result = cli("locate", movie, "--out", tmp_path / "out", "--json")
    facts, points = json.loads(result.stdout), up.read_points(movie)
    assert (facts["spots"], facts["frames"], facts["warnings"]) == (len(points), 30, [])
    assert facts["stacks"][0]["diameter"] == pytest.approx(5.2, rel=0.05)
    back = up.read_points(tmp_path / "out" / "spots.csv")
    np.testing.assert_allclose(back.points, points.points, atol=1e-4)
    assert (back.frame_time, back.time_unit) == (pytest.approx(0.01), "s")
    page = open_page(tmp_path / "out" / "report.html")
    assert page.locator("img").count() == 4
    assert "any bias is under" in page.inner_text("body")


def test_flags_override_the_finder_and_remedies_are_flags(movie, cli):
    flags = "--diameter", "6", "--threshold", "8", "--polarity", "bright", "--labels", "no"
    (used,) = json.loads(cli("locate", movie, *flags, "--json").stdout)["stacks"]
    assert (used["diameter"], used["threshold"]) == (6, 8)
    refused = cli("flow", movie, "--threshold", "500", "--json")
    assert refused.exit_code == 2 and "Lower --threshold" in refused.stderr


def test_the_other_commands_take_images(movie, cli, tmp_path):
    assert json.loads(cli("inspect", movie, "--json").stdout)["frame_time"] == 0.01
    facts = json.loads(cli("diffusion", movie, "--json").stdout)
    assert (facts["length_unit"], facts["time_unit"]) == ("µm", "s")
    assert facts["populations"][-1]["coefficient"] == pytest.approx(0.5, rel=0.2)
    assert cli("flow", movie, "--features", "brightness", "--out", tmp_path / "flow").exit_code == 0
    tracks = pd.read_csv(tmp_path / "flow" / "tracks.csv")
    assert tracks.groupby("particle")["x"].diff().mean() == pytest.approx(0.5, abs=0.15)


def test_coloc_takes_the_channels_of_one_image(cli, tmp_path):
    rng = np.random.default_rng(0)
    a, others = rng.uniform(5, 295, (2, 120, 2))
    b = np.r_[a[:60] + rng.normal(0, 0.3, (60, 2)), others[:60]]
    image = [rng.poisson(30 + draw((300, 300), places, 150, 1.3)) for places in (a, b)]
    tifffile.imwrite(tmp_path / "a.tif", np.uint16(image), imagej=True, metadata={"axes": "CYX"})
    assert json.loads(cli("coloc", tmp_path / "a.tif", "--json").stdout)["p_value"] < 0.02


def test_workers_give_the_same_spots_even_if_one_is_killed(movie, cli, tmp_path):
    frames = np.tile(tifffile.imread(movie)[:, :48, :48], (20, 1, 1))
    local, shares = up.locate(frames).table, []
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(2, **options) as cluster, Client(cluster, set_as_default=False) as client:
        result = cli("locate", movie, "--scheduler", cluster.scheduler_address, "--out", tmp_path)
        assert result.exit_code == 0
        written = pd.read_csv(tmp_path / "spots.csv")[["x", "y"]]
        np.testing.assert_allclose(written, up.read_points(movie).points, atol=1e-4)

        def kill_a_worker(stage, done):
            if stage == "Locating spots" and 0 < done < 1 and not shares:
                shares.append(done)
                os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

        remote = up.locate(frames, client=client, progress=kill_a_worker).table
    assert shares
    pd.testing.assert_frame_equal(remote, local)


def test_picassos_localizations_are_found(data_dir):
    ours = up.read_points(data_dir / "images-paint" / "testdata.raw").table
    theirs = up.read_points(data_dir / "images-paint" / "testdata_locs.hdf5").table
    truth = [theirs.loc[theirs["frame"] == i, ["x", "y"]].to_numpy() for i in range(100)]
    f1, error, _ = score(ours, truth, 0.2)
    assert f1 > 0.95 and error < 0.02


def test_the_beads_are_found(data_dir):
    from scipy.io import loadmat

    truth = loadmat(data_dir / "images-beads" / "imposed_disp.mat")["x0"][0, 0] - 1
    table = up.read_points(data_dir / "images-beads").table
    first = table.loc[table["frame"] == 1001, ["x", "y"]].to_numpy()
    assert len(match(first, truth, 0.5)) > 0.99 * max(len(truth), len(first))
