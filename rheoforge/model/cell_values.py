"""Parameters that are arrays over the cells become fields of the mesh.

From there on they are refined, saved and written like the fields of a mesh file.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, count

from rheoforge.errors import InputError
from rheoforge.formula.quantity import CellValues, Field
from rheoforge.law import Fluid
from rheoforge.model.zones import Region
from rheoforge.runtime.mesh.mesh import Mesh


def with_cell_values(
    mesh: Mesh, fluid: Fluid, regions: Mapping[str, Region]
) -> tuple[Mesh, Fluid, Mapping[str, Region]]:
    """Return a copy of the mesh that holds the fluids' arrays, and fluids that read them from it.

    A field takes the name of its parameter, such as "mu", or "core.mu" in the region "core". With
    no arrays, the arguments themselves are returned.
    """
    fields = dict(mesh.cell_fields)
    # A name that a parameter asks of the mesh must not come to mean one of the arrays.
    taken = {*mesh.point_fields} | {
        quantity.value.name
        for own in (fluid, *(region.fluid for region in regions.values()))
        if isinstance(own, Fluid)
        for quantity in own.parameters.values()
        if isinstance(quantity.value, Field)
    }

    def reading_fields(own: Fluid, key: str, prefix: str) -> Fluid:
        changes = {}
        for name, quantity in own.parameters.items():
            if isinstance(quantity.value, CellValues):
                values = quantity.value.values
                if len(values) != mesh.n_cells:
                    raise InputError(
                        f"{key}: {quantity.key}: the array has {len(values)} values, but needs one "
                        f"for each of the {mesh.n_cells} cells of the whole mesh"
                    )
                labels = (prefix + name + end for end in chain([""], (f"_{n}" for n in count(2))))
                label = next(label for label in labels if label not in taken | fields.keys())
                fields[label], changes[name] = values, Field(label)
        return own.replace(changes) if changes else own

    fluid = reading_fields(fluid, "fluid", "")
    changed = dict(regions)
    for name, region in regions.items():
        if isinstance(region.fluid, Fluid):
            own = reading_fields(region.fluid, f"fluid.regions.{name}", f"{name}.")
            changed[name] = region if own is region.fluid else replace(region, fluid=own)
    if len(fields) == len(mesh.cell_fields):
        return mesh, fluid, regions
    return replace(mesh, cell_fields=fields), fluid, changed
