"""GEFF, CF trajectories and MyPTV, against their own libraries and real files."""

import sys

import numpy as np
import pandas as pd
import pytest

import unpaired as up
from unpaired.reading.extras import dates_of, known_links, other_columns
from unpaired.reading.table import caveats_of

RNG = np.random.default_rng(0)
HOURS = pd.date_range("2021-03-01", periods=4, freq="h")
DRIFTERS = pd.DataFrame({"id": [7, 7, 7, 9, 9], "time": HOURS[[0, 1, 2, 2, 3]]}).assign(
    lon=RNG.uniform(-20, -10, 5).round(2), lat=RNG.uniform(30, 40, 5).round(2)
)


def drifters(layout):
    xr = pytest.importorskip("xarray")
    observed = {name: ("obs", DRIFTERS[name].to_numpy()) for name in ("lon", "lat", "time")}
    ids = {"buoy": ("traj", [7, 9], {"cf_role": "trajectory_id"})}
    if layout == "contiguous":
        return xr.Dataset(observed | ids | {"n": ("traj", [3, 2], {"sample_dimension": "obs"})})
    if layout == "clouddrift":
        return xr.Dataset(observed | {"id": ("traj", [7, 9]), "rowsize": ("traj", [3, 2])})
    if layout == "indexed":
        owner = ("obs", [0, 0, 0, 1, 1], {"instance_dimension": "traj"})
        return xr.Dataset(observed | ids | {"owner": owner})
    if layout == "padded":
        return DRIFTERS.assign(obs=[0, 1, 2, 0, 1]).set_index(["id", "obs"]).to_xarray()
    return DRIFTERS.set_index(
        ["time", "id"] if layout == "time first" else ["id", "time"]
    ).to_xarray()


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    "layout", ["shared times", "time first", "padded", "contiguous", "clouddrift", "indexed"]
)
def test_each_layout_of_cf_trajectories(tmp_path, layout, engine):
    packed = {"lat": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -9999}}
    drifters(layout).to_netcdf(tmp_path / "a.nc", engine=engine, encoding=packed)
    points = up.read_points(tmp_path / "a.nc", track=True)
    assert (points.geographic, points.frame_time, points.skipped) == (True, 3600, ())
    table = points.table.assign(date=dates_of(points)).sort_values(["track", "frame"])
    assert table["track"].tolist() == DRIFTERS["id"].tolist()
    assert table["date"].tolist() == DRIFTERS["time"].tolist()
    np.testing.assert_allclose(table[["lon", "lat"]], DRIFTERS[["lon", "lat"]])


def test_a_gridded_field_is_named_as_such(tmp_path):
    xr = pytest.importorskip("xarray")
    field = xr.DataArray(np.ones((2, 3)), {"y": [0.0, 1], "x": [0.0, 1, 2]}, name="u")
    field.to_netcdf(tmp_path / "field.nc", engine="h5netcdf")
    with pytest.raises(up.InputError, match="a field on a grid of x and y"):
        up.read_points(tmp_path / "field.nc")


def test_opendrift_agrees_with_xarray(data_dir):
    xr, path = pytest.importorskip("xarray"), data_dir / "formats/cf-trajectories/openoil.nc"
    with xr.open_dataset(path, engine="h5netcdf") as file:
        expected = file.to_dataframe(["trajectory", "time"]).dropna(subset="lon").reset_index()
    points = up.read_points(path, track=True)
    np.testing.assert_array_equal(points.points, expected[["lon", "lat"]])
    np.testing.assert_array_equal(points.table["track"], expected["trajectory"])
    np.testing.assert_array_equal(dates_of(points), expected["time"])
    np.testing.assert_array_equal(other_columns(points)["z"], expected["z"])


def test_geff_and_trackmate_hold_the_same_lineages(data_dir):
    pytest.importorskip("geff")
    found = []
    for name in ("geff", "trackmate-lineages"):
        points = up.read_points(data_dir / "formats" / name, track=True)
        assert (points.unit, points.frame_time, points.time_unit) == ("µm", 5, "min")
        rows = points.table[["frame", "x", "y"]].to_numpy()
        found.append(sorted(map(tuple, rows[known_links(points)].reshape(-1, 6))))
    assert len(found[0]) == 523
    np.testing.assert_allclose(*found)


@pytest.mark.parametrize("version", [2, 3])
def test_geff_axes_are_scaled_and_put_in_order(tmp_path, version, monkeypatch):
    geff, networkx = pytest.importorskip("geff"), pytest.importorskip("networkx")
    graph = networkx.DiGraph([(30, 10), (30, 20)])
    for node, t in ((30, 0), (10, 1), (20, 1), (40, 1)):
        graph.add_node(node, t=t, row=node + 0.5, col=node + 1.5)
    geff.write(
        graph,
        tmp_path / "cells",
        axis_names=["t", "row", "col"],
        axis_types=["time", "space", "space"],
        axis_units=["frame", "pixel", "pixel"],
        axis_scales=[3.0, 0.5, 0.25],
        scaled_units=["second", "micrometer", "micrometer"],
        zarr_format=version,
    )
    points = up.read_points(tmp_path / "cells", track=True)
    assert (points.unit, points.frame_time, points.time_unit) == ("µm", 3, "s")
    assert points.points[0].tolist() == [31.5 * 0.25, 30.5 * 0.5]
    assert known_links(points).tolist() == [[0, 1], [0, 2]]
    assert points.table["track"].isna().tolist() == [False, False, False, True]
    monkeypatch.setitem(sys.modules, "geff", None)
    with pytest.raises(up.InputError, match="pip install geff"):
        up.read_points(tmp_path / "cells")


@pytest.mark.parametrize(("name", "first"), [("particles", 0), ("trajectories", 1)])
def test_myptv(data_dir, name, first):
    path = data_dir / "formats/myptv" / name
    points, cells = up.read_points(path, track=bool(first)), np.loadtxt(path)
    np.testing.assert_array_equal(points.points, cells[:, first : first + 3])
    np.testing.assert_array_equal(points.table["frame"], cells[:, -1])
    assert caveats_of(points) == ()
    if first:
        np.testing.assert_array_equal(points.table["track"].fillna(-1), cells[:, 0])


def test_a_hint_names_only_columns_that_stand_out(tmp_path):
    labels, places = RNG.integers(0, 50, (60, 3)), RNG.uniform(0, 9, (60, 2))
    np.savetxt(tmp_path / "a", np.column_stack([labels, places, np.arange(60) // 10]))
    with pytest.raises(up.InputError, match="such as frame='6' coordinates='4,5'"):
        up.read_points(tmp_path / "a")


def test_matlab_cells_of_a_real_pipe_flow(data_dir):
    points = up.read_points(data_dir / "formats/matlab-cells")
    assert points.table.groupby("frame").size().tolist()[:3] == [3938, 3954, 3971]
    assert (points.coordinates, caveats_of(points)) == (("x", "y"), ())


def test_drifters_that_report_at_times_of_their_own_are_warned_of(data_dir):
    points = up.read_points(data_dir / "formats/cf-trajectories/barents.nc", track=True)
    twice = points.table.duplicated(["track", "frame"]).sum()
    assert (len(points), points.frame_time) == (3314, pytest.approx(1800, rel=1e-3))
    assert caveats_of(points)[0].startswith(f"{twice} rows share a frame with another")
