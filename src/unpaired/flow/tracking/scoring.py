"""Comparing links and tracks with those that are known."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from unpaired._advice import Option, advice
from unpaired._errors import InputError, warn
from unpaired._types import Indices
from unpaired.flow.pairing.tracks import heaviest_matching


class LinkScore(NamedTuple):
    """How links agree with the known ones.

    Attributes:
        recall: the share of the known links that were found.
        precision: the share of the links made that are known ones.
        contradicted: the share of the links made that take a point from its known partner.
        idf1: that of the tracks, unless the known ones divide or interleave.
    """

    known: int
    recall: float
    precision: float
    f1: float
    contradicted: float
    idf1: float | None = None

    def text(self) -> str:
        """In plain words."""
        said = (
            f"Of the file's own {self.known:,} links, {self.recall:.1%} were found. Of the links "
            f"made, {self.precision:.1%} are the file's and {self.contradicted:.1%} contradict it "
            f"(F1 {self.f1:.3f})."
        )
        if self.idf1 is not None:
            said += f" {self.idf1:.1%} of its points lie on the track matched to theirs (IDF1)."
        return said


def score_links(
    table: pd.DataFrame,
    links: pd.DataFrame,
    lag: int,
    edges: Indices | None = None,
    particles: Indices | None = None,
) -> LinkScore:
    """Score links between row positions.

    Args:
        table: the points, with the known tracks in the column `track`.
        links: the columns source and target.
        lag: the frames that a link spans.
        edges: the known links, (n, 2). By default, rows of one track that lie a lag apart.
        particles: the track that was found for each row, if that is to be scored too.
    """
    keys = [name for name in ("group", "channel", "track") if name in table]
    tracks = table.groupby(keys).ngroup().fillna(-1).to_numpy(np.int64)
    frames, tracked = table["frame"].to_numpy(np.int64), tracks >= 0
    stride = np.ptp(frames) + lag + 1
    moments = tracks * stride + frames - frames.min()
    divides = not pd.Index(moments[tracked]).is_unique
    sources, targets = links["source"].to_numpy(), links["target"].to_numpy()
    if edges is None:
        starts, ends = (tracked & pd.Index(moments + k).isin(moments) for k in (lag, -lag))
        right, known = (tracks[sources] == tracks[targets]) & tracked[sources], int(ends.sum())
        if divides:
            warn(
                "some of the file's tracks hold several points in a frame, as lineages do, and it "
                "has no edges. Any link within a lineage counts as right, so the score may be too "
                "high. Give the TrackMate XML or GEFF file, which has the edges."
            )
    else:
        starts, ends = (np.bincount(side, minlength=len(table)) > 0 for side in edges.T)
        right = np.isin(sources * len(table) + targets, edges[:, 0] * len(table) + edges[:, 1])
        known = len(edges)
    if known == 0:
        said = (
            f"no track in the file has two points {lag} frames apart, so links cannot be scored. "
        )
        raise InputError(
            advice(
                said, "Name the column of track ids with ", Option("track"), ", or leave that out."
            )
        )
    taken, f1 = starts[sources] | ends[targets], 2 * right.sum() / (known + len(links))
    score = LinkScore(known, right.sum() / known, right.mean(), f1, (taken & ~right).mean())
    if particles is None or divides or np.any((frames - frames[0]) % lag):
        return score
    return score._replace(idf1=idf1(tracks, particles))


def idf1(known: ArrayLike, found: ArrayLike) -> float:
    """The share of real points that lie on the one track that is matched to their particle.

    Tracks and particles are matched one to one so that this share is greatest. A point whose
    `known` particle is negative is a ghost.
    """
    real = np.asarray(known) >= 0
    particles, tracks = (pd.factorize(np.asarray(ids)[real])[0] for ids in (known, found))
    pairs, shared = np.unique(particles.astype(np.int64) * real.sum() + tracks, return_counts=True)
    return float(
        shared[heaviest_matching(*np.divmod(pairs, real.sum()), shared)].sum() / real.sum()
    )
