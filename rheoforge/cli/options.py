"""The arguments that every command which solves a case file takes."""

from __future__ import annotations

import argparse
from pathlib import Path

from rheoforge.case.document import read_text
from rheoforge.errors import InputError
from rheoforge.files import clear_drafts
from rheoforge.output.folder import require_writable

MAX_THREADS = 1024


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the case file, `--output`, `--set` and `--threads`."""
    add = parser.add_argument
    add("case", type=Path, metavar="CASE.toml")
    add("-o", "--output", type=Path, metavar="DIR", help="default: CASE-results, beside the case")
    change = "change a key, as in fluid.parameters.n=0.5, or those in @FILE; may be repeated"
    add("--set", action="extend", type=_settings, default=[], metavar="KEY=VALUE", help=change)
    add("--threads", type=int, metavar="N", help="default: every core")


def _settings(text: str) -> list[str]:
    """Return the one setting after `--set`, or for @FILE each of that file's lines."""
    if not text.startswith("@"):
        return [text]
    try:
        lines = read_text(Path(text[1:])).split("\n")
    except InputError as error:
        raise argparse.ArgumentTypeError(f"{text[1:]}: {error}") from None
    return [line for line in lines if line.strip() and not line.lstrip().startswith("#")]


def check_threads(threads: int | None) -> None:
    """Refuse a value of `--threads` that is out of range."""
    if threads is not None and not 1 <= threads <= MAX_THREADS:
        raise InputError(f"--threads: expected 1 to {MAX_THREADS}, not {threads}")


def results_folder(args: argparse.Namespace) -> Path:
    """Return the folder for the results, cleared of old drafts, or refuse an unwritable one."""
    folder: Path = args.output or args.case.with_name(f"{args.case.stem}-results")
    require_writable(folder)
    for place in (folder, *folder.glob("*-pieces")):
        clear_drafts(place)
    return folder
