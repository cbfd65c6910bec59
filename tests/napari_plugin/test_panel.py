"""The panel in a real viewer."""

import os
import sys
import threading

import numpy as np
import pytest

from unpaired.systems import Eddies

pytest.importorskip("napari", reason="napari is not installed: pip install napari")
pytest.importorskip("pytestqt", reason="pytest-qt is not installed")
pytestmark = pytest.mark.skipif(  # Qt would end the whole test run
    sys.platform == "linux" and not os.environ.get("DISPLAY"), reason="no display: use xvfb-run"
)


@pytest.fixture
def viewer(make_napari_viewer, plugin):
    viewer = make_napari_viewer(show=True)
    plugin()
    return viewer


@pytest.fixture
def panel(viewer):
    return viewer.window.add_plugin_dock_widget("unpaired", "Measure motion")[1]


@pytest.fixture
def run(panel, qtbot):
    """`run(job, field=text)` presses Run, waits, and gives the panel's text."""

    def press(job=None, **fields):
        if job is not None:
            panel.job.setCurrentIndex(panel.job.findData(job))
            for name, text in fields.items():
                panel.fields[name].setText(text)
            panel.run_button.click()
        qtbot.waitUntil(lambda: not panel.is_running, timeout=600_000)
        return panel.text.toPlainText()

    return press


def coloured(viewer):
    """The share of the canvas that is not grey."""
    return (np.ptp(viewer.screenshot(flash=False)[..., :3], axis=2) > 20).mean()


def test_the_sample_goes_from_image_to_tracks(viewer, panel, run, tmp_path):
    [image] = viewer.open_sample("unpaired", "eddies")
    assert coloured(viewer) == 0
    assert "µm/s" in run("flow")
    kinds = {type(layer).__name__ for layer in viewer.layers[1:]}
    assert kinds == {"Points", "Image", "Vectors", "Tracks"}
    tracks, arrows = viewer.layers["eddies tracks"], viewer.layers["eddies steps"]
    np.testing.assert_allclose(tracks.scale, image.scale)
    assert tracks.units == image.units
    truth = Eddies(largest_step=1.0, tracers=400)
    places, steps = tracks.data[:-1, :1:-1], np.diff(tracks.data, axis=0)
    linked = (steps[:, 0] == 0) & (steps[:, 1] == 1)
    misses = np.linalg.norm(steps[:, :1:-1] - 255 * truth.step(places / 255), axis=1)[linked]
    assert linked.sum() > 0.85 * 400 * 19
    assert (misses < 1.5).mean() > 0.97
    assert tracks.features["probability"].between(0, 1).all()
    true_steps = 255 * truth.step(arrows.data[:, 0, :-3:-1] / 255)
    assert np.median(np.abs(arrows.data[:, 1, :-3:-1] - true_steps)) < 0.1
    assert coloured(viewer) > 0.05
    assert [panel.layer.itemText(i) for i in range(panel.layer.count())] == [
        "eddies",
        "eddies spots",
    ]
    panel.save_report(tmp_path / "absent" / "report.html")
    assert "µm/s" in run()
    assert "No such file" in panel.stage.text()
    panel.save_report(tmp_path / "report.html")
    run()
    assert "µm/s" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.fixture
def held(viewer, panel, qtbot):
    """A job that waits while it reads its image. Setting the event lets it go on."""
    reading, release = threading.Event(), threading.Event()

    class Slow(np.ndarray):
        def __getitem__(self, key):
            if threading.current_thread() is not threading.main_thread():
                reading.set()
                release.wait(60)
            return np.asarray(self)[key]

    [image] = viewer.open_sample("unpaired", "eddies")
    image.data = image.data[:3].view(Slow)
    panel.run_button.click()
    qtbot.waitUntil(reading.is_set, timeout=60_000)
    return release


def test_a_job_runs_beside_the_main_thread_and_can_be_cancelled(viewer, panel, run, held):
    assert (panel.bar.isVisible(), panel.run_button.isEnabled()) == (True, False)
    panel.cancel_button.click()
    held.set()
    run()
    assert (panel.stage.text(), len(viewer.layers), panel.outcome) == ("Cancelled.", 1, None)
    assert "spots were found in 3 frames" in run("locate")


def test_closing_the_panel_ends_its_job(viewer, panel, held, qtbot):
    worker = panel._worker
    with qtbot.waitSignal(panel.destroyed):
        viewer.window.remove_dock_widget(panel)
        panel.deleteLater()
    with qtbot.waitSignal(worker.finished, timeout=60_000):
        held.set()
    viewer.add_points([[1, 2]])
    assert len(viewer.layers) == 2


def test_errors_name_the_cause_as_text(viewer, panel, run):
    assert "no layer" in run("flow")
    layer = viewer.add_points(np.random.default_rng(0).uniform(0, 9, (30, 3)), name="cells")
    layer.name = "<b>cells</b>"
    assert panel.layer.currentText() == "<b>cells</b>"
    assert "first axis of <b>cells</b> does not hold whole frame numbers" in run("flow")
    assert "“Lag” is 'two'" in run("flow", lag="two")
    assert "same layer" in run("coloc")
    viewer.layers.clear()
    viewer.add_image(np.random.default_rng(0).normal(size=(3, 64, 64)))
    assert "“Spot diameter” = " in run("locate")
    assert not panel.save_button.isEnabled()
