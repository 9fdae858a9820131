import csv
import pickle
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.mesh.bending import without_bends
from rheoforge.runtime.native import pool
from rheoforge.runtime.paths import tracer

WATER = rf.laws["newtonian"](mu=1)
DUCT = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": rf.Velocity(0)}
PIPE = {"inlet": rf.FlowRate(1), "outlet": rf.Pressure(0), "wall": rf.Velocity(0)}


@pytest.fixture(scope="module")
def pipe():
    pytest.importorskip("gmsh")
    return rf.read_mesh(Path(__file__).parents[1] / "data/parts/pipe.geo")


def distribution_error(times, n):
    """Return the greatest gap to the share that has left a power-law pipe whose mean time is 1."""
    times, first = np.sort(times), (n + 1) / (3 * n + 1)
    exact = (1 - first / times).clip(0) ** (2 * n / (n + 1)) * (1 + 2 * n / ((3 * n + 1) * times))
    return abs(exact - (np.arange(len(times)) + 0.5) / len(times)).max()


@pytest.mark.parametrize("kind", ["quad", "triangle", "voronoi"])
def test_times_and_strains_in_a_slit_are_exact_past_hanging_nodes(kind):
    paths = rf.Problem(rf.box(kind, [3, 3]).refine([0, 4]), WATER, DUCT).solve().paths("left", 200)
    y = paths.starts[:, 1]
    assert 3 * y**2 - 2 * y**3 == pytest.approx((np.arange(200) + 0.5) / 200, abs=1e-4)
    assert paths.ends == pytest.approx(paths.starts + np.array([1, 0]), abs=1e-7)
    assert paths.times == pytest.approx(1 / (6 * y * (1 - y)), rel=1e-6)
    assert paths.strains == pytest.approx(abs(6 - 12 * y) * paths.times, abs=1e-5)
    assert (set(paths.exits), paths.warnings) == ({"right"}, [])
    assert paths.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("n", [1, 0.5])
def test_residence_times_in_an_axisymmetric_pipe(n):
    mesh = rf.box("triangle", [2, 8], axisymmetric=True)
    sides = {"left": rf.FlowRate(np.pi), "right": rf.Pressure(0), "top": rf.Velocity(0)}
    solution = rf.Problem(mesh, rf.laws["power-law"](K=1, n=n), sides).solve()
    assert distribution_error(solution.paths("left").times, n) < 0.002
    assert solution.paths([[0, 0]]).times == pytest.approx((n + 1) / (3 * n + 1), rel=1e-3)


def test_residence_times_in_a_curved_pipe(pipe):
    paths = rf.Problem(pipe, WATER, PIPE, degree=1).solve().paths("inlet")
    assert distribution_error(paths.times / (48 * np.pi), 1) < 0.005
    assert paths.summary()["median"] == pytest.approx(48 * np.pi / 2**0.5, rel=2e-3)


def test_no_particle_leaves_through_the_flat_faces_of_a_turning_wall(pipe):
    sides = PIPE | {"wall": rf.Velocity([0, "-z/10", "y/10"])}
    paths = rf.Problem(without_bends(pipe), WATER, sides, degree=1).solve().paths("inlet", 500)
    assert set(paths.exits) == {"outlet"}


@pytest.mark.parametrize(
    "mesh",
    [rf.box("voronoi", [4, 4], axisymmetric=True), rf.box("hex", [2, 2, 2]).refine([0])],
    ids=["axisymmetric", "hanging"],
)
def test_the_mean_time_of_a_coarse_contraction_is_volume_over_flow_rate(mesh):
    sides = {"left": rf.FlowRate(1), "slot": rf.Pressure(0, where="x > 0.999 and y < 0.5")}
    paths = rf.Problem(mesh, WATER, sides | {"default": rf.Velocity(0)}).solve().paths("left", 2000)
    assert set(paths.exits) == {"slot"}
    assert paths.summary()["mean"] == pytest.approx(np.pi if mesh.axisymmetric else 1, rel=0.1)


def test_a_stagnation_flow_between_slip_walls_stretches_exponentially():
    sides = {"left": rf.Slip(0), "bottom": rf.Slip(0), "default": rf.Velocity(["x", "-y"])}
    solution = rf.Problem(rf.box("hexagon", [3, 3]), WATER, sides).solve()
    paths = solution.paths([[0.1, 0.9], [0.01, 0], [0, 1]], max_time=30)
    assert paths.times == pytest.approx([np.log(10), np.log(100), paths.times[2]], rel=1e-5)
    assert paths.times[2] > 20
    assert paths.strains == pytest.approx(2 * paths.times)
    x, y, time, _ = paths.lines[0].T
    assert (x, y) == (pytest.approx(0.1 * np.exp(time), 1e-5), pytest.approx(0.09 / x, 1e-5))


def test_a_vortex_is_circled_until_the_time_ends_and_its_lines_are_thinned(monkeypatch):
    monkeypatch.setattr(tracer, "_LONGEST", 50)
    mesh = rf.box("triangle", [4, 4], [[-1, 1], [-1, 1]])
    solution = rf.Problem(mesh, WATER, {"default": rf.Velocity(["-y", "x"])}).solve()
    paths = solution.paths([[0.5, 0], [0, 0]], max_time=100)
    assert paths.ends == pytest.approx(np.array([[np.cos(100), np.sin(100)], [0, 0]]) / 2, abs=1e-4)
    assert (paths.times.tolist(), paths.exits.tolist()) == ([100, 100], ["", ""])
    assert 25 <= len(paths.lines[0]) <= 50
    assert (paths.summary()["mean"], paths.summary()["unfinished"]) == (None, 2)
    monkeypatch.setattr(tracer, "MAX_STEPS", 20)
    assert "stopped before max_time" in solution.paths([[0.5, 0]]).warnings[0]


def test_a_periodic_side_is_crossed_unless_the_paths_start_on_it():
    sides = {"left": rf.Periodic("right"), "default": rf.Velocity(0)}
    solution = rf.Problem(rf.box("quad", [1, 2]), WATER, sides, force=[8, 0]).solve()
    assert solution.paths([[0.1, 0.25]], max_time=10).ends[0] == pytest.approx([7.6, 0.25])
    paths = solution.paths("left", 101)
    assert (set(paths.exits), paths.summary()["min"]) == ({"right"}, pytest.approx(1))


def test_fluid_that_seeps_through_a_moving_wall_takes_particles_with_it():
    sides = {"default": rf.Velocity([1, 0.02])}
    paths = rf.Problem(rf.box("quad", [2, 2]), WATER, sides).solve().paths([[0.1, 0.995]])
    assert (paths.exits[0], paths.times[0]) == ("top", pytest.approx(0.25))


def test_cells_that_are_not_convex_are_crossed():
    outline = [[0, 0], [1, 0], [1, 0.1], [0.1, 0.1], [0.1, 0.9], [1, 0.9], [1, 1], [0, 1], [0, 0.5]]
    sides = {"left": lambda at: at[:, 0] == 0, "right": lambda at: at[:, 0] == 1}
    mesh = rf.Mesh.from_arrays(outline, [list(range(9)), [2, 5, 4, 3]], sides)
    paths = rf.Problem(mesh, WATER, DUCT).solve().paths("left", 50)
    y = paths.starts[:, 1]
    assert paths.times == pytest.approx(1 / (6 * y * (1 - y)), rel=1e-6)
    half = {"half": rf.FlowRate(1, where="x < 1e-9 and y < 0.5"), "right": rf.Pressure(0)}
    with pytest.raises(rf.InputError, match="only partly a wall"):
        rf.Problem(mesh, WATER, half | {"default": rf.Velocity(0)}).solve().paths("half")


def test_flow_that_stays_behind_is_reported(channel):
    paths = channel.paths("left", 100, max_time=2 / 0.75)  # those between y = 1/4 and 3/4 leave
    summary = paths.summary()
    assert (summary["count"], summary["unfinished"], summary["p90"]) == (100, 32, None)
    assert paths.warnings[0].startswith("32 % of the flow had not left")


def test_threads_saving_and_pickling_change_nothing(slab, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "thread_count", lambda: 1)
    alone = pickle.loads(pickle.dumps(slab.paths("left", 100)))
    assert alone.times == pytest.approx(0.5 / (alone.starts[:, 1] * (1 - alone.starts[:, 1])))
    monkeypatch.setattr(pool, "thread_count", lambda: 3)
    slab.save(tmp_path / "slab.npz")
    shared = rf.load(tmp_path / "slab.npz").paths("left", 100)
    assert np.array_equal(np.concatenate(alone.lines), np.concatenate(shared.lines))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"start": "lefft"}, "no side 'lefft'; did you mean 'left'"),
        ({"start": "right"}, "no fluid enters by the side 'right'"),
        ({"start": "top"}, "no fluid enters by the side 'top'"),
        ({"start": "left", "count": 100_001}, "from 1 to 100000"),
        ({"start": "left", "count": 2.5}, "whole number"),
        ({"start": "left", "max_time": np.nan}, "positive number"),
        ({"start": [[3, 0.5]]}, "outside the mesh"),
        ({"start": [1, 2, 3]}, "2 finite coordinates"),
        ({"start": np.zeros((0, 2))}, "not from 0"),
    ],
)
def test_bad_input_is_refused(channel, arguments, words):
    with pytest.raises(rf.InputError, match=words):
        channel.paths(**arguments)


def test_the_files_hold_every_path(channel, tmp_path):
    paths = channel.paths([[0, 0.5], [1, 0.25]])
    paths.exits[1] = "=1+1"
    paths.write(tmp_path / "paths.csv")
    rows = list(csv.DictReader((tmp_path / "paths.csv").read_text().splitlines()))
    assert [float(row["time"]) for row in rows] == pytest.approx([2, 4 / 3])
    assert [row["exit"] for row in rows] == ["right", "'=1+1"]
    paths.write(tmp_path / "paths.vtu")
    sizes = ElementTree.parse(tmp_path / "paths.vtu").find(".//Piece").attrib
    assert sizes == {"NumberOfPoints": str(sum(map(len, paths.lines))), "NumberOfCells": "2"}
    with pytest.raises(rf.InputError, match="csv"):
        paths.write(tmp_path / "paths.txt")
