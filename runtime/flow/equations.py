"""The discrete equations: their unknowns, their loads and their residual."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.equilibrium import hydrostatic_support, require_equilibrium
from rheoforge.runtime.flow.boundary.friction import Friction
from rheoforge.runtime.flow.boundary.rigid import rigid_motions
from rheoforge.runtime.flow.multipliers import Ties
from rheoforge.runtime.hho.inputs import CellLaws
from rheoforge.runtime.hho.numbering import Numbering
from rheoforge.runtime.linear.vectors import products
from rheoforge.runtime.native.library import Struct


class LawFailure(Exception):
    """The law has no usable value. The message says where."""


@dataclass(frozen=True, eq=False)
class Iterate:
    state: Floats
    strain: Floats
    residual: Floats
    slots: Floats  # the cells' forces on their faces
    dissipation: float
    rate: float  # the root mean square of the shear rate


@dataclass(frozen=True, eq=False)
class Balance:
    """A pressure (n_cells, modes), and the cells' forces on their faces that go with it."""

    pressure: Floats
    slots: Floats


class Equations:
    """A state, a step or a residual is one vector: [nodes | interiors | pressures | multipliers].

    `moments` (n_cells, dim, modes) are the body force's, or None.
    """

    def __init__(
        self, nodes: Numbering, data: BoundaryData, materials: CellLaws, moments: Floats | None
    ) -> None:
        self.nodes, self.data, self.materials = nodes, data, materials
        self.space, self.partition = space, partition = nodes.space, nodes.partition
        spec, mesh = space.spec, space.mesh
        self.n_velocities = nodes.count * spec.block + mesh.n_cells * spec.interior
        self._pressure_end = self.n_velocities + mesh.n_cells * spec.cell_modes
        self.slots = np.empty((len(mesh.cell_faces), spec.block))
        self.stress = np.empty(space.strain_start[-1])  # like `slots`, any kernel may overwrite it
        self._report = np.empty((3, mesh.n_cells))
        self.volume = float(data.polynomials.volumes.sum())
        outline = data.mesh.face_measures[data.mesh.face_cells[:, 1] < 0].sum()
        self.length = float(2 * data.mesh.cell_measures.sum() / outline)  # about half a gap

        shares = (space.volumes / (space.face_counts + 1))[:, None]
        sums = np.bincount(nodes.of_slot, shares[nodes.slot_cells, 0], nodes.count)
        masses = sums.astype(float)[:, None]
        nodes.halo.add(masses[: nodes.n_free])
        parts = masses.repeat(spec.block), shares.repeat(spec.interior)
        self._masses: Floats = np.concatenate(parts) / self.volume

        self.friction = Friction(data.polynomials, data.sides, partition)
        self.is_linear = materials.is_linear and self.friction.is_linear
        self.rubbing = nodes.of_face[self.friction.faces]
        motions = rigid_motions(data, self.friction.dragging)
        self.notes = require_equilibrium(nodes, data, motions, moments)
        self.ties = Ties(nodes, data, motions, masses[: nodes.n_free, 0] / self.volume)
        self.size = self._pressure_end + len(self.ties)
        repeated = (nodes.halo.repeated[:, None] * spec.block + np.arange(spec.block)).ravel()
        self._repeated = repeated
        self._masses[repeated] = 0.0  # another rank counts these
        self._levels = data.free_level[data.parts[partition.cells]] + 1
        self.lifting = np.zeros(self.size)
        fixed, values = nodes.held(data.fixed_faces, data.fixed_values)
        self.faces(self.lifting)[fixed] = values.reshape(len(values), spec.block)
        self.is_pushed = bool(partition.sum(self.lifting.any() or self.ties.targets.any()))
        self.load = np.zeros(self.size)
        self.body_slots: Floats | None = None
        self._add_loads(moments)

    def faces(self, vector: Floats) -> Floats:
        return vector[: self.nodes.count * self.nodes.block].reshape(-1, self.nodes.block)

    def free(self, vector: Floats) -> Floats:
        return self.faces(vector)[: self.nodes.n_free]

    def interiors(self, vector: Floats) -> Floats:
        own = vector[self.nodes.count * self.nodes.block : self.n_velocities]
        return own.reshape(-1, self.space.spec.interior)

    def pressures(self, vector: Floats) -> Floats:
        """In a residual, the rows of the mean divergence and of the tied velocities."""
        return vector[self.n_velocities : self._pressure_end].reshape(
            -1, self.space.spec.cell_modes
        )

    def multipliers(self, vector: Floats) -> Floats:
        return vector[self._pressure_end :]

    def work(self, first: Floats, second: Floats) -> float:
        """The dot product over the velocities. Both may also be cut short at the free nodes."""
        first, second = first.ravel()[: self.n_velocities], second.ravel()[: self.n_velocities]
        total = products(first, [second])[0]
        if len(self._repeated):
            total -= np.einsum("i,i->", first[self._repeated], second[self._repeated])
        return float(self.partition.sum(total))

    def dot(self, first: Floats, second: Floats) -> float:
        cells = np.einsum("cm,cm->", self.pressures(first), self.pressures(second))
        ties = self.multipliers(first) @ self.multipliers(second)
        return float(self.work(first, second) + self.partition.sum(cells) + ties)

    def constraint_work(self, step: Floats, residual: Floats) -> float:
        """That of the mean pressures and the multipliers of `step`, on their own rows."""
        cells = np.einsum("c,c->", self.pressures(step)[:, 0], self.pressures(residual)[:, 0])
        return float(
            self.partition.sum(cells) + self.multipliers(step) @ self.multipliers(residual)
        )

    def mean_pressure(self, vector: Floats) -> float:
        """The root mean square."""
        pressures = self.pressures(vector)
        total = np.einsum("c,cm,cm->", self.space.volumes, pressures, pressures)
        return sqrt(self.partition.sum(total) / self.volume)

    def mean_stress(self, iterate: Iterate) -> float:
        return iterate.dissipation / (self.volume * iterate.rate) if iterate.rate else 0.0

    def mean_products(self, vector: Floats, others: list[Floats]) -> Floats:
        """About the mean over the volume of its velocity's product with that of each other."""
        return np.asarray(
            self.partition.sum(products(vector[: self.n_velocities], others, self._masses))
        )

    def speed(self, vector: Floats) -> float:
        """About the root mean square of the velocity."""
        return sqrt(self.mean_products(vector, [vector])[0])

    def regularise(self, rate: float, frozen: bool = False, pressure: float = 0.0) -> None:
        """The laws see sqrt(gdot^2 + rate^2); if `frozen`, only `rate` and `pressure`."""
        self.floor = rate
        self.materials.struct.set(floor=rate, frozen=frozen, pressure=pressure)
        self.friction.floor, self.friction.frozen = rate * self.length, frozen

    def strain(self, state: Floats) -> Floats:
        strain = np.empty(len(self.stress))
        self.space.each_cell("rf_strain", self.nodes.struct, state, strain)
        return strain

    def rate(self, strain: Floats) -> float:
        own = strain[self.space.strain_places()[:, 1:]]
        total = self.partition.sum(np.einsum("c,cam,cam->", self.space.volumes, own, own))
        return sqrt(2 * total / self.volume)

    def evaluate(self, state: Floats) -> Iterate:
        strain, residual = np.empty(len(self.stress)), np.empty(self.size)
        slots = np.empty_like(self.slots)
        arguments = self.materials.struct, state, strain, self.stress, self._report, slots
        self.require(self.space.each_cell("rf_residual", self.nodes.struct, *arguments, residual))
        _, dissipation, square = map(float, self.partition.sum(self._report.sum(axis=1)))
        self._complete(residual, slots, self.friction.forces(self.rubbed(state)), state)
        residual -= self.load
        return Iterate(state, strain, residual, slots, dissipation, sqrt(square / self.volume))

    def stress_work(self, strain: Floats, step: Floats | None = None, length: float = 0.0) -> float:
        """The work on `step`, or on `strain`, of the stress at `strain + length * step`."""
        kernel = "rf_stress", self.nodes.struct, self.materials.struct
        self.require(self.space.each_cell(*kernel, strain, step, length, self.stress, self._report))
        return float(self.partition.sum(self._report[0].sum()))

    def resistance(self, start: Iterate, step: Floats, step_strain: Floats, length: float) -> float:
        """The work on `step` of the viscous stress and the drag, at `start + length * step`."""
        work = self.stress_work(start.strain, step_strain, length)
        if self.data.of_kind("slip"):
            slide = self.rubbed(step)
            drag = self.friction.forces(self.rubbed(start.state) + length * slide)
            work += self.partition.sum(np.einsum("nb,nb->", drag, slide))
        return float(work)

    def slides_away(self, iterate: Iterate) -> bool:
        """Whether a nearly rigid flow gets more work from the loads than any drag could take up."""
        if self.friction.is_linear:
            return False
        shear, speed = iterate.rate * self.length, self.speed(iterate.state)
        if shear >= 1e-3 * speed or self.is_pushed:
            return False
        slide = self.rubbed(iterate.state)
        viscous = 2 * iterate.dissipation * (shear > 1e-10 * speed)  # else it is only rounding
        drag = self.partition.sum(self.friction.greatest_work(slide))
        return bool(self.work(self.load, iterate.state) > 1.001 * drag + viscous)

    def rubbed(self, vector: Floats) -> Floats:
        return np.asarray(self.faces(vector)[self.rubbing])

    def linear_forces(self, tangent: Struct, strain: Floats, step: Floats) -> tuple[Floats, Floats]:
        """The tangent stored at `strain` times `step`, and the cells' forces on their faces."""
        result, slots = np.empty(self.size), np.empty_like(self.slots)
        arguments = tangent, strain, step, np.empty_like(strain), self.stress, slots, result
        self.space.each_cell("rf_apply", self.nodes.struct, *arguments)
        self._complete(result, slots, self.friction.linear_forces(self.rubbed(step)), step)
        return result, slots

    def _complete(self, result: Floats, slots: Floats, drag: Floats, state: Floats) -> None:
        """Fills the rows of the nodes and the ties."""
        free = self.gather(slots, result)
        free[self.rubbing] += drag
        if len(self.ties):
            free += np.einsum("t,tnb->nb", self.multipliers(state), self.ties.rows)
            self.multipliers(result)[:] = [
                self.work(row, self.free(state)) for row in self.ties.rows
            ]
        self.nodes.confine(free)

    def gather(self, slots: Floats, out: Floats) -> Floats:
        """Sums the cells' shares into the free nodes of `out`, which it returns."""
        free = self.free(out)
        self.faces(out)[self.nodes.n_free :] = 0
        self.nodes.sum_slots(slots, free)
        self.nodes.halo.add(free)
        return free

    def balance(self, state: Floats, residual: Floats, slots: Floats) -> Balance:
        pressure = self.pressures(state).copy()
        # The tied velocities' equations give the pressure's higher modes.
        pressure[:, 1:] += self.pressures(residual)[:, 1:] / self.space.volumes[:, None]
        return Balance(pressure, slots)

    def level(self, state: Floats) -> None:
        """Shifts the pressure to a mean of zero in each basin where its level is free."""
        if (count := int(self.data.free_level.max()) + 2) == 1:
            return
        weights = self.space.volumes * self.pressures(state)[:, 0], self.space.volumes
        total, volume = self.partition.sum(
            np.array([np.bincount(self._levels, w, count) for w in weights])
        )
        means = np.concatenate([[0.0], total[1:] / volume[1:]])
        self.pressures(state)[:, 0] -= means[self._levels]
        self.multipliers(state)[: len(self.data.inlets)] -= means[self.data.inlet_levels + 1]

    def require(self, failed: int) -> None:
        """Raises on every member if a kernel failed in a cell of any."""
        if self.partition.sum(failed >= 0):
            material = self.materials.materials[self.materials.of_cell[failed]]
            message = (
                f"{material.key}: the viscosity is not a positive, finite number in "
                f"{self.space.describe(failed)}"
            )
            raise LawFailure(next(filter(None, self.partition.gather(message * (failed >= 0)))))

    def _add_loads(self, moments: Floats | None) -> None:
        self.weight = 0.0  # the sum of the body force's magnitudes
        self.body_force = np.zeros(self.space.spec.dimension)
        if moments is not None:
            self.body_force = self.partition.sum(moments[:, :, 0].sum(axis=0))
            self.weight = float(self.partition.sum(np.linalg.norm(moments[:, :, 0], axis=1).sum()))
            self.body_slots = np.empty_like(self.slots)
            numbering = self.nodes.of_slot, self.nodes.count
            self.space.with_velocities("rf_load", *numbering, moments, self.body_slots, self.load)
            self.gather(self.body_slots, self.load)
            curved, support = hydrostatic_support(self.nodes, self.data, moments)
            self.faces(self.load)[curved] += support
        loaded, loads = self.nodes.held(self.data.loaded_faces, self.data.loads)
        self.faces(self.load)[loaded] += loads.reshape(len(loads), self.nodes.block)
        self.nodes.confine(self.free(self.load))
        self.multipliers(self.load)[:] = self.ties.targets
