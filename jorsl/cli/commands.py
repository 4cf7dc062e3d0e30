"""The commands that work on files. Their docstrings are their help."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import jorsl
from jorsl.cli.output import print_json, say
from jorsl.display.tables import as_text, printable
from jorsl.files.atomic import replacing
from jorsl.files.predictions import write_predictions
from jorsl.model.identify import PlantTrace, records_for
from jorsl.model.model import Model
from jorsl.model.untrained import untrained
from jorsl.online.learner import Status
from jorsl.records.columns import Rows
from jorsl.records.experiments import as_records
from jorsl.records.faults import without_wild
from jorsl.records.gaps import last_values
from jorsl.validation.unseen import UnseenRun, update_and_run_free
from jorsl.validation.validate import score


def identify(arguments: Namespace) -> None:
    """Learn a plant from a log file.

    Each row is predicted and then learned from. The one-step error of each output, after the first tenth of the
    rows, is printed beside that of "y stays as it is". So is the error of a free run over the last rows, about
    three tenths of the plant's activity, by the model as it stood before them.
    """
    files = [arguments.out / name for name in ("model.npz", "predictions.csv", "report.png")]
    if arguments.file.resolve() in [path.resolve() for path in files]:
        raise ValueError(f"{arguments.file} would be overwritten; choose another --out")
    given = {
        name: value for name in ("lags", "learner", "seed") if (value := getattr(arguments, name)) is not None
    }
    if arguments.feedthrough:
        given["feedthrough"] = True
    if arguments.resume and given:
        raise ValueError(f"--{next(iter(given))} cannot be used with --resume, as the model keeps its own")
    resumed = arguments.resume and jorsl.load(arguments.resume)
    u, y = _read(arguments, resumed)
    _check_folder(arguments.out)
    records = records_for(resumed, u, y) if resumed else as_records(u, y)
    model, trace, unseen = update_and_run_free(resumed or untrained(records, **given), *records.experiments)

    # What was learned is kept even if refining is interrupted.
    jorsl.save(files[0], model)
    write_predictions(files[1], model.outputs, y, trace)
    _save_figure(files[2], _report(trace, unseen))
    if arguments.refine:
        online, model = model, jorsl.refine(model, u, y)
        if model is online:
            say("refining found no better free run, so the online model is kept")
        jorsl.save(files[0], model)

    errors = _errors(model, y, trace, unseen)
    counts = {status.name.lower(): int((trace.status == status).sum()) for status in Status}
    if arguments.json:
        about = {
            "inputs": model.inputs,
            "outputs": errors,
            "lags": dataclasses.asdict(model.lags),
            "rows": len(y),
        }
        print_json(
            {
                **about,
                "samples": model.samples,
                "free_run_from": unseen.start,
                "status": counts,
                "notes": model.notes,
                "files": list(map(str, files)),
            }
        )
        return
    table = [[name, *(f"{value:.4g}" for value in error.values())] for name, error in errors.items()]
    heads = ["output", "one-step RMSE", "last value's RMSE", "free-run RMSE", "free-run fit, %"]
    print(model, as_text([heads, *table]), sep="\n\n", end="\n\n")
    print(f"free run: the last {len(y) - unseen.start:,} rows, before they were learned")
    if counts["ok"] < len(y):
        print("rows:", ", ".join(f"{count:,} {word}" for word, count in counts.items() if count))
    print("wrote", printable(", ".join(map(str, files))))


def validate(arguments: Namespace) -> None:
    """Judge a model on a record.

    The model, frozen, is scored one step ahead and in free run beside the last-value and linear baselines, and its
    residuals are tested.
    """
    model = jorsl.load(arguments.model)
    _check_folder(arguments.out)
    report = jorsl.validate(model, *_read(arguments, model))
    if arguments.out:
        _save_figure(arguments.out / "validation.png", jorsl.plot.report(report))
    if arguments.json:
        print_json(report.to_dict())
    else:
        print(report)


def show(arguments: Namespace) -> None:
    """Describe a model, and its linear system.

    Each channel's static gain, dead time and time constants are printed. The figure has the step responses, Bode
    plots and steady-state curves.
    """
    model = jorsl.load(arguments.model)
    _check_folder(arguments.out)
    # A time series has no linear system, which is an error only if one is asked for.
    is_wanted = model.inputs or arguments.at or arguments.order is not None
    linear = jorsl.linearize(model, arguments.at and [arguments.at], arguments.order) if is_wanted else None
    files = [arguments.out / "model.png"] if arguments.out else []
    for path in files:
        _save_figure(path, jorsl.plot.model(model, steps=None))
    if arguments.json:
        about = {name: getattr(model, name) for name in ("inputs", "outputs", "samples", "notes")}
        found = {"lags": dataclasses.asdict(model.lags), "linear": linear and linear.to_dict()}
        print_json(about | found | {"files": list(map(str, files))})
    else:
        wrote = [f"wrote {printable(str(path))}" for path in files]
        print(*filter(None, [model, linear, *wrote]), sep="\n\n")


def reproduce(arguments: Namespace) -> None:
    """Draw Figures 2 to 5 of Sha and Bajic's paper, and print the final errors."""
    _check_folder(arguments.out)
    result = jorsl.paper.reproduce(arguments.out, seeds=arguments.seeds)
    files = [str(arguments.out / f"figure{number}.png") for number in result.figures]
    if arguments.json:
        print_json({"final_errors": result.final_errors(), "files": files})
    else:
        print(f"{result}\n\nwrote {printable(', '.join(files))}")


def _read(arguments: Namespace, model: Model | None) -> tuple[Any, Any]:
    options = {name: getattr(arguments, name) for name in ("encoding", "decimal", "sheet")}
    if model is None:
        return jorsl.read(arguments.file, inputs=arguments.inputs, outputs=arguments.outputs, **options)
    inputs = model.inputs if arguments.inputs is None else arguments.inputs
    u, y = jorsl.read(arguments.file, inputs=inputs, outputs=arguments.outputs or model.outputs, **options)
    # The columns were chosen in the model's order, whatever this file calls them.
    return None if u is None else np.asarray(u), np.asarray(y)


def _check_folder(folder: Path | None) -> None:
    """Fails before the work rather than after it."""
    existing = folder and next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if existing and not existing.is_dir():
        raise ValueError(f"--out must be a folder, but {existing} is a file")


def _save_figure(path: Path, figure: Any) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=130)


def _report(trace: PlantTrace, unseen: UnseenRun) -> Any:
    from jorsl.plot.traces import trace_and_run

    return trace_and_run(trace, unseen)


def _errors(model: Model, y: Rows, trace: PlantTrace, unseen: UnseenRun) -> dict[str, dict[str, float]]:
    (y,) = without_wild([y])
    last = last_values(y)
    scored = np.isfinite(y + last + trace.prediction) & (np.arange(len(y)) >= len(y) // 10)[:, None]
    rmse = lambda prediction, k: score(y[:, k], prediction[:, k], scored[:, k]).rmse
    return {
        name: {"rmse": rmse(trace.prediction, k), "last_value_rmse": rmse(last, k)}
        | dict(zip(("free_run_rmse", "free_run_fit"), unseen.score(k), strict=True))
        for k, name in enumerate(model.outputs)
    }
