"""The pairs of points that lie close together, with those across periodic edges and walls."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches
from unpaired.data.runs import owners
from unpaired.geometry.cells import close_pairs, file_points
from unpaired.geometry.field import FieldOfView


class Pairs(NamedTuple):
    """Sources and targets of the same batch, with the step from one to the other."""

    sources: Indices
    targets: Indices
    steps: Matrix


def find_pairs(
    batches: Batches,
    field: FieldOfView,
    centre: Vector,
    radius: float,
    chosen: Indices | None = None,
) -> Pairs:
    """All steps within `radius` of `centre`, from every source or from the `chosen` ones."""
    chosen = np.arange(len(batches.sources)) if chosen is None else chosen
    sources = batches.sources[chosen], owners(batches.source_sizes)[chosen]
    targets = batches.targets, owners(batches.target_sizes)
    pairs = pairs_between(*sources, *targets, field, centre, radius)
    np.take(chosen, pairs.sources, out=pairs.sources)
    return pairs


def pairs_between(
    sources: Matrix,
    source_batches: Indices,
    targets: Matrix,
    target_batches: Indices,
    field: FieldOfView,
    centre: Vector,
    radius: float,
) -> Pairs:
    """`find_pairs` for points in any order, each with the number of its batch."""
    ends, origins = field.images(field.local(targets), radius + np.abs(centre).max())
    batches = target_batches[origins]
    order = np.argsort(batches, kind="stable")
    present, firsts = np.unique(batches[order], return_index=True)
    offsets = np.r_[firsts, len(order), len(order)]  # the last batch is empty
    places = np.searchsorted(present, source_batches)
    places[np.r_[present, -1][places] != source_batches] = len(present)
    unwrapped = replace(field, periodic=np.zeros(len(centre), bool))  # the images stand for that
    table = file_points(ends[order], offsets, unwrapped, radius)
    starts = np.ascontiguousarray(field.local(sources) + centre)
    rows, found, steps = close_pairs(table, starts, places, np.full(starts.shape, float(radius)))
    steps += centre
    return Pairs(rows, origins[order][found], steps)
