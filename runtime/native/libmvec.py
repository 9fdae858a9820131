"""Finding out which of glibc's vector functions, such as exp of four numbers, a kernel may call.

They must be both in the glibc that runs and in the one that the compiler links against. The two
differ where the compiler brings its own, as conda's and zig do.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from pathlib import Path

from rheoforge.errors import BuildError
from rheoforge.runtime.native.cache import cached_text
from rheoforge.runtime.native.compiler import Compiler

# The minor versions of glibc that added functions to libmvec, and one function that each added.
_ADDED = {35: "_ZGVbN2v_expm1", 22: "_ZGVbN2v_exp"}


@cache
def libmvec_version(compiler: Compiler, running: int) -> int:
    """Return the minor version of the latest glibc whose vector functions can be used, or 0.

    `running` is the minor version of this process's glibc. The compiler's answer is cached.
    """
    key = repr((compiler.identity, running, _ADDED))
    return int(cached_text("libmvec", key, lambda: str(_try_linking(compiler, running))))


def _try_linking(compiler: Compiler, running: int) -> int:
    from tempfile import TemporaryDirectory  # it costs memory, and a warm run builds nothing

    def link(source: str, *flags: str) -> None:
        with TemporaryDirectory(prefix="rheoforge-") as scratch:
            Path(scratch, "probe.c").write_text(source)
            compiler.build(Path(scratch), ["probe.c"], "probe.so", flags)

    for minor, name in _ADDED.items():
        if minor <= running:
            with suppress(BuildError):
                source = f"void {name}(void);\nvoid probe(void) {{ {name}(); }}\n"
                link(source, "-lmvec", "-Wl,--no-undefined")
                return minor
    link("void probe(void) {}\n")  # a compiler that fails at everything has given no answer to keep
    return 0
