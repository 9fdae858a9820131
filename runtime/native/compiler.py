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
_APPLE_STUBS = "/usr/bin"
# The folder that `xcode-select` chose, and the two that it tries otherwise.
_APPLE_TOOLS = (
    "/var/db/xcode_select_link",
    "/Applications/Xcode.app/Contents/Developer",
    "/Library/Developer/CommandLineTools",
)
_APPLE_CLANGS = ("usr/bin/clang", "Toolchains/XcodeDefault.xctoolchain/usr/bin/clang")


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
            done = subprocess.run(
                command, cwd=folder, capture_output=True, errors="replace", check=False
            )
        except OSError as error:
            raise BuildError(f"cannot run the C compiler {self.command[0]}: {error}") from None
        if done.returncode:
            raise BuildError(f"{shlex.join(command)} failed:\n{done.stderr.strip()[:2000]}")
        if not (folder / output).exists():
            raise BuildError(f"{shlex.join(command)} made no library; check CC and its flags")


def find_compiler() -> Compiler:
    """Return $CC, or else the system's compiler, or else the one in the ziglang package."""
    return _find(*(os.environ.get(name, "") for name in ("CC", "RHEOFORGE_CFLAGS", "PATH")))


@cache
def _find(chosen: str, extra_flags: str, path: str) -> Compiler:
    command, program = _locate(_words("CC", chosen), path)
    native = _X86_FLAGS if platform.machine() in ("x86_64", "AMD64") else ("-mcpu=native",)
    flags = (*_FLAGS, *native, *_words("RHEOFORGE_CFLAGS", extra_flags))
    # Size and date stand for the version: asking the compiler would cost a process at every start.
    status = os.stat(program)
    identity = (os.path.realpath(program), status.st_size, status.st_mtime_ns, command, flags)
    return Compiler(command, flags, repr((identity, _processor())))


def _words(variable: str, text: str) -> list[str]:
    """Split an environment variable's value into words, as a shell would."""
    try:
        return shlex.split(text)
    except ValueError as error:
        raise BuildError(
            f"{variable} is {text!r:.80}, which cannot be split into words: {str(error).lower()}; "
            f"correct or unset {variable}"
        ) from None


def _locate(chosen: list[str], path: str) -> tuple[tuple[str, ...], str]:
    """Return the words that start the compiler, and the file whose date stands for its version."""
    if chosen:
        program = shutil.which(chosen[0], path=path)
        if program is None:
            raise BuildError(f"CC names {chosen[0]!r}, which was not found; correct or unset CC")
        return (program, *chosen[1:]), program
    for name in ("cc", "gcc", "clang"):
        if (program := shutil.which(name, path=path)) and (real := _behind_stub(program)):
            return (program,), real
    zig = find_spec("ziglang")
    if zig and zig.origin:
        return (sys.executable, "-m", "ziglang", "cc"), zig.origin
    install = shlex.join([sys.executable, "-m", "pip", "install", "ziglang"])
    raise BuildError(f"no C compiler was found. Get one with:\n    {install}")


def _behind_stub(program: str) -> str | None:
    """Return the compiler that `program` runs, or None if there is none.

    Every Mac has a /usr/bin/cc. Until Apple's tools are installed, it only offers to install them.
    """
    if sys.platform != "darwin" or os.path.dirname(program) != _APPLE_STUBS:
        return program
    folders = filter(None, (os.environ.get("DEVELOPER_DIR"), *_APPLE_TOOLS))
    candidates = (os.path.join(folder, clang) for folder in folders for clang in _APPLE_CLANGS)
    return next(filter(os.path.exists, candidates), None)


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
        lines.append(_processor_model())
    return "".join(lines)


def _processor_model() -> str:
    """Return the processor's name on macOS or BSD, which have no /proc."""
    import ctypes

    key = b"machdep.cpu.brand_string" if sys.platform == "darwin" else b"hw.model"
    name = ctypes.create_string_buffer(256)
    if sysctl := getattr(ctypes.CDLL(None), "sysctlbyname", None):
        size = ctypes.c_size_t(len(name))
        sysctl(key, name, ctypes.byref(size), None, ctypes.c_size_t(0))
    return name.value.decode(errors="replace")
