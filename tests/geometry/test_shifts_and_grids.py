import numpy as np
import pytest

from unpaired.geometry.grids import cell_keys, grid_cells
from unpaired.geometry.voting import vote_for_shifts


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_vote_finds_each_groups_shift_and_none_in_noise(dimension):
    rng = np.random.default_rng(0)
    steps, groups = rng.uniform(-1, 1, (9000, dimension)), np.arange(9000) % 3
    shifts = rng.uniform(-0.5, 0.5, (2, dimension))
    for group, shift in enumerate(shifts):
        steps[group:600:3] = rng.normal(shift, 0.003, (200, dimension))
    inside = np.linalg.norm(steps, axis=1) < 1
    votes = vote_for_shifts(steps[inside], 1.0, groups[inside], 3)
    np.testing.assert_allclose(votes.shifts[:2], shifts, atol=0.01)
    assert votes.surprises[2] < 3 and votes.surprises[:2].min() > 30


def test_a_grid_is_found_although_its_values_were_rounded_when_written():
    pixels = np.random.default_rng(0).integers(300, size=(3000, 2))
    np.testing.assert_allclose(grid_cells(np.round(0.0645 * pixels, 3)), 0.0645, rtol=1e-3)


def test_keys_of_cells_in_three_dimensions_are_distinct():
    cells = np.random.default_rng(0).integers(-(2**19), 2**19, (500, 3), dtype=np.int32)
    cells[:, :2] = 7
    assert len(np.unique(cell_keys(cells))) == len(np.unique(cells, axis=0))
