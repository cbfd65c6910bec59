"""Bridges and whole tracks, against known identities and dense formulas."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import linear_sum_assignment

import unpaired as up
from flow.movies import film, right, scattered
from unpaired.flow.pairing.tracks import heaviest_matching
from unpaired.flow.precompile import slow_loops
from unpaired.flow.tracking.autocovariance import (
    DEPTH,
    STRETCH,
    Autocovariance,
    Stretches,
    fit_autocovariance,
)
from unpaired.flow.tracking.scoring import idf1, score_links
from unpaired.systems import Eddies

pytestmark = pytest.mark.filterwarnings("ignore::unpaired.UnpairedWarning")


def walkers(count=150, frames=30, step=0.03, dimension=2, **options):
    def move(points, frame, rng):
        return rng.normal(0, step, points.shape)

    return film(scattered(count, dimension), move, frames, **options)


def kept(movie, flow, max_gap=None):
    return idf1(movie["particle"], flow.tracks(max_gap)["particle"])


@pytest.fixture(scope="module")
def eddies():
    movie = Eddies(1.0, 600).movie(25, ghosts=0).sample(frac=1, random_state=0)
    return movie, up.fit_flow(movie)


def test_tracks_survive_missed_detections(eddies):
    movie, flow = eddies
    assert kept(movie, flow) > 0.97 and kept(movie, flow, 0) < 0.7
    bridges, frames = flow.bridges(), movie["frame"].to_numpy()
    assert (frames[bridges["target"]] - frames[bridges["source"]] == bridges["gap"] + 1).all()
    assert right(movie, bridges).mean() == pytest.approx(bridges["probability"].mean(), abs=0.01)
    assert not flow.tracks().duplicated(["particle", "frame"]).any()


@pytest.mark.parametrize("max_gap", [0, 1, None])
def test_tracks_are_the_chains_of_links_and_short_enough_bridges(eddies, max_gap):
    movie, flow = eddies
    bridges = flow.bridges() if max_gap is None else flow.bridges().query("gap <= @max_gap")
    joins, particles = pd.concat([flow.links(), bridges]), flow.tracks(max_gap)["particle"].values
    assert joins["source"].is_unique and joins["target"].is_unique
    assert (particles[joins["source"]] == particles[joins["target"]]).all()
    assert particles.max() + 1 == len(set(particles)) == len(movie) - len(joins)


def test_bridges_are_saved_and_do_not_depend_on_the_order_of_rows(eddies, tmp_path):
    movie, flow = eddies
    flow.save(tmp_path / "flow.npz")
    pd.testing.assert_frame_equal(up.load(tmp_path / "flow.npz").bridges(), flow.bridges())
    other = up.fit_flow(movie.sort_index()).tracks()["particle"]
    assert idf1(other, flow.tracks().sort_index()["particle"]) == 1
    with pytest.raises(up.InputError, match="whole number"):
        flow.tracks(-1)


def test_swimmers_are_bridged_by_their_own_velocity():
    """They have no mean flow, and pass their neighbours within a gap."""
    headings = np.random.default_rng(0).uniform(0, 2 * np.pi, 200)

    def swim(points, frame, rng):
        headings[:] += rng.normal(0, 0.08, len(points))
        return 0.3 * np.column_stack([np.cos(headings), np.sin(headings)])

    period = np.sqrt(200)
    movie = film(scattered(200), swim, 30, 0.005, period).sample(frac=0.88, random_state=0)
    assert kept(movie, up.fit_flow(movie, space=up.Torus(period))) > 0.96


def test_the_longest_gap_comes_from_the_data():
    movie = walkers(frames=40, step=0.01)
    dark = movie["frame"] - (5 + movie["particle"] % 20)
    blinking = movie[~dark.between(0, 5 + movie["particle"] % 5)]
    short = movie[(dark != 0) & (dark != 10)]
    flows = up.fit_flow(blinking), up.fit_flow(short)
    assert kept(blinking, flows[0]) > 0.98 and flows[0].bridges()["gap"].max() == 10
    assert flows[1].bridges()["gap"].max() == 1


def test_particles_that_come_and_go_are_not_bridged():
    movie = walkers(600, 30)
    born = movie["particle"] % 36 - 6
    movie = movie[(movie["frame"] - born).between(0, 6)]
    assert len(up.fit_flow(movie).bridges()) <= 2


def test_tracks_cross_frames_that_are_missing_altogether():
    movie = walkers(frames=20, step=0.02).query("not 8 <= frame <= 12")
    assert kept(movie, up.fit_flow(movie)) > 0.97


@pytest.mark.parametrize("dimension", [1, 3])
def test_bridges_on_a_line_and_in_a_volume(dimension):
    movie = walkers(100, 15, 0.004 * dimension**2, dimension).sample(frac=0.9, random_state=0)
    assert kept(movie, up.fit_flow(movie)) > 0.95


def test_bridges_keep_to_their_movie_and_their_lag():
    movie = walkers(80, 24, 0.02).sample(frac=0.9, random_state=0)
    both = pd.concat(
        [movie.assign(group="a"), movie.sample(frac=0.9, random_state=1).assign(group="b")]
    )
    flow = up.fit_flow(both, 2)
    tracks = flow.tracks().assign(odd=both["frame"].to_numpy() % 2)
    assert len(flow.bridges()) > 200
    assert tracks.groupby("particle")[["group", "odd"]].nunique().max().tolist() == [1, 1]


def test_batches_are_bridged_unless_they_are_independent():
    movie = walkers(80, 8).sample(frac=0.9, random_state=0)
    batches = up.Batches.from_frames(movie, 1)
    counts = [up.fit_flow(given).tracks()["particle"].nunique() for given in (movie, batches)]
    assert counts[0] == counts[1] < 90
    assert up.fit_flow(up.Batches(*map(list, zip(*batches, strict=True)))).bridges().empty


def test_features_tell_whose_gap_it_is_and_noise_does_no_harm():
    movie, rng = walkers(200, 15, 0.2).sample(frac=0.85, random_state=0), np.random.default_rng(0)
    movie["mass"] = rng.lognormal(0, 0.4, 200)[movie["particle"]] * rng.normal(1, 0.01, len(movie))
    movie["noise"] = rng.random(len(movie))
    plain, noise, mass = (up.fit_flow(movie, features=f) for f in (None, ["noise"], ["mass"]))
    assert right(movie, mass.bridges()).mean() > 0.95 > 0.9 > right(movie, plain.bridges()).mean()
    assert kept(movie, mass) > 0.93
    assert kept(movie, noise) == pytest.approx(kept(movie, plain), abs=0.03)


def test_the_corridor_keeps_its_identities(data_dir):
    table = up.read_points(data_dir / "corridor" / "bi_corr_400_b_03.txt", track=True).table
    movie = table[table["frame"] % 10 == 0].sample(frac=0.9, random_state=0)
    assert idf1(movie["track"], up.fit_flow(movie, 10).tracks()["particle"]) > 0.95


def test_the_law_across_a_gap_is_the_conditional_gaussian():
    rng, span = np.random.default_rng(0), 3
    law = Autocovariance(rng.random((1, 6)), 1e9)
    times = np.r_[-1, -2, np.arange(span + 1)]  # two steps before, the gap, and one after
    sums = np.repeat(np.eye(4), [1, 1, span, 1], axis=1)
    covariance, values = sums @ law.between(times)[0] @ sums.T, rng.normal(size=4)
    joint, past = (
        stats.multivariate_normal.logpdf(values[:n], cov=covariance[:n, :n]) for n in (4, 2)
    )

    def stretch(own, length):
        return Stretches(np.r_[own, np.zeros(length - 2)][None, :, None], np.array([2]))

    onward = law.continuation(law.whitened(stretch(values[:2], DEPTH)), span)
    found = onward.log_density(np.array([0]), stretch(values[2:], DEPTH + 1))
    assert found[0] == pytest.approx(joint - past, abs=1e-4)


def test_the_autocovariance_of_inertia_and_localization_error_is_recovered():
    rng, apart = np.random.default_rng(0), np.abs(np.subtract.outer(*[np.arange(STRETCH)] * 2))
    truth = 0.7**apart + 0.2 * (2 * (apart == 0) - (apart == 1))
    departures = rng.multivariate_normal(np.zeros(STRETCH), truth, 4000)[:, :, None]
    stretches, law = (
        Stretches(departures, rng.integers(1, STRETCH + 1, 4000)),
        Autocovariance.diffusion(np.ones(1)),
    )
    law = fit_autocovariance(stretches, np.ones(4000), law)
    assert law.between(np.arange(STRETCH))[0, 0] == pytest.approx(truth[0], abs=0.08)
    assert law.freedom > 20


def test_the_heaviest_matching_is_that_of_a_dense_solver():
    rng = np.random.default_rng(0)
    gains = rng.integers(1, 50, (40, 30)) * (rng.random((40, 30)) < 0.08)
    rows, columns = gains.nonzero()
    chosen = heaviest_matching(rows, columns, gains[rows, columns])
    assert gains[rows, columns][chosen].sum() == gains[linear_sum_assignment(-gains)].sum()


def test_idf1_is_the_best_over_all_matchings_of_tracks():
    known, found = np.random.default_rng(0).integers([[-1], [0]], 5, (2, 40))
    shares = (
        np.mean((np.array(ids)[known] == found)[known >= 0])
        for ids in itertools.permutations(range(5))
    )
    assert idf1(known, found) == pytest.approx(max(shares))


def test_a_lineage_without_edges_counts_one_link_for_each_cell():
    table = pd.DataFrame({"frame": [0, 1, 1, 2, 2], "track": 7})
    links, edges = (
        pd.DataFrame({"source": [0, 1, 2], "target": [1, 4, 3]}),
        [[0, 1], [0, 2], [1, 3], [2, 4]],
    )
    with pytest.warns(up.UnpairedWarning, match="lineages"):
        assert score_links(table, links, 1)[:3] == (4, 0.75, 1)
    assert score_links(table, links, 1, np.array(edges))[:3] == (4, 0.25, 1 / 3)


def test_the_loops_that_are_compiled_ahead_are_those_that_a_fit_calls():
    up.fit_flow(Eddies().movie(3))
    for loop, signature in slow_loops():
        assert signature in loop.signatures
