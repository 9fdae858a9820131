from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import rheoforge as rf
from rheoforge.output import vtk_xml, vtu
from rheoforge.solution import results_of


@pytest.mark.parametrize("flow", ["channel", "slab"])
def test_another_reader_finds_the_exact_fields(flow, request, tmp_path, monkeypatch):
    solution = request.getfixturevalue(flow)
    monkeypatch.setattr(vtk_xml, "_CHUNK", 300)
    solution.write(tmp_path / "new" / "flow.vtu")
    ElementTree.parse(tmp_path / "new" / "flow.vtu")
    grid = meshio.read(tmp_path / "new" / "flow.vtu")
    (x, y, _), zero = grid.points.T, np.zeros(len(grid.points))
    expected = {
        "velocity": np.column_stack([4 * y * (1 - y), zero, zero]),
        "pressure": 8 * (2 - x),
        "shear_rate": np.abs(4 - 8 * y),
        "viscosity": zero + 1,
        "stress": np.column_stack([zero, zero, zero, 4 - 8 * y, zero, zero]),
    }
    if flow == "channel":
        expected["stream_function"] = 2 * y**2 - 4 * y**3 / 3
    assert grid.point_data.keys() == {*expected, "error"}
    for name, values in expected.items():
        np.testing.assert_allclose(grid.point_data[name], values, atol=1e-7, err_msg=name)
    pieces = np.bincount(np.concatenate(grid.cell_data["cell"]))
    assert len(pieces) == solution.mesh.n_cells
    assert pieces.min() >= 3**solution.mesh.dimension
    assert grid.field_data["converged"] == 1


@pytest.mark.parametrize("flow", ["channel", "slab"])
def test_walls_carry_their_shear_stress(flow, request, tmp_path):
    vtu.write_wall_vtu(results_of(request.getfixturevalue(flow)), tmp_path / "walls.vtu")
    grid = meshio.read(tmp_path / "walls.vtu")
    heights = grid.points[grid.cells[0].data][:, :, 1]
    on_wall = np.ptp(heights, axis=1) == 0
    assert on_wall.sum() >= 8
    assert np.abs(grid.cell_data["wall_shear_stress"][0][on_wall] - [4, 0, 0]).max() < 1e-7


def test_a_viscosity_that_jumps_on_a_face_keeps_each_cell_its_own(tmp_path):
    fluid = rf.laws["newtonian"](mu="Piecewise((100, x < 0.5), (1, True))")
    problem = rf.Problem(rf.box("quad", [2, 1]), fluid, {"default": rf.Velocity([0, 1])})
    problem.solve().write(tmp_path / "flow.vtu")
    grid = meshio.read(tmp_path / "flow.vtu")
    at_corners = grid.point_data["viscosity"][grid.cells[0].data]
    np.testing.assert_allclose(at_corners.T, [np.array([100, 1])[grid.cell_data["cell"][0]]] * 4)


def test_a_name_that_would_mislead_or_cannot_be_written_is_refused(channel, tmp_path):
    (tmp_path / "file").touch()
    for path, message in (("flow.xdmf", "must end in .vtu"), ("file/flow.vtu", "cannot write")):
        with pytest.raises(rf.InputError, match=message):
            channel.write(tmp_path / path)
