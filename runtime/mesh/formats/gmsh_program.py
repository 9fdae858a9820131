"""This program has Gmsh write shape.msh for a file in the current folder.

`gmsh_process` starts it in a process of its own, with the folder of the gmsh package and the
settings as JSON. It imports nothing of rheoforge, so that it starts quickly.

For a geometry it also writes `fingerprint`, which identifies the mesh of the surfaces (in 2D, of
the curves), and may write the nodes of their curved elements into the folder `elements`. With the
setting `surface_order` it writes only those two.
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
_SPLINE_POINTS = 2000  # on a helix, which Gmsh draws as a spline
_UNSET = 1e22  # Gmsh's largest size if none is given


def _main(gmsh: Any, settings: dict[str, Any]) -> None:
    """Mesh the file, and write what the settings ask for."""
    _open(gmsh, settings)
    model, dimension = gmsh.model, gmsh.model.getDimension()
    if settings.get("surfaces_only"):
        if not len(model.mesh.getElementTypes(dimension)):
            gmsh.option.setNumber("Mesh.ElementOrder", 1)
            model.mesh.generate(dimension - 1)
    else:
        _mesh(gmsh, settings)
    if order := settings.get("surface_order"):
        _write_fingerprint(model)
        _write_elements(gmsh, order)
        return
    # A geometry's groups choose what is meshed, but a mesh keeps the cells that have no group.
    everything = settings["file"] != "shape.geo" or not model.getPhysicalGroups(dimension)
    for key, value in (("MshFileVersion", 4.1), ("Binary", 1), ("SaveAll", everything)):
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.write("shape.msh")
    if dimension > 1 and 0 < len(_drawn(model, dimension - 1)) == len(
        model.getEntities(dimension - 1)
    ):
        _write_fingerprint(model)
        if _highest_order(model, dimension) == 1:
            _write_sketch(gmsh)


def _open(gmsh: Any, settings: dict[str, Any]) -> None:
    """Open the file, and set the sizes of the cells."""
    name, size = settings["file"], settings["size"]
    numbers = settings["parameters"].items()
    flags = [word for key, value in numbers for word in ("-setnumber", key, repr(value))]
    gmsh.initialize(["gmsh", *flags], readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if settings.get("fine_helices"):
        gmsh.option.setNumber("Geometry.ExtrudeSplinePoints", _SPLINE_POINTS)
    gmsh.open(name)
    model = gmsh.model
    if settings["cad"]:
        _join_shapes(model)
        size = size or _default_size(model)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _CELLS_ROUND_A_CIRCLE)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size / 10)
    if size and model.getDimension() > 1:
        _require_room(model, size, settings["most_cells"])
        _impose_size(gmsh, size)


def _mesh(gmsh: Any, settings: dict[str, Any]) -> None:
    """Mesh the model unless it holds a mesh, and give the cells their order."""
    model, order, dimension = gmsh.model, settings["order"], gmsh.model.getDimension()
    if dimension > 0 and not len(model.mesh.getElementTypes(dimension)):
        # Gmsh 4.15 aborts if it generates prisms above order 2, but it can raise them afterwards.
        if (own := int(gmsh.option.getNumber("Mesh.ElementOrder"))) > 2:
            order = order or own
        if order:
            gmsh.option.setNumber("Mesh.ElementOrder", 1)
        model.mesh.generate(dimension)
    curves = _curves(model) if settings["curve"] else {}
    # The corners of layers swept along a helix are exact, but further nodes lie on a coarse spline.
    is_twisted = any(curves.values()) and bool(set(model.mesh.getElementTypes(3)) - {_TETRAHEDRON})
    if order or (curves and not is_twisted):
        model.mesh.setOrder(order or _CURVED_ORDER)
        if gmsh.option.getNumber("Mesh.HighOrderOptimize") and order != 1:
            model.mesh.optimize("HighOrder")
    if is_twisted and _highest_order(model, 3) > 1:
        Path("twisted").touch()  # `gmsh_process` then warns


def _highest_order(model: Any, dimension: int) -> int:
    kinds = model.mesh.getElementTypes(dimension)
    return max((int(model.mesh.getElementProperties(kind)[2]) for kind in kinds), default=0)


def _write_fingerprint(model: Any) -> None:
    """Write a sum that changes if any element of the surfaces moves, but not with their order."""
    kinds = model.mesh.getElementTypes(model.getDimension() - 1)
    found = [model.mesh.getBarycenters(kind, -1, False, True) for kind in kinds]
    centres = np.concatenate([np.zeros(3), *found]).reshape(-1, 3)
    phases = centres @ [271.8, 141.4, 57.7] / (np.ptp(centres, axis=0).max() or 1)
    Path("fingerprint").write_text(repr(float(np.sin(phases).sum())), encoding="ascii")


def _write_sketch(gmsh: Any) -> None:
    """Write the surfaces at order 2, from which the error of a first-order mesh is estimated."""
    model = gmsh.model
    curves = _curves(model)
    if not curves and all(model.getType(*own) == "Plane" for own in model.getEntities(2)):
        Path("elements").mkdir()
    elif not any(winds and model.getType(1, tag) == "Nurb" for tag, winds in curves.items()):
        _write_elements(gmsh, _CURVED_ORDER)  # there is no helix, whose spline would mislead


def _write_elements(gmsh: Any, order: int) -> None:
    """Drop the cells, raise the surfaces to this order, and write their elements' nodes."""
    mesh, dimension = gmsh.model.mesh, gmsh.model.getDimension()
    mesh.clear(gmsh.model.getEntities(dimension))
    for key in ("SecondOrderLinear", "SecondOrderIncomplete"):
        gmsh.option.setNumber(f"Mesh.{key}", 0)
    mesh.setOrder(1)
    mesh.setOrder(order)
    Path("elements").mkdir()
    for kind in mesh.getElementTypes(dimension - 1):
        *_, count, _, corners = mesh.getElementProperties(kind)
        nodes = mesh.getNodesByElementType(kind, -1, False)[1].reshape(-1, count, 3)
        name = {2: "line", 3: "triangle", 4: "quad"}[corners]
        np.save(f"elements/{name}.npy", nodes * gmsh.option.getNumber("Mesh.ScalingFactor"))


def _drawn(model: Any, dimension: int = -1) -> list[tuple[int, int]]:
    """Return the entities that have an exact shape, unlike those of an STL file."""
    return [own for own in model.getEntities(dimension) if "Discrete" not in model.getType(*own)]


def _curves(model: Any) -> dict[int, bool]:
    """Return for each curve that is not straight, by its tag, whether it winds out of a plane."""
    curves = {}
    for _, tag in _drawn(model, 1):
        (low,), (high,) = model.getParametrizationBounds(1, tag)
        flat = model.getValue(1, tag, [low + (high - low) * (i / 16) ** 1.1 for i in range(17)])
        points = np.reshape(flat, (-1, 3))
        length = sum(map(math.dist, points, points[1:]))
        if length > (1 + 1e-10) * math.dist(points[0], points[-1]):
            curves[tag] = abs(np.linalg.det((points[4:13:4] - points[0]) / length)) > 1e-6
    return curves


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
        _main(__import__("gmsh"), json.loads(sys.argv[2]))
    except Exception as error:
        sys.exit(str(error))
