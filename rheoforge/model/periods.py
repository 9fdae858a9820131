"""Giving the two sides of each period the same faces."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rheoforge.model.sides import Sides
from rheoforge.model.zones import Zones
from rheoforge.runtime.mesh.mesh import Mesh


def with_periods_alike(
    mesh: Mesh, resolved: Callable[[Mesh], tuple[Zones, Sides]]
) -> tuple[Zones, Sides]:
    """Return what `resolved` makes of the mesh, or of a copy whose periodic partners are alike."""
    zones, sides = resolved(mesh)
    pairs = [(side.faces, side.partners) for side in sides.sides if side.partners is not None]
    if not pairs or mesh.order == 1:
        return zones, sides
    from rheoforge.runtime.mesh.matching import bent_alike

    alike = bent_alike(mesh, np.concatenate([np.column_stack(pair) for pair in pairs]))
    return (zones, sides) if alike is mesh else resolved(alike)
