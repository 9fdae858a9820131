"""Each way to declare a law, through the solver with its default settings."""

import numpy as np
import pytest
from scipy.special import lambertw

import rheoforge as rf

FIBRE = "director(cos(x), sin(x))"
FLUIDS = {
    "tensor": rf.Law(stress=f"2*(D + trace({FIBRE}*D)*{FIBRE})/(1 + gdot^2)^(1/4)")(),
    "reiner-rivlin": rf.Law(stress="2*D + D*D/5")(),
    "potential": rf.Law(potential="(trace(D*D) + D[0,1]^2)^(3/4)")(),
    "pressure": rf.Law(viscosity="exp(p/5)*gdot^-0.3")(),
    "inverted": rf.laws["ellis"](eta0="1 + x", tau_half=1, alpha=2.5),
}


@pytest.mark.parametrize("name", FLUIDS)
def test_a_manufactured_solution_converges_at_the_full_order(name):
    velocity = ["2*y - 0.3*sin(2*x)*sin(3*y)", "-0.2*cos(2*x)*cos(3*y)"]
    exact, walls = rf.Exact(velocity, "sin(pi*x)*cos(pi*y)"), {"default": rf.Velocity("exact")}
    coarse, fine = (
        rf.Problem(rf.box("quad", [n, n]), FLUIDS[name], walls, 2, exact=exact).solve().summary()
        for n in (8, 16)
    )
    for norm, order in (("velocity_l2", 4), ("pressure_l2", 3)):
        assert np.log2(coarse["errors"][norm] / fine["errors"][norm]) > order - 0.15


@pytest.mark.slow
def test_every_law_of_the_corpus_in_a_channel_and_a_cavity(corpus):
    for entry in corpus("laws"):
        values, channel, cavity = (
            entry["fluid"].pop("parameters"),
            entry["channel"],
            entry["cavity"],
        )
        fluid, walls = rf.Law(**entry["fluid"])(values), {"default": rf.Velocity(0)}

        mesh = rf.box("quad", [2, 32], bounds=[[0, channel["length"]], [0, channel["height"]]])
        ends = {"left": rf.Pressure(channel["pressure_drop"]), "right": rf.Pressure(0)}
        summary = rf.Problem(mesh, fluid, ends | walls, degree=3).solve().summary()
        miss = summary["boundaries"]["right"]["flow_rate"] / channel["flow_rate"] - 1
        assert abs(miss) < channel["tolerance"] and summary["iterations"] <= 20, entry["name"]

        mesh = rf.box("quad", [16, 16], bounds=[[0, cavity["size"]]] * 2)
        lid = {"top": rf.Velocity([cavity["speed"], 0])}
        summary = rf.Problem(mesh, fluid, lid | walls).solve().summary()
        assert summary["converged"] and summary["iterations"] <= 20, entry["name"]


@pytest.mark.parametrize("top", [rf.Velocity("exact"), rf.Traction("exact")], ids=["free", "fixed"])
def test_a_law_of_the_pressure_meets_an_exact_pressure_whose_mean_is_not_zero(top):
    exact = rf.Exact(["y^2", "x^2"], "x + 1")
    fluid, sides = rf.Law(viscosity="1 + p/10")(), {"top": top, "default": rf.Velocity("exact")}
    summary = rf.Problem(rf.box("quad", [3, 3]), fluid, sides, exact=exact).solve().summary()
    assert max(summary["errors"].values()) < 1e-7


def test_a_viscosity_that_grows_exponentially_converges():
    sides = {"left": rf.Periodic("right"), "top": rf.Slip(0), "bottom": rf.Velocity(0)}
    fluid, mesh = rf.Law(viscosity="exp(gdot)")(), rf.box("quad", [2, 16])
    summary = rf.Problem(mesh, fluid, sides, force=[1e4, 0]).solve().summary()
    heights = (np.arange(10_000) + 0.5) / 10_000  # from the middle, where gdot exp(gdot) = 1e4 y
    flow_rate = np.mean(heights * lambertw(1e4 * heights).real)
    assert summary["boundaries"]["right"]["flow_rate"] == pytest.approx(flow_rate, rel=1e-5)


def test_a_solve_that_a_jump_in_the_stress_stops_names_it():
    fluid = rf.Law(viscosity="Piecewise((1, gdot < 2), (10, True))")()
    sides = {"left": rf.Pressure(16), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    with pytest.raises(rf.NotConverged) as caught:
        rf.Problem(rf.box("quad", [2, 8]), fluid, sides, max_iterations=20).solve()
    assert "the shear stress jumps at the shear rate 2," in "".join(caught.value.solution.warnings)


def test_a_name_does_not_change_the_scheme():
    def solved(law):
        sides = {"top": rf.Velocity(["x*(1 - x)", 0]), "default": rf.Velocity(0)}
        fluid = law(mu=2, r=1.5, delta=1)
        problem = rf.Problem(rf.box("quad", [3, 3]), fluid, sides, degree=1, stabilization="face")
        return problem.solve(threads=1).velocity([0.3, 0.7]).tolist()

    listed = rf.laws["p-stokes"]
    declared = dict(viscosity=listed.formula, defaults=listed.defaults, ranges=listed.ranges)
    plain, namesake = rf.Law(**declared), rf.Law(**declared, name="p-stokes")
    renamed = rf.Law.from_stored(listed.stored() | {"name": "mine"})
    assert plain == namesake != listed == renamed
    assert solved(plain) == solved(namesake) != solved(listed) == solved(renamed)
    assert rf.Law.from_stored(namesake.stored()) == plain
