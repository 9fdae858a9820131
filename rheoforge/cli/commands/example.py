"""`rheoforge example`: list the shipped cases, or copy one out."""

from __future__ import annotations

import argparse
import os
import re
import shlex
import tomllib
from pathlib import Path

from rheoforge import examples
from rheoforge.errors import InputError, did_you_mean
from rheoforge.files import writing

CASE = "case.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("name", nargs="?", metavar="NAME", help="without it, list the examples")
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="default: NAME")


def run(args: argparse.Namespace) -> int:
    """List the examples, or copy one to a folder without overwriting a changed file."""
    cases = {
        case.parent.name: case for case in sorted(Path(examples.__path__[0]).glob(f"*/{CASE}"))
    }
    if args.name is None:
        for name, case in cases.items():
            print(f"{name:18}{tomllib.loads(case.read_text(encoding='utf-8'))['title']}")
        return 0
    name = args.name.casefold().replace("_", "-")
    if name not in cases:
        raise InputError(f"no example {args.name!r:.60}; {did_you_mean(name, cases)}")
    folder = args.folder or Path(name)
    sources = (file for file in cases[name].parent.iterdir() if file.is_file())
    copies = {folder / file.name: file.read_bytes() for file in sources}
    for shared in re.findall(rb'"(\.\./.+?)"', copies[folder / CASE]):  # another example's mesh
        source = cases[name].parent / shared.decode()
        copies[folder / source.name] = source.read_bytes()
        copies[folder / CASE] = copies[folder / CASE].replace(shared, source.name.encode())
    for target, content in copies.items():
        if os.path.lexists(target) and not (target.is_file() and target.read_bytes() == content):
            raise InputError(f"{target} exists and would be overwritten; name another folder")
    for target, content in copies.items():
        with writing(target) as draft:
            draft.write_bytes(content)
    print(
        f"copied to {folder}; solve it with:\n    rheoforge run {shlex.quote(str(folder / CASE))}"
    )
    return 0
