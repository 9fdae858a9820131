"""A solution's fields and wall stresses as .vtu files, which ParaView opens."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Ints, starts, take_rows
from rheoforge.model.requests import Solids
from rheoforge.output.digest import printable
from rheoforge.output.vtk_xml import Arrays, Grid, declared, in_space, write_grid
from rheoforge.results.fields import (
    TENSOR,
    VECTOR,
    Values,
    components,
    field_named,
    field_names,
    in_cells,
    in_solids,
)
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample, needs_inset
from rheoforge.results.subdivision import Pieces, affordable_level, subdivide, subdivide_faces
from rheoforge.runtime.flow.totals import wall_shear
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, curved_faces
from rheoforge.runtime.parallel.partition import Partition

_MOST_POINTS = 2_000_000  # about 300 MB of file
_LINE, _POLYGON = 3, 7  # VTK's numbers for cell shapes
_SHAPES = {(2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 8): 12}  # by dimension and corners


def write_vtu(results: Results, path: str | os.PathLike[str], continuous: bool = False) -> None:
    """Write every field, with each edge cut into as many parts as the velocity's degree.

    With `continuous` the cells share their points, and the velocity on a wall is the wall's.
    """
    everything = results.mesh, np.arange(results.mesh.n_cells), slice(None)
    arrays = _joined(results) if continuous else _sampled(results, *everything)
    _write(path, results, *arrays)


def write_piece(results: Results, path: Path, partition: Partition) -> dict[str, list[str]]:
    """Write one rank's cells, and its share of any solids. Return the arrays' declarations."""
    share = slice(partition.rank, None, partition.size)
    grid, on_points, on_cells = _sampled(results, partition.mesh, partition.cells, share)
    _write(path, results, grid, on_points, on_cells)
    points = {"Points": np.zeros((0, 3))}
    sections = {"PointData": on_points, "CellData": on_cells, "Points": points}
    return {tag: list(map(declared, own, own.values())) for tag, own in sections.items()}


def _sampled(
    results: Results, part: Mesh, numbers: Ints, share: slice
) -> tuple[Grid, Arrays, Arrays]:
    """Subdivide `part`, whose cells have these `numbers`, and that `share` of any solid cells.

    Return the pieces with their point and cell data.
    """
    mesh, solids = results.mesh, results.solids
    budget = _MOST_POINTS * mesh.n_cells // results.whole_mesh.n_cells
    level = affordable_level(part, max(results.degree + 1, mesh.order), budget)
    blocks = subdivide(part, level)
    points = np.concatenate([block.points for block in blocks])
    cells = numbers[np.concatenate([block.cells for block in blocks])]
    # Sampled just inside, so that a formula which jumps on a face takes this cell's side.
    sample = Sample(results, cells, points + 1e-11 * (mesh.cell_centres[cells] - points))
    if needs_inset(results):
        inner = np.concatenate([block.points for block in subdivide(part, level, inset=True)])
        sample = replace(sample, inner=inner + 1e-11 * (mesh.cell_centres[cells] - inner))
    fields = in_cells(sample, field_names(results))
    if solids:
        cells = solids.fluid.cells[cells]
    for block in _solid_pieces(solids, share, level) if solids else ():
        more = in_solids(results, block.cells, block.points, fields)
        fields = {name: np.concatenate([own, more[name]]) for name, own in fields.items()}
        points, cells = np.concatenate([points, block.points]), np.append(cells, block.cells)
        blocks.append(block)
    first = starts(np.array([len(block.points) for block in blocks]))
    corners = np.concatenate([block.corners.ravel() + first[i] for i, block in enumerate(blocks)])
    counts, widths = zip(*(block.corners.shape for block in blocks), strict=True)
    shapes = np.repeat([_SHAPES[mesh.dimension, width] for width in widths], counts)
    grid = Grid(points, starts(np.repeat(widths, counts)), corners, shapes)
    return grid, _for_vtk(fields), _cell_data(results, cells[corners[grid.start[:-1]]])


def _solid_pieces(solids: Solids, share: slice, level: int) -> list[Pieces]:
    """Subdivide a share of the solid cells, which keep their numbers in the whole mesh."""
    from rheoforge.runtime.mesh.part import part_of

    if not len(cells := solids.cells[share]):
        return []
    blocks = subdivide(part_of(solids.mesh, cells)[0], level)
    return [block._replace(cells=cells[block.cells]) for block in blocks]


def _joined(results: Results) -> tuple[Grid, Arrays, Arrays]:
    """Return simplices that share their points, with point and cell data."""
    from rheoforge.results.continuous import continuous_fields  # most runs do not need it

    level = max(results.degree + 1, results.mesh.order)
    points, corners, cells, fields = continuous_fields(results, level, _MOST_POINTS)
    count, width = corners.shape
    shapes = np.full(count, _SHAPES[width - 1, width])
    grid = Grid(points, width * np.arange(count + 1), corners.ravel(), shapes)
    return grid, _for_vtk(fields), _cell_data(results, cells)


def _cell_data(results: Results, cells: Ints) -> Arrays:
    """Return the arrays of pieces that are part of these cells of the whole mesh."""
    arrays: dict[str, NDArray[Any]] = {"cell": cells}
    if solids := results.solids:
        arrays["solid"] = mask(solids.mesh.n_cells, solids.cells)[cells].astype(np.uint8)
    return arrays | {printable(name): own[cells] for name, own in results.cell_derivatives.items()}


def _for_vtk(fields: Values) -> Arrays:
    """Give vectors three components, and tensors their six."""
    for name, values in fields.items():
        if field_named(name).components == VECTOR:
            fields[name] = in_space(values)
        elif field_named(name).components == TENSOR:
            fields[name] = np.column_stack([*components(name, values).values()])
    return fields


def write_wall_vtu(results: Results, path: str | os.PathLike[str]) -> None:
    """Write the boundary faces, with the shear stress on each. A curved face is cut into pieces."""
    mesh = results.mesh
    walls, traction = wall_shear(results.basis, results.coefficients)
    is_curved = curved_faces(mesh)[walls]
    faces = walls[~is_curved]
    start, entries = take_rows(mesh.face_start, faces)
    used, corners = np.unique(mesh.face_points[entries], return_inverse=True)
    rows = take_rows(mesh.face_simplex_start, walls[is_curved])[1]
    pieces = subdivide_faces(mesh, rows, 2 * mesh.order)
    faces = np.concatenate([faces, pieces.cells[pieces.corners[:, 0]]])
    grid = Grid(
        np.concatenate([mesh.points[used], pieces.points]),
        np.append(start, start[-1] + mesh.dimension * (1 + np.arange(len(pieces.corners)))),
        np.append(corners, len(used) + pieces.corners),
        np.full(len(faces), _LINE if mesh.dimension == 2 else _POLYGON),
    )
    traction = in_space(traction[np.searchsorted(walls, faces)])
    _write(path, results, grid, {}, {"wall_shear_stress": traction, "face": faces})


def _write(
    path: str | os.PathLike[str], results: Results, grid: Grid, points: Arrays, cells: Arrays
) -> None:
    remark = "" if results.converged else "NOT CONVERGED: this is the last iterate, not a solution"
    time = {} if results.time is None else {"TimeValue": np.array([results.time])}  # VTK's name
    state = {"converged": np.array([results.converged], dtype=np.uint8), **time}
    write_grid(path, grid, points, cells, state, remark)
