"""From a problem's arguments to its model: each is checked against the others and the mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, joined
from rheoforge.errors import located
from rheoforge.law import Fluid
from rheoforge.model.cell_values import with_cell_values
from rheoforge.model.conditions import Condition, VectorLike
from rheoforge.model.data import side_data, zone_data
from rheoforge.model.exact import Exact
from rheoforge.model.jumps import first_jumps
from rheoforge.model.levels import SIDE, has_sides
from rheoforge.model.model import Model
from rheoforge.model.periods import with_periods_alike
from rheoforge.model.picking import with_face_values
from rheoforge.model.points import as_points, find_cells
from rheoforge.model.settings import Settings
from rheoforge.model.sides import Sides
from rheoforge.model.zones import Region, Zones
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.model.heat_regions import HeatBorders


def checked_model(
    mesh: Mesh,
    fluid: Fluid,
    regions: Mapping[str, Region],
    force: VectorLike | None,
    exact: Exact | None,
    conditions: Mapping[str, Condition],
    probes: ArrayLike | None,
    settings: Settings,
    scalars: frozenset[str] = frozenset(),
    heat: HeatBorders | None = None,
) -> Model:
    """Return the model of a problem, whose mesh may be a cut or mended copy of the given one.

    Nothing is compiled but an exact solution, and a law that may jump with position. The
    `scalars` are the parameters that stand for T and the states. `heat` may ask for more cuts.
    """
    given, was_cut = mesh, has_sides(mesh)
    mesh, fluid, regions = with_cell_values(mesh, fluid, regions)
    conditions = with_face_values(mesh, fluid, conditions)

    def resolved(mesh: Mesh) -> tuple[Zones, Sides]:
        zones = Zones(mesh, fluid, regions, force, exact)
        return zones, Sides(zones, fluid, conditions, scalars)

    zones, sides = with_periods_alike(_without_borders(mesh, regions), resolved)
    mesh, smooth = zones.mesh, frozenset[str]()
    origins, faces, gaps = np.arange(mesh.n_cells), np.zeros(0, dtype=np.int64), np.zeros(0)
    data = [*zone_data(zones), *side_data(zones, fluid, sides.sides, conditions)]
    data += heat.data(zones, sides) if heat else ()
    must_cut = zones.wheres or was_cut or (heat and heat.wheres)
    switching = [datum for datum in data if datum.levels.of_switches]
    may_hide = any(datum.levels.may_hide_borders for datum in switching)
    if must_cut or may_hide or any(first_jumps(mesh, switching)):
        from rheoforge.model.borders import cut_along_borders
        from rheoforge.model.reuse import reused, same_faces

        cut, origins, faces, gaps = cut_along_borders(zones, data, list(regions))
        # If the faces already follow every jump as closely as facets can, the mesh stays as it is.
        if must_cut or not np.array_equal(cut.face_centres, mesh.face_centres):
            zones, sides = with_periods_alike(heat.named(cut) if heat else cut, resolved)
            mesh, normals = reused(given, zones.mesh), cut.face_normals[faces]
            faces = same_faces(cut, faces, mesh)
            gaps = gaps * np.sign((normals * mesh.face_normals[faces]).sum(axis=1))
            zones, sides = (zones, sides) if mesh is zones.mesh else resolved(mesh)
    else:
        smooth = frozenset(datum.subject for datum in switching)
    solved = mesh, fluid, regions, exact, settings, zones, sides, _probes(mesh, probes)
    return Model(*solved, origins, faces, gaps, conditions=conditions, smooth=smooth)


def regions_fill(mesh: Mesh, fluid: Fluid, regions: Mapping[str, Region]) -> bool:
    """Return whether the regions leave no part of the mesh to the fluid outside them."""
    if picked := {name: own for name, own in regions.items() if own.where is not None}:
        from rheoforge.model.borders import cut_along_borders

        zones = Zones(_without_borders(mesh, picked), fluid, picked)
        mesh = cut_along_borders(zones, [own for own in zone_data(zones) if own.where], []).mesh
    cells = joined([mesh.regions[name] for name in regions if name in mesh.regions])
    return bool(mask(mesh.n_cells, cells).all())


def _without_borders(mesh: Mesh, regions: Mapping[str, Region]) -> Mesh:
    """Return the mesh without what an earlier cutting left on it, which may no longer hold."""
    picked = {name for name, region in regions.items() if region.where is not None}
    if picked.isdisjoint(mesh.regions) and not has_sides(mesh):
        return mesh
    return replace(
        mesh,
        regions={name: own for name, own in mesh.regions.items() if name not in picked},
        cell_fields={n: own for n, own in mesh.cell_fields.items() if not n.startswith(SIDE)},
    )


def _probes(mesh: Mesh, probes: ArrayLike | None) -> Floats:
    if probes is None or (isinstance(probes, Sized) and not len(probes)):
        return np.zeros((0, mesh.dimension))
    with located("output.probes"):
        points = as_points(mesh, probes)
        find_cells(mesh, points)
    return points
