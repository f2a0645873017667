"""Repeats the paper's experiments: prints its tables beside ours, and draws its figures."""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from paper_examples import (
    against_newton,
    against_truncation,
    reduced_models,
    step_responses,
    three_spaces,
)
from paper_examples.bench import Bench
from stillwake import StillwakeError

_PARTS = {
    "example1": reduced_models.run,
    "example2": against_truncation.run,
    "example3": against_newton.run,
    "spaces": three_spaces.run,
    "steps": step_responses.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/paper", description=__doc__)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("runs/paper"),
        metavar="DIR",
        help="where the tables and figures go (default: %(default)s)",
    )
    parser.add_argument("--only", action="extend", nargs="+", choices=_PARTS, help="default: all")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="mesh level 0 and few steps")
    size.add_argument("--long", action="store_true", help="example 2 on level 2 as well")
    given = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("the methods that we compare with are serial. Run this on one rank.")
    try:
        given.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {given.output}: {error.strerror}.")
    with TemporaryDirectory() as scratch, threadpool_limits(1):
        bench = Bench(given.output, Path(scratch), given.quick, given.long)
        for name in dict.fromkeys(given.only or _PARTS):
            try:
                text = _PARTS[name](bench)
            except StillwakeError as error:
                sys.exit(f"error: {name}: {error}")
            (given.output / f"{name}.md").write_text(text, encoding="utf-8")
            print(text, flush=True)


if __name__ == "__main__":
    main()
