import json
from dataclasses import replace

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.arrays import owners
from rheoforge.runtime.mesh.lagrange import mapped
from tests.model.round_meshes import directions, radii, ring, shell

C_SHAPE = [[0, 0], [3, 0], [3, 1], [1, 1], [1, 2], [3, 2], [3, 3], [0, 3]]


@pytest.mark.parametrize("count", [4, 3000])
@pytest.mark.parametrize(("kind", "cells"), [("quad", (7, 5)), ("hex", (3, 5, 4))])
def test_points_of_a_grid(kind, cells, count):
    points = np.random.default_rng(1).uniform(-0.1, 1.1, (count, len(cells)))
    which, cell = rf.box(kind, cells).locate(points)
    inside = np.flatnonzero(((points > 0) & (points < 1)).all(axis=1))
    assert which.tolist() == inside.tolist()
    expected = (points[inside] * cells).astype(int) @ np.cumprod([1, *cells[:-1]])
    assert cell.tolist() == expected.tolist()


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize(("kind", "cells"), [("voronoi", (6, 5)), ("tet", (3, 3, 3))])
def test_a_face_belongs_to_both_its_cells(kind, cells, offset):
    mesh = rf.box(kind, cells, [[offset, offset + 1]] * len(cells), 0.05)
    which, cell = mesh.locate(mesh.face_centres)
    expected = sorted((f, c) for f, pair in enumerate(mesh.face_cells) for c in pair if c >= 0)
    assert list(zip(which, cell, strict=True)) == expected


def test_vertices_and_points_that_are_nowhere():
    which, cell = rf.box("quad", [2, 2]).locate([[np.nan, 0], [0.5, 0.5], [1, 1], [1 + 1e-6, 1]])
    assert (which.tolist(), cell.tolist()) == ([1, 1, 1, 1, 2], [0, 1, 2, 3, 3])
    assert len(rf.box("quad", [2, 2]).locate(np.zeros((0, 2)))[0]) == 0


def test_the_notch_of_a_cell_is_outside_it():
    mesh = rf.Mesh.from_arrays(C_SHAPE, [range(8)])
    assert mesh.locate([[2, 1.5], [0.5, 1.5], [2, 2.5]])[0].tolist() == [1, 2]


@pytest.mark.parametrize(("kind", "cells"), [("hexagon", (4, 4)), ("voronoi", (3, 3, 3))])
def test_linear_fields_are_exact(kind, cells):
    mesh = rf.box(kind, cells, distort=0.05)
    slope = np.array([2.0, -3.0, 0.5])[: len(cells)]
    own = len(rf.box(kind, cells).points)  # splitting warped faces adds the others
    fields = {"heat": mesh.points[:own] @ slope}
    mesh = replace(mesh, point_fields=fields, cell_fields={"id": np.arange(mesh.n_cells) + 0.5})
    points = np.random.default_rng(2).random((500, len(cells)))
    which, cell = mesh.locate(points)
    values = mesh.field_values("heat", cell, points[which])
    np.testing.assert_allclose(values, points[which] @ slope, atol=1e-11)
    assert (mesh.field_values("id", cell, points[which]) == cell + 0.5).all()
    with pytest.raises(rf.InputError, match="did you mean 'heat'"):
        mesh.field_values("Heet", cell, points[which])


def test_a_stored_mesh_comes_back_and_damage_is_refused():
    mesh = replace(rf.box("voronoi", [2, 2, 2]), regions={"a/b": np.array([1, 2])})
    data, arrays = mesh.to_arrays()
    again = rf.Mesh.from_stored(json.loads(json.dumps(data)), arrays)
    assert again.to_arrays()[0] == data
    assert all(np.array_equal(again.to_arrays()[1][name], arrays[name]) for name in arrays)
    for name, array in arrays.items():
        spoilt = array.copy()
        spoilt.flat[-1] = 10**9 if array.dtype.kind == "i" else np.nan
        for wrong in (spoilt, array[None, None], array.astype(str), None):
            with pytest.raises(rf.InputError, match="damaged"):
                rf.Mesh.from_stored(data, arrays | {name: wrong})
    with pytest.raises(rf.InputError, match="version 99"):
        rf.Mesh.from_stored(data | {"version": 99}, arrays)


ROUND = [(ring, 2), (ring, 3), (ring, 4), (shell, 2), (shell, 3)]


@pytest.mark.parametrize(("make", "order"), ROUND)
def test_a_bulge_and_the_true_wall_are_inside_and_a_sliver_is_not(make, order):
    mesh = make(order)
    rays = directions(mesh.dimension)
    for radius in (1, 1.02, 1.5, 1.98, 2):
        assert np.unique(mesh.locate(radius * rays)[0]).size == len(rays), radius
    for radius in (0.95, 2.1) if make is shell else (0.98, 2.04):
        assert not len(mesh.locate(radius * rays)[0]), radius


@pytest.mark.parametrize(("make", "order"), ROUND)
def test_a_point_of_a_curved_cell_is_found_in_it_alone(make, order):
    mesh, dim = make(order), make(order).dimension
    weights = np.random.default_rng(4).dirichlet([0.5] * (dim + 1), 30).clip(1e-6)
    weights /= weights.sum(axis=1, keepdims=True)
    points = mapped(mesh.points[mesh.cell_simplices], mesh.cell_bends, order, weights[:, 1:])[0]
    which, cells = mesh.locate(points.reshape(-1, dim))
    assert which.tolist() == list(range(points[..., 0].size))
    assert cells.tolist() == owners(mesh.cell_simplex_start).repeat(30).tolist()
    mesh = replace(mesh, point_fields={"r": radii(mesh.points)})
    expected = radii(mesh.points)[mesh.cell_simplices] @ weights.T
    values = mesh.field_values("r", cells, points.reshape(-1, dim))
    np.testing.assert_allclose(values, expected.ravel(), atol=1e-10)


def test_a_flat_side_of_a_curved_cell_is_exact():
    points = [[1.2, 0], [1.2, -1e-6], [-1e-6, 1.7]]
    assert ring(count=2, turn=np.pi / 2).locate(points)[0].tolist() == [0]


def test_a_stored_field_may_hold_whole_numbers():
    # Release 0.1.0 stored the `cell_tags` of a MED file as integers.
    data, arrays = rf.box("quad", [3, 1]).to_arrays()
    data, arrays = data | {"cell_fields": ["cell_tags"]}, arrays | {"cell_fields_0": [-6, -6, 2]}
    tags = rf.Mesh.from_stored(data, arrays).cell_fields["cell_tags"]
    assert tags.dtype == np.float64 and tags.tolist() == [-6, -6, 2]
    with pytest.raises(rf.InputError, match="damaged: cell_faces"):
        rf.Mesh.from_stored(data, arrays | {"cell_faces": arrays["cell_faces"] + 0.5})
