"""Meshes that are written, drawn and read back."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure

import rheoforge as rf
from tests.model.round_meshes import ring, shell

STANDARD = {
    "quad": lambda: rf.box("quad", [2, 3]),
    "hex": lambda: rf.box("hex", [2, 1, 2]),
    "prisms, pyramids and tetrahedra": lambda: rf.extrude(rf.box("triangle", [2, 2]), 0, "x", 2),
    "curved": lambda: shell(2),
}
GENERAL = {
    "polygons": lambda: rf.box("voronoi", [5, 5], axisymmetric=True),
    "polyhedra": lambda: rf.box("voronoi", [3, 3, 3]),
    "hanging": lambda: rf.box("hex", [2, 2, 2], distort=0.05).refine([0]),
}


def labelled(mesh, name="é <&'>"):
    inner = np.flatnonzero(mesh.face_cells[:, 1] >= 0)
    return replace(
        mesh,
        regions={name: np.array([0, 1]), "other": np.array([1, 3])},
        interfaces={"seam": inner[:2]},
        cell_fields={name: mesh.cell_centres[:, 0], "group": mesh.cell_centres[:, 1]},
        point_fields={name: mesh.points[: mesh.face_points.max() + 1, 1]},
    )


def corner_sums(mesh):
    return np.add.reduceat(mesh.points[mesh.face_points], mesh.face_start[:-1])


def assert_same(read, mesh):
    assert read.notes == ()
    assert (read.order, read.axisymmetric) == (mesh.order, mesh.axisymmetric)
    assert read.cell_centres == pytest.approx(mesh.cell_centres, abs=1e-13)
    assert read.cell_measures == pytest.approx(mesh.cell_measures, 1e-12)
    for key in ("boundaries", "interfaces"):
        one, other = (
            {name: corner_sums(own)[faces].sum(axis=0) for name, faces in getattr(own, key).items()}
            for own in (read, mesh)
        )
        assert list(one) == list(other)
        assert np.allclose([*one.values()], [*other.values()], atol=1e-12)
    for key in ("regions", "cell_fields", "point_fields"):
        assert getattr(read, key).keys() == getattr(mesh, key).keys()
        for name, values in getattr(mesh, key).items():
            assert np.array_equal(getattr(read, key)[name][: len(values)], values)


@pytest.mark.parametrize("kind", STANDARD | GENERAL)
def test_a_vtu_file_holds_any_mesh_and_any_name(kind, tmp_path):
    mesh = labelled((STANDARD | GENERAL)[kind](), 'vtkGhostType"\0\n</Piece>é')
    mesh.write(tmp_path / "mesh.vtu")
    assert_same(rf.read_mesh(tmp_path / "mesh.vtu"), mesh)


@pytest.mark.parametrize("kind", STANDARD)
def test_a_msh_file_holds_standard_cells(kind, tmp_path):
    mesh = labelled(STANDARD[kind]())
    mesh.write(tmp_path / "mesh.msh")
    assert_same(rf.read_mesh(tmp_path / "mesh.msh"), mesh)


@pytest.mark.parametrize("name", ["mesh.vtu", "mesh.msh"])
def test_another_reader_finds_the_cells(name, tmp_path):
    # meshio cannot read the fields of a .msh file that has elements of several kinds.
    mesh = replace(labelled(STANDARD["hex"]()), cell_fields={})
    mesh.write(tmp_path / name)
    grid = meshio.read(tmp_path / name, {"mesh.msh": "gmsh"}.get(name))
    centres = grid.points[grid.cells_dict["hexahedron"]].mean(axis=1)
    assert grid.point_data["é <&'>"] == pytest.approx(grid.points[:, 1])
    assert np.unique(centres, axis=0) == pytest.approx(np.unique(mesh.cell_centres, axis=0))


def test_what_a_format_would_lose_is_said(tmp_path, caplog):
    square = STANDARD["quad"]()
    for mesh, name in (
        *((make(), "a.msh") for make in (*GENERAL.values(), ring)),
        (labelled(square, 'a"b'), "a.msh"),
        (square, "a.stl"),
    ):
        with pytest.raises(rf.InputError, match=rf"{name}: .*\.vtu"):
            mesh.write(tmp_path / name)
    assert not list(tmp_path.iterdir())
    replace(square, axisymmetric=True).write(tmp_path / "a.msh")
    assert "does not record that it is axisymmetric; a .vtu" in caplog.text


def test_a_plot_follows_curves_and_names_every_group():
    axes = Figure().subplots()
    assert labelled(ring(4), "_$a").plot(ax=axes) is axes.figure
    names = [text.get_text() for text in axes.get_legend().get_texts()]
    assert names == ["inner", "outer", "seam", "_$a", "other"]
    distances = np.linalg.norm(axes.lines[1].get_xydata(), axis=1)
    assert distances[np.isfinite(distances)] == pytest.approx([2] * 104, abs=1e-3)


def test_a_solid_shows_each_side_from_one_of_two_directions(tmp_path):
    (axes,) = rf.box("hex", [1, 1, 1]).plot(tmp_path / "box.png").axes
    hues = np.array([own.get_facecolor()[:3] for own in axes.get_legend().legend_handles])
    seen = []
    for image in axes.images:
        pixels = np.asarray(image.get_array())[::20, ::20].reshape(-1, 4)
        likeness = pixels[pixels[:, 3] > 0, :3] @ hues.T / np.linalg.norm(hues, axis=1)
        seen.append(np.flatnonzero(np.bincount(likeness.argmax(axis=1)) > 100).tolist())
    assert seen == [[0, 2, 5], [1, 3, 4]]  # left, front and top; then right, back and bottom


def test_curved_polygons_with_hanging_nodes_come_back_whole(tmp_path):
    mesh = labelled(ring(3).refine([0]))
    mesh.write(tmp_path / "mesh.vtu")
    assert_same(rf.read_mesh(tmp_path / "mesh.vtu"), mesh)
    larger = rf.read_mesh(tmp_path / "mesh.vtu", scale=2)
    assert larger.cell_measures == pytest.approx(4 * mesh.cell_measures, 1e-12)
