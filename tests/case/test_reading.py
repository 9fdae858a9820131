"""Every key of a case file reaches the solver, and every mistake is named."""

import json
import math
import random
import re
from pathlib import Path

import numpy as np
import pytest

from rheoforge import InputError
from rheoforge.case import read_case
from rheoforge.case.keys import LAYOUT
from rheoforge.cli import main

# Plane Poiseuille flow, with a flow rate of 1 / (12 mu) for each unit of pressure gradient.
CHANNEL = """
[mesh]
kind = "quad"
cells = [2, 4]
bounds = [[0, 1], [0, 1]]
[fluid]
viscosity = "mu"
parameters = { mu = 2 }
[boundary.left]
pressure = 24
[boundary.right]
pressure = 0
[boundary.default]
velocity = 0
[output]
probes = [[0.5, 0.5]]
lines.across = { from = [0.5, 0], to = [0.5, 1], points = 3 }
"""
# The unit square in two layers, with a field on its cells.
LAYERS = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n1 1 "Left"\n2 3 "Core"\n$EndPhysicalNames
$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 0 0.5 0\n4 1 0.5 0\n5 0 1 0\n6 1 1 0\n$EndNodes
$Elements\n4\n1 3 2 3 1 1 2 4 3\n2 3 2 4 2 3 4 6 5\n3 1 2 1 1 1 3\n4 1 2 1 1 3 5\n$EndElements
$ElementData\n1\n"stiffness"\n1\n0\n3\n0\n1\n2\n1 6\n2 2\n$EndElementData
"""
ON_LAYERS = ["mesh.file=layers.msh", "boundary.right.where=x > 0.99"]
TWO_LAYERS = 13 / 24  # the flow rate where the lower layer's viscosity is 6


@pytest.fixture
def case(tmp_path):
    (tmp_path / "layers.msh").write_text(LAYERS)
    (tmp_path / "laws.py").write_text("import rheoforge as rf\nmine = rf.Law(viscosity='mu')\n")
    (tmp_path / "case.toml").write_text(CHANNEL)
    return tmp_path / "case.toml"


@pytest.mark.parametrize(
    ("changes", "flow_rate"),
    [
        ([], 1),
        (["mesh.scale=2"], 4),
        (["mesh.kind=Triangle", "mesh.distort=0.05"], 1),
        (["mesh.axisymmetric=true", "boundary.bottom.slip=0"], 1.5 * math.pi),
        (["fluid.law=newtonian", "fluid.parameters.mu=2*half", "fluid.parameters.half=2"], 0.5),
        (["fluid.law=laws.py:mine"], 1),
        (["fluid.shear_stress=mu*gdot"], 1),
        (["fluid.shear_rate=tau/mu"], 1),
        (["fluid.table={shear_rate = [1, 10, 100], viscosity = [4, 4, 4]}"], 0.5),
        (['fluid.force=["12*mu", 0]'], 2),
        (["boundary.left.flow_rate=3"], 3),
        (['boundary.left.velocity=["12*y*(1 - y)", 0]'], 2),
        (["boundary.top.slip=0"], 4),
        (["boundary.default.slip=12"], 2),
        (['boundary.right.traction=[0, "12 - 24*y"]'], 1),
        (["boundary.lid.where=y > 1 - 1e-9", "boundary.lid.velocity=[2, 0]"], 2),
        (["boundary.lid.where=not y < 0.99", "boundary.lid.velocity=[2, 0]"], 2),
        (["fluid.parameters.not=2", "fluid.viscosity=Max(not, 1)*not - not"], 1),
        (["boundary={left.periodic = 'Right', default.velocity = 0}", "fluid.force=[24, 0]"], 1),
        (['mesh.bounds=[[0, "mu"], [0, 1]]'], 0.5),
        (["boundary.left.flow_rate=3 + 5*x"], 3),
        (
            [
                "boundary={a.where = 'x < 0.01', a.periodic = 'b', b.where = 'x > 0.99'}",
                "boundary.default.velocity=0",
                "fluid.force=[24, 0]",
            ],
            1,
        ),
        ([*ON_LAYERS, "fluid.regions.core.parameters.mu=6"], TWO_LAYERS),
        ([*ON_LAYERS, "fluid.parameters.mu={field = 'stiffness'}"], TWO_LAYERS),
        ([*ON_LAYERS, "fluid.regions.core.force=[24, 0]"], 1.5),
    ],
    ids=str,
)
def test_keys_give_the_closed_form(case, changes, flow_rate):
    sides = read_case(case, changes).problem.solve().summary()["boundaries"]
    assert sides.get("left", sides.get("Left"))["flow_rate"] == pytest.approx(-flow_rate, rel=1e-7)


def test_parameters_may_size_the_mesh_and_place_the_probes(case):
    changes = ["fluid.parameters.H=2", "mesh.scale=H", 'output.probes=[["H/4", "H/2"]]']
    solution = read_case(case, changes).problem.replace(degree=1).solve()
    (probe,) = solution.summary()["probes"]
    assert probe["at"] == [0.5, 1]
    assert probe["velocity"] == pytest.approx([3, 0], abs=1e-8)
    assert not solution.warnings
    with pytest.raises(InputError, match=r"mesh.scale: expected one number, but 'H' varies"):
        read_case(case, [*changes, "fluid.parameters.H=1 + x"])


@pytest.mark.parametrize("law", ["viscosity = 'mu',", ""], ids=["shared law", "own laws"])
def test_a_condition_takes_the_fluid_s_values_and_warns_of_a_region_s(case, law):
    regions = "core = {viscosity = 'mu', parameters.P = 1}, 4.viscosity = 'mu'"
    fluid = f"fluid={{{law} parameters = {{mu = 2, P = 24}}, regions = {{{regions}}}}}"
    solution = read_case(case, [*ON_LAYERS, fluid, "boundary.left.pressure=P"]).problem.solve()
    assert solution.summary()["boundaries"]["Left"]["flow_rate"] == pytest.approx(-1)
    assert any("takes 'P' from the fluid, not from" in note for note in solution.warnings)


def test_solver_keys_reach_the_problem(case):
    given = "degree = 3.0, stabilisation = 'Face', gamma = 2, linear = 'direct', tolerance = '1e-5'"
    problem = read_case(case, [f"solver={{{given}, max_iterations = 7}}"]).problem
    assert (problem.degree, problem.stabilization, problem.gamma) == (3, "face", 2)
    assert (problem.linear, problem.tolerance, problem.max_iterations) == ("direct", 1e-5, 7)


def test_an_exact_solution_gives_the_force_the_walls_and_the_errors(case):
    exact = 'exact={velocity = ["x^2*y", "-x*y^2"], pressure = "x*y"}'
    problem = read_case(case, [exact, "boundary={default.velocity = 'exact'}"]).problem
    errors = problem.solve().summary()["errors"]
    assert errors.keys() >= {"velocity_l2", "pressure_l2", "strain_r", "pressure_r"}
    assert max(errors.values()) < 1e-8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mesh.file=layer.msh", "mesh.file: .*did you mean 'layers.msh'"),
        ("mesh.kind=qaud", "mesh: .*did you mean 'quad'"),
        ("mesh.cells=[100000, 100000]", "mesh: .*would fit"),
        ("mesh.scale=0", "mesh: .*scale"),
        ("mesh.axisymmetric=yes", "mesh.axisymmetric: expected true or false"),
        ("fluid.law=carrau", "fluid.law: .*did you mean 'carreau'"),
        ("fluid.viscosity=" + "mu+" * 100_000 + "mu", "fluid.viscosity: .*100000"),
        ("fluid.viscosity=" + "(" * 500 + "mu" + ")" * 500, "fluid.viscosity: .*(deep|nest)"),
        ("fluid.parameters.mu=nan", "fluid.parameters: .*'mu'"),
        ("fluid.force=[1, 2, 3]", "fluid.force"),
        ("fluid.regions.core.force=[0, 0]", "fluid.regions: .*no region 'core'"),
        ("boundary.botom.velocity=0", "boundary.botom: .*did you mean 'bottom'"),
        ("boundary.top.where=y > 0.5", "boundary.top: give one of"),
        ("boundary.top.velocity=1", "boundary.top.velocity"),
        ("boundary.top.velocity=exact", "boundary.top.velocity: .*exact"),
        ("boundary.top.periodic=botom", "boundary.top.periodic: .*did you mean 'bottom'"),
        ("boundary={top.velocity = 0}", "boundary.*left"),
        ("solver.degree=2.5", "solver.degree: expected a whole number"),
        ("solver.degree=99", r"solver.degree: .*\d+"),
        ("solver.stabilization=cupled", "solver.stabilization: .*'coupled'"),
        ("solver.tolerance=0", "solver.tolerance"),
        ("solver.linear=dirct", "solver.linear: .*'direct'"),
        ("exact.velocity=[0, 0]", "exact: give the pressure"),
        ("output.probes=[0.5, 0.5]", "output.probes: expected a list of points"),
        ("output.probes=[[2, 2]]", "output.probes: .*outside"),
        ("output.lines.'../up'={from = [0, 0], to = [1, 1]}", "names a file"),
        ("output.lines.far={from = [5, 5], to = [6, 6]}", "output.lines.far: none of its points"),
    ],
    ids=lambda value: value[:36],
)
def test_a_mistake_is_named_by_file_and_key(case, change, message, capsys):
    assert main(["run", str(case), "--set", change]) == 2
    error = capsys.readouterr().err.partition("error: ")[2]
    assert re.match(f"{re.escape(str(case))}: .*{message}", error)
    assert len(error) < 600


def test_an_unused_parameter_is_a_warning(case, capsys):
    assert main(["run", str(case), "--set", "fluid.parameters.nu=1"]) == 0
    assert re.search("warning: .*'nu'", capsys.readouterr().err)


def test_the_corpus_of_bad_laws_is_refused(case, capsys):
    entries = json.loads((Path(__file__).parents[1] / "data/bad_laws.json").read_text("utf-8"))
    refused = [entry for entry in entries if entry["expect"] == "refused"]
    assert refused
    for entry in refused:
        fluid = dict(entry["fluid"])
        lines = [f'parameters."{k}" = {json.dumps(v)}' for k, v in fluid.pop("parameters").items()]
        lines += [f"{key} = {json.dumps(value)}" for key, value in fluid.items()]
        own = 'viscosity = "mu"\nparameters = { mu = 2 }'
        case.write_text(CHANNEL.replace(own, "\n".join(lines)), encoding="utf-8")
        assert main(["run", str(case)]) == 2, entry["name"]
        assert (entry["mentions"] or "") in capsys.readouterr().err.replace(str(case), "")


ODD_TEXT = """
0 -1 1 3 0.5 1e308 -1e308 1e-320 nan inf true [] {} [[]] [0] [0,0] [0,0,0] [1,nan]
"" "x" "1/0" "1/x" "exact" "left" "y>0.5" "speed" "p" "gdot" ["x","y"] [true,1]
[[0,1],[0,1]] [[1,0],[0,1]] [{}] {field="a"} {field=1} {a=1} "\\u0000" "." "/"
"""


def mutated(chance):
    """The case with a few characters changed, or with odd values under its keys."""
    text, changes = CHANNEL, []
    for _ in range(chance.randint(1, 2)):
        if chance.random() < 0.25:
            start = chance.randrange(len(text))
            insert = chance.choice(
                ["", *"[]{}\"'=,.#\n-é", text[chance.randrange(len(text)) :][:9]]
            )
            text = text[:start] + insert + text[start + chance.randrange(3) :]
            continue
        path, layout = [], LAYOUT
        while layout and (not path or chance.random() < 0.95):
            key = chance.choice(list(layout))
            path.append(chance.choice(["top", "left", "mu", "across"]) if key == "*" else key)
            layout = layout[key]
        changes.append(f"{'.'.join(path)}={chance.choice(ODD_TEXT.split())}")
    return text, changes


@pytest.mark.parametrize("seed", range(3))
def test_no_mutation_of_a_case_escapes_as_another_error(case, seed):
    chance, outcomes = random.Random(seed), []
    for _ in range(200):
        text, changes = mutated(chance)
        case.write_text(text, encoding="utf-8")
        try:
            outcomes.append(np.isfinite(read_case(case, changes).problem.mesh.points).all())
        except InputError as error:
            assert str(error).startswith(f"{case}: "), (text, changes)
    assert all(outcomes) and 0 < len(outcomes) < 200
