"""This program has Gmsh write shape.msh for a file in the current folder.

`gmsh_process` starts it in a process of its own, with the folder of the gmsh package and the
settings as JSON. It imports nothing of rheoforge, so that it starts quickly.
"""

from __future__ import annotations

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

_CURVED_ORDER = 2
_CELLS_ROUND_A_CIRCLE = 12
_MOST_DEFAULT_CELLS = 20_000
_CELLS_IN_A_CUBE = {2: 2.3, 3: 4.6}  # simplices in a square or a cube whose side is their size
_TETRAHEDRON = 4  # Gmsh's number for this kind of element
_UNSET = 1e22  # Gmsh's largest size if none is given


def _write_mesh(gmsh: Any, settings: dict[str, Any]) -> None:
    """Open the file, mesh it unless it holds a mesh, and save the mesh."""
    name, size, order = settings["file"], settings["size"], settings["order"]
    numbers = settings["parameters"].items()
    flags = [word for key, value in numbers for word in ("-setnumber", key, repr(value))]
    gmsh.initialize(["gmsh", *flags], readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(name)
    model = gmsh.model
    if settings["cad"]:
        _join_shapes(model)
        size = size or _default_size(model)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _CELLS_ROUND_A_CIRCLE)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size / 10)
    dimension = model.getDimension()
    if size and dimension > 1:
        _require_room(model, size, settings["most_cells"])
        _impose_size(gmsh, size)
    if dimension > 0 and not len(model.mesh.getElementTypes(dimension)):
        # Gmsh 4.15 aborts if it generates prisms above order 2, but it can raise them afterwards.
        if (own := int(gmsh.option.getNumber("Mesh.ElementOrder"))) > 2:
            order = order or own
        if order:
            gmsh.option.setNumber("Mesh.ElementOrder", 1)
        model.mesh.generate(dimension)
    has_curves, is_twisted = _curving(model) if settings["curve"] else (False, False)
    if order or (has_curves and not is_twisted):
        model.mesh.setOrder(order or _CURVED_ORDER)
        if gmsh.option.getNumber("Mesh.HighOrderOptimize") and order != 1:
            model.mesh.optimize("HighOrder")
    kinds = model.mesh.getElementTypes(3)
    if is_twisted and any(model.mesh.getElementProperties(kind)[2] > 1 for kind in kinds):
        Path("twisted").touch()  # `gmsh_process` then warns
    # A geometry's groups choose what is meshed, but a mesh keeps the cells that have no group.
    everything = name != "shape.geo" or not model.getPhysicalGroups(dimension)
    for key, value in (("MshFileVersion", 4.1), ("Binary", 1), ("SaveAll", everything)):
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.write("shape.msh")


def _drawn(model: Any, dimension: int = -1) -> list[tuple[int, int]]:
    """Return the entities that have an exact shape, unlike those of an STL file."""
    return [own for own in model.getEntities(dimension) if "Discrete" not in model.getType(*own)]


def _curving(model: Any) -> tuple[bool, bool]:
    """Return whether the geometry has curves, and whether its cells are layers swept along a helix.

    The corners of such layers are exact, but Gmsh puts further nodes on a coarse spline.
    """
    curves = []
    for _, tag in _drawn(model, 1):
        (low,), (high,) = model.getParametrizationBounds(1, tag)
        flat = model.getValue(1, tag, [low + (high - low) * (i / 16) ** 1.1 for i in range(17)])
        points = np.reshape(flat, (-1, 3))
        length = sum(map(math.dist, points, points[1:]))
        if length > (1 + 1e-10) * math.dist(points[0], points[-1]):
            curves.append((points[4:13:4] - points[0]) / length)
    is_layered = bool(set(model.mesh.getElementTypes(3)) - {_TETRAHEDRON})
    is_twisted = is_layered and any(abs(np.linalg.det(curve)) > 1e-6 for curve in curves)
    return bool(curves), is_twisted


def _extents(model: Any) -> list[float]:
    box = model.getBoundingBox(-1, -1)
    return [high - low for low, high in zip(box[:3], box[3:], strict=True)]


def _measure(model: Any, dimension: int) -> float:
    """Return the total length, area or volume of the OpenCASCADE entities of one dimension."""
    return sum(abs(model.occ.getMass(*own)) for own in model.occ.getEntities(dimension))


def _join_shapes(model: Any) -> None:
    """Sew loose surfaces into a solid, and make parts that touch share their faces."""
    if model.getDimension() < 2:
        raise ValueError("it holds no solid and no surface")
    if model.getDimension() == 2 and _extents(model)[2] > 1e-4 * max(_extents(model)):
        model.occ.healShapes(tolerance=1e-5 * max(_extents(model)))
        model.occ.synchronize()
        if model.getDimension() == 2:
            raise ValueError("its surfaces enclose no solid, and lie in no plane of constant z")
    dimension = model.getDimension()
    if len(model.getEntities(dimension)) > 1:
        model.occ.removeAllDuplicates()
        model.occ.synchronize()
        for _, tag in model.getEntities(dimension):
            model.addPhysicalGroup(dimension, [tag], tag)


def _default_size(model: Any) -> float:
    """Return a size that puts a few cells across the channels, unless that takes too many."""
    dimension = model.getDimension()
    volume, surface = _measure(model, dimension), _measure(model, dimension - 1)
    across = (dimension - 1) * volume / (2 * surface)  # a quarter of a pipe's or a strip's width
    affordable = (_CELLS_IN_A_CUBE[dimension] * volume / _MOST_DEFAULT_CELLS) ** (1 / dimension)
    return float(min(math.hypot(*_extents(model)) / 10, max(across, affordable)))


def _require_room(model: Any, size: float, most_cells: int) -> None:
    """Refuse a size that gives more cells than memory holds."""
    dimension = model.getDimension()
    # Only OpenCASCADE measures its shapes. Any other fills at least a little of its box.
    volume = _measure(model, dimension) or math.prod(sorted(_extents(model))[-dimension:]) / 20
    smallest = (_CELLS_IN_A_CUBE[dimension] * volume / most_cells) ** (1 / dimension)
    if size < smallest:
        raise ValueError(
            f"size = {size:g} gives more cells than fit in this machine's memory. It is in the "
            f"file's units, before scale, and must be above {smallest:.2g}"
        )


def _impose_size(gmsh: Any, size: float) -> None:
    """Make `size` the largest size of the cells, and keep the file's local refinement."""
    option, mesh = gmsh.option, gmsh.model.mesh
    size /= option.getNumber("Mesh.MeshSizeFactor")
    least, most = option.getNumber("Mesh.MeshSizeMin"), option.getNumber("Mesh.MeshSizeMax")
    option.setNumber("Mesh.MeshSizeMin", min(least * size / most if most < _UNSET else least, size))
    option.setNumber("Mesh.MeshSizeMax", size)
    points = _drawn(gmsh.model, 0)
    sizes = [own or size for own in mesh.getSizes(points)]
    growth = max(size / max(sizes, default=size), 1)
    for point, own in zip(points, sizes, strict=True):
        mesh.setSize([point], own * growth)
    if drawn := _drawn(gmsh.model):  # the script may have meshed them already
        mesh.clear(drawn[::-1])


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    try:
        _write_mesh(__import__("gmsh"), json.loads(sys.argv[2]))
    except Exception as error:
        sys.exit(str(error))
