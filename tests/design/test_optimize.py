"""`rheoforge optimize`, as a user calls it, against the closed form of a power law in a pipe."""

import json
import re
import shlex
import signal
import tomllib
from pathlib import Path

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.case import read_case
from rheoforge.cli import main
from rheoforge.design.trials import Trials

PIPE = """
mesh = { cells = [1, 4], bounds = [[0, 0.04], [0, 0.002]], axisymmetric = true }
fluid = { law = "power-law", parameters = { K = 1e4, n = 0.5 } }
boundary = { left.pressure = 1e6, right.pressure = 0, top.velocity = 0 }
output.vtu = false
"""
K, N, DROP, RADIUS = (
    "fluid.parameters.K",
    "fluid.parameters.n",
    "boundary.left.pressure",
    "mesh.bounds[1][1]",
)
FLOW = "boundaries.right.flow_rate"
RESULTS = Path("case-results")


def flow(K=1e4, n=0.5, drop=1e6, radius=0.002, length=0.04):
    return np.pi * radius**3 * n / (3 * n + 1) * (drop * radius / (2 * length * K)) ** (1 / n)


@pytest.fixture
def optimize(tmp_path, monkeypatch, capsys):
    """Run the command with these words; give the status, the JSON or else the text, and stderr."""
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(PIPE)

    def run(words, as_json=True):
        status = main(["optimize", "case.toml", *shlex.split(words), *["--json"] * as_json])
        out, err = capsys.readouterr()
        return status, json.loads(out) if out and as_json else out, err

    return run


def test_a_match_has_the_closed_form_and_its_flags_give_it_again(optimize, capsys):
    status, text, err = optimize(f"--vary '{DROP}=1 Pa:1e4 bar' --match '{FLOW}=2 mm^3/s'", False)
    record = json.loads((RESULTS / "optimize.json").read_text())
    assert (status, record["outcome"]) == (0, "matched") and "warning" not in err
    assert record["values"][DROP] == pytest.approx(1e6 * (2e-9 / flow()) ** 0.5, rel=1e-5)
    assert record["counts"]["solves"] <= 6
    written = json.loads((RESULTS / "summary.json").read_text())
    assert main([*shlex.split(text.splitlines()[-1])[1:], "--json"]) == 0
    for summary in (written, json.loads(capsys.readouterr().out)):
        assert summary["boundaries"]["right"]["flow_rate"] == pytest.approx(2e-9, rel=1e-6)


def test_an_unreachable_target_gives_the_nearest_and_status_3(optimize):
    status, record, err = optimize(f"--vary {K}=2e4:1e5 --match {FLOW}={flow(K=1e3)}")
    assert (status, record["outcome"], record["values"]) == (3, "unmatched", {K: 2e4})
    assert record["outputs"][FLOW] == pytest.approx(flow(K=2e4), rel=1e-5)
    assert "on the lower bound" in err and "cannot be matched" in err


def test_more_keys_than_outputs_give_one_answer_of_many(optimize):
    _, record, err = optimize(f"--vary {K}=1:1e6 --vary {DROP}=0:1e7 --match {FLOW}=1e-7")
    assert flow(K=record["values"][K], drop=record["values"][DROP]) == pytest.approx(1e-7, rel=1e-5)
    assert "one of many" in err


def test_the_least_power_at_a_given_flow_takes_the_widest_pipe(optimize):
    words = f"--vary '{RADIUS}=1 mm:3 mm' --vary {DROP}=1e3:1e7 --match {FLOW}=1e-8"
    status, record, _ = optimize(f"{words} --minimize dissipation")
    assert (status, record["on_bounds"]) == (0, [RADIUS])
    drop = 1e6 * (1e-8 / flow(radius=0.003)) ** 0.5
    assert record["values"] == pytest.approx({RADIUS: 0.003, DROP: drop}, rel=1e-5)
    assert record["fresh_outputs"]["dissipation"] == pytest.approx(1e-8 * drop, rel=1e-5)


GREATEST = f"--set 'fluid.parameters.a=0.3' --set '{DROP}=1e6*a*exp(-a/2)'"
GREATEST += f" --vary fluid.parameters.a=0.1:9 --maximize {FLOW}"


def test_a_greatest_output_inside_the_bounds(optimize):
    status, record, _ = optimize(GREATEST)
    assert (status, record["outcome"]) == (0, "optimal")
    assert record["values"]["fluid.parameters.a"] == pytest.approx(2, rel=1e-4)


@pytest.mark.slow
def test_an_output_that_falls_by_many_decades_is_followed_to_the_bound(optimize):
    _, record, _ = optimize(f"--vary {N}=0.1:0.5 --minimize {FLOW} --set '{DROP}=4e3'")
    assert record["values"] == {N: 0.1} and flow(n=0.1, drop=4e3) < 1e-15 * flow(drop=4e3)


@pytest.mark.slow
def test_only_the_final_solve_finds_what_else_the_case_asks_for(optimize, monkeypatch):
    solve, extras, found = rf.Problem.solve, {"residence_time", "derivatives", "intervals"}, []

    def noting(problem, **options):
        solution = solve(problem, **options)
        found.append(extras & solution.summary().keys())
        return solution

    monkeypatch.setattr(rf.Problem, "solve", noting)
    asked = 'uncertainty.deviations = { K = "1 %" }'
    text = PIPE.replace("n = 0.5 }", f"n = 0.5 }}, {asked}")
    text += f'output.derivatives = {{ of = "{FLOW}", by = "{DROP}" }}\n'
    Path("case.toml").write_text(text + 'output.paths = { side = "left", count = 3 }')
    _, record, err = optimize(f"--vary {DROP}=1:1e7 --match {FLOW}={flow(drop=2e6)}")
    assert found == [set()] * len(record["history"]) + [extras]
    assert len(re.findall(rf"(?m)^\d+: {DROP} = \S+: {FLOW} = ", err)) == len(found) - 1
    slope = json.loads((RESULTS / "summary.json").read_text())["derivatives"][FLOW][DROP]
    assert slope == pytest.approx(2 * flow(drop=2e6) / 2e6, rel=1e-5)


@pytest.mark.slow
def test_a_minimiser_is_refined_only_at_the_end(optimize):
    words = f"--set {N}=0.3 --set solver.degree=1 --set solver.accuracy=1e-6"
    _, record, _ = optimize(f"{words} --vary {K}=9e3:1e4 --maximize {FLOW}")
    errors = [abs(record[k][FLOW] / flow(9e3, 0.3) - 1) for k in ("outputs", "fresh_outputs")]
    assert errors[0] > 1e-4 and errors[1] < 1e-5


CHANNEL = """
mesh.cells = [1, 4]
fluid = { law = "newtonian", parameters.mu = 1, force = [1, 0] }
boundary = { left.pressure = 0, right.pressure = 0, top.slip = 9, bottom.slip = 2 }
output = { vtu = false, profiles.lip = { side = "right", along = "y", bins = 4 } }
"""


def test_the_least_spread_is_at_its_kink(optimize):
    """With a fixed wall below, the flow is most even for one speed of the wall above."""
    from scipy.optimize import minimize_scalar

    def spread(speed):
        edges = np.linspace(0, 1, 5)
        flows = np.diff((speed + 0.5) * edges**2 / 2 - edges**3 / 6)
        return np.ptp(flows) / flows.mean()

    walls = "top.velocity = [0.3, 0], bottom.velocity = 0"
    Path("case.toml").write_text(CHANNEL.replace("top.slip = 9, bottom.slip = 2", walls))
    key = "boundary.top.velocity[0]"
    _, record, _ = optimize(f"--vary {key}=-0.1:1 --minimize profiles.lip.spread")
    best = minimize_scalar(spread, bounds=(-0.1, 1), options={"xatol": 1e-9})
    assert record["values"][key] == pytest.approx(best.x, abs=1e-6)
    assert record["outputs"]["profiles.lip.spread"] == pytest.approx(best.fun, rel=1e-6)


SLIP, MISFIT = "boundary.bottom.slip", "--minimize misfits.top.value"


def slab(count, points, noise=0.0, width=3):
    """Write a slab with a flat friction, and the speeds for a wavy one; return both of those."""

    def write(slips, output):
        Path("case.toml").write_text(
            f"mesh = {{ cells = [{count}, 1], bounds = [[0, {width * count}], [0, 1]] }}\n"
            'fluid = { law = "newtonian", parameters.mu = 1, force = [1, 0] }\n'
            "solver.degree = 1\n"
            f'boundary = {{ bottom.slip = {slips}, top.traction = 0, left.periodic = "right" }}\n'
            f"output = {{ vtu = false, probes = {places}{output} }}"
        )

    places = [[width * count * (number + 0.4) / points, 1] for number in range(points)]
    truth = (2 + np.sin(2 * np.pi * np.arange(count) / count)).tolist()
    write(truth, "")
    speeds = read_case(Path("case.toml")).problem.solve().velocity(places)[:, 0]
    speeds = (speeds + noise * np.random.default_rng(0).normal(size=points)).tolist()
    table = f'{{ of = "velocity_x", points = {places}, values = {speeds} }}'
    write([1.5] * count, f", misfits.top = {table}")
    return truth, speeds


def test_a_field_is_recovered_with_few_jacobians_and_its_file_gives_it_again(optimize, capsys):
    truth, _ = slab(10, 20)
    _, record, err = optimize(f"--vary {SLIP}=0.1:10 {MISFIT}")
    assert record["values"][SLIP] == pytest.approx(truth, rel=1e-4) and "warning" not in err
    assert record["counts"]["derivatives"] <= 2
    assert main(["run", "case.toml", "--json", "--set", *record["set"]]) == 0
    assert json.loads(capsys.readouterr().out)["misfits"]["top"]["rms"] < 1e-5


@pytest.mark.slow
def test_estimated_jacobians_end_at_the_true_optimum_of_noisy_data(optimize):
    slab(8, 24, noise=1e-3)
    keys = [f"{SLIP}[{number}]" for number in range(8)]
    _, record, _ = optimize(" ".join([*(f"--vary {key}=0.1:10" for key in keys), MISFIT]))
    best = read_case(Path("case.toml")).problem.with_inputs(record["values"]).solve()
    path, values = "misfits.top.residuals", np.array([*record["values"].values()])
    step = np.linalg.lstsq(best.derivative(path, SLIP), best.value(path), rcond=None)[0]
    assert abs(step / values).max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "message"),
    [((8, 5), "one of many"), ((8, 16, 1e-2, 0.3), f"hardly determine {SLIP}[")],
)
def test_a_field_that_the_data_leave_open_is_named(optimize, shape, message):
    slab(*shape)
    assert message in optimize(f"--vary {SLIP}=0.1:10 {MISFIT} --tolerance 1e-3")[2]


@pytest.mark.slow
@pytest.mark.parametrize("points", [30, 420])
def test_a_long_field_meets_its_data(optimize, points):
    truth, _ = slab(210, points)
    status, record, _ = optimize(f"--vary {SLIP}=0.1:10 --minimize misfits.top.rms")
    assert status == 0 and record["outputs"]["misfits.top.rms"] < 1e-4
    assert points == 30 or record["values"][SLIP] == pytest.approx(truth, rel=2e-3)


@pytest.mark.slow
def test_many_fitted_values_have_linearised_intervals(optimize):
    _, speeds = slab(17, 34)
    paths = [f"probes[{number}].velocity[0]" for number in range(34)]
    rows = (f"{path},sd" for path in paths), (f"{speed},1e-4" for speed in speeds)
    Path("data.csv").write_text("\n".join(map(",".join, rows)))
    _, record, err = optimize(f"--vary {SLIP}=0.1:10 --data data.csv")
    best = read_case(Path("case.toml")).problem.with_inputs(record["values"]).solve()
    slopes = best.derivative("misfits.top.residuals", SLIP) / 1e-4
    errors = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    assert np.ptp(record["intervals"][SLIP], axis=1) == pytest.approx(2 * 1.96 * errors, rel=0.01)
    assert "linearised" in err


@pytest.mark.slow
def test_a_shape_that_outgrows_its_mesh_is_meshed_again(optimize, monkeypatch):
    """A unit shear in a disk dissipates pi R^2."""
    pytest.importorskip("gmsh")
    Path("disk.geo").write_text(
        'SetFactory("OpenCASCADE"); DefineConstant[ R = 1 ];\n'
        "Disk(1) = {0, 0, 0, R}; Mesh.MeshSizeMax = 1; Mesh.ElementOrder = 4;"
    )
    Path("case.toml").write_text(
        'mesh.file = "disk.geo"\nfluid = { law = "newtonian", parameters.mu = 1 }\n'
        'boundary.default.velocity = ["y", 0]\noutput.vtu = false'
    )
    key, move = "mesh.parameters.R", rf.Problem.with_inputs

    def move_a_little(problem, values):
        if values[key] > 1.5 * problem.input(key):
            raise rf.InputError("a cell folds over")
        return move(problem, values)

    monkeypatch.setattr(rf.Problem, "with_inputs", move_a_little)
    status, record, _ = optimize(f"--vary {key}=0.5:5 --match dissipation={4 * np.pi}")
    assert (status, record["values"][key]) == (0, pytest.approx(2, rel=1e-5))
    assert record["counts"]["meshes"] > 1
    assert record["fresh_outputs"]["dissipation"] == pytest.approx(4 * np.pi, rel=1e-5)


def test_a_derivative_that_is_refused_blocks_the_search(optimize):
    words = f"--set fluid.parameters.a=0 --set '{DROP}=1e6*(1 + sqrt(a))'"
    status, record, _ = optimize(f"{words} --vary fluid.parameters.a=0:2 --minimize {FLOW}")
    assert (status, record["outcome"]) == (3, "blocked") and "jumps" in record["message"]


def failing(monkeypatch, is_bad, error):
    """Make each solve fail for which `is_bad` holds, given the problem."""
    solve = rf.Problem.solve

    def solve_or_fail(problem, **options):
        if is_bad(problem):
            raise error
        return solve(problem, **options)

    monkeypatch.setattr(rf.Problem, "solve", solve_or_fail)


@pytest.mark.parametrize("words", [GREATEST, f"--vary {K}=1:1e9 --match {FLOW}={flow(K=5e4)}"])
def test_a_failed_solve_makes_the_search_step_back(optimize, monkeypatch, words):
    count = iter(range(99))
    failing(monkeypatch, lambda _: next(count) in (1, 3), rf.NotConverged("too hard", None))
    status, record, err = optimize(words)
    assert (status, record["counts"]["failures"]) == (0, 2) and "stepping back" in err
    assert [*record["values"].values()] == pytest.approx([2 if "max" in words else 5e4], rel=1e-4)


def test_a_search_that_failures_block_says_so(optimize, monkeypatch):
    failing(monkeypatch, lambda own: own.input(K) > 1.01e4, rf.NotConverged("too hard", None))
    status, record, _ = optimize(f"--vary {K}=1:1e9 --match {FLOW}={flow(K=5e4)}")
    assert (status, record["outcome"]) == (3, "blocked") and "too hard" in record["message"]
    assert record["values"][K] == pytest.approx(1.01e4, rel=2e-3)


@pytest.mark.parametrize("outcome", ["interrupted", "limit"])
def test_the_best_point_is_kept_when_stopped(optimize, monkeypatch, request, outcome):
    kept, count = [], iter(range(99))

    def is_third(_):
        kept.extend(json.loads(file.read_text()) for file in RESULTS.glob("optimize.json"))
        if next(count) == 2 and outcome == "interrupted":
            signal.raise_signal(signal.SIGTERM)

    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)  # as the command sets it
    request.addfinalizer(lambda: signal.signal(signal.SIGTERM, earlier))
    failing(monkeypatch, is_third, None)
    limit = "--max-solves 2" * (outcome == "limit")
    status, record, _ = optimize(f"--vary {K}=1:1e9 --match {FLOW}={flow(K=1e7)} {limit}")
    assert (status, record["outcome"]) == (130 if outcome == "interrupted" else 3, outcome)
    assert (kept[-1]["outcome"], kept[-1]["values"]) == ("running", record["values"])
    assert record["values"][K] > 2e4
    found = json.loads((RESULTS / "summary.json").read_text())["boundaries"]["right"]["flow_rate"]
    assert found == pytest.approx(flow(K=record["values"][K]), rel=1e-5)


TABLE = f"{DROP},{FLOW}"


@pytest.mark.parametrize(
    ("words", "table", "message"),
    [
        (f"--vary {K}=1:2", "", "say what to aim for"),
        (f"--vary {K}=1 --minimize {FLOW}", "", "expected KEY=LOW:HIGH"),
        (f"--vary {K}=2:1 --minimize {FLOW}", "", "lower bound first"),
        (f"--vary {K}=1:inf --minimize {FLOW}", "", "finite"),
        (f"--vary {N}=-1:1 --minimize {FLOW}", "", "the law allows only"),
        (f"--vary {K}x=1:2 --minimize {FLOW}", "", "did you mean 'K'"),
        (f"--vary '{DROP}=1:5 bar' --minimize {FLOW}", "", "both bounds their unit"),
        (f"--vary '{DROP}=1 m:5 m' --minimize {FLOW}", "", "does not convert to Pa"),
        (f"--vary {K}=1:2 --vary Fluid.parameters.K=1:3 --minimize {FLOW}", "", "varied already"),
        (f"--vary {K}=1:2 --match '{FLOW}=1 bar'", "", "does not convert to m^3/s"),
        (f"--vary {K}=1:2 --match boundaries.rihgt.flow_rate=1", "", "did you mean 'right'"),
        (f"--vary {K}=1:2 --minimize boundaries.top.force", "", "is a list"),
        (f"--vary {K}=1:2 --minimize iterations", "", "has no derivative"),
        (f"--vary {K}=1:2 --minimize dissipation --match {FLOW}=1", "", "vary more keys"),
        (f"--vary {K}=1:2 --minimize {FLOW} --set time.end=1", "", "a run in time"),
        ("", "pressure,flow\n1,2\n3,4", "no row of headings"),
        ("", f"{TABLE}\n1,2", "too few"),
        ("", f"{TABLE}\n1,2\n3,0", "line 3: boundaries.right.flow_rate is zero"),
        ("", f"{TABLE}s\n1,2\n3,4", "did you mean 'flow_rate'"),
        ("", f"{K},{FLOW}\n1,2\n3,4", "this key is varied"),
        ("", f"{N}n,{FLOW}\n1,2\n3,4", "has no input nn"),
        ("", f"{TABLE} [bar]\n1,2\n3,4", "converts to m^3/s"),
        ("", f"{TABLE}\n1,5,2,5\n3,5,4,5", "commas may be both"),
        ("", f"{TABLE},sd,dissipation\n1,2,1,1\n3,4,1,1", "dissipation has no column of dev"),
        ("", f"{TABLE}\n1,2\n3,4\n{DROP},dissipation\n5,6", "line 4 begins another table"),
    ],
)
def test_bad_input_is_refused_before_any_solve(optimize, monkeypatch, words, table, message):
    monkeypatch.setattr(Trials, "solve", None)
    Path("data.csv").write_text(table)
    status, _, err = optimize(words or f"--vary {K}=1:2 --data data.csv")
    assert status == 2 and message in err and not RESULTS.exists()


def test_a_fit_has_the_intervals_of_a_straight_line(optimize):
    """With n held, ln Q = c - 2 ln K, so the interval of K is that of a mean."""
    from scipy.stats import t

    drops, noise = np.array([1, 2, 2, 5]), np.array([0.02, -0.03, 0.01, 0.04])
    flows = 1e9 * flow(K=3e3, drop=1e5 * drops) * np.exp(noise)
    rows = "".join(f"a;{p};{q:.9g}\n" for p, q in zip(drops, flows, strict=True)).replace(".", ",")
    text = f"A pipe\nrun;{DROP};{FLOW}\n;[bar];mm³/s\n{rows}b;7;\n"
    Path("data.csv").write_text(text, encoding="cp1252")
    status, record, err = optimize(f"--vary {K}=1:1e6 --data data.csv")
    best, error = 3e3 * np.exp(-noise.mean() / 2), noise.std(ddof=1) / 2 / 2
    assert (status, record["values"][K]) == (0, pytest.approx(best, rel=1e-5))
    ends = np.log(np.array(record["intervals"][K]) / best)
    assert ends == pytest.approx(t.ppf([0.025, 0.975], 3) * error, rel=0.01)
    assert record["uncertainties"][K] == pytest.approx(best * error, rel=1e-4)
    assert "4 measurements at 3 operating" in record["message"]
    assert "on line 8" in err and "'run'" in err
    fluid = tomllib.loads(record["fluid_block"])["fluid"]
    assert fluid["parameters"] == pytest.approx({"K": best}, rel=1e-5)
    assert float(fluid["uncertainty"]["deviations"]["K"][:-1]) == pytest.approx(
        100 * error, rel=0.01
    )
    fluid = record["fluid_block"] + 'law = "power-law"\nparameters.n = 0.5'
    Path("case.toml").write_text(re.sub("fluid = .*", "", PIPE) + fluid)
    low, high = read_case(Path("case.toml")).problem.solve().summary()["intervals"][FLOW]
    assert np.log(high / low) == pytest.approx(2 * np.ptp(ends), rel=0.02)


@pytest.mark.slow
def test_operating_points_share_a_warning(optimize):
    Path("data.csv").write_text(f"{TABLE}\n2e6,1e-7\n3e6,3e-7\n4e6,5e-7")
    words = f"--vary {K}=1:1e6 --data data.csv --set 'fluid.fitted_range=[1e-9, 15]'"
    (warning,) = [own for own in optimize(words)[1]["warnings"] if "was fitted" in own]
    assert warning.startswith(f"at {DROP}=2000000: ")


@pytest.mark.slow
def test_what_a_coarse_mesh_or_a_wide_scatter_puts_in_doubt_is_said(optimize):
    coarse = f"--set {N}=0.2 --set solver.degree=1 --set 'mesh.cells=[1, 2]'"
    _, _, err = optimize(f"{coarse} --vary {K}=1e4:1.0001e4 --minimize {FLOW}")
    assert "within the mesh's error" in err
    rows = "".join(f"1e6,{flow(n=0.2) * (1 + own)},0.001\n" for own in (-1e-4, 0, 1e-4))
    Path("data.csv").write_text(f"{TABLE},sd [%]\n{rows}")
    _, record, err = optimize(f"{coarse} --vary {K}=1e3:1e5 --data data.csv")
    assert record["scatter"] == pytest.approx(10, rel=1e-3)
    assert "come from that scatter" in err and "the intervals leave it out" in err


def test_measurements_of_the_wrong_sign_are_refused_by_line(optimize):
    Path("data.csv").write_text(f"{TABLE}\n1e5,1e-9\n2e5,-4e-9")
    status, _, err = optimize(f"--vary {K}=1:1e6 --data data.csv")
    assert status == 2 and "line 3" in err and "mend the sign" in err


def test_stated_deviations_set_the_intervals(optimize):
    rows = "".join(f"{p},{flow(drop=p)},1\n" for p in (1e5, 3e5))
    Path("data.csv").write_text(f"{TABLE},sd [%]\n{rows}")
    _, text, _ = optimize(f"--vary {K}=1:1e6 --data data.csv", as_json=False)
    ends = np.array(re.search(rf"{K} .* (\S+) to (\S+)", text).groups(), dtype=float)
    assert ends == pytest.approx(
        1e4 * (1 + np.array([1.96, -1.96]) * 0.01 / 2**0.5) ** -0.5, rel=1e-4
    )


@pytest.mark.slow
def test_two_parameters_of_a_pipe_have_the_intervals_that_fit_gives(optimize):
    """A Newtonian pipe with slip has no flow curve, but a power law's is its wall's."""
    drops, noise = np.geomspace(1e5, 1e7, 5), np.array([0.02, -0.03, 0.01, 0.03, -0.02])
    rates = flow(drop=drops)
    rows = "".join(f"{q},{p}\n" for q, p in zip(rates, drops * np.exp(noise), strict=True))
    Path("data.csv").write_text(f"boundary.left.flow_rate,boundaries.left.pressure\n{rows}")
    _, record, _ = optimize(f"--vary {K}=1:1e6 --vary {N}=0.2:1 --data data.csv --set {N}=0.8")
    curve = rf.fit({"rate": rates, "stress": drops * np.exp(noise)}, "power-law")
    assert record["intervals"][N] == pytest.approx(curve.intervals["n"], rel=2e-4)


@pytest.mark.slow
def test_a_product_is_not_determined(optimize):
    Path("data.csv").write_text(f"{TABLE}\n1e5,1e-9\n2e5,4.1e-9\n3e5,8.8e-9")
    words = f"--set '{K}=a*b' --set fluid.parameters.a=50 --set fluid.parameters.b=70"
    words += " --vary fluid.parameters.a=1:1e3 --vary fluid.parameters.b=1:1e3 --data data.csv"
    _, record, err = optimize(words)
    assert "do not determine 'fluid.parameters.a', 'fluid.parameters.b'" in err
    assert record["intervals"]["fluid.parameters.a"] == [1, 1e3]
    assert record["uncertainties"]["fluid.parameters.a"] is None


def test_the_manuals_example_for_another_optimiser():
    page = (Path(__file__).parents[2] / "docs/guide/optimize.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"(?s)```python\n(.*?)```", page)[1], names)
    assert names["viscosity"] == pytest.approx(4, rel=1e-6)
