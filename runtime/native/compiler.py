"""Finding a C compiler, and running it."""

from __future__ import annotations

import os
import platform
import shlex
import shutil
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
    """A compile command. Its `identity` covers all that decides what it produces."""

    command: tuple[str, ...]
    flags: tuple[str, ...]
    identity: str

    def build(self, folder: Path, sources: list[str], output: str, extra: tuple[str, ...]) -> None:
        """Compile `sources` in `folder` into the library `output`, with `extra` flags."""
        import subprocess  # it costs memory, and a warm run builds nothing

        command = [*self.command, *self.flags, *sources, "-o", output, *extra, "-lm"]
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        except OSError as error:
            raise BuildError(f"cannot run the C compiler {self.command[0]}: {error}") from None
        if done.returncode:
            raise BuildError(f"{shlex.join(command)} failed:\n{done.stderr.strip()[:2000]}")


def find_compiler() -> Compiler:
    """Return $CC, or else the system's compiler, or else the one in the ziglang package."""
    return _find(*(os.environ.get(name, "") for name in ("CC", "RHEOFORGE_CFLAGS", "PATH")))


@cache
def _find(chosen: str, extra_flags: str, path: str) -> Compiler:
    command, program = _locate(shlex.split(chosen), path)
    native = _X86_FLAGS if platform.machine() in ("x86_64", "AMD64") else ("-mcpu=native",)
    flags = (*_FLAGS, *native, *shlex.split(extra_flags))
    # Size and date stand for the version: asking the compiler would cost a process at every start.
    status = os.stat(program)
    identity = (os.path.realpath(program), status.st_size, status.st_mtime_ns, command, flags)
    return Compiler(command, flags, repr((identity, _processor())))


def _locate(chosen: list[str], path: str) -> tuple[tuple[str, ...], str]:
    """Return the words that start the compiler, and the file whose date stands for its version."""
    if chosen:
        program = shutil.which(chosen[0], path=path)
        if program is None:
            raise BuildError(f"CC names {chosen[0]!r}, which was not found; correct or unset CC")
        return (program, *chosen[1:]), program
    for name in ("cc", "gcc", "clang"):
        if program := shutil.which(name, path=path):
            return (program,), program
    zig = find_spec("ziglang")
    if zig and zig.origin:
        return (sys.executable, "-m", "ziglang", "cc"), zig.origin
    install = shlex.join([sys.executable, "-m", "pip", "install", "ziglang"])
    raise BuildError(f"no C compiler was found. Get one with:\n    {install}")


def _processor() -> str:
    """Describe the processor, because machines that share a cache may differ in instructions."""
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
