"""Slip walls that meet the scalars: their drag may follow those, and their friction heats."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.motion import Motion, Overlap
from rheoforge.runtime.flow.boundary.drag import FormulaDrag
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.transport.blocks import Table
from rheoforge.runtime.transport.data import CellFormulas
from rheoforge.runtime.transport.dual import Dual, placed
from rheoforge.runtime.transport.equations import ScalarState, Transport, Variables


@dataclass(frozen=True, eq=False)
class Drag:
    """The slip walls at one state."""

    coefficient: Dual  # at their points
    forces: Dual  # moments (dim, faces * modes)
    work: Dual  # moments (faces * modes)
    stress: Dual | None  # the normal stress on pressed walls, whose change a sweep must be given


class SlipWalls:
    """The flow's walls with drag. `live` has the coefficients that name a scalar, by side."""

    def __init__(
        self, equations: Equations, motion: Motion, live: Mapping[str, CellFormulas]
    ) -> None:
        self._equations, self._friction = equations, equations.friction
        rule, spec = self._friction.rule, equations.nodes.space.spec
        self._table, self.faces = Table.on_faces(rule), rule.items
        entries = motion.face_entries[self._friction.nodes]
        by_axis = entries.reshape(-1, spec.dimension, spec.face_modes).swapaxes(0, 1)
        self._entries = by_axis.reshape(spec.dimension, -1)
        points, cells, _ = equations.data.places(rule)
        with equations.nodes.partition.failing_together():
            self.live = {
                key: live[key](points[own], cells[own])
                for key, own, _ in self._friction.drags
                if key in live
            }

    def scalars(
        self, transport: Transport, overlap: Overlap, state: ScalarState
    ) -> dict[str, Dual]:
        """Return some scalars at the walls' points."""
        slots = overlap.slots_of(self.faces)
        return transport.as_variables(transport.on_slots(slots, self._table, state.unknown))

    def impose(self, scalars: Variables) -> None:
        """Give the flow's walls the drag that they have at these scalars."""
        for number, (key, own, drag) in enumerate(self._friction.drags):
            if formula := self.live.get(key):
                values = {name: dual.value[own] for name, dual in scalars.items()}
                drag = (
                    drag.given(values, formula)
                    if isinstance(drag, FormulaDrag)
                    else FormulaDrag(formula, values)
                )
                self._friction.drags[number] = key, own, drag

    def respond(self, flow: Iterate, unknown: Dual, scalars: Variables) -> Drag:
        """Return the drag at a flow, whose vector is `unknown`, and at these scalars."""
        friction = self._friction
        stress = Dual.unknown(friction.stress_of(flow)) if friction.is_pressed else None
        slip = unknown.take(self._entries).map(self._table.expand) - self._friction.wall.T
        square = (slip * slip).sum()
        speed = (square + self._equations.floors.speed**2).root()
        coefficient = Dual(np.zeros(len(square.value)))
        known = {**scalars, "speed": speed, **({"p": stress} if stress else {})}
        for _, own, drag in friction.drags:
            if isinstance(drag, FormulaDrag):
                values = {name: dual.value[own] for name, dual in known.items()}
                value, slopes = drag.given(values).partials(speed.value[own])
                beta = Dual.pointwise(value, ((known[n][own], by) for n, by in slopes.items()))
            else:
                value, slope = drag(speed.value[own])
                slope = np.where(value > 0, value * slope / speed.value[own], 0.0)
                beta = Dual.pointwise(value, [(speed[own], slope)])
            coefficient = coefficient + placed(beta, own, len(square.value))
        forces, work = ((coefficient * own).map(self._table.integrate) for own in (slip, square))
        return Drag(coefficient, forces, work, stress)

    def add_forces(self, moments: Floats, out: Floats) -> None:
        """Add a drag's moments to the flow's vector `out`."""
        out[self._entries] += moments

    def moments(self, vector: Floats) -> Floats:
        """Return the walls' entries of a flow's vector. This is the transpose of `add_forces`."""
        return np.asarray(vector[self._entries])
