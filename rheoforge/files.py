"""Reading whole files, and writing them so that a reader sees the old content or the new."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def file_bytes(path: str | os.PathLike[str]) -> bytes:
    """With no buffer, which halves the time for a small file."""
    with open(path, "rb", buffering=0) as file:
        return file.readall()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` if the block succeeds."""
    target = Path(path)
    draft = target.with_name(f".{target.stem[:80]}.{os.urandom(6).hex()}{target.suffix}")
    try:
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
