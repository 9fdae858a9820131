"""Lets a key that takes a number, such as a length, be a formula of the fluid's parameters."""

from __future__ import annotations

import logging
import re
from typing import Any

from rheoforge.case.keys import GMSH_KEYS, Table, dotted
from rheoforge.errors import InputError, excerpt
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.syntax import normal_name
from rheoforge.inputs.keys import Key

log = logging.getLogger("rheoforge")

_NUMERIC_KEYS = {
    "mesh": ("cells", "bounds", "distort", "scale", *GMSH_KEYS),
    "solver": ("degree", "gamma", "tolerance", "max_iterations", "mean_pressure"),
    "time": ("end", "step", "write_every", "tolerance"),
    "output": ("probes", "lines"),
}


def substitute_parameters(document: Table) -> dict[Key, Quantity]:
    """Replace each such formula in `document` by its value, in place.

    Returns those formulas by their keys, and each of the mesh's lengths that has a unit.
    """
    given = document.get("fluid", {}).get("parameters", {})
    tied: dict[Key, Quantity] = {}
    mesh = document.get("mesh", {})
    # A word for the scale, such as "mm", is a unit unless a formula could name it.
    word = mesh["scale"].strip() if isinstance(mesh.get("scale"), str) else ""
    if re.fullmatch(r"[^\W\d_]+", word) and normal_name(word) not in {
        "pi",
        *map(normal_name, given),
    }:
        mesh["scale"] = f"1 {word}"

    def evaluated(value: Any, path: list[str], depth: int, index: tuple[int, ...] = ()) -> Any:
        if isinstance(value, dict) and depth:
            return {key: evaluated(own, [*path, key], depth - 1) for key, own in value.items()}
        if isinstance(value, list) and depth:
            return [evaluated(own, path, depth - 1, (*index, n)) for n, own in enumerate(value)]
        if not isinstance(value, str):
            return value
        quantity = Quantity(value, dotted(path))
        is_length = quantity.measure and quantity.measure.kind == "length"
        if is_length and path[:2] in (["mesh", "bounds"], ["mesh", "parameters"]):
            tied[tuple(path), index] = quantity
        if quantity.names.isdisjoint(map(normal_name, given)):
            return value
        parameters = {
            normal_name(name): Quantity.of_parameter(own, dotted(["fluid", "parameters", name]))
            for name, own in given.items()
        }
        if (number := quantity.uniform(parameters)) is None:
            raise InputError(f"{quantity.key}: expected one number, but {excerpt(value)} varies")
        if path == ["mesh", "scale"] and value.strip() == "m":
            log.warning(f'mesh.scale: "m" is the parameter, {number:g}; for metres, write "1 m"')
        tied[tuple(path), index] = quantity
        measures = (own.measure for own in quantity.needs(parameters).values())
        is_scaled = path[0] == "mesh" and path[1] in ("bounds", "size", "parameters")
        is_scaled = is_scaled and mesh.get("scale", 1) not in (1, "1 m")
        if is_scaled and any(own and own.kind == "length" for own in measures):
            log.warning(
                f"{quantity.key}: {excerpt(value)} names a length that has become metres, and "
                f"its value, {number:g}, is multiplied by mesh.scale"
            )
        return number

    for name, keys in _NUMERIC_KEYS.items():
        table = document.get(name, {})
        for key in (key for key in keys if key in table):
            table[key] = evaluated(table[key], [name, key], depth=3)
    return tied
