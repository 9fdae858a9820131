"""Checking that what is pushed into a closed domain is also drawn out:

    sum over the boundary of  int u . n  =  0

wherever no side lets the fluid choose its own flow.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged, owners
from rheoforge.errors import InputError
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.normals import Wall, smooth_wall
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces

_ROUND_OFF = 1e-11
_TYPED_DIGITS = 2e-6
# An octagon may still stand for a circle.
_COARSEST_DEGREES = 50.0


def balance_inflow(data: BoundaryData) -> list[str]:
    """Correct, in `data`, a mismatch that the discretisation explains, and refuse any other.

    Return a warning for each correction.
    """
    faces, values = data.fixed_faces, data.fixed_values
    normals, areas = data.polynomials.fluxes(faces), data.polynomials.areas[faces]
    fluxes = np.einsum("fcm,fcm->f", values, normals)
    motions = areas * np.linalg.norm(values[:, :, 0], axis=1)
    levels = data.free_level[data.parts_of(faces)]
    inflows = np.array([side.inflow for side in data.inlets])
    count = int(data.free_level.max()) + 2
    excess, passing, motion = (
        np.bincount(levels + 1, on_faces, count) + np.bincount(data.inlet_levels + 1, given, count)
        for on_faces, given in (
            (fluxes, -inflows),
            (abs(fluxes), abs(inflows)),
            (motions, abs(inflows)),
        )
    )
    notes = []
    uneven = np.flatnonzero(abs(excess[1:]) > _ROUND_OFF * motion[1:])
    doubt = np.zeros(len(faces))
    if len(uneven):
        doubt = _quadrature_doubt(data, fluxes) + _facet_doubt(data, fluxes, motions)
    for level in uneven.tolist():
        mismatch, moving = excess[level + 1], motion[level + 1]
        if abs(mismatch) > doubt[levels == level].sum() + _TYPED_DIGITS * moving:
            raise InputError(_refusal(data, fluxes, levels, level, mismatch))
        notes.append(
            f"inflow and outflow differ by {abs(mismatch):.2g}, which rounding, quadrature or "
            f"straight sides explain; the given flow was changed by "
            f"{100 * abs(mismatch) / moving:.2g} % to match"
        )
    # In proportion to each face's flux, so that walls stay tight. If the faces carry next to
    # nothing, the first `flow_rate` side takes it up.
    carried = np.bincount(levels + 1, abs(fluxes), count)
    share = np.divide(excess, carried, out=np.zeros(count), where=carried > 1e-6 * passing)
    share[0] = 0
    change = share[levels + 1] * abs(data.polynomials.normal_means(faces, values))
    values -= change[:, None, None] * normals
    return notes


def _quadrature_doubt(data: BoundaryData, fluxes: Floats) -> Floats:
    """Estimate the quadrature error of each face's flux, from two finer rules."""
    doubt = np.zeros(len(fluxes))
    for count in (2 * data.point_count + 1, 3 * data.point_count + 2):
        finer = []
        for side in data.of_kind("velocity", "axis"):
            own = 1 if side.data is None else count
            rule = data.polynomials.face_points(side.faces, own, own)
            flows = np.einsum("qc,qc->q", data.sample(side, rule), rule.normals)
            finer.append(rule.sum(flows * rule.weights))
        doubt += 3 * abs(np.concatenate([np.zeros(0), *finer]) - fluxes)
    return doubt


def _facet_doubt(data: BoundaryData, fluxes: Floats, motions: Floats) -> Floats:
    """Estimate the flux that flat faces miss: a share of about a^2 / 6, where they turn by a.

    Curved faces miss less by another factor of a^2.
    """
    mesh = data.mesh
    others = boundary_faces(mesh)
    others = others[~np.isin(others, data.fixed_faces, kind="table")]
    faces = np.concatenate([data.fixed_faces, others])
    wall = smooth_wall(mesh, faces, np.zeros(len(faces), dtype=np.int64), _COARSEST_DEGREES)
    doubt = wall.turns[: len(fluxes)] ** 2 * motions / 3
    if mesh.dimension == 3:
        doubt += 1.3 * abs(fluxes) * _rim_shares(mesh, wall)[: len(fluxes)]
    is_curved = data.polynomials.is_curved[data.fixed_faces]
    return np.asarray(doubt * np.where(is_curved, wall.turns.max(initial=0) ** 2, 1.0))


def _rim_shares(mesh: Mesh, wall: Wall) -> Floats:
    """Return the area between each face's edges and their arcs, over the face's own."""
    at_points = np.zeros(len(mesh.points))
    np.maximum.at(at_points, wall.corners, wall.turns[owners(wall.start)])
    ends = wall.corners, Ragged(wall.start, wall.corners).following()
    squares = ((mesh.points[ends[0]] - mesh.points[ends[1]]) ** 2).sum(axis=1)
    slivers = squares * np.minimum(at_points[ends[0]], at_points[ends[1]]) / 12
    return np.asarray(np.add.reduceat(slivers, wall.start[:-1]) / mesh.face_measures[wall.faces])


def _refusal(data: BoundaryData, fluxes: Floats, levels: Ints, level: int, excess: float) -> str:
    sides = data.of_kind("velocity", "axis")
    owner = np.repeat(np.arange(len(sides)), [len(side.faces) for side in sides])
    outflows = np.bincount(owner, fluxes * (levels == level), len(sides))
    listed = [(side.key, flow) for side, flow in zip(sides, outflows, strict=True)]
    inlets = zip(data.inlets, data.inlet_levels, strict=True)
    listed += [(side.key, -side.inflow) for side, own in inlets if own == level]
    flows = ", ".join(
        f"{key} lets {'out' if flow > 0 else 'in'} {abs(flow):.7g}"
        for key, flow in listed
        if abs(flow) > 1e-9 * abs(excess)
    )
    fault = "outflow that nothing supplies" if excess > 0 else "inflow that cannot leave"
    return (
        f"boundary: the conditions give a net {fault}, an imbalance of {abs(excess):.4g} "
        f"({flows}); make them match, or give one side a pressure or a traction"
    )
