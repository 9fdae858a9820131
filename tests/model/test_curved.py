"""The warnings before a solve allow for how closely curved faces follow the true surfaces."""

from dataclasses import replace

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.model.fingerprint import fingerprint
from tests.model.round_meshes import radii, ring, shell
from tests.model.test_jumps import in_cells

NEWTONIAN = rf.laws["newtonian"]


def layers(radius):
    return [
        f"Piecewise((100, x^2 + y^2 + z^2 < {radius}^2), (1, True))",
        lambda points: np.where(radii(points) < radius, 100.0, 1.0),
    ]


@pytest.mark.parametrize("mesh", [ring(2), ring(3), ring(2, 40), shell(2), shell(3)])
@pytest.mark.parametrize("form", [0, 1])
def test_only_a_jump_off_the_curved_faces_is_reported(mesh, form):
    for radius in (1, 1.5, 2):
        assert not in_cells(mesh, NEWTONIAN(mu=layers(radius)[form])), radius
    (jump,) = in_cells(mesh, NEWTONIAN(mu=layers(1.65)[form]))
    assert radii(jump.point) == pytest.approx(1.65)


def test_a_jump_that_only_a_bulge_reaches_is_reported():
    mesh = ring()
    assert mesh.points[:, 1].max() < 1.92
    assert in_cells(mesh, NEWTONIAN(mu="Piecewise((100, y > 1.95), (1, True))"))


@pytest.mark.parametrize(("velocity", "count"), [([0, 1], 0), ([1, 0], 1)])
def test_a_velocity_is_judged_against_the_true_normal_of_a_slip_wall(velocity, count):
    sides = {"start": rf.Velocity(velocity), "inner": rf.Slip(0), "outer": rf.Slip(0)}
    mesh = ring(count=2, turn=np.pi / 2)
    problem = rf.Problem(mesh, NEWTONIAN(mu=1), sides | {"default": rf.Traction(0)})
    assert len(problem._model.warnings()) == count


def test_ranks_tell_meshes_apart_by_their_bends():
    def curves(mesh):
        problem = rf.Problem(mesh, NEWTONIAN(mu=1), {"default": rf.Velocity(0)})
        return fingerprint(problem._model)["the mesh's curves"][-1]

    mesh = ring()
    assert not np.allclose(curves(mesh), curves(replace(mesh, cell_bends=mesh.cell_bends / 2)))


@pytest.mark.parametrize(("factor", "count"), [("1", 0), ("Heaviside(x - 0.1)", 1)])
def test_a_turning_wall_is_cut_only_if_its_velocity_jumps_inside_a_face(factor, count):
    barrel = rf.Slip(1, wall_velocity=[f"-y*{factor}", f"x*{factor}"])
    problem = rf.Problem(ring(), NEWTONIAN(mu=1), {"outer": barrel, "inner": rf.Velocity(0)})
    assert not problem._model.warnings()
    assert len(problem._model.mesh.boundaries["outer"]) == 8 + 2 * count
