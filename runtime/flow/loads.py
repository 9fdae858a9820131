"""What drives the flow: the body force, the tractions, and the given velocities and flow rates."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.potential import BodyForce
from rheoforge.runtime.flow.unknowns import Unknowns
from rheoforge.runtime.mesh.mesh import curved_faces
from rheoforge.runtime.mesh.quadrature import box_rule


class Loads:
    """The right-hand side `vector`, and `lifting`: the state that is zero but on fixed faces.

    `force` is the body force, or None. `targets` are the values that the multipliers' constraints
    ask for.
    """

    def __init__(
        self,
        nodes: FlowNodes,
        unknowns: Unknowns,
        data: BoundaryData,
        force: BodyForce | None,
        targets: Floats,
    ) -> None:
        self._nodes, total = nodes, nodes.partition.sum
        self.lifting, self.vector = np.zeros(unknowns.size), np.zeros(unknowns.size)
        fixed, values = nodes.held(data.fixed_faces, data.fixed_values)
        unknowns.faces(self.lifting)[fixed] = values.reshape(len(values), nodes.block)
        # Whether a given motion drives the flow.
        self.is_pushed = bool(total(self.lifting.any() or targets.any()) or data.wall_speed)
        self.body_force = np.zeros(nodes.space.spec.dimension)
        self.moments: Floats | None = None  # of the body force
        self.weight = 0.0  # the sum of the body force's magnitudes
        self.body_slots: Floats | None = None  # its share on each face of each cell
        if force is not None:
            self._weigh(force.moments)
            load = cell_load(nodes, unknowns.size, force.in_cells(), force.slots)
            self.vector, self.body_slots = load
            curved, support = _hydrostatic_support(nodes, data, force)
            unknowns.faces(self.vector)[curved] += support
        loaded, loads = nodes.held(data.loaded_faces, data.loads)
        unknowns.faces(self.vector)[loaded] += loads.reshape(len(loads), nodes.block)
        nodes.confine(unknowns.free(self.vector))
        unknowns.multipliers(self.vector)[:] = targets
        self._own = self.vector, self.body_slots, force

    def set_added(self, vector: Floats, slots: Floats, moments: Floats | None) -> None:
        """Let a further load replace the last. `moments` are those of any body force in it."""
        own_vector, own_slots, force = self._own
        self.vector = own_vector + vector
        self.body_slots = slots if own_slots is None else own_slots + slots
        if moments is not None:
            self._weigh(moments if force is None else force.moments + moments)

    def _weigh(self, moments: Floats) -> None:
        self.moments, total = moments, self._nodes.partition.sum
        self.body_force = total(moments[:, :, 0].sum(axis=0))
        self.weight = float(total(np.linalg.norm(moments[:, :, 0], axis=1).sum()))


def cell_load(
    nodes: FlowNodes, size: int, moments: Floats, on_faces: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the load vector of a force's moments (cells, dim, modes), and its share on the slots.

    `on_faces` (slots, block) is a further load on each face of each cell.
    """
    vector, slots = np.zeros(size), np.empty((len(nodes.of_slot), nodes.block))
    nodes.space.with_velocities("rf_load", nodes.of_slot, nodes.count, moments, slots, vector)
    if on_faces is not None:
        slots += on_faces
    nodes.gather(slots, vector)
    return vector, slots


def _hydrostatic_support(
    nodes: FlowNodes, data: BoundaryData, force: BodyForce
) -> tuple[Ints, Floats]:
    """Return the nodes of curved slip walls, and loads on them that keep a heavy fluid at rest.

    Only the net flow through such a face is zero, so a pressure that varies along it does work.
    The wall bears the part of that pressure which the body force explains: the integral of the
    cell's load from the face's centre, and the psi of `potential.py`.
    """
    mesh, space, slipping = data.mesh, nodes.space, data.faces("slip")
    curved = slipping[(data.wall.turns[: len(slipping)] > 0) | curved_faces(mesh)[slipping]]
    faces = curved[nodes.of_face[curved] >= 0]
    own = nodes.of_face[faces]
    if not len(own):
        return own, np.zeros((0, nodes.block))
    slots, moments = nodes.slots[own, 0], force.in_cells()
    rule = data.polynomials.face_points(faces, data.point_count)
    cells, centres = nodes.slot_cells[slots[rule.rows]], mesh.face_centres[faces[rule.rows]]
    offsets, pressure = rule.points - centres, np.zeros(len(cells))
    for along, weight in box_rule(1, space.spec.degree // 2 + 1):
        values = space.evaluate(moments, cells, centres + along * offsets)
        pressure += weight * np.einsum("qc,qc->q", values, offsets) / space.volumes[cells]
    loads = rule.integrate(-pressure[:, None] * rule.normals).reshape(len(own), nodes.block)
    return own, loads if force.slots is None else loads - force.slots[slots]
