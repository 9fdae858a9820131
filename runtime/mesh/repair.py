"""Making the cells of a file meet face to face."""

from __future__ import annotations

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.mesh import topology
from rheoforge.runtime.mesh.draft import Draft
from rheoforge.runtime.mesh.shells import Shells


def repaired(
    draft: Draft, points: Floats, shells: Shells, named: dict[str, Ints], source: str
) -> tuple[Floats, Shells, Ints]:
    shells, _ = topology.outward(points, shells)
    partner = topology.match_sides(points, shells)
    topology.check_folds(shells, partner, draft.dimension)
    return points, shells, partner
