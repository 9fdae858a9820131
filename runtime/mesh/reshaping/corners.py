"""This module moves the corners of Gmsh's elements onto another geometry.

Those on a curve keep their shares of its length. Those on a surface follow its border, and are
then projected on it. The rest follow the surfaces. Each step gives a displacement that is zero for
the old geometry, even where Gmsh left a corner slightly off its entity.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, distinct, joined
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.reshaping.extension import (
    Extension,
    affine_fit,
    is_grid,
    stretching,
    twisting,
)
from rheoforge.runtime.mesh.reshaping.geometry import Entity
from rheoforge.runtime.mesh.reshaping.layers import Layers
from rheoforge.runtime.mesh.reshaping.shapes import Curve, Patch


class Corners:
    """The corners `points` (n, 3) of the elements on some `entities`, ready to be moved."""

    def __init__(self, entities: list[Entity], points: Floats) -> None:
        self.points = points
        self._ends: dict[Entity, Ints] = {}
        self._extensions: dict[Entity, Extension] = {}
        self._grids: set[Entity] = set()
        self._layers: dict[Entity, Layers | None] = {}
        is_held = np.zeros(len(points), dtype=bool)
        for entity in entities:
            cells = list(entity.cells.values())
            own = distinct(joined([table.ravel() for table in cells]))
            if entity.dimension < 2:
                self._ends[entity] = own[~is_held[own]]
            elif cells:
                self._extensions[entity] = self._extension(entity, cells, is_held)
            is_held = is_held | mask(len(points), own)

    def _extension(self, entity: Entity, cells: list[Ints], is_held: Bools) -> Extension:
        if entity.dimension == 2 and is_grid(cells, is_held):
            self._grids.add(entity)
            return Extension(twisting(self.points, cells), is_held)
        caps = [own for own in entity.parts if own.dimension == 2 and own not in self._grids]
        if entity.dimension == 3 and entity.cells.keys() <= {6, 8} and len(caps) <= 2:
            quads = [cap.cells[4] for cap in caps if 4 in cap.cells]
            self._layers[entity] = Layers.of(cells, is_held)
            return Extension(twisting(self.points, cells, quads), is_held)
        return Extension(stretching(self.points, entity.dimension, cells), is_held)

    def moves(self, pairs: dict[Entity, Entity]) -> Floats:
        """Return the displacements (n, 3) to the geometry in which `pairs` has the entities."""
        moves = np.zeros_like(self.points)
        for entity, own in self._ends.items():
            old, new = entity.shape, pairs[entity].shape
            if isinstance(old, Curve) and isinstance(new, Curve):
                shares = old.places(self.points[own])
                moves[own] = new.at(shares) - old.at(shares)
            else:
                moves[own] = pairs[entity].samples - entity.samples
        for entity, extension in self._extensions.items():
            if len(extension.free):
                moves[extension.free] = self._inside(entity, pairs[entity], moves)
        return moves

    def _inside(self, entity: Entity, partner: Entity, moves: Floats) -> Floats:
        """Return the displacements inside a surface or a volume, given the `moves` of its border.

        Only what a first guess misses is extended, since an extension does not know the shape.
        """
        extension, old, new = self._extensions[entity], entity.shape, partner.shape
        rows, border = np.append(extension.held, extension.free), moves[extension.held]
        points, count = self.points[rows], len(border)
        if isinstance(old, Patch) and isinstance(new, Patch):
            places = old.places(points)
            points, guess = old.at(places), new.at(places)
        elif layers := self._layers.get(entity):
            points, guess = (layers.swept(own)[rows] for own in (self.points, self.points + moves))
        else:
            guess = points = old.nearest(points)[0] if old else points
            if entity not in self._grids:
                matrix, shift = affine_fit(points[:count], points[:count] + border, points[count:])
                guess = new.nearest(points @ matrix + shift)[0] if new else points @ matrix + shift
        inside = guess[count:] + extension(border - (guess - points)[:count])
        return (new.nearest(inside)[0] if new else inside) - points[count:]
