"""The data of the heat equation, as a user gives them, in the fluid and in each region."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.formula.quantity import Quantity, Value
from rheoforge.formula.syntax import has_matrices
from rheoforge.law.reading import formula_in

# The kind of unit that each of a region's values takes.
HEAT_VALUES = {
    "conductivity": "conductivity",
    "capacity": "capacity_per_volume",
    "source": "power_per_volume",
    "initial": "temperature",
}
_KEYS = (*HEAT_VALUES, "viscous_heating", "regions")
_REGION_KEYS = (*HEAT_VALUES, "solid", "where")


class Heat:
    """Add the temperature to a problem. `T` then stands for it in every formula.

    It obeys `capacity * DT/Dt = div(conductivity grad T) + tau:D + source`. Each value is a number,
    a formula, a `Field` or a function of points. A formula may name `T`, the law's states, the
    fluid's parameters and the flow, as in `gdot`, `tau` or `velocity_y`.

    Args:
        conductivity: The thermal conductivity.
        capacity: The heat capacity per unit volume: the density times the specific heat.
        source: The heat that is made per unit volume and time.
        viscous_heating: Whether the flow's dissipation heats the fluid.
        initial: The temperature at the start of a run in time, or a first guess for a steady one.
        regions: For each name, a table with any of `conductivity`, `capacity`, `source` and
            `initial`. With `"solid": True` the region conducts, and does not flow. The name is
            that of a region of the mesh or the fluid, unless the table has a condition `where`.

    Example:
        >>> import rheoforge as rf
        >>> steel = {"conductivity": 25, "solid": True, "where": "y > 0.8"}
        >>> rf.Heat(conductivity=0.18, capacity=2.1e6, regions={"steel": steel})
        Heat(conductivity=0.18, capacity=2100000.0, source=0.0, regions=['steel'])
    """

    def __init__(
        self,
        *,
        conductivity: Value,
        capacity: Value,
        source: Value = 0,
        viscous_heating: bool = True,
        initial: Value | None = None,
        regions: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        self.conductivity = _quantity(conductivity, "heat", "conductivity")
        self.capacity = _quantity(capacity, "heat", "capacity")
        self.source = _quantity(source, "heat", "source")
        self.initial = None if initial is None else _quantity(initial, "heat", "initial")
        self.viscous_heating = _flag(viscous_heating, "heat.viscous_heating")
        if regions is not None and not isinstance(regions, Mapping):
            raise InputError("heat.regions: expected a table for each name")
        self.regions = {
            str(name): HeatRegion(own, f"heat.regions.{name}")
            for name, own in (regions or {}).items()
        }

    def __repr__(self) -> str:
        names = ("conductivity", "capacity", "source", "initial")
        parts = [f"{name}={own!r}" for name in names if (own := getattr(self, name))]
        parts += ["viscous_heating=False"] * (not self.viscous_heating)
        parts += [f"regions={list(self.regions)}"] * bool(self.regions)
        return f"Heat({', '.join(parts)})"


class HeatRegion:
    """The checked table of one region, whose `values` replace those of the same names."""

    def __init__(self, table: object, key: str) -> None:
        given = checked_table(table, key, _REGION_KEYS)
        self.key, self.where = key, given.get("where")
        self.is_solid = _flag(given.get("solid", False), f"{key}.solid")
        self.values = {
            name: _quantity(given[name], key, name) for name in HEAT_VALUES if name in given
        }


def as_heat(value: Heat | Mapping[str, Any] | None) -> Heat | None:
    """Return the `heat` of a problem, which may be given as the case file's table."""
    if value is None or isinstance(value, Heat):
        return value
    table = checked_table(value, "heat", _KEYS)
    if "conductivity" not in table:
        raise InputError("heat: give the conductivity")
    if "capacity" not in table:
        raise InputError("heat: give the capacity, which is the density times the specific heat")
    return Heat(**table)


def with_value(heat: Heat, region: str, name: str, value: Value) -> Heat:
    """Return a copy with another value, such as the "capacity", in a region or outside them."""
    heat = copy.copy(heat)
    if region:
        own = copy.copy(heat.regions[region])
        own.values = own.values | {name: _quantity(value, own.key, name)}
        heat.regions = heat.regions | {region: own}
    else:
        setattr(heat, name, _quantity(value, "heat", name))
    return heat


def values_by_region(heat: Heat, name: str) -> list[Quantity | None]:
    """Return a value such as the "capacity": outside all regions, and then in each."""
    outside = getattr(heat, name)
    return [outside, *(region.values.get(name, outside) for region in heat.regions.values())]


def given_values(heat: Heat) -> list[Quantity]:
    """Return each value that was given, once."""
    values = (own for name in HEAT_VALUES for own in values_by_region(heat, name))
    return [own for own in dict.fromkeys(values) if own]


def checked_table(given: object, key: str, keys: Sequence[str]) -> Mapping[str, Any]:
    """Return a table that has no keys but these."""
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: expected a table of {', '.join(keys)}")
    for name in map(str, given):
        if name not in keys:
            raise InputError(f"{key}: unknown key {excerpt(name)}; {did_you_mean(name, keys)}")
    return given


def _quantity(value: Any, table: str, name: str) -> Quantity:
    formula = formula_in(value)  # it may name the matrix D, which a parameter may not
    names_strain = formula is not None and has_matrices(formula.tree)
    return Quantity(formula if names_strain else value, f"{table}.{name}", HEAT_VALUES[name])


def _flag(value: object, key: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key}: expected true or false, not {excerpt(str(value), 40)}")
    return value
