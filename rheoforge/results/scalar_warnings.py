"""Warnings about the temperature and the states. A coarse mesh draws one for each field."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rheoforge.model.jumps import rounded_place
from rheoforge.model.model import Model
from rheoforge.model.requests import Solids
from rheoforge.results.estimate import Estimate, FieldError
from rheoforge.results.verdict import TOLERATED, percent, remedy_for
from rheoforge.runtime.coupled.defects import solved_by_name
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.transport.fields import SolvedScalar

_TOLERATED_OF_HEAT = 0.05  # more than of a field, since it is unbounded where a temperature jumps
_TOLERATED_CLIP = 0.05  # the share of its range by which a field may be clipped without remark
_TOLERATED_GAP = 0.3  # likewise, by which the cells' values may miss their walls'
_NEGLIGIBLE = 1e-3  # of what the flow carries, or of a field's range
_ROUND_OFF = 1e-6  # of a field's size
_SMALLEST = 1e-6  # a size for a field that is zero but for rounding


def scalar_warnings(model: Model, flow: SolvedFlow, estimate: Estimate | None) -> Iterator[str]:
    """Warn of each scalar that the mesh does not resolve.

    The estimate decides, where there is one. Before the end of a run in time, only the signs of a
    thin layer do.
    """
    if not flow.converged:
        return
    tolerated = max(TOLERATED, model.settings.accuracy or 0.0)
    for name, solved in solved_by_name(flow).items():
        is_heat, error = name == "T", estimate.fields.get(name) if estimate else None
        key, what = ("heat", "the temperature") if is_heat else (f"fluid.state.{name}", name)
        path = "heat" if is_heat else f"state.{name}"
        faults = list(_estimated_faults(error, tolerated)) if error else []
        # The estimate covers what passes the walls only for heat.
        gap = "" if error and is_heat else _gap(solved, model.solids if is_heat else None)
        if layer := gap or (_overshoot(solved) if faults or not error else ""):
            faults.append(f"a thin layer is not resolved in {layer}")
        if faults or is_heat:  # a state often nears its bound of 0 or 1
            faults += _false_extremes(solved, path)
        if faults:
            remedy = remedy_for(model, f"{path}.mean")
            yield f"{key}: the mesh is too coarse for {what}: {'; '.join(faults)}{remedy}"
    yield from _unmatched_friction(model)


def _estimated_faults(error: FieldError, tolerated: float) -> Iterator[str]:
    if error.relative > tolerated:
        yield (
            f"it may be off by about {percent(error.relative)} of its range, most of all near "
            f"{rounded_place(error.at)}"
        )
    conducted = error.conducted or 0.0
    if error.conducted_at is not None and conducted > max(_TOLERATED_OF_HEAT, tolerated):
        yield (
            f"the heat that passes the fluid's walls may be off by up to {percent(conducted)}, "
            f"most of all near {rounded_place(error.conducted_at)}"
        )


def _span(solved: SolvedScalar) -> float:
    low, high = solved.extremes
    return high - low + _ROUND_OFF * max(-low, high, _SMALLEST)


def _gap(solved: SolvedScalar, solids: Solids | None) -> str:
    """Say where and by how much the cells' values miss their walls', or return "" if by little."""
    gap, cell = _gap_at_walls(solved, solids)
    if gap <= _TOLERATED_GAP * _span(solved):
        return ""
    return (
        f"{solved.field.basis.describe(cell)}, and the cells' values miss their walls' by "
        f"{percent(gap / _span(solved))} of the range, so what diffuses there may be far off"
    )


def _overshoot(solved: SolvedScalar) -> str:
    """Say where and by how much a field was clipped, or return "" if by little."""
    if solved.clipped <= _TOLERATED_CLIP * _span(solved):
        return ""
    field = solved.field
    mean, spread = field.cells[:, 0], 2 * np.linalg.norm(field.cells[:, 1:], axis=1)
    cell = int((np.maximum(field.bounds[0] - mean, mean - field.bounds[1]) + spread).argmax())
    return (
        f"{field.basis.describe(cell)}, so the field overshot its possible values by up to "
        f"{solved.clipped:.3g}, and was clipped to them, for the law and in all results"
    )


def _false_extremes(solved: SolvedScalar, path: str) -> Iterator[str]:
    """Name each extreme that is only a bound beyond the data, to which the field was clipped."""
    least = _NEGLIGIBLE * _span(solved)
    ends = zip(("min", "max"), solved.extremes, solved.field.bounds, solved.data, strict=True)
    for word, extreme, bound, given in ends:
        if extreme == bound and min(abs(bound - given), solved.clipped) > least:
            yield (
                f"{path}.{word} = {bound:.6g} is only the bound at which the field was clipped, "
                "and the true value may lie well within it"
            )


def _unmatched_friction(model: Model) -> Iterator[str]:
    """Warn of each wall whose friction gives heat that an exact solution's source leaves out."""
    scalars = model.scalars
    if not (model.exact and scalars and scalars.heat and scalars.heat.viscous_heating):
        return
    is_held = np.zeros(model.whole_mesh.n_faces, dtype=bool)
    for given, faces in scalars.on_faces:
        if given.kind == "temperature":
            is_held[faces] = True
    is_held = is_held[model.fluid_part.faces] if model.fluid_part else is_held
    for side in model.sides.sides:
        if side.kind == "slip" and side.data and not is_held[side.faces].all():
            yield (
                f"{side.key}: no source makes up for the heat of this wall's friction, so the "
                "errors hold only if the exact temperature conducts it away; or else give the "
                'wall temperature = "exact"'
            )


def _gap_at_walls(solved: SolvedScalar, solids: Solids | None) -> tuple[float, int]:
    """Return how far the cells' values are from their walls', and the cell that adds most to it.

    That mean is weighted by what diffuses through each wall. A layer that is far thinner than its
    cell shows only so, since it hardly moves the cell's polynomial at all.
    """
    field, mesh = solved.field, solved.field.basis.mesh
    is_fluid = mask(mesh.n_cells + 1, solids.fluid.cells if solids else np.arange(mesh.n_cells))
    first, second = is_fluid[mesh.face_cells].T
    faces = np.flatnonzero((first != second) & (field.basis.areas > 0))
    cells = mesh.face_cells[faces, second[faces].astype(int)]
    rule = field.basis.face_points(faces, field.basis.spec.degree // 2 + 2)
    inside = field.basis.evaluate(field.cells[:, None], cells[rule.rows], rule.points)[:, 0]
    gaps = abs(rule.sum(rule.weights * inside) / rule.measures - field.faces[faces, 0])
    passing = abs(solved.balance.conducted[faces])
    # Where next to nothing diffuses, it does not matter by how much that is off.
    total = max(passing.sum(), _NEGLIGIBLE * abs(solved.balance.carried), 1e-300)
    return float(passing @ gaps / total), int(cells[(passing * gaps).argmax()])
