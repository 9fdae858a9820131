"""The examples in the README, the manual and the docstrings run, and nothing is undocumented."""

import ast
import doctest
import inspect
import re
from itertools import pairwise
from pathlib import Path

import pytest
import sympy

import rheoforge as rf
from rheoforge.case.keys import LAYOUT, NAME
from rheoforge.cli import main
from rheoforge.law.rheometer import Reading, Rheometer
from rheoforge.model.exact import ExactFields
from rheoforge.results.paths import Paths
from rheoforge.rheometry.fit import Fit
from rheoforge.study.refinement import Study

ROOT = Path(__file__).parents[1]
PUBLIC = {name: getattr(rf, name) for name in rf.__all__} | {
    result.__name__: result for result in (ExactFields, Fit, Paths, Reading, Rheometer, Study)
}
# A SymPy object cannot have a docstring of its own, so the API page lists these in a table.
SYMBOLS = {n for n, value in PUBLIC.items() if isinstance(value, sympy.Basic | sympy.MatrixBase)}


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("page", "result"), [("README.md", "die.vtu"), ("docs/reference/results.md", "cavity.png")]
)
def test_python_examples_run(page, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    assert main(["example", "die"]) == 0
    # The next test asks for the README's own accuracy, which takes seconds.
    exec(blocks(page, "python")[0].replace("accuracy=1e-3", "accuracy=1e-2"), names)
    assert names["solution"].converged
    assert (tmp_path / result).is_file()


def test_the_sweep_gives_the_pressure_drops_of_a_power_law():
    names = {}
    exec(blocks("docs/guide/python.md", "python")[0], names)
    exact = {n: 8 * (4 + 2 / n) ** n for n in (0.8, 0.6, 0.4)}
    assert names["drops"] == pytest.approx(exact, rel=1e-4)


def test_the_reference_case_solves(tmp_path):
    case = blocks("docs/reference/case-file.md", "toml")[0]
    (tmp_path / "case.toml").write_text(case, encoding="utf-8")
    assert main(["run", str(tmp_path / "case.toml")]) == 0


def test_the_readmes_case_meets_its_accuracy_with_no_warning(tmp_path, capsys):
    assert main(["example", "die", str(tmp_path)]) == 0
    (tmp_path / "case.toml").write_text(blocks("README.md", "toml")[0], encoding="utf-8")
    assert main(["run", str(tmp_path / "case.toml"), "--set", "output.vtu=false"]) == 0
    printed = capsys.readouterr()
    assert "was met" in printed.out and "warning" not in printed.err
    found, shown = (
        float(re.search(r"boundaries.inlet.pressure +(\S+)", text)[1])
        for text in (printed.out, blocks("README.md", "text")[0])
    )
    assert found == pytest.approx(shown, rel=1e-3)


def test_the_guides_derivatives_are_those_that_a_run_prints(tmp_path, capsys):
    page = "docs/guide/derivatives.md"
    (tmp_path / "case.toml").write_text(blocks(page, "toml")[0], encoding="utf-8")
    assert main(["run", str(tmp_path / "case.toml")]) == 0
    assert blocks(page, "text")[0] in capsys.readouterr().out


def keys(layout):
    for key, inner in layout.items():
        yield key
        yield from keys(inner or {})


def test_every_key_of_a_case_is_documented():
    page = (ROOT / "docs/reference/case-file.md").read_text(encoding="utf-8")
    documented = re.findall(r"(?m)(?:^|[`\[.]|[{,] )(\w+)(?=[`\].]| =)", page)
    assert set(keys(LAYOUT)) - {NAME} <= set(documented)


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    """`mkdocs build --strict` checks the links of the other pages."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    links = {ROOT / link for link in re.findall(r'(?:\]\(|src=")(?!http)([^)#"]+)', readme)}
    assert [link for link in links if not link.exists()] == []
    assert set((ROOT / "docs").rglob("*.md")) <= links


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"(?m)^::: [\w.]+\.(\w+)$", page)) == set(PUBLIC) - SYMBOLS
    assert [name for name in SYMBOLS if f"`{name}`" not in page] == []


def docstring_of_variable(name, module):
    """Return the string below the variable's assignment, which Python itself does not keep."""
    for statement, following in pairwise(ast.parse(inspect.getsource(module)).body):
        if isinstance(statement, ast.AnnAssign) and ast.unparse(statement.target) == name:
            return following.value.value
    return ""


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - SYMBOLS))
def test_a_public_name_has_examples_that_run(name, tmp_path, monkeypatch):
    """The examples of a class's methods run too, each in an empty folder."""
    value, module = PUBLIC[name], inspect.getmodule(PUBLIC[name])
    if callable(value):
        docstring = value.__doc__ or ""
    else:
        value = docstring = docstring_of_variable(name, module)
    assert ">>> " in docstring, f"{name} has no docstring with an example"
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(value, name, module, globs={}):
        (tmp_path / test.name).mkdir()
        monkeypatch.chdir(tmp_path / test.name)
        runner.run(test)
    assert runner.tries > 0 and runner.failures == 0
