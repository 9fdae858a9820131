"""Files that Gmsh itself writes, and geometries that it meshes."""

import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.runtime.mesh.formats.geo import harmless_copy
from rheoforge.runtime.mesh.info import describe

RING = """
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 2}; Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Mesh.MeshSizeMax = 0.45; Mesh.MeshSizeMin = 0.45;
Physical Surface("melt") = {3};
"""
PLATES = """
Point(1) = {0, 0, 0}; Extrude{0, 1, 0}{Point{1};}
first[] = Extrude{1, 0, 0}{Curve{1};}; second[] = Extrude{2, 0, 0}{Curve{first[0]};};
Physical Curve("inlet") = {1}; Physical Curve("ends") = {1, second[0]};
Physical Curve(77) = {second[0]}; Physical Curve("cut") = {first[0]};
Physical Surface("core") = {first[1]}; Physical Surface("all") = {first[1], second[1]};
Mesh.MeshSizeMax = 0.5;
"""
BRICK = """
SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 3}; Mesh.MeshSizeMin = 1;
Physical Surface("inlet") = {1}; Physical Volume("melt") = {1};
"""


def totals(mesh):
    return mesh.cell_measures.sum(), mesh.face_measures[mesh.face_cells[:, 1] < 0].sum()


@pytest.fixture
def meshed(gmsh, tmp_path):
    def write(geometry, name="a.msh", partitions=0, **options):
        (tmp_path / "a.geo").write_text(geometry)
        gmsh.open(str(tmp_path / "a.geo"))
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(3)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(tmp_path / name))
        return rf.read_mesh(tmp_path / name)

    return write


@pytest.mark.parametrize("partitions", [0, 3])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_an_edge_in_two_groups_and_a_curve_in_none(meshed, sound, version, binary, partitions):
    mesh = meshed(PLATES, partitions=partitions, MshFileVersion=version, Binary=binary)
    report = describe(sound(mesh))
    assert report["boundaries"] == approx({"inlet": 1, "ends": 2, "77": 1})
    assert report["interfaces"] == approx({"cut": 1})
    assert report["regions"] == approx({"core": 1, "all": 3})
    assert report["unnamed_boundary_measure"] == approx(6) and not mesh.notes


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", ["a.msh", "a.inp", "a.mesh", "a.vtk"])
def test_solids_in_each_format_that_gmsh_writes(meshed, measures, name, order):
    mesh = meshed(BRICK, name, ElementOrder=order, SaveGroupsOfNodes=1)
    assert measures(mesh) == approx((6, 22)) and not mesh.notes
    (inlet,) = (f for key, f in mesh.boundaries.items() if key in ("inlet", "1"))
    assert mesh.face_measures[inlet].sum() == approx(6) and "melt" not in mesh.boundaries


@pytest.mark.parametrize(("quads", "incomplete"), [(0, 0), (1, 0), (1, 1), (0, 1)])
@pytest.mark.parametrize(("order", "error"), [(2, 6e-5), (3, 2e-5), (5, 1e-8)])
def test_curved_edges_are_followed(meshed, order, error, quads, incomplete):
    mesh = meshed(RING, ElementOrder=order, RecombineAll=quads, SecondOrderIncomplete=incomplete)
    assert totals(mesh) == approx((3 * np.pi, 6 * np.pi), rel=error)
    assert mesh.order == order and not mesh.notes


@pytest.mark.parametrize("name", ["a.inp", "a.vtk", "a.mesh"])
def test_curved_edges_in_other_formats(meshed, name):
    assert totals(meshed(RING, name, ElementOrder=2)) == approx((3 * np.pi, 6 * np.pi), rel=6e-5)


def test_the_border_of_a_round_region_is_followed(meshed):
    geometry = (
        RING.replace("Difference(3) =", "Fragments").replace(";};", ";}").replace("{3}", "{2}")
    )
    mesh = meshed(geometry + 'Physical Surface("rest") = {3};', ElementOrder=4)
    assert describe(mesh)["regions"] == approx({"melt": np.pi, "rest": 3 * np.pi}, rel=2e-5)


def test_curvature_in_3d_is_followed(meshed):
    ball = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = 0.7;'
    assert totals(meshed(ball, ElementOrder=3)) == approx((4 * np.pi / 3, 4 * np.pi), rel=2e-3)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_views_are_fields(gmsh, meshed, tmp_path, version, binary):
    meshed(PLATES.partition("Physical")[0], MshFileVersion=version, Binary=binary)
    nodes, coordinates, _ = gmsh.model.mesh.getNodes()
    cells, _ = gmsh.model.mesh.getElementsByType(2)
    heights = gmsh.model.mesh.getBarycenters(2, -1, False, True)[1::3]
    for name, kind, tags, data in (
        ("x", "Node", nodes, coordinates[::3]),
        ("y", "Element", cells, heights),
    ):
        view = gmsh.view.add(name)
        gmsh.view.addHomogeneousModelData(
            view, 0, gmsh.model.getCurrent(), f"{kind}Data", tags, data
        )
        gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
        gmsh.view.write(view, str(tmp_path / "a.msh"), append=True)
    mesh = rf.read_mesh(tmp_path / "a.msh")
    for axis, name in enumerate("xy"):
        values = mesh.field_values(name, np.arange(mesh.n_cells), mesh.cell_centres)
        np.testing.assert_allclose(values, mesh.cell_centres[:, axis], atol=1e-12)


def test_a_geometry_with_includes_shapes_and_output(gmsh, measures, tmp_path):
    gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
    gmsh.model.occ.synchronize()
    gmsh.write(str(tmp_path / "die.brep"))
    (tmp_path / "sizes.geo").write_text("Mesh.MeshSizeMin = 1; // Save time")
    (tmp_path / "die.brep.opt").write_text("Mesh.ScalingFactor = 5;\n")
    (tmp_path / "a.geo").write_text(
        'SetFactory("OpenCASCADE"); Include "sizes.geo"; Merge "die.brep"; /* System */\n'
        f'Physical Surface("inlet") = {{1}}; Printf("a;b") > "{tmp_path}/out.txt";\n'
        f'Mesh 3; Save "{tmp_path}/out.msh"; Exit;'
    )
    mesh = rf.read_mesh(tmp_path / "a.geo")
    assert measures(mesh) == approx((6, 22)) and list(mesh.boundaries) == ["inlet"]
    assert not list(tmp_path.glob("out.*"))


def test_a_mistake_in_a_geometry_has_its_line(gmsh, tmp_path):
    (tmp_path / "a.geo").write_text("// a comment\nPoint(1) = {0, 0, 0};\nLine(1 = {1, 2};\n")
    with pytest.raises(rf.InputError, match="could not mesh it: line 3: syntax error"):
        rf.read_mesh(tmp_path / "a.geo")


@pytest.mark.parametrize(
    "text",
    [
        'SystemCall "true";',
        'System "true";',
        'NonBlockingSystemCall "true";',
        'OnelabRun("a", "true");',
        'S2N[StrCat("Sys", "tem")] "true";',
        "Field[1] = ExternalProcess;",
        'Solver.Executable0 = "true";',
        'General.LogFileName = "log";',
        "Plugin(Annotate).Run;",
        'Merge "script.py";',
        'name = "inner.geo"; Include name;',
        'Include "inner.geo";',
        'Merge "inner.geo";',
        'Include "a.geo";',
        'a = "//"; SystemCall "true";',
        """If (0) a = " EndIf SystemCall 'true'; "; EndIf""",
    ],
)
def test_a_geometry_may_not_reach_outside(tmp_path, text):
    (tmp_path / "inner.geo").write_text('SystemCall "true";')
    (tmp_path / "a.geo").write_text(text)
    with pytest.raises(rf.InputError, match="refused|are merged|include each other"):
        harmless_copy(tmp_path / "a.geo", tmp_path)


def test_a_graded_block_keeps_its_flat_faces(meshed, measures):
    grading = """
    Transfinite Curve{:} = 4; Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{:};
    Transfinite Curve{9:12} = 7 Using Progression 0.6;
    """
    mesh = meshed(BRICK + grading)
    points = mesh.points + np.random.default_rng(0).normal(0, 1e-9, mesh.points.shape)
    shaken = rf.Mesh.from_arrays(points, mesh.cell_corners[:, [0, 1, 3, 2, 4, 5, 7, 6]])
    assert measures(shaken) == approx((6, 22)) and shaken.n_faces == mesh.n_faces == 207


def test_volumes_that_were_meshed_apart_are_joined_exactly(meshed, measures):
    mesh = meshed("""
    SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0.2, 0.1, 1, 1, 0.7};
    Rotate{{1, 2, 3}, {0, 0, 0}, 0.7}{Volume{1, 2};} Mesh.MeshSizeMax = 0.15;
    """)
    assert measures(mesh) == approx((1.7, 10.8 - 2 * 0.56), rel=1e-9)


def test_an_edge_that_curves_through_its_cell_is_straightened_with_a_cure(meshed):
    geometry = RING.replace("{0, 0, 0, 1}", "{0.99, 0, 0, 1}").replace("0.45", "0.6")
    notes = " ".join(meshed(geometry, ElementOrder=2).notes)
    assert "tangled and straightened" in notes and "HighOrderOptimize" in notes
