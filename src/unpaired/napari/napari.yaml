name: unpaired
display_name: unpaired
categories: ["Measurement", "Visualization"]
contributions:
  commands:
    - id: unpaired.panel
      title: Measure motion
      python_name: unpaired.napari.widget:JobPanel
    - id: unpaired.read
      title: Open points, tracks or a saved flow
      python_name: unpaired.napari.files:get_reader
    - id: unpaired.write_tracks
      title: Save tracks
      python_name: unpaired.napari.files:write_tracks
    - id: unpaired.eddies
      title: Simulate tracers in eddies
      python_name: unpaired.napari.samples:eddies
    - id: unpaired.molecules
      title: Simulate diffusing molecules
      python_name: unpaired.napari.samples:molecules
    - id: unpaired.colours
      title: Simulate two colours
      python_name: unpaired.napari.samples:colours
  widgets:
    - command: unpaired.panel
      display_name: Measure motion
  menus:
    napari/layers/track:
      - command: unpaired.panel
    napari/layers/measure:
      - command: unpaired.panel
  readers:
    - command: unpaired.read
      accepts_directories: true
      filename_patterns:
        ["*.csv", "*.tsv", "*.txt", "*.csv.gz", "*.xlsx", "*.parquet", "*.xml", "*.geff",
         "*.hdf5", "*.mat", "*.nc", "*.npz", "*particles", "*trajectories"]
  writers:
    - command: unpaired.write_tracks
      display_name: Tracks
      layer_types: ["tracks"]
      filename_extensions: [".csv", ".geff", ".xml"]
  sample_data:
    - key: eddies
      display_name: Tracers in eddies
      command: unpaired.eddies
    - key: molecules
      display_name: Diffusing molecules
      command: unpaired.molecules
    - key: colours
      display_name: Two colours
      command: unpaired.colours
