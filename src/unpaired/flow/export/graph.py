"""Tracks as a graph of detections."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired.flow.record import Record


class TrackGraph(NamedTuple):
    """Detections, and the links and bridges between them.

    Attributes:
        nodes: the rows of `Flow.tracks`, indexed by their positions there.
        edges: source, target, probability and gap, in order of track and frame.
    """

    nodes: pd.DataFrame
    edges: pd.DataFrame


def graph_of(record: Record, max_gap: int | None) -> TrackGraph:
    """A point of `Batches` that is both a target and a source becomes one node."""
    table = record.tracked(max_gap).reset_index(drop=True)
    particles, frames = table["particle"].to_numpy(), table["frame"].to_numpy(np.int64)
    order = np.lexsort((frames, particles))
    same, lags = np.diff(particles[order]) == 0, np.diff(frames[order]) // record.motion.lag
    fresh = np.r_[True, ~same | (lags > 0)]
    node = np.empty(len(table), np.int64)
    node[order] = order[fresh][np.cumsum(fresh) - 1]

    links, bridges = record.tracks.links, record.tracks.bridges_within(max_gap)
    probabilities = np.ones(len(table))
    probabilities[node[links["source"]]] = links["probability"]
    probabilities[node[bridges["source"]]] = bridges["probability"]
    joined = same & (lags > 0)
    sources, targets = node[order[:-1][joined]], order[1:][joined]
    edges = {"source": sources, "target": targets, "probability": probabilities[sources]}
    nodes = table.assign(frame=frames).iloc[np.sort(order[fresh])]
    return TrackGraph(nodes, pd.DataFrame(edges | {"gap": lags[joined] - 1}))


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """A path to write a file or folder to. It takes the place of `path` once it is whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist. Create it first.")
    scratch = target.with_name(f".{uuid4().hex}.partial")
    scratch.mkdir()
    try:
        yield (new := scratch / target.name)
        if new.is_dir() and target.is_dir():
            target.rename(scratch / f"old-{target.name}")
        new.replace(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
