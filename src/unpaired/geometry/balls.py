"""The volumes of balls."""

from typing import Any

import numpy as np


def ball_volumes(radii: Any, dimension: int) -> Any:
    """The length, area or volume within each radius. In no dimensions it is 1."""
    return (1.0, 2.0, np.pi, 4 * np.pi / 3)[dimension] * radii**dimension
