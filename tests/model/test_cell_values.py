"""Parameters that are arrays over the cells."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import rheoforge as rf

NEWTONIAN = rf.laws["newtonian"]
MESH = replace(rf.box("quad", [1, 4]), regions={"upper": np.array([2, 3])})
SHEAR = {"top": rf.Velocity([1, 0]), "bottom": rf.Velocity(0), "left": rf.Periodic("right")}


def stress(problem):
    """Layers in series bear the harmonic mean of their viscosities."""
    return problem.solve().summary()["dissipation"]


def test_layers_in_shear_are_copied_pickled_saved_and_replaced(tmp_path):
    values = np.array([1.0, 2, 4, 8])
    problem = rf.Problem(MESH, NEWTONIAN(mu=values), SHEAR, 1)
    values[:] = 1
    assert stress(pickle.loads(pickle.dumps(problem))) == pytest.approx(32 / 15)
    problem.solve().save(tmp_path / "flow.npz")
    assert rf.load(tmp_path / "flow.npz").viscosity(MESH.cell_centres) == pytest.approx(
        [1, 2, 4, 8]
    )
    assert stress(problem.replace(fluid=NEWTONIAN(mu=[1, 1, 3, 3]))) == pytest.approx(1.5)
    assert MESH.cell_fields == {}


def test_a_region_has_its_own_array_and_a_field_of_that_name_stays():
    mesh = replace(MESH, cell_fields={"mu": np.full(4, 2.0)})
    fluid = NEWTONIAN(mu=[1, 1, 9, 9])
    upper = NEWTONIAN(mu="a*b", a=[9, 9, 1, 2], b=rf.Field("mu"))
    assert stress(rf.Problem(mesh, fluid, SHEAR, 1, regions={"upper": upper})) == pytest.approx(
        16 / 11
    )


def test_a_force_sees_the_array():
    fluid = NEWTONIAN(mu=1, rho=[4, 3, 2, 1])
    sides = {"top": rf.Traction(0), "default": rf.Velocity(0)}
    summary = rf.Problem(MESH, fluid, sides, 1, force=[0, "-rho"]).solve().summary()
    assert abs(summary["boundaries"]["bottom"]["force"][1]) == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2], "fluid: parameter 'mu': the array has 2 values, .* 4 cells"),
        ([1, np.nan, 1, 1], "parameter 'mu': the value for cell 1"),
        (np.ma.masked_equal([1, 1, 0, 1], 0), "the value for cell 2"),
        (np.ones((2, 2)), r"not the shape \(2, 2\)"),
        *((own, "one real number for each cell") for own in (["1"] * 4, [], [1, [2]], [1j] * 4)),
    ],
)
def test_a_bad_array_is_refused(values, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Problem(MESH, NEWTONIAN(mu=values), SHEAR)
