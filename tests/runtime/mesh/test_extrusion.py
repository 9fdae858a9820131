"""Columns between two surfaces, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import rheoforge as rf

WATER = rf.laws["newtonian"](mu=1)


def areas(mesh):
    return {name: mesh.face_measures[faces].sum() for name, faces in mesh.boundaries.items()}


def test_flat_surfaces_give_the_box():
    mesh, box = rf.extrude(rf.box("quad", [3, 2]), 0, 1, 4), rf.box("hex", [3, 2, 4])
    assert mesh.cell_centres == pytest.approx(box.cell_centres)
    assert (mesh.cell_corners >= 0).all()
    assert list(mesh.boundaries) == list(box.boundaries)
    for name, faces in box.boundaries.items():
        centre = mesh.face_centres[mesh.boundaries[name]].mean(axis=0)
        assert centre == pytest.approx(box.face_centres[faces].mean(axis=0))


@pytest.mark.parametrize("kind", ["quad", "triangle", "hexagon", "voronoi"])
def test_a_thin_sheet_on_a_rough_bed_keeps_its_volume_names_and_fields(kind):
    base = rf.box(kind, [4, 4])
    west = np.flatnonzero(base.cell_centres[:, 0] < 0.5)
    inner = np.flatnonzero(np.isin(base.face_cells, west).sum(1) == 1)
    inner = inner[base.face_cells[inner, 1] >= 0]
    base = replace(
        base,
        regions={"west": west},
        interfaces={"seam": inner},
        cell_fields={"x": base.cell_centres[:, 0]},
        point_fields={"T": base.points[:, 1]},
    )
    bed = np.random.default_rng(1).random(len(base.points))
    mesh = rf.extrude(base, bed, bed + 0.01, [0, 0.1, 0.5, 1])
    assert mesh.notes == ()
    assert mesh.cell_measures == pytest.approx(
        np.outer([1, 4, 5], base.cell_measures).ravel() / 1e3
    )
    assert mesh.cell_fields["x"] == pytest.approx(mesh.cell_centres[:, 0])
    assert (mesh.regions["west"] == np.flatnonzero(mesh.cell_fields["x"] < 0.5)).all()
    seam = mesh.face_measures[mesh.interfaces["seam"]].sum()
    assert seam == pytest.approx(0.01 * base.face_measures[inner].sum())
    assert areas(mesh)["front"] == pytest.approx(0.01)
    assert mesh.point_fields["T"] == pytest.approx(mesh.points[: len(mesh.point_fields["T"]), 1])


@pytest.mark.parametrize("base", [np.linspace(0, 1, 3), rf.box("quad", [2, 2])])
def test_a_tilted_periodic_slab_has_nusselts_flow(base):
    slope, flat = 0.2, not isinstance(base, rf.Mesh)
    mesh = rf.extrude(base, f"-{slope}*x", lambda at: 1 - slope * at[:, 0], 2)
    sides = {"bottom": rf.Velocity(0), "top": rf.Traction(0), "left": rf.Periodic("right")}
    sides |= {} if flat else {"front": rf.Periodic("back")}
    force = [0, -1] if flat else [0, 0, -1]
    summary = rf.Problem(mesh, WATER, sides, force=force).solve().summary()
    angle = np.arctan(slope)
    flow = np.sin(angle) * np.cos(angle) ** 3 / 3
    assert summary["boundaries"]["right"]["flow_rate"] == pytest.approx(flow, rel=1e-8)


@pytest.mark.parametrize("kind", ["section", "quad", "voronoi"])
def test_a_cap_with_margins_and_bare_ground_bears_its_weight(kind):
    flat = kind == "section"
    base = np.linspace(-1, 1, 9) if flat else rf.box(kind, [5, 5], [[-1, 1], [-1, 1]])
    radius = "x^2" if flat else "x^2 - y^2"
    mesh = rf.extrude(base, "x^2/9", f"x^2/9 + Max(0.5 - {radius}, 0)", 2)
    assert mesh.notes == ()
    assert list(mesh.boundaries) == ["bottom", "top"]
    sides, force = {"bottom": rf.Velocity(0), "top": rf.Traction(0)}, [0, 0, -1][flat:]
    summary = rf.Problem(mesh, WATER, sides, force=force).solve().summary()
    load = summary["boundaries"]["bottom"]["force"][-1]
    assert abs(load) == pytest.approx(mesh.cell_measures.sum(), rel=1e-8)


def test_surfaces_that_nearly_meet_stay_apart(sound):
    base = rf.box("quad", [2, 2])
    thickness = np.where(np.arange(9) == 4, 1e-6, 1.0)
    mesh = sound(rf.extrude(base, 0, thickness, 3))
    assert len(mesh.points) == 36
    assert areas(mesh)["bottom"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 2], 0, "1.5 - x", 2), r"top: it is 0.5 below bottom at \(2\)"),
        (([0, 1], 1, 1, 2), "nowhere above"),
        (([0, 1], 0, "1 + y", 2), "top: only x may be named"),
        (([0, 1], [0, 0, 0], 1, 2), "bottom: .* 2 points, not 3"),
        (([0, 1], [0, np.nan], 1, 2), "bottom: entry 1"),
        (([0, 1], rf.Field("bed"), 1, 2), "no point field 'bed'"),
        (([1, 0], 0, 1, 2), "base: expected"),
        ((rf.box("hex", [1, 1, 1]), 0, 1, 2), "base: expected"),
        *((([0, 1], 0, 1, own), "layers: expected") for own in (0, 2.5, True, [0, 0.5], [0, 1, 1])),
        (([0, 1], 0, 1, 10**12), "layers: at most"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(rf.InputError, match=message):
        rf.extrude(*arguments)
