"""Fluid that enters where a scalar has no given value.

A state then takes the value of developed flow. A temperature must be given, unless only a little
flows back through an outlet.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.coupled.structure import Part
from rheoforge.runtime.flow.boundary.side import OPEN_ENDS
from rheoforge.runtime.transport.equations import ScalarTerms, Transport

# Fluid enters by a face if it crosses at this share of its speed there, and of the mean speed.
# Less than that comes from the facets of a round wall that moves, or from rounding.
_GRAZING, _STILL = 0.05, 1e-6
_BACKFLOW = 0.1  # the share of all that enters, up to which a missing temperature is borne


class Inflows:
    """Finds the cells by which fluid enters with no given value. `notes` are warnings."""

    def __init__(self, equations: CoupledEquations) -> None:
        self._equations = equations
        self.notes: dict[str, str] = {}

    def forget(self) -> None:
        """Unmark every cell, since the flow may have turned."""
        for transport in self._equations.transports:
            transport.advects[:] = 1.0
        if self._equations.elastic:
            self._equations.elastic.directions[:] = 0.0

    def mark(self, point: CoupledPoint, is_first: bool) -> bool:
        """Have such cells hold the developed value, and tell whether there are new ones.

        At the first flow, what cannot be solved is refused. Later it is only warned of.
        """
        equations, is_new = self._equations, False
        speed = equations.flow.unknowns.norm(point.flow.state)
        sides = equations.flow.data.of_kind("velocity", "traction", *OPEN_ENDS)
        for part, transport, terms in zip(
            equations.parts, equations.transports, point.terms, strict=True
        ):
            entering, nodes = _entering(part, terms, speed), part.nodes
            whole = equations.partition.sum(entering.sum())
            for side in sides if whole else ():
                slots = part.overlap.slots_of(side.faces)
                slots = slots[slots >= 0]
                flows = entering[slots, None] * ~transport.boundary.is_fixed[nodes.of_slot[slots]]
                for number, share in enumerate(equations.partition.sum(flows.sum(axis=0)) / whole):
                    cells = nodes.slot_cells[own := slots[flows[:, number] > 0]]
                    if equations.elastic and transport.is_tensor:
                        velocity = nodes.operators.on_slots.totals(
                            terms.carrier.face_velocity.value
                        )
                        equations.elastic.enters(cells, velocity[:, own])
                    is_new |= bool(transport.advects[number, cells].any())
                    transport.advects[number, cells] = 0.0
                    if share:
                        self._report(transport, number, side.key, share, is_first)
        return bool(equations.partition.sum(is_new))

    def revise(self, point: CoupledPoint) -> bool:
        """Mark the cells by this flow alone, and tell whether that has changed any."""
        transports = self._equations.transports
        before = [transport.advects.copy() for transport in transports]
        self.forget()
        self.notes.clear()
        self.mark(point, is_first=False)
        changes = ((own.advects != old).any() for own, old in zip(transports, before, strict=True))
        return bool(self._equations.partition.sum(any(changes)))

    def _report(
        self, transport: Transport, number: int, key: str, share: float, is_first: bool
    ) -> None:
        name = transport.names[number]
        if transport.develops(number):
            return
        remedy = f"{name} has no developed value, so give it one, as in state = {{ {name} = 0 }}"
        remedy = "give it a temperature" if transport.is_heat else remedy
        if is_first and share > _BACKFLOW:
            raise InputError(f"{key}: this side takes fluid in; {remedy}")
        self.notes[key + name] = (
            f"{key}: {100 * share:.2g} % of all that enters comes in by this side, which gives no "
            f"value of {name}; it takes that of the fluid beside it"
        )


def _entering(part: Part, terms: ScalarTerms, mean_speed: float) -> Floats:
    """Return the volume that enters the domain by each slot."""
    totals = part.nodes.operators.on_slots.totals
    flows, speeds = (
        -totals(terms.outflow.value),
        np.linalg.norm(terms.carrier.face_velocity.value, axis=0),
    )
    return np.asarray(flows * (flows > totals(_GRAZING * speeds + _STILL * mean_speed)))
