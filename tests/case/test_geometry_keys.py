"""The keys of [mesh] that tell Gmsh how to mesh a geometry, and CAD files."""

import re

import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.case import read_case_mesh
from rheoforge.case.reading import read_case

DISK = """
SetFactory("OpenCASCADE");
DefineConstant[ R = {1, Min 0, Name "Sizes/R, h = 2"}, label = "a", RunnerSystem = 0.3 ];
Disk(1) = {0, 0, 0, R}; Mesh.MeshSizeMax = RunnerSystem; Mesh.MeshSizeMin = RunnerSystem;
"""
SQUARE = """
Point(1) = {0, 0, 0, 0.05}; Point(2) = {1, 0, 0, 0.05}; Line(1) = {1, 2};
Extrude{0, 1, 0}{Curve{1};}
"""
TRIANGLE = "Vertices 3  0 0  1 0  0 1\ncells 1  3 1 2 3\n"


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("the gmsh package is not installed")
    return gmsh


@pytest.fixture
def meshed(tmp_path):
    def read(keys, geometry=DISK, name="a.geo"):
        (tmp_path / name).write_text(geometry)
        fluid = "[fluid]\nparameters = { D = 4 }"
        (tmp_path / "a.toml").write_text(f'[mesh]\nfile = "{name}"\n{keys}\n{fluid}')
        return read_case_mesh(tmp_path / "a.toml")

    return read


def test_parameters_are_formulas_of_the_fluids_and_curves_are_followed(gmsh, meshed):
    mesh = meshed('parameters = { R = "D/2", RunnerSystem = 0.5 }')
    assert mesh.cell_measures.sum() == approx(4 * np.pi, rel=1e-4)
    assert (mesh.face_cells[:, 1] < 0).sum() == 26  # 4 pi / 0.5, rounded up


@pytest.mark.parametrize(("geometry", "size"), [(DISK, 0.1), (DISK, 0.6), (SQUARE, 0.25)])
def test_size_outranks_the_files_sizes_and_comes_before_scale(gmsh, meshed, geometry, size):
    mesh = meshed(f"size = {size}\nscale = 10\norder = 1", geometry)
    assert mesh.face_measures[mesh.face_cells[:, 1] < 0] == approx(10 * size, rel=0.07)


@pytest.mark.parametrize(
    ("keys", "script", "order"),
    [("", "Mesh.ElementOrder = 1;", 1), ("order = 3", "Mesh.ElementOrder = 1; Mesh 2;", 3)],
)
def test_the_order_is_the_keys_or_else_the_files(gmsh, meshed, keys, script, order):
    assert meshed(keys, DISK + script).order == order


def test_smooth_rounds_a_first_order_mesh(gmsh, meshed):
    assert meshed("order = 1\nsmooth = true").cell_measures.sum() == approx(np.pi, rel=1e-4)


def test_a_size_that_cannot_be_met_draws_a_note(gmsh, meshed):
    (note,) = meshed(
        "size = 0.1", SQUARE + "Transfinite Curve{:} = 2; Transfinite Surface{:};"
    ).notes
    assert "size is 0.1, but edges are up to 1.41 long" in note


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("parameters = { h = 1 }", "sets 'h'; the choices are 'R', 'RunnerSystem'"),
        ("parameters = { R = true }", "mesh.parameters.R: expected a finite number"),
        ("size = 0", "size: expected a positive length"),
        ("size = 1e-7", "size = 1e-07 gives more cells than fit"),
        ("order = 9", "order: expected a whole number from 1 to 5"),
        ("smooth = 1", "mesh.smooth: expected true or false"),
    ],
)
def test_bad_values_are_refused(gmsh, meshed, keys, message):
    with pytest.raises(rf.InputError, match=re.escape(message)):
        meshed(keys)


@pytest.mark.parametrize("key", ["size = 1", "order = 2", "parameters = { h = 1 }"])
def test_a_finished_mesh_and_a_box_refuse_gmshs_keys(meshed, tmp_path, key):
    with pytest.raises(rf.InputError, match=f"{key.split()[0]}: this file is a mesh already"):
        meshed(key, TRIANGLE, "a.typ2")
    (tmp_path / "a.toml").write_text(f"[mesh]\ncells = [2, 2]\n{key}")
    with pytest.raises(rf.InputError, match=f"mesh.{key.split()[0]}: this applies to a file"):
        read_case_mesh(tmp_path / "a.toml")


@pytest.mark.parametrize(("name", "solid"), [("a.stp", 1), ("a.igs", 1), ("a.brep", 0)])
def test_cad_files_are_meshed_with_curved_cells(gmsh, tmp_path, name, solid):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    for x in [0] if name == "a.igs" else [0, 3]:
        shapes.addCylinder(x, 0, 0, 3, 0, 0, 2) if solid else shapes.addDisk(2 * x, 0, 0, 2, 2)
    shapes.synchronize()
    gmsh.write(str(tmp_path / name))
    gmsh.finalize()
    mesh = rf.read_mesh(tmp_path / name, size=2 if solid else None)
    measure = {"a.stp": 24, "a.igs": 12, "a.brep": 8}[name] * np.pi
    assert mesh.cell_measures.sum() == approx(measure, rel=3e-4)
    assert ["millimetres" in note for note in mesh.notes] == [True] * solid
    assert mesh.parts.max() == 1 - solid and len(mesh.regions) == 2 * (name != "a.igs")


def test_wall_velocity_stands_only_beside_slip(tmp_path):
    (tmp_path / "a.toml").write_text(
        '[mesh]\ncells = [2, 2]\n[fluid]\nviscosity = "1"\n'
        "[boundary.default]\nvelocity = 0\nwall_velocity = [1, 0]"
    )
    with pytest.raises(
        rf.InputError, match="boundary.default.wall_velocity: it stands only beside"
    ):
        read_case(tmp_path / "a.toml")
