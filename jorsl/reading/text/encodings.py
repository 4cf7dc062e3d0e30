"""Decodes a file's bytes as text: in the stated encoding, by a byte-order mark, or else as UTF-8 or cp1252."""

import codecs
import io
import re
from collections.abc import Iterator

from jorsl.reading.common.containers import Source

CHUNK_BYTES = 2**21
"""This much is read at a time: enough for NumPy and pandas to work in bulk, while memory stays bounded."""
LONGEST_MARK_BYTES = 4
"""No byte-order mark is longer than UTF-32's."""
CHECKED_CHARACTERS = 4096
"""This much of a file's start is checked for control characters, which binary data soon show."""
CHARACTERS_PER_CONTROL = 50
"""Text has at most one control character in this many. Random bytes have about one in twelve."""

_CONTROL = re.compile("[\0-\x08\x0e-\x19]")
# Python's "surrogateescape" turns each byte that is not UTF-8 into one of these.
_UNDECODED = re.compile("[\udc80-\udcff]+")
# A terminal's log keeps the codes that colour its text.
_COLOUR = re.compile(r"\x1b\[[\d;]*m")

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def decoding(start: bytes, encoding: str | None) -> tuple[str, str]:
    """Returns the codec and error handler for text that starts so. Bytes that are not UTF-8 are left to `cleaned`."""
    encoding = encoding or next((name for name, marks in _MARKS.items() if start.startswith(marks)), None)
    try:
        b" ".decode(encoding or "utf-8", "ignore")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; give one such as utf-8, cp1252 or gbk") from None
    return (encoding, "strict") if encoding else ("utf-8", "surrogateescape")


def raw_chunks(source: Source, encoding: str | None) -> Iterator[str]:
    """Yields the text in pieces that end where lines do, with "\\n" for every line ending."""
    encoding, errors = decoding(source.start(LONGEST_MARK_BYTES), None if source.is_decoded else encoding)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
    pieces: list[str] = []
    try:
        while data := source.file.read(CHUNK_BYTES):
            whole, ending, rest = decoder.decode(data).rpartition("\n")
            if ending:
                yield "".join([*pieces, whole, ending])
                pieces = []
            pieces.append(rest)
        yield "".join([*pieces, decoder.decode(b"", final=True)])
    except UnicodeError as error:
        raise ValueError(f"not {encoding} text ({error}); set encoding to the one it was saved in") from None


def check_is_text(start: str) -> None:
    """Refuses a file whose start has too many control characters to be text."""
    # Loggers pad with NUL after a power cut, so a few, or a run at the end, do not make a file binary.
    start = start.rstrip("\0")[:CHECKED_CHARACTERS]
    if len(_CONTROL.findall(start)) > len(start) / CHARACTERS_PER_CONTROL:
        raise ValueError(
            "expected text, .xlsx, .mat, .npy, .npz, Parquet or HDF5 but found other binary data; "
            "export it as CSV, or set encoding if it is UTF-16 text"
        )


def has_undecoded_bytes(text: str) -> bool:
    """Tells whether raw text has bytes that were not UTF-8, whose code page `cleaned` has to guess."""
    return not text.isascii() and bool(_UNDECODED.search(text))


def cleaned(text: str) -> str:
    """Returns raw text with its undecoded bytes read as cp1252, and without byte-order marks, NULs and colours."""
    # Numbers are the same in every code page, so a wrong guess can spoil only names.
    if not text.isascii():
        text = _UNDECODED.sub(_as_cp1252, text)
    for unwanted in "\ufeff\0":
        # Searching is many times quicker than replacing nothing.
        if unwanted in text:
            text = text.replace(unwanted, "")
    return _COLOUR.sub("", text) if "\x1b" in text else text


def _as_cp1252(undecoded: re.Match[str]) -> str:
    return undecoded[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
