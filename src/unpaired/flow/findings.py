"""A fitted flow in plain words."""

from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix
from unpaired.flow.fields.smoothing import SplineField
from unpaired.flow.motion import turned
from unpaired.flow.record import Record

_HEAVY = 2.0  # a tail that makes the variance so many times larger is worth a sentence
_RESOLVED = 2.5  # standard errors; noise gives a vector in a plane that length once in twenty


class Typical(NamedTuple):
    """Medians over the linked points, in the record's units of length and time."""

    speed: float
    speed_error: float
    diffusivity: float
    stream_shares: list[float]
    stream_velocities: Matrix


def typical(record: Record) -> Typical:
    """Speed and diffusivity are those of each point's own stream, at its own frame."""
    motion, units, dimension = record.motion, record.units, len(record.coordinates)
    flat, times = record.sample[:, :dimension].copy(), record.sample[:, -1] - motion.frames[0]
    maps = motion.chart.step_maps(motion.chart.restore(flat))
    rate, shares = units.scale / (motion.lag * units.frame_time), motion.shares(flat)
    means = np.array([turned(maps, stream.mean(flat, times)) for stream in motion.streams])
    squares = np.array(
        [
            [
                np.einsum("nii->n", turned(maps, matrices)) / dimension
                for matrices in (
                    _judged(stream.mean).variance(flat, times)[:, None, None] * stream.shapes(flat),
                    stream.covariance(flat, times),
                )
            ]
            for stream in motion.streams
        ]
    )
    own = streams_of_sample(record), np.arange(len(flat))
    return Typical(
        float(np.median(np.linalg.norm(means[own], axis=1)) * rate),
        float(np.sqrt(np.median(squares[:, 0][own])) * rate),
        float(np.median(squares[:, 1][own]) * units.scale * rate / 2),
        shares.mean(axis=1).tolist(),
        np.einsum("kn,knd->kd", shares, means) / shares.sum(axis=1)[:, None] * rate,
    )


def _judged(mean: SplineField) -> SplineField:
    """A uniform field is judged by the error of its overall mean, whatever it may hide."""
    return mean if mean.resolved.layers else mean.resolved


def streams_of_sample(record: Record) -> Matrix:
    """The likeliest stream of each link in the sample."""
    motion, dimension = record.motion, len(record.coordinates)
    flat, steps, frames = np.split(record.sample, [dimension, 2 * dimension], axis=1)
    flat, times, logs = flat.copy(), frames[:, 0] - motion.frames[0], []
    for stream in motion.streams:
        errors, covariances = steps - stream.mean(flat, times), stream.covariance(flat, times)
        squares = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors)
        logs.append(-(squares + np.linalg.slogdet(covariances)[1]) / 2)
    return np.argmax(logs + np.log(motion.shares(flat)), axis=0)


def short(number: float, digits: int = 2) -> str:
    """So many digits, without an exponent where none is needed."""
    return f"{float(f'{number:.{digits}g}'):g}"


def speed_text(found: Typical, unit: str) -> str:
    """The typical speed, to the digits that the field's error leaves it."""
    digits = np.clip(np.ceil(np.log10(found.speed / found.speed_error + 1e-9)), 1, 3)
    return f"{short(found.speed, int(digits))} {unit}"


def finding(record: Record) -> list[str]:
    """The result, a paragraph each."""
    motion, units, facts, found = record.motion, record.units, record.facts, typical(record)
    changes = any(stream.mean.changes for stream in motion.streams)
    if found.speed < _RESOLVED * found.speed_error:
        error = f"{short(found.speed_error)} {units.per_time()}"
        flow = f"No mean flow is resolved: none stands out from its standard error of {error}."
    else:
        flow = (
            f"The flow {'changes in time' if changes else 'is steady'}, with a typical speed of "
            f"{speed_text(found, units.per_time())} and a typical standard error of "
            f"{short(found.speed_error)}."
        )
    if not any(stream.mean.resolved.layers for stream in motion.streams):
        flow += " No variation with place is resolved, so that error is of the overall mean."
    said = [
        f"{flow} Steps scatter about it as if with a diffusivity of {short(found.diffusivity)} "
        f"{units.per_time('²')} (median), localization error included."
    ]
    if (tail := motion.streams[0].tail).widening > _HEAVY:
        said[0] += (
            f" That mixes two kinds: {tail.share:.0%} of the steps scatter "
            f"{np.sqrt(tail.ratio):.0f} times as far as the others, which alone have "
            f"{short(found.diffusivity / tail.widening)}. They are faster, or false links. "
            "The mean flow and its error hold for the slower kind, which the faster may not follow."
        )
    if len(motion.streams) > 1:
        each = [
            f"{share:.0%} move at ({', '.join(f'{v:.3g}' for v in _rounded(velocity))})"
            for share, velocity in zip(found.stream_shares, found.stream_velocities, strict=True)
        ]
        listed = " and ".join(each)
        said.append(f"{len(each)} streams share the field: {listed} {units.per_time()} on average.")
    probabilities = record.links["probability"]
    said.append(
        f"{len(probabilities):,} links were made, of which {probabilities.mean():.1%} should "
        f"be right. {facts.unmatched_share[0]:.1%} of the points are not seen one lag later: they "
        "leave, go undetected or are ghosts."
        + " Each particle's last step helped to predict its next."
        * facts.uses_last_steps
    )
    return said


def _rounded(vector: Matrix) -> Matrix:
    """To three digits of its largest component."""
    return np.round(vector, 2 - int(np.log10(np.abs(vector).max() + 1e-300) // 1)) + 0.0
