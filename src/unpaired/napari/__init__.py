"""The napari plugin: layers in, the library's jobs, and layers out. See `napari.yaml`."""
