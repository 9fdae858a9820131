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
    nodes, whole = equations.nodes, equations.data.mesh
    space, partition = nodes.space, nodes.partition
    state, shapes = iterate.state, Fields.shapes(space.spec, space.mesh)
    own, velocity = np.empty(shapes["own_velocity"]), np.empty(shapes["velocity"])
    space.with_velocities("rf_velocities", nodes.of_slot, nodes.count, state, own, velocity)
    in_cells = {
        "velocity": velocity,
        "own_velocity": own,
        "pressure": pressure[:, None, :],
        "strain": iterate.strain[space.strain_places()[:, 1:]],
        "interior": equations.unknowns.interiors(state),
    }
    faces, outer = space.mesh.cell_faces, boundary_faces(whole)
    walls = np.flatnonzero(whole.face_cells[faces, 1] < 0)
    forces = -slots[walls]
    if equations.loads.body_slots is not None:
        forces += equations.loads.body_slots[walls]
    held, modes = np.flatnonzero(nodes.of_face >= 0), shapes["face_velocity"][1:]
    on_faces = equations.unknowns.faces(state)[nodes.of_face[held]].reshape(-1, *modes)
    equations.constraints.remove_drift(own, velocity, held, on_faces)
    return Fields(
        **{
            name: partition.assemble(partition.cells, array, whole.n_cells)
            for name, array in in_cells.items()
        },
        face_velocity=partition.assemble(held, on_faces, whole.n_faces),
        wall_forces=partition.assemble(
            np.searchsorted(outer, faces[walls]), forces.reshape(-1, *modes), len(outer)
        ),
    )
