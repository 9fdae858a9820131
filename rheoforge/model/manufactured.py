"""The sources and side values for which given formulas solve the equations of the scalars.

For an exact scalar phi, in the exact flow u, the source to add is

    capacity (d phi/dt + u . grad phi) - div(diffusivity grad phi) - source - viscous heating

SymPy differentiates phi and the diffusivity. The chain rule joins them with the gradients of the
scalars and of the flow's variables that the diffusivity names.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from rheoforge.abi import DEVIATORS, MANDEL_AXES
from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.errors import InputError
from rheoforge.formula.evaluation import COORDINATES
from rheoforge.kernels.cells import cell_kernels
from rheoforge.model.binding import Bound, ByCell, Formulas
from rheoforge.model.conditions import Condition
from rheoforge.model.exact import Derivatives, ExactFields, with_gradients
from rheoforge.model.exact_modes import ExactConformation, manufactured_mode
from rheoforge.model.inputs import exact_levels
from rheoforge.model.scalars import Scalars
from rheoforge.model.settings import Settings
from rheoforge.model.sides import Sides
from rheoforge.model.zones import Zone, Zones
from rheoforge.runtime.coupled.data import Coupling
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.transport.data import (
    STRAIN_VARIABLES,
    VELOCITY_VARIABLES,
    CellFormulas,
    PointFormulas,
    Scalar,
    Transported,
    entry_names,
)

_HEATING = "tau : D"  # no formula can name it
# A variable's value and then its gradient, as the rows of an array (1 + dim, n).
_Variables = dict[str, Floats]


class ExactScalar:
    """One scalar's exact formula, with the parameters of each of the `zones`."""

    def __init__(self, scalars: Scalars, name: str, zones: Zones) -> None:
        assert scalars.exact
        self._formula, self._zones = scalars.exact.scalars[name], zones
        self._derivatives = cache(self._compiled)

    def values(self, points: Floats, cells: Ints) -> Floats:
        """Return its values (n,) at points (n, dim) in `cells`."""
        values = np.empty(len(points))
        for zone, own, inside in self._split(points, cells):
            values[own] = self._formula.at(inside, zone.fluid.parameters)
        return values

    def derivatives(self, points: Floats, cells: Ints) -> Floats:
        """Return the rows (dim + 2, n) of its value, its gradient and its Laplacian."""
        rows = np.empty((points.shape[1] + 2, len(points)))
        for zone, own, inside in self._split(points, cells):
            value, first, second = self._derivatives(zone)(inside)
            rows[:, own] = np.vstack([value[0], first[0], np.trace(second[0])])
        if self._zones.mesh.axisymmetric:
            rows[-1] += np.divide(rows[2], points[:, 1], where=points[:, 1] > 0, out=0 * rows[2])
        return rows

    def rate(self, points: Floats, cells: Ints) -> Floats:
        """Return its derivative (n,) by the time."""
        rates = np.zeros(len(points))
        for zone, own, inside in self._split(points, cells):
            parameters = zone.fluid.parameters
            formulas = Formulas([self._formula], parameters, ["t"], ["t"])
            if formulas.names:
                now = {"t": parameters["t"].at(inside, parameters)}
                rates[own] = formulas.bound(self._zones.mesh, inside, cells[own])(now)[1][0, 0]
        return rates

    def _compiled(self, zone: Zone) -> Derivatives:
        # The kernel differentiates its first `dimension` formulas twice.
        dimension = self._zones.mesh.dimension
        return Derivatives([self._formula] * dimension, zone.fluid.parameters, dimension)

    def _split(self, points: Floats, cells: Ints) -> Iterator[tuple[Zone, Ints | slice, Floats]]:
        for zone, own in self._zones.split(cells):
            parts = [self._formula.value]
            yield zone, own, self._zones.own_side(parts, zone.fluid, points[own], cells[own])


def manufactured(
    coupling: Coupling,
    scalars: Scalars,
    sides: Sides,
    conditions: Mapping[str, Condition],
    settings: Settings,
    is_steady: bool,
) -> Coupling:
    """Return the coupling with the sources and the side values that the exact solution needs."""
    rubbing = {side.key for side in sides.sides if side.kind == "slip" and side.data}
    for given, _ in scalars.on_faces:
        is_heated = given.kind == "heat_flux" and scalars.heat and scalars.heat.viscous_heating
        if given.is_exact and is_heated and f"boundary.{given.side}" in rubbing:
            raise InputError(
                f'{given.key}: "exact" would leave out the heat of this wall\'s friction; '
                'give temperature = "exact"'
            )

    @cache
    def levels() -> Floats:
        basis = Polynomials(cell_kernels(settings.spec), scalars.zones.mesh)
        data = BoundaryData(basis, sides.sides, settings.mean_pressure or 0.0)
        return exact_levels(scalars.zones, data, settings.spec.degree + 4)

    def completed(group: Transported | None, zones: Zones) -> Transported | None:
        if group is None:
            return None
        known = _Solution(scalars, zones, group, levels, is_steady)
        return replace(group, scalars=tuple(map(known.completed, group.scalars)))

    heat, states = (
        completed(coupling.heat, scalars.whole),
        completed(coupling.states, scalars.zones),
    )
    if elasticity := coupling.elasticity:
        known = _Solution(scalars, scalars.zones, elasticity.modes[0].strain, levels, is_steady)
        modes = []
        for mode in elasticity.modes:
            inlets = _exact_inlets(mode.name, scalars, sides, conditions)
            exact = known.conformations[mode.name]
            modes.append(manufactured_mode(mode, exact, known.variables, inlets, is_steady))
        elasticity = replace(elasticity, modes=tuple(modes))
    return replace(coupling, heat=heat, states=states, elasticity=elasticity)


def _exact_inlets(
    name: str, scalars: Scalars, sides: Sides, conditions: Mapping[str, Condition]
) -> dict[str, Ints]:
    """Return the faces, by their key, through which a conformation's exact value enters.

    A side whose own value is "exact" takes it, unless it gives another.
    """
    given = {own.side: own.is_exact for own, _ in scalars.on_faces if own.scalar == name}
    inlets = {}
    for side in sides.sides:
        own = side.key.removeprefix("boundary.")
        value = conditions[own].value if own in conditions else None
        if len(side.faces) and given.get(own, isinstance(value, str) and value == "exact"):
            inlets[f"{side.key}.state.{name}"] = side.faces
    return inlets


class _Solution:
    """The exact flow and scalars, on the mesh of one group of scalars, whose zones are `zones`.

    `levels` gives the mean that the exact pressure loses in each of the fluid's cells.
    """

    def __init__(
        self,
        scalars: Scalars,
        zones: Zones,
        group: Transported,
        levels: Callable[[], Floats],
        is_steady: bool,
    ) -> None:
        self._zones, self._group, self._levels, self._is_steady = zones, group, levels, is_steady
        self._exact = {name: ExactScalar(scalars, name, zones) for name in scalars.names}
        self.conformations = {name: ExactConformation(scalars, name) for name in scalars.modes}
        self._exact_sides = {given.key for given, _ in scalars.on_faces if given.is_exact}

    def completed(self, scalar: Scalar) -> Scalar:
        """Return the scalar with its manufactured source, and with its exact values on sides."""
        given = scalar.diffusivity
        assert isinstance(given, ByCell)
        parts = {label: formulas.in_space() for label, formulas in given.parts.items()}
        source = partial(self._source, scalar, ByCell(given.mesh, given.labels, parts))
        sides = [
            replace(side, data=partial(self._on_side, scalar, side.kind))
            if side.key in self._exact_sides
            else side
            for side in scalar.sides
        ]
        return replace(scalar, manufactured=source, sides=tuple(sides))

    def _source(self, scalar: Scalar, diffusivity: ByCell, points: Floats, cells: Ints) -> Floats:
        exact, velocity = self._exact[scalar.name], VELOCITY_VARIABLES[: points.shape[1]]
        own: tuple[CellFormulas, ...] = scalar.capacity, diffusivity, scalar.source
        formulas = [coefficient(points, cells) for coefficient in own]
        names = [*velocity, *(name for each in formulas for name in each.names)]
        known = self.variables(names + [_HEATING] * scalar.is_heated, points, cells)
        values = {name: rows[0] for name, rows in known.items()}
        (capacity, _), (spread, slopes), (source, _) = (each(values) for each in formulas)
        _, *gradient, laplacian = exact.derivatives(points, cells)

        change = sum(values[name] * part for name, part in zip(velocity, gradient, strict=True))
        if not self._is_steady:
            change += exact.rate(points, cells)
        diffusion = spread[0] * laplacian
        for name, slope in zip(formulas[1].names, slopes[0], strict=True):
            diffusion += slope * (known[name][1:] * gradient).sum(axis=0)
        return np.asarray(capacity[0] * change - diffusion - source[0] - values.get(_HEATING, 0))

    def _on_side(
        self, scalar: Scalar, kind: str, points: Floats, cells: Ints, normals: Floats
    ) -> PointFormulas:
        """Bind the exact value, or the flux that diffuses inwards."""
        exact = self._exact[scalar.name]
        if kind == "value":
            data = exact.values(points, cells)
        else:
            diffusivity = scalar.diffusivity(points, cells)
            known = self.variables(diffusivity.names, points, cells)
            spread = diffusivity({name: rows[0] for name, rows in known.items()})[0][0]
            data = spread * (exact.derivatives(points, cells)[1:-1] * normals.T).sum(axis=0)
        return Bound((), lambda _: (data[None].copy(), np.zeros((1, 0, len(data)))))

    def variables(self, names: Iterable[str], points: Floats, cells: Ints) -> _Variables:
        """Return the named variables. Those of the flow are zero in a solid."""
        known = {name: np.zeros((1 + points.shape[1], len(points))) for name in names}
        for name in known.keys() & self._exact.keys():
            known[name] = self._exact[name].derivatives(points, cells)[:-1]
        for axis, name in enumerate(COORDINATES[: points.shape[1]]):
            if name in known:
                known[name][0], known[name][1 + axis] = points[:, axis], 1
        entries = {entry for mode in self.conformations for entry in entry_names(mode)}
        for mode, exact in self.conformations.items():
            if not known.keys().isdisjoint(entry_names(mode)):
                known |= zip(entry_names(mode), exact.derivatives(points, cells), strict=True)
        if not (of_flow := known.keys() - {*self._exact, *entries, *COORDINATES}):
            return known
        for number, zone in enumerate(self._zones):
            assert zone.exact
            own = np.flatnonzero((self._zones.of_cell[cells] == number) & self._is_fluid[cells])
            feels = "p" in (*of_flow, *zone.fluid.law.inputs)
            levels = self._cell_levels[cells[own]] if feels else np.zeros(len(own))
            for level in set(levels.tolist()):
                part = own[levels == level]
                inside = self._zones.own_side(
                    zone.exact_parts, zone.fluid, points[part], cells[part]
                )
                found = _flow_variables(zone.exact.lowered(level), inside)
                for name in of_flow & found.keys():
                    known[name][:, part] = found[name]
        return known

    @cached_property
    def _is_fluid(self) -> Bools:
        count, part = self._group.mesh.n_cells, self._group.fluid
        return mask(count, part.cells if part else np.arange(count))

    @cached_property
    def _cell_levels(self) -> Floats:
        levels = np.zeros(len(self._is_fluid))
        levels[self._is_fluid] = self._levels()
        return levels


def _flow_variables(fields: ExactFields, points: Floats) -> _Variables:
    """Return the variables of an exact flow, at points (n, dim). A plane has no velocity_z."""
    with np.errstate(all="ignore"):
        flow = with_gradients(fields, points)
        rate = _size(flow["strain"]) * 2**0.5
        stress = _size(np.tensordot(DEVIATORS, flow["stress"], axes=1)) / 2**0.5
        # No diffusivity can name the heating, so its gradient is left at zero.
        heating = np.zeros_like(rate)
        heating[0] = np.einsum("an,an->n", flow["stress"][:, 0], flow["strain"][:, 0])
    found = {"gdot": rate, "edot": rate / 2, "tau": stress, "p": flow["pressure"]}
    found |= {"viscosity": flow["viscosity"], _HEATING: heating}
    found |= dict(zip(VELOCITY_VARIABLES, flow["velocity"], strict=False))
    for name, (i, j), entry in zip(STRAIN_VARIABLES, MANDEL_AXES, flow["strain"], strict=True):
        found[name] = entry if i == j else entry / 2**0.5
    for rows in found.values():  # at a point of rest, a size has no gradient
        rows[1:][~np.isfinite(rows[1:])] = 0
    return found


def _size(vectors: Floats) -> Floats:
    """Return the length of vectors (components, 1 + dim, n), with its gradient."""
    size = np.linalg.norm(vectors[:, 0], axis=0)
    return np.vstack([size, np.einsum("an,amn->mn", vectors[:, 0], vectors[:, 1:]) / size])
