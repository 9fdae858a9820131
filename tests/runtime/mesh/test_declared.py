"""What a file declares is honoured, its names are kept, and what is left out is said."""

import json
import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.cli import main
from rheoforge.runtime.mesh.formats.geo import harmless_copy
from rheoforge.runtime.mesh.info import describe

FILES = Path(__file__).parents[2] / "data" / "faults" / "meshes"
HOLED = 2 - np.sqrt(2) / 8  # a 2 x 1 plate, less a regular octagon of radius 1/4
BRICK = """
SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 3}; Mesh.MeshSizeMax = 0.7;
Physical Surface("inlet") = {1}; Physical Volume("melt") = {1};
"""


def report(path, **options):
    return describe(rf.read_mesh(path, **options))


@pytest.mark.parametrize(
    ("name", "measure", "sides", "regions"),
    [
        ("entity.xmf", 1, {}, {}),
        ("two-grids.xdmf", 2, {}, {"a": 1, "b": 1}),
        ("node_group.med", 2, {"inlet": 1}, {}),
        ("gmsh_saveall.med", 2, {"inlet": 1, "outlet": 1}, {"melt": 2}),
        ("gmsh_binary.vtk", HOLED, {"-3": 1}, {"7": HOLED}),
        ("metadata.vtk", 8, {}, {str(i): 1 for i in range(8)}),
        ("voxels.vtk", 2, {}, {"1": 1, "2": 1}),
        ("parametric.msh", HOLED, {"inlet": 1}, {"fluid": HOLED}),
        ("geo_word.geo", 2, {"inlet": 1}, {"RunnerSystem": 2}),
        ("channel.unv", 2, {"inlet": 1, "outlet": 1}, {"melt": 2}),
    ],
)
def test_good_files_are_read_with_their_names(request, sound, name, measure, sides, regions):
    if name.endswith((".geo", ".unv")):
        request.getfixturevalue("gmsh")
    mesh = sound(rf.read_mesh(FILES / name))
    found = describe(mesh)
    assert found["measure"] == approx(measure) and found["regions"] == approx(regions)
    assert {side: found["boundaries"][side] for side in sides} == approx(sides)
    assert all("were joined" in note for note in mesh.notes)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"MshFileVersion": 2.2, "SaveParametric": 1, "Binary": 0}),
        ("a.msh", {"MshFileVersion": 2.2, "SaveParametric": 1, "Binary": 1}),
        ("a.msh", {"MshFileVersion": 4.1, "SaveParametric": 1, "SaveAll": 1}),
        ("a.unv", {"SaveGroupsOfNodes": 1}),
        ("a.unv", {"SaveAll": 1, "ElementOrder": 2}),
        ("a.med", {"SaveAll": 1, "ElementOrder": 2}),
        ("a.vtk", {"Binary": 1}),
    ],
)
def test_gmsh_options_do_not_change_the_mesh(gmsh, tmp_path, name, options):
    (tmp_path / "a.geo").write_text(BRICK)
    gmsh.open(str(tmp_path / "a.geo"))
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(tmp_path / name))
    found = report(tmp_path / name)
    assert found["measure"] == approx(6)
    assert found["boundaries"] == approx({"1" if name == "a.vtk" else "inlet": 6})


def test_names_without_elements_are_reported():
    (note,) = rf.read_mesh(FILES / "saveall.msh").notes
    assert "'inlet', 'outlet', 'melt' have no elements" in note and "SaveAll = 0" in note


def test_a_truncated_universal_file_is_refused(tmp_path):
    (tmp_path / "a.unv").write_bytes((FILES / "channel.unv").read_bytes()[:20000])
    with pytest.raises(rf.InputError, match="truncated"):
        rf.read_mesh(tmp_path / "a.unv")


def test_words_that_end_like_keywords_are_only_names(gmsh, tmp_path):
    text = (FILES / "geo_word.geo").read_text().replace(",.5}", ",maxError}")
    text = text.replace('"inlet"', '"Cooling System"') + 'Physical Curve("Merge") = {2};'
    (tmp_path / "a.geo").write_text(f'maxError = 0.5; Warning("coarse");\n{text}')
    assert report(tmp_path / "a.geo")["boundaries"] == approx({"Cooling System": 1, "Merge": 1})


def test_a_keyword_cannot_pass_as_a_name(tmp_path):
    (tmp_path / "a.geo").write_text('SystemCall = 1; SystemCall "true";')
    with pytest.raises(rf.InputError, match="refused"):
        harmless_copy(tmp_path / "a.geo", tmp_path)
    (tmp_path / "a.geo").write_text('NonBlockingSystemCall = 1; NonBlockingSystemCall "true";')
    assert "SystemCall " not in harmless_copy(tmp_path / "a.geo", tmp_path)


def test_gmsh_without_its_system_library(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text(
        'raise OSError("libGLU.so.1: cannot open shared object file: No such file or directory")'
    )
    from rheoforge.runtime.mesh.formats import gmsh_process

    stand_in = type("Spec", (), {"origin": str(tmp_path / "gmsh.py")})
    monkeypatch.setattr(gmsh_process, "find_spec", lambda name: stand_in)
    with pytest.raises(rf.InputError, match=r"library libGLU\.so\.1.*apt install libglu1-mesa"):
        rf.read_mesh(FILES / "geo_word.geo")


def test_med_names_beyond_ascii_and_elements_without_families(tmp_path):
    path = shutil.copyfile(FILES / "gmsh_saveall.med", tmp_path / "a.med")
    with h5py.File(path, "r+") as file:
        paths = []
        file.visit(paths.append)
        del file[next(p for p in paths if p.endswith("TR3/FAM"))]
        for names in (file[p] for p in paths if p.endswith("GRO/NOM")):
            if names[()].tobytes().startswith(b"inlet"):
                names[0] = np.frombuffer("entrée".encode().ljust(80), np.int8)
    assert report(path)["boundaries"] == approx({"entrée": 1, "outlet": 1})


@pytest.mark.parametrize("version", ["3.0", "5.1"])
def test_optional_forms_of_legacy_vtk(tmp_path, version):
    (tmp_path / "a.vtk").write_text(
        f"# vtk DataFile Version {version}\nplate\nASCII\nDATASET RECTILINEAR_GRID\n"
        "DIMENSIONS 3 2 1\nX_COORDINATES 3 float\n0 1 3\nY_COORDINATES 2 float\n0 1\n"
        "Z_COORDINATES 1 float\n0\nCELL_DATA 2\nSCALARS material vtkIdType\n4 5\n"
        "NORMALS n float\n0 0 1 0 0 1\nGLOBAL_IDS ids vtktypeint64\n0 1"
    )
    assert report(tmp_path / "a.vtk")["regions"] == approx({"4": 1, "5": 2})


def item(values, kind="Int"):
    shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{shape}" NumberType="{kind}">{text}</DataItem>'


def square(width=1.0):
    corners = [[0, 0], [width, 0], [width, 1], [0, 1]]
    return f'<Geometry GeometryType="XY">{item(corners, "Float")}</Geometry>'


def cells(rows=((0, 1, 2), (0, 2, 3)), kind="Triangle"):
    return f'<Topology TopologyType="{kind}">{item(rows)}</Topology>'


def attribute(name, values, kind="Float"):
    return f'<Attribute Name="{name}" Center="Cell">{item(values, kind)}</Attribute>'


def series(*steps):
    grids = "".join(f'<Grid><Time Value="{i}"/>{step}</Grid>' for i, step in enumerate(steps))
    return f'<Grid GridType="Collection" CollectionType="Temporal">{grids}</Grid>'


def xdmf(path, grids):
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    path.write_text(f"<Xdmf {namespace}><Domain>{grids}</Domain></Xdmf>")
    return path


def test_the_last_time_step_is_solved(tmp_path, capsys):
    assert main(["run", str(FILES / "steps_own.toml"), "--out", str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["dissipation"] == approx(5)
    assert "2 time steps, of which the last" in rf.read_mesh(FILES / "steps_own.xdmf").notes[0]


def test_a_moving_mesh_is_read_where_it_ends(tmp_path):
    steps = series(cells() + square() + attribute("K", [1, 2]), square(3))
    mesh = rf.read_mesh(xdmf(tmp_path / "a.xdmf", steps))
    assert mesh.cell_measures.sum() == approx(3) and mesh.cell_fields["K"].tolist() == [1, 2]


@pytest.mark.parametrize(
    "pointer",
    [
        "/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry]",
        "//Grid[@Name=&quot;mesh&quot;]/*[self::Topology or self::Geometry]",
    ],
)
def test_each_series_of_fields_gives_its_last_step(tmp_path, pointer):
    link = f'<xi:include xpointer="xpointer({pointer})"/>'
    grids = f'<Grid Name="mesh" GridType="Uniform">{cells()}{square()}</Grid>'
    grids += series(link + attribute("K", [1, 1]), link + attribute("K", [2, 3]))
    grids += series(cells() + square() + attribute("n", [4, 5]))
    mesh = rf.read_mesh(xdmf(tmp_path / "a.xdmf", grids))
    assert {k: v.tolist() for k, v in mesh.cell_fields.items()} == {"K": [2, 3], "n": [4, 5]}
    assert mesh.n_cells == 2 and not mesh.regions


def test_a_spatial_collection_from_several_files(tmp_path):
    xdmf(tmp_path / "b.xmf", f'<Grid Name="b">{cells([[0, 2, 3]])}{square()}</Grid>')
    parts = f'<Grid Name="a">{cells([[0, 1, 2]])}{square()}{attribute("K", [1])}</Grid>'
    parts += '<xi:include href="b.xmf" xpointer="xpointer(//Xdmf/Domain/Grid)"/>'
    parts += f'<Grid Name="inlet">{cells([[3, 0]], "Polyline")}{square(7)}</Grid>'
    mesh = rf.read_mesh(xdmf(tmp_path / "a.xmf", f'<Grid CollectionType="Spatial">{parts}</Grid>'))
    assert describe(mesh)["regions"] == approx({"a": 0.5, "b": 0.5})
    assert describe(mesh)["boundaries"] == approx({"inlet": 1})
    assert len(mesh.notes) == 1 and "'K' are not in every piece" in mesh.notes[0]


@pytest.mark.parametrize(
    ("grids", "message"),
    [
        ('<xi:include href="a.xmf"/>', "include each other"),
        ('<Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid)"/></Grid>', "includes itself"),
        ('<DataItem Reference="/Xdmf/Domain/DataItem"/>', "cannot be followed"),
    ],
)
def test_links_that_loop_are_refused(tmp_path, grids, message):
    with pytest.raises(rf.InputError, match=message):
        rf.read_mesh(xdmf(tmp_path / "a.xmf", grids))


def test_a_case_takes_its_sides_from_a_second_file(tmp_path, capsys):
    case = ["run", str(FILES / "pair" / "case.toml"), "--out", str(tmp_path)]
    assert main([*case, "--set", "mesh.sides=facets.xdmf"]) == 0
    capsys.readouterr()
    files = [str(FILES / "pair" / name) for name in ("cells.xdmf", "facets.xdmf")]
    assert main(["mesh", "info", "--json", files[0], "--sides", files[1]]) == 0
    assert json.loads(capsys.readouterr().out)["boundaries"] == approx({"1": 1, "2": 1})
    mesh = rf.read_mesh(files[0], sides=files[1], scale=2)
    assert mesh.face_centres[mesh.boundaries["2"]].tolist() == [[2, 1]]


def test_sides_of_another_mesh_are_refused(tmp_path):
    other = xdmf(tmp_path / "b.xmf", f"<Grid>{cells([[1, 2]], 'Polyline')}{square(2)}</Grid>")
    with pytest.raises(rf.InputError, match="sides: .*b.xmf: 1 of its 1 faces are no faces"):
        rf.read_mesh(FILES / "pair" / "cells.xdmf", sides=other)
    with pytest.raises(rf.InputError, match="it has no lines"):
        rf.read_mesh(FILES / "pair" / "cells.xdmf", sides=FILES / "pair" / "cells.xdmf")


def surface(path, triangles, labels):
    """Write triangles (n, 3, 3) as SimVascular does, with points of their own."""

    def array(name, values, kind="Int32", width=1):
        text = " ".join(f"{value:.7g}" for value in np.ravel(values))
        head = f'Name="{name}" type="{kind}" NumberOfComponents="{width}" format="ascii"'
        return f"<DataArray {head}>{text}</DataArray>"

    n = len(triangles)
    path.write_text(
        f'<VTKFile type="PolyData"><PolyData><Piece NumberOfPoints="{3 * n}" NumberOfPolys="{n}" '
        f'NumberOfLines="0"><CellData>{array("GlobalElementID", np.arange(n) + 1)}'
        f"{array('ModelFaceID', labels)}</CellData>"
        f"<Points>{array('Points', triangles, 'Float32', 3)}</Points><Lines/>"
        f"<Polys>{array('connectivity', np.arange(3 * n))}"
        f"{array('offsets', 3 + 3 * np.arange(n))}</Polys></Piece></PolyData></VTKFile>"
    )
    return path


def test_sides_as_simvascular_writes_them(tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]]) + np.pi
    meshio.Mesh(points, {"tetra": [[0, 1, 2, 3]]}).write(path := tmp_path / "mesh.vtu")
    faces = points[[[0, 1, 2], [0, 1, 3], [0, 2, 3]]]
    exterior = surface(tmp_path / "exterior.vtp", faces, [7, 8, 8])
    assert report(path, sides=exterior)["boundaries"] == approx({"7": 1, "8": 4.5})
    (folder := tmp_path / "mesh-surfaces").mkdir()
    files = [
        surface(folder / "cap.vtp", faces[:1], [7]),
        surface(folder / "wall.vtp", faces[1:], [8, 8]),
    ]
    for sides in (folder, files):
        assert report(path, sides=sides)["boundaries"] == approx({"cap": 1, "wall": 4.5})
