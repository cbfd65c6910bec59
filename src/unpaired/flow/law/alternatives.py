"""Other motions that were fitted: what the user is told of them, and the doubt that they leave."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.flow.law.estimation import LawFit
from unpaired.flow.law.stream import Stream
from unpaired.inference.rivals import DECISIVE


class Alternative(NamedTuple):
    """A motion with other links than the best has.

    Attributes:
        name: how it was found.
        step: its median step.
        distance: the typical distance of its mean steps from those of the best.
        deficit: by how many standard errors the best leads it.
    """

    name: str
    step: Vector
    distance: float
    deficit: float

    @classmethod
    def of(cls, fit: LawFit, best: LawFit, deficit: float) -> "Alternative":
        """The summary of a fit."""
        own, reported = _main_steps(fit), _main_steps(best)
        distance = np.median(np.linalg.norm(own - reported, axis=1))
        return cls(fit.name, np.median(own, axis=0), float(distance), deficit)

    @property
    def stands(self) -> bool:
        """Whether it has not lost."""
        return self.deficit <= DECISIVE

    def sentence(self) -> str:
        """For the list of what was tried."""
        verdict = "It has not lost: it" if self.stands else "It lost: it"
        return (
            f"From {self.name}, a typical step of {self._step}. {verdict} is {self.deficit:.1f} "
            "standard errors behind the best."
        )

    def warning(self) -> str:
        """For one that stands."""
        return (
            f"another motion explains the frames as well, with a typical step of {self._step}, "
            f"found from {self.name}. The links may be wrong throughout, and the errors of the "
            "step span both. In an ordered array, any whole number of spacings can be added. A "
            "shorter lag, or features such as size, would tell them apart."
        )

    @property
    def _step(self) -> str:
        digits = 2 - int(np.floor(np.log10(np.abs(self.step).max() + 1e-300)))
        return f"({', '.join(f'{value + 0.0:g}' for value in self.step.round(min(digits, 15)))})"


def reaching(streams: Sequence[Stream], distances: Sequence[float]) -> tuple[Stream, ...]:
    """The streams, with 95% intervals that reach other mean steps at these distances."""
    furthest = max(distances, default=0.0)
    widened = []
    for stream in streams:
        narrowest = np.linalg.svd(stream.whitening, compute_uv=False)[0]
        variance = stream.mean.constant_variance + (furthest * narrowest / 1.9) ** 2
        widened.append(replace(stream, mean=replace(stream.mean, constant_variance=variance)))
    return tuple(widened)


def _main_steps(fit: LawFit) -> Matrix:
    means = fit.fits[fit.main].forecast.means
    return means[:: len(means) // 2000 + 1]
