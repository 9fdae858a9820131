"""The cache of generated text and built libraries.

Every entry is named by a hash of all that went into it, and appears by an atomic rename. So a
killed builder leaves only a draft that nobody reads. A lock saves the ranks of a parallel run from
all building the same entry, but nothing depends on it.
"""

from __future__ import annotations

import hashlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from rheoforge.errors import BuildError
from rheoforge.files import file_bytes, replacing
from rheoforge.runtime.native.threads import together

Result = TypeVar("Result")

_PATIENCE = 30.0  # seconds to wait for another process that is building the same entry
_CHECKSUM_SIZE = hashlib.sha256().digest_size


class _BuildClock:
    """Counts the wall time during which at least one thread was generating or compiling."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._builders = 0
        self._since = 0.0
        self._lock = threading.Lock()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Count the time within a `with` block."""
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
    """Return $RHEOFORGE_CACHE, or else `rheoforge` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("RHEOFORGE_CACHE") or os.path.join(base, "rheoforge")).absolute()


def digest(parts: Iterable[bytes]) -> str:
    """Return a short hash of a sequence of byte strings, fit for a file's name."""
    return _checksum(b"".join(map(_checksum, parts))).hex()[:16]


def entry(name: str, suffix: str, *inputs: str) -> Path:
    """Return where the product of `inputs` is kept. `name` must never be a user's text."""
    key = digest(text.encode(errors="surrogatepass") for text in inputs)
    return cache_folder() / f"{name}-{key}{suffix}"


def store(path: Path, content: bytes) -> None:
    """Write an entry, followed by its checksum."""
    try:
        with replacing(path) as draft:
            draft.write_bytes(content + _checksum(content))
    except OSError as error:
        raise _unwritable(path.parent, error) from None


def fetch(path: Path) -> bytes | None:
    """Return an entry's content, or None if it is missing or damaged."""
    try:
        stored = file_bytes(path)
    except OSError:
        return None
    content, checksum = stored[:-_CHECKSUM_SIZE], stored[-_CHECKSUM_SIZE:]
    return content if _checksum(content) == checksum else None


def cached_text(name: str, key: str, produce: Callable[[], str]) -> str:
    """Return the text from `produce`, kept under `key`, which must cover all its inputs."""
    return cached(entry(name, ".txt", key), lambda: produce().encode()).decode()


def cached(path: Path, produce: Callable[[], bytes]) -> bytes:
    """Return an entry's content, which is built and stored first if need be."""
    if (content := fetch(path)) is not None:
        return content
    from filelock import FileLock  # slow to import, and a warm run builds nothing

    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(path.parent, error) from None
    lock = path.with_name(f".{path.name}.lock")
    with build_clock.running(), ExitStack() as stack:
        # After a timeout, or on a file system that has no locks, build without one.
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(lock, timeout=_PATIENCE))
            stack.callback(lock.unlink, missing_ok=True)
        if (content := fetch(path)) is None:
            content = produce()
            store(path, content)
    return content


def load_all(loads: Sequence[Callable[[], Result]]) -> list[Result]:
    """Call each loader and return the results. Those that must compile do so side by side."""
    return together(loads)


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _unwritable(folder: Path, error: OSError) -> BuildError:
    return BuildError(
        f"cannot write the kernel cache {folder}: {error.strerror}. "
        "Set RHEOFORGE_CACHE to a folder that you can write"
    )
