"""Finds each viscoelastic fluid's state of rest in its own cells, before the mesh is cut."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import located
from rheoforge.formula.quantity import Field, Value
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
) -> tuple[dict[Fluid, Rest], dict[Fluid, float | Floats]]:
    """Return the rest of each fluid that has a conformation, at the centres of some of its cells.

    Also return the viscosity that its flow's own law takes on for the elastic stress. A fluid that
    reads a field has one for each cell, so that each of the field's entries acts in its own cell.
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
    added: dict[Fluid, float | Floats] = {}
    for key, fluid in fluids.items():
        if fluid.law.conformation and fluid not in rests:
            is_own = np.array([own is fluid for own in fluids.values()])[owners]
            cells = np.flatnonzero(is_own) if is_own.any() else np.arange(mesh.n_cells)
            has_field = any(isinstance(own.value, Field) for own in fluid.parameters.values())
            cells = cells if has_field else cells[:: len(cells) // _SAMPLES + 1]
            points = mesh.cell_centres[cells]
            with located(key):
                fields = partial(mesh.field_values, cells=cells, points=points)
                at_reference = fluid.replace(values)
                at_reference.check()
                if not fluid.law.state:  # this refuses a value outside its range
                    at_reference.values(points, fields)
                rests[fluid] = at_rest(at_reference, points, fields)
            viscosity = rests[fluid].viscosity
            added[fluid] = float(viscosity.mean())
            if has_field and len(viscosity) > 1:
                added[fluid] = in_cells = np.full(mesh.n_cells, added[fluid])
                in_cells[cells] = viscosity
    return rests, added
