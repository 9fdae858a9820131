"""The meshes of ../shared, where that folder stands beside the checkout."""

import json
import re

import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.runtime.mesh.info import describe

FAULTS = {
    "bad_zero_area.msh": "cell 12 .* degenerate",
    "bad_bow_tie.vtu": "cell 5 .* crosses itself",
    "bad_three_cells_on_a_face.vtu": "only two cells",
    "bad_nan.msh": "node 13",
    "bad_truncated.msh": "truncated",
    "bad_only_boundary.msh": "Physical Surface",
    "fluent/elbow.msh": "Fluent",
    "med/cubeWithCheckerboardCubes_4x4x4.med": "polyhedral MED",
}
CELLS = {2: "triangle|quad", 3: "tetra|hexahedron|wedge|pyramid|polyhedron"}


def test_the_corpus(shared, sound):
    folder = shared / "corpus" / "meshes"
    for entry in json.loads((folder / "index.json").read_text(encoding="utf-8")):
        if entry["expect"] == "refused":
            with pytest.raises(rf.InputError, match=FAULTS.get(entry["file"])):
                rf.read_mesh(folder / entry["file"])
            continue
        report = describe(sound(rf.read_mesh(folder / entry["file"])))
        for key in ("dimension", "cells", "measure", "boundary_measure", "boundaries"):
            assert report[key] == approx(entry[key], rel=entry["tolerance"], abs=0), entry["file"]


def test_files_from_other_programs(shared, sound):
    text = (shared / "data" / "SOURCES.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\| `(?!rheometer|ismip)([^`,]+).*?\|.*?\|(.*)\|", text)
    assert len(rows) > 40
    for name, facts in rows:
        if name in FAULTS:
            with pytest.raises(rf.InputError, match=FAULTS[name]):
                rf.read_mesh(shared / "data" / name)
            continue
        report = describe(sound(rf.read_mesh(shared / "data" / name)))
        listed = re.findall(rf"\b(\d+) (?:cells|polygon|{CELLS[report['dimension']]})", facts)
        assert not listed or report["cells"] == sum(map(int, listed)), name
        patterns = {
            "faces": r"(\d+) (?:edges|faces \()" if "warped" not in facts else "(?!)",
            "measure": r"; area ([\d.]+)",
            "boundary_measure": r"(?:perimeter|boundary, area) ([\d.]+)",
        }
        for key, pattern in patterns.items():
            if match := re.search(pattern, facts):
                assert report[key] == approx(float(match[1]), rel=1e-6), name
