"""A solved flow, which can be sampled anywhere, summarised, drawn and stored."""

from __future__ import annotations

import copy
import logging
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, Ints, starts
from rheoforge.errors import InputError
from rheoforge.law import Fluid
from rheoforge.model.model import Model
from rheoforge.model.points import as_points, find_cells
from rheoforge.model.zones import Region, Zones
from rheoforge.output.store import load as load
from rheoforge.runtime.flow import totals
from rheoforge.runtime.flow.fields import Fields, SolvedFlow
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.native.clock import Clock

log = logging.getLogger("rheoforge")


class Solution:
    """Made by `Problem.solve` and `load`.

    Each field takes points (..., dim) and gives an array of their shape, with the field's own axes
    last. A point on a face or a vertex gets the mean over the cells there.
    """

    def __init__(
        self,
        basis: Polynomials,
        fields: Fields,
        fluid: Fluid,
        regions: Mapping[str, Region],
        floor: float,
        history: list[dict[str, Any]],
        converged: bool,
    ) -> None:
        self.mesh, self.degree = basis.mesh, basis.spec.degree
        self.fluid, self.regions = fluid, regions
        self.history, self.converged = history, converged
        self.warnings: list[str] = []
        self._basis, self._fields, self._floor = basis, fields, floor
        self._zones = Zones(
            self.mesh, fluid, {name: Region(own.fluid) for name, own in regions.items()}
        )
        self._summary: dict[str, Any] = {}
        self._partition: Any = None

    def velocity(self, points: ArrayLike) -> Floats:
        """The reconstructed velocity, of one degree more than the method's."""
        return self._field("velocity", points)

    def pressure(self, points: ArrayLike) -> Floats:
        return self._field("pressure", points)

    def stress(self, points: ArrayLike) -> Floats:
        """The extra stress, always 3 by 3. In axisymmetric flow the last axis is the hoop's."""
        return self._field("stress", points)

    def shear_rate(self, points: ArrayLike) -> Floats:
        return self._field("shear_rate", points)

    def viscosity(self, points: ArrayLike) -> Floats:
        return self._field("viscosity", points)

    def stream_function(self, points: ArrayLike) -> Floats:
        """Of a plane or an axisymmetric flow."""
        from rheoforge.results.stream import stream_function

        return stream_function(self, points)

    def wall_stress(self) -> tuple[Ints, Floats]:
        """The boundary faces, and the fluid's mean shear traction (n, dim) on each."""
        return totals.wall_shear(self._basis, self._fields)

    def face_flow_rates(self) -> Floats:
        """The flow through every face of the mesh, along its normal. They cancel in each cell."""
        return totals.face_flow_rates(self._basis, self._fields)

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return copy.deepcopy(self._summary)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a VTU file for ParaView."""
        from rheoforge.output.vtu import write_vtu

        write_vtu(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Keep the whole solution, for `load`."""
        from rheoforge.output.store import save

        save(self, path)

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """Draw a field, and give the Matplotlib figure. docs/results.md has the options."""
        from rheoforge.output.plot import plot

        return plot(self, *arguments, **options)

    def sample(self, cells: Ints, points: Floats, names: Iterable[str]) -> dict[str, Floats]:
        """The named fields at points (n, dim), each in the cell that is listed for it."""
        names, fields = tuple(names), self._fields
        cells, points = np.asarray(cells, dtype=np.int64), np.asarray(points, dtype=float)
        if points.shape != (len(cells), self.mesh.dimension) or (
            len(cells) and not 0 <= cells.min() <= cells.max() < self.mesh.n_cells
        ):
            raise InputError("expected one cell of the mesh for each point")
        values = {}
        if "velocity" in names:
            values["velocity"] = self._basis.evaluate(fields.velocity, cells, points)
        if {*names} - {"velocity"}:
            both = np.concatenate([fields.pressure, fields.strain], axis=1)
            sampled = self._basis.evaluate(both, cells, points)
            pressure, strain = np.ascontiguousarray(sampled[:, 0]), sampled[:, 1:]
            values["pressure"] = pressure
            values["shear_rate"] = np.sqrt(2 * np.einsum("na,na->n", strain, strain))
            if {"viscosity", "stress"} & {*names}:
                response = self._zones.respond(strain, pressure, self._floor, points, cells)
                values["viscosity"], values["stress"] = response
        return {name: values[name] for name in names}

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution.from_stored, self.to_stored()

    def __repr__(self) -> str:
        state = "Solution" if self.converged else "Unconverged solution"
        return f"<{state} of degree {self.degree} on {self.mesh.n_cells} cells>"

    def to_stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        from rheoforge.output.stored import to_stored

        return to_stored(self)

    @staticmethod
    def from_stored(data: Any, arrays: Mapping[str, Any]) -> Solution:
        from rheoforge.output.stored import from_stored

        return from_stored(data, arrays)

    def _field(self, name: str, points: ArrayLike) -> Floats:
        values = self._at(as_points(self.mesh, points), (name,))[name]
        return values.reshape(np.shape(points)[:-1] + values.shape[1:])

    def _at(self, points: Floats, names: tuple[str, ...]) -> dict[str, Floats]:
        found, cells = find_cells(self.mesh, points)
        values = self.sample(cells, points[found], names)
        if len(found) == len(points):
            return values
        counts = np.bincount(found)
        sums = {name: np.add.reduceat(own, starts(counts)[:-1]) for name, own in values.items()}
        return {name: (own.T / counts).T for name, own in sums.items()}


def solution_of(model: Model, flow: SolvedFlow, warnings: list[str], clock: Clock) -> Solution:
    """Make the solution of a solved flow. `warnings` have been logged already."""
    from rheoforge.results.remarks import law_remarks
    from rheoforge.results.summary import summarise

    with clock.phase("output"), np.errstate(all="ignore"):
        solution = Solution(
            flow.basis,
            flow.fields,
            model.fluid,
            model.regions,
            flow.floor,
            flow.history,
            flow.converged,
        )
        solution._partition, solution.warnings = flow.partition, warnings
        remarks, extras = law_remarks(solution, model.zones, flow.typical_inputs)
        if "regularization" in extras:
            log.info(extras["regularization"])
        for remark in filter(None, [flow.remark, *remarks]):
            warnings.append(remark)
            log.warning(remark)
        solution._summary = summarise(solution, model, flow) | extras
    solution._summary["seconds"] = {"total": sum(clock.seconds.values()), **clock.seconds}
    return solution


def coefficients_of(solution: Solution) -> tuple[Polynomials, Fields]:
    """Return the bases and coefficients from which another solve can start."""
    return solution._basis, solution._fields
