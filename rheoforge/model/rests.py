"""Finds each viscoelastic fluid's state of rest in its own cells, before the mesh is cut."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from rheoforge.errors import located
from rheoforge.formula.quantity import Value
from rheoforge.law import Fluid
from rheoforge.law.rest import Rest
from rheoforge.law.states import at_rest
from rheoforge.model.zones import Region, Where
from rheoforge.runtime.mesh.mesh import Mesh

_SAMPLES = 2048


def rests_of(
    mesh: Mesh,
    fluids: Mapping[str, Fluid],
    regions: Mapping[str, Region],
    values: Mapping[str, Value],
) -> dict[Fluid, Rest]:
    """Return the rest of each fluid that has a conformation, at the centres of some of its cells.

    `fluids` are by the key of their zone, and `values` has the references of T and t.
    """
    keys, owners = list(fluids), np.zeros(mesh.n_cells, dtype=np.int64)
    for name, region in sorted(regions.items(), key=lambda item: item[1].where is not None):
        key, cells = f"fluid.regions.{name}", mesh.regions.get(name, np.zeros(0, np.int64))
        if region.where is not None:
            parameters = fluids["fluid"].parameters | fluids[key].parameters
            indicator = Where.of(region.where, f"{key}.where", parameters).indicator
            points = mesh.cell_centres
            fields = partial(mesh.field_values, cells=np.arange(mesh.n_cells), points=points)
            cells = np.flatnonzero(indicator.at(points, parameters, fields))
        owners[cells] = keys.index(key)
    rests: dict[Fluid, Rest] = {}
    for key, fluid in fluids.items():
        if fluid.law.conformation and fluid not in rests:
            is_own = np.array([own is fluid for own in fluids.values()])[owners]
            cells = np.flatnonzero(is_own) if is_own.any() else np.arange(mesh.n_cells)
            cells = cells[:: len(cells) // _SAMPLES + 1]
            points = mesh.cell_centres[cells]
            with located(key):
                fields = partial(mesh.field_values, cells=cells, points=points)
                at_reference = fluid.replace(values)
                at_reference.check()
                if not fluid.law.state:  # this refuses a value outside its range
                    at_reference.values(points, fields)
                rests[fluid] = at_rest(at_reference, points, fields)
    return rests
