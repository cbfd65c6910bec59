"""Repeats are told from neighbours, and channels imaged together from rounds."""

import numpy as np
import pandas as pd
import pytest

import unpaired as up
from unpaired.systems.two_colours import blinking, two_colour_cells

pytestmark = pytest.mark.filterwarnings("ignore:no pairing was found")


def rounds(channels, error, **options):
    return [blinking(table, error, seed=k, **options) for k, table in enumerate(channels)]


@pytest.mark.parametrize(("dropped", "evidence"), [([], "consecutive"), (["frame"], "Gaussian")])
def test_blinking_molecules_in_small_cells(dropped, evidence):
    for share in (0, 0.4):
        a, b = rounds(two_colour_cells("rod", share, error=0), 4)
        result = up.colocalize(a.drop(columns=dropped), b.drop(columns=dropped))
        assert (result.imaging, result.p_value < 0.05) == ("sequential", share > 0)
        assert result.paired_fraction_a == pytest.approx(share, abs=0.04)
        np.testing.assert_allclose(result.counts, 800, rtol=0.05)
        np.testing.assert_allclose(result.merge_radius, 20, rtol=0.1)
        assert evidence in result.repeats


@pytest.mark.parametrize("shape", ["rod", "ball", "ring"])
def test_cells_as_small_as_spots_are_told_by_their_shape(shape):
    channels = two_colour_cells(shape, cells=225, points=12)
    assert up.colocalize(*channels).counts == (2700, 2700)


def test_neighbours_stay_apart_if_molecules_never_return():
    a, b = rounds(two_colour_cells("rod", 0.4, error=0), 20, bursts=1)
    np.testing.assert_allclose(up.colocalize(a, b).counts, 800, rtol=0.02)


def test_merging_gains_the_precision_to_resolve_a_distance_below_the_error():
    channels = two_colour_cells("field", 1, cells=4, distance=6, error=0)
    result = up.colocalize(*rounds(channels, 8, bursts=10, length=10))
    assert result.distance == pytest.approx(6, rel=0.1)
    assert result.error < 4


def test_pairs_that_blink_at_once_were_imaged_together():
    a = blinking(two_colour_cells("rod", cells=6)[0], 0)
    b = a.assign(
        **{axis: np.random.default_rng(k).normal(a[axis], 15) for k, axis in enumerate("xy")}
    )
    a["x"] += np.random.default_rng(2).normal(0, 1, len(a))
    a["y"] += np.random.default_rng(3).normal(0, 1, len(a))
    result = up.colocalize(a, b)
    assert result.imaging == "together"
    assert result.error == pytest.approx(15, rel=0.1)


@pytest.mark.parametrize("count", [0, 12])
def test_moving_molecules_pair_within_a_frame(count):
    rng = np.random.default_rng(0)
    paths = rng.random((2, 1, 30, 2)) + np.cumsum(rng.normal(0, 0.005, (2, 60, 30, 2)), axis=1)
    paths[1, :, :count] = paths[0, :, :count]
    a, b = (
        pd.DataFrame(xy.reshape(-1, 2), columns=["x", "y"]).assign(frame=np.arange(1800) // 30)
        for xy in rng.normal(paths, 0.001)
    )
    result = up.colocalize(a, b)
    assert (result.imaging, result.p_value < 0.05) == ("together", count > 0)
    assert result.paired_fraction_a == pytest.approx(count / 30, abs=0.03)
    with pytest.warns(up.UnpairedWarning, match="molecules of [AB] move"):
        up.colocalize(a, b.assign(frame=b.frame + 100))


def test_the_receptors_repeats_are_found_in_both_channels(data_dir):
    table = up.read_points(data_dir / "two-colour-egfr" / "C15_EGFR647_EREG568_FOV7.parquet").table
    result = up.colocalize(table[table.channel == 0], table[table.channel == 1])
    assert result.imaging == "sequential"
    assert all(20 < radius < 250 for radius in result.merge_radius)
    assert result.interval("paired_fraction_a")[1] < 0.1


def test_gaussian_clusters_that_both_colours_fill_are_not_taken_for_repeats():
    rng = np.random.default_rng(0)
    clusters = rng.uniform(0, 40_000, (200, 2))
    a, b = rng.normal(clusters[rng.integers(200, size=(2, 1200))], 60)
    result = up.colocalize(a, b)
    assert (result.counts, result.p_value > 0.05) == ((1200, 1200), True)
    assert up.colocalize(a, b, merge_radius=300).paired_fraction_a > 0.9


def test_copied_rows_and_fiducial_markers_are_left_out():
    rng = np.random.default_rng(0)
    a = rng.random((3000, 2))
    a, b = (
        np.vstack([side, rng.normal(0.5, 0.001, (1000, 2))]) for side in (a, rng.normal(a, 5e-4))
    )
    with pytest.warns(up.UnpairedWarning, match="fiducial"):
        result = up.colocalize(np.vstack([a, a[:500]]), b, merge_radius=0)
    assert "500 rows copy another" in " ".join(result.notes)
    assert result.error == pytest.approx(5e-4, rel=0.05)


def test_a_bright_fiducial_does_not_set_the_merge_radius():
    rng = np.random.default_rng(0)
    marker = pd.DataFrame(rng.normal(3000, 1.5, (5000, 2)), columns=["x", "y"]).assign(
        frame=range(5000)
    )
    channels = rounds(two_colour_cells("field", 0.4, error=0), 10)
    result = up.colocalize(*(pd.concat([table, marker]) for table in channels))
    np.testing.assert_allclose(result.merge_radius, 50, rtol=0.15)
    assert result.paired_fraction_a == pytest.approx(0.4, abs=0.03)


def test_molecules_that_are_seen_hundreds_of_times_without_frames():
    channels = two_colour_cells("field", 0.5, cells=1, points=40, error=0)
    rng = np.random.default_rng(0)
    result = up.colocalize(*(rng.normal(np.repeat(t.to_numpy(), 400, axis=0), 5) for t in channels))
    assert result.counts == (40, 40)
    assert result.paired_fraction_a == pytest.approx(0.5, abs=0.05)
