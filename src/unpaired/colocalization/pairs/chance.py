"""How close points come by chance, in whatever region they occupy.

Two independent channels that fill the same cells, rings or filaments lie as close to each other as
each lies to itself. So the distances within a channel show the region's shape at every scale, and
no outline or bandwidth is needed. Only very short distances are missing from them, since close
molecules of one colour are merged or not resolved. That core is filled in from just outside it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import Cloud, lengths_of
from unpaired.geometry.balls import ball_volumes

_CORE_LEVEL = 1e-3  # for each of some twenty radii
_CORE_DEPTH = 0.6  # a core holds under this share of the pairs expected; a shape may dip less
_SOFT_EDGE = 1.3  # exclusion fades out beyond the radius where it is clearest
_THICK = 0.3  # of a core; the errors that make a core also blur any line by about this much
_FEWEST_TRIPLES = 60
_INNERMOST = 20  # pairs; the profile is level within their radius
_ENOUGH = 200  # pairs for a channel to count in full
_PENALTIES = 10.0 ** np.arange(1, 7)


@dataclass(frozen=True, eq=False)
class OwnDistances:
    """The distances within one channel, up to a radius.

    Attributes:
        filled: the distances, sorted, with each pair once and the core filled in.
        at_most: the same, with as full a core as the noise of its trend allows.
        weights: for each of `filled`, one over the `crowding` of its source.
        core: the distance below which pairs are missing.
        dimension: how the count of pairs grows with distance just outside the core, at least.
        missing: the pairs that merging took, for each point. It spares the outer third of a core,
            so one that is quite empty is the molecules' own spacing.
    """

    filled: Vector
    at_most: Vector
    weights: Vector
    core: float
    dimension: float
    missing: float = 0.0

    @classmethod
    def of(
        cls, cloud: Cloud, chosen: Indices, radius: float, core: float, others: Cloud | None = None
    ) -> "OwnDistances":
        """From the `chosen` points to the rest, or to `others`. `core` is what is known of it."""
        sources, targets, steps = cloud.take(chosen).pairs(others or cloud, radius)
        lengths, dimension = lengths_of(steps), steps.shape[1]
        weights = (
            1 / crowding(np.bincount(sources, minlength=len(chosen)) - (others is None))[sources]
        )
        kept = np.flatnonzero(lengths >= 0)
        if others is None:
            kept = np.flatnonzero(_one_way(chosen[sources], targets))
        kept = kept[np.argsort(lengths[kept])]
        seen, weights = lengths[kept], weights[kept]
        spared = int(np.searchsorted(seen, core))
        core = min(max(core, _find_core(seen, radius, dimension)), radius / 2)
        if core == 0:
            return cls(seen, seen, weights, 0.0, dimension)
        ratio, (inside, near, far) = _shells(seen, core, radius)
        ring = (lengths > core) & (lengths < ratio**2 * core)
        angles = _growth_by_angles(sources[ring], steps[ring] / lengths[ring, None])
        if angles is not None and dimension == 2:  # the share on a line, as it is in the near shell
            lined = np.sqrt(2 - angles) * (near + far) / (1 + ratio) / max(near, 1)
            angles = _growth(1e3, 1e3 * (lined * ratio + (1 - lined) * ratio**2), ratio, 2)
        # Among packed points, such as a lattice, counts grow in jumps and only angles tell.
        plain = _growth(near, far, ratio, dimension)
        packed = near / (ratio**plain - 1) > 0.5 * len(seen) * len(chosen) / max(len(lengths), 1)

        def growth_within(errors: float) -> float:
            """A core that looked emptier than it is would pass for pairing."""
            ends = near + errors * np.sqrt(near), max(far - errors * np.sqrt(far), 0)
            growth = _growth(*ends, ratio, dimension)
            return growth if angles is None else angles if packed else min(growth, angles)

        least = growth_within(1)
        likely = (growth_within(0) + (angles or growth_within(0))) / 2
        made, most = (
            _missing(seen, core, near, ratio, *trend) for trend in ((likely, _THICK), (least, 0))
        )
        filled, typical = np.r_[made, seen], weights[inside : inside + near].sum() / max(near, 1)
        order, weights = (
            np.argsort(filled, kind="stable"),
            np.r_[np.full(len(made), typical), weights],
        )
        return cls(
            filled[order],
            np.sort(np.r_[most, seen]),
            weights[order],
            core,
            least,
            min(len(made), 3 * spared) / len(chosen),
        )


def _missing(
    seen: Vector, core: float, near: int, ratio: float, growth: float, thick: float
) -> Vector:
    """The lengths that top up each shell of a core to the trend outside it.

    A `growth` of 1.5 is taken for lines within a plane, so the lines dominate further in, down to
    their own width, which is a share `thick` of the core.
    """
    powers, radii = np.floor(growth) + np.array([[0], [1]]), np.linspace(0, 1, 50)
    upper = (ratio**growth - ratio ** powers[0, 0]) / np.diff(ratio ** powers[:, 0])[0]
    counts = radii**powers / (ratio**powers - 1)
    counts[0] *= radii / np.hypot(radii, thick + 1e-9)
    due = near * np.array([1 - upper, upper]) @ counts
    marks = np.linspace(0, due[-1], int(np.clip(due[-1] / _INNERMOST, 1, 12)) + 1)
    held = np.diff(np.searchsorted(seen, core * np.interp(marks, due, radii)))
    lacking = np.cumsum(np.r_[0, np.maximum(np.diff(marks) - held, 0)])
    ranks = np.interp(np.arange(round(lacking[-1])) + 0.499, lacking, marks)
    return core * np.interp(ranks, due, radii)


def crowding(neighbours: Indices, paired: float = 0.0) -> Vector:
    """The chance neighbours to expect about each point, given that it has one more than those.

    Counts are Poisson about a local mean with a gamma prior, whose moments come from the counts.
    So an even sample gives all points the same value, and an uneven one each point its own.
    """
    mean = max(neighbours.mean() - paired, neighbours.mean() / 4, 1e-9)
    trust = np.clip(1 - mean / max(neighbours.var() - paired * (1 - paired), 1e-9), 0, 1)
    return np.maximum((1 - trust) * mean + trust * (neighbours - 1), min(mean, 1.0))


def local_levels(own: Indices, seen: Vector, due: Vector) -> Vector:
    """For each source, a factor on its chance neighbours, by its count of `own` close neighbours.

    A source outside the clusters has fewer than the profile says, and one inside them more. `seen`
    and `due` count the targets just beyond the partners. An excess over all that is due may be
    further partners, so it raises nothing.
    """
    classes = np.rint(1.5 * np.log2(1 + own)).astype(np.int64)
    seen, due = np.bincount(classes, seen), np.bincount(classes, due)
    due *= max(seen.sum() / due.sum(), 1)
    # Each ratio is drawn towards 1, as far as the classes differ only by their Poisson noise.
    spread = max(np.sum((seen - due) ** 2 / (due + 1)) - 2 * np.count_nonzero(due), 0) / due.sum()
    return ((1 + spread * seen) / (1 + spread * due))[classes]


def _one_way(first: Indices, second: Indices) -> Vector:
    """Picks one of the two orders of each pair, without favouring any points."""
    return ((first < second) == ((first + second) % 2 == 0)) & (first != second)


def _shells(lengths: Vector, core: float, radius: float) -> tuple[float, Indices]:
    """The ratio of the radii of two shells outside a core, and the counts in all three."""
    ratio = min(2.0, np.sqrt(radius / core))
    return ratio, np.diff(np.searchsorted(lengths, core * ratio ** np.arange(3)), prepend=0)


def _growth(near: float, far: float, ratio: float, dimension: int) -> float:
    return float(np.clip(np.log((far + 0.5) / (near + 0.5)) / np.log(ratio), 1, dimension))


def _growth_by_angles(sources: Indices, directions: Matrix) -> float | None:
    """1 if a point's neighbours line up, and the full dimension if they lie all round it."""
    dimension, counts = directions.shape[1], np.bincount(sources)
    if dimension == 1 or (triples := counts @ (counts - 1)) < _FEWEST_TRIPLES:
        return None
    moments = [np.bincount(sources, u * v) for u in directions.T for v in directions.T]
    squared_cosine = (np.square(moments).sum() - counts.sum()) / triples
    return float(np.clip(dimension + 1 - dimension * squared_cosine, 1, dimension))


def _find_core(lengths: Vector, radius: float, dimension: int) -> float:
    """The radius within which pairs fall most clearly short of the trend outside, or 0."""
    best, most = 0.0, _CORE_LEVEL
    for core in radius / 2 / 1.25 ** np.arange(24):
        ratio, (inside, near, far) = _shells(lengths, core, radius)
        growth = _growth(max(near - 2 * np.sqrt(near), 0), far + 2 * np.sqrt(far), ratio, dimension)
        share = _CORE_DEPTH / (_CORE_DEPTH + ratio**growth - 1)
        hollow = inside * (ratio**dimension - 1) < near
        if hollow and (p_value := bdtr(inside, inside + near, share)) < most:
            best, most = core, p_value
    return _SOFT_EDGE * best


class ChanceProfile(NamedTuple):
    """The probability density of the step to a chance neighbour, by its length."""

    radii: Vector
    densities: Vector
    lengths: Vector  # of the pairs that it rests on, sorted
    dimension: int

    def at(self, lengths: Vector) -> Vector:
        """The density at some lengths."""
        logs = np.log(np.maximum(lengths, self.radii[0]))
        return np.exp(np.interp(logs, np.log(self.radii), np.log(self.densities)))

    def masses(self, edges: Vector) -> Vector:
        """The chance of a length between each two edges."""
        fine = np.linspace(edges[:-1], edges[1:], 21)
        volumes = np.diff(ball_volumes(fine, self.dimension), axis=0)
        return (self.at((fine[1:] + fine[:-1]) / 2) * volumes).sum(axis=0)

    def levelled(self, densities: Vector, levels: Vector, ring: Vector) -> Vector:
        """Some densities, for sources whose `ring` holds a multiple of what is due.

        Where it holds less, the clusters are what is missing, so the profile is also flatter.
        """
        mean = self.masses(ring)[0] / np.diff(ball_volumes(ring, self.dimension))[0]
        even = min(self.densities[-1], 0.5 * mean)
        peaked = np.clip((levels * mean - even) / (mean - even), 0, levels)
        return levels * mean + peaked * (densities - mean)

    def most_paired(self, lengths: Vector, reach: float, radius: float) -> float:
        """The pairs within `reach`, if none of the channels' own clustering in there is shared.

        It is 0 where that would make no clear difference.
        """
        if reach > radius / 3:
            return 0.0
        ratio, (inside, near, far) = _shells(np.sort(lengths), reach, radius)
        growth = _growth(near + np.sqrt(near), far - np.sqrt(far), ratio, self.dimension)
        smooth = (near + np.sqrt(near) + 1) / (ratio**growth - 1)
        masses = self.masses(np.r_[0, reach, radius])
        assumed = masses[0] / masses[1] * (len(lengths) - inside)
        clear = assumed * (1 - 2 * self.relative_error(reach)) > smooth
        return float(max(inside - smooth, 0) + 2 * np.sqrt(inside + smooth)) * bool(clear)

    def relative_error(self, radius: float) -> float:
        """The standard error of the density's level within a radius, as a share of it."""
        pairs = max(int(np.searchsorted(self.lengths, radius)), _INNERMOST)
        return float(pairs**-0.5)


def chance_profile(spacings: list[OwnDistances], radius: float, dimension: int) -> ChanceProfile:
    """The geometric mean of the channels' own profiles, each smoothed.

    That mean is the most that shared structure can give (Cauchy and Schwarz).
    """
    lengths = np.sort(np.concatenate([spacing.filled for spacing in spacings]))
    edges = radius / 1.25 ** np.arange(60, -1, -1)
    edges = np.r_[0, edges[(np.searchsorted(lengths, edges) >= _INNERMOST) | (edges > radius / 2)]]
    volumes = np.diff(ball_volumes(edges, dimension))
    middles = ((edges[1:] ** dimension + edges[:-1] ** dimension) / 2) ** (1 / dimension)
    logs, votes = [0 * volumes], [1.0]  # an even profile, for where there are no pairs at all
    for spacing in (spacing for spacing in spacings if len(spacing.filled) >= 5):
        counts = np.histogram(
            spacing.filled, edges, weights=spacing.weights / spacing.weights.mean()
        )
        logs.append(_smooth_logs(counts[0], volumes / volumes.sum(), np.log(middles / radius)))
        votes.append(min(len(spacing.filled), _ENOUGH))
    densities = np.exp(np.average(logs, axis=0, weights=votes))
    return ChanceProfile(middles, densities / (densities @ volumes), lengths, dimension)


def _smooth_logs(counts: Vector, volumes: Vector, places: Vector) -> Vector:
    """The log density of Poisson counts, with its bends penalised as Akaike's criterion chooses.

    Against the log of the radius, an even spread and a filament are both straight lines.
    """
    bends = np.diff(np.diff(np.eye(len(counts)), axis=0) / np.diff(places)[:, None], axis=0)
    counts = counts + 0.5 * volumes + 1e-3  # no bin is quite empty
    logs, fits = np.full(len(counts), np.log(counts.sum())), []
    for penalty in _PENALTIES[::-1]:
        stiffness = penalty * bends.T @ bends
        for _ in range(30):
            means = volumes * np.exp(logs)
            inverse = np.linalg.inv(np.diag(means + 1e-6) + stiffness)
            step = inverse @ (counts - means - stiffness @ logs)
            logs = logs + step / max(np.abs(step).max() / 2, 1)
            if np.abs(step).max() < 1e-3:
                break
        fits.append((means.sum() - counts @ logs + inverse.diagonal() @ means, logs))
    return min(fits, key=lambda fit: fit[0])[1]
