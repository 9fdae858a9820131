"""The units in which pictures and reports show their numbers: those of the case, or else SI."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from rheoforge.formula.units import from_si
from rheoforge.results.fields import in_words
from rheoforge.runtime.mesh.mesh import Mesh

_SI = {
    "length": "m",
    "time": "s",
    "velocity": "m/s",
    "pressure": "Pa",
    "viscosity": "Pa s",
    "shear_rate": "1/s",
    "flow_rate": "m^3/s",
    "flow_per_width": "m^2/s",
    "force": "N",
    "torque": "N m",
    "dissipation": "W",
    "temperature": "K",
    "heat_flow": "W",
    "integral": "SI",
    "derivative": "SI",
}
# A plane flow's totals are for each metre of its depth.
_PLANAR = {
    "flow_rate": "m^2/s",
    "flow_per_width": "m/s",
    "force": "N/m",
    "torque": "N m/m",
    "dissipation": "W/m",
    "heat_flow": "W/m",
}
# The kind of each quantity that does not bear its kind's name.
_KINDS = {
    **dict.fromkeys(("speed", "rms_speed"), "velocity"),
    **dict.fromkeys(("mean_pressure", "pressure_drop", "stress", "wall_stress"), "pressure"),
    "normal_stress_difference": "pressure",
    **dict.fromkeys(("at", "probe", "min_at", "max_at", "positions"), "length"),
    **dict.fromkeys(("mean_temperature", "bulk_temperature", "heat"), "temperature"),
    **{"vorticity": "shear_rate", "wall_shear_rate": "shear_rate", "residence_time": "time"},
}


class Units:
    """Converts from SI to the units that a case typed. If it typed none, nothing has a unit.

    Each method takes the name of a quantity, such as "wall_stress", or of a kind, such as "length".
    """

    def __init__(self, typed: Mapping[str, str], mesh: Mesh) -> None:
        is_planar = mesh.dimension == 2 and not mesh.axisymmetric
        per_depth = _PLANAR if is_planar else {}
        self._typed = {k: unit for k, unit in typed.items() if not (is_planar and k == "force")}
        self._names = _SI | per_depth | self._typed if typed else {}
        if self._typed.keys() & {"flow_rate", "length"}:
            self._names["flow_per_width"] = f"{self.name('flow_rate')} per {self.name('length')}"

    def name(self, quantity: str) -> str:
        """Return the unit of a quantity, or "" if it has none."""
        name = self._names.get(_KINDS.get(quantity, quantity), "")
        return re.sub(r"\^([23])(?![\d.])", lambda power: "²³"[int(power[1]) - 2], name)

    def convert(self, quantity: str, value: Any) -> Any:
        """Return a number or an array of a quantity in its unit."""
        if quantity == "flow_per_width":
            return self.convert("flow_rate", value) / self.convert("length", 1.0)
        if (unit := self._typed.get(_KINDS.get(quantity, quantity))) is None:
            return value
        return from_si(value, unit)

    def label(self, quantity: str, words: str | None = None) -> str:
        """Return the `words`, or the quantity's name, with its unit, as in "x (mm)"."""
        words = words or in_words(quantity)
        return f"{words} ({unit})" if (unit := self.name(quantity)) else words

    def text(self, quantity: str, value: float, digits: int) -> str:
        """Return a value with its unit, as in "1.5 mm"."""
        return f"{self.convert(quantity, value):.{digits}g} {self.name(quantity)}".strip()

    def within(self, entry: Any, quantity: str = "") -> Any:
        """Return a part of a summary with its numbers converted, each by the key that holds it."""
        if quantity in ("state", "mean_state", "bulk_state", "conformation"):  # the user's names
            return entry
        if isinstance(entry, Mapping):
            inherits = ("min", "mean", "median", "max")
            return {
                key: self.within(own, quantity if key in inherits else key)
                for key, own in entry.items()
            }
        if isinstance(entry, list | tuple):
            return [self.within(own, quantity) for own in entry]
        return self.convert(quantity, entry) if isinstance(entry, float) else entry
