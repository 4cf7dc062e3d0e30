"""The `jorsl` command: parses, calls, prints."""

import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from jorsl.cli.about import COMMANDS
from jorsl.cli.arguments import parse
from jorsl.cli.process import take_over_process


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit code. An interrupt gives no traceback, however early it comes."""
    try:
        return _run(argv)
    except KeyboardInterrupt:
        print("jorsl: interrupted", file=sys.stderr)
        return 130


def _run(argv: Sequence[str] | None) -> int:
    for channel in (sys.stdout, sys.stderr):
        # A terminal that lacks a letter should not cost a result.
        if hasattr(channel, "reconfigure"):
            channel.reconfigure(errors="backslashreplace")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    arguments.owns_process = argv is None
    if arguments.owns_process:
        take_over_process()
    from jorsl.cli.output import say

    try:
        module = importlib.import_module(f"jorsl.cli.{COMMANDS[arguments.command].module}")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            getattr(module, arguments.command)(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone; without this, Python complains again as it exits.
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 1
    except (ValueError, MemoryError) as error:
        say(f"error: {error}")
        return 1
    return 0
