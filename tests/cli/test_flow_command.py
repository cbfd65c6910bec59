"""`unpaired flow`, as a user runs it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from flow.movies import film, scattered

import unpaired as up
from unpaired.flow.tracking.scoring import idf1
from unpaired.systems import DoubleGyre, Eddies, brownian_movie


def test_one_movie_gives_tracks_fields_sets_and_a_report(cli, open_page, tmp_path):
    import xarray

    movie = DoubleGyre(0.5).movie(800, 11).sample(frac=1, random_state=0)
    movie.rename(columns={"particle": "id"}).to_csv(tmp_path / "movie.csv", index=False)
    flags = "--span 0,10 --sets 2 --epsilon 0.05 --resamples 0 --track id --frame-time 0.05 --json"
    out = tmp_path / "out"
    result = json.loads(cli("flow", tmp_path / "movie.csv", "--out", out, *flags.split()).stdout)
    assert result["score"]["f1"] > 0.98 and not result["steady"] and result["time_unit"] == "s"
    assert result["singular_values"] == pytest.approx(
        up.load(out / "operator.npz").singular_values(8)
    )
    assert result["singular_values"][1] > 0.85

    tracks = pd.read_csv(out / "tracks.csv")
    assert tracks["x"].to_numpy() == pytest.approx(movie["x"].to_numpy())
    field = pd.read_csv(out / "field.csv").query("frame == 4 and 0.1 < y < 0.9").dropna()
    middle = field[["x", "y"]].to_numpy() + field[["step_x", "step_y"]].to_numpy() / 2
    errors = field[["velocity_x", "velocity_y"]].to_numpy() - DoubleGyre().velocity(middle, 0.225)
    assert np.median(np.abs(errors)) < 0.02
    with xarray.open_dataset(out / "field.nc", engine="h5netcdf") as dataset:
        assert dataset["vorticity"].attrs["units"] == "1/s" and dataset.sizes["frame"] == 10
    assert len(up.load(out / "model.npz").links()) == result["links"]

    page = open_page(out / "report.html")
    pictures = {page.evaluate("document.querySelector('canvas').toDataURL()")}
    page.fill("input[name=frame]", "5")
    pictures.add(page.evaluate("document.querySelector('canvas').toDataURL()"))
    page.select_option("select", "vorticity")
    pictures.add(page.evaluate("document.querySelector('canvas').toDataURL()"))
    assert len(pictures) == 3 and "frame 5" in page.inner_text(".interactive")
    assert "cover only the choice of the carried points" in page.inner_text("main")


@pytest.mark.parametrize("dimension", [1, 3])
def test_reports_on_a_line_and_in_a_volume(cli, open_page, tmp_path, dimension):
    movie = film(
        scattered(200, dimension), lambda p, frame, _: 0.1 * np.sin(frame + 0 * p), 5, 0.01
    )
    movie.drop(columns="particle").to_csv(tmp_path / "movie.csv", index=False)
    assert (
        "changes in time" in cli("flow", tmp_path / "movie.csv", "--out", tmp_path / "out").stdout
    )
    page = open_page(tmp_path / "out" / "report.html")
    assert page.is_visible("input[name=slice]") == (dimension == 3)


def test_both_streams_of_the_corridor_are_reported(cli, data_dir, tmp_path):
    table = up.read_points(data_dir / "corridor" / "bi_corr_400_b_03.txt").table
    table[table["frame"] % 25 == 0].to_csv(tmp_path / "corridor.csv", index=False)
    words = "flow", tmp_path / "corridor.csv", "--lag", 25, "--out", tmp_path / "out", "--json"
    result = json.loads(cli(*words).stdout)
    assert result["unmatched_share"][0] == pytest.approx(0.1, abs=0.03)
    assert sorted(s["velocity"][0] for s in result["streams"]) == pytest.approx([-4, 4], abs=0.4)
    assert "<h2>Streams</h2>" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--span 3", "two frame numbers"),
        ("--span 0,9", "such as 0,2"),
        ("--sets 2", "Add --span"),
        ("--features area", "area"),
    ],
)
def test_bad_flags_leave_nothing_behind(cli, tmp_path, flags, message):
    Eddies(tracers=50).movie(3).to_csv(tmp_path / "movie.csv", index=False)
    result = cli("flow", tmp_path / "movie.csv", "--out", tmp_path / "out", *flags.split())
    assert result.exit_code == 2 and message in result.stderr
    assert not (tmp_path / "out").exists()


def test_trackpy_gets_the_true_msd_from_a_shuffled_file(cli, tmp_path):
    import trackpy

    movie = brownian_movie(100, 20, 0.04).sample(frac=0.9, random_state=0)
    movie.drop(columns="particle").to_csv(tmp_path / "movie.csv", index=False)
    words = "flow", tmp_path / "movie.csv", "--trackpy", "--max-gap", 1, "--out", tmp_path / "out"
    result = json.loads(cli(*words, "--json").stdout)
    tracks = pd.read_csv(tmp_path / "out" / "tracks-by-frame.csv")
    with warnings.catch_warnings(action="ignore"):
        msd = trackpy.emsd(tracks, 1, 1, 4)
    assert msd.to_numpy() == pytest.approx(2 * 0.04**2 * np.arange(1, 5), rel=0.1)
    bridges = pd.read_csv(tmp_path / "out" / "bridges.csv")
    assert result["bridges"] == len(bridges) > 100 and set(bridges["gap"]) == {1}
    assert result["tracks"] == tracks["particle"].nunique() and not result["notes"]


def test_a_file_keeps_its_columns_and_dates_in_every_output(cli, tmp_path):
    import xarray

    movie = brownian_movie(150, 6, 0.3).sample(frac=0.95, random_state=0)
    rng, ids = np.random.default_rng(0), movie["particle"].to_numpy()
    table = movie[["x", "y"]].assign(
        date=pd.Timestamp("2021-03-04 05:00") + pd.to_timedelta(6 * movie["frame"], "h"),
        area=rng.lognormal(0, 0.5, ids.max() + 1)[ids] * rng.normal(1, 0.01, len(ids)),
        name=[f"floe {number}" for number in ids],
    )
    table.to_csv(tmp_path / "floes.csv", index=False)
    out, flags = tmp_path / "out", ["--features", "area", "--geff", "--trackmate", "--json"]
    result = json.loads(cli("flow", tmp_path / "floes.csv", "--out", out, *flags).stdout)
    assert "area changes" in result["features"] and "--trackpy" in result["notes"][-1]
    tracks = pd.read_csv(out / "tracks.csv", parse_dates=["date"])
    assert (tracks["date"].to_numpy() == table["date"].to_numpy()).all()
    assert idf1(pd.factorize(tracks["name"])[0], tracks["particle"]) > 0.93
    again = up.load(out / "model.npz").tracks()
    assert list(again) == list(tracks) and again["area"].tolist() == pytest.approx(table["area"])
    with xarray.open_dataset(out / "field.nc", engine="h5netcdf") as dataset:
        ends = dataset["time_bounds"].to_numpy()
    assert list(ends) == [table["date"].min(), table["date"].max()]
    assert (out / "tracks.geff" / "nodes").is_dir() and (out / "tracks.xml").is_file()


def test_a_lineage_is_scored_by_its_edges(cli, data_dir):
    [path] = (data_dir / "formats" / "trackmate-lineages").glob("*.xml")
    score = json.loads(cli("flow", path, "--track", "auto", "--json").stdout)["score"]
    assert score["known"] == 523 and score["idf1"] is None and 0.5 < score["f1"] < 0.95
