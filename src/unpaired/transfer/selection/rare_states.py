"""Rare states, which held-out likelihood hardly notices, and whether a kernel resolves them.

If a small region holds m sources and n targets of a batch, the chance of staying in it for a lag is
1 − Σ (m − n)² / Σ (m + n), as in Smoluchowski's count fluctuations. That needs no pairing and no
fit, so it is a check of its own on the ε that the likelihood prefers.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from unpaired._types import Matrix, Vector
from unpaired.data.runs import owners
from unpaired.geometry.anchors import nearest_anchors
from unpaired.geometry.kernel import Kernel
from unpaired.transfer.engine.anchoring import STRAYS, Side

RARE = 0.03
"""A state is rare if it holds under this share of the points."""

LASTING = 0.7
"""A mode with a smaller value lasts under three lags, and is no state that a particle visits."""

_CELLS, _LARGEST = 400, 100  # in all, and in one region
_POINTS = 100_000  # that are counted
_RESOLVED = 0.8  # of a state's indicator; measuring on the pairs restores the rest


class RareStates(NamedTuple):
    """Regions that particles stay in, as unions of small cells."""

    centres: Matrix  # of the cells
    sizes: Vector  # their numbers of points
    members: Matrix  # (states, cells)
    staying: Vector  # each state's chance to keep a particle for a lag

    def resolved_by(self, kernel: Kernel) -> bool:
        """Whether a step to the anchors and back keeps a particle about as well as a lag does."""
        masses = kernel.dense(self.centres) * self.sizes[:, None]
        inside = self.members @ masses
        kept = inside**2 @ (1 / (masses.sum(axis=0) + 1e-300)) / inside.sum(axis=1)
        return bool(np.all(kept >= _RESOLVED * self.staying))


def rare_states(side: Side) -> RareStates:
    """Among all balls of cells that hold few points, the best disjoint ones that last."""
    every, centres = len(side.points) // _POINTS + 1, side.first_anchors(_CELLS)
    batches = side.batches.take(np.arange(0, len(side.batches), every))

    def counts(points: Matrix, sizes: Vector) -> csr_array:
        places = owners(sizes), nearest_anchors(side.space, points, centres)
        return csr_array((np.ones(len(points)), places), (len(sizes), len(centres)))

    before = counts(batches.sources, batches.source_sizes)
    after = counts(batches.targets, batches.target_sizes)
    changes, sizes = ((after - before).T @ (after - before)).toarray(), (before + after).sum(0) / 2
    balls = np.argsort(side.space.squared_distances(centres, centres), axis=1)[:, :_LARGEST]
    held, found = np.cumsum(sizes[balls], axis=1), []
    for ball, points in zip(balls, held, strict=True):
        count = int(np.searchsorted(points, RARE * sizes.sum()))
        if count and points[count - 1] >= STRAYS:
            pairs = changes[np.ix_(ball[:count], ball[:count])]
            moved = np.cumsum(2 * np.tril(pairs).sum(axis=1) - pairs.diagonal())
            staying = (1 - moved / (2 * points[:count] + 1e-300)) * (points[:count] >= STRAYS)
            found.append((staying.max(), ball[: staying.argmax() + 1]))
    members, chances = np.zeros((0, len(centres)), bool), []
    for chance, cells in sorted(found, key=lambda state: -state[0]):
        if chance > LASTING and not members[:, cells].any():
            members = np.vstack([members, np.isin(np.arange(len(centres)), cells)])
            chances.append(chance)
    return RareStates(centres, sizes, members, np.array(chances))
