"""The commands and their flags. Importing this does not import JAX."""

import argparse
from pathlib import Path
from typing import Any

import jmmc

_STATUS = "exit status: 0 ok, 2 bad input, 3 finished but not to be trusted, 130 interrupted"
_MODEL, _PETAB = "a file that defines `model`", ", or a PEtab problem's YAML, which has its data"


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="jmmc", description=jmmc.__doc__, epilog=_STATUS)
    top.add_argument("--version", action="version", version=f"jmmc {jmmc.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str) -> Any:
        # Unset flags stay out of the namespace, so the library's defaults are the only ones.
        sub = commands.add_parser(
            name, help=about, description=about, epilog=_STATUS, allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )  # fmt: skip
        out = Path(f"jmmc-{name}")
        sub.add_argument("--out", type=Path, default=out, metavar="DIR", help=f"default: {out}")
        sub.add_argument("--seed", type=int, default=0, help="default: 0")
        sub.add_argument(
            "--progress", action=argparse.BooleanOptionalAction, default=True, help="on stderr"
        )
        sub.add_argument(
            "--no-cache", dest="cache", action="store_false", default=True,
            help="keep no compiled programs between runs",
        )  # fmt: skip
        return sub

    demo = command("demo", "simulate a Lorenz-63 CSV, fit it and draw the figures")
    demo.add_argument("--chaotic", action="store_true", help="25 time units, fitted by the filter")
    _fit_flags(_table_flags(command("fit", "the posterior of a model's parameters"), petab=True))
    match = command("match", "the distribution of parameters whose outputs match the data")
    _table_flags(match)
    match.add_argument("--chains", type=int, metavar="N", help="sets in a round; default: 12288")
    match.add_argument("--draws", type=int, metavar="N", help="in the result; default: 16384")
    predict = command("predict", "simulate new times, doses or inputs under a result's parameters")
    predict.add_argument("model", type=Path, metavar="MODEL.py", help=_MODEL + _PETAB)
    predict.add_argument("result", metavar="RESULT", help="a posterior.nc, or the word prior")
    predict.add_argument(
        "design", type=Path, metavar="DESIGN", help="a table; values may be absent"
    )
    predict.add_argument("--draws", type=int, metavar="N", help="parameter sets; default: 1000")
    predict.add_argument("--by", metavar="COLUMN", help="of experiments; default: the result's")
    predict.add_argument("--given", type=Path, metavar="DATA", help="rows of new subjects")
    predict.add_argument(
        "--change", action="append", metavar="SCENARIO",
        help="k=0.5,v=2, or the name of a dict or a function in MODEL.py; repeat it for several",
    )  # fmt: skip
    _reading_flags(predict)
    _paper_flags(command("paper", "Herty and Ringhofer's Lorenz-63 experiments"))
    kinetic = command("kinetic", "particles against the kinetic equations")
    kinetic.add_argument("--particles", type=int, metavar="N", help="default: 100000")
    kinetic.add_argument("--cells", type=int, metavar="N", help="of the grid; default: 320")
    return top


def _table_flags(sub: Any, petab: bool = False) -> Any:
    sub.add_argument("model", type=Path, metavar="MODEL.py", help=_MODEL + _PETAB * petab)
    data = sub.add_argument("data", type=Path, metavar="DATA", help="CSV, TSV, text or xlsx")
    # With nargs="?", a flag between the two would leave DATA unread before Python 3.13.
    data.required = not petab
    sub.add_argument("--start", type=Path, metavar="FILE", help="a posterior.nc to update")
    return _reading_flags(sub)


def _reading_flags(sub: Any) -> Any:
    reading = sub.add_argument_group("reading the data")
    reading.add_argument("--time", metavar="COLUMN", help="default: found by its name")
    reading.add_argument("--time-unit", metavar="UNIT", help="for dates (default: days) and h:mm")
    reading.add_argument("--date-format", metavar="FORM", help="such as %%d/%%m/%%Y")
    reading.add_argument("--decimal", metavar="MARK", help=". or ,")
    reading.add_argument("--encoding", metavar="NAME", help="such as cp1250")
    reading.add_argument("--sheet", metavar="NAME", help="of a workbook")
    reading.add_argument("--missing", action="append", metavar="TEXT", help="skip such cells")
    reading.add_argument("--long", nargs=2, metavar=("NAMES", "VALUES"), help="two columns")
    reading.add_argument("--censored", metavar="COLUMN", help="1 below the value, -1 above")
    reading.add_argument("--occasion", metavar="COLUMN", help="the column that tells them apart")
    return sub


def _fit_flags(sub: Any) -> None:
    sub.add_argument("--chains", type=int, metavar="N", help="default: 64 to 1024, by the cost")
    sub.add_argument("--draws", type=int, metavar="N", help="for each chain; default: as needed")
    sub.add_argument("--by", metavar="COLUMN", help="the column that tells experiments apart")
    sub.add_argument("--likelihood", help="trajectory (default), or filter for chaotic data")
    sub.add_argument("--proposal", help="auto (default), gaussian, gradient or micro-macro")
    sub.add_argument("--precision", help="float64 (default) or float32")
    sub.add_argument("--effort", type=float, metavar="X", help="multiplies the budgets of work")
    sub.add_argument("--seconds", type=float, metavar="S", help="end by then, with the best so far")
    sub.add_argument("--approximate", action="store_true", help="only the quick first two stages")
    sub.add_argument("--checkpoint", type=Path, metavar="DIR", help="store the run, or resume it")


def _paper_flags(sub: Any) -> None:
    sub.add_argument("names", nargs="*", default=[], metavar="EXPERIMENT", help="default: all five")
    sub.add_argument("--experiment", action="append", default=[], help="the same, as a flag")
    sub.add_argument("-T", "--horizon", type=float, help="the terminal time; default: 25")
    sub.add_argument("-N", "--steps", type=int, help="of each chain; default: 10000")
    sub.add_argument("-K", "--data", type=int, help="how many data; default: 10000")
    sub.add_argument("--chains", type=int, help="for each experiment; default: 16")
    sub.add_argument("--solver", help="tsit5 (default), dopri5, bosh3 or ode23")
    sub.add_argument("--gradient", help="bounded (default), raw or one-step")
