"""Flows with closed forms, which degree 2 reproduces on any mesh."""

import pytest

import rheoforge as rf

WATER = rf.laws["newtonian"](mu=1)


@pytest.fixture(scope="session")
def channel():
    """u = 4 y (1 - y) and p = 8 (2 - x), on hexagons and the quadrilaterals that end their rows."""
    sides = {"left": rf.Pressure(16), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    return rf.Problem(rf.box("hexagon", [4, 4], [[0, 2], [0, 1]]), WATER, sides).solve()


@pytest.fixture(scope="session")
def slab():
    """The same flow in 3D, between walls at y = 0 and 1."""
    sides = {"left": rf.Pressure(16), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    sides |= {"top": rf.Slip(0), "bottom": rf.Slip(0)}
    return rf.Problem(rf.box("hex", [2, 2, 2], [[0, 2], [0, 1], [0, 1]]), WATER, sides).solve()


@pytest.fixture(scope="session")
def frame():
    """A square of side 3 with a hole of side 1 in the middle, whose boundary is named `hole`."""
    points = [(x, y) for y in range(4) for x in range(4)]
    cells = [[i, i + 1, i + 5, i + 4] for i in (0, 1, 2, 4, 6, 8, 9, 10)]
    return rf.Mesh.from_arrays(points, cells, {"hole": [[5, 6], [6, 10], [10, 9], [9, 5]]})
