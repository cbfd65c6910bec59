from pathlib import Path

import pytest

import unpaired


@pytest.fixture(scope="session", autouse=True)
def plugin():
    """The plugin, registered by hand where the package runs from its source tree."""
    pytest.importorskip("napari", reason="napari is not installed: pip install napari")
    from npe2 import PluginManager, PluginManifest

    manifest = PluginManifest.from_file(Path(unpaired.__file__).with_name("napari") / "napari.yaml")

    def register():
        manager = PluginManager.instance()
        manager.discover()
        if "unpaired" not in manager:
            manager.register(manifest)
        return manager

    register()
    return register


@pytest.fixture
def model():
    """A viewer without a window."""
    from napari.components import ViewerModel

    return ViewerModel()
