"""Simulated images with known spots, and particle image pairs with known fields.

Spots are drawn by sampling their optics on a finer grid, not by the formula that is fitted.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

PROFILES = {
    "gaussian": lambda r: np.exp(-0.5 * r**2),
    "airy": lambda r: (2 * special.j1(1.35 * r + 1e-9) / (1.35 * r + 1e-9)) ** 2,
    "disc": lambda r: special.expit((1.8 - r) / 0.15),
}


def draw(shape, places, heights, widths, profile="gaussian", streaks=None):
    """Spots at `places` (x first) of these peak heights and widths σ, averaged over each pixel.

    `widths` is one for all, one for each, or (n, d). `streaks` is each spot's way in the exposure.
    """
    image, dimension = np.zeros(shape), len(shape)
    widths = np.broadcast_to(np.reshape(widths, (*np.shape(widths), 1, 1)[:2]), places.shape)
    streaks = np.zeros(places.shape) if streaks is None else streaks
    fine = 4 if dimension == 2 and widths.size and widths.min() < 2 else 2
    heights = np.broadcast_to(heights, len(places))
    for place, height, width, way in zip(places, heights, widths, streaks, strict=True):
        reach = (8 if profile == "airy" else 4.5) * width + np.abs(way) / 2
        low = np.maximum(np.floor(place - reach), 0).astype(int)[::-1]
        high = np.minimum(np.ceil(place + reach)[::-1] + 1, shape).astype(int)
        if (high <= low).any():
            continue
        sides = [
            (np.arange(a * fine, b * fine) + 0.5) / fine - 0.5
            for a, b in zip(low, high, strict=True)
        ]
        grid, patch = np.meshgrid(*sides, indexing="ij", sparse=True)[::-1], 0
        moments = np.linspace(-0.4, 0.4, 5) if way.any() else [0]
        for centre in place + np.outer(moments, way):
            squared = sum(((g - c) / w) ** 2 for g, c, w in zip(grid, centre, width, strict=True))
            patch = patch + PROFILES[profile](np.sqrt(squared)) / len(moments)
        blocks = patch.reshape([n for side in high - low for n in (side, fine)])
        image[tuple(map(slice, low, high))] += height * blocks.mean(
            tuple(range(1, 2 * dimension, 2))
        )
    return image


def smooth_noise(rng, shape, length):
    """A random field of unit variance."""
    field = np.fft.ifftn(ndimage.fourier_gaussian(np.fft.fftn(rng.normal(size=shape)), length)).real
    return (field - field.mean()) / field.std()


def spot_movie(seed, ratio, width=1.5, count=150, side=256, frames=4):
    """Spots on an uneven background with shot noise. `ratio` is a peak over the noise beside it."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:side, :side] / side
    background = 100 * np.exp(0.35 * smooth_noise(rng, (side, side), 30) + 0.8 * (x - y / 2))
    images, truth = [], []
    for _ in range(frames):
        places = rng.uniform(8, side - 9, (count, 2))
        noise = np.sqrt(ndimage.map_coordinates(background, places.T[::-1], order=1))
        images.append(rng.poisson(background + draw((side, side), places, ratio * noise, width)))
        truth.append(places)
    return np.array(images, np.uint16), truth


class Scene(NamedTuple):
    """Frames, each frame's true places, the spots' width, and what was switched on."""

    frames: np.ndarray
    truth: list
    width: float
    traits: tuple


def random_scene(seed):
    """Sizes and rates from wide ranges, and each trait of real images at random."""
    rng = np.random.default_rng(seed)
    chances = {
        **dict.fromkeys(("dark", "hot pixels", "saturated", "cell", "bleaching", "jpeg"), 0.15),
        **dict.fromkeys(("polydisperse", "streaks", "volume", "clipped", "padded", "float"), 0.12),
        **dict.fromkeys(("uneven", "unequal"), 0.5),
    }
    on = {name for name, chance in chances.items() if rng.random() < chance}
    profile = str(rng.choice(["gaussian", "gaussian", "airy", "disc"]))
    width = np.exp(rng.uniform(np.log(0.7), np.log(2 if "volume" in on else 6)))
    side = int(np.clip(rng.uniform(50, 110) * width, 64, 96 if "volume" in on else 400))
    shape, widths = (side, side + 17), np.full(2, width)
    if "volume" in on:
        shape, widths, on = (24, *shape), np.r_[widths, rng.uniform(0.9, 2.5)], on - {"jpeg"}
    cells = np.prod(shape) / np.prod(4 * widths)  # places for a spot
    count = max(int(cells * np.exp(rng.uniform(np.log(0.004), np.log(0.08)))), 3)
    ratio = np.exp(rng.uniform(np.log(6), np.log(80)))
    background = np.full(shape, np.exp(rng.uniform(np.log(20), np.log(2000))))
    if "dark" in on:
        background, on = background + 25 * ratio**2, on - {"clipped", "saturated"}
    if "uneven" in on:
        background *= np.exp(0.25 * smooth_noise(rng, shape, 20 * width))
    if "cell" in on:
        inside = special.expit(8 * smooth_noise(rng, shape, 20 * width))
        background += inside * 10 * np.sqrt(background)
    images, truth, margin = [], [], 2 * widths
    for frame in range(3):
        places = rng.uniform(margin, np.array(shape[::-1]) - 1 - margin, (count, len(shape)))
        noise = np.sqrt(ndimage.map_coordinates(background, places.T[::-1], order=1))
        heights = ratio * noise * (np.exp(rng.uniform(0, 1.2, count)) if "unequal" in on else 1)
        own = widths * np.exp(0.2 * ("polydisperse" in on) * rng.normal(size=(count, 1)))
        ways = rng.normal(size=places.shape) * 1.5 * widths * ("streaks" in on)
        spots = draw(shape, places, heights, own, profile, ways)
        light = background * np.exp(-spots / background) if "dark" in on else background + spots
        images.append(rng.poisson(light * (0.75**frame if "bleaching" in on else 1)))
        truth.append(places)
    frames = _camera(np.array(images, float), background, ratio, on, rng)
    if "padded" in on:
        frames = np.pad(frames, [(0, 0)] * (frames.ndim - 1) + [(0, side // 3)])
    traits = (profile, *sorted(on), f"σ {width:.1f}", f"SNR {ratio:.0f}", f"{count} spots")
    return Scene(frames, truth, width, traits)


def _camera(frames, background, ratio, on, rng):
    if "clipped" in on:  # the background was subtracted
        frames = np.rint(frames - background - np.sqrt(background)).clip(0)
    if "saturated" in on:
        base = 0 if "clipped" in on else background.max()
        frames = np.minimum(frames, int(base + 0.8 * ratio * np.sqrt(background.max())))
    if "hot pixels" in on:
        frames[..., rng.random(frames.shape[-2:]) < 0.001] += 30 * np.sqrt(background.mean())
    if "jpeg" in on:
        import io

        from PIL import Image

        scaled = (255 * (frames - frames.min()) / np.ptp(frames)).astype(np.uint8)
        for image in scaled:
            Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=85)
            image[:] = Image.open(file)
        return scaled
    return (frames / frames.max()).astype(np.float32) if "float" in on else frames.astype(np.uint32)


def match(found, truth, radius):
    """Pairs (found, true) within `radius`, one to one and the closest first."""
    near = KDTree(found).sparse_distance_matrix(KDTree(truth), radius, output_type="ndarray")
    pairs, used = {}, set()
    for i, j, _ in np.sort(near, order="v"):
        if i not in pairs and j not in used:
            pairs[i] = j
            used.add(j)
    return np.array(list(pairs.items()), int).reshape(-1, 2)


def score(table, truth, radius):
    """Detection F1, the root mean square error along an axis, and the errors by row."""
    axes = list("xyz"[: truth[0].shape[1]])
    errors = np.full((len(table), len(axes)), np.nan)
    for frame, true in enumerate(truth):
        rows = np.flatnonzero(table["frame"] == frame)
        found = table[axes].to_numpy()[rows]
        i, j = match(found, true, radius).T
        errors[rows[i]] = found[i] - true[j]
    hits = errors[~np.isnan(errors[:, 0])]
    f1 = 2 * len(hits) / (len(table) + sum(map(len, truth)))
    return f1, np.sqrt(np.mean(hits**2)) if len(hits) else np.nan, errors


def random_flow(rng, kind, side):
    """A velocity field without divergence, in pixels per frame, as a function of places."""
    if kind == "smooth":
        lengths = rng.uniform(0.5, 2, 6) * side
        speeds = np.ones(6)
    else:  # Kolmogorov's spectrum, down to eddies of 20 pixels
        lengths = np.exp(rng.uniform(np.log(20), np.log(side), 120))
        speeds = lengths ** (1 / 3)
    angles, phases = rng.uniform(0, 2 * np.pi, (2, len(lengths)))
    waves = 2 * np.pi * np.array([np.cos(angles), np.sin(angles)]) / lengths
    across = np.c_[-np.sin(angles), np.cos(angles)] * speeds[:, None]
    across *= rng.uniform(1.5, 4 if kind == "smooth" else 2.5) / np.sqrt((speeds**2).sum() / 2)
    drift = rng.normal(0, 1.5, 2)
    return lambda places: drift + np.cos(places @ waves + phases) @ across


def image_pair(seed, kind, count=3000, side=256, noise=3.0):
    """Particles of 2 to 3 pixels in a light sheet, the step of each place, and the true places."""
    rng = np.random.default_rng(seed)
    step = random_flow(rng, kind, side)
    total = round(count * (1 + 32 / side) ** 2)
    before = rng.uniform(-16, side + 16, (total, 2))
    widths, depths = rng.uniform(2, 3, total) / 4, rng.uniform(-1, 1, total)
    frames, truth = [], []
    for places in (before, before + step(before)):
        light = draw((side, side), places, 240 * np.exp(-1.5 * depths**2), widths)
        frames.append(10 + light + rng.normal(0, noise, light.shape))
        truth.append(places[((places > -0.5) & (places < side - 0.5)).all(axis=1)])
        depths = depths + rng.normal(0, 0.1, total)
    return np.rint(frames).clip(0, 255).astype(np.uint8), step, truth
