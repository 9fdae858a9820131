"""The cells of the heat's regions, and the jumps in its data along which cells are cut."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.formula.quantity import Quantity
from rheoforge.law import Fluid
from rheoforge.model.binding import Formulas
from rheoforge.model.data import Datum, indicator_values
from rheoforge.model.heat import Heat, given_values, values_by_region
from rheoforge.model.levels import Levels, on_own_side
from rheoforge.model.scalar_sides import Given, with_faces
from rheoforge.model.sides import Sides
from rheoforge.model.zones import Region, Where, Zones
from rheoforge.runtime.flow.boundary.side import Side
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.transport.data import FLOW_VARIABLES

COEFFICIENTS = ("conductivity", "capacity", "source")


@dataclass(frozen=True, eq=False)
class _Border(Datum):
    """A heat region's condition. It is cut as a jump is, and so may overlap a fluid's region."""

    condition: Where | None = None

    @cached_property
    def levels(self) -> Levels:
        assert self.condition
        return self.condition.levels()


class HeatBorders:
    """What the heat adds to the cutting of a mesh. The fluids hold the `scalars`' references."""

    def __init__(
        self,
        heat: Heat,
        fluid: Fluid,
        regions: Mapping[str, Region],
        given: list[Given],
        scalars: Collection[str],
    ) -> None:
        self._heat, self._fluid, self._given, self._scalars = heat, fluid, given, scalars
        self.wheres: dict[str, Where] = {}
        for name, own in heat.regions.items():
            if own.where is not None:
                if name in regions:
                    raise InputError(
                        f"{own.key}.where: fluid.regions.{name} is already a region of this name; "
                        "remove `where` to mean that one, or choose another name"
                    )
                self.wheres[name] = Where.of(own.where, f"{own.key}.where", fluid.parameters)
        self._picked = {*self.wheres, *(n for n, own in regions.items() if own.where is not None)}

    def data(self, zones: Zones, sides: Sides) -> Iterator[Datum]:
        """Yield the regions' conditions, and the coefficients and sides' values that may jump."""
        mesh, inside = zones.mesh, tuple(zones.wheres)
        # With these, the cutting keeps the faces across which a field of the mesh differs.
        fields = {own.key: own for own in given_values(self._heat)}
        for where in self.wheres.values():
            subject, parts = f"{where.indicator.key}: the condition", [where.indicator.value]
            holds, cells = partial(indicator_values, zones, where), np.arange(mesh.n_cells)
            parameters = {**where.parameters, **fields}
            yield _Border(
                subject, parts, parameters, holds, where, cells, None, inside, None, where
            )
        for datum in (*self._in_cells(zones), *self._on_faces(sides)):
            if any(datum.structure):
                yield datum

    def named(self, mesh: Mesh) -> Mesh:
        """Return a cut mesh with a region for each `where`."""
        if not self.wheres:
            return mesh
        rows, cells = mesh.cell_simplex_start[:-1], np.arange(mesh.n_cells)
        inner = Bends(mesh, rows).follow(cells, mesh.points[mesh.cell_simplices[rows]].mean(axis=1))
        regions = dict(mesh.regions)
        for name, where in self.wheres.items():
            points = on_own_side(mesh, where.levels, inner, cells)
            fields = partial(mesh.field_values, cells=cells, points=points)
            regions[name] = np.flatnonzero(where.indicator.at(points, where.parameters, fields))
        return replace(mesh, regions=regions)

    def labels(self, mesh: Mesh) -> Ints:
        """Return each cell's heat region (n_cells,), counted from 1, or 0 outside them all.

        A region with a `where` outranks one of the mesh, and any earlier one with a `where`.
        """
        labels, names = np.zeros(mesh.n_cells, dtype=np.int64), ["", *self._heat.regions]
        for name in sorted(self._heat.regions, key=self._picked.__contains__):
            if name not in mesh.regions:
                hint = did_you_mean(name, mesh.regions)
                raise InputError(
                    f"heat.regions: the mesh has no region {excerpt(name)}, and it has no "
                    f"`where`; {hint}"
                )
            if name not in self._picked and (other := labels[mesh.regions[name]].max(initial=0)):
                raise InputError(
                    f"heat.regions: {excerpt(names[other])} and {excerpt(name)} share cells, "
                    "so only one of them can be set"
                )
            labels[mesh.regions[name]] = names.index(name)
        for name in self._picked.intersection(self._heat.regions):
            if not (labels == names.index(name)).any():
                raise InputError(
                    f"heat.regions.{name}: its condition holds nowhere in the mesh, or only "
                    "within later regions, or in a part too small for the cells to show"
                )
        return labels

    def _in_cells(self, zones: Zones) -> Iterator[Datum]:
        mesh, heat = zones.mesh, self._heat
        for name in COEFFICIENTS:
            homes: dict[Quantity | None, str] = {}
            for value, region in zip(
                values_by_region(heat, name), ["", *heat.regions], strict=True
            ):
                homes.setdefault(value, "" if region in self._picked else region)
            for value, region in homes.items():
                if value is None or isinstance(value.value, float):
                    continue
                within = mesh.regions.get(region, np.arange(mesh.n_cells))
                for number, zone in enumerate([*zones, *zones.unplaced]):
                    cells = within[zones.of_cell[within] == number]
                    parameters = {**self._fluid.parameters, **zone.fluid.parameters}
                    values = partial(self._sampled, mesh, [value], parameters)
                    unplaced = (zone.region,) if zone in zones.unplaced else ()
                    subject, parts = f"{value.key}: the value", [value.value]
                    yield Datum(subject, parts, parameters, values, value, cells, None, unplaced)

    def _on_faces(self, sides: Sides) -> Iterator[Datum]:
        mesh, parameters = sides.mesh, self._fluid.parameters

        def values(given: Given, points: Floats, faces: Ints) -> Floats:
            return self._sampled(mesh, given.values, parameters, points, mesh.face_cells[faces, 0])

        for given, faces in with_faces([own for own in self._given if own.scalar == "T"], sides):
            subject, parts = f"{given.key}: the value", [own.value for own in given.values]
            side = Side(given.key, given.kind, faces)
            yield Datum(subject, parts, parameters, partial(values, given), given, faces, side)

    def _sampled(
        self,
        mesh: Mesh,
        values: Sequence[Quantity],
        parameters: Mapping[str, Quantity],
        points: Floats,
        cells: Ints,
    ) -> Floats:
        """Return values (n, formulas) that jump where the true ones do."""
        formulas = Formulas(values, parameters, self._scalars, (*self._scalars, *FLOW_VARIABLES))
        return formulas.at_reference(mesh, points, cells).T
