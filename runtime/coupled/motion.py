"""The maps between the flow's unknowns and the points at which it meets its scalars."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, ranks, starts, take_rows
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.transport.data import FluidPart
from rheoforge.runtime.transport.dual import Dual, placed
from rheoforge.runtime.transport.linear import Linear, taking
from rheoforge.runtime.transport.nodes import ScalarNodes
from rheoforge.runtime.transport.operators import CellOperators


class Motion:
    """The flow's velocity and strain rate at the law's points, and the forces that answer them.

    It depends on the numbering of `equations`, and not on their data.
    """

    def __init__(self, equations: Equations, operators: CellOperators) -> None:
        self.nodes, self.operators, self.size = equations.nodes, operators, equations.unknowns.size
        nodes, space, unknowns = self.nodes, operators.space, equations.unknowns
        spec, n_cells, entries = space.spec, space.mesh.n_cells, np.arange(float(self.size))
        self.face_entries: Ints = unknowns.faces(entries).astype(np.int64)

        # A cell's velocity unknowns: its faces', its interior, and the divergence's higher modes.
        start = starts(space.face_counts * spec.block + spec.dimension * spec.cell_modes)
        own = start[1:, None] + np.arange(-spec.dimension * spec.cell_modes, 0)
        self._interior, self._higher = own[:, : spec.interior], own[:, spec.interior :]
        self._on_faces = np.delete(np.arange(start[-1]), own.ravel())
        self._local = np.zeros(start[-1], np.int64)
        self._local[self._on_faces] = self.face_entries[nodes.of_slot].ravel()
        self._local[self._interior] = unknowns.interiors(entries)
        self._pressures = unknowns.pressures(entries)[:, 1:].astype(np.int64)
        places = operators.places + own.shape[1] * np.arange(n_cells)[:, None]
        places = places.reshape(n_cells, spec.dimension, spec.cell_modes).swapaxes(0, 1)
        self._places = places.reshape(spec.dimension, -1)

        # A strain vector holds the pressure and G, the mean divergence, and the face residuals.
        self._fields = space.strain_places().swapaxes(0, 1).reshape(1 + spec.deviators, -1)
        self._divergence = space.strain_start[:-1] + (1 + spec.deviators) * spec.cell_modes
        counts = space.strain_start[1:] - self._divergence - 1
        self._residual_cells, within = ranks(counts)
        self._residuals = self._divergence[self._residual_cells] + 1 + within
        self._first_residuals = starts(counts)[:-1]

    @property
    def velocity(self) -> Linear:
        """The map from a state to the cells' own velocity (dim, n) at the law's points."""
        return self.operators.in_cells.expand @ self.velocity_modes

    @property
    def velocity_modes(self) -> Linear:
        """The map from a state to that velocity's coefficients (dim, cells * modes)."""

        def solenoidal(local: Floats) -> Floats:
            local[self._higher] = 0.0
            return local

        modes = Linear(self._modes, self._modes_transposed)
        return modes @ Linear(solenoidal, solenoidal) @ taking(self._local, self.size)

    def load(self, force: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the moments of a force (dim, n), its load vector, and the load on the slots."""
        nodes, spec = self.nodes, self.nodes.space.spec
        local = self._modes_transposed(moments := self.operators.in_cells.integrate(force))
        vector, slots = np.zeros(self.size), local[self._on_faces].reshape(-1, nodes.block)
        vector[self._local[self._interior]] = local[self._interior]
        vector[self._pressures] = local[self._higher]
        nodes.confine(nodes.gather(slots, vector))
        return moments.reshape(spec.dimension, -1, spec.cell_modes).swapaxes(0, 1), vector, slots

    def load_transposed(self, rows: Floats, slots: Floats) -> Floats:
        """Return the weights on a force, given those on its load's free `rows` and `slots`."""
        local = rows.take(self._local)
        local[self._higher] = rows[self._pressures]
        local[self._on_faces] += slots.ravel()
        return self.operators.in_cells.integrate.transposed(self._modes(local))

    def pressure(self, strain: Dual) -> Dual:
        """Return the pressure (n,) at the law's points, given a strain vector."""
        return strain.take(self._fields[0]).map(self.operators.in_cells.expand)

    def strain_rate(self, strain: Dual) -> Dual:
        """Return G (deviators, n) at the law's points."""
        return strain.take(self._fields[1:]).map(self.operators.in_cells.expand)

    def residual_square(self, strain: Dual) -> Dual:
        """Return what the stabilisation adds to |G|^2 at the law's points."""
        residuals, cells = strain.take(self._residuals), self._residual_cells
        sums = Linear(lambda own: np.add.reduceat(own, self._first_residuals), lambda w: w[cells])
        return (residuals * residuals).map(sums).take(self.operators.point_cells)

    def stress_vector(self, stress: Floats) -> Floats:
        """Return the stress vector of a stress at the law's points.

        `stress` has a row for each deviator, and for a tensor law one more for its trace part.
        """
        table, spec = self.operators.in_cells, self.nodes.space.spec
        vector, moments = np.zeros(self.nodes.space.strain_start[-1]), table.integrate(stress)
        vector[self._fields[1:]] = moments[: spec.deviators]
        if len(stress) > spec.deviators:
            vector[self._fields[0]] = moments[-1]
            means = self._fields[0, :: spec.cell_modes]
            vector[self._divergence], vector[means] = vector[means], 0.0
        return vector

    def stress_vector_transposed(self, weights: Floats) -> Floats:
        """Return the weights (deviators + 1, n) on a stress, given those on its vector."""
        moments = weights[np.roll(self._fields, -1, axis=0)]
        moments[-1, :: self.nodes.space.spec.cell_modes] = weights[self._divergence]
        return self.operators.in_cells.integrate.transposed(moments)

    def stabilise(self, vector: Floats, secant: Floats, strain: Floats) -> None:
        """Put into a stress vector the stabilisation of a strain, given 2 eta at the points."""
        secants = self.operators.in_cells.totals(secant)
        vector[self._residuals] = secants[self._residual_cells] * strain[self._residuals]

    def stabilise_transposed(self, weights: Floats, strain: Floats) -> Floats:
        """Return the weights on 2 eta at the points, given those on the stress vector."""
        products = weights[self._residuals] * strain[self._residuals]
        secants = np.add.reduceat(products, self._first_residuals)
        return self.operators.in_cells.totals.transposed(secants)

    def _modes(self, local: Floats) -> Floats:
        """Return the velocity's coefficients, given each cell's unknowns."""
        dependent = self.operators.dependent.times(local).reshape(self._higher.shape)
        modes = np.concatenate([local[self._interior], dependent], axis=1)
        return np.asarray(modes.take(self._places))

    def _modes_transposed(self, moments: Floats) -> Floats:
        spec = self.nodes.space.spec
        modes = np.empty((len(self._higher), spec.dimension * spec.cell_modes))
        modes.flat[self._places] = moments
        local = self.operators.dependent.transposed_times(modes[:, spec.interior :].ravel())
        local[self._interior] += modes[:, : spec.interior]
        return local


class Overlap:
    """Where the flow's cells and faces lie among those of some scalars, on this rank."""

    def __init__(self, motion: Motion, nodes: ScalarNodes, fluid: FluidPart | None) -> None:
        self._nodes, self._motion, flow, spec = nodes, motion, motion.nodes, nodes.space.spec
        self._faces = np.arange(len(flow.of_face)) if fluid is None else fluid.faces
        self._points: Ints | None = None
        self.is_fluid = np.ones(nodes.space.mesh.n_cells, dtype=bool)
        if fluid is not None:
            cells = np.searchsorted(nodes.partition.cells, fluid.cells[flow.partition.cells])
            self._points = take_rows(nodes.space.point_start, cells)[1]
            self.is_fluid = np.bincount(cells, minlength=len(self.is_fluid)) > 0
        self._slots = np.flatnonzero(self.is_fluid[owners(nodes.space.mesh.cell_start)])
        # For each slot of a fluid cell, the flow's number for its face.
        own_faces = np.zeros(nodes.partition.whole.n_faces, np.int64)
        own_faces[self._faces] = np.arange(len(self._faces))
        self._slot_faces = own_faces[nodes.space.mesh.cell_faces[self._slots]]
        entries = np.full((len(nodes.of_slot), flow.block), motion.size)  # a solid's lie beyond
        entries[self._slots] = motion.face_entries[flow.of_face[self._slot_faces]]
        by_axis = entries.reshape(-1, spec.dimension, spec.face_modes).swapaxes(0, 1)
        self._velocities = by_axis.reshape(spec.dimension, -1)

    @property
    def face_velocity(self) -> Linear:
        """The map from a state to the faces' velocity (dim, n) at the slots' points."""
        padding = Linear(lambda state: np.append(state, 0.0), lambda weights: weights[:-1])
        modes = taking(self._velocities, self._motion.size + 1)
        return self._nodes.operators.on_slots.expand @ modes @ padding

    @property
    def spin(self) -> Linear:
        """The map to the antisymmetric part (dim, dim, n) of the gradient, with no solid."""
        return Linear(self._spin, self._spin_transposed)

    def from_flow(self, values: Dual) -> Dual:
        """Return values at the flow's points at the scalars', with zero in the solids."""
        size = self._nodes.space.point_start[-1]
        return values if self._points is None else placed(values, self._points, size)

    def to_flow(self, values: Dual) -> Dual:
        """Return values at the scalars' points at the flow's."""
        return values if self._points is None else values.take(self._points)

    def slots_of(self, faces: Ints) -> Ints:
        """Return the slots of the flow's boundary `faces`, or -1 where another rank holds one."""
        slots = np.full(len(self._faces), -1)
        slots[self._slot_faces] = self._slots
        return slots[faces]

    def _spin(self, state: Floats) -> Floats:
        nodes, operators = self._nodes, self._nodes.operators
        local = np.empty((len(self._velocities), nodes.local_size))
        local[:, nodes.on_faces] = state.take(self._velocities)
        local[:, nodes.in_cells] = self._motion.velocity_modes(state)
        gradient = operators.gradient.times(local)
        upper = np.triu_indices(len(local), 1)
        turning = operators.in_cells.expand((gradient - gradient.swapaxes(0, 1))[upper] / 2)
        spin = np.zeros((*gradient.shape[:2], turning.shape[1]))
        spin[upper], spin[upper[::-1]] = turning, -turning
        return spin

    def _spin_transposed(self, weights: Floats) -> Floats:
        nodes, operators, motion = self._nodes, self._nodes.operators, self._motion
        gradient = operators.in_cells.expand.transposed((weights - weights.swapaxes(0, 1)) / 2)
        local = operators.gradient.transposed_times(gradient)
        on_faces = taking(self._velocities, motion.size).transposed(local[:, nodes.on_faces])
        return on_faces + motion.velocity_modes.transposed(local[:, nodes.in_cells])
