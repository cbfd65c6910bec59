"""Movies that break an assumption, and what the user is told."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import unpaired as up
from flow.movies import f1, film, scattered
from unpaired.systems import Eddies, brownian_movie

MOVIE = Eddies(tracers=400).movie(6)


def unrelated(points, size):
    return pd.DataFrame(points, columns=["x", "y"]).assign(frame=np.arange(len(points)) // size)


@pytest.mark.parametrize(
    "kind", ["uniform", "two frames", "clustered", "clustered twice", "sparse"]
)
def test_unrelated_frames_show_no_motion(kind):
    rng = np.random.default_rng(0)
    points = rng.random((1200, 2))
    if "clustered" in kind:
        points = rng.normal(points[rng.integers(20, size=1200)], 0.01)
    with pytest.raises(up.InputError, match=r"no motion was found.*shorter lag"):
        up.fit_flow(
            unrelated(
                points, {"two frames": 600, "clustered twice": 600, "sparse": 2}.get(kind, 150)
            )
        )


def test_a_crowded_line_is_not_mistaken_for_a_tight_flow():
    x, noise = np.random.default_rng(0).normal(size=(2, 3, 30, 1))
    with pytest.raises(up.InputError, match="no motion"):
        up.fit_flow(up.Batches(x, 0.8 * x + 0.6 * noise))


def test_a_long_lag_gets_a_shorter_one_suggested():
    with pytest.raises(up.InputError, match="such as lag=1"):
        up.fit_flow(unrelated(np.random.default_rng(0).random((1000, 2)), 100), lag=4)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (MOVIE[MOVIE["frame"] == 0], {}, "one frame only"),
        (MOVIE[:0], {}, "empty"),
        (MOVIE.assign(y=2 * MOVIE["x"] + 1), {}, "on a line.*collinear"),
        (MOVIE.assign(z=1.0), {}, "in a plane.*coordinate 3 is constant"),
        (MOVIE.assign(x=1.0, y=1.0), {}, "one place"),
        (MOVIE.assign(x=MOVIE["x"].where(MOVIE.index != 7)), {}, "NaN"),
        (MOVIE.drop(columns="frame"), {}, "named frame"),
        (MOVIE.to_numpy(), {}, "expected a table"),
        (MOVIE, {"lag": 0}, "whole number"),
        (MOVIE, {"space": up.Box(0, 0.5)}, "outside the box"),
        (MOVIE, {"space": up.Metric(np.subtract)}, "use fit"),
        (MOVIE, {"pixel_size": -1}, "positive"),
        (MOVIE, {"client": "here"}, "distributed.Client"),
        (up.Batches.from_frames(MOVIE), {"lag": 2}, "already paired"),
    ],
)
def test_bad_input_is_refused_with_its_cause(points, options, message):
    with pytest.raises(up.InputError, match=message):
        up.fit_flow(points, **options)


def test_empty_frames_are_named():
    movie = MOVIE[MOVIE["frame"] != 2]
    with pytest.warns(up.UnpairedWarning, match=r"empty or missing.*first 2"):
        flow = up.fit_flow(movie)
    assert f1(movie, flow) > 0.97 and len(flow.tracks()) == len(movie)


def test_a_cut_in_the_movie_is_named():
    other = Eddies(tracers=400).movie(6, seed=1)
    with pytest.warns(up.UnpairedWarning, match=r"1 of the frames \(5\)"):
        up.fit_flow(pd.concat([MOVIE, other.assign(frame=other["frame"] + 6)]))


def test_a_region_without_motion_is_named_and_has_no_finite_error():
    movie = film(scattered(900), lambda *_: [0, 0.3], 5, 0.02)
    noise = movie["x"] > 20
    movie.loc[noise, ["x", "y"]] = np.random.default_rng(0).uniform([20, 0], 30, (noise.sum(), 2))
    with pytest.warns(up.UnpairedWarning, match="regions where few are linked"):
        flow = up.fit_flow(movie)
    assert flow.step([[10, 15]])[0] == pytest.approx([0, 0.3], abs=0.01)
    assert np.isinf(flow.step_error(scattered(100) * [0.6, 2] + [23, 5])).mean() > 0.5


def test_ambiguous_links_come_with_a_warning():
    with pytest.warns(up.UnpairedWarning, match="Do not rely on the tracks"):
        up.fit_flow(brownian_movie(200, 15, 0.45, walls=True))


def test_whole_pixels_keep_a_drift_of_less_than_one():
    movie = film(10 * scattered(100), lambda p, _, rng: rng.normal([0.2, 0], 0.1, p.shape), 20)
    with pytest.warns(up.UnpairedWarning, match="rounded"):
        flow = up.fit_flow(movie.round())
    assert flow.step([[50, 50]])[0] == pytest.approx([0.2, 0], abs=0.04)


def test_molecules_that_take_turns_are_not_linked_across_the_field():
    rng = np.random.default_rng(0)
    paths = rng.uniform(0, 100, (100, 1, 2)) + rng.normal(0, 0.5, (100, 5, 2)).cumsum(axis=1)
    flow = up.fit_flow(unrelated(paths.reshape(-1, 2), 1))
    assert flow.covariance([[50, 50]])[0] == pytest.approx(0.25 * np.eye(2), abs=0.05)
    assert flow.unmatched_share[0] == pytest.approx(0.2, abs=0.01)


def test_points_that_never_move():
    flow = up.fit_flow(film(scattered(100), lambda *_: 0, 4))
    assert np.abs(flow.step([[5, 5]])).max() < 1e-6 and flow.covariance([[5, 5]]).max() < 1e-6
    assert flow.tracks()["particle"].nunique() == 100


def test_a_stray_point_far_outside_changes_nothing():
    movie = MOVIE.copy()
    movie.loc[5, ["x", "y"]] = 500, -300
    assert f1(movie, up.fit_flow(movie)) > 0.97


@pytest.mark.parametrize("faster", [1.0, 1.06])
def test_movies_with_different_flows_are_named_and_spanned(faster):
    def swirl(points, factor=1.0):
        return 0.6 * factor * np.sin(points[:, ::-1] / 3)

    movies = [
        film(scattered(400, seed=k), lambda x, *_, f=factor: swirl(x, f), 6, 0.02, seed=k)
        for k, factor in enumerate([1.0, faster])
    ]
    both = pd.concat(movie.assign(group=k) for k, movie in enumerate(movies))
    named = pytest.warns(up.UnpairedWarning, match="movies have different flows")
    with named if faster > 1 else nullcontext():
        flow = up.fit_flow(both)
    places = 3 + 0.7 * scattered(400, seed=5)
    misses = np.abs(flow.step(places) - swirl(places, faster))
    assert np.mean(misses < 1.96 * flow.step_error(places)) > 0.9
