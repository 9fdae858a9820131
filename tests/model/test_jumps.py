"""The search finds the data that jump inside a cell or a face, and no other data."""

import re

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.formula.evaluation import parse
from rheoforge.formula.quantity import coordinates
from rheoforge.model.data import side_data, zone_data
from rheoforge.model.jumps import first_jumps
from rheoforge.model.sides import Sides
from rheoforge.model.switches import Switches
from rheoforge.model.zones import Zones

NEWTONIAN = rf.laws["newtonian"]
SQUARE, CUBE = rf.box("quad", [10, 10]), rf.box("hex", [4, 4, 4])


def step(condition):
    return f"Piecewise((2, {condition}), (1, True))"


def in_cells(mesh, fluid, force=None):
    return list(first_jumps(mesh, zone_data(Zones(mesh, fluid, {}, force))))


def on_left(mesh, condition):
    fluid, conditions = NEWTONIAN(mu=1, w=1e-6), {"left": condition, "default": rf.Traction(0)}
    zones = Zones(mesh, fluid, {})
    sides = Sides(zones, fluid, conditions).sides
    return list(first_jumps(mesh, side_data(zones, fluid, sides, conditions)))


def test_a_run_names_the_key_the_place_and_the_remedy():
    def raised(points):
        return 1.0 + (points[:, 1] > 0.43)

    sides = {"left": rf.Pressure(raised), "default": rf.Traction(0), "top": rf.Velocity(0)}
    model = rf.Problem(SQUARE, NEWTONIAN(mu=raised), sides)._model
    in_cell, in_face = model.warnings()
    assert re.match(
        r"fluid: the parameter 'mu' jumps inside a cell, at \(.*, 0.43\).*where", in_cell
    )
    assert re.match(r"boundary.left.pressure: .* inside a face, at \(0, 0.43\).*formula", in_face)
    assert model.mesh is SQUARE
    assert (
        model.uncut.tolist()
        == np.flatnonzero(abs(SQUARE.cell_centres[:, 1] - 0.45) < 0.01).tolist()
    )


@pytest.mark.parametrize(
    "mesh", [SQUARE, CUBE, rf.box("voronoi", [6, 6])], ids=["2D", "3D", "poly"]
)
@pytest.mark.parametrize(
    "mu",
    [
        step("Abs(y - 0.4321) < 1e-8"),
        step("(x + 2*y - 1.2345)^2 < 1e-12"),
        step("(x - 0.4321)^2 + (y - 0.6789)^2 < 1e-10"),
        step("(Abs(x - 0.4321) < 1e-5) & (Abs(y - 0.6789) < 1e-5)"),
        step("exp(-((y - 0.4321)/1e-5)^2) > 0.5"),
        step("sin(7*x) > 0.99999999"),
        step("x > y"),
        "1 + Heaviside(y - 0.4321) - Heaviside(y - 0.43211)",
        "2 + sign(y - 0.43)",
        "2 + (y - 0.43)/Abs(y - 0.43)",
        "1 + floor(3*x)",
        "1 + Mod(x, 0.37)",
        "5 + atan2(y - 0.43, x - 2)",
        "exp(5*y) + 1e-3*Heaviside(y - 0.43)",
        "Piecewise((1, y < 0.43), (y + 0.57, True)) + "
        + step("(x - 0.33)^2 + (y - 0.44)^2 < 1e-9"),
        lambda q: np.where(np.hypot(q[:, 0] - 0.5, q[:, 1] - 0.6) < 0.1, 1e-8, 1.0),
        lambda q: 1.0 + (abs(q[:, 1] - 0.4321) < 0.005),
        lambda q: np.exp(q[:, 0]) + 0.1 * (q[:, 1] > 0.43),
    ],
)
def test_a_jump_inside_a_cell_is_found(mesh, mu):
    (jump,) = in_cells(mesh, NEWTONIAN(mu="3*a", a=mu))
    assert jump.subject == "fluid: the parameter 'mu'"


@pytest.mark.parametrize("mesh", [SQUARE, CUBE], ids=["2D", "3D"])
@pytest.mark.parametrize(
    "mu",
    [
        step("y < 0.5"),
        step("y < 0.5 + 1e-12"),
        step("(y < 0.5) & (x + y < 1.77)"),
        step("y > 3"),
        "1 + floor(2*x)",
        "Piecewise((1, y < 0.43), (y + 0.57, True))",
        "1 + (y - 0.43)*Heaviside(y - 0.43)",
        "1 + Piecewise((sqrt(0.43 - y), y < 0.43), (0, True))",
        "1 + Abs(Mod(x, 0.37) - 0.185)",
        "2 + cos(atan2(y - 0.43, x - 2))",
        "2 + tanh(1e4*(y - 0.43))",
        lambda q: 2 + np.tanh(1e4 * (q[:, 1] - 0.43)),
        lambda q: 1 + abs(q[:, 1] - 0.43),
        lambda q: 1.0 + (q[:, 1] > 0.5),
        lambda q: np.exp(q[:, 1].astype(np.float32)),
    ],
)
def test_continuous_data_and_jumps_at_faces_pass(mesh, mu):
    assert not in_cells(mesh, NEWTONIAN(mu=mu))


def test_slanted_faces_far_from_the_origin_may_carry_a_jump():
    points = SQUARE.points @ [[1, 0.3], [0, 1]] + 1000
    mesh = rf.Mesh.from_arrays(points, SQUARE.cell_corners[:, [0, 1, 3, 2]])
    assert not in_cells(mesh, NEWTONIAN(mu=step("y - 0.3*x < 700.4")))
    ((x, y),) = (jump.point for jump in in_cells(mesh, NEWTONIAN(mu=step("y - 0.3*x < 700.43"))))
    assert y - 0.3 * x == pytest.approx(700.43, abs=1e-8)


def test_a_layered_force_is_found_about_an_axis():
    mesh = rf.box("triangle", [8, 8], [[0, 2890e3], [0, 2890e3]], axisymmetric=True)
    force = [0, "-10*(3300 + 200*Heaviside(H - y - 410e3))"]
    (jump,) = in_cells(mesh, NEWTONIAN(mu=1e21, H=2890e3), force)
    assert jump.subject == "fluid.force: the force"
    assert jump.point[1] == pytest.approx(2480e3)
    assert in_cells(mesh, NEWTONIAN(mu=1), lambda q: [0, 1.0 * (q[:, 1] > 2480e3)])


def test_a_law_may_switch_on_position_or_on_the_rate():
    by_place = rf.Law(viscosity="Piecewise((gdot^-0.5, T > 0.43), (1, True))")
    assert in_cells(SQUARE, by_place(T="y"))
    assert in_cells(SQUARE, by_place(T=lambda q: q[:, 1]))
    assert in_cells(SQUARE, rf.Law(stress=f"2*{step('y < 0.43')}*D")())
    assert not in_cells(
        SQUARE, rf.Law(viscosity="Piecewise((1, gdot < T), (T/gdot, True))")(T="1+y")
    )


def test_a_switch_on_a_mesh_field_is_found():
    cells, y = SQUARE.cell_corners[:, [0, 1, 3, 2]], SQUARE.points[:, 1]
    fields = {"point_fields": {"T": y}, "cell_fields": {"C": SQUARE.cell_centres[:, 1]}}
    mesh = rf.Mesh.from_arrays(SQUARE.points, cells, **fields)
    assert in_cells(mesh, NEWTONIAN(mu=step("a < 0.43"), a=rf.Field("T")))
    assert not in_cells(mesh, NEWTONIAN(mu=step("a < 0.43"), a=rf.Field("C")))


@pytest.mark.parametrize("mesh", [SQUARE, CUBE], ids=["2D", "3D"])
@pytest.mark.parametrize(("condition", "count"), [("Abs(y - 0.4321) < w", 1), ("y < 0.5", 0)])
def test_every_kind_of_boundary_value_is_searched(mesh, condition, count):
    value = step(condition)
    vector = [value, 0, 0][: mesh.dimension]
    slips = rf.Slip(value), rf.Slip(f"{value}*speed^-0.5")
    for given in (rf.Velocity(vector), rf.Traction(vector), rf.Pressure(value), *slips):
        assert len(on_left(mesh, given)) == count


@pytest.mark.parametrize(
    "function",
    [
        "x*y-x",
        "x/y",
        "x^3",
        "y^-2",
        "Abs(x)^y",
        "cos(5*x)+sin(3*y)",
        "tan(x)",
        "Mod(x,0.7)",
        "atan2(y,x)",
        "cosh(x)-1",
        "log(Abs(x),3)",
        "Min(x,y)+Max(x,-y)",
        "erfc(x)*exp(y)",
        "sinc(4*x)",
        "ceiling(x)*y",
    ],
)
def test_no_box_that_holds_a_switch_is_passed_over(function):
    formula, random = parse(step(f"{function} > 0.3")), np.random.default_rng(0)
    low, size = random.uniform(-2, 2, (2000, 2)), random.uniform(0, 0.5, (2000, 2))
    inside = low + size * random.uniform(size=(40, 1, 2))
    values = np.array([formula.evaluate(coordinates(points)) for points in inside])
    varies = np.ptp(values, axis=0) > 0
    assert varies.any()
    assert Switches([formula], {}).crossing(low, low + size)[varies].all()
