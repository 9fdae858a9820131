"""The conditions of the temperature and the states: their values, and the faces they hold on."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rheoforge.arrays import Ints
from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.formula.quantity import Quantity
from rheoforge.law.reading import by_name
from rheoforge.model.conditions import THERMAL_KEYS, Condition
from rheoforge.model.exact import Exact
from rheoforge.model.heat import checked_table
from rheoforge.model.sides import Sides

_TRANSFER_KEYS = ("coefficient", "ambient")


@dataclass(frozen=True, eq=False)
class Given:
    """What one side gives for one scalar."""

    side: str
    scalar: str
    kind: str  # one of THERMAL_KEYS, or "state"
    values: tuple[Quantity, ...]  # one; or the coefficient and the ambient temperature; or a matrix
    is_exact: bool = False  # whether it is "exact"; `values` then holds the scalar's own formula

    @property
    def key(self) -> str:
        """What messages call it."""
        return f"boundary.{self.side}.{self.kind}" + f".{self.scalar}" * (self.kind == "state")


def given_on_sides(
    conditions: Mapping[str, Condition],
    has_heat: bool,
    states: Collection[str],
    exact: Exact | None,
    modes: Collection[str] = (),
) -> list[Given]:
    """Check the thermal keys and the `state` of each condition, and return what they give."""
    found = []
    for name, condition in conditions.items():
        side = f"boundary.{name}"
        keys = [key for key in THERMAL_KEYS if getattr(condition, key) is not None]
        if len(keys) > 1:
            raise InputError(f"{side}: give only one of {' and '.join(keys)}")
        if keys and not has_heat:
            raise InputError(f"{side}.{keys[0]}: the problem has no temperature; add [heat]")
        for key in keys:
            values = _thermal_values(key, getattr(condition, key), f"{side}.{key}", exact)
            found.append(Given(name, "T", key, values, _is_exact(getattr(condition, key))))
        for state, value in _states(condition.state, f"{side}.state", (*states, *modes)):
            if state in modes and _is_exact(value):
                if not (exact and state in exact.conformation):
                    raise InputError(
                        f'{side}.state.{state}: "exact" needs an exact solution that gives it'
                    )
                found.append(Given(name, state, "state", exact.conformation[state], True))
                continue
            if state in modes:
                found.append(Given(name, state, "state", _matrix(value, f"{side}.state.{state}")))
                continue
            solution = exact.scalars.get(state) if exact else None
            values = (_value(value, f"{side}.state.{state}", solution),)
            found.append(Given(name, state, "state", values, _is_exact(value)))
    for given in found:
        if conditions[given.side].key == "periodic":
            raise InputError(f"{given.key}: a periodic side takes its values from its partner")
    return found


def with_faces(given: list[Given], sides: Sides) -> list[tuple[Given, Ints]]:
    """Return the conditions that hold on any face, each with its faces. None is on the axis."""
    faces = {side.key: side.faces for side in sides.sides if side.kind != "periodic"}
    found = [(own, faces.get(f"boundary.{own.side}", ())) for own in given]
    for own, held in found:
        named = sides.named.get(own.side, ())
        if not len(held) and len(named) and {*named} <= {*faces["the axis"]}:
            raise InputError(f"{own.key}: this side is the axis, which takes no such condition")
    return [(own, held) for own, held in found if not isinstance(held, tuple) and len(held)]


def _thermal_values(kind: str, value: Any, key: str, exact: Exact | None) -> tuple[Quantity, ...]:
    if kind != "heat_transfer":
        return (_value(value, key, exact.scalars.get("T") if exact else None),)
    table = checked_table(value, key, _TRANSFER_KEYS)
    if missing := [name for name in _TRANSFER_KEYS if name not in table]:
        raise InputError(f"{key}: give the {' and the '.join(missing)}")
    return tuple(Quantity(table[name], f"{key}.{name}") for name in _TRANSFER_KEYS)


def _states(given: object, key: str, known: Collection[str]) -> Iterator[tuple[str, Any]]:
    if given is None:
        return
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: expected a value for each state by name, as in {{ m = 1 }}")
    for name, value in by_name(given).items():
        if name not in known:
            hint = did_you_mean(name, known) if known else "the law has none"
            raise InputError(f"{key}: there is no state {excerpt(name)}; {hint}")
        yield name, value


def _matrix(value: Any, key: str) -> tuple[Quantity, ...]:
    """Return the entries of a side's conformation, row by row, or none if it is "rest"."""
    if isinstance(value, str) and value.strip().casefold() == "rest":
        return ()
    rows = value.tolist() if hasattr(value, "tolist") else value
    size = len(rows) if isinstance(rows, list | tuple) else 0
    if size not in (2, 3) or any(not isinstance(r, list | tuple) or len(r) != size for r in rows):
        raise InputError(
            f'{key}: expected "rest", or the rows of a symmetric matrix, as in '
            "[[3, 1, 0], [1, 1, 0], [0, 0, 1]]"
        )
    return tuple(
        Quantity(own, f"{key}[{i}][{j}]") for i, row in enumerate(rows) for j, own in enumerate(row)
    )


def _is_exact(value: object) -> bool:
    return isinstance(value, str) and value.strip().casefold() == "exact"


def _value(value: Any, key: str, solution: Quantity | None) -> Quantity:
    """Return a side's value, which may be that of the exact `solution`."""
    if not _is_exact(value):
        return Quantity(value, key)
    if solution is None:
        raise InputError(f'{key}: "exact" needs an exact solution that gives it')
    return Quantity(solution, key)
