"""Shows a problem's arguments as the tables of a case file, as far as they can be inputs.

A value that was left out is shown at its default, and one that is inherited as it is inherited.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rheoforge.abi import DEFAULT_GAMMA
from rheoforge.errors import InputError, did_you_mean
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.syntax import normal_name
from rheoforge.formula.units import in_si
from rheoforge.formula.vectors import Vector
from rheoforge.inputs.geometry import mesh_table
from rheoforge.inputs.keys import dotted, match_name, plain_word
from rheoforge.law import Fluid, Law
from rheoforge.law.reading import by_name
from rheoforge.model.conditions import THERMAL_KEYS, Condition, Resistance, Slip, is_array
from rheoforge.model.face_values import face_array
from rheoforge.model.heat import HEAT_VALUES, Heat
from rheoforge.model.points import as_points
from rheoforge.model.zones import fluids_by_key

Table = dict[str, Any]
Given = Mapping[str, Any]  # the arguments of a Problem, by name

_NO_INPUTS = {
    "it is a whole number": ("cells", "degree", "order", "max_iterations"),
    "it makes other cells; give the .geo file a parameter of the shape": ("size", "distort"),
    "it is not a number": (
        *("law", "kind", "file", "where", "periodic", "linear", "stabilization", "stabilisation"),
        *("axisymmetric", "smooth", "solid", "viscous_heating", "title"),
    ),
    "it only says when to stop": ("tolerance", "accuracy"),
}
_NO_SHAPE = (
    "the mesh has no parameters. They are the names in a .geo file's DefineConstant, so give that "
    "file as the mesh, and use order = 2 in place of smooth = true"
)


def look_up(given: Given, typed: tuple[str, ...]) -> tuple[tuple[str, ...], Any]:
    """Return a key's names as the problem spells them, and its value as it was given."""
    sections = [name for name in _SECTIONS if name != "heat" or given["heat"]]
    found: Any = {
        name: _SECTIONS[name](given) if name == plain_word(typed[0]) else {} for name in sections
    }
    path: tuple[str, ...] = ()
    for word in typed:
        if not isinstance(found, Mapping) or found.keys() == {"field"}:
            raise InputError(f"{dotted(path)} is a value, and has no keys")
        if path[-1:] in (("parameters",), ("state",)):
            name = word if word in found else normal_name(word)
        else:
            is_named = path[-1:] == ("regions",) or path == ("boundary",)
            name = match_name(word, found) if is_named else plain_word(word)
            for cause, words in _NO_INPUTS.items():
                if name in words and not is_named:
                    raise InputError(f"it cannot be an input, as {cause}")
        if name not in found and path == ("mesh", "parameters"):
            raise InputError(
                f"no DefineConstant sets it; {did_you_mean(name, found)}" if found else _NO_SHAPE
            )
        if name not in found:
            owner, advice = dotted(path) or "the problem", did_you_mean(name, found)
            if word in given["fluid"].parameters and path in ((), ("fluid",)):
                advice = f"did you mean {dotted(['fluid', 'parameters', word])}?"
            raise InputError(f"{owner} has no input {dotted([word])}; {advice}")
        path, found = (*path, name), found[name]
    if isinstance(found, Mapping) and found.keys() != {"field"}:
        raise InputError(f"it is a table, so name a value in it; {did_you_mean('', found)}")
    return path, found


def _fluids(given: Given) -> Table:
    fluids, dimension = fluids_by_key(given["fluid"], given["regions"]), given["mesh"].dimension

    def table(key: str, force: object, density: object) -> Table:
        force = given["force"] if force is None else force
        density = given["density"] if density is None else density
        return {
            **_fluid(fluids[key]),
            "force": _components(force, dimension),
            "density": 0.0 if density is None else density,
        }

    regions = {
        name: table(f"fluid.regions.{name}", own.force, own.density)
        for name, own in given["regions"].items()
    }
    return table("fluid", None, None) | {"regions": regions}


def _fluid(fluid: Fluid) -> Table:
    states = {name: {"diffusivity": own.diffusivity} for name, own in fluid.law.state.items()}
    return {"parameters": fluid.parameters, "state": states}


def _sides(given: Given) -> Table:
    dimension, has_heat = given["mesh"].dimension, bool(given["heat"])
    return {name: _side(own, dimension, has_heat) for name, own in given["boundaries"].items()}


def _side(condition: Condition, dimension: int, has_heat: bool) -> Table:
    kind, value = condition.key, condition.value
    if kind == "periodic":
        return {}
    table: Table = {kind: value.formula if isinstance(value, Law) else value}
    if kind in ("velocity", "traction") and not (isinstance(value, str) and value == "exact"):
        table[kind] = _components(value, dimension)
    if isinstance(condition, Resistance):
        table["pressure"] = condition.pressure
    if isinstance(condition, Slip):
        table["wall_velocity"] = _components(condition.wall_velocity, dimension)
        table[kind] = face_array(value, "slip") if is_array(value) else table[kind]
        table["parameters"] = {
            name: face_array(own, "") if is_array(own) else own
            for name, own in by_name(condition.parameters).items()
        }
    thermal = {key: own for key in THERMAL_KEYS if (own := getattr(condition, key)) is not None}
    table |= thermal or ({"heat_flux": 0.0} if has_heat else {})
    if condition.state:
        table["state"] = by_name(condition.state)
    table.pop("thermal", None)
    return table


def _heat(given: Given) -> Table:
    heat: Heat = given["heat"]
    outside = {name: own for name in HEAT_VALUES if (own := getattr(heat, name))}
    regions = {name: outside | own.values for name, own in heat.regions.items()}
    return outside | {"regions": regions}


def _solver(given: Given) -> Table:
    return {
        "gamma": given["gamma"] or DEFAULT_GAMMA[given["stabilization"]],
        "mean_pressure": in_si(given["mean_pressure"]) or 0.0,
    }


def _output(given: Given) -> Table:
    if given["probes"] is None or not len(given["probes"]):
        return {}
    return {"probes": as_points(given["mesh"], given["probes"]).tolist()}


def _components(value: object, dimension: int) -> object:
    """Return a vector as a list, even if it is written 0 or left out. A function stays as it is."""
    parts: tuple[Quantity, ...] = Vector(0 if value is None else value, dimension, "").components
    return value if isinstance(value, list) else [part.value for part in parts] or value


_SECTIONS = {
    "fluid": _fluids,
    "boundary": _sides,
    "heat": _heat,
    "mesh": lambda given: mesh_table(given["mesh"]),
    "solver": _solver,
    "output": _output,
}
