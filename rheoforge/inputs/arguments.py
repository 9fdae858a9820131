"""Reads and changes the arguments of a problem by the keys of a case file."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.evaluation import COORDINATES
from rheoforge.formula.quantity import CellValues, Field, Quantity
from rheoforge.formula.units import in_si, kind_of_key, measure
from rheoforge.inputs.geometry import mesh_table, moved_to
from rheoforge.inputs.keys import Key, dotted, entry_at, split_key, with_entry
from rheoforge.inputs.tables import Given, look_up
from rheoforge.inputs.ties import Ties
from rheoforge.law import Fluid
from rheoforge.law.law import with_states
from rheoforge.law.reading import UNKNOWN, by_name
from rheoforge.model.binding import reached
from rheoforge.model.conditions import Condition, is_array
from rheoforge.model.heat import with_value
from rheoforge.model.zones import fluids_by_key

Path = tuple[str, ...]
Parameters = Mapping[str, Quantity]

_SETS_CELLS = (("mesh", "cells"), ("mesh", "size"))
_ADVICE = "write it as a formula that names a parameter, and take that as the input"


class Arguments:
    """The `given` arguments of a Problem by name, and the `ties` between their values."""

    def __init__(self, given: Given, ties: Ties) -> None:
        self.given, self.ties = dict(given), ties
        self._mesh_table: dict[str, Any] = {}  # where the mesh is still to be moved

    def resolve(self, key: str) -> Key:
        """Return a key's names as the problem spells them, and its indices; or refuse it."""
        if not isinstance(key, str):
            raise InputError(f"expected a key, such as 'fluid.parameters.n', not {key!r:.60}")
        with located(f"{key:.80}"):
            typed, index = split_key(key)
            return look_up(self.given, typed)[0], index

    def value(self, key: str) -> Floats:
        """Return the value of a key, which has the shape () if it is one number."""
        path, index = self.resolve(key)
        with located(dotted(path, index)):
            return np.array(self._numbers(entry_at(self._written(path), index), path), dtype=float)

    def is_cell_field(self, path: Path) -> bool:
        """Return whether a key is a parameter that has a value for each cell."""
        value = look_up(self.given, path)[1]
        return isinstance(value, Quantity) and self._cell_values(value, path) is not None

    def changed(self, values: Mapping[str, object]) -> Arguments:
        """Return the arguments with these values, and with all that follows them."""
        if not isinstance(values, Mapping):
            raise InputError("expected values by their keys, as in {'fluid.parameters.n': 0.5}")
        keys = [(self.resolve(key), value) for key, value in values.items()]
        new = Arguments(self.given, Ties(self.ties.formulas, self.ties.own, self.ties.lent))
        # A length with a unit is divided by the new scale, so that comes first.
        for (path, index), value in sorted(keys, key=lambda pair: pair[0][0] != ("mesh", "scale")):
            new._untie(path, index)
            new._set(path, index, value)
        new._follow(self)
        if new._mesh_table:
            new.given["mesh"], new._mesh_table = moved_to(self.given["mesh"], new._mesh_table), {}
        return new

    def fluids_with(self, path: Path) -> dict[str, Fluid]:
        """Return the fluids, by the keys of their zones, in which a key's value holds."""
        regions = self.given["regions"]
        fluids, (region, inner) = fluids_by_key(self.given["fluid"], regions), _within(path)
        if region in regions:
            return {f"fluid.regions.{region}": fluids[f"fluid.regions.{region}"]}
        if path[0] == "fluid":
            keys = ["fluid", *(f"fluid.regions.{name}" for name in self._heirs(inner))]
            return {key: fluids[key] for key in keys}
        return fluids if path[0] == "heat" else {"fluid": fluids["fluid"]}

    def tied_to(self, name: str) -> list[Key]:
        """Return the keys that follow a parameter of the fluid, even through another."""
        parameters = self.given["fluid"].parameters
        formulas = self.ties.formulas.items()
        found = (key for key, own in formulas if name in reached(own.names, parameters))
        return [key for key in found if key[0][:2] != ("output", "lines")]

    def _written(self, path: Path) -> Any:
        """Return a value as it was given, but a field over the cells as its array."""
        value = look_up(self.given, path)[1]
        field = self._cell_values(value, path) if isinstance(value, Quantity) else None
        return value if field is None else field

    def _cell_values(self, quantity: Quantity, path: Path) -> Floats | None:
        field = quantity.value
        if path[-2] != "parameters" or not isinstance(field, Field):
            return None
        fields: Mapping[str, Floats] = self.given["mesh"].cell_fields
        return field.values if isinstance(field, CellValues) else fields.get(field.name)

    def _numbers(self, value: Any, path: Path) -> Any:
        """Return a value, or nested lists of them, as numbers."""
        if isinstance(value, list | tuple):
            return [self._numbers(entry, path) for entry in value]
        if isinstance(value, np.ndarray):
            self._require_inherited(path)
            return value
        if isinstance(value, str) and value.strip().casefold() in ("exact", "rest"):
            raise InputError(f"it is the word {excerpt(value)}, and not a number")
        self._require_inherited(path)
        quantity, found = Quantity(value, "its value"), set()
        if isinstance(quantity.value, float):
            return quantity.value
        for parameters in self._scopes(path):
            with suppress(InputError):  # it names the flow, or a parameter of another region
                found.add(quantity.uniform(parameters))
        if len(found) != 1 or None in found:
            raise InputError(f"{self._why_it_varies(quantity, len(found) > 1)}; {_ADVICE}")
        return found.pop()

    def _why_it_varies(self, quantity: Quantity, by_region: bool) -> str:
        if isinstance(quantity.value, Field):
            is_nodal = quantity.value.name in self.given["mesh"].point_fields
            return (
                f"the field {excerpt(quantity.value.name)} is given at points, and only one of "
                "cells can be an input"
                if is_nodal
                else "a field can be an input only as a parameter"
            )
        if callable(quantity.value):
            return "it is a Python function"
        how = "in space" if quantity.names & {*COORDINATES} else "from region to region" * by_region
        return f"{excerpt(str(quantity.stored()))} varies {how or 'from place to place'}"

    def _scopes(self, path: Path) -> Iterator[Parameters]:
        """Yield the parameters that a key's formula sees, in each zone where it holds."""
        wall = (
            self.given["boundaries"][path[1]].parameters
            if path[::2] == ("boundary", "slip")
            else None
        )
        own = {
            name: UNKNOWN if is_array(v) else Quantity(v, name) for name, v in by_name(wall).items()
        }
        run = {name: UNKNOWN for name, key in (("T", "heat"), ("t", "time")) if self.given[key]}
        fluids = fluids_by_key(self.given["fluid"], self.given["regions"]).values()
        states = {name: UNKNOWN for fluid in fluids for name in fluid.law.state}
        for fluid in self.fluids_with(path).values():
            yield states | self.given["fluid"].parameters | fluid.parameters | own | run

    def _require_inherited(self, path: Path) -> None:
        """Refuse a value of the fluid if a region would inherit a new one, but has another now."""
        if path[:2] not in (("fluid", "parameters"), ("fluid", "state")):
            return
        values = {key: _held(own, path[1:]) for key, own in self.fluids_with(path).items()}
        for key, value in values.items():
            if value is not None and value != values["fluid"]:
                raise InputError(
                    f"{key} has another value, but would inherit a new one; give that region "
                    "its own value"
                )

    def _heirs(self, inner: Path) -> list[str]:
        """Return the regions that take a key of the table [fluid] from it."""
        regions, own = self.given["regions"].items(), self.ties.own
        if inner[0] in ("force", "density"):
            return [name for name, region in regions if getattr(region, inner[0]) is None]
        return [
            name
            for name, region in regions
            if region.fluid is None or (name in own and inner not in own[name])
        ]

    def _untie(self, path: Path, index: tuple[int, ...]) -> None:
        for key in [key for key in self.ties.formulas if key[0] == path]:
            if key[1][: len(index)] == index:
                del self.ties.formulas[key]

    def _set(self, path: Path, index: tuple[int, ...], value: Any) -> None:
        """Give one key, or one entry of it, another value."""
        is_mesh = path[0] == "mesh"
        if is_mesh and not self._mesh_table:
            self._mesh_table = mesh_table(self.given["mesh"])
            self._mesh_table.get("parameters", {}).clear()  # it lists only those that are set
        with located(dotted(path, index)):
            old = self._mesh_table["bounds"] if path == ("mesh", "bounds") else self._written(path)
            new = self._checked(value, path, index)
            wanted = entry_at(old, index)
            if isinstance(wanted, list) or index or path[0] not in ("fluid", "boundary"):
                shape = np.shape(np.array(wanted, dtype=object))
                if np.shape(new) != shape and path[-1] != "slip":
                    expected = f"an array of shape {shape}" if shape else "one number"
                    raise InputError(f"expected {expected}, not the shape {np.shape(new)}")
            is_field = new.ndim == 1 and (path[-2] == "parameters" or path[-1] == "slip")
            value = with_entry(old, index, new if is_field else new.tolist())
        if is_mesh:
            self._mesh_table = _with(self._mesh_table, path[1:], value)
        elif path[0] == "fluid":
            self._set_in_fluid(path, value)
        elif path[0] == "boundary":
            sides = self.given["boundaries"]
            self.given["boundaries"] = {**sides, path[1]: _side_with(sides[path[1]], path, value)}
        elif path[0] == "heat":
            self.given["heat"] = with_value(self.given["heat"], _within(path)[0], path[-1], value)
        else:
            self.given[path[1]] = value

    def _checked(self, value: object, path: Path, index: tuple[int, ...]) -> Floats:
        """Return a new value as finite numbers: in SI, or in the mesh's own units."""
        if path[0] == "mesh" and path[1] != "scale":
            if isinstance(value, list | tuple):
                return np.array([self._checked(own, path, index) for own in value])
            if (found := measure(value)) and found.kind == "length":
                return np.array(found.si / self._mesh_table["scale"])
        value = in_si(value, kind_of_key(".".join(path)))
        try:
            numbers = np.asarray(value)
        except ValueError:  # rows of several lengths
            numbers = np.array(None)
        if numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
            raise InputError(f"expected finite numbers, not {excerpt(str(value), 40)}")
        return numbers.astype(float)

    def _set_in_fluid(self, path: Path, value: object) -> None:
        (region, inner), given, ties = _within(path), self.given, self.ties
        regions = given["regions"] = dict(given["regions"])
        if inner[0] in ("force", "density"):
            if region:
                regions[region] = replace(regions[region], **{inner[0]: value})
            else:
                given[inner[0]] = value
            return
        fluids = fluids_by_key(given["fluid"], regions)
        if region and (regions[region].fluid is None or region in ties.own):
            ties.own[region] = ties.own.get(region, frozenset()) | {inner}
        if not region:
            ties.lent = {name: keys - {inner} for name, keys in ties.lent.items()}
        if not region or inner in ties.lent.get(region, ()):
            given["fluid"] = _fluid_with(given["fluid"], inner, value)
        for name in [region] if region else filter(ties.own.__contains__, self._heirs(inner)):
            fluid = _fluid_with(fluids[f"fluid.regions.{name}"], inner, value)
            regions[name] = replace(regions[name], fluid=fluid)

    def _follow(self, old: Arguments) -> None:
        """Give each tied value what its formula now says, where that has changed."""
        ties = sorted(self.ties.formulas.items(), key=lambda tie: tie[0][0] != ("mesh", "scale"))
        sized: list[Path] = []
        for (path, index), formula in ties:
            before, after = old._tied_value(formula, path), self._tied_value(formula, path)
            if before == after or path[:2] == ("output", "lines"):  # no part of a problem
                continue
            key = dotted(path, index)
            if path in _SETS_CELLS:
                sized.append(path)
                continue
            with located(f"{key} is {excerpt(str(formula.stored()))} in the case file"):
                if not np.isclose(old.value(key), before, rtol=1e-12, atol=0):
                    raise InputError("`replace` has since changed only one of them")
                self._set(path, index, after)
        if sized and not self._mesh_table:  # beside a change of shape, the cells simply move
            raise InputError(f"{dotted(sized[0])} would change, but the cells must stay the same")

    def _tied_value(self, formula: Quantity, path: Path) -> float:
        if formula.measure:
            scale: float = self._mesh_table.get("scale", self.given["mesh"].scale)
            return float(formula.measure.si / scale)
        if (value := formula.uniform(self.given["fluid"].parameters)) is None:
            raise InputError(f"{dotted(path)}: expected one number, but {formula!r} varies")
        return value


def _within(path: Path) -> tuple[str, Path]:
    """Return the region that a key of the fluid or the heat names, or "", and the rest of it."""
    is_regional = path[0] in ("fluid", "heat") and path[1] == "regions"
    return (path[2], path[3:]) if is_regional else ("", path[1:])


def _with(table: Mapping[str, Any], path: Path, value: object) -> dict[str, Any]:
    """Return a copy of nested tables with one value replaced."""
    return {**table, path[0]: _with(table[path[0]], path[1:], value) if path[1:] else value}


def _held(fluid: Fluid, inner: Path) -> object:
    """Return a fluid's parameter or diffusivity in a form that can be compared, or None."""
    if inner[0] == "state":
        return fluid.law.state[inner[1]].diffusivity.text if inner[1] in fluid.law.state else None
    if (quantity := fluid.parameters.get(inner[1])) is None:
        return None
    if isinstance(quantity.value, CellValues):
        return quantity.value.values.tobytes()
    return quantity.value if callable(quantity.value) else quantity.stored()


def _fluid_with(fluid: Fluid, inner: Path, value: Any) -> Fluid:
    """Return the fluid with another parameter or diffusivity."""
    if inner[0] == "parameters":
        with located(dotted(["fluid", *inner])):
            return fluid.replace({inner[1]: value})
    if inner[1] not in fluid.law.state:
        return fluid
    states = _with(fluid.law.stored()["state"], inner[1:], value)
    with located("fluid"):
        law = with_states(fluid.law, states)
        return Fluid(law, fluid.parameters, fluid.fitted_range, fluid.uncertainty)


def _side_with(condition: Condition, path: Path, value: object) -> Condition:
    """Return a copy of a condition with another value."""
    name, changed = "value" if path[2] == condition.key else path[2], copy.copy(condition)
    if path[3:]:
        value = _with(by_name(getattr(condition, name)), path[3:], value)
    object.__setattr__(changed, name, value)
    return changed
