"""What drives the flow: the body force, the tractions, and the given velocities and flow rates."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.unknowns import Unknowns


class Loads:
    """The right-hand side `vector`, and `lifting`: the state that is zero but on fixed faces.

    `moments` (cells, dim, modes) are those of the body force, or None. `targets` are the values
    that the multipliers' constraints ask for.
    """

    def __init__(
        self,
        nodes: FlowNodes,
        unknowns: Unknowns,
        data: BoundaryData,
        moments: Floats | None,
        targets: Floats,
    ) -> None:
        total = nodes.partition.sum
        self.lifting, self.vector = np.zeros(unknowns.size), np.zeros(unknowns.size)
        fixed, values = nodes.held(data.fixed_faces, data.fixed_values)
        unknowns.faces(self.lifting)[fixed] = values.reshape(len(values), nodes.block)
        self.is_pushed = bool(total(self.lifting.any() or targets.any()))  # by a given motion
        self.body_force = np.zeros(nodes.space.spec.dimension)
        self.weight = 0.0  # the sum of the body force's magnitudes
        self.body_slots: Floats | None = None  # its share on each face of each cell
        if moments is not None:
            self.body_force = total(moments[:, :, 0].sum(axis=0))
            self.weight = float(total(np.linalg.norm(moments[:, :, 0], axis=1).sum()))
            self.body_slots = np.empty((len(nodes.of_slot), nodes.block))
            arrays = moments, self.body_slots, self.vector
            nodes.space.with_velocities("rf_load", nodes.of_slot, nodes.count, *arrays)
            nodes.gather(self.body_slots, self.vector)
            curved, support = _hydrostatic_support(nodes, data, moments)
            unknowns.faces(self.vector)[curved] += support
        loaded, loads = nodes.held(data.loaded_faces, data.loads)
        unknowns.faces(self.vector)[loaded] += loads.reshape(len(loads), nodes.block)
        nodes.confine(unknowns.free(self.vector))
        unknowns.multipliers(self.vector)[:] = targets


def _hydrostatic_support(
    nodes: FlowNodes, data: BoundaryData, moments: Floats
) -> tuple[Ints, Floats]:
    """Return the nodes of curved slip walls, and loads on them that keep a heavy fluid at rest.

    The ends of a chord may move through it, so a pressure that varies along the chord does work.
    The wall bears the part of that pressure which the body force explains.
    """
    slipping = data.faces("slip")
    curved = slipping[data.wall.turns[: len(slipping)] > 0]
    faces = curved[nodes.of_face[curved] >= 0]
    own = nodes.of_face[faces]
    mesh, space = data.mesh, nodes.space
    if not len(own):
        return own, np.zeros((0, nodes.block))
    cells = nodes.slot_cells[nodes.slots[own, 0]]
    force = space.evaluate(moments, cells, mesh.face_centres[faces]) / space.volumes[cells, None]
    rule = data.polynomials.face_points(faces, space.spec.degree + 1)
    offsets = rule.points - mesh.face_centres[faces[rule.rows]]
    pressure = np.einsum("qc,qc->q", force[rule.rows], offsets)
    loads = rule.integrate(-pressure[:, None] * mesh.face_normals[faces[rule.rows]])
    return own, loads.reshape(len(own), nodes.block)
