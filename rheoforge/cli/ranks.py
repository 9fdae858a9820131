"""A command under mpiexec: only the first rank prints, and a failure on any rank ends them all."""

from __future__ import annotations

import io
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from typing import Any

from rheoforge.cli.status import BAD_INPUT
from rheoforge.errors import InputError
from rheoforge.runtime.parallel.launch import SEPARATE_TASKS, every_rank, launched, world

# How long a rank that has stopped waits to hear that the others have too.
_PATIENCE = 3.0


def run_on_ranks(main: Callable[[], int], is_shared: bool) -> int:
    """Run `main` and return the exit status. If its work is not shared, each rank runs its own."""
    rank, size = launched()
    if not is_shared:
        if not rank:
            note = f"this command shares no work, so each of the {size} processes runs by itself"
            print(note, file=sys.stderr)
        return main()
    try:
        notices = world().Dup()
    except InputError as error:
        # Every process says so, since each may be a task with a log of its own.
        cause = f"this is process {rank} of {size} that were launched together, and {error}"
        sys.stderr.write(f"error: {cause}\n{SEPARATE_TASKS}\n")
        return BAD_INPUT
    every_rank.set(True)
    unsaid = io.StringIO()
    with ExitStack() as stack:
        if rank:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(unsaid))
        status = main()
    statuses = _exchange(notices, status)
    if (failed := min((other for other in statuses if statuses[other]), default=None)) is None:
        return 0
    if rank == failed > 0:
        message = unsaid.getvalue()
        print(message[max(message.rfind("error: "), 0) :], end="", file=sys.stderr)
    if len(statuses) < notices.size:  # the others wait for the failed one, in the solve
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2 if rank == failed else _PATIENCE)  # for the launcher to pass the message on
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        notices.Abort(statuses[failed])
    return statuses[failed]


def _exchange(notices: Any, status: int) -> dict[int, int]:
    """Return the status of each rank that has stopped: of all, unless one has failed."""
    statuses = {notices.rank: status}
    others = [rank for rank in range(notices.size) if rank != notices.rank]
    sent = [notices.isend((notices.rank, status), rank) for rank in others]
    deadline = float("inf")
    while len(statuses) < notices.size and time.monotonic() < deadline:
        if any(statuses.values()):
            deadline = min(deadline, time.monotonic() + _PATIENCE)
        if notices.iprobe():
            statuses.update([notices.recv()])
        else:
            time.sleep(0.005)
    for request in sent if len(statuses) == notices.size else ():
        request.wait()
    return statuses
