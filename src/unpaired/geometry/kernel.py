"""Entropic transport kernels between the data and the anchors.

A point's row is a probability vector over the anchors, softmax(potentials − cost / ε). Divided by
the anchor weights it is the paper's kernel k^ε. Any potentials give the exact entropic kernel for
the weights that the rows then average to. The kernel keeps those weights, so mass is preserved
however closely Sinkhorn has met the requested ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from uuid import uuid4

import numpy as np
from scipy.special import softmax

from unpaired._compile import thread_map
from unpaired._types import Matrix, Vector
from unpaired.geometry.anchors import Anchors
from unpaired.geometry.lanes import WIDTH
from unpaired.geometry.rows import Rows, matrix_products
from unpaired.geometry.softmax import softmax_rows
from unpaired.geometry.spaces import Space

_DRIFT = 6.0  # how far the potentials may spread before the rows are truncated afresh
_UNSEEN: dict[type, float] = {
    np.float32: 1e-7,
    np.float64: 1e-12,
}  # cutoffs that no printed digit shows
_AT_ONCE = 8192  # points
_FEW = 2**19  # entries of dense rows
_MEMORY = 10
_MAX_SWEEPS = 1000


@dataclass(frozen=True, eq=False)
class Kernel:
    """Bumps of width about √ε on the anchors, defined at any point of the space.

    `potentials` (the paper's ψ / ε plus the log weights) and `weights` are padded to whole blocks
    with −inf and 0. Sparse rows leave out entries below `cutoff` times the row's largest.
    """

    space: Space
    anchors: Matrix
    epsilon: float
    potentials: Vector
    weights: Vector
    cutoff: float
    token: str = field(default_factory=lambda: uuid4().hex)  # names the rows in a cache

    @property
    def dtype(self) -> type:
        """The precision of sparse rows: single, unless the cutoff is finer than that resolves."""
        return np.float32 if self.cutoff > 1e-9 else np.float64

    @property
    def width(self) -> int:
        """The number of anchors, padded to whole blocks."""
        return len(self.weights)

    @property
    def inverse_weights(self) -> Vector:
        """1 / weights, and 0 for anchors that no point reaches."""
        return np.divide(1, self.weights, out=np.zeros(self.width), where=self.weights > 0)

    def rows(self, points: Matrix) -> Rows:
        """The truncated rows of many points."""
        return softmax_rows(
            self.space, self.anchors, self.epsilon, self.potentials, points, self.cutoff, self.dtype
        )

    def dense(self, points: Matrix) -> Matrix:
        """The full rows of a few points, in double precision."""
        count = len(self.anchors)
        exponents = self.space.squared_distances(points, self.anchors) / -self.epsilon
        exponents += np.where(self.weights > 0, self.potentials, -np.inf)[:count]
        rows = np.zeros((len(points), self.width))
        with np.errstate(under="ignore"):
            rows[:, :count] = softmax(exponents, axis=1)
        return rows

    def apply(self, points: Matrix, coefficients: Matrix) -> Matrix:
        """Each point's row times `coefficients`, without holding all the rows.

        Many points are taken at the kernel's own precision, and few in double precision.
        """
        if len(points) * self.width <= _FEW:
            return self.dense(points) @ coefficients
        potentials = np.where(self.weights > 0, self.potentials, -np.inf)
        exact = replace(self, potentials=potentials, cutoff=_UNSEEN[self.dtype])
        parts = np.array_split(points, len(points) // _AT_ONCE + 1)
        return np.concatenate(
            thread_map(lambda p: matrix_products(exact.rows(p), coefficients), parts)
        )


def plain_kernel(space: Space, anchors: Anchors, epsilon: float, cutoff: float) -> Kernel:
    """Sinkhorn's start: each bump in proportion to its anchor's weight."""
    padding = (0, -len(anchors.points) % WIDTH)
    potentials = np.pad(np.log(anchors.weights), padding, constant_values=-np.inf)
    return Kernel(
        space, anchors.points, epsilon, potentials, np.pad(anchors.weights, padding), cutoff
    )


Sums = Callable[[Kernel, Vector], tuple[float, Vector]]
"""The mean over all points of `rows.rescaled_sums`, wherever the points are kept."""


def balanced_kernel(
    space: Space, anchors: Anchors, epsilon: float, sums: Sums, tol: float, cutoff: float
) -> tuple[Kernel, float]:
    """Run Sinkhorn until the rows average to the anchor weights, to a relative error of `tol`.

    Returns the kernel and the error that is left.
    """
    count = len(anchors.points)
    padding = (0, -count % WIDTH)
    kernel = plain_kernel(space, anchors, epsilon, cutoff)

    def sweep(shift: Vector) -> tuple[float, Vector]:
        scalings = np.pad(np.exp(shift), padding)
        logs, columns = sums(kernel, scalings)
        return logs - float(anchors.weights @ shift), (columns * scalings)[:count]

    sweeps = 0
    while True:
        shift, reached, used = _sinkhorn(sweep, anchors.weights, tol, _MAX_SWEEPS - sweeps)
        sweeps += used
        if not shift.any():
            error = float(np.abs(reached / anchors.weights - 1).max())
            return replace(kernel, weights=np.pad(reached, padding)), error
        potentials = kernel.potentials + np.pad(shift, padding)
        kernel = replace(kernel, potentials=potentials, token=uuid4().hex)


def _sinkhorn(
    sweep: Callable[[Vector], tuple[float, Vector]], weights: Vector, tol: float, budget: int
) -> tuple[Vector, Vector, int]:
    """Anderson-accelerated sweeps on one set of truncated rows, until done or drifted too far.

    `sweep` gives the convex dual objective and the column sums at a shift of the potentials.
    """
    shift, scale = np.zeros(len(weights)), np.sqrt(weights)
    objective, reached = sweep(shift)
    images: list[Vector] = []
    residuals: list[Vector] = []
    used = 1
    # Aim lower than asked, so that rows truncated afresh pass the first test.
    while used < budget and np.abs(reached / weights - 1).max() > (tol if used == 1 else tol / 2):
        if np.ptp(shift) > _DRIFT:
            break
        step = -np.log(np.clip(reached / weights, np.exp(-_DRIFT), None))
        images, residuals = (
            [*images[-_MEMORY:], shift + step],
            [*residuals[-_MEMORY:], scale * step],
        )
        if len(images) > 1:
            changes = np.diff(residuals, axis=0)
            normal = changes @ changes.T
            mix = np.linalg.lstsq(normal, changes @ residuals[-1], rcond=1e-13)[0]
            step = step - mix @ np.diff(images, axis=0)
            step *= min(1.0, _DRIFT / max(np.ptp(step), 1e-300))
        trial = shift + step - weights @ step
        value, columns = sweep(trial)
        used += 1
        if len(images) > 1 and not value <= objective + 1e-13:
            images, residuals = [], []  # a plain sweep comes next, and that always descends
        else:
            shift, objective, reached = trial, value, columns
    return shift, reached, used
