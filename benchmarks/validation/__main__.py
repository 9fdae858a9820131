"""Print the tables of docs/reference/validation.md. The status is 1 if any figure misses."""

from __future__ import annotations

import argparse
import logging
from importlib import import_module

from benchmarks.validation.figure import HEADER

TOPICS = (
    *("ducts", "curved", "solids", "contrasts", "ice", "cavity", "units"),
    *("heat", "convection", "subduction", "thixotropy", "polymers", "viscoelastic", "inertia"),
)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(TOPICS)}; all by default")
    topics = parser.parse_args(arguments).topics or TOPICS
    if unknown := set(topics) - set(TOPICS):
        parser.error(f"there is no topic {min(unknown)!r}")
    misses = 0
    for topic in topics:
        for table in import_module(f"benchmarks.validation.{topic}").TABLES:
            title, _, setup = table.__doc__.partition("\n")
            print(f"## {title.rstrip('.')}\n")
            print(*map(str.strip, setup.strip().splitlines()), "", HEADER, sep="\n")
            for figure in table():
                print(figure, flush=True)
                misses += not figure.passes
            print()
    return int(misses > 0)


if __name__ == "__main__":
    logging.getLogger("rheoforge").setLevel(logging.ERROR)
    raise SystemExit(main())
