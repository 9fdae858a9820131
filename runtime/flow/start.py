"""The first iterate of Newton's method: a flow of fixed viscosity, rescaled to suit the law.

    u = pushed + c driven

`pushed` answers the given velocities and flow rates, and `driven` the forces. c is the multiple at
which the law dissipates the work that the forces do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Expansion, Iterate
from rheoforge.runtime.flow.viscous import LawFailure
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.nonlinear.line_search import search

# The floor on the shear rate, as a share of the flow's own.
FLOOR = 1e-9
# A flow with less than this many times the energy of round-off is at rest.
_REST = 1e8


@dataclass(frozen=True, eq=False)
class Start:
    """A first iterate, and what it took to find it."""

    iterate: Iterate
    step: Floats | None  # the linear solve's answer, whose stress balances the loads
    solves: int
    is_unscaled: bool = False  # so that the matrix of that solve suits the iterate
    at_rest: bool = False


def floor_for(equations: Equations, state: Floats, rate: float) -> float:
    """Return the floor on the shear rate for a flow whose mean shear rate is `rate`.

    A nearly rigid flow has no shear to speak of, but rounding gives it some in proportion to its
    speed.
    """
    return FLOOR * max(rate, 1e-2 * equations.unknowns.norm(state) / equations.data.length)


def first_iterate(tangent: Tangent, accuracy: float, earlier: Floats | None = None) -> Start:
    """Find a first iterate, by linear solves to the given `accuracy`.

    `earlier` is a strain vector that sets their viscosity. Without one, the viscosity is that of
    one shear rate, which the data imply.
    """
    equations = tangent.equations
    laws = equations.laws
    pressure = _typical_pressure(equations)
    if earlier is not None and (rate := equations.viscous.rate(earlier)) > 0:
        equations.regularise(FLOOR * rate)
        try:
            return _scaled(tangent, accuracy, earlier, rate, pressure)
        except (LawFailure, NotPositiveDefinite):
            pass  # the earlier flow is of no use to this law
    rest = np.zeros(equations.nodes.space.strain_start[-1])
    rate = _driven_rate(equations)
    if not rate and (stress := _typical_stress(equations)):
        rate = laws.rate_at(stress, pressure)
    equations.regularise(rate or 1.0, frozen=True, pressure=pressure)
    return _scaled(tangent, accuracy, rest, rate or 1.0, pressure)


def _scaled(
    tangent: Tangent, accuracy: float, strain: Floats, rate: float, pressure: float
) -> Start:
    """Solve apart for what the boundaries push and what the loads drive, and scale the second."""
    equations, laws = tangent.equations, tangent.equations.laws
    lifting, total = equations.loads.lifting, equations.nodes.partition.sum
    tangent.assemble(Expansion(lifting, strain, damping=0.0))
    loads = equations.loads.vector.copy()
    if equations.is_linear:
        loads[:] = 0
    equations.unknowns.multipliers(loads)[:] = 0
    is_pushed, is_loaded = equations.loads.is_pushed, total(loads.any())
    right = equations.loads.vector - loads
    if is_pushed:
        right -= tangent.apply(lifting)
    pushed, driven, solves = lifting.copy(), np.zeros(equations.unknowns.size), 0
    for part, side in ((pushed, right), (driven, loads)):
        if total(side.any()):
            part += tangent.solve(side, accuracy)
            solves += 1
    whole = pushed + driven
    n = equations.unknowns.n_velocities
    power = _power(tangent, driven) if is_loaded else 0.0
    if power <= _REST * tangent.noise(driven):
        power, driven[:n] = 0.0, 0.0
    if not (power or is_pushed or _power(tangent, pushed) > _REST * tangent.noise(pushed)):
        whole[:n] = 0
        equations.regularise(FLOOR * rate)
        return Start(_usable(equations, whole, pressure), None, solves, at_rest=True)

    viscosity = float(laws.viscosity(np.array([rate]), pressure)[0])
    pushed_rate = equations.viscous.rate(equations.viscous.strain(pushed)) if is_pushed else 0.0
    state = np.concatenate([pushed[:n], whole[n:]])
    equations.regularise(floor_for(equations, state, pushed_rate) or FLOOR * rate)
    if power:
        driven[n:] = 0
        state += _scale(equations, state, driven, power, viscosity, pushed_rate, pressure) * driven
    iterate = _usable(equations, state, pressure)
    return Start(iterate, whole, solves, is_unscaled=not power)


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
    if rate > 0 and viscosity > 0:
        guess = equations.laws.rate_at(viscosity * rate, pressure) / rate
    floor = floor_for(equations, state + guess * driven, max(pushed_rate, guess * rate))
    equations.regularise(floor)
    base = _usable(equations, state, pressure)

    def slope(length: float) -> float:
        return equations.resistance(base, driven, strain, length) - power

    at_start = slope(0.0)
    return search(slope, at_start, guess, None, 0.02, 1e30 * guess) if at_start < 0 else 0.0


def _power(tangent: Tangent, flow: Floats) -> float:
    """Return the dissipation of a flow at the tangent's viscosity."""
    velocity = flow.copy()
    velocity[tangent.equations.unknowns.n_velocities :] = 0
    return abs(tangent.equations.unknowns.work(tangent.apply(velocity), velocity))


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
    """Return the shear rate that the given velocities and flow rates imply."""
    data = equations.data
    speeds = [abs(side.inflow) / data.polynomials.areas[side.faces].sum() for side in data.inlets]
    return float(max([abs(data.fixed_values).max(initial=0), *speeds]) / data.length)


def _typical_stress(equations: Equations) -> float:
    """Return the wall shear stress that would bear the loads, if the pressure bore none."""
    data = equations.data
    tractions = data.loads[:, :, 0]
    normals = (
        data.mesh.face_normals[data.loaded_faces] * data.polynomials.areas[data.loaded_faces, None]
    )
    excess = tractions + _boundary_pressure(equations) * normals
    total = np.linalg.norm(excess, axis=1).sum() + equations.loads.weight
    return float(total * data.length / (2 * data.volume))


def _boundary_pressure(equations: Equations) -> float:
    data = equations.data
    pushing = -np.einsum("fc,fc->", data.loads[:, :, 0], data.mesh.face_normals[data.loaded_faces])
    return float(pushing / (data.polynomials.areas[data.loaded_faces].sum() or 1.0))


def _typical_pressure(equations: Equations) -> float:
    data = equations.data
    if not len(data.loaded_faces):
        return 0.0
    return _boundary_pressure(equations) + equations.loads.weight * data.length / data.volume
