"""From a fit's links to the tracks of the user's rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired._types import Indices, Vector
from unpaired.flow.law.estimation import LawFit
from unpaired.flow.motion import Motion
from unpaired.flow.pairing.tracks import first_of_chain, one_to_one
from unpaired.flow.tracking.detections import Detections, Joins
from unpaired.flow.tracking.joining import join_tracks


class Tracks(NamedTuple):
    """The tracks of a table.

    Attributes:
        links: the columns source, target and probability.
        bridges: those, and gap. Their sources and targets are always rows of the table.
        pieces: the unbroken piece of track that each row is on, numbered by their first rows.
    """

    links: pd.DataFrame
    bridges: pd.DataFrame
    pieces: Indices

    def bridges_within(self, max_gap: int | None) -> pd.DataFrame:
        """The bridges over at most `max_gap` missed detections, or all."""
        if max_gap is None:
            return self.bridges.copy()
        if not (isinstance(max_gap, int | np.integer) and max_gap >= 0):
            raise InputError(f"max_gap is {max_gap!r}. Give a whole number from 0 up, or None.")
        return self.bridges[self.bridges["gap"] <= max_gap].reset_index(drop=True)

    def particles(self, max_gap: int | None) -> Indices:
        """The track of each row."""
        bridges, previous = self.bridges_within(max_gap), np.full(self.pieces.max() + 1, -1)
        previous[self.pieces[bridges["target"]]] = self.pieces[bridges["source"]]
        return _numbered(previous)[self.pieces]


class _FittedPairs:
    """The fit's view of pairs of detections."""

    def __init__(self, fit: LawFit, detections: Detections):
        self._fit, self._detections = fit, detections
        sources, targets, _, probabilities = fit.links
        self.links = Joins(
            detections.of_sources[sources], targets, np.ones_like(targets), probabilities
        )
        self._features = fit.movie.features and detections.values(*fit.movie.features)

    def feature_ratio(self, earlier: Indices, later: Indices) -> Vector:
        if self._fit.appearance is None or self._features is None:
            return np.ones(len(earlier))
        return np.exp(
            self._fit.appearance.log_ratio(self._features[earlier], self._features[later])
        )

    def step_density(self, earlier: Indices, later: Indices) -> Vector:
        links = self._fit.movie.links(self._detections.as_sources[earlier], later, np.zeros(0))
        return np.sum(
            [f.density(links.sources, links.steps) for f in self._fit.weights.forecasts], 0
        )


def link_tracks(
    fit: LawFit,
    motion: Motion,
    rows: tuple[Indices, Indices],
    names: tuple[Indices, Indices],
    count: int,
    rng: np.random.Generator,
) -> Tracks:
    """Decide the doubtful links again from whole tracks, and bridge the gaps.

    Args:
        fit: the fit from each frame to the next.
        motion: its law.
        rows: the row in the table of each of its sources and targets.
        names: what `links` calls them.
        count: the table's rows.
        rng: for the sampling of matchings.
    """
    detections = Detections.of(fit.movie)
    pairs = _FittedPairs(fit, detections)
    if detections.is_sequence:
        joins = join_tracks(motion, detections, pairs, rng)
    else:
        joins = pairs.links.take(one_to_one(*pairs.links[:2], pairs.links.weights))
    links, bridges = joins.take(joins.spans == 1), joins.take(joins.spans > 1)
    sources, own_rows = detections.as_sources[links.earlier], detections.values(*rows)

    previous = np.full(count, -1)
    # In Batches, one point has a row as a target and another as a source.
    previous[rows[0]] = own_rows[detections.of_sources]
    previous[previous == np.arange(count)] = -1
    previous[rows[1][links.later]] = rows[0][sources]
    return Tracks(
        joins_table(names[0][sources], names[1][links.later], links.weights),
        joins_table(
            own_rows[bridges.earlier], own_rows[bridges.later], bridges.weights, bridges.spans - 1
        ),
        _numbered(previous),
    )


def joins_table(
    sources: Indices, targets: Indices, probabilities: Vector, gaps: Indices | None = None
) -> pd.DataFrame:
    """Links, or bridges with their gaps, in order of source."""
    table = pd.DataFrame(
        {"source": sources, "target": targets, "probability": probabilities.clip(0, 1)}
    )
    return (table if gaps is None else table.assign(gap=gaps)).sort_values(
        "source", ignore_index=True
    )


def _numbered(previous: Indices) -> Indices:
    """Number chains in the order of their first items, given each item's predecessor or −1."""
    return (np.cumsum(previous < 0) - 1)[first_of_chain(previous)]
