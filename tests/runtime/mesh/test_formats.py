import base64
import gzip
import json
import subprocess
import sys
import warnings

import h5py
import meshio
import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.cli import main
from rheoforge.runtime.mesh import limits
from rheoforge.runtime.mesh.info import describe

CUBE = "0 0 0 1 0 0 1 1 0 0 1 0 0 0 1 1 0 1 1 1 1 0 1 1"
CUBE_FACES = ["0 3 2 1", "4 5 6 7", "0 1 5 4", "1 2 6 5", "2 3 7 6", "3 0 4 7"]
CUBE_STREAM = "6 " + " ".join(f"4 {face}" for face in CUBE_FACES)
CUBE_POINTS = np.array(CUBE.split(), dtype=float).reshape(8, 3)


def numbered(rows, first=0, comma=""):
    return "".join(
        f"{i}{comma} {f'{comma} '.join(map(str, row))}\n" for i, row in enumerate(rows, first)
    )


def vtu_piece(points, **arrays):
    cells = "".join(
        f'<DataArray type="Int32" Name="{k}">{v}</DataArray>' for k, v in arrays.items()
    )
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(arrays["types"].split())}">'
        f'<Points><DataArray type="Float64">{" ".join(map(str, np.ravel(points)))}</DataArray>'
        f"</Points><Cells>{cells}</Cells></Piece>"
    )


def vtu(*pieces):
    grid = f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid">{grid}</VTKFile>'


def foam(text, name="labelList"):
    return f"FoamFile {{ format ascii; class {name}; }}\n// * * //\n{text}\n// (end) //\n"


HOUSE = np.vstack([CUBE_POINTS, [0.5, 0.5, 2]])
HOUSE_CELLS = {"connectivity": "4 5 6 7 8 0 1 2 3 4 5 6 7", "offsets": "5 13", "types": "14 42"}
OLD_PIECE = vtu_piece(HOUSE, **HOUSE_CELLS, faces=CUBE_STREAM, faceoffsets="-1 31")
NEW_PIECE = vtu_piece(
    2 * HOUSE + 5,
    **HOUSE_CELLS,
    face_connectivity=" ".join(CUBE_FACES),
    face_offsets="4 8 12 16 20 24",
    polyhedron_to_faces="0 1 2 3 4 5",
    polyhedron_offsets="0 6",
)
ROOF = 5**0.5
FROM_ONE = [[4, *(int(i) + 1 for i in face.split())] for face in CUBE_FACES]
# For each sample: its files, the first being the one to open; its two measures; its named sides.
SAMPLES = {
    "msh2": (
        {
            "a.msh": '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 7 "in let"\n'
            f"$EndPhysicalNames\n$Nodes\n4\n{numbered(CUBE_POINTS[:4], 1)}$EndNodes\n$Elements\n3\n"
            "1 1 2 7 1 1 2\n2 2 2 0 1 1 2 3\n3 2 2 0 1 1 4 3\n$EndElements\n"
        },
        (1, 4),
        {"in let": 1},
    ),
    "msh4": (
        {
            "a.msh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities\n0 1 1 0\n"
            "1 0 0 0 1 0 0 2 7 8 0\n1 0 0 0 1 1 0 0 0\n$EndEntities\n$Nodes\n1 6 1 6\n2 1 0 6\n"
            "1 2 3 4 5 6\n0 0 0 4 0 0 0 3 0 2 0 0 2 1.5 0 0 1.5 0\n$EndNodes\n$Elements\n2 2 1 2\n"
            "1 1 8 1\n1 1 2 4\n2 1 9 1\n2 1 2 3 4 5 6\n$EndElements\n"
        },
        (6, 12),
        {"7": 4, "8": 4},
    ),
    "vtu": ({"a.vtu": vtu(OLD_PIECE, NEW_PIECE)}, (12, 25 + 5 * ROOF), {}),
    "pvtu": (
        {
            "a.pvtu": '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="0.vtu"/>'
            '<Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>',
            "0.vtu": vtu(OLD_PIECE),
            "1.vtu": vtu(NEW_PIECE),
        },
        (12, 25 + 5 * ROOF),
        {},
    ),
    "xdmf": (
        {
            "a.xmf": '<Xdmf><Domain><Grid><Topology TopologyType="Mixed"><DataItem DataType="Int" '
            f'Dimensions="44">7 4 5 6 7 8 16 {CUBE_STREAM} 3 4 0 1 2 3</DataItem></Topology>'
            f'<Geometry><DataItem Dimensions="9 3">{CUBE} 0.5 0.5 2</DataItem></Geometry>'
            '<Attribute Name="tag" Center="Cell"><DataItem DataType="Int" Dimensions="3">1 2 9'
            "</DataItem></Attribute></Grid></Domain></Xdmf>"
        },
        (4 / 3, 5 + ROOF),
        {"9": 1},
    ),
    "medit": (
        {
            "a.mesh": "MeshVersionFormatted 1\n# made by hand\nDimension\n2\nVertices 4\n0 0 0\n"
            "2 0 0\n2 1 0\n0 1 0\nCorners\n1\n1\nEdges\n2\n1 2 5\n3 4 5\nQuadrilaterals\n1\n"
            "1 2 3 4 0\nEnd\n"
        },
        (2, 6),
        {"5": 4},
    ),
    "abaqus": (
        {
            "a.inp": "*Heading\n** a comment\n*Part, name=Cube\n*Node\n*Include, input=nodes.txt\n"
            "*Element, type=C3D8R\n1, 1, 2, 3, 4,\n5, 6, 7, 8\n*Nset, nset=Floor, generate\n1, 4\n"
            "*End Part\n*Assembly, name=A\n*Instance, name=One, part=Cube\n*End Instance\n"
            "*Instance, name=Two, part=cube\n1., 0., 0.\n1., 1., 0., 1., 1., 1., 90.\n"
            "*End Instance\n*Elset, elset=_far, internal, instance=Two\n1,\n"
            '*Surface, type=ELEMENT, name="Way out"\n_far, S4\nOne.1, S6\n*End Assembly\n',
            "nodes.txt": numbered(CUBE_POINTS, 1, ","),
        },
        (2, 12),
        {"Floor": 2, "Way out": 2},
    ),
    "typ2": (
        {
            "a.typ2": "Vertices\n5\n0 0\n1D0 0\n1 1\n0 1\n2 0\n"
            "cells\n2\n4 1 2 3 4\n3 2 5 3\ncenters\n"
        },
        (1.5, 4 + 2**0.5),
        {},
    ),
    "fvca6": (
        {
            "a.msh": f"Mesh\n Number of control volume\n 1\n Vertices 8\n{CUBE}\n"
            " Volumes->faces 1\n6 1 2 3 4\n5 6\n Faces->Vertices 6\n"
            + " ".join(map(str, np.ravel(FROM_ONE)))
        },
        (1, 6),
        {},
    ),
    "regn_face": (
        {
            "a.ele": "# cells\n1 0\n0 6\n" + numbered([4, face] for face in CUBE_FACES),
            "a.node": "8 3 0 0\n" + numbered(CUBE_POINTS),
        },
        (1, 6),
        {},
    ),
    "triangle": (
        {
            "a.1.node": "3 2 0 1\n1 0 0 1\n2 4 0 1\n3 0 3 1\n",
            "a.1.ele": "1 3 1\n1 1 2 3 5.0\n",
            "a.1.edge": "3 1\n1 1 2 0\n2 2 3 8\n3 3 1 0\n",
        },
        (6, 12),
        {"8": 5},
    ),
    "foam": (
        {
            "points": foam("8(" + "".join(f"({x} {y} {z})" for x, y, z in CUBE_POINTS) + ")"),
            "faces": foam(
                "6\n(" + "\n".join(f"4({face})" for face in CUBE_FACES) + ")", "faceList"
            ),
            "owner": foam("6{0}"),
            "neighbour": foam("0()"),
            "boundary": foam(
                "2(ends { inGroups 1(wall); nFaces 2; startFace 0; more { a 1; } }\n"
                "sides { nFaces 4; startFace 2; })"
            ),
            "cellZones": foam("1(core { type cellZone; cellLabels List<label> 1(0); })"),
        },
        (1, 6),
        {"ends": 2, "sides": 4},
    ),
}


def written(folder, files):
    for name, text in files.items():
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / next(iter(files))


@pytest.mark.parametrize("windows", [False, True])
@pytest.mark.parametrize("sample", SAMPLES)
def test_samples(tmp_path, measures, sample, windows):
    files, totals, sides = SAMPLES[sample]
    if windows:
        files = {name: "\ufeff" + text.replace("\n", "\r\n") for name, text in files.items()}
    mesh = rf.read_mesh(written(tmp_path, files))
    assert measures(mesh) == approx(totals) and describe(mesh)["boundaries"] == approx(sides)
    assert not mesh.notes


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("sample", ["msh2", "abaqus", "foam"])
def test_names_keep_their_letters(tmp_path, sample, encoding):
    files, _, sides = SAMPLES[sample]
    old, new = next(iter(sides)), "entrée_cœur"
    files = {name: text.replace(old, new).encode(encoding) for name, text in files.items()}
    boundaries = describe(rf.read_mesh(written(tmp_path, files)))["boundaries"]
    assert boundaries[new] == approx(sides[old])


def test_pieces_with_mixed_polyhedra_keep_every_cell_in_file_order(tmp_path):
    mesh = rf.read_mesh(written(tmp_path, SAMPLES["vtu"][0]))
    assert mesh.cell_measures == approx([1 / 3, 1, 8 / 3, 8])


def test_an_instance_is_moved_and_then_turned(tmp_path):
    mesh = rf.read_mesh(written(tmp_path, SAMPLES["abaqus"][0]))
    np.testing.assert_allclose(mesh.cell_centres, [[0.5, 0.5, 0.5], [1.5, 1.5, 0.5]])
    ends = mesh.face_centres[mesh.boundaries["Way out"]]
    np.testing.assert_allclose(ends, [[0, 0.5, 0.5], [1.5, 2, 0.5]], atol=1e-12)


def test_an_openfoam_case_with_gzipped_files_and_zones(tmp_path):
    (folder := tmp_path / "constant" / "polyMesh").mkdir(parents=True)
    written(folder, {f"{k}.gz": gzip.compress(v.encode()) for k, v in SAMPLES["foam"][0].items()})
    for path in (tmp_path, folder, written(tmp_path, {"case.foam": ""})):
        assert describe(rf.read_mesh(path))["regions"] == approx({"core": 1})


def test_an_openfoam_baffle_whose_sides_share_points_is_a_wall(tmp_path, blocks, measures):
    mesh = rf.Mesh.from_arrays(*blocks(((2, 2, 1),)))
    inner, outer = (np.flatnonzero((mesh.face_cells[:, 1] < 0) == side) for side in (0, 1))
    order, loops = [*inner[1:], *outer, inner[0]], mesh.face_points.reshape(-1, 4)
    faces = [*loops[order], loops[inner[0], ::-1]]

    def listed(rows, form="{}"):
        return foam(f"{len(rows)}({' '.join(form.format(*np.ravel(row)) for row in rows)})")

    files = {
        "points": listed(mesh.points, "({} {} {})"),
        "faces": listed(faces, "4({} {} {} {})"),
        "owner": listed([*mesh.face_cells[order, 0], mesh.face_cells[inner[0], 1]]),
        "neighbour": listed(mesh.face_cells[inner[1:], 1]),
        "boundary": foam("2(box {nFaces 16; startFace 3;} vane {nFaces 2; startFace 19;})"),
    }
    mesh = rf.read_mesh(written(tmp_path, files))
    assert measures(mesh) == approx((1, 7)) and len(mesh.boundaries["vane"]) == 2


MESHIO = {
    "text.vtu": {"binary": False},
    "plain.vtu": {"compression": None},
    "zlib.vtu": {"compression": "zlib", "header_type": "UInt64"},
    "lzma.vtu": {"compression": "lzma"},
    "hdf.xdmf": {"data_format": "HDF"},
    "xml.xdmf": {"data_format": "XML"},
    "raw.xdmf": {"data_format": "Binary"},
    "legacy.vtk": {},
    "text.mesh": {},
    "binary.meshb": {},
    "binary.msh": {"file_format": "gmsh22"},
}


def by_meshio(path, blocks):
    points, quads = blocks(((2, 2), 0.0, [2, 1]))
    halves = quads[2:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    cells = [("line", quads[:2, [0, 3]]), ("quad", quads[:2]), ("triangle", halves)]
    label = "medit:ref" if "mesh" in path.suffix else "gmsh:physical"
    data = {label: [np.full(len(nodes), i + 1) for i, (_, nodes) in enumerate(cells)]}
    fields = {"x": points[:, 0].copy()} if path.suffix in (".vtu", ".xdmf", ".vtk") else {}
    source = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), cells, fields, data)
    meshio.write(path, source, **MESHIO[path.name])
    return path


@pytest.mark.parametrize("name", MESHIO)
def test_files_that_meshio_writes(tmp_path, blocks, measures, name):
    mesh = rf.read_mesh(by_meshio(tmp_path / name, blocks))
    report = describe(mesh)
    assert measures(mesh) == approx((2, 6))
    assert (report["boundaries"], report["regions"]) == ({"1": 1}, {"2": 1, "3": 1})
    if name.endswith((".vtu", ".xdmf", ".vtk")):
        assert (mesh.point_fields["x"] == mesh.points[:, 0]).all()
        assert mesh.cell_fields["gmsh:physical"].tolist() == [2, 2, 3, 3, 3, 3]


def test_med_groups(tmp_path, blocks):
    points, quads = blocks(((2, 1), 0.0, [2, 1]))
    tags = {"cell_tags": [np.array([-1]), np.array([-2, -3])]}
    source = meshio.Mesh(points, [("line", quads[:1, [0, 3]]), ("quad", quads)], cell_data=tags)
    source.cell_tags = {-1: ["inlet"], -2: ["all", "core"], -3: ["all"]}
    source.write(tmp_path / "a.med")
    report = describe(rf.read_mesh(tmp_path / "a.med"))
    assert (report["boundaries"], report["regions"]) == ({"inlet": 1}, {"all": 2, "core": 1})


@pytest.mark.parametrize("encoding", ["raw", "base64"])
def test_appended_big_endian_data(tmp_path, measures, encoding):
    arrays = [CUBE_POINTS.astype(">f4"), *(np.array(a, ">i4") for a in (range(8), [8], [12]))]
    chunks = [array.nbytes.to_bytes(4, "big") + array.tobytes() for array in arrays]
    chunks = chunks if encoding == "raw" else [base64.b64encode(chunk) for chunk in chunks]
    items = [
        f'<DataArray type="{"Int32" if i else "Float32"}" Name="{name}" format="appended" '
        f'offset="{sum(map(len, chunks[:i]))}"/>'
        for i, name in enumerate(["Points", "connectivity", "offsets", "types"])
    ]
    piece = '<Piece NumberOfPoints="8" NumberOfCells="1"><Points>{}</Points><Cells>{}{}{}</Cells>'
    head = vtu(piece.format(*items) + "</Piece>").replace("</VTKFile>", "")
    head = (
        head.replace(">", ' byte_order="BigEndian">', 1) + f'<AppendedData encoding="{encoding}">_'
    )
    data = head.encode() + b"".join(chunks) + b"\n</AppendedData></VTKFile>"
    assert measures(rf.read_mesh(written(tmp_path, {"a.vtu": data}))) == approx((1, 6))


def test_xdmf_with_a_grid_for_each_set_of_tags(tmp_path, blocks):
    points, quads = blocks(((2, 1), 0.0, [2, 1]))
    arrays = {"x": points, "c": quads, "f": quads[:1, :2], "fv": [4], "r": quads[1:], "rv": [6]}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays)
    item = {
        key: f'<DataItem Dimensions="{" ".join(map(str, np.shape(array)))}" Format="HDF">'
        f"a.h5:/{key}</DataItem>"
        for key, array in arrays.items()
    }
    grids = f'<Grid><Geometry GeometryType="XY">{item["x"]}</Geometry>'
    grids += f'<Topology TopologyType="Quadrilateral">{item["c"]}</Topology></Grid>'
    for key, kind in (("f", "PolyLine"), ("r", "Quadrilateral")):
        grids += f'<Grid><Topology TopologyType="{kind}">{item[key]}</Topology>'
        grids += f'<Attribute Center="Cell">{item[key + "v"]}</Attribute></Grid>'
    mesh = rf.read_mesh(written(tmp_path, {"a.xdmf": f"<Xdmf><Domain>{grids}</Domain></Xdmf>"}))
    assert mesh.face_centres[mesh.boundaries["4"]].tolist() == [[0.5, 0]]
    assert mesh.regions["6"].tolist() == [1]


@pytest.mark.parametrize("quads", [True, False])
def test_a_curved_boundary_layer_of_aspect_ratio_1000(tmp_path, blocks, measures, quads):
    flat, cells = blocks(((12, 6), 0.0, [12, np.pi / 2]))
    flat[:, 0] = 1 + (2 ** flat[:, 0] - 1) / 4095
    cells = cells if quads else cells[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    middles = (flat[cells] + flat[np.roll(cells, -1, axis=1)]).reshape(-1, 2) / 2
    cells = np.hstack([cells, len(flat) + np.arange(cells.size).reshape(cells.shape)])
    radius, angle = np.vstack([flat, middles]).T
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), 0 * angle])
    meshio.write_points_cells(
        tmp_path / "a.vtu", points, {"quad8" if quads else "triangle6": cells}
    )
    mesh = rf.read_mesh(tmp_path / "a.vtu")
    assert measures(mesh) == approx((0.75 * np.pi, 2 + 1.5 * np.pi), rel=3e-5) and not mesh.notes


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.msh", '(0 "a Fluent mesh")\n(2 2)\n', "Fluent meshes are not supported"),
        (
            "a.msh",
            "$MeshFormat\n4 0 8\n$EndMeshFormat\n$Nodes\n$EndNodes\n$Elements\n$EndElements",
            "format 4 is",
        ),
        ("a.msh", "", "empty"),
        ("a.msh", "hello", "not a mesh of a supported format"),
        ("a.stl", "solid die", "hold shapes"),
        ("a.vti", '<VTKFile type="ImageData"/>', "'ImageData' is not supported"),
        ("a.bdf", "BEGIN BULK\nGRID,1,,0.,0.,0.", "Nastran.*gmsh FILE"),
        ("a.xml", '<?xml version="1.0"?>\n<dolfin>', "DOLFIN.*XDMFFile"),
        ("a.vtk", "# vtk DataFile Version 3.0\na\nASCII\nDATASET POLYDATA\n", "POLYDATA.*ParaView"),
        ("a.vtu", '<!DOCTYPE a [<!ENTITY b SYSTEM "c">]><VTKFile/>', "entities"),
        ("a.ele", "1 3 0\n", "cannot read .*a.node"),
        ("a.inp", "*Include, input=a.inp\n", "they loop"),
        ("a.inp", "*Node\n1, 0, 0\n*Element, type=COH3D8\n", "'COH3D8' is not supported"),
    ],
)
def test_what_is_not_supported_is_named(tmp_path, name, content, message):
    with pytest.raises(rf.InputError, match=f"{name}: .*{message}"):
        rf.read_mesh(written(tmp_path, {name: content}))


def test_data_too_large_for_memory_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 150_000)
    text = SAMPLES["typ2"][0]["a.typ2"].encode() + b" " * 20_000
    for files in ({"a.typ2": text}, {"a.typ2.gz": gzip.compress(text)}):
        with pytest.raises(rf.InputError, match="too large.*would fit"):
            rf.read_mesh(written(tmp_path, files))


def garbled(data, random):
    first, words = random.integers(len(data)), data.split(b" ")
    match random.integers(5):
        case 0:
            return data[:first]
        case 1:
            return data[:first] + random.bytes(1) + data[first + 1 :]
        case 2:
            return data[:first] + data[first + random.integers(1, 12) :]
        case 3:
            return data[:first] + data[max(first - random.integers(1, 40), 0) :]
    odd = [b"-1", b"0", b"1", b"2", b"7", b"0.5", b"nan", b"1e308", b"4294967296", b"9" * 30]
    words[random.integers(len(words))] = odd[random.integers(len(odd))]
    return b" ".join(words)


@pytest.mark.parametrize("sample", [*SAMPLES, "zlib.vtu", "plain.vtu", "binary.msh", "raw.xdmf"])
@pytest.mark.slow
def test_a_damaged_file_gives_a_sound_mesh_or_a_short_message(tmp_path, blocks, sound, sample):
    path = (
        by_meshio(tmp_path / sample, blocks)
        if sample in MESHIO
        else written(tmp_path, SAMPLES[sample][0])
    )
    random, files, refused = np.random.default_rng(5), sorted(tmp_path.iterdir()), 0
    for _ in range(120):
        victim = files[random.integers(len(files))]
        victim.write_bytes(garbled(original := victim.read_bytes(), random))
        try:
            with warnings.catch_warnings(action="error"):
                sound(rf.read_mesh(path))
        except rf.InputError as error:
            assert len(str(error)) < 400 + 2 * len(str(path))
            refused += 1
        victim.write_bytes(original)
    assert refused > 30


@pytest.mark.parametrize("sample", ["msh2", "msh4", "vtu", "xdmf", "fvca6", "regn_face"])
def test_a_truncated_file_is_never_taken_for_whole(tmp_path, sample):
    path = written(tmp_path, SAMPLES[sample][0])
    data = path.read_bytes().rstrip()
    for length in range(len(data) - 1, 0, -3):
        path.write_bytes(data[:length])
        with pytest.raises(rf.InputError):
            rf.read_mesh(path)


def test_reading_gmsh_loads_no_heavy_package(tmp_path, pytestconfig):
    script = "import sys, rheoforge; rheoforge.read_mesh(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", script, written(tmp_path, SAMPLES["msh4"][0])]
    loaded = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True).split()
    assert not {"meshio", "scipy", "h5py", "numpy.ma"} & set(loaded)


def test_mesh_info(tmp_path, capsys):
    case = "[mesh]\ncells = [2, 8]\nbounds = [[0, 3], [0, 1]]\nscale = 2\naxisymmetric = true\n"
    assert main(["mesh", "info", str(written(tmp_path, {"a.toml": case})), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["cells"], report["faces"], report["bounds"]) == (16, 42, [[0, 6], [0, 2]])
    assert report["measure"] == approx(24 * np.pi)
    assert report["boundaries"]["left"] == approx(4 * np.pi)
    assert report["quality"]["aspect_ratio"] == approx(12)
    assert main(["mesh", "info", str(written(tmp_path, SAMPLES["msh2"][0]))]) == 0
    assert "'in let'   1\n" in capsys.readouterr().out
    assert main(["mesh", "info", str(tmp_path / "none.msh")]) == 2
    assert "none.msh: cannot read it" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.vtu", {}), ("a.vtk", {}), ("a.xdmf", {}), ("a.msh", {"file_format": "gmsh22"})],
)
def test_a_vector_field_gives_a_field_for_each_component(tmp_path, name, options):
    points = np.array([[0.0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 2, 0]])
    cells, director = [("triangle", [[0, 1, 2], [0, 2, 3]])], np.array([[1.0, 2, 3], [4, 5, 6]])
    written = meshio.Mesh(points, cells, {"place": points}, {"n": [director]})
    meshio.write(tmp_path / name, written, **options)
    mesh = rf.read_mesh(tmp_path / name)
    assert np.array_equal([mesh.cell_fields[f"n_{axis}"] for axis in "xyz"], director.T)
    assert np.array_equal(mesh.point_fields["place_y"], mesh.points[:, 1])
