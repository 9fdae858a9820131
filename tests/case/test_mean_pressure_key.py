"""The [solver] key that sets the level of the pressure."""

import json

from pytest import approx

from rheoforge.cli import main

CASE = """
mesh = {cells = [2, 2]}
fluid = {law = "newtonian", parameters = {mu = 1}}
boundary = {default = {velocity = ["y", 0]}}
solver = {mean_pressure = 7}
output = {vtu = false, probes = [[0.3, 0.6]]}
"""


def test_a_closed_flow_takes_the_mean_pressure_of_its_case(tmp_path, capsys):
    (case := tmp_path / "shear.toml").write_text(CASE)
    assert main(["run", str(case), "--out", str(tmp_path / "out"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["probes"][0]["pressure"] == approx(7)
