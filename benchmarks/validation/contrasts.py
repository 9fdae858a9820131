"""Viscosities that vary over many decades, smoothly or across borders that cut the cells."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

import rheoforge as rf
from benchmarks.validation.figure import Figure, order
from benchmarks.validation.separated import solcx, solkz
from rheoforge.arrays import Floats
from rheoforge.formula.quantity import Quantity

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
    """Of the velocity and the pressure, in L2, by Gauss's rule on each square, or quarter of it."""
    n = len(solution.mesh.boundaries["left"])
    n *= 1 + n % 2  # so that x = 1/2 lies between two squares
    nodes, weights = np.polynomial.legendre.leggauss(solution.degree + 3)
    line = ((np.arange(n)[:, None] + (nodes + 1) / 2) / n).ravel()
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    shares = np.outer(*[np.tile(weights, n) / (2 * n)] * 2).ravel()
    velocity, pressure = exact(points)
    squares = ((solution.velocity(points) - velocity) ** 2).sum(axis=1)
    return np.sqrt([shares @ squares, shares @ (solution.pressure(points) - pressure) ** 2])


def box_figures(name: str, degree: int, cells: int = 16) -> list[Figure]:
    """With an odd number of cells, SolCx's jump lies inside cells on both meshes."""
    finer = 2 * cells + cells % 2
    solutions = [free_slip_box(name, n, degree) for n in (cells, finer)]
    velocity, pressure = np.transpose([box_errors(own, _BOXES[name][2]) for own in solutions])
    case = f"{name}{', off the grid' * (cells % 2)}, k = {degree}"
    speed = solutions[1].summary()["rms_speed"]
    return [
        order(f"{case}: order of the velocity", *velocity, degree + 1.7, finer / cells),
        order(f"{case}: order of the pressure", *pressure, degree + 0.7, finer / cells),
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


def thin_layer() -> Figure:
    """Couette flow across a layer 0.02 thick, which lies between the vertices of cells of 0.05."""
    fluid = _NEWTONIAN(mu="Piecewise((1e-3, Abs(y - 0.43) < 0.01), (1, True))")
    sides = {"left": rf.Periodic("right"), "top": rf.Velocity([1, 0]), "bottom": rf.Velocity(0)}
    walls = rf.Problem(rf.box("quad", [2, 20]), fluid, sides).solve().summary()["boundaries"]
    return Figure("a weak layer: wall stress", walls["bottom"]["force"][0], 1 / 20.98, 1e-6)


def slot_inlet() -> Figure:
    inflow = rf.Velocity(["Piecewise((1, Abs(y - 0.43) < 0.01), (0, True))", 0])
    sides = {"left": inflow, "right": rf.Pressure(0), "default": rf.Velocity(0)}
    ends = rf.Problem(rf.box("quad", [20, 20]), _NEWTONIAN(mu=1), sides).solve().summary()
    return Figure("a slot: flow rate", ends["boundaries"]["right"]["flow_rate"], 0.02, 1e-6)


def layered_mantle(kind: str, degree: int, cells: int = 32) -> Figure:
    """The density rises at the depths 410 and 660 km. Plates move at a few cm a year."""
    depth, steps = 2890e3, "200*Heaviside(H - y - 410e3) + 350*Heaviside(H - y - 660e3)"
    mesh, fluid = rf.box(kind, [cells] * 2, scale=depth), _NEWTONIAN(mu=1e21, H=depth)
    force = [0, f"-10*(3300 + {steps})"]
    problem = rf.Problem(mesh, fluid, {"default": rf.Slip(0)}, degree, force=force)
    speed = problem.solve().summary()["rms_speed"] * 3.156e9
    return Figure(f"a layered mantle, {kind}, k = {degree}: cm a year", speed, 1e-8, kind="most")


def disc(viscosity: float, as_region: bool, linear: str = "auto", cells: int = 32) -> float:
    """Return the root mean square speed round a light disc of radius 0.1."""
    inside, fluid, force, regions = "(x - 0.5)^2 + (y - 0.6)^2 < 0.01", _NEWTONIAN(mu=1), None, {}
    if as_region:
        regions["disc"] = rf.Region(_NEWTONIAN(mu=viscosity), [0, 1], inside)
    else:
        fluid = _NEWTONIAN(mu=f"Piecewise(({viscosity}, {inside}), (1, True))")
        force = [0, f"Piecewise((1, {inside}), (0, True))"]
    mesh, sides = rf.box("quad", [cells] * 2), {"default": rf.Slip(0)}
    problem = rf.Problem(mesh, fluid, sides, force=force, regions=regions, linear=linear)
    return float(problem.solve().summary()["rms_speed"])


def soft_disc(viscosity: float, as_region: bool, linear: str = "auto") -> Figure:
    case = f"a disc of viscosity {viscosity:g}, as a {'region' if as_region else 'Piecewise'}"
    return Figure(
        f"{case}, {linear}: rms speed", disc(viscosity, as_region, linear), 1.2483e-3, 0.01
    )


def drop_error(mesh: rf.Mesh, viscosity: float, degree: int = 1, linear: str = "auto") -> float:
    """Return the relative error of the velocity round a drop that a unit force drives.

    The drop's radius is a = 0.6. The walls move as the unbounded fluid does (Hadamard, Rybczynski).
    """
    offsets = ["(x - 0.03)", *(["y"] if mesh.axisymmetric else ["(y + 0.02)", "(z - 0.01)"])]
    square, share = " + ".join(f"{own}^2" for own in offsets), viscosity / (1 + viscosity)
    speed = 2 * 0.6**2 / (3 * (2 + share))
    near, far = f"{speed * (2 + share) / 4}*0.6/r", f"{speed * share / 4}*(0.6/r)^3"
    velocity = [f"({near} - 3*{far})*{offsets[0]}*{own}/r^2" for own in offsets]
    velocity[0] += f" + {near} + {far}"
    drop = rf.Region(_NEWTONIAN(mu=viscosity), np.eye(mesh.dimension)[0], f"{square} < 0.6^2")
    fluid, sides = _NEWTONIAN(mu=1, r=f"sqrt({square})"), {"default": rf.Velocity(velocity)}
    solution = rf.Problem(mesh, fluid, sides, degree, regions={"drop": drop}, linear=linear).solve()
    points = np.random.default_rng(0).uniform(mesh.points.min(axis=0), 1, (4000, mesh.dimension))
    points = points[np.linalg.norm(points, axis=1) > 0.7]
    true = np.column_stack([Quantity(own, "").at(points, fluid.parameters) for own in velocity])
    return float(np.linalg.norm(solution.velocity(points) - true) / np.linalg.norm(true))


def drop(kind: str, viscosity: float, cells: Sequence[int]) -> Figure:
    is_round = kind in ("quad", "triangle")
    bounds = [[-1, 1], [0, 1]] if is_round else [[-1, 1]] * 3
    counts = ([n, n // 2] if is_round else [n] * 3 for n in cells)
    meshes = (rf.box(kind, own, bounds, axisymmetric=is_round) for own in counts)
    coarse, fine = (drop_error(mesh, viscosity) for mesh in meshes)
    case = f"a drop of viscosity {viscosity:g}, {kind}: off by {coarse:.1e}, {fine:.1e}; order"
    return order(case, coarse, fine, 1.7, cells[1] / cells[0])


def solcx_and_solkz() -> Iterator[Figure]:
    """SolCx and SolKz.

    Free slip all round a unit square, with a viscosity that jumps (SolCx) or grows (SolKz) by 1e6,
    as set up in ASPECT's benchmarks. The orders are in L2, from 16 to 32 cells a side, against the
    separated exact solutions. ASPECT's sample run of SolCx on 16 x 16 cells sets the two bounds.
    Off the grid, on 15 and 31 cells a side, the jump cuts a column of cells.
    """
    for name in _BOXES:
        for degree in (1, 2, 3):
            yield from box_figures(name, degree)
    errors = box_errors(free_slip_box("SolCx", 16), solcx)
    for field, error, bar in zip(("velocity", "pressure"), errors, (1.67e-6, 9.78e-3), strict=True):
        yield Figure(f"SolCx, k = 2, 16 x 16: {field} error", error, bar, kind="most")
    yield solcx_in_si()
    for degree in (1, 2, 3):
        yield from box_figures("SolCx", degree, 15)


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


def cut_cells() -> Iterator[Figure]:
    """Borders that cut the cells.

    The layer, the slot and the mantle have closed forms. The disc is on 32 x 32 squares, against
    this solver's own value on fitted curved meshes, which is settled to four digits. The drop is a
    sphere in a cube, or about an axis, against Hadamard and Rybczynski's solution.
    """
    yield from (thin_layer(), slot_inlet())
    for kind, degree in (("quad", 2), ("triangle", 1), ("triangle", 2), ("voronoi", 2)):
        yield layered_mantle(kind, degree)
    for viscosity in (1e-4, 1e-6, 1e-8):
        yield from (soft_disc(viscosity, as_region) for as_region in (True, False))
    yield soft_disc(1e-8, True, "iterative")
    for viscosity in (1e-8, 1e8):
        yield drop("quad", viscosity, (32, 64))
        yield drop("hex", viscosity, (8, 16))
    yield drop("tet", 0.01, (8, 16))


TABLES = solcx_and_solkz, burstedde_flows, two_layers, cut_cells
