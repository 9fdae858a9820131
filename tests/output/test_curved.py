"""Probes, files and pictures of flows between cylinders and between spheres, on coarse meshes."""

import csv

import meshio
import numpy as np
import pytest

import rheoforge as rf
from rheoforge.output.raster import Plane, rasterise
from rheoforge.output.tables import write_wall_stress
from rheoforge.output.vtu import write_wall_vtu
from rheoforge.results.shares import volume_share
from rheoforge.solution import results_of
from tests.model.round_meshes import directions, radii, ring, shell

NEWTONIAN = rf.laws["newtonian"]
TURNING = {"inner": rf.Velocity(["-y", "x"]), "outer": rf.Velocity(0)}


@pytest.fixture(scope="module")
def couette():
    """The speed is (4 / r - r) / 3."""
    return rf.Problem(ring(3, 16), NEWTONIAN(mu=1), TURNING).solve()


@pytest.fixture(scope="module")
def spinning():
    """A part of a spherical shell that turns as a rigid body."""
    return rf.Problem(
        shell(3, 3), NEWTONIAN(mu=1), {"default": rf.Velocity(["-y", "x", 0])}
    ).solve()


def test_values_hold_up_to_the_true_walls_and_after_saving(couette, tmp_path):
    couette.save(tmp_path / "flow.npz")
    r = np.array([1, 1.3, 1.99, 2])[:, None]
    points = r[..., None] * directions(2, 50)
    for flow in (couette, rf.load(tmp_path / "flow.npz")):
        assert abs(radii(flow.velocity(points)) - (4 / r - r) / 3).max() < 5e-3
        psi = (4 * np.log(2 / r) + r**2 / 2 - 2) / 3
        assert abs(flow.stream_function(points) - psi).max() < 1e-3
    with pytest.raises(rf.InputError, match="outside the mesh"):
        couette.velocity(0.99 * directions(2, 1))


def test_the_vtu_file_has_the_flow_on_the_curves(couette, tmp_path):
    couette.write(tmp_path / "flow.vtu")
    grid = meshio.read(tmp_path / "flow.vtu")
    r = radii(grid.points)
    assert len(np.unique(grid.points[abs(r - 2) < 1e-9].round(6) + 0.0, axis=0)) == 3 * 16
    assert abs(radii(grid.point_data["velocity"]) - (4 / r - r) / 3).max() < 5e-3


def test_a_viscosity_that_jumps_on_a_curved_face_keeps_each_cell_its_own(tmp_path):
    fluid = NEWTONIAN(mu="Piecewise((100, x^2 + y^2 < 1.5^2), (1, True))")
    flow = rf.Problem(ring(), fluid, TURNING).solve()
    assert not flow.warnings
    flow.write(tmp_path / "flow.vtu")
    grid = meshio.read(tmp_path / "flow.vtu")
    expected = np.where(grid.cell_data["cell"][0] % 3 < 2, 100, 1)
    np.testing.assert_allclose(grid.point_data["viscosity"][grid.cells[0].data].T, [expected] * 3)


@pytest.mark.parametrize("name", ["couette", "spinning"])
def test_wall_files_lie_on_the_walls(name, request, tmp_path):
    results = results_of(request.getfixturevalue(name))
    write_wall_stress(results, tmp_path / "walls.csv")
    with open(tmp_path / "walls.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["side"] == "outer"]
    places = np.array([[float(row.get(axis, 0)) for axis in "xyz"] for row in rows])
    np.testing.assert_allclose(radii(places), 2, rtol=5e-3 if name == "spinning" else 1e-4)
    write_wall_vtu(results, tmp_path / "walls.vtu")
    grid = meshio.read(tmp_path / "walls.vtu")
    is_outer = np.isin(grid.cell_data["face"][0], results.mesh.boundaries["outer"])
    corners = grid.points[grid.cells[0].data[is_outer]]
    edges = corners[:, 1:] - corners[:, :1]
    normals = np.cross(edges[:, 0], edges[:, 1] / 2 if name == "spinning" else [0, 0, 1])
    assert (np.sum(normals * corners[:, 0], axis=1) > 0).all()
    area = 4 * np.pi if name == "couette" else 16 * np.pi / 6
    assert radii(normals).sum() == pytest.approx(area, rel=1e-2)


@pytest.mark.parametrize(("name", "plane"), [("couette", None), ("spinning", Plane(1, 0.1))])
def test_a_picture_is_cut_off_at_the_curves(name, plane, request):
    raster = rasterise(results_of(request.getfixturevalue(name)), plane)
    x, up, off = raster.across, raster.up[:, None], 0.1 if plane else 0.0
    r, is_drawn = np.sqrt(x**2 + up**2 + off**2), np.isfinite(raster.fields["pressure"])
    assert abs(r[is_drawn] - 1.5).max() < 0.507
    assert is_drawn[(abs(r - 1.5) < 0.493) & ((up > abs(x) + 0.01) | (plane is None))].all()
    middles = raster.outline.mean(axis=1)
    middles = middles[middles[:, 1] > abs(middles[:, 0]) + 0.01]
    assert abs(abs(np.hypot(radii(middles), off) - 1.5) - 0.5).max() < 7e-3


def test_a_share_of_the_volume_counts_the_bulges(couette):
    cells = np.arange(couette.mesh.n_cells)
    share = volume_share(results_of(couette), cells, lambda at: radii(at.points) - 1.9)
    assert share == pytest.approx((4 - 1.9**2) / 3, rel=2e-3)


def test_a_uniform_flow_between_spheres_has_stokes_stream_function():
    mesh = ring(3, 8, np.pi, axisymmetric=True)
    sides = dict.fromkeys(("inner", "outer"), rf.Velocity([1, 0]))
    flow = rf.Problem(mesh, NEWTONIAN(mu=1), sides).solve()
    points = 2 * directions(2, 50)
    points[:, 1] = abs(points[:, 1])
    assert not flow.warnings
    np.testing.assert_allclose(flow.stream_function(points), points[:, 1] ** 2 / 2, atol=1e-4)


def test_a_function_is_kept_up_to_its_extreme_in_a_bulge():
    flow = rf.Problem(ring(), NEWTONIAN(mu=lambda at: 3 + at[:, 1]), TURNING).solve()
    assert flow.mesh.points[:, 1].max() < 1.92
    assert flow.viscosity([0, 1.97]) == pytest.approx(4.97)
