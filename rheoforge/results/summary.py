"""The contents of summary.json."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.law.curves import growth_exponent
from rheoforge.results.yielded import yielded_fraction
from rheoforge.runtime.flow.equations import Equations, Iterate
from rheoforge.runtime.flow.totals import side_totals
from rheoforge.runtime.mesh.mesh import boundary_faces
from rheoforge.runtime.native.machine import peak_mb

if TYPE_CHECKING:
    from rheoforge.discretisation import Run
    from rheoforge.solution import Solution


def summarise(
    solution: Solution, run: Run, equations: Equations, iterate: Iterate, tangents: int, linear: str
) -> dict[str, Any]:
    basis, fields, nodes = solution._basis, solution._fields, equations.nodes
    square = np.einsum("n,ncm,ncm->", basis.volumes, fields.velocity, fields.velocity)
    summary = {
        "converged": solution.converged,
        "iterations": tangents,
        "linear_solves": len(solution.history),
        "linear_solver": linear,
        "unknowns": {"face": nodes.n_free_in_all * nodes.block, "pressure": basis.mesh.n_cells},
        "seconds": {},
        "peak_mb": max(equations.partition.gather(peak_mb())),
        "ranks": equations.partition.size,
        "dissipation": iterate.dissipation,
        "rms_speed": float(np.sqrt(square / equations.volume)),
        "shear_rate_floor": equations.floor,
        "boundaries": side_totals(basis, fields, run.sides.named),
        "balance": _balance(solution, equations),
        "probes": _probes(solution, run.probes),
    }
    if run.problem.exact:
        summary["errors"] = _errors(solution, run, equations)
    if (fraction := yielded_fraction(solution)) is not None:
        summary["yielded_fraction"] = fraction
    return summary | {"warnings": solution.warnings}


def _balance(solution: Solution, equations: Equations) -> dict[str, Any]:
    """Sums over every boundary face once. Around an axis, only the axial forces add up."""
    flows = solution.face_flow_rates()[boundary_faces(solution.mesh)]
    counted = np.arange(solution.mesh.dimension) < (1 if solution.mesh.axisymmetric else 3)
    forces = solution._fields.wall_forces[:, :, 0] * counted
    return {
        "flow_rate": float(flows.sum()),
        "flow_rate_magnitude": float(abs(flows).sum()),
        "force": forces.sum(axis=0).tolist(),
        "body_force": (equations.body_force * counted).tolist(),
        "force_magnitude": float(np.linalg.norm(forces, axis=1).sum()),
    }


def _probes(solution: Solution, points: Any) -> list[dict[str, Any]]:
    if not len(points):
        return []
    values = {"at": points} | solution._at(
        points, ("velocity", "pressure", "shear_rate", "viscosity")
    )
    return [{name: own[n].tolist() for name, own in values.items()} for n in range(len(points))]


def _errors(solution: Solution, run: Run, equations: Equations) -> dict[str, float]:
    from rheoforge.runtime.flow.norms import errors

    zones, data = run.zones, equations.data
    fluid = zones.zones[0].fluid
    exponent = (
        None if fluid.law.is_tensor else growth_exponent(fluid, equations.materials.typical[0])
    )
    velocity, pressure = (partial(zones.exact, field) for field in ("velocity", "pressure"))
    levels = data.free_level[data.parts]
    return errors(solution._basis, solution._fields, velocity, pressure, exponent or 2.0, levels)
