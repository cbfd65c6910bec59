"""Telling a molecule that is seen again from its close neighbour, such as its twin in a dimer.

Lengths here are in localization errors, so the mean of a burst of n has the variance 1 / n.
"""

import numpy as np
from scipy.special import expit, gammaln

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import Cloud, lengths_of
from unpaired.colocalization.molecules.mixtures import mixture_weights, rival_of
from unpaired.colocalization.pairs.partners import shell_density
from unpaired.geometry.balls import ball_volumes
from unpaired.inference.rivals import compare

_REACH = 7.0
_WANDERS = np.array([0.2, 0.4, 0.7, 1.0, 1.5])
_SEPARATIONS = np.array([1.5, 2, 2.5, 3, 3.75, 4.5, 5.25, 6])
_BURSTS, _PAIRS = 3000, 1500  # these bound the time
# Errors differ between molecules and between localizations. Student's t with this many degrees of
# freedom allows each about a fifth, so that a dim molecule is not split.
_EVENNESS = 12
_UNRESOLVED = 3.5  # molecules this close start in one spot
_SPLITS = 4  # rounds, so a spot gives at most 16 molecules


def wander_of(bursts: Cloud, sizes: Indices) -> float | None:
    """How far a molecule's bursts stray beyond their errors, or None if molecules do not return.

    Three rivals explain the steps between close bursts, each over an even background. Returns give
    a Gaussian of the variance v = 1/n₁ + 1/n₂, some of it widened by drift. Dimers give a ring of
    that width, with or without returns.
    """
    chosen = bursts.sample(_BURSTS)
    sources, targets, steps = bursts.take(chosen).pairs(bursts, _REACH)
    lateral = lengths_of(steps[:, :2])
    kept = np.flatnonzero((chosen[sources] < targets) & (np.abs(steps[:, 2:]) < 4).all(axis=1))
    kept = kept[:: len(kept) // _PAIRS + 1]
    if len(kept) < 3:
        return None
    steps, lateral = steps[kept, :2], lateral[kept]
    variances = 1 / sizes[chosen[sources[kept]]] + 1 / sizes[targets[kept]]

    def shell(distance: float, wander: float) -> Vector:
        sigmas = np.sqrt(variances + 2 * wander**2)[None]
        return shell_density(steps, lateral, distance, sigmas, 0)

    same = shell(0, 0)
    even = np.full(len(same), 1 / ball_volumes(_REACH, steps.shape[1]))
    rings = [shell(distance, 0) for distance in _SEPARATIONS]
    weights, drifting = mixture_weights(np.array([[same, shell(0, w), even] for w in _WANDERS]))
    both = mixture_weights(np.array([[same, ring, even] for ring in rings]))[1]
    apart = mixture_weights(np.array([[ring, even] for ring in rings]))[1]
    best = drifting.sum(axis=1).argmax()
    wander = _WANDERS[best] * np.sqrt(weights[best, 1] / (weights[best, :2].sum() + 1e-9))
    found = compare(
        [
            rival_of("neighbours", np.nan, max(apart, key=np.sum), 2),
            rival_of("returns", wander, drifting[best], 3),
            rival_of("returns and dimers", 0.0, max(both, key=np.sum), 3),
        ]
    ).simplest
    return None if found.name == "neighbours" else found.fit


def split_spots(units: Cloud, variances: Vector, labels: Indices) -> Indices:
    """Split each spot whose bursts or localizations are likelier from two molecules than from one.

    The log odds are the gain in log-likelihood, less the cost of saying which of the k units go
    where, and of a second molecule lying so close at the density ρ of close neighbours::

        gain − log C(k, k₁) + log(ρ (2π (1/W₁ + 1/W₂))^(d/2) / (mean k − 1))

    with W the summed inverse variances of a part. It is the Bayes factor of a Neyman-Scott process
    with geometric counts.
    """
    dimension, labels = units.points.shape[1], labels.copy()
    firsts = np.unique(labels, return_index=True)[1]
    spots = units.take(firsts)
    density = 4 / ball_volumes(spots.radius_holding(5, spots), dimension)
    company = np.log(max(len(units) / len(spots) - 1, 0.5))
    points = units.field.wrap(units.points - spots.points[labels])
    rows = np.flatnonzero(np.bincount(labels)[labels] > 1)
    for round_ in range(_SPLITS):
        if len(rows) == 0:
            break
        spot = np.unique(labels[rows], return_inverse=True)[1]
        sides, odds = _halves(points[rows], 1 / variances[rows], spot)
        for _ in range(
            10 if round_ == 0 else 0
        ):  # in clusters and filaments, neighbours are closer
            doubles = expit(odds - company + np.log(density)).sum()
            density = max(density, doubles / len(odds) / ball_volumes(_UNRESOLVED, dimension))
        split = (odds - company + np.log(density) > 0)[spot]
        moved = split & (sides == 1)
        labels[rows[moved]] = labels.max() + 1 + spot[moved]
        rows = rows[split]
    return np.unique(labels, return_inverse=True)[1]


def _halves(points: Matrix, weights: Vector, spot: Indices) -> tuple[Indices, Vector]:
    """Two-means within each spot, from a cut across its long axis, and the odds of that split."""
    count, dimension = spot.max() + 1, points.shape[1]

    def means(labels: Indices, size: int) -> tuple[Matrix, Vector]:
        totals = np.bincount(labels, weights, size) + 1e-12
        sums = np.column_stack([np.bincount(labels, weights * axis, size) for axis in points.T])
        return sums / totals[:, None], totals

    def scatter(residuals: Matrix) -> Vector:
        """−2 log of each unit's likelihood."""
        return (_EVENNESS + dimension) * np.log1p(weights * lengths_of(residuals) ** 2 / _EVENNESS)

    centred = points - means(spot, count)[0][spot]
    flat = centred[:, :2] @ np.array([1, 1j])[:dimension]
    moments = np.bincount(spot, (flat**2).real) + 1j * np.bincount(spot, (flat**2).imag)
    sides = ((flat * np.exp(-0.5j * np.angle(moments))[spot]).real > 0).astype(np.int64)
    for _ in range(3):
        centres = means(2 * spot + sides, 2 * count)[0]
        gap, middle = centres[1::2] - centres[::2], (centres[1::2] + centres[::2]) / 2
        sides = (np.einsum("ij,ij->i", points - middle[spot], gap[spot]) > 0).astype(np.int64)
    parts = 2 * spot + sides
    centres, totals = means(parts, 2 * count)
    sizes = np.bincount(parts, minlength=2 * count).reshape(-1, 2)
    freedom = _EVENNESS + dimension * (sizes.sum(axis=1) - 1)
    whole, own, other = map(
        scatter, (centred, points - centres[parts], points - centres[parts ^ 1])
    )
    ratio = (_EVENNESS + np.bincount(spot, whole)) / (_EVENNESS + np.bincount(spot, own))
    choices = gammaln(sizes.sum(axis=1) + 1) - gammaln(sizes + 1).sum(axis=1)
    # A unit between the two could belong to either, by the variance that the split has fitted.
    variances = ((_EVENNESS + np.bincount(spot, own)) / freedom)[spot]
    either = (
        np.exp(np.minimum(own - other, 0) / variances / 2)
        * sizes.ravel()[parts ^ 1]
        / sizes.ravel()[parts]
    )
    choices -= np.bincount(spot, np.log1p(either))
    room = dimension / 2 * np.log(2 * np.pi * (1 / totals).reshape(-1, 2).sum(axis=1))
    return sides, np.where(sizes.all(axis=1), freedom / 2 * np.log(ratio) - choices + room, -np.inf)
