"""The spots of whole movies, a few frames at a time, on threads or on Dask workers."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from unpaired._compile import THREADS
from unpaired._memory import installed_memory
from unpaired._progress import Progress
from unpaired._types import Matrix, Vector
from unpaired._workers import run_jobs
from unpaired.images.finding.blanks import filled
from unpaired.images.finding.calibration import Overrides, calibrate
from unpaired.images.finding.detection import FrameFit, SpotModel
from unpaired.images.finding.gaussians import FLUX, PLACE, SCALE
from unpaired.images.finding.labels import are_labels, are_masks, centroids
from unpaired.images.stacks import WORKING_BYTES, Stack

_R = TypeVar("_R")

_SAMPLE_PIXELS = 2**19  # from which the spots' model is learnt
_SAMPLE_FRAMES = 32
_MOST_SAMPLED = 2**24  # pixels
_JOB_PIXELS = 2**21
_JOB_FRAMES = 64


class StackContent(NamedTuple):
    """What a sample of a stack's frames shows.

    Attributes:
        content: "spots", "labels", "mask", "texture" or "noise".
        model: how to find the spots; None for labels and masks.
    """

    content: str
    model: SpotModel | None = None


def locate_stacks(
    stacks: Sequence[Stack], overrides: Overrides, client: Any, progress: Progress
) -> list[tuple[StackContent, pd.DataFrame]]:
    """What each stack holds, and its spots in the order of their frames."""
    largest = WORKING_BYTES * max(math.prod(stack.shape) for stack in stacks)
    width = max(int(min(2 * THREADS, 0.5 * installed_memory() / largest)), 1)
    jobs = [partial(_survey, *_samples(stack), overrides) for stack in stacks]
    surveys = _in_waves(jobs, width, client, partial(progress, "Measuring the spots' size"))
    owners, searches = [], []
    for i, (stack, survey) in enumerate(zip(stacks, surveys, strict=True)):
        length = min(max(_JOB_PIXELS // math.prod(stack.shape), 1), _JOB_FRAMES)
        count = max(-(-len(stack) // length), min(THREADS, len(stack)))
        for positions in np.array_split(np.arange(len(stack)), count):
            owners.append(i)
            searches.append(partial(_search, stack.take(positions), survey))
    tables: list[list[pd.DataFrame]] = [[] for _ in stacks]
    found = _in_waves(searches, width, client, partial(progress, "Locating spots"))
    for owner, table in zip(owners, found, strict=True):
        tables[owner].append(table)
    joined = (pd.concat(parts, ignore_index=True) for parts in tables)
    return list(zip(surveys, joined, strict=True))


def _in_waves(
    jobs: Sequence[Callable[[], _R]], width: int, client: Any, report: Callable[[float], None]
) -> list[_R]:
    """Run `width` jobs at a time, or a few for each worker, so that progress shows."""
    results: list[_R] = []
    while len(results) < len(jobs):
        report(len(results) / len(jobs))
        if client is not None:
            width = 4 * max(sum(client.nthreads().values()), 1)
        results += run_jobs(jobs[len(results) : len(results) + width], client)
    report(1.0)
    return results


def _samples(stack: Stack) -> tuple[Stack, Stack]:
    """The frames to learn from, and more of them for a movie whose spots are rare."""
    pixels = math.prod(stack.shape)
    count = min(-(-_SAMPLE_PIXELS // pixels), _SAMPLE_FRAMES)
    return stack.spread(count), stack.spread(max(min(8 * count, _MOST_SAMPLED // pixels), count))


def _survey(sample: Stack, larger: Stack, overrides: Overrides) -> StackContent:
    frames = list(sample.frames)
    if overrides.labels or (all(given is None for given in overrides) and are_labels(frames)):
        return StackContent("mask" if are_masks(frames) else "labels")
    is_whole = all(frame.dtype.kind != "f" for frame in frames)
    model, content = calibrate([filled(frame)[0] for frame in frames], overrides, float(is_whole))
    if content == "noise" and len(larger) > len(sample):
        return _survey(larger, larger, overrides)
    return StackContent(content, model)


def _search(stack: Stack, survey: StackContent) -> pd.DataFrame:
    found = [
        centroids(frame, survey.content == "mask")
        if survey.model is None
        else _spots(frame, survey.model)
        for frame in stack.frames
    ]
    frames = np.repeat(stack.numbers, [len(columns["x"]) for columns in found]).astype(np.int64)
    joined = {name: np.concatenate([columns[name] for columns in found]) for name in found[0]}
    return pd.DataFrame({"frame": frames, **joined})


def _spots(frame: Matrix, model: SpotModel) -> dict[str, Vector]:
    """The spots whose centres lie within the frame, in its own pixels."""
    values, blank = filled(frame)
    fit, shape, binning = FrameFit(values, model), frame.shape, np.array(model.binning)
    places = (fit.places + 0.5) * binning - 0.5
    variances = fit.quality[:, PLACE][:, -len(shape) :] * fit.variances[:, None] * binning**2
    columns = dict(zip("xyz", places.T[::-1], strict=False)) | {
        "brightness": fit.spots[:, FLUX] * binning.prod(),
        "size": np.exp(fit.spots[:, SCALE]) * model.width,
        "uncertainty": np.sqrt(variances[:, -2:].mean(axis=1)),
    }
    if len(shape) == 3:
        columns["uncertainty_z"] = np.sqrt(variances[:, 0])
    inside = np.flatnonzero(((places >= -0.5) & (places < np.array(shape) - 0.5)).all(axis=1))
    if blank is not None:
        inside = inside[~blank[tuple(np.rint(places[inside]).astype(int).T)]]
    order = inside[np.lexsort(places[inside].T[::-1])]
    return {name: values[order] for name, values in columns.items()}
