import meshio
import numpy as np
import pytest

import rheoforge as rf
from rheoforge.output.tables import write_line
from rheoforge.results.fields import FIELDS, VECTOR, NamedField
from rheoforge.solution import results_of


def test_one_more_row_reaches_samples_probes_files_and_pictures(monkeypatch, tmp_path):
    momentum = NamedField(lambda at: 5 * at.velocity, VECTOR, probed=True)
    monkeypatch.setitem(FIELDS, "momentum", momentum)
    mesh, sides = rf.box("quad", [2, 2]), {"default": rf.Velocity(["y", 0])}
    shear = rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides, probes=[[0.5, 0.4]]).solve()

    assert shear.sample([0], [[0.1, 0.2]], ["momentum"])["momentum"][0] == pytest.approx([1, 0])
    assert shear.summary()["probes"][0]["momentum"] == pytest.approx([2, 0], abs=1e-9)
    shear.write(tmp_path / "flow.vtu")
    grid = meshio.read(tmp_path / "flow.vtu")
    np.testing.assert_allclose(
        grid.point_data["momentum"], grid.points[:, 1:2] * [5, 0, 0], 0, 1e-8
    )
    write_line(results_of(shear), np.array([[0, 0.2], [1, 0.6]]), tmp_path / "line.csv")
    line = np.genfromtxt(tmp_path / "line.csv", delimiter=",", names=True)
    assert line["momentum_x"] == pytest.approx([1, 3])
    image = shear.plot(tmp_path / "flow.png", "momentum_x", streamlines=False).axes[0].images[0]
    assert image.get_array().mean() == pytest.approx(2.5)


def test_a_point_between_cells_gets_their_mean():
    fluid = rf.laws["newtonian"](mu=rf.Field("mu"))
    points = [(x, y) for y in (0, 1) for x in (0, 1, 2)]
    mesh = rf.Mesh.from_arrays(points, [[0, 1, 4, 3], [1, 2, 5, 4]], cell_fields={"mu": [1.0, 5.0]})
    solution = rf.Problem(mesh, fluid, {"default": rf.Velocity([0, 1])}).solve()
    assert solution.viscosity([[1.5, 0.5], [1, 0.5], [0.5, 0.5]]) == pytest.approx([5, 3, 1])


def test_fields_keep_the_shape_of_their_points(channel):
    for shape in ((), (0,), (2, 3)):
        points = np.full((*shape, 2), 0.3)
        assert channel.stream_function(points).shape == channel.pressure(points).shape == shape
        assert channel.stress(points).shape == (*shape, 3, 3)


@pytest.mark.parametrize(
    ("name", "message"), [("presure", "did you mean 'pressure'"), ("yielded", "no fluid has")]
)
def test_a_field_that_the_flow_lacks_is_refused(channel, name, message):
    with pytest.raises(rf.InputError, match=message):
        channel.sample([0], channel.mesh.cell_centres[:1], [name])
