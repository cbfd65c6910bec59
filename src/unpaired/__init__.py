"""Learn how particles move without tracking them.

Names load on first use, so that `unpaired --help` imports no numerical library.
"""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    "InputError": "_errors",
    "UnpairedWarning": "_errors",
    "Batches": "data.batches",
    "read_points": "reading",
    "locate": "reading.spots",
    "Box": "geometry.spaces",
    "Euclidean": "geometry.spaces",
    "Metric": "geometry.spaces",
    "Sphere": "geometry.spaces",
    "Torus": "geometry.spaces",
    "RandomAnchors": "geometry.anchors",
    "emml": "solvers.emml",
    "fit": "transfer.fitting",
    "load": "_loading",
    "TransferOperator": "transfer.operator.transfer_operator",
    "independent_functional": "transfer.functionals",
    "permutation_functional": "transfer.functionals",
    "dependence_test": "transfer.validation.dependence",
    "bootstrap": "transfer.validation.bootstrap",
    "chapman_kolmogorov": "transfer.validation.markovianity",
    "implied_timescales": "transfer.validation.markovianity",
    "colocalize": "colocalization.fitting",
    "colocalize_channels": "colocalization.all_pairs",
    "fit_diffusion": "diffusion.fitting",
    "fit_displacement": "displacement.fitting",
    "fit_flow": "flow.fitting",
    "Flow": "flow.result",
    "fit_parametric": "transfer.parametric",
}

_MODULES = ("plots", "systems")

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"unpaired.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'unpaired' has no attribute {name!r}")
    return getattr(import_module(f"unpaired.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
