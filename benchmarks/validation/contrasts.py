"""Viscosities that vary over many decades: SolCx, SolKz, Burstedde's flow and two layers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

import rheoforge as rf
from benchmarks.validation.figure import Figure, order
from benchmarks.validation.separated import solcx, solkz
from rheoforge.arrays import Floats

_NEWTONIAN = rf.laws["newtonian"]
# The viscosity, the upward force, the exact fields, and the published root mean square speed.
_BOXES = {
    "SolCx": ("Piecewise((1, {x} < 0.5), (1e6, True))", "sin(pi*{y})*cos(pi*{x})", solcx),
    "SolKz": ("1e6^({y})", "sin(2*{y})*cos(3*pi*{x})", solkz),
}
_SPEEDS = {"SolCx": 1.261888636e-3, "SolKz": 2.521420351e-5}


def free_slip_box(
    name: str, cells: int, degree: int = 2, size: float = 1, viscosity: float = 1, weight: float = 1
) -> rf.Solution:
    shape, force = (text.format(x=f"x/{size}", y=f"y/{size}") for text in _BOXES[name][:2])
    mesh, fluid = rf.box("quad", [cells] * 2, scale=size), _NEWTONIAN(mu=f"{viscosity}*{shape}")
    boundaries = {"default": rf.Slip(0)}
    return rf.Problem(mesh, fluid, boundaries, degree, force=[0, f"{weight}*{force}"]).solve()


def box_errors(solution: rf.Solution, exact: Callable[[Floats], Sequence[Floats]]) -> Floats:
    """Of the velocity and the pressure, in L2, by Gauss's rule on each square."""
    n = round(solution.mesh.n_cells**0.5)
    nodes, weights = np.polynomial.legendre.leggauss(solution.degree + 3)
    line = ((np.arange(n)[:, None] + (nodes + 1) / 2) / n).ravel()
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    shares = np.outer(*[np.tile(weights, n) / (2 * n)] * 2).ravel()
    velocity, pressure = exact(points)
    squares = ((solution.velocity(points) - velocity) ** 2).sum(axis=1)
    return np.sqrt([shares @ squares, shares @ (solution.pressure(points) - pressure) ** 2])


def box_figures(name: str, degree: int, cells: int = 16) -> list[Figure]:
    solutions = [free_slip_box(name, n, degree) for n in (cells, 2 * cells)]
    velocity, pressure = np.transpose([box_errors(own, _BOXES[name][2]) for own in solutions])
    case, speed = f"{name}, k = {degree}", solutions[1].summary()["rms_speed"]
    return [
        order(f"{case}: order of the velocity", *velocity, degree + 1.7),
        order(f"{case}: order of the pressure", *pressure, degree + 0.7),
        Figure(f"{case}: rms speed", speed, _SPEEDS[name], 10.0 ** (-1 - degree)),
    ]


def solcx_in_si() -> Figure:
    size, viscosity, weight = 660e3, 1e21, 300.0
    speed = free_slip_box("SolCx", 16, 2, size, viscosity, weight).summary()["rms_speed"]
    scaled, plain = speed * viscosity / (weight * size**2), free_slip_box("SolCx", 16).summary()
    return Figure("SolCx, 660 km and 1e21 Pa s: scaled rms speed", scaled, plain["rms_speed"], 1e-8)


def burstedde(beta: float, degree: int, cells: Sequence[int]) -> list[Figure]:
    velocity = ["x + x^2 + x*y + x^3*y", "y + x*y + y^2 + x^2*y^2", "-z*(2 + 3*x + 3*y + 5*x^2*y)"]
    exact = rf.Exact(velocity, "x*y*z + x^3*y^3*z - 5/32")
    fluid = _NEWTONIAN(mu=f"exp(1 - {beta}*(x*(1 - x) + y*(1 - y) + z*(1 - z)))")
    boundaries = {"default": rf.Velocity("exact")}
    problems = (
        rf.Problem(rf.box("hex", [n] * 3), fluid, boundaries, degree, exact=exact) for n in cells
    )
    coarse, fine = (problem.solve().summary()["errors"] for problem in problems)
    return [
        order(
            f"beta = {beta}, k = {degree}, {cells[0]} to {cells[1]} cells: order of the {field}",
            *(errors[f"{field}_l2"] for errors in (coarse, fine)),
            degree + least,
            cells[1] / cells[0],
        )
        for field, least in (("velocity", 1.7), ("pressure", 0.7))
    ]


def layers(contrast: float, drive: str, kind: str = "quad") -> Figure:
    """The viscosity is 1 below y = 1/2 and `contrast` above, and the shear stress is c - G y."""
    fluid = _NEWTONIAN(mu=f"Piecewise((1, y < 0.5), ({contrast}, True))")
    gradient, lid = (0, 1) if drive == "the lid" else (1, 0)
    boundaries = {"bottom": rf.Velocity(0), "top": rf.Velocity([lid, 0])}
    if drive == "pressure":
        boundaries |= {"left": rf.Pressure(1), "right": rf.Pressure(0)}
    else:
        boundaries |= {"left": rf.Periodic("right")}
    force = [1, 0] if drive == "a force" else None
    solution = rf.Problem(rf.box(kind, [4, 8]), fluid, boundaries, force=force).solve()
    y = np.linspace(0.02, 0.98, 24)
    c = (lid + gradient * (1 + 3 / contrast) / 8) / ((1 + 1 / contrast) / 2)
    below = c * y - gradient * y**2 / 2
    above = lid - (c * (1 - y) - gradient * (1 - y**2) / 2) / contrast
    found = solution.velocity(np.column_stack([0 * y + 0.4, y]))[:, 0]
    worst = float(abs(found / np.where(y < 0.5, below, above) - 1).max())
    return Figure(f"contrast {contrast:g}, by {drive}", worst, 1e-6, kind="most")


def solcx_and_solkz() -> Iterator[Figure]:
    """SolCx and SolKz.

    Free slip all round a unit square, with a viscosity that jumps (SolCx) or grows (SolKz) by 1e6,
    as set up in ASPECT's benchmarks. The orders are in L2, from 16 to 32 cells a side, against the
    separated exact solutions. ASPECT's sample run of SolCx on 16 x 16 cells sets the two bounds.
    A jump inside cells, here on 15 and 31 cells a side, is far less accurate and gives only first
    order: a cut cell acts as if it were all stiff. Put faces on the jumps.
    """
    for name in _BOXES:
        for degree in (1, 2, 3):
            yield from box_figures(name, degree)
    errors = box_errors(free_slip_box("SolCx", 16), solcx)
    for field, error, bar in zip(("velocity", "pressure"), errors, (1.67e-6, 9.78e-3), strict=True):
        yield Figure(f"SolCx, k = 2, 16 x 16: {field} error", error, bar, kind="most")
    yield solcx_in_si()
    speeds = [free_slip_box("SolCx", n).summary()["rms_speed"] for n in (15, 31)]
    coarse, fine = (abs(speed / _SPEEDS["SolCx"] - 1) for speed in speeds)
    case = f"SolCx, the jump inside cells: rms speed off by {coarse:.0%} and {fine:.0%}; its order"
    yield order(case, coarse, fine, 0.7, 31 / 15)


def burstedde_flows() -> Iterator[Figure]:
    """Burstedde's flow.

    A manufactured flow in a cube of hexahedra, with a viscosity contrast of exp(0.75 beta), as
    set up in ASPECT's benchmarks. The orders are in L2.
    """
    for beta in (1, 20):
        yield from burstedde(beta, 1, (8, 12))
        yield from burstedde(beta, 2, (6, 8))


def two_layers() -> Iterator[Figure]:
    """Two layers in a channel.

    The worst relative error of the velocity at 24 points across both layers, against the closed
    form. The stiff layer is judged against its own speed, however small.
    """
    for contrast in (1e8, 1e-8):
        yield from (layers(contrast, drive) for drive in ("the lid", "pressure", "a force"))


TABLES = solcx_and_solkz, burstedde_flows, two_layers
