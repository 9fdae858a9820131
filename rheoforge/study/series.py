"""The series of problems that a study solves: on given meshes, refined ones, or rising degrees."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np

from rheoforge.abi import CellSpec
from rheoforge.arrays import owners, run_heads
from rheoforge.errors import InputError, excerpt, located
from rheoforge.model.cell_values import with_cell_values
from rheoforge.model.picking import partly_picked, with_picks_named
from rheoforge.problem import Problem, without_extras
from rheoforge.runtime.flow.memory import least_bytes, require_memory
from rheoforge.runtime.mesh.geometry import place
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces
from rheoforge.runtime.mesh.search import pairs_in_boxes
from rheoforge.runtime.native import machine

log = logging.getLogger("rheoforge")

LEVELS, MAX_LEVELS = 3, 12
_SOLVER_SHARE = 1.7  # with its linear solver, a solve takes about this many times `least_bytes`
_REACH = 0.5  # how far a face may lie from the one that names it, in sizes of that one


def on_meshes(problem: Problem, meshes: Iterable[Mesh]) -> list[Problem]:
    """Return the problem on each of the meshes, from coarse to fine."""
    listed = list(meshes) if isinstance(meshes, Iterable) else [meshes]
    if not all(isinstance(mesh, Mesh) for mesh in listed):
        raise InputError("meshes: expected a list of meshes, as rf.box and rf.read_mesh give")
    problems = []
    for mesh in listed:
        with located(mesh.source):
            problems.append(problem.replace(mesh=mesh))
    return coarsest_first(problems)


def on_refinements(problem: Problem, count: int) -> list[Problem]:
    """Return the problem on its own mesh, and on `count - 1` more that each split every cell."""
    mesh, fluid, regions = with_cell_values(problem.mesh, problem.fluid, problem.regions)
    for note in partly_picked(mesh, fluid, problem.boundaries):
        log.warning(note)
    mesh, conditions = with_picks_named(mesh, fluid, problem.boundaries)
    free = machine.free_bytes()
    for level in range(1, count):
        growth = 2 ** (mesh.dimension * level)
        if (needed := _SOLVER_SHARE * growth * least_bytes(mesh, _spec(problem))) > free:
            advice = f"ask for {level} levels, or " if level > 1 else ""
            raise InputError(
                f"level {level + 1} of {count} would have about {growth * mesh.n_cells} cells and "
                f"need over {needed / 1e9:.3g} GB of memory, but {free / 1e9:.3g} GB is free; "
                f"{advice}step the degree instead"
            )
    problems, source = [problem], mesh.source
    for level in range(1, count):
        with located(f"level {level + 1} of {count}"):
            times = {1: "once", 2: "twice"}.get(level, f"{level} times")
            mesh = replace(mesh.refine(), source=f"{source}, refined {times}")
            require_memory(mesh, _spec(problem))
            problems.append(
                problem.replace(mesh=mesh, fluid=fluid, regions=regions, boundaries=conditions)
            )
    return problems


def at_degrees(problem: Problem, degrees: Iterable[int]) -> list[Problem]:
    """Return the problem at each of the degrees, from low to high."""
    listed = list(degrees) if isinstance(degrees, Iterable) else []
    if not all(isinstance(own, Integral) for own in listed) or len({*listed}) < max(len(listed), 2):
        raise InputError("expected two or more different degrees, such as 1, 2 and 3")
    return [problem.replace(degree=degree) for degree in sorted(listed)]


def level_count(levels: object) -> int:
    """Return the number of levels that was asked for, or the default for None."""
    if levels is None:
        return LEVELS
    if not isinstance(levels, int | np.integer) or not 2 <= levels <= MAX_LEVELS:
        raise InputError(f"expected 2 to {MAX_LEVELS}, not {levels!r:.40}")
    return int(levels)


def ready(problems: Sequence[Problem]) -> list[Problem]:
    """Return the problems with no `accuracy` or extras. Refuse a series too large for memory."""
    for number, problem in reversed(list(enumerate(problems, 1))):
        with located(f"level {number} of {len(problems)}"):
            require_memory(problem.mesh, _spec(problem))
    bare = map(without_extras, problems)
    return [own.replace(accuracy=None, goals=None) if own.accuracy else own for own in bare]


def _spec(problem: Problem) -> CellSpec:
    return CellSpec(problem.mesh.dimension, int(problem.degree))


def cell_size(mesh: Mesh) -> float:
    """Return the edge of a square or a cube with the mean measure of the cells."""
    return float(np.mean(mesh.cell_measures) ** (1 / mesh.dimension))


def coarsest_first(problems: Sequence[Problem]) -> list[Problem]:
    """Sort problems from coarse to fine, and refuse meshes that do not make a series."""
    if len(problems) < 2:
        raise InputError(f"a study needs at least 2 meshes, not {len(problems)}")
    problems = sorted(problems, key=lambda problem: problem.mesh.n_cells)
    meshes = [problem.mesh for problem in problems]
    for coarse, fine in zip(meshes, meshes[1:], strict=False):
        pair = f"{coarse.source} and {fine.source}"
        if (coarse.dimension, coarse.axisymmetric) != (fine.dimension, fine.axisymmetric):
            raise InputError(f"{pair} differ in dimension or symmetry")
        # The facets of a curved wall change the measure, but not by this much.
        if not 0.75 < coarse.cell_measures.sum() / fine.cell_measures.sum() < 1 / 0.75:
            raise InputError(
                f"{pair} are not meshes of one domain: they measure "
                f"{coarse.cell_measures.sum():.4g} and {fine.cell_measures.sum():.4g}"
            )
        if cell_size(coarse) < 1.05 * cell_size(fine):
            raise InputError(
                f"{pair} have {coarse.n_cells} and {fine.n_cells} cells, too alike to show an order"
            )
    return problems


def with_sides_of(named: Mesh, mesh: Mesh) -> Mesh:
    """Return `mesh` with the names of the nearest boundary faces of another mesh of its domain."""
    if named.dimension != mesh.dimension:
        raise InputError(f"{named.source} and {mesh.source} differ in dimension")
    outer, home = boundary_faces(mesh), owners(named.face_simplex_start)
    rows = np.flatnonzero(named.face_cells[home, 1] < 0)
    corners = named.points[named.face_simplices[rows]]
    centres = mesh.points[mesh.face_simplices[mesh.face_simplex_start[outer]]].mean(axis=1)
    reach = _REACH * np.ptp(corners, axis=1).max(axis=1)
    boxes = corners.min(axis=1).T - reach, corners.max(axis=1).T + reach
    face, near = pairs_in_boxes(np.ascontiguousarray(centres.T), *boxes)
    facing = (mesh.face_normals[outer[face]] * named.face_normals[home[rows[near]]]).sum(axis=1)
    face, near = face[facing > 0.5], near[facing > 0.5]
    if len(lost := np.setdiff1d(np.arange(len(outer)), face)):
        raise InputError(
            f"the face of {mesh.source} at {place(centres[lost[0]])} is near no face of "
            f"{named.source}, from which it would take its name"
        )
    # The distance to a point of the simplex, which is the nearest if the face lies over it.
    spokes = centres[face] - corners[near, 0]
    edges = corners[:, 1:] - corners[:, :1]
    shares = np.einsum("nc,ncd->nd", spokes, np.linalg.pinv(edges)[near]).clip(0)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    gaps = np.linalg.norm(spokes - np.einsum("nd,ndc->nc", shares, edges[near]), axis=1)
    order = np.lexsort((gaps, face))
    nearest = home[rows[near[order[run_heads(face[order])]]]]
    sides = {}
    for name, faces in named.boundaries.items():
        if name in mesh.boundaries:
            continue
        sides[name] = outer[np.isin(nearest, faces)]
        ratio = mesh.face_measures[sides[name]].sum() / named.face_measures[faces].sum()
        if abs(ratio - 1) > 0.02:
            log.warning(
                f"{mesh.source}: the side {excerpt(name)}, taken from {named.source}, is "
                f"{ratio:.3g} times as large here; check that its edges follow the faces"
            )
    sides = {name: faces for name, faces in sides.items() if len(faces)}
    return replace(mesh, boundaries=mesh.boundaries | sides)
