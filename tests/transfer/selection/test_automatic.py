"""Fits with no tuning."""

import re

import numpy as np
import pandas as pd
import pytest
from transfer.examples import autoregression, movie, wandering

import unpaired as up


@pytest.mark.parametrize(("sigma", "count", "published"), [(0.05, 50, 0.964), (0.025, 20, 1.798)])
def test_the_default_beats_the_best_hand_tuned_torus_error(sigma, count, published):
    system = up.systems.TorusJump(sigma)
    errors = [
        system.error(up.fit(system.sample(count, 20, seed), system.space).density)
        for seed in range(2)
    ]
    assert np.mean(errors) <= published


def test_the_default_finds_a_known_spectrum_in_any_units():
    batches = autoregression(800, 4)
    op = up.fit(batches)
    np.testing.assert_allclose(op.singular_values(3), [1, 0.8, 0.64], atol=0.06)
    assert (op.likelihood, op.converged, op.selection.chosen.sum()) == ("exact", True, 1)
    assert "held-out" in op.likelihood_reason
    assert op.score(autoregression(800, 4, seed=1)) == pytest.approx(
        op.selection.score.max(), abs=0.06
    )
    scaled = up.fit(up.Batches([1000 * x for x, _ in batches], [1000 * y for _, y in batches]))
    assert scaled.epsilon == pytest.approx(1e6 * op.epsilon)
    np.testing.assert_allclose(scaled.singular_values(), op.singular_values(), atol=1e-4)


def test_the_independent_likelihood_is_chosen_where_it_is_the_true_one():
    rng = np.random.default_rng(0)
    x = rng.random((150, 4, 1))
    y = np.take_along_axis(x, rng.integers(4, size=x.shape), axis=1) + rng.normal(0, 0.02, x.shape)
    assert up.fit(up.Batches(x, y)).likelihood == "independent"


def test_independent_sides_are_said_to_have_no_structure():
    op = up.fit(up.Batches(*np.random.default_rng(0).random((2, 60, 12, 2))))
    assert op.summary().startswith("No structure was found")


@pytest.mark.parametrize("count", [1, 3])
def test_too_few_batches_get_a_stated_fallback(count):
    batches = autoregression(count, 30)
    with pytest.warns(up.UnpairedWarning, match="too few batches"):
        op = up.fit(batches)
    assert np.isfinite(op.density(batches.sources, batches.targets)).all()
    if count == 1:
        with pytest.raises(up.InputError, match="too few batches"):
            up.bootstrap(op, batches)


def test_the_unit_of_one_axis_does_not_matter():
    path = wandering([0.3, 0.95])
    values = [up.fit(movie(path * [1, unit])).singular_values(4) for unit in (1, 1e-3, 3, 1e3)]
    assert values[0][1] == pytest.approx(0.95, abs=0.025)
    assert np.ptp(values, axis=0).max() <= 0.02


def test_the_blur_is_taken_out_of_the_spectrum():
    fits = [up.fit(movie(5 * wandering([0.8, 0.5], seed)), up.Sphere()) for seed in range(6)]
    assert np.mean([op.singular_values(2)[1] for op in fits]) == pytest.approx(0.8, abs=0.02)
    assert np.mean([abs(op.eigenvalues(2)[1]) for op in fits]) == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(("name", "value"), [("unequal-axes", 0.95), ("date-line", 0.8)])
def test_hard_cases(data_dir, name, value):
    op = up.fit(up.read_points(data_dir / "hard-cases" / f"{name}.csv").batches(1))
    assert op.singular_values(2)[1] == pytest.approx(value, abs=0.03)


def test_a_state_seen_only_in_the_held_out_batches_is_kept():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 4, 1))
    x[2400:2440, 0] += 30
    with pytest.warns(up.UnpairedWarning, match="disconnected"):
        op = up.fit(up.Batches(x, x + rng.normal(0, 0.3, x.shape)), epsilon=0.3)
    assert op.pull_back(lambda y: y, [30])[0, 0] == pytest.approx(30, abs=1)


@pytest.mark.parametrize(("step", "frames"), [(1.0, 8), (2.0, 20)])
def test_crowded_tracers_start_from_the_local_law_and_keep_both_axes(step, frames):
    table = up.systems.Eddies(step).movie(frames)
    with pytest.warns(up.UnpairedWarning) as caught:
        op = up.fit(up.Batches.from_frames(table))
    assert any("unpaired flow" in str(warning.message) for warning in caught)
    assert op.selection.query("chosen").start.tolist() == ["local"]
    known = up.Batches.from_frames(table[table.particle >= 0], group="particle")
    truth = up.fit(known, epsilon=op.epsilon, likelihood="independent", tol=1e-2)
    np.testing.assert_allclose(op.singular_values(4), truth.singular_values(4), atol=0.01)


def test_an_epsilon_below_the_spacing_is_refused_with_one_that_works():
    batches = autoregression(300, 4)
    with pytest.raises(up.InputError, match="Try epsilon=") as refusal:
        up.fit(batches, epsilon=1e-12, likelihood="independent")
    advised = float(re.search(r"epsilon=([^,]+)", str(refusal.value))[1])
    assert up.fit(batches, epsilon=advised).singular_values(2)[1] == pytest.approx(0.8, abs=0.08)
    with pytest.warns(up.UnpairedWarning) as caught:
        up.fit(batches, epsilon=1e-5, likelihood="independent", max_steps=1)
    assert "too few points" in str(caught[0].message)


def test_a_shift_that_a_whole_batch_shares_is_warned_of():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(100, 1, 1)) + rng.normal(size=(2, 100, 20, 1))
    with pytest.warns(up.UnpairedWarning, match="not independent"):
        up.fit(up.Batches(x, y))


def test_sides_of_different_dimension_and_few_anchors_are_resolved():
    x, noise = np.random.default_rng(0).normal(size=(2, 300, 4, 2))
    y = 0.8 * x + 0.6 * noise
    for op in (up.fit(up.Batches(x, 1000 * y[..., :1])), up.fit(up.Batches(x, y), anchors=30)):
        assert op.singular_values(2)[1] == pytest.approx(0.8, abs=0.07)


def test_alanine_eigenvalues_with_identities_hidden(data_dir):
    table = pd.read_csv(data_dir / "alanine" / "phi_psi.csv").eval("ten = run // 10")
    batches = up.Batches.from_frames(table, coordinates=["phi", "psi"], group="ten")
    values = up.fit(batches, up.Torus(360)).eigenvalues(3)
    assert values[1] == pytest.approx(0.939, abs=0.01)
    assert values[2] == pytest.approx(0.899, abs=0.02)


def test_corridor_predicts_the_true_pairs(data_dir):
    path, names = data_dir / "corridor" / "bi_corr_400_b_03.txt", ["id", "frame", "x", "y", "z"]
    table = pd.read_csv(path, sep=r"\s+", comment="#", names=names).query("frame % 5 == 0")
    op = up.fit(up.Batches.from_frames(table, 25, coordinates=["x", "y"]))
    pairs = table.merge(table.assign(frame=table.frame - 25), on=["id", "frame"])
    assert np.log(op.pair_density(pairs[["x_x", "y_x"]], pairs[["x_y", "y_y"]])).mean() >= 3.0
