"""Reads JSON: an object on a line that holds others, and a whole document of samples."""

import ast
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

# An object that holds another or a list, or a dict as Python prints it. A topic or a label may come before it.
_NESTED = re.compile(r'[^{"]*(?P<object>\{(?:\'|.*"\s*:\s*[{\[]).*\})[\s,]*')
# A list of objects, or an object that holds a list.
_DOCUMENT = re.compile(r'\s*(\[\s*\{\s*"|\{[^\[]*"\s*:\s*\[)')
_UNREADABLE = (ValueError, SyntaxError, TypeError, RecursionError, MemoryError)


def nested_values(line: str) -> dict[str, str]:
    """Returns the values of an object that holds others or lists, by paths such as "data.level", or else none."""
    nested = _NESTED.fullmatch(line) if "{" in line else None
    if not nested:
        return {}
    parse = ast.literal_eval if nested["object"].startswith("{'") else json.loads
    try:
        value = parse(nested["object"])
        return dict(_leaves("", value)) if isinstance(value, dict) else {}
    except _UNREADABLE:
        return {}


def lines_of_document(chunks: Iterator[str]) -> str | None:
    """Returns a line for each sample if the text is one JSON document that holds them all, and otherwise None."""
    start = next(chunks).lstrip()
    if not _DOCUMENT.match(start):
        return None
    with suppress(*_UNREADABLE):
        # JSON lines are told by their first, so that a long file of them is never all in memory.
        _, end = json.JSONDecoder().raw_decode(start)
        if start[end:].strip():
            return None
    try:
        samples = _samples_in(json.loads(start + "".join(chunks)))
        return "".join(json.dumps(sample, ensure_ascii=False) + "\n" for sample in samples) or None
    except _UNREADABLE:
        return None


def _samples_in(document: Any) -> list[Any]:
    """Returns the items of a document that is a list, or else an object for each position in its longest lists."""
    if isinstance(document, list):
        return document
    lists = dict(_lists("", document))
    length = max(map(len, lists.values()), default=0)
    columns = {path: items for path, items in lists.items() if len(items) == length}
    return [dict(zip(columns, items, strict=True)) for items in zip(*columns.values(), strict=True)]


def _lists(path: str, value: Any) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(value, list):
        yield path, value
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _lists(f"{path}.{name}" if path else name, item)


def _leaves(path: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(f"{path}.{name}" if path else str(name), item)
    elif isinstance(value, list | tuple):
        for number, item in enumerate(value, 1):
            yield from _leaves(f"{path}_{number}", item)
    elif isinstance(value, float):
        # This form is exact, and unlike "1.234" it is not mistaken for a thousand.
        yield path, f"{value:.17e}"
    else:
        yield path, "" if value is None else str(value)
