"""A flow with heat, states or conformations, linearised at its solution.

R_q is split as in `flow.py`, and the scalars' given values join x_q. Whatever the solve chose and
then kept stays as it was: the floors, the cells that hold a developed value, and the points at
which a scalar is clipped. A clipped value moves only with its limit, where that follows the data.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.adjoint import flow as plain
from rheoforge.runtime.adjoint.arrays import OF_FIELDS, Arrays, combined
from rheoforge.runtime.adjoint.coupled_arrays import dual_arrays
from rheoforge.runtime.adjoint.fields import FlowArrays
from rheoforge.runtime.adjoint.linearised import Change, Unsolved
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.coupled.exact import ExactCoupledJacobian
from rheoforge.runtime.coupled.solve import Settled
from rheoforge.runtime.flow.fields import wall_forces_of
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Expansion
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.transport.bounds import Bounds
from rheoforge.runtime.transport.data import FluidPart
from rheoforge.runtime.transport.dual import Dual
from rheoforge.runtime.transport.nodes import ScalarNodes

_ENOUGH = 1e-5  # in a plug, rounding may keep a linear solve from its tolerance
_SLACK = 1e-9  # a scalar that passes a limit by this share of its size does so only by rounding


class LinearisedCoupled:
    """Fresh `equations` and their unassembled `tangent`, at a `settled` state. See `Linearised`.

    Only the `wanted` arrays are followed, and the linear solves stop at `tolerance`.
    """

    def __init__(
        self,
        equations: CoupledEquations,
        tangent: Tangent,
        settled: Settled,
        clock: Clock,
        tolerance: float,
        wanted: Collection[str] | None = None,
    ) -> None:
        self.equations, self._settled, self._clock = equations, settled, clock
        self._tolerance, self._wanted, self._is_factorised = tolerance, wanted, False
        # The dissipation follows the scalars too, so it is taken from the duals.
        self._of_flow = [name for name in OF_FIELDS if wanted is None or name in wanted]
        self._data = {
            name: bounds.data
            for own in equations.transports
            for name, bounds in zip(own.names, own.bounds, strict=True)
        }
        self._restore(equations)
        self._point = point = _with_whole_pressure(equations, settled.state)
        tangent.move_to(Expansion(point.flow.state, point.flow.strain))
        for part, own, terms in zip(
            equations.parts, equations.transports, point.terms, strict=True
        ):
            part.matrix.fill(own, terms, np.zeros(terms.capacity.value.shape))
        self.jacobian = ExactCoupledJacobian(equations, point, tangent, clock)
        self._flow_arrays = FlowArrays(self.jacobian.of_flow, point.flow)
        self._duals = dual_arrays(equations, point, wanted)

    @staticmethod
    def bases(equations: CoupledEquations) -> dict[str, Polynomials]:
        """Return the bases of the flow and of each scalar, as `arrays.shifted` takes them."""
        pairs = zip(equations.parts, equations.transports, strict=True)
        scalars = {name: part.basis for part, own in pairs for name in own.names}
        return {"": equations.flow.data.polynomials, **scalars}

    def change(self, sides: Sequence[tuple[float, Callable[[], CoupledEquations]]]) -> Change:
        """Return a difference formula's sum, given the weight and the equations of each term."""
        equations, total, arrays = self.equations, Arrays(), Arrays()
        for weight, build in sides:
            side = build()
            parts, values = self._own if side is equations else self._evaluate(side)
            del side  # so that it is freed before the next is built
            total = combined((1.0, total), (weight, parts))
            arrays = combined((1.0, arrays), (weight, values))
        linear, parts = self._follow(total.pop("state"), total.pop("strain"))
        local = combined((1.0, total), (1.0, parts))
        rows, slots = local.pop("residual"), local.pop("slots")
        scalars = [own.summed(local[f"rows:{n}"]) for n, own in enumerate(equations.transports)]
        residual = np.concatenate([rows, *scalars])
        if equations.elastic:  # `local_work` gives these loads to the cells that cause them
            equations.elastic.add_end_loads(local["elastic"], rows)
        local |= plain.local_rows(equations.flow, rows, slots)
        return Change(residual, combined((1.0, arrays), (1.0, linear)), local)

    def size(self, change: Change) -> float:
        equations, point = self.equations, self._point
        blocks = [(equations.structure.flow, point.flow.slots)]
        blocks += [
            (p.entries, t.rows.value) for p, t in zip(equations.parts, point.terms, strict=True)
        ]
        return sum(
            plain.share_of(equations.flow, change.residual[own], terms) for own, terms in blocks
        )

    def respond(self, change: Change) -> Arrays:
        if not self._is_factorised:  # an adjoint needs only the transposes
            for part in self.equations.parts:
                part.matrix.factorise(self._clock)
            self._is_factorised = True
        step = self._solved(self.jacobian.solve, -change.residual)
        return combined((1.0, change.arrays), (1.0, self._follow(step)[0]))

    def adjoint(self, weights: Arrays) -> Floats:
        vector, slots = self._flow_arrays.pull_back(
            {n: weights[n] for n in OF_FIELDS if n in weights}
        )
        duals = [
            (dual, whole.transposed(weights[name]))
            for name, (dual, whole) in self._duals.items()
            if name in weights
        ]
        structure = self.equations.structure
        right = self.jacobian.apply_transposed(np.zeros(structure.size), slots, duals)
        right[structure.flow] += vector
        return self._solved(self.jacobian.solve_transposed, right)

    def work(self, adjoint: Floats, change: Change) -> float:
        equations, flow = self.equations, self.equations.structure.flow
        total = equations.flow.unknowns.dot(adjoint[flow], change.residual[flow])
        for part in equations.parts:
            products = adjoint[part.entries] * change.residual[part.entries]
            part.nodes.values(products)[part.nodes.halo.repeated] = 0.0
            total += float(equations.partition.sum(products.sum()))
        return total

    def local_work(self, adjoint: Floats, change: Change) -> tuple[Floats, Floats]:
        """Return z . R_q by the cells and the faces of the mesh that has any solids too."""
        equations, local, partition = self.equations, change.local, self.equations.partition
        of_flow = adjoint[equations.structure.flow]
        in_fluid, on_fluid = plain.local_work(equations.flow, of_flow, local)
        if equations.elastic:
            works = (equations.elastic.end_loads_transposed(of_flow) * local["elastic"]).sum(axis=0)
            owners = partition.cells[equations.structure.motion.operators.point_cells]
            in_fluid -= partition.sum(np.bincount(owners, works, len(in_fluid)))
        with_solids: tuple[FluidPart, Floats, Floats] | None = None
        for number, own in enumerate(equations.transports):
            weights = own.summed.transposed(adjoint[equations.parts[number].entries])
            rows, inward = local[f"rows:{number}"], local.get(f"inward:{number}", 0.0)
            cells, faces = _by_place(own.nodes, weights * rows, -weights * inward)
            if own.group.fluid:
                with_solids = own.group.fluid, cells, faces
            else:
                in_fluid, on_fluid = in_fluid + cells, on_fluid + faces
        if not with_solids:
            return in_fluid, on_fluid
        fluid, cells, faces = with_solids
        cells[fluid.cells] += in_fluid
        faces[fluid.faces] += on_fluid
        return cells, faces

    @cached_property
    def _own(self) -> tuple[Arrays, Arrays]:
        return self._evaluate(self.equations)

    def _restore(self, equations: CoupledEquations) -> Arrays:
        """Give fresh equations what the solve kept, and return how far they move its limits."""
        settled, moves = self._settled, Arrays()
        equations.flow.regularise(settled.floors)
        if equations.elastic and settled.directions is not None:
            equations.elastic.directions = settled.directions
        for own, advects in zip(equations.transports, settled.advects, strict=True):
            own.advects = advects
            for number, name in enumerate(own.names):
                held = _held(settled.bounds[name], self._data[name], own.bounds[number].data)
                own.bounds[number], moves[f"bounds:{name}"] = held, np.array(held.moves)
        return moves

    def _evaluate(self, equations: CoupledEquations) -> tuple[Arrays, Arrays]:
        """Return the parts of other equations' residual at the solved state, and their arrays."""
        base, flow, arrays = self._point, equations.flow, self._restore(equations)
        plain.require_same_unknowns(flow, base.flow)
        imposed = equations.impose(base.state)
        point = equations.evaluate(imposed, flow.evaluate(base.flow.state, base.flow.strain))
        parts = {"residual": point.flow.residual, "slots": plain.net_slots(flow, point.flow)}
        parts |= plain.displacements(flow, base.flow)
        parts |= {name: dual.value for name, dual in _local_duals(point)}
        given = base.state.copy()
        for part, transport in zip(equations.parts, equations.transports, strict=True):
            transport.boundary.impose(given[part.entries])
        given -= base.state
        given[equations.structure.flow] = parts["state"]
        arrays |= FlowArrays.values(flow, point.flow, self._of_flow)
        for name, (dual, whole) in dual_arrays(equations, point, self._wanted).items():
            arrays[name] = whole(dual.value)
        return parts | {"state": given}, arrays

    def _follow(self, step: Floats, strain: Floats | None = None) -> tuple[Arrays, Arrays]:
        """Return the change along a step of the arrays, and of the parts of the residual."""
        equations = self.equations
        arrays = self._flow_arrays.change(step[equations.structure.flow], strain, self._of_flow)[0]
        rows, slots, sweep = self.jacobian.follow(step, strain)
        if "wall_forces" in arrays:  # the scalars load the walls too
            arrays["wall_forces"] = wall_forces_of(equations.flow, slots)
        arrays |= {name: whole(sweep.change(dual)) for name, (dual, whole) in self._duals.items()}
        parts = {name: sweep.change(dual) for name, dual in _local_duals(self._point)}
        return arrays, {"residual": rows, "slots": slots, **parts}

    def _solved(self, solve: Callable[[Floats, float], Floats], right: Floats) -> Floats:
        result = solve(right, self._tolerance)
        if not self.jacobian.error <= _ENOUGH:
            raise Unsolved
        return result


@dataclass
class _HeldBounds(Bounds):
    """Limits that clip the points that they did in the solve, to values shifted by `moves`."""

    moves: tuple[float, float] = 0.0, 0.0
    slack: float = 0.0

    def clip(self, values: Dual) -> Dual:
        low, high = self.limits
        below, above = values.value < low - self.slack, values.value > high + self.slack
        clipped = values.value.clip(low, high) + self.moves[0] * below + self.moves[1] * above
        return Dual.pointwise(clipped, [(values, np.where(below | above, 0.0, 1.0))])


def _held(solved: Bounds, before: tuple[float, float], data: tuple[float, float]) -> _HeldBounds:
    """Return the `solved` bounds for other `data` of the boundary. The solve had those `before`."""
    # A limit lies at the data's end or a fixed way beyond, unless it is 0, 1 or infinite.
    low, high = (
        new - old if math.isfinite(limit + old) and (limit == old or limit not in (0, 1)) else 0.0
        for limit, old, new in zip(solved.limits, before, data, strict=True)
    )
    size = max((abs(end) for end in solved.limits if math.isfinite(end)), default=0.0)
    return _HeldBounds(data, solved.limits, solved.failed, (low, high), _SLACK * size)


def _with_whole_pressure(equations: CoupledEquations, state: Floats) -> CoupledPoint:
    """Return the point of a solved state, once the pressure's higher modes meet their rows."""
    equations.at(state)  # this gives the flow all its loads
    flow, state = equations.structure.flow, state.copy()
    state[flow] = plain.with_whole_pressure(equations.flow, state[flow]).state
    return equations.at(state)


def _by_place(nodes: ScalarNodes, rows: Floats, sides: Floats) -> tuple[Floats, Floats]:
    """Return the sums of local `rows` by the whole mesh's cells, and of `sides` by its faces."""
    partition, mesh, spec = nodes.partition, nodes.space.mesh, nodes.space.spec
    rows, sides = rows.sum(axis=0), sides.sum(axis=0)
    cells = rows[nodes.in_cells].reshape(-1, spec.cell_modes).sum(axis=1)
    cells += np.bincount(nodes.slot_cells.repeat(spec.face_modes), rows[nodes.on_faces], len(cells))
    faces = np.bincount(
        mesh.cell_faces.repeat(spec.face_modes), sides[nodes.on_faces], mesh.n_faces
    )
    return partition.assemble(partition.cells, cells, partition.whole.n_cells), partition.sum(faces)


def _local_duals(point: CoupledPoint) -> Iterator[tuple[str, Dual]]:
    """Yield each group's local rows and their part from the boundary, and any elastic stress."""
    for number, terms in enumerate(point.terms):
        yield f"rows:{number}", terms.rows
        if terms.inward:
            yield f"inward:{number}", terms.inward
    if point.elastic:
        yield "elastic", point.elastic.stress
