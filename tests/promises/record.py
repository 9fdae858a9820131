"""Records what a release does, so that the tests here can hold later versions to it.

To record a release, make a folder beside this file, named as `release_0_1_0` is. Give it a
`program.py` whose `main()` uses the names that the release added, and a `flows.py` whose
`problems()` cover what it added to saved solutions. Then run this script with that release, and
no other version, on Python's path:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/promises/record.py tests/promises/release_X_Y_Z

Commit all that it writes. The tests find the folder by its name. Never record an earlier folder
again: if a recorded value proves wrong, correct that value alone, and say why in the commit.
"""

import contextlib
import functools
import inspect
import json
import math
import runpy
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import rheoforge as rf

FIELDS = ("velocity", "pressure", "stress", "viscosity", "shear_rate")


def plain(value):
    """Return a value as JSON data, with text for the numbers that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def program_results(release):
    """Run a release's program in an empty folder, and return its results."""
    program = runpy.run_path(str(release / "program.py"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return plain(program["main"]())


def problems_of(release):
    """Return the problems whose solutions a release saved, by name."""
    return runpy.run_path(str(release / "flows.py"))["problems"]()


def signatures():
    """Return the parameters of each public function, class and method, by its dotted name."""
    fluid = rf.laws["power-law"](K=1, n=0.5)
    sides = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
    boxes = [rf.box("quad", [n, n]) for n in (2, 3)]
    returned = {
        "Exact.fields()": rf.Exact(["y", "x"], 0).fields(fluid, 2),
        "fit()": rf.fit({"rate": [1, 2, 4, 8], "stress": [1, 1.4, 2, 2.8]}, "power-law"),
        "converge()": rf.converge(rf.Problem(boxes[0], fluid, sides), boxes),
    }
    public = {name: getattr(rf, name) for name in rf.__all__}
    classes = {name: own for name, own in public.items() if inspect.isclass(own)}
    found = {name: own for name, own in public.items() if inspect.isfunction(own)} | classes
    # Only rheoforge makes a Solution, from arguments that are not public. The two errors take
    # whatever any exception does.
    for name in ("Solution", "InputError", "RheoforgeError"):
        del found[name]
    for owner, cls in (classes | {name: type(own) for name, own in returned.items()}).items():
        for name, method in inspect.getmembers(cls, inspect.isroutine):
            is_public = not name.startswith("_") or name == "__call__"
            is_ours = (getattr(method, "__module__", None) or "").startswith("rheoforge")
            if is_public and is_ours and not isinstance(method, functools.cached_property):
                found[f"{owner}.{name}"] = method
    return {
        name: [_parameter(each) for each in inspect.signature(own).parameters.values()]
        for name, own in found.items()
    }


def _parameter(parameter):
    described = {"name": parameter.name, "kind": parameter.kind.name}
    if parameter.default is not parameter.empty:
        described["default"] = repr(parameter.default)
    return described


def seeded_points(mesh):
    """Return a dozen points, each well inside one cell."""
    random = np.random.default_rng(1)
    corners = mesh.points[random.choice(mesh.cell_simplices, 12)]
    return np.einsum("nc,ncd->nd", random.dirichlet([4] * corners.shape[1], 12), corners)


def contents(solution, points):
    """Return all that a user can read from a solution, with its fields at the points."""

    def material(fluid):
        return fluid and {
            "law": fluid.law.stored(),
            "parameters": sorted(fluid.parameters),
            "fitted_range": fluid.fitted_range,
        }

    mesh = solution.mesh
    names = ("n_cells", "n_faces", "axisymmetric", "boundaries", "regions", "cell_fields")
    return plain(
        {name: getattr(solution, name)(points) for name in FIELDS}
        | {name: getattr(solution, name) for name in ("degree", "converged", "history", "warnings")}
        | {
            "wall_stress": solution.wall_stress(),
            "face_flow_rates": solution.face_flow_rates(),
            "summary": solution.summary(),
            "mesh": {name: getattr(mesh, name) for name in (*names, "point_fields")},
            "fluid": material(solution.fluid),
            "regions": {name: material(own.fluid) for name, own in solution.regions.items()},
        }
    )


def write_json(path, entries):
    """Write one line for each entry of each table, so that a correction is a short diff."""
    tables = []
    for name, table in entries.items():
        text = json.dumps(table)
        if isinstance(table, dict):
            lines = (f"  {json.dumps(key)}: {json.dumps(own)}" for key, own in table.items())
            text = "{\n" + ",\n".join(lines) + "\n }"
        tables.append(f" {json.dumps(name)}: {text}")
    path.write_text("{\n" + ",\n".join(tables) + "\n}\n")


def record(release):
    """Write a release's results, signatures and saved solutions into its folder."""
    if release.name != f"release_{rf.__version__.replace('.', '_')}":
        sys.exit(f"{rf.__file__} is version {rf.__version__}, so it cannot record {release.name}")
    (release / "saved").mkdir(exist_ok=True)
    saved = {}
    for name, problem in problems_of(release).items():
        solution, points = problem.solve(), seeded_points(problem.mesh)
        solution.save(release / "saved" / f"{name}.npz")
        saved[name] = {"points": points.tolist()} | contents(solution, points)
    write_json(release / "saved.json", saved)
    write_json(release / "signatures.json", signatures())
    write_json(release / "program.json", program_results(release))


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
