"""`jorsl stream`: a model between two pipes."""

import time
import warnings
from argparse import Namespace

import numpy as np
from jaxtyping import Float

from jorsl.cli.first_rows import FirstRows
from jorsl.cli.output import print_json
from jorsl.cli.pipe import numbered_lines, stop_requests
from jorsl.files.models import checkpoint, load
from jorsl.model.identify import PlantTrace, update
from jorsl.model.model import Model
from jorsl.online.learner import Status
from jorsl.reading.lines import LineReader


def stream(arguments: Namespace) -> None:
    if not arguments.every >= 0:
        raise ValueError(f"--every must be 0 or more seconds, got {arguments.every}")
    # Each message names its line, so Python would remember them all to show none twice.
    warnings.filterwarnings("always", module="jorsl.reading.lines")
    with stop_requests() as stop:
        model = saved = start = load(arguments.model)
        chosen = arguments.inputs, arguments.outputs
        reader = LineReader(model.inputs, model.outputs, chosen, arguments.decimal)
        target, first = arguments.save or arguments.model, FirstRows(reader.names, model.scaling)
        # Saving now shows at once whether it can be done, and a row that is thrown away compiles the loop.
        checkpoint(target, model)
        _learn(model, np.full(len(reader.names), np.nan))
        due = time.monotonic() + arguments.every
        try:
            for number, text in numbered_lines(stop, arguments.encoding):
                if text is not None and (line := reader.read(number, text)) is not None:
                    first.add(line, trust_order=arguments.trust_order or reader.is_named)
                    model, trace = _learn(model, line.row)
                    _answer(model, trace, arguments.json)
                if model is not saved and not first.doubt and time.monotonic() >= due:
                    checkpoint(target, saved := model)
                    due = time.monotonic() + arguments.every
            first.check()
        finally:
            if (last := start if first.doubt else model) is not saved:
                checkpoint(target, last)


def _learn(model: Model, row: Float[np.ndarray, " channels"]) -> tuple[Model, PlantTrace]:
    return update(model, row[None, : len(model.inputs)], row[None, len(model.inputs) :])


def _answer(model: Model, trace: PlantTrace, as_json: bool) -> None:
    prediction = trace.prediction[0].tolist()
    if as_json:
        by_name = lambda values: dict(zip(model.outputs, values, strict=True))
        status = Status(trace.status[0]).name.lower()
        print_json(
            {"prediction": by_name(prediction), "std": by_name(trace.std[0].tolist()), "status": status}
        )
    else:
        print(",".join(map(repr, prediction)), flush=True)
