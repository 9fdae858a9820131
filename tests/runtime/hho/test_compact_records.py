"""Records without the redundant face residuals, against whole ones."""

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.hho import basis as polynomials

THINNING = rf.laws["p-stokes"](mu=2, r=1.5, delta=0.1)


def solve(mesh, degree, **options):
    sides = {"top": rf.Velocity([1, 0, 0][: mesh.dimension]), "default": rf.Velocity(0)}
    force = ["y", "x^2", 0][: mesh.dimension]
    return rf.Problem(mesh, THINNING, sides, degree, force=force, **options).solve()


@pytest.mark.parametrize(
    ("degree", "make"),
    [
        (1, lambda: rf.box("triangle", (4, 4), distort=0.05)),
        (2, lambda: rf.box("voronoi", (4, 4))),
        (5, lambda: rf.box("quad", (3, 3), distort=0.05)),
        (2, lambda: rf.box("voronoi", (4, 4), [(0, 100), (0, 1)])),
        (1, lambda: rf.box("triangle", (4, 4), axisymmetric=True)),
        (2, lambda: rf.box("voronoi", (4, 4), axisymmetric=True)),
        (2, lambda: rf.box("tet", (2, 2, 2))),
        (1, lambda: rf.box("voronoi", (2, 2, 2))),
    ],
)
def test_they_give_the_same_flow_in_less_memory(monkeypatch, degree, make):
    whole = solve(make(), degree)
    monkeypatch.setattr(polynomials, "_CACHED_BYTES", 0)
    compact = solve(make(), degree)
    assert compact._basis._shapes.size < whole._basis._shapes.size
    assert len(compact.history) == len(whole.history)
    for name in ("velocity", "pressure", "wall_forces"):
        own, other = (getattr(solution._fields, name) for solution in (compact, whole))
        np.testing.assert_allclose(own, other, rtol=0, atol=1e-10 * abs(other).max())


def test_the_face_stabilisation_keeps_every_residual(monkeypatch):
    mesh = rf.box("voronoi", (4, 4))
    whole = solve(mesh, 1, stabilization="face")
    monkeypatch.setattr(polynomials, "_CACHED_BYTES", 0)
    compact = solve(mesh, 1, stabilization="face")
    np.testing.assert_array_equal(compact._fields.velocity, whole._fields.velocity)
