"""Viscoelastic flows: the way up in Weissenberg number, inlets, open ends, and the start."""

import numpy as np
import pytest

import rheoforge as rf

WALLS = {"top": rf.Velocity(0), "bottom": rf.Slip(0)}
PERIODIC = WALLS | {"left": rf.Periodic("right")}


def oldroyd_b(solvent, time):
    return rf.laws["oldroyd-b"](eta_s=solvent, eta_p=1 - solvent, lam=time)


@pytest.mark.parametrize(
    "solvent, inlet", [(0, rf.FlowRate(1 / 3)), (0.1, rf.Velocity(["(1 - y^2)/2", 0]))]
)
def test_developed_flow_enters_and_leaves_undisturbed_at_a_high_weissenberg_number(solvent, inlet):
    sides = WALLS | {"left": inlet, "right": rf.Pressure(0)}
    solution = rf.Problem(rf.box("quad", [3, 8]), oldroyd_b(solvent, 4), sides).solve()
    points = [[x, 0.6] for x in (0, 0.5, 1)]
    assert solution.velocity(points) == pytest.approx(np.tile([0.32, 0], (3, 1)), abs=2e-5)
    assert solution.stress(points)[:, 0, 0] == pytest.approx(8 * (1 - solvent) * 0.36, rel=1e-3)
    assert solution.summary()["boundaries"]["left"]["pressure"] == pytest.approx(1, rel=1e-4)


def test_a_flow_driven_by_a_force_needs_no_solvent():
    problem = rf.Problem(rf.box("quad", [1, 8]), oldroyd_b(0, 3), PERIODIC, force=[1, 0])
    assert problem.solve().velocity([0.5, 0])[0] == pytest.approx(0.5, rel=1e-5)


def test_where_no_steady_flow_exists_the_last_that_does_is_kept():
    # Without an inflow of stress, planar extension has a steady state only for lam * rate < 1/2.
    law = rf.Law(stress="2*D + 1e-9*(C - eye(3))", conformation={"C": "(eye(3) - C)/2"})
    mesh = rf.box("quad", [2, 2], [[-1, 1], [-1, 1]])
    sides = {"default": rf.Velocity(["x", "-y"], state={"C": "rest"})}
    with pytest.raises(rf.NotConverged, match="% of the relaxation times") as stop:
        rf.Problem(mesh, law, sides, 1, max_iterations=12).solve()
    assert np.linalg.eigvalsh(stop.value.solution.conformation("C", [0.3, 0.1])).min() > 0


def test_a_creeping_start_has_the_solvent_s_viscosity_alone():
    # The speed then relaxes at the rate 1 / (lam * solvent).
    time = rf.Time(0.5, step=0.025, write_every=0.5)
    problem = rf.Problem(
        rf.box("quad", [1, 4]), oldroyd_b(0.5, 1), PERIODIC, force=[2, 0], time=time
    )
    speeds = [solution.velocity([0.5, 0])[0] for solution in problem.series()]
    assert speeds[0] == pytest.approx(2, rel=1e-7)
    assert speeds[1] == pytest.approx(1 + np.exp(-1), rel=2e-3)


@pytest.mark.parametrize("velocity", [[1, 0.3], ["-y", "x"]])
def test_a_rigid_motion_bears_no_stress(velocity):
    sides = {"default": rf.Velocity(velocity)}
    solution = rf.Problem(rf.box("quad", [2, 2]), oldroyd_b(0.5, 1), sides).solve()
    assert abs(solution.stress([0.3, 0.4])).max() < 1e-10


@pytest.mark.slow
def test_the_stress_relaxes_after_the_wall_has_stopped():
    sides = {"left": rf.Periodic("right"), "default": rf.Velocity(["y*Max(0, 1 - 2*t)^2", 0])}
    time = rf.Time(1.5, write_every=0.5)
    problem = rf.Problem(rf.box("quad", [1, 2]), oldroyd_b(0.5, 1), sides, 1, time=time)
    *_, first, last = (solution.stress([0.5, 0.5])[0, 1] for solution in problem.series())
    assert last == pytest.approx(first * np.exp(-0.5), rel=5e-3)
