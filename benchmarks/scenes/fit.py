"""Particles that hop between wells, seen in unlabelled batches.

The truth is the spectrum of the hops that were made: their count matrix, normalised by rows. A fit
is right if every slow eigenvalue is within 0.02 of it, and covered if every interval holds it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist, pdist

import unpaired as up
from scenes import Outcome

CHANCES = {
    "rare well": 0.4,
    "heavy tails": 0.3,
    "unequal axes": 0.3,
    "noise axes": 0.3,
    "uneven wells": 0.4,
    "memory in wells": 0.3,
    "circulation": 0.15,
    "short runs": 0.2,
    "missed points": 0.1,
    "mixed axes": 0.15,
}
TOLERANCE = 0.02
VISIBLE = 0.005  # with identities, and the best guess of each point's well, the error is under this
FEWEST_POINTS = 25  # of a well


class Scene(NamedTuple):
    batches: up.Batches
    truth: np.ndarray
    label: str


def traits(seed: int) -> tuple[str, ...]:
    rng = np.random.default_rng([seed, 0])
    size = batch_size(seed)
    sizes = "batches of " + ("2 to 5" if size < 6 else "6 to 14" if size < 15 else "15 to 30")
    return (*(name for name, chance in CHANCES.items() if rng.random() < chance), sizes)


def batch_size(seed):
    rng = np.random.default_rng([seed, 1])
    return int(rng.integers(2, 31) if rng.random() < 0.5 else log_uniform(rng, 2, 31))


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def slow_values(wells, count):
    """The moduli after the leading 1, from wells of shape (runs, frames, particles)."""
    hops = np.zeros((count, count))
    np.add.at(hops, (wells[:, :-1], wells[:, 1:]), 1)
    values = np.linalg.eigvals(hops / np.maximum(hops.sum(axis=1, keepdims=True), 1))
    return np.sort(np.abs(values))[-2::-1]


def hop_chances(rng, shares, circulating):
    """Barriers of random heights, so that the fastest mode loses 3 to 15% a frame."""
    count = len(shares)
    flux = log_uniform(rng, 0.1, 1, (count, count)) * np.minimum.outer(shares, shares)
    flux = np.triu(flux, 1) + np.triu(flux, 1).T
    if circulating:
        flux += np.roll(np.eye(count), 1, axis=1) * shares.min()
    rates = (flux - np.diag(flux.sum(axis=1))) / shares[:, None]
    return (
        np.eye(count) + rates * log_uniform(rng, 0.03, 0.15) / abs(np.linalg.eigvals(rates)).max()
    )


def hop(rng, shares, chances, shape):
    wells, ends = np.empty(shape, int), np.cumsum(chances, axis=1)[:, :-1]
    wells[:, 0] = rng.choice(len(shares), wells[:, 0].shape, p=shares)
    for frame in range(1, shape[1]):
        wells[:, frame] = (
            rng.random(wells[:, 0].shape)[..., None] > ends[wells[:, frame - 1]]
        ).sum(-1)
    return wells


def scene(seed: int) -> Scene:
    rng, on, size = np.random.default_rng([seed, 2]), traits(seed), batch_size(seed)
    count, dimension = rng.choice([3, 3, 4, 5]), rng.choice([1, 2, 2, 2, 3])
    frames = max(int(log_uniform(rng, 3000, 15000) / size), 250)
    length = int(rng.integers(10, 50)) if "short runs" in on else frames
    shares = rng.dirichlet(np.full(count, 4.0))
    if "rare well" in on:
        shares[0] = log_uniform(rng, 0.004, 0.03)
    shares /= shares.sum()
    while True:
        chances = hop_chances(rng, shares, "circulation" in on)
        wells = hop(rng, shares, chances, (frames // length, length, size))
        truth, seen = slow_values(wells, count), np.bincount(wells.ravel(), minlength=count)
        if seen.min() >= FEWEST_POINTS and 0.75 < truth[-1] <= truth[0] < 0.998:
            break

    jitter = rng.normal(size=(*wells.shape, dimension))
    memory = rng.uniform(0.2, 0.6) * ("memory in wells" in on)
    for frame in range(1, length):
        jitter[:, frame] = memory * jitter[:, frame - 1] + (1 - memory**2) ** 0.5 * jitter[:, frame]
    freedom = rng.uniform(3, 6) if "heavy tails" in on else 1e6
    jitter /= np.sqrt(rng.chisquare(freedom, (*wells.shape, 1)) / freedom)
    widths = log_uniform(rng, 0.4, 1, count) if "uneven wells" in on else np.ones(count)
    while pdist(centres := rng.random((count, dimension))).min() < 0.5 / count ** (1 / dimension):
        pass
    centres *= rng.uniform(6, 12) / pdist(centres).min()
    while True:  # wells move apart until the hops show in the positions
        points = centres[wells] + widths[wells][..., None] * jitter
        squares = cdist(points.reshape(-1, dimension), centres, "sqeuclidean") / widths**2
        odds = np.log(seen / widths**dimension) - (freedom + dimension) / 2 * np.log1p(
            squares / freedom
        )
        if (
            abs(slow_values(odds.argmax(axis=1).reshape(wells.shape), count) - truth).max()
            < VISIBLE
        ):
            break
        centres *= 1.15

    if "noise axes" in on:
        noise = rng.standard_t(freedom, (*wells.shape, rng.choice([1, 2, 4, 9])))
        points = np.concatenate([points, noise * log_uniform(rng, 1, 10)], axis=-1)
    if "mixed axes" in on:
        points = points @ np.linalg.qr(rng.normal(size=points.shape[-1:] * 2))[0]
    if "unequal axes" in on:
        points *= log_uniform(rng, 0.03, 30, points.shape[-1])
    axes = [f"x{axis}" for axis in range(points.shape[-1])]
    run, frame, _ = np.indices(wells.shape).reshape(3, -1)
    table = pd.DataFrame(rng.permutation(points.reshape(-1, len(axes)), axis=1), columns=axes)
    table = table.assign(run=run, frame=frame)
    kept = 1 - rng.uniform(0.01, 0.05) * ("missed points" in on)
    table = table.sample(frac=kept, random_state=rng)
    batches = up.Batches.from_frames(table, coordinates=axes, group="run")
    label = f"{len(batches)} batches of {size}, {dimension} of {len(axes)} axes, least {seen.min()}"
    return Scene(batches, truth, label)


def trial(seed: int) -> Outcome:
    batches, truth, label = scene(seed)
    operator = up.fit(batches)
    found = np.abs(operator.eigenvalues(len(truth) + 1)[1:])
    low, high = up.bootstrap(operator, batches, resamples=4).eigenvalues(len(truth) + 1)[1:].T
    return Outcome(
        right=bool(np.all(abs(found - truth) <= TOLERANCE)),
        covered=bool(np.all((low <= truth) & (truth <= high))),
        warned=False,
        traits=traits(seed),
        detail=f"{label}: {found.round(3)} for {truth.round(3)}, "
        f"from {low.round(3)} to {high.round(3)}",
    )
