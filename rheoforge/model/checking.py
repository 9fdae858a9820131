"""From a problem's arguments to its model: each is checked against the others and the mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sized

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats
from rheoforge.errors import located
from rheoforge.law import Fluid
from rheoforge.model.cell_values import with_cell_values
from rheoforge.model.conditions import Condition, VectorLike
from rheoforge.model.exact import Exact
from rheoforge.model.model import Model
from rheoforge.model.periods import with_periods_alike
from rheoforge.model.points import as_points, find_cells
from rheoforge.model.settings import Settings
from rheoforge.model.sides import Sides
from rheoforge.model.zones import Region, Zones
from rheoforge.runtime.mesh.mesh import Mesh


def checked_model(
    mesh: Mesh,
    fluid: Fluid,
    regions: Mapping[str, Region],
    force: VectorLike | None,
    exact: Exact | None,
    conditions: Mapping[str, Condition],
    probes: ArrayLike | None,
    settings: Settings,
) -> Model:
    """Return the model of a problem, whose mesh may be a mended copy of the given one."""
    mesh, fluid, regions = with_cell_values(mesh, fluid, regions)

    def resolved(mesh: Mesh) -> tuple[Zones, Sides]:
        zones = Zones(mesh, fluid, regions, force, exact)
        return zones, Sides(zones, fluid, conditions)

    zones, sides = with_periods_alike(mesh, resolved)
    mesh = zones.mesh
    points = _probes(mesh, probes)
    cut = np.arange(mesh.n_cells), np.zeros(0, dtype=np.int64), np.zeros(0)
    return Model(
        mesh, fluid, regions, exact, settings, zones, sides, points, *cut, conditions=conditions
    )


def _probes(mesh: Mesh, probes: ArrayLike | None) -> Floats:
    if probes is None or (isinstance(probes, Sized) and not len(probes)):
        return np.zeros((0, mesh.dimension))
    with located("output.probes"):
        points = as_points(mesh, probes)
        find_cells(mesh, points)
    return points
