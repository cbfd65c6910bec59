"""From fitted parameters to estimates with intervals, in the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.diffusion.mixture import model as at
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.shrinkage import shrunk
from unpaired.diffusion.mixture.uncertainty import margins
from unpaired.diffusion.motion.confinement import radius_of
from unpaired.diffusion.motion.switching import transition_rates
from unpaired.inference.estimates import Quantity, quantity
from unpaired.inference.rivals import spanning
from unpaired.inference.sandwich import centred, margin

UNKNOWN = quantity(0.0, 0.0, np.inf)
ENDLESS = quantity(np.inf, 0.0, np.inf)
NO_EXPONENT = quantity(1.0, -np.inf, np.inf)
_STILL = 1e-11  # a rate that the finest ring cannot tell from 0
_FULLEST = 0.75  # of the time that a punctum is lit; more would hide any number of molecules
_ON_THE_PLATEAU = 4.0  # τ at the first lag, where steps are within 4% of their final variance


class ModelUnits(NamedTuple):
    """The model's length and time, in the user's units."""

    length: float
    time: float

    @property
    def coefficient(self) -> float:
        """D at a rate of 1."""
        return self.length**2 / self.time / 2


class MixtureEstimates(NamedTuple):
    """A fit's estimates, each population's, and the rate from each that switches to each other."""

    quantities: dict[str, Quantity]
    populations: list[dict[str, Quantity]]
    switching: dict[tuple[int, int], Quantity]

    def spanning(self, rivals: Sequence["MixtureEstimates"]) -> "MixtureEstimates":
        """With intervals that hold those of the rivals. Populations count if there are as many."""

        def spanned(own: dict, others: list[dict]) -> dict:
            return {
                name: spanning(found, (other[name] for other in others if name in other))
                for name, found in own.items()
            }

        alike = [rival for rival in rivals if len(rival.populations) == len(self.populations)]
        return MixtureEstimates(
            spanned(self.quantities, [rival.quantities for rival in rivals]),
            [
                spanned(own, [rival.populations[k] for rival in alike])
                for k, own in enumerate(self.populations)
            ],
            spanned(self.switching, [rival.switching for rival in alike]),
        )


def apparent_rates(fit: MixtureFit, parameters: Matrix) -> Matrix:
    """2 D of each population. With an anomalous exponent, that is at the middle one of the lags."""
    middle = np.exp(np.log(fit.sample.times).mean())
    return fit.model.rates(parameters) * middle ** (parameters[..., [at.EXPONENT]] - 1)


def molecules_per_spot(fit: MixtureFit, batch: Matrix) -> Vector:
    """By what factor the bound molecules outnumber their spots, since those of a punctum merge.

    If a punctum is lit with the chance p, it holds −log(1 − p) molecules on average. The pairs
    that puncta lose in the hole are p for each bound spot.
    """
    sample = fit.sample
    if sample.hole is None or fit.populations == 1:
        return np.ones(len(batch))
    moved = fit.model.rates(fit.parameters)[0] / sample.hole.radius**2 * sample.times.max()
    merged = sample.hole.clumped * sample.all_merged.sum() / sample.totals[1].sum() / (1 + moved**2)
    lit = np.clip(merged * batch[:, at.HOLE] / fit.model.shares(batch)[:, 0], 1e-9, _FULLEST)
    return -np.log1p(-lit) / lit


def estimate(
    fit: MixtureFit | None, units: ModelUnits, movies: Sequence[MixtureFit] = ()
) -> MixtureEstimates:
    """Estimates with 95% intervals. Without a fit, all are unbounded.

    If fits to the `movies` are given, the estimates are means over their molecules.
    """
    found = dict.fromkeys(("coefficient", "localization_error"), UNKNOWN)
    found |= {"exponent": NO_EXPONENT, "half_life": ENDLESS, "residence_time": ENDLESS}
    if fit is None:
        return MixtureEstimates(found, [], {})

    count, model, sample = fit.populations, fit.model, fit.sample
    table = _over_movies(movies) if len(movies) > 1 else _derived(fit)
    (mean, floor, decay, leaving), rates, shares, sizes, jumps = np.split(
        table.T, 4 + count * np.arange(4)
    )
    shares[:, 0] = shares[:, 0].clip(0, 1) / (shares[:, 0].clip(0, 1).sum() or 1)
    if fit.free[at.FLOOR]:
        found["localization_error"] = quantity(*np.sqrt(_from_zero(*floor) / 2) * units.length)
    if fit.free[at.DECAY]:
        found["half_life"] = _inverse(_from_zero(*decay)).scaled(np.log(2) * units.time)
    if "unbinding" in model.terms:
        found["residence_time"] = _inverse(_from_zero(*leaving)).scaled(units.time)

    populations = []
    for kind, rate, share, size in zip(model.kinds, rates, shares, sizes, strict=True):
        own = {"coefficient": _positive(*rate).scaled(units.coefficient), "share": _share(*share)}
        if kind == "directed":
            own["speed"] = quantity(*np.sqrt(_from_zero(*size)) * units.length / units.time)
        if kind == "confined":
            plateau = np.square(_inverse(_from_zero(*size)))
            own["radius"] = quantity(*radius_of(plateau, len(sample.rings.pitch)) * units.length)
            slowest = _ON_THE_PLATEAU * plateau[0] / sample.times.min()
            if rate[1] + rate[2] > slowest:  # any larger D would fit as well
                value, low, _ = own["coefficient"]
                least = np.clip(low, *np.array([0.5, 1]) * slowest * units.coefficient)
                own["coefficient"] = quantity(value, min(least, low or least, value), np.inf)
        populations.append(own)
    _, low, high = _positive(*mean).scaled(units.coefficient)
    value = sum(own["coefficient"].value * own["share"].value for own in populations)
    high = np.inf if any(own["coefficient"].high == np.inf for own in populations) else high
    found["coefficient"] = quantity(value, min(low, value), max(high, value))
    switching = {
        (i, j): _positive(*jumps[i * count + j]).scaled(1 / units.time)
        for i, j in np.ndindex(count, count)
        if i != j and "switching" in model.terms
    }
    return MixtureEstimates(found, populations, switching)


def exponent_of(anomalous: MixtureFit) -> Quantity:
    """The exponent of a fit in which it is free."""
    (value,), (half,) = margins(anomalous, lambda parameters: parameters[:, [at.EXPONENT]])
    return quantity(value, value - half, value + half) if 0 < half < 2 else NO_EXPONENT


def _derived(fit: MixtureFit) -> Matrix:
    """Rows of steadied estimates, plain ones and margins.

    Columns are the mean rate, the floor, the decay and the slowest population's rate of leaving;
    the rates, shares and sizes of the populations; and the rates between them.
    """
    model, count = fit.model, fit.populations

    def derived(batch: Matrix, puncta: bool = True) -> Matrix:
        rates, shares = apparent_rates(fit, batch), model.shares(batch)
        decay = batch[:, at.DECAY]
        if "unequal loss" in model.terms:
            decay = decay + (shares * batch[:, at.LOSSES][:, :count]).sum(axis=1)
        jumps = np.zeros((len(batch), count, count))
        if "switching" in model.terms:
            jumps = transition_rates(shares, batch[:, at.EXCHANGE])
        scores, weights, _ = fit.sample.known.errors
        spread = np.exp(np.sqrt(batch[:, [at.SPREAD]].clip(0)) * scores) @ weights
        typical = batch[:, at.FLOOR] / spread  # the geometric mean
        leaving = batch[:, at.UNBINDING] + jumps[:, 0].sum(axis=1)
        shares[:, 0] *= molecules_per_spot(fit, batch) if puncta else 1
        shares /= shares.sum(axis=1, keepdims=True)
        shared = (shares * rates).sum(axis=1), typical, decay, leaving
        own = rates, shares, batch[:, at.SIZES][:, :count], jumps.reshape(len(batch), -1)
        return np.column_stack([*shared, *own])

    plain, halves = margins(fit, derived)
    # What puncta hide is known to first order only, so its whole effect counts as error too.
    hidden = derived(fit.parameters[None]) - derived(fit.parameters[None], puncta=False)
    halves = halves + np.abs(hidden[0])
    return np.array([derived(shrunk(fit)[None])[0], plain, halves])


def _over_movies(fits: Sequence[MixtureFit]) -> Matrix:
    """`_derived` as means by the movies' numbers of points, with the spread between them."""
    steady, plain, halves = np.stack([_derived(fit) for fit in fits], axis=1)
    weights = np.array([fit.sample.totals[1].max() for fit in fits])
    weights = weights / weights.sum()
    between = margin(*centred(plain * weights[:, None], weights))
    within = np.sqrt(weights**2 @ halves**2)
    return np.array([weights @ steady, weights @ plain, np.maximum(between, within)])


def _from_zero(value: float, centre: float, half: float) -> Vector:
    ends = np.maximum([centre - half, max(centre, 0) + half], 0)
    return np.r_[np.clip(value, *ends), ends]


def _inverse(rates: Vector) -> Quantity:
    return quantity(*(1 / rate if rate > 1e-9 else np.inf for rate in rates[[0, 2, 1]]))


def _positive(value: float, centre: float, half: float) -> Quantity:
    """The interval is even about `centre` on a log scale, unless 0 is within reach."""
    value, centre = value * (value > _STILL), centre * (centre > _STILL)
    if half < centre / 2:
        ends = centre * np.exp(np.array([-half, half]) / centre)
    else:
        ends = np.array([max(centre - half, 0), centre + 1.3 * half])
    return quantity(np.clip(value, *ends), *ends)


def _share(value: float, centre: float, half: float) -> Quantity:
    """The interval is even about `centre` in the log odds, unless 0 or 1 is within reach."""
    ends = np.clip([centre - half, centre + half], 0, 1)
    if half < min(centre, 1 - centre):
        odds = centre / (1 - centre) * np.exp(np.array([-half, half]) / (centre * (1 - centre)))
        ends = odds / (1 + odds)
    return quantity(value, min(ends[0], value), max(ends[1], value))
