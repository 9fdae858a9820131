"""A force that is a gradient drives no flow, and other forces lose no accuracy."""

import numpy as np
import pytest

import rheoforge as rf
from benchmarks.validation.meshes import ring, second_order, shell, straight
from rheoforge.runtime.flow.potential import BodyForce

WATER = rf.laws["newtonian"](mu=1)
SLIP = {"default": rf.Slip(0)}
POINTS = np.random.default_rng(0).uniform(0, 1, (500, 2))


def solve(mesh, force, boundaries=SLIP, degree=None, fluid=WATER, **options):
    degree = degree or 4 - mesh.dimension
    return rf.Problem(mesh, fluid, boundaries, degree, force=force, **options).solve()


def speed(*arguments, **options):
    return solve(*arguments, **options).summary()["rms_speed"]


@pytest.fixture
def uncorrected(monkeypatch):
    """Calls a function with the paper's load in force."""

    def call(function, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(BodyForce, "_correct", lambda *_: 0.0)
            return function(*arguments, **options)

    return call


@pytest.mark.parametrize(("kind", "degree"), [("triangle", 1), ("triangle", 2), ("voronoi", 2)])
def test_a_mantle_whose_density_grows_with_depth_rests(uncorrected, kind, degree):
    depth = 2890e3
    mesh = rf.box(kind, [24, 24], [[0, depth], [0, depth]], distort=0.02)
    mantle = rf.laws["newtonian"](mu=1e21, H=depth)
    arguments = mesh, [0, "-33000*exp(0.5*(H - y)/H)"], SLIP, degree, mantle
    assert speed(*arguments) < 1e-4 * uncorrected(speed, *arguments)


MESHES = {
    "polygons": lambda: rf.box("voronoi", [4, 4]),
    "thin": lambda: rf.box("triangle", [4, 4], [[0, 1], [0, 1e-3]], distort=0.05),
    "axis": lambda: rf.box("hexagon", [4, 4], axisymmetric=True),
    "polyhedra": lambda: rf.box("voronoi", [2, 2, 2]),
    "warped": lambda: rf.box("hex", [3, 3, 3], distort=0.05),
    "facets": lambda: straight(ring(16, 2, 0.4)),
    "faceted sphere": lambda: straight(shell(2, 1)),
    "curved": lambda: second_order(ring(24, 2, 0.4)),
}


@pytest.mark.parametrize("name", MESHES)
def test_a_potential_of_two_degrees_more_than_the_pressure_is_balanced_exactly(uncorrected, name):
    mesh = MESHES[name]()
    slope, power = np.arange(1, mesh.dimension + 1), 6 - mesh.dimension

    def force(points):
        return power * (points @ slope)[:, None] ** (power - 1) * slope

    assert speed(mesh, force) < 1e-7 * uncorrected(speed, mesh, force)


@pytest.mark.parametrize("build", [straight, second_order])
def test_a_round_mantle_rests_under_radial_gravity(uncorrected, build):
    mesh, radius = build(ring(48, 6, 0.3)), "sqrt(x^2 + y^2)"
    force = [f"-exp(-{radius}/2)*{axis}/{radius}" for axis in "xy"]
    assert speed(mesh, force) < 5e-3 * uncorrected(speed, mesh, force)


@pytest.mark.parametrize("degree", [1, 2])
def test_curved_slip_walls_bear_a_uniform_weight(degree):
    assert speed(second_order(ring(16, 2, 0.4)), [1e4, 2e4], degree=degree) < 1e-8


def test_the_walls_bear_the_true_pressure():
    """The pressure is 1 - y^4, which the degree does not hold."""
    ends = {"top": rf.Pressure(0), "default": rf.Velocity(0)}
    sides = solve(rf.box("voronoi", [3, 3]), [0, "-4*y^3"], ends).summary()["boundaries"]
    np.testing.assert_allclose(sides["bottom"]["force"], [0, -1], atol=1e-10)
    np.testing.assert_allclose(sides["right"]["force"], [0.8, 0], atol=1e-10)


def test_each_region_has_its_own_potential():
    box = rf.box("triangle", [4, 4])
    regions = {"deep": np.flatnonzero(box.cell_centres[:, 1] < 0.5)}
    cells, fields = box.cell_simplices, {"height": box.points[:, 1]}
    mesh = rf.Mesh.from_arrays(box.points, cells, regions=regions, point_fields=fields)
    fluid = rf.laws["newtonian"](mu=1, h=rf.Field("height"))
    deep = {"deep": rf.Region(force=[0, "-3 - h^3"])}
    assert speed(mesh, [0, "-y^2"], fluid=fluid, regions=deep) < 1e-14


def test_a_small_anomaly_drives_its_own_flow_in_a_heavy_fluid():
    """The stream function is sin(pi x) sin(pi y) / pi."""
    force = [0, "-1e5*exp(-y) - 4*pi^2*cos(pi*x)*sin(pi*y)"]
    found = solve(rf.box("voronoi", [12, 12]), force).velocity(POINTS)
    (sx, sy), (cx, cy) = np.sin(np.pi * POINTS.T), np.cos(np.pi * POINTS.T)
    np.testing.assert_allclose(found, np.column_stack([sx * cy, -cx * sy]), atol=2e-4)


@pytest.mark.parametrize(
    ("force", "options"),
    [
        ([0, "x^2"], {}),
        ([0, "Heaviside(y - 0.4)"], {}),
        ([0, "exp(y)"], {"stabilization": "face"}),
    ],
    ids=["no gradient", "jump", "face"],
)
def test_the_papers_load_is_kept_where_a_potential_does_not_serve(uncorrected, force, options):
    def velocity():
        return solve(rf.box("triangle", [4, 4]), force, **options).velocity(POINTS)

    expected = uncorrected(velocity)
    np.testing.assert_allclose(velocity(), expected, rtol=0, atol=1e-9 * abs(expected).max())
