"""Choosing the floor that keeps a law finite at rest: the law sees sqrt(gdot^2 + floor^2).

The floor is 1e-9 of the flow's own shear rate. A plug that slides on its walls has no shear rate
of its own, and would become so stiff that rounding outweighs the wall's friction. There
the floor rises until the viscosity is at most

    stress * length / (give * speed)

which lets the plug deform by the share `give` of its speed. That is 1e-7 between straight walls.
Curved walls have normals that err by some tilt, and force that much deformation on any plug, which
would then seem to yield. There `give` is the tilt, unless the flow deforms by clearly more.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.terms import Iterate, Regularisation

FLOOR = 1e-9
_LEAST_GIVE = 1e-7
_HIDDEN = 1.5  # a deformation of up to this many tilts may come from the walls' errors alone
_PLATEAU = 0.01  # the log-slope of a flow curve below which it has a yield stress
# A floor rises by this factor, up to a share of the mean shear rate or of the mean stress.
_FLOOR_STEP, _HIGHEST_FLOOR, _HIGHEST_STRESS = 30.0, 1e-4, 1e-7


def regularisation_for(
    equations: Equations, state: Floats, rate: float, stress: float = 0.0, lowest: float = 0.0
) -> Regularisation:
    """Fit the floors to a flow whose mean shear rate is `rate`, and which may bear `stress`.

    A nearly rigid flow has no shear to speak of, but rounding gives it some in proportion to its
    speed. `lowest` stops the floor from following a flow that dies away.
    """
    speed, length = equations.unknowns.norm(state), equations.data.length
    floor = max(FLOOR * max(rate, 1e-2 * speed / length), lowest)
    if not (speed and len(equations.friction.dragging)):
        return Regularisation(floor, floor * length)
    stress = max(stress, equations.friction.mean_traction(state, floor * length))
    drag = typical_drag(equations, max(rate, 1e-2 * speed / length))
    return Regularisation(
        max(floor, plug_floor(equations, speed, stress, rate)), floor * length, drag=drag
    )


def typical_drag(equations: Equations, rate: float) -> float:
    """Return the slip coefficient that matches the viscosity, or 0 if no wall needs to know it."""
    if not equations.friction.is_pressed:
        return 0.0
    viscosity = equations.laws.viscosity(np.array([rate]), typical_pressure(equations))[0]
    return float(viscosity / equations.data.length)


def raised_floor(equations: Equations, iterate: Iterate, floor: float) -> float:
    """Return a higher floor for a flow that will not converge, or `floor` if that would spoil it.

    A thickening fluid has a far lower stress than the pressure's rounding where it barely moves.
    Its floor goes straight to where the two are alike.
    """
    stress, pressure = equations.mean_stress(iterate), typical_pressure(equations)
    rounding = 1e-13 * (stress + equations.unknowns.rms_pressure(iterate.state))
    # Where the law is steep, a small step of the floor is already a large one of the stress.
    at_floor = floor * equations.laws.viscosity(np.array([floor]), pressure)[0]
    steep = equations.laws.rate_at(_FLOOR_STEP**2 * at_floor, pressure)
    stepped = steep if floor < steep < _FLOOR_STEP * floor else _FLOOR_STEP * floor
    wanted = max(stepped, 3 * floor, equations.laws.rate_at(rounding, pressure))
    harmless = equations.laws.rate_at(_HIGHEST_STRESS * stress, pressure)
    highest = max(_HIGHEST_FLOOR * iterate.rate, min(harmless, iterate.rate))
    return min(wanted, highest) if highest > 2 * floor else floor


def plug_floor(equations: Equations, speed: float, stress: float, rate: float = 0.0) -> float:
    """Return the floor for a plug that slides at `speed` and bears `stress` or its loads.

    `rate` is its mean shear rate, if that is known.
    """
    stress, length = max(stress, typical_stress(equations)), equations.data.length
    tilt = equations.data.slip_tilt
    give = tilt and tilt / (1 + min(rate * length / (_HIDDEN * tilt * speed), 1e3) ** 8)
    viscosity = stress * length / (max(give, _LEAST_GIVE) * speed)
    return (
        equations.laws.rate_with_viscosity(viscosity, typical_pressure(equations)) if stress else 0
    )


def plug_warnings(equations: Equations) -> list[str]:
    """Warn if the errors of curved walls may decide where a sliding fluid yields."""
    data, rates = equations.data, np.geomspace(1e-20, 1e10, 61)
    if data.mesh.dimension == 2 or not (data.slip_tilt and len(equations.friction.dragging)):
        return []
    if equations.laws.least_index(rates, typical_pressure(equations)) > _PLATEAU:
        return []
    return [
        f"the fluid has a yield stress, and slips on curved walls whose normals err by about "
        f"{data.slip_tilt:.1g}; a deformation of less than that share of its speed is not "
        "resolved, so a plug beside a part that yields may count as yielded"
    ]


def typical_stress(equations: Equations) -> float:
    """Return the wall shear stress that would bear the loads, if the pressure bore none."""
    data, faces = equations.data, equations.data.loaded_faces
    excess = data.loads + boundary_pressure(equations) * data.polynomials.fluxes(faces)
    total = np.linalg.norm(excess[:, :, 0], axis=1).sum() + equations.loads.weight
    return float(total * data.length / (2 * data.volume)) + equations.rest_stress


def boundary_pressure(equations: Equations) -> float:
    """Return the mean pressure on the sides that have a pressure or a traction."""
    areas = equations.data.polynomials.areas[equations.data.loaded_faces]
    return float(equations.data.pressures @ areas / (areas.sum() or 1.0))


def typical_pressure(equations: Equations) -> float:
    """Guess the pressure in the fluid, before it is solved for."""
    data = equations.data
    if not len(data.loaded_faces):
        return data.mean_pressure
    return boundary_pressure(equations) + equations.loads.weight * data.length / data.volume


def resistance_warnings(equations: Equations, iterate: Iterate) -> list[str]:
    """Warn if a resistance raises a pressure beside which the fluid's own stress is lost."""
    data, unknowns = equations.data, equations.unknowns
    rises = abs(unknowns.multipliers(iterate.state)[equations.constraints.outlets])
    if not len(rises) or equations.mean_stress(iterate) >= 1e-12 * rises.max():
        return []
    if iterate.rate * data.length < 1e-6 * unknowns.norm(iterate.state):  # a plug has no stress
        return []
    return [
        f"{data.outlets[int(rises.argmax())].key}.resistance: it raises a pressure of "
        f"{rises.max():.3g}, over 1e12 times the fluid's stress; the flow rates hold, but "
        "rounding blurs the differences of pressure, and may blur the velocity"
    ]


def level_warnings(equations: Equations) -> list[str]:
    """Warn if the pressures that drive the flow differ by too little to survive rounding."""
    pressures, level = equations.data.pressures, abs(boundary_pressure(equations))
    spread = np.ptp(pressures) if len(pressures) else 0.0
    if spread <= 1e-14 * level or typical_stress(equations) > 1e-9 * level:
        return []
    return [
        f"boundary: the given pressures differ by {spread:.2g} at a level of {level:.3g}, so "
        "rounding may hide the flow; subtract that level from them all"
    ]
