"""This module evaluates scalars that may vary in space, such as the parameters of a fluid."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, did_you_mean, excerpt, finite_number, located
from rheoforge.formula.evaluation import (
    COORDINATES,
    RESERVED,
    Formula,
    FormulaLike,
    is_sympy,
    parse,
)
from rheoforge.formula.units import Measure, formula_hint, in_si, is_pint, kind_of_key, measure

FieldValues = Callable[[str], Floats]  # gives the mesh field of a name at the points in hand
PointFunction = Callable[[Floats], ArrayLike]
_LONGEST_CHAIN = 100
_FUNCTION_RULE = "a function takes one array of points (n, dimension), or the arrays x, y and z"
# A formula printed from SymPy may be far longer than one that is typed.
_LONGEST_STORED = 2_000_000
# What to say of a name that has no value, but that a run could give one.
RUN_HINTS = {"T": "the temperature needs [heat]", "t": "the time needs [time]"}


@dataclass(frozen=True)
class Field:
    """A field is a value that is read from an array on the mesh's cells or points.

    Args:
        name: The name of the array in the mesh file.

    Example:
        >>> import rheoforge as rf
        >>> rf.laws["newtonian"](mu=rf.Field("viscosity")).parameters
        {'mu': Field(name='viscosity')}
    """

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError("a field needs the name of an array in the mesh file")


@dataclass(frozen=True, eq=False)
class CellValues(Field):
    """A field that brings its own values (n_cells,), which a problem then puts on its mesh."""

    values: Floats = field(repr=False)

    __eq__, __hash__ = object.__eq__, object.__hash__


class Quantity:
    """A quantity is a checked `Value`: a number, a formula, a mesh field or a function of points.

    `key` names it in errors. Its methods take the `parameters` that a formula may name.
    A value with a unit becomes SI. The unit must suit `kind`, which by default follows from `key`.
    """

    # An older pickle lacks these two.
    measure: Measure | None = None
    kind: str | None = None

    def __init__(self, value: object, key: str, kind: str | None = None) -> None:
        self.key, self.kind = key, kind or kind_of_key(key)
        with located(key):
            self.measure = value.measure if isinstance(value, Quantity) else measure(value)
            if self.measure and self.kind:
                self.measure.require(self.kind)
            plain = self.measure.si if self.measure else value
            self.value: float | Formula | Field | PointFunction = _accept(plain)

    @classmethod
    def of_parameter(cls, value: object, key: str) -> Quantity:
        """Return the quantity of a fluid's parameter, which may also be an array over the cells."""
        is_array = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        with located(key):
            if found := measure(value):
                found.require_suits(key.rpartition(" ")[2].strip("'"))
            if is_array and (found or not _has_unit(value)):
                value = _cell_values(found.si if found else value)
        return cls(value, key)

    def __repr__(self) -> str:
        return repr(self.value.text if isinstance(self.value, Formula) else self.value)

    @property
    def names(self) -> frozenset[str]:
        """The parameters and coordinates that it names directly."""
        return self.value.names if isinstance(self.value, Formula) else frozenset()

    def uniform(self, parameters: Mapping[str, Quantity]) -> float | None:
        """Return the value, or None if it varies in space."""
        if isinstance(self.value, float):
            return self.value
        needed = self.needs(parameters)
        for quantity in (*needed.values(), self):
            if not isinstance(quantity.value, float | Formula) or quantity.names & {*COORDINATES}:
                return None
        return float(self._resolve(needed, np.zeros((0, 3)), None))

    def at(
        self,
        points: ArrayLike,
        parameters: Mapping[str, Quantity],
        field_values: FieldValues | None = None,
    ) -> Floats:
        """Return the values (n,) at points (n, dim). `field_values` gives a mesh field there."""
        points = np.asarray(points, dtype=float)
        value = self._resolve(self.needs(parameters), points, field_values)
        return np.array(np.broadcast_to(value, len(points)), dtype=float)

    def needs(self, parameters: Mapping[str, Quantity]) -> dict[str, Quantity]:
        """Return the parameters that it depends on, each after those that it names."""
        needed: dict[str, Quantity] = {}
        self._collect(parameters, needed, ())
        # A formula that is only a parameter's name, or its negative, has that parameter's unit.
        own = self
        while self.kind and isinstance(own.value, Formula):
            if (name := own.value.text.lstrip("- ")) not in needed:
                break
            if (own := needed[name]).measure:
                with located(f"{self.key}: parameter {excerpt(name)}"):
                    own.measure.require(self.kind)
        return needed

    def stored(self) -> float | str | dict[str, str] | None:
        """Return the value as a case file would give it, or None for a Python function."""
        if isinstance(self.value, Formula):
            return self.value.text
        if isinstance(self.value, Field):
            return {"field": self.value.name}
        return self.value if isinstance(self.value, float) else None

    @classmethod
    def from_stored(cls, stored: object, key: str = "value") -> Quantity:
        """Return the quantity whose `stored` gave this."""
        with located(key):
            if stored is None:
                raise InputError("it was a Python function, which cannot be stored")
            value = parse(stored, longest=_LONGEST_STORED) if isinstance(stored, str) else stored
        return cls(value, key)

    def _collect(
        self, parameters: Mapping[str, Quantity], needed: dict[str, Quantity], path: tuple[str, ...]
    ) -> None:
        """Add to `needed` all that it names, depth first. `path` is the chain that led here."""
        for name in sorted(self.names - {*COORDINATES}):
            if name in path:
                circle = " -> ".join((*path[path.index(name) :], name))
                raise InputError(f"{self.key}: parameters are defined in a circle: {circle}")
            if len(path) > _LONGEST_CHAIN:
                raise InputError(f"{self.key}: parameters nest more than {_LONGEST_CHAIN} deep")
            if name in RESERVED:
                raise InputError(
                    f"{self.key}: only x, y, z and parameters may be named, not {name}"
                )
            if name not in parameters:
                hint = RUN_HINTS.get(name) or formula_hint(str(self.stored()))
                hint = hint or did_you_mean(name, [*parameters, *COORDINATES])
                raise InputError(f"{self.key}: unknown name {excerpt(name)}; {hint}")
            if name not in needed:
                parameters[name]._collect(parameters, needed, (*path, name))
                needed[name] = parameters[name]

    def _resolve(
        self, needed: Mapping[str, Quantity], points: Floats, field_values: FieldValues | None
    ) -> Any:
        known = coordinates(points)
        for name, quantity in needed.items():
            known[name] = quantity._evaluate(known, points, field_values)
        return self._evaluate(known, points, field_values)

    def _evaluate(
        self, known: Mapping[str, Any], points: Floats, field_values: FieldValues | None
    ) -> Any:
        if isinstance(self.value, float):
            return self.value
        with located(self.key):
            if isinstance(self.value, Formula):
                return _checked(self.value.evaluate(known), points)
            if not isinstance(self.value, Field):
                return _checked(call_at(self.value, points), points)
            if field_values is None:
                raise InputError(f"the field {excerpt(self.value.name)} needs a mesh")
            return _checked(field_values(self.value.name), points)


Value: TypeAlias = FormulaLike | Field | Mapping[str, str] | PointFunction | Quantity
"""A scalar that may vary in space: a number, a formula, a mesh field or a function of points.

A number may have a unit, as text such as "12 MPa" or as a pint quantity.
A field may also be written as in a case file, `{"field": name}`. A function takes points
(n, dimension) and returns n values.
"""
Parameter: TypeAlias = Value | Sequence[float] | NDArray[np.floating] | NDArray[np.integer]
"""The value of a fluid's parameter: a `Value`, or an array with a number for each cell."""


def coordinates(points: Floats) -> dict[str, Any]:
    """Return x, y and z at points (n, dim), by name. In the plane z is 0."""
    return {
        name: points[:, axis] if axis < points.shape[1] else np.zeros(len(points))
        for axis, name in enumerate(COORDINATES)
    }


def call_at(function: Callable[..., Any], points: Floats) -> Any:
    """Call a user's function with points (n, dim), or with x, y and z if it needs several."""
    try:
        declared = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some built-in functions have no signature
        return function(points)
    names = [p.name for p in declared if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    by_axis = len(names) > 1 and {*names} <= {*COORDINATES}
    try:
        result = function(*map(coordinates(points).get, names)) if by_axis else function(points)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"the function failed with {type(error).__name__} {excerpt(str(error), 120)}; "
            f"{_FUNCTION_RULE}"
        ) from error
    # NumPy would drop the unit of a pint quantity.
    parts = result if isinstance(result, list | tuple) else [result]
    return in_si(result) if any(map(is_pint, parts)) else result


def point_text(point: Floats) -> str:
    """Return a point as text for a message."""
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in point)})"


def _accept(value: object) -> float | Formula | Field | PointFunction:
    if isinstance(value, Quantity):
        return value.value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        value = parse(value)
    elif is_sympy(value):
        from rheoforge.formula.convert import from_sympy

        value = from_sympy(value)
    if isinstance(value, Formula):
        if value.is_condition or value.tree.op == "Matrix":
            raise InputError(f"expected a number, not {excerpt(value.text)}")
        return value
    if isinstance(value, Mapping) and set(value) == {"field"}:
        return Field(value["field"])
    if isinstance(value, numbers.Number):
        return finite_number(value)
    if isinstance(value, Field) or callable(value):
        return value
    if _has_unit(value):
        raise InputError('the value has a unit; give it as a pint quantity, or as in "12 MPa"')
    kind = type(value).__name__
    raise InputError(f"expected a number, a formula, a field or a function of points, not {kind}")


def _has_unit(value: object) -> bool:
    return hasattr(value, "units") or hasattr(value, "unit")


def _cell_values(array: Any) -> CellValues:
    """Check and copy an array that should have a number for each cell."""
    rule = "an array needs one real number for each cell of the mesh"
    try:
        values = np.asarray(array)
    except (TypeError, ValueError):  # rows of several lengths
        raise InputError(rule) from None
    if values.dtype.kind not in "fiub" or not values.size:
        raise InputError(rule)
    if values.shape[1:] not in ((), (1,)):
        raise InputError(f"{rule}, in the order of mesh.cell_centres, not the shape {values.shape}")
    values = values.astype(float).ravel()
    if (is_bad := ~np.isfinite(values) | np.ma.getmaskarray(array).ravel()).any():
        raise InputError(f"the value for cell {np.argmax(is_bad)} is not a finite number")
    values.flags.writeable = False
    return CellValues(f"array of {len(values)}", values)


def _checked(result: ArrayLike, points: Floats) -> Floats:
    values = np.asarray(result)
    if values.dtype.kind not in "fiub":
        raise InputError(f"the values must be real numbers, not {values.dtype}")
    if values.shape == (len(points), 1):
        values = values[:, 0]
    if values.shape not in ((), (len(points),)):
        raise InputError(
            f"expected one value at each of {len(points)} points, not {values.shape}; "
            f"{_FUNCTION_RULE}"
        )
    if not np.isfinite(values).all():
        place = f" at {point_text(points[np.argmin(np.isfinite(values))])}" if values.ndim else ""
        raise InputError(f"the value is not a finite real number{place}")
    return values.astype(float, copy=False)
