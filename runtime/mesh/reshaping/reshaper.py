"""This module moves a mesh onto the geometry that its .geo file has at other parameters.

The result depends only on the mesh as it was read and on the parameters, and smoothly on those.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from rheoforge.arrays import Floats, Ints, distinct, joined
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.bending import with_bends
from rheoforge.runtime.mesh.cad import CadModel
from rheoforge.runtime.mesh.facets import KEY_BASE
from rheoforge.runtime.mesh.formats.geo import geometry
from rheoforge.runtime.mesh.formats.gmsh_process import Meshing
from rheoforge.runtime.mesh.geometry import place, round_off
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.moving import keep_off_axis, with_points
from rheoforge.runtime.mesh.raw import Drawing
from rheoforge.runtime.mesh.reshaping.bends import new_bends
from rheoforge.runtime.mesh.reshaping.corners import Corners
from rheoforge.runtime.mesh.reshaping.geometry import Entity, entities_of, matched
from rheoforge.runtime.mesh.reshaping.soundness import require_sound_bends, require_sound_corners
from rheoforge.runtime.mesh.shells import BadCell

log = logging.getLogger("rheoforge")

_SAMPLES = 96  # across a surface of a free shape, and four times as many along a curve
_REMEMBERED = 3  # geometries
_NAMES = ("boundaries", "interfaces", "regions", "cell_fields", "point_fields")
_REMEDY = "A fresh mesh has no such limit: give these values with --set, or to read_mesh"


@dataclass(frozen=True, eq=False)
class ReshapedCad:
    """This is the `cad` of a reshaped mesh: the `original` mesh, and the changed `parameters`."""

    original: Mesh
    model: CadModel
    parameters: dict[str, float]

    def __call__(self, order: int) -> Mesh:
        """Return the same cells with the walls bent to this order."""
        return reshaped(self.model(order), self.parameters)


def shape_of(mesh: Mesh) -> dict[str, float]:
    """Return the values of the constants of the .geo file that a mesh is from, or none."""
    if not (origin := _origin(mesh)):
        return {}
    with located(mesh.source):
        return dict(_reshaper(origin.model).geometry(origin.parameters)[0])


def reshaped(mesh: Mesh, parameters: Mapping[str, float]) -> Mesh:
    """Return the same cells, moved to these values of the .geo file's constants.

    The others keep the values that they were given, or else follow the file.
    """
    with located(mesh.source):
        if not (origin := _origin(mesh)):
            raise InputError(
                "only a mesh that was just made from a .geo file can follow its parameters, and "
                "this one is from another file, from an STL shape, or was saved or moved since"
            )
        values = origin.parameters | dict(Meshing.checked(parameters, None, None).parameters)
        original = origin.original
        if any(getattr(mesh, name) is not getattr(original, name) for name in _NAMES):
            original = replace(original, **{name: getattr(mesh, name) for name in _NAMES})
        return _reshaper(origin.model).moved(replace(origin, original=original, parameters=values))


def moved_alike(derived: Mesh, given: Mesh, moved: Mesh) -> Mesh:
    """Return a refined copy of the mesh `given`, taken along to its `moved` shape."""
    if derived is given:
        return moved
    raise InputError(f"{given.source}: a refined mesh cannot follow a .geo file's parameters")


def _origin(mesh: Mesh) -> ReshapedCad | None:
    """Return how a mesh came from a .geo file, if it did."""
    cad = mesh.cad
    if isinstance(cad, CadModel) and cad.drawing.settings["file"] == "shape.geo":
        return ReshapedCad(mesh, cad, {})
    return cad if isinstance(cad, ReshapedCad) else None


class _Reshaper:
    """This keeps what all the moves of one drawing's mesh have in common."""

    def __init__(self, drawing: Drawing) -> None:
        self.drawing, self.idle = drawing, set[str]()
        self.constants, arrays = geometry(drawing, {}, _SAMPLES, with_cells=True)
        self.entities, self.points = entities_of(arrays), arrays["points"]
        self._known: dict[str, tuple[dict[str, float], dict[Entity, Entity]]] = {}

    @cached_property
    def corners(self) -> Corners:
        return Corners(self.entities, self.points)

    def changed(self, values: dict[str, float]) -> list[str]:
        return [name for name, value in values.items() if value != self.constants.get(name)]

    def geometry(self, values: dict[str, float]) -> tuple[dict[str, float], dict[Entity, Entity]]:
        """Return all the constants at these values, and what the entities have become."""
        if not self.changed(values):
            return self.constants, {}
        if (key := repr(sorted(values.items()))) not in self._known:
            constants, arrays = geometry(self.drawing, values, _SAMPLES)
            self._known = dict(list(self._known.items())[1 - _REMEMBERED :])
            self._known[key] = constants, matched(self.entities, entities_of(arrays))
        return self._known[key]

    def moved(self, cad: ReshapedCad) -> Mesh:
        """Return the mesh of which this is to be the `cad`."""
        mesh, changed = cad.original, self.changed(cad.parameters)
        if not changed:
            return mesh
        with located("at " + ", ".join(f"{name} = {cad.parameters[name]:.9g}" for name in changed)):
            try:
                pairs = self.geometry(cad.parameters)[1]
                if not all(np.array_equal(old.samples, new.samples) for old, new in pairs.items()):
                    return replace(self._on(mesh, pairs, cad.model.scale), cad=cad)
            except BadCell as error:
                near = place(mesh.cell_centres[error.cell])
                raise InputError(
                    f"cell {error.cell} (counted from 0), which was near {near}, {error}. {_REMEDY}"
                ) from None
            except InputError as error:
                if "topology" not in str(error):
                    raise
                raise InputError(f"{error}, so the cells cannot follow. {_REMEDY}") from None
        for name in (name for name in changed if name not in self.idle):
            self.idle.add(name)
            log.warning(
                f"{mesh.source}: {name} does not change the geometry, so no point moves and any "
                "derivative by it is 0. To make other cells with it, give it with --set"
            )
        return replace(mesh, cad=cad)

    def _on(self, mesh: Mesh, pairs: dict[Entity, Entity], scale: float) -> Mesh:
        """Return the mesh on the geometry that has these entities."""
        numbers = self._numbers(mesh, scale)
        moves = scale * self.corners.moves(pairs)[numbers, : mesh.dimension]
        points = mesh.points + _with_added_points(mesh, moves, numbers >= 0)
        if mesh.axisymmetric:
            keep_off_axis(points)
        require_sound_corners(mesh, points)
        result = with_points(mesh, points)
        if mesh.order > 1:
            result = with_bends(result, mesh.order, *new_bends(mesh, points, numbers, pairs, scale))
            require_sound_bends(result)
        return result

    def _numbers(self, mesh: Mesh, scale: float) -> Ints:
        """Return which of Gmsh's corners (n_points,) each point is, or -1 if it was added."""
        tables = [table.ravel() for entity in self.entities for table in entity.cells.values()]
        used = distinct(joined(tables))
        tree = KDTree(scale * self.points[used, : mesh.dimension])
        distances, found = tree.query(mesh.points, k=2)
        # Mending a mesh moves its points a little.
        is_corner = distances[:, 0] <= 2e-3 * distances[:, 1] + 1e-7 * np.ptp(
            mesh.points, axis=0
        ).max() + round_off(mesh.points)
        return np.where(is_corner, used[found[:, 0]], -1)


_RESHAPERS: WeakKeyDictionary[CadModel, _Reshaper] = WeakKeyDictionary()


def _reshaper(model: CadModel) -> _Reshaper:
    if model not in _RESHAPERS:
        _RESHAPERS[model] = _Reshaper(model.drawing)
    return _RESHAPERS[model]


def _with_added_points(mesh: Mesh, moves: Floats, is_known: Ints) -> Floats:
    """Give each point that was added in a face or a cell the mean move of the corners round it."""
    moves, is_done = moves.copy(), is_known.copy()
    for simplices in (mesh.face_simplices, mesh.cell_simplices):
        simplices = simplices[~is_done[simplices].all(axis=1)]
        keys = distinct((simplices[:, :, None] * KEY_BASE + simplices[:, None]).ravel())
        added, corners = np.divmod(keys, KEY_BASE)
        added, corners = (own[~is_done[added] & is_known[corners]] for own in (added, corners))
        moves[added] = 0
        np.add.at(moves, added, moves[corners] / np.bincount(added)[added, None])
        is_done[added] = True
    return moves
