"""Anchors: the weighted points that a kernel's bumps sit on. Only distances are used."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unpaired._compile import compiled
from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.lanes import WIDTH
from unpaired.geometry.spaces import Space

_OUTLIER_SHARE = 0.02  # at most this share of the points is denied anchors of its own
_OUTLIER_CELL = 0.05  # and only from cells under this share of the mean cell's points


class Anchors(NamedTuple):
    """Points with weights that sum to 1, ordered so that each run of eight lies close together."""

    points: Matrix
    weights: Vector
    radius: float = 0.0  # for furthest-point anchors, how far the data lies from them at most


@dataclass(frozen=True)
class RandomAnchors:
    """Ask `fit` for `count` anchors drawn from the data with replacement, equally weighted."""

    count: int


def repeated_anchors(space: Space, points: Matrix) -> Anchors:
    """Every point as an anchor. Repeats merge into one heavier anchor, which changes no fit."""
    return weighted_anchors(space, *np.unique(points, axis=0, return_counts=True))


def furthest_point_anchors(space: Space, points: Matrix, count: int, radius: float = 0) -> Anchors:
    """Add the point furthest from all anchors, until there are `count` or all lie within `radius`.

    Left alone, that rule spends its first anchors on outliers. So points in nearly empty cells
    are set aside and the choice is made again. They still count in the weights.
    """
    kept, allowance = points, int(_OUTLIER_SHARE * len(points))
    for attempt in range(4):
        chosen, owners, reach = _traverse(space, kept, count, radius)
        anchors, sizes = kept[chosen], np.bincount(owners, minlength=len(chosen))
        limits = np.unique(sizes[sizes < _OUTLIER_CELL * sizes.mean()])
        limits = limits[[sizes[sizes <= limit].sum() <= allowance for limit in limits]]
        if len(limits) == 0 or attempt == 3:
            break
        outliers = sizes <= limits[-1]
        if len(chosen) < count:  # no anchor was denied to the rest, so there is nothing to redo
            anchors = anchors[~outliers]
            break
        allowance -= sizes[outliers].sum()
        kept = kept[~outliers[owners]]
    if sizes.sum() == len(points) and len(sizes) == len(anchors):
        return weighted_anchors(space, anchors, sizes)._replace(radius=reach)
    return nearest_neighbour_anchors(space, points, anchors)._replace(radius=reach)


def nearest_neighbour_anchors(space: Space, points: Matrix, anchors: Matrix) -> Anchors:
    """Weigh each anchor by the points nearest to it, and leave out anchors that have none."""
    sizes = np.zeros(len(anchors))
    for chunk in chunks(points, len(anchors)):
        costs = space.squared_distances(chunk, anchors)
        ties = costs <= costs.min(axis=1, keepdims=True) * (1 + 1e-9)
        sizes += np.bincount(ties.argmax(axis=1), minlength=len(anchors))
    return weighted_anchors(space, anchors[sizes > 0], sizes[sizes > 0])


def weighted_anchors(space: Space, points: Matrix, weights: Vector) -> Anchors:
    """Normalise the weights, and put the points in block order."""
    order = spatial_order(space, points)
    return Anchors(points[order], weights[order] / weights.sum())


def spatial_order(space: Space, points: Matrix, leaf: int = WIDTH) -> Indices:
    """Halve the points again and again across their longest direction, down to runs of `leaf`."""
    if len(points) <= leaf:
        return np.arange(len(points))

    def reach_from(index: int) -> Vector:
        costs = space.squared_distances(points[[index]], points)[0]
        return np.round(costs / (costs.max() or 1.0), 9)  # ties fall alike in any units

    near = reach_from(int(reach_from(0).argmax()))
    order = np.argsort(np.round(near - reach_from(int(near.argmax())), 8), kind="stable")
    halves = np.split(order, [leaf * (-(-len(points) // leaf) // 2)])
    return np.concatenate([half[spatial_order(space, points[half], leaf)] for half in halves])


def chunks(points: Matrix, width: int) -> list[Matrix]:
    """Split the points so that a chunk's distances to `width` anchors stay in the CPU's cache."""
    size = max(16, 2**17 // width)
    return [points[start : start + size] for start in range(0, max(len(points), 1), size)]


def _traverse(
    space: Space, points: Matrix, count: int, radius: float
) -> tuple[list[int], Indices, float]:
    """The chosen points, each point's nearest one among them, and the distance left uncovered."""
    by_axis = np.asfortranarray(points)
    nearest, owners = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    chosen: list[int] = []
    furthest = 0
    while len(chosen) < count and nearest[furthest] > radius**2:
        costs = space.squared_distances(points[[furthest]], by_axis)[0]
        costs[furthest] = 0.0
        chosen.append(furthest)
        _claim(costs, len(chosen) - 1, nearest, owners)
        furthest = int(np.argmax(nearest >= nearest.max() * (1 - 1e-9)))
    return chosen, owners, float(np.sqrt(nearest[furthest]))


@compiled
def _claim(costs: Vector, anchor: int, nearest: Vector, owners: Indices) -> None:
    for j in range(len(costs)):
        closer = costs[j] < nearest[j] * (1 - 1e-9)
        nearest[j] = costs[j] if closer else nearest[j]
        owners[j] = anchor if closer else owners[j]
