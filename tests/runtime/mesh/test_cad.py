"""A mesh from a geometry can be bent to any order by its CAD model, and keeps its numbering."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.mesh.bending import jacobians
from rheoforge.runtime.mesh.cad import CadModel, rounded
from rheoforge.runtime.mesh.gaps import inner_gaps, wall_gaps
from rheoforge.runtime.mesh.lagrange import shape_functions
from rheoforge.runtime.mesh.matching import bent_alike
from rheoforge.runtime.mesh.mesh import boundary_faces, curved_cells
from rheoforge.runtime.mesh.periodic import match_periodic
from rheoforge.runtime.mesh.straightening import checked_places

pytest.importorskip("gmsh")
PARTS = Path(__file__).parents[2] / "data" / "parts"
INCLUSION = """SetFactory("OpenCASCADE"); DefineConstant[ r = 1 ];
Rectangle(1) = {-4, -4, 0, 8, 8}; Disk(2) = {0, 0, 0, r};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("drop") = {2}; Physical Surface("bath") = {3};
"""


def drawn(folder, script, **options):
    (file := folder / "shape.geo").write_text(script)
    mesh = rf.read_mesh(file, **options)
    file.unlink()
    return mesh


def assert_same_and_sound(bent, mesh):
    for name in ("face_start", "face_points", "face_cells", "cell_start", "cell_faces"):
        assert np.array_equal(getattr(bent, name), getattr(mesh, name))
    assert np.array_equal(bent.points[bent.face_points], mesh.points[mesh.face_points])
    corners = bent.points[bent.cell_simplices[bent.cell_curves >= 0]]
    shapes = shape_functions(bent.order, checked_places(bent.dimension, 7))
    sizes = jacobians(corners, bent.cell_bends, shapes)
    assert (sizes / np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()


def test_a_border_between_regions_follows_the_drawing_after_its_file_is_gone(tmp_path):
    mesh = drawn(tmp_path, INCLUSION, parameters={"r": 1.5}, size=1, order=1, scale=1e-3)
    mesh = pickle.loads(pickle.dumps(mesh))
    bent, drop, area = mesh.cad(6), mesh.regions["drop"], np.pi * 1.5e-3**2
    assert_same_and_sound(bent, mesh)
    assert bent.cell_measures[drop].sum() == pytest.approx(area, rel=1e-9, abs=0)
    assert mesh.cad(6) is bent and bent.cad(1).order == 1
    inside = np.isin(mesh.face_cells, drop)
    border = np.flatnonzero(inside[:, 0] != inside[:, 1])
    assert set(np.flatnonzero(curved_cells(bent))) == set(mesh.face_cells[border].ravel())
    gaps = inner_gaps(mesh, border)[0] * np.where(inside[border, 0], 1, -1)
    lost = area - mesh.cell_measures[drop].sum()
    assert gaps @ mesh.face_measures[border] == pytest.approx(lost, rel=0.01)


def test_a_coarse_pipe_gains_its_volume_and_knows_its_gap(caplog):
    mesh = rf.read_mesh(PARTS / "pipe.geo", parameters={"h": 2.2, "order": 1})
    assert_same_and_sound(bent := mesh.cad(4), mesh)  # two cells need their inner edges moved
    assert bent.cell_measures.sum() == pytest.approx(48 * np.pi, rel=1e-5)
    wall = mesh.boundaries["wall"]
    lost = 48 * np.pi - mesh.cell_measures.sum()
    assert wall_gaps(mesh, wall)[0] @ mesh.face_measures[wall] == pytest.approx(lost, rel=0.15)
    assert not caplog.records


def test_twisted_layers_follow_the_true_helix_with_ends_alike():
    mesh = rf.read_mesh(PARTS / "screw.geo", parameters={"nr": 1, "nt": 15, "nz": 24})
    assert_same_and_sound(bent := mesh.cad(2), mesh)
    assert bent.cell_measures.sum() == pytest.approx(0.9 * np.pi * 126 * 45, rel=1e-4)
    inlet = bent.boundaries["inlet"]
    partners = match_periodic(bent, inlet, bent.boundaries["outlet"])[0]
    assert bent_alike(bent, np.column_stack([inlet, partners])) is bent


def test_a_drawn_polygon_stays_one(tmp_path):
    script = """For i In {1:12}
    Point(i) = {Cos(i*Pi/6), Sin(i*Pi/6), 0, 9};
    EndFor
    For i In {1:12}
    Line(i) = {i, i % 12 + 1};
    EndFor
    Curve Loop(1) = {1:12}; Plane Surface(1) = {1};"""
    mesh = drawn(tmp_path, script)
    assert mesh.cad(3).order == 1 and not np.any(wall_gaps(mesh, boundary_faces(mesh)))
    # Without the drawing, it cannot be told from a circle.
    assert rounded(replace(mesh, cad=None)).cell_measures.sum() == pytest.approx(np.pi, rel=2e-4)
    changed = replace(mesh.cad.drawing, fingerprint=mesh.cad.drawing.fingerprint + 0.1)
    with pytest.raises(rf.InputError, match="same way twice"):
        CadModel(mesh, changed, 1.0)(2)
    with pytest.raises(rf.InputError, match="from 1 to 6"):
        mesh.cad(7)


def test_rounding_a_box_changes_and_says_nothing(caplog):
    box = rf.box("tet", [2, 2, 2])
    assert rounded(box) is box and box.cad is None and not caplog.records
