import json
from dataclasses import replace

import numpy as np
import pytest

import rheoforge as rf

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
    with pytest.raises(rf.InputError, match="version 2"):
        rf.Mesh.from_stored(data | {"version": 2}, arrays)
