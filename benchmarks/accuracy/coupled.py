"""Flows with heat or a state, whose answers are known from closed forms or from fine meshes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

import rheoforge as rf
from rheoforge.arrays import Floats
from rheoforge.results.outputs import outputs_of

Field = Callable[[Floats], Floats]
RUNS = (
    ("quad", 1, 1),
    ("quad", 1, 2),
    ("quad", 2, 1),
    ("triangle", 1, 2),
    ("triangle", 2, 1),
    ("quad", 2, 3),
)
WALL = "boundaries.top.heat_flow"
BULK = "boundaries.right.bulk_temperature"


@dataclass(frozen=True, eq=False)
class Case:
    """A problem for each kind of cell, level of refinement and degree, with what is known of it."""

    problem: Callable[[str, int, int], rf.Problem]
    goals: tuple[str, ...]
    exact: Field | None = None  # the scalar; without it, a fine mesh gives that and all values
    values: Mapping[str, float] = field(default_factory=dict)
    scalar: str = "T"
    wall: str = WALL  # the heat flow that is compared with `estimate.heat_flow`
    runs: tuple[tuple[str, int, int], ...] = RUNS
    fine: int = 4  # the reference's level
    stride: int = 1  # 2 leaves out the triangles, which are too thin in a capillary


def field_of(solution: rf.Solution, scalar: str) -> Field:
    """Return the function that gives a scalar at points."""
    return solution.temperature if scalar == "T" else partial(solution.state, scalar)


@cache
def reference(case: Case) -> tuple[Field, dict[str, float]]:
    """Return a case's true scalar, and its true numbers by their paths."""
    if case.exact:
        return case.exact, dict(case.values)
    solution = case.problem("graded", case.fine, 4).solve()
    values = {path: own.value for path, own in outputs_of(solution.summary()).items()}
    return field_of(solution, case.scalar), values | dict(case.values)


def _box(kind: str, cells: list[int], size: list[float], is_round: bool = False) -> rf.Mesh:
    return rf.box(
        kind.replace("graded", "quad"), cells, [[0, own] for own in size], axisymmetric=is_round
    )


def _pipe(kind: str, level: int, length: float, radius: float) -> rf.Mesh:
    """Return a pipe's mesh. A "graded" one has thin cells at the wall and the inlet."""
    mesh = _box(kind, [6 * level, 4 * level], [length, radius], True)
    if kind != "graded":
        return mesh
    x, y = (mesh.points / [length, radius]).T
    points = np.column_stack([length * x**2.5, radius * (1 - (1 - y) ** 2.5)])
    return mesh.moved(points)


def nahme(number: float, kind: str, level: int, degree: int) -> rf.Problem:
    """Return Couette flow that heats itself, with the viscosity exp(-T)."""
    sides = {
        "top": rf.Velocity([1, 0], temperature=0),
        "bottom": rf.Velocity(0, temperature=0),
        "left": rf.Periodic("right"),
    }
    heat = {"conductivity": 1 / number, "capacity": 1}
    mesh, law = _box(kind, [2 * level, 3 * level], [1, 1]), rf.Law(viscosity="exp(-T)")
    return rf.Problem(mesh, law, sides, degree, heat=heat, probes=[[0.4, 0.45]])


def _nahme_case(number: float) -> Case:
    b = np.arcsinh(np.sqrt(number / 8))
    stress = b / (np.sinh(b) * np.cosh(b))

    def exact(points: Floats) -> Floats:
        return np.asarray(2 * np.log(np.cosh(b) / np.cosh(b * (2 * points[:, 1] - 1))))

    values = {"dissipation": stress, WALL: stress / 2, "boundaries.top.force[0]": -stress}
    values["probes[0].temperature"] = exact(np.array([[0.4, 0.45]]))[0]
    values["heat.max"] = np.log(1 + number / 8)
    return Case(partial(nahme, number), tuple(values), exact, values)


def kearsley(load: float, kind: str, level: int, degree: int) -> rf.Problem:
    """Return pipe flow that heats itself under a given load. It runs away above a load of 8."""
    sides = {"top": rf.Velocity(0, temperature=0), "left": rf.Periodic("right")}
    mesh, law = _box(kind, [2 * level, 3 * level], [1, 1], True), rf.Law(viscosity="exp(-T)")
    heat, force = {"conductivity": 1, "capacity": 1}, [(4 * load) ** 0.5, 0]
    return rf.Problem(mesh, law, sides, degree, force=force, heat=heat, probes=[[0.4, 0]])


def _kearsley_case(load: float) -> Case:
    half = 16 / load - 1
    c = half - np.sqrt(half**2 - 1)
    power = 4 * load * np.pi / 8 * (1 + c)
    values = {
        "heat.max": 2 * np.log(1 + c),
        "dissipation": power,
        WALL: power,
        "probes[0].temperature": 2 * np.log(1 + c),
    }
    return Case(
        partial(kearsley, load),
        tuple(values),
        lambda points: 2 * np.log((1 + c) / (1 + c * points[:, 1] ** 4)),
        values,
    )


def graetz(peclet: float, is_heated: bool, kind: str, level: int, degree: int) -> rf.Problem:
    """Return a pipe whose wall cools from the inlet on; or, if heated, Brinkman's cold pipe."""
    wall = 0 if is_heated else "exp(-(x/4)^2)"
    sides = {
        "top": rf.Velocity(0, temperature=wall),
        "left": rf.Velocity(["2*(1 - y^2)", 0], temperature=0 if is_heated else 1),
        "right": rf.Pressure(0),
    }
    heat = {"conductivity": 1, "capacity": peclet / 2, "viscous_heating": is_heated}
    mesh = _pipe(kind, level, 25, 1)
    return rf.Problem(mesh, rf.Law(viscosity=1), sides, degree, heat=heat, probes=[[20, 0.9]])


def conjugate(kind: str, level: int, degree: int) -> rf.Problem:
    """Return developed pipe flow that heats itself, in a wall that conducts ten times better."""
    sides = {"top": rf.Thermal(temperature=0), "left": rf.Periodic("right")}
    steel = {"where": "y > 1", "solid": True, "conductivity": 10}
    heat = {"conductivity": 1, "capacity": 1, "regions": {"steel": steel}}
    mesh = _box(kind, [2 * level, 4 * level], [1, 2], True)
    return rf.Problem(
        mesh, rf.Law(viscosity=1), sides, degree, force=[8, 0], heat=heat, probes=[[0.4, 1.3]]
    )


def _in_wall(points: Floats) -> Floats:
    r = points[:, 1]
    return np.asarray(0.4 * np.log(2 / np.maximum(r, 1)) + np.maximum(1 - r**4, 0))


def blankenbach(law: str, rayleigh: float, kind: str, level: int, degree: int) -> rf.Problem:
    """Return convection in a square that is heated from below."""
    sides = {"top": rf.Slip(0, temperature=0), "bottom": rf.Slip(0, temperature=1)}
    initial = "1 - y + 0.01*cos(pi*x)*sin(pi*y)"
    heat = {"conductivity": 1, "capacity": 1, "viscous_heating": False, "initial": initial}
    return rf.Problem(
        _box(kind, [6 * level] * 2, [1, 1]),
        rf.Law(viscosity=law),
        sides | {"default": rf.Slip(0)},
        degree,
        force=[0, f"{rayleigh}*T"],
        heat=heat,
        probes=[[0.1, 0.6]],
    )


def thixotropic(name: str, inflow: bool, kind: str, level: int, degree: int) -> rf.Problem:
    """Return half of a channel of Moore's or Houska's fluid, developed or entering at rest."""
    form = {"viscosity": "1 + 9*m"}
    if name == "houska":
        form = {"shear_stress": "0.1 + 0.2*m + (1 + m)*sqrt(gdot)"}
    law, load = rf.Law(**form, state={"m": "(1 - m) - gdot*m"}), 2 if name == "houska" else 10
    sides = {"top": rf.Velocity(0), "bottom": rf.Slip(0), "right": rf.Pressure(0)}
    sides["left"] = rf.Pressure(load, state={"m": 1} if inflow else None)
    mesh = _box(kind, [(4 if inflow else 2) * level, 4 * level], [1, 1])
    return rf.Problem(mesh, law, sides, degree, probes=[[0.6, 0.7]])


def _channel_case(name: str) -> Case:
    """Return a developed channel, in which m = 1 / (1 + gdot) and the stress is linear."""
    rates = np.geomspace(1e-14, 10, 200_000)
    m, load = 1 / (1 + rates), 2 if name == "houska" else 10
    stress = 0.1 + 0.2 * m + (1 + m) * np.sqrt(rates) if name == "houska" else (1 + 9 * m) * rates
    y = np.linspace(0, 1, 400_001)
    flow = np.trapezoid(y * np.interp(load * y, stress, rates), y)

    def exact(points: Floats) -> Floats:
        return np.asarray(np.interp(load * points[:, 1], stress, m))

    values = {"dissipation": load * flow, "boundaries.right.flow_rate": flow}
    values["state.m.mean"] = np.trapezoid(exact(np.column_stack([y, y])), y)
    values["probes[0].state.m"] = exact(np.array([[0.6, 0.7]]))[0]
    return Case(partial(thixotropic, name, False), tuple(values)[1:], exact, values, "m")


def capillary(cooling: float, rate: float, kind: str, level: int, degree: int) -> rf.Problem:
    """Return polypropylene in a capillary, whose wall soon becomes colder than the melt."""
    radius, melt = 5e-4, 483.15
    law = rf.laws["cross-wlf"](
        n=0.2751, tau_star=24200, D1=4.66e12, T_ref=263.15, A1=26.12, A2=51.6
    )
    sides = {
        "top": rf.Velocity(0, temperature=f"{melt} - {cooling}*(1 - exp(-(x/0.005)^2))"),
        "left": rf.FlowRate(rate * np.pi * radius**3 / 4, temperature=melt),
        "right": rf.Pressure(0),
    }
    heat = {"conductivity": 0.18, "capacity": 2.1e6}
    return rf.Problem(_pipe(kind, level, 0.03, radius), law, sides, degree, heat=heat)


def manufactured(conductivity: float, kind: str, level: int, degree: int) -> rf.Problem:
    """Return a flow through a square, with a temperature that is known."""
    velocity = ["1 + sin(x)*cos(y)/2", "0.6 - cos(x)*sin(y)/2"]
    return rf.Problem(
        _box(kind, [4 * level] * 2, [1, 1]),
        rf.Law(viscosity="exp(-T)"),
        {"default": rf.Velocity("exact", temperature="exact")},
        degree,
        exact=rf.Exact(velocity, "x*y", temperature="sin(4*x + 1)*cos(3*y)"),
        heat={"conductivity": conductivity, "capacity": 1, "viscous_heating": False},
        probes=[[0.3, 0.6]],
    )


def _waves(points: Floats) -> Floats:
    return np.asarray(np.sin(4 * points[:, 0] + 1) * np.cos(3 * points[:, 1]))


_OF_WAVES = {
    "probes[0].temperature": _waves(np.array([[0.3, 0.6]]))[0],
    "heat.max": 1.0,
    "heat.mean": (np.cos(1) - np.cos(5)) / 4 * np.sin(3) / 3,
}
_OF_WALL = {
    "probes[0].temperature": 0.4 * np.log(2 / 1.3),
    "boundaries.steel.mean_temperature": 0.4 * np.log(2),
}
_OF_MELT = ("boundaries.left.pressure", WALL, BULK)
_OF_PIPE = (WALL, BULK, "probes[0].temperature")
_OF_CELL = (WALL, "rms_speed", "probes[0].temperature")
_FINER = (("quad", 2, 2), ("triangle", 2, 2), ("hexagon", 3, 2))
_POLYGONS = (("hexagon", 1, 2), ("hexagon", 2, 1), ("voronoi", 2, 2))
CASES = {
    "nahme-8": _nahme_case(8),
    "graetz-1e3": Case(partial(graetz, 1e3, False), _OF_PIPE),
    "convection-1a": Case(partial(blankenbach, "1", 1e4), _OF_CELL, values={WALL: 4.884409}),
    "moore": _channel_case("moore"),
    "cold-melt": Case(partial(capillary, 40, 5000), _OF_MELT, stride=2),
    "nahme-100": _nahme_case(100),
    "kearsley-4": _kearsley_case(4),
    "kearsley-7.5": _kearsley_case(7.5),
    "graetz-1e5": Case(partial(graetz, 1e5, False), _OF_PIPE),
    "brinkman": Case(partial(graetz, 1e3, True), _OF_PIPE),
    "conjugate": Case(conjugate, tuple(_OF_WALL), _in_wall, _OF_WALL),
    "convection-1b": Case(partial(blankenbach, "1", 1e5), _OF_CELL, values={WALL: 10.534095}),
    "houska": _channel_case("houska"),
    "moore-inlet": Case(
        partial(thixotropic, "moore", True),
        ("boundaries.right.flow_rate", "boundaries.right.bulk_state.m"),
        scalar="m",
    ),
    "heated-melt": Case(partial(capillary, 0, 5000), _OF_MELT, stride=2),
    "fast-melt": Case(partial(capillary, 60, 1e5), _OF_MELT, stride=2),
    "waves-1": Case(partial(manufactured, 1), tuple(_OF_WAVES), _waves, _OF_WAVES),
    "waves-1e-6": Case(partial(manufactured, 1e-6), tuple(_OF_WAVES), _waves, _OF_WAVES),
    # These played no part in the choice of the weights.
    "convection-2a": Case(partial(blankenbach, "1000^(-T)", 1e4), (), runs=_FINER, fine=6),
    "tosi-1": Case(partial(blankenbach, "1e5^(-T)", 100), (), runs=_FINER),
    "waves-1e-2": Case(partial(manufactured, 1e-2), (), _waves, runs=_POLYGONS),
    "brinkman-1e4": Case(partial(graetz, 1e4, True), (), runs=(*RUNS, *_POLYGONS)),
    "houska-inlet": Case(partial(thixotropic, "houska", True), (), scalar="m", runs=_POLYGONS),
}
