"""The right kernel every time: beside another builder, after a killed one, with new flags."""

import os
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from rheoforge.errors import BuildError
from rheoforge.runtime.native import cache, compiler, library

SOURCE = "#ifndef ANSWER\n#define ANSWER 42\n#endif\nint answer(void) { return ANSWER; }\n"
CALLER = f"""
import logging
from rheoforge.runtime.native.library import load_library
logging.basicConfig(level=logging.INFO)
print(load_library("probe", {{"probe.c": {SOURCE!r}}}, "int answer(void);").call("answer"))
"""
SOLVER = """
import rheoforge as rf
sides = dict(left=rf.Pressure(1), right=rf.Pressure(0), bottom=rf.Slip(0), top=rf.Velocity(0))
problem = rf.Problem(rf.box("quad", [2, 4]), rf.Law(viscosity="gdot^-0.5")(), sides)
print(problem.solve().summary()["boundaries"]["right"]["flow_rate"])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("RHEOFORGE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def gate(tmp_path, monkeypatch):
    """A compiler that signs in at this folder, and then waits until it holds a file `open`."""
    gate = tmp_path / "gate"
    gate.mkdir()
    script, place = tmp_path / "slow-cc", shlex.quote(str(gate))
    script.write_text(
        f"#!/bin/sh\n: > {place}/waiting-$$\nuntil [ -e {place}/open ]; do sleep 0.02; done\n"
        f'exec {shlex.join(compiler.find_compiler().command)} "$@"\n'
    )
    script.chmod(0o755)
    monkeypatch.setenv("CC", shlex.quote(str(script)))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    yield gate
    (gate / "open").touch()


def start(script=CALLER):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script], start_new_session=True, **pipes)


def finish(process):
    """The kernel's answer, and whether it had to be compiled."""
    out, log = process.communicate(timeout=120)
    assert process.returncode == 0, log
    return int(out), "compiling" in log


def await_compilers(gate, count):
    for _ in range(6000):
        if len(list(gate.glob("waiting-*"))) == count:
            return
        time.sleep(0.01)
    pytest.fail("the compiler was never started")


def answer(source=SOURCE, flags=()):
    return library.load_library("probe", {"a.c": source}, "int answer(void);", flags).call("answer")


def test_of_two_processes_one_builds_and_the_other_waits(gate):
    builders = start(), start()
    await_compilers(gate, 1)
    (gate / "open").touch()
    assert sorted(finish(builder) for builder in builders) == [(42, False), (42, True)]


def test_two_processes_may_build_at_once(gate, folder):
    impatient = f"from rheoforge.runtime.native import cache; cache._PATIENCE = 0{CALLER}"
    builders = start(impatient), start(impatient)
    await_compilers(gate, 2)
    (gate / "open").touch()
    assert [finish(builder) for builder in builders] == [(42, True), (42, True)]
    assert sorted(entry.suffix for entry in folder.iterdir()) == [".so", ".txt"]
    assert finish(start()) == (42, False)


def test_a_killed_build_holds_up_no_other(gate, folder):
    builder = start()
    await_compilers(gate, 1)
    os.killpg(builder.pid, signal.SIGKILL)
    builder.communicate()
    assert not list(folder.glob("*.so"))
    (gate / "open").touch()
    assert finish(start()) == (42, True)


def test_a_warm_run_imports_neither_the_parser_of_c_nor_the_lock():
    script = f"{CALLER}import sys; print(sorted({{'pycparser', 'filelock'}} & set(sys.modules)))"
    assert start(script).communicate(timeout=120)[0] == "42\n['filelock', 'pycparser']\n"
    assert start(script).communicate(timeout=120)[0] == "42\n[]\n"


def test_damaged_entries_are_built_again(folder):
    assert finish(start()) == (42, True)
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert finish(start()) == (42, True)


def test_source_flags_and_processor_are_in_the_key(folder, monkeypatch):
    assert answer() == 42
    assert answer(SOURCE.replace("42", "43")) == 43
    assert answer(flags=("-DANSWER=44",)) == 44
    monkeypatch.setenv("RHEOFORGE_CFLAGS", "-DANSWER=45")
    assert answer() == 45
    monkeypatch.setattr(compiler, "_processor", lambda: "another processor")
    monkeypatch.setattr(compiler, "_find", compiler._find.__wrapped__)
    assert answer() == 45
    assert len(list(folder.glob("*.so"))) == 5


def test_no_compiler_gives_the_command_to_get_one(tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(BuildError, match="-m pip install ziglang"):
        answer()
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(BuildError, match="CC names 'no-such-cc'"):
        answer()


@pytest.mark.slow
def test_the_compiler_from_pip_builds_a_whole_solver(tmp_path, monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    out, log = start(SOLVER).communicate(timeout=600)
    assert float(out or "nan") == pytest.approx(1 / 4, rel=1e-5), log


def test_a_failed_build_shows_the_compiler_message_and_keeps_nothing(folder):
    with pytest.raises(BuildError, match="undeclared_name"):
        answer("int answer(void) { return undeclared_name; }")
    assert not list(folder.iterdir())


def test_an_unusable_cache_folder_is_named(folder):
    folder.write_text("a file")
    with pytest.raises(BuildError, match="Set RHEOFORGE_CACHE"):
        answer()


def test_text_is_produced_once_for_each_key():
    texts = iter(["first", "second"])
    found = [cache.cached_text("note", key, lambda: next(texts)) for key in "aaba"]
    assert found == ["first", "first", "second", "first"]


def test_arrays_of_the_wrong_type_or_layout_never_reach_c():
    source = "double head(const double *a) { return a[0]; }"
    kernel = library.load_library("probe", {"a.c": source}, "double head(const double *);")
    assert kernel.call("head", np.array([2.5])) == 2.5
    with pytest.raises(TypeError):
        kernel.call("head", np.arange(3))
    with pytest.raises(ValueError, match="contiguous"):
        kernel.call("head", np.ones(6)[::2])
