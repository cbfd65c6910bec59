"""Whether two channels were imaged together or one after the other."""

import numpy as np
from scipy.special import bdtrc

from unpaired._types import Indices
from unpaired.colocalization.clouds import Channel, lengths_of, possible_pairs

_SOURCES = 20_000
_SHIFTS = np.arange(2, 7) / 8  # of the movie's length
_RADII = 12
_LEVEL = 0.005
_STRONGER = 1.15  # a slighter excess could come from uneven bleaching


def shared_frames(a: Channel, b: Channel) -> float:
    """The larger share of a channel's points whose frame also holds the other channel."""
    if a.frames is None or b.frames is None:
        return 0.0
    first, second = a.by_frame().batches, b.by_frame().batches
    return float(max(np.isin(first, second).mean(), np.isin(second, first).mean()))


def stronger_within_frames(a: Channel, b: Channel, events: Indices) -> bool:
    """Whether B is closer to A in the same frame than in frames far off.

    `events` names one localization of each burst of A, so that the counts are Poisson. Counts are
    compared per possible pair, since both channels may bleach alike.
    """
    sources = a.by_frame().take(events)
    sources = sources.take(sources.sample(_SOURCES))
    sides = [b.by_frame(), *(b.rolled(share) for share in _SHIFTS)]
    radii = sides[0].radius_holding(2, sources) / 2.0 ** np.arange(_RADII)
    lengths = (np.sort(lengths_of(sources.pairs(side, radii[0]).steps)) for side in sides)
    counts = np.array([np.searchsorted(found, radii) for found in lengths])
    same, *others = (possible_pairs(sources, side) for side in sides)
    chance = _STRONGER * same / (_STRONGER * same + sum(others) + 1e-9)
    p_values = bdtrc(counts[0] - 1, np.maximum(counts.sum(axis=0), 1), chance)
    return bool(_RADII * p_values.min() < _LEVEL)
