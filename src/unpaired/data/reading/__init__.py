"""Reading users' files of points."""

from unpaired.data.reading.reader import read_points
from unpaired.data.reading.table import PointTable

__all__ = ["PointTable", "read_points"]
