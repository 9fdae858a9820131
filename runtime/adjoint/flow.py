"""A flow with no scalars, linearised at its solution. With e the strain and x the state,

    R_q = R_q at fixed x and e  +  R_e e_q  +  R_x x_q

x_q is what given velocities, a turning wall or a pressure level ask of the state, and e_q what a
moving mesh does to its strain. Both go through the exact tangent, since a plug is too stiff to be
differenced. What is left is smooth in the data, and mostly linear.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from rheoforge.arrays import Bools, Floats
from rheoforge.errors import InputError
from rheoforge.runtime.adjoint.arrays import Arrays, combined
from rheoforge.runtime.adjoint.fields import FlowArrays
from rheoforge.runtime.adjoint.linearised import Change, Unsolved
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.tangent import ExactJacobian, Tangent
from rheoforge.runtime.flow.terms import Expansion, Iterate, Regularisation
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.hho.inputs import CellLaws


class LinearisedFlow:
    """The equations of `tangent` at a solved `state`. See `Linearised`.

    Only the `wanted` arrays are followed, and the linear solves stop at `tolerance`.
    """

    def __init__(
        self,
        tangent: Tangent,
        state: Floats,
        floors: Regularisation,
        tolerance: float,
        wanted: Collection[str] | None = None,
    ) -> None:
        self.equations, self._tolerance, self._wanted = tangent.equations, tolerance, wanted
        self.equations.regularise(floors)
        self._iterate = iterate = with_whole_pressure(self.equations, state)
        tangent.move_to(Expansion(iterate.state, iterate.strain))
        self._jacobian = ExactJacobian(tangent, iterate)
        self._arrays = FlowArrays(self._jacobian, iterate)

    def change(self, sides: Sequence[tuple[float, Callable[[], Equations]]]) -> Change:
        """Return a difference formula's sum, given the weight and the equations of each term."""
        total, arrays = Arrays(), Arrays()
        for weight, build in sides:
            side = build()
            parts, values = self._own if side is self.equations else self._evaluate(side)
            del side  # so that it is freed before the next is built
            total = combined((1.0, total), (weight, parts))
            arrays = combined((1.0, arrays), (weight, values))
        linear, rows, slots = self._arrays.change(total["state"], total["strain"], self._wanted)
        rows, slots = rows + total["residual"], slots + total["slots"]
        local = local_rows(self.equations, rows, slots)
        return Change(rows, combined((1.0, arrays), (1.0, linear)), local)

    def change_by_law(self, name: str, zones: Sequence[int]) -> Change:
        """Return the derivatives by an input of some zones' laws, from their own kernels."""
        equations, iterate = self.equations, self._iterate
        with _nudged(equations.laws, name, zones):
            stress = equations.viscous.stress_by_input(iterate.strain, zones, name)
        rows = np.zeros(equations.unknowns.size)
        slots = equations.viscous.forces(stress, rows)
        if equations.friction.is_pressed:
            equations.friction.derivative(iterate)(np.zeros(len(rows)), rows, slots)
        equations.nodes.confine(equations.unknowns.free(rows))
        arrays = self._arrays.of_stress(stress, slots)
        return Change(rows, arrays, local_rows(equations, rows, slots))

    def bases(self, equations: Equations) -> dict[str, Polynomials]:
        """Return the bases of other equations, as `arrays.shifted` takes them."""
        return {"": equations.data.polynomials}

    def size(self, change: Change) -> float:
        return share_of(self.equations, change.residual, self._iterate.slots)

    def respond(self, change: Change) -> Arrays:
        step = self._solved(self._jacobian.solve, -change.residual)
        return combined(
            (1.0, change.arrays), (1.0, self._arrays.change(step, None, self._wanted)[0])
        )

    def adjoint(self, weights: Arrays) -> Floats:
        right, slots = self._arrays.pull_back(weights)
        if slots.any() or self.equations.nodes.partition.size > 1:
            right += self._jacobian.apply_transposed(np.zeros(len(right)), slots)
        return self._solved(self._jacobian.solve_transposed, right)

    def work(self, adjoint: Floats, change: Change) -> float:
        return self.equations.unknowns.dot(adjoint, change.residual)

    def local_work(self, adjoint: Floats, change: Change) -> tuple[Floats, Floats]:
        return local_work(self.equations, adjoint, change.local)

    @cached_property
    def _own(self) -> tuple[Arrays, Arrays]:
        return self._evaluate(self.equations)

    def _evaluate(self, equations: Equations) -> tuple[Arrays, Arrays]:
        """Return the parts of other equations' residual at the solved state, and their arrays."""
        base = self._iterate
        require_same_unknowns(equations, base)
        equations.regularise(self.equations.floors)
        iterate = equations.evaluate(base.state, base.strain)
        parts = {"residual": iterate.residual, "slots": net_slots(equations, iterate)}
        parts |= displacements(equations, base)
        return parts, FlowArrays.values(equations, iterate, self._wanted)

    def _solved(self, solve: Callable[[Floats, float], Floats], right: Floats) -> Floats:
        result = solve(right, self._tolerance)
        if not self._jacobian.is_solved:
            raise Unsolved
        return result


def with_whole_pressure(equations: Equations, state: Floats) -> Iterate:
    """Return the iterate of a solved state, once the pressure's higher modes meet their rows."""
    pressures, state = equations.unknowns.pressures, state.copy()
    excess = pressures(equations.evaluate(state).residual)[:, 1:]
    pressures(state)[:, 1:] += excess / equations.nodes.space.volumes[:, None]
    return equations.evaluate(state)


def share_of(equations: Equations, rows: Floats, terms: Floats) -> float:
    """Return the size of some rows on all ranks, over that of the terms that such rows balance."""
    size, whole = equations.nodes.partition.sum(np.array([abs(rows).sum(), abs(terms).sum()]))
    return float(size / (whole or 1.0))


def require_same_unknowns(equations: Equations, base: Iterate) -> None:
    """Refuse other equations for which an iterate is no state."""
    if equations.unknowns.size != len(base.state):
        raise InputError("a change of it frees a rigid motion of the fluid, or stops one")


def displacements(equations: Equations, base: Iterate) -> Arrays:
    """Return how far other equations move the "state" and the "strain" of an iterate."""
    nodes, unknowns, state = equations.nodes, equations.unknowns, base.state.copy()
    fixed = slice(nodes.n_free, None)
    unknowns.faces(state)[fixed] = unknowns.faces(equations.loads.lifting)[fixed]
    nodes.confine(unknowns.free(state))
    unknowns.level(state, equations.data.mean_pressure)
    strain = equations.viscous.strain(base.state)
    return {"state": state - base.state, "strain": strain - base.strain}


def net_slots(equations: Equations, iterate: Iterate) -> Floats:
    """Return the cells' forces on their faces (slots, block), less those of their loads."""
    body = equations.loads.body_slots
    return iterate.slots if body is None else iterate.slots - body


def local_rows(equations: Equations, rows: Floats, slots: Floats) -> Arrays:
    """Return a residual by cells. A side's own forces, such as friction, go to the slot there."""
    nodes, unknowns, slots = equations.nodes, equations.unknowns, slots.copy()
    outer = _outer_slots(equations)
    slots[outer] = unknowns.faces(rows)[nodes.of_slot[outer]]
    return {
        "slots": slots,
        "cells": np.hstack([unknowns.interiors(rows), unknowns.pressures(rows)]),
    }


def local_work(equations: Equations, adjoint: Floats, local: Arrays) -> tuple[Floats, Floats]:
    """Return the work of `local_rows` on an adjoint, by all ranks' cells and boundary faces."""
    nodes, unknowns, partition = equations.nodes, equations.unknowns, equations.nodes.partition
    own = np.hstack([unknowns.interiors(adjoint), unknowns.pressures(adjoint)])
    on_slots = np.einsum("sb,sb->s", unknowns.faces(adjoint)[nodes.of_slot], local["slots"])
    in_cells = np.einsum("cm,cm->c", own, local["cells"])
    in_cells += np.bincount(nodes.slot_cells, on_slots, len(own))
    outer, whole = _outer_slots(equations), partition.whole
    return (
        partition.assemble(partition.cells, in_cells, whole.n_cells),
        partition.assemble(nodes.space.mesh.cell_faces[outer], on_slots[outer], whole.n_faces),
    )


@contextmanager
def _nudged(laws: CellLaws, name: str, zones: Sequence[int]) -> Iterator[None]:
    """Raise an input by a trace, so that on a kink its kernel takes the side to which it grows."""
    values = [np.copy(laws.inputs_of(zone)[name]) for zone in zones]
    for zone, own in zip(zones, values, strict=True):
        laws.set_input(zone, name, own + 1e-13 * abs(own) + 1e-100)
    try:
        yield
    finally:
        for zone, own in zip(zones, values, strict=True):
            laws.set_input(zone, name, own[()])


def _outer_slots(equations: Equations) -> Bools:
    """Return a mask of the slots on the boundary, but for those of a period."""
    is_outer = equations.data.mesh.face_cells[:, 1] < 0
    is_outer[equations.data.periodic] = False
    return np.asarray(is_outer[equations.nodes.space.mesh.cell_faces])
