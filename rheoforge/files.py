"""Reading whole files, and writing them so that a reader sees the old content or the new."""

from __future__ import annotations

import fcntl
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rheoforge.errors import InputError

_DRAFT = re.compile(r"\..+\.[0-9a-f]{12}(\.\w+)?")


def file_bytes(path: str | os.PathLike[str]) -> bytes:
    """Read a whole file, with no buffer, which halves the time for a small one."""
    with open(path, "rb", buffering=0) as file:
        return file.readall()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` if the block succeeds."""
    target = Path(path)
    draft = target.with_name(f".{target.stem[:80]}.{os.urandom(6).hex()}{target.suffix}")
    with _locked(target.parent, alone=False):
        try:
            yield draft
            with open(draft, "rb+") as written:
                os.fsync(written.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def clear_drafts(folder: Path) -> None:
    """Remove the drafts that a killed process left in a folder, unless another is writing there."""
    with suppress(OSError):
        if drafts := [name for name in os.listdir(folder) if _DRAFT.fullmatch(name)]:
            with _locked(folder, alone=True) as is_alone:
                for name in drafts if is_alone else ():
                    (folder / name).unlink(missing_ok=True)


@contextmanager
def _locked(folder: Path, alone: bool) -> Iterator[bool]:
    """Try to lock a folder, and yield whether it worked. The lock ends with the process."""
    with ExitStack() as stack:
        is_locked = False
        with suppress(OSError):
            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            is_locked = True
        yield is_locked


def require_nameable(path: str | os.PathLike[str]) -> None:
    """Refuse a file name that has letters which the locale's encoding lacks."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        raise InputError(
            f"{os.fspath(path)!a}: the locale's encoding, {sys.getfilesystemencoding()}, cannot "
            "spell this name; set PYTHONUTF8=1, or use a UTF-8 locale"
        ) from None


@contextmanager
def writing(path: str | os.PathLike[str], suffixes: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a draft that replaces `path` if the block succeeds. Missing folders are made."""
    target = Path(path)
    require_nameable(target)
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
