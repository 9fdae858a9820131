"""Friction with a value on each face of a wall, against the same friction given as a function."""

import pickle

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.case import read_case
from rheoforge.cli import main
from rheoforge.errors import InputError
from rheoforge.model.data import side_values
from rheoforge.model.fingerprint import fingerprint
from rheoforge.problem import inputs_of, model_of

MESH, FLUID = rf.box("quad", [4, 2]), rf.laws["newtonian"](mu=1)
BETA = np.array([1.0, 4.0, 2.0, 3.0])
CASE = """
mesh.cells = [4, 2]
fluid = { law = "newtonian", parameters = { mu = 1, a = 0.5 }, force = [1, 0] }
[boundary]
left.periodic = "right"
top.traction = 0
bottom = { slip = "beta * speed^(m - 1)", parameters = { beta = [1, 4, 2, 3], m = 0.5 } }
lid = { where = "y > 0.99 and x > a", slip = ["1 kPa s/m", 7] }
"""


def steps(points):
    return BETA[(4 * points[:, 0]).astype(int).clip(0, 3)]


def slab(bed, fluid=FLUID, **more):
    sides = {"left": rf.Periodic("right"), "top": rf.Traction(0), "bottom": bed}
    return rf.Problem(MESH, fluid, sides, 1, force=[1, 0], **more)


def flow(problem):
    return problem.solve().summary()["boundaries"]["right"]["flow_rate"]


@pytest.mark.parametrize("formula", ["C", "C*speed^(1/m - 1)"])
def test_values_by_face_give_the_flow_of_a_stepped_function(formula):
    expected = flow(slab(rf.Slip(formula), FLUID.replace(C=steps, m=2)))
    own = {"C": BETA, "m": 2}
    by_face = slab(rf.Slip(BETA) if formula == "C" else rf.Slip(formula, parameters=own))
    by_cell = slab(rf.Slip(formula), FLUID.replace(C=steps(MESH.cell_centres), m=2))
    for problem in (pickle.loads(pickle.dumps(by_face)), by_cell):
        assert flow(problem) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "mesh",
    [
        rf.box("hexagon", [3, 2]),
        rf.box("tet", [2, 1, 1]),
        rf.box("quad", [3, 1], [[0, 100], [0, 1]]),
    ],
)
def test_the_pieces_of_a_face_keep_its_value(mesh):
    """The wall turns corners, so some cells have several of its faces."""
    outer = np.flatnonzero(mesh.face_cells[:, 1] < 0)
    values, sides = 1.0 + np.arange(len(outer)), {}
    sides["all"] = rf.Slip(values, where="x > -1")
    regions = {"cut": rf.Region(where="x + 0.3*y < 0.43")}
    problem = rf.Problem(mesh, FLUID, sides, regions=regions, accuracy=0.1)
    rounds = problem._rounds()
    for model in (model_of(problem), rounds._remodel(rounds._first.mesh.refine([0, 1]), 1)):
        fine, wall = model.mesh, model.sides.sides[-1]
        places = inputs_of(problem, model).find("boundary.all.slip").places
        assert np.flatnonzero(places >= 0).tolist() == wall.faces.tolist()
        own, measures = places[wall.faces], fine.face_measures[wall.faces]
        assert len(own) > len(outer)
        assert np.bincount(own, measures) == pytest.approx(mesh.face_measures[outer])
        found = side_values(fine, wall, fine.face_centres[wall.faces], wall.faces)
        assert found[:, 0].tolist() == values[own].tolist()


def test_values_by_face_beside_heat_and_a_solid():
    heat = {"conductivity": 1, "capacity": 1, "regions": {"s": {"solid": True, "where": "y > 0.7"}}}
    sides = {"bottom": rf.Slip("C*T", parameters={"C": BETA}), "top": rf.Thermal(temperature=2)}
    problem = rf.Problem(MESH, FLUID, sides | {"default": rf.Velocity(0)}, heat=heat)
    model = model_of(problem)
    places = inputs_of(problem, model).find("boundary.bottom.parameters.C").places
    faces = np.flatnonzero(places >= 0)
    centres = model.whole_mesh.face_centres[faces]
    assert not centres[:, 1].any() and BETA[places[faces]].tolist() == steps(centres).tolist()
    formula = model.coupling().friction["boundary.bottom"](centres, model.mesh.locate(centres)[1])
    assert formula({"T": np.full(4, 3.0)})[0][0] == pytest.approx(3 * steps(centres))


def test_ranks_see_another_value():
    first, second = (repr(fingerprint(model_of(slab(rf.Slip(own))))) for own in (BETA, BETA[::-1]))
    assert first != second


def test_a_case_file_lists_and_changes_them(tmp_path, capsys):
    (file := tmp_path / "case.toml").write_text(CASE)
    problem = read_case(file, ["boundary.bottom.parameters.beta[1]=5"]).problem
    assert problem.input("boundary.bottom.parameters.beta").tolist() == [1, 5, 2, 3]
    changed = problem.with_inputs({"boundary.lid.slip[1]": 8, "boundary.bottom.parameters.m": 1})
    assert changed.input("boundary.lid.slip").tolist() == [1000, 8]
    assert changed.input("boundary.bottom.parameters.m") == 1
    assert main(["mesh", "faces", str(file), "lid"]) == 0
    assert capsys.readouterr().out == "index,x,y,measure\n0,0.625,1,0.25\n1,0.875,1,0.25\n"
    assert main(["mesh", "faces", str(file), "Bottom"]) == 0
    assert capsys.readouterr().out.splitlines()[2] == "1,0.375,0,0.25"


@pytest.mark.parametrize(
    ("wall", "message"),
    [
        (rf.Slip([1, 2]), "slip: the list has 2 values, but the side has 4 faces"),
        (rf.Slip([1, 2, np.nan, 4]), "slip: the value for face 2 is not a finite number"),
        (rf.Slip([1, "x", 3, 4]), "slip: expected one number for each face"),
        (rf.Slip("b", parameters={"b": "x"}), "parameters.b: expected a number, or one for each"),
        (rf.Slip("mu", parameters={"mu": BETA}), "parameters.mu: the fluid already gives"),
    ],
)
def test_wrong_values_are_refused(wall, message):
    with pytest.raises(InputError, match=f"^boundary.bottom.{message}"):
        slab(wall)
