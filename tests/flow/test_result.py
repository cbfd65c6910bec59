"""Links, tracks, grids and files of a fitted flow."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import unpaired as up
from flow.movies import f1, film, scattered
from unpaired.systems import Eddies

TURN = 0.1  # radians a frame
PLACES = np.array([[10.0, 0.0], [0.0, -11.0]])


def turned(points, frame=None, rng=None):
    return points @ np.array([[np.cos(TURN) - 1, np.sin(TURN)], [-np.sin(TURN), np.cos(TURN) - 1]])


@pytest.fixture(scope="module")
def movie():
    """A ring that turns, with its rows shuffled and an index that is not their positions."""
    ring = film(scattered(900) - 15, turned, 6, 0.02, seen=lambda p: abs(np.hypot(*p.T) - 10) < 4)
    return ring.sample(frac=1, random_state=0).assign(frame=lambda t: 100 + 10 * t["frame"])


@pytest.fixture(scope="module")
def flow(movie):
    return up.fit_flow(movie, 10, pixel_size=0.5, frame_time=0.02)


def test_links_and_tracks_follow_the_rows(movie, flow):
    tracks, links = flow.tracks(), flow.links()
    assert f1(movie, flow) > 0.995
    assert tracks.index.equals(movie.index) and tracks["given_particle"].equals(movie["particle"])
    particles = tracks["particle"].to_numpy()
    assert (particles[links["source"]] == particles[links["target"]]).all()
    assert tracks["particle"].nunique() == len(movie) - len(links) - len(flow.bridges())


def test_batches_give_the_same_links_and_tracks(movie, flow):
    batches = up.Batches.from_frames(movie, 10)
    other = up.fit_flow(batches)
    starts, ends = (
        batches.sources[other.links()["source"]],
        batches.targets[other.links()["target"]],
    )
    assert np.abs(ends - starts - turned(starts)).max() < 0.2
    assert other.tracks()["particle"].nunique() == flow.tracks()["particle"].nunique()


def test_coinciding_points_each_get_a_link(movie):
    twice = pd.concat([movie, movie[movie["particle"] % 10 == 0]])
    links = up.fit_flow(twice, 10).links()
    assert len(links) > 0.995 * (twice["frame"] < 150).sum()
    assert links["source"].is_unique and links["target"].is_unique
    assert links["probability"][links["source"] >= len(movie)].mean() == pytest.approx(
        0.5, abs=0.06
    )


def test_separate_movies_are_never_linked(movie):
    both = pd.concat([movie.assign(group="a"), movie.assign(group="b", x=movie["x"] + 1e-3)])
    assert up.fit_flow(both, 10).tracks().groupby("particle")["group"].nunique().max() == 1


def test_places_without_data_are_marked(flow):
    places = [[10, 0], [0, 0], [99, 0]]
    assert flow.covered(places).tolist() == [True, False, False]
    with pytest.warns(up.UnpairedWarning, match="2 of 3 places have no data"):
        assert np.isnan(flow.step(places)[:, 0]).tolist() == [False, True, True]
    with pytest.warns(up.UnpairedWarning, match="2 of 3 points are carried"):
        assert np.isnan(flow.carry(places, 100, 120)[:, 0]).tolist() == [False, True, True]
    grid = flow.to_frame()
    assert grid["step_x"][np.hypot(grid["x"], grid["y"]) < 3].isna().all()


def test_the_grid_has_physical_units(flow):
    grid = flow.to_frame().query("links > 0").dropna()
    expected = turned(grid[["x", "y"]].to_numpy()) * 0.5 / 0.2
    assert grid[["velocity_x", "velocity_y"]].to_numpy() == pytest.approx(expected, abs=0.05)
    assert grid["vorticity"].median() == pytest.approx(2 * np.sin(TURN) / 0.2, rel=0.01)
    assert grid["diffusivity"].median() == pytest.approx(0.02**2 * 0.5**2 / 0.2, rel=0.1)
    assert grid["links"].sum() == pytest.approx(len(flow.links()), rel=0.01)
    dataset = flow.to_xarray([100, 120])
    assert dataset["velocity_x"].dims == ("frame", "y", "x")
    assert dataset["diffusivity"].attrs["units"] == "µm²/s"
    assert float(dataset["step_y"].interp(x=10, y=0)[0]) == pytest.approx(
        10 * np.sin(TURN), abs=0.01
    )


def test_a_saved_flow_is_whole(movie, tmp_path):
    flow = up.fit_flow(
        movie.assign(note=["a", 1] * (len(movie) // 2) + ["b"] * (len(movie) % 2)), 10
    )
    flow.save(tmp_path / "flow.npz")
    again = up.load(tmp_path / "flow.npz")
    for method in ("step", "step_error", "covariance"):
        assert np.array_equal(getattr(again, method)(PLACES), getattr(flow, method)(PLACES))
    pd.testing.assert_frame_equal(again.links(), flow.links())
    pd.testing.assert_frame_equal(*(f.tracks().drop(columns="note") for f in (again, flow)))
    assert np.array_equal(again.batches(100, 150).targets, flow.batches(100, 150).targets)
    assert again.summary() == flow.summary()


def test_a_flow_saved_in_format_1_opens():
    """It holds two streams on a torus, one of which turns its direction from frame to frame."""
    flow, place = up.load(Path(__file__).parent / "saved" / "format-1.npz"), [[3.0, 4.0]]
    assert (flow.streams, flow.steady, flow.space) == (2, False, up.Torus(10))
    assert flow.step(place, 2)[0] == pytest.approx([0.6318688, -0.2648701], abs=1e-6)
    assert flow.step_error(place, 2)[0] == pytest.approx([0.0472428, 0.046655], abs=1e-6)
    assert flow.covariance(place)[0].ravel() == pytest.approx(
        [0.217046, 0.2037579, 0.2037579, 0.1938235], abs=1e-6
    )
    assert (len(flow.links()), len(flow.tracks())) == (500, 600)
    assert len(flow.batches(0, 3)) == 600 and "2 streams" in flow.summary()


def test_a_damaged_flow_is_refused(flow, tmp_path):
    flow.save(tmp_path / "flow.npz")
    with np.load(tmp_path / "flow.npz") as archive:
        arrays = dict(archive)
    np.savez(tmp_path / "cut.npz", **arrays | {"0_mean_0": arrays["0_mean_0"][..., :2]})
    with pytest.raises(up.InputError, match="damaged"):
        up.load(tmp_path / "cut.npz")


def test_a_dask_client_gives_the_same_fit_and_progress_ends():
    from distributed import Client

    movie, reports = Eddies(tracers=1500).movie(5), []
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        remote = up.fit_flow(movie, client=client, progress=lambda *report: reports.append(report))
    pd.testing.assert_frame_equal(remote.links(), up.fit_flow(movie).links())
    assert len(reports) > 3 and reports[-1][1] == 1


def test_a_map_is_drawn_from_the_grid(flow):
    ax = up.plots.plot_field(flow, quantity="vorticity")
    assert np.ma.median(ax.collections[0].get_array()) == pytest.approx(1.0, rel=0.02)
    with pytest.raises(up.InputError, match="velocity, vorticity"):
        up.plots.plot_field(flow, quantity="pressure")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda flow: flow.step([[1, 2, 3]]), "dimension 3"),
        (lambda flow: flow.step(PLACES, 3), "from 100 to 150"),
        (lambda flow: flow.step(PLACES, stream=1), "from 0 to 0"),
        (lambda flow: flow.carry(PLACES, 100, 115), "multiple of 10"),
        (lambda flow: flow.batches(120, 100), "such as 100,150"),
        (lambda flow: flow.batches(100, 100), "later stop"),
    ],
)
def test_bad_questions_get_a_remedy(flow, call, message):
    with pytest.raises(up.InputError, match=message):
        call(flow)


def test_a_flow_saved_in_format_2_opens(tmp_path):
    """It holds walkers that were read from a file with dates and names, a tenth of them missed."""
    import xarray

    flow = up.load(Path(__file__).parent / "saved" / "format-2.npz")
    tracks = flow.tracks()
    assert (len(flow.links()), len(flow.bridges()), tracks["particle"].nunique()) == (85, 11, 29)
    assert tracks.loc[1, ["particle", "date", "name"]].tolist() == [8, "2021-03-07", "a20"]
    assert flow.step([[2, 2]])[0] == pytest.approx([-0.00740145, 0.00063663], abs=1e-7)
    flow.to_netcdf(tmp_path / "field.nc", [3])
    with xarray.open_dataset(tmp_path / "field.nc", engine="h5netcdf") as field:
        assert field["time"].values[0] == np.datetime64("2021-03-07")
