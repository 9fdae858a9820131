"""The check that the velocity is sound in very thin cells.

A thin cell can bend as a plate does, with next to no strain. So the dissipation and the forces may
be right while the velocity across the cell is far off. That shows as a jump between neighbours.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rheoforge.model.jumps import rounded_place
from rheoforge.results.results import Results

_THIN = 10.0  # a cell's length over its thickness
_TOLERATED = 0.25  # the jumps' root mean square, over that of the speed
_SAMPLED = 2000  # faces


def thin_cell_warnings(results: Results) -> Iterator[str]:
    """Warn if the velocity jumps widely between thin cells."""
    basis, mesh, fields = results.basis, results.mesh, results.coefficients
    largest = np.maximum.reduceat(mesh.face_measures[mesh.cell_faces], mesh.cell_start[:-1])
    aspects = largest ** (mesh.dimension / (mesh.dimension - 1)) / mesh.cell_measures
    pairs = mesh.face_cells
    faces = np.flatnonzero((pairs[:, 1] >= 0) & (aspects[pairs].min(axis=1) > _THIN))
    if not (results.converged and len(faces)):
        return
    stride = -(-len(faces) // _SAMPLED)
    faces = faces[::stride]
    rule = basis.face_points(faces, 2, 2)
    first, second = (
        basis.evaluate(fields.velocity, own[rule.rows], rule.points) for own in pairs[faces].T
    )
    squares = rule.sum(rule.weights * ((first - second) ** 2).sum(axis=1)) / rule.measures
    shares = (basis.volumes / np.diff(mesh.cell_start))[pairs[faces]].sum(axis=1)
    speed = np.einsum("n,ncm,ncm->", basis.volumes, fields.own_velocity, fields.own_velocity)
    if stride * shares @ squares > _TOLERATED**2 * speed > 0:
        worst = faces[(shares * squares).argmax()]
        yield (
            f"the cells near {rounded_place(mesh.face_centres[worst])} are too thin for the flow "
            "in them: the velocity jumps widely between them, so it and rms_speed are far off, "
            "though flow rates and forces need not be; use shorter cells there, or ask for an "
            "accuracy with rms_speed as a goal"
        )
