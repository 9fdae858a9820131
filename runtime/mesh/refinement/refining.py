"""This module refines a mesh: it recalls or plants its forest, splits cells, and rebuilds it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Bools, Floats, Ints, joined
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.geometry import place, round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import MAX_ORDER, lattice
from rheoforge.runtime.mesh.limits import require_memory
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.refinement.assembly import assembled
from rheoforge.runtime.mesh.refinement.forest import Forest
from rheoforge.runtime.mesh.refinement.mapping import Map
from rheoforge.runtime.mesh.refinement.overlay import unfolded
from rheoforge.runtime.mesh.refinement.planting import planted
from rheoforge.runtime.mesh.refinement.splitting import balanced, split
from rheoforge.runtime.mesh.topology import hashed

# A solid mesh with more cells takes its CAD model at order 4, which is cheaper and true enough.
_MANY_SIMPLICES = 2000
_THINNEST = 1e3  # the least thickness of a cell that is split, in units of rounding


@dataclass(frozen=True, eq=False)
class RefinedCad:
    """This is the `cad` of a refined mesh.

    Attributes:
        mesh: The refined mesh, without its `cad`.
        source: The `cad` of the first mesh.
        model: The first mesh, bent to a high order by that.
    """

    mesh: Mesh
    source: Callable[[int], Mesh]
    model: Mesh

    def __call__(self, order: int) -> Mesh:
        """Return the same cells at another order. A warped face may be cut differently."""
        return refine(replace(self.mesh, cad=self), joined([]), order)[0]


def marked_cells(mesh: Mesh, cells: ArrayLike | None) -> Ints:
    """Return the cells that a user gave as indices, as a mask, or as None for all."""
    if cells is None:
        return np.arange(mesh.n_cells)
    try:
        given = np.asarray(list(cells) if isinstance(cells, set | frozenset) else cells)
    except ValueError:
        given = np.array(None)
    if given.dtype == bool:
        if given.shape != (mesh.n_cells,):
            raise InputError(
                f"cells: a mask needs one truth value for each of the {mesh.n_cells} cells, but "
                f"has shape {given.shape}"
            )
        return np.flatnonzero(given)
    if given.size and (given.dtype.kind not in "iu" or given.squeeze().ndim > 1):
        raise InputError(f"cells: expected cell indices or a boolean mask, not {cells!r:.60}")
    if given.size and len(wrong := given[(given < 0) | (given >= mesh.n_cells)]):
        raise InputError(
            f"cells: there is no cell {wrong[0]}; they are numbered from 0 to {mesh.n_cells - 1}"
        )
    return given.astype(np.int64).ravel()


def refine(mesh: Mesh, cells: Ints, order: int | None = None) -> tuple[Mesh, Ints]:
    """Split the `cells`, and return the new mesh and each of its cells' parent, ascending.

    Neighbours are split too if they would be left two levels coarser. Where the mesh has a CAD
    model, the result is bent to it at the `order`, which is by default the mesh's own.
    """
    if order is not None and order not in range(1, MAX_ORDER + 1):
        raise InputError(f"order: expected a whole number from 1 to {MAX_ORDER}, not {order}")
    order = order if order and mesh.cad else mesh.order
    if not len(cells) and order == mesh.order:
        return mesh, np.arange(mesh.n_cells)
    marked = mask(mesh.n_cells, cells)
    with located(mesh.source):
        _require_room(mesh, marked, order)
    forest, model = recalled(mesh, order)
    parents, roots = np.arange(mesh.n_cells), forest.cells.roots
    before, truth = _maps(mesh, model)

    def shifts(cells: Ints, places: Floats) -> Floats:
        return truth.shifts(roots[cells], places) if truth else before.shifts(cells, places)

    with located(mesh.source):
        if len(cells):
            forest, parents = split(forest, balanced(forest, marked, mesh.cell_measures), shifts)
    return rebuilt(mesh, forest, order, parents, model), parents


def recalled(mesh: Mesh, order: int) -> tuple[Forest, Mesh | None]:
    """Return the mesh's forest, and the first mesh bent to its CAD model if there is one."""
    model = None
    if mesh.forest and isinstance(mesh.cad, RefinedCad):
        model = mesh.cad.model
        model = mesh.cad.source(order) if 1 < model.order < order else model
    elif mesh.cad and not mesh.forest:
        is_large = mesh.dimension == 3 and len(mesh.cell_simplices) > _MANY_SIMPLICES
        model = mesh.cad(max(order, 4 if is_large else MAX_ORDER))
    if mesh.forest:
        forest, face_rows = Forest.from_arrays(mesh.forest), mesh.forest["face_rows"]
    else:
        forest, face_rows = planted(mesh, model or mesh)
    return _with_origins(mesh, forest, face_rows), model


def rebuilt(mesh: Mesh, forest: Forest, order: int, parents: Ints, model: Mesh | None) -> Mesh:
    """Return the mesh of a forest that was recalled from `mesh`, and then changed."""
    before, truth = _maps(mesh, model)
    result = assembled(forest, order, before, parents, truth)
    if model is None or mesh.cad is None:
        return result
    source = mesh.cad.source if isinstance(mesh.cad, RefinedCad) else mesh.cad
    return replace(result, cad=RefinedCad(result, source, model))


def _maps(mesh: Mesh, model: Mesh | None) -> tuple[Map, Map | None]:
    """Return the maps from reference space onto the mesh, and onto its CAD model."""
    places = mesh.forest["places"][mesh.forest["point_rows"]] if mesh.forest else mesh.points
    return Map(mesh, places), Map(model, model.points) if model else None


def _with_origins(mesh: Mesh, forest: Forest, face_rows: Ints) -> Forest:
    """Tell each face of the forest its face in the mesh, given the reverse as `face_rows`.

    A warped face whose triangles have different names is replaced by these triangles.
    """
    faces = forest.faces
    first = np.searchsorted(face_rows, np.arange(len(faces.loops)), "right") - 1
    first = np.searchsorted(face_rows, face_rows[first])
    names = np.zeros(mesh.n_faces, dtype=np.int64)
    groups = [*mesh.boundaries.values(), *mesh.interfaces.values()]
    for members, key in zip(groups, hashed(np.arange(len(groups))), strict=True):
        names[members] += key
    is_mixed = mask(len(first), face_rows[names != names[first[face_rows]]])
    loops, rows = unfolded(forest.points, faces.loops, is_mixed)
    origins = first[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
    return replace(forest, faces=replace(faces.take(rows), loops=loops, origins=origins))


def _require_room(mesh: Mesh, marked: Bools, order: int) -> None:
    """Refuse to split cells that are too many for the memory, or too thin for the numbers."""
    dimension, simplices = mesh.dimension, np.diff(mesh.cell_simplex_start)
    count = simplices.sum() + (2**dimension - 1) * simplices[marked].sum()
    curved = len(mesh.cell_bends) / len(mesh.cell_simplices) * len(lattice(dimension, order))
    require_memory(int(count * (30 * dimension + 4 * curved)))
    surfaces = np.add.reduceat(mesh.face_measures[mesh.cell_faces], mesh.cell_start[:-1])
    is_thin = mesh.cell_measures / surfaces < _THINNEST * round_off(mesh.points)
    if len(thin := np.flatnonzero(marked & is_thin)):
        raise InputError(
            f"the cell at {place(mesh.cell_centres[thin[0]])} is too small to split: rounding "
            "would spoil its children's shapes"
        )
