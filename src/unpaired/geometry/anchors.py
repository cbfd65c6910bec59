"""Anchors: the weighted points that a kernel's bumps sit on. Only distances are used."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unpaired._compile import compiled
from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.lanes import WIDTH
from unpaired.geometry.spaces import Space

_OUTLIER_SHARE = 0.02  # at most this share of the points is denied anchors of its own
_OUTLIER_CELL = 0.05  # and only from cells under this share of the mean cell's points
_AROUND = 1.6  # radii, which take in the next anchors
_UNUSUAL = 0.25  # of the points that are around a typical one
_TIED = 1e-9  # relative differences under this may be rounding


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
        chosen, owners, reaches = _traverse(space, kept, count, radius)
        reach = reaches[-1]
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


class NestedAnchors:
    """Furthest-point anchors for many radii from one traversal: coarser ones are its beginning."""

    def __init__(self, space: Space, points: Matrix, most: int):
        chosen, _, reaches = _traverse(space, points, most, 0.0)
        self._space, self._points, self.order = space, points, points[chosen]
        self.points = len(points)
        self.reaches = np.array(reaches)  # how far the data lies from the first 1, 2, … of them

    def within(self, radius: float, least: float) -> Anchors:
        """The fewest that come within `radius` of the data, or all.

        An anchor is left out if under `least` points lie around it, and that is far fewer than
        usual. A few stray points would otherwise make a set of their own. But a thin cloud of
        `least` points that lies apart from all other anchors keeps one, as it may be a rare state.
        """
        anchors = self.order[: 1 + np.sum(self.reaches > radius * (1 + _TIED))]
        sizes = _cell_sizes(self._space, self._points, anchors)
        costs = self._space.squared_distances(anchors, anchors)
        around = (costs < (_AROUND * radius) ** 2) @ sizes
        kept = around >= min(least, _UNUSUAL * np.average(around, weights=sizes))
        thin = np.flatnonzero(~kept)
        nearest = np.argsort(costs[thin], axis=1)
        last = nearest[np.arange(len(thin)), (np.cumsum(sizes[nearest], 1) >= least).argmax(1)]
        for extent, anchor in sorted(zip(costs[thin, last], thin, strict=True)):
            if costs[anchor, kept].min() > _AROUND**2 * extent:
                kept[anchor], sizes[anchor] = True, least
        return weighted_anchors(self._space, anchors[kept], sizes[kept])


def nearest_neighbour_anchors(space: Space, points: Matrix, anchors: Matrix) -> Anchors:
    """Weigh each anchor by the points nearest to it, and leave out anchors that have none."""
    sizes = _cell_sizes(space, points, anchors)
    return weighted_anchors(space, anchors[sizes > 0], sizes[sizes > 0])


def weighted_anchors(space: Space, points: Matrix, weights: Vector) -> Anchors:
    """Normalise the weights, and put the points in block order."""
    order = spatial_order(space, points)
    return Anchors(points[order], weights[order] / weights.sum())


def spatial_order(space: Space, points: Matrix) -> Indices:
    """Halve the points again and again across their longest direction, down to runs of eight."""
    order, runs = np.arange(len(points)), [(0, len(points))]
    while runs:
        start, stop = runs.pop()
        if stop - start > WIDTH:
            own = np.asfortranarray(points[order[start:stop]])
            first = space.squared_distances(own[:1], own)[0]
            near = space.squared_distances(own[[_furthest(first)]], own)[0]
            far = space.squared_distances(own[[_furthest(near)]], own)[0]
            sides = np.rint((near - far) * (1e8 / (near.max() + 1e-300)))  # ties alike in any units
            order[start:stop] = order[start:stop][np.argsort(sides, kind="stable")]
            middle = start + WIDTH * (-(-len(own) // WIDTH) // 2)
            runs += [(start, middle), (middle, stop)]
    return order


def chunks(points: Matrix, width: int) -> list[Matrix]:
    """Split the points so that a chunk's distances to `width` anchors stay in the CPU's cache."""
    size = max(16, 2**17 // width)
    return [points[start : start + size] for start in range(0, max(len(points), 1), size)]


def nearest_anchors(space: Space, points: Matrix, anchors: Matrix) -> Indices:
    """The number of the anchor that is nearest to each point, with ties alike in any units."""
    by_axis, found = np.asfortranarray(anchors), []
    for chunk in chunks(points, len(anchors)):
        costs = space.squared_distances(chunk, by_axis)
        found.append((costs <= costs.min(axis=1, keepdims=True) * (1 + _TIED)).argmax(axis=1))
    return np.concatenate(found)


def _cell_sizes(space: Space, points: Matrix, anchors: Matrix) -> Vector:
    return np.bincount(nearest_anchors(space, points, anchors), minlength=len(anchors)) * 1.0


def _traverse(
    space: Space, points: Matrix, count: int, radius: float
) -> tuple[list[int], Indices, list[float]]:
    """The chosen points, each point's nearest one, and the distance left uncovered after each."""
    by_axis = np.asfortranarray(points)
    nearest, owners = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    chosen: list[int] = []
    furthest, reaches = 0, []
    while len(chosen) < count and nearest[furthest] > radius**2:
        costs = space.squared_distances(points[furthest : furthest + 1], by_axis)[0]
        costs[furthest] = 0.0
        chosen.append(furthest)
        _claim(costs, len(chosen) - 1, nearest, owners)
        furthest = _furthest(nearest)
        reaches.append(math.sqrt(nearest[furthest]))
    return chosen, owners, reaches


@compiled
def _claim(costs: Vector, anchor: int, nearest: Vector, owners: Indices) -> None:
    """Give the anchor the points that are closer to it."""
    for j in range(len(costs)):
        if costs[j] < nearest[j] * (1 - _TIED):
            nearest[j], owners[j] = costs[j], anchor


def _furthest(costs: Vector) -> int:
    """The first of the largest, with ties that fall alike in any units."""
    return int((costs >= costs.max() * (1 - _TIED)).argmax())
