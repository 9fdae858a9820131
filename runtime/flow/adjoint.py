"""The adjoint flow z of a goal J, which says how much an error in each cell matters to that goal:

    tangent z = dJ / d state,    error of J  <=  sum over cells of sqrt(defect(u) defect(z))

Only the size of z in each cell is used, so the last matrix of the solve serves as the tangent.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.loads import cell_load
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.hho.basis import Points, Polynomials

_ACCURACY = 1e-3  # of the linear solve


@dataclass(frozen=True, eq=False)
class Goal:
    """One number of the summary, whose error is to be estimated."""

    path: str
    kind: str  # the path's last key, such as "force"
    component: int = 0
    faces: Ints | None = None  # of a side
    cells: Ints | None = None  # that hold a probe
    point: Floats | None = None  # (dim,): the probe
    is_periodic: bool = False  # whether the side is one end of a period, and so cannot move alone
    scalar: str = (
        ""  # the name of the temperature or the state that it measures, on that one's mesh
    )

    @property
    def is_stress(self) -> bool:
        """Whether it follows the cells' own pressure or strain rate, at a probe or along a side."""
        if self.cells is not None:
            return self.kind != "velocity"
        return self.kind == "mean_pressure" or (self.is_periodic and self.kind != "flow_rate")


def adjoint_flow(tangent: Tangent, iterate: Iterate, goal: Goal) -> Floats | None:
    """Return the state of a goal's adjoint flow, or None if the flow must stand for it."""
    equations = tangent.equations
    nodes, unknowns, basis = equations.nodes, equations.unknowns, equations.data.polynomials
    right, lifted = np.zeros((2, unknowns.size))
    if goal.kind == "integral" or goal.scalar:
        return None
    if goal.kind == "dissipation" and is_drawn_in(equations):
        velocity = iterate.state.copy()
        velocity[unknowns.n_velocities :] = 0
        right = tangent.apply_viscous(velocity)
        right[unknowns.n_velocities :] = 0
    elif goal.kind == "dissipation":
        if not _has_rougher_adjoint(equations):
            return None
        right = equations.loads.vector.copy()
        unknowns.multipliers(right)[:] = 0
    elif goal.kind == "rms_speed":
        right[: unknowns.n_velocities] = unknowns.weights * iterate.state[: unknowns.n_velocities]
        nodes.halo.add(unknowns.free(right))
        right /= unknowns.norm(iterate.state) or 1.0
    elif goal.kind == "velocity":
        right = cell_load(nodes, unknowns.size, _point_force(basis, goal)[nodes.partition.cells])[0]
    elif goal.is_stress:  # a stress answers a source
        unknowns.pressures(right)[:, 0] = watched_cells(basis, goal)[nodes.partition.cells]
    elif goal.kind == "flow_rate":
        assert goal.faces is not None
        own, fluxes = nodes.held(goal.faces, basis.fluxes(goal.faces))
        unknowns.faces(right)[own] = fluxes.reshape(-1, nodes.block)
    else:  # a force is the work that the fluid does when the side moves
        assert goal.faces is not None
        own, motion = nodes.held(goal.faces, _motion(basis, goal))
        unknowns.faces(lifted)[own] = motion.reshape(-1, nodes.block)
        right = -tangent.apply_viscous(lifted)
        unknowns.multipliers(right)[:] = 0
    _spread_excess(tangent, unknowns.pressures(right)[:, 0])
    unknowns.faces(right)[nodes.n_free :] = 0
    nodes.confine(unknowns.free(right))
    if not nodes.partition.sum(right.any()):
        return np.asarray(lifted)
    return np.asarray(lifted + tangent.solve_transposed(right, _ACCURACY))


def watched_cells(basis: Polynomials, goal: Goal) -> Floats:
    """Return the weights (n_cells,) with which a probe or a side's mean takes the cells' values."""
    if goal.cells is not None:
        return np.bincount(goal.cells, minlength=basis.mesh.n_cells) / len(goal.cells)
    assert goal.faces is not None
    sizes = basis.areas if basis.areas[goal.faces].any() else basis.mesh.face_measures
    shares = sizes[goal.faces] / sizes[goal.faces].sum()
    return np.bincount(basis.mesh.face_cells[goal.faces, 0], shares, basis.mesh.n_cells).astype(
        float
    )


def is_drawn_in(equations: Equations) -> bool:
    """Tell whether a flow with inertia may enter by an end that leaves its profile free.

    Small errors then carry the profile far from the true one, which only an adjoint shows.
    """
    inertia, data = equations.inertia, equations.data
    if not inertia or not (data.inlets or len(data.loaded_faces)):
        return False
    return bool(data.inlets or equations.force or data.loads.any() or not equations.loads.is_pushed)


def _has_rougher_adjoint(equations: Equations) -> bool:
    """Tell whether the dissipation's adjoint may be far rougher than the flow.

    That adjoint is the flow that the loads drive between walls at rest. It is singular at corners
    where moving walls may keep the flow itself smooth, which matters at a high degree.
    """
    is_high = equations.nodes.space.spec.degree > 2
    return is_high and equations.force is not None and equations.loads.is_pushed


def _point_force(basis: Polynomials, goal: Goal) -> Floats:
    """Return the moments (n_cells, dim, modes) of a unit force at a probe."""
    assert goal.cells is not None and goal.point is not None
    n, spec = len(goal.cells), basis.spec
    rule = Points(goal.cells, np.arange(n + 1), np.tile(goal.point, (n, 1)), np.full(n, 1 / n))
    moments = np.zeros((basis.mesh.n_cells, spec.dimension, spec.cell_modes))
    moments[goal.cells] = basis.integrate(rule, np.eye(spec.dimension)[[goal.component] * n])
    return moments


def _spread_excess(tangent: Tangent, sources: Floats) -> None:
    """Take from this rank's cells' `sources`, in place, what cannot leave a part with no outlet."""
    equations = tangent.equations
    data, partition, volumes = (
        equations.data,
        equations.nodes.partition,
        equations.nodes.space.volumes,
    )
    levels, count = data.free_level[data.parts[partition.cells]] + 1, data.free_level.max() + 2
    excess, volume = partition.sum(
        np.array([np.bincount(levels, w, count) for w in (sources, volumes)])
    )
    sources -= (levels > 0) * volumes * excess[levels] / volume[levels]


def _motion(basis: Polynomials, goal: Goal) -> Floats:
    """Return the velocity (faces, dim, modes) on which a side's forces do the goal's work."""
    assert goal.faces is not None
    rule, dimension = basis.face_points(goal.faces, basis.spec.degree + 1), basis.spec.dimension
    if goal.kind == "pressure":
        return rule.project(rule.normals) / (rule.weights.sum() or 1.0)
    if goal.kind == "force":
        return rule.project(np.broadcast_to(np.eye(dimension)[goal.component], rule.points.shape))
    if dimension == 2:
        return rule.project(rule.points[:, ::-1] * [-1, 1])
    return rule.project(np.cross(np.eye(3)[goal.component], rule.points))
