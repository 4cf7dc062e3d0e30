"""The commands' arguments and help."""

import argparse
import csv
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import jorsl
from jorsl.cli import commands
from jorsl.cli.stream import stream
from jorsl.model.presets import PRESETS
from jorsl.records.lags import Lags, as_lags


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jorsl: error: {message}; see '{self.prog} --help'\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jorsl", description=jorsl.__doc__)
    top.add_argument("--version", action="version", version=f"jorsl {jorsl.__version__}")
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], None], example: str) -> argparse.ArgumentParser:
        text = run.__doc__ or ""
        one = choices.add_parser(
            run.__name__, help=text.partition("\n")[0], description=text, epilog=f"example: {example}"
        )
        one.add_argument("--json", action="store_true", help="print the results as JSON")
        one.set_defaults(run=run)
        return one

    identify = command(commands.identify, "jorsl identify log.csv --inputs Q1,Q2 --outputs T1,T2 --out run")
    _add_record(identify, "by default, those named u… or y…, or as in the resumed model")
    identify.add_argument(
        "--lags",
        type=_lags,
        metavar="N|NA,NB,NK",
        help="3 uses three past samples of everything; 2,3,0 gives MATLAB's orders; 2,3/5,1 gives nb for each of "
        "two inputs (default: chosen from the data)",
    )
    identify.add_argument(
        "--feedthrough",
        action="store_true",
        help="let chosen lags use u[t] for y[t]; not for a log in which a controller computes u[t] from y[t]",
    )
    identify.add_argument("--learner", choices=list(PRESETS), help="default: auto")
    identify.add_argument("--seed", type=int, help="draws the initial weights (default: 0)")
    identify.add_argument(
        "--refine", action="store_true", help="then fit for free-run error, which can take minutes"
    )
    identify.add_argument(
        "--resume", type=Path, metavar="MODEL", help="carry on from this model, FILE being its next rows"
    )
    identify.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for model.npz, predictions.csv and report.png",
    )

    validate = command(commands.validate, "jorsl validate run/model.npz test.csv")
    validate.add_argument("model", type=Path, metavar="MODEL", help="a model.npz")
    _add_record(validate, "by default, those that the model learned")
    validate.add_argument("--out", type=Path, metavar="DIR", help="a folder for validation.png")

    show = command(commands.show, "jorsl show run/model.npz --out run")
    show.add_argument("model", type=Path, metavar="MODEL", help="a model.npz")
    show.add_argument(
        "--at",
        type=_numbers,
        metavar="U1,U2",
        help="the constant inputs (default: the last that were learned)",
    )
    show.add_argument("--order", type=int, help="of the linear system (default: the order that matters)")
    show.add_argument("--out", type=Path, metavar="DIR", help="a folder for model.png")

    live = command(stream, "tail -n +1 -f new.csv | jorsl stream run/model.npz")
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

    reproduce = command(commands.reproduce, "jorsl reproduce --out figures")
    reproduce.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for figure2.png to figure5.png"
    )
    reproduce.add_argument("--seeds", type=int, default=32, help="default: 32")
    return top


def _add_record(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument(
        "file", type=Path, metavar="FILE", help="a CSV, TSV, whitespace, .xlsx, .mat, .npy or .npz file"
    )
    group = _add_columns(command, "reading FILE", default)
    group.add_argument("--sheet", help="the sheet of a workbook, by name or number")


def _add_columns(command: argparse.ArgumentParser, title: str, default: str) -> "argparse._ArgumentGroup":
    group = command.add_argument_group(title, f"Columns go by name or by number from 1; {default}.")
    group.add_argument(
        "--inputs", type=_columns, metavar="A,B", help="the input columns, or none for a time series"
    )
    group.add_argument("--outputs", type=_columns, metavar="C,D", help="the output columns")
    group.add_argument("--encoding", help="of text that is not Unicode or cp1252")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar=".|,", help="the decimal mark, where 1,234 is ambiguous"
    )
    return group


def _columns(text: str) -> list[str]:
    if text.strip().lower() in ("", "none"):
        return []
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number for each input, such as 50,0.2, got {text!r}"
        ) from None


def _lags(text: str) -> Lags | None:
    if text == "auto":
        return None
    try:
        orders = [tuple(map(int, part.split("/"))) if "/" in part else int(part) for part in text.split(",")]
        return as_lags(orders[0] if len(orders) == 1 else orders)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number from 1, such as 3, or na,nb,nk, such as 2,3,1, got {text!r}"
        ) from None
