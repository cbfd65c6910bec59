"""Gathering repeated localizations into molecules."""

from dataclasses import replace

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import Channel, Cloud, lengths_of

MERGE_SIGMAS = 5.0
"""The merge radius in localization errors. It misses 0.2% of the steps between two repeats."""

_CELL = 1.5  # in localization errors, as is the bandwidth of the density that is climbed
_PEAK, _RESOLVED = 5.0, 3.0  # a cell this dense needs no denser one further off to explain it
_DARK_FRAMES = (1, 2, 3, 4, 6, 9, 13, 20)


def means_by(labels: Indices, rows: Matrix) -> Matrix:
    """The mean row of each label."""
    sums = np.column_stack([np.bincount(labels, column) for column in rows.T])
    return sums / np.bincount(labels)[:, None]


def centres(cloud: Cloud, labels: Indices) -> Cloud:
    """The mean position of each label."""
    one = np.zeros(labels.max() + 1, int)
    one[labels] = np.arange(len(labels))
    steps = cloud.field.wrap(cloud.points - cloud.points[one[labels]])
    return Cloud(cloud.points[one] + means_by(labels, steps), cloud.batches[one], cloud.field)


def spots(cloud: Cloud, errors: Vector) -> Indices:
    """Number the peaks of density, and give each point the number of the peak that it climbs to.

    Each occupied cell joins the nearest denser one within the merge radius (quick shift). Unlike
    chains of close points, this keeps neighbouring molecules apart where their tails touch.
    """
    white = cloud.scaled(1 / errors)
    keys = np.column_stack([cloud.batches, white.field.local(white.points) // _CELL])
    order = np.lexsort(keys.T)
    cell_of = np.empty(len(cloud), int)
    cell_of[order] = np.cumsum(np.r_[0, np.diff(keys[order], axis=0).any(axis=1)])
    cells = centres(white, cell_of)
    sources, targets, steps = cells.pairs(cells, MERGE_SIGMAS)
    lengths = lengths_of(steps)
    kernel = np.bincount(cell_of)[targets] * np.exp(-((lengths / _CELL) ** 2) / 2)
    density = np.bincount(sources, kernel)
    ranks = np.argsort(np.argsort(density, kind="stable"))
    stray = density[sources] < _PEAK
    uphill = (ranks[targets] > ranks[sources]) & (stray | (lengths < _RESOLVED))
    parents = np.arange(len(cells))
    _link_nearest(parents, sources[uphill], targets[uphill], lengths[uphill])
    return _roots(parents)[cell_of]


def bursts(channel: Channel, errors: Vector, longest_dark: int) -> Indices:
    """Number the runs of localizations that follow each other closely in place and time."""
    now, parents = channel.by_frame().scaled(1 / errors), np.arange(len(channel.cloud))
    for lag in (lag for lag in _DARK_FRAMES if lag <= longest_dark):
        loose = np.flatnonzero(parents == np.arange(len(parents)))
        earlier = replace(now, batches=now.batches + lag)
        sources, targets, steps = now.take(loose).pairs(earlier, 1.1 * MERGE_SIGMAS)
        _link_nearest(parents, loose[sources], targets, lengths_of(steps))
    return _roots(parents)


def middles(labels: Indices, frames: Indices) -> Indices:
    """The localization half way through the life of each label."""
    sizes = np.bincount(labels)
    return np.lexsort((frames, labels))[np.cumsum(sizes) - (sizes + 1) // 2]


def _link_nearest(parents: Indices, sources: Indices, targets: Indices, lengths: Vector) -> None:
    shortest = np.full(len(parents), np.inf)
    np.minimum.at(shortest, sources, lengths)
    best = lengths == shortest[sources]
    parents[sources[best]] = targets[best]


def _roots(parents: Indices) -> Indices:
    """Number the trees of a forest, and give each node the number of its tree."""
    while not np.array_equal(above := parents[parents], parents):
        parents = above
    return np.unique(parents, return_inverse=True)[1]
