import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import rheoforge as rf
from rheoforge.output import raster


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(raster, "_PIXELS", {2: 10_000, 3: 2_500})
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def pixels(axes):
    """The values that a panel shows, and the coordinates of their centres."""
    values, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
    up, across = (np.indices(values.shape).T + 0.5).T / np.reshape(values.shape, (2, 1, 1))
    return values, left + across * (right - left), bottom + up * (top - bottom)


def test_a_picture_shows_the_field_and_streamlines_that_point_downstream(channel, tmp_path):
    axes = channel.plot(tmp_path / "flow.png").axes[0]
    values, _, y = pixels(axes)
    np.testing.assert_allclose(values, 4 * y * (1 - y), atol=1e-8)
    steps = np.array([np.subtract(arrow.xy, arrow.xyann) for arrow in axes.texts])
    assert len(steps) > 10
    assert (steps[:, 0] > 1e3 * np.abs(steps[:, 1])).all()
    with Image.open(tmp_path / "flow.png") as picture:
        assert picture.format == "PNG"


def test_a_field_may_be_named_first(channel):
    values, x, _ = pixels(channel.plot("pressure").axes[0])
    np.testing.assert_allclose(values, 8 * (2 - x), atol=1e-7)


def test_slices_lie_where_they_are_asked_for(slab):
    across, side = slab.plot(field="pressure", x=0.5, z=1).axes[:2]
    np.testing.assert_allclose(pixels(across)[0], 12, atol=1e-7)
    values, x, _ = pixels(side)
    np.testing.assert_allclose(values, 8 * (2 - x), atol=1e-7)
    titles = [axes.get_title() for axes in slab.plot().axes[:3]]
    assert titles == ["speed at z = 0.5", "speed at y = 0.5", "speed at x = 1"]


def test_a_hole_stays_blank_and_a_fluid_at_rest_can_be_drawn(frame, tmp_path):
    still = rf.Problem(frame, rf.laws["newtonian"](mu=1), {"default": rf.Velocity(0)}).solve()
    values, x, y = pixels(still.plot(tmp_path / "still.svg", "shear_rate").axes[0])
    assert (values.mask == (np.maximum(abs(x - 1.5), abs(y - 1.5)) < 0.5)).all()


def test_mistakes_are_named(channel, slab, tmp_path):
    for solution, arguments, message in (
        (channel, {"field": "presure"}, "did you mean 'pressure'"),
        (channel, {"z": 0}, "only a 3D"),
        (channel, {"path": tmp_path / "flow.doc"}, "must end in"),
        (slab, {"z": 2}, "z = 2 does not cut"),
    ):
        with pytest.raises(rf.InputError, match=message):
            solution.plot(**arguments)


def test_slices_go_through_the_middle_unless_it_is_narrow():
    """The mesh is an L, whose foot lies below z = 1."""
    grid = rf.box("hex", [4, 1, 4], [[0, 4], [0, 1], [0, 4]])
    kept = (grid.cell_centres[:, [0, 2]] < 1).any(axis=1)
    mesh = rf.Mesh.from_arrays(grid.points, grid.cell_corners[kept][:, [0, 1, 3, 2, 4, 5, 7, 6]])
    assert raster.planes_of(mesh, {}) == [(2, 0.5), (1, 0.5), (0, 0.5)]
