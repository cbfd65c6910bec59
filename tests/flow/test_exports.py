"""Files for other programs, opened by those programs or by their rules."""

import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest

import unpaired as up
from flow.movies import film, scattered
from unpaired.flow.export.netcdf import udunits

pytestmark = pytest.mark.filterwarnings("ignore::unpaired.UnpairedWarning")


@pytest.fixture(scope="module")
def movie():
    movie = film(scattered(80), lambda p, frame, _: 0 * p + [0.2 * np.cos(frame), 0], 8, 0.01)
    movie = movie.sample(frac=0.9, random_state=0).rename(columns={"particle": "id"})
    return movie.assign(
        **{"area (µm²/2)": np.where(movie["id"] % 3, 1.5, np.nan), "note": '<"µ">', "Note": np.inf},
        count=pd.array([None, *range(len(movie) - 1)], "Int64"),
        when=pd.Timestamp("2020-01-01"),
    )


@pytest.fixture(scope="module")
def flow(movie):
    return up.fit_flow(movie, pixel_size=0.5, frame_time=2)


def joins(flow):
    both = pd.concat([flow.links(), flow.bridges()])
    assert len(flow.bridges()) > 20
    return {(s, t): p for s, t, p in both[["source", "target", "probability"]].itertuples(False)}


def test_geff_is_valid_and_holds_the_tracks(flow, movie, tmp_path):
    geff = pytest.importorskip("geff")
    from geff.validate.data import ValidationConfig

    path = tmp_path / "tracks.geff"
    flow.to_geff(path, max_gap=0)
    flow.to_geff(path)
    geff.validate_structure(path)
    checks = ValidationConfig(graph=True, tracklet=True, lineage=True)
    graph, metadata = geff.read(path, data_validation=checks, backend="networkx")
    assert {(s, t): p for s, t, p in graph.edges(data="probability")} == joins(flow)
    assert [graph.nodes[row]["x"] for row in range(len(movie))] == movie["x"].tolist()
    assert graph.nodes[1]["note"] == '<"µ">' and "count" not in graph.nodes[0]
    assert [(axis.name, axis.scale) for axis in metadata.axes] == [
        ("frame", 2),
        ("y", 0.5),
        ("x", 0.5),
    ]
    assert [entry.name for entry in tmp_path.iterdir()] == ["tracks.geff"]


def test_geff_never_replaces_other_files(flow, tmp_path):
    pytest.importorskip("geff")
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(up.InputError, match="another path"):
            flow.to_geff(path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_traccuracy_scores_the_geff(flow, movie, tmp_path):
    traccuracy, networkx = pytest.importorskip("traccuracy"), pytest.importorskip("networkx")
    from traccuracy.loaders import load_geff_data
    from traccuracy.matchers import PointMatcher
    from traccuracy.metrics import BasicMetrics

    flow.to_geff(tmp_path / "tracks.geff")
    table, truth = movie.reset_index(drop=True).sort_values("frame"), networkx.DiGraph()
    truth.add_nodes_from(table[["frame", "y", "x"]].to_dict("index").items())
    for _, track in table.groupby("id"):
        networkx.add_path(truth, track.index)
    known = traccuracy.TrackingGraph(
        truth, frame_key="frame", location_keys=("y", "x"), label_key=None
    )
    matched = PointMatcher(1e-6).compute_mapping(
        known, load_geff_data(str(tmp_path / "tracks.geff"))
    )
    scores = BasicMetrics().compute(matched).results
    assert scores["Node F1"] == 1 and scores["Edge F1"] > 0.98


def test_trackmate_xml_has_all_that_its_reader_asks_for(flow, movie, tmp_path):
    """The rules are those of TrackMate's TmXmlReader."""
    flow.to_trackmate(tmp_path / "tracks.xml", image=tmp_path / "a & b.tif")
    root = ET.parse(tmp_path / "tracks.xml").getroot()
    needed = "InitialSpotFilter SpotFilterCollection TrackFilterCollection AnalyzerCollection"
    for path in (*(f"Settings/{name}" for name in needed.split()), "GUIState", "DisplaySettings"):
        assert root.find(path) is not None
    assert root.find("Settings/ImageData").get("filename") == "a & b.tif"
    assert root.find("Model").attrib == {"spatialunits": "µm", "timeunits": "s"}
    for kind in ("Spot", "Edge", "Track"):
        features = root.find(f"Model/FeatureDeclarations/{kind}Features")
        whole = {own.get("feature"): own.get("isint") == "true" for own in features}
        for element in root.iter(kind):
            for key in set(element.attrib) - {"ID", "name"}:
                text = element.get(key)
                assert text in ("NaN", "Infinity") or np.isfinite(
                    (int if whole[key] else float)(text)
                )
    spots = {int(spot.get("ID")): spot for spot in root.iter("Spot")}
    assert [float(spots[row].get("POSITION_X")) for row in range(len(movie))] == list(
        movie["x"] / 2
    )
    assert all(
        spot.get("FRAME") == own.get("frame") for own in root.iter("SpotsInFrame") for spot in own
    )
    found, particles = {}, flow.tracks()["particle"].to_numpy()
    for track in root.iter("Track"):
        for edge in track:
            ends = int(edge.get("SPOT_SOURCE_ID")), int(edge.get("SPOT_TARGET_ID"))
            found[ends] = float(edge.get("PROBABILITY"))
            assert set(particles[list(ends)]) == {int(track.get("TRACK_ID"))}
    assert found == joins(flow)
    shown, tracks = (
        [own.get("TRACK_ID") for own in root.iter(tag)] for tag in ("TrackID", "Track")
    )
    assert shown == tracks
    again = up.read_points(tmp_path / "tracks.xml", track=True)
    assert (len(again), again.unit, again.frame_time) == (len(movie), "µm", 2)


def test_a_point_of_batches_is_one_spot(movie, tmp_path):
    flow = up.fit_flow(up.Batches.from_frames(movie, 1))
    flow.to_trackmate(tmp_path / "tracks.xml")
    root = ET.parse(tmp_path / "tracks.xml").getroot()
    assert len(root.findall(".//Spot")) == len(movie)
    chances = sorted(float(edge.get("PROBABILITY")) for edge in root.iter("Edge"))
    assert chances == sorted([*flow.links()["probability"], *flow.bridges()["probability"]])


def test_netcdf_has_a_time_axis_and_units_that_udunits_knows(flow, tmp_path):
    import xarray

    units = pytest.importorskip("cf_units")
    flow.to_netcdf(tmp_path / "field.nc", [0, 2])
    with xarray.open_dataset(tmp_path / "field.nc", engine="h5netcdf", decode_times=False) as field:
        for variable in field.variables.values():
            assert units.Unit(variable.attrs["units"]).is_udunits() and variable.attrs["long_name"]
        assert units.Unit(field["diffusivity"].units).convert(1, "m2 s-1") == pytest.approx(1e-12)
        assert units.Unit(field["time"].units).is_time_reference()
        assert field["time"].values.tolist() == [0, 4] and "time" in field["step_x"].coords
        for name, values in flow.to_xarray([0, 2]).variables.items():
            assert field[name].variable.equals(values)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("px²/frame", "1"), ("px/s", "1/s"), ("km/frame", "km"), ("a/b/d", "1/d"), (None, "1")],
)
def test_what_udunits_does_not_know_counts_as_one(ours, theirs):
    assert udunits(ours) == theirs
