"""Explanations of the pairs: their populations and terms, and the vector of their parameters.

Lengths are in units of the reach, and times in units of the usual step between frames. All
explanations share one layout, in which a term that is absent has the value that switches it off.
"""

from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix

MOST_POPULATIONS = 4

FLOOR = 0  # the mean variance that localization errors add to a step: twice their square
SPREAD = 1  # the variance of its log, between pairs
BLUR = 2  # a third of the exposure
EXPONENT = 3
DECAY = 4  # bleaching, for each frame
FOCUS = 5  # 1 / the depth of the slab
DARK, RELAXATION = 6, 7  # of blinking: the share that is dark in the end, and the rate of that
HOLE, MIDWAY = 8, 9  # of unresolved spots: a factor on their number, and κ
WIDTH, LENGTH = 10, 11  # of cells: the log of a factor on what the background shows
THIN = 12  # the depth of the slab over that of the sample, whose faces send molecules back
EXCHANGE = slice(13, 16)  # λ, for each two states
RATES, AMPLITUDES, LOSSES, SIZES, SHAPES = (
    slice(16 + MOST_POPULATIONS * k, 16 + MOST_POPULATIONS * (k + 1)) for k in range(5)
)
"""For each population: 2 D; the share of points that are of it and could be seen again; its rate of
loss beyond bleaching; and if it is confined, 1 / √plateau and the hardness of its walls, or if it
is directed, its squared speed and the relative variance of its velocity."""
UNBINDING = LOSSES.start  # of the slowest population
LEVELS = slice(SHAPES.stop, None)  # of the background in each span

TERMS: dict[str, list[int]] = {
    "uneven errors": [SPREAD],
    "blinking": [DARK, RELAXATION],
    "unbinding": [UNBINDING],
    "unequal loss": list(range(LOSSES.start, LOSSES.stop)),
    "blur": [BLUR],
    "focus": [FOCUS],
    "thin sample": [THIN],
    "anomalous": [EXPONENT],
    "switching": list(range(EXCHANGE.start, EXCHANGE.stop)),
}
"""The parameters that each term frees."""

MOTIONS = frozenset({"anomalous", "switching"})
"""The terms that are claims about the motion of all the populations."""

WIDEST = 0.25
"""The largest variance at the first lag. Wider steps cannot be told from the background."""

_UPPER = np.triu_indices(3, 1)


class Explanation(NamedTuple):
    """What is fitted.

    Attributes:
        kinds: "free", "confined" or "directed", for each population.
        terms: keys of `TERMS`.
        edges: "open", "walls" or "outline".
    """

    kinds: tuple[str, ...]
    terms: frozenset[str]
    edges: str

    @property
    def claims(self) -> tuple[str, ...]:
        """What it says of the motion, beyond free diffusion."""
        kinds = (kind for kind in self.kinds if kind != "free")
        return tuple(sorted([*kinds, *self.terms & MOTIONS]))

    def toggled(self, term: str) -> "Explanation":
        """With a term that it lacks, or without one that it has."""
        return self._replace(terms=self.terms ^ {term})

    def rates(self, parameters: Matrix) -> Matrix:
        """2 D of each population, along the last axis."""
        return parameters[..., RATES][..., : len(self.kinds)]

    def amplitudes(self, parameters: Matrix) -> Matrix:
        """The amplitude of each population, along the last axis."""
        return parameters[..., AMPLITUDES][..., : len(self.kinds)]

    def shares(self, parameters: Matrix) -> Matrix:
        """The share of each population among the molecules that are seen."""
        amplitudes = self.amplitudes(parameters) + 1e-12
        return amplitudes / amplitudes.sum(axis=-1, keepdims=True)


def reordered(parameters: Matrix, order: list[int]) -> Matrix:
    """Parameters with only the populations in `order`, and in that order."""
    moved, exchange = parameters.copy(), np.zeros((MOST_POPULATIONS,) * 2)
    for part in (RATES, AMPLITUDES, LOSSES, SIZES, SHAPES):
        moved[part] = np.r_[parameters[part][order], np.zeros(MOST_POPULATIONS - len(order))]
    exchange[_UPPER] = parameters[EXCHANGE]
    padded = [*order, *[MOST_POPULATIONS - 1] * 3][:3]  # a fourth population never switches
    moved[EXCHANGE] = (exchange + exchange.T)[np.ix_(padded, padded)][_UPPER]
    return moved
