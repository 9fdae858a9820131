"""Manufactured flows with a temperature and a state converge at the orders of the theory."""

import json

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

import rheoforge as rf
from benchmarks.coupled.orders import orders, shortfalls
from rheoforge import cli
from rheoforge.problem import model_of

slow = pytest.mark.slow
EXACT = {"default": rf.Velocity("exact", temperature="exact")}


@pytest.mark.parametrize("diffuses", [True, False])
@pytest.mark.parametrize(
    ("mesh", "degree", "counts"),
    [
        ("hexagon", 1, (6, 12)),
        ("curved-axis", 1, (6, 12)),
        pytest.param("curved", 2, (4, 8), marks=slow),
        pytest.param("hex", 1, (4, 8), marks=slow),
    ],
)
def test_the_orders_are_those_of_the_theory(mesh, degree, counts, diffuses):
    assert shortfalls(orders(mesh, degree, diffuses, counts), degree, diffuses) == {}


def test_the_source_is_the_one_that_sympy_derives():
    """About an axis and in time, with a free pressure level, and coefficients that name all."""
    x, y, t = sp.symbols("x y t")
    u, v, pressure = (1 + t) * sp.exp(x) * (2 - y**2), -(1 + t) * sp.exp(x) * (y - y**3 / 4), x
    T, m = 2 + sp.sin(x + t) * y**2, sp.exp(-x * y**2 - t)
    shear = (u.diff(y) + v.diff(x)) / 2
    gdot = sp.sqrt(2 * (u.diff(x) ** 2 + v.diff(y) ** 2 + (v / y) ** 2 + 2 * shear**2))
    eta, p = m / T / sp.sqrt(gdot), pressure - sp.Rational(1, 2)
    conductivity = (1 + x) * T + eta * gdot + eta + gdot * m + p * u + shear**2
    diffusion = (conductivity * T.diff(x)).diff(x) + (y * conductivity * T.diff(y)).diff(y) / y
    change = T.diff(t) + u * T.diff(x) + v * T.diff(y)
    wanted = T * change - diffusion - p * m - eta * gdot**2

    named = "k + tau + viscosity + gdot*m + p*velocity_x + D[0,1]^2"
    problem = rf.Problem(
        rf.box("quad", [2, 2], axisymmetric=True),
        rf.Law(viscosity="m/T/sqrt(gdot)", state={"m": 0})(k="(1 + x)*T"),
        EXACT,
        heat=rf.Heat(conductivity=named, capacity="T", source="p*m"),
        exact=rf.Exact([u, v], pressure, T, {"m": m}),
        time=rf.Time(1),
    )
    (scalar,) = model_of(problem).at(0.3).coupling().heat.scalars
    points = problem.mesh.cell_centres
    found = scalar.manufactured(points, np.arange(4))
    assert_allclose(found, sp.lambdify((x, y, t), wanted, cse=True)(*points.T, 0.3), rtol=1e-11)


def test_a_kinked_temperature_across_a_solid_is_found_exactly_from_its_fluxes():
    sides = {
        "top": rf.Thermal(heat_flux="exact"),
        "left": rf.Velocity("exact", temperature="exact"),
        "default": rf.Velocity("exact", heat_flux="exact"),
    }
    wall = {"where": "y > 0.5", "solid": True, "conductivity": 4}
    temperature = "x + Piecewise((4*(y - 0.5), y < 0.5), (y - 0.5, True))"
    problem = rf.Problem(
        rf.box("quad", [2, 4]),
        rf.laws["newtonian"](mu=3),
        sides,
        heat=rf.Heat(conductivity=1, capacity=5, regions={"wall": wall}),
        exact=rf.Exact(["y*(0.5 - y)", 0], "x", temperature),
        degree=2,
    )
    errors = problem.solve().summary()["errors"]
    assert errors["temperature_l2"] < 1e-10 and errors["temperature_h1"] < 1e-8


def test_the_errors_are_those_of_a_known_miss():
    """A side's value that is too high by 2 x leaves that much in the unit square."""
    sides = {"default": rf.Velocity(0, temperature="y + 2*x")}
    heat, exact = rf.Heat(conductivity=1, capacity=1), rf.Exact([0, 0], 0, "y")
    fluid = rf.laws["newtonian"](mu=1)
    problem = rf.Problem(rf.box("quad", [2, 2]), fluid, sides, heat=heat, exact=exact)
    errors = problem.solve().summary()["errors"]
    assert (errors["temperature_l2"], errors["temperature_h1"]) == pytest.approx((2 / 3**0.5, 2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"force": [0, "x"]}, "fluid.force: the force follows from the exact solution"),
        ({"heat": {"conductivity": lambda at: at[:, 0], "capacity": 1}}, "give it as a formula"),
        ({"exact": rf.Exact([0, 0], 0)}, '"exact" needs an exact solution that gives it'),
        ({"boundaries": EXACT | {"top": rf.Slip(1, heat_flux="exact")}}, "wall's friction"),
    ],
)
def test_what_an_exact_solution_cannot_serve_is_refused(changes, message):
    given = {"heat": {"conductivity": 1, "capacity": 1}, "exact": rf.Exact([0, 0], 0, "x")}
    given["boundaries"] = EXACT
    with pytest.raises(rf.InputError, match=message):
        rf.Problem(rf.box("quad", [1, 1]), rf.laws["newtonian"](mu=1), **given | changes)


def test_converge_shows_the_orders_of_a_state_in_a_case_file(tmp_path, capsys):
    (tmp_path / "case.toml").write_text("""
        mesh = { kind = "quad", cells = [4, 4] }
        [fluid]
        law = "moore"
        parameters = { eta_inf = 1, eta0 = 2, a = 1, b = 1 }
        state.m.diffusivity = 1
        [boundary.default]
        velocity = "exact"
        state = { m = "exact" }
        [exact]
        velocity = ["y", 0]
        pressure = 0
        state.m = "sin(x + y)/2"
        [solver]
        degree = 1
        """)
    assert cli.main(["converge", str(tmp_path / "case.toml"), "--levels", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["orders"]["state_m_h1"][0] > 1.85
