"""Checkpoints, from which a run in time resumes: an .npz archive of plain arrays, with a header.

A checkpoint is not a result to keep. Only a release with the same `VERSION` resumes from it.
"""

from __future__ import annotations

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from rheoforge.errors import InputError
from rheoforge.files import writing
from rheoforge.stepping.march import State
from rheoforge.stepping.stepper import Snapshot

FORMAT, VERSION = "rheoforge checkpoint", 1
_SNAPSHOTS = ("past", "errors", "yardstick")
_NUMBERS = [own.name for own in fields(State) if own.name not in ("solutions", *_SNAPSHOTS)]


def save_checkpoint(path: Path, state: State, notes: dict[str, Any]) -> None:
    """Write a state, with any `notes` that JSON can hold. The file appears whole or not at all."""
    snapshots = [*(getattr(state, name) for name in _SNAPSHOTS), *state.solutions]
    arrays: dict[str, Any] = {
        f"{n}.{key}": own[key] for n, own in enumerate(snapshots) for key in own
    }
    numbers = {name: getattr(state, name) for name in _NUMBERS}
    header = {"format": FORMAT, "version": VERSION, "keys": [*state.past], "state": numbers}
    text = np.frombuffer(json.dumps(header | {"notes": notes}).encode(), "u1")
    with writing(path) as draft, open(draft, "wb") as file:
        np.savez(file, header=text, **arrays)


def load_checkpoint(path: Path) -> tuple[State, dict[str, Any]]:
    """Return the state and the notes of a checkpoint, or raise `InputError` with the cause."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
        is_known = (header["format"], header["version"]) == (FORMAT, VERSION)
        if is_known:
            numbers = header["state"] | {"times": tuple(header["state"]["times"])}
            snapshots: list[Snapshot] = [
                {key: arrays[f"{n}.{key}"] for key in header["keys"]}
                for n in range(len(_SNAPSHOTS) + len(numbers["times"]))
            ]
            named: dict[str, Any] = dict(zip(_SNAPSHOTS, snapshots, strict=False))
            state = State(solutions=tuple(snapshots[len(_SNAPSHOTS) :]), **named, **numbers)
            return state, dict(header["notes"])
    except (OSError, MemoryError):
        raise  # the file itself may be sound
    except Exception:  # zipfile and NumPy have a dozen ways to refuse a file
        raise InputError(f"{path.name} is damaged") from None
    raise InputError(f"{path.name} has the format of another release")
