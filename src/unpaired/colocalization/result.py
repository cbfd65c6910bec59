"""What `colocalize` returns."""

from dataclasses import dataclass

import pandas as pd

from unpaired._types import Matrix
from unpaired.displacement.law import DisplacementLaw
from unpaired.inference.estimates import Estimates, p_text


@dataclass(frozen=True, eq=False, repr=False)
class Colocalization(Estimates):
    """`paired_fraction_a` and `paired_fraction_b`, and for the pairs: the `offset` of B from A,
    their mean `distance` in a random direction beyond it, and the `error` that blurs it on each of
    x and y. In 3D, `error_z` is that on z.

    The offset is that at the centre of the field. About it, B is A turned by `turn` (in degrees,
    from x towards y) and magnified by `scale`, with a `stretch` of x against y and a `shear`.

    Attributes:
        p_value: against no pairing.
        imaging: "together" or "sequential".
        merge_radius: within which localizations count as one molecule, for each channel.
        counts: the molecules of each channel.
        repeats: how repeated localizations were treated and why, in words.
        law: the law of the step from A to B.
        occupied_fraction: the share of the field that the molecules fill, at their density.
        notes: choices made on the way.
        warnings: what needs attention. A misfit of the law comes first.
        registration: "affine" if a plain offset has lost to a turn, scale and shear, which the
            distances are then net of; or else "offset".
        cross_talk: the localizations of each channel that were left out as strays from the other.
    """

    p_value: float
    imaging: str
    merge_radius: tuple[float, float]
    counts: tuple[int, int]
    repeats: str
    law: DisplacementLaw
    occupied_fraction: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _distances: pd.DataFrame
    _view: tuple[Matrix, Matrix]
    registration: str = "offset"
    cross_talk: tuple[int, int] = (0, 0)
    _reach: float = 0.0
    _undecided: str | None = None

    @property
    def distances(self) -> pd.DataFrame:
        """A row for each distance of partners, nearest first; none if no pairing was found.

        The columns are distance and share (of the pairs), each with `_low` and `_high`.
        """
        return self._distances.copy()

    @property
    def fit_p_value(self) -> float:
        """Against the law describing the pairs; 1 if there were too few to test it."""
        return self.law.fit_p_value

    @property
    def misfit(self) -> str | None:
        """The likely cause if the law does not describe the pairs, or else None."""
        return self.law.misfit

    def _headline(self) -> str:
        warning = f"Warning: {self.warnings[0]}\n" if self.misfit else ""
        return f"{warning}Colocalization: {p_text(self.p_value)} against no pairing. {self.repeats}"

    def __repr__(self) -> str:
        several = f"\n{self._distances.to_string(index=False)}" * (len(self._distances) > 1)
        return super().__repr__() + several


def reach_of(result: Colocalization) -> float:
    """The longest offset that was searched."""
    return result._reach


def undecided_of(result: Colocalization) -> str | None:
    """If repeats and shared clusters both explain the spots: what each means, and what tells."""
    return result._undecided


def view_of(result: Colocalization) -> tuple[Matrix, Matrix]:
    """The two channels of the first image, as they were fitted."""
    return result._view
