"""Finds the units in which a case was typed, and warns where one may not mean what was intended."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rheoforge.case.keys import Table, dotted
from rheoforge.formula.syntax import normal_name
from rheoforge.formula.units import Measure, kind_of_key, measure, names_temperature
from rheoforge.kernels.laws import generator_fingerprint
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.native.cache import cached_text

_REPORTED = ("length", "velocity", "pressure", "flow_rate", "viscosity", "force")
_LARGEST_PART = 5.0  # in metres; a longer mesh may well be in millimetres
Measures = list[tuple[tuple[str, ...], Measure]]  # each with the keys that lead to it


def cached_unit(word: str, define: Callable[[], str]) -> str:
    """Return a unit's definition from the cache, since pint takes most of a second to start."""
    return cached_text("unit", word + generator_fingerprint(), define)


def find_measures(document: Table) -> Measures:
    """Return the values with units in a case that has been checked, the most telling first."""
    scale = {"scale": document["mesh"].get("scale")}
    tables = [("mesh", scale)] + [
        (name, document.get(name, {}))
        for name in ("boundary", "solver", "mesh", "output", "fluid", "heat", "time")
    ]
    return [found for name, table in tables for found in _measures(table, (name,))]


def typed_units(measures: Measures) -> dict[str, str]:
    """Return the first unit that was typed for each kind of quantity that a report shows."""
    units: dict[str, str] = {}
    for path, own in measures:
        is_flow = path[0] == "boundary" and path[-1] == "flow_rate"  # per width, on a 2D mesh
        kind = "flow_rate" if is_flow else own.kind
        if kind in _REPORTED or (kind == "temperature" and path[0] in ("boundary", "heat")):
            units.setdefault(str(kind), own.unit)
    return units


def unit_warnings(document: Table, measures: Measures, mesh: Mesh) -> Iterator[str]:
    """Yield a warning for a unit that is also a parameter, and for a mesh that may not be in SI."""
    names = {normal_name(name) for name in document["fluid"].get("parameters", {})}
    for path, own in measures:
        is_kelvin = own.unit == "K" and names_temperature(path[-1])
        words = {*re.findall(r"[^\W\d]\w*", own.unit)}
        if path[-2] == "parameters" and words and words <= names and not is_kelvin:
            yield (
                f"{dotted(path)}: {own.unit} is read as a unit, though a parameter has that name; "
                "write a product with *, or the unit's name in full"
            )
    table = document["mesh"]
    is_stated = "scale" in table or any(path[0] == "mesh" for path, _ in measures)
    if any(own.kind != "number" for _, own in measures) and "file" in table and not is_stated:
        length = float(np.ptp(mesh.face_centres, axis=0).max())
        if length > _LARGEST_PART:
            yield (
                f"mesh: the case has units, so the mesh is taken to be {length:.3g} m long; "
                'state its unit, as in scale = "1 mm" or scale = "1 m"'
            )


def _measures(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Measure]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _measures(item, (*path, key))
    elif isinstance(value, list):
        for item in value:
            yield from _measures(item, path)
    elif isinstance(value, str):
        takes_unit = path[-2] == "parameters" or bool(kind_of_key(path[-1]))
        takes_unit = takes_unit or path[-1] in ("flow_rate", "resistance")
        if (takes_unit or path[0] == "heat") and path[-1] != "where" and (found := measure(value)):
            yield path, found
