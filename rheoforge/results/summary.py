"""The contents of summary.json."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.law.curves import growth_exponent
from rheoforge.model.model import Model
from rheoforge.results.yielded import yielded_fraction
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.flow.totals import side_totals
from rheoforge.runtime.mesh.mesh import boundary_faces
from rheoforge.runtime.native.machine import peak_mb

if TYPE_CHECKING:
    from rheoforge.solution import Solution


def summarise(solution: Solution, model: Model, flow: SolvedFlow) -> dict[str, Any]:
    basis, fields = flow.basis, flow.fields
    square = np.einsum("n,ncm,ncm->", basis.volumes, fields.velocity, fields.velocity)
    summary = {
        "converged": solution.converged,
        "iterations": flow.tangents,
        "linear_solves": len(solution.history),
        "linear_solver": flow.linear_solver,
        "unknowns": {"face": flow.face_unknowns, "pressure": basis.mesh.n_cells},
        "seconds": {},
        "peak_mb": max(flow.partition.gather(peak_mb())),
        "ranks": flow.partition.size,
        "dissipation": flow.dissipation,
        "rms_speed": float(np.sqrt(square / basis.volumes.sum())),
        "shear_rate_floor": flow.floor,
        "boundaries": side_totals(basis, fields, model.sides.named),
        "balance": _balance(solution, flow),
        "probes": _probes(solution, model.probes),
    }
    if model.exact:
        summary["errors"] = _errors(solution, model, flow)
    if (fraction := yielded_fraction(solution)) is not None:
        summary["yielded_fraction"] = fraction
    return summary | {"warnings": solution.warnings}


def _balance(solution: Solution, flow: SolvedFlow) -> dict[str, Any]:
    """Sums over every boundary face once. Around an axis, only the axial forces add up."""
    flows = solution.face_flow_rates()[boundary_faces(solution.mesh)]
    counted = np.arange(solution.mesh.dimension) < (1 if solution.mesh.axisymmetric else 3)
    forces = solution._fields.wall_forces[:, :, 0] * counted
    return {
        "flow_rate": float(flows.sum()),
        "flow_rate_magnitude": float(abs(flows).sum()),
        "force": forces.sum(axis=0).tolist(),
        "body_force": (flow.body_force * counted).tolist(),
        "force_magnitude": float(np.linalg.norm(forces, axis=1).sum()),
    }


def _probes(solution: Solution, points: Any) -> list[dict[str, Any]]:
    if not len(points):
        return []
    values = {"at": points} | solution._at(
        points, ("velocity", "pressure", "shear_rate", "viscosity")
    )
    return [{name: own[n].tolist() for name, own in values.items()} for n in range(len(points))]


def _errors(solution: Solution, model: Model, flow: SolvedFlow) -> dict[str, float]:
    from rheoforge.runtime.flow.norms import errors

    zones = model.zones
    fluid = zones[0].fluid
    exponent = None if fluid.law.is_tensor else growth_exponent(fluid, flow.typical_inputs[0])
    velocity, pressure = (partial(zones.exact, field) for field in ("velocity", "pressure"))
    levels = flow.free_level
    return errors(solution._basis, solution._fields, velocity, pressure, exponent or 2.0, levels)
