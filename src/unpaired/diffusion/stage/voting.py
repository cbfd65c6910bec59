"""Finding jumps of the stage that are far longer than a step, as the densest cluster of steps."""

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.diffusion.counting.recording import FramePairs, Recording
from unpaired.diffusion.counting.tally import steps_between
from unpaired.geometry.voting import vote_for_shifts

NEIGHBOURS = 80
"""Pairs are sought among this many, which allows steps of about two mean spacings."""

_VOTE_PAIRS = 1_500_000
_SURPRISING = 14.0  # minus the log of the chance of a false vote
_FEWEST_VOTERS = 4
_SPOT_CHECKS = 4  # frames
_LOST = 0.3  # of its usual pairs, for a frame to be searched for a jump


def find_jumps(
    recording: Recording, frames: FramePairs, steps: Matrix, sureness: Vector | None, reach: float
) -> tuple[Matrix, bool]:
    """What to add to the stage's `steps`, and whether that varies from frame to frame.

    `sureness` counts the clear pairs from each instant, or is None if nothing pairs so far.
    """
    before, after = (part[frames.after >= 0] for part in frames[:2])
    sizes = np.minimum(recording.sizes[before], recording.sizes[after])
    instants = recording.instant[before]

    def vote(chosen: Indices, groups: Indices) -> Matrix:
        clouds = before[chosen], after[chosen]
        return _vote(recording, *clouds, steps[instants[chosen]], groups[chosen], reach)

    if sureness is None:
        steady = vote(np.arange(len(before)), recording.movie[instants])
        if steady.any():
            return steady[recording.movie], False
    lost = np.flatnonzero(sizes >= 2 * _FEWEST_VOTERS)
    checked = lost[:: len(lost) // _SPOT_CHECKS + 1]
    if sureness is not None and len(lost) and not vote(checked, instants).any():
        rates = sureness[instants[lost]] / sizes[lost]
        usual = np.quantile(rates, 0.75)
        lost = lost[usual - rates > np.maximum(_LOST * usual, 2 * np.sqrt(usual / sizes[lost]))]
    parts = np.array_split(lost, np.minimum(sizes[lost], 200).sum() * NEIGHBOURS // _VOTE_PAIRS + 1)
    return np.sum([vote(part, instants) for part in parts], axis=0), True


def _vote(
    recording: Recording,
    before: Indices,
    after: Indices,
    shifts: Matrix,
    groups: Indices,
    reach: float,
) -> Matrix:
    """For each group of frames, the middle of the most telling cell of steps, if that is off 0."""
    count, dimension = len(recording.frames), shifts.shape[1]
    sizes, radii = recording.sizes[before], np.full(dimension, reach)
    stride = int(sizes @ np.minimum(sizes, NEIGHBOURS)) // _VOTE_PAIRS + 1
    found = list(steps_between(recording.clouds, before, after, shifts, radii, stride))
    if not found:
        return np.zeros((count, dimension))
    group = np.concatenate([groups[close.frame_pairs[close.row]] for close in found])
    moves = reach * np.concatenate([close.steps for close in found])
    votes = vote_for_shifts(moves, reach, group, count, recording.pitch)
    clear = (votes.surprises > _SURPRISING) & (np.abs(votes.shifts) > votes.widths).any(axis=1)
    return votes.shifts * clear[:, None]
