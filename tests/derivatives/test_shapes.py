"""Derivatives by a .geo file's parameters, against closed forms and whole solves."""

import re
from pathlib import Path

import numpy as np
import pytest

import rheoforge as rf
from benchmarks.design.taylor import LEAST_RATE, taylor_test
from rheoforge.case import read_case

pytest.importorskip("gmsh")

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/guide/shapes.md").read_text(encoding="utf-8")
PIPE, POWER_LAW, TIED = re.findall(r"(?s)```\w+\n(.*?)```", PAGE)
FLOW, RADIUS = "boundaries.outlet.flow_rate", "mesh.parameters.R"


@pytest.fixture
def pipe(tmp_path):
    def problem(case, *settings, geometry=PIPE):
        (tmp_path / "pipe.geo").write_text(geometry)
        (tmp_path / "case.toml").write_text(case)
        return read_case(tmp_path / "case.toml", settings).problem

    return problem


def test_the_flow_of_a_power_law_grows_with_the_radius_by_pi(pipe):
    summary = pipe(POWER_LAW).solve().summary()
    assert summary["derivatives"][FLOW][RADIUS] == pytest.approx(np.pi, rel=1e-5)


@pytest.mark.slow
def test_a_length_counts_in_the_shape_the_inflow_and_the_probe(pipe):
    """The shear rate is 2 y / a^2, and so 1 / a at the probe."""
    derivatives = pipe(TIED, "fluid.parameters.a=0.5").solve().summary()["derivatives"]
    assert derivatives["probes[0].shear_rate"]["fluid.parameters.a"] == pytest.approx(-4, rel=1e-6)


@pytest.mark.slow
def test_a_scaled_mesh_that_was_refined_for_accuracy_follows_its_radius_and_scale(pipe):
    """With a fixed drop in pressure, the flow grows as R^(3 + 1/n) and as the scale cubed."""
    settings = "mesh.scale=1e-3", "mesh.size=1", "fluid.parameters.n=0.3", "solver.accuracy=1e-6"
    problem = pipe(POWER_LAW.partition("[output")[0], *settings)
    solution = problem.solve()
    assert solution.mesh.n_cells > problem.mesh.n_cells
    flow, found = solution.value(FLOW), solution.derivative([FLOW], [RADIUS, "mesh.scale"])[FLOW]
    expected = {RADIUS: 3 + 1 / 0.3, "mesh.scale": 3e3}
    assert {key: own / flow for key, own in found.items()} == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radius", "slope", "side"), [("1 + Abs(s - 1)", np.pi, "grows"), ("Min(s, 1)", np.pi, "falls")]
)
def test_a_kink_in_the_shape_gives_one_side_and_names_it(pipe, radius, slope, side):
    geometry = PIPE.replace("R = 1 ];", f"s = 1 ]; R = {radius};")
    summary = pipe(POWER_LAW.replace(".R", ".s"), geometry=geometry).solve().summary()
    assert summary["derivatives"][FLOW]["mesh.parameters.s"] == pytest.approx(slope, rel=1e-5)
    assert [own for own in summary["warnings"] if "kink" in own and own.endswith(side)]


@pytest.mark.slow
def test_the_drag_on_a_curved_and_refined_cylinder_passes_the_taylor_test():
    mesh = rf.read_mesh(ROOT / "benchmarks/design/cylinder.geo")
    mesh = mesh.refine(mesh.face_cells[mesh.boundaries["cylinder"][:2], 0])
    sides = {"left": rf.Pressure(20), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    problem = rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides)
    (outcome,) = taylor_test(problem, ["boundaries.cylinder.force[0]"], [RADIUS])
    assert LEAST_RATE < outcome.rate < 2.05


POLYGON = """
For i In {0:11}
  Point(1 + i) = {R * Cos(i * Pi / 6), R * Sin(i * Pi / 6), 0};
EndFor
For i In {0:11}
  Line(1 + i) = {1 + i, 1 + (i + 1) % 12};
EndFor
Curve Loop(1) = {1:12}; Plane Surface(1) = {1};
"""
STIRRED = """
mesh = { file = "pipe.geo", order = 1, size = 0.6 }
fluid = { viscosity = "1", force = ["y", 0] }
boundary.default.velocity = 0
"""


@pytest.mark.slow
@pytest.mark.parametrize("shape", [POLYGON, "Disk(1) = {0, 0, 0, R};"], ids=["polygon", "disc"])
def test_a_moved_mesh_knows_whether_its_flat_walls_are_true(pipe, shape):
    """A similar flow has the same relative error, of which round walls make the most."""
    geometry = f'SetFactory("OpenCASCADE"); DefineConstant[ R = 1 ]; {shape}'
    problem = pipe(STIRRED, geometry=geometry)
    moved = problem.with_inputs({RADIUS: 1.2, "mesh.scale": 2})
    first, last = (own.solve().summary()["estimate"]["relative"] for own in (problem, moved))
    assert last == pytest.approx(first, rel=1e-3)


def test_a_mesh_with_no_geometry_says_where_parameters_come_from():
    mesh = rf.read_mesh(ROOT / "examples/glacier/glacier.msh")
    problem = rf.Problem(mesh, rf.laws["newtonian"](mu=1), {"default": rf.Velocity(0)})
    with pytest.raises(rf.InputError, match=r"mesh.parameters.R: .* DefineConstant"):
        problem.input(RADIUS)
