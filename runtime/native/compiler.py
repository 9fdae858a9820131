"""Finding a C compiler, and running it."""

from __future__ import annotations

import os
import platform
import sys
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from rheoforge.errors import BuildError

# Never -ffast-math: loading such a library makes the whole process flush subnormals to zero.
_FLAGS = ("-std=gnu11", "-O2", "-fPIC", "-shared", "-fno-math-errno", "-ffp-contract=fast")
# GCC 12 can misalign an array in a leaf function's red zone, and then crash on a vector store.
_X86_FLAGS = ("-march=native", "-mno-red-zone")
_CPU_KEYS = ("model name", "flags", "Features", "CPU part")


@dataclass(frozen=True, eq=False)
class Compiler:
    """A compile command, with all that decides what it produces."""

    command: tuple[str, ...]
    flags: tuple[str, ...]
    identity: str

    def build(self, folder: Path, sources: list[str], output: str, extra: tuple[str, ...]) -> None:
        import shlex
        import subprocess

        command = [*self.command, *self.flags, *sources, "-o", output, *extra, "-lm"]
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        except OSError as error:
            raise BuildError(f"cannot run the C compiler {self.command[0]}: {error}") from None
        if done.returncode:
            raise BuildError(f"{shlex.join(command)} failed:\n{done.stderr.strip()[:2000]}")


def find_compiler() -> Compiler:
    """$CC, else the system's compiler, else the one in the ziglang package."""
    return _find(*(os.environ.get(name, "") for name in ("CC", "RHEOFORGE_CFLAGS", "PATH")))


@cache
def _find(chosen: str, extra_flags: str, path: str) -> Compiler:
    command, program = _locate(_words(chosen), path)
    native = _X86_FLAGS if platform.machine() in ("x86_64", "AMD64") else ("-mcpu=native",)
    flags = (*_FLAGS, *native, *_words(extra_flags))
    # Size and date stand for the version: asking the compiler would cost a process at every start.
    status = os.stat(program)
    identity = (os.path.realpath(program), status.st_size, status.st_mtime_ns, command, flags)
    return Compiler(command, flags, repr((identity, _processor())))


def _locate(chosen: list[str], path: str) -> tuple[tuple[str, ...], str]:
    if chosen:
        program = _program(chosen[0], path)
        if program is None:
            raise BuildError(f"CC names {chosen[0]!r}, which was not found; correct or unset CC")
        return (program, *chosen[1:]), program
    for name in ("cc", "gcc", "clang"):
        if program := _program(name, path):
            return (program,), program
    zig = find_spec("ziglang")
    if zig and zig.origin:
        return (sys.executable, "-m", "ziglang", "cc"), zig.origin
    import shlex

    install = shlex.join([sys.executable, "-m", "pip", "install", "ziglang"])
    raise BuildError(f"no C compiler was found. Get one with:\n    {install}")


def _words(text: str) -> list[str]:
    if not text:
        return []
    import shlex

    return shlex.split(text)


def _program(name: str, path: str) -> str | None:
    """As `shutil.which`, whose module loads three compression libraries."""
    folders = [""] if os.sep in name else path.split(os.pathsep) if path else []
    files = (os.path.join(folder, name) for folder in folders)
    return next((f for f in files if os.access(f, os.X_OK) and not os.path.isdir(f)), None)


def _processor() -> str:
    lines = [platform.machine(), sys.platform, *platform.libc_ver()]
    try:
        with open("/proc/cpuinfo") as info:
            for line in iter(info.readline, ""):
                if not line.strip():
                    break
                if line.startswith(_CPU_KEYS):
                    lines.append(line)
    except OSError:
        lines += [platform.processor(), platform.node()]
    return "".join(lines)
