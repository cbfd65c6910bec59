"""The local law's pairings, as a start for the transfer operator."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unpaired._errors import InputError
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches
from unpaired.flow.chart import chart_batches
from unpaired.flow.law.estimation import LawFit
from unpaired.flow.law.search import estimate_law
from unpaired.flow.law.turnover import chance_of_staying
from unpaired.flow.motion import Motion
from unpaired.flow.movie import Movie
from unpaired.flow.pairing.posterior import LinkPosterior, pair_up
from unpaired.flow.pairing.zones import Zones
from unpaired.geometry.spaces import Space, Sphere

_ENOUGH = 2500  # sources to learn a steady law from
_LARGE_FRAME = 400  # sources; in such frames the law may also change in time


class LocalPairs(NamedTuple):
    """Probable pairs, by their rows among the sources and the targets, in order of source."""

    sources: Indices
    targets: Indices
    probabilities: Vector
    motion: Motion

    def mean_steps(self, points: Matrix) -> Matrix:
        """The mean change of each coordinate over one lag, averaged over time."""
        chart = self.motion.chart
        flat = chart.flatten(points)
        steps = self.motion.step(flat, None)
        if not isinstance(chart.space, Sphere):
            return steps
        return (chart.restore(flat + steps) - points + 180) % 360 - 180


def local_pairs(batches: Batches, space: Space) -> LocalPairs | None:
    """A quick fit of the local law. None if it finds no motion, or does not suit the space."""
    try:
        chart, flat = chart_batches(batches, space)
    except InputError:
        return None
    movie, sources, targets = Movie.of(flat, chart.extent)
    sample, count = movie, len(movie.sources)
    if count < _LARGE_FRAME * len(batches):
        spread = np.arange(0, len(batches), max(count // _ENOUGH, 1))
        sample = replace(movie.recombine(spread, spread)[0], frames=0 * spread)
    found = estimate_law(sample, rough=True)
    if found is None:
        return None
    estimate = found[0]
    links = _pair_all(estimate, movie).links if len(sample.sources) < count else estimate.links
    links = links.take(np.argsort(sources[links.sources], kind="stable"))
    sources, targets = sources[links.sources], targets[links.targets]
    streams, frames = tuple(fit.stream for fit in estimate.fits), np.unique(movie.frames)
    motion = Motion(chart, streams, frames, batches.lag or 1, estimate.turnover.walls, 0.0)
    return LocalPairs(sources, targets, links.probabilities, motion)


def _pair_all(estimate: LawFit, movie: Movie) -> LinkPosterior:
    """Pair a whole movie under the law of a part."""
    forecasts = [fit.stream.forecast(movie.sources, movie.times) for fit in estimate.fits]
    total = sum(forecast.shares for forecast in forecasts)
    forecasts = [forecast._replace(shares=forecast.shares / total) for forecast in forecasts]
    odds = estimate.turnover.averaged(movie).odds(Zones(movie), chance_of_staying(movie, forecasts))
    return pair_up(movie, forecasts, odds)
