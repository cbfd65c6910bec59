"""Coordinates that were rounded more coarsely than steps scatter."""

from dataclasses import replace

import numpy as np

from unpaired.flow.law.estimation import LawFit
from unpaired.flow.movie import Movie
from unpaired.geometry.grids import dithered, grid_cells

ROUNDED = (
    "the coordinates are rounded more coarsely than the steps scatter, so each point was moved at "
    "random within its pixel. That keeps the mean step, and adds up to a third of a pixel's area "
    "to the variance. Locate the points to a fraction of a pixel if you can."
)


def unrounded(fit: LawFit) -> Movie | None:
    """The movie spread over its pixels, if a stream has narrowed onto one whole-pixel step."""
    movie, rng = fit.movie, np.random.default_rng(0)
    pixels = grid_cells(movie.sources)
    if not pixels.any():
        return None
    some = slice(None, None, len(movie.sources) // 5000 + 1)
    widths = [np.median(own.forecast.deviations()[some], axis=0) for own in fit.fits]
    if (np.min(widths, axis=0) >= pixels / 4).all():
        return None
    sources, targets = (
        movie.extent.fold(dithered(side, pixels, rng)) for side in (movie.sources, movie.targets)
    )
    again = movie.arrivals >= 0
    sources[again] = targets[movie.arrivals[again]]
    return replace(movie, sources=sources, targets=targets)
