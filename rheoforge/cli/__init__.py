"""The `rheoforge` command. It loads one subcommand, and turns exceptions into exit statuses."""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import NoReturn

from rheoforge import __version__
from rheoforge.errors import InputError, NotConverged, RheoforgeError, did_you_mean
from rheoforge.runtime.parallel.launch import launched

log = logging.getLogger("rheoforge")

FAULT, BAD_INPUT, NOT_CONVERGED, INTERRUPTED, CLOSED_PIPE = 1, 2, 3, 130, 141
COMMANDS = {
    "run": "solve a case file",
    "example": "list the shipped cases, or copy one out",
    "law": "list, check or plot constitutive laws",
    "fit": "fit a law to a measured flow curve",
    "mesh": "describe a mesh file",
    "converge": "refine a case, and report errors and orders",
    "generate": "write the C kernels",
}


def console() -> NoReturn:
    """Run as a process of its own, which is short: start and exit are a large part of it."""
    # The solver runs its own threads, and OpenBLAS's would spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)
    # A batch queue ends a job with SIGTERM. As with Ctrl-C, the last iterate is then kept.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if launched()[1] > 1:
        from rheoforge.cli.ranks import run_on_ranks

        status = run_on_ranks(main, is_shared=" ".join(sys.argv[1:2]).casefold() == "run")
    else:
        status = main()
    if "mpi4py" in sys.modules or "petsc4py" in sys.modules:
        sys.exit(status)  # MPI is finalised only by the interpreter's full exit
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):
            stream.flush()
    os._exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    try:
        status = _dispatch(list(sys.argv[1:] if argv is None else argv))
        print(end="", flush=True)
        return status
    except SystemExit as stop:  # from argparse
        return stop.code if isinstance(stop.code, int) else 0
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        return CLOSED_PIPE
    except Exception as error:
        if os.environ.get("RHEOFORGE_DEBUG"):
            raise
        status, message = _explain(error)
        print(f"error: {_printable(message)}", file=sys.stderr)
        return status


def _dispatch(words: list[str]) -> int:
    if not words or words[0].startswith("-"):
        parser = _overview()
        parser.parse_args(words[:1])
        parser.print_help(sys.stderr)
        return BAD_INPUT
    name = words[0].casefold()
    if name not in COMMANDS:
        hint = "did you mean 'run' before it?" if name.endswith(".toml") else ""
        raise InputError(f"no command {words[0]!r:.80}; {hint or did_you_mean(name, COMMANDS)}")
    command = import_module(f"rheoforge.cli.commands.{name}")
    parser = argparse.ArgumentParser(
        prog=f"rheoforge {name}",
        description=f"{COMMANDS[name][0].upper()}{COMMANDS[name][1:]}.",
        # Each argument is checked by a formatter, which would import much to find its width.
        formatter_class=partial(argparse.HelpFormatter, width=80),
    )
    command.add_arguments(parser)
    parser.formatter_class = argparse.HelpFormatter
    arguments = parser.parse_args(words[1:])
    with _printing_log():
        return int(command.run(arguments))


def _overview() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="rheoforge",
        usage="%(prog)s COMMAND ...",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        description="Creeping flow of any fluid whose constitutive law is a formula."
        f"\n\ncommands:\n{listing}",
        epilog="`rheoforge COMMAND --help` describes a command.\n"
        "Exit status: 0 solved, 2 bad input, 3 not converged.",
    )
    parser.add_argument("--version", action="version", version=f"rheoforge {__version__}")
    return parser


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, NotConverged):
        return NOT_CONVERGED, str(error)
    if isinstance(error, RheoforgeError):
        return BAD_INPUT if isinstance(error, InputError) else FAULT, str(error)
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return BAD_INPUT, f"{where}{error.strerror or error}"
    if isinstance(error, MemoryError):
        return BAD_INPUT, "out of memory; use fewer cells or a lower degree"
    return FAULT, (
        f"a fault in rheoforge itself ({type(error).__name__}: {str(error)[:300]}). "
        "Set RHEOFORGE_DEBUG=1 to see where"
    )


def _printable(text: str) -> str:
    """Messages quote names from files, which must not carry control codes to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


class _StderrHandler(logging.Handler):
    """Prints progress and warnings. A closed stderr stops no solve."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError, ValueError, AttributeError):
            sys.stderr.write(f"{prefix}{_printable(record.getMessage())}\n")
            sys.stderr.flush()


@contextmanager
def _printing_log() -> Iterator[None]:
    """Send the log to stderr, and nowhere else, while a command runs."""
    handler, level, propagate = _StderrHandler(), log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
