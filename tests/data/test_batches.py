import numpy as np
import pandas as pd
import pytest

import unpaired as up
from unpaired.data.resampling import block_length, block_resample, contiguous_folds


def movie(frames, group=0):
    rows = [
        (frame, 100 * group + frame, k, group) for frame in frames for k in range(2 + frame % 2)
    ]
    return pd.DataFrame(rows, columns=["frame", "x", "y", "run"])


def test_ragged_batches_keep_their_points():
    xs, ys = [np.ones((2, 2)), np.zeros((1, 2))], [np.ones((1, 3)), np.full((4, 3), 2)]
    batches = up.Batches(xs, ys)
    for (x, y), given_x, given_y in zip(batches, xs, ys, strict=True):
        np.testing.assert_array_equal(x, given_x)
        np.testing.assert_array_equal(y, given_y)
    assert batches.take([1, 1]).target_sizes.tolist() == [4, 4]


def test_batches_do_not_share_memory_with_the_caller():
    xs = np.zeros((2, 3, 1))
    batches = up.Batches(xs, xs)
    xs += 1
    assert not batches.sources.any()


def test_lag_counts_frame_numbers_across_gaps_and_never_mixes_groups():
    table = pd.concat([movie([0, 1, 2, 5, 7]), movie([4, 6, 9], 1)]).sample(frac=1, random_state=0)
    batches = up.Batches.from_frames(table, 2, group="run")
    assert [(x[0, 0], y[0, 0]) for x, y in batches] == [(0, 2), (5, 7), (104, 106)]
    assert batches.source_sizes.tolist() == [2, 3, 2]


def test_an_empty_side_is_left_out_with_a_warning():
    with pytest.warns(up.UnpairedWarning, match="1 of 2 batches"):
        batches = up.Batches([[[0.0]], []], [[[1.0]], [[2.0]]])
    assert batches.targets.tolist() == [[1.0]]


@pytest.mark.parametrize(
    ("xs", "ys", "message"),
    [
        ([], [], "empty"),
        (np.zeros((0, 3, 2)), np.zeros((0, 3, 2)), "empty"),
        ([[[np.nan]]], [[[0]]], "NaN or infinite"),
        (np.full((1, 1, 1), np.inf), [[[0]]], "NaN or infinite"),
        ([np.ones((2, 2)), np.ones((2, 3))], [np.ones((2, 2))] * 2, "dimension 3"),
        (np.ones((2, 2, 2)), np.ones((3, 2, 2)), "2 batches and ys holds 3"),
        ([[["a"]]], [[[0]]], "real numbers"),
    ],
)
def test_bad_arrays_are_refused(xs, ys, message):
    with pytest.raises(up.InputError, match=message):
        up.Batches(xs, ys)


def test_a_lag_with_no_pairs_suggests_one():
    with pytest.raises(up.InputError, match=r"from 0 to 490 in steps of 10\. Try lag=10"):
        up.Batches.from_frames(movie(range(0, 500, 10)), 3)


def test_folds_of_a_movie_share_no_frame():
    batches = up.Batches.from_frames(movie(range(100)), 7)
    folds = contiguous_folds(batches, 5)
    for training, held_out in folds:
        assert np.abs(training[:, None] - held_out).min() == 8
    assert sorted(np.concatenate([held_out for _, held_out in folds])) == list(range(93))


def test_resamples_of_a_movie_are_runs_longer_than_the_lag():
    length = block_length(up.Batches.from_frames(movie(range(207)), 7))
    runs = block_resample(200, length, np.random.default_rng(0))[: 3 * length].reshape(3, length)
    assert length > 7
    assert (np.diff(runs) % 200 == 1).all()
