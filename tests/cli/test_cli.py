import os
import subprocess
import sys
from pathlib import Path

import pytest

import rheoforge
from rheoforge import __version__
from rheoforge.cli import COMMANDS, main
from rheoforge.cli.commands import example


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_describes_itself(name, capsys):
    assert main([name, "--help"]) == 0
    assert capsys.readouterr().out.startswith(f"usage: rheoforge {name}")


def test_version(capsys):
    assert (main(["--version"]), capsys.readouterr().out) == (0, f"rheoforge {__version__}\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "commands:"),
        (["rnu"], "did you mean 'run'"),
        (["case.toml"], "'run' before it"),
        (["run"], "CASE.toml"),
        (["run", "absent\x1b[2J.toml"], "absent\\x1b[2J.toml: cannot read it"),
        (["example", "glaceir"], "did you mean 'glacier'"),
    ],
)
def test_a_wrong_command_line_gives_status_2_and_a_hint(words, message, capsys):
    assert main(words) == 2
    assert message in capsys.readouterr().err


def test_a_fault_of_the_program_gives_status_1_and_a_traceback_on_request(monkeypatch, capsys):
    monkeypatch.setattr(example, "run", lambda _: 1 / 0)
    monkeypatch.delenv("RHEOFORGE_DEBUG", raising=False)
    assert main(["example"]) == 1
    assert "RHEOFORGE_DEBUG=1" in capsys.readouterr().err
    monkeypatch.setenv("RHEOFORGE_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        main(["example"])


def test_copying_an_example_never_overwrites_a_changed_file(tmp_path, capsys):
    words = ["example", "die", str(tmp_path)]
    assert main(words) == main(words) == 0
    (tmp_path / "case.toml").write_text("mine")
    (tmp_path / "die.msh").unlink()
    assert main(words) == 2
    assert "would be overwritten" in capsys.readouterr().err
    assert (tmp_path / "case.toml").read_text() == "mine"
    assert not (tmp_path / "die.msh").exists()


@pytest.mark.parametrize(
    ("word", "closed", "status"), [("example", "stdout", 141), ("rnu", "stderr", 2)]
)
def test_a_closed_pipe_gives_the_right_status_in_silence(word, closed, status):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = subprocess.run(
            [sys.executable, "-m", "rheoforge", word],
            env=os.environ | {"PYTHONUNBUFFERED": ""},
            cwd=Path(rheoforge.__file__).parents[1],
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, closed: pipe},
        )
    assert (done.returncode, done.stdout or done.stderr) in ((status, None), (status, b""))
