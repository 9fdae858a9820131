from itertools import combinations

import meshio
import numpy as np
import pytest

import rheoforge as rf
from rheoforge.output.vtu import write_vtu
from rheoforge.results.continuous import continuous_fields
from rheoforge.solution import results_of

WATER = rf.laws["newtonian"](mu=1)


def joined(solution):
    return continuous_fields(results_of(solution), 3, 10**6)


def outer_sides(corners):
    """Return the sides that belong to one piece only."""
    own = list(combinations(range(corners.shape[1]), corners.shape[1] - 1))
    sides = np.sort(corners[:, own].reshape(-1, len(own[0])))
    sides, counts = np.unique(sides, axis=0, return_counts=True)
    return sides[counts == 1]


@pytest.mark.parametrize("flow", ["channel", "slab"])
def test_the_file_has_shared_points_and_the_exact_fields(flow, request, tmp_path):
    write_vtu(results_of(request.getfixturevalue(flow)), tmp_path / "flow.vtu", continuous=True)
    grid = meshio.read(tmp_path / "flow.vtu")
    (x, y, _), velocity, corners = grid.points.T, grid.point_data["velocity"], grid.cells[0].data
    assert len(np.unique(grid.points.round(9), axis=0)) == len(x)
    assert velocity == pytest.approx(np.outer(4 * y * (1 - y), [1, 0, 0]), abs=1e-9)
    assert grid.point_data["pressure"] == pytest.approx(8 * (2 - x), abs=1e-8)
    assert not velocity[abs(y - 0.5) > 0.5 - 1e-12].any()
    points = grid.points[:, : corners.shape[1] - 1]
    volumes = np.linalg.det(points[corners[:, 1:]] - points[corners[:, :1]])
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(4 if flow == "channel" else 12)


def test_a_cavity_has_the_walls_velocity_and_no_cracks_at_hanging_nodes():
    sides = {"top": rf.Velocity(["x*(1 - x)", 0]), "left": rf.Slip(0), "default": rf.Velocity(0)}
    grid = joined(rf.Problem(rf.box("quad", [3, 3]).refine([4, 8]), WATER, sides).solve())
    (x, y), (u, v) = grid.points.round(12).T, grid.fields["velocity"].T
    assert u[y == 1] == pytest.approx((x * (1 - x))[y == 1], abs=1e-11)
    assert abs(np.append(u[x == 0], v[y == 1])).max() < 1e-15 < 0.01 < v[x == 0].max()
    assert not grid.fields["velocity"][(x == 1) | (y == 0)].any()
    assert (
        abs(grid.points[outer_sides(grid.corners)].mean(axis=1) - 0.5).max(axis=1) > 0.499
    ).all()


def test_no_piece_leads_a_glancing_streamline_into_a_wall():
    mesh = rf.box("triangle", [4, 2]).moved(lambda p: p * [1, 0.1] * (1 - p[:, :1] * [0, 0.5]))
    sides = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    grid = joined(rf.Problem(mesh, WATER, sides).solve())
    corners = grid.corners[(grid.points[grid.corners, 1] < 1e-12).sum(axis=1) == 2]
    u, v = grid.fields["velocity"][corners].sum(axis=1).T
    assert u.min() > 1
    assert v.min() > -1e-12  # the true flow converges on the wall
