"""This module tetrahedralises the rare polyhedra that are not star-shaped, one at a time.

It works by cutting convex pieces with planes. Here a polygon is an array (k, 3) of its corners in
order, and a polyhedron is a list of polygons.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.mesh.shells import SOLID_SIDES

MAX_CUTS = 5000
_CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)


def cut_polygon(polygon: Floats, heights: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Return the parts of a convex polygon below and above a plane; either may be empty.

    `heights` (k,) holds the signed distances of the corners from the plane.
    """
    levels = [0.0 if abs(height) <= tolerance else height for height in heights.tolist()]
    nothing = polygon[:0]
    if max(levels, default=0.0) <= 0:
        return (polygon if any(levels) else nothing), nothing
    if min(levels) >= 0:
        return nothing, polygon
    below, above = [], []
    for i, level in enumerate(levels):
        if level * levels[i - 1] < 0:
            crossing = polygon[i] + (polygon[i - 1] - polygon[i]) * level / (level - levels[i - 1])
            below.append(crossing)
            above.append(crossing)
        if level <= 0:
            below.append(polygon[i])
        if level >= 0:
            above.append(polygon[i])
    return np.array(below), np.array(above)


def _cut_solid(
    solid: list[Floats], origin: Floats, normal: Floats, tolerance: float
) -> tuple[list[Floats], list[Floats]]:
    """Return the parts of a convex polyhedron below and above a plane, each closed by a cap."""
    halves = [cut_polygon(face, (face - origin) @ normal, tolerance) for face in solid]
    below, above = ([half[i] for half in halves if len(half[i])] for i in (0, 1))
    if not below or not above:
        return (solid, []) if below else ([], solid)
    rim = np.concatenate(below)
    rim = rim[np.abs((rim - origin) @ normal) <= tolerance]
    if len(rim) < 3:
        return below, above
    spokes = rim - rim.mean(axis=0)
    rim = rim[np.argsort(np.arctan2(spokes @ np.cross(normal, spokes[0]), spokes @ spokes[0]))]
    cap = rim[np.abs(rim - np.roll(rim, 1, axis=0)).max(axis=1) > tolerance]
    return ([*below, cap], [*above, cap]) if len(cap) > 2 else (below, above)


def tetrahedra_inside(triangles: Floats, normals: Floats, tolerance: float) -> Floats | None:
    """Return tetrahedra (n, 4, 3) that fill a closed surface of triangles (m, 3, 3).

    The bounding box is cut by the plane of one triangle after another (a binary space partition).
    Since `normals` (m, 3) point outward, a piece behind its last plane is inside. The result is
    None if that takes more than `MAX_CUTS` cuts.
    """
    low, high = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
    box = [(low + _CUBE * (high - low))[list(side)] for side in SOLID_SIDES["hex"]]
    pending = [(box, list(zip(triangles, normals, strict=True)))]
    result: list[Floats] = []
    for _ in range(MAX_CUTS):
        if not pending:
            return np.array(result).reshape(-1, 4, 3)
        solid, walls = pending.pop()
        origin, normal = walls[0][0][0], walls[0][1]
        cuts = [(cut_polygon(w, (w - origin) @ normal, tolerance), n) for w, n in walls[1:]]
        for side, half in enumerate(_cut_solid(solid, origin, normal, tolerance)):
            remaining = [(parts[side], n) for parts, n in cuts if len(parts[side])]
            if half and remaining:
                pending.append((half, remaining))
            elif half and side == 0:
                apex = half[0][0]
                fans = ((f, i) for f in half[1:] for i in range(1, len(f) - 1))
                result.extend(np.array([apex, f[0], f[i], f[i + 1]]) for f, i in fans)
    return None
