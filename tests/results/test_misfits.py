"""Misfits to values at points, beside the closed form of the flow in a slit."""

import json
import pickle

import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.cli import main

ENDS = {"left": rf.Pressure(24), "right": rf.Pressure(0), "default": rf.Velocity(0)}
# u = 4 y (1 - y) is 1, 0.75 and 0 at a vertex, on the outlet, and a little beyond the wall.
POINTS, SPEEDS = [[0.5, 0.5], [1, 0.25], [0.3, 1.000001]], [0.5, 1, 0]


def slit(**misfit):
    fluid = rf.laws["newtonian"](mu=3)
    return rf.Problem(rf.box("quad", [2, 2]), fluid, ENDS, misfits={"a.b": misfit})


def test_residuals_are_weighted_differences(tmp_path):
    problem = slit(of="velocity_x", points=POINTS, values=SPEEDS, sigma=["25 cm/s", 0.25, 1])
    pickle.loads(pickle.dumps(problem)).replace(tolerance=1e-9).solve().save(tmp_path / "s.npz")
    found = rf.load(tmp_path / "s.npz").summary()["misfits"]["a.b"]
    assert found["residuals"] == approx([2, -1, -4e-6], abs=1e-9)
    assert (found["value"], found["rms"]) == approx((2.5, (5 / 3) ** 0.5))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("0.5 0.5 0.5\n1 0.25 1\n", {"sigma": 0.25}),
        ("\ufeffx,y,z,speed,sigma\r\n0.5,0.5,0,0.5,.25\r\n1,0.25,0,1,.25\r\n\r\n", {}),
        (
            "Run 7\n\nU;Y;X;dU;Name\n0,5;0,5;0,5;0,25;A\n1;0,25;1;0,25;B\n",
            {"column": "u", "sigma": "dU"},
        ),
        ("# stakes\n# x\ty\tu [m/s]\n0.5\t0.5\t0.5\n# lost\n1\t0.25\t1\n", {"sigma": 0.25}),
        ("x [mm],y (cm),u_mm/s,std\n500,50,500,250\n1000,25,1000,250\n", {}),
        ("x,y,u,sd\nmm,m,cm/s,m/s\n500,0.5,50,0.25\n1000,0.25,100,0.25\n", {}),
    ],
)
def test_a_file_as_people_save_it_gives_the_same_numbers(tmp_path, text, keys):
    (tmp_path / "d.csv").write_text(text, encoding="utf-8", newline="")
    table = slit(of="speed", file=tmp_path / "d.csv", **keys).misfits["a.b"]
    assert table["points"] == approx(np.array(POINTS[:2]))
    assert table["values"] == approx(SPEEDS[:2]) and table["sigma"] == approx(0.25)


def test_degrees_shift_a_temperature_but_not_its_uncertainty(tmp_path):
    (tmp_path / "d.csv").write_text("x,y,T [°F],error [°F]\n0.5,0.5,212,9\n", encoding="utf-8")
    sides = ENDS | {"left": rf.Pressure(24, temperature=300)}
    misfits = {"t": {"of": "T", "file": tmp_path / "d.csv"}}
    problem = slit(of="p", points=POINTS, values=SPEEDS)
    table = problem.replace(
        boundaries=sides, heat=rf.Heat(conductivity=1, capacity=1), misfits=misfits
    ).misfits["t"]
    assert (*table["values"], *table["sigma"]) == approx((373.15, 5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"of": "sped"}, "of: unknown name 'sped'; did you mean 'speed'"),
        ({"of": "normal_x"}, "exists only on a side"),
        ({"values": [1, 2]}, "values: expected a number for each of the 3 points, not 2"),
        ({"values": [1, 2, "3 bar"]}, "values: expected a velocity"),
        ({"values": [1, 2, np.nan]}, "values: expected finite"),
        ({"sigma": 0}, "sigma: expected numbers above zero"),
        ({"points": [[0, 0], [0, 1.1], [1, 1]]}, r"the point \(0, 1.1\) lies outside"),
        ({"file": "d.csv"}, "either `file`, or"),
        ({"value": 1}, "did you mean 'values'"),
        ("x,y,u,v\n0,0,1,2\n", "d.csv: any of 'u', 'v' may hold the values"),
        ("x,y,u\n0,0,1\n1,1,NA\n", "d.csv: line 3: 'NA' under 'u' is no number"),
        ("x,y,u\n0,5,0,5,1\n", "line 2 has 5 values under 3 names"),
        ("x,y,u [bar]\n0,0,1\n", "'bar' is not a known unit that converts to m/s"),
        ("x,y,z,u\n0,0,0,1\n0,0,1,1\n", "differ in z, but the mesh is 2D"),
        ("a,b,u\n0,0,1\n", "needs a row that names its columns"),
    ],
)
def test_bad_input_is_refused_by_name(tmp_path, change, message):
    if isinstance(change, str):
        (tmp_path / "d.csv").write_text(change)
        table = {"of": "speed", "file": tmp_path / "d.csv"}
    else:
        table = {"of": "speed", "points": POINTS, "values": SPEEDS} | change
    with pytest.raises(rf.InputError, match=f"output.misfits.a.b: .*{message}"):
        slit(**table)


def test_a_run_finds_the_file_beside_its_case_and_shows_the_misfit(tmp_path, capsys):
    (tmp_path / "taps.csv").write_text("x,y,p\n0.25,0,17\n0.5,1,12\n")
    (tmp_path / "case.toml").write_text(
        """
        mesh = { kind = "quad", cells = [2, 2] }
        fluid = { law = "newtonian", parameters = { mu = 3, level = 1 } }
        boundary = { left.pressure = 24, right.pressure = 0, default.velocity = 0 }
        output = { vtu = false, misfits.taps = { of = "p + level", file = "taps.csv" } }
        """
    )
    assert main(["run", str(tmp_path / "case.toml")]) == 0
    summary = json.loads((tmp_path / "case-results" / "summary.json").read_text())
    assert summary["misfits"]["taps"]["residuals"] == approx([2, 1]) and not summary["warnings"]
    assert "taps 2 2.5 1.58114" in " ".join(capsys.readouterr().out.split())
