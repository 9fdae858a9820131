"""The estimated error of a solved flow, cell by cell: of its dissipation, and of each goal.

It has two parts. That of the polynomials comes from `runtime/flow/defects.py`. That of the shape
comes from Hadamard's formula: a wall that should lie a distance g further out changes the flow's
energy by about

    integral over the wall of  g * stress * shear rate
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.model.model import Model
from rheoforge.runtime.flow.adjoint import Goal, watched_cells
from rheoforge.runtime.flow.defects import Defects, FlowDefects
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.flow.totals import wall_shear
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.gaps import inner_gaps, wall_gaps
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces

_UNCANCELLED = 0.2  # gaps of opposite signs are known too roughly to cancel by more than this
# A sweep solves many flows on one mesh.
_known_gaps: WeakKeyDictionary[Mesh, tuple[Floats, Floats]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class CellErrors:
    """What each cell adds to the absolute error of one number. Each array is (n_cells,)."""

    polynomials: Floats  # which a higher degree or smaller cells reduce
    walls: Floats  # from round walls that the faces follow only closely
    borders: Floats  # likewise, from the curved borders along which cells were cut
    is_relative: bool = False  # as where a number has no adjoint, and these only bound its error

    def times(self, factor: float) -> CellErrors:
        """Return the absolute errors, given the size of a number whose errors are relative."""
        return CellErrors(factor * self.polynomials, factor * self.walls, factor * self.borders)

    def plus(self, polynomials: Floats) -> CellErrors:
        """Return the errors with some more that the polynomials cause."""
        return replace(self, polynomials=self.polynomials + polynomials)

    def mapped(self, function: Callable[[Floats], Floats]) -> CellErrors:
        """Return the errors with a function applied to each part."""
        polynomials, walls, borders = map(function, (self.polynomials, self.walls, self.borders))
        return CellErrors(polynomials, walls, borders, self.is_relative)

    @property
    def in_cells(self) -> Floats:
        return self.polynomials + self.walls + self.borders

    @property
    def total(self) -> float:
        return float(self.in_cells.sum())


class FieldError(NamedTuple):
    """The error of the temperature, of a state or of an elastic stress."""

    relative: float  # its root mean square, over the field's range, or over that of a stress
    at: Floats  # (dim,): where most of it lies
    shares: Floats  # of its square, in each of the flow's cells
    conducted: float | None = None  # the relative error of the heat that passes the fluid's walls
    conducted_at: Floats | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """The errors of a flow's numbers, by their paths in the summary. The dissipation is one.

    With solids, `errors` and `roughness` cover their cells too.
    """

    errors: Mapping[str, CellErrors]
    power: float  # the dissipation, with that of the walls' friction
    roughness: Floats  # each cell's defect over its own dissipation; 1 at a yield surface
    on_walls: Floats  # (n_faces,): each face's part of the dissipation's `walls`
    # For each goal with an adjoint, how much it errs with each of the flow's cells' dissipation.
    weights: Mapping[str, Floats]
    fields: Mapping[str, FieldError] = field(default_factory=dict)  # by each scalar's name
    stress: FieldError | None = None  # of a viscoelastic flow


def estimate_of(
    model: Model, flow: SolvedFlow, defects: FlowDefects, adjoints: Mapping[Goal, Defects | None]
) -> Estimate:
    """Return the estimate for a flow with these `defects`, and for the goals of the `adjoints`."""
    mesh, work = model.mesh, defects.work
    energy = defects.energy.copy()
    energy[model.uncut] = np.maximum(energy, work)[model.uncut]
    on_walls = np.zeros(mesh.n_faces)
    if not model.exact:  # an exact solution holds on the mesh's own shape
        on_walls = _on_walls(flow, defects) + _on_interfaces(model, flow, defects)
    # The stiffer cell takes a border's error, since it sets the velocity there.
    first, second = mesh.face_cells[model.cut_faces].T
    stiffer = np.where(defects.secants[first] >= defects.secants[second], first, second)
    shifts = _across(flow, defects, model.cut_faces) * abs(model.cut_gaps)
    borders = np.bincount(stiffer, shifts, mesh.n_cells).astype(float)
    if (cut := model.cut_walls) is not None:  # unlike the mesh's own, these improve as cells split
        borders += np.bincount(mesh.face_cells[cut, 0], on_walls[cut], mesh.n_cells)
        on_walls[cut] = 0
    if defects.is_rigid:
        energy[:], on_walls[:], borders[:] = 0, 0, 0
    on_walls *= defects.leverage * defects.index
    own = CellErrors(
        defects.leverage * (1 + defects.index) / 2 * energy,
        np.bincount(mesh.face_cells[:, 0], on_walls, mesh.n_cells).astype(float),
        defects.leverage * defects.index * borders,
    )
    errors, weights = {"dissipation": own}, {}
    for goal, adjoint in adjoints.items():
        if adjoint is not None:
            errors[goal.path], weights[goal.path] = _weighted(own, goal, adjoint, flow, defects)
        elif goal.kind == "integral":  # any formula errs at most as the strain rate does
            power, shares = defects.power or 1.0, flow.basis.volumes / flow.basis.volumes.sum()
            inner = np.sqrt(shares * own.polynomials / power)
            errors[goal.path] = CellErrors(inner, own.walls / power, own.borders / power, True)
    roughness = np.where(defects.is_yielding, 1.0, _ratio(energy, work))
    return Estimate(errors, defects.power, roughness, on_walls, weights)


def _weighted(
    own: CellErrors, goal: Goal, adjoint: Defects, flow: SolvedFlow, defects: FlowDefects
) -> tuple[CellErrors, Floats]:
    """Return a goal's errors and weights, from the dissipation's `own` and its adjoint flow."""
    basis, work = flow.basis, defects.work
    energy = own.polynomials / defects.leverage
    weights = np.where(
        defects.is_yielding,  # a plug does no work, so its neighbours speak for it
        _ratio(_with_neighbours(basis.mesh, adjoint.work), _with_neighbours(basis.mesh, work)),
        _ratio(adjoint.work, work),
    )
    # What the solver's rule cannot see of the flow, it cannot see of the adjoint either.
    missed = adjoint.energy + weights * defects.hidden
    # At a yield surface the tangent holds for no distance, and the adjoint's defect means nothing.
    polynomials = np.sqrt(energy * np.where(defects.is_yielding, weights * energy, missed))
    relative = np.sqrt(weights) / defects.leverage
    if goal.kind == "dissipation":
        return replace(own, polynomials=np.maximum(own.polynomials, polynomials)), relative
    factor = 1.0
    if goal.is_stress:  # it also has the whole error of its own cell's polynomial
        watched = watched_cells(basis, goal)
        peak = basis.spec.degree + 1  # about how far a polynomial's edge value exceeds its mean
        polynomials += peak * watched * np.sqrt(energy * defects.secants / basis.volumes)
        factor = _per_stress(goal, basis, defects, watched)
    relative *= factor
    return CellErrors(factor * polynomials, relative * own.walls, relative * own.borders), relative


def _per_stress(goal: Goal, basis: Polynomials, defects: FlowDefects, watched: Floats) -> float:
    """Return how much a goal changes with the mean stress in the `watched` cells."""
    if goal.faces is not None and goal.kind in ("force", "torque"):
        arms = np.linalg.norm(basis.mesh.face_centres[goal.faces], axis=1)
        return float((basis.areas[goal.faces] * (arms if goal.kind == "torque" else 1.0)).sum())
    viscosity = float(watched @ defects.secants) / 2
    rate = float(np.sqrt(2 * watched @ (defects.work / (defects.secants * basis.volumes))))
    factors = {"shear_rate": 1 / viscosity, "viscosity": 1 / (rate or np.inf)}
    return factors[goal.kind] / defects.index if goal.kind in factors else 1.0


def _on_walls(flow: SolvedFlow, defects: FlowDefects) -> Floats:
    """Return Hadamard's integral on each face (n_faces,), less what cancels between faces."""
    basis, mesh = flow.basis, flow.basis.mesh
    faces, on_walls = boundary_faces(mesh), np.zeros(mesh.n_faces)
    gaps, doubts = _wall_gaps(mesh)
    if not len(round_ := np.flatnonzero(abs(gaps) + doubts)):
        return on_walls
    stress = np.linalg.norm(wall_shear(basis, flow.fields)[1][round_], axis=1)
    faces, gaps, doubts = faces[round_], gaps[round_], doubts[round_]
    cells = mesh.face_cells[faces, 0]
    strain = basis.evaluate(flow.fields.strain, cells, mesh.face_centres[faces])
    rate = np.sqrt(2 * np.einsum("na,na->n", strain, strain))
    # A wall that bears no shear still gains or loses the fluid that dissipates beside it.
    sheared = stress * rate
    weights = (
        np.maximum(sheared, 2 * _densities(flow, defects, cells) - sheared) * basis.areas[faces]
    )
    left = abs(weights @ gaps) / (weights @ abs(gaps) or 1.0)
    on_walls[faces] = weights * (max(left, _UNCANCELLED) * abs(gaps) + doubts)
    return on_walls


def _wall_gaps(mesh: Mesh) -> tuple[Floats, Floats]:
    if mesh not in _known_gaps:
        _known_gaps[mesh] = wall_gaps(mesh, boundary_faces(mesh))
    return _known_gaps[mesh]


def _on_interfaces(model: Model, flow: SolvedFlow, defects: FlowDefects) -> Floats:
    """Return the like (n_faces,) for the mesh's own faces between zones."""
    mesh, on_faces = model.mesh, np.zeros(model.mesh.n_faces)
    zones = model.zones.of_cell[mesh.face_cells]
    is_between = (zones[:, 0] != zones[:, 1]) & (mesh.face_cells[:, 1] >= 0)
    is_between[model.cut_faces] = False
    if len(faces := np.flatnonzero(is_between)):
        gaps, doubts = inner_gaps(mesh, faces)
        on_faces[faces] = _across(flow, defects, faces) * (abs(gaps) + doubts)
    return on_faces


def _across(flow: SolvedFlow, defects: FlowDefects, faces: Ints) -> Floats:
    """Return how much the dissipation changes (n,) as each of the inner `faces` moves across."""
    first, second = flow.basis.mesh.face_cells[faces].T
    jump = abs(_densities(flow, defects, first) - _densities(flow, defects, second))
    weight = defects.forces[first] - defects.forces[second]
    jump += 2 * abs(np.einsum("nc,nc->n", weight, flow.fields.face_velocity[faces, :, 0]))
    return np.asarray(jump * flow.basis.areas[faces])


def _densities(flow: SolvedFlow, defects: FlowDefects, cells: Ints) -> Floats:
    return np.asarray(defects.work[cells] / flow.basis.volumes[cells])


def _with_neighbours(mesh: Mesh, values: Floats) -> Floats:
    """Return, for each cell, the sum over its faces of the values of the cells on both sides."""
    on_faces = np.append(values, 0.0)[mesh.face_cells].sum(axis=1)
    return np.add.reduceat(on_faces[mesh.cell_faces], mesh.cell_start[:-1])


def _ratio(above: Floats, below: Floats) -> Floats:
    return above / np.where(below > 0, below, np.inf)
