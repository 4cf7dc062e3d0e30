"""Writing a file so that it is either the old one or the new one, whenever the process dies."""

import contextlib
import errno
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

RETRY_PAUSES = (0.01, 0.03, 0.1, 0.3)
"""A refused rename is tried again after these seconds. On Windows, a virus scanner holds each new file for a moment."""


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], *, is_new: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` when the block ends without an error. Missing folders are made.

    If it `is_new`, a file that is already there is an error, and stays. An `OSError` names `path`.
    """
    with _draft_for(path) as (draft, target):
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if is_new:
            _create(draft, target)
            return
        if target.exists():
            shutil.copymode(target, draft)
        _rename(draft, target)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raises the `OSError` that `replacing` would, if it could not even begin."""
    with _draft_for(path) as (draft, _):
        draft.touch(exist_ok=False)


@contextlib.contextmanager
def _draft_for(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Gives an unused name beside the file, which is free again afterwards, and the file's own full name."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"{os.fspath(path)} is a folder or a device; give the name of a file")
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft, target
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _rename(draft: Path, target: Path) -> None:
    for pause in RETRY_PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    return os.replace(draft, target)


def _create(draft: Path, target: Path) -> None:
    """Gives the draft a name that no file has. A link does that in one step, where the file system has links."""
    try:
        os.link(draft, target)
    except OSError:
        if target.exists():
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        _rename(draft, target)
