"""The arrays A(x) of a flow's state, their linear change A_x s, and its transpose A_x^T w.

The arrays are those of `runtime/flow/fields.py`, with each cell's dissipation. They cover the whole
mesh on every rank, while states, strains and slots are each rank's own.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.adjoint.arrays import OF_FIELDS, Arrays
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.fields import Fields, velocities_of, wall_forces_of, wall_slots
from rheoforge.runtime.flow.tangent import ExactJacobian
from rheoforge.runtime.flow.terms import Iterate

NAMES = (*OF_FIELDS, "dissipation")


class FlowArrays:
    """The arrays' linear maps at `iterate`, where `jacobian` was taken.

    Where a method takes `wanted`, it finds only the arrays that are named there.
    """

    def __init__(self, jacobian: ExactJacobian, iterate: Iterate) -> None:
        self._jacobian, self._equations = jacobian, jacobian.tangent.equations
        self._strain = iterate.strain

    @staticmethod
    def values(
        equations: Equations, iterate: Iterate, wanted: Collection[str] | None = None
    ) -> Arrays:
        """Return an iterate's arrays. The pressure is the state's, with its higher modes."""
        wanted, body = NAMES if wanted is None else wanted, equations.loads.body_slots
        slots = iterate.slots if body is None else iterate.slots - body
        parts = iterate.state, iterate.strain, slots, iterate.cell_dissipation
        return _arrays(equations, wanted, *parts)

    def change(
        self, step: Floats, strain: Floats | None = None, wanted: Collection[str] | None = None
    ) -> tuple[Arrays, Floats, Floats]:
        """Return the changes along a step of the arrays, the residual and the cells' forces.

        `strain` is added to the step's own.
        """
        wanted, viscous = NAMES if wanted is None else wanted, self._equations.viscous
        rows, slots = self._jacobian.apply_in_cells(step, strain)
        whole = dissipation = None
        if "strain" in wanted or "dissipation" in wanted:
            whole = viscous.strain(step) + (0.0 if strain is None else strain)
            if "dissipation" in wanted:
                dissipation = viscous.cell_products(self._dissipation_by_strain, whole)
        return _arrays(self._equations, wanted, step, whole, slots, dissipation), rows, slots

    def of_stress(self, stress: Floats, slots: Floats) -> Arrays:
        """Return the arrays' changes by a stress vector and its `slots`, at a fixed strain."""
        equations, viscous = self._equations, self._equations.viscous
        partition = equations.nodes.partition
        works = viscous.cell_products(stress, viscous.shear_part(self._strain))
        dissipation = partition.assemble(partition.cells, works, equations.data.mesh.n_cells)
        return {"dissipation": dissipation, "wall_forces": wall_forces_of(equations, slots)}

    def pull_back(self, weights: Arrays) -> tuple[Floats, Floats]:
        """Return the transpose of `change` times weights on the arrays, as a vector and slots.

        The vector covers the fixed faces too. The slots are the weights on the cells' forces, which
        the caller passes on to `ExactJacobian.apply_transposed`.
        """
        equations = self._equations
        nodes, cells = equations.nodes, equations.nodes.partition.cells
        space, given = nodes.space, {name for name in NAMES if np.any(weights.get(name, 0))}
        vector = np.zeros(equations.unknowns.size)
        if given & {"velocity", "face_velocity"}:
            self._pull_velocities(weights, vector)
        if "pressure" in given:
            equations.unknowns.pressures(vector)[:] += weights["pressure"][cells, 0]
        if given & {"strain", "dissipation"}:
            stress = np.zeros(len(self._strain))
            if "strain" in given:
                stress[space.strain_places()[:, 1:]] = weights["strain"][cells]
            if "dissipation" in given:
                shares = weights["dissipation"][cells].repeat(np.diff(space.strain_start))
                stress += shares * self._dissipation_by_strain
            vector += equations.viscous.strain_transposed(stress)
        slots = np.zeros((len(nodes.of_slot), nodes.block))
        if "wall_forces" in given:
            walls, rows = wall_slots(equations)
            slots[walls] = -weights["wall_forces"].reshape(-1, nodes.block)[rows]
        return vector, slots

    @cached_property
    def _dissipation_by_strain(self) -> Floats:
        """The gradient of each cell's dissipation by its own strain, as a stress vector."""
        viscous = self._equations.viscous
        by_stress = self._jacobian.viscous.stress(viscous.shear_part(self._strain), True)
        return np.asarray(by_stress + viscous.shear_part(viscous.stress(self._strain)))

    def _pull_velocities(self, weights: Arrays, vector: Floats) -> None:
        """Write into a zero `vector` what the weights on the two velocities give."""
        equations, whole = self._equations, self._equations.data.mesh
        nodes, cells = equations.nodes, equations.nodes.partition.cells
        space, faces = nodes.space, nodes.space.mesh.cell_faces
        shapes = Fields.shapes(space.spec, space.mesh)

        def taken(name: str, rows: Ints) -> Floats:
            if name not in weights:
                return np.zeros((len(rows), *shapes[name][1:]))
            return np.ascontiguousarray(weights[name][rows], float)

        # A face's weight goes to its first cell, so that only one rank counts it.
        first = np.flatnonzero(whole.face_cells[faces, 0] == cells[nodes.slot_cells])
        own, velocity = np.zeros(shapes["own_velocity"]), taken("velocity", cells)
        on_faces = taken("face_velocity", faces[first])
        equations.constraints.remove_drift_transposed(own, velocity, faces[first], on_faces)
        slots = np.zeros((len(faces), nodes.block))
        arguments = nodes.of_slot, nodes.count, own, velocity, slots, vector
        space.with_velocities("rf_velocities_transposed", *arguments)
        equations.unknowns.pressures(vector)[:] = 0
        slots[first] += on_faces.reshape(-1, nodes.block)
        nodes.gather(slots, vector, with_fixed=True)


def _arrays(
    equations: Equations,
    wanted: Collection[str],
    state: Floats,
    strain: Floats | None,
    slots: Floats,
    dissipation: Floats | None,
) -> Arrays:
    """Gather the wanted arrays of a state or a step from all ranks."""
    partition, arrays, in_cells = equations.nodes.partition, {}, {}
    if "velocity" in wanted or "face_velocity" in wanted:
        _, in_cells["velocity"], arrays["face_velocity"] = velocities_of(equations, state)
    if "wall_forces" in wanted:
        arrays["wall_forces"] = wall_forces_of(equations, slots)
    in_cells["pressure"] = equations.unknowns.pressures(state)[:, None, :]
    if "strain" in wanted and strain is not None:
        in_cells["strain"] = strain[equations.nodes.space.strain_places()[:, 1:]]
    if dissipation is not None:
        in_cells["dissipation"] = dissipation
    for name, own in in_cells.items():
        if name in wanted:
            arrays[name] = partition.assemble(partition.cells, own, equations.data.mesh.n_cells)
    return {name: own for name, own in arrays.items() if name in wanted}
