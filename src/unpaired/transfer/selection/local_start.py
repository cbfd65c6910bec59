"""The local law's pairings, for a path to start from."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.data.batches import Batches, mapped
from unpaired.geometry.spaces import Stretched, Torus, periods_of, scales_of, unstretched
from unpaired.transfer.engine.links import GivenPairs
from unpaired.transfer.engine.recipe import Recipe
from unpaired.transfer.selection.axes import by_spread, share_a_unit

if TYPE_CHECKING:
    from unpaired.flow.local_pairs import LocalPairs

_MANY = 20  # points a batch


class LocalStart(NamedTuple):
    """The links, and the law that made them in coordinates multiplied by `scales`."""

    links: GivenPairs
    pairs: "LocalPairs"
    scales: Vector

    def mean_steps(self, points: Matrix) -> Matrix:
        """The law's mean step from each point."""
        return self.pairs.mean_steps(points * self.scales) / self.scales


def local_start(batches: Batches, recipe: Recipe) -> LocalStart | None:
    """None where the pairs are known already, or no local motion is found.

    The law is sought with the axes scaled to equal spread, so that units cannot matter. But frames
    of many points probably show real space, and there the given units are tried first.
    """
    given = unstretched(recipe.spaces[0]), unstretched(recipe.spaces[1])
    sides, dimension = replace(recipe, spaces=given).sides(batches), batches.sources.shape[1]
    if batches.target_sizes.max() == 1 or not sides[0].shares_space_with(sides[1]):
        return None
    from unpaired.flow.local_pairs import local_pairs  # slow to import, and often not needed

    scaled, tries = by_spread(sides)[0], []
    if not isinstance(scaled, Stretched) or len(batches.sources) >= _MANY * len(batches):
        tries.append((batches, given[0], np.ones(dimension)))
    if not (tries and share_a_unit(scaled)):
        scales = scales_of(scaled, dimension)
        space = Torus([period or None for period in periods_of(scaled, dimension) * scales])
        tries.append((mapped(batches, lambda side: side * scales), space, scales))
    for points, own, scales in tries:
        if (found := local_pairs(points, own)) is not None:
            return LocalStart(GivenPairs.of(batches, *found[:3]), found, scales)
    return None
