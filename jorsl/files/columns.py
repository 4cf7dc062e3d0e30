"""Which columns of a table are the inputs, the outputs and the clock."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from jorsl.files.table import Table, place_name

Choice = str | int | Iterable[str | int]

# u, u1, U_2, u_fan, uEst, YVAL, data.u; but not "unit", "Year" or "UTC".
_SIGNAL = re.compile(
    r"(?P<struct>(\w+\.)*)(?P<letter>[uyUY])"
    r"(?P<tag>|_\w+?|(?<=[uy])[A-Z][a-z]\w*?|(?i:est|val|train|test))[ _]?(?P<number>\d*)"
)
# Another experiment, or a model's version of a signal: not one more channel.
_ASIDE = re.compile(r"_?(val|valid|validation|test|hat|pred|predicted|ref)", re.IGNORECASE)
# A capital T is more often a temperature.
_CLOCK = re.compile(r"t|(?i:(date|elapsed)?[ _/]?time[ _]?(stamp|m?s|sec|min|h|utc)?|sec(ond)?s)")
_LISTED = 30


def choose(table: Table, inputs: Choice | None, outputs: Choice | None) -> tuple[list[int], list[int]]:
    """The places of the inputs and of the outputs; None stands for the columns named u… or y…."""
    u, y = _find_all(table, inputs), _find_all(table, outputs)
    if outputs is None:
        y = [place for place in _named_like(table, "y") if place not in u]
    if inputs is None:
        u = [place for place in _named_like(table, "u") if place not in y]
    if not y:
        problem = "no column is named like y or y1" if outputs is None else "expected at least one output"
        raise _error(table, f"{problem}; set inputs and outputs to names or to numbers from 1")
    if inputs is None and not u:
        # A time series is assumed only if no other column could have been meant as an input.
        accounted = {*y, *table.dates, find_clock(table, y)}
        if any(p not in accounted and not _signal(name, "y") for p, name in enumerate(table.names)):
            advice = "set inputs to names or to numbers from 1, or to none for a time series"
            raise _error(table, f"no column is named like u or u1; {advice}")
    for place in u + y:
        if (u + y).count(place) > 1:
            raise ValueError(f"{table.names[place]!r} is chosen twice; make it one input or one output")
    return u, y


def lasting_name(table: Table, place: int) -> str:
    """The name that finds this column again: its own, unless another column shares it."""
    name = table.names[place]
    return name if table.names.count(name) == 1 else place_name(place)


def column_number(name: str) -> int | None:
    """The number from 1 that "3" or "column 3" stands for."""
    number = re.fullmatch(r"(?:column )?(\d+)", _folded(name))
    return int(number[1]) if number else None


def find_clock(table: Table, signals: list[int]) -> int | None:
    """The place of the column, other than `signals`, that tells the time of each row."""
    named = [place for place, name in enumerate(table.names) if _CLOCK.fullmatch(_without_unit(name))]
    # Of a date and a time side by side, the second tells the rows apart.
    return next((place for place in [*named, *table.dates[:2][::-1]] if place not in signals), None)


def _find_all(table: Table, choice: Choice | None) -> list[int]:
    if choice is None:
        return []
    wanted = choice if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
    return [place for one in wanted for place in _find(table, one)]


def _find(table: Table, wanted: str | int) -> list[int]:
    if isinstance(wanted, bool) or not isinstance(wanted, str | int | np.integer):
        raise TypeError(f"expected a column's name or its number from 1 but got {wanted!r}")
    if isinstance(wanted, str):
        known = [(name, [place]) for place, name in enumerate(table.names)]
        known += [(name, list(places)) for name, places in table.matrices.items()]
        folded, bare = _folded(wanted), _folded(_without_unit(wanted))
        for matches in (
            [places for name, places in known if name == wanted],
            [places for name, places in known if _folded(name) == folded],
            # Either side may leave the unit out, but two different units do not match.
            [
                places
                for name, places in known
                if _folded(_without_unit(name)) == folded or _folded(name) == bare
            ],
        ):
            if len(matches) == 1:
                return matches[0]
            if matches:
                numbers = " and ".join(str(places[0] + 1) for places in matches)
                raise _error(table, f"{wanted!r} matches columns {numbers}; give the full name or the number")
    number = column_number(str(wanted))
    if not number or number > len(table.names):
        raise _error(table, f"no column {wanted!r}; give a name, or a number from 1 to {len(table.names)}")
    return [number - 1]


def _signal(name: str, letter: str) -> re.Match[str] | None:
    match = _SIGNAL.fullmatch(_without_unit(name))
    return match if match and match["letter"].lower() == letter else None


def _named_like(table: Table, letter: str) -> list[int]:
    found = {place: match for place, name in enumerate(table.names) if (match := _signal(name, letter))}
    kept = [place for place in found if not _ASIDE.fullmatch(found[place]["tag"])] or list(found)
    if len({found[place]["struct"] for place in kept}) > 1:
        raise _error(table, f"several structs have a field like {letter}; set inputs and outputs")
    return sorted(kept, key=lambda place: int(found[place]["number"] or 0))


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _without_unit(name: str) -> str:
    return re.sub(r"(?<=\S)\s*[(\[（].*[)\]）]$", "", name.strip())


def _error(table: Table, problem: str) -> ValueError:
    listed = ", ".join(map(repr, table.names[:_LISTED]))
    more = f" and {len(table.names) - _LISTED} more" if len(table.names) > _LISTED else ""
    return ValueError("; ".join([f"{problem}. The columns are {listed}{more}", *table.doubts]))
