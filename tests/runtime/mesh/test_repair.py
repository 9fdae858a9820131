import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import rheoforge as rf

TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()


def turned(points):
    if points.shape[1] == 3:
        return points @ TURN
    return points @ Rotation.from_rotvec([0, 0, 0.4]).as_matrix()[:2, :2]


def halves(blocks, left, right):
    """Two unit blocks side by side along x."""
    shift = np.eye(len(left))[0]
    return blocks((left, 0.0, 1.0), (right, shift, 1 + shift))


PAIRS = [
    ((2, 3), (2, 3)),
    ((2, 2), (4, 8)),
    ((2, 3), (1, 7)),
    ((2, 2, 3), (1, 2, 3)),
    ((1, 2, 2), (2, 4, 8)),
    ((1, 2, 3), (2, 3, 5)),
    ((1, 1, 30), (1, 30, 1)),
]


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1, 1e6)])
@pytest.mark.parametrize(("left", "right"), PAIRS)
def test_blocks_that_touch_are_joined_with_a_note(
    blocks, measures, caplog, left, right, scale, offset
):
    points, cells = halves(blocks, left, right)
    mesh = rf.Mesh.from_arrays(turned(points) * scale + offset, cells)
    dim = len(left)
    expected = 2 * scale**dim, (4 * dim - 2) * scale ** (dim - 1)
    assert measures(mesh) == approx(expected, rel=1e-8 if offset else 1e-12, abs=0)
    assert mesh.parts.max() == 0
    assert caplog.messages == list(mesh.notes) and "were joined" in mesh.notes[0]


@pytest.mark.parametrize(("left", "right"), PAIRS[:-1])
def test_a_file_of_six_digits_leaves_no_wall(blocks, measures, left, right):
    points, cells = halves(blocks, left, right)
    noise = np.random.default_rng(0).uniform(-5e-7, 5e-7, points.shape)
    mesh = rf.Mesh.from_arrays(turned(points) + noise, cells)
    # Edges that cross can miss each other by the noise. Every other cell closes exactly.
    closure = 1e-5 if left == (1, 2, 3) else 1e-9
    assert measures(mesh, closure) == approx((2, 4 * len(left) - 2), rel=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(8))
def test_random_trees_and_branches(blocks, measures, dim, seed):
    """Boxes halved at random along any axis, with some left out: exact sums are known."""
    random, boxes = np.random.default_rng(seed), [(np.zeros(dim, int), np.full(dim, 16))]
    for _ in range(30):
        low, high = boxes.pop(random.integers(len(boxes)))
        axis = random.integers(dim)
        step = np.eye(dim, dtype=int)[axis] * ((high - low)[axis] // 2)
        boxes += [(low, high - step), (low + step, high)] if step.any() else [(low, high)]
    boxes, filled = boxes[seed % 4 :], np.zeros((18,) * dim, dtype=int)
    for low, high in boxes:
        filled[tuple(map(slice, low + 1, high + 1))] = 1
    surface = sum(np.abs(np.diff(filled, axis=axis)).sum() for axis in range(dim))
    points, cells = blocks(*(((1,) * dim, low, high) for low, high in boxes))
    mesh = rf.Mesh.from_arrays(turned(points), cells)
    assert measures(mesh) == approx((filled.sum(), surface), rel=1e-12)


def test_a_pipe_ends_on_part_of_a_face_and_names_follow(blocks, measures):
    points, cells = blocks(((1, 2, 1), 0.0, 1.0), ((1, 3, 2), [1, 0.2, 0.3], [2, 0.7, 0.6]))
    plate = [cell[[1, 2, 6, 5]] for cell in cells[:2]]
    mesh = rf.Mesh.from_arrays(points, cells, {"plate": plate})
    assert measures(mesh) == approx((1.15, 7.6))
    assert mesh.face_measures[mesh.boundaries["plate"]].sum() == approx(0.85)
    assert mesh.face_measures[mesh.interfaces["plate"]].sum() == approx(0.15)


def test_tetrahedra_and_faces_that_are_not_convex_meet_hexahedra(blocks, measures):
    outline = np.array([[0, 0], [1, 0], [1, 0.4], [0.3, 0.4], [0.3, 1], [0, 1]])
    points, cells = blocks(((2, 3, 1), [0, 0, -1], [1, 1, 0]))
    n, ring = len(points), np.arange(6)
    prism = [
        n + ring,
        n + 6 + ring,
        *(n + np.array([i, j, j + 6, i + 6]) for i, j in enumerate(np.roll(ring, -1))),
    ]
    tip = [[0.5, 0.5, 0], [0.9, 0.5, 0], [0.5, 0.9, 0], [0.6, 0.6, 0.3]]
    layers = [np.column_stack([outline, np.full(6, z)]) for z in (0, 1)]
    points = np.concatenate([points, *layers, tip])
    mesh = rf.Mesh.from_arrays(points, [*cells, prism, n + 12 + np.arange(4)])
    assert measures(mesh)[0] == approx(1 + 0.58 + 0.008)
    level = (np.abs(mesh.face_centres[:, 2]) < 1e-12) & (mesh.face_cells[:, 1] < 0)
    assert mesh.face_measures[level].sum() == approx(1 - 0.58 - 0.08)


def test_hanging_nodes_on_a_warped_face(blocks, measures):
    points, cells = halves(blocks, (1, 1, 1), (2, 2, 2))
    x, y, z = points.T
    points[:, 0] += 0.3 * (1 - np.abs(x - 1)) * y * z
    assert measures(rf.Mesh.from_arrays(points, cells)) == approx((2, 10))


def test_a_thin_warped_sheet_keeps_its_two_surfaces(blocks, sound):
    points, cells = blocks(((3, 3, 2), 0.0, [1, 1, 1e-3]))
    points[:, 2] += 0.3 * np.sin(5 * points[:, 0]) * points[:, 1]
    mesh = sound(rf.Mesh.from_arrays(points, cells))
    assert mesh.cell_measures.sum() == approx(1e-3) and not mesh.notes


@pytest.mark.parametrize("counts", [(3, 4), (2, 3, 2)])
def test_cells_that_share_no_point(blocks, measures, counts):
    points, cells = blocks((counts,))
    soup = rf.Mesh.from_arrays(points[cells.ravel()], np.arange(cells.size).reshape(cells.shape))
    assert measures(soup) == approx((1, 2 * len(counts))) and len(soup.points) == len(points)


def test_a_polar_grid_closes_at_its_centre_and_along_its_cut(blocks, measures):
    (radius, angle), cells = (grid := blocks(((3, 12), 0.0, [1, 2 * np.pi])))[0].T, grid[1]
    points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    assert measures(rf.Mesh.from_arrays(points, cells)) == approx((3, 24 * np.sin(np.pi / 12)))


def test_a_named_baffle_stays_but_a_named_seam_goes(blocks, measures):
    points, cells = halves(blocks, (1, 2), (1, 2))
    names = {"plate": [cells[0, [1, 2]], cells[2, [0, 3]]]}
    seam = rf.Mesh.from_arrays(points, cells, names)
    assert measures(seam) == approx((2, 6)) and "'plate' are inner faces" in seam.notes[0]
    cells[3, [0, 3]] = cells[1, [1, 2]]  # the fluid can pass above the plate
    cells[2, 3] = cells[0, 2]
    names = {"plate": [cells[0, [1, 2]], cells[2, [0, 3]]]}
    baffle = rf.Mesh.from_arrays(points, cells, names)
    assert measures(baffle) == approx((2, 7)) and "no thickness ('plate')" in baffle.notes[0]
    assert len(baffle.boundaries["plate"]) == 2


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("low", "high"), [(0.9, 1.9), (0.3, 0.45), (0.0, 1.0)])
def test_blocks_that_overlap_are_refused(blocks, dim, low, high):
    start, end = np.full(dim, 0.05 * (low > 0)), np.full(dim, 1 - 0.1 * (low > 0))
    start[0], end[0] = low, high
    with pytest.raises(rf.InputError, match="overlap|folds over"):
        rf.Mesh.from_arrays(*blocks(((2,) * dim,), ((3,) * dim, start, end)))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_narrow_gap_is_noted_and_a_wide_one_is_not(blocks, dim):
    for gap, noted in ((0.01, True), (0.2, False)):
        shift = np.eye(dim)[0] * (1 + gap)
        mesh = rf.Mesh.from_arrays(*blocks(((2,) * dim,), ((3,) * dim, shift, 1 + shift)))
        assert mesh.parts.max() == 1 and any("gap is a wall" in n for n in mesh.notes) == noted


def test_a_hanging_node_off_its_edge_is_not_silent():
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [2, 0.5], [2, 1], [1.03, 0.5]])
    cells = [[0, 1, 2, 3], [1, 4, 5, 7], [7, 5, 6, 2]]
    assert "gap is a wall" in rf.Mesh.from_arrays(points, cells).notes[0]
    points[7, 0] = 0.97
    with pytest.raises(rf.InputError, match="overlap"):
        rf.Mesh.from_arrays(points, cells)
