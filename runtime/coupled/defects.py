"""The errors of a coupled flow's scalars on the whole mesh, and how much the flow feels them.

`runtime/transport/defects.py` describes the local and the carried error. With v a scalar, a cell's

    influence = int |d heating / dv| + 2 |u . d force / dv|  +  int over walls |d friction / dv|

is about how much power a unit error of v there puts wrong.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.coupled.structure import Part
from rheoforge.runtime.flow.defects import FlowDefects
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.transport.defects import local_defects
from rheoforge.runtime.transport.dual import Sweep
from rheoforge.runtime.transport.fields import SolvedScalar

_ACCURACY = 1e-2  # of the linear solves
_MOST_GAIN = 2.0
_LEAST_SPAN = 1e-6  # of a field's level; it serves one that is uniform


@dataclass(frozen=True, eq=False)
class Causes:
    """Traces a weighted sum of one scalar's errors back to the cells that cause them.

    It solves the transposed equation, with the flow held fixed. The first call factorises that.
    """

    part: Part
    transposed: Callable[[], Callable[[Floats, float], Floats]]
    scalar: int
    misplaced: Floats  # (scalars, this rank's cells), as the next is
    passed: Floats

    def __call__(self, weights: Floats, is_pointwise: bool = False) -> Floats:
        """Return each cell's part of the carried errors, summed with `weights` (n_cells,).

        The flow also brings the local errors of other cells to a point. Those add as squares.
        """
        nodes, partition = self.part.nodes, self.part.nodes.partition
        if not weights.any():
            return weights
        right = np.zeros(nodes.size)
        nodes.means(right)[self.scalar] = weights[partition.cells]
        adjoint = abs(nodes.means(self.transposed()(right, _ACCURACY)))
        parts = (adjoint * np.array([self.misplaced, self.passed])).sum(axis=1)
        carried, brought = partition.assemble(partition.cells, parts.T, len(weights)).T
        return np.asarray(carried + is_pointwise * brought**2 / (np.linalg.norm(brought) or 1.0))


@dataclass(frozen=True, eq=False)
class ScalarDefects:
    """One scalar's errors. Each array covers the cells of its whole mesh, unless it says faces."""

    solved: SolvedScalar
    span: float  # its range, with that of its data
    fluid_cells: Ints  # where the flow's cells lie among its own
    local: Floats
    roughness: Floats  # the local error, over itself and the scalar's variation in the cell
    misplaced: Floats  # in unit time
    carried: Floats
    leaks: Floats  # (n_faces,): what a unit carried error beside each face drives through it
    influence: Floats
    causes: Causes


def scalar_defects(
    equations: CoupledEquations, point: CoupledPoint, flow: SolvedFlow, defects: FlowDefects
) -> dict[str, ScalarDefects]:
    """Return the defects of each scalar of a solved `point`, by name."""
    solved = solved_by_name(flow)
    found: dict[str, ScalarDefects] = {}
    upstream: dict[str, Floats] = {}  # the temperature's error at the flow's points
    for part, transport, terms, group in zip(
        equations.parts, equations.transports, point.terms, equations.coupling.groups, strict=True
    ):
        if transport.is_tensor:
            continue
        nodes, operators, names = part.nodes, part.nodes.operators, transport.names
        spans = np.array([[_span(solved[name])] for name in names])
        materials = np.full(nodes.space.mesh.n_cells, -1.0)
        materials[part.overlap.is_fluid] = equations.flow.laws.of_cell
        own = local_defects(transport, terms, spans, materials)
        sweep = Sweep((point.imposed.in_fluid[name], error) for name, error in upstream.items())
        induced = operators.cell_means(abs(sweep.change(terms.source))) * nodes.space.volumes
        influences = np.zeros(induced.shape)
        influences[:, part.overlap.is_fluid] = [_influence(equations, point, n) for n in names]
        misplaced, right = own.misplaced + induced, np.zeros(nodes.size)
        if transport.is_heat and terms.carrier.heating and not equations.is_buoyant:
            # Under a given load, a hotter fluid flows faster, and so heats itself still more.
            gain = nodes.partition.sum(influences.sum()) * spans / (defects.power or 1.0)
            misplaced *= 1 + 2 * defects.loaded * np.minimum(defects.leverage * gain, _MOST_GAIN)
        nodes.means(right)[:] = misplaced
        carried = part.matrix.solve(right, _ACCURACY, Clock())
        in_cells = nodes.means(carried)
        on_slots = nodes.face_part(carried)[nodes.of_slot, :, 0].T
        behind = in_cells[:, nodes.slot_cells]
        drops = np.minimum(abs(1 - on_slots / np.where(behind != 0, behind, np.inf)), 1)
        mesh, partition = group.mesh, nodes.partition
        transposed = cache(part.matrix.transposed)
        for number, name in enumerate(names):
            influence = influences[number]
            error = np.minimum(abs(in_cells[number]), spans[number])
            rows = own.errors[number], own.roughness[number], misplaced[number], error, influence
            whole = partition.assemble(partition.cells, np.column_stack(rows), mesh.n_cells).T
            leaks = own.conductances[number] * drops[number]
            found[name] = ScalarDefects(
                solved[name],
                float(spans[number, 0]),
                group.fluid.cells if group.fluid else np.arange(mesh.n_cells),
                local=whole[0],
                roughness=whole[1],
                misplaced=whole[2],
                carried=whole[3],
                leaks=partition.sum(np.bincount(nodes.space.mesh.cell_faces, leaks, mesh.n_faces)),
                influence=whole[4],
                causes=Causes(part, transposed, number, misplaced, own.passed),
            )
            if transport.is_heat:
                points = equations.structure.motion.operators.point_cells
                upstream[name] = error[part.overlap.is_fluid][points]
    return found


def solved_by_name(flow: SolvedFlow) -> dict[str, SolvedScalar]:
    """Return a flow's scalars, under the names by which formulas know them."""
    return {**({"T": flow.temperature} if flow.temperature else {}), **flow.states}


def live_inputs(
    equations: CoupledEquations, flow: SolvedFlow, zone: int, points: Floats, cells: Ints
) -> Mapping[str, Floats]:
    """Return the inputs of a zone's law that follow the scalars, at points in the flow's cells."""
    if not (live := equations.coupling.law_inputs.get(zone)):
        return {}
    formulas, solved, values = live.formulas(points, cells), solved_by_name(flow), {}
    heat = equations.coupling.heat
    for name in formulas.names:
        field = solved[name].field
        own = heat.fluid.cells[cells] if heat and heat.fluid and name == "T" else cells
        polynomials = field.cells[:, None, : field.basis.spec.cell_modes]
        values[name] = field.basis.evaluate(polynomials, own, points)[:, 0].clip(*field.bounds)
    return dict(zip(live.names, formulas(values)[0], strict=True))


def _span(solved: SolvedScalar) -> float:
    low, high = solved.extremes
    return max(high - low, _LEAST_SPAN * max(-low, high)) or 1.0


def _through_elasticity(equations: CoupledEquations, point: CoupledPoint, name: str) -> Floats:
    """Return how the elastic stress's work follows a scalar, once the conformations have too."""
    assert equations.elastic and point.elastic
    scalar = point.imposed.in_fluid[name]
    changes = [(scalar, np.ones(scalar.value.shape))]
    for transport, terms in zip(equations.transports, point.terms, strict=True):
        if transport.is_tensor:
            rates = Sweep(changes[:1]).change(terms.source)
            moved = equations.elastic.relaxation_time * rates
            changes += zip(terms.state.raw.values(), moved, strict=True)
    return Sweep(changes).change(point.elastic.work)


def _influence(equations: CoupledEquations, point: CoupledPoint, name: str) -> Floats:
    """Return a scalar's influence on each of this rank's cells of the flow."""
    imposed, response, operators = (
        point.imposed,
        point.response,
        equations.structure.motion.operators,
    )
    density = np.zeros(len(operators.point_cells))
    sweep = Sweep([(imposed.in_fluid[name], density + 1)])
    if equations.changes_law:
        density = abs(sweep.change(response.heating))
    if point.elastic:
        density = density + abs(_through_elasticity(equations, point, name))
    if imposed.force:
        density = density + 2 * abs((sweep.change(imposed.force) * response.velocity.value).sum(0))
    influence = operators.cell_means(density) * operators.space.volumes
    if (walls := equations.walls) and walls.live and point.drag:
        on_walls, space = imposed.on_walls[name], operators.space
        change = Sweep([(on_walls, np.ones(on_walls.value.shape))]).change(point.drag.work)
        behind = space.mesh.face_cells[walls.faces, 0]
        np.add.at(influence, behind, abs(change[:: space.spec.face_modes]))
    return np.asarray(influence)
