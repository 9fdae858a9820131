"""Moved meshes, against the measures that their maps give."""

from dataclasses import replace

import numpy as np
import pytest

import rheoforge as rf
from tests.model.round_meshes import radii, ring, shell

MESHES = {
    "quad": lambda: rf.box("quad", [3, 3]).refine([0]),
    "voronoi": lambda: rf.box("voronoi", [4, 4]),
    "hex": lambda: rf.box("hex", [3, 3, 3]).refine([13]),
    "tet": lambda: rf.box("tet", [2, 2, 2]).refine([0, 7]),
    "polyhedra": lambda: rf.box("voronoi", [3, 3, 3]),
    "ring": lambda: ring(3, 16),
    "refined ring": lambda: ring(2, 32).refine([0, 2]),
    "shell": lambda: shell(2),
}


@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize("mirror", [1, -1])
def test_an_affine_move_is_exact(kind, mirror, sound):
    mesh = MESHES[kind]()
    matrix = np.eye(mesh.dimension) + 0.4 * np.random.default_rng(0).random([mesh.dimension] * 2)
    matrix[0] *= mirror
    moved = sound(mesh.moved(mesh.points @ matrix + 5))
    assert moved.cell_measures == pytest.approx(
        abs(np.linalg.det(matrix)) * mesh.cell_measures, 1e-11
    )
    assert moved.cell_centres == pytest.approx(mesh.cell_centres @ matrix + 5, 1e-12)
    assert np.array_equal(moved.face_cells, mesh.face_cells)
    assert moved.refine().cell_measures.sum() == pytest.approx(moved.cell_measures.sum(), 1e-3)


@pytest.mark.parametrize("kind", MESHES)
def test_a_seeded_shear_keeps_cells_closed_with_their_names(kind, sound):
    mesh, random = MESHES[kind](), np.random.default_rng(1)
    mesh = replace(mesh, point_fields={"x": mesh.points[:, 0]})
    waves, mirror = random.uniform(1, 2, mesh.dimension - 1), [-1, 1, 1][: mesh.dimension]

    def sheared(points):  # it keeps volumes
        points[:, 0] += 0.05 * np.sin(points[:, 1:] * waves).prod(axis=1)
        return points * mirror

    for move in (sheared, sheared(mesh.points.copy())):
        moved = sound(mesh.moved(move))
        assert moved.order == mesh.order
        assert moved.cell_measures.sum() == pytest.approx(mesh.cell_measures.sum(), 5e-3)
        assert moved.cell_centres == pytest.approx(sheared(mesh.cell_centres.copy()), abs=0.02)
        assert moved.point_fields["x"][:9] == pytest.approx(mesh.points[:9, 0])
        for name, faces in mesh.boundaries.items():
            own = moved.face_measures[moved.boundaries[name]].sum()
            assert own == pytest.approx(mesh.face_measures[faces].sum(), 0.05)


def test_curves_follow_a_function():
    moved = ring(4, 16).moved(lambda points: points * radii(points)[:, None])
    assert moved.cell_measures.sum() == pytest.approx(15 * np.pi, 1e-6)
    assert moved.face_measures[moved.boundaries["outer"]].sum() == pytest.approx(8 * np.pi, 1e-6)


def test_a_tiny_move_is_kept():
    mesh = rf.box("hex", [2, 2, 2])
    points = mesh.points + 1e-8 * np.random.default_rng(2).random(mesh.points.shape)
    assert np.array_equal(mesh.moved(points).points[: len(points)], points)


@pytest.mark.parametrize("kind", ["quad", "hex", "tet", "ring"])
def test_a_tangle_is_refused(kind):
    mesh = MESHES[kind]()
    points = mesh.points.copy()
    points[np.argmin(radii(points - 0.6))] -= 3
    with pytest.raises(rf.InputError, match=r"moved: cell \d+ .* near .* tangled"):
        mesh.moved(points)


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda at: at[:-1], r"shape \(34, 2\).* not \(33, 2\)"),
        (lambda at: at * np.nan, "must be finite"),
        (lambda at: at * [1, 0], "degenerate"),
        (lambda x, y: x, "one array of points"),
        ("text", "expected real coordinates"),
        (lambda at: (1 + at[:, 1:]) * np.cos(8 * at[:, :1] - [0, np.pi / 2]), "overlap"),
    ],
)
def test_a_bad_move_is_refused(move, message):
    with pytest.raises(rf.InputError, match=message):
        rf.box("quad", [16, 1]).moved(move)


def test_no_point_may_cross_the_axis():
    with pytest.raises(rf.InputError, match="y is the radius"):
        rf.box("quad", [1, 1], axisymmetric=True).moved(lambda at: at - 0.5)
