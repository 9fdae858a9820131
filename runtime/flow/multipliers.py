"""Linear constraints C u - m / R = c on the face velocities, with the multipliers m as unknowns.

A `flow_rate` side constrains its flux, and the multiplier is its pressure. A free rigid motion is
constrained to zero, and the multiplier is a force that vanishes if the loads balance. R is infinite
for both. A `resistance` side has its own R and c = 0, so m is R times its outflow. Written so, a
large R neither spoils the matrix nor magnifies the rounding of the outflow.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.rigid import Motion
from rheoforge.runtime.flow.matrix import CellMatrices
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.unknowns import Unknowns
from rheoforge.runtime.linear.system import Backend

_LEAST_RESISTANCE = 1e-100  # stands for zero, so that an outlet keeps its multiplier at all times


class Constraints:
    """The matrix C, and the `targets` of its rows. Those of inlets come first, then outlets'.

    C is kept only on the nodes that some row touches. No stress resists a rigid motion, so the
    flow's matrix gets a spring against each, at `pins`.
    """

    def __init__(self, nodes: FlowNodes, data: BoundaryData, motions: list[Motion]) -> None:
        self.motions, self.nodes, self._data = motions, nodes, data
        ends, faces = [*data.inlets, *data.outlets], nodes.faces[: nodes.n_free]
        opened = nodes.of_face[data.faces("flow_rate", "resistance")]
        fields = np.zeros((len(motions), nodes.n_free, nodes.block))
        for field, motion in zip(fields, motions, strict=True):
            own = np.flatnonzero(data.parts_of(faces) == motion.part)
            field[own] = motion.on_faces(data.polynomials, faces[own])
            nodes.confine(field)
        free = fields[np.array([motion.is_free for motion in motions], dtype=bool)]
        self._support = np.arange(nodes.n_free) if len(free) else np.sort(opened[opened >= 0])
        self._counted = ~np.isin(self._support, nodes.halo.repeated)  # by this rank
        rows = self._rows = np.zeros((len(ends) + len(free), len(self._support), nodes.block))
        for row, side in zip(rows, ends, strict=False):
            own, fluxes = nodes.held(side.faces, data.polynomials.fluxes(side.faces))
            row[np.searchsorted(self._support, own)] = fluxes.reshape(-1, nodes.block)
        if len(free):
            rows[len(ends) :] = free * (nodes.shares[: nodes.n_free, None] / data.volume)
        self.targets = np.array([-side.inflow for side in ends] + [0.0] * len(free))
        self.outlets = slice(len(data.inlets), len(ends))
        self._resistances = np.array([side.resistance for side in data.outlets])
        self.conductances = np.zeros(len(rows))  # 1 / R
        self.conductances[self.outlets] = 1 / np.maximum(self._resistances, _LEAST_RESISTANCE)
        # Where inlets are the only openings their flows sum to zero, so the first follows.
        levels = data.inlet_levels.tolist()
        following = [levels.index(level) for level in set(levels) if level >= 0]
        # Where only resistances set a pressure level, the flows through its ends sum to a known
        # value. That sum gives the level, in place of the row of the least resistance.
        self.levels: list[tuple[Bools, Bools]] = []  # the rows and this rank's cells of each
        for level in sorted(set(data.resisted_ends.tolist()) - {-1}):
            is_own = np.pad(data.resisted_ends == level, (0, len(free)))
            following.append(int(np.argmax(self.conductances * is_own)))
            cells = data.resisted_level[data.parts[nodes.partition.cells]] == level
            self.levels.append((is_own, cells))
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

    def outlet_work(self, flow: Floats, step: Floats) -> float:
        """Return the work on the velocities `step` of the pressures that those of `flow` raise."""
        if not len(self._resistances):
            return 0.0
        outflows = self.measure(flow) * self.measure(step)
        return float(self._resistances @ outflows[self.outlets])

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
        total = self.nodes.partition.sum
        for cells, rows, fields, moving, duals in self._drifts(faces):
            shares = total(np.einsum("ancm,ncm->a", duals, own[cells]))
            drift = np.einsum("a,ancm->ncm", shares, fields)
            own[cells] -= drift
            velocity[cells, :, : drift.shape[2]] -= drift
            on_faces[rows] -= (shares @ moving).reshape(len(rows), *on_faces.shape[1:])

    def remove_drift_transposed(
        self, own: Floats, velocity: Floats, faces: Ints, on_faces: Floats
    ) -> None:
        """Apply the transpose of that to weights, in place. No two ranks may list the same face."""
        for cells, rows, fields, moving, duals in self._drifts(faces):
            in_cells = own[cells] + velocity[cells, :, : own.shape[2]]
            works = np.einsum("ancm,ncm->a", fields, in_cells) + moving @ on_faces[rows].ravel()
            own[cells] -= np.einsum("a,ancm->ncm", self.nodes.partition.sum(works), duals)

    def _drifts(self, faces: Ints) -> Iterator[tuple[Ints, Ints, Floats, Floats, Floats]]:
        """Yield the cells, the rows of `faces` and the free motions of each part that has any.

        The motions come as velocities (motions, cells, dim, modes), then as flat rows on those
        faces, and last as the weights that find their shares in the cells' own velocity.
        """
        space, partition, data = self.nodes.space, self.nodes.partition, self._data
        free = [motion for motion in self.motions if motion.is_free]
        for part in sorted({motion.part for motion in free}):
            motions = [motion for motion in free if motion.part == part]
            cells = np.flatnonzero(data.parts[partition.cells] == part)
            rows = np.flatnonzero(data.parts_of(faces) == part)
            fields = np.array([motion.in_cells(space, cells) for motion in motions])
            moving = [motion.on_faces(data.polynomials, faces[rows]).ravel() for motion in motions]
            weighted = fields * space.volumes[cells, None, None]
            inverse = np.linalg.inv(partition.sum(np.einsum("ancm,bncm->ab", weighted, fields)))
            yield cells, rows, fields, np.array(moving), np.tensordot(inverse, weighted, 1)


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

    def keep_for(self, constraints: Constraints) -> None:
        """Serve constraints with the same rows, whose resistances may have changed."""
        if not np.array_equal(constraints.independent, self._constraints.independent):
            self._responses = []
        self._constraints = constraints

    def meet(
        self, velocity: Floats, pressure: Floats, targets: Floats, sinks: Floats, tolerance: float
    ) -> Floats:
        """Correct a solution, in place, so that it meets `targets`; return the multipliers.

        `sinks` are the net flows into the cells that the solution was asked for.
        """
        constraints = self._constraints
        independent, levels = constraints.independent, constraints.levels
        first = len(independent) + len(self._springs)  # the levels' unknowns come last
        if not (size := first + len(levels)):
            return np.zeros(len(targets))
        # The columns of `spread` are the multipliers that each unknown stands for.
        spread, excess = np.zeros((len(targets), size)), np.zeros(size)
        spread[independent, np.arange(len(independent))] = 1
        for column, (rows, cells) in enumerate(levels, first):
            spread[rows, column] = 1
            excess[column] = -constraints.nodes.partition.sum(sinks[cells].sum())
        excess[:first] = self._measure(velocity)
        excess -= targets @ spread
        coupling = spread.T @ (constraints.conductances[:, None] * spread)
        if first:
            coupling[:first, :first] += self._flexibility(len(pressure), tolerance)
        scale = 1 / np.sqrt(np.maximum(abs(np.diag(coupling)), 1e-300))
        springs = np.arange(len(independent), first)
        coupling[springs, springs] -= 1
        sizes = scale * np.linalg.lstsq(scale[:, None] * coupling * scale, scale * excess, 1e-13)[0]
        for amount, (u, p) in zip(sizes, self._responses, strict=False):
            velocity -= amount * u
            pressure -= amount * p
        for amount, (_, cells) in zip(sizes[first:], levels, strict=True):
            pressure[cells] += amount
        return np.asarray(spread @ sizes)

    def _flexibility(self, n_cells: int, tolerance: float) -> Floats:
        """Return how far a unit force along each row or spring moves each."""
        if not self._responses:
            tolerance, rest = min(tolerance, 1e-8 if self._springs else 1e-4), np.zeros(n_cells)
            rows = chain(
                map(self._constraints.row, self._constraints.independent.tolist()), self._springs
            )
            self._responses = [self._backend.solve(row, rest, tolerance) for row in rows]
            self._coupling = np.array([self._measure(u) for u, _ in self._responses]).T
        return self._coupling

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
