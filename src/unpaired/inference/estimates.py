"""Estimates with their intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unpaired._digits import interval_text
from unpaired._errors import InputError


class Quantity(NamedTuple):
    """An estimate with its 95% interval. All three are numbers, or arrays of one shape."""

    value: Any
    low: Any
    high: Any

    def scaled(self, factor: float, most: float = np.inf) -> "Quantity":
        """The same in another unit."""
        return quantity(*(np.minimum(np.multiply(part, factor), most) for part in self))

    def text(self, unit: str | None = "") -> str:
        """Such as "0.403 px (95%: 0.398 to 0.409)"."""
        if np.all(np.isinf(self.high)):
            return "not determined"
        rows = zip(*map(np.ravel, self), strict=True)
        return ", ".join(interval_text(at, low, high, unit) for at, low, high in rows)


def quantity(value: Any, low: Any, high: Any) -> Quantity:
    """A `Quantity` of plain floats or read-only arrays."""
    parts = [np.array(part, np.float64) for part in np.broadcast_arrays(value, low, high)]
    for part in parts:
        part.flags.writeable = False
    return Quantity(*(part if part.ndim else float(part) for part in parts))


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Named estimates. Each is an attribute, and has an `interval`."""

    _quantities: Mapping[str, Quantity]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._quantities:
            raise AttributeError(f"{type(self).__name__} has no estimate {name!r}")
        return self._quantities[name].value

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._quantities]

    def interval(self, name: str) -> tuple[Any, Any]:
        """The 95% (low, high) of an estimate. It is unbounded if the data cannot determine it."""
        if name not in self._quantities:
            raise InputError(
                f"there is no estimate {name!r}. Ask for one of {list(self._quantities)}."
            )
        return self._quantities[name][1:]

    def to_frame(self) -> pd.DataFrame:
        """The columns quantity, estimate, low and high, with a row for each number."""
        rows = [
            (name + "".join(f"[{i}]" for i in index), *(np.asarray(part)[index] for part in parts))
            for name, parts in self._quantities.items()
            for index in np.ndindex(np.shape(parts.value))
        ]
        return pd.DataFrame(rows, columns=["quantity", "estimate", "low", "high"])

    def _as_dict(self) -> dict[str, Any]:
        estimates = {name: found.value for name, found in self._quantities.items()}
        return estimates | {f"{name}_interval": self.interval(name) for name in estimates}

    def _headline(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.to_frame().to_string(index=False)}"

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(index=False, float_format="{:.4g}".format)
        return f"<p>{escape(self._headline())}</p>{table}"


def quantities_of(result: Estimates) -> Mapping[str, Quantity]:
    """Each estimate with its interval, by name."""
    return result._quantities


def estimates_as_dict(result: Estimates) -> dict[str, Any]:
    """Each estimate under its name, and its interval under `NAME_interval`."""
    return result._as_dict()


def p_text(p_value: float) -> str:
    """Such as "p = 0.03". Far tails are not meaningful, so they are not spelled out."""
    return "p < 1e-10" if p_value < 1e-10 else f"p = {p_value:.2g}"
