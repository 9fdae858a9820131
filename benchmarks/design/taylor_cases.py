"""Small flows for the Taylor tests. Together they have every kind of input, law and side."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import rheoforge as rf

Case = tuple[rf.Problem, list[str], list[str]]  # with its outputs' paths and its inputs' keys

_OUTPUTS = [
    *("dissipation", "boundaries.bottom.force[0]", "boundaries.left.mean_pressure"),
    *("probes[0].velocity[0]", "probes[0].viscosity"),
]
_LAWS: dict[str, tuple[dict[str, Any], dict[str, float]]] = {
    "viscosity": ({"viscosity": "K * (1 + gdot^2)^((n - 1)/2)"}, {"K": 2, "n": 0.5}),
    "shear stress": ({"shear_stress": "K * gdot^n + gdot"}, {"K": 2, "n": 0.6}),
    "shear rate": ({"shear_rate": "tau/K + (tau/K)^n"}, {"K": 2, "n": 3}),
    "potential": ({"potential": "K * gdot^(n + 1)/(n + 1) + gdot^2"}, {"K": 2, "n": 1.5}),
    "relation": ({"relation": "tau/K - gdot/(1 + n*(tau/K)^2)"}, {"K": 2, "n": 0.5}),
    "stress": ({"stress": "2*K*(1 + n*trace(D*D))*D + n*D*D"}, {"K": 2, "n": 0.2}),
    "pressure": ({"viscosity": "K * exp(n*p)"}, {"K": 2, "n": 0.02}),
}


def _parameters(*names: str) -> list[str]:
    return [f"fluid.parameters.{name}" for name in names]


def _carreau(**others: Any) -> rf.Fluid:
    return rf.laws["carreau"](**{"eta0": 2, "lam": 1, "n": 0.5} | others)


def _wavy(count: int) -> np.ndarray:
    return 1 + 0.3 * np.sin(np.arange(count) ** 2)


def _channel(
    fluid: rf.Fluid, sides: dict[str, Any], kind: str = "quad", **options: Any
) -> rf.Problem:
    """Return a channel with a skewed inflow, unless `sides` have other conditions."""
    mesh = options.pop("mesh", None) or rf.box(kind, [4, 3], [[0, 2], [0, 1]], distort=0.2)
    usual = {"left": rf.Velocity(["6*y^2*(1 - y)", 0]), "right": rf.Pressure(1)}
    probes = [[0.63, 0.29, 0.41][: mesh.dimension]]
    return rf.Problem(
        mesh, fluid, usual | {"default": rf.Velocity(0)} | sides, probes=probes, **options
    )


def _law(form: str) -> Case:
    formula, values = _LAWS[form]
    return _channel(rf.Law(**formula)(**values), {}), _OUTPUTS, _parameters(*values)


def _table() -> Case:
    rates = np.geomspace(0.01, 100, 9)
    fluid = rf.Law.from_table(rates, viscosities=(1 + rates) ** -0.5)()
    return _channel(fluid, {"left": rf.FlowRate(1)}), _OUTPUTS, ["boundary.left.flow_rate"]


def _bingham() -> Case:
    problem = _channel(
        rf.Law(shear_stress="tau_y + mu*gdot")(mu=1, tau_y=1.5), {"left": rf.Pressure(25)}
    )
    keys = [*_parameters("mu", "tau_y"), "boundary.left.pressure", "mesh.bounds[1][1]"]
    return problem, ["dissipation", "boundaries.right.flow_rate"], keys


def _open_ends() -> Case:
    sides = {"left": rf.FlowRate(1), "right": rf.Resistance(3, 2), "top": rf.Traction([1, -9])}
    keys = ["left.flow_rate", "right.resistance", "right.pressure", "top.traction"]
    paths = [*_OUTPUTS, "boundaries.left.pressure", "boundaries.right.flow_rate"]
    return _channel(_carreau(), sides), paths, [f"boundary.{key}" for key in keys]


def _closed() -> Case:
    fluid = rf.Law(viscosity="K * exp(n*p)")(K=2, n=0.02, U=1, rho=_wavy(24))
    sides = {
        "left": rf.Velocity(0),
        "right": rf.Velocity(0),
        "top": rf.Velocity(["U*x*(2 - x)", 0]),
    }
    problem = _channel(fluid, sides, "triangle", force=[0.5, "-3*rho"], mean_pressure=2)
    keys = ["fluid.force[0]", "solver.mean_pressure", "mesh.scale"]
    return problem, _OUTPUTS, [*keys, *_parameters("n", "U", "rho")]


def _friction() -> Case:
    sides = {
        "left": rf.Pressure(20),
        "bottom": rf.Slip("beta * (0.1 + speed)^(m - 1)", wall_velocity=[-0.3, 0]),
        "top": rf.Slip("1 + c * p"),
    }
    keys = [*_parameters("beta", "m", "c", "n"), "boundary.bottom.wall_velocity[0]"]
    return (
        _channel(_carreau(beta=3, m=0.5, c=0.2), sides),
        _OUTPUTS,
        [*keys, "boundary.left.pressure"],
    )


def _periodic() -> Case:
    mesh = rf.box("quad", [4, 3], [[0, 2], [0, 1]])
    sides = {"left": rf.Periodic("right"), "bottom": rf.Slip(3 * _wavy(4)), "top": rf.Traction(0)}
    misfit = {"of": "speed", "points": [[0.3, 1], [1.2, 1]], "values": [0.5, 0.7]}
    options = {"force": ["1", "-rho"], "probes": [[0.63, 0.29]], "misfits": {"top": misfit}}
    problem = rf.Problem(mesh, _carreau(rho=_wavy(12), eta0=2 * _wavy(12)[::-1]), sides, **options)
    keys = ["boundary.bottom.slip", *_parameters("rho", "eta0"), "mesh.bounds[0][1]"]
    return problem, [*_OUTPUTS, "misfits.top.value"], keys


def _regions() -> Case:
    block = rf.Region(rf.laws["newtonian"](mu=9), force=[0, -2], where="(x - 1)^2 + y^2 < r^2")
    integrals = {"heat": {"of": "viscosity * gdot^2 * x"}}
    problem = _channel(_carreau(r=0.55), {}, regions={"block": block}, integrals=integrals)
    keys = ["fluid.regions.block.parameters.mu", "fluid.regions.block.force[1]"]
    return (
        problem,
        [*_OUTPUTS, "integrals.heat"],
        [*keys, *_parameters("r", "n"), "output.probes[0]"],
    )


def _inertia() -> Case:
    problem = _channel(_carreau(), {"top": rf.Slip(2)}, "voronoi", density=30)
    return (
        problem,
        _OUTPUTS,
        ["fluid.density", "boundary.top.slip", *_parameters("n"), "mesh.scale"],
    )


def _axis() -> Case:
    mesh = rf.box("triangle", [4, 3], [[0, 2], [0, 1]], axisymmetric=True)
    sides = {"left": rf.Velocity(["1 - y^4", 0]), "bottom": rf.Slip(0)}
    paths = ["dissipation", "boundaries.top.force[0]", "boundaries.top.wall_stress.mean"]
    return _channel(_carreau(), sides, mesh=mesh), paths, [*_parameters("lam"), "mesh.bounds[1][1]"]


def _space() -> Case:
    mesh = rf.box("tet", [2, 2, 2], distort=0.1)
    sides = {"left": rf.FlowRate(0.5), "top": rf.Slip(2)}
    problem = _channel(_carreau(eta0=_wavy(mesh.n_cells)), sides, mesh=mesh, degree=1)
    keys = [*_parameters("eta0", "n"), "boundary.top.slip", "mesh.bounds[2][1]"]
    return problem, [*_OUTPUTS, "boundaries.bottom.torque[2]"], keys


def _face() -> Case:
    problem = _channel(_carreau(), {"top": rf.Velocity([1, 0])}, stabilization="face", degree=1)
    return (
        problem,
        _OUTPUTS,
        [*_parameters("eta0", "n"), "boundary.top.velocity[0]", "mesh.bounds[0][1]"],
    )


def _heat() -> Case:
    fluid = rf.Law(viscosity="K * exp(-b*T) * (1 + gdot^2)^-0.2")(K=2, b=0.5, k=0.4 * _wavy(12))
    sides = {
        "left": rf.FlowRate(1, temperature=1),
        "bottom": rf.Velocity(0, heat_transfer={"coefficient": 2, "ambient": 0.2}),
        "top": rf.Slip("3*exp(-b*T)", heat_flux=0.5),
    }
    heat = rf.Heat(conductivity="k", capacity=1.5, source=0.3)
    problem = _channel(fluid, sides, heat=heat, force=[0, "T"])
    keys = ["left.temperature", "left.flow_rate", "top.heat_flux", "bottom.heat_transfer.ambient"]
    keys = [*(f"boundary.{key}" for key in keys), "heat.capacity", "heat.source"]
    paths = ["boundaries.bottom.heat_flow", "boundaries.right.bulk_temperature", "heat.mean"]
    return problem, [*_OUTPUTS, *paths], [*keys, *_parameters("b", "k"), "mesh.bounds[1][1]"]


def _solid() -> Case:
    steel = {"conductivity": "5*k", "solid": True, "where": "y > h"}
    heat = rf.Heat(conductivity="k", capacity=1.5, regions={"steel": steel})
    fluid = rf.Law(viscosity="K * exp(-T/2)")(K=2, k=0.4 * _wavy(12), h=0.8)
    sides = {"left": rf.FlowRate(1, temperature=1), "top": rf.Thermal(temperature=0)}
    problem = _channel(fluid, sides | {"steel": rf.Slip(9)}, heat=heat)
    keys = [*_parameters("K", "k", "h"), "boundary.top.temperature", "boundary.steel.slip"]
    return problem, [*_OUTPUTS, "boundaries.steel.heat_flow", "heat.max"], keys


def _state() -> Case:
    law = rf.Law(viscosity="1 + a*m", state={"m": "(1 - m) - b*sqrt(0.01 + gdot^2)*m"})
    problem = _channel(law(a=3, b=0.5), {"left": rf.FlowRate(1, state={"m": 0.6})})
    keys = [*_parameters("a", "b"), "boundary.left.state.m", "boundary.left.flow_rate"]
    return problem, [*_OUTPUTS, "probes[0].state.m"], keys


def _conformation() -> Case:
    fluid = rf.laws["oldroyd-b"](eta_s=0.5, eta_p=0.5 * _wavy(12), lam=0.2)
    problem = _channel(fluid, {"left": rf.FlowRate(0.5), "top": rf.Slip("4 + 4*x")})
    keys = [*_parameters("eta_s", "eta_p", "lam"), "boundary.left.flow_rate", "mesh.bounds[1][1]"]
    return problem, [*_OUTPUTS, "probes[0].normal_stress_difference"], keys


def _shape() -> Case:
    mesh = rf.read_mesh(Path(__file__).with_name("cylinder.geo"))
    sides = {"left": rf.Pressure(20), "cylinder": rf.Slip(5)}
    paths = [*_OUTPUTS, "boundaries.cylinder.force[0]"]
    return _channel(_carreau(), sides, mesh=mesh), paths, ["mesh.parameters.R", "mesh.parameters.Y"]


CASES: dict[str, Callable[[], Case]] = {
    **{form.replace(" ", "-"): partial(_law, form) for form in _LAWS},
    "table": _table,
    "bingham": _bingham,
    "open-ends": _open_ends,
    "closed": _closed,
    "friction": _friction,
    "periodic": _periodic,
    "regions": _regions,
    "inertia": _inertia,
    "axis": _axis,
    "3d": _space,
    "face": _face,
    "heat": _heat,
    "solid": _solid,
    "state": _state,
    "conformation": _conformation,
    "shape": _shape,
}
