"""Compilers and platforms other than the usual ones."""

import platform
import subprocess
import sys

import pytest

import rheoforge as rf
from rheoforge.errors import BuildError
from rheoforge.runtime.native import compiler
from rheoforge.runtime.native.libmvec import libmvec_version

has_libmvec = pytest.mark.skipif(
    (platform.libc_ver()[0], platform.machine()) != ("glibc", "x86_64"), reason="needs libmvec"
)


def use_compiler(monkeypatch, folder, guard):
    """Use the system's compiler, behind a line of shell that may refuse."""
    script = folder / "cc"
    script.write_text(f'#!/bin/sh\n{guard}\nexec cc "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("CC", str(script))
    monkeypatch.setenv("RHEOFORGE_CACHE", str(folder / "cache"))
    return compiler.find_compiler()


@pytest.mark.parametrize("variable", ["CC", "RHEOFORGE_CFLAGS"])
@pytest.mark.parametrize("text", ["'gcc", 'gcc "-O2', "gcc \\"])
def test_a_variable_that_cannot_be_split_is_named(monkeypatch, variable, text):
    monkeypatch.setenv(variable, text)
    with pytest.raises(BuildError, match=f"cannot be split.*correct or unset {variable}$"):
        compiler.find_compiler()


def test_a_program_that_compiles_nothing_is_named(monkeypatch, tmp_path):
    with pytest.raises(BuildError, match="made no library; check CC"):
        libmvec_version(use_compiler(monkeypatch, tmp_path, "exit 0"), 36)
    assert not list(tmp_path.glob("cache/*.txt"))


@has_libmvec
def test_a_compiler_without_libmvec_still_builds_a_law(monkeypatch, tmp_path):
    use_compiler(monkeypatch, tmp_path, 'case "$*" in *-lmvec*) exit 1;; esac')
    assert rf.Law(viscosity="gdot^n").kernel().evaluate(4, {"n": 0.5})[0] == pytest.approx(2)


@has_libmvec
def test_the_older_of_the_two_glibcs_decides_and_is_asked_for_once(monkeypatch, tmp_path):
    older = use_compiler(monkeypatch, tmp_path, "grep -q expm1 probe.c && exit 1")
    assert [libmvec_version(older, running) for running in (36, 28, 17)] == [22, 22, 0]
    libmvec_version.cache_clear()
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: pytest.fail("a process was started"))
    assert libmvec_version(older, 36) == 22


def test_the_stub_of_a_mac_counts_only_with_tools_behind_it(monkeypatch, tmp_path):
    (tmp_path / "cc").touch(0o755)
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(compiler, "_APPLE_STUBS", str(tmp_path))
    monkeypatch.setattr(compiler, "_APPLE_TOOLS", (str(tmp_path / "tools"),))
    monkeypatch.setattr(compiler, "find_spec", lambda _: pytest.__spec__)
    monkeypatch.delenv("DEVELOPER_DIR", raising=False)
    assert compiler._locate([], str(tmp_path))[0][1:] == ("-m", "ziglang", "cc")
    clang = tmp_path / "tools/usr/bin/clang"
    clang.parent.mkdir(parents=True)
    clang.touch()
    assert compiler._locate([], str(tmp_path)) == ((str(tmp_path / "cc"),), str(clang))


def test_without_proc_the_key_holds_the_processor_and_not_the_host(monkeypatch):
    def missing(path):
        raise FileNotFoundError(path)

    monkeypatch.setattr(compiler, "open", missing, raising=False)
    monkeypatch.setattr(platform, "node", lambda: "laptop.cafe")
    assert "laptop" not in compiler._processor()
    monkeypatch.setattr(compiler, "_processor_model", lambda: "Apple M2")
    assert "Apple M2" in compiler._processor()


@pytest.mark.parametrize(
    ("program", "error"),
    [("die.py", ImportError), ("C:\\env\\Scripts\\rheoforge.exe", SystemExit), ("-m", SystemExit)],
)
def test_windows_is_told_at_once_to_use_wsl(monkeypatch, capsys, program, error):
    with open(rf.__file__) as source, monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(sys, "argv", [program])
        with pytest.raises(error) as refusal:
            exec(source.read(), {})
    assert "wsl --install" in str(refusal.value) + capsys.readouterr().err
