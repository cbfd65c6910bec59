"""The one rule by which every job chooses between explanations of the data.

Each rival gets a score on each patch: its log-likelihood there. With dₚ the difference of two
rivals' scores, the *lead* of the first is

    (Σₚ dₚ − difference of their costs) / standard error of Σₚ dₚ,

as in Vuong's test (Econometrica 57, 1989). The cost is Akaike's: one for each fitted parameter,
and none for scores on held-out data. A rival has *lost* if another leads it by over `DECISIVE`.
The simplest that has not lost is reported, and intervals span all that have not.

For a model and its extension by one parameter, the rule asks for about 4 standard errors of that
parameter. So "not found" needs an upper limit, from the extension, which is then still standing.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from unpaired._types import Vector
from unpaired.inference.estimates import Quantity, quantity
from unpaired.inference.sandwich import centred, normal_score

_T = TypeVar("_T")

DECISIVE = 2.0
"""The lead, in standard errors, at which a rival has lost."""


@dataclass(frozen=True, eq=False)
class Rival(Generic[_T]):
    """One explanation of the data, fitted.

    Attributes:
        name: what a finding would call it, such as "cross-talk".
        fit: whatever the job keeps of it.
        scores: its log-likelihood on each patch, up to a term that all rivals share.
        parameters: how many numbers were fitted to these same scores; 0 if they are held out.
            For a smoothed field, give the effective number.
        tries: among how many distinct starts or places this one was picked.
    """

    name: str
    fit: _T
    scores: Vector
    parameters: float = 0.0
    tries: float = 1.0

    @property
    def cost(self) -> float:
        """What its freedom would gain on pure noise."""
        return self.parameters + float(np.log(self.tries))

    @property
    def merit(self) -> float:
        """Its total score, less its cost."""
        return float(np.sum(self.scores)) - self.cost


def score_error(differences: Vector, sizes: Vector | None = None) -> float:
    """The standard error of a sum of scores over patches with `sizes` points."""
    return float(np.linalg.norm(centred(np.ravel(differences), _flat(sizes))[0]))


def lead(first: Rival[_T], second: Rival[_T], sizes: Vector | None = None) -> float:
    """By how many standard errors `first` is ahead of `second`.

    It is a normal deviate, whatever the number of patches. In case the patches agree by luck,
    the variance is at least k/2, that of the gain from k needless parameters.
    """
    rows, count = centred(np.ravel(first.scores - second.scores), _flat(sizes))
    variance = max(float(rows @ rows), abs(first.parameters - second.parameters) / 2, 1e-18)
    return float(normal_score((first.merit - second.merit) / np.sqrt(variance), count))


@dataclass(frozen=True, eq=False)
class Comparison(Generic[_T]):
    """The outcome of `compare`.

    Attributes:
        rivals: all of them, in the order given.
        deficits: for each, the largest lead that another has over it.
    """

    rivals: tuple[Rival[_T], ...]
    deficits: tuple[float, ...]

    @property
    def standing(self) -> tuple[Rival[_T], ...]:
        """Those that have not lost, in the order given."""
        pairs = zip(self.rivals, self.deficits, strict=True)
        return tuple(rival for rival, deficit in pairs if deficit <= DECISIVE)

    @property
    def best(self) -> Rival[_T]:
        """The one of most merit. It never loses."""
        return max(self.rivals, key=lambda rival: rival.merit)

    @property
    def simplest(self) -> Rival[_T]:
        """Of those standing, the one with the fewest parameters, and of these the best."""
        return min(self.standing, key=lambda rival: (rival.parameters, -rival.merit))

    def supports(self, claim: Callable[[Rival[_T]], bool]) -> bool:
        """Whether a claim may be made: every rival that denies it has lost."""
        return all(map(claim, self.standing))

    def span(
        self, estimate: Callable[[Rival[_T]], Quantity], reported: Rival[_T] | None = None
    ) -> Quantity:
        """The estimate of `reported` (by default the simplest), with the doubt of all standing."""
        reported = reported or self.simplest
        others = (estimate(rival) for rival in self.standing if rival is not reported)
        return spanning(estimate(reported), others)


def compare(rivals: Sequence[Rival[_T]], sizes: Vector | None = None) -> Comparison[_T]:
    """Apply the rule to rivals that were scored on the same patches, of `sizes` points."""
    if not all(np.isfinite(rival.merit) for rival in rivals):
        raise FloatingPointError("a rival's score is not finite")
    deficits = [
        max((lead(other, rival, sizes) for other in rivals if other.merit > rival.merit), default=0)
        for rival in rivals
    ]
    return Comparison(tuple(rivals), tuple(map(float, deficits)))


def decisive_gain(parameters: float) -> float:
    """The gain in log-likelihood at which a model with so many more parameters beats its parent.

    It is the rule for independent points, where a gain Δ has the standard error √(2Δ).
    """
    return float((DECISIVE / 2**0.5 + (DECISIVE**2 / 2 + parameters) ** 0.5) ** 2)


def spanning(reported: Quantity, others: Iterable[Quantity]) -> Quantity:
    """The `reported` estimate, with an interval that also holds those of the `others`."""
    value, low, high = reported
    for other in others:
        low, high = np.minimum(low, other.low), np.maximum(high, other.high)
    return quantity(value, low, high)


def _flat(sizes: Vector | None) -> Vector | None:
    return None if sizes is None else np.ravel(sizes)
