"""The flow's linear maps against differences, and their transposes by <w, A s> = <A^T w, s>.

Run as a script under mpiexec, this file makes the same checks on each rank.
"""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from benchmarks.validation.meshes import curved, ring
from rheoforge.discretisation import Discretisation
from rheoforge.runtime.adjoint.arrays import paired
from rheoforge.runtime.adjoint.fields import FlowArrays
from rheoforge.runtime.flow.fields import fields_of
from rheoforge.runtime.flow.tangent import ExactJacobian
from rheoforge.runtime.flow.terms import Expansion, Regularisation
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.parallel.launch import every_rank

TURN = "Matrix([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])"
FLUIDS = {
    "thinning": lambda: rf.laws["p-stokes"](mu="2 + x", r=1.3, delta=0.2),
    "pressure": lambda: rf.Law(viscosity="exp(0.05*p) * (1 + gdot^2)^-0.3")(),
    "skew": lambda: rf.Law(stress=f"2*gdot^-0.4 * (D + 0.3*({TURN}*D - D*{TURN})) + 0.001*D*D")(),
}
SPACES = {
    "plane": (lambda: rf.box("voronoi", [3, 3]), 2, "coupled"),
    "quads": (lambda: rf.box("quad", [4, 3]), 2, "coupled"),
    "thin": (lambda: rf.box("quad", [3, 3], bounds=[[0, 9], [0, 1]]), 2, "coupled"),
    "curved": (lambda: curved(ring(8, 2), "quad"), 2, "coupled"),
    "axis": (lambda: rf.box("triangle", [3, 2], axisymmetric=True), 2, "coupled"),
    "space": (lambda: rf.box("hex", [3, 2, 2]), 1, "coupled"),
    "face": (lambda: rf.box("hexagon", [3, 3]), 1, "face"),
}
WALL, OPEN = {"default": rf.Velocity(0)}, {"left": rf.FlowRate(1), "right": rf.Traction(0)}
SIDES = {
    "closed": WALL,
    "slip": OPEN | {"top": rf.Slip("0.5 * speed^-0.4")} | WALL,
    "pressed": OPEN | {"top": rf.Slip("(2 + sin(p/100)) * speed^-0.4")} | WALL,
    "inlets": {"left": rf.FlowRate(1), "right": rf.FlowRate(-1)} | WALL,
    "resisted": {"left": rf.FlowRate(1), "right": rf.Resistance(3), "top": rf.Resistance(9)} | WALL,
    "period": {"left": rf.Periodic("right"), "default": rf.Slip(0)},
    "free": {"default": rf.Traction(0)},
    "sliding": {"default": rf.Slip(0)},
}
CASES = [  # the fluid, the space, the sides, the density and the linear solver
    ("thinning", "thin", "resisted", None, "direct"),
    ("thinning", "quads", "period", None, "direct"),
    ("thinning", "curved", "sliding", None, "direct"),
    ("thinning", "axis", "pressed", 2, "direct"),
    ("thinning", "plane", "slip", 0.5, "iterative"),
    ("pressure", "face", "closed", None, "direct"),
    ("pressure", "plane", "inlets", None, "iterative"),
    ("skew", "space", "slip", "1 + x", "direct"),
    ("skew", "plane", "free", None, "direct"),
]


class Linearised:
    """A flow's equations at a random state. Random vectors agree where ranks share them."""

    def __init__(self, fluid, space, sides, density=None, linear="direct", **more):
        mesh, degree, stabilization = SPACES[space]
        fluid = FLUIDS[fluid]() if isinstance(fluid, str) else fluid
        more |= {"density": density, "linear": linear, "stabilization": stabilization}
        model = rf.Problem(mesh(), fluid, SIDES[sides], degree, **more)._model
        discretisation = Discretisation(model)
        equations = self.equations = discretisation.equations([])
        self.unknowns, self.nodes, self.viscous = (
            equations.unknowns,
            equations.nodes,
            equations.viscous,
        )
        self.rng, self.shared = (np.random.default_rng(n) for n in (self.nodes.partition.rank, 9))
        equations.regularise(Regularisation(1e-9, 1e-9))
        self.state = self.unknowns.admit(self.vector())
        if density:  # a nearly even inflow leaves the term against backflow partly on
            own = equations.inertia.cells.own_velocity(self.state)
            own *= 0.04 / np.sqrt(np.mean(own**2))
            own[:, 0, 0] -= 1
            faces, self.unknowns.interiors(self.state)[:] = equations.inertia.cells.unknowns_of(own)
            self.unknowns.faces(self.state)[:] = faces
        self.iterate = equations.evaluate(self.state)
        self.tangent = discretisation.tangent(equations, Clock())

    def jacobian(self):
        self.tangent.move_to(Expansion(self.state, self.iterate.strain))
        return ExactJacobian(self.tangent, self.iterate)

    def vector(self):
        vector = self.rng.normal(size=self.unknowns.size)
        self.nodes.halo.add(self.unknowns.free(vector))
        multipliers = self.unknowns.multipliers(vector)
        multipliers[:] = self.shared.normal(size=len(multipliers))
        return vector

    def like(self, array):
        return self.rng.normal(size=array.shape)

    def local(self, first, second):
        return self.nodes.partition.sum(np.vdot(first, second))


def assert_close(found, expected, tolerance):
    assert abs(found - expected).max() <= tolerance * abs(expected).max()


def check_changes(at, jacobian):
    equations, step, strain = at.equations, at.vector(), at.like(at.iterate.strain)
    change, h = at.viscous.strain(step) + strain, 1e-8 if equations.inertia else 1e-6
    ends = [
        equations.evaluate(at.state + s * step, at.iterate.strain + s * change) for s in (h, -h)
    ]
    arrays, rows, slots = FlowArrays(jacobian, at.iterate).change(step, strain)
    assert_close(rows, (ends[0].residual - ends[1].residual) / (2 * h), 1e-6)
    assert_close(slots, (ends[0].slots - ends[1].slots) / (2 * h), 1e-6)
    ahead, behind = (FlowArrays.values(equations, end) for end in ends)
    assert len(arrays) == 6
    for name, own in arrays.items():
        assert_close(own, (ahead[name] - behind[name]) / (2 * h), 1e-6)
    again = equations.evaluate(at.state, at.iterate.strain)
    assert_close(again.residual, at.iterate.residual, 1e-13)
    values = FlowArrays.values(equations, again)
    assert values.pop("dissipation").sum() == approx(at.iterate.dissipation, rel=1e-13)
    fields = fields_of(equations, at.iterate, at.unknowns.pressures(at.state), at.iterate.slots)
    for name, own in values.items():
        assert_close(own, getattr(fields, name), 1e-13)


def check_transposes(at, jacobian):
    dot, viscous, maps = at.unknowns.dot, at.viscous, FlowArrays(jacobian, at.iterate)
    step, rows, forces = at.vector(), at.vector(), np.zeros(at.unknowns.size)
    stress, slots = at.like(at.iterate.strain), at.like(at.iterate.slots)
    expected = at.local(stress, viscous.strain(step))
    assert dot(viscous.strain_transposed(stress), step) == approx(expected, rel=1e-10)
    expected = at.local(slots, viscous.forces(stress, forces)) + dot(rows, forces)
    assert at.local(viscous.forces_transposed(rows, slots), stress) == approx(expected, rel=1e-10)
    for name, change in maps.change(step)[0].items():
        weights = {name: at.shared.normal(size=change.shape)}
        arrays, _, on_slots = maps.change(step, wanted=weights)
        vector, slot_weights = maps.pull_back(weights)
        found = dot(vector, step) + at.local(slot_weights, on_slots)
        assert list(arrays) == [name] and found == approx(paired(weights, arrays), rel=1e-10)
    image, on_slots = jacobian.apply_in_cells(at.unknowns.admit(step))
    back = jacobian.apply_transposed(rows, slots)
    assert dot(back, step) == approx(dot(rows, image) + at.local(slots, on_slots), rel=1e-10)
    assert_close(at.unknowns.admit(back.copy()), back, 1e-14)


def check_solves(at, jacobian):
    step, weights = at.unknowns.admit(at.vector()), at.vector()
    at.unknowns.level(step)
    right = jacobian.apply(step)
    assert_close(jacobian.solve(right, 1e-10), step, 1e-6)
    assert jacobian.is_solved
    adjoint = jacobian.solve_transposed(weights, 1e-10)
    assert jacobian.is_solved
    assert at.unknowns.dot(adjoint, right) == approx(at.unknowns.dot(weights, step), rel=1e-7)


def check(case):
    at = Linearised(*case)
    jacobian = at.jacobian()
    for each in (check_changes, check_transposes, check_solves):
        each(at, jacobian)
    return at.nodes.partition.size


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case)))
def test_the_linear_maps_and_their_transposes(case):
    check(case)


@pytest.mark.parametrize(("sides", "density"), [("inlets", None), ("slip", 2)])
def test_a_fresh_matrix_of_a_scalar_law_inverts_the_transpose(sides, density, monkeypatch):
    at = Linearised("thinning", "plane", sides, density)
    jacobian, backend, weights = at.jacobian(), at.tangent.backend, at.vector()
    guess, calls = at.tangent.guess_transposed(weights, 1e-12), []
    solve = backend.solve
    monkeypatch.setattr(backend, "solve", lambda *given: calls.append(1) or solve(*given))
    monkeypatch.setattr(backend, "factorise", None)
    assert_close(guess, jacobian.solve_transposed(weights, 1e-10), 1e-7)
    assert jacobian.is_solved and len(calls) <= 2
    monkeypatch.undo()
    right, dot = at.vector(), at.unknowns.dot
    assert dot(weights, at.tangent.guess(right, 1e-12)) == approx(dot(guess, right), rel=1e-7)


@pytest.mark.parametrize(
    ("law", "values", "name", "space"),
    [
        ("p-stokes", {"mu": 2, "r": 1.5, "delta": 0.3}, "delta", "face"),  # the faces ignore delta
        ("glen", {"A": 2, "n": 3}, "n", "face"),
        (
            "transversely-isotropic",
            {"eta": 2, "eta_s": 1, "nx": 1, "ny": 2, "nz": 1},
            "eta",
            "plane",
        ),
    ],
)
def test_the_stress_by_an_input_of_one_zone(law, values, name, space):
    def at(change):
        fluid = rf.laws[law](**values | {name: values[name] + change})
        regions = {"part": rf.Region(where="x < 0.5", fluid=fluid)}
        return Linearised(rf.laws[law](**values), space, "closed", regions=regions)

    middle, ahead, behind = map(at, (0, 1e-6, -1e-6))
    viscous, strain = middle.viscous, middle.iterate.strain
    zone = middle.equations.laws.of_cell[np.argmin(middle.nodes.space.mesh.cell_centres[:, 0])]
    stress = viscous.stress_by_input(strain, [zone], name)
    assert_close(
        stress, (ahead.viscous.stress(strain) - behind.viscous.stress(strain)) / 2e-6, 1e-7
    )
    expected = (ahead.viscous.cell_dissipation - behind.viscous.cell_dissipation) / 2e-6
    slots = viscous.forces(stress, middle.vector())
    arrays = FlowArrays(middle.jacobian(), middle.iterate).of_stress(stress, slots)
    assert_close(arrays["dissipation"], expected, 1e-7)
    forces = [
        FlowArrays.values(end.equations, end.iterate)["wall_forces"] for end in (ahead, behind)
    ]
    assert_close(arrays["wall_forces"], (forces[0] - forces[1]) / 2e-6, 1e-7)
    assert not viscous.stress_by_input(strain, [0, 1], "unnamed").any()


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("petsc4py"), reason="needs mpiexec, mpi4py and petsc4py")
def test_on_two_ranks():
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    command = [mpiexec, "-n", "2", sys.executable, "-m", "mpi4py", __file__]
    root = str(Path(__file__).parents[3])
    run = subprocess.run(
        command, capture_output=True, text=True, timeout=120, env=os.environ | {"PYTHONPATH": root}
    )
    assert (run.returncode, run.stdout) == (0, "2" * 2 * len(CASES)), run.stderr


if __name__ == "__main__":
    every_rank.set(True)
    for each in CASES:
        print(check(each), end="")
