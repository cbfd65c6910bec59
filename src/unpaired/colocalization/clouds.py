"""The points of one channel, and the pairs among them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from unpaired._types import Indices, Matrix, Vector
from unpaired.geometry.close_pairs import Pairs, pairs_between
from unpaired.geometry.field import FieldOfView, stacked


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points that can pair only within their batch: an image, or one frame of it."""

    points: Matrix
    batches: Indices
    field: FieldOfView

    def __len__(self) -> int:
        return len(self.points)

    def take(self, chosen: Indices) -> "Cloud":
        """Some of the points."""
        return Cloud(self.points[chosen], self.batches[chosen], self.field)

    def sample(self, most: int) -> Indices:
        """Up to `most` of the points, drawn at random."""
        if len(self) <= most:
            return np.arange(len(self))
        return np.sort(np.random.default_rng(0).choice(len(self), most, replace=False))

    def scaled(self, factors: Vector) -> "Cloud":
        """With each axis stretched."""
        field = replace(self.field, low=self.field.low * factors, size=self.field.size * factors)
        return Cloud(self.points * factors, self.batches, field)

    def flat(self) -> "Cloud":
        """Without z."""
        box = self.field
        plane = replace(box, low=box.low[:2], size=box.size[:2], periodic=box.periodic[:2])
        return Cloud(np.ascontiguousarray(self.points[:, :2]), self.batches, plane)

    def pairs(self, targets: "Cloud", radius: float, centre: Vector | None = None) -> Pairs:
        """The steps to `targets` that end within `radius` of `centre`."""
        centre = np.zeros(self.points.shape[1]) if centre is None else centre
        present, batches = np.unique(self.batches, return_inverse=True)
        places = np.minimum(np.searchsorted(present, targets.batches), len(present) - 1)
        used = np.flatnonzero(present[places] == targets.batches)
        sides = self.points, batches, targets.points[used], places[used]
        found = pairs_between(*sides, self.field, centre, radius)
        return found._replace(targets=used[found.targets])

    def radius_holding(self, count: int, about: "Cloud") -> float:
        """The radius with `count` of these points about a typical one of `about`.

        It is at most half the field.
        """
        few, most = about.take(about.sample(300)), float(self.field.size.max()) / 2
        present = np.unique(few.batches)
        starts, ends = (
            stacked(self.field.local(c.points), np.searchsorted(present, c.batches), 4 * most)
            for c in (few, self.take(np.flatnonzero(np.isin(self.batches, present))))
        )
        tree = KDTree(ends, balanced_tree=False, compact_nodes=False)
        radii = tree.query(starts, [count], distance_upper_bound=most)[0]
        return float(np.clip(np.median(np.minimum(radii, most)), 1e-9 * most, most))


@dataclass(frozen=True, eq=False)
class Channel:
    """Localizations. The batches of `cloud` are the images; `frames` count those with a point.

    `stated_error` is the typical localization error on x, if the user's table gives one.
    """

    cloud: Cloud
    frames: Indices | None
    stated_error: float | None = None

    def take(self, chosen: Indices) -> "Channel":
        """Some of the localizations."""
        frames = None if self.frames is None else self.frames[chosen]
        return Channel(self.cloud.take(chosen), frames, self.stated_error)

    def by_frame(self, shift: int = 0) -> Cloud:
        """A batch for each frame of each image, moved `shift` frames earlier."""
        assert self.frames is not None
        return replace(self.cloud, batches=_frame_keys(self.cloud.batches, self.frames - shift))

    def rolled(self, share: float) -> Cloud:
        """`by_frame`, with each image's frames rolled round by a share of their number."""
        assert self.frames is not None
        images = self.cloud.batches
        first, last = np.full(images.max() + 1, self.frames.max()), np.zeros(images.max() + 1, int)
        np.minimum.at(first, images, self.frames)
        np.maximum.at(last, images, self.frames)
        start, span = first[images], (last - first + 1)[images]
        frames = start + (self.frames - start + np.clip(share * span, 1, span - 1)) // 1 % span
        return replace(self.cloud, batches=_frame_keys(images, frames))


def _frame_keys(images: Indices, frames: Vector) -> Indices:
    return (images.astype(np.int64) << 32) + frames.astype(np.int64) + 64  # room for a shift


def possible_pairs(sources: Cloud, targets: Cloud) -> int:
    """How many pairs share a batch."""
    ordered = np.sort(targets.batches)
    ends = [np.searchsorted(ordered, sources.batches, side) for side in ("left", "right")]
    return int((ends[1] - ends[0]).sum())


def lengths_of(steps: Matrix) -> Vector:
    """The length of each row."""
    return np.sqrt(np.einsum("ij,ij->i", steps, steps))
