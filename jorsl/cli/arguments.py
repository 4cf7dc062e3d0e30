"""The commands' arguments and help."""

import argparse
import contextlib
import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import jorsl
from jorsl.cli.about import COMMANDS, LEARNERS

if TYPE_CHECKING:
    from jorsl.identifiers.lags import Lags


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jorsl: error: {message}; see '{self.prog} --help'\n")


def parse(words: Sequence[str]) -> argparse.Namespace:
    # argparse would take a value such as -9999,-999 for a flag.
    joined = re.sub(r"(\0--(?:missing|rows|at))\0(?=-[\d.])", r"\1=", "".join(f"\0{word}" for word in words))
    return parser().parse_args(joined.split("\0")[1:], argparse.Namespace(words=list(words)))


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jorsl", description=jorsl.__doc__)
    top.add_argument("--version", action="version", version=f"jorsl {jorsl.__version__}")
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str) -> argparse.ArgumentParser:
        _, example, text = COMMANDS[name]
        one = choices.add_parser(
            name, help=text.partition("\n")[0], description=text, epilog=f"example: {example}"
        )
        one.add_argument("--json", action="store_true", help="print the results as JSON")
        one.set_defaults(command=name)
        return one

    learn = command("identify")
    _add_record(learn, "by default, those named u… or y…, or as in the resumed model")
    _add_settings(learn)
    learn.add_argument(
        "--refine", action="store_true", help="then fit for free-run error, which can take minutes"
    )
    learn.add_argument(
        "--holdout",
        type=_share,
        default=0.0,
        metavar="SHARE",
        help="keep this share of the rows back from the end, such as 0.3, and validate on it",
    )
    learn.add_argument(
        "--resume", type=Path, metavar="MODEL", help="carry on from this model, FILE being its next rows"
    )
    learn.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for model.npz, predictions.csv and report.png",
    )

    validate = command("validate")
    validate.add_argument("model", type=Path, metavar="MODEL", help="a model.npz")
    _add_record(validate, "by default, those that the model learned")
    validate.add_argument("--out", type=Path, metavar="DIR", help="a folder for validation.png")

    run = command("simulate")
    run.add_argument("model", type=Path, metavar="MODEL", help="a model.npz")
    _add_record(run, "by default, those that the model learned")
    run.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help="a .csv file, or a folder for simulation.csv and simulation.png (default: standard output)",
    )

    show = command("show")
    show.add_argument("model", type=Path, metavar="MODEL", help="a model.npz")
    show.add_argument(
        "--at",
        type=_numbers,
        metavar="U1,U2",
        help="the constant inputs (default: the last that were learned)",
    )
    show.add_argument("--order", type=int, help="of the linear system (default: the order that matters)")
    show.add_argument("--out", type=Path, metavar="DIR", help="a folder for model.png")

    live = command("stream")
    live.add_argument("model", type=Path, metavar="MODEL", help="a model.npz, which the checkpoints replace")
    live.add_argument(
        "--save", type=Path, metavar="PATH", help="write the checkpoints here, and leave MODEL as it is"
    )
    live.add_argument(
        "--every", type=float, default=2.0, metavar="SECONDS", help="between checkpoints (default: 2)"
    )

    _add_columns(live, "reading the rows", "by default, the model's own").add_argument(
        "--trust-order",
        action="store_true",
        help="go on even if the first rows fit far better in another order",
    )
    new = live.add_argument_group("starting from nothing", "The flags after --new go with it alone.")
    new.add_argument(
        "--new",
        action="store_true",
        help="make MODEL, which must not exist, for the columns of --inputs and --outputs",
    )
    _add_settings(new)
    new.add_argument(
        "--range",
        type=_range,
        action="append",
        metavar="NAME=LOW:HIGH",
        help="the span of a channel, such as valve=0:100, which then need not move in the first rows; may be repeated",
    )
    new.add_argument("--dt", type=float, metavar="SECONDS", help="the sample time (default: the clock's)")

    reproduce = command("reproduce")
    reproduce.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for figure2.png to figure5.png"
    )
    reproduce.add_argument("--seeds", type=int, default=32, help="default: 32")
    return top


def settings_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """Returns the keywords of `identify` whose flags were given."""
    given = {name: getattr(arguments, name) for name in ("lags", "learner", "seed")}
    given["feedthrough"] = arguments.feedthrough or None
    return {name: value for name, value in given.items() if value is not None}


def _add_settings(command: "argparse._ActionsContainer") -> None:
    """Adds the flags that decide what a new model is."""
    command.add_argument(
        "--lags",
        type=_lags,
        metavar="N|NA,NB,NK",
        help="3 uses three past samples of everything; 2,3,0 gives MATLAB's orders; 2,3/5,1 gives nb for each of "
        "two inputs (default: chosen from the data)",
    )
    command.add_argument(
        "--feedthrough",
        action="store_true",
        help="let chosen lags use u[t] for y[t]; not for a log in which a controller computes u[t] from y[t]",
    )
    command.add_argument("--learner", choices=LEARNERS, help="default: auto")
    command.add_argument("--seed", type=int, help="draws the initial weights (default: 0)")


def _add_record(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="text, .xlsx, .mat, .npy, .npz, Parquet or HDF5, compressed or not",
    )
    command.add_argument("more", type=Path, nargs="*", default=[], metavar="FILE", help="further experiments")
    group = _add_columns(command, "reading FILE", default)
    group.add_argument(
        "--dt",
        type=float,
        metavar="SECONDS",
        help="put the rows on an even grid: inputs are held, and outputs averaged",
    )
    group.add_argument(
        "--header",
        type=_line,
        default="auto",
        metavar="LINE",
        help="the line of the names, from 1, or none (default: found)",
    )
    group.add_argument(
        "--rows",
        type=_stretch,
        metavar="A:B",
        help="take only these rows, as a Python slice does: 100:400, 100: or -500:",
    )
    group.add_argument("--sheet", help="the sheet of a workbook, by name or number")


def _add_columns(command: argparse.ArgumentParser, title: str, default: str) -> "argparse._ArgumentGroup":
    group = command.add_argument_group(title, f"Columns go by name or by number from 1; {default}.")
    group.add_argument(
        "--inputs", type=_columns, metavar="A,B", help="the input columns, or none for a time series"
    )
    group.add_argument("--outputs", type=_columns, metavar="C,D", help="the output columns")
    group.add_argument(
        "--time",
        type=_columns,
        metavar="T",
        help="the clock's column, or a date's and a time's, or none (default: found)",
    )
    group.add_argument(
        "--time-unit",
        metavar="UNIT",
        help="of a clock of plain numbers: ns, us, ms, s, min, h or d; s takes 12:30 as minutes and seconds",
    )
    group.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02 is the first of February, where the dates do not tell",
    )
    group.add_argument(
        "--missing",
        type=_cells,
        action="extend",
        metavar="A,B",
        help="codes and words that mean no value, such as -9999,OVER",
    )
    group.add_argument("--encoding", help="of text that is not Unicode or cp1252")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar=".|,", help="the decimal mark, where 1,234 is ambiguous"
    )
    return group


def _columns(text: str) -> list[str]:
    return [] if text.strip().lower() == "none" else _cells(text)


def _cells(text: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([text.strip()], skipinitialspace=True))]


def _line(text: str) -> int | str:
    if text.lower() not in ("none", "auto") and not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"expected a line's number from 1, or none, got {text!r}")
    return int(text) if text.isdecimal() else text.lower()


def _stretch(text: str) -> slice:
    if not (match := re.fullmatch(r"(-?\d+)?:(-?\d+)?", text)):
        raise argparse.ArgumentTypeError(f"expected A:B, such as 100:400 or 100:, got {text!r}")
    return slice(*(None if end is None else int(end) for end in match.groups()))


def _range(text: str) -> tuple[str, float, float]:
    name, _, ends = text.rpartition("=")
    with contextlib.suppress(ValueError):
        low, high = map(float, ends.split(":"))
        if name.strip() and -math.inf < low < high < math.inf:
            return name.strip(), low, high
    raise argparse.ArgumentTypeError(
        f"expected NAME=LOW:HIGH with LOW below HIGH, such as valve=0:100, got {text!r}"
    )


def _share(text: str) -> float:
    if not re.fullmatch(r"0?\.\d+|0", text):
        raise argparse.ArgumentTypeError(f"expected a share between 0 and 1, such as 0.3, got {text!r}")
    return float(text)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number for each input, such as 50,0.2, got {text!r}"
        ) from None


def _lags(text: str) -> "Lags | None":
    if text == "auto":
        return None
    try:
        orders = [tuple(map(int, part.split("/"))) if "/" in part else int(part) for part in text.split(",")]
        # Only now, so that malformed lags are refused before NumPy is loaded.
        from jorsl.identifiers.lags import as_lags

        return as_lags(orders[0] if len(orders) == 1 else orders)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number from 1, such as 3, or na,nb,nk, such as 2,3,1, got {text!r}"
        ) from None
