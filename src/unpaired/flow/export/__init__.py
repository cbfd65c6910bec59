"""Files that other programs open: GEFF, TrackMate XML and CF NetCDF."""
