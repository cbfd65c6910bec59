"""Other columns, dates, uncertainties and edges."""

import numpy as np
import pandas as pd
import pytest

import unpaired as up
from unpaired.reading.channels import named_channels
from unpaired.reading.extras import (
    dates_of,
    feature_columns,
    known_links,
    other_columns,
    uncertainty_of,
)


def test_other_columns_follow_their_rows_past_a_skipped_one(read):
    text = "frame;x;y;Area (µm²);kind\n0;1,5;2;3,25;=a\n0;;2;9;b\n1;2,5;3;NaN;c\n1;4;5;7;d\n"
    with pytest.warns(up.UnpairedWarning, match="no usable point"):
        points = read(text)
    assert list(points.table) == ["x", "y", "frame"]
    assert other_columns(points)["kind"].tolist() == ["=a", "c", "d"]
    np.testing.assert_array_equal(feature_columns(points, ["area"]).iloc[:, 0], [3.25, np.nan, 7])
    with pytest.raises(up.InputError, match=r"'kind'. Choose from \['Area"):
        feature_columns(points, ["kind"])


def test_dates_are_kept_as_written_and_as_dates(read):
    days = ["2024-03-01T02:00+02:00", "2024-03-02T00:00Z", "2024-03-04T00:00Z"]
    points = read("date,x,y\n" + "".join(f"{day},1.5,2.5\n" for day in days))
    assert points.table["frame"].tolist() == [0, 1, 3]
    assert other_columns(points)["date"].tolist() == days
    assert dates_of(points).tolist() == [pd.Timestamp(2024, 3, day) for day in (1, 2, 4)]


def test_other_columns_follow_files_and_channels(tmp_path):
    for n, extra in ((1, "mass"), (2, "size")):
        text = f"x,y,channel,{extra}\n1.5,2,a,{n}1\n3.5,4,b,{n}2\n"
        (tmp_path / f"frame{n}.csv").write_text(text)
    _, b = named_channels([tmp_path], up.read_points, None)[0].values()
    np.testing.assert_array_equal(other_columns(b), [[12, np.nan], [np.nan, 22]])


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("x [um],y [um],z [um],uncertainty_xy [nm],uncertainty_z [nm]", [0.02, 0.02, 0.05]),
        ("X (nm),Y (nm),Z (nm),X precision (nm),Y precision (nm)", [20, 50, np.nan]),
        ("Position X [nm],Position Y [nm],a,Precision [nm],b", [20, 20]),
        ("x,y,a,uncertainty,b", [20, 20]),
        ("x [px],y [px],a,uncertainty [nm],b", None),
        ("x,y,a,sigma,b", None),
    ],
)
def test_uncertainties_come_in_the_unit_of_the_coordinates(read, header, expected):
    errors = uncertainty_of(read(f"frame,{header}\n1,1,2,3,20,50\n2,2,3,4,20,50\n"))
    if expected is None:
        assert errors is None
    else:
        np.testing.assert_allclose(errors, [expected] * 2)


def test_picasso_gives_an_uncertainty_for_each_axis(data_dir):
    import h5py

    path = data_dir / "formats/picasso/raw_movie_locs.hdf5"
    with h5py.File(path) as file:
        expected = np.column_stack([file["locs"]["lpx"], file["locs"]["lpy"]])
    np.testing.assert_allclose(uncertainty_of(up.read_points(path)), expected)


def test_links_follow_edges_through_divisions_and_gaps(read):
    frames = {10: 0, 11: 1, 12: 1, 13: 2, 14: 3, 15: 2}
    spots = "".join(
        f'<Spot ID="{i}" FRAME="{t}" POSITION_X="{i}.5" POSITION_Y="1" AREA="{2 * i}" X="0"/>'
        for i, t in frames.items()
    )
    pairs = [(10, 11), (12, 10), (11, 13), (12, 14)]
    edges = "".join(f'<Edge SPOT_SOURCE_ID="{a}" SPOT_TARGET_ID="{b}"/>' for a, b in pairs)
    points = read(f'<Model>{spots}<Track TRACK_ID="0">{edges}</Track></Model>')
    assert (points.points[0, 0], points.format) == (10.5, "TrackMate XML")
    assert known_links(points, 1).tolist() == [[0, 1], [0, 2], [1, 3]]
    assert known_links(points, 2).tolist() == [[0, 3], [2, 4]]
    assert known_links(points, 3).tolist() == [[0, 4]]
    assert other_columns(points)["AREA"].tolist() == [2 * i for i in frames]


def test_the_links_of_a_lineage_are_its_edges(data_dir):
    path = data_dir / "formats/trackmate-lineages/Ecoli_growth_on_agar_pad.xml"
    links = known_links(up.read_points(path, track=True))
    assert len(links) == 523
    assert (np.bincount(links[:, 0]) == 2).sum() == 71
