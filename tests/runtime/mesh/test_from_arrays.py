import numpy as np
import pytest
from pytest import approx

import rheoforge as rf

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def extruded(outline):
    n = len(outline)
    points = [[x, y, z] for z in (0, 1) for x, y in outline]
    walls = [[i, (i + 1) % n, n + (i + 1) % n, n + i] for i in range(n)]
    return points, [[list(range(n)), list(range(n, 2 * n)), *walls]]


@pytest.mark.parametrize("counts", [(4, 3), (3, 2, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_numbering_orientation_and_unused_points_do_not_matter(blocks, measures, counts, seed):
    random, (points, cells) = np.random.default_rng(seed), blocks((counts,))
    inside = ((points > 0) & (points < 1)).all(axis=1)
    points[inside] += random.uniform(-0.06, 0.06, points[inside].shape)
    mirror = [3, 2, 1, 0] if len(counts) == 2 else [4, 5, 6, 7, 0, 1, 2, 3]
    cells = np.where(random.random((len(cells), 1)) < 0.5, cells, cells[:, mirror])
    points = np.concatenate([points, np.full((2, len(counts)), np.nan)])
    order = random.permutation(len(points))
    heat = {"heat": points[order, 0]}
    mesh = rf.Mesh.from_arrays(points[order], np.argsort(order)[cells], point_fields=heat)
    assert measures(mesh) == approx((1, 2 * len(counts))) and not mesh.notes
    values = mesh.field_values("heat", np.arange(mesh.n_cells), mesh.cell_centres)
    np.testing.assert_allclose(values, mesh.cell_centres[:, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("outline", "area", "perimeter"),
    [
        ([[0, 0], [9, 0], [9, 1], [1, 1], [1, 9], [0, 9]], 17, 36),
        ([[0, 0], [3, 0], [3, 1], [1, 1], [1, 2], [3, 2], [3, 3], [0, 3]], 7, 16),
    ],
)
def test_cells_that_do_not_hold_their_centroid(measures, outline, area, perimeter):
    assert measures(rf.Mesh.from_arrays(outline, [range(len(outline))])) == approx(
        (area, perimeter)
    )
    assert measures(rf.Mesh.from_arrays(*extruded(outline))) == approx((area, 2 * area + perimeter))


def test_a_star_is_tiled_from_a_point_that_sees_all_of_it(measures):
    angles = np.arange(10) * np.pi / 5
    radii = np.array([9, 0.3, 1, 0.3, 1, 0.3, 1, 0.3, 1, 0.3])
    mesh = rf.Mesh.from_arrays(
        *extruded(np.column_stack([np.cos(angles), np.sin(angles)]) * radii[:, None])
    )
    assert measures(mesh)[0] == approx(radii @ np.roll(radii, 1) * np.sin(np.pi / 5) / 2)
    assert len(mesh.cell_simplices) == len(mesh.face_simplices)


def test_a_prism_written_as_a_hexahedron(blocks, measures):
    points, ((a, b, c, _, e, f, g, _),) = blocks(((1, 1, 1),))
    mesh = rf.Mesh.from_arrays(points, [[a, b, c, c, e, f, g, g]])
    assert measures(mesh) == approx((0.5, 3 + 2**0.5)) and mesh.n_faces == 5


def test_names_and_a_constant_z(blocks):
    points, cells = blocks(((2, 1), 0.0, [2, 1]))
    sides = {"left": lambda x: x[:, 0] < 1e-9, "cut": [cells[0, [1, 2]]]}
    points = np.column_stack([points, np.full(len(points), 7)])
    mesh = rf.Mesh.from_arrays(points, cells, sides, {"far": [False, True]}, scale=2)
    assert mesh.face_centres[mesh.boundaries["left"]].tolist() == [[0, 1]]
    assert mesh.face_centres[mesh.interfaces["cut"]].tolist() == [[2, 1]]
    assert mesh.cell_centres[mesh.regions["far"]].tolist() == [[3, 1]]


@pytest.mark.parametrize(
    ("points", "cells", "options", "message"),
    [
        (SQUARE, [[0, 1, 4]], {}, "refers to point 4"),
        (SQUARE, [[0, 1, 2.5]], {}, "whole numbers"),
        (SQUARE, [], {}, "none"),
        (SQUARE, [[0, 1, 1]], {}, "cell 0 .* degenerate"),
        (SQUARE, [[0, 1, 3, 2]], {}, "cell 0 .* tangled"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], {}, "folds over"),
        (SQUARE, [[0, 1, 2], [0, 1, 2], [0, 2, 3]], {}, "listed twice"),
        ([[0, 0], [3, 0], [0, 1], [1, 1]], [[0, 1, 2, 3]], {}, "cell 0 .* tangled"),
        ([[0, 0], [1, 0], [np.inf, 1]], [[0, 1, 2]], {}, "point 2 .* finite"),
        ([[0, -1], [1, 0], [0, 1]], [[0, 1, 2]], {"axisymmetric": True}, "y is the radius"),
        (SQUARE, [[0, 1, 2]], {"scale": 0}, "positive"),
        (SQUARE, [[0, 1, 2]], {"cell_fields": {"a": [1, 2]}}, "one value for each cell"),
        (extruded(SQUARE)[0], [extruded(SQUARE)[1][0][1:]], {}, "not closed"),
        (extruded(SQUARE)[0], [[0, 1, 2, 3, 4, 5, 7, 6]], {}, "cell 0 .* (tangled|degenerate)"),
    ],
)
def test_faults_are_named(points, cells, options, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Mesh.from_arrays(points, cells, **options)
