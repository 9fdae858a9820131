import logging
import sys
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from PIL import Image

import rheoforge as rf
from rheoforge.output import panels, raster
from rheoforge.output.plot import overview
from rheoforge.solution import results_of

WATER = rf.laws["newtonian"](mu=1)


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(raster, "_PIXELS", {2: 10_000, 3: 2_500})
    monkeypatch.setattr(panels, "_SURFACE_PIXELS", 200)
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
        (slab, {"colourbar": False}, "no option 'colourbar'; did you mean 'colorbar'"),
        (slab, {"cmap": "virdis"}, "cmap: .* no colour map 'virdis'"),
        (slab, {"vmin": 2, "vmax": 1, "z": 0}, "vmin must be below vmax"),
        (slab, {"view": "top"}, "expected 'surface' or 'slices'"),
        (slab, {"view": "surface", "z": 0}, "do not go with"),
        (slab, {"view": "surface", "field": "presure"}, "did you mean 'pressure'"),
        (slab, {"field": "wall_stress", "z": 0}, "not on slices"),
        (slab, {"ax": Figure().subplots(), "x": 1, "z": 0}, "expected 2 axes"),
        (channel, {"view": "surface"}, "only a 3D"),
    ):
        with pytest.raises(rf.InputError, match=message):
            solution.plot(**arguments)


def test_slices_go_through_the_middle_unless_it_is_narrow():
    """The mesh is an L, whose foot lies below z = 1."""
    grid = rf.box("hex", [4, 1, 4], [[0, 4], [0, 1], [0, 4]])
    kept = (grid.cell_centres[:, [0, 2]] < 1).any(axis=1)
    mesh = rf.Mesh.from_arrays(grid.points, grid.cell_corners[kept][:, [0, 1, 3, 2, 4, 5, 7, 6]])
    assert raster.planes_of(mesh, {}) == [(2, 0.5), (1, 0.5), (0, 0.5)]


def test_a_half_is_sliced_on_its_plane_of_symmetry_and_a_tube_along_its_axis():
    sides = {"left": rf.Pressure(1), "right": rf.Pressure(0), "top": rf.Slip(0)}
    half = rf.Problem(rf.box("hex", [1, 1, 1]), WATER, sides | {"default": rf.Velocity(0)}).solve()
    assert half.plot(ax=Figure().subplots()).axes[0].get_title() == "speed at z = 1"
    grid = rf.box("hex", [10, 10, 1], [[-5, 5], [-5, 5], [0, 1]])
    kept = (abs(grid.cell_centres[:, :2]) > 4).any(axis=1)
    tube = rf.Mesh.from_arrays(grid.points, grid.cell_corners[kept][:, [0, 1, 3, 2, 4, 5, 7, 6]])
    assert raster.planes_of(tube, {}) == [(2, 0.5), (1, 0), (0, 0)]


def test_the_surface_has_the_pressure_of_each_point(slab):
    """Each pixel's place and depth are turned back into x, and p = 8 (2 - x)."""
    surface = panels.Surface(results_of(slab))
    seen, image = surface.seen, slab.plot("pressure", view="surface").axes[0].images[0].get_array()
    places = np.dstack([seen.smooth(seen.corners[:, :, axis]) for axis in range(3)]) @ seen.view
    x = places[..., 0] - np.nanmin(places[..., 0])
    np.testing.assert_allclose(image.filled(np.nan), 16 * (1 - x / np.nanmax(x)), atol=0.1)
    assert 0.3 < image.mask.mean() < 0.5  # a box fills most of its picture
    up, across = np.nonzero(~image.mask)
    np.testing.assert_allclose(seen.smooth(seen.corners[:, :, 0])[up, across], across + 0.5)


def test_the_wall_stress_is_drawn_on_walls_only(slab, channel):
    """It is 4 on both walls. The openings bear a shear stress too, and the planes of slip none."""
    solid = slab.plot("wall_stress").axes[0]
    np.testing.assert_allclose(solid.images[0].get_array().compressed(), 4, atol=1e-7)
    assert solid.get_xlabel() == "2 x 1 x 1; grey: not a wall"
    walls = channel.plot("wall_stress").axes[0].collections[-1]
    is_wall = np.ptp(np.array(walls.get_segments())[:, :, 1], axis=1) < 1e-12
    np.testing.assert_allclose(walls.get_array().filled(np.nan), np.where(is_wall, 4, np.nan))


def test_the_user_gives_the_axes_and_the_colours(channel, slab):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    options = {"cmap": "turbo", "vmin": 2, "vmax": 20, "alpha": 0.5, "title": "mine"}
    assert channel.plot("pressure", ax=right, **options) is figure
    (image,) = right.images
    assert (image.cmap.name, image.get_clim(), image.get_alpha()) == ("turbo", (2, 20), 0.5)
    assert (right.get_title(), image.colorbar.extend, len(left.images)) == ("mine", "min", 0)
    assert pyplot.get_fignums() == []
    figure = slab.plot(z=0.5, norm="log", colorbar=False, figsize=(3, 2), dpi=50)
    assert (len(figure.axes), tuple(figure.bbox.size)) == (1, (150, 100))
    assert isinstance(figure.axes[0].images[0].norm, LogNorm)


def overprinted(figure):
    """The pairs of labels, or of a label and a colour bar, that overlap."""
    figure.draw_without_rendering()
    parts = [axes.patch for axes in figure.axes if axes.get_label() == "<colorbar>"]
    for axes in figure.axes:
        parts += [axes.title]
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            parts += [axis.label, axis.offsetText]
            parts += [
                label
                for at, label in zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=False)
                if low <= at <= high
            ]
    boxes = [(own, own.get_window_extent()) for own in parts]
    boxes = [(own, box) for own, box in boxes if box.width > 1 and box.height > 1]
    return [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)]


@pytest.mark.parametrize("size", [(1, 0.005, 0.7), (2e-4, 2e-4, 0.02)], ids=str)
def test_nothing_overprints_in_a_flat_or_long_part(size):
    mesh = rf.box("hex", [1, 1, 1], [[0, own] for own in size])
    sides = {"bottom": rf.Pressure(1.2e7), "top": rf.Pressure(0), "default": rf.Velocity(0)}
    duct = rf.Problem(mesh, WATER, sides).solve()
    figure = duct.plot("pressure", streamlines=False, x=size[0] / 2, z=size[2] / 2)
    assert overprinted(figure) == []
    figure.axes[0].set_xticks(np.linspace(*figure.axes[0].get_xlim(), 50))
    assert overprinted(figure) != []


def test_the_overview_of_a_part_has_its_surface_and_slices_in_the_units_of_the_case(slab):
    figure = overview(results_of(slab), units={"length": "mm", "pressure": "kPa"})
    by_title = {axes.get_title(): axes for axes in figure.axes}
    assert {"pressure on the surface", "wall stress", "speed at x = 1000 mm"} <= by_title.keys()
    middle = by_title["pressure at z = 500 mm"]
    values, x, _ = pixels(middle)
    np.testing.assert_allclose(values, 8 * (2 - x / 1000) / 1000, atol=1e-9)
    assert middle.get_xlabel() == "x (mm)"
    assert [axes.get_ylabel() for axes in figure.axes].count("kPa") == 3
    assert overprinted(figure) == []


def as_in_a_kernel(monkeypatch):
    """What rheoforge sees of a notebook's kernel, in which nobody has set up logging."""
    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    log = logging.getLogger("rheoforge")
    for name, value in (("handlers", []), ("propagate", False), ("level", logging.NOTSET)):
        monkeypatch.setattr(log, name, value)
    return log


def test_a_notebook_shows_progress_on_one_line_unless_logging_is_set_up(monkeypatch, capsys):
    kernel = as_in_a_kernel(monkeypatch)
    problem = rf.Problem(rf.box("quad", [2, 2]), WATER, {"default": rf.Velocity(["y", 0])})
    problem.solve()
    shown = capsys.readouterr().out
    assert "update" in shown.split("\r")[-1] and shown.count("\n") == 1
    assert (kernel.handlers, kernel.level) == ([], logging.NOTSET)
    kernel.addHandler(logging.NullHandler())
    problem.solve()
    assert capsys.readouterr().out == ""


def test_a_figure_that_a_notebook_shows_as_a_value_is_not_shown_again(channel, monkeypatch):
    pyplot.figure()  # so that pyplot has looked for IPython already
    as_in_a_kernel(monkeypatch)
    monkeypatch.setattr(pyplot, "get_backend", lambda: "inline")
    figure = channel.mesh.plot()
    assert figure.number in pyplot.get_fignums()
    assert figure._repr_mimebundle_(include=None)["image/png"].startswith(b"\x89PNG")
    assert figure.number not in pyplot.get_fignums()
