"""Jobs on layers, and where their results lie. These need no display."""

import numpy as np
import pandas as pd
import pytest

from unpaired._progress import silent
from unpaired.systems import brownian_movie, two_colour_images
from unpaired.systems.micrographs import micrographs

RNG = np.random.default_rng(0)


@pytest.fixture
def run(model):
    from unpaired.napari.jobs import run_job
    from unpaired.napari.placement import seems_volume
    from unpaired.napari.sources import Source

    def run_and_add(job, *layers, **settings):
        sources = [Source.of(layer, seems_volume(layer)) for layer in layers]
        outcome = run_job(job, sources, settings, silent)
        for data, options, kind in outcome.layers:
            getattr(model, f"add_{kind}")(data, **options)
        return outcome

    return run_and_add


def drifting(step, frames=6, count=150):
    """Points (frame, [z], y, x) that all take one step in each frame."""
    start = RNG.uniform(0, 60, (count, len(step)))
    return np.concatenate(
        [
            np.column_stack([[t] * count, RNG.normal(start + t * np.array(step), 0.02)])
            for t in range(frames)
        ]
    )


@pytest.mark.parametrize(
    ("step", "place"),
    [
        ([0.3, 0.8], {"scale": (2, 0.5, 0.25), "translate": (4, 10, -7)}),
        ([0.3, 0.8], {"scale": (2, 0.5, 0.5), "rotate": 30}),
        ([0.2, 0.3, 0.8], {"scale": (2, 1.0, 0.5, 0.5)}),
    ],
)
def test_results_lie_where_their_source_does(model, run, step, place):
    data = drifting(step)
    source = model.add_points(data, name="a", units=["s"] + ["µm"] * len(step), **place)
    run("flow", source)
    tracks, arrows = model.layers["a tracks"], model.layers["a steps"]
    assert len(np.unique(tracks.data[:, 0])) == 150
    np.testing.assert_allclose(np.sort(tracks.data[:, 1:], axis=0), np.sort(data, axis=0))
    np.testing.assert_allclose(tracks.data_to_world(data[-1]), source.data_to_world(data[-1]))
    np.testing.assert_allclose(np.median(arrows.data[:, 1, -len(step) :], axis=0), step, atol=0.01)
    speed = model.layers["a speed (µm/s)"]
    expected = np.linalg.norm(np.multiply(step, place["scale"][1:])) / 2
    middle = source.data_to_world([2, *[30] * len(step)])[-speed.ndim :]
    node = np.rint(speed.world_to_data(middle)).astype(int)
    assert np.nanmedian(speed.data) == pytest.approx(expected, rel=0.01)
    np.testing.assert_allclose(node[-2:] / speed.data.shape[-2:], 0.5, atol=0.1)


def test_labels_give_centroids_and_volumes_keep_their_slices(model, run):
    labels = np.zeros((6, 20, 20), np.uint8)
    labels[1:4, 2:5, 10:14], labels[4:6, 12:15, 3:6] = 1, 2
    layer = model.add_labels(labels, name="a", scale=(3, 1, 1), axis_labels=tuple("zyx"))
    run("locate", layer)
    spots = model.layers["a spots"]
    np.testing.assert_allclose(spots.data, [[2, 3, 11.5], [4.5, 13, 4]])
    assert (spots.features["volume"].tolist(), spots.scale[0]) == ([36, 18], 3)


@pytest.mark.parametrize(
    ("place", "settings"),
    [
        ({"scale": (20, 500, 500), "units": ("ms", "nm", "nm")}, {}),
        ({"scale": (1, 7, 7)}, {"pixel_size": 0.5, "frame_time": 0.02}),
    ],
)
def test_diffusion_is_in_the_layers_units_or_the_given_ones(model, run, place, settings, tmp_path):
    data = brownian_movie(100, 20, 0.05)[["frame", "y", "x"]].to_numpy()
    outcome = run("diffusion", model.add_points(data, **place), **settings)
    assert outcome.result.coefficient == pytest.approx((0.05 * 0.5) ** 2 / 0.04, rel=0.15)
    assert "µm²/s" in outcome.finding[0]


def test_channels_are_compared_where_the_viewer_shows_them(model, run, tmp_path):
    a, b = (10 * t[["y", "x"]].to_numpy() for t in two_colour_images(1, 400, 0.5, error=0.001))
    first = model.add_points(a, name="a", units=("µm", "µm"))
    second = model.add_points(
        (1000 * b - 3000) / 50, name="b", scale=(50, 50), translate=(3000, 3000), units=("nm",) * 2
    )
    outcome = run("coloc", first, second)
    assert outcome.result.p_value < 1e-6
    assert "µm" in " ".join(outcome.finding)
    outcome.save_report(tmp_path / "report.html")
    assert "A is a and B is b" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_table_opens_with_its_channels_times_and_warnings(model, run, tmp_path):
    table = pd.DataFrame(drifting([0.3, 0.8]), columns=["Slice", "y [nm]", "x [nm]"])
    table = table.assign(t_s=0.5 * table["Slice"], area=1.5).rename(columns={"Slice": "frame"})
    both = pd.concat([table.assign(channel="red"), table[:9].assign(channel="blue")])
    both.assign(detections=2).to_csv(tmp_path / "cells.csv", index=False)
    blue, red = model.open(tmp_path / "cells.csv", plugin="unpaired")
    assert (blue.name, len(blue.data), set(red.features["area"])) == (
        "cells channel blue",
        9,
        {1.5},
    )
    outcome = run("flow", red)
    assert "nm/s" in outcome.finding[0]
    assert any("merged over several frames" in text for text in outcome.warnings)


@pytest.mark.parametrize("suffix", [".csv", ".xml", ".geff", ".npz"])
def test_saved_tracks_open_as_they_were(model, run, tmp_path, suffix):
    if suffix == ".geff":
        pytest.importorskip("geff")
    outcome = run("flow", model.add_points(drifting([0.3, 0.8]), name="a"))
    tracks, path = model.layers["a tracks"], tmp_path / f"saved{suffix}"
    if suffix == ".npz":
        outcome.result.save(path)
    else:
        assert tracks.save(str(path), plugin="unpaired") == [str(path)]
    again = model.open(path, plugin="unpaired")[-1]

    def paths(layer):
        rows = pd.DataFrame(layer.data.round(3)).groupby(0)
        return sorted(track.iloc[:, 1:].to_numpy().tolist() for _, track in rows)

    assert paths(again) == paths(tracks)
    if suffix in (".csv", ".npz"):
        np.testing.assert_allclose(again.features["probability"], tracks.features["probability"])


def test_lineages_open_as_a_graph(model, data_dir):
    path = data_dir / "formats/trackmate-lineages/Ecoli_growth_on_agar_pad.xml"
    points, tracks = model.open(path, plugin="unpaired")
    assert (len(points.data), len(tracks.data), len(tracks.graph)) == (526, 526, 2 * 71)


def test_ids_in_an_unnamed_column_open_as_tracks(model, data_dir):
    path = data_dir / "formats/myptv/trajectories"
    ids = np.loadtxt(path)[:, 0]
    assert model.open(path, plugin="unpaired")[1].data[:, 0].tolist() == sorted(ids[ids >= 0])


def test_other_readers_keep_their_files(model, tmp_path):
    from unpaired.napari.files import get_reader

    model.add_points([[1.5, 2]]).save(str(tmp_path / "points.csv"))
    assert get_reader(str(tmp_path / "points.csv")) is get_reader(str(tmp_path)) is None


def test_the_manifest_names_what_exists(plugin):
    plugin().get_manifest("unpaired").validate_imports()


def test_a_flow_that_changes_has_arrows_and_maps_in_each_frame(model, run):
    data = drifting([0.0, 0.0], frames=12, count=200)
    data[:, 2] += 0.05 * data[:, 0] ** 2
    data[:, 0] = data[:, 0] - 3
    source = model.add_points(data, name="a", scale=(2, 1, 1))
    run("flow", source)
    arrows, speed, tracks = (
        model.layers[f"a {n}"] for n in ("steps", "speed (per frame)", "tracks")
    )
    for frame in (-2, 6):
        expected = 0.05 * (2 * (frame + 3) + 1)
        now = arrows.data[arrows.data[:, 0, 0] == frame]
        assert np.median(now[:, 1, 2]) == pytest.approx(expected, abs=0.03)
        index = round(speed.world_to_data([2 * frame, 30, 30])[0])
        assert np.nanmedian(speed.data[index]) == pytest.approx(expected, abs=0.03)
    assert tracks.data_to_world(tracks.data[0, 1:])[0] == -6


def test_longitudes_and_latitudes_stay_on_the_sphere(model, run, tmp_path):
    data = drifting([0.3, 0.8]) / [1, 30, 30] + [0, 59, 5]
    pd.DataFrame(data, columns=["frame", "lat", "lon"]).to_csv(tmp_path / "a.csv", index=False)
    [points] = model.open(tmp_path / "a.csv", plugin="unpaired")
    assert "km" in run("flow", points).finding[0]
    steps = model.layers["a steps"].data[:, 1, -2:]
    np.testing.assert_allclose(30 * np.median(steps, axis=0), [0.3, 0.8], rtol=0.03)
    assert model.layers["a tracks"].scale[1] == points.scale[1] == -1


@pytest.mark.parametrize("form", ["lazy pyramid", "rgb", "one slice"])
def test_images_of_every_form_give_the_same_spots(model, run, form):
    import dask.array

    truth = pd.DataFrame({"frame": np.arange(2).repeat(9), "x": np.arange(18) * 3 + 6.3})
    truth["y"] = 8.6 + 15 * (truth.index % 4)
    frames = micrographs(truth, 64, background=10, photons=1000).clip(0, 255).astype(np.uint8)
    if form == "lazy pyramid":
        layer = model.add_image([dask.array.from_array(frames), frames[:, ::2, ::2]], name="a")
    else:
        shaped = frames[..., None].repeat(3, axis=-1) if form == "rgb" else frames[:, None]
        layer = model.add_image(shaped, name="a")
    run("locate", layer)
    spots = model.layers["a spots"]
    found = spots.data[spots.data[:, -1].argsort()][:, [0, -2, -1]]
    np.testing.assert_allclose(found, truth[["frame", "y", "x"]], atol=0.25)
    assert spots.ndim == layer.ndim
