"""Small movies with known motion, and what the tests measure on them."""

import numpy as np
import pandas as pd


def film(points, step, frames, error=0.0, period=None, seen=None, seed=0):
    """`step(points, frame, rng)` moves the points, and `seen(points)` says which are in view."""
    rng, tables = np.random.default_rng(seed), []
    for frame in range(frames):
        shown = rng.normal(points, error) % period if period else rng.normal(points, error)
        table = pd.DataFrame(shown, columns=list("xyz"[: points.shape[1]]))
        table = table.assign(frame=frame, particle=np.arange(len(points)))
        tables.append(table if seen is None else table[seen(points)])
        points = points + step(points, frame, rng)
    return pd.concat(tables, ignore_index=True)


def scattered(count, dimension=2, seed=1):
    """Points at unit density, so that lengths are in spacings."""
    return np.random.default_rng(seed).random((count, dimension)) * count ** (1 / dimension)


def right(movie, links):
    ids = movie["particle"].to_numpy()
    return ids[links["source"]] == ids[links["target"]]


def f1(movie, flow):
    later = movie.assign(frame=movie["frame"] - flow.lag)
    known, links = len(movie.merge(later, on=["frame", "particle"])), flow.links()
    return 2 * right(movie, links).sum() / (known + len(links))


def crystal(side, disorder, seed=1):
    """A square lattice of unit spacing."""
    sites = np.indices((side, side)).reshape(2, -1).T
    return np.random.default_rng(seed).normal(sites, disorder)


def window(low, high):
    return lambda points: ((points > low) & (points < high)).all(axis=1)
