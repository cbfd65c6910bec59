"""What else could look like pairing, or hide it: clusters, warps, cross-talk, dimers and slices."""

import numpy as np
import pandas as pd
import pytest
from scenes import run

import unpaired as up
from unpaired.colocalization.all_pairs import colocalize_channels
from unpaired.report.colocalization.page import coloc_finding
from unpaired.systems.two_colours import blinking, two_colour_cells


def table(points):
    return pd.DataFrame(points, columns=list("xyz"[: points.shape[1]]))


def molecules(count, side, share, error=0.0, seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0, side, (2, count, 2))
    b[: round(share * count)] = rng.normal(a, error)[: round(share * count)]
    return table(a), table(b)


def holds(result, name, truth):
    low, high = result.interval(name)
    return low <= truth <= high


def test_repeats_without_frames_do_not_depend_on_the_size_of_the_field():
    sides = molecules(200, 1800, 0.5)
    a, b = (
        blinking(side, 10, bursts=1, length=6, seed=k)[["x", "y"]] for k, side in enumerate(sides)
    )
    for side in (1800, 1400):
        result = up.colocalize(*(t[(t.x < side) & (t.y < side)] for t in (a, b)))
        assert result.paired_fraction_a == pytest.approx(0.5, abs=0.1)


def test_spots_that_could_be_repeats_or_shared_clusters_give_both_answers():
    rng = np.random.default_rng(0)
    a, b = map(
        table, rng.normal(rng.uniform(0, 3e4, (150, 2))[rng.integers(150, size=(2, 900))], 50)
    )
    with pytest.warns(up.UnpairedWarning, match="would settle it"):
        result = up.colocalize(a, b)
    assert result.interval("paired_fraction_a") == pytest.approx((0, 1), abs=0.02)
    assert "would settle it" in coloc_finding(result, "nm")[0]
    settled = up.colocalize(a.assign(uncertainty=10), b.assign(uncertainty=10))
    assert settled.interval("paired_fraction_a")[1] < 0.3


def test_an_upper_limit_holds_for_pairs_at_an_offset():
    for seed in range(4):
        a, b = molecules(300, 2000, 0.07, 9, seed)
        assert holds(up.colocalize(a, b + np.array([150, -80])), "paired_fraction_a", 0.07)


@pytest.mark.parametrize(
    ("turn", "scale", "shear", "side"),
    [(2, 1, 0, 40_000), (-1, 1.01, 0.005, 20_000), (0, 0.99, 0, 4000)],
)
def test_a_warp_is_fitted_and_is_no_distance(turn, scale, shear, side):
    a, b = molecules(800, side, 0.25, 6)
    cos, sin = scale * np.cos(np.radians(turn)), scale * np.sin(np.radians(turn))
    b = table(b.to_numpy() @ np.array([[cos, shear - sin], [shear + sin, cos]]).T)
    for first, second, way in ((a[1:], b, 1), (b, a[1:], -1)):
        result = up.colocalize(first, second)
        assert (result.registration, result.distance) == ("affine", 0)
        assert result.paired_fraction_a == pytest.approx(0.25, abs=0.04)
        assert result.turn == pytest.approx(way * turn, abs=0.06)
        assert (result.scale, result.shear) == pytest.approx((scale**way, way * shear), abs=0.001)
    assert "turned by" in " ".join(coloc_finding(result, "nm"))


def test_registered_channels_keep_a_plain_offset():
    result = up.colocalize(*molecules(500, 20_000, 0.5, 10))
    assert result.registration == "offset"
    assert holds(result, "turn", 0)
    assert np.ptp(result.interval("turn")) < 0.05


@pytest.mark.parametrize("share", [0, 0.4])
@pytest.mark.parametrize(("copied", "dropped"), [(False, []), (True, []), (False, ["frame"])])
def test_cross_talk_is_named_and_is_no_pairing(share, copied, dropped):
    rng = np.random.default_rng(1)
    sides = [blinking(t, 6, seed=k) for k, t in enumerate(molecules(600, 15_000, share))]
    strays = [rng.random(len(side)) < 0.04 for side in sides]
    a, b = (
        pd.concat([sides[k][copied | ~strays[k]], sides[1 - k][strays[1 - k]]]).drop(
            columns=dropped
        )
        for k in (0, 1)
    )
    result = up.colocalize(a, b.assign(x=rng.normal(b.x + 40, 2), y=rng.normal(b.y, 2)))
    assert (result.imaging, result.p_value < 0.05) == ("sequential", share > 0)
    assert result.paired_fraction_a == pytest.approx(share, abs=0.08)
    assert holds(result, "paired_fraction_a", share)
    assert "cross-talk" in " ".join(coloc_finding(result, "nm"))
    assert up.colocalize(*sides).cross_talk == (0, 0)


@pytest.mark.parametrize("bursts", [None, 1, 3])
def test_dimers_of_one_colour_are_two_molecules(bursts):
    rng = np.random.default_rng(0)
    centres, angles = rng.uniform(0, 20_000, (300, 2)), rng.uniform(0, 7, 300)
    arms = 10 * np.column_stack([np.cos(angles), np.sin(angles)])
    a = np.vstack([centres + arms, centres - arms])
    b = np.vstack([a[:200], rng.uniform(0, 20_000, (400, 2))])
    seen = [
        blinking(table(side), 4, bursts=bursts, length=6, seed=k) if bursts else rng.normal(side, 4)
        for k, side in enumerate((a, b))
    ]
    result = up.colocalize(*seen)
    np.testing.assert_allclose(result.counts, 600, rtol=0.05)
    assert result.paired_fraction_a == pytest.approx(1 / 3, abs=0.06)


def test_a_z_that_clings_to_slices_is_no_second_distance():
    rng = np.random.default_rng(0)
    a, b = rng.normal(rng.uniform(0, [900, 900, 25], (600, 3)), [0.18, 0.18, 0.25], (2, 600, 3))
    for side in (a, b):
        side[:, 2] = rng.normal(np.rint(side[:, 2]), 0.06)
    result = up.colocalize(a, b)
    assert result.distances["distance"].tolist() == [0]
    assert result.error == pytest.approx(0.18 * np.sqrt(2), rel=0.1)
    assert "cling to a grid" in " ".join(result.notes)


def test_three_channels_give_a_table_of_all_pairs():
    a, b = two_colour_cells("field", 0.5, cells=4)
    other = two_colour_cells("field", cells=4, seed=1)[0]
    pairs = colocalize_channels({"red": a, "green": b, "blue": other})
    found = pairs.to_frame()
    assert list(zip(found.a, found.b, strict=True)) == [
        ("red", "green"),
        ("red", "blue"),
        ("green", "blue"),
    ]
    assert (found.adjusted_p_value < 0.05).tolist() == [True, False, False]
    assert found.adjusted_p_value[0] == pytest.approx(3 * up.colocalize(a, b).p_value, abs=0)
    with pytest.warns(up.UnpairedWarning, match="That pair is left out"):
        assert list(colocalize_channels([a, b, other[:1]]).results) == [(0, 1)]


def test_the_hard_cases(data_dir):
    def fit(name):
        rows = pd.read_csv(data_dir / "hard-cases" / f"{name}.csv")
        return up.colocalize(rows[rows.channel == 0], rows[rows.channel == 1])

    for name, share in (
        ("repeats-without-frames", 0.85),
        ("small-offset", 0.41),
        ("misregistered", 0.5),
    ):
        result = fit(name)
        assert (result.p_value < 0.05, holds(result, "paired_fraction_a", share)) == (True, True)
        assert result.paired_fraction_a == pytest.approx(share, abs=0.08)
    assert (result.distance, result.turn) == pytest.approx((0, 2), abs=0.01)
    leaking = fit("cross-talk")
    assert leaking.p_value > 0.05
    assert sum(leaking.cross_talk) == pytest.approx(0.03 * 24_134, rel=0.15)


def test_the_same_spots_found_twice_in_seven_fields(data_dir):
    files = (data_dir / "smfish-twice" / f"{name}.tsv" for name in ("raw", "dw"))
    result = up.colocalize(*(up.read_points(file, group="sid") for file in files))
    assert 0.2 < result.interval("error")[0] < result.interval("error")[1] < 0.3
    assert result.distances["distance"].tolist() == [0]
    assert (result.paired_fraction_a, result.paired_fraction_b) == pytest.approx(
        (0.9, 0.93), abs=0.02
    )


@pytest.mark.parametrize("seed", range(7, 13))
def test_random_scenes(seed):
    outcome = run("coloc", seed)
    assert outcome.right, outcome.detail
