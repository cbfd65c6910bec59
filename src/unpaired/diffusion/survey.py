"""From a recording to counted pairs, with their background and the field's edges."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.diffusion.counting.background import SmoothBackground, fit_background
from unpaired.diffusion.counting.recording import FramePairs, Recording
from unpaired.diffusion.counting.rings import Rings
from unpaired.diffusion.counting.tally import (
    EDGES,
    CountingWindow,
    PatchLabels,
    off_grid,
    shifts_of,
    tally,
)
from unpaired.diffusion.counting.unresolved import Hole, hole_of, hole_rings
from unpaired.diffusion.counting.walls import cell_sides, measured_sides, reflection
from unpaired.diffusion.mixture.counts import Known, PairCounts
from unpaired.diffusion.mixture.model import WIDEST

_FIRST_RING = 10  # pairs at least
_ALIKE = 0.2  # the log of a ratio of sides at which movies can share their walls
_UNSHARED = 2.5  # first lags. Longer steps overlap, so their pairs count for less in proportion
_SMALL_CELL = 8  # radii of the hole
_FINEST = 0.003  # of the points have a pair in the first ring; finer rings would only cost time
_SHOW_A_SLANT, _TIGHTER = 50, 0.7  # points, and the turned box's share of the upright one
_CORNER = 0.1  # of each side; an ellipse leaves such corners empty


class CountingPlan(NamedTuple):
    """What to count and what is known, in the recording's units.

    Attributes:
        path: the stage's place at each instant.
        leverage: `Drift.leverage`.
        edges: "open", "walls" or "auto".
        enclosed: whether the user gave a box, which suggests walls.
        client: of Dask, to count on.
    """

    frames: FramePairs
    patches: PatchLabels
    path: Matrix
    leverage: Vector = np.zeros(3)
    known: Known = Known()
    edges: str = "auto"
    enclosed: bool = False
    client: Any = None


class _Cleaned(NamedTuple):
    pairs: Matrix
    chance: Matrix
    merged: Matrix
    hole: Hole | None


@dataclass(frozen=True, eq=False)
class Survey:
    """The pairs of a recording by movie, period, tile, span and ring.

    Attributes:
        boxes: the sides of each movie's field.
        within: the pairs within frames, and `everyone` the sources behind those.
        convolution: by span, how the pairs within frames show at that lag.
        fleeting: whether particles last for a small part of the movie only.
        renewed: whether all of them are replaced within it.
        far: pairs that are too far apart in time to be one particle, unless it never bleaches.
        stuck: the variance of the steps of such a particle, or 0.
        weights: by movie and period, how much its pairs count, if not all alike.
    """

    recording: Recording
    plan: CountingPlan
    window: CountingWindow
    rings: Rings
    boxes: Matrix
    pairs: Matrix
    sources: Matrix
    within: Matrix
    everyone: Matrix
    convolution: Matrix | None = None
    fleeting: bool = False
    renewed: bool = False
    far: Matrix | None = None
    stuck: float = 0.0
    weights: Matrix | None = None

    @cached_property
    def overlaps(self) -> Matrix:
        """By movie and ring, the chance that a step stays in the box."""
        return np.array([self.rings.overlap(box) for box in self.boxes])

    @cached_property
    def in_hole(self) -> Vector:
        """The rings that lack pairs within frames."""
        even = self.rings.volumes * self.overlaps
        totals = (self.within.sum(axis=(1, 2, 3)) + 1e-9) / even.sum(axis=1)
        return hole_rings(self.within.reshape(-1, even.shape[1]), totals @ even, self.rings.radii)

    @cached_property
    def _unrelated(self) -> tuple[Matrix, Matrix]:
        """Pairs of different particles, and by movie and ring the share of them that is seen."""
        near = self.within * ~self.in_hole
        far = 0 * near if self.far is None else self.far
        a, b = (each[..., ~self.in_hole].sum(axis=(1, 2, 3)) for each in (near, far))
        return near + far, np.where(self.in_hole, (b / (a + b + 1e-9))[:, None], 1)

    @cached_property
    def backgrounds(self) -> list[SmoothBackground]:
        """Each movie's smooth background."""
        counts, seen = self._unrelated
        counts, even = counts.sum(axis=(1, 2)), self.rings.volumes * self.overlaps
        if len(counts) > 1:  # what all movies show together, each alone may be too small to
            weights = counts.sum(axis=1) + 1e-9
            filled = np.average(even / even.sum(axis=1, keepdims=True), axis=0, weights=weights)
            pooled = counts.sum(axis=0), filled, np.average(seen, axis=0, weights=weights)
            even = (
                even * fit_background(*pooled, self.rings, self.stuck, self.fleeting).shape / filled
            )
        each = zip(counts, even, seen, strict=True)
        return [fit_background(*movie, self.rings, self.stuck, self.fleeting) for movie in each]

    @cached_property
    def cell(self) -> Vector | None:
        """The sides of the cells that the background shows, if any."""
        counts, seen = self._unrelated
        weights = counts.sum(axis=(1, 2, 3)) + 1e-9
        lasting = sum(found.lasting for found in self.backgrounds)
        volumes = self.rings.volumes * np.average(seen, axis=0, weights=weights)
        even = volumes * np.average(self.overlaps, axis=0, weights=weights)
        counts = np.maximum(counts.sum(axis=(0, 1, 2)) - lasting, 0)
        sides, recording = cell_sides(counts, even, volumes, self.rings), self.recording
        if sides is None or len(sides) != 2:
            return sides
        points = recording.points - self.plan.path[recording.instant[recording.cloud]]
        points = points[:, self.window.axes] / self.window.reach
        return measured_sides([points[part] for part in recording.by_movie], sides)

    @cached_property
    def _cleaned(self) -> _Cleaned:
        """The pairs less the noise that they share with frames, their background, and the hole."""
        pairs, chance = self.pairs.copy(), np.zeros(self.pairs.shape)
        outside, unmerged = ~self.in_hole, np.zeros(len(self.in_hole))
        for movie, (smoother, shape, _) in enumerate(
            [] if self.recording.linked else self.backgrounds
        ):
            within, everyone = self.within[movie], self.everyone[movie][..., None]
            points = np.maximum(everyone.sum(axis=1, keepdims=True), 1)  # in each period
            even = everyone / points.sum() * shape
            smooth = self._unrelated[0][movie] @ smoother + even
            # The smoother's trends may overshoot where hardly any pairs are expected.
            lack = np.maximum(shape * smooth.sum() / 2 - smooth.sum(axis=(0, 1)), 0)
            smooth += everyone / points.sum() * lack
            # Each period has its own density, which only its own frames tell.
            seen, fitted = (
                a[..., outside].sum((1, 2), keepdims=True) for a in (within + even, smooth)
            )
            smooth *= seen / np.maximum(fitted, 1e-9)
            smooth += np.maximum(-smooth.sum(axis=(0, 1)), 0) * everyone / points.sum()
            unmerged += smooth.sum(axis=(0, 1))
            ratios = (self.sources[movie].sum(axis=1, keepdims=True) / points)[..., None]
            chance[movie] = ratios * smooth[:, :, None]
            excess = (within - smooth) * outside
            if self.convolution is None:
                pairs[movie] -= ratios * excess[:, :, None]
            else:
                pairs[movie] -= ratios * np.tensordot(excess, self.convolution, (2, 1))
        missing = np.maximum(unmerged - self.within.sum(axis=(0, 1, 2)), 0) * self.in_hole
        emptiness = missing / (unmerged + 1e-100)
        filled = self.rings.volumes * self.overlaps.mean(axis=0)
        hole = hole_of(self.rings, missing, unmerged, filled) if missing.any() else None
        return _Cleaned(pairs, chance, chance @ emptiness, hole)

    @cached_property
    def _chances(self) -> Matrix:
        """By span, variance and ring. On a grid, part of the stage's shift stays in the steps."""
        recording, frames, rings = self.recording, self.plan.frames, self.rings
        shifts = shifts_of(recording, self.plan.path, frames.before, frames.after)
        offsets = off_grid(shifts, recording.pitch)[:, self.window.axes] / self.window.reach
        if not (rings.gridded.any() and offsets.any()):
            return rings.chances(0 * offsets[:1])[None]
        seen, spans = frames.after >= 0, range(len(frames.times))
        each = [np.r_[offsets[seen & (frames.span == span)], 0 * offsets[:1]] for span in spans]
        return np.array([rings.chances(part[: max(len(part) - 1, 1)]) for part in each])

    @cached_property
    def _reflected(self) -> Matrix:
        return reflection(self.rings, self.rings.box)

    @cached_property
    def _outlined(self) -> list[Matrix]:
        """`_chances` within the cells, and their derivatives by the logs of width and length."""
        assert self.cell is not None
        long, step = np.arange(len(self.cell)) == len(self.cell) - 1, 0.1
        cells = [self.cell * np.exp(step * change) for change in (0, ~long, long)]
        first, *others = (self._chances * reflection(self.rings, cell) for cell in cells)
        return [first, *((other - first) / step for other in others)]

    @cached_property
    def edges(self) -> list[str]:
        """The kinds of edge that are worth trying, the likeliest first."""
        if not np.isfinite(self.boxes).any():
            return ["periodic"]
        if self.plan.edges == "open":
            return ["open"]
        kinds = ["walls", "open"] if self.plan.edges == "auto" else ["walls"]
        if not (self.plan.enclosed or _is_enclosed(self.recording)):
            kinds.reverse()
        outline = ["outline"] * (self.cell is not None)
        # The paths of particles that last could have drawn what looks like cells.
        return outline + kinds if self.renewed else kinds + outline

    def samples(self) -> dict[str, PairCounts]:
        """The counts under each of `edges`."""
        return {edges: self.sample(edges) for edges in self.edges}

    def sample(
        self, edges: str, movies: Indices | slice = slice(None), periods: Matrix | None = None
    ) -> PairCounts:
        """The counts of some movies, or of the `periods` that are true by movie and period."""
        *counts, hole = self._cleaned
        pairs, chance, merged, sources = (each[movies] for each in (*counts, self.sources))
        if self.weights is not None:
            periods = self.weights[movies] * (1 if periods is None else periods)
        if periods is not None:
            pairs, chance, merged, sources = (
                (each.T * periods.T).T for each in (pairs, chance, merged, sources)
            )
        known, frames = self.plan.known, self.plan.frames
        worth = np.minimum(_UNSHARED * frames.lags.min() / frames.lags, 1)
        pairs, chance, merged, sources = (
            pairs * worth[:, None],
            chance * worth[:, None],
            merged * worth,
            sources * worth,
        )
        weights = sources.sum(axis=(1, 2, 3)) + 1e-9
        staying = np.average(self.overlaps[movies], axis=0, weights=weights)
        by_sides: list[Matrix] = []
        tables, widest = self._chances * staying, WIDEST
        if edges == "walls":
            sides = np.median(self.boxes[movies], axis=0)
            alike = (
                np.abs(np.log(np.minimum(sides, 1e9) / np.minimum(self.rings.box, 1e9))) < _ALIKE
            )
            factors = self._reflected if alike.all() else reflection(self.rings, sides)
            tables, staying = self._chances * factors, np.ones(len(staying))
        if edges == "outline" and self.cell is not None:
            (tables, *by_sides), staying = self._outlined, np.ones(len(staying))
            widest = min(WIDEST, self.cell.min() ** 2)
            if hole and self.cell.min() < _SMALL_CELL * hole.radius:  # its clumps are the cells
                hole = hole._replace(clumped=0.0)
        if known.focal_depth:
            known = known._replace(focal_depth=known.focal_depth / self.window.reach)
        lags, (abrupt, smooth, most) = frames.lags / self.recording.step, self.plan.leverage
        kept = 1 - np.minimum(abrupt + lags * smooth, most)
        geometry = hole, self.rings, tables, tuple(by_sides), staying, widest
        clock = frames.times, lags, kept
        return PairCounts(pairs, sources, chance, merged, *geometry, *clock, known, self.fleeting)

    def beyond(self, lag: int) -> "Survey":
        """Without the spans up to this lag."""
        frames = self.plan.frames
        kept = frames.lags > lag
        own, span = kept[frames.span], np.cumsum(kept)[frames.span] - 1
        pairs = frames.before[own], frames.after[own], span[own]
        return replace(
            self,
            plan=self.plan._replace(
                frames=FramePairs(*pairs, frames.lags[kept], frames.times[kept])
            ),
            pairs=self.pairs[..., kept, :],
            sources=self.sources[..., kept],
            convolution=None if self.convolution is None else self.convolution[kept],
        )

    def count(self, clouds: tuple[Indices, Indices, Indices]) -> tuple[Matrix, Matrix]:
        """The pairs between other clouds (before, after, span) on these rings, and the sources."""
        plan = self.plan
        found = tally(self.recording, clouds, plan.path, self.window, plan.patches, 1, plan.client)
        sources = found.sources.reshape(*plan.patches.shape, -1)
        return _on_rings(self.rings, plan.patches, found.pairs), sources


def count_pairs(
    recording: Recording, plan: CountingPlan, window: CountingWindow, stride: int = 1
) -> Survey:
    """Count the pairs at each lag and within frames, from every `stride`th source."""
    clouds, patches = np.arange(len(recording.sizes)), plan.patches
    later, within = (
        tally(recording, each, plan.path, window, patches, stride, plan.client)
        for each in (plan.frames[:3], (clouds, clouds, 0 * clouds))
    )
    boxes = np.array([_box(recording, part, window) for part in recording.by_movie]) / window.reach
    rings = Rings(EDGES, recording.pitch[window.axes] / window.reach, np.median(boxes, axis=0))
    fewest = max(_FIRST_RING, _FINEST * within.sources.sum())
    first = int(np.searchsorted(np.cumsum(later.pairs.sum(axis=(0, 1))), fewest))
    rings = replace(rings, edges=np.r_[0, EDGES[min(first, len(EDGES) - 8) + 1 :]])
    if not rings.volumes.all():
        rings = replace(rings, edges=np.r_[0, rings.edges[1:][rings.volumes > 0]])
    return Survey(
        recording,
        plan,
        window,
        rings,
        boxes,
        _on_rings(rings, patches, later.pairs),
        later.sources.reshape(*patches.shape, -1),
        _on_rings(rings, patches, within.pairs[:, 0]),
        within.sources.reshape(patches.shape),
    )


def _on_rings(rings: Rings, patches: PatchLabels, counts: Matrix) -> Matrix:
    """Counts on `EDGES`, merged into the rings and split by movie, period and tile."""
    merged = np.add.reduceat(counts, np.searchsorted(EDGES, rings.edges[:-1]), axis=-1)
    return merged.reshape(*patches.shape, *merged.shape[1:])


def _box(recording: Recording, part: slice, window: CountingWindow) -> Vector:
    """The sides of the box that a movie fills, turned to fit a slanting cell."""
    points, pitch = recording.points[part][:, window.axes], recording.pitch[window.axes]
    periodic, sides = recording.field.periodic[window.axes], np.ptp(points, axis=0) + pitch
    if points.shape[1] > 1 and len(points) > _SHOW_A_SLANT and not periodic.any():
        turned = np.ptp(points @ np.linalg.eigh(np.cov(points.T))[1], axis=0) + pitch.max()
        sides = turned if turned.prod() < _TIGHTER * sides.prod() else sides
    return np.where(periodic | (sides == 0), np.inf, sides)


def _is_enclosed(recording: Recording) -> bool:
    """Whether counts never change, or the points leave their box's corners empty, as cells do."""
    same = np.diff(recording.series) == 0
    if not np.diff(recording.sizes)[same].any():
        return True
    corners = []
    for part in recording.by_movie:
        points = recording.points[part][:, :2]
        sides = (points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1e-300)
        corners.append((np.abs(sides - 0.5) > 0.5 - _CORNER).all(axis=1))
    return bool(
        np.concatenate(corners).mean() < 0.5 * (2 * _CORNER) ** min(recording.points.shape[1], 2)
    )
