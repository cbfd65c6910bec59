"""The test against no pairing: a scan of windows over sizes, offsets and warps.

A window's p-value is the larger of its two tests' (an intersection-union test), each with a
Bonferroni correction for the windows that were tried.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.colocalization.clouds import lengths_of
from unpaired.colocalization.pairs.neighbourhood import MOST_SOURCES, Neighbourhood, Sides, between
from unpaired.colocalization.pairs.registration import Registration, can_warp, search_warp
from unpaired.geometry.voting import densest_step
from unpaired.inference.sandwich import LEVEL

_FAR_NEIGHBOURS, _FAR_SOURCES = 80, 1200  # offsets are searched within so many, from so many
_BALLS = 0.5 / 1.6 ** np.arange(18)  # as shares of the neighbourhood's radius
_RINGS = 0.4 / 1.12 ** np.arange(30)  # their outer radii; each spans two of these steps
_USUAL_BALL = _BALLS[2]  # holds 0.4 chance neighbours in a plane; upper limits are for this one
_SQUASHES = (1.0, 1 / 4, 1 / 16)  # of z, which is often far less precise than x and y
_FEWEST_PAIRS = 3  # a window with fewer could not be significant, and counts as no try
_BEYOND_DOUBT = 40  # −log p. A fit that starts from such a window finds any offset by itself
_LONELY = 0.25  # the share of the level that goes to the sources outside clusters
# One over the share of the rest that goes to each kind of window.
_PLAIN, _RING, _OFFSET, _WARP = 2.5, 10.0, 3.0, 6.0
_CENTRED = 0.6  # of the steps within twice a window that lie in it; even ones give a quarter
_ALL_OVER = 0.75  # of the variance of all places, for those of the pairs


class StepWindow(NamedTuple):
    """The steps that end `low` to `high` from a registration, and what they show.

    Attributes:
        surprise: −log p against no pairing, corrected for the search.
        smooth_surprise: that of the first test alone, which shared structure passes too.
    """

    about: Registration
    low: float
    high: float
    surprise: float = 0.0
    smooth_surprise: float = 0.0

    @property
    def rank(self) -> tuple[float, float]:
        """Larger for a more telling window. Of those that show nothing, structure comes first."""
        return max(self.surprise, 0), self.smooth_surprise


class PairEvidence(NamedTuple):
    """The outcome of the test.

    Attributes:
        window: the most telling one.
        doubts: without pairing, the windows in which it is least excluded.
        structure: whether the channels gather in the same places, paired or not.
        reach: the longest offset that was searched.
    """

    p_value: float
    window: StepWindow
    doubts: tuple[StepWindow, ...]
    neighbourhood: Neighbourhood
    structure: bool
    reach: float

    @property
    def found(self) -> bool:
        """Whether there is pairing."""
        return self.p_value <= LEVEL


def find_evidence(sides: Sides) -> PairEvidence:
    """Scan about all sources, and then about the lonely ones.

    In clusters, chance pairs may swamp the partners that stand out clearly between the clusters.
    """
    evidence = _scan(sides, 1 - _LONELY)
    near, about = evidence.neighbourhood, evidence.window.about
    if evidence.found:
        return evidence
    again = evidence
    if lonely := _lonely(sides, near, about):  # the clusters have shown any warp already
        again = _scan(
            replace(lonely, known=about if about.warp.any() else sides.known), _LONELY, False
        )
    # Who is lonely depends on the registration, and only the true one treats both colours alike.
    if again.found and (lonely := _lonely(sides, near, (window := again.window).about)):
        there = Neighbourhood(lonely, again.neighbourhood.scales)
        shared = there.surprises(there.lengths(window.about), window.low, window.high, 1)[1]
        if (p_value := max(again.p_value, _RING / _LONELY * np.exp(-shared))) <= LEVEL:
            return evidence._replace(p_value=float(p_value), window=window, doubts=())
    usual = StepWindow(Registration(np.zeros(len(near.scales))), 0.0, _USUAL_BALL * near.radius)
    return evidence._replace(window=usual)


def _lonely(sides: Sides, near: Neighbourhood, about: Registration) -> Sides | None:
    """The half of each side with fewest neighbours, or None if all have about as many.

    Neighbours of both colours count, so that the choice cannot favour pairs of either kind.
    """
    clouds = about.applied(sides.sources).scaled(near.scales), sides.targets.scaled(near.scales)
    chosen = [
        once[cloud.take(once).sample(MOST_SOURCES)]
        for cloud, once in zip(clouds, sides.once, strict=True)
    ]
    counts = [
        sum(
            np.bincount(cloud.take(some).pairs(other, near.radius / 2).sources, minlength=len(some))
            for other in clouds
        )
        - 1
        for cloud, some in zip(clouds, chosen, strict=True)
    ]
    if np.var(counts[0]) < 3 * np.mean(counts[0]):  # pairs alone double the Poisson variance
        return None
    most = max(np.median(counts[0]), 3)
    once = chosen[0][counts[0] <= most], chosen[1][counts[1] <= most]
    return replace(sides, once=once) if min(map(len, once)) > 2 * _FEWEST_PAIRS else None


def _scan(sides: Sides, share: float, warps: bool = True) -> PairEvidence:
    """The most telling window, for a `share` of the level."""
    dimension = sides.sources.points.shape[1]
    metrics = [np.r_[1, 1, z] for z in _SQUASHES] if dimension == 3 else [np.ones(dimension)]
    scans = [_OffsetScan(Neighbourhood(sides, scales)) for scales in metrics]
    found = [(scan.near, scan.best) for scan in scans]
    if sides.known:
        found += [(scan.near, _best_about(scan.near, sides.known, _PLAIN)) for scan in scans]
    near, best = max(found, key=lambda pair: pair[1].rank)
    if warps and can_warp(sides.sources.field) and not _spans_the_field(near, best):
        about = search_warp(near.tested, near.targets, scans[0].reach, best.about.offset)
        if about is not None:
            about = _with_depth(about, near)
            found += [(scan.near, _best_warped(scan.near, about)) for scan in scans]
    near, best = max(found, key=lambda pair: pair[1].rank)
    p_value = float(np.clip(len(metrics) / share * np.exp(-best.surprise), 1e-300, 1))
    doubts = []
    if p_value > LEVEL:
        near = scans[0].near
        usual = _USUAL_BALL * near.radius  # what is wider still looks like shared structure
        doubts = [w._replace(high=min(w.high, usual)) for there, w in found if there is near]
        doubts.append(scans[0].fullest(usual)[0])
    structure = any(scan.structure for scan in scans)
    return PairEvidence(p_value, best, tuple(doubts), near, structure, scans[0].reach)


def _spans_the_field(near: Neighbourhood, window: StepWindow) -> bool:
    """Whether a window holds clear pairs from all over the field, so no warp could add much."""
    if window.surprise < _BEYOND_DOUBT:
        return False
    starts = Registration(window.about.offset * near.scales, window.about.warp).applied(near.tested)
    sources, _, steps = starts.pairs(near.targets, 2 * window.high)
    inside = lengths_of(steps) < window.high
    places = near.tested.points[:, :2]
    spreads = [np.linalg.eigvalsh(np.cov(some.T)) for some in (places[sources[inside]], places)]
    return bool(inside.mean() > _CENTRED and np.all(spreads[0] >= _ALL_OVER * spreads[1]))


class _OffsetScan:
    """The windows about no offset, and the fullest ball of each size about any other."""

    def __init__(self, near: Neighbourhood):
        self.near, origin = near, Registration(np.zeros(len(near.scales)))
        few = near.tested.take(near.tested.sample(_FAR_SOURCES))
        far = max(near.targets.radius_holding(_FAR_NEIGHBOURS, few), 1.5 * near.radius)
        each = len(few.take(few.sample(100)).pairs(near.targets, far).steps) / min(len(few), 100)
        few = few.take(few.sample(int(_FAR_SOURCES * _FAR_NEIGHBOURS / (each + 1))))
        self.reach = far - near.radius
        self._steps = few.pairs(near.targets, far).steps
        self._inside = self._steps[lengths_of(self._steps) < self.reach]
        windows = _windows_about(near, origin, _PLAIN)
        self.structure = max(w.smooth_surprise for w in windows if not w.low) > -np.log(0.01)
        fullest = []
        ball = max((window for window in windows if not window.low), key=lambda w: w.rank)
        inside = self._steps[lengths_of(self._steps) < ball.high]
        centred = np.linalg.norm(inside.sum(axis=0)) < len(inside) * ball.high / 8
        settled = centred and ball.surprise > _BEYOND_DOUBT
        for size in [] if settled else near.radius * _BALLS[0] / 2.0 ** np.arange(12):
            window, count = self.fullest(size)
            fullest.append(window)
            if count <= _FEWEST_PAIRS + 1:
                break
        for window in fullest:
            if (shift := np.linalg.norm(window.about.offset * near.scales)) > window.high / 2:
                windows += self._tested(window, float(shift), _OFFSET * len(fullest))
        self.best = max(windows, key=lambda window: window.rank)

    def fullest(self, size: float) -> tuple[StepWindow, int]:
        """The fullest ball of a size, and its count."""
        centre, count = np.zeros(len(self.near.scales)), 0
        if len(self._inside):
            centre = densest_step(self._inside, size)
            close = self._inside[lengths_of(self._inside - centre) < 5 * size]
            centre = _at_peak(close, centre, size / 1.3)
            count = int(np.count_nonzero(lengths_of(close - centre) < size))
        return StepWindow(Registration(centre / self.near.scales), 0.0, size), count

    def _tested(self, window: StepWindow, shift: float, tries: float) -> list[StepWindow]:
        """A ball that lies further off had more places to choose from."""
        near, sizes = self.near, window.high * np.array([0.7, 1])
        lengths = lengths_of(self._steps - window.about.offset * near.scales)
        lengths = np.sort(lengths[lengths < near.radius])
        octaves = max(np.log2(self.reach / window.high), 1)
        places = (2 * shift / sizes + 2) ** len(near.scales) * octaves
        smooth = near.surprises(lengths, 0 * sizes, sizes)[0] - np.log(tries * places)
        shared = near.surprises(lengths, 0 * sizes, sizes, 1)[1] - np.log(tries)
        scores = zip(sizes, np.minimum(smooth, shared), smooth, strict=True)
        return [StepWindow(window.about, 0.0, *score) for score in scores]


def _at_peak(steps: Matrix, centre: Vector, width: float) -> Vector:
    """Mean shift with a Gaussian kernel, in double steps, since chance pairs hold it back."""
    for factor in (2, 2, 1):
        weights = np.exp(-np.minimum((lengths_of(steps - centre) / width) ** 2, 100) / 2)
        centre = centre + factor * weights @ (steps - centre) / (weights.sum() + 1e-300)
    return centre


def _windows_about(
    near: Neighbourhood,
    about: Registration,
    weight: float,
    fitted: float = 0,
    places: Callable[[Vector], Vector] = np.ones_like,
) -> list[StepWindow]:
    """The balls and rings about one registration, which was one of `places(sizes)`."""
    steps, windows = near.steps(about), []
    steps = steps[np.argsort(lengths_of(steps))]
    lengths = lengths_of(steps)
    resultants = np.cumsum(
        np.vstack([0 * about.offset, steps / (lengths[:, None] + 1e-300)]), axis=0
    )
    for inner, radii, factor in ((0, _BALLS, weight), (1.12**-2, _RINGS, weight * _RING / _PLAIN)):
        highs = radii * near.radius
        possible = between(lengths, inner * highs, highs) >= _FEWEST_PAIRS
        highs = highs[possible] if possible.any() else highs[:1]
        # A ring that is fuller on one side only cuts through a peak that lies elsewhere.
        starts, ends = np.searchsorted(lengths, [inner * highs, highs])
        lopsided = lengths_of(resultants[ends] - resultants[starts]) - np.sqrt(ends - starts)
        unfit = fitted + 2 * np.maximum(lopsided, 0) * bool(inner)
        surprises = np.array(near.surprises(lengths, inner * highs, highs, unfit))
        smooth, shared = surprises - np.log(factor * len(highs))
        smooth -= np.log(places(highs))
        scores = zip(inner * highs, highs, np.minimum(smooth, shared), smooth, strict=True)
        windows += [StepWindow(about, *score) for score in scores]
    return windows


def _best_about(near: Neighbourhood, about: Registration, weight: float) -> StepWindow:
    return max(_windows_about(near, about, weight), key=lambda window: window.rank)


def _best_warped(near: Neighbourhood, about: Registration) -> StepWindow:
    """An affine map fits any three pairs, and each of its terms multiplies the places."""
    terms = np.abs(np.r_[about.offset * near.scales, about.warp.view(float) / 2])

    def places(sizes: Vector) -> Vector:
        return np.prod(2 * terms[:, None] / sizes + 2, axis=0)

    return max(_windows_about(near, about, _WARP, 3, places), key=lambda window: window.rank)


def _with_depth(about: Registration, near: Neighbourhood) -> Registration:
    """In 3D, add the offset on z of the pairs that are closest on x and y."""
    if len(about.offset) < 3:
        return about
    steps = about.applied(near.tested).pairs(near.targets, near.radius).steps
    closest = np.argsort(lengths_of(steps[:, :2]))[: max(len(near.tested) // 10, 5)]
    depth = np.median(steps[closest, 2]) / near.scales[2] if len(steps) else 0.0
    return about._replace(offset=np.r_[about.offset[:2], depth])
