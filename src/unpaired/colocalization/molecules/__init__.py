"""From localizations to molecules: repeats, dimers, clusters and cross-talk."""
