"""Reading whole files, and writing them so that a reader sees the old content or the new."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rheoforge.errors import InputError


def file_bytes(path: str | os.PathLike[str]) -> bytes:
    """Read a whole file, with no buffer, which halves the time for a small one."""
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


@contextmanager
def writing(path: str | os.PathLike[str], suffixes: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a draft that replaces `path` if the block succeeds. Missing folders are made."""
    target = Path(path)
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: the name must end in {' or '.join(suffixes)}")
    if target.is_dir():
        raise InputError(f"{target}: cannot write it: it is a folder")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as draft:
            yield draft
    except OSError as error:
        raise InputError(f"{target}: cannot write it: {error.strerror or error}") from None


def text(data: bytes) -> str:
    """Decode a user's bytes: UTF-8, UTF-16 or UTF-32 with its mark, or else Windows-1252."""
    from bs4 import UnicodeDammit  # slow to import, and a program that reads no file is spared it

    # Latin-1 serves the five bytes that Windows-1252 leaves undefined.
    encodings = ["utf-8", "cp1252", "latin-1"]
    return (data and UnicodeDammit(data, user_encodings=encodings).unicode_markup) or ""
