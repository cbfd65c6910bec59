"""Taking points through the fitted steps, frame after frame."""

from numbers import Real

import numpy as np

from unpaired._errors import InputError, warn
from unpaired._types import Indices, Matrix
from unpaired.flow.motion import Motion
from unpaired.flow.record import Record

_LEAST_TRACERS = 1000


def check_span(start: int, stop: int, first: int, last: int, lag: int) -> None:
    """Refuse a span that is not a whole number of lags within the frames `first` to `last`."""
    if not all(isinstance(end, Real) and float(end).is_integer() for end in (start, stop)):
        raise InputError(f"the span runs from {start!r} to {stop!r}. Give two frame numbers.")
    if not first <= start <= stop <= last or (stop - start) % lag:
        raise InputError(
            f"the span runs from frame {start} to {stop}, but the movie from {first} to {last}. "
            f"Give a start and a later stop within it{f', a multiple of {lag} apart' * (lag > 1)}, "
            f"such as {first},{first + (last - first) // lag * lag}."
        )


def frames_between(motion: Motion, start: int, stop: int) -> Indices:
    """The frames from which the steps are taken."""
    lag = motion.lag
    check_span(start, stop, motion.frames[0], motion.frames[-1] + lag, lag)
    frames = np.arange(int(start), int(stop), lag)
    if motion.changes and (unseen := np.setdiff1d(frames, motion.frames)).size:
        warn(
            f"no steps were seen from {len(unseen)} frames of the span, first {unseen[0]}. The "
            "flow changes in time, and is interpolated there."
        )
    return frames


def carry(record: Record, flat: Matrix, frames: Indices, rng: np.random.Generator | None) -> Matrix:
    """Where points end, or NaN if they come where there is no data.

    Without `rng` they take the mean steps. With it, each keeps to one stream and scatters.
    """
    motion, size = record.motion, record.motion.chart.extent.size
    flat, alive = flat.copy(), np.arange(len(flat))
    if rng is not None:
        streams = (np.cumsum(motion.shares(flat), axis=0)[:-1] < rng.random(len(flat))).sum(axis=0)
        kicks = rng.standard_normal(flat.shape)
    # Steps that persist are drawn so. Reversals show localization error, which moves nothing.
    kept, real = np.clip(motion.persistence, 0, 1), np.clip(1 + 2 * motion.persistence, 0, 1)
    for frame in frames:
        alive = alive[record.coverage.near_points(flat[alive])]
        at = flat[alive]
        if rng is None:
            at += motion.step(at, frame)
        else:
            own = streams[alive], np.arange(len(at))
            kicks = kept * kicks + np.sqrt(1 - kept**2) * rng.standard_normal(flat.shape)
            roots = np.sqrt(real) * np.linalg.cholesky(motion.spreads(at, frame)[own])
            at += motion.means(at, frame)[own] + np.einsum("nij,nj->ni", roots, kicks[alive])
        flat[alive] = np.where(motion.walls, size - np.abs(size - np.abs(at)), at)
    ends = np.full(flat.shape, np.nan)
    ends[alive] = flat[alive]
    return ends


def tracers(record: Record, frame: int) -> Matrix:
    """The points of a frame, and of the frames nearest to it if it has few."""
    distances = np.abs(record.table["frame"].to_numpy(np.float64) - frame)
    most = np.sort(distances)[:_LEAST_TRACERS][-1]
    return record.table[list(record.coordinates)].to_numpy(np.float64)[distances <= most]
