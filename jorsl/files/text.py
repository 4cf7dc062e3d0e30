"""Text tables: their encoding, comments and separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, takewhile

from jorsl.files.cells import is_number
from jorsl.files.table import HEAD, SAMPLE, Row, Table, find_table

_SEPARATORS = ("\t", ";", ",", None)  # the least ambiguous first; None is whitespace
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# "#N/A" and "#DIV/0!" are cells, not comments.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|```)")
# Between spaces, a quoted cell stays whole and a name keeps its unit.
_WORD = re.compile(r'"([^"]*)"|([^\W\d]\S* [(\[][^)\]]*[)\]]|[\S\xa0\u202f]+)')


def parse_line(line: str) -> list[str]:
    """The trimmed cells of a line on its own, none if it is blank or a comment.

    >>> parse_line("1,5; 2,5"), parse_line("1,,3"), parse_line("# warming up")
    (['1,5', '2,5'], ['1', '', '3'], [])
    """
    line = _cleaned(line)[0].rstrip("\r\n")
    if not line.strip() or _COMMENT.match(line):
        return []
    return _split(line, _separator_of(line))


def read_text(data: bytes, encoding: str | None, decimal: str | None) -> Table:
    """The table in a CSV, TSV or whitespace-separated file."""
    text, guessed = _decode(data, encoding)
    if not text.strip():
        raise ValueError("the file is empty")
    lines = io.StringIO(text, newline=None).readlines()
    content = (line for line in lines if line.strip() and not _COMMENT.match(line))
    head = list(islice(content, HEAD))
    separator = _find_separator(head[-SAMPLE:], decimal)
    if separator == "," and not decimal:
        _check_commas(head)
    comments = [*takewhile(_COMMENT.match, filter(str.strip, lines))]
    comment = _split(comments[-1].lstrip("#%/ "), separator) if comments and "```" not in comments[-1] else []
    table = find_table(_rows(lines, separator), separator, comment)
    if table is None:
        raise ValueError("found no rows of numbers separated by commas, semicolons, tabs or spaces")
    if guessed and not "".join(table.names).isascii():
        doubt = "the column names are not UTF-8 and are read as cp1252; set encoding if they look wrong"
        return replace(table, doubts=(*table.doubts, doubt))
    return table


def decoding(start: bytes, encoding: str | None) -> tuple[str, str]:
    """The codec and error handler for text that begins so. Bytes that are not UTF-8 are left to `_as_cp1252`."""
    encoding = encoding or next((name for name, marks in _MARKS.items() if start.startswith(marks)), None)
    try:
        b" ".decode(encoding or "utf-8", "ignore")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; give one such as utf-8, cp1252 or gbk") from None
    return (encoding, "strict") if encoding else ("utf-8", "surrogateescape")


def _decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    encoding, errors = decoding(data, encoding)
    try:
        text = data.decode(encoding, errors)
    except UnicodeError as error:
        raise ValueError(f"not {encoding} text ({error}); set encoding to the one it was saved in") from None
    # Loggers pad with NUL after a power cut, so a few, or a run at the end, do not make a file binary.
    start = text.rstrip("\0")[:4096]
    if len(re.findall("[\0-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise ValueError(
            "expected text, .xlsx, .mat, .npy or .npz but found other binary data; "
            "export it as CSV, or set encoding if it is UTF-16 text"
        )
    return _cleaned(text)


def _cleaned(text: str) -> tuple[str, bool]:
    # Numbers are the same in every code page, so a wrong guess can spoil only names.
    text, guesses = (text, 0) if text.isascii() else re.subn("[\udc80-\udcff]+", _as_cp1252, text)
    return text.lstrip("\ufeff").replace("\0", ""), guesses > 0


def _as_cp1252(undecoded: re.Match[str]) -> str:
    return undecoded[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _find_separator(lines: Sequence[str], decimal: str | None) -> str | None:
    """The separator of most of the `lines` that hold numbers."""
    choices = [(None if decimal == "," and is_number(line) else _separator_of(line), line) for line in lines]
    votes = Counter(separator for separator, line in choices if any(map(is_number, _split(line, separator))))
    return max(_SEPARATORS, key=votes.__getitem__)


def _separator_of(line: str) -> str | None:
    """The first separator that leaves no numbers stuck together and, if possible, sets one free."""

    def merit(separator: str | None) -> tuple[bool, bool]:
        cells = _split(line, separator)
        pieces = [re.findall(r"[^\s,;]+", cell) for cell in cells if not is_number(cell)]
        stuck = any(words and all(map(is_number, words)) for words in pieces)
        # Spaces earn nothing by freeing a number, since they would find one in the name "Heater 1".
        return not stuck, separator is not None and len(pieces) < len(cells)

    return max((s for s in _SEPARATORS if s is None or len(_split(line, s)) > 1), key=merit)


def _check_commas(lines: Sequence[str]) -> None:
    """Refuses to guess whether lines such as "1,5" under a single name are one column or two."""
    with_comma = [line.strip() for line in lines if "," in line]
    if len(with_comma) < len(lines) and all(re.fullmatch(r"[-+]?\d+,\d+", line) for line in with_comma):
        raise ValueError(
            f"{with_comma[0]!r} may be one number or two; set decimal to ',' for one, or to '.' for two"
        )


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        if line.isascii() and not ('"' in line or "(" in line or "[" in line):
            return line.split()  # the same, several times faster
        return [quoted.strip() or bare for quoted, bare in _WORD.findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:  # an overlong cell
        return [line.strip()]


def _rows(lines: Sequence[str], separator: str | None) -> Iterator[Row]:
    # Comments are blanked, not dropped, so that the lines keep their numbers.
    content = ("" if _COMMENT.match(line) else line for line in lines)
    if separator is None:
        yield from enumerate((_split(line, None) for line in content), 1)
        return
    # Only a quote that is never closed swallows the blank line added here.
    reader = csv.reader(chain(content, [""]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"row {line} has a cell that does not end; close or remove its quote") from None
