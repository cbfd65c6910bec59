"""Slow eigenvalues of hopping particles, beside those of the hops that were made."""

import numpy as np
import pandas as pd
import pytest
import scenes
from scenes.fit import hop, slow_values
from transfer.examples import movie

import unpaired as up

THREE = np.array([[0.96, 0.03, 0.01], [0.03, 0.96, 0.01], [0.01, 0.01, 0.98]])
CORNERS = np.array([[0, 0], [9, 0], [4, 8]])


def wells(chances, shares, centres, frames, size, seed=0):
    rng = np.random.default_rng(seed)
    states = hop(rng, np.array(shares), chances, (1, frames, size))
    noise = rng.normal(size=(frames, size, centres.shape[1]))
    return centres[states[0]] + noise, slow_values(states, len(centres))


@pytest.mark.parametrize("size", [1, 15])
def test_plain_wells_have_the_counted_values_and_no_warning(size):
    path, truth = wells(THREE, [1 / 3] * 3, CORNERS, 6000 // size, size)
    op = up.fit(batches := movie(path))
    np.testing.assert_allclose(op.eigenvalues(3)[1:], truth, atol=0.002 if size == 1 else 0.012)
    low, high = up.bootstrap(op, batches).eigenvalues(3)[1:].T
    assert np.all((low < truth) & (truth < high) & (high - low < 0.06))
    assert not op.warnings


def test_a_rare_well_between_two_others_is_found_and_its_single_visit_named(tmp_path):
    chances = np.array([[0.98, 0.02], [0.02, 0.98]])
    path, truth = wells(chances, [0.5, 0.5], np.array([[0, 0], [0, 20]]), 1000, 10)
    path[420:460, 0, 1] = 10 + np.random.default_rng(1).normal(size=40)
    with pytest.warns(up.UnpairedWarning, match="mode 2 .* about 1 visit"):
        op = up.fit(batches := movie(path))
    np.testing.assert_allclose(op.eigenvalues(3)[1:], [39 / 40, truth[0]], atol=0.015)
    assert len(set(op.metastable_sets(3).label_source([[0, 0], [0, 10], [0, 20]]))) == 3
    op.save(tmp_path / "a.npz")
    again = up.load(tmp_path / "a.npz")
    assert again.summary() == op.summary()
    np.testing.assert_allclose(*(up.bootstrap(o, batches).eigenvalues() for o in (op, again)))


def test_a_law_that_changes_halfway_is_named_and_spanned():
    halves = [
        wells(np.array([[1 - p, p], [p, 1 - p]]), [0.5, 0.5], CORNERS[:2], 600, 10, seed)
        for seed, p in enumerate([0.01, 0.06])
    ]
    with pytest.warns(up.UnpairedWarning, match="law changes: mode 2"):
        op = up.fit(batches := movie(np.vstack([path for path, _ in halves])))
    low, high = up.bootstrap(op, batches).eigenvalues(2)[1]
    assert 0.8 < low < halves[1][1][0] < halves[0][1][0] < high


def test_missed_points_do_not_hide_hops():
    path, truth = wells(THREE, [1 / 3] * 3, CORNERS, 500, 16)
    table = pd.DataFrame(path.reshape(-1, 2), columns=["x", "y"]).assign(
        frame=np.arange(8000) // 16
    )
    op = up.fit(up.Batches.from_frames(table.sample(frac=0.96, random_state=0)))
    np.testing.assert_allclose(abs(op.eigenvalues(3)[1:]), truth, atol=0.02)


def test_a_cycle_keeps_its_complex_eigenvalues():
    chances = 0.8 * np.eye(3) + 0.2 * np.roll(np.eye(3), 1, axis=1)
    op = up.fit(movie(wells(chances, [1 / 3] * 3, CORNERS, 1000, 4)[0]))
    assert op.eigenvalues(2)[1] == pytest.approx(0.8 + 0.2 * np.exp(2j * np.pi / 3), abs=0.025)


@pytest.mark.parametrize("mixed", [False, True])
def test_one_slow_feature_among_ten_with_outliers(mixed, tmp_path):
    rng = np.random.default_rng(0)
    features, states = rng.standard_t(3, (4000, 10)), np.cumsum(rng.random(4000) < 0.02) % 2
    features[:, 3] = 10 * states + rng.normal(size=4000)
    if mixed:
        features = features @ np.linalg.qr(rng.normal(size=(10, 10)))[0]
    op = up.fit(up.Batches(features[:-1, None], features[1:, None]))
    values = op.singular_values(3)
    assert values[1] == pytest.approx(slow_values(states[None], 2)[0], abs=0.005)
    assert values[2] < 0.3
    op.save(tmp_path / "a.npz")
    labels = up.load(tmp_path / "a.npz").coherent_sets().label_source(features)
    assert abs(np.corrcoef(labels, states)[0, 1]) > 0.995


def test_the_command_takes_trajectories_of_features(cli, tmp_path):
    for seed in range(2):
        path = wells(THREE, [1 / 3] * 3, np.pad(CORNERS, ((0, 0), (3, 0))), 1500, 1, seed)[0]
        np.save(tmp_path / f"{seed}.npy", path[:, 0])
    result = cli("fit", tmp_path / "0.npy", tmp_path / "1.npy", "--out", tmp_path / "out")
    assert "The slowest timescale is" in result.stdout
    assert pd.read_csv(tmp_path / "out" / "points.csv")["metastable_set"].nunique() == 3


@pytest.mark.filterwarnings("ignore:a timescale from a few visits")
@pytest.mark.parametrize(
    ("name", "truth"), [("rare-well", [0.980, 0.919]), ("three-wells", [0.978, 0.932])]
)
def test_hard_cases(data_dir, name, truth):
    op = up.fit(up.read_points(data_dir / "hard-cases" / f"{name}.csv").batches(1))
    np.testing.assert_allclose(op.eigenvalues(3)[1:], truth, atol=0.01)
    assert not any("flow" in warning for warning in op.warnings)


@pytest.mark.parametrize("size", [1, 10])
def test_alanine_with_a_rare_basin(data_dir, size):
    table = pd.read_csv(data_dir / "alanine-rare" / "phi_psi.csv").eval(f"run = run // {size}")
    batches = up.Batches.from_frames(table, coordinates=["phi", "psi"], group="run")
    with pytest.warns(up.UnpairedWarning, match="few visits"):
        op = up.fit(batches, up.Torus(360))
    np.testing.assert_allclose(abs(op.eigenvalues(4)[1:]), [0.967, 0.901, 0.875], atol=0.04)


@pytest.mark.parametrize("seed", [19, 23, 49, 87])
def test_random_scenes(seed):
    outcome = scenes.run("fit", seed)
    assert outcome.right, outcome.detail
