"""Reads the signals that the user chose from a table, which has either a column or a tag for each."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter

from jorsl.reading.columns import NoColumn, choose
from jorsl.reading.common.options import Options
from jorsl.reading.common.settings import agreed
from jorsl.reading.common.signals import MIN_RUN_ROWS, Selection
from jorsl.reading.common.table import RowBatch, StrayLines, Table
from jorsl.reading.gathering import choose_clocks, gather_signals
from jorsl.reading.tags import as_tag_table, select_tags

_RUN_NAME = re.compile(r"(run|exp(eriment)?|trial|episode)[ _]?(id|no\.?|number|name|#)?", re.IGNORECASE)


def select_signals(table: Table, options: Options) -> Selection:
    """Reads the inputs and outputs, each with its clock. Names that no column has are looked for among tags."""
    tag_table = as_tag_table(table, options)
    try:
        u, y = choose(table, options.inputs, options.outputs)
    except NoColumn as error:
        if tag_table is None:
            raise
        return select_tags(tag_table, options, error)

    signals = u + y
    doubts = list(table.doubts)
    if tag_table and tag_table.has_usual_names and tag_table.value_column in signals:
        value_name = table.names[tag_table.value_column]
        tag_name = table.names[tag_table.tag_column]
        doubts.append(f"{value_name!r} may mix several signals; choose them by their {tag_name!r}")

    clocks = choose_clocks(table, signals, options)
    needed = {*signals, *(index for clock in clocks.values() for index in clock)}
    strays = StrayLines()
    run_column = None if options.time == () else _run_column(table, signals)
    if run_column is None:
        batches = table.batches(needed, strays)
    else:
        batches = _batches_noting_runs(table, needed, run_column, strays)

    # Text is read as one run, and is split later. In a file of variables, each batch is a run.
    batches_by_run: Iterable[Iterable[RowBatch]]
    batches_by_run = [batches] if table.lengths is None else ([batch] for batch in batches)
    runs = [gather_signals(table, run, signals, clocks, options, doubts) for run in batches_by_run]
    return Selection(runs, len(u), strays, doubts, agreed(map(table.own_dts.get, signals)))


def _run_column(table: Table, signals: list[int]) -> int | None:
    """Returns the first column that is named like "run" or "trial" and is as long as the signals."""
    for index in table.kinds:
        is_named_so = index not in signals and _RUN_NAME.fullmatch(table.names[index])
        if is_named_so and (table.lengths is None or table.lengths[index] == table.lengths[signals[0]][:1]):
            return index
    return None


def _batches_noting_runs(
    table: Table, needed: set[int], run_column: int, strays: StrayLines
) -> Iterator[RowBatch]:
    """Yields the table's batches, and at the end notes in `strays` the rows after which the run's label changes.

    The column labels runs only if its labels hold for several rows on average, and none returns. A column
    called "run" that holds 0 and 1 is a switch.
    """
    labels: list[str] = []
    last_rows: list[int] = []
    row_count = 0
    for batch in table.batches({*needed, run_column}, strays):
        column = batch[run_column]
        for cell, stretch in groupby(zip(column.cells, column.rows, strict=True), itemgetter(0)):
            label = str(cell).strip().removesuffix(".0")
            _, last_row = deque(stretch, maxlen=1).pop()
            # A row with no label belongs to the run above it.
            if label not in ("", "nan", *labels[-1:]):
                labels.append(label)
                last_rows.append(int(last_row))
            elif last_rows:
                last_rows[-1] = int(last_row)
        row_count += len(column.rows)
        yield batch

    is_switch = table.names[run_column].lower() == "run" and set(labels) == {"0", "1"}
    never_returns = len(set(labels)) == len(labels)
    if never_returns and len(labels) <= row_count / MIN_RUN_ROWS and not is_switch:
        strays.headers += last_rows[:-1]
