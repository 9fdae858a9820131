"""What a viscoelastic problem gives the runtime, and what it refuses."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rheoforge as rf
from rheoforge.case import read_case
from rheoforge.problem import model_of

OLDROYD = rf.laws["oldroyd-b"](eta_s=1, eta_p=6, lam=3)
FENE = rf.laws["fene-p"](eta_p=1, lam=1, L2=10)
POINTS, CELLS = np.array([[0.25, 0.5], [0.75, 0.5]]), np.arange(2)


def model(fluid, inlet=None, mesh=None, **more):
    sides = {"left": rf.FlowRate(1, state=inlet), "right": rf.Pressure(0), "top": rf.Velocity(0)}
    mesh = mesh or rf.box("quad", [2, 1])
    sides |= {} if mesh.axisymmetric else {"default": rf.Slip(0)}
    return model_of(rf.Problem(mesh, fluid, sides, **more))


def strain(fluid, inlet):
    """Return the entries of the elastic strain that an inlet gives at y = 0.5, by name."""
    (mode,) = model(fluid, {"C": inlet}).coupling().elasticity.modes
    at = np.array([[0, 0.5]]), np.zeros(1, int), np.array([[-1.0, 0]])
    return {own.name: own.sides[0].data(*at)({})[0].item() for own in mode.strain.scalars}


def test_a_mode_has_only_the_entries_that_can_move():
    def entries(*arguments, **more):
        return model(*arguments, **more).coupling().elasticity.modes[0].entries

    assert entries(OLDROYD) == entries(OLDROYD, {"C": np.diag([2, 2, 1])}) == (0, 1, 3)
    assert entries(FENE) == entries(OLDROYD, {"C": np.diag([1, 1, 2])}) == (0, 1, 2, 3)
    assert entries(OLDROYD, mesh=rf.box("quad", [2, 1], axisymmetric=True)) == (0, 1, 2, 3)
    assert entries(OLDROYD, mesh=rf.box("hex", [1, 1, 1])) == tuple(range(6))
    relaxation = "eye(3) - C + t*(trace(C) - 3)*eye(3)"
    later = rf.Law(stress="C", conformation={"C": relaxation})
    assert entries(later(), time={"end": 0.1}) == (0, 1, 2, 3)


def test_only_a_viscoelastic_zone_takes_a_viscosity_and_bears_a_stress():
    water = rf.Region(rf.Law(viscosity="C")(C=2), where="x > 0.5")
    found = model(OLDROYD, regions={"water": water})
    elasticity = found.coupling().elasticity
    assert found.is_coupled and found.given_fluid is OLDROYD and not found.warnings()
    assert_allclose(elasticity.viscosity(POINTS, CELLS), [6, 0])
    assert_allclose([zone.fluid.viscosity(1) for zone in found.zones], [7, 2])
    assert elasticity.relaxation_time == pytest.approx(3)
    for formulas, expected in (
        (elasticity.stress, [6, 0]),
        (elasticity.modes[0].relaxation, [-1, -1]),
    ):
        bound = formulas(POINTS, CELLS)
        assert_allclose(bound(dict.fromkeys(bound.names, np.full(2, 4.0)))[0][0], expected)


@pytest.mark.parametrize("is_in_law", [False, True])
def test_cells_are_cut_where_only_the_relaxation_jumps(is_in_law):
    step = "Piecewise((1, x < 0.3), (2, True))"
    law = rf.Law(stress="C", conformation={"C": f"(eye(3) - C)/{step if is_in_law else 'lam'}"})
    found = model(law() if is_in_law else law(lam=step))
    assert_allclose(np.sort(found.mesh.cell_measures), [0.2, 0.3, 0.5])
    assert not found.warnings()


def test_a_side_gives_the_strain_of_its_matrix():
    found = strain(OLDROYD, [["cosh(y)", "sinh(y)"], ["sinh(y)", "cosh(y)"]])
    size = 2 * np.sinh(0.25)
    assert found == pytest.approx({"strain C[0,0]": 0, "strain C[1,1]": 0, "strain C[0,1]": size})
    varying = rf.Law(stress="C", conformation={"C": "exp(y)*eye(3) - C"})()
    assert_allclose(list(strain(varying, "rest").values()), [size, size, size, 0])


@pytest.mark.parametrize(
    ("inlet", "message"),
    [
        (1, 'expected "rest", or the rows'),
        ([[1, 0], [1, 1]], "not symmetric"),
        ([[0, 0], [0, 0]], "not positive definite"),
        ([[2, 0, 1], [0, 1, 0], [1, 0, 1]], "must be zero in a 2D flow"),
    ],
)
def test_a_bad_side_is_refused(inlet, message):
    with pytest.raises(rf.InputError, match=f"boundary.left.state.C: .*{message}"):
        strain(OLDROYD, inlet)


def test_the_heat_cannot_name_the_viscosity_of_an_elastic_fluid():
    with pytest.raises(rf.InputError, match=r"heat\.source: it cannot depend on viscosity"):
        model(OLDROYD, heat={"conductivity": 1, "capacity": 1, "source": "viscosity*gdot^2"})


def test_a_law_is_checked_where_its_parameters_vary():
    with pytest.raises(rf.InputError, match=r"fluid: conformation\.C: .*no stable state of rest"):
        model(rf.Law(stress="C", conformation={"C": "(eye(3) - C)/(x - 0.5)"})())
    with pytest.raises(rf.InputError, match=r"'alpha' is 1\.5, but must be at most 1"):
        model(rf.laws["giesekus"](eta_p=1, lam=1, alpha="2*x"))
    right = rf.Region(OLDROYD.replace(lam="x - 0.5"), where="x > 0.5")
    assert model(rf.laws["newtonian"](mu=1), regions={"right": right}).is_coupled


@pytest.mark.slow
def test_a_state_follows_the_stretch_and_a_warm_run_needs_no_generator():
    """In shear at the rate 2, trace(C) - 3 is 8 m^2 if the relaxation time is m."""
    script = """
import sys, rheoforge as rf
modes, states = {"C": "(eye(3) - C)/m"}, {"m": "1 - m - (trace(C) - 3)/4"}
sides = {"left": rf.Periodic("right"), "top": rf.Velocity([2, 0]), "bottom": rf.Velocity(0)}
fluid = rf.Law(stress="D + C", conformation=modes, state=states)
solution = rf.Problem(rf.box("quad", [2, 2]), fluid, sides).solve()
solution.summary()
print(solution.state("m", [0.3, 0.6]), *{"sympy", "jinja2"} & sys.modules.keys())
"""
    for _ in range(2):
        printed = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert list(map(float, printed)) == [pytest.approx(0.5)]


def test_a_region_inherits_a_conformation_only_if_its_law_names_it(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text("""
        mesh = { kind = "quad", cells = [4, 1] }
        boundary.default.velocity = 0
        [fluid]
        stress = "C"
        conformation.C = "eye(3) - C"
        regions.a = { where = "x > 0.25", conformation.C = "2*eye(3) - C" }
        regions.b = { where = "x > 0.5", stress = "2*C" }
        regions.c = { where = "x > 0.75", viscosity = 1 }
    """)
    regions = read_case(case).problem.regions.values()
    found = [own.fluid.law.stored().get("conformation") for own in regions]
    assert found == [{"C": "2*eye(3) - C"}, {"C": "eye(3) - C"}, None]
