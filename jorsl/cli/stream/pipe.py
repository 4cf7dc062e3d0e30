"""Lines from standard input as they come, and requests to stop."""

import contextlib
import io
import os
import queue
import signal
import sys
import threading
from collections.abc import Iterator

from jorsl.reading.text.encodings import decoding

LONGEST_LINE = 2**20
POLL_SECONDS = 0.1


@contextlib.contextmanager
def stop_requests() -> Iterator[list[int]]:
    """A list that SIGINT and SIGTERM add to, so that neither can land in the middle of a row or a save."""
    requests: list[int] = []
    before = {
        kind: signal.signal(kind, lambda kind, _: requests.append(kind))
        for kind in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield requests
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)


def check_input() -> None:
    """Refuses a standard input that is closed, as a service manager may leave it."""
    try:
        os.fstat(sys.stdin.fileno())
    except (AttributeError, ValueError, OSError):
        raise ValueError("standard input is closed; pipe the rows in, or give a file with < FILE") from None


def numbered_lines(stop: list[int], encoding: str | None) -> Iterator[tuple[int, str | None]]:
    """Numbered lines, with None while none comes, so that a quiet input delays neither checkpoints nor stopping."""
    lines: queue.Queue[str | Exception] = queue.Queue(maxsize=256)

    def read(descriptor: int) -> None:
        try:
            # A file object of its own: Python would wait at exit for a thread that is blocked on sys.stdin.
            with open(descriptor, "rb") as pipe:
                source = io.TextIOWrapper(pipe, *decoding(pipe.peek(4), encoding))
                while line := source.readline(LONGEST_LINE):
                    while not line.endswith("\n") and (rest := source.readline(LONGEST_LINE)):
                        line = line[:100] + rest[-1:]
                    lines.put(line)
        except (ValueError, OSError) as error:
            lines.put(error)
        finally:
            lines.put("")

    # The thread may outlive the command, and must not go on to read whichever file next gets stdin's number.
    threading.Thread(target=read, args=(os.dup(sys.stdin.fileno()),), daemon=True).start()
    number = 0
    while not stop:
        try:
            line = lines.get(timeout=POLL_SECONDS)
        except queue.Empty:
            yield number, None
            continue
        if isinstance(line, Exception):
            raise ValueError(f"standard input cannot be read: {line}")
        if not line:
            return
        number += 1
        yield number, line
