"""`jorsl simulate`: a free run for a file of inputs."""

import sys
from argparse import Namespace
from contextlib import suppress

import numpy as np

import jorsl
from jorsl.cli.logs import Logs, check_apart, logs_of
from jorsl.cli.output import check_folder, print_json, say
from jorsl.display.tables import printable
from jorsl.files.figures import save_figure
from jorsl.files.predictions import by_output, save_columns, write_columns
from jorsl.model.model import Model
from jorsl.model.runs.runs import rows_to_start
from jorsl.reading.columns import NoColumn
from jorsl.reading.read import Log
from jorsl.records.columns import Rows
from jorsl.records.signals import Signals


def simulate(arguments: Namespace) -> None:
    out, model = arguments.out, jorsl.load(arguments.model)
    is_table = out and out.suffix.lower() == ".csv"
    files = [out] if is_table else [out / "simulation.csv", out / "simulation.png"] if out else []
    check_apart(arguments, files)
    check_folder(out.parent if is_table else out)
    logs = _with_any_outputs(arguments, model)
    measured, simulated, std = map(np.concatenate, zip(*(_run(model, log) for log in logs.each), strict=True))
    inputs = [np.empty((len(log.y), 0)) if log.u is None else log.u for log in logs.each]
    u = Signals(np.concatenate(inputs), model.inputs)
    parts = ({"": measured} if np.isfinite(measured).any() else {}) | {"_simulated": simulated, "_std": std}
    columns = [*by_output(model.outputs, parts), *logs.columns(u)]
    if files:
        save_columns(files[0], columns)
    if files[1:]:
        from jorsl.plot.traces import free_run

        save_figure(files[1], free_run(logs.timeline(model.dt), u, model.outputs, measured, simulated, std))
    if arguments.json:
        runs = {
            name: {"simulated": simulated[:, k].tolist(), "std": std[:, k].tolist()}
            for k, name in enumerate(model.outputs)
        }
        print_json({"outputs": runs, "dt": model.dt, "files": list(map(str, files))})
    elif files:
        print(logs.sample_time(arguments.dt, model))
        print("wrote", printable(", ".join(map(str, files))))
    else:
        # A table that goes to a file or a pipe is data, whatever the console's own encoding is.
        if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")
        write_columns(sys.stdout, columns)


def _with_any_outputs(arguments: Namespace, model: Model) -> Logs:
    if arguments.outputs or not model.inputs:
        return logs_of(arguments, model)
    if arguments.outputs is None:
        with suppress(NoColumn):
            return logs_of(arguments, model)
    return logs_of(arguments, model, with_outputs=False)


def _run(model: Model, log: Log) -> tuple[Rows, ...]:
    """The measured outputs, the run, and its standard deviation."""
    known, rows = np.flatnonzero(np.isfinite(log.y).any(axis=1)), len(log.y)
    if not known.size:
        say("the run carries on from the last row that the model learned, as no outputs are given")
        return np.full((rows, len(model.outputs)), np.nan), *jorsl.forecast(
            model, log.u, steps=rows, return_std=True
        )
    # Outputs that stop early are all meant as the start; those that go on are there to compare with.
    given = known[-1] + 1 if known[-1] < 0.9 * rows else known[0] + rows_to_start(model, rows)
    return log.y, *jorsl.simulate(model, log.u, log.y[:given], steps=rows, return_std=True)
