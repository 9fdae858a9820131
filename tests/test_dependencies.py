"""A short use of each dependency. CI also runs these with the lowest versions that are allowed."""

import re
import struct
import tomllib
from importlib.util import find_spec
from pathlib import Path

import meshio
import numpy as np
import openpyxl
import pytest
from matplotlib.image import imread

import rheoforge as rf
from rheoforge.discretisation import Discretisation
from rheoforge.measured.sheets import _xls
from rheoforge.runtime.linear.blas import from_scipy
from rheoforge.runtime.linear.ordering import metis_order

ROOT = Path(__file__).parents[1]
CURVE = [(4.0**power, 10 * 2.0**power) for power in range(6)]  # K = 10, n = 0.5
used = set()


def uses(*names):
    used.update(names)
    return lambda test: test


def channel(**options):
    sides = {"left": rf.Pressure(8), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    return rf.Problem(rf.box("quad", [16, 16]), rf.laws["newtonian"](mu=1), sides, **options)


def fits_the_curve(path, factor=1):
    parameters = rf.fit(path, "power-law").fluid.values()
    assert (parameters["K"], parameters["n"]) == pytest.approx((10 * factor, 0.5))


def test_every_dependency_has_a_lower_bound_and_a_test():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = project["dependencies"] + project["optional-dependencies"]["geo"]
    assert {re.match(r"([\w-]+)>=", line)[1] for line in required} == used


@uses("sympy", "mpmath", "jinja2", "cffi", "filelock", "numpy")
def test_a_law_is_generated_compiled_and_called(tmp_path, monkeypatch):
    monkeypatch.setenv("RHEOFORGE_CACHE", str(tmp_path))
    kernel = rf.Law(shear_stress="pi*tanh(m*gdot) + gdot^n").kernel()
    viscosity = kernel.evaluate(4, {"m": 0.25, "n": 0.5})[0]
    assert viscosity == pytest.approx((np.pi * np.tanh(1) + 2) / 4, rel=1e-12)


@uses("pyamg", "scipy")
def test_multigrid_gives_the_parabola():
    solution = channel(linear="iterative").solve()
    assert solution.summary()["linear_solver"] == "iterative"
    assert solution.velocity([[0.4, 0.5]])[0, 0] == pytest.approx(1, rel=1e-6)


@uses("threadpoolctl")
def test_the_blas_of_scipy_is_found_and_limited():
    blas = from_scipy()
    with blas.single_threaded():
        assert blas.routines["dgemm"] and blas.routines["dsyrk"]


@uses("pymetis")
@pytest.mark.skipif(not find_spec("pymetis"), reason="pymetis has no wheel for this platform")
def test_metis_orders_every_face():
    pattern = Discretisation(channel()._model).equations([]).nodes.condensed.pattern
    assert sorted(metis_order(pattern)) == list(range(pattern.n_nodes))


@uses("matplotlib")
def test_a_flow_is_plotted(tmp_path):
    channel().solve().plot(tmp_path / "flow.png")
    assert len(np.unique(imread(tmp_path / "flow.png"))) > 100


@uses("meshio", "h5py")
@pytest.mark.parametrize("suffix", ["xdmf", "med"])
def test_a_mesh_is_read_from_hdf5(tmp_path, suffix):
    points, triangles = [[0.0, 0], [2, 0], [2, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]
    meshio.write(tmp_path / f"plate.{suffix}", meshio.Mesh(points, [("triangle", triangles)]))
    assert rf.read_mesh(tmp_path / f"plate.{suffix}").cell_measures == pytest.approx([1, 1])


@uses("gmsh")
@pytest.mark.skipif(not find_spec("gmsh"), reason="needs the geo extra")
def test_a_geometry_is_meshed(tmp_path):
    path = tmp_path / "plate.geo"
    path.write_text(
        'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 2, 1};\n'
        'Physical Surface("melt") = {1};\nPhysical Curve("inlet") = {4};\n'
    )
    mesh = rf.read_mesh(path)
    assert mesh.cell_measures.sum() == pytest.approx(2)
    assert mesh.face_measures[mesh.boundaries["inlet"]].sum() == pytest.approx(1)


@uses("pint", "beautifulsoup4")
def test_a_curve_in_other_units_and_an_old_encoding_is_read(tmp_path):
    rows = "".join(f"{60 * rate},{stress},20\n" for rate, stress in CURVE)
    text = f"Shear rate [1/min],Shear stress [kbar],Temperature [°C]\n{rows}"
    (tmp_path / "curve.csv").write_text(text, encoding="cp1252")
    fits_the_curve(tmp_path / "curve.csv", 1e8)


@uses("openpyxl")
def test_a_workbook_is_read(tmp_path):
    book = openpyxl.Workbook()
    for row in (("Shear rate [1/s]", "Shear stress [Pa]"), *CURVE):
        book.active.append(row)
    book.save(tmp_path / "curve.xlsx")
    fits_the_curve(tmp_path / "curve.xlsx")


@uses("xlrd")
def test_an_old_workbook_is_read():
    def record(code, content):  # of Excel 2's format, the simplest that xlrd reads
        return struct.pack("<HH", code, len(content)) + content

    cells = [
        record(3, struct.pack("<HH3xd", row, column, value))
        for row, pair in enumerate(CURVE)
        for column, value in enumerate(pair)
    ]
    content = record(9, struct.pack("<HH", 2, 16)) + b"".join(cells) + record(10, b"")
    assert list(_xls(content).values()) == [[list(pair) for pair in CURVE]]
