"""One side of the data (sources or targets): from its points and options to a kernel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired._memory import require_memory
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.batches import Batches
from unpaired.data.runs import ranges
from unpaired.geometry.anchors import (
    Anchors,
    NestedAnchors,
    RandomAnchors,
    furthest_point_anchors,
    nearest_neighbour_anchors,
    repeated_anchors,
)
from unpaired.geometry.kernel import Kernel, balanced_kernel
from unpaired.geometry.rows import rescaled_sums, systematic_draws
from unpaired.geometry.spaces import Box, Euclidean, Space, check_points, unstretched
from unpaired.transfer.engine.shard import Shard, SideName
from unpaired.transfer.engine.shard_sums import Shards

MOST_ANCHORS = 50_000
MOST_AUTOMATIC_ANCHORS = 20_000
_SAMPLE = 100_000  # anchors and their weights come from about this many points
_DELEGATES = 64
_FEW_NEIGHBOURS = 5  # within √ε of a typical point
_PATH_ANCHORS = 900  # the most that an automatic ε may take; time grows faster than their number
_COARSE = 0.12  # of the typical distance between two points
_PATH_SAMPLE = 10_000
STRAYS = 12  # points; more may be a rare state, which can be the slowest


@dataclass(frozen=True, eq=False)
class Side:
    """The points of one side, their space, and the rule for their anchors."""

    name: SideName
    batches: Batches
    space: Space
    rule: Any  # "auto", "all", a count, RandomAnchors or an array
    seed: int | None

    @property
    def points(self) -> Matrix:
        """All points of this side."""
        return getattr(self.batches, self.name)

    @property
    def sizes(self) -> Indices:
        """The number of points in each batch."""
        return self.batches.source_sizes if self.name == "sources" else self.batches.target_sizes

    def shares_space_with(self, other: "Side") -> bool:
        """Whether a point of one side is also a point of the other."""
        spaces = unstretched(self.space), unstretched(other.space)
        flat = all(isinstance(space, Box | Euclidean) for space in spaces)
        return (flat or spaces[0] == spaces[1]) and self.points.shape[1] == other.points.shape[1]

    @cached_property
    def sample(self) -> Matrix:
        """Evenly spread whole batches, sorted, so that the order within a batch cannot matter."""
        points, wanted = self.points, _SAMPLE
        if isinstance(self.rule, int):
            wanted = max(wanted, 10 * self.rule)
        if len(points) > wanted:
            sizes = self.sizes
            count = -(-len(sizes) * wanted // len(points))
            chosen = np.linspace(0, len(sizes) - 1, count).round().astype(int)
            points = points[ranges((np.cumsum(sizes) - sizes)[chosen], sizes[chosen])]
        return points[np.lexsort(points.T[::-1])]

    @cached_property
    def _costs(self) -> Vector:
        """Squared distances between a few hundred of the points."""
        few = self.sample[:: -(-len(self.sample) // 300)]
        return self.space.squared_distances(few, few).ravel()

    @cached_property
    def spread(self) -> float:
        """A typical squared distance between two points, which a few outliers do not move."""
        costs = self._costs[self._costs > 0]
        if len(costs) == 0:
            costs = self.space.squared_distances(self.sample[:1], self.points)[0]
            costs = costs[costs > 0]
        if len(costs) == 0:
            raise InputError(
                f"all {len(self.points)} {self.name} are the same point, so there is no motion to "
                "learn. Check that the right columns were given as coordinates."
            )
        spread = float(np.minimum(costs, np.quantile(costs, 0.9)).mean())
        if not 1e-200 < spread < 1e200:
            raise InputError(
                f"distances between {self.name} are too extreme to square. Rescale them."
            )
        return spread

    def check(self, epsilon: float | None, cutoff: float) -> None:
        """Refuse bad points, or more anchors than fit in memory, before any work is done.

        Without an `epsilon`, a search will start from kernels as wide as the data.
        """
        check_points(self.space, self.points)
        epsilon = min(epsilon or np.inf, self.spread)
        if isinstance(self.rule, str):
            count = len(self.points) if self.rule == "all" else 0
        else:
            count = len(self.rule) if isinstance(self.rule, np.ndarray) else self._count
        overlap = np.mean(self._costs < -4 * epsilon * np.log(cutoff))
        what = f"{count:,} anchors"
        remedy = advice(
            "Use ",
            Option("anchors", "auto"),
            ": more anchors than about one every √ε / 2 add nothing.",
        )
        require_memory(80.0 * overlap * count**2, what, remedy)
        if count > MOST_ANCHORS:
            raise InputError(f"{what} are past the memory limit of {MOST_ANCHORS:,}. " + remedy)

    def check_epsilon(self, epsilon: float) -> list[str]:
        """Refuse kernels that hold one point each, and warn of those that hold only a few."""
        sample = self.sample
        if len(sample) < 4 * _FEW_NEIGHBOURS:
            return []
        costs = self.space.squared_distances(sample[:: len(sample) // 32 + 1], sample)
        ranks = [1, _FEW_NEIGHBOURS, max(int(len(sample) ** 0.5), 2 * _FEW_NEIGHBOURS)]
        nearest, few, many = np.median(np.partition(costs, ranks, axis=1)[:, ranks], axis=0)
        if epsilon >= few:
            return []
        message = advice(
            f"epsilon is {epsilon:.3g}, but neighbouring {self.name} are about {nearest**0.5:.2g} "
            "apart, so each kernel of width √ε holds too few points: the fit learns its own noise, "
            "and singular values come out near 1. Try ",
            Option("epsilon", float(f"{many:.2g}")),
            ", or leave it out.",
        )
        if epsilon < nearest / 4:
            raise InputError(message)
        return [message]

    @property
    def _count(self) -> int:
        return min(getattr(self.rule, "count", self.rule), len(self.points))

    def anchors(self, radius: float) -> Anchors:
        """The anchors that the rule asks for. Automatic ones come within `radius` of the data."""
        if isinstance(self.rule, str) and self.rule == "auto":
            return furthest_point_anchors(self.space, self.sample, MOST_AUTOMATIC_ANCHORS, radius)
        return self._requested

    def path_anchors(self, radius: float) -> Anchors:
        """The same for the stages of a path, where a smaller sample places them well enough."""
        if (
            isinstance(self.rule, str)
            and self.rule == "auto"
            and radius > 0.99 * self.finest_radius
        ):
            radius = max(radius, self._nested.reaches[-1])
            return self._nested.within(radius, STRAYS * self._nested.points / len(self.points))
        return self.anchors(radius)

    def first_anchors(self, count: int) -> Matrix:
        """Up to `count` points that are spread evenly over the data, strays included."""
        return self._nested.order[:count]

    @cached_property
    def finest_radius(self) -> float:
        """The smallest radius that a path's kernels are made for: as a rule, its anchors' reach.

        Where that is much of the data's spread, as in many dimensions, narrower kernels on the
        same anchors still blur less.
        """
        reaches = self._nested.reaches
        if reaches[-1] == 0:  # few distinct points
            return float(reaches[reaches > 0].min(initial=self.spread**0.5)) / 4
        return float(np.clip(_COARSE * self.spread**0.5, reaches[-1] / 3, reaches[-1]))

    @cached_property
    def _nested(self) -> NestedAnchors:
        """As many anchors as a path may take, or as the user gave, with three points for each."""
        count = _PATH_ANCHORS if isinstance(self.rule, str) else len(self._requested.points)
        every = max(round(len(self.sample) / max(_PATH_SAMPLE, 3 * count)), 1)
        return NestedAnchors(
            self.space, self.sample[::every], min(count, len(self.points) // 3 + 1)
        )

    @cached_property
    def _requested(self) -> Anchors:
        if isinstance(self.rule, np.ndarray):
            return nearest_neighbour_anchors(self.space, self.points, self.rule)
        if isinstance(self.rule, RandomAnchors):
            rng = np.random.default_rng(
                None if self.seed is None else [self.seed, self.name == "targets"]
            )
            return repeated_anchors(self.space, rng.choice(self.sample, self.rule.count))
        if self.rule == "all":
            return repeated_anchors(self.space, self.points)
        return furthest_point_anchors(self.space, self.sample, self.rule)

    def kernel(
        self, shards: Shards, anchors: Anchors, epsilon: float, tol: float, cutoff: float
    ) -> tuple[Kernel, float]:
        """The entropic kernel between the shards' points and `anchors`, and its error."""
        count = len(getattr(shards.batches, self.name))

        def sums(kernel: Kernel, scalings: Vector) -> tuple[float, Vector]:
            logs, columns = shards.sum(Shard.sinkhorn, self.name, kernel, scalings)
            return logs / count, columns / count

        return balanced_kernel(self.space, anchors, epsilon, sums, tol, cutoff)

    def delegates(self, kernel: Kernel) -> Matrix:
        """For each anchor, a few data points drawn from its bump: shape (anchors, 64, d).

        They stand in for the data wherever a fitted model integrates or samples.
        """
        sample = self.sample[:: max(len(self.sample) // max(20_000, 20 * kernel.width), 1)]
        rows = kernel.rows(sample)
        totals = rescaled_sums(rows, np.ones(kernel.width))[1]
        draws = systematic_draws(rows, totals, _DELEGATES)[: len(kernel.anchors)]
        return np.where(draws[:, :, None] >= 0, sample[draws], kernel.anchors[:, None, :])
