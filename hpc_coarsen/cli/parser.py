"""The commands and their options."""

from __future__ import annotations

import argparse
import difflib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from hpc_coarsen.cli.launcher import launcher_rank
from hpc_coarsen.errors import InputError
from hpc_coarsen.version import __version__

COMMANDS = {
    "run": "run a case, or continue it if its directory exists (the default command)",
    "resume": "continue the run in a directory, perhaps with a later stop",
    "sweep": "run a case for several values of a key, and compare the runs",
    "status": "say how far a run has got, and why it stopped",
    "report": "write report.html for one run, several overlaid, or a sweep",
    "movie": "make an MP4 or a GIF from a run's frames, or else its snapshots",
    "export": "copy a run's snapshots to export.vtkhdf, for ParaView's contours",
    "compare": "measure the error of a run against a reference",
    "study": "measure the error of a case's settings, or repeat the paper's analysis",
    "scaling": "tabulate and plot the time of a step, from runs on different numbers of ranks",
    "example": "list the cases and job scripts that come with the program, or print one",
    "doctor": "check MPI, the launcher and HDF5",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # before Python 3.14, -1e-3 is taken for an option

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def _print_message(self, message: str, file: Any = None) -> None:
        if launcher_rank() == 0:
            super()._print_message(message, file)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The options of a command line. With no command named, the command is `run`."""
    first = arguments[0] if arguments else ""
    if first not in (*COMMANDS, "-h", "--help", "--version"):
        close = difflib.get_close_matches(first, COMMANDS, n=1, cutoff=0.7)
        if close and first.isalpha() and not Path(first).is_file():
            raise InputError(f"unknown command {first!r}; did you mean {close[0]}?")
        arguments = ["run", *arguments]
    return _build().parse_args(arguments)


def _build() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hpc-coarsen",
        description="Phase separation to very late times. Start it with mpirun -n N to use N ranks.",
        epilog="Exit status: 0 finished, 1 failed, 2 bad input, 75 stopped early with a checkpoint.",
    )
    parser.add_argument("--version", action="version", version=f"hpc-coarsen {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    run, resume, sweep, status, report, movie, export, compare, study, scaling, example, _ = (
        commands.add_parser(name, help=text, description=text, allow_abbrev=False) for name, text in COMMANDS.items()
    )

    run.add_argument("case", nargs="?", metavar="CASE.toml", help="without one, the default case")
    run.add_argument("-o", "--output", metavar="DIR", help="default: runs/ and the name of the case file or model")
    run.add_argument("--dry-run", action="store_true", help="only say what the run needs; starts no MPI")
    run.add_argument("--ranks", type=_count, metavar="N", help="with --dry-run: plan for N ranks")
    resume.add_argument("directory", metavar="DIR")
    status.add_argument("directory", metavar="DIR")
    export.add_argument("directory", metavar="DIR")
    report.add_argument("directories", nargs="+", metavar="DIR", help="the report goes in the first")
    compare.add_argument("directory", metavar="DIR", help="the table and the plot go here")
    compare.add_argument("reference", metavar="REFERENCE")
    scaling.add_argument("directory", metavar="DIR", help="holds the runs; the table and the plot go here")

    movie.add_argument("directory", metavar="DIR")
    movie.add_argument("-o", "--output", type=Path, metavar="FILE", help="NAME.mp4 or NAME.gif; default: DIR/movie.mp4")
    movie.add_argument(
        "--fps", type=_pace, metavar="N", help="pictures a second; default: 2 to 25, for about 6 seconds"
    )
    example.add_argument("name", nargs="?", metavar="NAME")

    sweep.add_argument("case", metavar="CASE.toml")
    sweep.add_argument("key", metavar="KEY", help="as in --set")
    sweep.add_argument("values", nargs="+", metavar="VALUE")
    sweep.add_argument("-o", "--output", metavar="DIR", help="the runs go in DIR/KEY=VALUE; default: runs/CASE-sweep")

    study.add_argument("name", choices=["accuracy", "paper"])
    study.add_argument("case", nargs="?", metavar="CASE.toml", help="for accuracy")
    study.add_argument("-o", "--output", metavar="DIR", help="default: studies/ and the study's name")
    study.add_argument("--quick", action="store_true", help="smaller and rougher")
    study.add_argument("--target", type=float, metavar="ERROR", help="for accuracy: relative error in E (default 0.01)")

    for command in (run, resume, sweep, study):
        command.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key, as in stop.time=1e5"
        )
    for command in (run, resume):
        command.add_argument("--process-grid", type=_process_grid, metavar="PxQ", help="in 3D, ranks along x and y")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 10**7:
        raise argparse.ArgumentTypeError(f"should be a whole number from 1 to 10,000,000, not {text!r}")
    return int(text)


def _pace(text: str) -> float:
    if not re.fullmatch(r"\d*\.?\d+", text) or not 0.1 <= float(text) <= 120:
        raise argparse.ArgumentTypeError(f"should be a number from 0.1 to 120, not {text!r}")
    return float(text)


def _process_grid(text: str) -> tuple[int, ...]:
    return tuple(_count(part.strip()) for part in re.split(r"[xX×,]", text))
