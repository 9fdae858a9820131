"""Developed flow of thixotropic fluids in a channel of half-width 1."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import rheoforge as rf
from benchmarks.validation.figure import Figure

# For each law: the pressure gradient; then the top speed, the flow rate and the wall's structure.
CHANNELS = {
    "moore": (10, (1.099684, 1.602768, 0.240253)),
    "houska": (2, (0.390736, 0.642972, 0.353952)),
}
_TYPED = {
    "moore": {"viscosity": "1 + 9*m"},
    "houska": {"shear_stress": "0.1 + 0.2*m + (1 + m)*sqrt(gdot)"},
}
_PARAMETERS = {
    "moore": {"eta_inf": 1, "eta0": 10},
    "houska": {"tau_y": 0.1, "dtau_y": 0.2, "K": 1, "dK": 1, "n": 0.5, "m_reg": 1e5},
}


def channel(name: str, is_typed: bool, is_periodic: bool) -> list[Figure]:
    gradient, references = CHANNELS[name]
    if is_typed:
        fluid = rf.Law(**_TYPED[name], state={"m": "(1 - m) - gdot*m"})()
    else:
        fluid = rf.laws[name](a=1, b=1, **_PARAMETERS[name])
    sides = {"top": rf.Velocity(0), "bottom": rf.Slip(0)}
    if is_periodic:
        sides["left"] = rf.Periodic("right")
    else:
        sides |= {"left": rf.Pressure(gradient), "right": rf.Pressure(0)}
    force = [gradient * is_periodic, 0]
    solution = rf.Problem(rf.box("quad", [4, 20]), fluid, sides, force=force).solve()
    values = {
        "top speed": solution.velocity([0.5, 0])[0],
        "flow rate": 2 * solution.integrate("velocity_x"),
        "m at the wall": float(solution.state("m", [0.5, 1])),
    }
    case = (
        f"{name}, {'typed' if is_typed else 'catalogue'}, {'periodic' if is_periodic else 'open'}"
    )
    return [
        Figure(f"{case}: {quantity}", value, reference, 1e-4)
        for (quantity, value), reference in zip(values.items(), references, strict=True)
    ]


def channels() -> Iterator[Figure]:
    """Thixotropic channels.

    The structure m has the rate (1 - m) - gdot m. Moore's viscosity is 1 + 9 m, under a pressure
    gradient of 10. Houska's stress is 0.1 + 0.2 m + (1 + m) sqrt(gdot), under a gradient of 2; the
    catalogue's form has `m_reg = 1e5`. 20 cells of degree 2 span the half-width. The ends are
    periodic, or open with no state given. The references are integrals of the steady flow curves.
    """
    for case in product(CHANNELS, (True, False), (False, True)):
        yield from channel(*case)


TABLES = (channels,)
