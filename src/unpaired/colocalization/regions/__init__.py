"""The user's own regions: masks and outlines."""
