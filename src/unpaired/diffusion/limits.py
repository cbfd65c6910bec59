"""What the data cannot tell: molecules that are too fast to show, and rivals that fit as well."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unpaired.diffusion.estimates import MixtureEstimates
from unpaired.diffusion.mixture import model as at
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.spectrum import one_more
from unpaired.diffusion.mixture.uncertainty import margins
from unpaired.inference.estimates import quantity
from unpaired.inference.rivals import DECISIVE

_SIZEABLE = 0.25  # of the points: a population that it would be a fault to overlook
_SHARP = 15.0  # localization errors; a longer step in one frame would smear the spot beyond finding
STRETCH = 4
"""The factor on the times at which rivals are compared, to say what would tell them apart."""


class Visibility(NamedTuple):
    """What could be missing.

    Attributes:
        rate: 2 D, above which a sizeable population would not show.
        room: the share of the points that no population explains, and so could be too fast.
        doubtful: whether there is clearly room for molecules that the microscope could have found.
    """

    rate: float
    room: float
    doubtful: bool


def visibility(fit: MixtureFit) -> Visibility:
    """The rate at which a further population would no longer beat the fit."""
    sample, first = fit.sample, fit.sample.times.min()
    slowest = max(fit.variances[: fit.populations, sample.times.argmin()].max(), 1e-10)
    variances = np.geomspace(min(slowest, at.WIDEST), at.WIDEST, 24)
    _, errors = one_more(fit, variances / first)
    shown = np.flatnonzero(2 * DECISIVE * errors < _SIZEABLE)
    limit = variances[shown[-1]] if len(shown) else min(2 * slowest, at.WIDEST)
    (seen,), (half,) = margins(fit, lambda batch: batch[:, at.AMPLITUDES].sum(1, keepdims=True))
    room = 0.0 if sample.known.paired_fraction else max(1 - seen, 0)
    findable = limit < _SHARP**2 * fit.parameters[at.FLOOR] / 2
    return Visibility(limit / first, room, bool(findable and room - half > _SIZEABLE))


def with_hidden(found: MixtureEstimates, room: float) -> MixtureEstimates:
    """With intervals that allow for this share of molecules of any larger D."""
    mean = found.quantities["coefficient"]
    populations = [
        own
        | {"share": quantity(own["share"].value, own["share"].low * (1 - room), own["share"].high)}
        for own in found.populations
    ]
    quantities = found.quantities | {"coefficient": quantity(mean.value, mean.low, np.inf)}
    return found._replace(quantities=quantities, populations=populations)


def longer_would_tell(fit: MixtureFit, rival: MixtureFit) -> bool:
    """Whether two fits differ more at longer lags than they would at a shorter frame time."""
    sample, gaps = fit.sample, []
    for times, lags in ((STRETCH, STRETCH), (1 / STRETCH, 1)):
        expected = []
        for each in (fit, rival):
            parameters = each.parameters.copy()
            parameters[[at.BLUR, at.DECAY]] *= times / lags, lags / times  # these go by the frame
            other = replace(each.sample, times=sample.times * times, lags=sample.lags * lags)
            expected.append(replace(each, sample=other, parameters=parameters).expected)
        gaps.append(np.sum((expected[0] - expected[1]) ** 2 / (sum(expected) + 2 * sample.cushion)))
    return bool(gaps[0] > gaps[1])
