"""Moved to `flow.tracking.scoring`."""

from unpaired.flow.tracking.scoring import score_links

__all__ = ["score_links"]
