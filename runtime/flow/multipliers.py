"""Linear constraints C u = c on the face velocities, each with a multiplier among the unknowns.

A `flow_rate` side constrains its flux, and the multiplier is its pressure. A free rigid motion is
constrained to zero, and the multiplier is a force that vanishes if the loads balance.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.rigid import Motion
from rheoforge.runtime.flow.matrix import CellMatrices
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.unknowns import Unknowns
from rheoforge.runtime.linear.system import Backend


class Constraints:
    """The rows of C, (n, free nodes, block), and their `targets`. Those of inlets come first.

    No stress resists a rigid motion, so the matrix gets a spring against each, at `pins`.
    """

    def __init__(self, nodes: FlowNodes, data: BoundaryData, motions: list[Motion]) -> None:
        self.motions, self.nodes, self._data = motions, nodes, data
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
                rows.append(field * (nodes.shares[: nodes.n_free, None] / data.volume))
                targets.append(0.0)
        self.rows, self.targets = np.array(rows).reshape(len(rows), *shape), np.array(targets)
        # Where inlets are the only openings their flows sum to zero, so the first follows.
        levels = data.inlet_levels.tolist()
        following = [levels.index(level) for level in set(levels) if level >= 0]
        self.independent = np.delete(np.arange(len(rows)), following)
        self.pins = _pins(nodes, fields)

    def remove_drift(self, own: Floats, velocity: Floats, faces: Ints, on_faces: Floats) -> None:
        """Make a flow orthogonal to the free motions, in place.

        The constraints do so only to second order. The arrays are the cells' own and reconstructed
        velocities, and the velocities of `faces`.
        """
        space, partition, data = self.nodes.space, self.nodes.partition, self._data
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


class Border:
    """The constraints as a border of one condensed matrix, solved by their Schur complement.

    Making it adds the springs s s^T to `matrices`. `meet` takes them off again, by Woodbury's
    formula.
    """

    def __init__(
        self, constraints: Constraints, matrices: CellMatrices, unknowns: Unknowns, backend: Backend
    ) -> None:
        self._independent, self._work, self._backend = (
            constraints.independent,
            unknowns.work,
            backend,
        )
        springs = [_spring(constraints.nodes, matrices, *pin) for pin in constraints.pins]
        self._rows = [*constraints.rows[constraints.independent], *springs]
        self._responses: list[tuple[Floats, Floats]] = []

    def meet(self, velocity: Floats, pressure: Floats, targets: Floats, tolerance: float) -> Floats:
        """Correct a solution, in place, so that it meets `targets`; return the multipliers."""
        multipliers, rows, count = np.zeros(len(targets)), self._rows, len(self._independent)
        if not rows:
            return multipliers
        if not self._responses:
            tolerance = min(tolerance, 1e-8 if len(rows) > count else 1e-4)
            rest = np.zeros(len(pressure))
            self._responses = [self._backend.solve(row, rest, tolerance) for row in rows]
            self._coupling = np.array(
                [[self._work(r, u) for u, _ in self._responses] for r in rows]
            )
        scale = 1 / np.sqrt(np.maximum(abs(np.diag(self._coupling)), 1e-300))
        coupling = self._coupling - np.diag(np.arange(len(scale)) >= count)
        excess = np.array([self._work(row, velocity) for row in rows])
        excess[:count] -= targets[self._independent]
        sizes = scale * np.linalg.lstsq(scale[:, None] * coupling * scale, scale * excess, 1e-13)[0]
        for size, (u, p) in zip(sizes, self._responses, strict=True):
            velocity -= size * u
            pressure -= size * p
        multipliers[self._independent] = sizes[:count]
        return multipliers


def _spring(nodes: FlowNodes, matrices: CellMatrices, node: int, direction: Floats) -> Floats:
    """Add s s^T to the matrix, about as stiff as the fluid at `node`, and return s."""
    spring = np.zeros((nodes.n_free, nodes.block))
    if node >= 0:
        cell, area = nodes.slot_cells[nodes.slots[node, 0]], nodes.space.areas[nodes.faces[node]]
        spring[node] = direction * area * np.sqrt(matrices.weights[cell])
        matrices.add_to_diagonal(np.array([node]), np.outer(spring[node], spring[node]))
    nodes.halo.add(spring)
    return spring


def _pins(nodes: FlowNodes, fields: Floats) -> list[tuple[int, Floats]]:
    """Choose a node and a direction for each motion's spring, by pivoted elimination.

    The node is -1 where another rank holds it.
    """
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
