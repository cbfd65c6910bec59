"""Every point of a movie once, and the chains of links through them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.data.runs import offsets_of, owners
from unpaired.flow.movie import Movie
from unpaired.flow.pairing.zones import Zones


class Joins(NamedTuple):
    """Pairs of detections that may be one particle, `spans` lags apart. A link has the span 1."""

    earlier: Indices
    later: Indices
    spans: Indices
    weights: Vector

    def take(self, chosen: Indices) -> "Joins":
        """Some of them, by index or by mask."""
        return Joins(*(array[chosen] for array in self))

    @classmethod
    def together(cls, *parts: "Joins") -> "Joins":
        """All of them, in order."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Detections:
    """A movie's targets, and then those of its sources that are no target.

    Attributes:
        offsets: where each snapshot, one frame of one group, begins.
        frames, groups: of each snapshot.
        of_sources: the detection that each of the movie's sources is.
    """

    movie: Movie
    lag: int
    places: Matrix
    offsets: Indices
    frames: Indices
    groups: Indices
    of_sources: Indices

    @classmethod
    def of(cls, movie: Movie) -> "Detections":
        """Independent batches count as one lag apart."""
        lag, fresh = movie.lag or 1, movie.arrivals < 0
        sizes = np.bincount(movie.source_batches[fresh], minlength=len(movie.frames))
        return cls(
            movie,
            lag,
            np.concatenate([movie.targets, movie.sources[fresh]]),
            offsets_of(np.r_[np.diff(movie.target_offsets), sizes[sizes > 0]]),
            np.r_[movie.frames + lag, movie.frames[sizes > 0]],
            np.r_[movie.groups, movie.groups[sizes > 0]],
            np.where(fresh, len(movie.targets) + np.cumsum(fresh) - 1, movie.arrivals),
        )

    def __len__(self) -> int:
        return len(self.places)

    def values(self, of_sources: Matrix, of_targets: Matrix) -> Matrix:
        """Each detection's value, given those of the movie's sources and targets."""
        return np.concatenate([of_targets, of_sources[self.movie.arrivals < 0]])

    @property
    def is_sequence(self) -> bool:
        """Whether the snapshots form movies of over two frames, and not just separate pairs."""
        several = len(self.frames) > 2 * len(np.unique(self.groups))
        distinct = len(np.unique(self._keys)) == len(self._keys)
        return self.movie.lag is not None and several and distinct

    @cached_property
    def as_sources(self) -> Indices:
        """The source of the movie that each detection is, or −1."""
        sources = np.full(len(self), -1)
        sources[self.of_sources] = np.arange(len(self.of_sources))
        return sources

    @cached_property
    def snapshots(self) -> Indices:
        """The snapshot of each detection."""
        return owners(np.diff(self.offsets))

    @cached_property
    def times(self) -> Vector:
        """The frame of each detection, counted from the movie's first."""
        return self.frames[self.snapshots].astype(np.float64)

    @cached_property
    def zones(self) -> Zones:
        """Zones of the field, in which the detections count as targets."""
        places, offsets = self.places, self.offsets
        return Zones(
            replace(self.movie, sources=places[:0], targets=places, target_offsets=offsets)
        )

    @cached_property
    def waits(self) -> tuple[Vector, Vector]:
        """For each snapshot, the lags since the last of its group and until the next, or ∞."""
        order = np.lexsort((self.frames, self.frames % self.lag, self.groups))
        lags, rest = np.divmod(np.diff(self.frames[order]), self.lag)
        lags = np.where((np.diff(self.groups[order]) == 0) & (rest == 0), lags, np.inf)
        back = np.argsort(order)
        return np.r_[np.inf, lags][back], np.r_[lags, np.inf][back]

    def after(self, span: int) -> Indices:
        """For each snapshot, the one of its group that is `span` lags later, or −1."""
        order, wanted = np.argsort(self._keys), self._keys + span * self.lag
        found = order[np.searchsorted(self._keys[order], wanted).clip(max=len(order) - 1)]
        inside = self.frames + span * self.lag <= self.frames.max()
        return np.where(inside & (self._keys[found] == wanted), found, -1)

    @cached_property
    def _keys(self) -> Indices:
        return self.groups.astype(np.int64) * (self.frames.max() + 1) + self.frames


class Chains(NamedTuple):
    """For each detection, the one that a link leads from and the one it leads to, or −1."""

    previous: Indices
    following: Indices

    @classmethod
    def of(cls, links: Joins, count: int) -> "Chains":
        """From one-to-one links among `count` detections."""
        previous, following = np.full((2, count), -1)
        previous[links.later], following[links.earlier] = links.earlier, links.later
        return cls(previous, following)

    def behind(self, points: Indices, depth: int) -> "PathSteps":
        """The last steps to these points, latest first."""
        path = _walk(self.previous, points, depth + 1)
        return PathSteps(path[:, 1:], path[:, :-1])

    def ahead(self, points: Indices, depth: int) -> "PathSteps":
        """The next steps from these points."""
        path = _walk(self.following, points, depth + 1)
        return PathSteps(path[:, :-1], path[:, 1:])


class PathSteps(NamedTuple):
    """The detections at which steps begin and end, (n, depth). A step with a −1 does not exist."""

    origins: Indices
    destinations: Indices


def _walk(neighbour: Indices, points: Indices, length: int) -> Indices:
    path = [points]
    while len(path) < length:
        path.append(np.where(path[-1] >= 0, neighbour[path[-1]], -1))
    return np.column_stack(path)
