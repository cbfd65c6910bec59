"""Moved to `unpaired.inference`."""

# ruff: noqa: F401
from unpaired.inference.estimates import (
    Estimates,
    Quantity,
    estimates_as_dict,
    p_text,
    quantities_of,
    quantity,
)
from unpaired.inference.sandwich import LEVEL, margin
