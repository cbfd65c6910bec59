"""Particles that leave, enter or go undetected, and ghosts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Vector
from unpaired.flow.movie import Links, Movie
from unpaired.flow.pairing.forecast import Forecast
from unpaired.flow.pairing.posterior import Odds
from unpaired.flow.pairing.zones import Zones

_POINTS_A_ZONE = 100
_OVER_RELAXATION = 0.7  # of a step of EM, taken again; any below 1 still converges
_LEAST_PRIOR = 10.0  # points at the mean rate that are added to every part
_RAREST = 1e-3  # no point is more certain than this of having a partner, or none
_LEAST_AT_A_WALL = 20  # sources expected to leave, before an edge can count as a wall
_AT_AN_EDGE = (0.4, 0.85)  # chances of staying in view, at which a wall makes a clear difference
_CARRIED_OUT = 0.02  # the same where the mean flow leaves the field, which no wall allows


class Turnover(NamedTuple):
    """The chances of having a partner.

    Attributes:
        seen: each source's chance of being seen again, if it stays in the field.
        new: each target's chance of having no source.
        walls: for each axis, whether its ends turn particles back.
    """

    seen: Vector
    new: Vector
    walls: Vector

    @classmethod
    def guess(cls, movie: Movie, complete: bool = False) -> "Turnover":
        """Before anything is linked. If `complete`, every point is taken to have a partner."""
        rate = _RAREST if complete else 0.2
        seen, new = np.full(len(movie.sources), 1 - rate), np.full(len(movie.targets), rate)
        return cls(seen, new, np.zeros(movie.dimension, bool))

    def averaged(self, movie: Movie) -> "Turnover":
        """The mean rates, for every point of a movie."""
        seen = np.full(len(movie.sources), self.seen.mean())
        return Turnover(seen, np.full(len(movie.targets), self.new.mean()), self.walls)

    def odds(self, zones: Zones, staying: Vector) -> Odds:
        """The factors of the likelihood, given each axis's chance that a free step stays inside."""
        turned_back = np.maximum(staying[self.walls], 0.5).prod(axis=0)
        lost = 1 - self.seen * staying[~self.walls].prod(axis=0)
        return Odds(self.seen / turned_back, lost, zones.density, self.new)


def chance_of_staying(movie: Movie, forecasts: Sequence[Forecast]) -> Vector:
    """For each axis and source, the chance that a free step stays between that axis's ends."""
    total = sum(forecast.shares for forecast in forecasts)
    each = (f.shares * f.staying(movie.sources, movie.extent) for f in forecasts)
    return sum(each) / np.maximum(total, 1e-300)


def fit_turnover(
    movie: Movie, zones: Zones, links: Links, staying: Vector, asked: Vector
) -> Turnover:
    """The rates by zone and by frame. Only the sources that were `asked` for a link count."""
    linked = np.bincount(links.sources, links.probabilities, len(movie.sources))
    found = np.bincount(links.targets, links.probabilities, len(movie.targets))
    inside = staying.prod(axis=0) * asked
    rate = linked @ inside / max(inside @ inside, 1e-300)
    walls = np.zeros(movie.dimension, bool)
    for axis, chances in enumerate(staying):
        near = np.flatnonzero((chances > _AT_AN_EDGE[0]) & (chances < _AT_AN_EDGE[1]) & asked)
        flows_out = np.count_nonzero((chances < _CARRIED_OUT) & asked) > len(near) / 2
        if (1 - chances[near]).sum() > _LEAST_AT_A_WALL and not flows_out:
            if_open = rate * inside[near]
            walls[axis] = linked[near].sum() > (if_open + if_open / chances[near]).sum() / 2
    depth = int(np.clip(np.log2(len(linked) / _POINTS_A_ZONE), 0, zones.depth))
    exposure = staying[~walls].prod(axis=0) * asked
    seen = shrunk_rates([zones.of_sources(depth), movie.source_batches], linked, exposure)
    parts = [zones.of_targets(depth), movie.target_batches]
    kept = shrunk_rates(parts, found, np.full(len(found), asked.mean()))
    return Turnover(seen, 1 - kept, walls)


def over_relaxed(before: Turnover, after: Turnover) -> Turnover:
    """Go further the way that the overall rates went, because EM moves them slowly."""

    def further(old: Vector, new: Vector) -> Vector:
        ratio = (
            new.mean() * (1 - old.mean()) / (old.mean() * (1 - new.mean()))
        ) ** _OVER_RELAXATION
        return np.clip(ratio * new / (1 + (ratio - 1) * new), _RAREST, 1 - _RAREST)

    return Turnover(further(before.seen, after.seen), further(before.new, after.new), after.walls)


def shrunk_rates(divisions: list[Indices], successes: Vector, trials: Vector) -> Vector:
    """Each point's rate of success, from the odds ratio of its part in each division.

    The parts' rates are shrunk to the mean as far as chance explains their differences.
    """
    mean = float(np.clip((successes.sum() + 0.5) / (trials.sum() + 1), _RAREST, 1 - _RAREST))
    odds = np.full(len(trials), mean / (1 - mean))
    for parts in divisions:
        wins, counts = np.bincount(parts, successes), np.bincount(parts, trials)
        scatter = ((wins - mean * counts) ** 2).sum() / (mean * (1 - mean)) - counts.sum()
        prior = max((counts @ counts + 1) / max(scatter, 1e-9), _LEAST_PRIOR)
        rates = np.clip((wins + prior * mean) / (counts + prior), _RAREST, 1 - _RAREST)
        odds *= (rates / (1 - rates) * (1 - mean) / mean)[parts]
    return np.clip(odds / (1 + odds), _RAREST, 1 - _RAREST)
