"""The stage's drift: the part of the steps that all the particles of a frame share."""

from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.diffusion.counting.recording import FramePairs, Recording
from unpaired.diffusion.counting.tally import CountingWindow, PatchLabels, steps_between
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.selection import closest_mixture
from unpaired.diffusion.stage.smoothing import smooth_steps
from unpaired.diffusion.stage.voting import NEIGHBOURS, find_jumps
from unpaired.diffusion.survey import CountingPlan, count_pairs

_PILOT_PAIRS = 500_000
_ROUNDS = 10
_SHARED = 4.5  # the normal score at which the particles of a frame clearly move together
_CRAMPED = 0.1  # of a cell's width; longer steps pair all with all, which looks like shared motion
_PLACES = 4  # along each of two axes
_LEAST_INFORMATION = 0.2  # of what the weights claim, so that one step of Newton stays short
_LOPSIDED = 0.02  # an excess of variance on one axis that is worth fitting each axis alone


class Drift(NamedTuple):
    """The drift, and what else the steps between consecutive frames show.

    Attributes:
        path: the stage's place at each instant, from 0 in each movie.
        error: half the width of the 95% interval of its end, in the movie that is least sure.
        leverage: the share of a step's own variance that went into the path: into its abrupt
            part, into its smooth part for each frame of the lag, and at most.
        spread: the standard deviation of the fastest steps over `time`; infinite if nothing pairs.
        lopsided: whether steps look longer on some axis.
        flowing: whether the path is that of most particles, which move past the slowest.
    """

    path: Matrix
    error: float
    leverage: Vector
    spread: float
    time: float
    lopsided: bool
    flowing: bool = False


class _Pulls(NamedTuple):
    """Sums over the pairs that start at each instant, weighted by the chance that they are true."""

    pull: Matrix  # the slope of the log-likelihood by the drift
    squares: Matrix
    precision: Vector
    paired: Vector
    sureness: Vector
    disagreement: Vector  # by movie, how much more than by chance places differ in their mean step
    lopsided: bool


def estimate_drift(recording: Recording, patches: PatchLabels) -> Drift:
    """Alternate between the law of the steps and their mean in each frame, until both settle."""
    frames, reach = recording.pair([recording.step]), recording.radius_of(NEIGHBOURS)
    steps = np.zeros((len(recording.frames), recording.points.shape[1]))  # from each instant
    durations = np.r_[np.diff(recording.times) * (np.diff(recording.movie) == 0), 0]
    sources = np.bincount(recording.instant, recording.sizes)
    abrupt, votes = np.zeros(len(recording.by_movie), bool), 0
    evenly, fresh = False, True
    found = Drift(steps.copy(), 0.0, np.zeros(3), np.inf, 1.0, False)
    for _ in range(_ROUNDS):
        pilot = _pilot(recording, CountingPlan(frames, patches, _path(recording, steps)), reach)
        pulls = _pulls(recording, frames, steps, pilot, reach, evenly) if pilot else None
        if votes < 3 and not recording.linked:
            sureness = pulls.sureness if pulls else None
            jumps, varying = find_jumps(recording, frames, steps, sureness, reach)
            votes = votes + 1 if jumps.any() else 3
            abrupt[recording.movie[jumps.any(axis=1)]] |= varying
            steps += jumps
            if jumps.any():
                continue
        if pilot is None or pulls is None:
            break
        if fresh:  # until a drift is removed, places may differ just in when they are seen
            pulls, fresh = pulls._replace(disagreement=np.ones(len(abrupt))), False
        slowest = reach * np.sqrt(max(pilot.variances.min(), 0))
        abrupt |= _move_together(recording, pulls) & (slowest < _CRAMPED * _widths(recording))
        before, (steps, used) = steps, _improved(recording, steps, pulls, abrupt, durations)
        seen = pilot.own.sum() / pilot.sample.totals[1].sum()
        spread = reach * np.sqrt(max(pilot.variances.max(), 0))
        taken = used / (steps.shape[1] * seen * sources[durations > 0].sum() + 1)
        found = Drift(
            _path(recording, steps),
            _error(recording, steps, pulls),
            np.r_[taken, 1 / max(seen * float(sources @ sources / sources.sum()), 2)],
            float(np.hypot(spread, recording.pitch.max() / 2)),
            float(frames.times.max()),
            pulls.lopsided,
        )
        change = np.square(steps - before) * pulls.precision[:, None]  # in squared errors
        if change.max() < 1 and change.mean() < 0.1:
            if evenly or not _most_flow_past(recording, frames, steps, pilot, reach):
                break
            evenly = True
    return found._replace(flowing=evenly)


def _improved(
    recording: Recording, steps: Matrix, pulls: _Pulls, abrupt: Vector, durations: Vector
) -> tuple[Matrix, Vector]:
    """A Newton step for each frame, smoothed along each movie, and the freedom that this spends."""
    means = steps + pulls.pull / (pulls.precision[:, None] + 1e-300)
    smooth, used = np.empty_like(steps), np.zeros(2)
    for movie, rough in enumerate(abrupt):
        part = slice(*recording.movie_starts[movie : movie + 2])
        precision = pulls.precision[part] / (1 if rough else pulls.disagreement[movie])
        for axis, column in enumerate(means[part].T):
            smooth[part, axis], freedom = smooth_steps(
                column, precision, durations[part], pulls.paired[part].sum(), rough
            )
            used += freedom
    return smooth, used


def _most_flow_past(
    recording: Recording, frames: FramePairs, steps: Matrix, pilot: MixtureFit, reach: float
) -> bool:
    """Slow particles fix the drift best. But a few may be stuck, while a flow carries the rest."""
    seen = pilot.seen.sum(axis=1)
    if seen[0] > seen.sum() / 2:
        return False
    pulls, starts = _pulls(recording, frames, steps, pilot, reach, True), recording.movie_starts
    total, squares = (np.add.reduceat(part, starts[:-1]) for part in (pulls.pull, pulls.squares))
    return bool((total**2 > _SHARED**2 * squares * pulls.disagreement[:, None]).any())


def _path(recording: Recording, steps: Matrix) -> Matrix:
    path = np.cumsum(steps, axis=0) - steps
    return path - path[recording.movie_starts[recording.movie]]


def _error(recording: Recording, steps: Matrix, pulls: _Pulls) -> float:
    moving = np.bincount(recording.movie, np.abs(steps).sum(axis=1)) > 0
    precision = np.bincount(recording.movie, pulls.precision)[moving]
    return float((2 * np.diff(recording.movie_starts)[moving] / np.sqrt(precision)).max(initial=0))


def _pilot(recording: Recording, plan: CountingPlan, reach: float) -> MixtureFit | None:
    """A mixture that describes the steps between consecutive frames."""
    dimension = plan.path.shape[1]
    window = CountingWindow(np.arange(dimension), reach, np.zeros(dimension))
    stride = int(recording.sizes @ np.minimum(recording.sizes, NEIGHBOURS)) // _PILOT_PAIRS + 1
    survey = count_pairs(recording, plan._replace(edges="open"), window, stride)
    return closest_mixture(survey.sample(survey.edges[0]), survey.edges[0])


def _pulls(
    recording: Recording,
    frames: FramePairs,
    steps: Matrix,
    pilot: MixtureFit,
    reach: float,
    evenly: bool,
) -> _Pulls:
    """With `evenly`, slow particles count no more than typical ones."""
    sample, (count, dimension) = pilot.sample, steps.shape
    variances = np.maximum(pilot.variances, 1e-12) * reach**2
    if evenly:
        seen = np.cumsum(pilot.seen.sum(axis=1))
        variances = np.maximum(variances, variances[np.searchsorted(seen, seen[-1] / 2)])
    radius = min(reach, 4.5 * np.sqrt(variances.max() + recording.pitch.max() ** 2 / 4))
    variances = (variances + np.mean(recording.pitch**2) / 4) / radius**2
    heights = pilot.seen / (2 * np.pi * variances) ** (dimension / 2)
    # Near 0, the background's density is about twice its mean over a window as wide as the field.
    chance = (pilot.expected - pilot.own).sum(axis=1).clip(0) / np.maximum(sample.totals[1], 1)
    background = (chance + 1e-3) * (radius / reach) ** dimension / (1.5, 2.3, 3.0)[dimension - 1]

    before, after, span = (part[frames.after >= 0] for part in frames[:3])
    instants, sums = recording.instant[before], np.zeros((2 * dimension + 3, count))
    tilt, radii = np.zeros((3, dimension)), np.full(dimension, radius)
    field, places = recording.field, np.zeros((2 * dimension, len(recording.by_movie) * _PLACES**2))
    for close in steps_between(recording.clouds, before, after, steps[instants], radii):
        pair, moves = close.frame_pairs[close.row], close.steps.T
        kind, squares = span[pair], np.einsum("ij,ij->j", moves, moves)
        own, stiffness = np.zeros((2, len(pair)))
        for height, variance in zip(heights, variances, strict=True):
            density = height[kind] * np.exp(-np.minimum(squares / (2 * variance[kind]), 200))
            own += density
            stiffness += density / variance[kind]
        own, stiffness = (part / (own + background[kind]) for part in (own, stiffness))
        pull, instant = moves * stiffness, instants[pair]
        rows = [*pull, *pull**2, stiffness, own, own**2]
        sums += [np.bincount(instant, row, count) for row in rows]
        at = (recording.points[close.sources] - field.low) / field.size
        at = (_PLACES * at[:, [0, min(1, dimension - 1)]]).astype(int).clip(0, _PLACES - 1)
        place = recording.movie[instants[close.frame_pairs]] * _PLACES**2 + at @ [_PLACES, 1]
        places += [np.bincount(place[close.row], row, places.shape[1]) for row in rows[:-3]]
        excess = pull * moves - stiffness * squares / dimension
        tilt += [excess.sum(axis=1), np.square(excess).sum(axis=1), (pull * moves).sum(axis=1)]
    pull, squares = sums[:dimension].T / radius, sums[dimension:-3].T / radius**2
    precision = sums[-3] / radius**2
    # Doubtful pairs tell less than their weights say; the spread of their pulls shows how much.
    precision *= np.clip(
        squares.mean(axis=1).sum() / (precision.sum() + 1e-300), _LEAST_INFORMATION, 1
    )
    lopsided = (np.abs(tilt[0]) > np.maximum(3 * np.sqrt(tilt[1]), _LOPSIDED * tilt[2])).any()
    return _Pulls(
        pull, squares, precision, sums[-2], sums[-1], _disagreement(places), bool(lopsided)
    )


def _disagreement(places: Matrix) -> Vector:
    """Swimmers keep their directions, so their mean step is less sure than its pairs suggest."""
    pulls, squares = places.reshape(2, len(places) // 2, -1, _PLACES**2)
    shares = squares / (squares.sum(axis=2, keepdims=True) + 1e-300)
    spread = np.square(pulls - shares * pulls.sum(axis=2, keepdims=True)).sum(axis=(0, 2))
    return np.maximum(spread / (squares.sum(axis=(0, 2)) + 1e-300), 1)


def _widths(recording: Recording) -> Vector:
    """The width of each movie's field in its narrowest direction, leaving out any depth."""
    planes = [
        recording.points[part, :2] - recording.points[part, :2].mean(axis=0)
        for part in recording.by_movie
    ]
    least = [np.linalg.eigvalsh(plane.T @ plane / len(plane))[0] for plane in planes]
    return np.sqrt(12 * np.maximum(least, 0))


def _move_together(recording: Recording, pulls: _Pulls) -> Vector:
    """By movie, whether the steps of different particles in a frame agree more than by chance."""
    shared = pulls.pull**2 - pulls.squares
    starts = recording.movie_starts[:-1]
    spread = np.sqrt(2 * np.add.reduceat(pulls.squares**2 * (pulls.paired > 1.5)[:, None], starts))
    single = (shared > _SHARED**2 * pulls.squares).any(axis=1)
    many = (np.add.reduceat(shared, starts) > _SHARED * spread) & (spread > 0)
    return many.any(axis=1) | np.logical_or.reduceat(single, starts)
