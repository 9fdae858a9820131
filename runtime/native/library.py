"""Building C sources into a library, and calling it with NumPy arrays."""

from __future__ import annotations

import functools
import logging
import os
from collections.abc import Mapping
from importlib import import_module
from io import StringIO
from itertools import chain
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from rheoforge.errors import BuildError
from rheoforge.files import file_bytes
from rheoforge.runtime.native import cache
from rheoforge.runtime.native.compiler import find_compiler

log = logging.getLogger("rheoforge")

_C_TYPES: dict[np.dtype[Any], str] = {
    np.dtype("f8"): "double[]",
    np.dtype("f4"): "float[]",
    np.dtype("i8"): "int64_t[]",
    np.dtype("i4"): "int32_t[]",
    np.dtype("u8"): "uintptr_t[]",
}
_SHARED_HEADERS = ("kernel.h", "simd.h", "waiting.h")
_loaded: dict[Path, Library] = {}


@functools.cache
def template_text(name: str, package: str = "templates") -> str:
    """Return the text of a file in `templates/` or `generated/`."""
    folder = import_module(f"rheoforge.{package}").__path__[0]
    return file_bytes(os.path.join(folder, name)).decode()


def with_shared_headers(files: Mapping[str, str]) -> dict[str, str]:
    """Return `files`, name to text, with the common headers of `templates/` that they include."""
    source = "".join(files.values())
    names = (name for name in _SHARED_HEADERS if f'#include "{name}"' in source)
    return {**files} | {name: template_text(name) for name in names}


class Library:
    """A loaded library. Calls release the interpreter lock."""

    def __init__(self, ffi: Any, path: Path) -> None:
        self.ffi = ffi
        # Never unloaded: at exit, a thread of the pool may still be waiting in it.
        self.lib = ffi.dlopen(str(path), os.RTLD_NOW | os.RTLD_NODELETE)

    def argument(self, value: Any) -> Any:
        """Convert an array, a `Struct` or None to a pointer, whose type cffi will check."""
        if isinstance(value, np.ndarray):
            return self.ffi.from_buffer(_C_TYPES[value.dtype], value)
        if isinstance(value, Struct):
            return value.pointer
        return self.ffi.NULL if value is None else value

    def call(self, function: str, *arguments: Any) -> Any:
        """Call a function of the library, on the caller's thread."""
        return getattr(self.lib, function)(*map(self.argument, arguments))

    def address(self, value: np.ndarray[Any, Any] | Struct | str) -> int:
        """Return the address of an array's data, of a structure, or of a named function."""
        item = getattr(self.lib, value) if isinstance(value, str) else self.argument(value)
        return int(self.ffi.cast("uintptr_t", item))


class Struct:
    """A C structure that keeps alive the arrays that it points to."""

    def __init__(self, library: Library, c_type: str, **fields: Any) -> None:
        self._library = library
        self._fields: dict[str, Any] = {}
        self.pointer = library.ffi.new(f"{c_type} *")
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        """Set fields by name. A dictionary stands for a nested structure."""
        convert = self._library.argument
        for name, value in fields.items():
            if isinstance(value, dict):
                setattr(self.pointer, name, {key: convert(item) for key, item in value.items()})
            else:
                setattr(self.pointer, name, convert(value))
            self._fields[name] = value


def load_library(
    name: str, files: Mapping[str, str], declarations: str, flags: tuple[str, ...] = ()
) -> Library:
    """Compile the `.c` files among `files` (name to text), unless the cache has the result.

    `declarations` is a C header. Its preprocessor lines are dropped, and cffi reads the rest.
    """
    compiler, files = find_compiler(), with_shared_headers(files)
    declarations = files.get("kernel.h", "") + declarations
    path = cache.entry(name, ".so", compiler.identity, repr(flags), *chain(*files.items()))
    if path not in _loaded:
        cache.cached(path, lambda: _compile(name, files, flags))
        try:
            _loaded.setdefault(path, Library(_interface(declarations), path))
        except OSError as error:
            raise BuildError(f"cannot load the kernel: {error}") from None
    return _loaded[path]


def _compile(name: str, files: Mapping[str, str], flags: tuple[str, ...]) -> bytes:
    from tempfile import TemporaryDirectory  # it costs memory, and a warm run builds nothing

    log.info(f"compiling {name}")
    with TemporaryDirectory(prefix="rheoforge-") as scratch:
        folder = Path(scratch)
        for file, text in files.items():
            (folder / file).write_text(text, encoding="utf-8")
        sources = [name for name in files if name.endswith(".c")]
        find_compiler().build(folder, sources, "kernel.so", flags)
        return (folder / "kernel.so").read_bytes()


@functools.cache
def _interface(declarations: str) -> Any:
    """Return cffi's parsed form of a header. Parsing C takes longer than a small solve."""

    def parse() -> str:
        builder, source = cffi.FFI(), StringIO()
        lines = declarations.splitlines()
        builder.cdef("\n".join(line for line in lines if not line.startswith("#")))
        # Otherwise cffi reports on stdout, which `--json` must keep clean.
        builder.set_source("interface", None, compiler_verbose=False)
        builder.emit_python_code(source)  # type: ignore[arg-type]  # the stubs know only paths
        return source.getvalue()

    module: dict[str, Any] = {}
    # cffi wrote this code from the project's own headers.
    exec(cache.cached_text("interface", cffi.__version__ + declarations, parse), module)
    return module["ffi"]
