"""The commands and their options."""

from __future__ import annotations

import argparse
import difflib
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from hpc_coarsen.errors import InputError
from hpc_coarsen.ranks.launcher import launcher_rank
from hpc_coarsen.version import __version__

COMMANDS = {
    "run": "run a case, or continue it if its directory exists (the default command)",
    "resume": "continue the run in a directory, perhaps with a later stop",
    "sweep": "run a case for several values of a key, and compare the runs",
    "status": "say how far a run has got, and why it stopped",
    "report": "write report.html for one run, several overlaid, or a sweep",
    "plot": "draw one figure for a paper, of some columns or of a snapshot",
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
    run, resume, sweep, status, report, plot, movie, export, compare, study, scaling, example, doctor = (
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
        "--fps", type=_between(0.1, 120), metavar="N", help="pictures a second; default: 2 to 25, for about 6 seconds"
    )
    movie.add_argument("--field", metavar="NAME", help="one field or quantity; default: all the fields")
    _add_plot_options(plot)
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
    for command in (run, resume, sweep, study, doctor):
        command.add_argument(
            "--backend", metavar="NAME", help="cpu (the default), cuda for GPUs, numpy or cuda-emulator"
        )
    for command in (run, resume):
        command.add_argument("--process-grid", type=_process_grid, metavar="PxQ", help="in 3D, ranks along x and y")
    return parser


def _add_plot_options(plot: argparse.ArgumentParser) -> None:
    plot.add_argument("directories", nargs="+", metavar="DIR", help="the columns of several runs are overlaid")
    plot.add_argument("-o", "--output", type=Path, metavar="FILE", help=".pdf, .svg or .png; default: DIR/plot.pdf")
    columns, snapshot, look = map(plot.add_argument_group, ("columns", "or a snapshot", "the look"))
    columns.add_argument("-y", "--y", nargs="+", action="extend", metavar="COLUMN", help="such as energy, count or S")
    columns.add_argument("-x", "--x", metavar="COLUMN", help="default: the clock, or the place in a profile, or k")
    columns.add_argument("--at", nargs="+", type=_finite, metavar="TIME", help="the nearest profiles or S(k)")
    snapshot.add_argument("--snapshot", type=int, metavar="INDEX", help="from 0; default: -1, the last")
    snapshot.add_argument("--field", metavar="NAME", help="a field, a counted field or a quantity")
    snapshot.add_argument("--z", type=int, metavar="INDEX", help="the plane in 3D; default: the middle one")
    snapshot.add_argument("--colormap", metavar="NAME", help="one of Matplotlib's")
    for group, prefix, of in ((look, "x", "the axis"), (look, "y", "the axis"), (snapshot, "", "the colours")):
        group.add_argument(f"--{prefix}range", nargs=2, type=_finite, metavar=("LOW", "HIGH"), help=f"of {of}")
        group.add_argument(f"--{prefix}scale", choices=["linear", "log"], help=f"of {of}")
    for name in ("xlabel", "ylabel", "title"):
        look.add_argument(f"--{name}", metavar="TEXT", help="with any mathematics between $ signs")
    look.add_argument(
        "--size", type=_inches, default="8.6x6.5cm", metavar="WxH", help="in, cm or mm; default: %(default)s"
    )
    look.add_argument("--font-size", type=_between(3, 72), default=9, metavar="POINTS", help="default: 9")
    look.add_argument("--dpi", type=_between(20, 2400), default=300, metavar="N", help="default: 300")


def _finite(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"should be a number, not {text!r}")


def _between(low: float, high: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        if not re.fullmatch(r"\d*\.?\d+", text) or not low <= float(text) <= high:
            raise argparse.ArgumentTypeError(f"should be a number from {low} to {high}, not {text!r}")
        return float(text)

    return read


def _inches(text: str) -> tuple[float, float]:
    if match := re.fullmatch(r"(\d*\.?\d+) *[x×,] *(\d*\.?\d+) *(in|cm|mm|)", text):
        width, height = (float(each) / {"cm": 2.54, "mm": 25.4}.get(match[3], 1) for each in match.group(1, 2))
        if min(width, height) >= 1 and max(width, height) <= 60:
            return width, height
    raise argparse.ArgumentTypeError(f"should be like 8.6x6cm or 4x3in, with sides of 1 to 60 inches, not {text!r}")


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 10**7:
        raise argparse.ArgumentTypeError(f"should be a whole number from 1 to 10,000,000, not {text!r}")
    return int(text)


def _process_grid(text: str) -> tuple[int, ...]:
    return tuple(_count(part.strip()) for part in re.split(r"[xX×,]", text))
