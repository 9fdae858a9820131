"""A problem's inputs: their values, and that changing one gives what --set gives."""

import pickle

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.case import read_case
from rheoforge.errors import InputError
from rheoforge.model.fingerprint import fingerprint
from rheoforge.problem import inputs_of, model_of

NEWTONIAN = rf.laws["newtonian"]
SQUARE = rf.box("quad", [3, 2])
CAVITY = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
CASE = """
[mesh]
cells = [4, 2]
bounds = [[0, "L"], [0, "500 mm"]]
scale = "s"
[fluid]
law = "carreau"
parameters = { eta0 = "2 Pa s", lam = 1, n = 0.5, L = "2*half", half = 1.5, s = 0.5, U = 0.25 }
force = [0, "-U"]
[fluid.regions.Core]
where = "x < 0.6"
parameters = { lam = 3 }
[heat]
conductivity = 2
capacity = "3*U"
regions.Core = { source = 1 }
[boundary]
left = { flow_rate = "U", temperature = "20 degC" }
right = { resistance = 2, heat_transfer = { coefficient = 4, ambient = 280 } }
top = { slip = 5 }
default = { velocity = 0 }
[solver]
gamma = "40*U"
[output]
probes = [["s*L/2", 0.1]]
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return lambda *overrides: read_case(tmp_path / "case.toml", overrides).problem


def assert_alike(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), [second[key] for key in first]
    if isinstance(first, list):
        for pair in zip(first, second, strict=True):
            assert_alike(*pair)
    elif isinstance(first, np.ndarray):
        np.testing.assert_allclose(first, second, rtol=1e-12, atol=1e-15)
    else:
        assert first == second


def found(problem, key):
    return inputs_of(problem, model_of(problem)).find(key)


@pytest.mark.parametrize(
    ("key", "old", "new"),
    [
        ("fluid.parameters.eta0", 2, 3),  # the region inherits it
        ("fluid.parameters.lam", 1, 2),  # but not this
        ("fluid.parameters.eta_inf", 0, 0.1),  # a default of the law
        ("fluid.parameters.half", 1.5, 2),  # it sizes the box and places the probe
        ("fluid.parameters.s", 0.5, 0.625),  # the scale, which leaves 500 mm as it is
        ("fluid.parameters.U", 0.25, 0.5),
        ("fluid.regions.core.parameters.n", 0.5, 0.7),
        ("fluid.regions.Core.force[0]", 0, 2),
        ("Fluid.Force[1]", -0.25, 1),
        ("fluid.density", 0, 3),
        ("boundary.LEFT.flow-rate", 0.25, 1),
        ("boundary.left.temperature", 293.15, 300),
        ("boundary.right.pressure", 0, 7),
        ("boundary.right.resistance", 2, 0),
        ("boundary.right.heat_transfer.ambient", 280, 290),
        ("boundary.top.slip", 5, 6),
        ("boundary.top.heat_flux", 0, 6),
        ("boundary.top.wall_velocity[0]", 0, 2),
        ("boundary.default.velocity[0]", 0, 2),
        ("heat.capacity", 0.75, 1),
        ("heat.regions.Core.conductivity", 2, 4),
        ("solver.gamma", 10, 12),
        ("solver.mean_pressure", 0, 12),
        ("mesh.scale", 0.5, 0.625),
        ("mesh.bounds[0][1]", 3, 4),
        ("output.probes[0][0]", 0.75, 0.3),
    ],
)
def test_an_input_changes_as_set_changes_it(case, key, old, new):
    problem = case()
    changed = problem.with_inputs({key: new})
    assert (problem.input(key), changed.input(key)) == pytest.approx((old, new), rel=1e-14)
    assert_alike(fingerprint(model_of(changed)), fingerprint(model_of(case(f"{key}={new}"))))


def test_what_a_copy_keeps_of_the_case_file(case):
    problem, half = case(), {"fluid.parameters.half": 2}
    for copy in (pickle.loads(pickle.dumps(problem)), problem.replace(degree=1)):
        assert copy.with_inputs(half).mesh.points[:, 0].max() == 2
        assert not model_of(copy).warnings()
    fixed = problem.with_inputs({"mesh.bounds[0][1]": 5, "fluid.regions.Core.parameters.n": 0.9})
    later = fixed.with_inputs(half | {"fluid.parameters.n": 0.3})
    assert later.input("mesh.bounds[0][1]") == 5 and later.probes[0][0] == 1
    assert later.input("fluid.regions.Core.parameters.n") == 0.9
    assert problem.replace(probes=[[0.1, 0.1]]).with_inputs(half).probes == [[0.1, 0.1]]
    parted = problem.replace(fluid=problem.fluid.replace(half=1, n=0.2))
    with pytest.raises(InputError, match="`replace` has since changed only one"):
        parted.with_inputs(half)
    with pytest.raises(InputError, match=r"fluid\.regions\.Core has another value"):
        parted.input("fluid.parameters.n")


def test_regions_that_fill_the_mesh_lend_their_values(tmp_path):
    (file := tmp_path / "case.toml").write_text(
        'mesh.cells = [2, 2]\nboundary.default.velocity = ["U*y", 0]\n[fluid]\nparameters.k = 2\n'
        'regions.a = { where = "y < 0.5", viscosity = "k", parameters.U = 1 }\n'
        'regions.b = { where = "y > 0.5", viscosity = "3*k" }'
    )
    for key in ("fluid.parameters.k", "fluid.regions.a.parameters.U"):
        changed, read = read_case(file).problem.with_inputs({key: 5}), read_case(file, [f"{key}=5"])
        assert_alike(fingerprint(model_of(changed)), fingerprint(model_of(read.problem)))


def test_a_formula_that_follows_the_temperature_in_one_region_is_refused(case):
    problem = case("fluid.parameters.eta0=2*lam", "fluid.regions.Core.parameters.lam=T/100")
    with pytest.raises(InputError, match=r"eta0: '2\*lam' varies"):
        problem.input("fluid.parameters.eta0")


def test_a_problem_from_python():
    mesh = rf.box("quad", [3, 2], bounds=[[0, 70], [0, 10]], scale=1e-3)
    law = rf.Law(viscosity="mu*m", state={"m": {"rate": "1 - m", "diffusivity": 0.5}})
    sides = {"left": rf.Velocity(np.array([1.0, 0]), state={"m": 2}), "default": rf.Traction(0)}
    problem = rf.Problem(mesh, law(mu=1), sides, regions={"a": rf.Region(where="x < 0.03")})
    assert problem.input("mesh.bounds").tolist() == [[0, 70], [0, 10]]
    values = {
        "mesh.bounds[1][1]": 20,
        "fluid.state.m.diffusivity": 0.25,
        "fluid.regions.a.parameters.mu": 4,
        "boundary.left.state.m": 3,
        "boundary.default.traction": [1, 2],
    }
    changed = problem.with_inputs(values)
    assert {key: np.asarray(changed.input(key)).tolist() for key in values} == values
    assert changed.input("fluid.regions.a.state.m.diffusivity") == 0.25
    assert changed.mesh.points.max(axis=0) == pytest.approx([0.07, 0.02])
    assert changed.input("fluid.parameters.mu") == 1 and problem.input("mesh.scale") == 1e-3
    assert problem.with_inputs({"mesh.scale": "1 mm", "fluid.parameters.mu": 2}).mesh is mesh


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("boundary.top.velocity", "varies in space; write it as a formula that names a parameter"),
        ("boundary.top.velocity[2]", r"no entry \[2\]; there are 2"),
        ("boundary.top.pressure", "boundary.top has no input pressure"),
        ("boundary.tpo.velocity", "did you mean 'top'"),
        ("fluid.parameters.mu[0]", "not a list"),
        ("fluid.parameters.c", "given at points"),
        ("fluid.force[1]", "from region to region"),
        ("fluid.parameters", "it is a table"),
        ("solver.degree", "whole number"),
        ("mesh.size", "other cells"),
        ("fluid.law", "not a number"),
        ("heat.source", "no input heat"),
        ("fluid..n", "expected a key"),
    ],
)
def test_a_key_is_refused_by_name(key, cause):
    corners = [[0, 0], [1, 0], [1, 1], [0, 1]]
    top = {"top": lambda at: at[:, 1] == 1}
    mesh = rf.Mesh.from_arrays(
        corners, [[0, 1, 2], [0, 2, 3]], top, {"a": [0]}, point_fields={"c": [1, 2, 3, 4]}
    )
    fluid, sides = NEWTONIAN(mu=1, c=rf.Field("c")), CAVITY | {"top": rf.Velocity(["x", 0])}
    problem = rf.Problem(mesh, fluid, sides, force=[0, "mu"], regions={"a": NEWTONIAN(mu=2)})
    with pytest.raises(InputError, match=cause) as refusal:
        problem.input(key)
    assert str(refusal.value).startswith(key)


@pytest.mark.parametrize("value", [[1, 2, 3], "fast", np.nan, None, "3 kg"])
def test_a_wrong_value_is_refused(value):
    with pytest.raises(InputError, match=r"^boundary\.top\.velocity\[0\]: "):
        rf.Problem(SQUARE, NEWTONIAN(mu=1), CAVITY).with_inputs({"boundary.top.velocity[0]": value})


def test_only_a_parameter_that_laws_alone_read_is_their_input():
    law = rf.Law(viscosity="a + b + c + d + e")
    fluid = law(a=1, b=2, c="2*b", d=1, e=np.arange(6.0))
    regions = {"same": rf.Region(where="x < 0.5"), "other": rf.Region(fluid, where="x > 0.9")}
    sides = CAVITY | {"top": rf.Velocity(["d", 0])}
    problem = rf.Problem(SQUARE, fluid, sides, regions=regions, integrals={"i": {"of": "a"}})
    zones = {name: found(problem, f"fluid.parameters.{name}").zones for name in "abcde"}
    assert zones == {"a": (0, 1), "b": (), "c": (0, 1), "d": (), "e": (0, 1)}
    field = found(problem, "fluid.regions.other.parameters.e")
    assert (field.layout, field.law_input, field.zones) == ("cells", "e", (2,))
    assert field.places.tolist() == SQUARE.locate(model_of(problem).mesh.cell_centres)[1].tolist()
    assert found(problem, "boundary.top.velocity").layout == "list"


def test_a_border_may_move_but_not_past_a_corner():
    regions = {"disc": rf.Region(NEWTONIAN(mu=9), where="x^2 + y^2 < r^2")}
    problem = rf.Problem(SQUARE, NEWTONIAN(mu=1, r=0.4), CAVITY, regions=regions)
    inputs = inputs_of(problem, model_of(problem))
    assert not inputs.find("fluid.parameters.r").law_input
    moved = inputs.model({"fluid.parameters.r": 0.40001}).mesh
    assert 0 < abs(moved.points - model_of(problem).mesh.points).max() < 1e-4
    with pytest.raises(InputError, match=r"fluid\.parameters\.r: a change of it cuts the mesh"):
        inputs.model({"fluid.parameters.r": 0.8})


def test_a_symmetric_border_keeps_its_cells():
    regions = {"disc": rf.Region(where="(x - 0.5)^2 + (y - 0.5)^2 < r^2")}
    mesh, fluid = rf.box("triangle", [7, 7]), NEWTONIAN(mu=1, r=0.31)
    problem = rf.Problem(mesh, fluid, CAVITY, regions=regions)
    moved = inputs_of(problem, model_of(problem)).model({"fluid.parameters.r": 0.310003}).mesh
    assert np.array_equal(moved.cell_simplices, model_of(problem).mesh.cell_simplices)


@pytest.mark.slow
def test_a_parameter_reshapes_a_geometry_at_any_scale(tmp_path):
    pytest.importorskip("gmsh")
    (tmp_path / "disk.geo").write_text(
        'SetFactory("OpenCASCADE"); DefineConstant[ R = 1, B = 2 ];\n'
        "Disk(1) = {0, 0, 0, R*B}; Mesh.MeshSizeMax = 1; Mesh.ElementOrder = 4;"
    )
    (tmp_path / "case.toml").write_text(
        'mesh = { file = "disk.geo", parameters = { R = "D/2" }, scale = 0.5, size = "D/2" }\n'
        'fluid = { law = "newtonian", parameters = { mu = 1, D = 2 } }\n'
        "boundary.default.velocity = 0"
    )
    problem = read_case(tmp_path / "case.toml").problem
    assert (problem.input("mesh.parameters.R"), problem.input("mesh.parameters.B")) == (1, 2)
    scaled = pickle.loads(pickle.dumps(problem.with_inputs({"mesh.scale": 2})))
    moved = scaled.with_inputs({"fluid.parameters.D": 2.2}).with_inputs({"mesh.parameters.B": 1.9})
    assert moved.mesh.n_cells == problem.mesh.n_cells and moved.input("mesh.parameters.R") == 1.1
    for mesh in (moved.mesh, moved.mesh.refine()):
        assert mesh.cell_measures.sum() == pytest.approx(np.pi * (2 * 1.1 * 1.9) ** 2, rel=1e-6)


def test_a_parameter_that_only_counts_cells_is_refused(case):
    with pytest.raises(InputError, match="mesh.cells would change"):
        case("mesh.cells[0]=4*lam").with_inputs({"fluid.parameters.lam": 2})


def test_a_refined_model_keeps_its_cells():
    values = 1 + np.arange(6.0)
    problem = rf.Problem(SQUARE, NEWTONIAN(mu=values), CAVITY, accuracy=1e-3)
    rounds = problem._rounds()
    solved = rounds._remodel(rounds._first.mesh.refine([1, 5]), 1)
    inputs = inputs_of(problem, solved)
    places = inputs.find("fluid.parameters.mu").places
    assert places.tolist() == SQUARE.locate(solved.mesh.cell_centres)[1].tolist()
    model = inputs.model({"fluid.parameters.mu": 2 * values})
    assert model.settings == solved.settings and list(model.mesh.cell_fields) == ["mu"]
    assert model.mesh.cell_fields["mu"].tolist() == (2 * values[places]).tolist()
    assert inputs.model({"boundary.top.velocity[0]": 2}).mesh is solved.mesh
    longer = inputs.model({"mesh.bounds[0][1]": 2, "mesh.scale": 3}).mesh
    assert longer.points == pytest.approx(solved.mesh.points * [6, 3])
