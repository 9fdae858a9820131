"""Reads the numbers that a user types for a key of a case or for a path of its summary."""

from __future__ import annotations

import re

from rheoforge.case.values import as_number
from rheoforge.errors import InputError, excerpt
from rheoforge.formula.units import Measure, measure
from rheoforge.inputs.keys import plain_word, split_key
from rheoforge.output.answer import quantity_of
from rheoforge.output.units import Units
from rheoforge.runtime.mesh.mesh import Mesh

# The SI units of keys, where they are not those of the output that has the same name.
_OF_KEYS = {
    **dict.fromkeys(("bounds", "scale", "size", "probes"), "m"),
    **{"wall_velocity": "m/s", "traction": "Pa", "slip": "Pa s/m", "force": "N/m^3"},
    **{"density": "kg/m^3", "ambient": "K", "heat_flux": "W/m^2", "coefficient": "W/(m^2 K)"},
    **{"conductivity": "W/(m K)", "capacity": "J/(m^3 K)", "source": "W/m^3"},
}


def unit_of_path(path: str, mesh: Mesh) -> str:
    """Return the SI unit of an output, or "" if that is not known."""
    return _si_unit(quantity_of(path), mesh)


def unit_of_key(key: str, mesh: Mesh) -> str:
    """Return the SI unit of an input, or "" if that is not known, as for a parameter."""
    *tables, name = map(plain_word, split_key(key)[0])
    if tables[-1:] in (["parameters"], ["state"]):
        return ""
    return _OF_KEYS.get(name) or _si_unit(name, mesh)


def number_in(text: str, unit: str) -> float:
    """Return a number or a constant formula in SI. Its unit must suit `unit`, if given."""
    if (found := measure(text)) is None:
        return as_number(text, excerpt(text))
    if unit and (wanted := measure(f"1 {unit}")) and wanted.powers != found.powers:
        raise InputError(f"{excerpt(found.unit)} does not convert to {unit}")
    return float(found.si)


def key_divisor(key: str, found: Measure | None, mesh: Mesh) -> float:
    """Return by what to divide a key's value in SI, if it was typed in the unit of `found`.

    A mesh's lengths are in its own units. Degrees are refused where they may be a difference.
    """
    names = split_key(key)[0]
    words = [plain_word(name) for name in names]
    if found and words[-2:-1] == ["parameters"]:
        found.require_suits(names[-1])
    is_scaled = words[0] == "mesh" and words[-1] != "scale"
    return mesh.scale if found and found.kind == "length" and is_scaled else 1.0


def assignment(text: str, form: str) -> tuple[str, str]:
    """Split text at its first equals sign, or refuse it as not of this `form`."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise InputError(f"expected {form}")
    return name, re.sub(r"""^(["'])([^"']*)\1$""", r"\2", value)


def _si_unit(quantity: str, mesh: Mesh) -> str:
    if quantity == "flow_per_width":
        return "m/s" if mesh.dimension == 2 and not mesh.axisymmetric else "m^2/s"
    name = Units({"length": "m"}, mesh).name(quantity)
    return "" if name == "SI" else name.replace("²", "^2").replace("³", "^3")
