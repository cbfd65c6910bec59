"""From the fit to what the user is given: estimates as seen from A, notes and warnings."""

from functools import partial

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._types import Matrix, Vector
from unpaired.colocalization.channels import Channels
from unpaired.colocalization.explanations import MoleculeReading
from unpaired.colocalization.molecules.gathering import Molecules
from unpaired.colocalization.pairing import FittedPairs, StandingLaw
from unpaired.colocalization.pairs.distances import HALF_CHI_SQUARE
from unpaired.colocalization.pairs.partners import PartnerLaw
from unpaired.colocalization.pairs.registration import can_warp, warp_matrix
from unpaired.displacement.law import DisplacementLaw, misfit_text
from unpaired.inference.estimates import Quantity, p_text, quantity
from unpaired.inference.rivals import spanning
from unpaired.inference.sandwich import critical

_PATCHY = 0.6  # a smaller occupied share of the field is not due to its edges
_AMBIGUOUS = 0.1  # of the paired share: a smaller doubt is left to the interval
_WEAK_LIMIT = 0.5  # "no pairing" is an answer if it excludes this share, and a warning if not
_COLUMNS = [f"{name}{end}" for name in ("distance", "share") for end in ("", "_low", "_high")]
_UNKNOWN = {"offset": -np.inf, "turn": -np.inf, "stretch": -np.inf, "shear": -np.inf}
_PAST_THE_SEARCH = 1.2  # times the longest distance that is sought, for the tail of the partners


def paired_shares(pairs: FittedPairs, stray_doubt: float) -> list[Quantity]:
    """Of A and of B. The interval spans the rival laws, and clustering that may not be shared."""
    detection, paired = pairs.detection, quantity(0, 0, pairs.most)
    if pairs.uncertainty:
        paired = _spanning(pairs.uncertainty.paired(), pairs.rivals)
    noise = critical(np.inf) * stray_doubt / len(detection.sources.once)
    below, above = np.hypot(np.subtract(paired[1:], paired.value), noise) + _merging_doubt(pairs)
    low, high = paired.value - below, max(paired.value + above, pairs.unshared)
    paired = quantity(*np.clip([paired.value, low, high], 0, 1))
    ratio = len(detection.sources.cloud) / len(detection.targets.cloud)
    return [paired, paired.scaled(ratio)][:: -1 if detection.swapped else 1]


def _merging_doubt(pairs: FittedPairs) -> float:
    """How far the paired share may be off, because close neighbours were merged with repeats.

    Two molecules in one spot are likelier than one to have a partner, but then have only one.
    Either moves the share by up to p (1 − p) ≤ 1/4 for each molecule that is lost.
    """
    sides = pairs.detection.sources, pairs.detection.targets
    lost = [own.missing for own, side in zip(pairs.near.own, sides, strict=False) if side.core]
    return max(lost, default=0.0) / 4 * bool(pairs.uncertainty)


def _spanning(paired: Quantity, rivals: tuple[StandingLaw, ...]) -> Quantity:
    """Each rival has the reported interval about its own share, less what its lag has used up."""
    ends = np.subtract(paired, paired.value)
    others = (
        paired.value
        + rival.more
        + ends
        * min(1 + rival.more / paired.value, 1)
        * np.sqrt(np.clip(1 - rival.behind / HALF_CHI_SQUARE, 0, 1))
        for rival in rivals
    )
    return spanning(paired, (quantity(*other) for other in others))


def pair_quantities(
    pairs: FittedPairs, channels: Channels
) -> tuple[dict[str, Quantity], pd.DataFrame]:
    """The estimates that describe the pairs, and the table of distances."""
    known, law, limit = pairs.uncertainty, pairs.fit.law, pairs.limit
    net, offset = partial(_net_errors, pairs, channels), partial(_offset, pairs)
    warps = {
        name: partial(_warp_term, pairs, name) for name in ("turn", "scale", "stretch", "shear")
    }
    warps = warps if can_warp(pairs.near.sources.field) else {}
    if known is None:
        values = {"distance": 0.0, **_by_axis(net(law.spread)), "offset": offset(law)}
        values |= {name: pick(law) for name, pick in warps.items()}
        unknown = {name: quantity(at, _UNKNOWN.get(name, 0), np.inf) for name, at in values.items()}
        return unknown, pd.DataFrame(np.empty((0, len(_COLUMNS))), columns=_COLUMNS)
    each = known.distance(lambda at: at.distances)
    low, high = each.low.copy(), np.maximum(each.high, limit.distances * (law.distances == 0))
    low[0] *= all(rival.distances[0] > 0 for rival, *_ in pairs.rivals)
    mean = quantity(each.value[0], low[0], high[0])
    if len(law.distances) > 1:
        mean = known.signed(lambda at: at.mean_distance)
        mean = quantity(mean.value, mean.low, max(mean.high, limit.mean_distance))
    means = [rival.mean_distance for rival, *_ in pairs.rivals]
    mean = quantity(mean.value, max(min([mean.low, *means]), 0), max([mean.high, *means]))
    if len(law.distances) == 1:
        low[0], high[0] = mean.low, mean.high
    value, least, most = known.positive(lambda at: at.spread)
    spreads = np.array([limit.spread, *(rival.spread for rival, *_ in pairs.rivals)])
    ends = value, np.minimum(least, spreads.min(axis=0)), np.maximum(most, spreads.max(axis=0))
    errors = [_by_axis(net(end)) for end in ends]
    quantities = {
        "distance": mean,
        **{name: quantity(*(end[name] for end in errors)) for name in errors[0]},
        "offset": known.signed(offset),
        **{name: known.of_warp(pick) for name, pick in warps.items()},
    }
    shares = np.clip(known.signed(lambda at: at.shares), 0, 1)
    return quantities, pd.DataFrame(
        np.column_stack([each.value, low, high, *shares]), columns=_COLUMNS
    )


def _by_axis(errors: Vector) -> dict[str, float]:
    return dict(zip(("error", "error_z"), errors[::2], strict=False))


def _net_errors(pairs: FittedPairs, channels: Channels, errors: Vector) -> Vector:
    merged = any(side.variances is not None for side in (pairs.detection.a, pairs.detection.b))
    return channels.grid.net_errors(errors, merged)


def _matrix(pairs: FittedPairs, law: PartnerLaw) -> Matrix:
    """The linear part of the map from A to B."""
    matrix = warp_matrix(law.warp, pairs.near.sources.field)
    return np.linalg.inv(matrix) if pairs.detection.swapped else matrix


def _offset(pairs: FittedPairs, law: PartnerLaw) -> Vector:
    """Of B from A, at the centre of the field."""
    if not pairs.detection.swapped:
        return law.offset
    return (
        -np.r_[_matrix(pairs, law) @ law.offset[:2], law.offset[2:]]
        if law.registered
        else -law.offset
    )


def _warp_term(pairs: FittedPairs, name: str, law: PartnerLaw) -> float:
    (xx, xy), (yx, yy) = _matrix(pairs, law)
    terms = {
        "turn": np.degrees(np.arctan2(yx - xy, xx + yy)),
        "scale": np.hypot(yx - xy, xx + yy) / 2,
        "stretch": (xx - yy) / 2,
        "shear": (xy + yx) / 2,
    }
    return float(terms[name])


def displacement_law(
    pairs: FittedPairs, channels: Channels, quantities: dict[str, Quantity]
) -> DisplacementLaw:
    """The same fit as a law of the step from A to B, less any warp."""
    law, detection = pairs.fit.law, pairs.detection

    def exact(at: PartnerLaw) -> PartnerLaw:
        errors = np.maximum(_net_errors(pairs, channels, at.errors), 0.01 * at.errors)
        return at._replace(errors=errors, offset=_offset(pairs, at))

    def squared(at: PartnerLaw) -> float:
        return float(at.shares @ at.distances**2 + np.square(exact(at).spread).sum())

    msd = (
        pairs.uncertainty.positive(squared)
        if pairs.uncertainty
        else quantity(squared(law), 0, np.inf)
    )
    estimates = {
        "sigma": quantity(*np.sqrt(np.divide(msd, len(law.offset)))),
        "drift": quantities["offset"],
        "msd": msd,
        "paired_fraction": quantities["paired_fraction_a"],
        "distance": quantities["distance"],
        "error": quantities["error"],
    }
    profile = pairs.profile.copy()
    profile.iloc[:, 1:] *= len(detection.sources.cloud) / len(detection.a.cloud)
    return DisplacementLaw(
        estimates,
        "separation",
        detection.evidence.p_value,
        pairs.fit.converged,
        "periodic" if detection.a.cloud.field.periodic.all() else "open",
        pairs.near.radius,
        partial(PartnerLaw.density, exact(law)),
        profile,
        *pairs.misfit,
    )


def repeats_text(first: Molecules, second: Molecules) -> str:
    """What was merged, and why."""
    if not (first.repeats or second.repeats):
        return "No repeated localizations were found or merged."
    treated = "Repeats were merged into their mean position."
    if first.by_frame:
        treated = (
            "Each molecule counts once in the p-value, and intervals treat its repeats as one."
        )
    return advice(first.account("A"), " ", second.account("B"), " ", treated)


def cross_talk_text(strays: tuple[int, int]) -> str:
    """What was left out as cross-talk."""
    return (
        f"There is cross-talk: {strays[0]:,} localizations of A and {strays[1]:,} of B are strays "
        "from a molecule of the other colour. They are left out."
    )


def notes_on(explanation: MoleculeReading, pairs: FittedPairs, channels: Channels) -> list[str]:
    """The choices made on the way."""
    how = "together" if pairs.detection.a.by_frame else "one after the other"
    return [
        f"The channels are taken as imaged {how}, {explanation.reason}.",
        *channels.notes,
        *channels.grid.notes(pairs.fit.law.errors),
        *[cross_talk_text(explanation.strays)] * any(explanation.strays),
    ]


def warnings_on(pairs: FittedPairs, as_repeats: FittedPairs | None, occupied: float) -> list[str]:
    """What needs the user's attention. A misfit comes first."""
    detection, found = pairs.detection, []
    if pairs.misfit.cause:
        found.append(misfit_text("fitted", pairs.misfit))
    found += _on_pairs(pairs) if pairs.uncertainty else _on_no_pairs(pairs, as_repeats, occupied)
    return [*found, *_on_molecules(detection.a, "A"), *_on_molecules(detection.b, "B")]


def _on_no_pairs(pairs: FittedPairs, as_repeats: FittedPairs | None, occupied: float) -> list[str]:
    detection = pairs.detection
    lead = (
        f"no pairing was found ({p_text(detection.evidence.p_value)}), so the data cannot "
        "determine the distance of partners. "
    )
    if as_repeats:
        return [lead + undecided_text(as_repeats)]
    if (most := max(pairs.most, pairs.unshared)) < _WEAK_LIMIT:
        return []
    lead += f"Nor can they rule out that {min(most, 1):.0%} are paired. "
    if not (detection.evidence.structure and (occupied < _PATCHY or pairs.unshared > _AMBIGUOUS)):
        return [lead + "More images would show a smaller paired share."]
    lead += "The channels gather in the same places, but no more than each does by itself."
    if detection.a.by_frame or (detection.a.repeats and detection.b.repeats):
        return [lead]
    return [
        advice(
            lead,
            " If those are single molecules seen many times, give ",
            Option("merge_radius"),
            ".",
        )
    ]


def undecided_text(as_repeats: FittedPairs) -> str:
    """The two readings of spots that both colours fill, and what would settle it."""
    radius = max(as_repeats.detection.a.radius, as_repeats.detection.b.radius)
    return advice(
        "Both colours fill the same tight spots, which are taken for shared clusters. If each is "
        f"instead one molecule seen many times, {as_repeats.fit.law.paired:.0%} are paired. Frame "
        "numbers or a column of uncertainties would settle it. If you know, give ",
        Option("merge_radius", float(f"{radius:.2g}")),
        " for repeats or ",
        Option("merge_radius", 0),
        " for clusters.",
    )


def _on_pairs(pairs: FittedPairs) -> list[str]:
    law, longest, found = pairs.fit.law, pairs.near.radius / 2, []
    if law.errors[0] < 1e-5 * longest:
        found.append("partners have the very same coordinates. Check that A and B are not copies.")
    elif not pairs.fit.converged:
        found.append(
            "the fit did not converge, so treat its distance as rough. More images would help."
        )
    elif law.distances.max() + 2 * law.spread[0] > _PAST_THE_SEARCH * longest:
        found.append(
            "partners lie about as far apart as chance neighbours, so the paired share and the "
            "distance are rough. Label more sparsely, or register the channels."
        )
    if _merging_doubt(pairs) > _AMBIGUOUS:
        found.append(
            advice(
                "the molecules lie so close that neighbours are merged along with repeats, so "
                "counts are too low, and shares and distances rough. Label more sparsely, or try "
                "a smaller ",
                Option("merge_radius"),
                ".",
            )
        )
    if (
        law.reach > min(own.core for own in pairs.near.own)
        and pairs.unshared > law.paired + 2 * _AMBIGUOUS
    ):
        found.append(
            advice(
                "each channel also clusters with itself at the partners' distance. The paired "
                "fractions count only the pairs beyond that, and their upper limits count all. If "
                "those clusters are repeats, raise ",
                Option("merge_radius"),
                ".",
            )
        )
    return found


def _on_molecules(side: Molecules, name: str) -> list[str]:
    found = []
    if side.in_markers:
        found.append(
            f"{side.in_markers:,} points of {name} lie in spots fifty times denser than the "
            "rest, such as fiducial markers, and are left out. To study those, give a mask."
        )
    if side.repeats is None or side.by_frame:
        return found
    if side.repeats.moving:
        found.append(
            f"the molecules of {name} move, so their mean positions mean little. Moving "
            "pairs show only within a frame, so both channels must number their frames alike."
        )
    return found
