"""Snapshots, batches and the files they come from."""
