"""`jorsl validate` and `jorsl show`, which report on a saved model."""

import dataclasses
from argparse import Namespace

import jorsl
from jorsl.cli.logs import logs_of
from jorsl.cli.output import check_folder, print_json
from jorsl.display.tables import printable
from jorsl.files.figures import save_figure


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
        print(report)


def show(arguments: Namespace) -> None:
    model = jorsl.load(arguments.model)
    check_folder(arguments.out)
    # A time series has no linear system, which is an error only if one is asked for.
    is_wanted = model.inputs or arguments.at or arguments.order is not None
    linear = jorsl.linearize(model, arguments.at and [arguments.at], arguments.order) if is_wanted else None
    files = [arguments.out / "model.png"] if arguments.out else []
    for path in files:
        save_figure(path, jorsl.plot.model(model, steps=None))
    if arguments.json:
        about = {name: getattr(model, name) for name in ("inputs", "outputs", "dt", "samples", "notes")}
        found = {"lags": dataclasses.asdict(model.lags), "linear": linear and linear.to_dict()}
        print_json(about | found | {"files": list(map(str, files))})
    else:
        wrote = [f"wrote {printable(str(path))}" for path in files]
        print(*filter(None, [model, linear, *wrote]), sep="\n\n")
