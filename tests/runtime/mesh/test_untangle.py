"""Strongly warped cells, which are valid only with the right diagonals."""

from pathlib import Path

import numpy as np
import pytest

import rheoforge as rf

FILE = Path(__file__).parents[2] / "data" / "faults" / "meshes" / "warped_hex.msh"
CORNERS = np.loadtxt(FILE, skiprows=9, max_rows=8)[:, 1:]


def test_a_warped_cell_is_cut_along_other_diagonals(sound):
    mesh = sound(rf.read_mesh(FILE))
    assert mesh.n_cells == 1 and len(np.unique(mesh.face_points)) == 8


def test_several_warped_cells_with_neighbours(sound):
    pair = np.concatenate([CORNERS, CORNERS[[2, 3, 6, 7]] + [0, 10, 0]])
    cells = np.array([range(8), [3, 2, 8, 9, 7, 6, 10, 11]])
    mesh = sound(rf.Mesh.from_arrays(np.concatenate([pair, pair + 50]), [*cells, *cells + 12]))
    alone = rf.read_mesh(FILE).cell_measures[0]
    assert mesh.cell_measures == pytest.approx([alone, 1000, alone, 1000])


def test_a_cell_that_no_diagonals_mend_is_refused():
    twisted = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2, dtype=float)
    twisted[4:, 2] = [1, 1, -0.5, -0.4]
    with pytest.raises(rf.InputError, match="tangled"):
        rf.Mesh.from_arrays(twisted, [list(range(8))])
