"""Batches of "before" and "after" points whose pairing is unknown."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from unpaired._errors import InputError, warn
from unpaired._types import Indices, Matrix
from unpaired.data.points import as_numbers, as_points

if TYPE_CHECKING:
    import pandas as pd


class Batches:
    """N batches, each a cloud of sources (before) and a cloud of targets (after).

    `xs` and `ys` are two (N, M, d) arrays, or two lists of (M_i, d) arrays of any sizes.
    An (N, M) array holds points on a line. The two sides may differ in size and dimension.
    Batches with an empty side say nothing about motion, and are left out with a warning.

    Attributes:
        sources, targets: all points of a side, batch after batch, read-only.
        lag: the frames between the two sides, or None if the batches are not from a movie.
    """

    sources: Matrix
    targets: Matrix
    lag: int | None
    _source_offsets: Indices  # batch i is sources[offsets[i]:offsets[i + 1]]
    _target_offsets: Indices
    _frames: Indices  # each batch's source frame; rises within a group
    _groups: Indices  # each batch's movie; independent batches each have their own

    def __init__(self, xs: ArrayLike | Sequence[ArrayLike], ys: ArrayLike | Sequence[ArrayLike]):
        sources, source_sizes = _stack(xs, "xs")
        targets, target_sizes = _stack(ys, "ys")
        if len(source_sizes) != len(target_sizes):
            raise InputError(
                f"xs holds {len(source_sizes)} batches and ys holds {len(target_sizes)}. "
                "Give one 'after' cloud for each 'before' cloud."
            )
        full = (source_sizes > 0) & (target_sizes > 0)
        if not full.any():
            raise InputError("every batch is empty on one side. Give points before and after.")
        if not full.all():
            warn(f"{np.sum(~full)} of {len(full)} batches are empty on one side and are left out.")
            sources = sources[np.repeat(full, source_sizes)]
            targets = targets[np.repeat(full, target_sizes)]
        index = np.flatnonzero(full)
        self._fill(sources, source_sizes[full], targets, target_sizes[full], 0 * index, index, None)

    def _fill(
        self,
        sources: Matrix,
        source_sizes: Indices,
        targets: Matrix,
        target_sizes: Indices,
        frames: Indices,
        groups: Indices,
        lag: int | None,
    ) -> Batches:
        sources.flags.writeable = targets.flags.writeable = False
        self.sources, self._source_offsets = sources, offsets_of(source_sizes)
        self.targets, self._target_offsets = targets, offsets_of(target_sizes)
        self._frames, self._groups, self.lag = frames, groups, lag
        return self

    @classmethod
    def from_frames(
        cls,
        table: pd.DataFrame,
        lag: int = 1,
        *,
        frame: Hashable = "frame",
        coordinates: Sequence[Hashable] | None = None,
        group: Hashable | None = None,
    ) -> Batches:
        """Pair every frame of a table with the frame numbered `lag` higher, where there is one.

        `coordinates` defaults to the columns x, y and z that are present. Rows that differ in
        the `group` column (separate movies or runs) never share a batch.
        """
        from unpaired.data.frames import pair_frames

        return cls.__new__(cls)._fill(*pair_frames(table, lag, frame, coordinates, group), int(lag))

    @property
    def source_sizes(self) -> Indices:
        """The number of sources in each batch."""
        return np.diff(self._source_offsets)

    @property
    def target_sizes(self) -> Indices:
        """The number of targets in each batch."""
        return np.diff(self._target_offsets)

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, index: int) -> tuple[Matrix, Matrix]:
        """The sources and targets of one batch."""
        i = range(len(self))[index]
        return (
            self.sources[self._source_offsets[i] : self._source_offsets[i + 1]],
            self.targets[self._target_offsets[i] : self._target_offsets[i + 1]],
        )

    def __iter__(self) -> Iterator[tuple[Matrix, Matrix]]:
        return (self[i] for i in range(len(self)))

    def take(self, indices: ArrayLike) -> Batches:
        """The batches at `indices`, which may repeat."""
        chosen = (
            np.atleast_1d(np.arange(len(self))[np.asarray(indices)]) if np.size(indices) else ()
        )
        if len(chosen) == 0:
            raise InputError("no batches were chosen. Pass at least one index.")
        return self._recombine(np.asarray(chosen), np.asarray(chosen))

    def _recombine(self, before: Indices, after: Indices) -> Batches:
        """Batches made of the sources of `before` and the targets of `after`."""
        x, y = self._source_offsets, self._target_offsets
        source_sizes, target_sizes = x[before + 1] - x[before], y[after + 1] - y[after]
        return Batches.__new__(Batches)._fill(
            self.sources[ranges(x[before], source_sizes)],
            source_sizes,
            self.targets[ranges(y[after], target_sizes)],
            target_sizes,
            self._frames[before],
            self._groups[before],
            self.lag,
        )

    def _mapped(self, change: Callable[[Matrix], Matrix]) -> Batches:
        """The same batches with other coordinates."""
        before, after = (np.array(change(side), order="C") for side in (self.sources, self.targets))
        sides = before, self.source_sizes, after, self.target_sizes
        return Batches.__new__(Batches)._fill(*sides, self._frames, self._groups, self.lag)

    def __repr__(self) -> str:
        lag = "" if self.lag is None else f", lag {self.lag}"
        return (
            f"<Batches: {len(self)} batches, {len(self.sources)} sources in "
            f"{self.sources.shape[1]}D, {len(self.targets)} targets in "
            f"{self.targets.shape[1]}D{lag}>"
        )


def require_batches(batches: Any) -> Batches:
    """Pass `batches` through, or explain how to make some."""
    if not isinstance(batches, Batches):
        raise InputError(
            f"expected Batches, found {type(batches).__name__}. "
            "Use Batches(xs, ys) for arrays or Batches.from_frames(table, lag) for a table."
        )
    return batches


def offsets_of(sizes: Indices) -> Indices:
    """Where each of some consecutive runs starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def ranges(starts: Indices, sizes: Indices) -> Indices:
    """The concatenation of `arange(start, start + size)` for each start and size."""
    offsets = offsets_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def _stack(clouds: Any, name: str) -> tuple[Matrix, Indices]:
    """Copy the clouds into one array of points, and count the points of each."""
    if isinstance(clouds, np.ndarray) and clouds.dtype != object:
        if clouds.size == 0:
            raise InputError(f"{name} is empty. Give at least one batch with points.")
        if clouds.ndim not in (2, 3):
            raise InputError(
                f"{name} has shape {clouds.shape}. Pass an (N, M, d) array or a list of "
                "(M, d) arrays."
            )
        flat = clouds.reshape(clouds.shape[0] * clouds.shape[1], -1).copy()
        return as_points(flat, name), np.full(len(clouds), clouds.shape[1])
    if hasattr(clouds, "columns") or not hasattr(clouds, "__iter__"):
        raise InputError(
            f"{name} is a {type(clouds).__name__}. Pass a list of (M, d) arrays, or use "
            "Batches.from_frames for a table."
        )
    arrays = [as_numbers(cloud, f"batch {i} of {name}") for i, cloud in enumerate(clouds)]
    filled: list[Matrix] = []
    for i, array in enumerate(arrays):
        if array.size:
            filled.append(as_points(array, f"batch {i} of {name}"))
            if filled[-1].shape[1] != filled[0].shape[1]:
                raise InputError(
                    f"batch {i} of {name} has dimension {filled[-1].shape[1]}, but earlier "
                    f"batches have {filled[0].shape[1]}. Give every point the same coordinates."
                )
    if not filled:
        raise InputError(f"{name} is empty. Give at least one batch with points.")
    sizes = np.array([array.size // filled[0].shape[1] for array in arrays])
    return np.concatenate(filled), sizes
