import numpy as np
import pytest

import rheoforge as rf
from rheoforge.results.stream import _potential

WATER = rf.laws["newtonian"](mu=1)
POINTS = np.random.default_rng(0).random((50, 2))


def driven(mesh, velocity):
    return rf.Problem(mesh, WATER, {"default": rf.Velocity(velocity)}).solve()


@pytest.mark.parametrize("kind", ["quad", "triangle", "voronoi"])
def test_a_plane_flow(kind):
    solution = driven(rf.box(kind, [4, 3], distort=0.05), ["x^2", "-2*x*y"])
    x, y = POINTS.T
    np.testing.assert_allclose(solution.stream_function(POINTS), x**2 * y, atol=1e-8)
    assert solution.stream_function([1, 1]) == pytest.approx(1)


def test_an_axisymmetric_flow_has_stokes_stream_function():
    solution = driven(rf.box("quad", [3, 3], axisymmetric=True), ["2*x + 1 - y^2", "-y"])
    x, y = POINTS.T
    expected = x * y**2 + y**2 / 2 - y**4 / 4
    np.testing.assert_allclose(solution.stream_function(POINTS), expected, atol=1e-8)


def test_a_hole_is_allowed_unless_it_is_a_source(frame):
    assert driven(frame, [1, 0]).stream_function([2.5, 2.5]) == pytest.approx(2.5)
    source = rf.Problem(frame, WATER, {"hole": rf.FlowRate(1), "default": rf.Pressure(0)}).solve()
    with pytest.raises(rf.InputError, match="through a hole"):
        source.stream_function([0.5, 0.5])


def test_points_outside_and_flows_in_3d_are_refused(channel, slab):
    with pytest.raises(rf.InputError, match=r"\(3, 0.5\) lies outside"):
        channel.stream_function([[1, 0.5], [3, 0.5]])
    with pytest.raises(rf.InputError, match="only a plane"):
        slab.stream_function([[1, 0.5, 0.5]])


@pytest.mark.parametrize("seed", range(5))
def test_differences_on_any_graph_give_back_their_potential(seed):
    random = np.random.default_rng(seed)
    heights, (tails, heads) = random.random(300), random.integers(300, size=(2, 280))
    found = _potential(300, tails, heads, heights[heads] - heights[tails])
    np.testing.assert_allclose(found[heads] - found[tails], heights[heads] - heights[tails], 1e-9)
    assert found[0] == 0
