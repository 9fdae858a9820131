"""The cache of generated text and built libraries.

Every entry is named by a hash of all that went into it, and appears by an atomic rename. So a
killed builder leaves only a draft that nobody reads. A lock saves the ranks of a parallel run from
all building the same entry, but nothing depends on it.
"""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from importlib.util import source_hash
from pathlib import Path
from typing import Any, TypeVar

from rheoforge.errors import BuildError
from rheoforge.files import file_bytes, replacing
from rheoforge.runtime.native.threads import together

Result = TypeVar("Result")

_PATIENCE = 30.0  # seconds
_DIGEST_SIZE = len(source_hash(b""))
_may_build = ContextVar("may_build", default=True)


class _NotBuilt(Exception):
    """An entry is missing, and this is not the time to build it."""


class _BuildClock:
    """Wall time during which at least one thread was generating or compiling."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._builders = 0
        self._since = 0.0
        self._lock = threading.Lock()

    @contextmanager
    def running(self) -> Iterator[None]:
        with self._lock:
            if not self._builders:
                self._since = time.perf_counter()
            self._builders += 1
        try:
            yield
        finally:
            with self._lock:
                self._builders -= 1
                if not self._builders:
                    self.seconds += time.perf_counter() - self._since


build_clock = _BuildClock()


def cache_folder() -> Path:
    """$RHEOFORGE_CACHE, else `rheoforge` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("RHEOFORGE_CACHE") or os.path.join(base, "rheoforge")).absolute()


def digest(parts: Iterable[bytes]) -> str:
    """By the hash that guards Python's own bytecode. `hashlib` is slow to load."""
    return source_hash(b"".join(map(source_hash, parts))).hex()


def entry(name: str, suffix: str, *inputs: str) -> Path:
    """Where the product of `inputs` is kept. `name` is the program's own text, never a user's."""
    key = digest(text.encode(errors="surrogatepass") for text in inputs)
    return cache_folder() / f"{name}-{key}{suffix}"


def store(path: Path, content: bytes) -> None:
    """Write an entry, followed by its checksum."""
    try:
        with replacing(path) as draft:
            draft.write_bytes(content + source_hash(content))
    except OSError as error:
        raise _unwritable(path.parent, error) from None


def fetch(path: Path) -> bytes | None:
    """An entry's content, or None if it is missing or damaged."""
    try:
        stored = file_bytes(path)
    except OSError:
        return None
    content, checksum = stored[:-_DIGEST_SIZE], stored[-_DIGEST_SIZE:]
    return content if source_hash(content) == checksum else None


def cached_text(name: str, key: str, produce: Callable[[], str]) -> str:
    """The text that `produce` returns, kept under `key`, which must cover all its inputs."""
    return cached(entry(name, ".txt", key), lambda: produce().encode()).decode()


def cached(path: Path, produce: Callable[[], bytes]) -> bytes:
    """An entry's content, which is built and stored first if need be."""
    if (content := fetch(path)) is None:
        if not _may_build.get():
            raise _NotBuilt
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise _unwritable(path.parent, error) from None
        with build_clock.running(), _turn(path):
            if (content := fetch(path)) is None:
                content = produce()
                store(path, content)
    return content


def load_all(loads: Sequence[Callable[[], Result]]) -> list[Result]:
    """Those that must build run side by side. For the others, threads would only cost time."""
    results: list[Any] = [None] * len(loads)
    missing = []
    token = _may_build.set(False)
    try:
        for index, load in enumerate(loads):
            try:
                results[index] = load()
            except _NotBuilt:
                missing.append(index)
    finally:
        _may_build.reset(token)
    if missing and not _may_build.get():
        raise _NotBuilt
    for index, result in zip(missing, together([loads[i] for i in missing]), strict=True):
        results[index] = result
    return results


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Waits, but not for ever, while another process builds. Its death releases the lock."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            lock = path.with_name(f".{path.name}.lock")
            file, deadline = stack.enter_context(lock.open("a")), time.monotonic() + _PATIENCE
            stack.callback(lock.unlink, missing_ok=True)
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    time.sleep(0.02)
        yield


def _unwritable(folder: Path, error: OSError) -> BuildError:
    return BuildError(
        f"cannot write the kernel cache {folder}: {error.strerror}. "
        "Set RHEOFORGE_CACHE to a folder that you can write"
    )
