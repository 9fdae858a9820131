"""A start from an earlier solution saves linear solves, and never changes the answer."""

import pytest

import rheoforge as rf

CHANNEL = rf.box("quad", [4, 4], [[0, 2], [0, 1]])
ENDS = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": rf.Velocity(0)}
LID = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
PASTE = rf.laws["herschel-bulkley"](K=1, n=0.5, tau_y=3, m=1000)
HEIGHT = "mesh.bounds[1][1]"


def paste():
    return rf.Problem(CHANNEL, PASTE, ENDS)


def cavity():
    return rf.Problem(rf.box("quad", [4, 4]), rf.laws["newtonian"](mu=1), LID, density=400)


def glacier():
    ice = rf.Law(viscosity="0.5 * A^(-1/3) * (gdot/2)^(-2/3)")(A=1e-16)
    bed = rf.Slip("1e4 * (1.1 + sin(2*pi*x/5000)) * speed^(-2/3)")
    sides = {"left": rf.Periodic("right"), "bottom": bed, "top": rf.Traction(0)}
    return rf.Problem(rf.box("quad", [6, 2], [[0, 5000], [0, 1000]]), ice, sides, force=[80, -8900])


def polymer():
    return rf.Problem(CHANNEL, rf.laws["oldroyd-b"](eta_s=0.5, eta_p=0.5, lam=0.1), ENDS)


def changed(problem, key, factor):
    return problem.with_inputs({key: factor * problem.input(key)})


def solves_from(start, problem):
    """Return the linear solves with and without the start, which must give one answer."""
    warm, cold = problem.solve(start=start), problem.solve()
    for path in "dissipation", "rms_speed", "boundaries.bottom.force[0]":
        assert warm.value(path) == pytest.approx(cold.value(path), rel=1e-6)
    return len(warm.history), len(cold.history)


@pytest.mark.parametrize(
    ("make", "key", "most"),
    [
        (paste, "fluid.parameters.tau_y", 4),
        (paste, "boundary.left.flow_rate", 3),
        (paste, HEIGHT, 4),
        (cavity, "boundary.top.velocity[0]", 3),
        (cavity, HEIGHT, 3),
        (glacier, HEIGHT, 4),
        pytest.param(polymer, "fluid.parameters.lam", 5, marks=pytest.mark.slow),
    ],
)
def test_a_small_change_takes_few_solves(make, key, most):
    problem = make()
    warm, cold = solves_from(problem.solve(), changed(problem, key, 1.001))
    assert warm <= most < cold


@pytest.mark.parametrize("factor", [0.4, 10])
def test_a_large_change_costs_little_more_than_no_start(factor):
    for problem, key in (paste(), "boundary.left.flow_rate"), (glacier(), HEIGHT):
        warm, cold = solves_from(problem.solve(), changed(problem, key, factor))
        assert warm <= cold + 3


def test_a_side_that_is_closed_as_the_flow_rate_changes_lets_nothing_through():
    leaking = rf.Problem(CHANNEL, PASTE, ENDS | {"top": rf.Resistance(1e3)}).solve()
    assert leaking.value("boundaries.top.flow_rate") > 1e-3
    closed = rf.Problem(CHANNEL, PASTE, ENDS | {"left": rf.FlowRate(1.1), "top": rf.Slip(1e3)})
    assert abs(closed.solve(start=leaking).value("boundaries.top.flow_rate")) < 1e-12


def heated(lift, temperature):
    sides = ENDS | {
        "left": rf.FlowRate(1, temperature=temperature),
        "bottom": rf.Velocity(0, temperature=0),
    }
    fluid = rf.Law(viscosity="exp(-0.5*T)")(lift=lift)
    heat = rf.Heat(conductivity=0.4, capacity=1.5)
    return rf.Problem(CHANNEL, fluid, sides, heat=heat, force=[0, "lift*T"])


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [12, 20])
def test_what_an_earlier_temperature_would_drive_leaves_no_trace(earlier):
    """Under that temperature fluid enters by the outlet, and under the hotter it runs away."""
    start, problem = heated(0, earlier).solve(), heated(3, 1)
    solves_from(start, problem)
    assert not [own for own in problem.solve(start=start).warnings if "comes in" in own]
