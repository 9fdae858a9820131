"""Inertia, as a term of the momentum equation. In each cell it is

    int rho (du/dt + u . grad u) . v  -  int rho' u . grad (u . v) / 2
        + int over the cell's faces of  a u . v / 2  +  a (u_F - u) . v_down

u and v are the cell's own velocities, rho' is its mean density, and a = rho' u_F . n is the flux of
mass out of it. v_down is the velocity downstream: the face's where a > 0, and else the cell's.

The terms with 1/2 vanish for a smooth flow. They make the convection skew-symmetric under any
quadrature, so its work on the flow itself is only the energy that leaves through the boundary, plus
the loss |a| |u_F - u|^2 / 2 on each face. Momentum is conserved in each cell.

Where fluid enters through an open end, it brings the energy |a| |u_F|^2 / 2, which nothing limits.
The term |a| u_F . v_F / 2 takes that out again. It would disturb a developed flow, so it is turned
on only as the velocity in the cell comes to vary along the end's normal.

Nothing upstream sets the profile of that inflow. Viscosity alone is too weak to hold it on a coarse
cell, so errors would grow in it. Two terms that vanish for the true flow damp them where a < 0:

    |a| (u_F - u) . (v_F - v)  +  |a| S(u) S(v)

S is the stretch: the derivative of the normal velocity along the normal, times the cell's depth. It
is zero on a plane that no fluid moves along, so only such ends get the second term.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.side import OPEN_ENDS
from rheoforge.runtime.flow.inertia.cells import InertialCells
from rheoforge.runtime.flow.inertia.matrix import InertialMatrices
from rheoforge.runtime.flow.matrix import CellMatrices
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.terms import Derivative, Expansion, Iterate, Regularisation
from rheoforge.runtime.native.library import Struct

# The term against backflow is off, and fully on, where the velocity changes by these shares of
# itself across the cell.
_CALM, _ROUGH = 0.1, 0.4
_UPRIGHT = 1e-3  # an end that leans by a smaller angle is square to the axis


class Inertia:
    """The term for a `density` (n,) at the law's points. See `Term`.

    Continuation scales the convection by `share`. `has_mass` tells, for each part of the mesh,
    whether any of it has a density. Unless `is_guarded`, open ends get no term against backflow.
    """

    is_linear = False

    def __init__(
        self,
        nodes: FlowNodes,
        cells: InertialCells,
        data: BoundaryData,
        density: Floats,
        is_in_time: bool,
        is_guarded: bool = True,
    ) -> None:
        self._nodes, self.cells, self.density, self.is_in_time = nodes, cells, density, is_in_time
        space, mesh = nodes.space, nodes.space.mesh
        self.means = cells.operators.cell_means(density)
        self.greatest = float(max(nodes.partition.gather(density.max(initial=0))))
        self.share, self.shift = 1.0, 0.0
        self.past: Floats | None = None
        areas = mesh.face_measures[mesh.cell_faces]
        self._widths = mesh.cell_measures / np.maximum.reduceat(areas, mesh.cell_start[:-1])
        ends = data.faces("traction", *OPEN_ENDS)[: None if is_guarded else 0]
        own = nodes.of_face[ends]
        slots = nodes.slots[own[own >= 0], 0]
        self._slot_ends = np.full(len(nodes.of_slot), -1)
        self._slot_ends[slots] = np.arange(len(slots))
        depths = mesh.cell_measures[nodes.slot_cells[slots]] / areas[slots]
        self._reaches = mesh.face_normals[mesh.cell_faces[slots]] * depths[:, None]
        self._is_level = np.isin(mesh.cell_faces[slots], _level_ends(data)).astype(np.int64)
        self._report = np.empty((mesh.n_cells, 2 * space.spec.dimension + 1))
        self._interiors = nodes.count * nodes.block  # where these begin in a vector
        self._pressures = self._interiors + mesh.n_cells * space.spec.interior
        masses = np.bincount(data.parts[nodes.partition.cells], self.means, data.n_parts)
        self.has_mass = np.asarray(nodes.partition.sum(masses) > 0)

    def set_rate(self, shift: float, past: Floats) -> None:
        """Let du/dt be `shift` times u plus `past`, an own velocity (cells, dim, modes)."""
        self.shift, self.past = shift, np.ascontiguousarray(past)

    def matrices(self, is_general: bool, is_whole: bool) -> CellMatrices:
        """Return the matrices that `add_to_matrix` needs."""
        return InertialMatrices(self._nodes, is_general, self.cells, is_whole)

    def regularise(self, floors: Regularisation) -> None:
        """Do nothing, since the term is finite at rest."""

    def add_forces(self, iterate: Iterate) -> None:
        iterate.inertial, slots = self._forces(self._struct(), iterate.state, None)
        iterate.inertial_totals = self._report[:, :-1].sum(axis=0).reshape(2, -1)
        iterate.residual += iterate.inertial
        iterate.slots += slots

    def forces(self, state: Floats) -> Floats:
        """Return this term's part of the residual."""
        return self._forces(self._struct(), state, None)[0]

    def losses(self, state: Floats) -> Floats:
        """Return the power (cells,) that upwinding and the ends take. The true flow loses none."""
        self.forces(state)
        return self._report[:, -1].copy()

    def work(self, start: Iterate, step: Floats, step_strain: Floats, length: float) -> float:
        nodes, forces = self._nodes, self.forces(start.state + length * step)
        nodes.values(forces)[nodes.halo.repeated] = 0
        end = self._pressures
        return float(nodes.partition.sum(np.einsum("i,i->", forces[:end], step[:end])))

    def add_to_matrix(self, matrices: CellMatrices, at: Expansion) -> Derivative:
        assert isinstance(matrices, InertialMatrices)
        struct, state = self._struct(at.damping), at.state.copy()
        speeds = self.share * np.linalg.norm(self.cells.own_velocity(state), axis=(1, 2))
        widths = self._widths / (self._nodes.space.spec.degree + 1)
        matrices.take(struct, state, self.means * widths * (self.shift * widths + speeds))
        return _LinearInertia(self, struct, state)

    def derivative(self, iterate: Iterate) -> Derivative:
        return _LinearInertia(self, self._struct(), iterate.state)

    def remainder(self, start: Iterate, end: Iterate) -> Floats:
        """Return the change of the forces between two iterates, less its linear part."""
        assert start.inertial is not None and end.inertial is not None
        linear = self._forces(self._struct(), start.state, end.state - start.state)[0]
        return np.asarray(end.inertial - start.inertial - linear)

    def _struct(self, damping: float = 1.0) -> Struct:
        return Struct(
            self.cells.library,
            "rf_inertia",
            cells=self.cells.struct,
            density=self.density,
            mean_density=self.means,
            slot_ends=self._slot_ends,
            reaches=self._reaches,
            is_level=self._is_level,
            calm=_CALM**2,
            rough=_ROUGH**2,
            share=self.share,
            damping=damping,
            shift=self.shift,
            past=self.past,
        )

    def _forces(self, struct: Struct, state: Floats, step: Floats | None) -> tuple[Floats, Floats]:
        """Return the forces, or their derivative along `step`, as a vector and on the slots."""
        nodes, interiors, pressures = self._nodes, self._interiors, self._pressures
        vector, slots = np.zeros(len(state)), np.empty((len(nodes.of_slot), nodes.block))
        outputs = slots, vector[interiors:], vector[pressures:], self._report
        self.cells.each("rf_inertial_forces", struct, state, step, *outputs)
        nodes.confine(nodes.gather(slots, vector))
        return vector, slots


def _level_ends(data: BoundaryData) -> Ints:
    """Return the faces of the open ends that are planes, across which the flow does not fan out."""
    wall, mesh = data.wall, data.mesh
    is_plane = (wall.turns == 0) & ~data.polynomials.is_curved[wall.faces]
    if mesh.axisymmetric:  # any other straight end is a cone
        is_plane &= abs(mesh.face_normals[wall.faces, 1]) < _UPRIGHT
    return np.intersect1d(wall.faces[is_plane], data.faces(*OPEN_ENDS))


class _LinearInertia:
    """The term's `Derivative` at a state."""

    def __init__(self, term: Inertia, struct: Struct, state: Floats) -> None:
        self._term, self._at = term, (struct, state)

    def __call__(self, step: Floats, out: Floats, slots: Floats) -> None:
        vector, on_slots = self._term._forces(*self._at, step)
        out += vector
        slots += on_slots

    def add_transposed(self, rows: Floats, on_slots: Floats, out: Floats, slots: Floats) -> None:
        term = self._term
        weights = rows[term._interiors :], rows[term._pressures :], on_slots
        arguments = *self._at, *weights, slots, out[term._interiors :]
        term.cells.each("rf_inertia_transposed", *arguments, heavy=True)
