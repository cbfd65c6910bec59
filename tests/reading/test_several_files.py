"""Files as frames, as movies, as trajectories of features, or pooled."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import unpaired as up
from unpaired.reading.table import caveats_of

RNG = np.random.default_rng(0)
CLOUD = pd.DataFrame(RNG.uniform(0, 100, (40, 2)), columns=["x", "y"])


def series(features, length=400):
    """One slow feature among fast ones."""
    values = RNG.normal(size=(length, features))
    values[:, -1] = lfilter([1], [1, -0.9], values[:, -1])
    return values


@pytest.mark.parametrize(
    "names", [("before", "after"), ("gel3_pre", "gel3_post"), ("beadsBefore", "beadsAfter")]
)
def test_before_and_after_are_frames_0_and_1(tmp_path, names):
    for shift, name in enumerate(names):
        (CLOUD + shift).to_csv(tmp_path / f"{name}.csv", index=False)
    for files in (tmp_path, [tmp_path / f"{name}.csv" for name in names]):
        points = up.read_points(files)
        batches = points.batches()
        assert set(points.table.frame) == {0, 1}
        np.testing.assert_allclose(batches.targets - batches.sources, 1)


def test_several_pairs_are_separate_movies(tmp_path):
    for cell in (1, 2):
        for shift, word in enumerate(["before", "after"]):
            (CLOUD + 10 * cell + shift).to_csv(tmp_path / f"cell{cell}_{word}.csv", index=False)
    batches = up.read_points(tmp_path).batches()
    assert len(batches) == 2
    np.testing.assert_allclose(batches.targets - batches.sources, 1)


def test_files_of_one_moment_each_are_frames(tmp_path):
    for name, day in (("c", 1), ("a", 2), ("b", 4)):
        CLOUD.assign(date=f"2024-05-0{day}").to_csv(tmp_path / f"{name}.csv", index=False)
    points = up.read_points(tmp_path)
    assert (points.table.frame.unique().tolist(), points.frame_time) == ([1, 3, 0], 86400)


@pytest.mark.parametrize("none", [False, "none"])
def test_no_group_pools_files_on_one_time_axis(tmp_path, none):
    for name, times in (("left", [0.5, 1.0]), ("right", [1.0, 1.5])):
        pd.concat([CLOUD.assign(t=t, track=range(40)) for t in times]).to_csv(tmp_path / name)
    assert up.read_points(tmp_path).summary()["groups"] == 2
    points = up.read_points(tmp_path, group=none, track="auto")
    assert points.table.groupby("frame").size().tolist() == [40, 80, 40]
    assert (points.summary()["groups"], points.summary()["tracks"]) == (None, 80)


@pytest.mark.parametrize("features", [1, 2, 3, 10])
@pytest.mark.parametrize("count", [1, 3])
def test_arrays_of_time_by_features_give_known_pairs(tmp_path, features, count):
    runs = [series(features, 400 + i) for i in range(count)]
    for i, run in enumerate(runs):
        np.save(tmp_path / f"traj{i}.npy", run.squeeze())
    np.savez(packed := tmp_path / ".packed.npz", *runs)
    for points in (up.read_points(tmp_path), up.read_points(packed)):
        batches = points.batches(5)
        assert set(batches.source_sizes) == {1}
        np.testing.assert_array_equal(batches.sources, np.concatenate([run[:-5] for run in runs]))
        np.testing.assert_array_equal(batches.targets, np.concatenate([run[5:] for run in runs]))
    assert up.read_points(tmp_path, frame="row").batches().caveats == ()


def test_a_block_of_trajectories_and_a_time_column(tmp_path):
    runs = np.array([series(6) for _ in range(3)])
    np.save(tmp_path / "block.npy", runs)
    np.testing.assert_array_equal(up.read_points(tmp_path).points, np.concatenate(runs))
    np.savetxt(tmp_path / "timed", np.column_stack([0.2 * np.arange(400), runs[0]]))
    points = up.read_points(tmp_path / "timed")
    assert (points.frame_time, points.points.shape) == (0.2, (400, 6))


@pytest.mark.parametrize("frames", [{}, {"frame": np.arange(400) // 10}])
def test_a_table_may_hold_many_features(read, frames):
    names = [f"tic{i}" for i in range(6)]
    points = read(pd.DataFrame(series(6), columns=names).assign(**frames))
    assert (points.coordinates, len(points.batches())) == (tuple(names), 39 if frames else 399)
    assert "coordinates='tic0,tic1," in caveats_of(points)[0]


@pytest.mark.parametrize("order", ["random", "sorted", "lattice"])
def test_arrays_of_points_stay_frames(tmp_path, order):
    lattice = np.mgrid[:15, :15].reshape(2, -1).T
    for frame in range(3):
        cloud = RNG.uniform(0, 15, (225, 2))
        cloud = cloud[cloud[:, 1].argsort()] if order == "sorted" else cloud
        np.save(tmp_path / f"{frame}.npy", lattice + cloud / 100 if order == "lattice" else cloud)
    assert up.read_points(tmp_path).summary()["frames"] == 3
    assert "frame" not in up.read_points(tmp_path / "0.npy").table
