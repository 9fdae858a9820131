"""A case file's text, as people type and save it."""

import codecs

import pytest

from rheoforge import InputError
from rheoforge.case.document import MAX_BYTES, read_document, read_text

TEXT = """title = "Düse"
[mesh]
cells = [2, 2]
[fluid]
law = "power-law"
parameters = { K = 1, n = 0.5 }
[boundary.top]
flow_rate = 1
"""


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace(" = ", "\xa0=\t").encode(),
        TEXT.replace("[mesh]", "[Mesh]").replace("law =", "LAW =").encode(),
        TEXT.replace("flow_rate", "Flow-Rate").encode(),
    ],
    ids=["mark", "crlf", "cr", "utf-16", "big-end", "windows", "spaces", "letter-case", "hyphen"],
)
def test_ways_of_saving_read_alike(saved, tmp_path):
    (tmp_path / "case.toml").write_bytes(saved)
    assert read_document(read_text(tmp_path / "case.toml")) == read_document(TEXT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[solvr]", "solvr: unknown key; did you mean 'solver'"),
        ("[solver]\ntolerence = 1", "solver.tolerence: unknown key; did you mean 'tolerance'"),
        ("[boundary.top]\nvelocty = 0", "boundary.top.velocty: .* did you mean 'velocity'"),
        ("[mesh]\ndegree = 2", r"belongs under \[solver\]"),
        ("[fluid]\nK = 2", "a parameter of the law goes in"),
        ("[boundary]\nvelocity = 0", "under the name of its side"),
        ("[[boundary]]\nvelocity = 0", "single brackets"),
        ("[solver]\ndegree = 1\nDegree = 2", "given twice"),
        ("[solver]\ndegree = 1\ndegree = 2", "line 3: .*only once"),
        ("[fluid]\nviscosity = K*gdot", "line 2: .*in quotes"),
        ("[fluid]\nlaw = “carreau”", "straight quotes"),
        ("[mesh]\nscale = 0,001", "decimal point, not a comma"),
        ("[mesh]\nscale = .5", "digit on each side"),
        ("[mesh]\nscale = 1 mm", "a unit in quotes"),
        ("[mesh]\naxisymmetric = True", "lower case"),
        ('[mesh]\nfile = "C:\\meshes\\die.msh"', "write / for"),
        ("[fluid.parameters]\nη = 1", "outside ASCII in quotes"),
        ("title = 2024-01-02", "title: no key takes a date"),
        ("title = " + "[" * 5000 + "]" * 5000, "nest at most 12"),
        ("a" + ".a" * 5000 + " = 1", "nest at most 12"),
        ("title = " + "9" * 5000, "too many digits"),
    ],
    ids=lambda value: value[:30],
)
def test_a_slip_is_named_with_its_remedy(text, message):
    with pytest.raises(InputError, match=message):
        read_document(text)


@pytest.mark.parametrize("text", ['"η0" = 1', "# τ", 'title = "μ"'])
def test_a_short_utf_8_file_keeps_its_greek_letters(text, tmp_path):
    (tmp_path / "case.toml").write_bytes(text.encode())
    assert read_text(tmp_path / "case.toml") == text


def test_utf_16_needs_its_mark(tmp_path):
    (tmp_path / "case.toml").write_bytes(TEXT.encode("utf-16-le"))
    with pytest.raises(InputError, match="UTF-16 with no mark; save it as UTF-8"):
        read_text(tmp_path / "case.toml")


def test_files_that_are_no_case(tmp_path):
    for content, message in ((b"#" * (MAX_BYTES + 1), "at most 2 MB"), (b"\0\1", "not a text")):
        (tmp_path / "case.toml").write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / "case.toml")
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)


def test_overrides_set_add_and_displace_keys():
    overrides = [
        "fluid.parameters.n=0.25",
        "fluid.viscosity=K*gdot^(n-1)",
        "Solver.Degree = 3",
        "mesh.cells=[4, 8]",
        "boundary.TOP.pressure=2e5",
        'boundary."a.b".slip=0',
        "output.vtu=False",
    ]
    assert read_document(TEXT, overrides) == {
        "title": "Düse",
        "mesh": {"cells": [4, 8]},
        "fluid": {"viscosity": "K*gdot^(n-1)", "parameters": {"K": 1, "n": 0.25}},
        "boundary": {"top": {"pressure": 2e5}, "a.b": {"slip": 0}},
        "solver": {"degree": 3},
        "output": {"vtu": False},
    }


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("solver.degree", "KEY=VALUE"),
        ("solver.degre=2", "did you mean 'degree'"),
        ("solver.degree=", "expected a value"),
        ("mesh.cells.0=2", "set the whole"),
        ("solver=2", "expected a table"),
    ],
)
def test_a_bad_override_is_named(override, message):
    with pytest.raises(InputError, match=f"--set {override}: .*{message}"):
        read_document(TEXT, [override])


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("", {}),
        ('state.m = "1 - m"', {"rate": "1 - m"}),
        ("state.m = { Rate = 1, Initial = 0 }", {"rate": 1}),
    ],
)
@pytest.mark.parametrize("table", ["fluid", "fluid.regions.core"])
def test_an_override_sets_one_key_of_a_state(table, written, expected):
    fluid = read_document(f"[{table}]\n{written}", [f"{table}.state.m.initial=0.5"])["fluid"]
    own = fluid if table == "fluid" else fluid["regions"]["core"]
    assert own["state"] == {"m": expected | {"initial": 0.5}}
    with pytest.raises(InputError, match="did you mean 'initial'"):
        read_document(f"[{table}]\n{written}", [f"{table}.state.m.inital=0.5"])
