"""Counting close pairs by distance. All fits work on these counts, and never see a point."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np

from unpaired._compile import thread_map
from unpaired._types import Indices, Matrix, Vector
from unpaired._workers import run_jobs
from unpaired.data.batches import assemble
from unpaired.data.runs import owners, ranges
from unpaired.diffusion.counting.recording import Clouds, Recording
from unpaired.geometry.close_pairs import find_pairs
from unpaired.inference.patches import Patches

_SOURCES_AT_ONCE = 8000
_POINTS_IN_A_JOB = 20_000  # or more; smaller movies share a job
_OCTAVES = 36  # of the squared distance

EDGES = np.r_[0, np.outer(2.0 ** np.arange(-_OCTAVES, 0), [1, 1.5]).ravel(), 1]
"""Squared radii of the rings over the squared reach. A float's leading bits name its ring."""

_FIRST_RING = int(EDGES[1:2].view(np.int64)[0] >> 51) - 1


class CountingWindow(NamedTuple):
    """Which steps count: those within `reach` over `axes`, and within `gates` on the others."""

    axes: Indices
    reach: float
    gates: Vector


class ClosePairs(NamedTuple):
    """Close pairs. Each belongs to a `row` of `sources` and of their `frame_pairs`."""

    sources: Indices
    frame_pairs: Indices
    row: Indices
    steps: Matrix


def shifts_of(recording: Recording, path: Matrix, before: Indices, after: Indices) -> Matrix:
    """How far the stage moves between clouds."""
    return path[recording.instant[after]] - path[recording.instant[before]]


def off_grid(shifts: Matrix, pitch: Vector) -> Matrix:
    """The part of each shift that cannot be undone without leaving the grid."""
    return (shifts - pitch * np.rint(shifts / np.where(pitch > 0, pitch, 1))) * (pitch > 0)


def steps_between(
    clouds: Clouds,
    before: Indices,
    after: Indices,
    shifts: Matrix,
    radii: Vector,
    stride: int = 1,
) -> Iterator[ClosePairs]:
    """Steps less `shifts`, over `radii`, that fall in the unit ball; from every `stride`th point.

    A point is never paired with itself.
    """
    points, offsets, field = clouds
    sizes = np.diff(offsets)
    field = replace(field, low=field.low / radii, size=field.size / radii)
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes[before]) // (_SOURCES_AT_ONCE * stride))) + 1
    for part in np.split(np.arange(len(before)), cuts) if len(before) else []:
        counts = sizes[before[part]], sizes[after[part]]
        sources = ranges(offsets[before[part]], counts[0])
        targets = ranges(offsets[after[part]], counts[1])
        starts = points[sources] / radii
        ends = (points[targets] - np.repeat(shifts[part], counts[1], axis=0)) / radii
        batches = assemble(starts, counts[0], ends, counts[1], part, part, 1)
        chosen, frame_pairs = np.flatnonzero(sources % stride == 0), part[owners(counts[0])]
        pieces = min(len(chosen) // (2 * _SOURCES_AT_ONCE) + 1, 16)
        for piece in np.array_split(chosen, pieces) if len(chosen) else []:
            row, target, steps = find_pairs(batches, field, np.zeros(len(radii)), 1.0, piece)
            if before[part[0]] == after[part[0]]:
                others = sources[row] != targets[target]
                row, steps = row[others], steps.compress(others, axis=0)
            yield ClosePairs(sources, frame_pairs, row, steps)


class PatchLabels(NamedTuple):
    """The patch of each point, and the numbers of movies, periods and tiles."""

    label: Indices
    shape: tuple[int, int, int]


def cut_patches(recording: Recording, longest_lag: int) -> PatchLabels:
    """Periods last two lags or more. Every movie has several, so that they can be compared."""
    movies, instant = len(recording.by_movie), recording.instant[recording.cloud]
    tiles = 25 if movies <= 8 else 9 if movies <= 100 else 4
    where = recording.points, recording.frames[instant], recording.movie[instant]
    wanted = movies * tiles * max(16 // movies, 4)
    patches = Patches.of(*where, wanted=wanted, shortest=2 * longest_lag, tiles=tiles)
    return PatchLabels(patches.label(*where), patches.shape)


class Tally(NamedTuple):
    """Pairs by patch, span and ring, and the sources behind them by patch and span."""

    pairs: Matrix
    sources: Matrix


def tally(
    recording: Recording,
    clouds: tuple[Indices, Indices, Indices],
    path: Matrix,
    window: CountingWindow,
    patches: PatchLabels,
    stride: int = 1,
    client: Any = None,
) -> Tally:
    """Count the pairs between the `clouds` (before, after, span), with the stage's path undone.

    Each job counts whole movies, on a thread or on a worker of the Dask `client`.
    """
    before, after, span = clouds
    spans, (movies, periods, tiles) = int(span.max(initial=0)) + 1, patches.shape
    shifts = shifts_of(recording, path, before, after)
    shifts -= off_grid(shifts, recording.pitch)
    starts = np.array([part.start for part in recording.by_movie])
    firsts = np.flatnonzero(np.diff(starts // _POINTS_IN_A_JOB, prepend=-1))
    bounds: Indices = np.r_[starts[firsts], len(recording.points)]
    ends = np.searchsorted(recording.offsets, bounds)
    jobs = []
    for first, count, low, high in zip(
        firsts, np.diff(np.r_[firsts, movies]), ends, ends[1:], strict=False
    ):
        offsets, own = recording.offsets[low : high + 1], (before >= low) & (before < high)
        rows = slice(offsets[0], offsets[-1])
        part = Clouds(recording.points[rows], offsets - offsets[0], recording.field)
        labels = patches.label[rows] - first * periods * tiles
        pairs = before[own] - low, after[own] - low, span[own], shifts[own]
        shape = count * periods * tiles, spans
        jobs.append(partial(_count, part, labels, *pairs, window, shape, stride))
    found = run_jobs(jobs, client) if client else thread_map(call, jobs)
    return Tally(*map(np.concatenate, zip(*found, strict=True)))


def _count(
    clouds: Clouds,
    labels: Indices,
    before: Indices,
    after: Indices,
    span: Indices,
    shifts: Matrix,
    window: CountingWindow,
    shape: tuple[int, int],
    stride: int,
) -> Tally:
    spans, rings, sizes = shape[1], len(EDGES) - 1, np.diff(clouds.offsets)[before]
    everyone = ranges(clouds.offsets[before], sizes)
    places = (labels[everyone] * spans + np.repeat(span, sizes))[everyone % stride == 0]
    sources = np.bincount(places, minlength=shape[0] * spans)

    before, after, span, shifts = (part[after >= 0] for part in (before, after, span, shifts))
    gated = np.setdiff1d(np.arange(len(window.gates)), window.axes)
    slack, radii = np.sqrt(1 + len(gated)), window.gates.copy()  # the ball must hold the gates
    radii[window.axes] = window.reach
    pairs = np.zeros(len(sources) * rings)
    for close in steps_between(clouds, before, after, shifts, slack * radii, stride):
        row, steps = close.row, close.steps
        if len(gated):
            inside = (np.abs(steps[:, gated]) * slack < 1).all(axis=1)
            inside &= np.square(steps[:, window.axes] * slack).sum(axis=1) < 1
            row, steps = row[inside], steps[inside][:, window.axes] * slack
        ring = (np.einsum("ij,ij->i", steps, steps).view(np.int64) >> 51) - _FIRST_RING
        places = (labels[close.sources] * spans + span[close.frame_pairs]) * rings
        pairs += np.bincount(places[row] + ring.clip(0, rings - 1), minlength=len(pairs))
    return Tally(pairs.reshape(*shape, rings), sources.reshape(shape).astype(float))
