"""Joining walls into faces: segments in 2D, and flat polygons without holes in 3D."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, look_up, owners, starts
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.cutting.tiling import edge_keys, equal_pairs, first_of_each, row_numbers
from rheoforge.runtime.mesh.geometry import FLATNESS, round_off
from rheoforge.runtime.mesh.indices import mask


def joined_faces(
    points: Floats, corners: Ints, vectors: Floats, groups: Ints, is_flat: Bools
) -> tuple[Ints, Ragged]:
    """Return the face (n,) of each oriented simplex (n, dim), and the points round each face.

    Simplices join if they touch, are in the same one of `groups` (n,), and lie in a plane, as those
    marked `is_flat` are known to. `vectors` (n, dim) are their normals times their measures.
    """
    n, dim = corners.shape
    ridges = corners.ravel() if dim == 2 else edge_keys(_edges(corners)).ravel()
    numbers = row_numbers(groups.repeat(dim), np.unique(ridges, return_inverse=True)[1])
    links, areas = equal_pairs(numbers) // dim, np.linalg.norm(vectors, axis=1)

    def in_plane(own: Ints, others: Ints) -> Bools:
        reach = points[corners[own]] - points[corners[others, :1]]
        heights = abs(np.einsum("nvc,nc->nv", reach, vectors[others])).max(axis=1)
        slack = FLATNESS * abs(reach).max(axis=(1, 2)) + 8 * round_off(points)
        faces_alike = np.einsum("nc,nc->n", vectors[own], vectors[others]) > 0
        return np.asarray(is_flat[own] | (heights <= slack * areas[others]) & faces_alike)

    links = np.where((areas[links[:, 0]] > areas[links[:, 1]])[:, None], links[:, ::-1], links)
    links = links[in_plane(*links.T)]
    faces = components(n, links)
    order = np.argsort(-areas, kind="stable")
    largest = order[first_of_each(faces[order])]
    is_sound = _loops(corners, faces)[1]
    is_sound[faces[~in_plane(np.arange(n), largest[faces])]] = False
    faces = components(n, links[is_sound[faces[links[:, 0]]]])
    return faces, _loops(corners, faces)[0]


def _edges(triangles: Ints) -> Ints:
    return triangles[:, [[0, 1], [1, 2], [2, 0]]]


def _loops(corners: Ints, faces: Ints) -> tuple[Ragged, Bools]:
    """Return the points round each face, and whether they make up its whole outline."""
    count, dim = int(faces.max(initial=-1)) + 1, corners.shape[1]
    homes, edges = faces.repeat(dim), _edges(corners).reshape(-1, 2) if dim == 3 else corners
    ridges = np.sort(edges, axis=1).T if dim == 3 else corners.reshape(1, -1)
    numbers = row_numbers(homes, *ridges)
    outer = np.flatnonzero(np.bincount(numbers)[numbers] == 1)
    sizes = np.bincount(homes[outer], minlength=count)
    if dim == 2:
        ends = np.zeros((count, 2), dtype=np.int64)
        ends[homes[outer], outer % 2] = corners.ravel()[outer]
        return Ragged.of_table(ends), sizes == 2
    outer = outer[np.argsort(homes[outer], kind="stable")]
    walk, is_closed = walked(starts(sizes), edges[outer])
    return Ragged(starts(sizes), edges[outer[walk], 0]), is_closed


def walked(start: Ints, edges: Ints) -> tuple[Ints, Bools]:
    """Order each row of directed edges (n, 2) from head to tail, if they make a single loop.

    Return the order (n,), and which rows do. The others keep the order that they have.
    """
    homes, sizes = owners(start), np.diff(start)
    following = look_up(homes << 31 | edges[:, 0], homes << 31 | edges[:, 1])
    walk, going = np.arange(len(edges)), np.arange(len(sizes))
    is_loose, following = following < 0, np.where(following < 0, walk, following)
    for step in range(1, int(sizes.max(initial=0))):
        going = going[sizes[going] > step]
        walk[start[going] + step] = following[walk[start[going] + step - 1]]
    is_closed = ~mask(len(sizes), homes[~mask(len(edges), walk) | is_loose]) & (sizes > 0)
    return np.where(is_closed[homes], walk, np.arange(len(edges))), is_closed
