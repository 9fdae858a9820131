"""The scalars' own block of the Jacobian, condensed onto the faces and factorised.

It is the operator of `equations.py` with the flow and the coefficients held fixed, plus the
reaction `shift * c - d source / d v`. It only preconditions, so it leaves out how the coefficients
follow the scalars, and takes a source that makes a scalar grow by itself for one that damps it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from rheoforge.arrays import Floats, ranks
from rheoforge.errors import InputError
from rheoforge.runtime.hho.basis import run_kernel
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.unsymmetric.choice import make_solver
from rheoforge.runtime.linear.unsymmetric.system import Singular, value_start
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.transport.blocks import Blocks, transport_library
from rheoforge.runtime.transport.dual import Sweep
from rheoforge.runtime.transport.equations import ScalarTerms, Transport
from rheoforge.runtime.transport.nodes import ScalarNodes


class ScalarMatrix:
    """The matrix on `nodes`, and its `solver`. Both outlive a solve."""

    def __init__(self, nodes: ScalarNodes, linear: str) -> None:
        self.nodes, mesh = nodes, nodes.space.mesh
        pattern = Pattern(nodes.block, nodes.count, mesh.cell_start, nodes.of_slot)
        arguments = mesh.cell_centres, linear, nodes.partition, nodes.halo, nodes.n_scalars
        self._new_solver = partial(make_solver, pattern, *arguments)
        self.solver = self._new_solver()
        self._value_start = value_start(pattern)
        self._values = np.empty(self._value_start[-1])
        own = np.full(mesh.n_cells, nodes.n_scalars * nodes.space.spec.cell_modes)
        faces = nodes.space.face_counts * nodes.block
        self._inverse, self._lower = Blocks.empty(own, own), Blocks.empty(faces, own)
        self._upper = Blocks.empty(own, faces)
        self._entries = (nodes.of_slot[:, None] * nodes.block + np.arange(nodes.block)).ravel()
        operators = nodes.operators
        points = (np.diff(t.column_start) for t in (operators.in_cells, operators.on_slots))
        sizes = (own + faces).max(initial=0), max(counts.max(initial=0) for counts in points)
        self._work = transport_library().call("rf_assembly_work_size", *map(int, sizes))

    def assemble(
        self, transport: Transport, terms: ScalarTerms, mass: Floats, clock: Clock
    ) -> None:
        """Build and factorise the matrix, with `mass` (scalars, points) added to the reaction."""
        self.fill(transport, terms, mass)
        self.factorise(clock)

    def fill(self, transport: Transport, terms: ScalarTerms, mass: Floats) -> None:
        """Build the matrix, as `assemble` does. That is enough for `transposed`."""
        nodes, operators, library = self.nodes, self.nodes.operators, transport_library()
        self._boundary, cells = transport.boundary, operators.point_cells
        inside, on_slots = operators.in_cells.weights, operators.on_slots.weights
        capacity = operators.cell_means(terms.capacity.value)
        damping = transport.damping(terms.carrier)
        on_faces = operators.spread(capacity[:, nodes.slot_cells]) * on_slots
        reaction, transfer = _reaction(transport, terms, mass), _transfer(transport, terms)
        _require_levels(transport, reaction, transfer)
        self.reaction = reaction
        blocks = operators.gradient, operators.slopes, operators.traces, operators.stabilisation
        coefficients = (
            terms.diffusivity.value * inside,
            (capacity[:, cells] * inside)[:, None] * terms.carrier.velocity.value,
            reaction * inside,
            on_faces * terms.outflow.value,
            on_faces * terms.upwinding,
            operators.spread(transfer) * on_slots,
            transport.penalty * operators.cell_means(terms.diffusivity.value),
            transport.advects,
            nodes.space.volumes * (damping.value if damping else 0.0),
            transport.boundary.is_fixed[nodes.of_slot].T.astype(np.int64),
        )
        arguments = (
            *(own.struct for own in (*blocks, operators.in_cells, operators.on_slots)),
            *(nodes.space.mesh.cell_start, nodes.n_scalars),
            *map(np.ascontiguousarray, coefficients),
            *(own.struct for own in (self._inverse, self._lower, self._upper)),
            *(self._value_start, self._values),
        )
        size = nodes.space.mesh.n_cells
        failed = run_kernel(library, "rf_assemble_scalars", size, self._work, arguments, 8)
        places = nodes.partition.gather(failed and nodes.space.describe(failed - 1))
        if place := next(filter(None, places), None):
            raise Singular(f"nothing sets the value of {' or '.join(transport.names)} in {place}")

    def factorise(self, clock: Clock) -> None:
        """Prepare to solve with the matrix that was last built."""
        with clock.phase("linear"):
            self.solver.factorise(self._values)

    def solve(self, right: Floats, tolerance: float, clock: Clock) -> Floats:
        """Return the step that the matrix maps to `right`. It is zero where a value is given."""
        nodes, step = self.nodes, np.empty(self.nodes.size)
        shape = nodes.n_scalars, nodes.space.mesh.n_cells, nodes.space.spec.cell_modes
        own = self._inverse.times(nodes.cell_part(right).reshape(shape).swapaxes(0, 1).ravel())
        faces = nodes.values(step)
        step[: faces.size] = -np.bincount(self._entries, self._lower.times(own), faces.size)
        nodes.halo.add(faces)
        faces += nodes.values(right)
        self._boundary.without_fixed(step)
        with clock.phase("linear"):
            faces[:] = self.solver.solve(faces, tolerance)
        self._boundary.without_fixed(step)
        own -= self._upper.times(step.take(self._entries))
        by_cell = own.reshape(shape[1], shape[0], shape[2])
        nodes.cell_part(step).reshape(shape)[:] = by_cell.swapaxes(0, 1)
        return step

    def transposed(self) -> Callable[[Floats, float], Floats]:
        """Factorise the transpose, and return its `solve`, which takes a tolerance too."""
        nodes, solver = self.nodes, self._new_solver()
        shape = nodes.n_scalars, nodes.space.mesh.n_cells, nodes.space.spec.cell_modes
        cells, within = ranks(np.diff(self._value_start))
        sizes = nodes.space.face_counts[cells] * nodes.block
        mirrored = self._value_start[cells] + within % sizes * sizes + within // sizes
        solver.factorise(self._values[mirrored])

        def solve(right: Floats, tolerance: float) -> Floats:
            own = nodes.cell_part(right).reshape(shape).swapaxes(0, 1).ravel()
            step = np.zeros(nodes.size)
            faces = nodes.values(step)
            lifted = self._upper.transposed_times(own)
            step[: faces.size] = -np.bincount(self._entries, lifted, faces.size)
            nodes.halo.add(faces)
            faces += nodes.values(right)
            self._boundary.without_fixed(step)
            faces[:] = solver.solve(faces, tolerance)
            self._boundary.without_fixed(step)
            own = own - self._lower.transposed_times(step.take(self._entries))
            by_cell = self._inverse.transposed_times(own).reshape(shape[1], shape[0], shape[2])
            nodes.cell_part(step).reshape(shape)[:] = by_cell.swapaxes(0, 1)
            return step

        return solve


def _require_levels(transport: Transport, reaction: Floats, transfer: Floats) -> None:
    """Refuse a scalar to which any constant could be added."""
    nodes = transport.nodes
    is_given = transport.boundary.is_fixed[nodes.space.areas[nodes.faces] > 0].any(axis=0)
    is_set = is_given | reaction.any(axis=(0, 2)) | transfer.any(axis=1)
    for number in np.flatnonzero(nodes.partition.sum(is_set.astype(float)) == 0):
        scalar = transport.group.scalars[number]
        raise InputError(
            f"{scalar.key}: nothing sets the level of {scalar.name} in a steady flow; give it a "
            "value on some side, or follow it in [time]"
        )


def _reaction(transport: Transport, terms: ScalarTerms, mass: Floats) -> Floats:
    """Return minus the derivative (scalars, scalars, points) of each source by each scalar."""
    heating, reaction = terms.carrier.heating, np.empty((len(mass), *mass.shape))
    for scalar, raw in enumerate(terms.state.raw.values()):
        sweep = Sweep([(raw, np.ones(mass.shape[1]))])
        reaction[:, scalar] = -sweep.change(terms.source) - (
            sweep.change(heating) if heating else 0
        )
        if not transport.is_tensor:  # a tensor's entries turn into each other, and that must stay
            reaction[scalar, scalar] = abs(reaction[scalar, scalar])
        reaction[scalar, scalar] += mass[scalar]
    return reaction


def _transfer(transport: Transport, terms: ScalarTerms) -> Floats:
    """Return each slot's mean coefficient of heat transfer, or its like: (scalars, slots)."""
    nodes, space = transport.nodes, transport.nodes.space
    transfer = np.zeros((nodes.n_scalars, len(nodes.of_slot)))
    areas, means = space.areas[space.mesh.cell_faces], nodes.on_faces[:: space.spec.face_modes]
    if not terms.inward:
        return transfer
    for scalar in range(nodes.n_scalars):
        nodes.face_part(ones := np.zeros(nodes.size))[:, scalar, 0] = 1.0
        change = Sweep([(terms.state.unknown, ones)]).change(terms.inward)[scalar, means]
        transfer[scalar] = abs(change) / np.where(areas > 0, areas, 1.0)
    return transfer
