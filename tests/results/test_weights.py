"""The weights of every number of a summary, against differences of the summary's own code."""

from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge import discretisation
from rheoforge.results.anchors import Anchors
from rheoforge.results.paths_of_summary import require_differentiable, value_at
from rheoforge.results.summary import numbers_of
from rheoforge.results.weights import OutputWeights
from rheoforge.runtime.adjoint.arrays import IN_CELLS, OF_FIELDS, ON_FACES, paired, shifted
from rheoforge.runtime.hho.basis import Polynomials
from tests.model.round_meshes import ring

STEP = 1e-6
ENDS = {"left": rf.Pressure(6), "right": rf.Pressure(0), "default": rf.Velocity(0)}
THINNING = rf.laws["power-law"](K="2*K0*(1 + x/3)", n=0.7, K0=0.6)


def with_plane(mesh, x):
    is_on = (abs(mesh.face_centres[:, 0] - x) < 1e-9) & (mesh.face_cells[:, 1] >= 0)
    return replace(mesh, interfaces={"mid [a.b]": np.flatnonzero(is_on)})


def measured(of, points):
    return {"of": of, "points": points, "values": np.arange(len(points)), "sigma": 0.5}


def plane():
    points = [[0.5, 0.5], [0.3, 1], [0.8, 0.35]]
    return rf.Problem(
        with_plane(rf.box("triangle", [2, 2]), 0.5),
        THINNING,
        ENDS | {"top": rf.Slip(2)},
        regions={"low": rf.Region(THINNING.replace(n=0.9), where="y < 0.5")},
        probes=points[::2],
        integrals={
            "heat": "viscosity * gdot^2",
            "mixed": {"of": "K * vorticity * p + speed * stress_xy", "over": "low"},
            "across": {"of": "tau * normal_velocity + edot", "over": "mid [a.b]"},
        },
        profiles={"lip": {"side": "right", "bins": 3}, "mid": {"side": "mid [a.b]", "bins": 4}},
        misfits={"stakes": measured("speed + viscosity", points)},
    )


def about_an_axis():
    mesh = rf.box("quad", [2, 2], axisymmetric=True)
    sides = {"left": rf.Pressure(6, temperature=1), "right": rf.Pressure(0), "top": rf.Velocity(0)}
    heat, integrals = rf.Heat(conductivity=1, capacity=1), {"hoop": "stress_zz * T"}
    return rf.Problem(mesh, THINNING, sides, heat=heat, probes=[[0.3, 0]], integrals=integrals)


def in_space():
    return rf.Problem(
        rf.box("hex", [2, 1, 1]),
        THINNING,
        ENDS,
        degree=1,
        probes=[[0.5, 0.3, 0.2]],
        integrals={"curl": "vorticity_x * vorticity_y + vorticity", "heat": "viscosity * gdot^2"},
        profiles={"lip": {"side": "right", "along": "z", "bins": 3}},
    )


def curved():
    return rf.Problem(
        ring(count=3, turn=np.pi / 2),
        THINNING,
        {
            "start": rf.Pressure(0, temperature=2),
            "inner": rf.Velocity(["-y", "x"], temperature=1),
            "default": rf.Velocity(0),
        },
        heat=rf.Heat(conductivity=1, capacity=1),
        integrals={"push": {"of": "p * normal_y + speed", "over": "inner"}},
        profiles={"arc": {"side": "start", "bins": 3}},
    )


def with_solids_and_a_state():
    law = rf.Law(viscosity="K*m", state={"m": {"rate": 1, "initial": 1}})
    steel = {"where": "y > 1", "conductivity": 5, "solid": True}
    sides = {
        "left": rf.Velocity(["y*(1 - y)", 0], temperature=30, state={"m": 1}),
        "right": rf.Pressure(0),
        "bottom": rf.Velocity(0),
        "top": rf.Thermal(temperature=42),
    }
    points = [[0.7, 0.3], [0.7, 1.25], [0.2, 1]]
    return rf.Problem(
        with_plane(rf.box("quad", [2, 3], [[0, 2], [0, 1.5]]), 1),
        law(K="K0*exp(-a*(T - 30))", a=0.1, K0=5),
        sides,
        heat=rf.Heat(conductivity=2, capacity=1, regions={"steel": steel}),
        probes=points,
        integrals={
            "held": {"of": "T^2", "over": "steel"},
            "aged": {"of": "K * m * T * normal_velocity", "over": "right"},
            "heat": "viscosity * gdot^2 * temperature",
        },
        misfits={"T": measured("T", points), "m": measured("m * K", points[::2])},
    )


def elastic():
    fluid = rf.laws["oldroyd-b"](eta_s="K0", eta_p=2, lam="K0/4", K0=1)
    sides = {"default": rf.Velocity(["2*y + x/5", "-y/5"])}
    integrals = {"n1": "normal_stress_difference + tau", "heat": "viscosity * gdot^2"}
    return rf.Problem(
        rf.box("quad", [2, 2]), fluid, sides, probes=[[0.3, 0.7]], integrals=integrals
    )


@cache
def solved(case):
    problem, summarise = case(), discretisation.summarised_results
    with patch.object(discretisation, "summarised_results", wraps=summarise) as spy:
        summary = problem.solve().summary()
    return problem, *spy.call_args.args[:2], summary


def paths_in(entry, path=""):
    """Yield the path of each number, and of each list of numbers."""
    if isinstance(entry, dict):
        for key, own in entry.items():
            yield from paths_in(own, f"{path}.{key}".lstrip("."))
    elif isinstance(entry, list) and entry and isinstance(entry[0], dict):
        for index, own in enumerate(entry):
            yield from paths_in(own, f"{path}[{index}]")
    elif entry is not None and not isinstance(entry, str) and path not in ("warnings", "probes"):
        yield path


def differentiable(model, summary):
    for path in paths_in(summary):
        try:
            require_differentiable(model, path)
            yield path
        except rf.InputError as error:
            assert "has no derivative" in str(error)


def random_changes(flow, seed):
    arrays = {name: getattr(flow.fields, name) for name in OF_FIELDS}
    arrays["dissipation"] = np.ones(flow.basis.mesh.n_cells)
    scalars = {**flow.states, **({"T": flow.temperature} if flow.temperature else {})}
    fields = {name: own.field for name, own in scalars.items()}
    if flow.elasticity:
        arrays["elastic_stress"] = flow.elasticity.stress
        fields |= flow.elasticity.strains
    for name, own in fields.items():
        arrays |= {f"cells:{name}": own.cells, f"faces:{name}": own.faces}
    for name, own in scalars.items():
        arrays |= {f"{key}:{name}": getattr(own.balance, key) for key in ON_FACES}
        arrays |= {f"{key}:{name}": np.ones(len(own.field.cells)) for key in IN_CELLS}
        arrays[f"bounds:{name}"] = np.ones(2)
    random = np.random.default_rng(seed)
    return {name: random.normal(size=own.shape) for name, own in arrays.items()}


def differenced(numbers):
    """Take fourth-order differences, since the flow's direction turns fast where it is slow."""
    near, far = ([numbers(k * STEP), numbers(-k * STEP)] for k in (1, 2))
    return {
        path: np.ravel(8 * (near[0][path] - near[1][path]) - far[0][path] + far[1][path])
        / (12 * STEP)
        for path in near[0]
    }


def assert_close(found, expected, summary):
    for path, own in expected.items():
        rounding = 3e-9 * (1 + np.max(np.abs(value_at(summary, path))))
        assert found[path] == approx(own, rel=2e-8, abs=rounding), path


slow = pytest.mark.slow
CASES = [plane, with_solids_and_a_state, elastic]
CASES += [pytest.param(case, marks=slow) for case in (about_an_axis, in_space, curved)]


@pytest.mark.parametrize("case", CASES)
def test_weights_give_the_change_of_every_number(case):
    problem, model, flow, summary = solved(case)
    paths = list(differentiable(model, summary))
    for path, value in numbers_of(model, flow, paths).items():
        assert value == approx(value_at(summary, path), rel=1e-12, abs=1e-12), path

    # Noise on the flow leaves no two places with the same extreme, and clips some of a scalar.
    noise = random_changes(flow, 1)
    noise["face_velocity"][Anchors(model, flow).walls] = 0
    noise |= {name: 0 * own for name, own in noise.items() if name.startswith("flow")}
    flow, changes = shifted(flow, noise, 2e-2, {}), random_changes(flow, 2)
    weights = OutputWeights(model, flow)
    found = {path: list(weights.of(path)) for path in paths}
    assert all(map(weights.has, paths))

    def along_arrays(step):
        return numbers_of(model, shifted(flow, changes, step, {}), paths, weights.anchors)

    by_arrays = {path: [paired(own.arrays, changes) for own in found[path]] for path in paths}
    assert_close(by_arrays, differenced(along_arrays), summary)

    # K0 reaches the law only through another parameter's formula.
    pattern = np.random.default_rng(3).normal(size=model.whole_mesh.n_cells)
    fluid_cells = model.fluid_part.cells if model.fluid_part else slice(None)

    def along_parameter(step):
        mesh = replace(model.mesh, cell_fields={"d": pattern[fluid_cells]})
        given = model.given_fluid
        fluid = given.replace(K0=f"{given.parameters['K0']} + {step}*d", d=rf.Field("d"))
        changed = replace(model, mesh=mesh, given=(fluid, model.given_regions))
        moved = replace(flow, basis=Polynomials(flow.basis.kernels, mesh))
        return numbers_of(changed, moved, paths, weights.anchors)

    def direct(weight):
        cells = weight.by_parameter("K0", zones=[0])
        return 0.0 if cells is None else cells @ pattern

    by_parameter = {path: [direct(own) for own in found[path]] for path in paths}
    assert_close(by_parameter, differenced(along_parameter), summary)
    assert found["rms_speed"][0].by_parameter("K0") is None
