"""Reads text as a table: its layout at once, and its rows when they are asked for."""

import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, takewhile

from jorsl.reading.common.containers import Source
from jorsl.reading.common.names import count_wanted
from jorsl.reading.common.options import Options
from jorsl.reading.common.table import RowBatch, StrayLines, Table
from jorsl.reading.text.body import BodyReader
from jorsl.reading.text.dialects import Dialect, find_dialect
from jorsl.reading.text.encodings import check_is_text, cleaned, has_undecoded_bytes, raw_chunks
from jorsl.reading.text.layout import HEAD_ROWS, find_layout
from jorsl.reading.text.objects import lines_of_document
from jorsl.reading.text.splitting import COMMENT, rows_of

REWRITTEN_LINES = 20_000
"""Lines that a dialect rewrites are joined into chunks of this many, so that they are never all in memory."""
PEEK_CHARACTERS = 2**14
"""This much of the start shows whether rows are in brackets, without a search of the whole first chunk."""
MAX_HEADER_COMMENTS = 3
"""The names are looked for in this many comments above the data, since units or a rule may come between."""
MAX_EXAMPLE_CHARACTERS = 60
"""An error quotes this much of a line that is no row, so that it stays one line."""

# Python prints a row as a tuple or a list.
_BRACKETED = re.compile(r"^ *[(\[]([^()\[\]\n]*)[)\]],? *$", re.MULTILINE)


def read_text(source: Source, options: Options) -> Table:
    """Returns the table in a text file."""
    start = next(raw_chunks(source, options.encoding))
    check_is_text(start)
    peek = start[:PEEK_CHARACTERS]
    is_bracketed = len(_BRACKETED.findall(peek)) > peek.count("\n") / 2

    def chunks() -> Iterator[str]:
        for chunk in map(cleaned, raw_chunks(source, options.encoding)):
            yield _BRACKETED.sub(r"\1", chunk) if is_bracketed else chunk

    if document := lines_of_document(map(cleaned, raw_chunks(source, options.encoding))):
        return _table_of_text(lambda: [document], start, options)
    return _table_of_text(chunks, start, options)


def _table_of_text(chunks: Callable[[], Iterable[str]], start: str, options: Options) -> Table:
    """Returns the table in the text that `chunks` gives, or says why there is none. `start` is as it was decoded."""
    content = (line for line in _lines(chunks()) if line.strip() and not COMMENT.match(line))
    head = list(islice(content, HEAD_ROWS))
    if not head and not cleaned(start).strip():
        raise ValueError("the file is empty")
    table = table_in(chunks, find_dialect(head, options.decimal), options)
    if table is None:
        such_as = f", but such lines as {head[-1].strip()[:MAX_EXAMPLE_CHARACTERS]!r}" if head else ""
        raise ValueError(
            f"found no rows of numbers separated by commas, semicolons, tabs, bars or spaces{such_as}"
        )
    if not "".join(table.names).isascii() and has_undecoded_bytes(start):
        doubt = "the column names are not UTF-8 and are read as cp1252; set encoding if they look wrong"
        return replace(table, doubts=(*table.doubts, doubt))
    return table


def table_in(chunks: Callable[[], Iterable[str]], dialect: Dialect, options: Options) -> Table | None:
    """Returns the table in the text that `chunks` gives afresh at each call, or None if it holds no numbers."""

    def lines() -> Iterator[str]:
        as_written = _lines(chunks())
        return dialect.rewrite(as_written) if dialect.rewrite else as_written

    layout = find_layout(lines, dialect, _header_comment(lines(), dialect.separator, options), options)
    if layout is None:
        return None

    def batches(indices: Collection[int], strays: StrayLines) -> Iterator[RowBatch]:
        texts = _joined_into_chunks(lines()) if dialect.rewrite else chunks()
        reader = BodyReader(layout, sorted(indices), strays)
        return reader.batches(_without_first_lines(texts, layout.start - 1))

    return replace(layout.table, batches=batches)


def _header_comment(lines: Iterator[str], separator: str, options: Options) -> list[str]:
    """Returns the cells of the comment that is likeliest to be the header, or none.

    It is the line that the user stated. Otherwise it is the one with the most wanted names among the last comments
    above the table, and of equals the lowest.
    """
    candidates: Iterable[str]
    if options.header:
        candidates = islice(lines, options.header - 1, options.header)
    else:
        candidates = takewhile(lambda line: COMMENT.match(line) or not line.strip(), lines)
    comments = [line.lstrip("#%/ \t") for line in candidates if COMMENT.match(line)]
    rows = []
    for comment in reversed(comments[-MAX_HEADER_COMMENTS:]):
        if "```" not in comment:
            _, cells = next(rows_of([comment], separator), (0, []))
            rows.append(cells)
    return max(rows, key=lambda cells: count_wanted(cells, options), default=[])


def _lines(chunks: Iterable[str]) -> Iterator[str]:
    return chain.from_iterable(io.StringIO(chunk, newline="\n") for chunk in chunks)


def _joined_into_chunks(lines: Iterator[str]) -> Iterator[str]:
    while chunk := "".join(islice(lines, REWRITTEN_LINES)):
        yield chunk


def _without_first_lines(chunks: Iterable[str], count: int) -> Iterator[str]:
    """Yields the text after its first `count` lines, in chunks that are not empty."""
    for chunk in chunks:
        *skipped, rest = chunk.split("\n", count)
        count -= len(skipped)
        if rest and not count:
            yield rest
