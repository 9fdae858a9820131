"""Reads the [mesh] table."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from rheoforge.case.keys import BOX_KEYS, FILE_KEYS, Table, dotted
from rheoforge.case.values import (
    as_flag,
    as_integer,
    as_keyword,
    as_list,
    as_number,
    as_numbers,
    as_path,
)
from rheoforge.errors import InputError, located
from rheoforge.formula.units import measure
from rheoforge.runtime.mesh.mesh import Mesh


def build_mesh(table: Table, folder: Path) -> tuple[Mesh, dict[str, Any] | None]:
    """Return the mesh, and the arguments of `box` that made it, or None if it is from a file."""
    scale = as_number(table.get("scale", 1.0), "mesh.scale")
    table = table | {
        key: _in_mesh_units(table[key], scale, ["mesh", key])
        for key in ("bounds", "size", "parameters")
        if key in table and scale > 0
    }
    options: dict[str, Any] = {
        "scale": scale,
        "axisymmetric": as_flag(table.get("axisymmetric", False), "mesh.axisymmetric"),
    }
    if "file" not in table:
        from rheoforge.runtime.mesh.boxes import box

        if "sides" in table:
            raise InputError("mesh.sides: this names the faces of a mesh file, so give file too")
        if extra := [key for key in FILE_KEYS if key in table]:
            raise InputError(f"mesh.{extra[0]}: this applies to a file, and not to a box")
        options |= _box_arguments(table)
        with located("mesh"):
            return box(**options), options
    from rheoforge.runtime.mesh.read import read_mesh

    if extra := [key for key in BOX_KEYS if key in table]:
        raise InputError(f"mesh.{extra[0]}: this describes a box, so it cannot stand beside file")
    file = as_path(table["file"], "mesh.file", folder)
    given = table.get("sides", [])
    names = given if isinstance(given, list) else [given]
    sides = [as_path(name, "mesh.sides", folder) for name in names]
    options["parameters"] = {
        name: as_number(value, dotted(["mesh", "parameters", name]))
        for name, value in table.get("parameters", {}).items()
    }
    for key, checked in {"size": as_number, "order": as_integer, "smooth": as_flag}.items():
        if key in table:
            options[key] = checked(table[key], f"mesh.{key}")
    with located("mesh.file"):
        return read_mesh(file, sides=sides, **options), None


def _in_mesh_units(value: Any, scale: float, path: list[str]) -> Any:
    """Divide each length that has a unit by `scale`, by which the mesh is multiplied later."""
    if isinstance(value, dict):
        return {name: _in_mesh_units(item, scale, [*path, name]) for name, item in value.items()}
    if isinstance(value, list):
        return [_in_mesh_units(item, scale, path) for item in value]
    with located(dotted(path)):
        found = measure(value)
        if found and found.powers[1] and scale != 1:
            found.require("length")
    return float(f"{found.si / scale:.15g}") if found and found.kind == "length" else value


def _box_arguments(table: Table) -> dict[str, Any]:
    if "cells" not in table:
        raise InputError(
            'mesh: give file = "NAME", or a box, as in kind = "quad", cells = [32, 32]'
        )
    counts = as_list(table["cells"], "mesh.cells", "[32, 32]")
    cells = [as_integer(count, "mesh.cells") for count in counts]
    bounds = None
    if "bounds" in table:
        pairs = table["bounds"]
        if not isinstance(pairs, list) or not all(isinstance(pair, list) for pair in pairs):
            raise InputError("mesh.bounds: expected a pair for each axis, as in [[0, 2], [0, 1]]")
        bounds = [as_numbers(pair, "mesh.bounds", 2) for pair in pairs]
    return {
        "kind": as_keyword(table.get("kind", "hex" if len(cells) == 3 else "quad"), "mesh.kind"),
        "cells": cells,
        "bounds": bounds,
        "distort": as_number(table.get("distort", 0.0), "mesh.distort"),
    }
