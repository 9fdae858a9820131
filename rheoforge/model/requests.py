"""The further results that a problem asks for: integrals, profiles, misfits and paths."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral as WholeNumber
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rheoforge.arrays import Ints
from rheoforge.errors import InputError, did_you_mean, excerpt, finite_number, located
from rheoforge.formula.evaluation import COORDINATES, Formula, is_sympy, parse
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.model.misfits import Misfit
    from rheoforge.runtime.transport.data import FluidPart

MAX_BINS, MAX_PATHS = 10_000, 100_000
MISFIT_KEYS = ("of", "points", "values", "file", "column", "sigma")
_TENSOR = ("xx", "yy", "zz", "xy", "yz", "xz")
# What an integrand may name, beside the position and the fluid's parameters.
OF_FLOW = (
    *("p", "pressure", "gdot", "shear_rate", "edot", "viscosity", "tau", "speed", "yielded"),
    *(
        "vorticity",
        "normal_stress_difference",
        *(f"{name}_{axis}" for name in ("velocity", "vorticity") for axis in COORDINATES),
    ),
    *(f"{name}_{part}" for name in ("stress", "strain_rate") for part in _TENSOR),
)
OF_FACES = ("normal_velocity", *(f"normal_{axis}" for axis in COORDINATES))
_OF_SOLIDS = ("T", "temperature", "t", *COORDINATES, *OF_FACES[1:])  # all that has a value there


class Solids(NamedTuple):
    """A mesh with solids in it, the fluid's part of it, and the faces of its sides."""

    mesh: Mesh
    fluid: FluidPart
    sides: Mapping[str, Ints]  # with those between the fluid and a solid

    @property
    def cells(self) -> Ints:
        """The cells that are solid."""
        return np.flatnonzero(~mask(self.mesh.n_cells, self.fluid.cells))


@dataclass(frozen=True, eq=False)
class Place:
    """Cells, or else faces, of a mesh."""

    cells: Ints | None = None  # with no faces either, the whole mesh
    faces: Ints | None = None
    has_solid: bool = False  # then they are those of the mesh that has the solids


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
    misfits: Mapping[str, Misfit] = field(default_factory=dict)
    intervals: bool = False  # on the outputs, if a fluid has an uncertainty

    @property
    def names(self) -> frozenset[str]:
        """The names that the formulas of the integrals and misfits use."""
        formulas = [own.of for own in self.integrals.values()]
        formulas += [own.of for own in self.misfits.values()]
        return frozenset().union(*(own.names for own in formulas))


def checked_requests(
    mesh: Mesh,
    sides: Mapping[str, Ints],
    parameters: Collection[str],
    integrals: object,
    profiles: object,
    paths: object,
    misfits: Mapping[str, Mapping[str, Any]] | None,
    has_heat: bool = False,
    solids: Solids | None = None,
) -> Requests:
    """Check the tables of these four names: as a user gave them, or from `read_misfits`."""
    found, binned, seeding = {}, {}, None
    for name, own in _table(integrals, "output.integrals").items():
        own = _table(
            own if isinstance(own, Mapping) else {"of": own},
            f"output.integrals.{name}",
            "of",
            "over",
        )
        with located(f"output.integrals.{name}"):
            found[name] = integral_of(
                mesh, sides, parameters, own["of"], own.get("over"), has_heat, solids
            )
    for name, own in _table(profiles, "output.profiles").items():
        own = _table(own, f"output.profiles.{name}", "side", "along", "bins")
        with located(f"output.profiles.{name}"):
            binned[name] = _profile(mesh, sides, own)
    if paths is not None:
        own = _table(paths, "output.paths", "side", "count", "max_time")
        with located("output.paths"):
            seeding = _seeding(sides, own)
    measured = {}
    for name, own in (misfits or {}).items():
        with located(f"output.misfits.{name}"):
            measured[name] = _misfit(mesh, parameters, own, has_heat, solids)
    return Requests(found, binned, seeding, measured)


def read_misfits(misfits: object, dimension: int) -> dict[str, dict[str, Any]] | None:
    """Return a copy of the misfits' tables, with each file's numbers in place of its name."""
    if misfits is None:
        return None
    from rheoforge.model.misfits import with_file_read  # few runs need it

    tables = {}
    for name, own in _table(misfits, "output.misfits").items():
        own = _table(own, f"output.misfits.{name}", *MISFIT_KEYS)
        with located(f"output.misfits.{name}"):
            tables[name] = copy.deepcopy(with_file_read(own, dimension))
    return tables


def _misfit(
    mesh: Mesh,
    parameters: Collection[str],
    table: Mapping[str, Any],
    has_heat: bool,
    solids: Solids | None,
) -> Misfit:
    from rheoforge.model.misfits import checked_misfit

    with located("of"):
        formula = _integrand(table["of"], [*parameters, *["temperature"] * has_heat])
        for name in sorted(formula.names & {*OF_FACES} - {*parameters}):
            raise InputError(f"{name} exists only on a side or a plane, and not at a point")
    return checked_misfit(table, formula, mesh, solids and solids.mesh, _in_solids(parameters))


def _in_solids(parameters: Collection[str]) -> set[str]:
    """Return the names that have a value in a solid. A parameter's name comes first."""
    return {*_OF_SOLIDS} - ({*parameters} - {"T", "t"})


def integral_of(
    mesh: Mesh,
    sides: Mapping[str, Ints],
    parameters: Collection[str],
    of: Any,
    over: object,
    has_heat: bool = False,
    solids: Solids | None = None,
) -> Integral:
    """Check a formula, and the name of a region, a side or an inner plane, or None for the fluid.

    Where that name covers fluid and solid, a formula of the flow is integrated over the fluid.
    """
    with located("of"):
        formula = _integrand(of, [*parameters, *["temperature"] * has_heat])
    of_faces = [n for n in formula.ordered_names if n in OF_FACES and n not in parameters]
    place, in_whole = Place(), None
    if over is not None:
        with located("over"):
            place, in_whole = _places(mesh, sides, solids, over, bool(of_faces))
    of_solids = _in_solids(parameters)
    if in_whole and formula.names <= of_solids:
        place = in_whole
    elif in_whole and not _size(place):
        name = next(name for name in formula.ordered_names if name not in of_solids)
        raise InputError(
            f"of: {excerpt(str(over))} is solid, so it has no {excerpt(name)}; only T and the "
            "position can be named there"
        )
    if of_faces and place.faces is None:
        raise InputError(f"of: {of_faces[0]} exists only on a side or a plane; name one in `over`")
    return Integral(formula, place)


def _integrand(of: Any, further: list[str]) -> Formula:
    """Check a formula of the flow, the position and some `further` names."""
    if is_sympy(of):
        from rheoforge.formula.convert import from_sympy

        of = from_sympy(of)
    elif not isinstance(of, str | int | float) or isinstance(of, bool):
        raise InputError('expected a formula, such as "viscosity * gdot^2"')
    formula = of if isinstance(of, Formula) else parse(str(of))
    known = [*OF_FLOW, *OF_FACES, *COORDINATES, *further]
    for name in formula.ordered_names:
        if name not in known:
            raise InputError(f"unknown name {excerpt(name)}; {did_you_mean(name, known)}")
    return formula


def _places(
    mesh: Mesh, sides: Mapping[str, Ints], solids: Solids | None, over: object, on_faces: bool
) -> tuple[Place, Place | None]:
    """Return what a name covers of the fluid; and of the whole mesh, if it covers some solid.

    A solid's name is also that of its wall against the fluid, which is meant if `on_faces`.
    """
    regions, groups = mesh.regions, {**mesh.interfaces, **sides}
    all_regions, all_groups = regions, groups
    if solids:
        all_regions, all_groups = solids.mesh.regions, {**solids.mesh.interfaces, **solids.sides}
    name = _known(over, {**regions, **all_regions, **groups, **all_groups})
    if name in regions and name in groups:
        raise InputError(f"{excerpt(name)} names both a region and faces; rename one")
    if name in all_regions and not (on_faces and name in all_groups):
        own, whole = Place(regions.get(name)), Place(all_regions[name], None, True)
    else:
        own, whole = Place(None, groups.get(name)), Place(None, all_groups.get(name), True)
    return own, whole if _size(whole) > _size(own) else None


def _size(place: Place) -> int:
    return sum(len(items) for items in (place.cells, place.faces) if items is not None)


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
