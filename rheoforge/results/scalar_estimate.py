"""What the errors of the temperature and the states add to the estimate.

Each number is taken as a weighted sum of a scalar's values in the cells. It then errs by

    sum over cells of  weight * (carried error + the part of the local error that does not cancel)

and by as much of the scalar's range as the flow's dissipation errs of itself.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.model.model import Model
from rheoforge.results.estimate import Estimate, FieldError
from rheoforge.runtime.coupled.defects import ScalarDefects
from rheoforge.runtime.flow.adjoint import Goal, watched_cells
from rheoforge.runtime.flow.defects import Defects, FlowDefects
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.runtime.coupled.stress_defects import StressDefects
    from rheoforge.runtime.hho.basis import Polynomials

_FELT = 0.4  # the weight of a local error on the flow, as measured on flows with known answers
_STEEPEST = 10.0  # the greatest change of the viscosity's logarithm over a scalar's range
_OF_SAMPLING = 3.0  # this part of an error is exact, while the rounds may scale an estimate down
_OF_FLOW = 0.5  # the share of the flow's relative error that a scalar's range takes over
_ROUNDING = 1e-9
_NEGLIGIBLE = 1e-3  # a conducted flow below this share of what the fluid carries does not matter


def with_scalars(
    estimate: Estimate,
    model: Model,
    defects: FlowDefects,
    adjoints: Mapping[Goal, Defects | None],
    scalars: Mapping[str, ScalarDefects],
) -> Estimate:
    """Return the flow's `estimate` with the scalars' errors and goals, on the whole mesh."""
    mesh, is_refining = model.whole_mesh, bool(model.settings.accuracy)
    fluid = model.fluid_part.cells if model.fluid_part else np.arange(mesh.n_cells)

    def on_whole(values: Floats) -> Floats:
        return values if len(values) == mesh.n_cells else _placed(values, fluid, mesh.n_cells)

    errors = {path: own.mapped(on_whole) for path, own in estimate.errors.items()}
    of_flow = errors["dissipation"].times(1 / (estimate.power or 1.0))
    for goal, adjoint in adjoints.items():
        if goal.scalar:
            own = scalars[goal.scalar]
            inner, size = _goal_errors(goal, own)
            errors[goal.path] = of_flow.times(_OF_FLOW * size).plus(on_whole(inner))
            continue
        share: Floats | float = 0.0 if defects.is_rigid else defects.leverage
        if goal.kind == "integral":
            share = share / (estimate.power or 1.0)
        elif goal.kind != "dissipation" and adjoint:
            share = share * estimate.weights[goal.path]
        for own in scalars.values():
            weights = own.influence * _placed(share, own.fluid_cells, len(own.local))
            added = _mean_errors(own, weights, is_refining, _felt(own, estimate, defects))
            if goal.path.startswith("integrals."):  # its formula may name the scalar
                added = added + _volume_shares(own) * (own.local + own.carried) / own.span
            errors[goal.path] = errors[goal.path].plus(on_whole(added))
    fields = {name: _field_error(name, own, of_flow.total) for name, own in scalars.items()}
    roughness = on_whole(estimate.roughness)
    for own in scalars.values():
        roughness = np.maximum(roughness, on_whole(own.roughness**2))
    return replace(estimate, errors=errors, roughness=roughness, fields=fields)


def stress_error(own: StressDefects, basis: Polynomials) -> FieldError:
    """Return the error of a viscoelastic flow's stress."""
    squares = basis.volumes * own.errors**2
    relative = float(np.sqrt(squares.sum() / (basis.volumes @ own.sizes**2 or 1.0)))
    at, shares = basis.mesh.cell_centres[own.errors.argmax()], squares / (squares.sum() or 1.0)
    return FieldError(relative, at, shares)


def _field_error(name: str, own: ScalarDefects, of_flow: float) -> FieldError:
    """Return a scalar's error, given the flow's relative one."""
    mesh, balance = own.solved.field.basis.mesh, own.solved.balance
    squares = _volume_shares(own) * (own.local**2 + own.carried**2) / own.span**2
    relative = float(np.hypot(np.sqrt(squares.sum()), _OF_FLOW * of_flow))
    shares = squares / (squares.sum() or 1.0)
    error = FieldError(relative, mesh.cell_centres[shares.argmax()], shares[own.fluid_cells])
    if name != "T":
        return error
    is_fluid = mask(mesh.n_cells + 1, own.fluid_cells)[mesh.face_cells]
    walls = np.flatnonzero(is_fluid[:, 0] != is_fluid[:, 1])
    passing = abs(balance.conducted[walls])
    carried = abs(balance.flows[walls]).sum() * own.span
    inner = _flow_errors(own, walls[passing > _ROUNDING * passing.max(initial=0)], False)
    size = max(passing.sum(), _NEGLIGIBLE * carried)
    if not size > _ROUNDING * own.span * own.leaks.sum():  # nothing passes but rounding
        return error._replace(conducted=0.0)
    conducted = float((inner.sum() + _OF_FLOW * of_flow * passing.sum()) / size)
    return error._replace(conducted=conducted, conducted_at=mesh.cell_centres[inner.argmax()])


def _goal_errors(goal: Goal, own: ScalarDefects) -> tuple[Floats, float]:
    """Return each cell's part of a goal's error, and the size that the flow's error acts on."""
    basis, balance = own.solved.field.basis, own.solved.balance
    if goal.kind == "mean":
        return _mean_errors(own, _volume_shares(own), True, _kept(own)), own.span
    if goal.kind in ("max", "min"):
        return _extreme_errors(own, goal.kind == "max"), own.span
    if goal.faces is None:
        weights = watched_cells(basis, goal)
        return _peak(own) * (weights * own.local + own.causes(weights, True) / 2), own.span
    if goal.kind == "heat_flow":
        return _flow_errors(own, goal.faces, True), float(abs(balance.conducted[goal.faces]).sum())
    if goal.kind == "bulk":
        flows = balance.flows[goal.faces]
        weights = _beside(basis.mesh, goal.faces, abs(flows)) / (abs(flows).sum() or 1.0)
        return _mean_errors(own, weights, True, _kept(own)), own.span
    weights = watched_cells(basis, goal)
    # Along the axis, a mean is taken from the cells' own polynomials.
    kept = _kept(own) if basis.areas[goal.faces].any() else own.local
    return weights * kept * _peak(own) + own.causes(weights), own.span


def _extreme_errors(own: ScalarDefects, is_greatest: bool) -> Floats:
    """Return the cells' errors of the greatest or least value, which the solver only samples."""
    field, sign = own.solved.field, 1 if is_greatest else -1
    basis, doubts = field.basis, _peak(own) * own.local
    found, bound = sign * own.solved.extremes[is_greatest], sign * field.bounds[is_greatest]
    on_faces = sign * field.faces[basis.areas > 0, 0]
    if (abs(on_faces - bound) <= _ROUNDING * own.span).any():  # a side's own value is the extreme
        return np.zeros(len(doubts))
    reach = basis.spec.dimension * _peak(own) * np.linalg.norm(field.cells[:, 1:], axis=1)
    near = np.flatnonzero(sign * field.cells[:, 0] + reach + doubts >= found - _ROUNDING * own.span)
    tops = np.full(len(doubts), -np.inf)
    for rule in basis.cell_points(2 * basis.spec.degree + 6, near):
        values = basis.evaluate(field.cells[:, None], rule.items[rule.rows], rule.points)[:, 0]
        tops[rule.items] = np.maximum.reduceat(np.minimum(sign * values, bound), rule.start[:-1])
    # Each cell might hold a value that exceeds the one found, and the best may fall short of it.
    errors = np.maximum(tops + doubts + (_OF_SAMPLING - 1) * np.maximum(tops - found, 0) - found, 0)
    best = tops.argmax()
    errors[best] = doubts[best] + _OF_SAMPLING * abs(tops[best] - found)
    weights = errors / (errors.sum() or 1.0)
    return np.asarray(weights * errors.max() + own.causes(weights, True))


def _mean_errors(own: ScalarDefects, weights: Floats, is_traced: bool, kept: Floats) -> Floats:
    """Return the cells' errors of a weighted sum, with the carried part where it is or arises."""
    return weights * kept + (own.causes(weights) if is_traced else weights * own.carried)


def _flow_errors(own: ScalarDefects, faces: Ints, is_traced: bool) -> Floats:
    """Return the cells' errors of what diffuses through some faces."""
    mesh = own.solved.field.basis.mesh
    weights = _beside(mesh, faces, own.leaks[faces])
    beside = own.misplaced * (weights > 0)
    return beside + (own.causes(weights) if is_traced else weights * own.carried)


def _felt(own: ScalarDefects, estimate: Estimate, defects: FlowDefects) -> Floats:
    """Return the part of the local error that the flow feels.

    That error has no part of degree k. So it cancels but for the flow's own roughness, the law's
    curvature, and a layer that the cell does not see.
    """
    cells, size = own.fluid_cells, len(own.local)
    steepness = np.minimum(own.influence[cells] / (defects.work + 1e-300), _STEEPEST / own.span)
    share = _placed(np.sqrt(estimate.roughness) + steepness * own.local[cells] / 2, cells, size)
    return np.asarray(own.local * np.minimum(_FELT * (share + own.roughness**2), 1.0))


def _kept(own: ScalarDefects) -> Floats:
    """Return the part of the local error that is left in a mean."""
    return np.asarray(own.local * own.roughness)


def _peak(own: ScalarDefects) -> float:
    """Return about how far a local error's greatest value exceeds its root mean square."""
    return own.solved.field.basis.spec.degree + 2.0


def _volume_shares(own: ScalarDefects) -> Floats:
    volumes = own.solved.field.basis.volumes
    return np.asarray(volumes / volumes.sum())


def _beside(mesh: Mesh, faces: Ints, values: Floats) -> Floats:
    """Return the sums (n_cells,) of values on faces, each shared among the cells on its sides."""
    cells = mesh.face_cells[faces]
    shares = (values / (cells >= 0).sum(axis=1)).repeat(2)
    return np.bincount(cells.ravel() + 1, shares, mesh.n_cells + 1)[1:].astype(float)


def _placed(values: Floats | float, cells: Ints, size: int) -> Floats:
    whole = np.zeros(size)
    whole[cells] = values
    return whole
