"""The folder of a run's results. No file in it is replaced until all the new ones are written."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rheoforge.errors import InputError
from rheoforge.files import writing

SUMMARY = "summary.json"
UNCONVERGED = "unconverged"  # the stem of every file of a run that stopped short

Writers = dict[str, Callable[[Path], object]]  # for each file's name, what writes it to a path


def require_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written, so that no solve is wasted. Nothing is made yet."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"cannot write results to {folder}: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write results to {folder}: no permission; choose another with -o")


def write_results(folder: Path, writers: Writers, summary: dict[str, Any], started: float) -> str:
    """Write the files and the summary, and return the summary's text.

    The summary's times are completed in place; `started` is the run's first `time.perf_counter()`.
    """
    names = [SUMMARY] if summary["converged"] else [f"{UNCONVERGED}.json"]
    if not summary["converged"] and not _holds_a_solution(folder):
        names.append(SUMMARY)
    began = time.perf_counter()
    with ExitStack() as stack:  # it unwinds backwards, so the summary is the last to appear
        drafts = {name: stack.enter_context(writing(folder / name)) for name in (*names, *writers)}
        for name, write in writers.items():
            try:
                write(drafts[name])
            except InputError as error:
                raise InputError(str(error).replace(drafts[name].name, name)) from None
        now = time.perf_counter()
        summary["seconds"]["output"] += now - began
        summary["seconds"]["total"] = now - started
        text = json.dumps(without_nan(summary | {"files": list(writers)}), indent=2)
        for name in names:
            drafts[name].write_text(text + "\n", encoding="utf-8")
    if summary["converged"]:
        for suffix in ("json", "vtu", "pvtu", "npz"):
            if (outdated := folder / f"{UNCONVERGED}.{suffix}").is_file():
                outdated.unlink()
    return text


def _holds_a_solution(folder: Path) -> bool:
    try:
        return json.loads((folder / SUMMARY).read_bytes())["converged"] is not False
    except (OSError, ValueError, LookupError, TypeError):
        return (folder / SUMMARY).exists()


def without_nan(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy that JSON can hold: NaN and infinity become None."""
    return dict(json.loads(json.dumps(data), parse_constant=lambda _: None))
