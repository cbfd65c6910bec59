"""Saving and loading a model: an .npz of plain arrays and one JSON header, with no pickle.

docs/model-file.md describes the format. A change to it needs a new `VERSION`, and a migration in
`restore` that a stored file of each earlier version tests.
"""

from dataclasses import asdict
from os import PathLike
from typing import Any

import numpy as np
from scipy.sparse import bsr_array

from unpaired._archive import checked_array, write_archive
from unpaired.geometry.anchors import RandomAnchors
from unpaired.geometry.kernel import Kernel
from unpaired.geometry.lanes import WIDTH
from unpaired.geometry.projection import Projected, projected
from unpaired.geometry.saved_spaces import describe_space, restore_space
from unpaired.geometry.spaces import Space, require_spaces, scales_of
from unpaired.transfer.engine.coupling import Coupling, Unmatched
from unpaired.transfer.engine.recipe import Recipe, Stage
from unpaired.transfer.engine.tile_products import Support
from unpaired.transfer.operator.findings import FitRecord
from unpaired.transfer.operator.model import Marginal, Measurement, Model, marginal_coefficients
from unpaired.transfer.operator.spectrum import MODES
from unpaired.transfer.selection.held_out import Trial

FORMAT, VERSION = "unpaired transfer operator", 3

_SIDES = ("source", "target")
_SCALARS = ("likelihood", "fixed_marginal", "early_stopping", "tol", "accelerate", "seed")


def write(path: str | PathLike[str], model: Model, recipe: Recipe, record: FitRecord) -> None:
    """Save a model in the current format."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "spaces": [_describe_space(space) for space in recipe.spaces],
        "anchors": [_describe_rule(rule) for rule in recipe.anchors],
        "stages": recipe.stages,
        "cutoff": model.source.kernel.cutoff,
        **{name: getattr(recipe, name) for name in _SCALARS},
        "record": asdict(record),
    }
    coupling = model.coupling
    arrays = _tile_arrays(
        "coupling", coupling.tiles, coupling.support.blocks, coupling.support.offsets
    )
    grams = {"crossing": model.crossing}
    for name, side in zip(_SIDES, (model.source, model.target), strict=True):
        arrays |= {
            f"{name}_{part}": getattr(side.kernel, part)
            for part in ("anchors", "potentials", "weights")
        }
        arrays[f"{name}_delegates"], grams[f"{name}_gram"] = side.delegates, side.gram
    for name, gram in grams.items():
        arrays |= {} if gram is None else _tile_arrays(name, gram.data, gram.indices, gram.indptr)
    arrays |= {} if coupling.unmatched is None else coupling.unmatched._asdict()
    optional = {"moduli": model.moduli, "mean_steps": model.mean_steps}
    arrays |= {name: array for name, array in optional.items() if array is not None}
    if model.measurement is not None:
        arrays |= {name: part.astype(float) for name, part in model.measurement._asdict().items()}
    write_archive(path, header, arrays)


def restore(
    header: dict[str, Any], arrays: dict[str, Any], space: Any
) -> tuple[Model, Recipe, FitRecord]:
    """Rebuild a model, checking everything that compiled loops would otherwise trust.

    Version 1 lacks the axes' scales, linked stages and the optional arrays, which default to none.
    Version 2 lacks the errors of the measured values, which `bootstrap` then measures.
    """
    spaces = [
        _restore_space(*pair) for pair in zip(header["spaces"], require_spaces(space), strict=True)
    ]
    stages = tuple(
        Stage((float(x), float(y)), int(n), *map(bool, kind))
        for (x, y), n, *kind in header["stages"]
    )
    source, target = (
        _restore_kernel(arrays, name, side_space, epsilon, float(header["cutoff"]))
        for name, side_space, epsilon in zip(_SIDES, spaces, stages[-1].epsilon, strict=True)
    )
    tiles = _restore_tiles(arrays, "coupling", source, target)
    support = Support(tiles.indptr.astype(np.uint64), tiles.indices.astype(np.uint16))
    unmatched = None
    if "exits" in arrays:
        unmatched = Unmatched(
            checked_array(arrays, "exits", source.width),
            checked_array(arrays, "entries", target.width),
        )
    coupling = Coupling(source, target, support, tiles.data, unmatched)
    marginals = [
        Marginal(
            kernel,
            coefficients,
            _restore_tiles(arrays, f"{name}_gram", kernel, kernel),
            checked_array(
                arrays, f"{name}_delegates", len(kernel.anchors), -1, kernel.anchors.shape[1]
            ),
        )
        for name, kernel, coefficients in zip(
            _SIDES, (source, target), marginal_coefficients(coupling), strict=True
        )
    ]
    crossing = (
        _restore_tiles(arrays, "crossing", target, source) if "crossing_tiles" in arrays else None
    )
    rules = [
        _restore_rule(rule, kernel)
        for rule, kernel in zip(header["anchors"], (source, target), strict=True)
    ]
    recipe = Recipe(
        spaces=(spaces[0], spaces[1]),
        anchors=(rules[0], rules[1]),
        stages=stages,
        **{name: header[name] for name in _SCALARS},
    )
    facts: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in header["record"].items()
    }
    facts["curve"] = tuple(Trial(*trial) for trial in facts["curve"])
    shapes = {"moduli": (1 + (crossing is not None), MODES), "mean_steps": source.anchors.shape}
    optional: dict[str, Any] = {
        name: checked_array(arrays, name, *shape)
        for name, shape in shapes.items()
        if name in arrays
    }
    if "margins" in arrays:
        optional["measurement"] = Measurement(
            checked_array(arrays, "margins", len(optional["moduli"]), 2, MODES),
            checked_array(arrays, "visits", MODES),
            checked_array(arrays, "reversible", MODES) > 0,
        )
    return (
        Model(coupling, marginals[0], marginals[1], crossing, **optional),
        recipe,
        FitRecord(**facts),
    )


def _tile_arrays(name: str, tiles: Any, columns: Any, offsets: Any) -> dict[str, Any]:
    return {
        f"{name}_tiles": tiles,
        f"{name}_columns": columns.astype(np.int64),
        f"{name}_offsets": offsets.astype(np.int64),
    }


def _restore_tiles(arrays: dict[str, Any], name: str, down: Kernel, across: Kernel) -> bsr_array:
    tiles = checked_array(arrays, f"{name}_tiles", -1, WIDTH, WIDTH)
    if not (tiles.min() >= 0 and tiles.max() > 0):
        raise ValueError(f"{name}_tiles holds no mass, or a negative one")
    parts = tiles, arrays[f"{name}_columns"], arrays[f"{name}_offsets"]
    matrix = bsr_array(parts, shape=(down.width, across.width))
    matrix.check_format(full_check=True)
    return matrix


def _restore_kernel(
    arrays: dict[str, Any], name: str, space: Space, epsilon: float, cutoff: float
) -> Kernel:
    anchors = checked_array(arrays, f"{name}_anchors", -1, -1)
    width = len(anchors) + -len(anchors) % WIDTH
    potentials = np.full(width, -np.inf)
    potentials[: len(anchors)] = arrays[f"{name}_potentials"][: len(anchors)]
    if not (np.isfinite(potentials[: len(anchors)]).all() and epsilon > 0 and 0 < cutoff < 1):
        raise ValueError(f"the {name} kernel is not valid")
    scales = scales_of(space, anchors.shape[1])
    if len(scales) != anchors.shape[1] or not (np.isfinite(scales) & (scales > 0)).all():
        raise ValueError(f"the scales of the {name} axes are not valid")
    return Kernel(
        space, anchors, epsilon, potentials, checked_array(arrays, f"{name}_weights", width), cutoff
    )


def _describe_space(space: Space) -> dict[str, Any]:
    if isinstance(space, Projected):
        return {"kind": "Projected", "components": space.components}
    return describe_space(space)


def _restore_space(description: dict[str, Any], given: Space) -> Space:
    if description.get("kind") != "Projected":
        return restore_space(description, given)
    components = np.array(description["components"], float)
    if components.ndim != 2 or not np.isfinite(components).all():
        raise ValueError("the slow components are not valid")
    return projected(components)


def _describe_rule(rule: Any) -> Any:
    if isinstance(rule, RandomAnchors):
        return {"random": rule.count}
    return "given" if isinstance(rule, np.ndarray) else rule


def _restore_rule(rule: Any, kernel: Kernel) -> Any:
    if isinstance(rule, dict):
        return RandomAnchors(rule["random"])
    return kernel.anchors if rule == "given" else rule
