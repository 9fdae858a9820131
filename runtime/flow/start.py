"""The first iterate of Newton's method: a flow of fixed viscosity, rescaled to suit the law.

    u = pushed + c driven

`pushed` answers the given velocities and flow rates, and `driven` the forces. c is the multiple at
which the law dissipates the work that the forces do.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.floor import (
    FLOOR,
    plug_floor,
    regularisation_for,
    typical_drag,
    typical_pressure,
    typical_stress,
)
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Expansion, Iterate, Regularisation
from rheoforge.runtime.flow.viscous import LawFailure
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.nonlinear.line_search import search

# A flow with less than this many times the energy of round-off is at rest.
_REST = 1e8
# A flow that would slip this many times faster than it shears is taken for a sliding plug.
_SLIDES = 100


@dataclass(frozen=True, eq=False)
class Start:
    """A first iterate, and what it took to find it."""

    iterate: Iterate
    step: Floats | None  # the linear solve's answer, whose stress balances the loads
    solves: int
    is_unscaled: bool = False  # so that the matrix of that solve suits the iterate
    at_rest: bool = False
    previous: Iterate | None = None  # where `step` began, if not at rest


def first_iterate(tangent: Tangent, accuracy: float, earlier: Floats | None = None) -> Start:
    """Find a first iterate, by linear solves to the given `accuracy`.

    `earlier` is a strain vector that sets their viscosity. Without one, the viscosity is that of
    one shear rate, which the data imply. Convection is left out.
    """
    if inertia := tangent.equations.inertia:
        inertia.share = 0.0
        try:
            start = _creeping_iterate(tangent, accuracy, earlier)
        finally:
            inertia.share = 1.0
        return replace(start, iterate=tangent.equations.evaluate(start.iterate.state))
    return _creeping_iterate(tangent, accuracy, earlier)


def _creeping_iterate(tangent: Tangent, accuracy: float, earlier: Floats | None) -> Start:
    equations = tangent.equations
    length, pressure = equations.data.length, typical_pressure(equations)
    equations.friction.press(pressure)
    rate, speed = _scales(equations, pressure)
    drag = typical_drag(equations, rate)
    if earlier is not None and (before := equations.viscous.rate(earlier)) > 0:
        # Beside friction, a viscosity of the wrong order would make a plug of the flow.
        is_alike = 1 / _SLIDES < before * length / speed < _SLIDES
        if is_alike or not len(equations.friction.dragging):
            equations.regularise(Regularisation(FLOOR * before, FLOOR * before * length, drag=drag))
            with suppress(LawFailure, NotPositiveDefinite):  # then it is of no use to this law
                return _scaled(tangent, accuracy, earlier, before, pressure)
    equations.regularise(Regularisation(rate, speed, frozen=True, pressure=pressure, drag=drag))
    rest = np.zeros(equations.nodes.space.strain_start[-1])
    return _scaled(tangent, accuracy, rest, rate, pressure)


def _scales(equations: Equations, pressure: float) -> tuple[float, float]:
    """Return the shear rate and the speed of slip that the data imply."""
    length, friction, stress = equations.data.length, equations.friction, typical_stress(equations)
    pushed = _driven_rate(equations)
    rate = pushed or (stress and equations.laws.rate_at(stress, pressure)) or 1.0
    speed = rate * length
    if not len(friction.dragging):
        return rate, speed
    if not pushed and (sliding := friction.speed_at(stress)) > _SLIDES * speed:
        speed = sliding
    return max(rate, plug_floor(equations, speed, friction.traction_at(speed))), speed


def _scaled(
    tangent: Tangent, accuracy: float, strain: Floats, rate: float, pressure: float
) -> Start:
    """Solve apart for what the boundaries push and what the loads drive, and scale the second."""
    equations, laws = tangent.equations, tangent.equations.laws
    lifting, total = equations.loads.lifting, equations.nodes.partition.sum
    tangent.assemble(Expansion(lifting, strain, damping=0.0))
    forces = equations.loads.vector
    if equations.rest_forces is not None:
        forces = forces - equations.rest_forces
    if equations.inertia:  # in a step in time, the past drives the flow
        forces = forces - equations.inertia.forces(np.zeros(len(forces)))
    loads = forces.copy()
    if equations.has_linear_resistance:
        loads[:] = 0
    equations.unknowns.multipliers(loads)[:] = 0
    is_pushed, is_loaded = equations.loads.is_pushed, total(loads.any())
    right = forces - loads
    if is_pushed:
        right -= tangent.apply(lifting)
        equations.friction.add_wall_motion(right)
    pushed, driven, solves = lifting.copy(), np.zeros(equations.unknowns.size), 0
    for part, side in ((pushed, right), (driven, loads)):
        if total(side.any()):
            part += tangent.solve(side, accuracy)
            solves += 1
    if is_loaded and equations.data.inlets and not is_pushed:
        solves += _stop_leaks(tangent, driven, loads, accuracy)
    whole = pushed + driven
    equations.unknowns.level(whole, equations.data.mean_pressure)
    n = equations.unknowns.n_velocities
    power = _power(tangent, driven) if is_loaded else 0.0
    if power <= _REST * tangent.noise(driven):
        power, driven[:n] = 0.0, 0.0
    if not (power or is_pushed or _power(tangent, pushed) > _REST * tangent.noise(pushed)):
        whole[:n] = 0
        equations.regularise(Regularisation(FLOOR * rate, FLOOR * rate * equations.data.length))
        return Start(
            _require_rest(equations, _usable(equations, whole, pressure)),
            None,
            solves,
            at_rest=True,
        )

    viscosity = float(laws.viscosity(np.array([rate]), pressure)[0])
    pushed_rate = equations.viscous.rate(equations.viscous.strain(pushed)) if is_pushed else 0.0
    state = np.concatenate([pushed[:n], whole[n:]])
    lowest = 0.0 if is_pushed else FLOOR * rate
    equations.regularise(regularisation_for(equations, state, pushed_rate, lowest=lowest))
    if power:
        driven[n:] = 0
        state += _scale(equations, state, driven, power, viscosity, pushed_rate, pressure) * driven
    iterate = _usable(equations, state, pressure)
    return Start(iterate, whole, solves, is_unscaled=not power)


def _stop_leaks(tangent: Tangent, flow: Floats, loads: Floats, accuracy: float) -> int:
    """Refine in place a flow whose given flow rates are zero, and return the number of solves.

    A rough solve lets a pressure leak through those sides, and so a rest would pass for a flow.
    """
    solves, before = 0, math.inf
    while _REST * tangent.noise(flow) < (power := _power(tangent, flow)) < before / 4:
        flow += tangent.solve(loads - tangent.apply(flow), accuracy)
        solves, before = solves + 1, power
    return solves


def _scale(
    equations: Equations,
    state: Floats,
    driven: Floats,
    power: float,
    viscosity: float,
    pushed_rate: float,
    pressure: float,
) -> float:
    """Return the multiple of `driven` at which the law takes up `power`, the work of the loads."""
    strain = equations.viscous.strain(driven)
    rate = equations.viscous.rate(strain)
    guess = 1.0
    slides = equations.unknowns.norm(driven) > _SLIDES * rate * equations.data.length
    if rate > 0 and viscosity > 0 and not slides:
        guess = equations.laws.rate_at(viscosity * rate, pressure) / rate
    fastest = max(pushed_rate, guess * rate)
    equations.regularise(regularisation_for(equations, state + guess * driven, fastest))
    if equations.rest_forces is not None:
        power += equations.unknowns.work(equations.rest_forces, driven)
    base, inertia = _usable(equations, state, pressure), equations.inertia
    if inertia:
        power += equations.unknowns.work(inertia.forces(np.zeros(len(state))), driven)

    def slope(length: float) -> float:
        inertial = inertia.work(base, driven, strain, length) if inertia else 0.0
        return equations.resistance(base, driven, strain, length) + inertial - power

    at_start = slope(0.0)
    return search(slope, at_start, guess, None, 0.02, 1e30 * guess) if at_start < 0 else 0.0


def _require_rest(equations: Equations, iterate: Iterate) -> Iterate:
    """Refuse a rest in which the pressure does not bear the loads: rounding hid the flow."""
    nodes, pressure = equations.nodes, abs(typical_pressure(equations))
    left = nodes.traction(equations.unknowns.free(iterate.residual), nodes.faces[: nodes.n_free])
    if left > 1e-3 * typical_stress(equations) + 1e-9 * pressure > 0:
        raise NotPositiveDefinite("the first linear solve is not in equilibrium")
    return iterate


def _power(tangent: Tangent, flow: Floats) -> float:
    """Return the dissipation of a flow at the tangent's viscosity, with that in the resistances."""
    velocity = flow.copy()
    velocity[tangent.equations.unknowns.n_velocities :] = 0
    viscous = abs(tangent.equations.unknowns.work(tangent.apply(velocity), velocity))
    return viscous + tangent.equations.outlet_work(flow, flow)


def _usable(equations: Equations, state: Floats, pressure: float) -> Iterate:
    """Evaluate a state, flattening its pressure while a law of the pressure fails there."""
    state = state.copy()
    for share in (0.5, 0.5, 0.25, 0.0) if equations.laws.uses_pressure else ():
        try:
            return equations.evaluate(state)
        except LawFailure:
            equations.unknowns.pressures(state)[:] *= share
            equations.unknowns.pressures(state)[:, 0] += (1 - share) * pressure
    return equations.evaluate(state)


def _driven_rate(equations: Equations) -> float:
    """Return the shear rate that the given velocities, flow rates and moving walls imply."""
    data = equations.data
    speeds = [abs(side.inflow) / data.polynomials.areas[side.faces].sum() for side in data.inlets]
    return float(
        max([abs(data.fixed_values).max(initial=0), data.wall_speed, *speeds]) / data.length
    )
