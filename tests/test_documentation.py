"""The examples in the README, the manual and the docstrings run, and nothing is undocumented."""

import re
from pathlib import Path

import pytest

from rheoforge.case.keys import LAYOUT, NAME
from rheoforge.cli import main

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("page", "result"), [("README.md", "cavity.vtu"), ("docs/reference/results.md", "cavity.png")]
)
def test_python_examples_run(page, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks(page, "python")[0], names)
    assert names["solution"].converged
    assert (tmp_path / result).is_file()


def test_the_sweep_gives_the_pressure_drops_of_a_power_law():
    names = {}
    exec(blocks("docs/guide/python.md", "python")[0], names)
    exact = {n: 8 * (4 + 2 / n) ** n for n in (0.8, 0.6, 0.4)}
    assert names["drops"] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("page", ["README.md", "docs/reference/case-file.md"])
def test_case_files_solve(page, tmp_path):
    (tmp_path / "case.toml").write_text(blocks(page, "toml")[0], encoding="utf-8")
    assert main(["run", str(tmp_path / "case.toml")]) == 0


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
