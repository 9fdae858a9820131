"""The search for corners and edges at which the given velocity jumps.

At a distance s from a jump U the shear rate goes as U / s. If the stress grows as gdot^(r - 1), the
stress and the pressure go as s^(1 - r). The force on a side and the dissipation both hold

    integral of s^(1 - r) ds,

which is infinite for r >= 2. On an axis of symmetry it has one more factor s, and is left alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations, groupby

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError
from rheoforge.law.curves import flow_values, growth_exponent
from rheoforge.model.data import side_values
from rheoforge.model.jumps import MARGIN, Jump, rounded_place
from rheoforge.model.simplices import simplices_of
from rheoforge.model.zones import Zones
from rheoforge.runtime.flow.boundary.side import OPEN_ENDS, Side
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.mesh import Mesh

_SMALLEST = 5e-3  # a smaller jump, as a share of the sides' top speed, may come of a curve's facets
_SLANT = 0.25  # likewise, the sine of the angle by which a facet's normal may be off
_NEAR = np.array([MARGIN, 100 * MARGIN])[:, None, None, None]  # shares of the way into a face
_LISTED = 3

_Corner = tuple[str, Floats, int]  # which sides meet there, the point, and a face beside it


def corner_warnings(zones: Zones, sides: Sequence[Side], jumps: Sequence[Jump]) -> list[str]:
    """Return a warning if the velocity jumps where that leaves outputs with no limit.

    `jumps` are those that were found inside cells and faces.
    """
    if not any(side.kind == "velocity" and side.data for side in sides):
        return []
    corners = [
        (f"within {jump.side.key}", jump.point, jump.item)
        for jump in jumps
        if jump.side and jump.side.kind == "velocity"
    ]
    places: dict[str, str] = {}
    # A value that is not valid is for the solve to refuse, if it needs the value at that point.
    with suppress(InputError), np.errstate(all="ignore"):
        for label, point, face in (*corners, *_corners(zones, sides)):
            if len(places) > _LISTED:
                break
            if _grows_linearly(zones, point, face):
                places.setdefault(f"at {rounded_place(point)}", label)
    if not places:
        return []
    listed = [
        f"{' and '.join(place for place, _ in own)} {label}"
        for label, own in groupby(list(places.items())[:_LISTED], key=lambda entry: entry[1])
    ]
    return [
        f"the velocity jumps {', '.join(listed)}{', and elsewhere' * (len(places) > _LISTED)}, "
        "so the dissipation, and the forces, torques and pressures of those sides, may grow "
        "without limit as the mesh is refined; make the velocity continuous, or use "
        "flow_rate or slip"
    ]


def _corners(zones: Zones, sides: Sequence[Side]) -> Iterator[_Corner]:
    """Yield places at which the velocities of two faces disagree: a few for each pair of sides."""
    mesh = zones.mesh
    kinds = ("velocity", "slip", *OPEN_ENDS)  # the velocity sides come first
    sides = [side for kind in kinds for side in sides if side.kind == kind and len(side.faces)]
    numbers = np.repeat(np.arange(len(sides)), [len(side.faces) for side in sides])
    faces = np.concatenate([side.faces for side in sides])
    ends, pairs, rows = _shared_ridges(mesh, faces)
    is_given = np.array([side.kind == "velocity" for side in sides])
    moves = is_given & [side.data is not None for side in sides]
    kept = moves[numbers[pairs]].any(axis=0)
    if mesh.axisymmetric:
        kept &= ends[:, 0, 1] > 0
    ends, owners, faces = ends[kept], numbers[pairs[:, kept]], faces[pairs[:, kept]]
    # The velocity (2 faces, ridges, 2 distances, ends, dim) near each end of each ridge.
    velocity, top = np.zeros((*faces.shape, 2, *ends.shape[1:])), np.zeros(len(sides))
    for number in np.flatnonzero(moves):
        which, ridges = np.nonzero(owners == number)
        side, own = sides[number], faces[which, ridges]
        points = ends[ridges] + _NEAR * (mesh.face_centres[own, None] - ends[ridges])
        at = np.broadcast_to(own[:, None], points.shape[:3]).ravel()
        at = np.concatenate([at, side.faces])
        flat = np.concatenate([points.reshape(-1, mesh.dimension), mesh.face_centres[side.faces]])
        values = side_values(mesh, side, flat, at)
        top[number] = np.linalg.norm(values, axis=1).max()
        velocity[which, ridges] = values[: -len(side.faces)].reshape(points.shape).swapaxes(0, 1)
    gap = velocity[0] - velocity[1]
    # A slip wall fixes only the normal velocity, and an opening only the tangential one.
    normals = _normals(mesh, faces[1], rows[kept], ends)[:, None]
    across = (gap * normals).sum(axis=3, keepdims=True) * normals
    slips = np.array([side.kind == "slip" for side in sides])[owners[1], None, None, None]
    whole = is_given[owners[1], None, None, None]
    sizes = np.linalg.norm(np.where(whole, gap, np.where(slips, across, gap - across)), axis=3)
    near, further = sizes.swapaxes(0, 1)
    # A profile that is steep but continuous, such as s^(1/7), still falls on the way in.
    differs = (near > _SMALLEST * top[owners].max(axis=0)[:, None]) & (near > 0.8 * further)
    differs &= near > _SLANT * np.linalg.norm(gap[:, 0], axis=2)
    found = np.flatnonzero(differs.all(axis=1))
    labels = np.column_stack(
        [*owners[:, found], zones.of_cell[mesh.face_cells[faces[0, found], 0]]]
    )
    if mesh.dimension == 3:  # one point stands for a whole edge
        found = found[np.unique(labels, axis=0, return_index=True)[1]]
    for ridge in found[:50]:
        first, second = (sides[number].key for number in owners[:, ridge])
        label = f"within {first}" if first == second else f"between {first} and {second}"
        yield label, ends[ridge].mean(axis=0), int(faces[0, ridge])


def _shared_ridges(mesh: Mesh, faces: Ints) -> tuple[Floats, Ints, Ints]:
    """Return the points (2D) or edges (3D) that exactly two of `faces` share.

    The results are their ends (n, dim - 1, dim), the positions (2, n) in `faces`, lower first,
    and the simplex (n,) of the second face that holds each.
    """
    rows, owners = simplices_of(mesh.face_simplex_start, faces)
    dim = mesh.dimension
    ridges = mesh.face_simplices[rows][:, list(combinations(range(dim), dim - 1))]
    ridges, owners = np.sort(ridges.reshape(-1, dim - 1), axis=1), owners.repeat(dim)
    keys = ridges[:, 0] * len(mesh.points) + ridges[:, -1]
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    firsts = starts[:-1][np.diff(starts) == 2]
    pairs = owners[order[np.array([firsts, firsts + 1])]]
    apart = pairs[0] != pairs[1]
    seconds = rows[order[firsts[apart] + 1] // dim]
    return mesh.points[ridges[order[firsts[apart]]]], pairs[:, apart], seconds


def _normals(mesh: Mesh, faces: Ints, rows: Ints, points: Floats) -> Floats:
    """Return unit normals, of either sign, at points (n, q, dim) of the simplices `rows`."""
    normals, count = mesh.face_normals[faces, None].repeat(points.shape[1], axis=1), points.shape[1]
    bends = Bends(mesh, rows, of_faces=True)
    if len(curved := np.flatnonzero(bends.is_curved)):
        tangents = bends.tangents(curved.repeat(count), points[curved].reshape(-1, mesh.dimension))
        first, last = tangents[:, 0], tangents[:, -1]
        found = np.cross(first, last) if mesh.dimension == 3 else first[:, ::-1] * [1, -1]
        found /= np.linalg.norm(found, axis=1, keepdims=True)
        normals[curved] = found.reshape(len(curved), count, -1)
    return normals


def _grows_linearly(zones: Zones, point: Floats, face: int) -> bool:
    """Return whether the stress beside a point of a face grows at least as fast as the rate."""
    cells = zones.mesh.face_cells[face, :1]
    zone = zones[int(zones.of_cell[cells[0]])]
    inside = point + MARGIN * (zones.mesh.cell_centres[cells] - point)
    inputs = {name: float(np.mean(own)) for name, own in zones.inputs(zone, inside, cells).items()}
    if exponent := growth_exponent(zone.fluid, inputs):
        return exponent > 2 - 1e-6
    # The stress follows no power, so its slope at a very high rate decides.
    return bool(zone.fluid.law.kernel().evaluate(1e30, flow_values(zone.fluid, inputs))[1] > -1e-6)
