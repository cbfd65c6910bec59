"""Learn how particles move without tracking them.

Names load on first use, so that `unpaired --help` imports no numerical library.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "InputError": "_errors",
    "UnpairedWarning": "_errors",
    "Batches": "data.batches",
    "read_points": "data.reading",
    "Box": "geometry.spaces",
    "Euclidean": "geometry.spaces",
    "Metric": "geometry.spaces",
    "Sphere": "geometry.spaces",
    "Torus": "geometry.spaces",
    "colocalize": "displacement",
    "fit_diffusion": "displacement",
    "fit_displacement": "displacement",
    "fit_parametric": "displacement",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'unpaired' has no attribute {name!r}")
    return getattr(import_module(f"unpaired.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
