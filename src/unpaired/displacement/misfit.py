"""Moved to `unpaired.inference`."""

# ruff: noqa: F401
from unpaired.inference.misfit import Contrasts, Misfit, find_misfit, smooth_patterns, stretches
from unpaired.inference.patches import totals_by
