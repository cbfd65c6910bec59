"""Image files into frames, and frames into spots."""
