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
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rheoforge.errors import BuildError
from rheoforge.files import replacing

_PATIENCE = 30.0  # seconds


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
    folder = Path(os.environ.get("RHEOFORGE_CACHE") or Path(base, "rheoforge")).absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from None
    return folder


def entry(name: str, suffix: str, *inputs: str) -> Path:
    """Where the product of `inputs` is kept. `name` is the program's own text, never a user's."""
    digest = hashlib.sha256()
    for text in inputs:
        digest.update(hashlib.sha256(text.encode(errors="surrogatepass")).digest())
    return cache_folder() / f"{name}-{digest.hexdigest()[:24]}{suffix}"


def store(path: Path, content: bytes) -> None:
    """Write an entry, followed by its checksum."""
    try:
        with replacing(path) as draft:
            draft.write_bytes(content + hashlib.sha256(content).digest())
    except OSError as error:
        raise _unwritable(path.parent, error) from None


def fetch(path: Path) -> bytes | None:
    """An entry's content, or None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content, checksum = stored[:-32], stored[-32:]
    return content if hashlib.sha256(content).digest() == checksum else None


def cached_text(name: str, key: str, produce: Callable[[], str]) -> str:
    """The text that `produce` returns, kept under `key`, which must cover all its inputs."""
    return cached(entry(name, ".txt", key), lambda: produce().encode()).decode()


def cached(path: Path, produce: Callable[[], bytes]) -> bytes:
    """An entry's content, which is built and stored first if need be."""
    if (content := fetch(path)) is None:
        with build_clock.running(), _turn(path):
            if (content := fetch(path)) is None:
                content = produce()
                store(path, content)
    return content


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
