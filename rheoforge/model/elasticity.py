"""A model's conformations and elastic stress, in the form in which the runtime is given them.

In a zone whose law lacks a conformation, that one relaxes to rest and bears no stress.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.errors import InputError, located
from rheoforge.formula.evaluation import Formula, parse
from rheoforge.formula.quantity import Quantity, point_text
from rheoforge.law import Fluid
from rheoforge.law.conformations import ADDED, elastic_entries, relaxation_entries
from rheoforge.law.rest import known_values, rest_sizes
from rheoforge.law.states import rest_state
from rheoforge.model.binding import Bound, ByCell, Formulas, everywhere
from rheoforge.model.scalar_sides import Given
from rheoforge.model.scalars import Scalars, periodic_pairs
from rheoforge.model.sides import Sides
from rheoforge.runtime.coupled.data import Elasticity
from rheoforge.runtime.transport.data import (
    Mode,
    Scalar,
    ScalarSide,
    Transported,
    entry_names,
    from_elastic_strain,
    to_elastic_strain,
)

_SPACE, _ABOUT_AXIS, _PLANE = (0, 1, 2, 3, 4, 5), (0, 1, 2, 3), (0, 1, 3)
_Strain = Callable[[Floats, Ints], Floats]  # gives matrices (n, 3, 3) at points in cells


def elasticity(scalars: Scalars, sides: Sides) -> Elasticity:
    """Return the modes and the elastic stress of a model that has any. This compiles nothing."""
    zones, stresses = scalars.zones, {}
    for number, zone in enumerate(zones):
        if (law := scalars.given_fluids[zone.key].law).conformation:
            values = [Quantity(own, f"{zone.key}.stress") for own in elastic_entries(law)]
            stresses[number] = scalars.of_law(values, zone)
    if not stresses:  # the regions leave no cell to the viscoelastic fluid
        stresses[0] = Formulas([Quantity(0, "fluid.stress")] * len(_SPACE), {}, ())
    none = Quantity(0, "fluid.stress")
    added = {
        number: Formulas([zone.fluid.parameters.get(ADDED, none)], {}, ())
        for number, zone in enumerate(zones)
    }
    longest = max(float(rest.relaxation_time.max()) for rest in scalars.rests.values())
    return Elasticity(
        tuple(_mode(scalars, name, periodic_pairs(sides), longest) for name in scalars.modes),
        ByCell(zones.mesh, zones.of_cell, stresses),
        ByCell(zones.mesh, zones.of_cell, added).values,
        longest,
    )


def _mode(scalars: Scalars, name: str, periodic: Ints, longest: float) -> Mode:
    zones, mesh = scalars.zones, scalars.zones.mesh
    home = next(key for key, own in scalars.given_fluids.items() if name in own.law.conformation)
    key, entries = f"{home}.conformation.{name}", _entries(scalars, name)
    size = float(scalars.rests[scalars.given_fluids[home]].sizes[name].mean())
    relaxations = {}
    for number, zone in enumerate(zones):
        law = scalars.given_fluids[zone.key].law
        is_own = name in law.conformation
        formulas = relaxation_entries(law, name) if is_own else _decay(name, size, longest)
        values = [Quantity(formulas[k], f"{zone.key}.conformation.{name}") for k in entries]
        relaxations[number] = scalars.of_law(values, zone)
    one, zero = (everywhere(mesh, Formulas([Quantity(own, key)], {}, ())) for own in (1, 0))
    rest = partial(_at_rest, scalars, name, size)
    on_sides = list(_on_sides(scalars, name, rest))

    def scalar(entry: int) -> Scalar:
        sides = tuple(
            ScalarSide(side, "value", faces, partial(side_entry, strain, entry))
            for side, faces, strain in on_sides
        )
        initial = partial(tensor_entry, rest, entry)
        return Scalar(f"strain {entry_names(name)[entry]}", key, one, zero, zero, initial, sides)

    strain = Transported(mesh, tuple(map(scalar, entries)), periodic)
    return Mode(name, entries, strain, ByCell(mesh, zones.of_cell, relaxations))


def _entries(scalars: Scalars, name: str) -> tuple[int, ...]:
    """Return the entries of the elastic strain that can differ from zero.

    An objective law is unchanged by half a turn about z, so a 2D flow drives neither xz nor yz.
    """
    mesh = scalars.zones.mesh
    if mesh.dimension == 3:
        return _SPACE
    is_plane = all(rest.is_plane for rest in scalars.rests.values()) and all(
        len(given.values) < 9 or given.values[-1].value == 1
        for given, _ in scalars.on_faces
        if given.scalar in scalars.modes
    )
    return _PLANE if is_plane and not mesh.axisymmetric and not scalars.exact else _ABOUT_AXIS


def _decay(name: str, size: float, time: float) -> Sequence[Formula]:
    """Return the relaxation of a Maxwell mode that rests at `size` times the identity."""
    entries = zip(entry_names(name), MANDEL_AXES, strict=True)
    return [parse(f"({size * (i == j)!r} - `{own}`)/{time!r}") for own, (i, j) in entries]


def _at_rest(scalars: Scalars, name: str, foreign: float, points: Floats, cells: Ints) -> Floats:
    """Return the strain at rest (n, 3, 3). Its size is `foreign` where the law lacks it."""
    sizes = np.full(len(points), foreign)
    for zone, own in scalars.zones.split(cells):
        fluid: Fluid = scalars.given_fluids[zone.key]
        if name not in fluid.law.conformation or not len(inside := points[own]):
            continue
        if (scalars.rests[fluid].sizes[name] == 1).all():
            sizes[own] = 1
            continue
        fluid = scalars.starting_fluid(fluid, zone, inside, cells[own])
        places = inside, scalars.zones.field_values(inside, cells[own])
        with located(zone.key):
            known = known_values(fluid.law, fluid.parameters, rest_state(fluid, *places), *places)
            sizes[own] = rest_sizes(fluid.law, known)[name]
    return np.asarray(to_elastic_strain(sizes)[:, None, None] * np.eye(3))


def _on_sides(scalars: Scalars, name: str, rest: _Strain) -> Iterator[tuple[str, Ints, _Strain]]:
    """Yield the key, the faces and the strain of each side that gives a conformation."""
    for given, faces in scalars.on_faces:
        if given.scalar == name:
            values = scalars.side_values(given)
            yield given.key, faces, partial(_given, given, values, rest) if given.values else rest


def _given(given: Given, values: ByCell, rest: _Strain, points: Floats, cells: Ints) -> Floats:
    """Return the strain (n, 3, 3) of a side's matrix. One that is 2 x 2 rests along z."""
    size = round(len(given.values) ** 0.5)
    if size < values.mesh.dimension:
        raise InputError(f"{given.key}: in 3D, give all three rows of the matrix")
    matrices = from_elastic_strain(rest(points, cells)) * np.eye(3)
    matrices[:, :size, :size] = values.at_reference(points, cells).T.reshape(-1, size, size)
    return strain_of(matrices, points, given.key)


def strain_of(matrices: Floats, points: Floats, key: str) -> Floats:
    """Return the strains (n, 3, 3) of conformations at points (n, dim), or refuse them."""

    def refuse(is_wrong: Bools, cause: str) -> None:
        if is_wrong.any():
            raise InputError(f"{key}: at {point_text(points[is_wrong.argmax()])}, {cause}")

    rounding = 1e-10 * np.abs(matrices).max(axis=(1, 2))
    refuse(np.abs(matrices - matrices.mT).max(axis=(1, 2)) > rounding, "it is not symmetric")
    if points.shape[1] == 2:
        across = np.abs(matrices[:, :2, 2]).max(axis=1)
        refuse(across > rounding, "its entries [0][2] and [1][2] must be zero in a 2D flow")
    stretches, axes = np.linalg.eigh(matrices)
    refuse(stretches[:, 0] <= 0, "it is not positive definite; at rest it is the identity, not 0")
    return np.asarray((axes * to_elastic_strain(stretches)[:, None]) @ axes.mT)


def tensor_entry(strain: _Strain, entry: int, points: Floats, cells: Ints) -> Floats:
    """Return one entry (n,) of a strain, numbered as in `MANDEL_AXES`."""
    row, column = MANDEL_AXES[entry]
    return np.ascontiguousarray(strain(points, cells)[:, row, column])


def side_entry(strain: _Strain, entry: int, points: Floats, cells: Ints, _: Floats) -> Bound:
    """Bind one entry of a strain as the value on a side."""
    values = tensor_entry(strain, entry, points, cells)[None]
    return Bound((), lambda _: (values, np.zeros((1, 0, len(points)))))
