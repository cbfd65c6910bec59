"""Movies that more than one motion could explain."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
import scenes
from scenes.flow import f1_of_plain_assignment, school

import unpaired as up
from flow.movies import crystal, f1, film, right, scattered, window
from unpaired.flow.result import record_of

MIDDLE = [[10, 10]]


def hard_case(data_dir, name):
    table = pd.read_csv(data_dir / "hard-cases" / f"{name}.csv")
    return table.assign(particle=table["id"].where(table["id"] >= 0, -1 - table.index))


@pytest.mark.parametrize(("most", "few"), [([0, 0], [2, 0]), ([1, 0], [-1, 0]), ([0.3, 0], [0, 0])])
def test_a_stream_of_a_twentieth_is_found_among_missed_points(most, few):
    steps = np.where(np.arange(400)[:, None] < 380, most, few)
    movie = film(scattered(400), lambda *_: steps, 8, 0.02, 20).sample(frac=0.92, random_state=0)
    flow = up.fit_flow(movie, space=up.Torus(20))
    assert flow.streams == 2 and f1(movie, flow) > 0.98
    assert flow.step(MIDDLE, stream=1)[0] == pytest.approx(few, abs=0.01)
    assert flow.stream_shares(MIDDLE)[0, 1] == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("kind", ["heavy tails", "crystal", "groups"])
def test_points_without_a_partner_make_no_stream(kind):
    rng, points = np.random.default_rng(0), scattered(400)
    points = {
        "crystal": crystal(20, 0.05),
        "groups": rng.normal(points[np.arange(400) // 5], 0.2),
    }.get(kind, points)

    def step(points, frame, rng):
        kicks = rng.standard_t(2 if kind == "heavy tails" else 100, points.shape)
        return np.array([0.3, 0.1]) + 0.004 * kicks

    movie = film(points, step, 6, 0.002, 20).sample(frac=0.8, random_state=0)
    flow = up.fit_flow(movie, space=up.Torus(20))
    assert flow.streams == 1 and f1(movie, flow) > 0.98


@pytest.mark.parametrize(("step", "frames"), [([0.9, 0], 5), ([2.1, -1], 2), ([0.5, 0.5], 3)])
def test_a_sliding_crystal_does_not_lock_onto_a_neighbour(step, frames):
    movie = film(crystal(30, 0.03) - 5, lambda *_: step, frames, 0.01, seen=window(0.2, 19.7))
    flow = up.fit_flow(movie)
    assert flow.step(MIDDLE)[0] == pytest.approx(step, abs=0.005) and f1(movie, flow) > 0.99
    assert all("It lost" in sentence for sentence in record_of(flow).facts.rivals)


def test_a_perfect_crystal_has_its_alias_named_and_spanned():
    movie = film(crystal(30, 0) - 5, lambda *_: [0.9, 0], 4, 0.01, seen=window(0.2, 19.7))
    with pytest.warns(up.UnpairedWarning, match="another motion explains the frames as well"):
        flow = up.fit_flow(movie)
    assert abs(flow.step(MIDDLE)[0, 0] - 0.9) < 1.96 * flow.step_error(MIDDLE)[0, 0]


def test_tight_groups_on_a_sheet_that_shifts_in_every_frame():
    rng, camps = np.random.default_rng(0), np.arange(90) // 6
    shifts = rng.normal(0, 1.5, (20, 2))

    def step(points, frame, rng):
        return shifts[frame] + rng.normal(0, 0.07, (15, 2))[camps] + rng.normal(0, 0.005, (90, 2))

    movie = film(rng.normal(4 * scattered(15)[camps], 0.08), step, 20)
    flow = up.fit_flow(movie)
    assert flow.streams == 1 and f1(movie, flow) > 0.96
    place = movie[["x", "y"]].mean().to_numpy()[None]
    assert np.concatenate([flow.step(place, k) for k in range(19)]) == pytest.approx(
        shifts[:19], abs=0.08
    )


def test_one_jump_of_the_stage_is_followed():
    def step(points, frame, rng):
        return 0.3 * np.sin(np.pi * points[:, ::-1] / 10) + np.array([2.5, -1]) * (frame == 4)

    movie = film(scattered(400), step, 10, 0.03, 20)
    assert f1(movie, up.fit_flow(movie, space=up.Torus(20))) > 0.99


def test_a_school_is_found_whatever_the_seed_and_the_order_of_rows():
    movie = school(1, every=7, frames=14).rename(columns={"id": "particle"})
    shuffled = movie.sample(frac=1, random_state=0)
    first, again, other = (
        up.fit_flow(m, seed=s) for m, s in [(movie, 0), (shuffled, 0), (movie, 1)]
    )
    places = movie[["x", "y"]].to_numpy()[:50]
    assert np.array_equal(first.step(places, 0), again.step(places, 0))
    assert np.array_equal(first.step(places, 0), other.step(places, 0))
    assert f1(movie, first) == pytest.approx(f1(shuffled, again), abs=0.01)
    assert min(f1(movie, first), f1(movie, other)) > 0.9


def test_intervals_allow_for_eddies_too_fine_to_fit():
    rng = np.random.default_rng(0)
    waves, sways = rng.normal(0, 2.0, (40, 2)), rng.normal(0, 0.012, (40, 2))

    def step(points, frame=None, rng=None):
        return np.cos(points @ waves.T + np.arange(40)) @ sways + np.sin(points[:, ::-1] / 4) / 2

    flow, places = (
        up.fit_flow(film(scattered(900), step, 2, 0.02)),
        3 + 0.8 * scattered(900, seed=2),
    )
    assert (
        0.9
        < np.mean(np.abs(flow.step(places) - step(places)) < 1.96 * flow.step_error(places))
        < 0.998
    )


@pytest.mark.parametrize(("first", "apart"), [(10020, 6), (10001, 8)])
def test_two_frames_of_real_turbulence_match_a_plain_assignment(data_dir, first, apart):
    table = pd.read_csv(data_dir / "ptv-turbulence" / "points.csv")
    movie = table[table["frame"].isin([first, first + apart])]
    movie = movie[movie.duplicated("id", keep=False)].assign(
        frame=lambda t: (t["frame"] - first) // apart
    )
    movie = movie.reset_index(drop=True)
    flow = up.fit_flow(movie)
    assert (
        f1(movie.rename(columns={"id": "particle"}), flow) >= f1_of_plain_assignment(movie) - 0.01
    )
    assert flow.unmatched_share[0] < 0.01


@pytest.mark.parametrize(
    ("name", "streams", "least", "mean"),
    [
        ("specks-and-tracers", 2, 0.99, None),
        ("counterflow", 2, 0.99, 2.4),
        ("sliding-crystal", 1, 0.99, 0.9),
        ("buoy-camps", 1, 0.95, None),
        ("rough-and-stuck", 2, 0.85, None),
    ],
)
def test_hard_cases(data_dir, name, streams, least, mean):
    movie = hard_case(data_dir, name)
    flow = up.fit_flow(movie)
    assert flow.streams == streams and f1(movie, flow) > least
    if mean is not None:
        assert flow.step(movie[["x", "y"]].median().to_numpy()[None])[0, 0] == pytest.approx(
            mean, rel=0.03
        )


def test_pixels_written_in_microns_are_one_stream(data_dir):
    with pytest.warns(up.UnpairedWarning, match="rounded"):
        flow = up.fit_flow(hard_case(data_dir, "pixels-in-microns"))
    assert flow.streams == 1 and flow.step([[3, 3]])[0] == pytest.approx([0.0129, 0], abs=0.001)


def marked_walkers(sigma, frames):
    movie, rng = up.systems.brownian_movie(300, frames, sigma, walls=True), np.random.default_rng(0)
    ids = movie["particle"].to_numpy()
    for name in ("area", "mass"):
        movie[name] = np.exp(rng.normal(0, 0.4, 300)[ids] + rng.normal(0, 0.03, len(ids)))
    return movie.assign(
        noise=rng.random(len(ids)), place=2 * movie["x"], one=1.0, copy=movie["area"] ** 2
    )


@pytest.mark.parametrize(
    "more", [[], ["noise", "place", "one", "frame", "copy"]], ids=["two", "useless"]
)
def test_features_tell_crowded_walkers_apart(more):
    movie = marked_walkers(0.6, 8)
    flow = up.fit_flow(movie, features=["area", "mass", *more])
    assert f1(movie, flow) > 0.97
    links = flow.links()
    assert right(movie, links).mean() == pytest.approx(links["probability"].mean(), abs=0.01)
    assert record_of(flow).facts.appearance.count("was not used") == max(len(more) - 1, 0)


def test_features_that_match_in_distant_frames_too_still_show_motion():
    movie = marked_walkers(0.3, 6)
    assert f1(movie, up.fit_flow(movie, features=["area", "mass"])) > 0.98


def test_useless_and_missing_features_change_no_link():
    movie = marked_walkers(0.15, 4)
    movie.loc[::3, "noise"] = np.nan
    with_them, without = up.fit_flow(movie, features=["noise", "place"]), up.fit_flow(movie)
    assert f1(movie, with_them) == pytest.approx(f1(movie, without), abs=0.003)


def test_worker_processes_give_the_same_fit_even_if_one_is_killed():
    from distributed import Client, LocalCluster

    movie, killed = up.systems.Eddies(1.0, tracers=1500).movie(5), []
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(2, **options) as cluster, Client(cluster, set_as_default=False) as client:

        def kill_a_worker(stage, done):
            if stage == "Fitting the flow" and not killed:
                killed.append(min(client.run(os.getpid).values()))
                os.kill(killed[0], signal.SIGKILL)

        remote = up.fit_flow(movie, client=client, progress=kill_a_worker)
    assert killed
    pd.testing.assert_frame_equal(remote.links(), up.fit_flow(movie).links())


@pytest.mark.parametrize("seed", [3, 12, 21, 40, 115])
def test_random_scenes(seed):
    outcome = scenes.run("flow", seed)
    assert outcome.right and outcome.covered and not outcome.warned, outcome.detail


@pytest.mark.parametrize("frames", [5, 6])
def test_walkers_in_a_short_movie_are_not_taken_for_density(frames):
    movie = up.systems.brownian_movie(150, frames, 0.15).sample(frac=0.95, random_state=0)
    assert f1(movie, up.fit_flow(movie)) > 0.85
