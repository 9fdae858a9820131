"""A solution keeps the values that it was solved with, and so does every copy of it."""

import gc
import pickle
import pkgutil
import weakref
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.errors import Interrupted
from rheoforge.runtime.mesh.periodic import UnlikeSides

NEWTONIAN = rf.laws["newtonian"]
SHEAR = {"default": rf.Velocity(["y", 0])}
POINTS = np.vstack([np.random.default_rng(0).random((40, 2)), [[0, 0], [1, 1], [0.3, 0.4]]])
X, Y = POINTS.T


def solved(fluid, mesh=None, sides=SHEAR, **options):
    return rf.Problem(mesh or rf.box("quad", [4, 4]), fluid, sides, **options).solve()


def halves():
    points = [(x / 4, y / 4) for y in range(5) for x in range(5)]
    cells = [[i, i + 1, i + 6, i + 5] for i in range(19) if i % 5 < 4]
    return rf.Mesh.from_arrays(points, cells, regions={"upper": range(8, 16), "corner": [0]})


@pytest.mark.parametrize("kind", ["quad", "triangle", "hexagon"])
@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda q: np.exp(5 * q[:, 0]), 2e-5),
        (lambda q: 2 + np.sin(q[:, 0] + 2 * q[:, 1]), 1e-3),
        (lambda q: 7.0, 1e-13),
    ],
)
def test_smooth_functions_keep_their_digits(kind, function, error):
    solution = solved(NEWTONIAN(mu=function), rf.box(kind, [4, 4]))
    assert solution.viscosity(POINTS) == pytest.approx(function(POINTS), rel=error)
    assert not [text for text in solution.warnings if "keeps" in text]


@pytest.mark.parametrize("mesh", [("tet", [1, 1, 1], False), ("quad", [2, 2], True)])
def test_values_are_kept_in_three_dimensions_and_about_an_axis(mesh):
    mesh = rf.box(*mesh[:2], axisymmetric=mesh[2])
    fluid = NEWTONIAN(mu=lambda q: np.exp(q.sum(axis=1)))
    solution = solved(fluid, mesh, {"default": rf.Velocity(0)})
    points = mesh.cell_centres
    assert solution.viscosity(points) == pytest.approx(np.exp(points.sum(axis=1)), rel=1e-9)


def test_every_copy_agrees_in_every_zone_and_calls_no_function(tmp_path):
    scale, upper = np.array([1.0]), Y > 0.5
    fluid = NEWTONIAN(mu="exp(T)", T=lambda q: scale[0] * (q[:, 0] - 0.5))
    regions = {
        "upper": fluid.replace(T=lambda q: np.where(q[:, 1] > 0.5, scale[0] * q[:, 1], np.nan)),
        "corner": rf.Region(force=[1, 0]),
    }
    solution = solved(fluid, halves(), regions=regions)
    stress, scale[0] = solution.stress(POINTS), 10
    solution.save(tmp_path / "flow.npz")
    for each in (solution, rf.load(tmp_path / "flow.npz"), pickle.loads(pickle.dumps(solution))):
        assert each.viscosity(POINTS) == pytest.approx(np.exp(np.where(upper, Y, X - 0.5)), 1e-5)
        np.testing.assert_array_equal(each.stress(POINTS), stress)
        kept = pickle.loads(pickle.dumps(each.fluid))
        assert kept.values([[0.1, 0.1]])["mu"] == pytest.approx(np.exp(-0.4))
        with pytest.raises(rf.InputError, match="only where its fluid was"):
            kept.values([[0.5, 0.9]])


def test_a_jump_on_faces_is_kept_and_one_inside_cells_is_warned_of():
    def layers(height):
        return solved(NEWTONIAN(mu=lambda q: np.where(q[:, 1] < height, 1, 1e3)))

    aligned, cut = layers(0.5), layers(0.6)
    assert aligned.viscosity(POINTS) == pytest.approx(np.where(Y < 0.5, 1, 1e3))
    assert not aligned.warnings
    assert any("'mu' changes too fast within 4 of 16 cells" in text for text in cut.warnings)
    assert 1 <= cut.viscosity(POINTS).min() < cut.viscosity(POINTS).max() <= 1e3


def test_a_function_that_only_a_side_names_need_have_no_value_inside():
    def lid(points):
        assert (points[:, 1] > 0.999).all()
        return 2.0

    sides = {"top": rf.Velocity(["U", 0]), "bottom": rf.Velocity(0), "left": rf.Periodic("right")}
    assert solved(NEWTONIAN(mu=1, U=lid), sides=sides).stress([0.5, 0.5])[0, 1] == pytest.approx(2)


def test_steps_in_time_leave_no_chain_of_solutions():
    """Backward Euler for tau' + tau = gdot, with a step of 1, halves the gap to 1 each time."""
    law = rf.Law(stress="D + Matrix([[a, b, 0], [b, -a, 0], [0, 0, 0]])/2")

    def step(old):
        fluid = law(a=lambda q: old.stress(q)[:, 0, 0], b=lambda q: old.stress(q)[:, 0, 1])
        force = rf.Region(force=lambda q: 0 * old.velocity(q))
        return solved(fluid, old.mesh, regions={"upper": force})

    solution = solved(law(a=0, b=0), halves())
    first = weakref.ref(solution)
    solution = step(step(solution))
    gc.collect()
    assert first() is None and not solution.warnings
    assert solution.stress([0.3, 0.3])[0, 1] == pytest.approx(7 / 8)


def test_nothing_that_is_handed_in_or_out_changes_a_solution():
    force, probes = [0, -1], np.array([[0.5, 0.5]])
    regions = {"upper": rf.Region(force=force)}
    solution = solved(NEWTONIAN(mu=lambda q: 2, spare=1), halves(), regions=regions, probes=probes)
    data, arrays = solution.to_stored()
    rebuilt = rf.Solution.from_stored(data, arrays)
    before = pickle.dumps(solution), pickle.dumps(rebuilt)
    force[1] = probes[0, 0] = 0.25
    for array in (*arrays.values(), *solution.wall_stress(), solution.face_flow_rates()):
        array[...] = 0
    for entry in (solution.history[0], data["history"][0], data["summary"]["boundaries"]):
        entry.clear()
    solution.warnings.clear()
    assert (pickle.dumps(solution), pickle.dumps(rebuilt)) == before
    assert solution.warnings and solution.regions["upper"].force == [0, -1]


def test_a_stress_at_rest_is_shown():
    law = rf.Law(stress="2*D + Matrix([[a, 0, 0], [0, -a, 0], [0, 0, 0]])")
    data, arrays = solved(law(a=3)).to_stored()
    arrays["fields.strain"][:] = 0
    stress = rf.Solution.from_stored(data, arrays).stress([0.3, 0.3])
    assert stress == pytest.approx(np.diag([3, -3, 0]))


def test_a_field_that_does_not_exist_is_not_taken_for_a_like_name():
    solution = solved(NEWTONIAN(mu=1))
    with pytest.raises(rf.InputError, match="no field 'density'; the choices are 'velo"):
        solution.sample([0], [[0.1, 0.1]], ["density"])
    with pytest.raises(rf.InputError, match="no field 'density'; the choices are 'speed'"):
        solution.plot(field="density")


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def test_every_exception_of_the_package_pickles():
    for module in pkgutil.walk_packages(rf.__path__, "rheoforge."):
        if not module.name.endswith("__main__") and ".examples." not in module.name:
            try:
                import_module(module.name)
            except ImportError as error:  # PETSc and MPI are optional
                assert not error.name.startswith("rheoforge")
    kinds = {own for own in descendants(BaseException) if own.__module__.startswith("rheoforge")}
    assert {rf.NotConverged, rf.InputError, Interrupted} < kinds
    solution = solved(NEWTONIAN(mu=lambda q: 2))
    arguments = {rf.NotConverged: ("why", solution), Interrupted: (solution,)}
    arguments[UnlikeSides] = "why", solution.mesh, ([0], [1])
    for kind in kinds:
        count = kind.__init__.__code__.co_argcount - 1 if "__init__" in vars(kind) else 1
        error = kind(*arguments.get(kind, [1] * count))
        back = pickle.loads(pickle.dumps(error))
        assert (type(back), str(back), vars(back).keys()) == (kind, str(error), vars(error).keys())
        if kind in (rf.NotConverged, Interrupted):
            assert back.solution.viscosity([0.5, 0.5]) == pytest.approx(2)


def test_a_solve_that_stops_short_crosses_a_pool_of_processes():
    sides = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
    fluid = rf.laws["power-law"](K=1, n=0.5)
    problem = rf.Problem(rf.box("quad", [4, 4]), fluid, sides, max_iterations=2)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        error = pool.submit(problem.solve).exception(timeout=120)
    assert isinstance(error, rf.NotConverged) and len(error.history) == 2
    assert not error.solution.converged
