"""A solved flow as plain arrays, which no longer depend on how it was solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rheoforge.abi import CellSpec
from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces
from rheoforge.runtime.parallel.partition import Partition
from rheoforge.runtime.transport.fields import SolvedElasticity, SolvedScalar


@dataclass(frozen=True, eq=False)
class Fields:
    """The coefficients (cells or faces, components, modes) of a flow in the orthonormal bases."""

    velocity: Floats  # reconstructed, of degree k + 1
    own_velocity: Floats  # the cell unknowns, of degree k
    pressure: Floats
    strain: Floats  # G, in the trace-free components of abi.DEVIATORS
    face_velocity: Floats
    wall_forces: Floats  # for each boundary face, the moments of the force that the fluid exerts
    interior: Floats  # the cell unknowns that incompressibility leaves free, for a restart

    @staticmethod
    def shapes(spec: CellSpec, mesh: Mesh) -> dict[str, tuple[int, ...]]:
        """Return the shape of each array on a given mesh."""
        n, dimension = mesh.n_cells, spec.dimension
        return {
            "velocity": (n, dimension, spec.reconstruction_modes),
            "own_velocity": (n, dimension, spec.cell_modes),
            "pressure": (n, 1, spec.cell_modes),
            "strain": (n, spec.deviators, spec.cell_modes),
            "face_velocity": (mesh.n_faces, dimension, spec.face_modes),
            "wall_forces": (len(boundary_faces(mesh)), dimension, spec.face_modes),
            "interior": (n, spec.interior),
        }


@dataclass(frozen=True, eq=False)
class SolvedFlow:
    """All that a solve hands on to the results. Arrays cover the whole mesh, on every rank."""

    basis: Polynomials
    fields: Fields
    partition: Partition
    floor: float  # the law saw sqrt(gdot^2 + floor^2)
    history: list[dict[str, Any]]  # one entry for each linear solve
    converged: bool
    remarks: list[str]  # warnings about the accuracy reached
    tangents: int  # how many were assembled
    linear_solver: str
    krylov_iterations: int  # in all the linear solves; 0 for a factorisation
    face_unknowns: int
    dissipation: float
    body_force: Floats  # (dim,): its integral
    typical_inputs: list[dict[str, float]]  # for each zone, the mean of each input of its law
    free_level: Ints  # for each cell, the number of its free pressure level, or -1 if that is set
    reynolds: float | None = None  # with inertia, which also adds `momentum` to the balance
    momentum: Mapping[str, Floats] = field(default_factory=dict)
    temperature: SolvedScalar | None = None
    states: Mapping[str, SolvedScalar] = field(default_factory=dict)
    elasticity: SolvedElasticity | None = None


def fields_of(equations: Equations, iterate: Iterate, pressure: Floats, slots: Floats) -> Fields:
    """Gather the whole mesh's fields from all ranks. `slots` are the cells' forces on faces."""
    partition, body = equations.nodes.partition, equations.loads.body_slots
    own, velocity, on_faces = velocities_of(equations, iterate.state)
    in_cells = {
        "velocity": velocity,
        "own_velocity": own,
        "pressure": pressure[:, None, :],
        "strain": iterate.strain[equations.nodes.space.strain_places()[:, 1:]],
        "interior": equations.unknowns.interiors(iterate.state),
    }
    return Fields(
        **{
            name: partition.assemble(partition.cells, array, equations.data.mesh.n_cells)
            for name, array in in_cells.items()
        },
        face_velocity=on_faces,
        wall_forces=wall_forces_of(equations, slots, body),
    )


def velocities_of(equations: Equations, state: Floats) -> tuple[Floats, Floats, Floats]:
    """Return this rank's cells' own and reconstructed velocities, and those of all the faces."""
    nodes, space = equations.nodes, equations.nodes.space
    shapes = Fields.shapes(space.spec, space.mesh)
    own, velocity = np.empty(shapes["own_velocity"]), np.empty(shapes["velocity"])
    space.with_velocities("rf_velocities", nodes.of_slot, nodes.count, state, own, velocity)
    held, modes = np.flatnonzero(nodes.of_face >= 0), shapes["face_velocity"][1:]
    on_faces = equations.unknowns.faces(state)[nodes.of_face[held]].reshape(-1, *modes)
    equations.constraints.remove_drift(own, velocity, held, on_faces)
    return own, velocity, nodes.partition.assemble(held, on_faces, equations.data.mesh.n_faces)


def wall_forces_of(equations: Equations, slots: Floats, body: Floats | None = None) -> Floats:
    """Return `Fields.wall_forces`, from the cells' forces and the body force's on the slots."""
    (walls, rows), spec = wall_slots(equations), equations.nodes.space.spec
    forces = -slots[walls] if body is None else body[walls] - slots[walls]
    shape = Fields.shapes(spec, equations.data.mesh)["wall_forces"]
    return equations.nodes.partition.assemble(rows, forces.reshape(-1, *shape[1:]), shape[0])


def wall_slots(equations: Equations) -> tuple[Ints, Ints]:
    """Return this rank's slots on the boundary, and their places among the boundary's faces."""
    faces, whole = equations.nodes.space.mesh.cell_faces, equations.data.mesh
    walls = np.flatnonzero(whole.face_cells[faces, 1] < 0)
    return walls, np.searchsorted(boundary_faces(whole), faces[walls])
