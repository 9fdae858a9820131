"""Cases that have tripped other solvers, typed as case files."""

import json
import math

import pytest

from rheoforge.cli import main

# Half a channel of half-width 1, whose wall shear stress is 1.
CHANNEL = """
[mesh]
cells = [1, 20]
[fluid]
viscosity = 1
[boundary]
left.pressure = 1
right.pressure = 0
bottom.slip = 0
top.velocity = 0
[output]
vtu = false
"""


@pytest.fixture
def run(tmp_path, capsys):
    """Run the channel with changes; give the status, and the summary or else the message."""

    def changed(*changes):
        (tmp_path / "case.toml").write_text(CHANNEL)
        status = main(
            ["run", str(tmp_path / "case.toml"), "--json", *(f"--set={c}" for c in changes)]
        )
        out, log = capsys.readouterr()
        return status, json.loads(out) if out else log

    return changed


@pytest.mark.parametrize(
    ("viscosity", "parameters", "flow_rate"),
    [
        ("1 + 0.3/gdot", "{}", (1 - 1.5 * 0.3 + 0.3**3 / 2) / 3),
        ("K*gdot^(n - 1)", "{K = 1, n = 0.5}", 1 / 4),
        ("K*gdot^(n - 1)", "{K = 1, n = 1}", 1 / 3),
        ("10^21 * Min(y1, gdot^-0.5) / j0", "{y1 = 2, j0 = 1e21}", 1 / 48 + 15 / 64),
    ],
)
def test_laws_that_are_singular_at_rest_or_awkward_in_c(run, viscosity, parameters, flow_rate):
    status, summary = run(f"fluid.viscosity={viscosity}", f"fluid.parameters={parameters}")
    assert status == 0
    assert summary["boundaries"]["right"]["flow_rate"] == pytest.approx(flow_rate, rel=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        "shear_rate=2*A*tau^3",
        "viscosity=A^(-1/3)*edot^(-2/3)/2",
        "viscosity=(2*A)^(-1/3)*gdot^(-2/3)",
    ],
)
def test_glens_law_gives_one_slab_speed_however_it_is_written(run, law):
    _, summary = run(
        f"fluid.{law}",
        "fluid.parameters={A = 1e-16, weight = '910*9.81', slope = '0.5*pi/180'}",
        "fluid.force=['weight*sin(slope)', '-weight*cos(slope)']",
        "mesh.scale=1000",
        "boundary={left.periodic = 'right', bottom.velocity = 0, top.traction = 0}",
        "output.probes=[[500, 1000]]",
    )
    expected = 1e-16 / 2 * (910 * 9.81 * math.sin(math.radians(0.5))) ** 3 * 1000**4
    assert summary["probes"][0]["velocity"][0] == pytest.approx(expected, rel=1e-5)


def test_inflow_that_cannot_leave_is_refused_with_each_flux(run):
    status, message = run("boundary.left.velocity=[1, 0]", "boundary.right.velocity=[0.999, 0]")
    assert status == 2
    assert all(part in message for part in ("case.toml", "left", "right", "0.999"))


def test_a_large_hydrostatic_pressure_does_not_disturb_the_flow(run):
    ends = "boundary.left.pressure=1 - 1e6*y", "boundary.right.pressure=-1e6*y"
    _, summary = run("fluid.force=[0, -1e6]", *ends)
    assert summary["boundaries"]["right"]["flow_rate"] == pytest.approx(1 / 3, rel=1e-7)
