"""The further results that a problem asks for: integrals, profiles of the flow, and paths."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral as WholeNumber
from typing import Any

from rheoforge.arrays import Ints
from rheoforge.errors import InputError, did_you_mean, excerpt, finite_number, located
from rheoforge.formula.evaluation import COORDINATES, Formula, is_sympy, parse
from rheoforge.runtime.mesh.mesh import Mesh

MAX_BINS, MAX_PATHS = 10_000, 100_000
_TENSOR = ("xx", "yy", "zz", "xy", "yz", "xz")
# What an integrand may name, beside the position and the fluid's parameters.
OF_FLOW = (
    *("p", "pressure", "gdot", "shear_rate", "edot", "viscosity", "tau", "speed", "yielded"),
    *(
        "vorticity",
        *(f"{name}_{axis}" for name in ("velocity", "vorticity") for axis in COORDINATES),
    ),
    *(f"{name}_{part}" for name in ("stress", "strain_rate") for part in _TENSOR),
)
OF_FACES = ("normal_velocity", *(f"normal_{axis}" for axis in COORDINATES))


@dataclass(frozen=True, eq=False)
class Place:
    """Cells, or else faces, of a mesh."""

    cells: Ints | None = None  # with no faces either, the whole mesh
    faces: Ints | None = None


@dataclass(frozen=True, eq=False)
class Integral:
    """A formula of the flow, and where to integrate it."""

    of: Formula
    over: Place


@dataclass(frozen=True, eq=False)
class Profile:
    """The faces of a side, and the equal bins along an axis in which their flow is summed."""

    side: str
    faces: Ints
    axis: int
    bins: int


@dataclass(frozen=True)
class Seeding:
    """The side from which particles start, their number, and the longest time to follow them."""

    side: str
    count: int
    max_time: float | None


@dataclass(frozen=True, eq=False)
class Requests:
    """All of them, checked against a mesh."""

    integrals: Mapping[str, Integral] = field(default_factory=dict)
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    paths: Seeding | None = None

    @property
    def names(self) -> frozenset[str]:
        """The names that the integrands use."""
        return frozenset().union(*(own.of.names for own in self.integrals.values()))


def checked_requests(
    mesh: Mesh,
    sides: Mapping[str, Ints],
    parameters: Collection[str],
    integrals: object,
    profiles: object,
    paths: object,
) -> Requests:
    """Check the tables of these three names, as a user gave them."""
    found, binned, seeding = {}, {}, None
    for name, own in _table(integrals, "output.integrals").items():
        own = _table(
            own if isinstance(own, Mapping) else {"of": own},
            f"output.integrals.{name}",
            "of",
            "over",
        )
        with located(f"output.integrals.{name}"):
            found[name] = integral_of(mesh, sides, parameters, own["of"], own.get("over"))
    for name, own in _table(profiles, "output.profiles").items():
        own = _table(own, f"output.profiles.{name}", "side", "along", "bins")
        with located(f"output.profiles.{name}"):
            binned[name] = _profile(mesh, sides, own)
    if paths is not None:
        own = _table(paths, "output.paths", "side", "count", "max_time")
        with located("output.paths"):
            seeding = _seeding(sides, own)
    return Requests(found, binned, seeding)


def integral_of(
    mesh: Mesh, sides: Mapping[str, Ints], parameters: Collection[str], of: Any, over: object
) -> Integral:
    """Check a formula, and the name of a region, a side or an inner plane, or None for all."""
    place = Place()
    if over is not None:
        with located("over"):
            name = _known(over, [*mesh.regions, *sides, *mesh.interfaces])
            faces = {**mesh.interfaces, **sides}.get(name)
            if faces is not None and name in mesh.regions:
                raise InputError(f"{excerpt(name)} names both a region and faces; rename one")
        place = Place(mesh.regions.get(name), faces)
    with located("of"):
        if is_sympy(of):
            from rheoforge.formula.convert import from_sympy

            of = from_sympy(of)
        elif not isinstance(of, str | int | float) or isinstance(of, bool):
            raise InputError('expected a formula, such as "viscosity * gdot^2"')
        formula = of if isinstance(of, Formula) else parse(str(of))
        known = [*OF_FLOW, *OF_FACES, *COORDINATES, *parameters]
        for name in formula.ordered_names:
            if name not in known:
                raise InputError(f"unknown name {excerpt(name)}; {did_you_mean(name, known)}")
            if name in OF_FACES and name not in parameters and place.faces is None:
                raise InputError(f"{name} exists only on a side or a plane; name one in `over`")
    return Integral(formula, place)


def _profile(mesh: Mesh, sides: Mapping[str, Ints], table: Mapping[str, Any]) -> Profile:
    groups = {**mesh.interfaces, **sides}
    with located("side"):
        side = _known(table["side"], groups)
    axes = COORDINATES[: mesh.dimension]
    corners = mesh.points[mesh.face_simplices[mesh.face_simplex_start[groups[side]]]]
    extents = corners.max(axis=(0, 1)) - corners.min(axis=(0, 1))
    with located("along"):
        axis = axes.index(_known(table.get("along", axes[extents.argmax()]), axes))
        if extents[axis] <= 1e-6 * extents.max():
            raise InputError(f"{excerpt(side)} has no width along {axes[axis]}")
    return Profile(side, groups[side], axis, _count(table.get("bins", 20), "bins", MAX_BINS))


def _seeding(sides: Mapping[str, Ints], table: Mapping[str, Any]) -> Seeding:
    with located("side"):
        side = _known(table["side"], sides)
    with located("max_time"):
        limit = None if table.get("max_time") is None else finite_number(table["max_time"])
        if limit is not None and limit <= 0:
            raise InputError("expected a time above zero")
    return Seeding(side, _count(table.get("count", 1000), "count", MAX_PATHS), limit)


def _table(given: object, key: str, *keys: str) -> Mapping[str, Any]:
    """Check a table of names, or one with these `keys`, of which the first is required."""
    if given is None and not keys:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"{key}: expected a table of {', '.join(keys) or 'names'}")
    for name in given if keys else ():
        if name not in keys:
            raise InputError(f"{key}: unknown key {excerpt(name)}; {did_you_mean(name, keys)}")
    if keys and keys[0] not in given:
        raise InputError(f"{key}: give `{keys[0]}`")
    return given


def _known(typed: object, names: Iterable[str]) -> str:
    """Return the name that was typed, in any letter case if that leaves no doubt."""
    names, typed = list(names), str(typed)
    alike = {name for name in names if name.casefold() == typed.strip().casefold()}
    if typed not in names and len(alike) != 1:
        raise InputError(f"there is no {excerpt(typed)}; {did_you_mean(typed, names)}")
    return typed if typed in names else alike.pop()


def _count(value: object, key: str, most: int) -> int:
    if not isinstance(value, WholeNumber) or isinstance(value, bool) or not 1 <= int(value) <= most:
        raise InputError(f"{key}: expected a whole number from 1 to {most}, not {value!r:.40}")
    return int(value)
