"""Programs written for a release keep working, and the solutions that it saved keep opening."""

import functools
import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import meshio
import numpy as np
import pytest

import rheoforge as rf

HERE = Path(__file__).resolve().parent
RELEASES = sorted(HERE.glob("release_*"))
record = SimpleNamespace(**runpy.run_path(str(HERE / "record.py")))
program_results = functools.cache(record.program_results)
problems_of = functools.cache(record.problems_of)
# These took one value for each cell. tests/results checks them against closed forms.
CORRECTED = ("below", "above", "yielded_fraction")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def each_entry(file):
    """Run a test for each entry that each release recorded in this file."""
    entries = [
        pytest.param(release, name, recorded, id=f"{release.name}-{name}")
        for release in RELEASES
        for name, recorded in json.loads((release / file).read_text()).items()
    ]
    return pytest.mark.parametrize(("release", "name", "recorded"), entries)


def differences(found, recorded, tolerance, path=""):
    """Yield each place where a recorded value is lost or changed. New keys are no change.

    The flows have sizes and speeds near 1, so a value near 0 is held to a hundredth of the
    tolerance, in absolute terms.
    """
    if isinstance(recorded, dict) and isinstance(found, dict):
        for key, own in recorded.items():
            if key in found and key not in CORRECTED:
                yield from differences(found[key], own, tolerance, f"{path}.{key}")
            elif key not in found:
                yield f"{path}.{key} is gone"
    elif isinstance(recorded, list) and isinstance(found, list) and len(found) == len(recorded):
        for index, pair in enumerate(zip(found, recorded, strict=True)):
            yield from differences(*pair, tolerance, f"{path}[{index}]")
    elif isinstance(recorded, float) and isinstance(found, int | float):
        if not abs(found - recorded) <= tolerance * max(abs(recorded), 0.01):
            yield f"{path} was {recorded!r} and is {found!r}"
    elif found != recorded:
        yield f"{path} was {recorded!r:.200} and is {found!r:.200}"


def broken_calls(found, recorded):
    """Yield each way in which a call that fitted the recorded parameters may now fail."""
    by_name = {own["name"]: own for own in found}
    positional = [own for own in found if own["kind"] in POSITIONAL]
    for place, old in enumerate(recorded):
        name, kind = old["name"], old["kind"]
        if kind.startswith("VAR_"):
            # Naming the arguments that these took is no break. The program tries each one.
            continue
        new = by_name.get(name)
        if kind in POSITIONAL:
            at_place = positional[place] if place < len(positional) else None
            new = at_place if kind == "POSITIONAL_ONLY" or new is at_place else None
        if new is None or new["kind"] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is gone, or has moved"
        # A dataclass shows "<factory>" for an empty table.
        elif (
            "default" in old and new.get("default", "").replace("<factory>", "{}") != old["default"]
        ):
            yield f"{name} no longer defaults to {old['default']}"
    known = {old["name"] for old in recorded}
    for place, new in enumerate(found):
        is_renamed = place < len(recorded) and recorded[place]["kind"] == "POSITIONAL_ONLY"
        is_required = "default" not in new and not new["kind"].startswith("VAR_")
        if is_required and new["name"] not in known and not is_renamed:
            yield f"{new['name']} is newly required"


@each_entry("program.json")
def test_the_program_of_a_release_gives_its_results(release, name, recorded):
    assert not list(differences(program_results(release)[name], recorded, 1e-6, name))


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_call_of_a_release_is_still_accepted(release):
    found, recorded = record.signatures(), json.loads((release / "signatures.json").read_text())
    assert not recorded.keys() - found.keys()
    broken = {name: list(broken_calls(found[name], own)) for name, own in recorded.items()}
    assert not {name: faults for name, faults in broken.items() if faults}


@each_entry("saved.json")
def test_a_saved_solution_opens_whole_and_saves_again(release, name, recorded, tmp_path):
    points = recorded["points"]
    solution = rf.load(release / "saved" / f"{name}.npz")
    solution.save(tmp_path / "again.npz")
    for each in (solution, rf.load(tmp_path / "again.npz")):
        found = record.contents(each, points) | {"points": points}
        assert not list(differences(found, recorded, 1e-10, name))


@each_entry("saved.json")
def test_a_saved_solution_is_written_for_paraview(release, name, recorded, tmp_path):
    solution = rf.load(release / "saved" / f"{name}.npz")
    solution.write(tmp_path / "flow.vtu")
    grid, dimension = meshio.read(tmp_path / "flow.vtu"), solution.mesh.dimension
    cells = np.full(len(grid.points), -1)
    for block, owners in zip(grid.cells, grid.cell_data["cell"], strict=True):
        cells[block.data] = owners.reshape(-1, 1)
    assert len(np.unique(cells)) == recorded["mesh"]["n_cells"]
    velocity = solution.sample(cells, grid.points[:, :dimension], ["velocity"])["velocity"]
    assert grid.point_data["velocity"][:, :dimension] == pytest.approx(velocity, abs=1e-5)


@each_entry("saved.json")
def test_a_saved_solution_starts_a_solve(release, name, recorded):
    problem, points = problems_of(release)[name], recorded["points"]
    fresh, restarted = problem.solve(), problem.solve(start=rf.load(release / f"saved/{name}.npz"))
    assert restarted.velocity(points) == pytest.approx(fresh.velocity(points), abs=1e-7)
    if name == "curved":
        # Release 0.1.0 saved chords where the mesh now has curves, so this start is from another
        # mesh. That is a correction, and the start must still help.
        assert len(restarted.history) < len(fresh.history)
    else:
        assert restarted.history[0]["update"] < 1e-3 < fresh.history[0]["update"]


def test_the_comparisons_notice_a_break():
    recorded = {"a": [1.0, 0.0], "b": "text"}
    assert not list(differences(recorded | {"new": 1}, recorded, 1e-6))
    for change in ({"a": [1.00001, 0.0]}, {"a": [1.0, np.nan]}, {"a": [1.0]}, {"b": None}):
        assert list(differences(recorded | change, recorded, 1e-6))
    assert list(differences({"b": "text"}, recorded, 1e-6))

    first = {"name": "a", "kind": "POSITIONAL_OR_KEYWORD"}
    second, extra = first | {"name": "b", "default": "2"}, first | {"name": "c"}
    assert not list(broken_calls([first, second, extra | {"default": "0"}], [first, second]))
    for found in (
        [second, first],
        [first],
        [first, second, extra],
        [first, second | {"default": "3"}],
        [first, second | {"kind": "KEYWORD_ONLY"}],
    ):
        assert list(broken_calls(found, [first, second]))
