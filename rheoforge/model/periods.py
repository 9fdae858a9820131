"""Giving the two sides of each period the same faces."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rheoforge.arrays import distinct
from rheoforge.errors import InputError
from rheoforge.model.sides import Sides
from rheoforge.model.zones import Zones
from rheoforge.runtime.mesh.mesh import Mesh

_MOST_MENDS = 24  # each mends one period, and a mesh may declare many pairs of cyclic patches
Resolver = Callable[[Mesh], tuple[Zones, Sides]]


def with_periods_alike(mesh: Mesh, resolved: Resolver) -> tuple[Zones, Sides]:
    """Return what `resolved` makes of the mesh, or of a copy whose periodic partners are alike.

    The copy has the same cells. Its periodic faces may be split, or bent a little differently.
    """
    zones, sides = _with_faces_split(mesh, resolved)
    pairs = [(side.faces, side.partners) for side in sides.sides if side.partners is not None]
    mesh = zones.mesh
    if not pairs or mesh.order == 1:
        return zones, sides
    if mesh.forest:  # only the forest knows which nodes hang, and must follow their neighbours
        from rheoforge.runtime.mesh.refinement.twins import with_same_faces

        is_tied = len(distinct(mesh.forest["ties"][:, 0])) >= len(pairs)
        alike = mesh if is_tied else with_same_faces(mesh, pairs)
        if alike is None:
            raise InputError(
                f"{mesh.source}: its curved periodic sides are cut along different diagonals, so "
                "it cannot be refined; mesh them as Gmsh's Periodic Surface does"
            )
    else:
        from rheoforge.runtime.mesh.matching import bent_alike

        alike = bent_alike(mesh, np.concatenate([np.column_stack(pair) for pair in pairs]))
    return (zones, sides) if alike is mesh else resolved(alike)


def _with_faces_split(mesh: Mesh, resolved: Resolver) -> tuple[Zones, Sides]:
    """Call `resolved`, and split the faces of each period that it finds to be unlike."""
    for _ in range(_MOST_MENDS):
        try:
            return resolved(mesh)
        except InputError as error:
            if (mended := _mended(error)) is None:
                raise
            mesh = mended
    return resolved(mesh)


def _mended(error: BaseException | None) -> Mesh | None:
    """Return a mesh that mends the unlike sides behind an error, or None."""
    from rheoforge.runtime.mesh.periodic import UnlikeSides

    while error is not None and not isinstance(error, UnlikeSides):
        error = error.__context__  # `located` raises a new error for each key that it adds
    if error is None:
        return None
    from rheoforge.runtime.mesh.refinement.twins import with_same_faces

    mended = with_same_faces(error.mesh, [error.sides])
    is_same = mended is None or np.array_equal(mended.face_centres, error.mesh.face_centres)
    return None if is_same else mended
