"""The `rheoforge` command. It loads one subcommand, and turns exceptions into exit statuses."""

from __future__ import annotations

import argparse
import gc
import io
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import NoReturn

from rheoforge import __version__
from rheoforge.cli.ranks import run_on_ranks
from rheoforge.cli.signals import treat_as_interrupts
from rheoforge.cli.status import BAD_INPUT, CLOSED_PIPE, INTERRUPTED, explain
from rheoforge.errors import InputError, did_you_mean
from rheoforge.runtime.parallel.launch import launched, set_petsc_options

log = logging.getLogger("rheoforge")

COMMANDS = {
    "run": "solve a case file",
    "example": "list the shipped cases, or copy one out",
    "law": "list, check or plot constitutive laws",
    "fit": "fit a law to a measured flow curve",
    "mesh": "describe a mesh file",
    "converge": "refine a case, and report errors and orders",
    "sweep": "solve a case at several values, and tabulate and plot it",
    "optimize": "find the values that match outputs, make one least, or fit data",
    "generate": "export a law, or write the C kernels",
}
_SHARING = ("run", "sweep", "optimize")  # under mpiexec, their ranks solve each case together


def console() -> NoReturn:
    """Set up the process, run its command line, and exit with the command's status."""
    # Case files are UTF-8, so the names in them must reach files and the terminal as UTF-8 too.
    if sys.getfilesystemencoding() == "ascii" and sys.orig_argv[1:3] != ["-X", "utf8"]:
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    # The solver runs its own threads, and OpenBLAS's would spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # imports make many objects, and hardly any garbage
    # Beautiful Soup only decodes text here. Its CSS selectors would add a sixth to a small run.
    sys.modules.setdefault("soupsieve", ModuleType("soupsieve"))
    treat_as_interrupts()
    set_petsc_options("-no_signal_handler")  # PETSc would take SIGTERM for a crash
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if launched()[1] > 1:
        status = run_on_ranks(main, is_shared=" ".join(sys.argv[1:2]).casefold() in _SHARING)
    else:
        status = main()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # the interpreter would flush it again, fail, and change the status to 120
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    gc.freeze()  # spares the exit a search of every object for cycles
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    try:
        status = _dispatch(list(sys.argv[1:] if argv is None else argv))
        print(end="", flush=True)  # a closed pipe shows only when the output is flushed
        return status
    except SystemExit as stop:  # from argparse
        return stop.code if isinstance(stop.code, int) else 0
    except KeyboardInterrupt:
        _say("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        return CLOSED_PIPE
    except Exception as error:
        if os.environ.get("RHEOFORGE_DEBUG"):
            raise
        status, message = explain(error)
        _say(f"error: {message}")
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
    # Only this command is imported: others need SciPy or SymPy, which are slow to load.
    command = import_module(f"rheoforge.cli.commands.{name}")
    description = f"{COMMANDS[name][0].upper()}{COMMANDS[name][1:]}."
    parser = argparse.ArgumentParser(prog=f"rheoforge {name}", description=description)
    command.add_arguments(parser)
    arguments = parser.parse_args(words[1:])
    with _printing_log():
        return int(command.run(arguments))


def _overview() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="rheoforge",
        usage="%(prog)s COMMAND ...",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        description="The flow of any fluid whose constitutive law is a formula."
        f"\n\ncommands:\n{listing}",
        epilog="`rheoforge COMMAND --help` describes a command.\n"
        "Exit status: 0 solved, 2 bad input, 3 not converged.",
    )
    parser.add_argument("--version", action="version", version=f"rheoforge {__version__}")
    return parser


def _say(text: str) -> None:
    """Print a line on stderr, if that is open. Control codes in names from files are escaped."""
    escaped = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    with suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(f"{escaped}\n")
        sys.stderr.flush()


class _StderrHandler(logging.Handler):
    """Prints progress and warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        _say(f"{'warning: ' if record.levelno >= logging.WARNING else ''}{record.getMessage()}")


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
