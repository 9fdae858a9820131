"""What the README and the users' pages show can be run, and their links lead somewhere."""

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


def test_links_lead_to_files_and_the_readme_lists_every_page():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    for page in pages:
        prose = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"))
        links = re.findall(r"\]\((?!http)([^)#]+)", prose)
        assert [link for link in links if not (page.parent / link).exists()] == [], page.name
        if page.name == "README.md":
            assert {other.relative_to(ROOT).as_posix() for other in pages[1:]} <= set(links)
