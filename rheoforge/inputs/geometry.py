"""The inputs that move a mesh: its scale, a box's bounds, and the parameters of a .geo file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class ScaledCad:
    """The `cad` of a mesh that is the `original` one at another `scale`."""

    original: Mesh
    scale: float

    @property
    def sketch(self) -> Floats | None:
        """The original's sketch of its walls, from which their error is estimated."""
        sketch = getattr(getattr(self.original.cad, "source", self.original.cad), "sketch", None)
        return None if sketch is None else sketch * (self.scale / self.original.scale)

    def __call__(self, order: int) -> Mesh:
        """Return the same cells with the walls bent to this order."""
        assert self.original.cad
        return _scaled(self.original.cad(order), self.scale)


def mesh_table(mesh: Mesh) -> dict[str, Any]:
    """Return those inputs, as the table [mesh] gives them: in the mesh's own units."""
    if not _is_box(mesh):
        return {"scale": mesh.scale, "parameters": _shape(mesh)}
    ends = _extent(mesh).T / mesh.scale
    if mesh.scale != 1:  # the product with the scale was rounded
        ends = np.array([[float(f"{end:.15g}") for end in pair] for pair in ends])
    return {"scale": mesh.scale, "bounds": ends.tolist()}


def moved_to(mesh: Mesh, table: Mapping[str, Any]) -> Mesh:
    """Return the same cells with the inputs in `table`; the mesh itself, if it has those.

    A parameter that the table leaves out keeps the value that it was given, or follows the file.
    """
    if not (scale := table["scale"]) > 0:
        raise InputError(f"mesh.scale: expected a positive number, not {scale:g}")
    if _is_box(mesh):
        if not all(low < high for low, high in table["bounds"]):
            raise InputError(f"mesh.bounds: expected low < high in {table['bounds']}")
        if table == mesh_table(mesh):
            return mesh
        ends = scale * np.array(table["bounds"]).T
        return replace(_stretched(mesh, _extent(mesh), ends), scale=scale)
    if table["parameters"]:
        from rheoforge.runtime.mesh.reshaping import reshaped

        with located("mesh.parameters"):
            mesh = reshaped(_as_made(mesh), table["parameters"])
    return _scaled(mesh, scale)


def refined_alike(refined: tuple[Mesh, Ints], old: Mesh, new: Mesh) -> tuple[Mesh, Ints]:
    """Return what `old` was `refined` to, with the shape and the fields that `new` has.

    Each of its cells comes with the number of the cell in `old` that holds it.
    """
    mesh, numbers = refined
    if old.points is not new.points and _is_box(old):
        mesh = _stretched(mesh, _extent(old), _extent(new))
    elif old.points is not new.points:
        if _shape(old) != _shape(new):
            from rheoforge.runtime.mesh.reshaping import moved_alike

            mesh = moved_alike(mesh, _as_made(new))
        mesh = _scaled(mesh, new.scale)
    fields = {
        name: values[numbers]
        for name, values in new.cell_fields.items()
        if name not in old.cell_fields or values.tobytes() != old.cell_fields[name].tobytes()
    }
    return replace(mesh, cell_fields=mesh.cell_fields | fields) if fields else mesh, numbers


def _is_box(mesh: Mesh) -> bool:
    return mesh.source.endswith(" box")


def _extent(mesh: Mesh) -> Floats:
    return np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])


def _stretched(mesh: Mesh, old: Floats, new: Floats) -> Mesh:
    """Return a mesh whose box has moved from the `old` corners (2, dim) to the `new` ones."""
    shares = (mesh.points - old[0]) / (old[1] - old[0])
    with located("mesh.bounds"):
        return mesh.moved(np.where(shares == 1, new[1], new[0] + shares * (new[1] - new[0])))


def _shape(mesh: Mesh) -> dict[str, float]:
    if not mesh.cad:
        return {}
    from rheoforge.runtime.mesh.reshaping import shape_of  # it is slow to import

    return shape_of(_as_made(mesh))


def _as_made(mesh: Mesh) -> Mesh:
    """Return a mesh at the scale of its CAD model, with the names and fields that it has now."""
    if not isinstance(mesh.cad, ScaledCad):
        return mesh
    names = "boundaries", "interfaces", "regions", "cell_fields", "point_fields"
    return replace(mesh.cad.original, **{name: getattr(mesh, name) for name in names})


def _scaled(mesh: Mesh, scale: float) -> Mesh:
    if scale == mesh.scale:
        return mesh
    if scale == (made := _as_made(mesh)).scale:
        return made
    with located("mesh.scale"):
        moved = made.moved(made.points * (scale / made.scale))
    return replace(moved, scale=scale, cad=made.cad and ScaledCad(made, scale))
