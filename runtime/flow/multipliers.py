"""Linear conditions on the face velocities, each with a multiplier among the unknowns.

A `flow_rate` side ties its flux, and the multiplier is its pressure. A free rigid motion is tied to
zero, and the multiplier is a force that is zero if the loads balance.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.rigid import Motion
from rheoforge.runtime.hho.numbering import Numbering


class Ties:
    """`rows` (n, free nodes, block) times the velocities gives `targets`; inlets come first.

    No stress resists a rigid motion, so the matrix gets a spring against each, at `pins`.
    """

    def __init__(
        self, nodes: Numbering, data: BoundaryData, motions: list[Motion], masses: Floats
    ) -> None:
        self.motions, self._nodes, self._data = motions, nodes, data
        shape = nodes.n_free, nodes.block
        rows, targets = [], []
        for side in data.inlets:
            flux = data.mesh.face_normals[side.faces] * data.polynomials.areas[side.faces, None]
            own, flux = nodes.held(side.faces, flux)
            rows.append(np.zeros(shape))
            rows[-1][own, :: nodes.space.spec.face_modes] = flux
            targets.append(-side.inflow)
        faces = nodes.faces[: nodes.n_free]
        fields = np.zeros((len(motions), *shape))
        for field, motion in zip(fields, motions, strict=True):
            own = np.flatnonzero(data.parts_of(faces) == motion.part)
            field[own] = motion.on_faces(data.polynomials, faces[own])
            nodes.confine(field)
            if motion.is_free:
                rows.append(field * masses[:, None])
                targets.append(0.0)
        self.rows, self.targets = np.array(rows).reshape(len(rows), *shape), np.array(targets)
        # Where inlets are the only openings their flows sum to zero, so the first follows.
        levels = data.inlet_levels.tolist()
        following = [levels.index(level) for level in set(levels) if level >= 0]
        self.independent = np.delete(np.arange(len(rows)), following)
        self.pins = _pins(nodes, fields)

    def __len__(self) -> int:
        return len(self.rows)

    def remove_drift(self, own: Floats, velocity: Floats, faces: Ints, on_faces: Floats) -> None:
        """Makes a flow orthogonal to the free motions, in place; the ties do so only to order two.

        The arrays are the cells' own and reconstructed velocities, and the velocities of `faces`.
        """
        space, partition, data = self._nodes.space, self._nodes.partition, self._data
        free = [motion for motion in self.motions if motion.is_free]
        for part in sorted({motion.part for motion in free}):
            motions = [motion for motion in free if motion.part == part]
            cells = np.flatnonzero(data.parts[partition.cells] == part)
            rows = np.flatnonzero(data.parts_of(faces) == part)
            fields = np.array([motion.in_cells(space, cells) for motion in motions])
            weighted = fields * space.volumes[cells, None, None]
            shares = np.linalg.solve(
                partition.sum(np.einsum("ancm,bncm->ab", weighted, fields)),
                partition.sum(np.einsum("ancm,ncm->a", weighted, own[cells])),
            )
            for share, field, motion in zip(shares, fields, motions, strict=True):
                own[cells] -= share * field
                velocity[cells, :, : field.shape[2]] -= share * field
                drift = share * motion.on_faces(data.polynomials, faces[rows])
                on_faces[rows] -= drift.reshape(len(rows), *on_faces.shape[1:])


def _pins(nodes: Numbering, fields: Floats) -> list[tuple[int, Floats]]:
    """A node and a direction for each motion, by pivoted elimination; -1 if it is not here."""
    left, pins = fields.copy(), []
    for index, field in enumerate(left):
        sizes = np.einsum("nb,nb->n", field, field)
        node = int(np.argmax(sizes)) if len(sizes) else -1
        offers = nodes.partition.gather(
            (sizes.max(initial=0), left[:, node] if len(sizes) else None)
        )
        winner = int(np.argmax([size for size, _ in offers]))
        size, values = offers[winner]
        direction = values[index] / np.sqrt(size)
        shares = values[index + 1 :] @ direction / np.sqrt(size)
        left[index + 1 :] -= shares[:, None, None] * field
        pins.append((node if winner == nodes.partition.rank else -1, direction))
    return pins
