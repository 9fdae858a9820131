"""The cells that each level of a problem's data may cross, found by interval arithmetic."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from rheoforge.arrays import Floats, Ints, distinct, joined, owners, take_rows
from rheoforge.formula.quantity import Field, Quantity
from rheoforge.formula.syntax import Node
from rheoforge.model.data import Datum
from rheoforge.model.jumps import MARGIN
from rheoforge.model.levels import Level, Levels
from rheoforge.runtime.mesh.cutting.tiling import cell_thickness, point_field_table
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.mesh import Mesh

_STEADY = 0.7  # the cosine of the largest angle between a gradient in a cell and their mean


@dataclass(eq=False)
class Crossed:
    """A level, the `cells` to slice along it, and each datum that may jump on it, with where."""

    level: Level
    cells: Ints
    data: list[tuple[Datum, Ints]] = field(default_factory=list)


def crossed_levels(mesh: Mesh, data: Sequence[Datum]) -> list[Crossed]:
    """Return the levels that may cross cells, each after those that it needs.

    The cells beside those are sliced too, as a sliver may join one only if their sides agree.
    """
    boxes = {are_faces: _boxes(mesh, are_faces) for are_faces in {bool(d.side) for d in data}}
    found: dict[str, Crossed] = {}
    for datum in data:
        levels, (low, high) = datum.levels, boxes[bool(datum.side)]
        items = np.arange(mesh.n_cells) if datum.unplaced else datum.items
        cells = mesh.face_cells[items, 0] if datum.side else items
        named = set().union(*(levels.switches.names[node] for node in levels.of_switches))
        ranges = {
            name: _range(mesh, levels.inputs[name], cells) for name in named & {*levels.inputs}
        }
        bits = levels.switches.crossing(low[items], high[items], ranges)
        for number, switch in enumerate(levels.switches.nodes):
            own = cells[bits & np.uint64(1 << number % 64) > 0]
            if switch in levels.of_switches and len(own):
                for level, needed in _to_slice(mesh, levels, switch, _with_neighbours(mesh, own)):
                    entry = found.setdefault(level.name, Crossed(level, needed))
                    entry.cells = distinct(joined([entry.cells, needed]))
                found[levels.of_switches[switch].name].data.append((datum, own))
    return list(found.values())


def _to_slice(
    mesh: Mesh, levels: Levels, switch: Node, cells: Ints
) -> Iterator[tuple[Level, Ints]]:
    """Yield the levels that a switch needs in these cells, in order, each with its own cells."""
    step = 0.01 * float(cell_thickness(mesh)[cells].min())
    for level, total in levels.beneath(switch):
        needed = cells if total is None else _turning(mesh, total, cells)
        if len(needed):
            if slopes := list(level.slopes(step)):
                turning = _turning(mesh, level, needed)
                yield from ((slope, turning) for slope in slopes if len(turning))
            yield level, needed


def _turning(mesh: Mesh, total: Level, cells: Ints) -> Ints:
    """Return the cells in which a function's gradient turns much, as near its least value.

    In the others, to slice where it or one of its terms turns would only add faces.
    """
    start, rows = take_rows(mesh.cell_simplex_start, cells)
    homes, corners = owners(start).repeat(mesh.dimension + 1), mesh.cell_simplices[rows].ravel()
    homes, corners = np.divmod(distinct(homes << 31 | corners), 1 << 31)
    sizes = mesh.cell_measures[cells[homes]] ** (1 / mesh.dimension)
    slopes = total.in_cells(mesh).probe(mesh.points[corners], cells[homes], sizes).gradients
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
    means = np.column_stack([np.bincount(homes, own) for own in slopes.T])
    cosines = (slopes * means[homes]).sum(axis=1) / np.linalg.norm(means, axis=1)[homes]
    return cells[distinct(homes[~(cosines > _STEADY)])]


def _with_neighbours(mesh: Mesh, cells: Ints) -> Ints:
    beside = distinct(mesh.face_cells[mesh.cell_faces[take_rows(mesh.cell_start, cells)[1]]])
    return beside[beside >= 0]


def _boxes(mesh: Mesh, are_faces: bool) -> tuple[Floats, Floats]:
    """Return the ends (n, dim) of boxes that are a little larger than each cell or face."""
    simplices = mesh.face_simplices if are_faces else mesh.cell_simplices
    start = mesh.face_simplex_start if are_faces else mesh.cell_simplex_start
    corners, bends = mesh.points[simplices.T], Bends(mesh, np.arange(len(simplices)), are_faces)
    low, high = corners.min(axis=0), corners.max(axis=0)
    if bends.is_curved.any():
        low[bends.is_curved], high[bends.is_curved] = bends.hulls.min(1), bends.hulls.max(1)
    low, high = np.minimum.reduceat(low, start[:-1]), np.maximum.reduceat(high, start[:-1])
    margins = MARGIN * (high - low)
    return low - margins, high + margins


def _range(mesh: Mesh, quantity: Quantity, cells: Ints) -> tuple[Floats, Floats]:
    """Return the least and greatest values (n,) of a field or a function at the cells' vertices."""
    source = quantity.value
    if isinstance(source, Field) and source.name in mesh.point_fields.keys() - mesh.cell_fields:
        nodal = point_field_table(mesh)[:, list(mesh.point_fields).index(source.name)]
    elif isinstance(source, Field):
        return (mesh.field_values(source.name, cells, mesh.cell_centres[cells]),) * 2
    else:
        nodal = quantity.at(mesh.points, {})
    start, rows = take_rows(mesh.cell_simplex_start, cells)
    values = nodal[mesh.cell_simplices[rows]]
    low = np.minimum.reduceat(values.min(axis=1), start[:-1])
    high = np.maximum.reduceat(values.max(axis=1), start[:-1])
    # A function may go beyond its values at the vertices.
    margins = (MARGIN if isinstance(source, Field) else 1) * (high - low)
    return low - margins, high + margins
