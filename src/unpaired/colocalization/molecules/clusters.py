"""Shared clusters as the rival of repeats, where no frames tell them apart.

A tight spot may be one molecule seen many times, or a cluster of molecules seen once each. If both
colours fill the same clusters, the colour of each localization in a spot is a toss of one coin: of
n, a binomial number are A, and the two colours have the same centre. If spots are molecules, some
hold one colour only, their counts vary independently, and partners may lie apart.
"""

import numpy as np
from scipy.special import betaln, chdtr, pdtrc

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import Cloud, lengths_of
from unpaired.colocalization.molecules.merging import means_by, spots
from unpaired.colocalization.molecules.mixtures import mixture_weights, rival_of
from unpaired.inference.rivals import compare

_SMALLEST = 4  # localizations in a spot; fewer may be free molecules
# The coin's bias varies between spots as a beta law with these concentrations. Clusters may differ
# threefold in the ratio of their colours (8). Counts of repeats may be geometric (2).
_OF_CLUSTERS, _OF_MOLECULES = (8, 25, 1000), (2, 4, 8, 25, 1000)
_COPIES = 0.06  # of the spots; so many may hold a stray that copies one of their localizations
_UNEVEN = 1.5  # errors that differ between localizations raise that Gaussian's peak by less
_LEVEL = 1e-4  # for each of a few windows, about a registration that was fitted


def clusters_stand(a: Cloud, b: Cloud, errors: Vector) -> bool:
    """Whether the spots of two registered channels could be clusters that both colours fill."""
    both = Cloud(np.vstack([a.points, b.points]), np.r_[a.batches, b.batches], a.field)
    labels, colours = spots(both, errors), np.repeat([0, 1], [len(a), len(b)])
    counts = np.bincount(2 * labels + colours, minlength=2 * labels.max() + 2).reshape(-1, 2)
    large = counts.sum(axis=1) >= _SMALLEST
    if np.count_nonzero(large) < 2:
        return True
    gaps = _squared_gaps(both.points[:, :2], labels, colours, counts)[large]
    first, second = counts[large].T
    bias = np.clip(first.sum() / (first.sum() + second.sum()), 0.01, 0.99)

    def tosses(concentration: float) -> Vector:
        heads, tails = bias * concentration, (1 - bias) * concentration
        return np.exp(
            np.maximum(betaln(first + heads, second + tails) - betaln(heads, tails), -600)
        )

    # Densities are relative to that of a gap between the centres of one cluster's two colours.
    apart = np.where(first * second, np.exp(np.minimum(3 * gaps / 8, 10)) / 4, 1)
    options = [[tosses(c), tosses(c) * apart, first == 0, second == 0] for c in _OF_MOLECULES]
    molecules = max(mixture_weights(np.array(options, float))[1], key=np.sum)
    clusters = max((np.log(tosses(c)) for c in _OF_CLUSTERS), key=np.sum)
    rivals = [rival_of("clusters", 0, clusters, 2), rival_of("repeats", 0, molecules, 5)]
    return compare(rivals).simplest.name == "clusters"


def pair_finer(sources: Cloud, targets: Cloud, width: float, low: float, high: float) -> bool:
    """Whether localizations pair more finely than repeats could, in a ball or ring of steps.

    Repeats scatter independently, so the steps between two spots are at best a Gaussian of the
    `width` of both. The sources are one from each spot, which makes them independent draws.
    """
    dimension = min(sources.points.shape[1], 2)
    rows, _, steps = sources.flat().pairs(targets.flat(), 2 * width)
    ends = chdtr(dimension, (np.array([low, high, 2 * width]) / width) ** 2)
    share = min(_UNEVEN * (ends[1] - ends[0]) / ends[2], 1.0)
    lengths = lengths_of(steps)
    met = len(np.unique(rows[(lengths >= low) & (lengths < high)]))
    due = np.sum(1 - (1 - share) ** np.bincount(rows, minlength=1)) + 1e-9
    return bool(met > due + _COPIES * len(sources) and pdtrc(met - 1, due) < _LEVEL)


def _squared_gaps(points: Matrix, labels: Indices, colours: Indices, counts: Indices) -> Vector:
    """Between the centres of each spot's colours, in standard errors, net of an affine map."""
    centres = means_by(labels, points)
    centred, sizes = points - centres[labels], counts.sum(axis=1)
    spread = means_by(labels, centred**2).mean(axis=1) * sizes / np.maximum(sizes - 1, 1)
    sums = np.column_stack([np.bincount(labels, axis * colours) for axis in centred.T])
    effective = counts.prod(axis=1) / sizes
    weights = np.sqrt(effective / (spread + 1e-300)) * (sizes >= _SMALLEST)
    gaps = sums / np.maximum(effective, 1e-9)[:, None] * weights[:, None]
    terms = (
        np.column_stack([np.ones(len(centres)), centres - centres.mean(axis=0)]) * weights[:, None]
    )
    return np.square(gaps - terms @ np.linalg.lstsq(terms, gaps, rcond=None)[0]).sum(axis=1)
