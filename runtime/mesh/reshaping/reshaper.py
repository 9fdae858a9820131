"""This module moves a mesh onto the geometry that its .geo file has at other parameters.

The result depends only on the mesh as it was read and on the parameters, and smoothly on those.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from rheoforge.arrays import Bools, Floats, Ints, distinct, joined
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.cad import CadModel
from rheoforge.runtime.mesh.facets import KEY_BASE
from rheoforge.runtime.mesh.formats.geo import geometry
from rheoforge.runtime.mesh.formats.gmsh_process import Meshing
from rheoforge.runtime.mesh.geometry import place, round_off
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.moving import keep_off_axis, with_points
from rheoforge.runtime.mesh.notes import with_notes
from rheoforge.runtime.mesh.raw import Drawing
from rheoforge.runtime.mesh.refinement.refining import RefinedCad
from rheoforge.runtime.mesh.reshaping.bends import bent_onto
from rheoforge.runtime.mesh.reshaping.corners import Corners
from rheoforge.runtime.mesh.reshaping.geometry import Entity, entities_of, matched
from rheoforge.runtime.mesh.reshaping.refined import taken_along
from rheoforge.runtime.mesh.reshaping.soundness import require_sound_corners
from rheoforge.runtime.mesh.shells import BadCell
from rheoforge.runtime.mesh.true_walls import wall_elements

_SAMPLES = 96  # across a surface of a free shape, and four times as many along a curve
_REMEMBERED = 3  # geometries
_STRAIGHT, _BULGING = 1e-9, 1e-3  # of a curve's length
_NAMES = ("boundaries", "interfaces", "regions", "cell_fields", "point_fields")
_REMEDY = "A fresh mesh has no such limit: give these values with --set, or to read_mesh"


@dataclass(frozen=True, eq=False)
class ReshapedCad:
    """This is the `cad` of a reshaped mesh: the `original` mesh, and the changed `parameters`."""

    original: Mesh
    model: CadModel
    parameters: dict[str, float]
    has_bulged: bool = False  # whether a straight border has become curved

    @cached_property
    def sketch(self) -> Floats | None:
        """The walls at order 2, as `CadModel.sketch` has them; None if they are not known."""
        if (first := self.model.sketch) is None or self.has_bulged:
            return None
        try:
            return wall_elements(self(2)) if len(first) else first
        except InputError:  # curved cells cannot follow as far as straight ones
            return None

    def __call__(self, order: int) -> Mesh:
        """Return the same cells with the walls bent to this order."""
        return reshaped(self.model(order), self.parameters)


def shape_of(mesh: Mesh) -> dict[str, float]:
    """Return the values of the constants of the .geo file that a mesh is from, or none."""
    if not (origin := _origin(_first(mesh))):
        return {}
    with located(mesh.source):
        return dict(_reshaper(origin.model).geometry(origin.parameters)[0])


def reshaped(mesh: Mesh, parameters: Mapping[str, float]) -> Mesh:
    """Return the same cells, moved to these values of the .geo file's constants.

    The others keep the values that they were given, or else follow the file.
    """
    if (first := _first(mesh)) is not mesh:
        moved = reshaped(first, parameters)
        return mesh if shape_of(moved) == shape_of(first) else moved_alike(mesh, moved)
    with located(mesh.source):
        if not (origin := _origin(mesh)):
            raise InputError(
                "only a mesh that was just made from a .geo file can follow its parameters, and "
                "this one is from another file, from an STL shape, or was saved or moved since"
            )
        values = origin.parameters | dict(Meshing.checked(parameters, None, None).parameters)
        if values == origin.parameters:
            return mesh
        original = origin.original
        if any(getattr(mesh, name) is not getattr(original, name) for name in _NAMES):
            original = replace(original, **{name: getattr(mesh, name) for name in _NAMES})
        cad = replace(origin, original=original, parameters=values)
        return _reshaper(origin.model).moved(cad, origin.parameters)


def moved_alike(refined: Mesh, moved: Mesh) -> Mesh:
    """Return a refined mesh in the shape of `moved`, which stems from the same first mesh."""
    old, new = _first(refined), _first(moved)
    if old is refined:  # it was never split
        return replace(moved, **{name: getattr(refined, name) for name in _NAMES})
    assert new.cad
    with located(refined.source), _naming_bad_cell(refined):
        return taken_along(refined, old, new if new.order == old.order else new.cad(old.order))


def _first(mesh: Mesh) -> Mesh:
    """Return the mesh from which this one was refined, bent to a high order; or itself."""
    return mesh.cad.model if isinstance(mesh.cad, RefinedCad) else mesh


@contextmanager
def _naming_bad_cell(mesh: Mesh) -> Iterator[None]:
    try:
        yield
    except BadCell as error:
        near = place(mesh.cell_centres[error.cell])
        raise InputError(
            f"cell {error.cell} (counted from 0), which was near {near}, {error}. {_REMEDY}"
        ) from None


def _origin(mesh: Mesh) -> ReshapedCad | None:
    """Return how a mesh came from a .geo file, if it did."""
    cad = mesh.cad
    if isinstance(cad, CadModel) and cad.drawing.settings["file"] == "shape.geo":
        return ReshapedCad(mesh, cad, {})
    return cad if isinstance(cad, ReshapedCad) else None


class _Reshaper:
    """This keeps what all the moves of one drawing's mesh have in common."""

    def __init__(self, drawing: Drawing) -> None:
        self.drawing = drawing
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
            return self.constants, {entity: entity for entity in self.entities}
        if (key := repr(sorted(values.items()))) not in self._known:
            constants, arrays = geometry(self.drawing, values, _SAMPLES)
            self._known = dict(list(self._known.items())[1 - _REMEMBERED :])
            try:
                self._known[key] = constants, matched(self.entities, entities_of(arrays))
            except InputError as error:
                raise InputError(f"{error}, so the cells cannot follow. {_REMEDY}") from None
        self._known[key] = self._known.pop(key)  # the one that was used last is kept longest
        return self._known[key]

    def moved(self, cad: ReshapedCad, before: dict[str, float]) -> Mesh:
        """Return the mesh that is to have this `cad`, in place of one with the values `before`."""
        mesh, changed = cad.original, self.changed(cad.parameters)
        if not changed:
            return mesh
        with located("at " + ", ".join(f"{name} = {cad.parameters[name]:.9g}" for name in changed)):
            (old, was), (new, pairs) = self.geometry(before), self.geometry(cad.parameters)
            if old != new and all(np.array_equal(was[e].samples, pairs[e].samples) for e in pairs):
                raise InputError(
                    "the shape stays the same, so no point moves. A count or a size of cells "
                    "changes only a fresh mesh: give it with --set, or to read_mesh"
                )
            with _naming_bad_cell(mesh):
                result = self._on(mesh, pairs, cad.model.scale)
        has_bulged = any(_bulge(e) < _STRAIGHT and _bulge(pairs[e]) > _BULGING for e in pairs)
        result = replace(result, cad=replace(cad, has_bulged=has_bulged))
        note = f"a straight border has become curved, but its faces stay flat. {_REMEDY}"
        return with_notes(result, note) if has_bulged else result

    def _on(self, mesh: Mesh, pairs: dict[Entity, Entity], scale: float) -> Mesh:
        """Return the mesh on the geometry that has these entities."""
        numbers = self._numbers(mesh, scale)
        moves = scale * self.corners.moves(pairs)[numbers, : mesh.dimension]
        points = mesh.points + _with_added_points(mesh, moves, numbers >= 0)
        if mesh.axisymmetric:
            keep_off_axis(points)
        require_sound_corners(mesh, points)
        straight = with_points(mesh, points)
        return bent_onto(mesh, straight, numbers, pairs, scale) if mesh.order > 1 else straight

    def _numbers(self, mesh: Mesh, scale: float) -> Ints:
        """Return which of Gmsh's corners (n_points,) each point is, or -1 if it was added."""
        tables = [table.ravel() for entity in self.entities for table in entity.cells.values()]
        used = distinct(joined(tables))
        tree = KDTree(scale * self.points[used, : mesh.dimension])
        distances, found = map(np.asarray, tree.query(mesh.points, k=2))
        # Mending a mesh moves its points a little.
        slack = 1e-7 * np.ptp(mesh.points, axis=0).max() + round_off(mesh.points)
        is_corner = distances[:, 0] <= 2e-3 * distances[:, 1] + slack
        return np.where(is_corner, used[found[:, 0]], -1)


_RESHAPERS: WeakKeyDictionary[CadModel, _Reshaper] = WeakKeyDictionary()


def _reshaper(model: CadModel) -> _Reshaper:
    if model not in _RESHAPERS:
        _RESHAPERS[model] = _Reshaper(model.drawing)
    return _RESHAPERS[model]


def _bulge(entity: Entity) -> float:
    """Return how far a curve strays from a line, as a share of its extent; 0 for other entities."""
    if entity.dimension != 1:
        return 0.0
    spreads = np.linalg.svd(entity.samples - entity.samples.mean(axis=0), compute_uv=False)
    return float(spreads[1] / spreads[0])


def _with_added_points(mesh: Mesh, moves: Floats, is_known: Bools) -> Floats:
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
