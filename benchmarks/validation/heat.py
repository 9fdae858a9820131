"""Heat in pipes and gaps. Unless stated, the radius, mean speed and conductivity are 1."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

import rheoforge as rf
from benchmarks.validation.figure import Figure, heat_balance
from benchmarks.validation.meshes import mapped
from rheoforge.solution import results_of

CAPACITY = 500  # the Peclet number is twice this, and the reduced distance X is x over it
# For each power-law index, the Nusselt number at a uniform wall temperature.
NUSSELT = {2: 3.475830, 1: 3.656793, 1 / 2: 3.949418, 1 / 3: 4.175322, 0.2: 4.499551}
# For each X, the bulk temperature.
ENTRANCES = {
    "Graetz": {0.01: 0.893428, 0.05: 0.716118, 0.1: 0.578787, 0.25: 0.328676},
    "Brinkman": {0.01: 0.051572, 0.05: 0.187234, 0.1: 0.305886, 0.25: 0.532152},
}
CONJUGATE_NUSSELT = {1: 4.124170, 10: 3.762877}  # for each Biot number
NAHME_RUNAWAY = 3.5138307  # the greatest Na t^2, for the stress t
_SOFTENING = rf.Law(shear_stress="exp(-T)*gdot^n")


def pipe(
    wall: rf.Velocity | rf.Thermal,
    inlet: float,
    reach: float,
    n: float = 1,
    is_heated: bool = False,
    solid: float | None = None,
) -> rf.Solution:
    """Solve a pipe up to X = `reach`. A `solid` of that conductivity fills 1 < r < 2."""
    radius = 2 if solid else 1
    mesh = mapped(
        rf.box("quad", [24, 12 * radius], axisymmetric=True),
        lambda x, r: (CAPACITY * reach * x**2, radius * r),
    )
    shell = {"shell": {"where": "y > 1", "solid": True, "conductivity": solid}} if solid else {}
    heat = rf.Heat(conductivity=1, capacity=CAPACITY, viscous_heating=is_heated, regions=shell)
    sides = {"top": wall, "right": rf.Pressure(0)}
    sides["inlet"] = rf.FlowRate(math.pi, temperature=inlet, where="(x < 1e-9) & (y < 1)")
    sides["default"] = rf.Thermal() if solid else rf.Velocity(0)
    return rf.Problem(mesh, rf.Law(viscosity="gdot^(n - 1)")(n=n), sides, heat=heat).solve()


def bulk(solution: rf.Solution, reach: float) -> float:
    """Return the mean temperature at X = `reach`, weighted by the flow."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    r = (1 + nodes) / 2
    points = np.column_stack([0 * r + CAPACITY * reach, r])
    flows = weights * r * solution.velocity(points)[:, 0]
    return float(flows @ solution.temperature(points) / flows.sum())


def nusselt(solution: rf.Solution, is_flux: bool = False) -> float:
    """Return the Nusselt number at X = 1, for a unit flux or for an exponential decay."""
    excess = solution.temperature([CAPACITY, 1]) - bulk(solution, 1)
    if is_flux:
        return float(2 / excess)
    slope = -bulk(solution, 1) * math.log(bulk(solution, 0.8) / bulk(solution, 1.2)) / 0.4
    return float(slope / excess)  # by the heat balance of a slice


def developed(n: float, is_flux: bool) -> list[Figure]:
    wall = rf.Velocity(0, heat_flux=1) if is_flux else rf.Velocity(0, temperature=0)
    solution = pipe(wall, 1, 1.5, n)
    reference = 8 * (3 * n + 1) * (5 * n + 1) / (31 * n**2 + 12 * n + 1) if is_flux else NUSSELT[n]
    case = f"n = {n:.3g}, uniform {'flux' if is_flux else 'temperature'}"
    return [
        Figure(f"{case}: Nu", nusselt(solution, is_flux), reference, 1e-3),
        heat_balance(case, solution),
    ]


def entrance(name: str) -> Iterator[Figure]:
    is_heated = name == "Brinkman"
    solution = pipe(rf.Velocity(0, temperature=0), 1 - is_heated, 0.3, is_heated=is_heated)
    for reach, reference in ENTRANCES[name].items():
        yield Figure(f"{name}, X = {reach}: bulk T", bulk(solution, reach), reference, 5e-3)
    yield heat_balance(name, solution)


def developed_brinkman(solid: float | None) -> Iterator[Figure]:
    wall = rf.Thermal(temperature=0) if solid else rf.Velocity(0, temperature=0)
    solution, far = pipe(wall, 0, 8, is_heated=True, solid=solid), 7
    case, level = ("Brinkman, far down", 0.0)
    exact = {0: 1.0, 0.5: 1 - 0.5**4}
    if solid:
        case, level = "Brinkman in a wall", 4 / solid * math.log(2)
        exact |= {1: 0, 1.5: 4 / solid * math.log(2 / 1.5) - level}
    for r, rise in exact.items():
        value = float(solution.temperature([CAPACITY * far, r]))
        yield Figure(f"{case}: T at r = {r}", value, level + rise, 1e-3)
    yield Figure(f"{case}: bulk T", bulk(solution, far), level + 5 / 6, 1e-3)
    inside = solution.temperature([[CAPACITY * far, 1 - step] for step in (1e-6, 2e-6)])
    flux = (inside[1] - inside[0]) / 1e-6
    yield Figure(f"{case}: Nu", 2 * flux / (bulk(solution, far) - inside[0]), 9.6, 5e-3)
    yield heat_balance(case, solution)


def conjugate_graetz(biot: int) -> list[Figure]:
    solution = pipe(rf.Thermal(temperature=0), 1, 1.5, solid=biot * math.log(2))
    case = f"Graetz in a wall, Bi = {biot}"
    return [
        Figure(f"{case}: Nu", nusselt(solution), CONJUGATE_NUSSELT[biot], 1e-3),
        heat_balance(case, solution),
    ]


def gap(nahme: float, top: rf.Velocity | rf.Traction) -> rf.Problem:
    sides = {"top": top, "bottom": rf.Velocity(0, temperature=0), "left": rf.Periodic("right")}
    heat = rf.Heat(conductivity=1 / nahme, capacity=1)
    return rf.Problem(rf.box("quad", [2, 16]), _SOFTENING(n=1), sides, heat=heat)


def couette(nahme: float, is_stress_given: bool = False) -> list[Figure]:
    b = math.asinh(math.sqrt(nahme / 8))
    stress = b / (math.sinh(b) * math.cosh(b))
    condition, value = (rf.Traction, stress) if is_stress_given else (rf.Velocity, 1)
    solution = gap(nahme, condition([value, 0], temperature=0)).solve()
    case = f"Na = {nahme}, given {'stress' if is_stress_given else 'speed'}"
    drag, middle = solution.summary()["boundaries"]["bottom"]["force"][0], [0.5, 0.5]
    speed = (1 + math.tanh(b / 2) / math.tanh(b)) / 2
    return [
        Figure(
            f"{case}: middle T", float(solution.temperature(middle)), math.log1p(nahme / 8), 1e-4
        ),
        Figure(f"{case}: speed at 3/4", solution.velocity([0.5, 0.75])[0], speed, 1e-4),
        *[Figure(f"{case}: stress", abs(drag), stress, 1e-4)] * (not is_stress_given),
        heat_balance(case, solution),
    ]


def runaway(case: str, problem: rf.Problem) -> Figure:
    """Return 1 if the solve fails, and says that there is no steady flow."""
    try:
        problem.solve()
        message = ""
    except rf.NotConverged as error:
        message = str(error)
    return Figure(f"{case}: says that no steady flow exists", "no steady flow" in message, 1)


def couette_runaway(excess: float) -> Figure:
    top = rf.Traction([math.sqrt(excess * NAHME_RUNAWAY), 0], temperature=0)
    return runaway(f"{excess} times the greatest Na t^2", gap(1, top))


def heated_pipe(heating: float, n: float) -> rf.Problem:
    """Return the developed flow whose wall stress times isothermal shear rate is `heating`."""
    sides = {"top": rf.Velocity(0, temperature=0), "left": rf.Periodic("right")}
    mesh, force = rf.box("quad", [2, 12], axisymmetric=True), [2 * heating ** (n / (n + 1)), 0]
    heat = rf.Heat(conductivity=1, capacity=1)
    return rf.Problem(mesh, _SOFTENING(n=n), sides, force=force, heat=heat)


def kearsley(heating: float, n: float = 1) -> list[Figure]:
    case, m = f"n = {n}, S = {heating}", 3 + 1 / n
    half = n * m**2 / heating - 1  # c solves c^2 - 2 half c + 1 = 0
    if half < 1:
        return [runaway(case, heated_pipe(heating, n))]
    c, solution = half - math.sqrt(half**2 - 1), heated_pipe(heating, n).solve()
    ratio = solution.integrate("velocity_x") / (math.pi * heating ** (1 / (n + 1)) / m)
    centre = float(solution.temperature([0.5, 0]))
    return [
        Figure(f"{case}: centre T", centre, 2 * n * math.log1p(c), 1e-4),
        Figure(f"{case}: flow over isothermal flow", ratio, 1 + c, 1e-4),
        heat_balance(case, solution),
    ]


def capillary(kind: str, degree: int, cells: Sequence[int] = (30, 8)) -> list[Figure]:
    radius, length, inlet = 5e-4, 0.03, 483.15
    is_graded = kind == "graded"
    across: Callable = (lambda r: np.sin(np.pi * r / 2)) if is_graded else (lambda r: r)
    mesh = mapped(
        rf.box("quad" if is_graded else kind, cells, axisymmetric=True),
        lambda x, r: (length * x ** (1 + is_graded), radius * across(r)),
    )
    melt = rf.laws["cross-wlf"](
        n=0.2751, tau_star=24200, D1=4.66e12, T_ref=263.15, A1=26.12, A2=51.6
    )
    sides = {
        "left": rf.FlowRate(5000 * math.pi * radius**3 / 4, temperature=inlet),
        "top": rf.Velocity(0, temperature=inlet),
        "right": rf.Pressure(0),
    }
    heat = rf.Heat(conductivity=0.18, capacity=2.1e6)
    solution = rf.Problem(mesh, melt, sides, degree, heat=heat).solve()
    # The bounds are taken off, so that the polynomials themselves are sampled.
    results = results_of(solution)
    assert results.temperature is not None
    unbounded = replace(results.temperature, bounds=(-math.inf, math.inf))
    raw = rf.Solution(replace(results, temperature=unbounded))
    x, r = np.meshgrid(np.linspace(0, 1, 200) ** 2, np.sin(np.linspace(0, np.pi / 2, 150)))
    points = np.column_stack([length * x.ravel(), radius * r.ravel()])
    seen, unclipped = (own.temperature(points) - inlet for own in (solution, raw))
    case = f"{kind}, k = {degree}"
    note = f"rise {seen.max():.1f} K, unclipped {-unclipped.min() / seen.max():.1%}"
    return [
        Figure(
            f"{case} ({note}): undershoot", abs(min(seen.min(), 0)) / seen.max(), 0.01, kind="most"
        ),
        heat_balance(case, solution),
    ]


def nusselt_numbers() -> Iterator[Figure]:
    """Developed Nusselt numbers.

    A power-law fluid flows along a pipe at a Peclet number of 1000, with no viscous heating, on
    24 x 12 cells of degree 2. Nu is taken at X = 1, where X = x kappa / (U R^2) for the thermal
    diffusivity kappa, the mean speed U and the radius R. The references are a closed form for a
    uniform flux, and the least eigenvalue of the radial problem for a uniform wall temperature.
    The heat balance is the summary's `imbalance` over its `magnitude`.
    """
    for is_flux in (False, True):
        for n in NUSSELT:
            yield from developed(n, is_flux)


def entrances() -> Iterator[Figure]:
    """The problems of Graetz and Brinkman.

    A Newtonian fluid enters that pipe, whose wall is at T = 0. In Graetz's problem it enters at
    T = 1. In Brinkman's it enters at 0 and heats itself, and far down T = 1 - r^4. The references
    are the eigenfunction series, with no conduction along the pipe.
    """
    for name in ENTRANCES:
        yield from entrance(name)
    yield from developed_brinkman(None)


def conjugate_walls() -> Iterator[Figure]:
    """A pipe in a conducting wall.

    A solid fills 1 < r < 2, and its outside is at T = 0. For Brinkman's problem it conducts 10
    times as well as the fluid, and the references are closed forms. For Graetz's, that ratio is
    Bi ln 2, and the references are eigenvalues.
    """
    yield from developed_brinkman(10)
    for biot in CONJUGATE_NUSSELT:
        yield from conjugate_graetz(biot)


def couette_flows() -> Iterator[Figure]:
    """Couette flow that heats itself.

    The viscosity is exp(-T), both walls are at T = 0, and the conductivity is 1 over the Nahme
    number Na. 16 cells of degree 2 span the gap. The references are the closed forms of Gavis and
    Laurence, Ind. Eng. Chem. Fundam. 7 (1968) 232. Under a given stress t the flow runs away
    beyond Na t^2 = 3.5138, which is at Na = 18.2.
    """
    for nahme in (1, 8, 100):
        yield from couette(nahme)
    for nahme in (1, 8, 15):
        yield from couette(nahme, is_stress_given=True)
    yield from map(couette_runaway, (1.01, 2))


def heated_pipes() -> Iterator[Figure]:
    """Pipe flow that heats itself.

    The stress is exp(-T) gdot^n, the wall is at T = 0, and a given force drives the developed flow.
    S is the wall stress times the wall's shear rate at T = 0. 12 cells of degree 2 span the radius.
    The references are closed forms, for n = 1 that of Kearsley, Trans. Soc. Rheol. 6 (1962) 253.
    The flow runs away beyond S = 8 for n = 1, and 6.25 for n = 0.5.
    """
    for n, heatings in {1: (2, 4, 7.5, 7.95, 8.05, 20), 0.5: (3, 6, 6.3)}.items():
        for heating in heatings:
            yield from kearsley(heating, n)


def capillaries() -> Iterator[Figure]:
    """A melt in a capillary.

    Polypropylene passes a capillary of 1 x 30 mm at an apparent shear rate of 5000 1/s. The wall
    has the inlet's temperature, below which the true one never falls. The mesh is a grid of 30 x 8,
    uniform or graded towards the wall and the inlet. The figure is the undershoot over the greatest
    rise. What the law and the outputs see is [clipped](results.md#temperature-and-states), so each
    case also gives the undershoot of the polynomials before that.
    """
    for kind in ("quad", "triangle", "graded"):
        for degree in (1, 2, 3):
            yield from capillary(kind, degree)


TABLES = nusselt_numbers, entrances, conjugate_walls, couette_flows, heated_pipes, capillaries
