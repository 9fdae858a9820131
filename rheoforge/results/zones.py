"""The inputs of a solution's laws: parameters, kept values of functions, and solved scalars."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.abi import UNKNOWN_INPUTS, CellSpec
from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, located
from rheoforge.formula.evaluation import COORDINATES, Formula
from rheoforge.formula.quantity import Field, Quantity, coordinates, point_text
from rheoforge.kernels.cells import cell_kernels
from rheoforge.law import Fluid
from rheoforge.law.reading import RUN_NAMES
from rheoforge.model.zones import Region, Zone, Zones, as_fluid, fluid_parts
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.model.requests import Solids
    from rheoforge.runtime.transport.fields import ScalarField

InCells = Callable[[Ints, Floats], Floats]  # from cells (n,) and points (n, dim) to values (n,)
Variables = Mapping[str, float | InCells]  # T, the states and t, by name
# The parameter that stands for a scalar. No mesh has this field: only `KeptZones` can evaluate it.
_SOLVED = Field("solved scalar")


@dataclass(frozen=True, eq=False)
class CellFits:
    """One parameter's fit in every cell. A cell whose fluid has no such function holds NaN."""

    basis: Polynomials
    coefficients: Floats  # (n_cells, 1, modes)
    limits: Floats  # (n_cells, 3): the least and greatest values, and 1 for a fit of the logarithm

    @staticmethod
    def shapes(basis: Polynomials) -> dict[str, tuple[int, ...]]:
        """Return the shape of each array."""
        n = basis.mesh.n_cells
        return {"coefficients": (n, 1, basis.spec.reconstruction_modes), "limits": (n, 3)}

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        """Return the values (n,) at `points` (n, dim), each in its own one of `cells` (n,)."""
        values = self.basis.evaluate(self.coefficients, cells, points)[:, 0]
        low, high, is_logarithm = self.limits[cells].T
        with np.errstate(over="ignore"):
            return np.asarray(np.clip(np.where(is_logarithm, np.exp(values), values), low, high))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.basis.spec, self.basis.mesh, self.coefficients, self.limits)


def _unpickled(spec: CellSpec, mesh: Mesh, coefficients: Floats, limits: Floats) -> CellFits:
    return CellFits(Polynomials(cell_kernels(spec), mesh), coefficients, limits)


@dataclass(frozen=True, eq=False, repr=False)
class KeptFunction:
    """A function of points that gives the kept values, in the `cells` that its fluid filled."""

    fits: CellFits
    cells: Ints

    def __call__(self, points: Floats) -> Floats:
        rows, cells = self.fits.basis.mesh.locate(points)
        own, holder = np.isin(cells, self.cells), np.full(len(points), -1)
        holder[rows[own]] = cells[own]
        if (holder < 0).any():
            raise InputError(
                "a solution keeps a function's values only where its fluid was, and not at "
                f"{point_text(points[holder.argmin()])}; use the problem's own fluid"
            )
        return self.fits.in_cells(holder, points)

    def __repr__(self) -> str:
        return "<the kept values of a function>"


class KeptZones(Zones):
    """The zones of a solution, whose kept values need no search for each point's cell.

    `scalars` has the temperature and the states, by the names that formulas give them. If there is
    a `nudge`, it may change the values of each scalar and parameter, given its name and the cells.
    """

    scalars: Mapping[str, InCells] = {}
    nudge: Callable[[str, Ints, Any], Any] | None = None

    def inputs(self, zone: Zone, points: Floats, cells: Ints) -> dict[str, float | Floats]:
        inside = self.own_side(fluid_parts(zone.fluid), zone.fluid, points, cells)
        if zone.fluid.law.conformation:
            return self.parameters(zone, [*zone.fluid.law.parameters, *COORDINATES], inside, cells)
        if self.scalars or self.nudge:
            names = [name for name in zone.fluid.law.inputs if name not in UNKNOWN_INPUTS]
            return self.parameters(zone, names, inside, cells)
        bound = self._bound(zone, cells)
        fluid = zone.fluid.replace(bound) if bound else zone.fluid
        with located(zone.key):
            return fluid.values(inside, self.field_values(inside, cells))

    def parameters(
        self, zone: Zone, names: Sequence[str], points: Floats, cells: Ints
    ) -> dict[str, float | Floats]:
        """Return some of a zone's parameters, scalars or coordinates at points (n, dim) in `cells`.

        A formula with no real value gives NaN, and is not refused: the solve has not seen the
        scalars at these very points, and they may be those of an iterate that diverged.
        """
        given, bound, known = zone.fluid.parameters, self._bound(zone, cells), coordinates(points)
        needed: dict[str, Quantity] = {}
        for name in (name for name in names if name in given):
            needed |= given[name].needs(given) | {name: given[name]}
        for name, quantity in needed.items():
            if quantity.value is _SOLVED:
                known[name] = self.scalars[name](cells, points)
            elif name in bound:
                known[name] = bound[name](points)
            elif isinstance(quantity.value, Formula):
                known[name] = quantity.value.evaluate(known)
            elif isinstance(quantity.value, float):
                known[name] = quantity.value
            else:
                known[name] = quantity.at(points, {}, self.field_values(points, cells))
            if self.nudge:
                key = f"cells:{name}" if quantity.value is _SOLVED else name
                known[name] = self.nudge(key, cells, known[name])
        return {
            name: np.array(known[name], dtype=float) if np.ndim(known[name]) else float(known[name])
            for name in names
        }

    def scalars_in(self, zone: Zone) -> dict[str, InCells]:
        """Return the scalars that a zone's formulas may name."""
        given = zone.fluid.parameters
        return {name: own for name, own in self.scalars.items() if given[name].value is _SOLVED}

    def _bound(self, zone: Zone, cells: Ints) -> dict[str, Callable[[Floats], Floats]]:
        """Return the values that were kept on this mesh, as functions of points in `cells`."""
        return {
            name: partial(quantity.value.fits.in_cells, cells)
            for name, quantity in zone.fluid.parameters.items()
            if isinstance(quantity.value, KeptFunction)
            and quantity.value.fits.basis.mesh is self.mesh
        }


def scalar_values(
    field: ScalarField, cells: Ints, points: Floats, solids: Solids | None = None
) -> Floats:
    """Return a scalar (n,), clipped to its bounds, at `points` (n, dim) in `cells` (n,).

    The cells are those of its own mesh, or if `solids` are given those of the fluid's mesh.
    """
    own = solids.fluid.cells[cells] if solids else cells
    return field.basis.evaluate(field.cells[:, None], own, points)[:, 0].clip(*field.bounds)


def variables_of(
    temperature: ScalarField | None,
    states: Mapping[str, ScalarField],
    time: float | None,
    solids: Solids | None,
) -> Variables:
    """Return what a solve has found of the names that a fluid leaves open."""
    found: dict[str, float | InCells] = {n: partial(scalar_values, f) for n, f in states.items()}
    if temperature:
        found["T"] = partial(scalar_values, temperature, solids=solids)
    return found if time is None else found | {"t": time}


def kept_zones(
    mesh: Mesh, fluid: Fluid, regions: Mapping[str, Region], variables: Variables
) -> KeptZones:
    """Return one zone for each of a solution's fluids, in which the `variables` are parameters."""
    fluids = {name: as_fluid(own.fluid, name) for name, own in regions.items() if own.fluid}
    scalars = {name: own for name, own in variables.items() if callable(own)}
    if variables:
        fluid = _following(fluid, variables)
        fluids = {name: _following(own, variables) for name, own in fluids.items()}
    zones = KeptZones(mesh, fluid, {name: Region(own) for name, own in fluids.items()})
    zones.scalars = scalars
    return zones


def _following(fluid: Fluid, variables: Variables) -> Fluid:
    """Return a fluid with the variables as parameters. Its own outranks another law's state."""
    from rheoforge.law.law import with_states
    from rheoforge.law.states import frozen  # few runs need it

    values = {
        name: _SOLVED if callable(own) else own
        for name, own in variables.items()
        if name in RUN_NAMES or name not in fluid.parameters
    }
    if fluid.law.conformation:  # `frozen` would leave only the solvent
        return Fluid(with_states(fluid.law, {}), {**fluid.parameters, **values}, fluid.fitted_range)
    return frozen(fluid, values)
