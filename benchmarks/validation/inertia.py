"""Flows with inertia: steady, heated, and in time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.special import jn_zeros, jv

import rheoforge as rf
from benchmarks.validation.convection import graded, towards_the_walls
from benchmarks.validation.figure import Figure, order
from benchmarks.validation.meshes import Block, curved, mapped
from rheoforge.arrays import Floats

# By the Reynolds number and the index: the least u on x = 1/2, and the extremes of v on y = 1/2.
CAVITIES = {
    (100, 1.0): (-0.2140424, 0.1795728, -0.2538030),
    (1000, 1.0): (-0.3885698, 0.3769447, -0.5270771),
    (100, 0.5): (-0.14333, 0.11476, -0.20370),
    (100, 1.5): (-0.23719, 0.21842, -0.2594),
}
# By the dimension: the drag, the lift, and the difference of pressure with its tolerance.
CYLINDERS = {2: (5.57953523384, 0.010618948146, 0.11752016697, 1e-3)}
CYLINDERS |= {3: (6.18533, 0.009401, 0.1710, 1e-2)}
# By the Rayleigh number: Nu, the greatest u on x = 1/2, and the greatest v on y = 1/2.
HEATED = {1e3: (1.11779, 3.649, 3.697), 1e4: (2.24482, 16.183, 19.628)}
HEATED |= {1e5: (4.52164, 34.74, 68.64), 1e6: (8.8252, 64.83, 220.5)}
# For each space: a mesh, whether it is about an axis, and a divergence-free velocity.
MANUFACTURED = {
    "2D": ("hexagon", False, ["sin(2*x)*cos(2*y) + 1", "-cos(2*x)*sin(2*y)"]),
    "about an axis": ("triangle", True, ["2*sin(2*x)*(1 - y^2) + 1", "cos(2*x)*(y^3 - 2*y)"]),
    "3D": ("hex", False, ["sin(2*y)*cos(z) + 1", "sin(2*z)*cos(x)", "sin(2*x)*cos(y)"]),
}
_HEIGHT = 0.41


def manufactured(space: str, degree: int, cells: int, viscosity: float = 0.1) -> Figure:
    kind, axisymmetric, velocity = MANUFACTURED[space]
    sides, exact = {"default": rf.Velocity("exact")}, rf.Exact(velocity, "sin(x + y)")
    fluid, errors, counts = rf.laws["newtonian"](mu=viscosity), [], []
    for n in (cells, 2 * cells):
        mesh = rf.box(kind, [n] * len(velocity), axisymmetric=axisymmetric)
        problem = rf.Problem(mesh, fluid, sides, degree, density="1 + x/2", exact=exact)
        errors.append(problem.solve().summary()["errors"]["strain_r"])
        counts.append(mesh.n_cells ** (1 / len(velocity)))
    return order(f"{space}, degree {degree}: order", *errors, degree + 0.5, counts[1] / counts[0])


def kovasznay(degree: int, cells: int = 12) -> list[Figure]:
    rate = 20 - math.hypot(20, 2 * math.pi)
    velocity = [f"1 - exp({rate}*x)*cos(2*pi*y)", f"{rate}*exp({rate}*x)*sin(2*pi*y)/(2*pi)"]
    points = np.random.default_rng(0).uniform([-0.5, 0], [1.5, 2], (4000, 2))
    growth, angle = np.exp(rate * points[:, 0]), 2 * np.pi * points[:, 1]
    flow = np.column_stack([1 - growth * np.cos(angle), rate * growth * np.sin(angle) / 2 / np.pi])
    fluid, errors = rf.laws["newtonian"](mu=1 / 40), []
    for n in (cells, 2 * cells):
        mesh = rf.box("quad", [n, n], bounds=[[-0.5, 1.5], [0, 2]])
        solution = rf.Problem(
            mesh, fluid, {"default": rf.Velocity(velocity)}, degree, density=1
        ).solve()
        pressure = np.std(solution.pressure(points) + growth**2 / 2)
        errors.append((np.sqrt(np.mean((solution.velocity(points) - flow) ** 2)), pressure))
    return [
        order(f"degree {degree}: order of the {name}", *pair, degree + least)
        for name, pair, least in zip(
            ("velocity", "pressure"), np.transpose(errors), (1.5, 0.5), strict=True
        )
    ]


def on_the_middle_lines(solution: rf.Solution) -> tuple[Floats, Floats]:
    line = np.column_stack([np.full(2001, 0.5), np.linspace(0, 1, 2001)])
    return solution.velocity(line)[:, 0], solution.velocity(line[:, ::-1])[:, 1]


def lid_driven(reynolds: float, index: float, cells: int, degree: int) -> rf.Problem:
    fluid = rf.Law(viscosity="(1 + gdot^2)^((n - 1)/2)/Re")(n=index, Re=reynolds)
    fluid = rf.laws["newtonian"](mu=1 / reynolds) if index == 1 else fluid
    sides = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
    return rf.Problem(graded(cells), fluid, sides, degree, density=1)


def cavity(reynolds: int, index: float, cells: int = 32, degree: int = 3) -> list[Figure]:
    u, v = on_the_middle_lines(lid_driven(reynolds, index, cells, degree).solve())
    values = {"least u": u.min(), "greatest v": v.max(), "least v": v.min()}
    return [
        Figure(f"Re = {reynolds}, n = {index:g}: {name}", value, reference, 2e-4, "absolute")
        for (name, value), reference in zip(values.items(), CAVITIES[reynolds, index], strict=True)
    ]


def around_the_cylinder(around: int, across: int, behind: int, span: int = 0) -> list[Block]:
    """Schaefer and Turek's channel. With a `span`, the 3D one from a wall to its middle."""
    centre, end = (0.5 + 0.2j, 2.5) if span else (0.2 + 0.2j, 2.2)
    corners = (
        centre.real
        + np.array([0.2, 0.2, -0.2, -0.2, 0.2])
        + _HEIGHT * 1j * np.array([0, 1, 1, 0, 0])
    )

    def sector(start: complex, stop: complex) -> Callable[..., Floats]:
        def place(s: Floats, t: Floats) -> Floats:
            outer = start + s * (stop - start) - centre
            inner = (start - centre) * np.exp(1j * s * np.angle((stop - centre) / (start - centre)))
            share = np.expm1(1.8 * t) / np.expm1(1.8)
            return centre + (1 - share) * 0.05 * inner / abs(inner) + share * outer

        return place

    def tail(s: Floats, t: Floats) -> Floats:
        start = centre.real + 0.2
        return start + (end - start) * np.expm1(2.5 * s) / np.expm1(2.5) + 1j * _HEIGHT * t

    blocks = [((around, across), sector(*corners[i : i + 2])) for i in range(4)]
    blocks += [((behind, around), tail)]
    blocks += [((2, around), lambda s, t: 0.3 * s + 1j * _HEIGHT * t)] if span else []

    def solid(place: Callable[..., Floats]) -> Callable[..., Sequence[Floats]]:
        return lambda s, t, *r: (
            *(place(s, t).real, place(s, t).imag),
            *(_HEIGHT / 2 * np.expm1(2 * own) / np.expm1(2) for own in r),
        )

    return [((*counts, *[span] * bool(span)), solid(place)) for counts, place in blocks]


def cylinder(mesh: rf.Mesh, degree: int) -> list[Figure]:
    dimension, is_solid = mesh.dimension, mesh.dimension == 3
    centre, end, h = (0.5, 2.5, _HEIGHT) if is_solid else (0.2, 2.2, _HEIGHT)
    inflow = (
        [f"7.2*y*z*({h} - y)*({h} - z)/{h}^4", 0, 0] if is_solid else [f"1.2*y*({h} - y)/{h}^2", 0]
    )
    is_round = f"(x - {centre})^2 + (y - 0.2)^2 < 0.0501^2"
    sides = {
        "inlet": rf.Velocity(inflow, where="x < 1e-9"),
        "outlet": rf.Pressure(0, where=f"x > {end} - 1e-9"),
        "cylinder": rf.Velocity(0, where=is_round),
        **({"middle": rf.Slip(0, where=f"z > {h / 2} - 1e-9")} if is_solid else {}),
        "default": rf.Velocity(0),
    }
    solution = rf.Problem(mesh, rf.laws["newtonian"](mu=1e-3), sides, degree, density=1).solve()
    force = solution.summary()["boundaries"]["cylinder"]["force"]
    scale = 2 / (0.2**2 * 0.1) / (h / 2 if is_solid else 1)
    front, back = solution.pressure([[centre + x, 0.2, h / 2][:dimension] for x in (-0.05, 0.05)])
    drag, lift, difference, tolerance = CYLINDERS[dimension]
    return [
        Figure(f"{dimension}D: drag", scale * force[0], drag, 5e-4),
        Figure(f"{dimension}D: lift", scale * force[1], lift, 1e-2),
        Figure(f"{dimension}D: pressure difference", front - back, difference, tolerance),
    ]


def heated(rayleigh: float, cells: int = 24, degree: int = 3) -> list[Figure]:
    sides = {"left": rf.Velocity(0, temperature=0.5), "right": rf.Velocity(0, temperature=-0.5)}
    solution = rf.Problem(
        graded(cells),
        rf.laws["newtonian"](mu=1),
        sides | {"default": rf.Velocity(0)},
        degree,
        force=[0, f"{rayleigh}*T"],
        density=1 / 0.71,
        heat=rf.Heat(conductivity=1, capacity=1, viscous_heating=False),
    ).solve()
    u, v = on_the_middle_lines(solution)
    nusselt = solution.summary()["boundaries"]["right"]["heat_flow"]
    values = {"Nu": nusselt, "greatest u": u.max(), "greatest v": v.max()}
    return [
        Figure(f"Ra = {rayleigh:.0e}: {name}", value, reference, 1e-3)
        for (name, value), reference in zip(values.items(), HEATED[rayleigh], strict=True)
    ]


def womersley(alpha: float, cells: int = 8, step: float = 0.005, end: float = 1.0) -> Figure:
    """Return the greatest error, over the greatest speed, of a pipe flow that starts from rest."""
    density, radii = alpha**2 / (2 * np.pi), np.linspace(0, 1, 41)
    root = alpha * 1j**1.5
    periodic = 1000 / (1j * alpha**2) * (1 - jv(0, root * radii) / jv(0, root))
    zeros = jn_zeros(0, 400)[:, None]
    shares = 2000 * jv(0, zeros * radii) / (zeros * jv(1, zeros)) * zeros**2 / (zeros**4 + alpha**4)
    mesh = rf.box("quad", [2, cells], axisymmetric=True)
    mesh = mapped(mesh, lambda x, y: (2 * x, 2 * towards_the_walls(0.5 + y / 2)[0] - 1))
    sides = {
        "left": rf.Pressure("2000*cos(2*pi*t)"),
        "right": rf.Pressure(0),
        "top": rf.Velocity(0),
    }
    time, worst = rf.Time(end, step=step, write_every=0.125), 0.0
    problem = rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides, density=density, time=time)
    for solution in list(problem.series())[1:]:
        decay = np.exp(-(zeros**2) * solution.time / density)
        expected = (periodic * np.exp(2j * np.pi * solution.time)).real - (shares * decay).sum(
            axis=0
        )
        found = solution.velocity(np.column_stack([0 * radii + 0.7, radii]))[:, 0]
        worst = max(worst, abs(found - expected).max() / abs(periodic).max())
    return Figure(f"Womersley number {alpha:g}: greatest error", worst, 1e-3, kind="most")


def manufactured_flows() -> Iterator[Figure]:
    """Manufactured flows with inertia.

    The density is 1 + x/2, the viscosity 0.1 and the speed about 1, on hexagons, on triangles
    about an axis, and on hexahedra. The order is that of the strain rate, and so of the stress.
    With a viscosity of 0.01, inertia rules each cell, and the same meshes give k + 0.3 to k + 0.7.
    """
    for space, cells in zip(MANUFACTURED, (12, 12, 4), strict=True):
        yield from (manufactured(space, degree, cells) for degree in (1, 2))


def kovasznay_flow() -> Iterator[Figure]:
    """Kovasznay's flow.

    The closed form is that of Kovasznay, Proc. Camb. Phil. Soc. 44 (1948) 58, at Re = 40. It has no
    force. The meshes have 12 x 12 and 24 x 24 squares.
    """
    return (figure for degree in (1, 2, 3) for figure in kovasznay(degree))


def cavities() -> Iterator[Figure]:
    """The lid-driven cavity with inertia.

    The viscosity is (1 + gdot^2)^((n - 1)/2) / Re, on 32 x 32 graded cells of degree 3. u is taken
    on x = 1/2, and v on y = 1/2. The references for n = 1 are those of Botella and Peyret, Comput.
    Fluids 27 (1998) 421; the others come from an independent finite element solution.
    """
    return (figure for case in CAVITIES for figure in cavity(*case))


def cylinders() -> Iterator[Figure]:
    """Schaefer and Turek's cylinder.

    These are the steady cases 2D-1 and 3D-1Z of Schaefer and Turek, Notes Numer. Fluid Mech. 52
    (1996) 547, at Re = 20, with the references that FEATFLOW lists. The 2D mesh has 480 curved
    cells of degree 4. The 3D one, of half the channel, has 960 of degree 3.
    """
    yield from cylinder(curved(around_the_cylinder(10, 9, 12), "quad", 3), 4)
    yield from cylinder(curved(around_the_cylinder(6, 6, 6, 5), "hex", 3), 3)


def heated_cavities() -> Iterator[Figure]:
    """De Vahl Davis's heated cavity.

    The case is that of de Vahl Davis, Int. J. Numer. Meth. Fluids 3 (1983) 249, with a Prandtl
    number of 0.71, on 24 x 24 graded cells of degree 3. The references come from an independent
    finite element solution, since the paper's are off by up to 0.3 %.
    """
    return (figure for rayleigh in HEATED for figure in heated(rayleigh))


def pulsatile_pipes() -> Iterator[Figure]:
    """Womersley's pipe flow.

    A cosine of pressure drives the fluid from rest, between two open ends, so that it enters and
    leaves through each at once. The closed form is that of Womersley, J. Physiol. 127 (1955) 553,
    with the start's decaying modes. There are 8 cells of degree 2 across, and 200 steps a period.
    """
    return (womersley(alpha) for alpha in (2, 5, 10))


TABLES = manufactured_flows, kovasznay_flow, cavities, cylinders, heated_cavities, pulsatile_pipes
