"""Opens a path or a file object, and unpacks it if it is compressed or in a zip archive."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePath
from typing import IO, Any, NamedTuple

from jorsl.limits import MAX_UNPACKED_BYTES

WORKBOOK_MEMBER = "xl/workbook.xml"
"""A zip archive with this member is an Excel workbook."""
MAX_NESTED_ARCHIVES = 2
"""An archive may hold a workbook, which is itself an archive."""
MAX_LISTED_FILES = 5
"""An error names at most this many of an archive's files, so that it stays one line."""
MEASURING_BYTES = 2**20
"""A stream is measured in pieces of this size, so that it is never in memory as a whole."""

_ZIP_SIGNATURE = b"PK\x03\x04"
_OPENERS_BY_SIGNATURES: dict[tuple[bytes, ...], Any] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\0",): lzma.open,
}
_LONGEST_SIGNATURE = max(len(signature) for signatures in _OPENERS_BY_SIGNATURES for signature in signatures)


class Source(NamedTuple):
    """An open, unpacked file, whose format is not yet known."""

    file: IO[bytes]
    """The content, in a file that can seek."""
    suffixes: list[str]
    """The suffixes of its name, in lower case."""
    members: list[str]
    """The names in a zip archive that is a format of its own (.xlsx or .npz). Other files have none."""
    is_decoded: bool
    """Whether it came as text, and is now UTF-8."""

    def start(self, size: int) -> bytes:
        """Returns the first `size` bytes, and leaves the file at its beginning."""
        self.file.seek(0)
        start = self.file.read(size)
        self.file.seek(0)
        return start


def file_name(path_or_file: Any) -> str:
    """Returns what messages call a path or a file object."""
    name = getattr(path_or_file, "name", None) if hasattr(path_or_file, "read") else path_or_file
    return os.fsdecode(name) if isinstance(name, str | bytes | os.PathLike) else "the file"


@contextmanager
def opened(path_or_file: Any) -> Iterator[Source]:
    """Opens and unpacks a file. A file object is read from where it stands, and is left open."""
    with ExitStack() as stack:
        file: IO[bytes]
        if hasattr(path_or_file, "read"):
            content = path_or_file.read()
            is_decoded = isinstance(content, str)
            file = io.BytesIO(content.encode("utf-8", "surrogateescape") if is_decoded else content)
        else:
            is_decoded = False
            file = stack.enter_context(open(os.fspath(path_or_file), "rb"))
            if not file.seekable():
                file = io.BytesIO(file.read())
        suffixes = PurePath(file_name(path_or_file).lower()).suffixes
        source = Source(file, suffixes, members=[], is_decoded=is_decoded)

        for signatures, open_compressed in _OPENERS_BY_SIGNATURES.items():
            if source.start(_LONGEST_SIGNATURE).startswith(signatures):
                source = source._replace(file=stack.enter_context(open_compressed(file)))
                _check_stream_size(source.file)
                break
        for _ in range(MAX_NESTED_ARCHIVES):
            if source.start(len(_ZIP_SIGNATURE)) == _ZIP_SIGNATURE and not source.members:
                source = _unzipped(source, stack)
        yield source


@contextmanager
def parsing(format_name: str) -> Iterator[None]:
    """Turns any failure of another library's parser into a one-line ValueError.

    The libraries answer a damaged file with many kinds of exception.
    """
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"cannot be read as {format_name} ({cause}); save it again") from error


def check_unpacked_size(size: int, packed_size: int = 0) -> None:
    """Refuses content that unpacks to more than the limit, unless it takes as much room in the file already."""
    if size > max(MAX_UNPACKED_BYTES, packed_size):
        raise ValueError(
            f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES / 2**30:g} GiB; "
            "unpack it first, or save a part of it"
        )


def size_of(file: IO[bytes]) -> int:
    """Returns the size in bytes, and leaves the file at its beginning."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size


def _check_stream_size(stream: IO[bytes]) -> None:
    """Reads a compressed stream through and keeps nothing, since it states no size that can be trusted."""
    size = 0
    with parsing("a compressed file"):
        while size <= MAX_UNPACKED_BYTES and (piece := stream.read(MEASURING_BYTES)):
            size += len(piece)
    check_unpacked_size(size)


def _unzipped(source: Source, stack: ExitStack) -> Source:
    """Returns the one table in a zip archive, or the archive with its `members` if it is an .xlsx or .npz."""
    packed_size = size_of(source.file)
    with parsing("a zip archive, .xlsx or .npz"):
        archive = stack.enter_context(zipfile.ZipFile(source.file))
    check_unpacked_size(sum(entry.file_size for entry in archive.infolist()), packed_size)
    names = [name for name in archive.namelist() if _is_visible_file(name)]
    if WORKBOOK_MEMBER in names or any(name.endswith(".npy") for name in names):
        return source._replace(members=names)

    tables = [name for name in names if not PurePath(name).name.lower().startswith(("readme", "licen"))]
    if len(tables) != 1:
        listed = ", ".join(map(repr, tables[:MAX_LISTED_FILES]))
        if len(tables) > MAX_LISTED_FILES:
            listed += ", …"
        raise ValueError(
            f"expected one table in the zip archive but found {len(tables)} files ({listed}); "
            "unpack the one to read, or export it as CSV"
        )
    with parsing("a zip archive"):
        file = stack.enter_context(archive.open(tables[0]))
    _check_stream_size(file)
    return Source(file, PurePath(tables[0].lower()).suffixes, members=[], is_decoded=False)


def _is_visible_file(member: str) -> bool:
    is_hidden = member.startswith("__MACOSX/") or PurePath(member).name.startswith(".")
    return not (is_hidden or member.endswith("/"))
