"""Random single-molecule movies of freely diffusing populations.

Right: the mean D within 15%, with no false population, exponent or other kind of motion.
"""

import numpy as np

import unpaired as up
from scenes import Outcome
from scenes.microscope import Scene, film


def draw(seed: int) -> tuple[Scene, tuple[str, ...]]:
    """A scene, and the traits that were switched on."""
    rng = np.random.default_rng([18, seed])

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    count, frame_time = int(rng.integers(1, 4)), between(0.005, 0.02)
    shape = str(rng.choice(["window", "nucleus", "bacteria"], p=[0.35, 0.45, 0.2]))
    fastest = between(0.3 if count > 1 else 0.05, 5 if shape == "bacteria" else 10)
    bound = min(between(0.001, 0.03), fastest / 30)
    slow = bound if count == 3 or rng.random() < 0.6 else fastest / between(4, 15)
    coefficients = [[fastest], [slow, fastest], [slow, fastest / between(4, 8), fastest]][count - 1]
    per_frame, side = between(2, 40), between(10, 25)
    sizes = {
        "window": (side, side * rng.uniform(0.7, 1)),
        "nucleus": (rng.uniform(12, 20), rng.uniform(8, 12)),
        "bacteria": (rng.uniform(2, 4), rng.uniform(0.8, 1.1)),
    }
    base = {
        "coefficients": tuple(coefficients),
        "shares": tuple(0.15 + (1 - 0.15 * count) * rng.dirichlet([2] * count)),
        "shape": shape,
        "size": sizes[shape],
        "cells": int(per_frame / between(0.2, 1)) + 1 if shape == "bacteria" else 1,
        "per_frame": per_frame,
        "frames": int(between(6000, 30_000) / per_frame),
        "frame_time": frame_time,
        "lifetime": between(3, 30),
        "error": rng.uniform(0.015, 0.04),
    }
    flat = shape != "bacteria"
    options = {
        "focal slab": (0.5 * flat, {"focal_depth": rng.uniform(0.6, 1)}),
        "blur": (0.5, {"exposure": frame_time * rng.choice([0.5, 1])}),
        "missed spots": (0.4, {"missed": rng.uniform(0.05, 0.3)}),
        "blinking": (0.3, {"blinking": (between(0.03, 0.3), between(0.1, 0.6))}),
        "false spots": (0.3, {"false": between(0.03, 0.4)}),
        "hot pixels": (0.15, {"hot_pixels": int(between(1, 15))}),
        "unresolved spots": (
            0.5,
            {"resolution": rng.uniform(0.2, 0.5), "brightest": rng.random() < 0.3},
        ),
        "fading": (0.35, {"fading": between(3, 30)}),
        "puncta": (
            0.4 * (flat and count > 1 and slow == bound),
            {"puncta": (int(between(10, 100)), between(0.06, 0.25))},
        ),
        "errors by molecule": (0.3, {"by_molecule": rng.uniform(0.15, 0.4)}),
        "errors by spot": (0.3, {"by_spot": rng.uniform(0.15, 0.4)}),
        "drift": (0.25, {"drift": between(0.003, 0.1)}),
    }
    on = [name for name, (chance, _) in options.items() if rng.random() < chance]
    for name in on:
        base |= options[name][1]
    return Scene(**base), (f"{count} population{'s' * (count > 1)}", shape, *on)


def traits(seed: int) -> tuple[str, ...]:
    return draw(seed)[1]


def claims(result) -> list[str]:
    """The kinds of motion other than free diffusion that a result claims."""
    kinds = [kind for kind in result.populations.get("kind", []) if kind != "free"]
    switching = len(getattr(result, "switching", ())) > 0
    return kinds + ["exponent"] * result.anomalous + ["switching"] * switching


def judge(scene: Scene, on: tuple[str, ...], result) -> Outcome:
    """A result beside the truth."""
    truth, (low, high) = np.dot(scene.coefficients, scene.shares), result.interval("coefficient")
    rows, false = result.populations, claims(result)
    true = not false and len(rows) <= len(scene.coefficients)
    detail = (
        f"D {np.round(scene.coefficients, 3)} in {np.round(scene.shares, 2)}, mean {truth:.3g}; "
        f"found {rows.coefficient.to_numpy().round(3)} in {rows.share.to_numpy().round(2)}, mean "
        f"{result.coefficient:.3g} ({low:.3g} to {high:.3g}) {' '.join(false)}"
    )
    right = true and abs(result.coefficient / truth - 1) < 0.15
    # No interval covers a false claim.
    return Outcome(right, true and low <= truth <= high, False, on, detail)


def trial(seed: int) -> Outcome:
    scene, on = draw(seed)
    movie = film(scene, seed)[["frame", "x", "y"]]
    return judge(scene, on, up.fit_diffusion(movie, **scene.options))
