"""Whether a channel sees its molecules again, and how far apart such repeats fall.

Close localizations may be repeats or neighbours. They count as repeats if they follow each other
in time, or else if they form spots with the shape of a localization error. Such spots may
still be clusters; `clusters.py` has that rival.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc, chdtr

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import Channel, Cloud, lengths_of, possible_pairs
from unpaired.colocalization.molecules.merging import means_by, spots
from unpaired.colocalization.molecules.neighbours import split_spots
from unpaired.geometry.balls import ball_volumes

_SOURCES, _STEPS = 3000, 10_000  # these bound the time
_CELLS, _MOST_A_CELL = 256, 20  # along the field, and the sources from each
_LEVEL = 1e-4  # for each of some forty radii
_BALL_SHARE = 0.62  # of the pairs within 2 r that lie within r; on a line it is a half
_LOW_PEAK = 0.35  # the same share for a peak among crowded spots; in a plane it is a quarter
_WINDOW = 4.0  # standard deviations of a step
_UNDERSTATED = 2.0  # real repeats scatter by up to this many times the error that a locator states
_GROWTH = 1.4  # of steps from lag 1 to lag 4; it is 2 for diffusion and 1 for a fixed molecule
_FEWEST_STEPS = 30  # at each lag, which give their width to a tenth
_MARKER = 10  # times the usual number of neighbours
_NEIGHBOURS = 40  # of a point, among which its spot is sought
# In standard deviations: where a peak and its tail end, and the ring that gives the background.
_PEAK, _TAIL, _FAR, _FURTHEST = 3.5, 5.0, 7.0, 14.0
_DIM = (0.01, 0.3)  # the tail over the peak: a Gaussian has 0.002, and more would be structure


class Repeats(NamedTuple):
    """The localization error on each axis, and the evidence: "frames", "shape" or "given".

    It becomes "bursts" if molecules recur in consecutive frames but never return later. The errors
    have been `widened` by a factor, to take in the repeats of dim molecules.
    """

    errors: Vector
    evidence: str
    moving: bool = False
    widened: float = 1.0


def find_repeats(channel: Channel) -> Repeats | None:
    """The channel's repeats, or None if nothing shows any."""
    if channel.frames is not None and np.ptp(channel.frames) == 0:
        return None  # what one frame shows apart is not one molecule
    found = []
    if channel.frames is not None:
        samples = [channel.cloud.sample(_SOURCES), _spread_sample(channel.cloud)]
        found = [repeats for chosen in samples if (repeats := _from_frames(channel, chosen))]
    # Long-lived bright objects show repeats best, but have a smaller error than the rest.
    return max(found, key=lambda repeats: repeats.errors[0]) if found else _from_shape(channel)


def _spread_sample(cloud: Cloud) -> Indices:
    """Points from all over the field, so that a few fiducial markers cannot set the error."""
    drawn = np.random.default_rng(0).permutation(cloud.sample(10 * _SOURCES))
    cells = cloud.field.local(cloud.points[drawn])[:, :2] // (cloud.field.size.max() / _CELLS)
    ranks = pd.DataFrame(cells).groupby([cloud.batches[drawn], *cells.T]).cumcount().to_numpy()
    return np.sort(drawn[ranks < _MOST_A_CELL][:_SOURCES])


def _from_frames(channel: Channel, chosen: Indices) -> Repeats | None:
    """Lags 2 to 4 are tried too, since some programs have merged consecutive frames already."""
    now = channel.by_frame()
    sources, later = (
        now.take(chosen),
        [channel.by_frame(k) for k in (1, 2, 3, 4)],
    )
    radius = later[0].radius_holding(20, sources)

    def seen(*sides: Cloud) -> _Steps:
        steps = np.vstack([sources.pairs(side, radius).steps for side in sides])
        return _Steps(steps, sum(possible_pairs(sources, side) for side in sides), len(sides))

    same, far, lagged = seen(now), seen(channel.rolled(0.5)), [seen(side) for side in later]
    same = _Steps(same.steps[same.steps.any(axis=1)], same.possible - len(sources), 1)
    found = []
    for steps in (lagged[0], seen(*later[1:])):
        if (sigmas := _finest_peak(steps.steps, radius)) is None:
            continue
        # A molecule that is always on shows in every other frame, but never twice in one.
        on = steps.within(sigmas, 0, 2) > steps.frames * len(sources) / 2
        stays = on and (same.within(sigmas, 0, 2) == 0 or steps.exceeds(same, sigmas, 0, 2))
        if stays or steps.exceeds(far, sigmas, 0, 2):
            found.append((sigmas, steps))
    if not found:
        return None
    sigmas, steps = min(found, key=lambda pair: pair[0][0])
    first, (last, pairs) = (_gaussian_peak(lagged[k].steps, sigmas, radius) for k in (0, -1))
    moving = min(pairs, first[1]) > _FEWEST_STEPS and last[0] > _GROWTH * first[0][0]
    wide = _with_tail(steps, sigmas, radius, same)
    return Repeats(wide / np.sqrt(2), "frames", bool(moving), wide[0] / sigmas[0])


class _Steps(NamedTuple):
    """Steps to the points of some frames, and how many pairs those frames allow."""

    steps: Matrix
    possible: int
    frames: int

    def within(self, sigmas: Vector, low: float, high: float) -> int:
        """Those that are `low` to `high` standard deviations long."""
        lengths = lengths_of(self.steps / sigmas)
        return int(np.count_nonzero((lengths >= low) & (lengths < high)))

    def exceeds(self, other: "_Steps", sigmas: Vector, low: float, high: float) -> bool:
        """Whether such steps are surely half as common again as in `other`."""
        here, there = (side.within(sigmas, low, high) for side in (self, other))
        chance = 1.5 * self.possible / (1.5 * self.possible + other.possible)
        return bool(bdtrc(here - 1, here + there, chance) < _LEVEL)


def _with_tail(steps: _Steps, sigmas: Vector, radius: float, same: _Steps | None) -> Vector:
    """Widen the peak while dim molecules' repeats lie just beyond it.

    Those are few, fall off faster than any structure, and do not share a frame.
    """
    for _ in range(12):
        if (outer := min(radius / sigmas[0], _FURTHEST)) < _FAR + 1:
            break
        volumes = np.diff(np.array([_PEAK, _TAIL, _FAR, outer]) ** min(len(sigmas), 2))
        inside, beyond = steps.within(sigmas, 0, _PEAK), steps.within(sigmas, _PEAK, _TAIL)
        even = steps.within(sigmas, _FAR, outer) * volumes[0] / volumes[2]
        if not max(_DIM[0] * inside, 4 * even, 8) < beyond < _DIM[1] * inside:
            break
        if same is not None and beyond < 3 * steps.frames * same.within(sigmas, _PEAK, _TAIL):
            break
        sigmas = sigmas * _TAIL / _PEAK
    return sigmas


def _from_shape(channel: Channel) -> Repeats | None:
    """The points are thinned, since a bright molecule's nearest neighbours are all its repeats."""
    cloud = channel.cloud
    sources, images = cloud.take(_spread_sample(cloud)), len(np.unique(cloud.batches))
    for thinning in (1, 4, 16, 64):
        targets = cloud.take(cloud.sample(max(len(cloud) // thinning, 1)))
        radius = targets.radius_holding(_NEIGHBOURS, sources)
        if thinning == 1:  # leave out the sources in fiducial markers
            counts = np.bincount(sources.pairs(targets, radius).sources)
            sources = sources.take(np.flatnonzero(counts <= _MARKER * np.median(counts)))
        steps = sources.pairs(targets, radius).steps
        sigmas = _finest_peak(steps, radius, alone=True)
        if sigmas is not None and radius > 1.5 * _WINDOW * sigmas[0]:
            errors = _with_tail(
                _Steps(steps[steps.any(axis=1)], 0, 1), sigmas, radius, None
            ) / np.sqrt(2)
            return (
                Repeats(errors, "shape", False, np.sqrt(2) * errors[0] / sigmas[0])
                if _could_be_repeats(channel, errors)
                else None
            )
        # Neighbourhoods that would fill the field between them are not the insides of spots.
        filled = radius**2 * len(targets) / _NEIGHBOURS / images > cloud.field.size.max() ** 2 / 4
        if len(targets) < 10 * _NEIGHBOURS or (sigmas is None and filled):
            break
    return None


def _could_be_repeats(channel: Channel, errors: Vector) -> bool:
    """Whether spots of this width could each be one molecule, and not a dimer or a cell."""
    if channel.stated_error and errors[0] > _UNDERSTATED * channel.stated_error:
        return False
    cloud = channel.cloud
    labels = split_spots(cloud.scaled(1 / errors), np.ones(len(cloud)), spots(cloud, errors))
    sizes = np.bincount(labels)
    if channel.frames is not None:  # what one frame shows apart is not one molecule
        instants = len(np.unique((labels.astype(np.int64) << 32) + channel.frames))
        if len(cloud) - instants > (len(cloud) - len(sizes)) / 2:
            return False
    # What is seen twice is also seen thrice. Poisson counts give the fewest such spots.
    ones, twos, more = np.bincount(np.minimum(sizes, 3), minlength=4)[1:]
    odds = min(2 * twos / (3 * ones + 1), 1)
    dimers = bdtr(more, twos + more, odds / (1 + odds)) < _LEVEL
    return not dimers and _spots_are_gaussian(cloud, errors, labels)


def _finest_peak(steps: Matrix, radius: float, alone: bool = False) -> Vector | None:
    """The widths of the narrowest peak of steps.

    Steps within a set of points `alone` hold each pair twice, and lie on whatever structure it has.
    """
    copies = 1 + alone
    steps = steps[steps.any(axis=1)]  # leaves out each point's step to itself
    lateral = lengths_of(steps[:, :2])
    radii = radius / np.sqrt(2) ** np.arange(40, -1, -1)
    counts = np.searchsorted(np.sort(lateral), radii)
    ball, both = counts[:-2] // copies, counts[2:] // copies
    peaks = (ball > _BALL_SHARE * both) & (bdtrc(ball - 1, np.maximum(both, 1), 0.5) < _LEVEL)
    if alone and steps.shape[1] > 1:
        # Among crowded spots a peak is lower, but the share falls again just beyond it.
        shares = (ball + 1) / (both + 4)
        beyond = 1.1 * np.minimum(shares[2:], np.r_[shares[3:], 1])
        falls = bdtrc(ball[:-2] - 1, np.maximum(both[:-2], 1), np.minimum(beyond, 1)) < _LEVEL
        peaks[:-2] |= falls & (shares[:-2] > _LOW_PEAK)
    if not peaks.any():
        return None
    first = radii[peaks.argmax()]
    start = np.full(steps.shape[1], first / 1.5)
    start[2:] = 1.5 * np.median(np.abs(steps[lateral < first, 2:]), axis=0) + 1e-3 * first
    sigmas, _ = _gaussian_peak(steps, start, radius, alone)
    return sigmas if sigmas[0] < 2 * first else None


def _gaussian_peak(
    steps: Matrix, sigmas: Vector, radius: float, structured: bool = False
) -> tuple[Vector, float]:
    """EM for a Gaussian on an even background. Also returns the pairs in the Gaussian.

    A `structured` background may also fall off over three widths, as clusters and filaments do.
    """
    dimension, pairs = len(sigmas), 0.0
    squares = steps[lengths_of(steps[:, :2]) < 3 * _WINDOW * sigmas[0]] ** 2
    squares, shares = (
        squares[:: len(squares) // _STEPS + 1],
        np.array([0.7, 0.15 * structured, 0.15]),
    )
    for _ in range(25):
        window = min(_WINDOW + structured, radius / sigmas[0])
        white = squares @ sigmas**-2
        inside = white < window**2
        variances = np.array([[1], [9]])
        parts = np.exp(-white[inside] / variances / 2) / (2 * np.pi * variances) ** (dimension / 2)
        parts[1] /= chdtr(dimension, window**2 / 9)
        even = np.full(parts.shape[1], 1 / ball_volumes(window, dimension))
        parts = shares[:, None] * np.vstack([parts, even])
        parts /= parts.sum(axis=0)
        weights = parts[0]
        if (pairs := float(weights.sum())) < 3:
            break
        before = sigmas[0]
        shares, variances = (
            parts.mean(axis=1) + np.r_[0, 0, 1e-3],
            weights @ squares[inside] / pairs,
        )
        variances[:2] = variances[:2].mean()
        sigmas = np.sqrt(np.maximum(variances, 1e-6 * variances.max()))
        if abs(sigmas[0] / before - 1) < 1e-3:
            break
    return sigmas, pairs


def _spots_are_gaussian(cloud: Cloud, errors: Vector, labels: Indices) -> bool:
    """Cells and filaments are longer, flatter or more hollow than Gaussian spots."""
    lateral = cloud.points[:, :2] / errors[0]
    noise = np.random.default_rng(0).normal(size=lateral.shape)
    (long, tails), (usual_long, usual_tails) = (_shapes(p, labels) for p in (lateral, noise))
    sizes = np.bincount(labels)
    if len(long) < max(3, np.count_nonzero(sizes > 1) / 5):  # those few may be two molecules each
        return True

    def departs(change: Vector, least: float) -> bool:
        return bool(change.mean() > max(least, 3 * change.std() / np.sqrt(len(change))))

    return not (departs(long - usual_long, 0.15) or departs(usual_tails - tails, 0.08))


def _shapes(points: Matrix, labels: Indices) -> tuple[Vector, Vector]:
    """The elongation and the log kurtosis of each spot of three or more points."""
    centred = (points - means_by(labels, points)[labels]) @ np.array([1, 1j])[: points.shape[1]]
    squares = np.abs(centred) ** 2
    rows = np.column_stack([squares, squares**2, (centred**2).real, (centred**2).imag])
    second, fourth, real, imaginary = means_by(labels, rows)[np.bincount(labels) >= 3].T + 1e-100
    return np.hypot(real, imaginary) / second, np.log(fourth / second**2)
