"""The part of a model file that holds the changes.

A change whose sentence has been asked for is saved with its words. Any other is saved with the rows that will give
them, so that saving never waits for those fits.
"""

import zipfile
from typing import Any

from jorsl.files.archive import by_name, read_like, require
from jorsl.model.changes.change import Change
from jorsl.model.changes.compare import Sides
from jorsl.model.changes.log import MAX_CHANGES
from jorsl.model.model import Model

PREFIX = "changes/"
"""The names of this part's arrays begin with this."""


def to_parts(changes: tuple[Change, ...]) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Returns the changes' entry in the header, and their arrays."""
    entries = []
    arrays: dict[str, Any] = {}
    for place, change in enumerate(changes):
        grounds: Any = change.known_grounds
        if isinstance(grounds, Sides):
            arrays |= by_name(f"{PREFIX}{place}", {"rows": grounds.rows, "starts": grounds.starts})
            grounds = {"rows": len(grounds.rows), "before": grounds.before, "after": grounds.after}
        entries.append(
            {"found_at": change.found_at, "row": change.row, "output": change.output, "grounds": grounds}
        )
    return entries, arrays


def from_parts(entries: list[dict[str, Any]], archive: zipfile.ZipFile, model: Model) -> tuple[Change, ...]:
    """Reads and checks what `to_parts` gave for this model."""
    require(len(entries) <= MAX_CHANGES, "so many changes")
    changes: list[Change] = []
    for place, entry in enumerate(entries):
        grounds = entry["grounds"]
        if not isinstance(grounds, str):
            count, before, after = (int(grounds[key]) for key in ("rows", "before", "after"))
            require(0 <= before <= count - after <= count, "the rows about a change")
            rows = read_like(archive, f"{PREFIX}{place}/rows", (count, len(model.inputs + model.outputs)))
            starts = read_like(archive, f"{PREFIX}{place}/starts", (count,), bool)
            grounds = Sides(model._plant, rows, starts, before, after)
        change = Change(int(entry["found_at"]), int(entry["row"]), entry["output"], grounds)
        follows_last = not changes or changes[-1].found_at < change.found_at
        is_in_stream = 0 <= change.row <= change.found_at < model.samples
        require(follows_last and is_in_stream and change.output in model.outputs, "a change")
        changes.append(change)
    return tuple(changes)
