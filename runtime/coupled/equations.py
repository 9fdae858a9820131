"""The flow and its scalars as one system of equations:

    F_flow(u, v) = 0,    F_scalars(u, v) = 0

The flow keeps its own kernels. The scalars v reach them as data: the law's inputs, a load and the
walls' drag. So a state is evaluated in two stages. `impose` sets those data, after which the flow
is an ordinary one; `evaluate` takes an iterate of that flow, and gives the scalars' residual.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.data import Coupling
from rheoforge.runtime.coupled.response import Inputs, Response
from rheoforge.runtime.coupled.structure import Part, Structure
from rheoforge.runtime.coupled.walls import Drag, SlipWalls
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.terms import Iterate, Regularisation
from rheoforge.runtime.nonlinear.system import Undefined
from rheoforge.runtime.transport.bounds import Bounds
from rheoforge.runtime.transport.dual import Dual, evaluated, placed
from rheoforge.runtime.transport.equations import (
    Carrier,
    ScalarState,
    ScalarTerms,
    Transport,
    Variables,
)


@dataclass(frozen=True, eq=False)
class Imposed:
    """The scalars of one state, and the flow's data that follow from them."""

    states: list[ScalarState]
    in_fluid: Variables  # at the flow's points
    on_walls: Variables  # at the slip walls' points
    inputs: Inputs
    force: Dual | None


@dataclass(frozen=True, eq=False)
class CoupledPoint:
    """A state with its residual, and with the duals from which its Jacobian follows."""

    state: Floats
    residual: Floats
    flow: Iterate
    floors: Regularisation  # under which it was evaluated
    imposed: Imposed
    response: Response
    terms: list[ScalarTerms]
    drag: Drag | None


class CoupledEquations:
    """The equations with the data of one time. `bounds` gains an entry for each scalar.

    `feeds_back` tells whether the flow feels the scalars at all, and `may_start_flow` whether
    they could set it moving from rest.
    """

    def __init__(
        self, flow: Equations, coupling: Coupling, structure: Structure, bounds: dict[str, Bounds]
    ) -> None:
        self.flow, self.structure, self.parts = flow, structure, structure.parts
        self.coupling = coupling
        self.partition, operators = flow.nodes.partition, structure.motion.operators
        self.transports = [
            Transport(
                part.nodes, group, [bounds.setdefault(s.name, Bounds()) for s in group.scalars]
            )
            for part, group in zip(self.parts, coupling.groups, strict=True)
        ]
        self.walls = None
        if len(flow.friction.dragging):
            self.walls = SlipWalls(flow, structure.motion, coupling.friction)
        points, cells = operators.points, self.partition.cells[operators.point_cells]
        with self.partition.failing_together():
            self._force = coupling.force(points, cells) if coupling.force else None
            self._inputs = {}
            for zone, live in coupling.law_inputs.items():
                own = flow.laws.points_of(zone)
                self._inputs[zone] = live.names, live.formulas(points[own], cells[own])
        self.is_buoyant, self.changes_law = self._force is not None, bool(self._inputs)
        self.changes_matrix = self.changes_law or bool(self.walls and self.walls.live)
        self.feeds_back = self.is_buoyant or self.changes_matrix
        self.may_start_flow = self.is_buoyant or (self.changes_law and flow.laws.has_tensor)
        # The flow's steps find all of the pressure only if its tangent has a column for that.
        flow.laws.is_general |= any("p" in transport.variables for transport in self.transports)

    def impose(self, state: Floats) -> Imposed:
        """Give the flow the data that follow from a state's scalars."""
        states, in_fluid, on_walls = [], dict[str, Dual](), dict[str, Dual]()
        for part, transport in zip(self.parts, self.transports, strict=True):
            states.append(scalars := ScalarState(transport, state[part.entries]))
            in_fluid |= {name: part.overlap.to_flow(v) for name, v in scalars.clipped.items()}
            if self.walls and self.walls.live:
                on_walls |= self.walls.scalars(transport, part.overlap, scalars)
        inputs = {}
        for zone, (names, formulas) in self._inputs.items():
            own = self.flow.laws.points_of(zone)
            values = evaluated(formulas, {name: in_fluid[name][own] for name in formulas.names})
            inputs[zone] = {name: values[row] for row, name in enumerate(names)}
        force = evaluated(self._force, in_fluid) if self._force else None
        self.restore(imposed := Imposed(states, in_fluid, on_walls, inputs, force))
        return imposed

    def restore(self, imposed: Imposed) -> None:
        """Give the flow the data of an earlier `impose` again."""
        for zone, inputs in imposed.inputs.items():
            for name, dual in inputs.items():
                self.flow.laws.set_input(zone, name, dual.value)
        if imposed.force:
            if self.partition.sum(not np.isfinite(imposed.force.value).all()):
                raise Undefined("fluid.force: the value is not a finite real number")
            self.flow.loads.set_added_force(*self.structure.motion.load(imposed.force.value))
        if self.walls:
            self.walls.impose(imposed.on_walls)

    def evaluate(self, imposed: Imposed, flow: Iterate) -> CoupledPoint:
        """Return the point of the scalars that are imposed, and of a flow evaluated under them."""
        response = Response(self.flow, self.structure.motion, flow, imposed.inputs)
        drag = self.walls.respond(response.unknown, imposed.on_walls) if self.walls else None
        terms = []
        for part, transport, scalars in zip(
            self.parts, self.transports, imposed.states, strict=True
        ):
            variables = dict(scalars.clipped)
            for name in transport.variables - variables.keys():
                dual = imposed.in_fluid.get(name) or response.variable(name)
                variables[name] = part.overlap.from_flow(dual)
            carrier = self._carrier(part, transport, response, variables, drag)
            terms.append(transport.evaluate(scalars, carrier))
            self._require_usable(transport, terms[-1])
        state = np.concatenate([flow.state, *(own.unknown.value for own in imposed.states)])
        residual = np.concatenate([flow.residual, *(own.residual.value for own in terms)])
        floors = self.flow.floors
        return CoupledPoint(state, residual, flow, floors, imposed, response, terms, drag)

    def at(self, state: Floats) -> CoupledPoint:
        """Return the point of a whole state."""
        return self.evaluate(self.impose(state), self.flow.evaluate(state[self.structure.flow]))

    def _carrier(
        self,
        part: Part,
        transport: Transport,
        response: Response,
        variables: Mapping[str, Dual],
        drag: Drag | None,
    ) -> Carrier:
        overlap, nodes, heating, wall_heating = part.overlap, part.nodes, None, None
        if any(scalar.is_heated for scalar in transport.group.scalars):
            heating = overlap.from_flow(response.heating)
            if self.walls and drag:
                entries = nodes.entries_of(overlap.slots_of(self.walls.faces))
                wall_heating = placed(drag.work, entries, nodes.local_size)
        velocities = (
            overlap.from_flow(response.velocity),
            response.unknown.map(overlap.face_velocity),
        )
        return Carrier(*velocities, variables, heating, wall_heating, self.flow.floors.speed)

    def _require_usable(self, transport: Transport, terms: ScalarTerms) -> None:
        """Raise on every rank if a coefficient has no usable value on any."""
        is_usable = np.isfinite(terms.residual.value).all()
        is_usable &= (terms.capacity >= 0).all() and (terms.diffusivity >= 0).all()
        if self.partition.sum(not is_usable):
            faults = self.partition.gather(_fault(transport, terms))
            key = transport.group.scalars[0].key
            raise Undefined(next(filter(None, faults), f"{key}: its equation overflows"))


def _fault(transport: Transport, terms: ScalarTerms) -> str:
    """Name the formula that has no usable value on this rank, and where; or return ""."""
    nodes = transport.nodes
    for number, scalar in enumerate(transport.group.scalars):
        words = ("conductivity", "source") if transport.is_heat else ("diffusivity", "rate")
        for word, values, least in (
            ("capacity", terms.capacity, 0),
            (words[0], terms.diffusivity, 0),
            (words[1], terms.source.value, -np.inf),
        ):
            if len(bad := np.flatnonzero(~np.isfinite(values[number]) | (values[number] < least))):
                cause = "negative" if values[number, bad[0]] < least else "not a finite number"
                place = nodes.space.describe(nodes.operators.point_cells[bad[0]])
                value = terms.state.clipped[scalar.name].value[bad[0]]
                where = f"at {scalar.name} = {value:.6g}, in {place}"
                return f"{scalar.key}: the {word} is {cause} {where}"
    for flux, inward in zip(transport.boundary.fluxes, terms.fluxes, strict=True):
        if not np.isfinite(inward).all():
            return f"{flux.key}: the value is not a finite real number"
    return ""
