"""Which coordinates a picture shows, and figures that need no layout pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unpaired._types import Indices, Matrix
from unpaired.geometry.projection import Projected
from unpaired.geometry.spaces import scales_of
from unpaired.report.canvas import Canvas
from unpaired.report.style import fix_margins, new_figure
from unpaired.transfer.operator.model import Marginal


@dataclass(frozen=True, eq=False)
class RankedCanvas(Canvas):
    """A canvas that draws the coordinates in another `order`."""

    order: Indices

    def fold(self, points: Matrix) -> Matrix:
        return super().fold(points)[:, self.order]


def canvas_of(side: Marginal, names: Sequence[str] | None, unit: str | None) -> RankedCanvas:
    """Of more than three coordinates, those that the fit resolves most finely come first."""
    space, anchors = side.kernel.space, side.kernel.anchors
    plain, order = Canvas.of(space, anchors, names, unit), np.arange(anchors.shape[1])
    if len(order) > 3:
        weights = scales_of(space, len(order))
        if isinstance(space, Projected):
            weights = np.linalg.norm(space.components, axis=0)
        spreads = side.delegates.std(axis=(0, 1)) * weights
        order = np.argsort(-spreads, kind="stable")
    labels = [plain.labels[axis] for axis in order if axis < len(plain.labels)]
    return RankedCanvas(labels, plain.periods, plain.origins, order)


def framed_figure(
    columns: int, size: tuple[float, float], *, solid: bool = False, legend: bool = False
) -> tuple[Figure, list[Any]]:
    """A row of axes with fixed margins."""
    figure, axes = new_figure(columns, size=size, projection="3d" if solid else None)
    fix_margins(figure, below=0.4 * legend)
    return figure, axes
