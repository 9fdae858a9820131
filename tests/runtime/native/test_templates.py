"""The C templates are as narrow as the Python."""

from pathlib import Path

from rheoforge import templates


def test_no_line_is_longer_than_100_columns():
    folder = Path(templates.__path__[0])
    files = [path for path in folder.rglob("*") if path.suffix in (".c", ".h", ".j2")]
    long_lines = [
        f"{path.relative_to(folder)}:{number}"
        for path in files
        for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1)
        if len(line) > 100
    ]
    assert files
    assert not long_lines
