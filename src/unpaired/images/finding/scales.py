"""A first estimate of the spots' width and polarity, from scale space.

A Gaussian spot of width σ is an extremum, in place and in scale, of the difference of Gaussians
at about σ (Lindeberg, Int. J. Comput. Vis. 30, 79, 1998). Each extremum that stands out from its
own scale's fluctuations votes for that scale and its sign. Votes grow only with the logarithm of
the contrast, so that many spots outvote the one bright cell that holds them.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.images.finding.filters import blur, shrink
from unpaired.images.finding.peaks import around, is_round, maxima

_FINEST = 0.6  # pixels: the narrowest blur
_STANDS_OUT = 4.0  # standard deviations
_SMALLEST_SIDE = 12  # pixels of an octave's image
MAD_TO_DEVIATION = 1.4826  # for Gaussian noise


def vote_on_scale(frames: Sequence[Matrix]) -> list[tuple[float, int, float]]:
    """The best (width, sign, votes) for bright spots and for dark ones, the stronger first."""
    found = [extrema for frame in frames for extrema in _extrema(_planes(frame))]
    widths, signs, votes = np.concatenate([np.empty((3, 0)), *found], axis=1)
    ladder, best = np.arange(-1, 5, 0.1), []
    for sign in (1, -1):
        logs, weights = np.log(widths[signs == sign]), votes[signs == sign]
        near = np.abs(logs - ladder[:, None]) < 0.45
        chosen = near[(near @ weights).argmax()]
        if chosen.any():
            width = np.exp(np.average(logs[chosen], weights=weights[chosen]))
            best.append((float(width), sign, float(weights[chosen].sum())))
    return sorted(best, key=lambda choice: -choice[2])


def _planes(frame: Matrix) -> Matrix:
    """A frame as a stack of flat images."""
    return frame.reshape(-1, *frame.shape[-2:])


def _extrema(planes: Matrix) -> Iterator[Matrix]:
    """Rows of widths, signs and votes, for two scales in each octave."""
    factor = 1
    while factor == 1 or min(planes.shape[1:]) >= _SMALLEST_SIDE:
        # The first octave has four scales, so that the others need none near their pixels' size.
        blurs = _FINEST * np.sqrt(2) ** (np.arange(-1, 6) if factor == 1 else np.arange(1, 6))
        blurred = [blur(planes, (0.01, width, width)) for width in blurs]
        bands = [fine - coarse for fine, coarse in pairwise(blurred)]
        for k in range(1, len(bands) - 1):
            width = np.sqrt(blurs[k] * blurs[k + 1])
            signs, votes = _votes(bands[k - 1 : k + 2], width, factor == 1 and k == 1)
            yield np.array([np.full(len(signs), width * factor), signs, votes])
        planes, factor = shrink(planes, (1, 2, 2)), 2 * factor


def _votes(bands: list[Matrix], width: float, is_finest: bool) -> tuple[Vector, Vector]:
    finer, band, coarser = bands
    size = np.abs(band)
    sample = size.ravel()[:: max(size.size // 20_000, 1) | 1]
    # Where most of an image is blank, the median is zero, and the mean takes its place.
    noise = max(MAD_TO_DEVIATION * float(np.median(sample)), 0.3 * float(sample.mean()), 1e-30)
    places = maxima(size, _STANDS_OUT * noise)
    at = tuple(places.T)
    signs, peak = np.sign(band[at]), size[at]
    # The ring of opposite sign around a spot is no spot.
    ring = np.array([(0, *step) for step in product((-1, 0, 1), repeat=2)])
    ring = np.concatenate([np.rint(ring * width * k).astype(np.int64) for k in (1.5, 2.5)])
    good = (-signs[:, None] * around(band, places, ring)).max(axis=1) < 0.7 * peak
    good &= (peak >= signs * coarser[at]) & is_round(size, places)
    if is_finest:  # a lone hot pixel keeps under a third of its contrast at the next scale
        good &= signs * coarser[at] > 0.5 * peak
    else:
        good &= peak > signs * finer[at]
    return signs[good], np.log(peak[good] / (_STANDS_OUT * noise))
