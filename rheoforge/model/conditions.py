"""The boundary conditions. Each class takes what the case file's key of the same name takes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, detached
from rheoforge.formula.evaluation import FormulaLike
from rheoforge.formula.quantity import Quantity, Value
from rheoforge.law import Law

VectorLike: TypeAlias = Value | Sequence[Value] | Floats
THERMAL_KEYS = ("temperature", "heat_flux", "heat_transfer")
SCALAR_KEYS = (*THERMAL_KEYS, "state")


@dataclass(frozen=True, eq=False)
class Condition:
    """What all conditions share. A value that varies may be a function of points (n, dim)."""

    value: VectorLike | Law
    where: FormulaLike | Callable[[Floats], ArrayLike] | None = None
    temperature: Value | None = field(default=None, kw_only=True, repr=False)
    heat_flux: Value | None = field(default=None, kw_only=True, repr=False)
    heat_transfer: Mapping[str, Value] | None = field(default=None, kw_only=True, repr=False)
    state: Mapping[str, Value] | None = field(default=None, kw_only=True, repr=False)
    key: ClassVar[str]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_table = isinstance(value, Mapping)
            own = {k: detached(v) for k, v in value.items()} if is_table else detached(value)
            object.__setattr__(self, name, own)


class Velocity(Condition):
    """Set the velocity on a side.

    Like every condition but `Periodic`, it takes the thermal keywords of `Thermal`, and `state`:
    the value of each of the law's states, by name, in fluid that enters here. That of a
    conformation is a matrix, or `"rest"`.

    Args:
        value: A list of components, a function of points, 0 for no slip, or `"exact"`.
        where: Picks the faces by their centres, in place of the side's name. It is a condition
            such as `"y > 0.5"`, or a function that gives a truth value for each centre.

    Example:
        >>> import rheoforge as rf
        >>> inlet = rf.Velocity(["4*y*(1 - y)", 0], where="x < 1e-9")
    """

    key = "velocity"


class Traction(Condition):
    """Set the total traction `(tau - p I) n` on a side.

    Args:
        value: A list of components, a function of points, 0 for a free surface, or `"exact"`.
        where: Picks the faces by their centres, in place of the side's name. It is a condition
            such as `"y > 0.5"`, or a function that gives a truth value for each centre.

    Example:
        >>> import rheoforge as rf
        >>> surface = rf.Traction(0)
    """

    key = "traction"


class Pressure(Condition):
    """Make a side an open end, with a given normal stress and no tangential velocity.

    Args:
        value: Minus the normal traction: a number, a formula or a function of points.
        where: Picks the faces by their centres, in place of the side's name. It is a condition
            such as `"y > 0.5"`, or a function that gives a truth value for each centre.

    Example:
        >>> import rheoforge as rf
        >>> inlet = rf.Pressure(2e5)
    """

    key = "pressure"


class FlowRate(Condition):
    """Make a side an open end that takes in a given flow, at whatever pressure that needs.

    Args:
        value: The volume that enters through the whole side in unit time.
        where: Picks the faces by their centres, in place of the side's name. It is a condition
            such as `"y > 0.5"`, or a function that gives a truth value for each centre.

    Example:
        >>> import rheoforge as rf
        >>> inlet = rf.FlowRate(5e-6)
    """

    key = "flow_rate"


@dataclass(frozen=True, eq=False, init=False)
class Resistance(Condition):
    """Make a side an open end at the pressure `pressure + value * outflow`.

    It stands for the vessels or the pipework that lie beyond the mesh.

    Args:
        value: The resistance: one number, zero or more, for the flow through the whole side.
        pressure: The pressure beyond the resistance, as for `Pressure`.
        where: Picks the faces by their centres, as for `Velocity`.
        **scalars: The thermal keywords of `Thermal`, and `state`.

    Example:
        >>> import rheoforge as rf
        >>> branch = rf.Resistance(2.5e8, pressure=1300)
    """

    key = "resistance"
    pressure: Value = 0

    def __init__(
        self,
        value: Value,
        pressure: Value = 0,
        where: FormulaLike | Callable[[Floats], ArrayLike] | None = None,
        **scalars: Any,
    ) -> None:
        object.__setattr__(self, "pressure", pressure)
        super().__init__(value, where, **scalars)


@dataclass(frozen=True, eq=False)
class Slip(Condition):
    """Make a side a wall along which the fluid slides, against the traction `-value * u`.

    Args:
        value: The slip coefficient: 0 for free slip, a number, or a formula that may use `speed`.
            An array has a number for each face, in the order of `mesh.boundaries[name]`; or with
            `where`, in that of `mesh.face_centres`.
        where: Picks the faces by their centres, in place of the side's name. It is a condition
            such as `"y > 0.5"`, or a function that gives a truth value for each centre.
        wall_velocity: The velocity at which the wall moves along itself, as a list of components
            or a function of points. `u` and `speed` are then relative to the wall.
        parameters: Values for this wall's formula alone, by name: numbers, or such arrays.

    Example:
        >>> import rheoforge as rf
        >>> wall = rf.Slip("1e4 * speed^-0.5")
        >>> barrel = rf.Slip(1e5, wall_velocity=["-y", "x", 0])
        >>> bed = rf.Slip("beta * speed^(m - 1)", parameters={"beta": [3, 2, 1], "m": 1 / 3})
    """

    wall_velocity: VectorLike | None = field(default=None, kw_only=True)
    parameters: Mapping[str, Any] | None = field(default=None, kw_only=True, repr=False)
    key = "slip"


@dataclass(frozen=True, eq=False)
class Periodic(Condition):
    """Pair a side with another by a translation, which is found from the mesh.

    Args:
        value: The name of the other side.
        where: Picks this side's faces by their centres, as for `Velocity`.
        offset: If given, the translation from this side to the other must be this vector.

    Example:
        >>> import rheoforge as rf
        >>> boundaries = {"left": rf.Periodic("right"), "default": rf.Velocity(0)}
    """

    offset: VectorLike | None = field(default=None, kw_only=True)
    key = "periodic"


class Thermal(Condition):
    """Give a side of a solid its thermal condition. Every other condition takes these keywords too.

    Give one of the first three. A side with none conducts no heat.

    Args:
        temperature: The temperature: a number, a formula, a function of points, or `"exact"`.
        heat_flux: The heat that is conducted inwards through unit area. It may name `T`.
        heat_transfer: A `coefficient` and an `ambient` temperature, by name. The inward flux is
            `coefficient * (ambient - T)`, and the coefficient may name `T`.
        where: Picks the faces by their centres, as for `Velocity`.

    Example:
        >>> import rheoforge as rf
        >>> casing = rf.Thermal(heat_transfer={"coefficient": 15, "ambient": "20 degC"})
        >>> inlet = rf.FlowRate(5e-6, temperature=483)
    """

    key = "thermal"

    def __init__(
        self,
        *,
        temperature: Value | None = None,
        heat_flux: Value | None = None,
        heat_transfer: Mapping[str, Value] | None = None,
        where: FormulaLike | Callable[[Floats], ArrayLike] | None = None,
    ) -> None:
        super().__init__(
            0, where, temperature=temperature, heat_flux=heat_flux, heat_transfer=heat_transfer
        )


def is_array(value: object) -> bool:
    """Return whether a value is a list or an array, and not one number or formula."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def wall_numbers(condition: Condition | None) -> dict[str, Quantity]:
    """Return those of a checked wall's own parameters that have one value on all its faces."""
    own = condition.parameters if isinstance(condition, Slip) else None
    return {name: value for name, value in (own or {}).items() if isinstance(value, Quantity)}
