"""Pairings that are given, by the local law, in place of those that EM would infer."""

from typing import NamedTuple

import numpy as np

from unpaired._types import Indices, Vector
from unpaired.data.batches import Batches, layout_of
from unpaired.data.runs import owners, ranges


class GivenPairs(NamedTuple):
    """Each source's likeliest target, and the chance that each point has a partner at all."""

    partners: Indices  # counted from the first target of the source's batch
    source_chances: Vector
    target_chances: Vector

    @classmethod
    def of(
        cls, batches: Batches, sources: Indices, targets: Indices, chances: Vector
    ) -> "GivenPairs":
        """From pairs with their probabilities, counted over all batches."""
        m, n = len(batches.sources), len(batches.targets)
        firsts = layout_of(batches).target_offsets[owners(batches.source_sizes)]
        order, partners = np.lexsort((-chances, sources)), firsts.copy()
        likeliest = order[np.diff(sources[order], prepend=-1) > 0]
        partners[sources[likeliest]] = targets[likeliest]
        linked = np.bincount(sources, chances, m), np.bincount(targets, chances, n)
        return cls(partners - firsts, np.minimum(linked[0], 1), np.minimum(linked[1], 1))

    def take(self, batches: Batches, indices: Indices) -> "GivenPairs":
        """The links of `batches.take(indices)`."""
        x, y = (ranges(at[indices], at[indices + 1] - at[indices]) for at in layout_of(batches)[:2])
        return GivenPairs(self.partners[x], self.source_chances[x], self.target_chances[y])

    def targets(self, batches: Batches) -> Indices:
        """Each source's partner, counted over all batches."""
        return self.partners + layout_of(batches).target_offsets[owners(batches.source_sizes)]
