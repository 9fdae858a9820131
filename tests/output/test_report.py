import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import rheoforge as rf
from rheoforge.output import charts, report
from rheoforge.output.answer import answer
from rheoforge.output.units import Units
from rheoforge.results.tracing import trace
from rheoforge.solution import results_of
from tests.model.round_meshes import ring

WATER = rf.laws["newtonian"](mu=1)
TYPED = {"length": "mm", "pressure": "kPa"}


def answers(solution, **units):
    rows = answer(results_of(solution), solution.summary(), Units(units, solution.mesh))
    return {words: rest for words, *rest in rows[1:]}


def test_the_answer_for_a_channel_is_its_pressure_drop_and_flow_rate(channel):
    found = answers(channel, pressure="kPa", flow_rate="cm^2/s")
    assert {words: value for words, (value, _) in found.items()} == {
        "pressure drop from left to right": "0.016 kPa",
        "flow rate through right": "6666.67 cm²/s",
        "dissipation": "10.6667 W/m",
    }
    assert answers(channel)["flow rate through right"] == ["0.666667", ""]


def test_the_answer_for_a_moving_wall_is_its_force_or_the_torque_about_its_own_axis():
    sides = {"top": rf.Velocity([2, 0]), "bottom": rf.Velocity(0), "left": rf.Periodic("right")}
    found = answers(rf.Problem(rf.box("quad", [3, 2]), WATER, sides).solve())
    assert list(found) == ["flow rate through right", "force on top", "dissipation"]
    assert found["force on top"][0].startswith("(-2, ")
    mesh = ring(count=12)
    mesh = mesh.moved(mesh.points + np.array([5, 0]))
    sides = {"inner": rf.Velocity(["y", "5 - x"]), "default": rf.Velocity(0)}
    torque, error = answers(rf.Problem(mesh, WATER, sides).solve())["torque that turns inner"]
    assert float(torque) == pytest.approx(4 * np.pi * 4 / 3, rel=0.02)  # Couette's, for radii 1, 2
    assert error.endswith("%")


def test_the_answer_for_a_body_is_its_drag_and_for_goals_is_their_values(frame, channel):
    sides = {"hole": rf.Velocity(0), "default": rf.Velocity([1, 0])}
    assert "force on hole" in answers(rf.Problem(frame, WATER, sides).solve())
    path = "boundaries.left.force[0]"
    goal = {"errors": {path: 0.002}, "rounds": [{"values": {path: -1500.0}}]}
    summary = channel.summary() | {"accuracy": goal}
    rows = answer(results_of(channel), summary, Units(TYPED, channel.mesh))
    assert rows[1] == [path, "-1500 N/m", "0.2 %"]


def test_the_page_has_units_and_the_charts_asked_for_and_escapes_names(
    channel, tmp_path, monkeypatch
):
    figures, results, name = [], results_of(channel), "<b>pressure"
    monkeypatch.setattr(report, "_encoded", lambda figure: figures.append(figure) or "png")
    lip = {"side": name, "along": "y", "positions": [0.25, 0.75], "flow_per_width": [2.0, 4.0]}
    summary = channel.summary() | {
        "profiles": {"pressure": lip | {"mean": 3.0, "spread": 2 / 3}},
        "integrals": {"pressure": 7.0},
    }
    results = replace(results, paths=trace(results, [[0, 0.5], [0, 0.25]]))
    lines = {name: np.linspace([0, 0.5], [2, 0.5], 5)}
    options = {"lines": lines, "units": TYPED, "overrides": []}
    file = tmp_path / "report.html"
    report.write_report(results, summary, Figure(), file, title=name, text="", **options)
    page = file.read_text(encoding="utf-8")
    assert "<b>" not in page and page.count("&lt;b&gt;pressure") == 4
    assert page.index("0.016 kPa") < page.index("<img")
    cells = "|".join(re.findall(r"<t[dh]>(.*?)</t[dh]>", page))
    assert (
        "mean (m²/s per mm)|max (m²/s per mm)|spread|pressure|0.002|0.003|0.004|0.666667" in cells
    )
    assert "|max stress (kPa)|" in cells and "|integral pressure (SI)|7|" in cells
    by_label = {axes.get_ylabel(): axes for figure in figures for axes in figure.axes}
    x, pressure = by_label["pressure (kPa)"].lines[0].get_data()
    np.testing.assert_allclose([x, pressure], np.linspace([0, 0.016], [2000, 0], 5).T, atol=1e-9)
    profile = by_label["flow per width (m²/s per mm)"].lines[0].get_data()
    np.testing.assert_allclose(profile, [[250, 750], [0.002, 0.004]])
    times, shares = by_label["share that has left (%)"].lines[0].get_data()
    np.testing.assert_allclose([times[1:], shares[1:]], [[2, 8 / 3], [50, 100]], rtol=1e-4)


def test_particles_that_never_leave_have_no_distribution(channel):
    paths = trace(results_of(channel), [[0, 0.5]], max_time=0.1)
    assert charts.residence_times(paths, Units({}, channel.mesh)) is None
