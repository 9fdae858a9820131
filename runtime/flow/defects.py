"""How much dissipation the discretisation may have got wrong, cell by cell. It is the sum of

    the dissipation in the stabilisation, which sees corners and thin gaps;
    int (tau - P tau) . C^-1 (tau - P tau), which sees a law that the polynomials cannot follow;
    the energy of the flow that the unresolved part of the force and the boundary data would drive;
    with inertia, the power that upwinding takes.

P projects onto degree k, and C is the law's tangent. Each is about twice the error of the flow's
energy. For a law of index n, the dissipation errs (1 + n) / 2 times as much where the motion is
given, and 1 / n times that where a load drives the flow.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.abi import DEFAULT_GAMMA
from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.side import LOADED, Side
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.flow.floor import typical_pressure
from rheoforge.runtime.flow.gap import (
    LiveInputs,
    doubtful_cells,
    fastest_rates,
    law_gaps,
    plug_edges,
)
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.hho.basis import FacePoints
from rheoforge.runtime.mesh.mesh import boundary_faces

_FLATTEST = 0.1  # the least index that counts, since a yield stress has none
_YIELDING = 0.14  # a cell of a lower index is near a yield stress
# The weights of the terms, as measured on flows with known answers.
_OF_SIMPLICES, _OF_VELOCITY, _OF_FORCE = 1.5, 0.12, 0.5
# A flow is rigid if it deforms by less than this share of its speed, and at rest if its stress is
# less than this share of its pressure. What it then dissipates is rounding.
_ROUNDING = 1e-10
_LEAST_GIVE = 1e-4  # the deformation, as a share of the speed, below which errors do not matter


@dataclass(frozen=True, eq=False)
class Defects:
    """The defects of a flow, or of an adjoint flow. Arrays cover the whole mesh's cells."""

    energy: Floats  # the sum above
    work: Floats  # each cell's dissipation


@dataclass(frozen=True, eq=False)
class FlowDefects(Defects):
    """A flow's defects, with what turns them into errors."""

    hidden: Floats  # the part of `energy` that only a finer rule has found
    is_yielding: Bools  # at the edge of a plug, or barely above a yield stress
    secants: Floats  # each cell's mean of twice the viscosity
    forces: Floats  # (n_cells, dim): each cell's mean body force
    index: float  # d ln stress / d ln rate, in a mean that is weighted by the dissipation
    leverage: float  # 1 where the motion is given, and 1 / index where a load drives the flow
    loaded: float  # the share of the power that loads supply, and not a given motion
    power: float  # the dissipation, with that of the walls' friction
    is_rigid: bool  # or at rest, so that it has no dissipation to get wrong


def flow_defects(
    equations: Equations, iterate: Iterate, fields: Fields, live: LiveInputs | None = None
) -> FlowDefects:
    """Return the defects of the solved flow `iterate`, whose coefficients are `fields`."""
    data = equations.data
    report, stress = equations.viscous.defects(iterate.strain, None, _FLATTEST)
    work, stabilised, missed, stiffness, secants = _gathered(equations, report)
    secants /= data.polynomials.volumes
    index = max(float(stiffness.sum() / ((work - stabilised).sum() or 1.0)), _FLATTEST)
    zones = _gathered(equations, equations.laws.of_cell[None].astype(float))[0]
    rates = np.geomspace(1e-6, 10, 50) * (iterate.rate or 1.0)
    can_yield = equations.laws.least_index(rates, typical_pressure(equations)) < _YIELDING
    at_edge = plug_edges(data.mesh, secants, zones) & can_yield
    is_yielding = at_edge | (stiffness < _YIELDING * (work - stabilised))
    hidden = _look_again(equations, iterate, stress, report, at_edge, index, live)
    energy = _weighted(equations, stabilised, missed) + hidden
    unresolved, forces = _force_defects(equations, fields, secants)
    energy += unresolved
    if equations.inertia:
        energy += _gathered(equations, equations.inertia.losses(iterate.state)[None])[0]
    for side in data.of_kind("velocity", "slip", *LOADED):
        if side.data is not None:
            behind = data.mesh.face_cells[side.faces, 0]
            np.add.at(energy, behind, _side_defects(equations, side, fields, secants[behind]))
    power, is_rigid = _power(equations, iterate)
    loaded = min(abs(equations.unknowns.work(equations.loads.vector, iterate.state)), power)
    loaded /= power or 1.0
    leverage = 1 + loaded * (1 / index - 1)
    in_cells = energy, work, np.maximum(hidden, 0), is_yielding, secants, forces
    return FlowDefects(*in_cells, index, leverage, loaded, power, is_rigid)


def _power(equations: Equations, iterate: Iterate) -> tuple[float, bool]:
    """Return the power against which errors count, and whether the flow is rigid or at rest."""
    unknowns, dissipation = equations.unknowns, abs(iterate.dissipation)
    drag = abs(equations.friction.work(iterate, iterate.state, iterate.strain, 0.0))
    give = iterate.rate * equations.data.length / (unknowns.norm(iterate.state) or np.inf)
    stress, pressure = equations.mean_stress(iterate), unknowns.rms_pressure(iterate.state)
    is_rigid = give <= _ROUNDING or stress <= _ROUNDING * pressure
    if not (drag or is_rigid):  # a flow that glides freely may deform only by its mesh's digits
        dissipation *= max(_LEAST_GIVE / give, 1.0) ** 2
    return dissipation + drag, is_rigid


def adjoint_defects(equations: Equations, iterate: Iterate, adjoint: Floats) -> Defects:
    """Return the defects of the state `adjoint`, under the tangent at `iterate`."""
    strain = equations.viscous.strain(adjoint)
    report = equations.viscous.defects(iterate.strain, strain, _FLATTEST)[0]
    work, stabilised, missed, *_ = _gathered(equations, report)
    return Defects(_weighted(equations, stabilised, missed), work)


def _gathered(equations: Equations, rows: Floats) -> Floats:
    """Return the sizes of the whole mesh's values, given rows over this rank's cells."""
    partition = equations.nodes.partition
    return abs(partition.assemble(partition.cells, rows.T, partition.whole.n_cells).T.copy())


def _weighted(equations: Equations, stabilised: Floats, missed: Floats) -> Floats:
    """Return each cell's defect, from what its stabilisation dissipates and its stress misses.

    A stabilisation dissipates less than that error if it is too stiff, and also if it is too soft.
    The same weight is the softer the higher the degree, and softer on simplices. Their rule
    also has the fewest points, and sees only a part of what the stress misses.
    """
    mesh, space = equations.data.mesh, equations.nodes.space
    stiffness = space.gamma / DEFAULT_GAMMA["coupled"]
    is_simplex = np.diff(mesh.cell_start) <= mesh.dimension + 1
    softness = (space.spec.degree + 1) / 3 * np.where(is_simplex, 2.0, 1.0) / np.sqrt(stiffness)
    stabilised = stabilised * np.maximum(softness.clip(1.0, 4.0), np.sqrt(stiffness))
    return np.asarray(stabilised + missed * np.where(is_simplex, _OF_SIMPLICES, 1.0))


def _look_again(
    equations: Equations,
    iterate: Iterate,
    stress: Floats,
    report: Floats,
    at_edge: Bools,
    index: float,
    live: LiveInputs | None,
) -> Floats:
    """Return what a finer rule adds to each cell's defect of the law. It may be negative."""
    space, partition = equations.nodes.space, equations.nodes.partition
    places, added = space.strain_places(), np.zeros(space.mesh.n_cells)
    own = iterate.strain[places]
    rates = _gathered(equations, np.sqrt(2 * np.einsum("nam,nam->n", own[:, 1:], own[:, 1:]))[None])
    if len(cells := doubtful_cells(equations, own[:, 1:], at_edge)):
        _, stabilised, missed, _, integrals = report
        fields = np.concatenate([own, stress[places[:, 1:]] / space.volumes[:, None, None]], axis=1)
        # The coupled stabilisation adds the face residuals to the rate that the law sees.
        squares = 2 * stabilised / integrals * (space.spec.stabilization == "coupled")
        floors = np.sqrt(squares + equations.floors.rate**2)
        fastest = fastest_rates(partition.whole, rates[0])[partition.cells]
        gaps, errors = law_gaps(equations, cells, fields, floors, fastest, live)
        added[cells] = np.maximum(gaps / 2, errors * 2 * index / (1 + index)) - missed[cells]
    return partition.assemble(partition.cells, added, len(at_edge))


def _force_defects(equations: Equations, fields: Fields, secants: Floats) -> tuple[Floats, Floats]:
    """Return each cell's defect of the body force, and its mean force (n_cells, dim)."""
    force, partition, data = equations.force, equations.nodes.partition, equations.data
    cells, rows = partition.cells, np.zeros((len(partition.cells), 1 + data.mesh.dimension))
    if force is not None:
        rows[:, 0] = _reaches(data, cells) ** 2 * force.unresolved / secants[cells]
        rows[:, 0] += 2 * abs(np.einsum("ncm,ncm->n", force.doubt, fields.own_velocity[cells]))
        highest = fields.velocity[cells, :, force.moments.shape[2] :]
        beyond = np.einsum("n,ncm,ncm->n", equations.nodes.space.volumes, highest, highest)
        rows[:, 0] += _OF_FORCE * np.sqrt(force.unresolved * beyond)
        rows[:, 1:] = force.moments[:, :, 0] / equations.nodes.space.volumes[:, None]
    whole = partition.assemble(cells, rows, data.mesh.n_cells)
    return whole[:, 0], whole[:, 1:]


def _reaches(data: BoundaryData, cells: Ints) -> Floats:
    """Return the length over which a wave that is too short for each cell's polynomials turns."""
    mesh = data.mesh
    outlines = np.add.reduceat(mesh.face_measures[mesh.cell_faces], mesh.cell_start[:-1])[cells]
    widths = 2 * mesh.dimension * mesh.cell_measures[cells] / outlines
    return np.asarray(widths / (np.pi * (data.polynomials.spec.degree + 1)))


def _side_defects(equations: Equations, side: Side, fields: Fields, secants: Floats) -> Floats:
    """Return the defect of a side's data on each face. `secants` are those of the cells behind.

    A finer rule shows what the face's polynomials miss, and what the solver's own rule got wrong.
    """
    data, faces = equations.data, side.faces
    basis = data.polynomials
    own_count = basis.spec.degree + 2 if side.kind == "slip" else data.point_count
    own = basis.face_points(faces, own_count)
    finer = basis.face_points(faces, own_count + 3, basis.curved_count + 3)
    values = _side_values(equations, side, finer, fields)
    projected = own.project(_side_values(equations, side, own, fields))
    missed = values - finer.evaluate(projected)
    squares = finer.sum(finer.weights * np.einsum("qc,qc->q", missed, missed))
    mistaken, stiffness = (
        finer.project(missed),
        secants / _reaches(data, data.mesh.face_cells[faces, 0]),
    )
    if side.kind == "velocity":
        partner = fields.wall_forces[np.searchsorted(boundary_faces(data.mesh), faces)]
        energy = _OF_VELOCITY * squares * stiffness
    else:
        partner, energy = (
            fields.face_velocity[faces] * basis.areas[faces, None, None],
            squares / stiffness,
        )
    return np.asarray(energy + 2 * abs(np.einsum("fcm,fcm->f", mistaken, partner)))


def _side_values(equations: Equations, side: Side, rule: FacePoints, fields: Fields) -> Floats:
    """Return a side's velocity or traction at the points of a rule.

    On a curved face the pressure's push turns with the normal, which the method follows exactly. So
    a pressure counts by how it differs from its mean on the face.
    """
    data = equations.data
    if side.kind == "slip":
        assert side.data is not None
        slip = rule.evaluate(fields.face_velocity[rule.items])
        if side.wall_velocity is not None:
            slip -= side.wall_velocity(*data.places(rule))
        speed = np.hypot(np.linalg.norm(slip, axis=1), equations.floors.speed)
        drag = side.data(*data.places(rule))
        if side.is_pressed:
            forces = fields.wall_forces[np.searchsorted(boundary_faces(data.mesh), rule.items)]
            traction = rule.evaluate(forces / rule.measures[:, None, None])
            drag = drag.given({"p": np.einsum("qc,qc->q", traction, rule.normals)})
        return np.asarray(np.nan_to_num(drag(speed)[0])[:, None] * slip)
    values = data.sample(side, rule)
    if side.kind != "velocity":
        level = fields.pressure[data.mesh.face_cells[rule.items[rule.rows], 0], :, 0]
        values = values + level * rule.normals
    return values
