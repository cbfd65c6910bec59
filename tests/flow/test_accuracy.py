"""Fits of simulations and of real movies, against what is known of them."""

import numpy as np
import pandas as pd
import pytest

import unpaired as up
from flow.movies import f1, film, right, scattered
from unpaired.flow.local_pairs import local_pairs
from unpaired.systems import DoubleGyre, Eddies, brownian_movie

INSIDE = np.random.default_rng(0).uniform(0.1, 0.9, (1000, 2))


@pytest.mark.parametrize(("frames", "step", "tolerance"), [(20, 3, 0.005), (2, 2, 0.02)])
def test_eddies(frames, step, tolerance):
    system = Eddies(step)
    movie, truth = system.movie(frames), system.step(INSIDE)
    flow = up.fit_flow(movie)
    errors = flow.step(INSIDE) - truth
    assert np.linalg.norm(errors) < tolerance * np.linalg.norm(truth)
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * flow.step_error(INSIDE)) < 0.995
    assert f1(movie, flow) > 0.98
    assert flow.steady and flow.converged and flow.streams == 1


def test_a_changing_flow_is_followed_in_time():
    gyre = DoubleGyre(0.5)
    flow, points = up.fit_flow(gyre.movie(frames=11), space=gyre.space), INSIDE * [2, 1]
    assert not flow.steady
    assert np.median(np.linalg.norm(flow.carry(points, 0, 10) - gyre.flow(points), axis=1)) < 2e-3
    pairs = flow.batches(0, 10)
    assert np.median(np.linalg.norm(pairs.targets - gyre.flow(pairs.sources), axis=1)) < 4e-3
    assert (pairs.source_sizes == 1).all() and pairs.lag == 10


def test_crowded_walkers_get_their_variance_and_calibrated_links():
    movie = brownian_movie(400, 25, 0.3, walls=True)
    flow = up.fit_flow(movie)
    assert flow.covariance([[10, 10]])[0] == pytest.approx(0.09 * np.eye(2), abs=0.007)
    links = flow.links()
    assert 0.85 < right(movie, links[links["probability"].between(0.85, 0.95)]).mean() < 0.95
    carried = flow.batches(0, 2)
    assert (carried.targets - carried.sources).var() == pytest.approx(2 * 0.09, rel=0.15)


def test_the_covariance_varies_in_size_and_shape():
    def step(points, frame, rng):
        return rng.normal(0, np.where(points[:, :1] % 20 < 10, [0.2, 0.05], [0.04, 0.08]))

    flow = up.fit_flow(film(scattered(400), step, 40, period=20), space=up.Torus(20))
    deviations = np.sqrt(np.diagonal(flow.covariance([[5, 10], [15, 10]]), 0, 1, 2))
    assert deviations == pytest.approx(np.array([[0.2, 0.05], [0.04, 0.08]]), rel=0.15)


@pytest.mark.parametrize("dimension", [1, 3])
def test_long_steps_on_periodic_axes(dimension):
    period = 512 ** (1 / dimension)

    def step(points, frame=None, rng=None):
        return 1.2 + 0.3 * np.sin(2 * np.pi * np.roll(points, 1, axis=1) / period)

    movie = film(scattered(512, dimension), step, 6, 0.02, period)
    flow, places = up.fit_flow(movie, space=up.Torus(period)), scattered(512, dimension, 5) - period
    assert flow.step(places) == pytest.approx(step(places), abs=0.03)
    assert flow.unmatched_share[0] < 0.01


@pytest.mark.parametrize("other", [[0, 1.5], [0, 0]], ids=["crossing", "stuck"])
def test_two_streams_in_one_place(other):
    steps = np.where(np.arange(400)[:, None] < 260, [1.5, 0], other)
    movie = film(scattered(400), lambda *_: steps, 8, 0.04, 20)
    flow, middle = up.fit_flow(movie, space=up.Torus(20)), [[10, 10]]
    assert flow.streams == 2 and f1(movie, flow) > 0.97
    assert flow.step(middle, stream=0)[0] == pytest.approx([1.5, 0], abs=0.01)
    assert flow.step(middle, stream=1)[0] == pytest.approx(other, abs=0.01)
    assert flow.stream_shares(middle)[0] == pytest.approx([0.65, 0.35], abs=0.05)
    assert flow.covariance(middle)[0] == pytest.approx(np.cov(steps.T), abs=0.05)


def test_stuck_particles_do_not_hide_the_drift_of_the_others():
    def step(points, frame, rng):
        return (np.arange(200) < 140)[:, None] * rng.normal([0.1, 0], 0.1, points.shape)

    flow = up.fit_flow(film(scattered(200), step, 15, 0.005, 200**0.5), space=up.Torus(200**0.5))
    assert flow.step([[7, 7]])[0] == pytest.approx([0.07, 0], abs=0.01)


def test_the_last_step_resolves_what_the_field_cannot():
    own = np.random.default_rng(2).normal(0, 0.22, (400, 2))
    movie = film(scattered(400), lambda *_: own, 12, 0.01, 20)
    flow = up.fit_flow(movie, space=up.Torus(20))
    apart = movie.assign(group=movie["frame"] // 2, frame=movie["frame"] % 2)
    assert f1(movie, flow) > 0.93 > 0.89 > f1(movie, up.fit_flow(apart, space=up.Torus(20)))


@pytest.mark.parametrize("latitudes", [(50, 70), (-65, 65)], ids=["regional", "global"])
def test_steps_on_the_sphere_are_kilometres_across_the_date_line(latitudes):
    rng, width = np.random.default_rng(0), 20 if latitudes[0] > 0 else 180
    start = np.c_[rng.uniform(180 - width, 180 + width, 600), rng.uniform(*latitudes, 600)]
    movie = film(start, lambda *_: [0.5, 0], 5, 0.005).rename(columns={"x": "lon", "y": "lat"})
    flow = up.fit_flow(movie.assign(lon=(movie["lon"] + 180) % 360 - 180))
    assert flow.step([[180, 60]])[0] == pytest.approx([111.2 / 4, 0], abs=0.5)
    assert flow.carry([[179, 60]], 0, 4)[0] == pytest.approx([-179, 60], abs=0.05)
    assert flow.to_frame()["velocity_east"].median() > 20


def test_the_start_for_fit_names_rows_of_the_batches():
    movie = Eddies(tracers=500).movie(4, missed=0, ghosts=0)
    batches = up.Batches.from_frames(movie).take([2, 0, 1])
    ids = up.Batches.from_frames(movie, coordinates=["particle"]).take([2, 0, 1])
    found = local_pairs(batches, up.Euclidean())
    same = ids.sources[found.sources, 0] == ids.targets[found.targets, 0]
    assert np.average(same, weights=found.probabilities) > 0.98
    assert found.mean_steps(INSIDE) == pytest.approx(Eddies(tracers=500).step(INSIDE), abs=5e-3)
    unrelated = np.random.default_rng(0).random((2, 50, 10, 2))
    assert local_pairs(up.Batches(*unrelated), up.Euclidean()) is None


def test_real_tracers_at_every_fifth_frame(data_dir):
    table = pd.read_csv(data_dir / "ptv-turbulence" / "points.csv").rename(
        columns={"id": "particle"}
    )
    movie = table[(table["frame"] <= 10081) & (table["frame"] % 5 == 1)]
    known = movie.merge(movie.assign(frame=movie["frame"] - 5), on=["frame", "particle"])
    assert right(movie, up.fit_flow(movie, 5).links()).sum() > 0.92 * len(known)


def test_real_floats(data_dir):
    points = up.read_points(data_dir / "floats-east-atlantic" / "points.csv", track="id")
    with pytest.warns(up.UnpairedWarning, match="empty or missing"):
        flow = up.fit_flow(points)
    assert f1(points.table.rename(columns={"track": "particle"}), flow) > 0.97
    assert 2 < np.sqrt(flow.covariance([[-25, 31]])[0, 0, 0]) < 5  # km; the median step is 2.85
    assert flow.covered([[-25, 31], [-37, 22]]).tolist() == [True, False]
