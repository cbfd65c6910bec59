import io
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import unpaired as up
from unpaired.reading import sheet

ROWS = np.array([[1, 1.5, 2.25], [2, 3.5, 4], [3, 5.5, -6], [2, 7.5, 8]])
COLUMNS = {"frame": ROWS[:, :1], "x": ROWS[:, 1:2], "y": ROWS[:, 2:].T}
TRACKS = [
    {"xy": rows[:, 1:], "Frame": rows[:, :1], "TimeStamp": 0.01 * rows[:, :1]}
    for rows in (ROWS[:3], ROWS[3:], ROWS[:0])
]


def version_5(variables):
    def plain(value):
        if isinstance(value, tuple):
            cells = np.empty((len(value), 1), object)
            for i, cell in enumerate(value):
                cells[i, 0] = plain(cell)
            return cells
        if not isinstance(value, list):
            return value
        return np.array([tuple(s.values()) for s in value], [(name, object) for name in value[0]])

    savemat(file := io.BytesIO(), {n: plain(v) for n, v in variables.items()}, do_compression=True)
    return file.getvalue()


def version_73(variables):
    def put(group, name, value):
        if isinstance(value, tuple):
            refs = group.file.require_group("#refs#")
            stored = [[put(refs, str(len(refs)), cell).ref for cell in value]]
            item = group.create_dataset(name, data=stored, dtype=h5py.ref_dtype)
            item.attrs["MATLAB_class"] = np.bytes_("cell")
            return item
        if isinstance(value, dict | list):
            item = group.create_group(name)
            for field in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    put(item, field, value[field])
                else:
                    refs = group.file.require_group("#refs#")
                    stored = [[put(refs, str(len(refs)), each[field]).ref] for each in value]
                    item.create_dataset(field, data=stored, dtype=h5py.ref_dtype)
        elif np.size(value) == 0:
            item = group.create_dataset(name, data=np.array(value.shape, np.uint64))
            item.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            item = group.create_dataset(name, data=np.atleast_2d(value).T)
        item.attrs["MATLAB_class"] = np.bytes_("double" if hasattr(item, "shape") else "struct")
        return item

    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        for name, value in variables.items():
            put(root, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + file.getvalue()[128:]


pytestmark = pytest.mark.parametrize("save", [version_5, version_73])


@pytest.mark.parametrize(
    "variables",
    [
        {"data": ROWS, "pixel": 0.16},
        COLUMNS,
        {"result": {"locs": COLUMNS, "pixel": 0.16}},
        {"spots": [{"frame": frame, "x": x, "y": y} for frame, x, y in ROWS]},
        {"trackedPar": TRACKS, "settings": {"psf": np.ones((3, 3))}},
    ],
    ids=["matrix", "vectors", "struct", "struct array", "Spot-On"],
)
def test_each_layout_gives_the_rows(read, save, variables):
    assert read(save(variables)).table[["frame", "x", "y"]].to_numpy().tolist() == ROWS.tolist()


def test_spot_on_gives_units_times_and_tracks(read, save):
    points = read(save({"trackedPar": TRACKS}), track=True)
    assert (points.unit, points.frame_time, points.time_unit) == ("µm", 0.01, "s")
    assert points.table.track.tolist() == [1, 1, 1, 2]


def test_refusals_name_the_cause(read, save, monkeypatch):
    two = save({"a": ROWS, "b": 2 * ROWS[:, 1:]})
    assert read(two, sheet="b").points.tolist() == (2 * ROWS[:, 1:]).tolist()
    for content, cause in (
        (two, "sheet='a'"),
        (save({"n": 1.0}), "writetable"),
        (two[:190], "damaged"),
    ):
        with pytest.raises(up.InputError, match=cause):
            read(content)
    monkeypatch.setattr(sheet, "MOST_BYTES", 10**5)
    with pytest.raises(up.InputError, match="the limit"):
        read(save({"zeros": np.zeros((10**4, 3))}))


def test_table_objects_and_another_writers_tracks(tmp_path, save, monkeypatch):
    matio, path = pytest.importorskip("matio"), tmp_path / "a.mat"
    version = "v7" if save is version_5 else "v7.3"
    tracks = np.array([[tuple(s.values()) for s in TRACKS]], [(n, object) for n in TRACKS[0]])
    for variables in ({"trackedPar": tracks}, {"T": pd.DataFrame(ROWS, columns=list(COLUMNS))}):
        matio.save_to_mat(path, variables, version=version)
        assert up.read_points(path).points.tolist() == ROWS[:, 1:].tolist()
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(up.InputError, match="pip install mat-io"):
        up.read_points(path)


RNG = np.random.default_rng(0)
WALKS = RNG.uniform(0, 100, (1, 12, 2)) + RNG.normal(0, 0.3, (8, 12, 2)).cumsum(axis=0)
CLOUDS = [WALKS[0], WALKS[1, :7], WALKS[2, :0], WALKS[3, :9]]


@pytest.mark.parametrize(
    "frames",
    [
        tuple(CLOUDS),
        tuple(cloud.T for cloud in CLOUDS),
        tuple(np.column_stack([np.arange(len(cloud)), cloud]) for cloud in CLOUDS),
        [{"x": cloud[:, :1], "y": cloud[:, 1:]} for cloud in CLOUDS],
        [{"pos": cloud} for cloud in CLOUDS],
        [{"pos": cloud, "frame": np.array([[i]])} for i, cloud in enumerate(CLOUDS)],
        [{"xCoord": c * [1, 0], "yCoord": c[:, ::-1] * [1, 0]} for c in CLOUDS],
        tuple([{"Centroid": p[None]} for p in cloud] or cloud for cloud in CLOUDS),
    ],
    ids=["cells", "across", "numbered", "x and y", "pos", "counted", "u-track", "regionprops"],
)
def test_an_element_for_each_frame(read, save, frames):
    points = read(save({"movie": frames}))
    assert points.table["frame"].tolist() == [0] * 12 + [1] * 7 + [3] * 9
    np.testing.assert_array_equal(points.points, np.concatenate(CLOUDS))


@pytest.mark.parametrize(
    ("tracks", "frame_time"),
    [
        (
            tuple(np.column_stack([0.05 * np.arange(8), walk]) for walk in WALKS.swapaxes(0, 1)),
            0.05,
        ),
        (tuple(WALKS.swapaxes(0, 1)), None),
        ([{"x": walk[:, :1], "y": walk[:, 1:]} for walk in WALKS.swapaxes(0, 1)], None),
    ],
    ids=["timed cells", "cells", "structs"],
)
def test_an_element_for_each_track_is_not_taken_for_a_frame(read, save, tracks, frame_time):
    points = read(save({"tracks": tracks}), track=True)
    assert (points.table["frame"].tolist(), points.frame_time) == ([*range(8)] * 12, frame_time)
    assert points.table["track"].tolist() == np.repeat(range(12), 8).tolist()
    np.testing.assert_array_equal(points.points, WALKS.swapaxes(0, 1).reshape(-1, 2))
