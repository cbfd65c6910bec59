"""Sample movies, simulated when they are opened."""

import pandas as pd

from unpaired.napari.layers import LayerData
from unpaired.systems import Eddies, brownian_movie, two_colour_images
from unpaired.systems.micrographs import micrographs

_SIDE = 256  # pixels


def eddies() -> list[LayerData]:
    """Tracers in steady eddies. They step up to a spacing in each frame."""
    table = Eddies(largest_step=1.0, tracers=400).movie(20, missed=0, ghosts=0, error=0)
    table[["x", "y"]] *= _SIDE - 1
    return [(micrographs(table, _SIDE), _movie("eddies", 0.5, 0.1), "image")]


def molecules() -> list[LayerData]:
    """Half the molecules diffuse with D = 0.02 µm²/s, and half with 1 µm²/s."""
    pixel, interval, count = 0.1, 0.02, 50
    spacing = (_SIDE - 1) / count**0.5
    table = pd.concat(
        brownian_movie(count, 100, (2 * d * interval) ** 0.5 / pixel / spacing, seed=seed)
        for seed, d in enumerate((0.02, 1.0))
    )
    table[["x", "y"]] *= spacing
    return [(micrographs(table, _SIDE), _movie("molecules", pixel, interval), "image")]


def colours() -> list[LayerData]:
    """Two species, of which half are bound to each other."""
    layers: list[LayerData] = []
    channels = two_colour_images(1, 300, 0.5, error=0.0005)
    for seed, (table, colour) in enumerate(zip(channels, ("magenta", "green"), strict=True)):
        table[["x", "y"]] *= 2 * _SIDE - 1
        image = micrographs(table.assign(frame=0), 2 * _SIDE, seed=seed)[0]
        options = {"name": colour, "colormap": colour, "blending": "additive"}
        place = {"scale": (0.1, 0.1), "units": ("µm", "µm"), "axis_labels": ("y", "x")}
        layers.append((image, options | place | {"contrast_limits": (30, 250)}, "image"))
    return layers


def _movie(name: str, pixel: float, interval: float) -> dict[str, object]:
    return {
        "name": name,
        "scale": (interval, pixel, pixel),
        "units": ("s", "µm", "µm"),
        "axis_labels": ("t", "y", "x"),
        "contrast_limits": (20, 300),
    }
