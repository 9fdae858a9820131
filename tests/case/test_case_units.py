"""Cases whose values have units."""

import math
import subprocess
import sys

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.case.reading import read_case
from rheoforge.formula import units

CHANNEL = """
[mesh]
cells = [4, 2]
bounds = [[0, "2 cm"], [0, "2 mm"]]
[fluid]
law = "newtonian"
parameters = { mu = "5 kPa.s" }
fitted_range = ["6 1/min", "100 s^-1"]
[boundary]
left.flow_rate = "3 mm^2/s"
right.pressure = "2 bar"
default.velocity = "0 mm/s"
[solver]
degree = 2
[output]
probes = [["5 mm", "1 mm"]]
lines.across = { from = ["1 cm", 0], to = ["1 cm", "2 mm"], points = 3 }
"""


@pytest.fixture
def case(tmp_path):
    def read(*overrides, text=CHANNEL):
        (tmp_path / "case.toml").write_text(text)
        return read_case(tmp_path / "case.toml", overrides)

    return read


@pytest.mark.parametrize("scale", [[], ["mesh.scale=mm"], ["mesh.scale=1 in"]])
def test_a_channel_in_units_has_poiseuilles_pressure(case, scale):
    channel = case(*scale)
    pressure = channel.problem.solve().pressure([[0.005, 0.001]])
    assert pressure == pytest.approx(2e5 + 12 * 5e3 * 3e-6 * 0.015 / 0.002**3, rel=1e-8)
    assert channel.problem.probes == [[0.005, 0.001]]
    assert channel.problem.fluid.fitted_range == (0.1, 100)
    assert channel.output.lines["across"][1] == pytest.approx([0.01, 0.001])


def test_the_case_keeps_the_units_that_were_typed(case):
    assert case("mesh.scale=mm").units == {
        **{"length": "mm", "velocity": "mm/s", "pressure": "bar"},
        **{"flow_rate": "mm^2/s", "viscosity": "kPa.s"},
    }


def test_a_pipe_takes_a_volume_flow(case):
    pipe = case("mesh.axisymmetric=true", "boundary.left.flow_rate=6 mL/min").problem
    speed = pipe.solve().velocity([[0.01, 0.001]])[0, 0]
    assert speed == pytest.approx(1.5 * 1e-7 / (math.pi * 0.002**2), rel=1e-6)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (
            "boundary.left.flow_rate=60 kg/h",
            "left.flow_rate: .*mass flow; divide it by the density",
        ),
        ("boundary.left.flow_rate=5 cm^3/s", "2D, so divide it by the width"),
        ("boundary.left.flow_rate=Q;fluid.parameters.Q=60 kg/h", "'Q'.*by the density"),
        ("boundary.right.pressure=2 m", "right.pressure: expected a pressure"),
        ("boundary.right.traction=['2 N', 0]", "divide it by the area"),
        ("boundary.top.velocity=['60 rpm', 0]", "make it a parameter"),
        ("boundary.top.slip=2 mm", "expected a slip coefficient"),
        ("fluid.force=[0, '-9.8 m/s^2']", "multiply it by the density"),
        ("fluid.fitted_range=[1, '60 rpm']", "expected a shear rate"),
        ("fluid.fitted_range=[1, '60/s']", '"60 1/s"'),
        ("mesh.scale=bar", "mesh.scale: expected a length"),
        ("mesh.cells=['2 mm', 2]", "plain number"),
        ("output.probes=[['1 s', 0]]", "expected a length"),
        ("solver.mean_pressure=1 Pa s", "expected a pressure"),
    ],
)
def test_a_wrong_dimension_is_refused(case, overrides, cause):
    with pytest.raises(rf.InputError, match=cause):
        case(*overrides.split(";"))


def test_what_may_be_misread_warns(case, caplog):
    case("fluid.parameters.h=2", "fluid.parameters.mu=2 h")
    assert "h is read as a unit, though a parameter" in caplog.text
    case("fluid.parameters.H=2 m", "mesh.scale=mm", "mesh.bounds=[[0, 20], [0, 'H']]")
    assert "is multiplied by mesh.scale" in caplog.text


def test_a_parameter_outranks_a_bare_unit(case):
    mesh = case(
        "fluid.parameters.mm=2", "mesh.scale=mm", "mesh.bounds=[[0, 1], [0, 1]]"
    ).problem.mesh
    assert np.max(mesh.face_centres) == 2


def test_pint_is_not_imported_without_units_or_for_known_ones(tmp_path):
    (tmp_path / "plain.toml").write_text(
        '[mesh]\ncells = [2, 2]\nscale = "1/2"\n[fluid]\nlaw = "newtonian"\n'
        'parameters = { mu = "5e3/s", s = "1e-3" }\n[boundary.default]\nvelocity = ["2*y", 0]\n'
    )
    (tmp_path / "units.toml").write_text(CHANNEL)
    units._read_unit.cache_clear()
    units._named_unit.cache_clear()
    read_case(tmp_path / "units.toml")
    script = (
        "import sys; from rheoforge.case.reading import read_case; read_case('units.toml');"
        "print(read_case('plain.toml').units, 'pint' in sys.modules)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout == "{} False\n", run.stderr
