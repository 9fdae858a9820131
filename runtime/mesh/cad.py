"""This module gives a mesh's cells a truer shape: that of the CAD model, or of recovered walls.

Reading a geometry imports it, so the modules that do the work are imported only when they are used.
"""

from __future__ import annotations

from dataclasses import replace

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.mesh import Mesh, curved_cells
from rheoforge.runtime.mesh.raw import Drawing


class CadModel:
    """This is the `cad` of a mesh that Gmsh made. It holds its own copy of the geometry's files.

    Attributes:
        mesh: The mesh as it was read.
        drawing: The geometry, and how it was meshed.
        scale: The factor from the drawing's coordinates to the mesh's.
    """

    def __init__(self, mesh: Mesh, drawing: Drawing, scale: float) -> None:
        self.mesh, self.drawing, self.scale = mesh, drawing, scale
        self._bent: dict[int, Mesh] = {}

    def __reduce__(self) -> tuple[type, tuple[Mesh, Drawing, float]]:
        return CadModel, (self.mesh, self.drawing, self.scale)

    @property
    def sketch(self) -> Floats | None:
        """The drawing's sketch of its surfaces, in the mesh's units. `gaps` looks for it here."""
        return None if self.drawing.sketch is None else self.scale * self.drawing.sketch

    def __call__(self, order: int) -> Mesh:
        """Return the same cells, faces and corners, with the walls bent to this order.

        If all walls are flat, the result is of order 1. Bent solid cells may be divided into other
        simplices, round new points that come last.
        """
        from rheoforge.runtime.mesh.bending import without_bends
        from rheoforge.runtime.mesh.lagrange import MAX_ORDER

        if order not in range(1, MAX_ORDER + 1):
            raise InputError(f"order: expected a whole number from 1 to {MAX_ORDER}, not {order}")
        if (order := int(order)) not in self._bent:
            mesh = without_bends(self.mesh) if self.mesh.order > 1 else self.mesh
            if order > 1:
                from rheoforge.runtime.mesh.fitting import fitted
                from rheoforge.runtime.mesh.formats.gmsh_process import surface_elements
                from rheoforge.runtime.mesh.true_walls import has_fans, true_walls

                with located(mesh.source):
                    elements = surface_elements(self.drawing, order, fans=has_fans(mesh))
                walls = true_walls(mesh, self.scale * elements, order)
                mesh = fitted(mesh, order, *walls, curved_cells(self.mesh))
            self._bent[order] = replace(mesh, cad=self)
        return self._bent[order]


def rounded(mesh: Mesh) -> Mesh:
    """Return what `smooth = true` makes of a mesh, without a warning.

    That is the mesh itself if it is curved already, or has no round wall.
    """
    from rheoforge.runtime.mesh.smoothing import with_round_walls

    result = with_round_walls(mesh)[0]
    return mesh if result is mesh else replace(result, cad=None)
