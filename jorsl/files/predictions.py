"""A trace as a CSV file."""

import csv
import io
import math
import os
from collections.abc import Sequence

import numpy as np

from jorsl.files.atomic import replacing
from jorsl.model.identify import PlantTrace
from jorsl.online.learner import Status
from jorsl.records.columns import Rows


def write_predictions(path: str | os.PathLike[str], names: Sequence[str], y: Rows, trace: PlantTrace) -> None:
    """One line a row: each output's measured value, prediction and standard deviation, then the status."""
    header = [_as_text(name + suffix) for name in names for suffix in ("", "_predicted", "_std")]
    values = np.stack([y, trace.prediction, trace.std], axis=2).reshape(len(y), -1)
    words = {status.value: status.name.lower() for status in Status}
    # Spreadsheets take UTF-8 only with its mark, which plain ASCII can do without.
    encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"
    with replacing(path) as file:
        text = io.TextIOWrapper(file, encoding, newline="")
        # A name is quoted if it holds what any spreadsheet might split it at.
        risky = any(mark in name for name in names for mark in ";\t\r")
        csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL).writerow(
            [*header, "status"]
        )
        for row, status in zip(values, trace.status, strict=True):
            text.write(
                ",".join(
                    ["" if math.isnan(value) else repr(value) for value in row.tolist()] + [words[status]]
                )
                + "\n"
            )
        text.detach()


def _as_text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name
