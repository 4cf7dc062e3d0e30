"""Finds the columns of a table that tell the time, and the clock that belongs to each signal."""

import re
from collections.abc import Collection, Mapping

from jorsl.reading.common.names import (
    calendar_columns,
    folded,
    is_clock_name,
    may_be_clock_name,
    seconds_per_unit,
)
from jorsl.reading.common.table import Table
from jorsl.reading.common.units import UNIX_SECONDS

Clock = tuple[int, ...]
"""The indices of a clock's columns: a single one, a date's and a time's, or those of a year, month, day and so on."""


def find_clocks(table: Table, signals: list[int]) -> dict[int, Clock]:
    """Returns the clock of each signal that has one, by the index of the signal's column."""
    candidates = _candidates(table, signals)
    clocks = {}
    for signal in signals:
        if table.lengths is None:
            clock = _clock_of_column(table, signal, candidates)
        else:
            clock = _clock_of_variable(table, table.lengths, signal, candidates)
        if clock:
            clocks[signal] = clock
    return clocks


def _candidates(table: Table, signals: Collection[int]) -> list[Clock]:
    """Returns all that could be a clock, the likeliest first."""
    kinds = {index: kind for index, kind in table.kinds.items() if index not in signals}
    named = [index for index in sorted(kinds) if is_clock_name(table.names[index])]
    dates = [index for index in sorted(kinds) if kinds[index] == "date"]
    calendar = calendar_columns(table.names)
    if not all(kinds.get(index) == "number" for index in calendar):
        calendar = ()

    ranked = [index for index in named if kinds[index] != "text"]
    ranked += dates
    ranked += [index for index in sorted(kinds) if table.units.get(index) == UNIX_SECONDS]
    ranked += calendar[:1]
    numeric = [index for index in sorted(kinds) if kinds[index] == "number"]
    ranked += [index for index in numeric if may_be_clock_name(table.names[index])]
    if 0 in numeric and seconds_per_unit(table.names[0], table.units.get(0, "")):
        ranked.append(0)
    ranked += named

    # A column that is one part of a clock brings the other parts with it.
    date_and_time = [(index, index + 1) for index in dates if index + 1 in dates and table.lengths is None]
    groups = [*table.stamp_columns, *date_and_time, calendar]
    clocks = [next((group for group in groups if index in group), (index,)) for index in ranked]
    return list(dict.fromkeys(clocks))


def _clock_of_column(table: Table, signal: int, candidates: list[Clock]) -> Clock | None:
    """Returns the likeliest clock, unless each signal has its own, to its left and under much the same name."""
    if not candidates:
        return None
    likeliest = candidates[0]

    def is_like_likeliest(clock: Clock) -> bool:
        if _letters(table.names[clock[0]]) == _letters(table.names[likeliest[0]]):
            return True
        return table.kinds[clock[0]] == table.kinds[likeliest[0]] == "date"

    to_the_left = sorted(clock for clock in candidates if is_like_likeliest(clock) and clock[0] < signal)
    if len(to_the_left) > 1 and to_the_left[-1][-1] == signal - 1:
        return to_the_left[-1]
    return likeliest


def _clock_of_variable(
    table: Table, lengths: Mapping[int, tuple[int, ...]], signal: int, candidates: list[Clock]
) -> Clock | None:
    """Returns the clock that shares the most structs with a variable. One of another length is another experiment's."""
    same_length = [clock for clock in candidates if set(lengths[clock[0]]) == set(lengths[signal])]
    path = next((alias for alias, indices in table.aliases.items() if signal in indices), table.names[signal])
    structs = _enclosing_structs(path)
    return max(
        same_length, key=lambda clock: len(structs & _enclosing_structs(table.names[clock[0]])), default=None
    )


def _letters(name: str) -> str:
    """Returns a name's letters alone, so that "Time 1" and "time.2" are alike."""
    return re.sub(r"[\d\W_]", "", folded(name))


def _enclosing_structs(path: str) -> set[str]:
    """Returns "a" and "a.b" for "a.b.c"."""
    return {path[: dot.start()] for dot in re.finditer(r"\.", path)}
