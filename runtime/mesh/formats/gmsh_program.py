"""This program has Gmsh write shape.msh for a file in the current folder.

`gmsh_process` starts it in a process of its own, with the folder of the gmsh package and the
settings as JSON. It imports nothing of rheoforge, so that it starts quickly.

For a geometry it also writes `fingerprint`, which identifies the mesh of the surfaces (in 2D, of
the curves), and may write the nodes of their curved elements into `elements.npy`. With the
setting `surface_order` it writes only those two. With the setting `samples` it writes the
geometry's entities instead, into `entities.npz`.
"""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_CURVED_ORDER = 2
_CELLS_ROUND_A_CIRCLE = 12
_MOST_DEFAULT_CELLS = 20_000
_CELLS_IN_A_CUBE = {2: 2.3, 3: 4.6}  # simplices in a square or a cube whose side is their size
_TETRAHEDRON = 4  # Gmsh's number for this kind of element
_SPLINE_POINTS = 300  # on a helix, which Gmsh draws as a spline
_PROJECTION_STEPS = 30
_UNSET = 1e22  # Gmsh's largest size if none is given


def _main(gmsh: Any, settings: dict[str, Any]) -> None:
    """Mesh the file, and write what the settings ask for."""
    _open(gmsh, settings)
    model, dimension = gmsh.model, gmsh.model.getDimension()
    if settings.get("samples"):
        _write_entities(gmsh, settings)
        return
    if settings.get("surfaces_only"):
        if not len(model.mesh.getElementTypes(dimension)):
            gmsh.option.setNumber("Mesh.ElementOrder", 1)
            model.mesh.generate(dimension - 1)
    else:
        _mesh(gmsh, settings)
    if order := settings.get("surface_order"):
        _write_fingerprint(model)
        _write_elements(gmsh, order, fans=settings["fans"])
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
        if _surface_order(model) == 1:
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
    if is_twisted and _surface_order(model) > 1:
        Path("twisted").touch()  # `gmsh_process` then warns


def _surface_order(model: Any) -> int:
    """Return the mesh's order from its surfaces, since Gmsh cannot describe every solid."""
    kinds = model.mesh.getElementTypes(2)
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
    if not curves and all(_is_plane(model, tag) for _, tag in model.getEntities(2)):
        np.save("elements.npy", np.zeros((0, 0, 3)))
    elif not any(winds and model.getType(1, tag) == "Nurb" for tag, winds in curves.items()):
        _write_elements(gmsh, _CURVED_ORDER)  # there is no helix, whose spline would mislead


def _write_elements(gmsh: Any, order: int, *, fans: bool = False) -> None:
    """Write the lines or triangles of the surfaces at this order. The model loses its cells.

    Each row holds the straight simplex's corners, and then the curved one's nodes. A quadrilateral
    is cut along both diagonals and, with `fans`, also round its middle. Gmsh raises only the
    curves, since on surfaces its own nodes lie too unevenly for the full order.
    """
    model, dimension = gmsh.model, gmsh.model.getDimension()
    model.mesh.clear(model.getEntities(dimension))
    model.mesh.setOrder(1)
    patches = [
        (tag, _nodes(model, kind, tag))
        for _, tag in model.getEntities(2)
        for kind in model.mesh.getElementTypes(2, tag)
    ]
    model.mesh.clear(model.getEntities(2))
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
    model.mesh.setOrder(order)
    lines = _nodes(model, model.mesh.getElementType("Line", order), -1)
    parts = [np.hstack([lines[:, :2], lines])] if dimension == 2 else []
    for tag, corners in patches:
        shares = np.eye(3)[None]
        if corners.shape[1] == 4:
            cuts = [[i, (i + 1) % 4, (i + 2) % 4] for i in range(4)]
            cuts += [[i, (i + 1) % 4, 4] for i in range(4) if fans]
            shares = np.vstack([np.eye(4), np.full(4, 0.25)])[cuts]
        parts.append(_triangles(model, tag, corners, shares, lines))
    np.save("elements.npy", np.concatenate(parts) * gmsh.option.getNumber("Mesh.ScalingFactor"))


def _nodes(model: Any, kind: int, tag: int) -> Floats:
    """Return the nodes (n, nodes, 3) of one kind of element, on one entity or, for -1, on all."""
    count = model.mesh.getElementProperties(kind)[3]
    return np.reshape(model.mesh.getNodesByElementType(kind, tag, False)[1], (-1, count, 3))


def _triangles(model: Any, tag: int, corners: Floats, shares: Floats, lines: Floats) -> Floats:
    """Return the rows that `_write_elements` writes for a surface's elements.

    The `shares` (cuts, 3, k) of their `corners` (n, k, 3) are the corners of the triangles. An edge
    on a curve takes the nodes of one of the `lines`, and any other is projected from its chord.
    The inner nodes are blended from the edges, and then projected.
    """
    order = lines.shape[1] - 1
    linear, blend = _triangle_functions(model, order)
    straight, rim = (shares @ corners[:, None]).reshape(-1, 3, 3), 3 * order
    project, vertices = _projector(model, tag, corners, linear @ shares), straight.copy()
    # The nearest points would distort the sheared cells of twisted layers.
    is_grid = corners.shape[1] == 4 and len(model.getBoundary([(2, tag)])) == 4
    if (shares == 0.25).any():
        middles = np.tile(shares[:, 2, 0] == 0.25, len(corners))
        vertices[middles, 2] = project(straight, slice(2, 3), not is_grid)[middles, 0]
    nodes = linear @ vertices
    nodes[:, 3:rim] = project(nodes, slice(3, rim), not is_grid)
    if len(lines):
        lines = np.concatenate([lines, lines[:, [1, 0, *range(order, 1, -1)]]])
        known = _keys(lines[:, 0], lines[:, 1])
        wanted, by_key = _keys(vertices, np.roll(vertices, -1, axis=1)), np.argsort(known)
        found = by_key[np.searchsorted(known[by_key], wanted).clip(max=len(known) - 1)]
        row, edge = np.nonzero(known[found] == wanted)
        slots = 3 + edge[:, None] * (order - 1) + np.arange(order - 1)
        nodes[row[:, None], slots] = lines[found[row, edge], 2:]
    if len(blend):
        nodes[:, rim:] = vertices[:, :1] + blend @ (nodes[:, :rim] - vertices[:, :1])
        nodes[:, rim:] = project(nodes, slice(rim, None), True)
    return np.hstack([straight, nodes])


def _keys(tails: Floats, heads: Floats) -> NDArray[np.void]:
    """Return the bytes of the ends (..., 3) of each edge, as one item that can be sorted."""
    return (np.concatenate([tails, heads], axis=-1) + 0.0).view("V48")[..., 0]  # -0 becomes 0


def _triangle_functions(model: Any, order: int) -> tuple[Floats, Floats]:
    """Return the matrices from a triangle's corners to its nodes, and from outer nodes to inner."""
    kind = model.mesh.getElementType("Triangle", order)
    x, y = np.reshape(model.mesh.getElementProperties(kind)[4], (-1, 2)).T
    linear = [1 - x - y, x, y]
    ends = [(linear[i], linear[i - 1]) for i in range(3)]
    bubbles = [a * b * (a - b) ** n for a, b in ends for n in range(order - 1)]
    basis, rim = np.column_stack(linear + bubbles), 3 * order
    return basis[:, :3], basis[rim:] @ np.linalg.inv(basis[:rim])


def _projector(
    model: Any, tag: int, corners: Floats, shares: Floats
) -> Callable[[Floats, slice, bool], Floats]:
    """Return a function that projects some of the nodes (m, nodes, 3) of triangles on a surface.

    They lie near the `shares` (cuts, nodes, k) of the elements' `corners` (n, k, 3). Unless the
    nearest points are asked for, it may give those with these shares of the corners' parameters.
    """
    if _is_plane(model, tag):
        return lambda nodes, part, _: nodes[:, part]
    if (2, tag) in model.occ.getEntities(2):
        return lambda nodes, part, _: np.reshape(
            model.getClosestPoint(2, tag, nodes[:, part].ravel())[0], (len(nodes), -1, 3)
        )
    # On Gmsh's own surfaces that search is slow and rough, so Gauss and Newton's method is used.
    points, index = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    known = np.reshape(model.getParametrization(2, tag, points.ravel()), (-1, 2))
    guesses = shares @ known[index.reshape(corners.shape[:2])][:, None]
    low, high = model.getParametrizationBounds(2, tag)

    def project(nodes: Floats, part: slice, nearest: bool) -> Floats:
        targets, places = nodes[:, part].reshape(-1, 3), guesses[:, :, part].reshape(-1, 2).copy()
        active = np.arange(len(places))
        for _ in range(_PROJECTION_STEPS if nearest else 0):
            before = places[active]
            misses = targets[active] - np.reshape(model.getValue(2, tag, before.ravel()), (-1, 3))
            tangents = np.reshape(model.getDerivative(2, tag, before.ravel()), (-1, 2, 3))
            metric = tangents @ tangents.swapaxes(1, 2)
            metric += 1e-10 * metric.trace(axis1=1, axis2=2)[:, None, None] * np.eye(2)
            steps = np.linalg.solve(metric, tangents @ misses[..., None])[..., 0]
            places[active] = np.clip(before + steps, low, high)
            if not len(active := active[(abs(places[active] - before) > 1e-6).any(axis=1)]):
                break
        return np.reshape(model.getValue(2, tag, places.ravel()), (len(nodes), -1, 3))

    return project


def _write_entities(gmsh: Any, settings: dict[str, Any]) -> None:
    """Write what `gmsh_process.entities` returns."""
    model, top = gmsh.model, gmsh.model.getDimension()
    arrays = {name: gmsh.parser.getNumber(name) for name in gmsh.parser.getNames(settings["noted"])}
    factor, listed = gmsh.option.getNumber("Mesh.ScalingFactor"), []
    groups, of_occ = model.getPhysicalGroups(top), set(model.occ.getEntities())
    tags = {int(tag) for group in groups for tag in model.getEntitiesForPhysicalGroup(*group)}
    entities = [(top, tag) for tag in sorted(tags)] or model.getEntities(top)
    rows = {entity: row for row, entity in enumerate(entities)}
    for dimension, tag in entities:  # it grows meanwhile
        parts = [(dimension - 1, abs(int(own))) for own in model.getAdjacencies(dimension, tag)[1]]
        parts += model.mesh.getEmbedded(dimension, tag) if dimension > 1 else []
        for part in (part for part in parts if part not in rows):
            rows[part] = len(entities)
            entities.append(part)
        kind = "Plane" if dimension == top == 2 else model.getType(dimension, tag)
        listed.append([dimension, tag, kind, (dimension, tag) in of_occ, [rows[p] for p in parts]])
        if dimension < top:
            places = _sampled_places(model, dimension, tag, kind, settings["samples"])
            points = model.getValue(dimension, tag, places.ravel())
            arrays[f"samples {len(listed) - 1}"] = factor * points.reshape(*places.shape[:-1], 3)
    if settings["with_cells"]:
        _mesh(gmsh, settings | {"order": 1})
        _write_fingerprint(model)
        nodes, points, _ = model.mesh.getNodes(returnParametricCoord=False)
        numbers = np.zeros(int(nodes.max()) + 1, dtype=np.int64)
        numbers[nodes], arrays["points"] = np.arange(len(nodes)), factor * points.reshape(-1, 3)
        for row, entity in enumerate(entities):
            for _, elements, corners in zip(*model.mesh.getElements(*entity), strict=True):
                table = numbers[corners].reshape(len(elements), -1)
                arrays[f"cells {row} {table.shape[1]}"] = table
    np.savez("entities.npz", listed=json.dumps(listed), **arrays)


def _sampled_places(model: Any, dimension: int, tag: int, kind: str, count: int) -> Floats:
    """Return the parameters (..., dimension) at which an entity's shape is written."""
    if dimension == 0:
        return np.zeros(0)
    low, high = model.getParametrizationBounds(dimension, tag)
    if dimension == 1:
        return np.linspace(low, high, 2 if kind == "Line" else 4 * count + 1)
    u, v = np.linspace(low, high, 2 if kind == "Plane" else count + 1).T
    if kind in ("Cylinder", "Cone", "Sphere", "Torus"):  # u is the angle round the axis
        u = np.pi * np.array([0, 0.5, 1])
        v = np.array([0, 0.5, 1]) * np.pi if kind in ("Sphere", "Torus") else v[[0, -1]]
    return np.stack(np.meshgrid(u, v, indexing="ij"), axis=-1)


def _drawn(model: Any, dimension: int = -1) -> list[tuple[int, int]]:
    """Return the entities that have an exact shape, unlike those of an STL file."""
    return [own for own in model.getEntities(dimension) if "Discrete" not in model.getType(*own)]


def _is_plane(model: Any, tag: int) -> bool:
    """Return whether a surface is flat, whatever its type."""
    if model.getType(2, tag) == "Plane":
        return True
    low, high = np.array(model.getParametrizationBounds(2, tag))
    places = low + (high - low) * (np.indices((9, 9)).reshape(2, -1).T / 8) ** 1.1
    points = np.reshape(model.getValue(2, tag, places.ravel()), (-1, 3))
    spreads = np.linalg.svd(points - points[0], compute_uv=False)
    return bool(spreads[2] < 1e-11 * spreads[0])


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
