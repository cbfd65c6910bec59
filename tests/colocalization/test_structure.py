"""Shared structure and grids are not pairing, and do not hide it."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import unpaired as up
from unpaired.systems.two_colours import two_colour_cells

pytestmark = pytest.mark.filterwarnings("ignore:no pairing was found")


def on_grid(channels, **cells):
    return [t.assign(**{a: np.round(t[a] / h) * h for a, h in cells.items()}) for t in channels]


def resolved(table, radius):
    """Of two points of one colour within the radius, only one is detected."""
    close = KDTree(table.to_numpy()).query_pairs(radius, output_type="ndarray")
    return table.drop(np.unique(close[:, 1]))


SCENES = {
    "rods": lambda share, seed: two_colour_cells("rod", share, seed=seed),
    "rings": lambda share, seed: two_colour_cells("ring", share, error=8, seed=seed),
    "filaments": lambda share, seed: two_colour_cells("filament", share, error=8, seed=seed),
    "clouds": lambda share, seed: two_colour_cells("cloud", share, seed=seed),
    "few to a cell": lambda share, seed: two_colour_cells(
        "rod", share, cells=100, points=10, seed=seed
    ),
    "whole pixels": lambda share, seed: on_grid(
        two_colour_cells("field", share, seed=seed), x=100, y=100
    ),
    "z slices": lambda share, seed: on_grid(
        two_colour_cells("rod", share, cells=8, dimension=3, seed=seed), z=300
    ),
}


@pytest.mark.parametrize("scene", SCENES)
def test_independent_channels_raise_no_alarm_and_two_fifths_are_found(scene):
    for seed in range(3):
        null = up.colocalize(*SCENES[scene](0, seed))
        assert null.p_value > 0.05
        assert (null.merge_radius, len(null.distances)) == ((0, 0), 0)
    found = up.colocalize(*SCENES[scene](0.4, 3))
    assert found.p_value < 1e-6
    assert found.paired_fraction_a == pytest.approx(0.4, rel=0.2)


@pytest.mark.parametrize(("shape", "radius"), [("field", 300), ("filament", 80)])
def test_unresolved_neighbours_within_a_colour_are_no_pairing(shape, radius):
    channels = two_colour_cells(shape, cells=36, points=25)
    assert up.colocalize(*(resolved(table, radius) for table in channels)).p_value > 0.05


def test_the_occupied_share_of_the_field():
    space = up.Box(0, 20_000)
    result = up.colocalize(*two_colour_cells("rod"), space)
    assert result.occupied_fraction == pytest.approx(16 * 2 * 0.8 / 400, rel=0.3)


def test_no_result_depends_on_the_unit_the_order_of_rows_or_which_channel_is_a():
    a, b = two_colour_cells("rod", 0.4, cells=6, distance=40, error=8)
    a, b = a.iloc[::2], b + np.array([20, 0])
    plain = up.colocalize(a, b)
    other = up.colocalize(1e-9 * b.sample(frac=1, random_state=0), 1e-9 * a[::-1])
    assert other.paired_fraction_b == pytest.approx(plain.paired_fraction_a, rel=1e-3)
    np.testing.assert_allclose(other.offset, -1e-9 * plain.offset, rtol=1e-2)
    np.testing.assert_allclose(
        other.interval("distance"), 1e-9 * np.array(plain.interval("distance")), rtol=1e-2
    )


def test_pairs_across_the_seam_of_a_torus():
    a = np.random.default_rng(0).random((300, 2))
    result = up.colocalize(a, np.random.default_rng(1).normal(a + 0.05, 0.002) % 1, up.Torus(1))
    assert result.paired_fraction_a > 0.99


def hard_case(data_dir, name):
    table = pd.read_csv(data_dir / "hard-cases" / f"{name}.csv")
    return up.colocalize(table[table.channel == 0], table[table.channel == 1])


def test_the_hard_cases(data_dir):
    cells = hard_case(data_dir, "small-cells")
    assert (cells.p_value > 0.05, cells.counts) == (True, (800, 800))
    assert hard_case(data_dir, "whole-pixel-independent").p_value > 0.05
    assert hard_case(data_dir, "whole-pixel-paired").paired_fraction_a == pytest.approx(
        0.3, rel=0.15
    )
    rounds = hard_case(data_dir, "two-rounds")
    assert (rounds.imaging, rounds.counts) == ("sequential", (96, 96))
    assert rounds.paired_fraction_a > 0.95
    np.testing.assert_allclose(rounds.distances["distance"], [0, 6], atol=0.3)
    np.testing.assert_allclose(rounds.distances["share"], 0.5, atol=0.05)


def test_clusters_that_are_not_shared_hide_no_pairs():
    rng = np.random.default_rng(0)
    a, b = (
        rng.normal(rng.uniform(0, 1e4, (200, 2))[rng.integers(200, size=1000)], 150) for _ in "ab"
    )
    b[:100] = rng.normal(a[:100], 20)
    low, high = up.colocalize(a, b).interval("paired_fraction_a")
    assert 0 < low < 0.1 < high < 0.16


def test_images_of_one_molecule_each():
    rng = np.random.default_rng(0)
    a = pd.DataFrame(rng.random((100, 2)), columns=["x", "y"])
    b = (a + rng.normal(0, 0.002, a.shape)).assign(group=a.index)
    assert up.colocalize(a.assign(group=a.index), b).p_value < 1e-6
