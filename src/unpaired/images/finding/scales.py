"""First guesses of the spots' width and polarity, from scale space.

A Gaussian spot of width σ is an extremum, in place and in scale, of the difference of Gaussians
at about σ (Lindeberg, Int. J. Comput. Vis. 30, 79, 1998). Each extremum that stands out from the
fluctuations around it votes for its scale and its sign. A vote is the squared logarithm of that
contrast: the peaks of noise count for little, and many spots outvote the one cell that holds them.

Spots that are closely packed do not stand out. They show as a scale with more power than the next.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.images.finding.filters import BlockGrid, as_volume, convolve, shrink
from unpaired.images.finding.peaks import around, round_maxima

_FINEST = 0.6  # pixels: the narrowest blur
_STANDS_OUT = 3.5  # standard deviations
_SURROUNDINGS = 10.0  # widths over which the fluctuations are measured
_SMALLEST_SIDE = 12  # pixels of an octave's image
_HALF_HEIGHT = 2.355  # a Gaussian's full width there, in standard deviations
_ALIKE = 0.45  # in logarithm: widths this close vote together
_RING = 0.7  # of a peak; a stronger opposite nearby makes it that one's ring


class SpotGuess(NamedTuple):
    """A width in pixels and a sign, with their votes, or for spots that fill the image."""

    width: float
    sign: int
    votes: float
    packed: bool = False


def vote_on_scale(frames: Sequence[Matrix]) -> list[SpotGuess]:
    """The modes of the vote, the strongest first."""
    found = [extrema for frame in frames for extrema in _extrema(_without_spikes(frame))]
    widths, signs, votes = np.concatenate(found, axis=1)
    logs, guesses = np.log(widths), []
    while len(votes):
        scales, owner = np.unique(np.c_[logs, signs], axis=0, return_inverse=True)
        near = (np.abs(scales[:, None] - scales) < [_ALIKE, 1]).all(axis=2)
        chosen = near[(near @ np.bincount(owner.ravel(), votes)).argmax()][owner.ravel()]
        width = np.exp(np.average(logs[chosen], weights=votes[chosen]))
        guesses.append(SpotGuess(float(width), int(signs[chosen][0]), float(votes[chosen].sum())))
        logs, signs, votes = logs[~chosen], signs[~chosen], votes[~chosen]
    return guesses


def strongest_scale(frame: Matrix) -> list[SpotGuess]:
    """Guesses for closely packed spots: both signs at the highest peak of power, if any."""
    widths, powers, skews = np.transpose(
        [
            (w * factor, np.mean(band**2), np.mean(band.astype(float) ** 3))
            for factor, w, band, _, _ in _bands(as_volume(frame))
        ]
    )
    is_peak = (powers[1:-1] > powers[:-2]) & (powers[1:-1] > powers[2:])
    if not is_peak.any():
        return []
    best = (powers[1:-1] * is_peak).argmax() + 1
    signs = (1, -1) if skews[best] >= 0 else (-1, 1)
    return [SpotGuess(float(widths[best]), sign, 0.0, True) for sign in signs]


def depth_of(volumes: Sequence[Matrix], guess: SpotGuess) -> float:
    """The spots' standard deviation along z, from the half heights of the strongest."""
    found = []
    for volume in volumes:
        planes, width = guess.sign * _without_spikes(volume), guess.width
        band = convolve(planes, (width, width), 1) - convolve(planes, (2 * width, 2 * width), 1)
        pixels, _, peaks = round_maxima(band, np.full((1, 1, 1), 0.5 * band.max()), band.shape)
        for (z, y, x), peak in zip(pixels[:100], peaks, strict=False):
            ends = np.flatnonzero(np.r_[True, band[:, y, x] < peak / 2, True]) - 1
            found.append(ends[ends > z][0] - ends[ends < z][-1] - 1 if peak > 0 else 1)
    return float(np.median(found)) / _HALF_HEIGHT if found else guess.width


def _without_spikes(frame: Matrix) -> Matrix:
    """A frame as a stack of planes, with each pixel held within the range of its neighbours."""
    planes = as_volume(frame)
    wide = np.pad(planes, ((0, 0), (1, 1), (1, 1)), "reflect")
    beside = wide[:, :-2, 1:-1], wide[:, 2:, 1:-1], wide[:, 1:-1, :-2], wide[:, 1:-1, 2:]
    return np.minimum(np.maximum(planes, reduce(np.minimum, beside)), reduce(np.maximum, beside))


def _bands(planes: Matrix) -> Iterator[tuple[int, float, Matrix, Matrix, Matrix | None]]:
    """For two scales in each octave: the binning, the width, the band, the next and the last."""
    factor = 1
    while factor == 1 or min(planes.shape[1:]) >= _SMALLEST_SIDE:
        # The first octave has four scales, so that the others need none near their pixels' size.
        blurs = _FINEST * np.sqrt(2) ** np.arange(0 if factor == 1 else 1, 6)
        blurred = (convolve(planes, (width, width), 1) for width in blurs)
        bands = [fine - coarse for fine, coarse in pairwise(blurred)]
        for k in range(factor > 1, len(bands) - 1):
            width = float(np.sqrt(blurs[k] * blurs[k + 1]))
            yield factor, width, bands[k], bands[k + 1], bands[k - 1] if k else None
        planes, factor = shrink(planes, (1, 2, 2)), 2 * factor


def _extrema(planes: Matrix) -> Iterator[Matrix]:
    """Rows of widths, signs and votes."""
    for factor, width, band, coarser, finer in _bands(planes):
        signs, votes = _votes(band, coarser, finer, width)
        yield np.array([np.full(len(signs), width * factor), signs, votes])


def _votes(
    band: Matrix, coarser: Matrix, finer: Matrix | None, width: float
) -> tuple[Vector, Vector]:
    size, window = np.abs(band), _SURROUNDINGS * width
    grid = BlockGrid(band.shape, (2.0, window, window))
    least = max(0.5 * float(size.mean()), 1e-30)
    floors = _STANDS_OUT * np.sqrt(np.pi / 2) * np.maximum(grid.mean_size(band), least)
    pixels, _, peak = round_maxima(size, floors, grid.factors)
    at = tuple(pixels.T)
    signs = np.sign(band[at])
    # The ring of opposite sign around a spot is no spot.
    ring = np.array(list(product((-1, 0, 1), repeat=2)))
    ring = np.concatenate([np.rint(ring * width * k).astype(np.int64) for k in (1.5, 2.5)])
    good = (-signs[:, None] * around(band, pixels, ring)).max(axis=1) < _RING * peak
    good &= peak >= signs * coarser[at]
    if finer is not None:
        good &= peak > signs * finer[at]
    return signs[good], np.log(peak[good] / grid.at(floors, pixels[good])) ** 2 + 1e-9
