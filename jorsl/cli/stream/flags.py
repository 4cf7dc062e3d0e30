"""The flags of `jorsl stream`: their checks, and the reader that they describe."""

import os
from argparse import Namespace

from jorsl.cli.arguments import settings_of
from jorsl.reading.common.names import column_number
from jorsl.reading.common.options import Options, checked_options
from jorsl.reading.lines import LineReader


def check_flags(arguments: Namespace) -> None:
    """Refuses flags that do not go together, and a new model whose file exists."""
    if not arguments.every >= 0:
        raise ValueError(f"--every must be 0 or more seconds, got {arguments.every}")
    if not arguments.new:
        given = [
            *settings_of(arguments),
            *(name for name in ("range", "dt") if getattr(arguments, name) is not None),
        ]
        if given:
            raise ValueError(f"--{given[0]} goes with --new alone, as a model keeps its own")
        return
    if arguments.inputs is None or not arguments.outputs:
        raise ValueError("--new needs the columns: give --inputs, or none for a time series, and --outputs")
    if arguments.save:
        raise ValueError("--save cannot be used with --new, which writes MODEL itself")
    if os.path.lexists(arguments.model):
        raise ValueError(
            f"{arguments.model} exists, and --new overwrites no file; leave out --new to carry on with it"
        )


def options_of(arguments: Namespace) -> Options:
    """Returns the options of `read` that a stream has flags for."""
    given = {
        name: getattr(arguments, name)
        for name in ("time", "time_unit", "dt", "missing", "decimal", "dayfirst", "encoding")
    }
    return checked_options(arguments.inputs, arguments.outputs, header="auto", sheet=None, **given)


def reader_without_model(arguments: Namespace, options: Options) -> LineReader:
    """Returns the reader of a new model's rows. Its channels go by the flags' names, and then lie in their order."""
    inputs, outputs = (
        tuple(f"column {name}" if name.isdecimal() else name for name in names)
        for names in (arguments.inputs, arguments.outputs)
    )
    if len(set(inputs + outputs)) < len(inputs + outputs):
        raise ValueError("a column is chosen twice; make it one input or one output")
    if not any(map(column_number, inputs + outputs)):
        options = options._replace(inputs=None, outputs=None)
    return LineReader(inputs, outputs, options, options.dt)
