"""The flow and its scalars as one system of equations:

    F_flow(u, v) = 0,    F_scalars(u, v) = 0

The flow keeps its own kernels. The scalars v reach them as data: the law's inputs, a load and the
walls' drag. So a state is evaluated in two stages. `impose` sets those data, after which the flow
is an ordinary one; `evaluate` takes an iterate of that flow, and gives the scalars' residual.
An elastic stress follows the flow too, so `evaluate` renews its load.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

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
from rheoforge.runtime.transport.conformation import GRADIENT, UNRESOLVED, Conformation
from rheoforge.runtime.transport.dual import Dual, evaluated, placed
from rheoforge.runtime.transport.equations import (
    Carrier,
    ScalarState,
    ScalarTerms,
    Transport,
    Variables,
)

if TYPE_CHECKING:
    from rheoforge.runtime.coupled.elastic import ElasticTerms


@dataclass(frozen=True, eq=False)
class Imposed:
    """The scalars of one state, and the flow's data that follow from them."""

    states: list[ScalarState]
    in_fluid: Variables  # at the flow's points
    on_walls: Variables  # at the slip walls' points
    inputs: Inputs
    force: Dual | None
    load: tuple[Floats, Floats, Floats] | None  # of that force: moments, vector and slots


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
    elastic: ElasticTerms | None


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
        modes = {m.strain: m for m in coupling.elasticity.modes} if coupling.elasticity else {}
        self.transports: list[Transport] = []
        for part, group in zip(self.parts, coupling.groups, strict=True):
            own_bounds = [bounds.setdefault(scalar.name, Bounds()) for scalar in group.scalars]
            self.transports.append(
                Conformation(part.nodes, modes[group], own_bounds)
                if group in modes
                else Transport(part.nodes, group, own_bounds)
            )
        self.elastic = None
        if coupling.elasticity:
            from rheoforge.runtime.coupled.elastic import ElasticStress  # few runs need it

            self.elastic = ElasticStress(flow, structure.motion, coupling.elasticity)
        self._elastic_terms: ElasticTerms | None = None  # whose load the flow has now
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
        self.may_start_flow = self.is_buoyant or bool(self.elastic)
        self.may_start_flow |= self.changes_law and flow.laws.has_tensor
        self.feeds_back = self.may_start_flow or self.changes_matrix
        # The flow's steps find all of the pressure only if its tangent has a column for that.
        named = [own.variables for own in (*self.transports, self.elastic) if own]
        flow.laws.is_general |= any("p" in variables for variables in named)

    def set_share(self, share: float) -> None:
        """Give the conformations only a share of their relaxation times."""
        assert self.elastic
        self.elastic.share = share
        for transport in self.transports:
            if isinstance(transport, Conformation):
                transport.share = share

    def impose(self, state: Floats) -> Imposed:
        """Give the flow the data that follow from a state's scalars."""
        states, in_fluid, on_walls = [], dict[str, Dual](), dict[str, Dual]()
        for part, transport in zip(self.parts, self.transports, strict=True):
            states.append(scalars := ScalarState(transport, state[part.entries]))
            in_fluid |= {name: part.overlap.to_flow(v) for name, v in scalars.variables.items()}
            if self.walls and self.walls.live:
                on_walls |= self.walls.scalars(transport, part.overlap, scalars)
        inputs = {}
        for zone, (names, formulas) in self._inputs.items():
            own = self.flow.laws.points_of(zone)
            values = evaluated(formulas, {name: in_fluid[name][own] for name in formulas.names})
            inputs[zone] = {name: values[row] for row, name in enumerate(names)}
        force, load = evaluated(self._force, in_fluid) if self._force else None, None
        if force:
            if self.partition.sum(not np.isfinite(force.value).all()):
                raise Undefined("fluid.force: the value is not a finite real number")
            load = self.structure.motion.load(force.value)
        self._apply(imposed := Imposed(states, in_fluid, on_walls, inputs, force, load))
        return imposed

    def restore(self, point: CoupledPoint) -> None:
        """Give the flow the data of an earlier point again."""
        self._elastic_terms = point.elastic
        self._apply(point.imposed)
        self.flow.regularise(point.floors)

    def evaluate(self, imposed: Imposed, flow: Iterate) -> CoupledPoint:
        """Return the point of the scalars that are imposed, and of a flow evaluated under them."""
        response = Response(self.flow, self.structure.motion, flow, imposed.inputs)

        @cache
        def variable(name: str) -> Dual:
            if name == GRADIENT:
                assert self.elastic
                return self.elastic.sheared(response.gradient(self.parts[-1].overlap))
            if name == UNRESOLVED:
                return response.unresolved_rate()
            return imposed.in_fluid.get(name) or response.variable(name)

        elastic = None
        if self.elastic:
            variables = {name: variable(name) for name in self.elastic.variables}
            elastic = self._elastic_terms = self.elastic.evaluate(response, variables)
            if self.partition.sum(not np.isfinite(elastic.stress.value).all()):
                self._elastic_terms = None
                raise Undefined("fluid.stress: the elastic stress is not a finite real number")
            before = self.flow.loads.vector
            self._set_load(imposed)
            flow = replace(flow, residual=flow.residual + before - self.flow.loads.vector)
            if self.flow.friction.is_pressed:  # the walls feel the new stress too
                flow = self.flow.evaluate(flow.state)
        drag = self.walls.respond(flow, response.unknown, imposed.on_walls) if self.walls else None
        terms = []
        for part, transport, scalars in zip(
            self.parts, self.transports, imposed.states, strict=True
        ):
            others = transport.variables - scalars.variables.keys()
            variables = {name: part.overlap.from_flow(variable(name)) for name in sorted(others)}
            carrier = self._carrier(part, response, variables | scalars.variables)
            if any(scalar.is_heated for scalar in transport.group.scalars):
                carrier = self._heated(part, carrier, response, drag, elastic)
            terms.append(transport.evaluate(scalars, carrier))
            self._require_usable(transport, terms[-1])
        state = np.concatenate([flow.state, *(own.unknown.value for own in imposed.states)])
        residual = np.concatenate([flow.residual, *(own.residual.value for own in terms)])
        floors = self.flow.floors
        return CoupledPoint(state, residual, flow, floors, imposed, response, terms, drag, elastic)

    def at(self, state: Floats) -> CoupledPoint:
        """Return the point of a whole state."""
        return self.evaluate(self.impose(state), self.flow.evaluate(state[self.structure.flow]))

    def _apply(self, imposed: Imposed) -> None:
        for zone, inputs in imposed.inputs.items():
            for name, dual in inputs.items():
                self.flow.laws.set_input(zone, name, dual.value)
        if self.walls:
            self.walls.impose(imposed.on_walls)
        self._set_load(imposed)

    def _set_load(self, imposed: Imposed) -> None:
        """Load the flow with the scalars' force, and with the last elastic stress."""
        moments, vector, slots = imposed.load or (None, 0.0, 0.0)
        if elastic := self._elastic_terms:
            self.flow.loads.set_added(vector + elastic.load, slots + elastic.slots, moments)
        elif imposed.load:
            self.flow.loads.set_added(*imposed.load[1:], moments)

    def _carrier(self, part: Part, response: Response, variables: Variables) -> Carrier:
        velocity = part.overlap.from_flow(response.velocity)
        on_faces = response.unknown.map(part.overlap.face_velocity)
        return Carrier(velocity, on_faces, variables, self.flow.floors.speed)

    def _heated(
        self,
        part: Part,
        carrier: Carrier,
        response: Response,
        drag: Drag | None,
        elastic: ElasticTerms | None,
    ) -> Carrier:
        """Return a carrier with the flow's dissipation, and with that of its slip walls."""
        heating, on_walls = response.heating + (elastic.work if elastic else 0.0), None
        if self.walls and drag:
            entries = part.nodes.entries_of(part.overlap.slots_of(self.walls.faces))
            on_walls = placed(drag.work, entries, part.nodes.local_size)
        return replace(carrier, heating=part.overlap.from_flow(heating), wall_heating=on_walls)

    def _require_usable(self, transport: Transport, terms: ScalarTerms) -> None:
        """Raise on every rank if a coefficient has no usable value on any."""
        is_usable = np.isfinite(terms.residual.value).all()
        is_usable &= (terms.capacity.value >= 0).all() and (terms.diffusivity.value >= 0).all()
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
            ("capacity", terms.capacity.value, 0),
            (words[0], terms.diffusivity.value, 0),
            (words[1], terms.source.value, -np.inf),
        ):
            if len(bad := np.flatnonzero(~np.isfinite(values[number]) | (values[number] < least))):
                cause = "negative" if values[number, bad[0]] < least else "not a finite number"
                place = nodes.space.describe(nodes.operators.point_cells[bad[0]])
                value = terms.state.raw[scalar.name].value[bad[0]]
                where = f"at {scalar.name} = {value:.6g}, in {place}"
                return f"{scalar.key}: the {word} is {cause} {where}"
    for flux, inward in zip(transport.boundary.fluxes, terms.fluxes, strict=True):
        if not np.isfinite(inward).all():
            return f"{flux.key}: the value is not a finite real number"
    return ""
