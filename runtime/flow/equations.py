"""The discrete equations of the flow. For every test velocity v and pressure q,

    int tau(G u) : G v + s(u, v) - int p div v + int_walls beta u . v + m . C v  =  load(v)
                                                                    int q div u  =  0
                                                                       C u - m / R  =  c

G is the reconstructed strain rate and s the stabilisation of Botti, Castanon Quiroz, Di Pietro and
Harnist's Hybrid High-Order scheme. beta is the slip coefficient. The rows of C fix flow rates and
rigid motions, or measure the flow through a resistance R, and m are their multipliers.
A density adds the term of `inertia/term.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.equilibrium import require_equilibrium
from rheoforge.runtime.flow.boundary.rigid import rigid_motions
from rheoforge.runtime.flow.friction import WallFriction
from rheoforge.runtime.flow.loads import Loads
from rheoforge.runtime.flow.multipliers import Constraints
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.potential import BodyForce
from rheoforge.runtime.flow.terms import Derivative, Iterate, Regularisation, Term
from rheoforge.runtime.flow.unknowns import Unknowns
from rheoforge.runtime.flow.viscous import LawFailure, LinearStress, ViscousStress
from rheoforge.runtime.hho.inputs import CellLaws

if TYPE_CHECKING:
    from rheoforge.runtime.flow.inertia.term import Inertia

_AT_REST = 1e-40  # a shear rate that is nothing in any units


class Equations:
    """The sum of the `terms`, with the constraints and the loads.

    `force` is the body force, or None. `notes` are warnings. `has_linear_resistance` tells that
    only inertia may be nonlinear.
    """

    def __init__(
        self,
        nodes: FlowNodes,
        data: BoundaryData,
        laws: CellLaws,
        force: BodyForce | None,
        inertia: Inertia | None = None,
    ) -> None:
        self.nodes, self.data, self.laws, self.force = nodes, data, laws, force
        self.viscous = ViscousStress(nodes, laws, data.volume)
        self.friction = WallFriction(nodes, data)
        self.terms: list[Term] = [self.viscous, self.friction]
        self.has_linear_resistance = all(term.is_linear for term in self.terms)
        self.is_linear, self.inertia = self.has_linear_resistance and not inertia, inertia
        motions = rigid_motions(data, self.friction.dragging)
        if inertia:
            self.terms.insert(1, inertia)  # the friction may feel its forces on the walls
            if inertia.is_in_time:  # mass resists every motion
                motions = [motion for motion in motions if not inertia.has_mass[motion.part]]
        self.constraints = Constraints(nodes, data, motions)
        self.unknowns = Unknowns(nodes, data, len(self.constraints.targets))
        self.loads = Loads(nodes, self.unknowns, data, force, self.constraints.targets)
        self.friction.loads, self.viscous.n_unknowns = self.loads, self.unknowns.size
        self.notes = self.check_equilibrium()
        self.rest_forces, self.rest_stress = self._at_rest()

    def check_equilibrium(self) -> list[str]:
        """Refuse loads that drive a free rigid motion, and return a warning that names any."""
        space, partition, motions = self.nodes.space, self.nodes.partition, self.constraints.motions
        return require_equilibrium(space, partition, self.data, motions, self.loads.moments)

    def regularise(self, floors: Regularisation) -> None:
        """Give every term the floors that keep it finite at rest."""
        self.floors = floors
        for term in self.terms:
            term.regularise(floors)

    def evaluate(self, state: Floats, strain: Floats | None = None) -> Iterate:
        """Return the residual at a state, with the strain and the dissipation there.

        The viscous stress is taken at `strain`, if that is given, and not at the state's own.
        """
        lowered, start = self._lowered(state), self.nodes.space.strain_start
        own = np.empty(start[-1]) if strain is None else strain
        iterate = Iterate(lowered, own, *self._empty_forces())
        if strain is None:
            self.viscous.add_forces(iterate)
        else:
            if lowered is not state:
                iterate.strain = strain.copy()
                iterate.strain[start[:-1]] -= self.unknowns.pressures(state - lowered)[:, 0]
            self.viscous.add_forces_at_strain(iterate)
        for term in self.terms[1:]:
            term.add_forces(iterate)
        self._constrain(lowered, iterate.residual)
        iterate.residual -= self.loads.vector
        if lowered is not state:
            self._raise(iterate, state)
        return iterate

    def _lowered(self, state: Floats) -> Floats:
        """Return a state without the pressure levels that resistances set, if nothing feels them.

        A level exerts no net force, but the rounding of a high one would drive a flow.
        """
        if not self.constraints.levels or self.laws.uses_pressure or self.friction.is_pressed:
            return state
        state = state.copy()
        multipliers = self.unknowns.multipliers(state)
        for rows, cells in self.constraints.levels:
            level = multipliers[np.argmax(self.constraints.conductances * rows)]
            multipliers[rows] -= level
            self.unknowns.pressures(state)[cells, 0] -= level
        return state

    def _raise(self, iterate: Iterate, state: Floats) -> None:
        """Make the iterate of a lowered state into that of `state`."""
        space, unknowns, cells = self.nodes.space, self.unknowns, self.nodes.slot_cells
        rise, iterate.state = state - iterate.state, state
        levels, faces = unknowns.pressures(rise)[:, 0], space.mesh.cell_faces
        iterate.strain[space.strain_places()[:, 0, 0]] += levels
        outward = np.where(space.mesh.face_cells[faces, 0] == cells, 1, -1) * levels[cells]
        iterate.slots -= outward[:, None] * space.fluxes(faces).reshape(iterate.slots.shape)
        flows = self.constraints.conductances * unknowns.multipliers(rise)
        unknowns.multipliers(iterate.residual)[:] -= flows

    def apply(
        self, derivatives: Sequence[Derivative], step: Floats, strain: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the residual's change along `step`, and that of the cells' forces on faces.

        `strain` is added to the step's own. The first of the `derivatives` is the viscous one.
        """
        (result, slots), (viscous, *others) = self._empty_forces(), derivatives
        assert isinstance(viscous, LinearStress)
        viscous(step, result, slots, strain)
        for derivative in others:
            derivative(step, result, slots)
        self._constrain(step, result)
        return result, slots

    def apply_transposed(
        self, derivatives: Sequence[Derivative], rows: Floats, slots: Floats | None = None
    ) -> Floats:
        """Return the transpose of `apply`, for admissible steps, times weights on its results."""
        rows = self.unknowns.admit(rows.copy())
        on_slots = self.nodes.spread(rows, slots)
        result, on_faces = np.zeros(len(rows)), np.zeros(on_slots.shape)
        for derivative in reversed(derivatives):
            derivative.add_transposed(rows, on_slots, result, on_faces)
        self.nodes.gather(on_faces, result)
        self._constrain(rows, result)  # the constraints are symmetric
        return result

    def resistance(self, start: Iterate, step: Floats, step_strain: Floats, length: float) -> float:
        """Return the work on `step` of all the terms but inertia, at `start + length * step`."""
        terms = (term for term in self.terms if term is not self.inertia)
        work = sum(term.work(start, step, step_strain, length) for term in terms)
        return work + self.outlet_work(start.state, step) + length * self.outlet_work(step, step)

    def outlet_work(self, flow: Floats, step: Floats) -> float:
        """Return the work on `step` of the pressures that `flow` raises at the resistances."""
        return self.constraints.outlet_work(self.unknowns.free(flow), self.unknowns.free(step))

    def mean_stress(self, iterate: Iterate) -> float:
        """Return a typical shear stress: the dissipation per volume over the mean shear rate."""
        moving = abs(iterate.dissipation) / (self.data.volume * iterate.rate) if iterate.rate else 0
        return moving + self.rest_stress

    def _at_rest(self) -> tuple[Floats | None, float]:
        """Return the forces of a stress that does not vanish at rest, and its size; or None, 0."""
        if self.laws.has_tensor:
            self.regularise(Regularisation(_AT_REST, _AT_REST))
            with suppress(LawFailure), np.errstate(all="ignore"):
                rest = self.evaluate(np.zeros(self.unknowns.size))
                stress = self.nodes.traction(rest.slots, self.nodes.space.mesh.cell_faces)
                # The kernel nudges the strain off zero, which a yield stress would answer.
                if stress > 1e-3 * _AT_REST * self.laws.viscosity(np.array([_AT_REST]), 0.0)[0]:
                    return rest.residual + self.loads.vector, stress
        return None, 0.0

    def _empty_forces(self) -> tuple[Floats, Floats]:
        return np.empty(self.unknowns.size), np.empty((len(self.nodes.of_slot), self.nodes.block))

    def _constrain(self, state: Floats, result: Floats) -> None:
        """Add the multipliers' forces and rows, and drop the forces that the walls bear."""
        unknowns, free = self.unknowns, self.unknowns.free(result)
        if len(self.constraints.targets):
            self.constraints.add_forces(unknowns.multipliers(state), free)
            unknowns.multipliers(result)[:] = self.constraints.measure(unknowns.free(state))
            unknowns.multipliers(result)[:] -= self.constraints.conductances * unknowns.multipliers(
                state
            )
        self.nodes.confine(free)
