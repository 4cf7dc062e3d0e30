"""`jorsl identify`: from logs to a model."""

import dataclasses
import functools
from argparse import Namespace
from typing import Any

import numpy as np

import jorsl
from jorsl.analysis.validation.scores import score
from jorsl.analysis.validation.unseen import UnseenRun, first_unseen_row, store_at, update_in_two
from jorsl.cli.arguments import settings_of
from jorsl.cli.helper import Helper
from jorsl.cli.logs import check_apart, logs_of
from jorsl.cli.output import check_folder, print_json, say
from jorsl.cli.summary import process_of, process_of_saved, summary_of
from jorsl.display.tables import as_text, printable
from jorsl.files.figures import save_figure
from jorsl.files.models import checkpoint, checkpoint_bytes
from jorsl.files.predictions import by_output, save_columns
from jorsl.model.identify import PlantTrace, records_for
from jorsl.model.model import Model
from jorsl.model.untrained import outline_of, untrained
from jorsl.online.learner import Status
from jorsl.records.columns import Rows
from jorsl.records.experiments import Records, as_records
from jorsl.records.faults import without_wild
from jorsl.records.gaps import last_values
from jorsl.records.signals import Signals

_HEADS = "output", "one-step RMSE", "last value's RMSE", "free-run RMSE", "free-run fit, %"


def identify(arguments: Namespace) -> None:
    helper = Helper()
    if arguments.owns_process:
        helper.start()
    try:
        _identify(arguments, helper)
    finally:
        helper.stop()


def _identify(arguments: Namespace, helper: Helper) -> None:
    names = ["model.npz", "predictions.csv", "report.png", *["validation.png"] * bool(arguments.holdout)]
    check_apart(arguments, files := [arguments.out / name for name in names])
    settings = settings_of(arguments)
    if arguments.resume and settings:
        raise ValueError(f"--{next(iter(settings))} cannot be used with --resume, as the model keeps its own")
    resumed = arguments.resume and jorsl.load(arguments.resume)
    logs, held = logs_of(arguments, resumed).split(arguments.holdout)
    check_folder(arguments.out)
    records = records_for(resumed, *logs.signals) if resumed else as_records(*logs.signals)
    start, first_unseen = _start(resumed, records, settings, helper)
    if arguments.holdout:
        held = held._replace(each=[log for log in held.each if len(log.y) > start.warm_up] or held.each)
        if (longest := max(len(log.y) for log in held.each)) < start.warm_up + 3:
            raise ValueError(
                f"--holdout keeps back {longest} rows but validating needs {start.warm_up + 3}; raise it"
            )
    # The first time, there are seconds to fill while the model's loop is compiled.
    start.engine.prepare()
    from jorsl.plot import reports, traces

    learned = update_in_two(start, records.experiments, first_unseen)
    model = learned.model
    trace = learned.trace
    # What was learned is kept even if one of the fits that follow is interrupted.
    checkpoint(files[0], model)
    if not arguments.refine:
        process = helper.begin(process_of_saved, checkpoint_bytes(model))
    unseen = learned.run_free(records.experiments)
    u, y = np.hsplit(np.concatenate(records.experiments), [len(model.inputs)])
    u, words = Signals(u, model.inputs), np.array([status.name.lower() for status in Status], object)
    outputs = by_output(model.outputs, {"": y, "_predicted": trace.prediction, "_std": trace.std})
    save_columns(files[1], [*outputs, ("status", words[trace.status]), *logs.columns(u)])
    save_figure(files[2], traces.trace_and_run(logs.timeline(model.dt), u, trace, unseen))
    online = model
    if arguments.refine:
        model = jorsl.refine(online, *logs.signals)
        if model is online:
            say("refining found no better free run, so the online model is kept")
        process = functools.partial(process_of, model)
    # The run on unseen rows was the online model's, and says nothing of a refined one.
    summary = summary_of(model, process(), unseen if model is online else None)
    jorsl.save(files[0], model)
    report = jorsl.validate(model, *held.signals) if arguments.holdout else None
    if report:
        save_figure(files[3], reports.report_on(held.timeline(model.dt), report))

    errors = _errors(model, records.experiments, trace, unseen)
    counts = {status.name.lower(): int((trace.status == status).sum()) for status in Status}
    if arguments.json:
        about: dict[str, Any] = {
            "inputs": model.inputs,
            "outputs": errors,
            "dt": model.dt,
            "lags": dataclasses.asdict(model.lags),
        }
        about |= {"rows": len(y), "samples": model.samples, "free_run_from": unseen.start, "status": counts}
        about |= {"notes": model.notes, "validation": report and report.to_dict()}
        print_json(about | summary.to_dict() | {"files": list(map(str, files))})
        return
    table = [[name, *(f"{value:.4g}" for value in error.values())] for name, error in errors.items()]
    print(*summary.paragraphs(), model, as_text([_HEADS, *table]), sep="\n\n", end="\n\n")
    print(logs.sample_time(arguments.dt, model))
    print(f"free run: the last {len(y) - unseen.start:,} rows, before they were learned")
    if counts["ok"] < len(y):
        print("rows:", ", ".join(f"{count:,} {word}" for word, count in counts.items() if count))
    if report:
        print(f"\non the {sum(len(log.y) for log in held.each):,} rows that were kept back:\n\n{report}\n")
    print("wrote", printable(", ".join(map(str, files))))


def _start(
    resumed: Model | None, records: Records, settings: dict[str, Any], helper: Helper
) -> tuple[Model, int]:
    """Returns the model that is to learn the records, and the first row of its free run over them.

    Before anything is compiled, the helper is given two banks to fit: one for that run, and one to save.
    """
    known = resumed or outline_of(records, **settings)
    first_unseen = first_unseen_row(records.experiments, known.scaling)
    stored = known.stored
    for row in (first_unseen, sum(map(len, records.experiments))):
        stored = stored.with_early_fit(
            store_at(row, stored, known.scaling, records.experiments), helper.begin
        )
    known = dataclasses.replace(known, stored=stored)
    return known if isinstance(known, Model) else untrained(known), first_unseen


def _errors(
    model: Model, experiments: list[Rows], trace: PlantTrace, unseen: UnseenRun
) -> dict[str, dict[str, float]]:
    outputs = without_wild([rows[:, len(model.inputs) :] for rows in experiments])
    y, last = np.concatenate(outputs), np.concatenate([last_values(one) for one in outputs])
    scored = np.isfinite(y + last + trace.prediction) & (np.arange(len(y)) >= len(y) // 10)[:, None]
    rmse = lambda prediction, k: score(y[:, k], prediction[:, k], scored[:, k]).rmse
    return {
        name: {"rmse": rmse(trace.prediction, k), "last_value_rmse": rmse(last, k)}
        | dict(zip(("free_run_rmse", "free_run_fit"), unseen.score(k), strict=True))
        for k, name in enumerate(model.outputs)
    }
