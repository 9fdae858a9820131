"""Finding the rigid motions, u = a + W (x - c) with W skew, that the boundaries leave free.

No stress resists such a motion, so each makes the matrix singular.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.hho.basis import Polynomials

# A motion is free if it crosses the walls by less than this share of its speed.
_CROSSING = 1e-4
# On a curved wall the normals are only estimated, to a share of the angle between faces.
_CROSSING_PER_TURN = 0.02
# Single places may exceed those limits by this factor.
_OUTLIER = 15.0


@dataclass(frozen=True, eq=False)
class Motion:
    """A rigid motion of one part, with the velocity `shift + spin @ (x - centre)`."""

    name: str
    part: int
    centre: Floats
    shift: Floats
    spin: Floats
    is_free: bool  # false if a `flow_rate` side sets it, though no stress resists it

    def at(self, points: Floats) -> Floats:
        """Return the velocity at points (n, dim)."""
        return np.asarray(self.shift + (points - self.centre) @ self.spin.T)

    def on_faces(self, polynomials: Polynomials, faces: Ints) -> Floats:
        """Return the motion as the unknowns (n, block) of faces."""
        rule = polynomials.face_points(faces, polynomials.spec.degree + 1)
        return rule.project(self.at(rule.points)).reshape(len(faces), polynomials.spec.block)

    def in_cells(self, polynomials: Polynomials, cells: Ints) -> Floats:
        """Return the motion as the coefficients (n, dim, modes) of cells."""
        spec = polynomials.spec
        if not len(cells):
            return np.zeros((0, spec.dimension, spec.cell_modes))
        return polynomials.project(lambda points, _: self.at(points), spec.degree + 1, cells)


def rigid_motions(data: BoundaryData, dragging: Ints) -> list[Motion]:
    """List the motions that nothing resists. `dragging` are the faces on which friction acts."""
    holding = data.parts_of(np.concatenate([data.faces("velocity"), dragging]))
    loose = np.flatnonzero(np.bincount(holding, minlength=data.n_parts) == 0)
    return [motion for part in loose for motion in _motions_of(data, int(part))]


def _motions_of(data: BoundaryData, part: int) -> list[Motion]:
    mesh = data.mesh
    inside = data.parts == part
    centre = np.average(mesh.cell_centres[inside], axis=0, weights=mesh.cell_measures[inside])
    outline = mesh.face_centres[inside[mesh.face_cells[:, 0]]] - centre
    generators = _generators(mesh.dimension, mesh.axisymmetric, float(abs(outline).max()))

    def velocities(points: Floats) -> Floats:
        offsets = np.column_stack([np.ones(len(points)), points - centre])
        return np.asarray(np.einsum("gcj,nj->ncg", generators, offsets))

    rows, points, normals, allowed = _wall_samples(data, part)
    moving = velocities(points)
    crossing = normals[:, :, None] * np.einsum("nc,ncg->ng", normals, moving)[:, None, :]
    slips = (rows < len(data.faces("slip")))[:, None, None]
    pairs = data.periodic[data.parts_of(data.periodic[:, 0]) == part]
    here, there = (velocities(mesh.face_centres[side]) for side in pairs.T)
    faults = [np.where(slips, crossing, moving - crossing) / allowed, (here - there) / _CROSSING]
    faults = [fault.reshape(-1, len(generators)) for fault in faults]
    if mesh.dimension == 2:
        faults.append(_leaks(data, part, velocities))
    free = _harmless(np.concatenate(faults))

    ends = [*data.inlets, *(side for side in data.outlets if side.resistance)]
    inflows = np.zeros((len(ends), len(generators)))
    for row, side in zip(inflows, ends, strict=True):
        faces = side.faces[data.parts_of(side.faces) == part]
        flux = mesh.face_normals[faces] * mesh.face_measures[faces, None]
        row += np.einsum("nc,ncg->g", flux, velocities(mesh.face_centres[faces]))
        row /= mesh.face_measures[side.faces].sum()
    groups = zip(_null_space(inflows @ free.T, _CROSSING), (True, False), strict=True)
    motions = []
    for combinations, is_free in groups:
        for weights in _plainest(combinations @ free):
            field = np.einsum("g,gcj->cj", np.where(abs(weights) > 1e-9, weights, 0), generators)
            name = _name(weights, mesh.dimension)
            motions.append(Motion(name, part, centre, field[:, 0], field[:, 1:], is_free))
    return motions


def _wall_samples(data: BoundaryData, part: int) -> tuple[Ints, Floats, Floats, Floats]:
    """Return rows of the wall's faces, points on them, the normals there, and their doubt.

    A flat face gives its corners, and a curved one some points inside it.
    """
    wall, is_curved = data.wall, data.polynomials.is_curved[data.wall.faces]
    rows, is_own = owners(wall.start), data.parts_of(wall.faces) == part
    # An estimated normal is most in doubt at the end of a curve.
    is_end = np.linalg.norm(wall.normals - data.mesh.face_normals[wall.faces[rows]], axis=1) < 1e-7
    doubts = wall.turns[rows] * (_CROSSING_PER_TURN + is_end)
    flat, curved = (is_own & ~is_curved)[rows], np.flatnonzero(is_own & is_curved)
    rule = data.polynomials.face_points(wall.faces[curved], 1, 2)
    return (
        np.concatenate([rows[flat], curved[rule.rows]]),
        np.concatenate([data.mesh.points[wall.corners[flat]], rule.points]),
        np.concatenate([wall.normals[flat], rule.normals]),
        _CROSSING + np.concatenate([doubts[flat], data.tilts[curved[rule.rows]]])[:, None, None],
    )


def _leaks(data: BoundaryData, part: int, velocities: Callable[[Floats], Floats]) -> Floats:
    """Return the mean flow through each straight slip face over what is allowed.

    It depends only on the face's ends, which lie on the true wall, so this test is sharp.
    """
    mesh, faces = data.mesh, data.faces("slip")
    own = (data.parts_of(faces) == part) & ~data.polynomials.is_curved[faces]
    faces, turns = faces[own], data.wall.turns[: len(own)][own]
    fluxes = np.einsum("fc,fcg->fg", mesh.face_normals[faces], velocities(mesh.face_centres[faces]))
    return np.asarray(fluxes / (_CROSSING + _CROSSING_PER_TURN * turns)[:, None])


def _harmless(faults: Floats) -> Floats:
    """Return the motions whose faults (n, generators) are below 1 in the mean and nowhere large.

    The mean alone would overlook a small obstacle on a large wall.
    """
    rows = faults / np.sqrt(max(len(faults), 1))
    for _ in range(faults.shape[1] + 1):
        free = _null_space(rows, 1.0)[0]
        sizes = np.linalg.norm(faults @ free.T, axis=1)
        if sizes.max(initial=0) <= _OUTLIER:
            break
        rows = np.vstack([rows, faults[sizes.argmax()] / _OUTLIER])
    return free


def _plainest(rows: Floats) -> Floats:
    """Return rows of the same span that mix few generators, and rotate only where they must."""
    rows, left = rows.copy(), list(range(len(rows)))
    order = []
    for column in reversed(range(rows.shape[1])):
        best = max(left, key=lambda row: abs(rows[row, column]), default=None)
        if best is not None and abs(rows[best, column]) > 0.1:
            pivot = rows[best] / rows[best, column]
            rows -= rows[:, column, None] * pivot
            rows[best] = pivot
            left.remove(best)
            order.append(best)
    return rows[left + order[::-1]]


def _name(weights: Floats, dimension: int) -> str:
    shift, spin = np.append(weights, 0)[:dimension], weights[dimension:]
    if np.linalg.norm(spin) < 0.02 * np.linalg.norm(shift):
        return f"translation along {_direction(shift)}"
    return f"rotation about {_direction(spin[::-1] * [1, -1, 1])}" if len(spin) > 1 else "rotation"


def _direction(vector: Floats) -> str:
    unit = vector / np.linalg.norm(vector) * np.sign(vector[abs(vector).argmax()])
    return f"({', '.join(f'{value:g}' for value in np.round(unit, 2) + 0.0)})"


def _generators(dimension: int, axisymmetric: bool, size: float) -> Floats:
    """Return translations and rotations of about unit speed, as matrices on (1, x - centre)."""
    planes = [(i, j) for j in range(dimension) for i in range(j)]
    generators = np.zeros((dimension + len(planes), dimension, dimension + 1))
    generators[:dimension, :, 0] = np.eye(dimension)
    for generator, (i, j) in zip(generators[dimension:], planes, strict=True):
        generator[i, j + 1], generator[j, i + 1] = -1 / size, 1 / size
    return generators[:1] if axisymmetric else generators


def _null_space(matrix: Floats, threshold: float) -> tuple[Floats, Floats]:
    """Return orthonormal rows that span what `matrix` shrinks below `threshold`, and the rest."""
    n = matrix.shape[1]
    _, sizes, rows = np.linalg.svd(np.vstack([matrix, np.zeros((n, n))]), full_matrices=False)
    return rows[sizes < threshold], rows[sizes >= threshold]
