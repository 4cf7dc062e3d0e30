"""`jorsl validate` and `jorsl show`, which report on a saved model."""

import copy
import dataclasses
from argparse import Namespace

import jorsl
from jorsl.analysis.linear.linear import Linear
from jorsl.analysis.process.report import ProcessModel
from jorsl.cli.logs import logs_of
from jorsl.cli.output import check_folder, print_json, say
from jorsl.cli.summary import process_of, summary_of
from jorsl.display.tables import printable
from jorsl.files.figures import save_figure
from jorsl.model.model import Model

WHICH_IS_WHICH = (
    "The process model, above, is the average over the record.\n"
    "The linear system, below, is the tangent at one operating point, and has no intervals."
)
"""`show` prints this between its two tables of gains, which differ on a nonlinear plant."""


def validate(arguments: Namespace) -> None:
    model = jorsl.load(arguments.model)
    check_folder(arguments.out)
    logs = logs_of(arguments, model)
    report = jorsl.validate(model, *logs.signals)
    if arguments.out:
        from jorsl.plot.reports import report_on

        # The report leaves out an experiment that is too short for the lags.
        judged = logs._replace(each=[log for log in logs.each if len(log.y) > model.warm_up])
        save_figure(arguments.out / "validation.png", report_on(judged.timeline(model.dt), report))
    if arguments.json:
        print_json(report.to_dict())
    else:
        print(report, logs.sample_time(arguments.dt, model), sep="\n\n")


def show(arguments: Namespace) -> None:
    model = jorsl.load(arguments.model)
    check_folder(arguments.out)
    linear = _linear_system(model, arguments)
    summary = summary_of(model, process_of(model))
    files = [arguments.out / "model.png"] if arguments.out else []
    for path in files:
        save_figure(path, jorsl.plot.model(model, steps=None, process=summary.process))
    if arguments.json:
        about = {name: getattr(model, name) for name in ("inputs", "outputs", "dt", "samples", "notes")}
        found = {"lags": dataclasses.asdict(model.lags), "linear": linear and linear.to_dict()}
        print_json(about | found | summary.to_dict() | {"files": list(map(str, files))})
    else:
        tangent = [] if linear is None else _linear_paragraphs(linear, summary.process)
        wrote = [f"wrote {printable(str(path))}" for path in files]
        print(*summary.paragraphs(), model, *tangent, *wrote, sep="\n\n")


def _linear_system(model: Model, arguments: Namespace) -> Linear | None:
    """Returns the model's linear system. To have none is an error only if a flag asks for one."""
    if arguments.at or arguments.order is not None:
        return jorsl.linearize(model, arguments.at and [arguments.at], arguments.order)
    if not model.inputs:
        return None
    try:
        return jorsl.linearize(model)
    except ValueError as error:
        say(f"no linear system: {error}")
        return None


def _linear_paragraphs(linear: Linear, process: ProcessModel | None) -> list[str]:
    """Returns the linear system's text, after what tells it from the process model, whose notes it leaves out."""
    if process is None:
        return [str(linear)]
    shown = copy.copy(linear)
    shown.notes = tuple(note for note in linear.notes if note not in process.notes)
    caution = "\nThe process model's notes hold for it too." if process.notes else ""
    return [WHICH_IS_WHICH + caution, str(shown)]
