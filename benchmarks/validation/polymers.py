"""Developed flow of viscoelastic fluids, in a channel and a pipe of radius 1 and between plates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import rheoforge as rf
from benchmarks.validation.figure import Figure

# For each law: its own parameter; the top speed; the mean speed in a channel, and in a pipe; and
# the first normal-stress difference at the wall, where the shear stress is 1.
DUCTS = {
    "ptt-linear": ({"epsilon": 0.25}, 0.625, (0.4333333, 0.3333333), 2),
    "ptt-exponential": ({"epsilon": 0.25}, 0.6487213, (0.4537636, 0.3512787), 2),
    "fene-p": ({"L2": 10}, 0.5245, (0.3529333, 0.2663333), 1.4),
    "giesekus": ({"alpha": 0.2}, 0.6716684, (0.4734344, 0.3685301), 2.5275252),
}
ENDS = ("periodic", "pressure", "flow rate")
_EXTRA = "C - eye(3)"
_SPRING = "C/(1 - trace(C)/10) - a*eye(3) where a = 1/(1 - 3/10)"
# The stress and the relaxation, as one would type them from a paper.
_TYPED = {
    "ptt-linear": (_EXTRA, f"-(1 + trace(s)/4)*s where s = {_EXTRA}"),
    "ptt-exponential": (_EXTRA, f"-exp(trace(s)/4)*s where s = {_EXTRA}"),
    "fene-p": (_SPRING, f"-s where s = {_SPRING.replace(' where', ',')}"),
    "giesekus": (_EXTRA, f"-s - 0.2*s*s where s = {_EXTRA}"),
}


def fluid_of(name: str, is_typed: bool) -> rf.Fluid:
    if is_typed:
        return rf.Law(stress=_TYPED[name][0], conformation={"C": _TYPED[name][1]})()
    return rf.laws[name](eta_p=1, lam=1, **DUCTS[name][0])


def duct(case: str, fluid: rf.Fluid, name: str, is_pipe: bool, ends: str) -> list[Figure]:
    """Compare the flow of a fluid with that of the law `name`."""
    _, top_speed, means, normal_stress = DUCTS[name]
    mean, gradient, area = means[is_pipe], 1 + is_pipe, math.pi if is_pipe else 1
    inlets = rf.Periodic("right"), rf.Pressure(gradient), rf.FlowRate(mean * area)
    sides = {"top": rf.Velocity(0), "left": inlets[ENDS.index(ends)]}
    sides |= {} if is_pipe else {"bottom": rf.Slip(0)}
    sides |= {} if ends == "periodic" else {"right": rf.Pressure(0)}
    mesh = rf.box("quad", [3, 20], axisymmetric=is_pipe)
    force = [gradient * (ends == "periodic"), 0]
    solution = rf.Problem(mesh, fluid, sides, force=force).solve()
    wall = solution.stress([0.5, 1])
    values = {
        "top speed": (solution.velocity([0.5, 0])[0], top_speed),
        "mean speed": (solution.integrate("velocity_x") / area, mean),
        "N1 at the wall": (wall[0, 0] - wall[1, 1], normal_stress),
    }
    if ends == "flow rate":
        drop = solution.summary()["boundaries"]["left"]["pressure"]
        values["pressure drop"] = drop, gradient
        del values["mean speed"]
    case = f"{case}, {'pipe' if is_pipe else 'channel'}, {ends}"
    return [Figure(f"{case}: {key}", *pair, 1e-4) for key, pair in values.items()]


def two_modes(is_pipe: bool, ends: str) -> list[Figure]:
    """Share Giesekus's stress between two modes of one relaxation time."""
    modes = {name: f"-s - 0.2*s*s where s = {name} - eye(3)" for name in "AB"}
    fluid = rf.Law(stress="0.3*A + 0.7*B - eye(3)", conformation=modes)()
    return duct("two giesekus modes", fluid, "giesekus", is_pipe, ends)


def heated_mode() -> list[Figure]:
    """Shear a Maxwell fluid whose viscosity and relaxation time fall as exp(-T)."""
    fluid = rf.laws["oldroyd-b"](eta_p="exp(-T)", lam="0.5*exp(-T)")
    sides = {
        "top": rf.Velocity([math.sqrt(8) * math.sinh(0.5), 0], temperature=0),
        "bottom": rf.Velocity(0, temperature=0),
        "left": rf.Periodic("right"),
    }
    heat = {"conductivity": 1, "capacity": 1}
    solution = rf.Problem(rf.box("quad", [2, 12]), fluid, sides, heat=heat).solve()
    stress, shear = solution.stress([0.4, 0.3]), math.sqrt(2) / math.cosh(0.5)
    values = {
        "top temperature": (float(solution.temperature([0.4, 0.5])), 2 * math.log(math.cosh(0.5))),
        "shear stress": (stress[0, 1], shear),
        "N1": (stress[0, 0] - stress[1, 1], shear**2),
    }
    return [Figure(f"heated plates: {key}", *pair, 1e-4) for key, pair in values.items()]


def ducts() -> Iterator[Figure]:
    """Viscoelastic channels and pipes.

    There is no solvent, and the polymer's viscosity, the relaxation time and the wall's shear
    stress are 1. 20 cells of degree 2 span the radius. The ends are periodic, or open with no
    conformation given. The references are integrals of the steady flow curves. Each row is the
    worst of three figures (the top speed, the first normal-stress difference N1 at the wall, and
    the mean speed or the pressure drop), with the law from the catalogue and typed as text.
    """
    for name, is_pipe, ends in product(DUCTS, (False, True), ENDS):
        fluids = (fluid_of(name, is_typed) for is_typed in (False, True))
        figures = [own for fluid in fluids for own in duct(name, fluid, name, is_pipe, ends)]
        yield max(figures, key=lambda own: abs(own.difference))


def modes() -> Iterator[Figure]:
    """Two modes, and a heated mode.

    Two Giesekus modes that share the stress 3 : 7 flow as the one above does. Between plates at
    T = 0, a Maxwell fluid with eta_p = exp(-T) and lam = exp(-T)/2 is heated by its own shear, to
    exp(T) = cosh(1/2)^2 / cosh(y - 1/2)^2.
    """
    yield from two_modes(True, "flow rate")
    yield from heated_mode()


TABLES = (ducts, modes)
