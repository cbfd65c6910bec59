"""From localizations to the points that are paired: molecules, or localizations frame by frame."""

from dataclasses import dataclass, replace

import numpy as np

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._types import Indices, Matrix
from unpaired.colocalization.clouds import Channel, Cloud
from unpaired.colocalization.molecules.imaging import shared_frames, stronger_within_frames
from unpaired.colocalization.molecules.merging import (
    MERGE_SIGMAS,
    bursts,
    centres,
    means_by,
    middles,
    spots,
)
from unpaired.colocalization.molecules.neighbours import split_spots, wander_of
from unpaired.colocalization.molecules.repeats import Repeats
from unpaired.inference.patches import PATCHES, Patches

_LONGEST_DARK = 20  # frames that a molecule may miss and still count once in the p-value
_BURST_DARK = 4  # frames that it may miss within one burst
_MARKER = 500  # points within the radius that usually holds ten
_FEWEST_IMAGES = 8  # to serve as patches, which lets the intervals include how images differ
_EVIDENCE = {
    "bursts": "they recur in consecutive frames (later ones nearby count as neighbours)",
    "frames": "they recur in consecutive frames",
    "shape": "they form tight Gaussian spots (if those are clusters, set the merge radius to 0)",
    "given": "of the merge radius that was given",
}


@dataclass(frozen=True, eq=False)
class Molecules:
    """One channel, ready for pairing.

    Attributes:
        channel: the localizations.
        cloud: molecules by image, or localizations `by_frame`.
        members: the point of `cloud` that each localization went to, or −1 if it is left out.
        labels: the molecule of each point of `cloud`.
        once: one point of each molecule.
        images: the image of each point.
        variances: (axes, points) of the merged positions, or None if nothing was merged.
        in_markers: how many points were left out for lying in extremely dense spots.
    """

    channel: Channel
    cloud: Cloud
    by_frame: bool
    members: Indices
    labels: Indices
    once: Indices
    images: Indices
    variances: Matrix | None
    repeats: Repeats | None
    in_markers: int = 0

    @property
    def radius(self) -> float:
        """The merge radius on x and y."""
        return float(MERGE_SIGMAS * self.repeats.errors[0]) if self.repeats else 0.0

    @property
    def core(self) -> float:
        """The distance within which two molecules may have been taken for one."""
        if self.variances is None or self.repeats is None or self.repeats.evidence == "bursts":
            return 0.0
        return self.radius * (1.6 if self.repeats.evidence == "given" else 1.1)

    @property
    def elsewhen(self) -> Cloud:
        """The points in other frames or images, where none can be a partner."""
        if self.by_frame:
            return self.channel.rolled(0.5)
        return replace(self.cloud, batches=(self.images + 1) % (self.images.max() + 1))

    def patches(self) -> Indices:
        """The patch of each point: its image if there are many. A molecule stays in one."""
        points = self.cloud.points[self.once, :2]
        present, images = np.unique(self.images[self.once], return_inverse=True)
        if len(present) >= _FEWEST_IMAGES:
            patches = images * min(PATCHES, len(present)) // len(present)
        else:
            wanted = min(PATCHES, len(points) // 4 + 1)
            patches = Patches.of(points, movies=images, wanted=wanted).label(points, movies=images)
        return patches[np.argsort(self.labels[self.once])][self.labels]

    def account(self, name: str) -> str:
        """The merge and its evidence, in words."""
        if self.repeats is None:
            return f"{name} shows no repeats."
        return (
            f"{name} has {len(self.once):,} molecules in {len(self.members):,} localizations, "
            f"which count as repeats because {_EVIDENCE[self.repeats.evidence]}."
        )


def gather_molecules(
    a: Channel, b: Channel, imaging: str, first: Repeats | None, second: Repeats | None
) -> tuple[Molecules, Molecules, str]:
    """Both channels, given their repeats, and why they are taken as imaged together or not."""
    shared = shared_frames(a, b)
    if imaging == "together" and shared == 0:
        raise InputError(
            advice("the channels share no frame. Use ", Option("imaging", "sequential"), ".")
        )
    reason = "as was given"
    if imaging == "auto" and shared == 0:
        imaging, reason = "sequential", "since they share no frame"
    if imaging != "sequential":
        timed = _by_frame(a, first)
        if imaging == "auto":
            imaging, reason = "together", "since they pair more within a frame than across frames"
            if len(np.unique(timed.cloud.batches)) == len(np.unique(timed.images)) and not (
                len(np.unique(b.by_frame().batches)) > len(np.unique(b.cloud.batches))
            ):
                reason = "since each image has one frame"
            elif not stronger_within_frames(a, b, timed.once):
                reason = "since they share frames and their molecules move"
                if shared <= 0.5 or not any(found and found.moving for found in (first, second)):
                    imaging = "sequential"
                    reason = "since they pair no more within a frame than across frames"
        if imaging == "together":
            return timed, _by_frame(b, second), reason
    one, other = _without_markers(_merged(a, first), _merged(b, second))
    return one, other, reason


def _without_markers(*sides: Molecules) -> list[Molecules]:
    """Leave out spots far denser than the rest, such as fiducial markers that stayed unmerged."""
    field = sides[0].cloud.field
    both = Cloud(
        np.vstack([side.cloud.points for side in sides]),
        np.concatenate([side.images for side in sides]),
        field,
    )
    if np.bincount(both.batches).max() < _MARKER:
        return list(sides)
    radius = both.radius_holding(10, both)
    few = both.take(both.sample(20 * len(both) // _MARKER))  # some twenty of each such spot
    counts = np.bincount(few.pairs(few, radius).sources) * len(both) / len(few)
    markers, kept = few.take(np.flatnonzero(counts > _MARKER)), []
    for side in sides:
        rows = np.arange(len(side.cloud))
        if len(markers):
            rows = np.setdiff1d(
                rows, markers.take(markers.sample(500)).pairs(side.cloud, radius).targets
            )
        if len(rows) in (0, 1, len(side.cloud)):
            kept.append(side)
            continue
        each, variances = (
            np.arange(len(rows)),
            None if side.variances is None else side.variances[:, rows],
        )
        cloud, lost = side.cloud.take(rows), len(side.cloud) - len(rows)
        members = np.full(len(side.cloud), -1)
        members[rows] = each
        side = replace(side, members=members[side.members])
        points = replace(side, cloud=cloud, labels=each, once=each, images=cloud.batches)
        kept.append(replace(points, variances=variances, in_markers=lost))
    return kept


def _by_frame(channel: Channel, repeats: Repeats | None) -> Molecules:
    assert channel.frames is not None
    count = len(channel.cloud)
    labels = bursts(channel, repeats.errors, _LONGEST_DARK) if repeats else np.arange(count)
    once = np.sort(middles(labels, channel.frames))
    cloud, images = channel.by_frame(), channel.cloud.batches
    return Molecules(channel, cloud, True, np.arange(count), labels, once, images, None, repeats)


def _molecule_labels(channel: Channel, repeats: Repeats) -> tuple[Indices, Repeats]:
    """The molecule of each localization."""
    widened = np.sqrt(repeats.widened)  # the error of the typical localization lies between the two
    white = channel.cloud.scaled(widened / repeats.errors)
    if repeats.evidence != "frames":
        labels = spots(channel.cloud, repeats.errors)
        if repeats.evidence == "given":
            return labels, repeats
        return split_spots(white, np.ones(len(white)), labels), repeats
    runs = bursts(channel, repeats.errors, _BURST_DARK)
    means, sizes = centres(white, runs), np.bincount(runs)
    if (wander := wander_of(means, sizes)) is None:
        return runs, repeats._replace(evidence="bursts")
    at_means = replace(white, points=means.points[runs])
    labels = np.empty(len(means), np.int64)
    labels[runs] = spots(at_means, np.full(len(repeats.errors), widened))
    return split_spots(means, 1 / sizes + wander**2, labels)[runs], repeats


def _merged(channel: Channel, repeats: Repeats | None) -> Molecules:
    cloud, labels, variances = channel.cloud, np.arange(len(channel.cloud)), None
    if repeats:
        labels, repeats = _molecule_labels(channel, repeats)
        cloud, sizes = centres(cloud, labels), np.bincount(labels)
        residuals = cloud.field.wrap(channel.cloud.points - cloud.points[labels])
        variances = _variances(residuals, labels, sizes)
    each = np.arange(len(cloud))
    return Molecules(channel, cloud, False, labels, each, each, cloud.batches, variances, repeats)


def _variances(residuals: Matrix, labels: Indices, sizes: Indices) -> Matrix:
    """The variance of each mean position, on each axis.

    A spot that is clearly too wide may be two molecules, each as far from the mean as the excess.
    """
    squares = means_by(labels, residuals**2).T * sizes
    squares[:2] = squares[:2].mean(axis=0)
    single = squares.sum(axis=1, keepdims=True) / max(len(labels) - len(sizes), 1)
    usual = single * (sizes - 1 + 2 * np.sqrt(sizes - 1))
    return (single + np.maximum(squares - usual, 0)) / sizes
