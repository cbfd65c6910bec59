"""The paper's figures of the double gyre."""

import numpy as np
from matplotlib.collections import LineCollection
from paper_torus import panels

import unpaired as up

EPSILON = 0.0224


def figures():
    gyre = up.systems.DoubleGyre()
    batches = gyre.sample(300, 50)
    x, y = batches.sources, batches.targets
    op = up.fit(batches, gyre.space, epsilon=EPSILON, anchors=1000, likelihood="independent")
    box = {"xlim": (0, 2), "ylim": (0, 1), "aspect": "equal"}

    velocity, axes = panels(1, 3, 2.2)
    grid = np.reshape(np.meshgrid(np.linspace(0, 2, 21), np.linspace(0, 1, 11)), (2, -1)).T
    for ax, time in zip(axes, (0, 0.25, 0.75), strict=True):
        ax.quiver(*grid.T, *gyre.velocity(grid, time).T)
        ax.set(title=f"t = {time}", **box)

    coupling, ax = panels(1, 1, 2.0)
    masses, (starts, ends) = op.coupling.tocoo(), op.anchors
    strength = masses.data / masses.data.max()
    lines = np.stack([starts[masses.row], ends[masses.col]], axis=1)[strength > 0.01]
    ax.add_collection(LineCollection(lines, alpha=0.6 * strength[strength > 0.01], linewidths=0.4))
    ax.set(**box)

    propagated, axes = panels(2, 4, 2.0)
    for (top, bottom), start in zip(
        axes.T, [(0.5, 0.5), (1.5, 0.25), (0.15, 0.8), (1.05, 0.5)], strict=True
    ):
        top.scatter(*y.T, c=op.density(start, y)[0], s=2, cmap="Blues")
        near = x[np.linalg.norm(x - start, axis=1) < EPSILON**0.5]
        for ax, before, size in ((top, np.array([start]), 7), (bottom, near, 2)):
            ax.plot(*before.T, ".", color="#E69F00", markersize=size)
            ax.plot(*gyre.flow(before).T, "x", color="#009E73", markersize=size)
            ax.set(**box)

    singular, axes = panels(2, 2, 2.0)
    for mode, row in zip((2, 3), axes, strict=True):
        for ax, side, points in zip(row, ("source", "target"), (x, y), strict=True):
            up.plots.plot_singular_function(op, points, ax, mode=mode, side=side)
    return {
        "gyre-velocity": velocity,
        "gyre-coupling": coupling,
        "gyre-propagated": propagated,
        "gyre-singular": singular,
    }
