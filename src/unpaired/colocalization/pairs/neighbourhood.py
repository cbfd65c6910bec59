"""The steps about a typical source, and the two tests of a window of them.

A window is a ball or a thin ring of steps from one channel to the other. It shows pairing only if
it passes two binomial tests: it holds more pairs than its surroundings predict, and a larger share
of the pairs than the same window holds within each channel. Shared structure fails the second.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, rel_entr

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import Cloud, lengths_of, possible_pairs
from unpaired.colocalization.pairs.chance import OwnDistances
from unpaired.colocalization.pairs.registration import Registration, warped

MOST_SOURCES = 40_000
"""How many sources are tested. More would only take time."""

_NEIGHBOURS = 10  # within which chance is measured
_FEW = 5  # pairs, whose log is too noisy to compare the channels by


@dataclass(frozen=True, eq=False)
class Sides:
    """The two clouds to pair. The sparser is the source.

    Attributes:
        once: for each side, points that are independent draws: one for each molecule.
        cores: for each side, the distance within which its points were merged.
        elsewhen: the targets in other frames or images, the control if a batch holds too few.
        known: a registration that other data have shown, if any.
    """

    sources: Cloud
    targets: Cloud
    once: tuple[Indices, Indices]
    cores: tuple[float, float]
    elsewhen: Cloud
    known: Registration | None = None


class Neighbourhood:
    """What chance gives about a point, in a metric that stretches each axis by `scales`."""

    def __init__(self, sides: Sides, scales: Vector):
        self.scales = scales
        self.sources, self.targets = sides.sources.scaled(scales), sides.targets.scaled(scales)
        clouds = self.sources, self.targets
        chosen = [
            once[cloud.take(once).sample(MOST_SOURCES)]
            for cloud, once in zip(clouds, sides.once, strict=True)
        ]
        self.tested = self.sources.take(chosen[0])
        self.radius = self.targets.radius_holding(_NEIGHBOURS, self.tested)
        # Where both channels hold only a few points to a cell, it must not span the next cell.
        own = max(cloud.radius_holding(4, cloud) for cloud in clouds)
        self.radius = min(self.radius, _NEIGHBOURS / 3 * own)
        self.own = [
            OwnDistances.of(cloud, some, self.radius, core)
            for cloud, some, core in zip(clouds, chosen, sides.cores, strict=True)
        ]
        company = possible_pairs(self.targets, self.targets) / len(self.targets) - 1
        if company < 2 and np.ptp(self.targets.batches) > 0:
            elsewhen = sides.elsewhen.scaled(scales)
            self.own = [OwnDistances.of(self.sources, chosen[0], self.radius, 0.0, elsewhen)]

    def steps(self, about: Registration) -> Matrix:
        """Where the steps of the tested sources end, from a registration."""
        centre = about.offset * self.scales
        return (
            warped(self.tested, about.warp).pairs(self.targets, self.radius, centre).steps - centre
        )

    def lengths(self, about: Registration) -> Vector:
        """The lengths of `steps`, sorted."""
        return np.sort(lengths_of(self.steps(about)))

    def _volumes(self, radii: Any, growth: Any) -> Any:
        """How an even spread fills balls. In a slab it grows as in a plane, once they are wider."""
        if len(self.scales) < 3:
            return radii**growth
        thickness = 2.7 * self.targets.points[:: len(self.targets) // 1000 + 1, 2].std()
        return radii**growth / np.hypot(radii, thickness) ** np.maximum(growth - 2, 0)

    def surprises(self, lengths: Vector, low: Any, high: Any, fitted: Any = 0) -> tuple[Any, Any]:
        """−log p for windows of sorted step lengths: against their surroundings, and structure.

        `fitted` pairs do not count, since the registration was moved to fit them.
        """
        growth = np.full(np.shape(high), float(len(self.scales)))
        for own in self.own:
            growth = np.where(high <= own.core, np.minimum(growth, own.dimension), growth)
        inner = np.maximum(low - 1.5 * (high - low), 0)
        outer = np.minimum(high + 2 * (high - low), self.radius)
        count, around = between(lengths, low, high), between(lengths, inner, outer)
        rest = between(lengths, 0, self.radius) - count

        def both(growth: Any, owns: list[Vector]) -> Any:
            balls = self._volumes(np.array(np.broadcast_arrays(inner, low, high, outer)), growth)
            share = (balls[2] - balls[1]) / (balls[3] - balls[0])
            alike = np.array([between(own, low, high) for own in owns])
            others = np.array([len(own) - n for own, n in zip(owns, alike, strict=True)])
            smooth = _at_least(count - fitted, around - count, share)
            return np.array([smooth, _beyond_structure(count - fitted, rest, alike, others)])

        found = both(growth, [own.at_most for own in self.own])
        if np.any(cored := high <= max(own.core for own in self.own)):
            # A core's trend is unsure. But no structure makes steps crowd more than a line does.
            lined = both(1, [own.filled for own in self.own])
            found = np.where(cored & (lined.min(axis=0) > found.min(axis=0)), lined, found)
        return found[0], found[1]


def between(lengths: Vector, low: Any, high: Any) -> Any:
    """How many of some sorted lengths lie in each window."""
    return np.searchsorted(lengths, high) - np.searchsorted(lengths, low)


def _at_least(count: Any, others: Any, share: Any) -> Any:
    """−log of the binomial chance of `count` or more, out of `count + others`.

    Where that chance underflows, Chernoff's bound stands in.
    """
    count = np.maximum(count, 1e-9)
    exact, total = betainc(count, others + 1, share), count + others
    bound = rel_entr(count, total * share) + rel_entr(others, total * (1 - share))
    return np.where(exact > 1e-280, -np.log(np.maximum(exact, 1e-280)), bound)


def _beyond_structure(count: Any, rest: Any, alike: Any, others: Any) -> Any:
    """−log p that `count` to `rest` is higher odds than the channels' own `alike` to `others`.

    The geometric mean of their odds bounds what structure can give. It is as noisy as the sparser
    channel, so where the two agree, their pooled odds may serve.
    """
    pooled = _outnumbers(count, rest, alike.sum(axis=0), others.sum(axis=0))
    if len(alike) == 1:
        return pooled
    few = alike.min(axis=0) < _FEW
    padded = alike + few
    variance, odds = (1 / padded).sum(axis=0), padded / np.maximum(others, 1e-9)
    mean = _outnumbers(count, rest, 4 / variance, 4 / variance / np.sqrt(odds.prod(axis=0)))
    agree = few | (others.min(axis=0) == 0) | (np.log(odds[0] / odds[1]) ** 2 < 2 * variance)
    return np.where(agree, np.maximum(pooled, mean), mean)


def _outnumbers(count: Any, rest: Any, own: Any, others: Any) -> Any:
    """−log p that `count` to `rest` is higher odds than `own` to `others`, all being counts."""
    spread = 1 + (np.maximum(count, 0) + own) / (rest + others + 1)
    return _at_least(count / spread, own / spread, (rest + 1) / (rest + others + 2))
