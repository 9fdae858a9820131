"""Linear constraints C u = c on the face velocities, each with a multiplier among the unknowns.

A `flow_rate` side constrains its flux, and the multiplier is its pressure. A free rigid motion is
constrained to zero, and the multiplier is a force that vanishes if the loads balance.
"""

from __future__ import annotations

from itertools import chain

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.rigid import Motion
from rheoforge.runtime.flow.matrix import CellMatrices
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.unknowns import Unknowns
from rheoforge.runtime.linear.system import Backend


class Constraints:
    """The matrix C, and the `targets` of its rows. Those of inlets come first.

    C is kept only on the nodes that some row touches. No stress resists a rigid motion, so the
    flow's matrix gets a spring against each, at `pins`.
    """

    def __init__(self, nodes: FlowNodes, data: BoundaryData, motions: list[Motion]) -> None:
        self.motions, self.nodes, self._data = motions, nodes, data
        faces, inlets = nodes.faces[: nodes.n_free], nodes.of_face[data.faces("flow_rate")]
        fields = np.zeros((len(motions), nodes.n_free, nodes.block))
        for field, motion in zip(fields, motions, strict=True):
            own = np.flatnonzero(data.parts_of(faces) == motion.part)
            field[own] = motion.on_faces(data.polynomials, faces[own])
            nodes.confine(field)
        free = fields[np.array([motion.is_free for motion in motions], dtype=bool)]
        self._support = np.arange(nodes.n_free) if len(free) else np.sort(inlets[inlets >= 0])
        self._counted = ~np.isin(self._support, nodes.halo.repeated)  # by this rank
        rows = self._rows = np.zeros(
            (len(data.inlets) + len(free), len(self._support), nodes.block)
        )
        for row, side in zip(rows, data.inlets, strict=False):
            own, fluxes = nodes.held(side.faces, data.polynomials.fluxes(side.faces))
            row[np.searchsorted(self._support, own)] = fluxes.reshape(-1, nodes.block)
        if len(free):
            rows[len(data.inlets) :] = free * (nodes.shares[: nodes.n_free, None] / data.volume)
        self.targets = np.array([-side.inflow for side in data.inlets] + [0.0] * len(free))
        # Where inlets are the only openings their flows sum to zero, so the first follows.
        levels = data.inlet_levels.tolist()
        following = [levels.index(level) for level in set(levels) if level >= 0]
        self.independent = np.delete(np.arange(len(rows)), following)
        self.pins = _pins(nodes, fields)

    def measure(self, velocities: Floats, power: int = 1) -> Floats:
        """Return C times the free nodes' `velocities`, with C's entries raised to a `power`."""
        own = velocities[self._support] * self._counted[:, None]
        rows = self._rows if power == 1 else self._rows**power
        return np.asarray(self.nodes.partition.sum(np.einsum("tnb,nb->t", rows, own)))

    def add_forces(self, multipliers: Floats, forces: Floats) -> None:
        """Add the transpose of C times `multipliers` to the free nodes' `forces`."""
        forces[self._support] += np.einsum("t,tnb->nb", multipliers, self._rows)

    def row(self, number: int) -> Floats:
        """Return one row of C, on all the free nodes."""
        row = np.zeros((self.nodes.n_free, self.nodes.block))
        row[self._support] = self._rows[number]
        return row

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
        self._constraints, self._work, self._backend = constraints, unknowns.work, backend
        self._springs = [_spring(constraints.nodes, matrices, *pin) for pin in constraints.pins]
        self._responses: list[tuple[Floats, Floats]] = []

    def meet(self, velocity: Floats, pressure: Floats, targets: Floats, tolerance: float) -> Floats:
        """Correct a solution, in place, so that it meets `targets`; return the multipliers."""
        multipliers, independent = np.zeros(len(targets)), self._constraints.independent
        if not (count := len(independent)) + len(self._springs):
            return multipliers
        if not self._responses:
            tolerance, rest = (
                min(tolerance, 1e-8 if self._springs else 1e-4),
                np.zeros(len(pressure)),
            )
            rows = chain(map(self._constraints.row, independent.tolist()), self._springs)
            self._responses = [self._backend.solve(row, rest, tolerance) for row in rows]
            self._coupling = np.array([self._measure(u) for u, _ in self._responses]).T
        scale = 1 / np.sqrt(np.maximum(abs(np.diag(self._coupling)), 1e-300))
        coupling = self._coupling - np.diag(np.arange(len(scale)) >= count)
        excess = self._measure(velocity)
        excess[:count] -= targets[independent]
        sizes = scale * np.linalg.lstsq(scale[:, None] * coupling * scale, scale * excess, 1e-13)[0]
        for size, (u, p) in zip(sizes, self._responses, strict=True):
            velocity -= size * u
            pressure -= size * p
        multipliers[independent] = sizes[:count]
        return multipliers

    def _measure(self, velocity: Floats) -> Floats:
        met = self._constraints.measure(velocity)[self._constraints.independent]
        return np.array([*met, *(self._work(spring, velocity) for spring in self._springs)])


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
