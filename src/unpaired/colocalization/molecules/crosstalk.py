"""Cross-talk as the rival of pairing: a molecule's own light, counted in the other channel.

A *site* is a molecule of one channel together with any of the other channel at the same place, and
has the counts (m, n) of localizations. With P the law of a molecule's count, and ε the strays for
each of its localizations, a site is

- a molecule of A with its strays: ``P_A(m) Poisson(n; ε_A m)``;
- the same with the channels exchanged;
- or two molecules, partners or chance neighbours: ``P_A(m) P_B(n)``, each convolved with the
  strays of the other.

Strays also lie within the localization error of their molecule, and in its frames. EM fits the
three classes, and its rivals hold ε at 0, or allow no pairs beyond chance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import lengths_of
from unpaired.colocalization.molecules.gathering import Molecules
from unpaired.colocalization.molecules.merging import MERGE_SIGMAS
from unpaired.colocalization.molecules.mixtures import rival_of
from unpaired.colocalization.pairs.registration import Registration
from unpaired.inference.rivals import DECISIVE, lead

_MOST_RATE = 0.2  # more than this is not a leak, but a second label on every molecule
_SIZE_BINS = np.unique(np.rint(1.4 ** np.arange(60)))
_NEAR_FRAMES = 2
_WIDTHS = np.array([1, 2.5, 6])  # variances of a stray, in those of a localization: it is dim
_TRIES = 20  # with its five parameters, luck then names cross-talk in about 1 of 1000 runs
_EM_STEPS = 60


class CrossTalk(NamedTuple):
    """What was found, for the sources and the targets.

    Attributes:
        strays: whether each localization is taken for one.
        about: the registration at which they lie.
        alone: whether they explain all pairs there, beyond chance.
        gain: in merit over the rival without cross-talk.
        doubt: the standard error of the number of pairs that remain.
    """

    strays: tuple[Vector, Vector]
    about: Registration
    alone: bool
    gain: float
    doubt: float


class _Sites(NamedTuple):
    counts: Indices  # (2, sites)
    joint: Indices  # the sites that hold both channels
    places: Matrix  # (components, joint): densities of the step. The first few are a stray's
    at_once: Vector  # for each joint site, whether the fewer lie in the frames of the others
    of_localizations: tuple[Indices, Indices]


def find_cross_talk(
    sources: Molecules, targets: Molecules, about: Registration
) -> CrossTalk | None:
    """The strays at one registration, or None if the data do as well without any."""
    errors = [side.repeats.errors for side in (sources, targets) if side.repeats]
    sites = _sites(sources, targets, about, np.max(errors, axis=0))
    fewer, more = np.sort(sites.counts[:, sites.joint], axis=0)
    if np.count_nonzero(fewer <= 1 + _MOST_RATE * more) < 5:
        return None
    terms, leaks, rates = _fit(sites, 0.03)
    if rates.max() >= _MOST_RATE:
        return None  # such as partners that blink at once
    both = rival_of("cross-talk and pairing", 0, terms, 5, _TRIES)
    if (gain := both.merit - rival_of("pairing", 0, _fit(sites, 0)[0], 0).merit) <= 0:
        return None
    # A handful of strays that stayed would be significant, so pairing must win outright.
    chance = _chance_sites(sources, targets, about, np.max(errors, axis=0))
    terms, only_leaks, _ = _fit(sites, 0.03, chance)
    if alone := lead(both, rival_of("cross-talk", 0, terms, 4, _TRIES)) < DECISIVE:
        leaks = only_leaks
    # Sites are drawn by their chances, so that as many true pairs stay as are expected.
    chances, hosts = leaks.sum(axis=0), np.full(sites.counts.shape[1] + 1, -1)
    order = np.argsort(-chances)
    drawn = order[np.diff(np.rint(np.cumsum(np.r_[0, chances[order]]))) > 0]
    hosts[sites.joint[drawn]] = leaks[:, drawn].argmax(axis=0)
    strays = [hosts[site] == 1 - k for k, site in enumerate(sites.of_localizations)]
    unsure = chances * (1 - chances)
    return CrossTalk(
        (strays[0], strays[1]), about, alone, gain, float(np.sqrt(2 * max(unsure.sum(), 0)))
    )


def _fit(sites: _Sites, start: float, chance: float | None = None) -> tuple[Vector, Matrix, Matrix]:
    """Each site's log-likelihood, the chances that joint sites are leaks, and the two rates ε.

    The rates begin at `start`. With `chance`, no pairs are allowed but that many chance neighbours.
    """
    counts, joint, places = sites.counts, sites.joint, sites.places
    bins = np.searchsorted(_SIZE_BINS, counts, side="right")  # 0 for an absent channel
    widths, factorials = np.r_[np.inf, np.diff(_SIZE_BINS), 1], gammaln(counts + 1)
    chances = np.vstack([counts > 0, counts.all(axis=0)]).astype(float)
    chances[:2, joint] *= 0.3 * bool(start) * (counts > counts[::-1])[:, joint]
    # A molecule's own count at a joint site, if 0 to 3 of those seen are strays, and their chances.
    fewer = np.searchsorted(_SIZE_BINS, counts[:, None, joint] - np.arange(4)[:, None], "right")
    own = np.ones(fewer.shape) * (np.arange(4) == 0)[:, None]
    rates, timed = np.full((2, 1), start), np.array([0.5, 0.5])
    mixes = np.ones((2, len(places)))
    mixes[0, len(_WIDTHS) :], total = 0, -np.inf
    mixes[1, :-1] *= chance is None
    for _ in range(_EM_STEPS):
        chances /= chances.sum(axis=0)
        mixes /= mixes.sum(axis=1, keepdims=True)
        means = rates * (counts + 0.5) + 1e-300  # the strays may have been taken from the count
        leaked = np.exp(np.maximum(counts[::-1] * np.log(means) - means - factorials[::-1], -600))
        laws, paired = np.empty(counts.shape), np.zeros(counts.shape)
        for k in (0, 1):
            seen = np.bincount(bins[k], chances[k], len(widths))
            seen += np.bincount(fewer[k].ravel(), (own[k] * chances[2, joint]).ravel(), len(widths))
            law, mean = seen / seen.sum() / widths, means[1 - k, joint]
            parts = law[fewer[k]] * np.cumprod([np.ones(len(joint)), mean, mean / 2, mean / 3], 0)
            parts /= 1 + mean * (1 + mean / 2 * (1 + mean / 3))
            laws[k], paired[k, joint] = law[bins[k]], parts.sum(axis=0)
            own[k] = parts / (paired[k, joint] + 1e-300)
        weights = chances.mean(axis=1)
        weights[2] = min(weights[2], (chance or np.inf) / counts.shape[1])
        odds = weights[:, None] / weights.sum() * np.vstack([laws * leaked, paired.prod(axis=0)])
        steps = mixes @ places + 1e-100
        marks = steps * np.where(sites.at_once, timed[:, None], 1 - timed[:, None])
        odds[:, joint] *= marks[[0, 0, 1]]
        likelihoods = odds.sum(axis=0) + 1e-300
        chances = odds / likelihoods + 1e-300
        kinds = np.array([chances[:2, joint].sum(axis=0), chances[2, joint]])
        mixes = mixes * ((kinds / steps) @ places.T + 1e-9)
        timed = (kinds @ sites.at_once + 0.5) / (kinds.sum(axis=1) + 1)
        hosted = (chances[:2] * counts[::-1]).sum(axis=1) / (
            chances[:2] * (counts + 0.5) + 1e-3
        ).sum(axis=1)
        rates = np.minimum(hosted, _MOST_RATE)[:, None] * bool(start)
        before, total = total, np.log(likelihoods).sum()
        if abs(total - before) < 0.02:
            break
    return np.log(likelihoods), chances[:2, joint], rates


def _chance_sites(
    sources: Molecules, targets: Molecules, about: Registration, errors: Vector
) -> float:
    """How many sites would hold both channels without pairing, from other frames.

    Within an image the steps tell that themselves, as chance neighbours are spread evenly.
    """
    if not sources.by_frame:
        return np.inf
    elsewhen = replace(targets, cloud=targets.elsewhen)
    return len(_sites(sources, elsewhen, about, errors).joint) + 1.0


def _sites(sources: Molecules, targets: Molecules, about: Registration, errors: Vector) -> _Sites:
    starts, ends = about.applied(sources.cloud).scaled(1 / errors), targets.cloud.scaled(1 / errors)
    lags = (-1, 0, 1) if sources.by_frame else (0,)
    found = [starts.pairs(replace(ends, batches=ends.batches + k), MERGE_SIGMAS) for k in lags]
    first, second, steps = map(np.concatenate, zip(*found, strict=True))
    if not sources.by_frame:  # keep those that are each other's nearest
        order = np.argsort(lengths_of(steps))
        nearest = (np.unique(side[order], return_index=True)[1] for side in (first, second))
        kept = order[np.intersect1d(next(nearest), next(nearest))]
        first, second, steps = first[kept], second[kept], steps[kept]
    before, nodes = len(sources.once), len(sources.once) + len(targets.once)
    links = sources.labels[first], before + targets.labels[second]
    graph = coo_array((np.ones(len(first)), np.array(links, np.int32)), (nodes, nodes))
    count, site = connected_components(graph, directed=False)
    owners = tuple(
        np.where(side.members < 0, count, site[shift + side.labels[side.members]])
        for side, shift in ((sources, 0), (targets, before))
    )
    counts = np.array([np.bincount(owner, minlength=count + 1)[:count] for owner in owners])
    joint = np.flatnonzero(counts.all(axis=0))
    places, at_once = np.ones((len(_WIDTHS), len(joint))), np.ones(len(joint), bool)
    if not sources.by_frame:
        squares = np.zeros(count)
        squares[site[links[0]]] = lengths_of(steps[:, :2]) ** 2
        known = (1 / counts[:, joint]).sum(axis=0)
        variances = np.vstack(
            [_WIDTHS[:, None] * known, known + 1, known + 4, known + MERGE_SIGMAS**2]
        )
        places = np.exp(-squares[joint] / variances / 2) / variances ** (min(len(errors), 2) / 2)
        places[-1] = 2 / MERGE_SIGMAS**2  # chance neighbours lie anywhere
        at_once = _at_once(sources, targets, owners, counts)[joint]
    return _Sites(counts, joint, places, at_once, (owners[0], owners[1]))


def _at_once(
    sources: Molecules, targets: Molecules, owners: tuple[Indices, ...], counts: Indices
) -> Vector:
    """For each site, whether most localizations of its fewer colour are in frames of the other."""
    frames = [at for side in (sources, targets) if (at := side.channel.frames) is not None]
    if len(frames) < 2:
        return np.ones(counts.shape[1], bool)
    keys = [(owner.astype(np.int64) << 32) + at for owner, at in zip(owners, frames, strict=True)]
    met = []
    for k in (0, 1):
        others = np.sort(keys[1 - k])
        low, high = (
            np.searchsorted(others, keys[k] + lag) for lag in (-_NEAR_FRAMES, _NEAR_FRAMES + 1)
        )
        met.append(np.bincount(owners[k], high > low, counts.shape[1] + 1)[:-1])
    return 2 * np.where(counts[0] <= counts[1], *met) > counts.min(axis=0)
